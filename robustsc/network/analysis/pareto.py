"""The trade-off between a design's value and its lead time or shortfall."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from robustsc.ambiguity import Ambiguity
from robustsc.ambiguity.distributions import DemandSet
from robustsc.decomposition.benders.warm_start import warm_starting
from robustsc.network.analysis.time_shares import TimeShares, with_turns
from robustsc.network.data.tables import structure_of
from robustsc.network.formulation.requirement_base import Requirement
from robustsc.network.formulation.responsive import LeadTime, Responsiveness, Shortfall
from robustsc.network.model import Network
from robustsc.network.result.design import Design
from robustsc.parallel import series, spread
from robustsc.results import require_plan
from robustsc.risk import RiskMeasure
from robustsc.solvers.core.certificate import relative_gap
from robustsc.solvers.core.interrupts import heeds_progress
from robustsc.solvers.core.thresholds import DEFAULT_GAP

Measure = Literal["lead_time", "shortfall"]
# Each end of a frontier may take one of this many shares of the time, as the rest depends on them.
_END_SHARES = 4


@warm_starting()
@heeds_progress
def frontier(
    network: Network,
    against: Measure = "lead_time",
    risk: RiskMeasure | None = None,
    ambiguity: Ambiguity | DemandSet | None = None,
    *,
    limits: int | Iterable[float] = 12,
    gamma: float | None = None,
    require: Iterable[Requirement] = (),
    jobs: int = 1,
    scheduler: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """The best value at each limit on `against`, with non-dominated points only.

    Limits are swept, since weights would miss the parts that are not convex. Each row has the lead
    time or shortfall that its design truly reaches, the profit or cost, the gap and the open sites.

    Parameters
    ----------
    limits
        The limits, or how many to space evenly from the least feasible one to what the best
        design needs.
    gamma
        As for `LeadTime`.
    options
        Those of `Network.optimize`. The solves share the `time_limit`.
    """
    if against not in ("lead_time", "shortfall"):
        raise ValueError(f"against must be lead_time or shortfall, not {against!r}")
    shares = TimeShares.of(options)
    solve = partial(
        _point,
        network,
        against,
        gamma,
        list(require),
        options | {"risk": risk, "ambiguity": ambiguity},
        shares,
    )
    designs = []
    if isinstance(limits, int):
        if limits < 2:
            raise ValueError("a frontier needs at least two points")
        with series():
            designs = [solve((1e15, _END_SHARES))]
            require_plan(designs[0])
            least = _least_limit(solve((0.0, _END_SHARES)))
        limits = np.linspace(least, getattr(designs[0], against), limits)[:-1].tolist()
    if not (limits := list(limits)):
        raise ValueError("give at least one limit, or the number of points")
    tasks = with_turns(limits, jobs)
    points = spread(
        partial(shares.if_in_time, solve),
        tasks,
        jobs=jobs,
        scheduler=scheduler,
        progress="Frontier",
    )
    designs += [each for each in points if each is not None]
    sign = structure_of(network).sign
    sense = "profit" if sign > 0 else "cost"
    rows = [
        (getattr(d, against), d.certificate.objective, d.certificate.gap, ", ".join(d.open))
        for d in designs
        if d.certificate.has_plan
    ]
    table = pd.DataFrame(rows, columns=[against, sense, "gap", "open"])
    table = table.sort_values([against, sense], ascending=[True, sign < 0], ignore_index=True)
    value = sign * table[sense]
    # A point is kept only if it beats all tighter limits by more than the optimality gap, since a
    # smaller gain may not be real.
    improves = (
        value
        > value.cummax().shift(fill_value=-np.inf) + options.get("gap", DEFAULT_GAP) * value.abs()
    )
    return table[improves].reset_index(drop=True)


def _least_limit(at_zero: Design) -> float:
    """The least feasible limit, from the design at a limit of zero.

    If that design is infeasible, its diagnosis says how far the limit must rise.
    """
    table = at_zero.conflicts
    needed = (
        table.needed[table.limit.isin([("lead time limit"), "shortfall limit"]) & (table.now == 0)]
        if len(table)
        else []
    )
    return float(max(needed, default=0) * (1 + 1e-6))


def _point(
    network: Network,
    against: Measure,
    gamma: float | None,
    require: list[Requirement],
    options: dict[str, Any],
    shares: TimeShares,
    task: tuple[float, int],
) -> Design:
    """The best design at one limit, with ties among flows broken by lead time or shortfall.

    `task` holds the limit, and the number of solves that share the time that is left.
    """
    limit, turns = task
    require = [LeadTime(limit, gamma) if against == "lead_time" else Shortfall(limit), *require]
    design = network.optimize(require=require, **shares.next(options, turns))
    reached, certificate = getattr(design, against), design.certificate
    if not reached or certificate.objective is None or not shares.settings.seconds_left:
        return design
    # Flows of equal value can differ in lead time or shortfall. A second solve breaks the tie, with
    # a penalty that is worth at most 1e-5 of the objective.
    price = 1e-5 * abs(certificate.objective) / reached
    tie_break = (
        Responsiveness(price, gamma=gamma) if against == "lead_time" else Responsiveness(0, price)
    )
    options = shares.next(options, turns) | {"given": design, "gap": 1e-6}
    refined = network.optimize(require=[*require, tie_break], **options)
    if refined.certificate.objective is None or getattr(refined, against) > 0.999 * reached:
        return design
    value = refined.certificate.objective + structure_of(network).sign * price * getattr(
        refined, against
    )
    gap = None if certificate.bound is None else relative_gap(value, certificate.bound)
    return replace(refined, certificate=replace(certificate, objective=value, gap=gap))

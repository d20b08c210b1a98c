"""Designs side by side, and a design's value as one number is varied."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from robustsc._checks import finite
from robustsc.ambiguity import Ambiguity
from robustsc.ambiguity.distributions import DemandSet
from robustsc.decomposition.benders.warm_start import warm_starting
from robustsc.network.analysis.time_shares import TimeShares, with_turns
from robustsc.network.data.tables import structure_of, with_scenarios
from robustsc.network.formulation.requirement_base import Requirement
from robustsc.network.methods import interface, selection
from robustsc.network.methods.out_of_sample import fresh_mean
from robustsc.network.model import Network
from robustsc.network.result.design import Design
from robustsc.network.result.given_design import Given, outcomes_of
from robustsc.network.result.realised_risk import measured
from robustsc.parallel import spread
from robustsc.results import Tabular, labelled, require_plan
from robustsc.risk import CVaR, RiskMeasure
from robustsc.solvers.core.certificate import NoPlanError
from robustsc.solvers.core.interrupts import heeds_progress, in_series
from robustsc.solvers.core.settings import Settings
from robustsc.tables.faults import suggestion


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Tabular):
    """The result of `compare`: several designs, valued on the same scenarios.

    Attributes
    ----------
    table
        By design: its mean, worst and risk-adjusted value over the same scenarios, what it spends,
        and what it opens. Where the network offers them, also what it fortifies and how many lanes
        it signs. The values are empty where a design cannot meet the demand. For a design that was
        chosen on a sample, the mean is that on fresh draws, and lies between `low` and `high` with
        95% confidence.
    measures
        The price of robustness (the mean that the risk-averse design gives up), the value of the
        stochastic solution (the mean that ignoring disruptions gives up), and the value of perfect
        information (what knowing the scenario before designing would add). One that the time
        limit leaves unknown is empty.
    designs
        Each design, evaluated.
    """

    table: pd.DataFrame
    measures: pd.DataFrame
    designs: Mapping[str, Design]

    @property
    def _own(self) -> dict[str, Any]:
        return {"designs": self.table, "measures": self.measures}

    def _shown(self) -> dict[str, pd.DataFrame]:
        return {"Designs": self.table, "Measures": self.measures}


@warm_starting()
@heeds_progress
def compare(
    network: Network,
    risk: RiskMeasure | None = None,
    ambiguity: Ambiguity | DemandSet | None = None,
    *,
    designs: Mapping[str, Given] | None = None,
    require: Iterable[Requirement] = (),
    jobs: int = 1,
    scheduler: Any = None,
    **options: Any,
) -> Comparison:
    """Set a naive, a risk-neutral and a risk-averse design beside your `designs`.

    The risk-averse one takes `risk` and `ambiguity`, or with neither, `CVaR(0.9)`. `options` are
    those of `Network.optimize`, and the solves share the `time_limit`. A set for `demand` holds
    for every design. A `Design` follows its own plan; any other is planned as the risk-averse one.
    """
    ambiguity, options["demand"] = selection.sets_of(ambiguity, options.get("demand"))
    shares = TimeShares.of(options)
    risk = CVaR(0.9) if risk is None and ambiguity is None else risk
    require, scenarios = list(require), structure_of(network).scenarios
    # All the designs see the same sampled scenarios, because every solve draws them with one seed.
    calm = with_scenarios(network, scenarios.calmed().merged_alike())
    alone = [kept for each in require if (kept := each.alone())]
    asked: dict[str, Any] = {"require": require, **options}
    tasks: dict[str, partial[Design]] = {
        "ignoring disruptions": partial(_ignoring_disruptions, calm, network, alone, **asked),
        "risk-neutral": partial(network.optimize, **asked),
        "risk-averse": partial(network.optimize, risk, ambiguity, **asked),
    }
    # If scenarios share a history or the measure is of realised profit, a design's stock and
    # deliveries depend on the risk measure. The user's designs are then evaluated under it.
    problem = selection.problem_of(
        structure_of(network), risk, ambiguity, risk_over=options.get("risk_over", "all")
    )
    depends_on_measure = structure_of(network).histories is not None or problem.is_realised
    evaluation = {**asked, "risk": risk, "ambiguity": ambiguity} if depends_on_measure else asked
    for name, given in (designs or {}).items():
        tasks[f"own {name}" if name in tasks else name] = partial(
            network.evaluate, given, **evaluation
        )
    parallel = {"jobs": jobs, "scheduler": scheduler}
    # One turn more is kept for valuing the designs, and for the value of perfect information.
    turns = [(task, count + 1) for task, count in with_turns(list(tasks.values()), jobs)]
    found = spread(partial(_call, shares), turns, progress="Designs", **parallel)
    results = dict(zip(tasks, found, strict=True))
    require_plan(results["risk-neutral"])
    neutral, sign = results["risk-neutral"], structure_of(network).sign

    is_drawn = any(each.certificate.status == "estimated" for each in results.values())

    def adjusted(design: Design) -> float:
        if is_drawn:
            # The seed is the same, so every design is valued on the same fresh draws.
            if shares.is_over:
                return np.nan
            limited = shares.next(options, len(results))
            value = network.evaluate(design, risk, ambiguity, **limited).certificate.objective
            return np.nan if value is None else value
        if design is results["risk-averse"] and not problem.require and not require:
            return float(design.certificate.objective or 0)
        outcomes = outcomes_of(design, structure_of(network))
        evaluation = replace(problem, network=outcomes.network)
        return (
            sign
            * measured(
                selection.with_derived_inputs(evaluation, interface.SolveOptions(Settings())),
                outcomes,
            )[0]
        )

    rows = [
        _summary_row(d) | {"risk_adjusted": adjusted(d) if d.certificate.has_plan else np.nan}
        for d in results.values()
    ]
    table = pd.DataFrame(rows, pd.Index(list(results), name="design"))
    shown = ["status", "mean", "low", "high", "risk_adjusted", "worst", "sd", "spending", "open"]
    table = table.filter([*shown, "fortified", "lanes_signed"])
    mean = (sign * table["mean"]).mask(table.status == "infeasible", -np.inf)
    try:
        listed = outcomes_of(neutral, structure_of(network)).network.scenarios
        best = with_scenarios(network, listed).scenario_optima(
            require, **selection.for_optima(shares.next(options) | parallel)
        )
        perfect = sign * (best @ listed.probability - neutral.statistics["mean"])
    except NoPlanError:
        perfect = np.nan
    measures = {
        "price of robustness": mean["risk-neutral"] - mean["risk-averse"],
        "value of the stochastic solution": mean["risk-neutral"] - mean["ignoring disruptions"],
        "value of perfect information": perfect,
    }
    return Comparison(
        table,
        labelled(
            {"measure": list(measures), "value": np.array(list(measures.values())).round(6) + 0.0},
            "measure",
        ),
        results,
    )


@warm_starting()
@heeds_progress
def sweep(
    network: Network,
    parameter: str,
    values: Iterable[float],
    risk: RiskMeasure | None = None,
    ambiguity: Ambiguity | DemandSet | None = None,
    *,
    scale: bool = False,
    jobs: int = 1,
    scheduler: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """A row for each of `values`, with the best design at it.

    An `estimated` objective lies between `low` and `high` with 95% confidence. Ctrl-C keeps the
    points that are finished, and leaves the others as `no_solution`.

    Parameters
    ----------
    parameter
        A number of the risk measure or of an ambiguity set, as in `risk.confidence`,
        `ambiguity.radius` and `demand.radius`; a column, as in `demand.price`; or the column in
        the rows that start with one name, as in `sites.capacity[Plant 1]`.
    scale
        Whether the values multiply what is there, and do not replace it.
    options
        Those of `Network.optimize`. The solves share the `time_limit`.
    """
    if not isinstance(network, Network):
        raise TypeError(
            f"sweep takes a Network, not {type(network).__name__}; loop over its replace"
        )
    if not isinstance(parameter, str):
        raise TypeError("sweep varies one parameter; for a second, loop over network.replace")
    numbers, shares = finite("values", list(values)).tolist(), TimeShares.of(options)
    arguments = options | {"risk": risk, "ambiguity": ambiguity}
    varied = partial(_varied, network, arguments, parameter, scale=scale)
    # A value that the tables refuse would be the least or the greatest. Those two are checked
    # first, so that the error comes before any time is spent on solving.
    for value in {min(numbers), max(numbers)} if numbers else ():
        varied(value)
    designs: list[Design | None] = []
    with suppress(KeyboardInterrupt):
        spread(
            partial(shares.if_in_time, partial(_optimize_at, varied, shares)),
            with_turns(numbers, jobs),
            jobs=jobs,
            scheduler=scheduler,
            progress="Sweep",
            done=designs.append,
        )
    if len(designs) < len(numbers) and (in_series.get() or not designs):
        raise KeyboardInterrupt
    designs += [None] * (len(numbers) - len(designs))
    rows = [
        {"status": "no_solution", "open": ""}
        if d is None
        else _summary_row(d)
        | {"objective": d.certificate.objective, "gap": d.certificate.gap}
        | dict(zip(("low", "high"), d.certificate.interval or (np.nan, np.nan), strict=True))
        for d in designs
    ]
    interval = ["low", "high"] * any(d is not None and d.certificate.interval for d in designs)
    columns = ["objective", *interval, "mean", "worst", "sd", "spending", "status", "gap", "open"]
    table = pd.DataFrame(rows, columns=columns)
    table.insert(0, f"{parameter} factor" if scale else parameter, numbers)
    return table.astype({"objective": float, "gap": float})


def _optimize_at(
    varied: Callable[[float], partial[Design]], shares: TimeShares, task: tuple[float, int]
) -> Design:
    value, turns = task
    return _call(shares, (varied(value), turns))


def _varied(
    network: Network, arguments: dict[str, Any], parameter: str, value: float, scale: bool
) -> partial[Design]:
    """A function that optimises the network with `parameter` set to, or scaled by, `value`."""
    owner, _, rest = parameter.partition(".")
    name, _, row = rest.removesuffix("]").partition("[")
    is_of_set = owner == "demand" and name in ("radius", "mad", "variance")
    if is_of_set and isinstance(arguments["ambiguity"], DemandSet):
        owner = "ambiguity"
    if owner in ("risk", "ambiguity") or is_of_set:
        target: Any = arguments.get(owner)
        if target is None:
            raise ValueError(f"to vary {parameter}, give the {owner}{' set' * is_of_set} too")
        if isinstance(target, DemandSet) and scale:
            ambiguous: Any = structure_of(network).with_ambiguous(target).ambiguous
            target = ambiguous.within
        known = [f.name for f in fields(target)] if is_dataclass(target) else []
        if name not in known or (scale and getattr(target, name) is None):
            raise ValueError(
                f"the {owner}, {target}, has no number {name!r}{suggestion(name, known)}"
            )
        changed = replace(target, **{name: getattr(target, name) * value if scale else value})
        return partial(network.optimize, **(arguments | {owner: changed}))
    columns = [
        f"{table.name}.{c.name}"
        for table in network.schema
        for c in table.columns
        if c.kind != "text"
    ]
    if f"{owner}.{name}" not in columns:
        raise ValueError(
            f"{parameter!r} is not a column of numbers{suggestion(f'{owner}.{name}', columns)}"
        )
    frame = getattr(network, owner)
    chosen = frame.iloc[:, 0] == row if row else pd.Series(True, frame.index)
    if row and not chosen.any():
        raise ValueError(
            f"no row of {owner} starts with "
            f"{row!r}{suggestion(row, frame.iloc[:, 0].astype(str).unique())}"
        )
    changes_sense = name == "price" and not structure_of(network).markets.has_prices
    if changes_sense or not (chosen & (frame[name].notna() | (not scale))).any():
        raise ValueError(f"{parameter!r} has no values to vary")
    frame.loc[chosen, name] = frame[name] * value if scale else value
    # The original index is restored, so that an error message names the row in the user's file.
    frame.index = structure_of(network).frames[owner].index
    return partial(network.replace(**{owner: frame}).optimize, **arguments)


def _call(shares: TimeShares, task: tuple[partial[Design], int]) -> Design:
    solve, turns = task
    return solve(**shares.next({}, turns))


def _ignoring_disruptions(
    calm: Network, network: Network, alone: list[Requirement], **asked: Any
) -> Design:
    """The best design for `calm`, the network without disruptions, evaluated in the real one."""
    shares = TimeShares.of(asked)
    without_floors: dict[str, Any] = asked | {"require": alone, "samples": None}
    design = calm.optimize(**shares.next(without_floors, 2))
    return network.evaluate(design, **shares.next(asked)) if design.certificate.has_plan else design


def _summary_row(design: Design) -> dict[str, Any]:
    if not design.certificate.has_plan:
        return {"status": design.certificate.status, "open": ""} | dict.fromkeys(
            ("mean", "worst", "sd", "spending"), np.nan
        )
    chosen = design.sites[
        design.sites.open & (structure_of(design.model).sites.status == "candidate")
    ]
    spending = design.sites.fixed_cost.sum() + design.sites.capacity_cost.sum()
    spending += design.lanes.fixed_cost.sum() if len(design.lanes) else 0
    facts = {
        "status": design.certificate.status,
        "open": ", ".join(chosen.index),
        "spending": spending,
        **design.statistics,
    }
    if (fresh := fresh_mean(design)) is not None:
        facts |= {"mean": fresh.estimate, "low": fresh.low, "high": fresh.high}
    if "fortified" in design.sites:
        facts["fortified"] = ", ".join(design.sites.index[design.sites.fortified])
    if len(design.lanes):
        facts["lanes_signed"] = design.lanes.signed.sum()
    return facts

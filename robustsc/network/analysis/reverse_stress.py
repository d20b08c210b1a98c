"""The reverse stress test: the fewest failures that break a promise."""

import itertools
import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from robustsc._arrays import positions
from robustsc._checks import Array, listed, number
from robustsc.network.analysis.design_policy import assumptions, completed_policy, has_choices
from robustsc.network.data.arrays.outages import NEVER
from robustsc.network.data.tables import structure_of
from robustsc.network.methods.minimal_failures import FailureSearchResult, fewest_failures
from robustsc.network.methods.policy import Policy
from robustsc.network.methods.replanning import Replanning
from robustsc.network.methods.worst_case import can_fail, cases_of
from robustsc.network.model import Network
from robustsc.network.result.accounts import Outcomes
from robustsc.network.result.given_design import Given
from robustsc.results import Tabular, readable
from robustsc.solvers.core.certificate import Certificate, Status
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import PRECISION

# The most combinations of outages and starts that `_by_listing` tries for one size of set, or
# `_at_worst_starts` for one set.
_MOST_TIMINGS = 5000


@dataclass(frozen=True, repr=False, eq=False)
class ReverseStress(Tabular):
    """The result of `reverse_stress`.

    The certificate's objective is the number of failures, and its bound is the fewest that could
    pass the level. The status is `infeasible` if it is proven that no set of failures does.

    Attributes
    ----------
    measure, level
        `service`, `profit` or `cost`, and the level that was asked about.
    failures
        The sites that fail, or None if no such set was found. A `failure_group` counts as one.
    starts
        In a network with periods, when each of those sites fails.
    usual, value
        The measure with nothing down, and with `failures` down. Where no plan is left, as when
        required demand cannot be met, a profit is minus infinity and a cost infinity.
    """

    certificate: Certificate
    measure: str
    level: float
    failures: list[str] | None
    usual: float
    value: float | None
    notes: list[str]
    starts: list[str] | None = None

    def _sheets(self) -> dict[str, pd.DataFrame]:
        items = [*self.certificate.to_dict().items(), *self._headlines().items()]
        summary = pd.DataFrame(items, columns=["item", "value"], dtype=object)
        failures = {"site": self.failures or []} | ({"start": self.starts} if self.starts else {})
        return {"summary": summary, "failures": pd.DataFrame(failures)}

    def _lead(self) -> list[str]:
        return [str(self.certificate), *(f"Note: {note}" for note in self.notes)]

    def _headlines(self) -> dict[str, str]:
        side = "above" if self.measure == "cost" else "below"
        asked = f"{self.measure} {side} {self._in_words(self.level)}"
        lines = {f"{self.measure.capitalize()} with nothing down": self._in_words(self.usual)}
        if self.failures is None or self.value is None:
            is_safe = self.certificate.status == "infeasible"
            return lines | {f"Failures that push {asked}": "none can" if is_safe else "not found"}
        if not self.failures:
            return lines | {f"Failures that push {asked}": "none are needed"}
        which = "The fewest failures" if self.certificate.status == "optimal" else "Failures"
        when = [f" from {start}" for start in self.starts or ()] or [""] * len(self.failures)
        return lines | {
            f"{which} that push {asked}": listed(map(str.__add__, self.failures, when)),
            f"{self.measure.capitalize()} then": self._in_words(self.value),
        }

    def _in_words(self, value: float) -> str:
        if not math.isfinite(value):
            return "not found" if math.isnan(value) else "no plan meets what is required"
        return f"{readable(100 * value)}%" if self.measure == "service" else readable(value)


def reverse_stress(
    network: Network,
    design: Given | None = None,
    *,
    service: float | None = None,
    profit: float | None = None,
    cost: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> ReverseStress:
    """The fewest failures that push service or profit below a level, or cost above one.

    Sources, plants and hubs fail wholly, unless they are fortified. Each outage starts at the worst
    time, and lasts its `recovery_time` or to the end. The design follows its plan until the first
    outage, and then does the best that it could if it knew them all. These outages take the place
    of the network's scenarios.

    Parameters
    ----------
    design
        As for `exposure`. A profit or cost needs one, unless the network leaves nothing to choose.
    service
        The share of mean demand that can be delivered, whatever that costs, once the design
        leaves its plan. With 1, any unmet demand counts.
    profit, cost
        With the design's fixed costs. A network with prices has a profit, and any other a cost.
    time_limit, progress
        As for `robustsc.solve`. A search that is stopped returns the best set that it has.
    """
    started, settings = time.perf_counter(), Settings.starting_now(time_limit, 0)
    structure, levels = structure_of(network), {"service": service, "profit": profit, "cost": cost}
    if len(given := [(name, level) for name, level in levels.items() if level is not None]) != 1:
        raise ValueError("give one level: service, profit or cost")
    ((measure, level),) = given
    level = number(measure, level, *((0, 1) if measure == "service" else ()))
    money_measure = "profit" if structure.markets.has_prices else "cost"
    if measure not in ("service", money_measure):
        has = "has prices" if money_measure == "profit" else "has no prices"
        raise ValueError(
            f"this network {has}, so give a level of {money_measure} or service, not {measure}"
        )
    if measure == money_measure and design is None and has_choices(structure):
        raise ValueError(
            f"the {money_measure} depends on what is opened and signed, so give a design"
        )
    sign = -1 if measure == "cost" else 1
    fewest, usual = FailureSearchResult(), math.nan
    with settings.monitored(progress) as settings, suppress(TimeoutError):
        policy = completed_policy(network, design, settings=settings.with_overtime())
        first_starts = range(len(structure.periods) if structure.carries_over else 1)
        if structure.carries_over:
            policy = replace(policy, planned=policy.outcomes(structure.scenarios.usual()))
        asked = policy.network, policy.problem.given, measure == "service", policy.planned
        replannings = []
        for first in first_starts:
            if first and not settings.with_overtime().seconds_left:
                raise TimeoutError
            replannings.append(Replanning(*asked, first))
        replanning = replannings[0]
        if design is not None and not replanning.fits:
            raise ValueError("the design does not fit this network; evaluate it to see why")
        calm = replanning.best(np.zeros(len(replanning.event)), settings.with_overtime())
        usual = math.nan if calm is None else calm.value
        is_risk_averse = policy.problem.is_realised and measure != "service"
        if is_planned := structure.carries_over or is_risk_averse:
            usual = _value_of(policy.outcomes(structure.scenarios.usual()), measure)
        # The threshold is lowered slightly, so that a value that misses the level only by a
        # solver's rounding does not count as passing it.
        rounding = PRECISION * max(abs(level), abs(usual) if math.isfinite(usual) else 0)
        rounding = min(rounding, replanning.resolution)
        threshold = sign * level - rounding
        if is_planned and usual < threshold:
            fewest = FailureSearchResult(np.zeros(0, dtype=int), np.zeros(0, dtype=int), usual)
        else:
            fewest = fewest_failures(replannings, threshold, settings)
        fewest = _at_worst_starts(fewest, replannings, settings.with_overtime())
        if is_risk_averse:
            fewest = _by_listing(replace(policy, settings=settings), threshold, fewest)

    status: Status = "infeasible" if fewest.least == math.inf else "no_solution"
    names = starts = count = gap = None
    if fewest.event is not None and fewest.start is not None:
        which = positions(structure.events.of_site, fewest.event)
        site = np.flatnonzero((which >= 0) & (policy.problem.given["open"] > 0))
        names, count = list(structure.sites.name[site]), float(fewest.count)
        if len(structure.periods) > 1:
            starts = list(structure.periods.name[fewest.start[which[site]]])
        gap = 1 - fewest.least / count if count else 0.0
        status = "feasible" if gap else "optimal"
    bound, seconds = (
        float(fewest.least) if fewest.least < math.inf else None,
        time.perf_counter() - started,
    )
    return ReverseStress(
        Certificate(status, count, bound, gap, seconds, "implicit enumeration", "HIGHS"),
        *(measure, level, names, sign * usual),
        None if names is None else sign * fewest.value,
        assumptions(structure, design),
        starts,
    )


def _value_of(planned: Outcomes, measure: str) -> float:
    if measure != "service":
        return float(planned.profit[0])
    wanted = planned.demand.mean[0] * planned.is_demanded
    return float(np.minimum(planned.delivered[0], wanted).sum() / wanted.sum())


def _by_listing(policy: Policy, level: float, known: FailureSearchResult) -> FailureSearchResult:
    """The fewest failures for a design under a measure of realised profit, by plain enumeration.

    Such a design does not deliver for the best mean profit. The set `known` pushes even the best
    mean below `level`, so it breaks this design too, but a smaller set may be enough. Sets are
    therefore tried in order of size, for as long as there are few enough of them.
    """
    network, choice = policy.network, policy.problem.given
    is_exposed = (choice["open"] > choice["fortified"]) & (network.sites.role != "market")
    possible = np.flatnonzero(can_fail(network) & network.events.any_site(is_exposed))

    def worst_of(cases: Array, least: float) -> FailureSearchResult:
        trial = policy.outcomes(network.events.scenarios(cases, np.ones(len(cases))))
        values = np.where(trial.is_broken, -np.inf, trial.profit)
        event = np.flatnonzero((starts := cases[values.argmin()]) != NEVER)
        return FailureSearchResult(event, starts[event], values.min(), least)

    known = replace(known, least=0)
    with suppress(TimeoutError):
        if known.event is not None:
            case = np.full((1, len(network.events)), NEVER)
            case[0, known.event] = known.start
            known = worst_of(case, 0)
        for size in range(len(possible) + 1):
            known.least = size
            if (
                size == known.count
                or math.comb(len(possible), size) * len(network.periods) ** size > _MOST_TIMINGS
            ):
                return known
            sets = itertools.combinations(possible, size)
            if (
                trial := worst_of(np.vstack([cases_of(network, each) for each in sets]), size)
            ).value < level:
                return trial
        return FailureSearchResult(least=math.inf)
    return known


def _at_worst_starts(
    fewest: FailureSearchResult, replannings: list[Replanning], settings: Settings
) -> FailureSearchResult:
    """The same set of failures, with the starts that give the least value.

    The search stops at the first starts that push the value below the level, which need not be the
    worst. Here all combinations of starts are tried, if there are few enough.
    """
    if fewest.event is None or not fewest.count:
        return fewest
    tried = []
    for replanning in replannings:
        options = [np.flatnonzero(replanning.event == each) for each in fewest.event]
        if math.prod(map(len, options)) * len(replannings) > _MOST_TIMINGS:
            continue
        for outages in map(np.array, itertools.product(*options)):
            if not settings.seconds_left:
                break
            starts, every = replanning.start[outages], np.arange(len(replanning.event))
            if len(replannings) > 1 and starts.min() > replanning.start.min():
                continue
            if (plan := replanning.best(np.isin(every, outages), settings)) is not None:
                tried.append(replace(fewest, start=starts, value=plan.value))
    least = min(each.value for each in [*tried, fewest])
    # Among starts that tie in value, the first that were tried are reported.
    return next(each for each in [*tried, fewest] if math.isclose(each.value, least, rel_tol=1e-9))

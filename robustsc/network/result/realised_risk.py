"""A plan's value under a `Utility` of realised profit, and the cuts that are tight at it.

A problem's measure of a plan's outcomes, without a solver for the network.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.ambiguity import Ambiguity
from robustsc.network.data.graph.demand_cells import DemandCells, dated_history, draw_demand
from robustsc.network.data.graph.structure import Structure
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.formulation.realised_risk import (
    OverCases,
    ShortfallCuts,
    Utility,
    extremes_of,
)
from robustsc.network.result.accounts import Outcomes
from robustsc.network.result.convolution import Income
from robustsc.risk import WorstCase
from robustsc.solvers.core.thresholds import LEAST_SIZE

# A threshold -> each scenario's expected shortfall below it, and the slope of that.
Shortfall = Callable[[float], tuple[Array, Array]]

_BISECTIONS = 48
# Under ambiguity, several thresholds are each set anew in turn, so often.
_SWEEPS = 4
# An event gets no cut if it is this close to sure, or this rare and this small a part of the loss.
_NEGLIGIBLE = 1e-7
# A grid has at least so many cells in all scenarios, and at most so many in one.
_FEWEST_CELLS, _MOST_CELLS = 2**17, 2**20
_COARSEST, _FINEST = 48, 2**16

# The share of a value by which a convolution may be in doubt, where no gap was asked for.
_ACCURACY = 2e-5
_FEWEST_DRAWS, _MOST_DRAWS = 4, 2000


@dataclass(frozen=True)
class Valuation:
    """
    Attributes
    ----------
    value, error
        The measure, and how far the convolution's grid leaves it in doubt.
    worst
        The scenarios' probabilities under which it is least.
    """

    value: float
    error: float
    worst: Array
    thresholds: Array
    cuts: ShortfallCuts
    resolution: int


class Valuer:
    """Values plans on grids that are as fine as each needs, going by the errors of the last."""

    def __init__(self, utility: Utility, ambiguity: Ambiguity) -> None:
        self._utility, self._ambiguity = utility, ambiguity
        # The error falls with the square of the resolution, and this is their product.
        self._roughness, self._size = 0.0, 0.0

    def at(self, outcomes: Outcomes, allowed: float) -> Valuation:
        """With an error of about `allowed`, in money."""
        network, wanted = outcomes.network, 1.1 * math.sqrt(self._roughness / allowed)
        uncertain = network.markets.is_uncertain[network.scenarios.pattern].sum(axis=1) + 1
        coarsest = np.clip(_FEWEST_CELLS // uncertain.sum(), _COARSEST, _FINEST // 8)
        resolution = int(max(min(wanted, _MOST_CELLS // uncertain.max(), _FINEST), coarsest))
        found = _valuation(outcomes, self._utility, self._ambiguity, resolution)
        self._roughness, self._size = found.error * resolution**2, found.value
        return found

    def within(self, outcomes: Outcomes, accuracy: float) -> Valuation:
        """With an error of at most this share of the value, if the finest grid allows."""
        least, allowed, resolution = LEAST_SIZE * outcomes.network.money_unit, math.inf, 0
        if self._roughness:
            allowed = accuracy * max(abs(self._size), least)
        while (found := self.at(outcomes, allowed)).resolution > resolution:
            resolution = found.resolution
            if found.error <= (allowed := accuracy * max(abs(found.value), least)):
                break
        return found


def _valuation(
    outcomes: Outcomes, utility: Utility, ambiguity: Ambiguity, resolution: int
) -> Valuation:
    """`resolution` is the number of cells of each demand, and of steps across its losses.

    The convolution only chooses the events that count as the tail. The value is the exact mean over
    those events, so that an error in the choice is of second order in it.
    """
    measure, profits = _PlanMeasure(outcomes, utility, ambiguity), _Profits(outcomes, resolution)
    lowest = measure.lowest_threshold(profits.best, profits.mean_loss)
    profits.convolve(lowest, resolution)
    span = lowest, max(profits.best.max(), lowest)
    rough, _, brackets = measure.maximum([profits.shortfall] * len(utility.on_threshold), span)
    cuts = ShortfallCuts.stack([profits.cuts(k, *ends) for k, ends in enumerate(brackets)])
    value, worst, brackets = measure.maximum(measure.by_cuts(cuts), span)
    return Valuation(value, abs(value - rough), worst, brackets.mean(axis=1), cuts, resolution)


def value_by_cuts(
    outcomes: Outcomes, utility: Utility, ambiguity: Ambiguity, cuts: ShortfallCuts
) -> float:
    """What a model with these cuts takes the plan to be worth, which is never too little."""
    measure, profit = _PlanMeasure(outcomes, utility, ambiguity), outcomes.profit
    # The best threshold lies among the mean profits within the events and outside them.
    earned, rest = over_events(outcomes, cuts), (1 - cuts.chance).clip(min=_NEGLIGIBLE)
    means = np.concatenate([profit, earned / cuts.chance, (profit[cuts.scenario] - earned) / rest])
    return measure.maximum(measure.by_cuts(cuts), (means.min(), means.max()))[0]


def over_events(outcomes: Outcomes, cuts: ShortfallCuts) -> Array:
    """For each cut, its bound on E[profit; event] in its own scenario."""
    row = cuts.scenario
    income = cuts.on_income * outcomes.income[row] + cuts.on_delivery * outcomes.delivered[row]
    income = income.sum(axis=1) + cuts.on_demand @ outcomes.is_demanded
    return income - cuts.chance * outcomes.cost[row]


class _Profits:
    """The distribution of each scenario's profit. Those that deliver alike share a convolution."""

    def __init__(self, outcomes: Outcomes, resolution: int) -> None:
        network, pattern = outcomes.network, outcomes.network.scenarios.pattern
        rows = [row.tobytes() for row in np.column_stack([pattern, outcomes.delivered])]
        self._which = pd.factorize(np.array(rows, dtype=object))[0]
        cells = {each: DemandCells.of(network, each, resolution) for each in np.unique(pattern)}
        self._incomes = [
            Income(
                *(cells[pattern[row]], network.markets, pattern[row]),
                *(outcomes.delivered[row], outcomes.is_demanded, outcomes.income[row]),
            )
            for row in np.unique(self._which, return_index=True)[1]
        ]
        self._points = len(network.markets)
        self.best = np.array([each.best for each in self._incomes])[self._which] - outcomes.cost
        self.mean_loss = np.array([each.mean_loss for each in self._incomes])[self._which]

    def convolve(self, lowest: float, resolution: int) -> None:
        """Find the distributions, down to a profit of `lowest`."""
        keeps = len(self._incomes) * self._points * resolution <= 4 * _MOST_CELLS
        reach = pd.Series(self.best - lowest).groupby(self._which).max()
        found = [
            each.distribution(far, resolution, keeps)
            for each, far in zip(self._incomes, reach, strict=True)
        ]
        self._first = np.cumsum([0, *(len(values) for values, _ in found)])
        # Complex numbers sort by their real part first, so one search serves every distribution.
        self._keys = np.concatenate([k + 1j * values for k, (values, _) in enumerate(found)])
        self._mass = np.concatenate([np.cumsum(chances) for _, chances in found])
        self._moment = np.concatenate([np.cumsum(values * chances) for values, chances in found])

    def shortfall(self, threshold: float) -> tuple[Array, Array]:
        count, room = self._count(threshold), self.best - threshold
        last = self._first[self._which] + count - 1
        mass, moment = self._mass[last] * (count > 0), self._moment[last] * (count > 0)
        return (self.mean_loss - moment - room * (1 - mass)).clip(min=0), 1 - mass

    def cuts(self, k: int, low: float, high: float) -> ShortfallCuts:
        """For threshold `k`. Where a profit has an atom between the two, each side gets a cut."""
        found, tails = [ShortfallCuts.none(self._points)], {}
        for threshold, done in ((high, -1), (low, self._count(high))):
            count, (shortfall, chance) = self._count(threshold), self.shortfall(threshold)
            is_wanted = (chance > _NEGLIGIBLE) | (shortfall > _NEGLIGIBLE * self.mean_loss)
            is_wanted &= (chance < 1 - _NEGLIGIBLE) & (self.mean_loss > 0)
            for row in np.flatnonzero(is_wanted & (count != done)):
                if (key := (self._which[row], count[row])) not in tails:
                    tails[key] = self._incomes[key[0]].tail(key[1])
                if tails[key].chance > 0:
                    found.append(
                        ShortfallCuts(
                            *(np.array([each]) for each in (row, k, *vars(tails[key]).values()))
                        )
                    )
        return ShortfallCuts.stack(found)

    def _count(self, threshold: float) -> Array:
        """For each scenario, how many of its losses leave a profit of at least `threshold`."""
        wanted = self._which + 1j * (self.best - threshold)
        return self._keys.searchsorted(wanted, "right") - self._first[self._which]


@dataclass(frozen=True)
class _PlanMeasure:
    outcomes: Outcomes
    utility: Utility
    ambiguity: Ambiguity

    def lowest_threshold(self, best: Array, mean_loss: Array) -> float:
        """By Markov's inequality, no scenario falls below this as often as the tail is likely."""
        if (known := self._known_thresholds()) is not None:
            return float(known.min())
        rarest = (self.utility.on_threshold / self.utility.on_shortfall).min()
        return float((best - mean_loss / rarest).min())

    def by_cuts(self, cuts: ShortfallCuts) -> list[Shortfall]:
        """For each threshold. The empty event and the sure one are cuts of every scenario."""
        profit, earned = self.outcomes.profit, over_events(self.outcomes, cuts)
        every = np.arange(len(profit))

        def shortfall(own: Array, threshold: float) -> tuple[Array, Array]:
            row = np.concatenate([every, every, cuts.scenario[own]])
            slope = np.concatenate([0 * profit, 0 * profit + 1, cuts.chance[own]])
            height = slope * threshold - np.concatenate([0 * profit, profit, earned[own]])
            highest = np.lexsort([height, row])[np.cumsum(np.bincount(row)) - 1]
            return height[highest], slope[highest]

        return [
            partial(shortfall, cuts.threshold == k) for k in range(len(self.utility.on_threshold))
        ]

    def maximum(
        self, shortfalls: Sequence[Shortfall], span: tuple[float, float]
    ) -> tuple[float, Array, Array]:
        """The measure, the worst probabilities, and two numbers around each best threshold."""
        utility, known = self.utility, self._known_thresholds()
        thresholds = np.full(len(shortfalls), span[0]) if known is None else known
        brackets = np.column_stack([thresholds, thresholds])
        short = np.array([each(t)[0] for each, t in zip(shortfalls, thresholds, strict=True)])

        def weighed() -> tuple[float, Array]:
            values = utility.on_mean * self.outcomes.profit - utility.on_shortfall @ short
            worst = self.ambiguity.worst_case(values, self._nominal)
            return float(worst @ values + utility.on_threshold @ thresholds), worst

        sweeps = 1 if self.ambiguity.is_point or len(shortfalls) == 1 else _SWEEPS
        for k in list(range(len(shortfalls))) * sweeps * (known is None):
            low, high = span
            for _ in range(_BISECTIONS):
                thresholds[k] = (low + high) / 2
                short[k], slope = shortfalls[k](thresholds[k])
                rises = utility.on_shortfall[k] * weighed()[1] @ slope < utility.on_threshold[k]
                low, high = (thresholds[k], high) if rises else (low, thresholds[k])
            brackets[k] = low, high
        return *weighed(), brackets

    @property
    def _nominal(self) -> Array:
        return self.outcomes.network.scenarios.probability

    def _known_thresholds(self) -> Array | None:
        if self.utility.thresholds is not None or not self.utility.is_about_mean:
            return self.utility.thresholds
        profit = self.outcomes.profit
        return np.array([self.ambiguity.worst_case(profit, self._nominal) @ profit])


def measured(problem: DesignProblem, outcomes: Outcomes) -> tuple[float, Array]:
    """The measure, before any requirement's penalty, and the worst-case probabilities."""
    network, risk, ambiguity = outcomes.network, problem.risk, problem.ambiguity
    nominal, pattern = network.scenarios.probability, network.scenarios.pattern
    if not problem.is_realised:
        return risk.assess(risk.counted(outcomes.profit, nominal, ambiguity), nominal, ambiguity)
    if (utility := problem.utility) is not None:
        found = Valuer(utility, ambiguity).within(outcomes, _ACCURACY)
        return found.value, found.worst
    if isinstance(risk, WorstCase):
        return risk.assess(least_profits(outcomes), nominal, ambiguity)
    demand = listed_demand(problem, network)
    rows = np.repeat(np.arange(len(pattern)), demand.shape[1])
    profits = outcomes.realised(rows, demand.reshape(len(rows), -1))
    return OverCases(risk, demand.shape[1]).assess(profits, nominal, ambiguity)


def least_profits(outcomes: Outcomes) -> Array:
    """Each scenario's profit at its worst demand."""
    network, pattern, least = outcomes.network, outcomes.network.scenarios.pattern, -outcomes.cost
    for demand, block in extremes_of(network, pattern):
        cases = demand.transpose(1, 0, 2) * outcomes.is_demanded
        income = [
            network.markets.income(pattern, outcomes.delivered, each) @ block for each in cases
        ]
        least = least + np.min(income, axis=0).sum(axis=1)
    return least


def draws_demand(problem: DesignProblem) -> bool:
    """Whether the measure can be taken only over draws of demand."""
    is_exact = problem.utility is not None or isinstance(problem.risk, WorstCase)
    return problem.is_realised and not is_exact and _whole_history(problem.network) is None


def listed_demand(problem: DesignProblem, network: Structure) -> Array:
    """Scenarios by equally likely cases by points: the dates of a history, or else draws."""
    if (history := _whole_history(network)) is not None:
        return history
    pattern, points = network.scenarios.pattern, len(network.markets)
    count = int(np.clip(problem.terms // (len(pattern) * points), _FEWEST_DRAWS, _MOST_DRAWS))
    drawn = draw_demand(network, np.repeat(pattern, count), np.random.default_rng(problem.seed))
    return drawn.reshape(len(pattern), count, points)


def _whole_history(network: Structure) -> Array | None:
    """Scenarios by dates by points, if one date settles all demand."""
    markets, pattern, history = network.markets, network.scenarios.pattern, dated_history(network)
    is_dated = markets.is_sampled[pattern] & ~np.isnan(history[0])
    if len(network.periods) > 1 or (markets.is_uncertain[pattern] & ~is_dated).any():
        return None
    return np.where(is_dated[:, None], history, markets.demand.mean[pattern, None])

"""The value of a plan's outcomes under a problem's risk measure, without solving the network.

Under a `Utility` of realised profit, the value comes from a convolution over demand, which also
gives the shortfall cuts that are tight at the plan. Other measures of realised profit are taken
over the extremes of demand, or over a list of demands.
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

# A function from a threshold to each scenario's expected shortfall below it, and the derivative of
# that shortfall with respect to the threshold.
Shortfall = Callable[[float], tuple[Array, Array]]

# The number of bisection steps that locate each optimal threshold, such as CVaR's value at risk.
_BISECTIONS = 48
# Under ambiguity the thresholds interact, so they are optimised one at a time, in this many sweeps.
_SWEEPS = 4
# A tail event gets no cut if its probability is within this of one, or if both its probability and
# its share of the mean loss are below this.
_NEGLIGIBLE = 1e-7
# Each uncertain demand is discretised into intervals, or cells. `_FEWEST_CELLS` is the total of
# cells, over all scenarios and uncertain demands, below which a grid is not coarsened.
# `_MOST_CELLS` is the most cells that refinement gives any one scenario.
_FEWEST_CELLS, _MOST_CELLS = 2**17, 2**20
# The least and the greatest resolution, in cells for each demand.
_COARSEST, _FINEST = 48, 2**16

# The relative error that a convolution may have where the caller has asked for no gap.
_ACCURACY = 2e-5
# The least and the greatest number of draws of demand for each scenario, in `listed_demand`.
_FEWEST_DRAWS, _MOST_DRAWS = 4, 2000


@dataclass(frozen=True)
class Valuation:
    """A plan's value under a utility, with its best thresholds and the cuts that are tight at it.

    Attributes
    ----------
    value, error
        The value of the measure, and an estimate of the error that the convolution's grid causes.
    worst
        The scenario probabilities in the ambiguity set under which the value is least.
    """

    value: float
    error: float
    worst: Array
    thresholds: Array
    cuts: ShortfallCuts
    resolution: int


class Valuer:
    """Values plans by convolution, choosing each grid from the error of the previous one."""

    def __init__(self, utility: Utility, ambiguity: Ambiguity) -> None:
        self._utility, self._ambiguity = utility, ambiguity
        # The error falls with the square of the resolution, so `_roughness`, the last error times
        # its resolution squared, predicts the resolution needed. `_last_value` scales relative
        # errors.
        self._roughness, self._last_value = 0.0, 0.0

    def at(self, outcomes: Outcomes, allowed: float) -> Valuation:
        """The valuation on a grid that is predicted to have an error of `allowed`, in money."""
        network, wanted = outcomes.network, 1.1 * math.sqrt(self._roughness / allowed)
        uncertain = network.markets.is_uncertain[network.scenarios.pattern].sum(axis=1) + 1
        coarsest = np.clip(_FEWEST_CELLS // uncertain.sum(), _COARSEST, _FINEST // 8)
        resolution = int(max(min(wanted, _MOST_CELLS // uncertain.max(), _FINEST), coarsest))
        valuation = _valuation(outcomes, self._utility, self._ambiguity, resolution)
        self._roughness, self._last_value = valuation.error * resolution**2, valuation.value
        return valuation

    def within(self, outcomes: Outcomes, accuracy: float) -> Valuation:
        """A valuation with a relative error of at most `accuracy`, if the finest grid allows."""
        least, allowed, resolution = LEAST_SIZE * outcomes.network.money_unit, math.inf, 0
        if self._roughness:
            allowed = accuracy * max(abs(self._last_value), least)
        while (valuation := self.at(outcomes, allowed)).resolution > resolution:
            resolution = valuation.resolution
            if valuation.error <= (allowed := accuracy * max(abs(valuation.value), least)):
                break
        return valuation


def _valuation(
    outcomes: Outcomes, utility: Utility, ambiguity: Ambiguity, resolution: int
) -> Valuation:
    """Value a plan on one grid, with `resolution` cells for each demand and steps for its losses.

    The convolution only chooses the events that count as the tail. The value is the exact mean over
    those events, so an error in the choice has only a second-order effect on it.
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
    """The plan's value in a model with these cuts, which is an upper bound on its true value."""
    measure, profit = _PlanMeasure(outcomes, utility, ambiguity), outcomes.profit
    # The search for the best threshold needs a range. It is spanned by the scenarios' mean profits:
    # overall, given each cut's tail event, and given that event's complement.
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
    """The distribution of each scenario's profit over demand.

    Scenarios with the same pattern of demand and the same deliveries share one convolution.
    """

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
        distributions = [
            each.distribution(far, resolution, keeps)
            for each, far in zip(self._incomes, reach, strict=True)
        ]
        self._first = np.cumsum([0, *(len(values) for values, _ in distributions)])
        # Each key has its distribution's number as real part and a loss as imaginary part. Complex
        # numbers sort by real part first, so one binary search serves every distribution.
        self._keys = np.concatenate(
            [k + 1j * values for k, (values, _) in enumerate(distributions)]
        )
        self._mass = np.concatenate([np.cumsum(chances) for _, chances in distributions])
        self._moment = np.concatenate(
            [np.cumsum(values * chances) for values, chances in distributions]
        )

    def shortfall(self, threshold: float) -> tuple[Array, Array]:
        """Each scenario's expected shortfall below `threshold`, and its probability of one."""
        count, room = self._count(threshold), self.best - threshold
        last = self._first[self._which] + count - 1
        mass, moment = self._mass[last] * (count > 0), self._moment[last] * (count > 0)
        return (self.mean_loss - moment - room * (1 - mass)).clip(min=0), 1 - mass

    def cuts(self, k: int, low: float, high: float) -> ShortfallCuts:
        """The shortfall cuts for threshold `k`, whose optimum lies between `low` and `high`.

        Where a scenario's profit has an atom between the two, each side of the atom gets a cut.
        """
        parts, tails = [ShortfallCuts.none(self._points)], {}
        for threshold, already_cut in ((high, -1), (low, self._count(high))):
            count, (shortfall, chance) = self._count(threshold), self.shortfall(threshold)
            is_wanted = (chance > _NEGLIGIBLE) | (shortfall > _NEGLIGIBLE * self.mean_loss)
            is_wanted &= (chance < 1 - _NEGLIGIBLE) & (self.mean_loss > 0)
            for row in np.flatnonzero(is_wanted & (count != already_cut)):
                if (key := (self._which[row], count[row])) not in tails:
                    tails[key] = self._incomes[key[0]].tail(key[1])
                if tails[key].chance > 0:
                    parts.append(
                        ShortfallCuts(
                            *(np.array([each]) for each in (row, k, *vars(tails[key]).values()))
                        )
                    )
        return ShortfallCuts.stack(parts)

    def _count(self, threshold: float) -> Array:
        """For each scenario, how many of its losses leave a profit of at least `threshold`."""
        wanted = self._which + 1j * (self.best - threshold)
        return self._keys.searchsorted(wanted, "right") - self._first[self._which]


@dataclass(frozen=True)
class _PlanMeasure:
    """A utility and an ambiguity set applied to one plan, with the search for its thresholds."""

    outcomes: Outcomes
    utility: Utility
    ambiguity: Ambiguity

    def lowest_threshold(self, best: Array, mean_loss: Array) -> float:
        """A lower bound on every optimal threshold of the utility, such as CVaR's value at risk.

        By Markov's inequality, no scenario's profit falls below this bound with a probability
        greater than the smallest tail probability in the measure, which for CVaR is one less its
        confidence.
        """
        if (known := self._known_thresholds()) is not None:
            return float(known.min())
        rarest = (self.utility.on_threshold / self.utility.on_shortfall).min()
        return float((best - mean_loss / rarest).min())

    def by_cuts(self, cuts: ShortfallCuts) -> list[Shortfall]:
        """For each threshold, the lower bound on expected shortfall that the cuts give.

        Every scenario also has the cuts of the empty event and of the sure event, which are zero
        and the threshold less the expected profit.
        """
        profit, earned = self.outcomes.profit, over_events(self.outcomes, cuts)
        every = np.arange(len(profit))

        def shortfall(is_selected: Array, threshold: float) -> tuple[Array, Array]:
            row = np.concatenate([every, every, cuts.scenario[is_selected]])
            slope = np.concatenate([0 * profit, 0 * profit + 1, cuts.chance[is_selected]])
            height = slope * threshold - np.concatenate([0 * profit, profit, earned[is_selected]])
            highest = np.lexsort([height, row])[np.cumsum(np.bincount(row)) - 1]
            return height[highest], slope[highest]

        return [
            partial(shortfall, cuts.threshold == k) for k in range(len(self.utility.on_threshold))
        ]

    def maximum(
        self, shortfalls: Sequence[Shortfall], span: tuple[float, float]
    ) -> tuple[float, Array, Array]:
        """Maximise the utility over its thresholds, by bisection on the slope within `span`.

        Returns the value, the worst-case probabilities, and an interval around each best threshold.
        """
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
        """The thresholds if they are given or are the worst-case mean, or None if they are free."""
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
        valuation = Valuer(utility, ambiguity).within(outcomes, _ACCURACY)
        return valuation.value, valuation.worst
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
    return problem.is_realised and not is_exact and _complete_history(problem.network) is None


def listed_demand(problem: DesignProblem, network: Structure) -> Array:
    """Equally likely demands, as scenarios by cases by demand points.

    The cases are the dates of the demand history if that determines all demand, and otherwise
    random draws.
    """
    if (history := _complete_history(network)) is not None:
        return history
    pattern, points = network.scenarios.pattern, len(network.markets)
    count = int(np.clip(problem.terms // (len(pattern) * points), _FEWEST_DRAWS, _MOST_DRAWS))
    drawn = draw_demand(network, np.repeat(pattern, count), np.random.default_rng(problem.seed))
    return drawn.reshape(len(pattern), count, points)


def _complete_history(network: Structure) -> Array | None:
    """Demand as scenarios by dates by points, or None unless a date determines all of it."""
    markets, pattern, history = network.markets, network.scenarios.pattern, dated_history(network)
    is_dated = markets.is_sampled[pattern] & ~np.isnan(history[0])
    if len(network.periods) > 1 or (markets.is_uncertain[pattern] & ~is_dated).any():
        return None
    return np.where(is_dated[:, None], history, markets.demand.mean[pattern, None])

"""A problem's measure of a plan's outcomes, without a solver for the network."""

import numpy as np

from robustsc._checks import Array
from robustsc.network.data.realisations import dated_history, draw_demand
from robustsc.network.data.structure import Structure
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.formulation.realised import OverCases, extremes_of
from robustsc.network.result.outcomes import Outcomes
from robustsc.network.result.shortfalls import Valuer
from robustsc.risk import WorstCase

# The share of a value by which a convolution may be in doubt, where no gap was asked for.
_ACCURACY = 2e-5
_FEWEST_DRAWS, _MOST_DRAWS = 4, 2000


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

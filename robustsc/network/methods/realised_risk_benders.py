"""Benders decomposition under a `Utility` of realised profit, with subproblems that stay small.

The utility's thresholds, such as CVaR's value at risk, join the design in the master. A scenario's
expected utility is a minimum over *tilts*, which are reweightings of its demand distribution. Under
any one tilt the scenario is an ordinary subproblem with other prices, and gives a valid cut.

To value a candidate design, the worst tilt and the best flows are found together, as a zero-sum
game, by a double oracle (McMahan, Gordon and Blum, 2003). Each side gives its best response to the
other's best mixture of the responses found so far.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.ambiguity import Ambiguity
from robustsc.ambiguity.probabilities import normalized, optimize
from robustsc.decomposition.benders.cut_pool import RiskWeights
from robustsc.decomposition.benders.entry_points import search_by_benders, weights_of
from robustsc.decomposition.benders.subproblems import SubproblemResult
from robustsc.decomposition.benders.warm_start import warm_starting
from robustsc.decomposition.benders.workers import Request, SubproblemSolver, Workers, start_workers
from robustsc.decomposition.two_stage import FirstStage
from robustsc.network.data.graph.arcs import weighted
from robustsc.network.formulation.decisions import SPENDING
from robustsc.network.formulation.operations import Operations
from robustsc.network.formulation.problem import DesignProblem, Formulation
from robustsc.network.formulation.realised_risk import ShortfallCuts, Utility
from robustsc.network.methods.benders import ScenarioBenders, first_stage, scenario_blocks
from robustsc.network.methods.interface import SolveOptions
from robustsc.network.methods.memory import require_memory
from robustsc.network.methods.realised_risk import InnerSet
from robustsc.network.result.accounts import Accounts, Outcomes
from robustsc.network.result.realised_risk import Valuation, Valuer, over_events
from robustsc.network.result.solution import Solution
from robustsc.risk import Expectation
from robustsc.solvers.core.certificate import Certificate
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import LEAST_SIZE, PRECISION

# `_MOST_ROUNDS` caps the rounds of the double oracle in one request. `_PASSES` is the expected
# number of passes over the scenarios, from which the workers choose an LP solver. `_FIRST_GAP` is
# the relative gap of the warm start, and the loosest to which the double oracle values a design
# unless the user's gap is looser still.
_MOST_ROUNDS, _PASSES, _FIRST_GAP = 40, 60, 3e-3
# A tilt is a reweighting of the demand distribution. This weight of the original distribution is
# added to every tilt, so that each market's concave expected income keeps a positive coefficient in
# the objective.
_MEAN_IN_TILT = 1e-9
# The weight of mean profit when flows are mixed, as a share of the gap. It breaks ties among flows
# that do not affect the tail.
_MEAN_IN_MIXTURE = 0.1
# A round of the double oracle is idle if it leaves more than `_IDLE_SHARE` of the gap between the
# bounds on a design's value. The oracle has stalled after `_IDLE_ROUNDS` idle rounds in a row.
_IDLE_ROUNDS, _IDLE_SHARE = 4, 0.99


class RealisedRiskBenders(ScenarioBenders):
    """Benders for CVaR of realised profit and its mixtures, where scenarios share no history."""

    def refusal(self, problem: DesignProblem, options: SolveOptions) -> str | None:
        utility = problem.utility
        if utility is None or (utility.is_about_mean and utility.thresholds is None):
            return "a measure of realised profit other than CVaR and its mixtures"
        return super().refusal(problem, options)

    def solve(self, problem: DesignProblem, options: SolveOptions) -> Solution | None:
        assert problem.utility is not None
        require_memory(problem, self.name, None)
        return _solve(problem, problem.utility, options.settings, options.jobs)


def _solve(
    problem: DesignProblem, utility: Utility, settings: Settings, jobs: int
) -> Solution | None:
    """Run the search, or return None if a compiled scenario lacks `_tilted_profit`'s parameters."""
    formulation = Formulation(
        replace(problem, network=replace(problem.network, weighs_demand=True))
    )
    structure = formulation.structure
    thresholds = cp.Variable(
        len(utility.on_threshold), bounds=_range_of_thresholds(formulation, utility)
    )
    first = first_stage(formulation, more=[thresholds])
    blocks, levels = scenario_blocks(formulation, first, _tilted_profit)
    if any(block.data.shape[1] <= 3 * len(structure.markets) for block in blocks):
        return None
    settings = settings.scaled(structure.sign * structure.money_unit)
    passes = _PASSES if first.program.has_choice else 5
    with start_workers(blocks, jobs, None, levels, passes) as scenarios, warm_starting():
        if first.program.integer.any():
            _leave_warm_start(problem, first, scenarios, settings)
        tilting = _TiltedSubproblems(
            problem, utility, formulation, first, thresholds, scenarios, settings
        )
        weights = weights_of(Expectation(), structure.scenarios.probability, problem.ambiguity)
        result = search_by_benders(first, tilting, weights, settings)
        certificate = replace(result.certificate, method="benders, double oracle")
        if result.points is None:
            return Solution(certificate, None, result.history)
        flows, valuation = tilting.finished(first.values(), certificate, settings)
    return Solution(
        certificate, formulation.plan(flows), result.history, (valuation.value, valuation.worst)
    )


def _leave_warm_start(
    problem: DesignProblem, first: FirstStage, scenarios: Workers, settings: Settings
) -> None:
    """Solve an easier problem roughly, so that `warm_starting` passes its design to the search.

    The easier problem takes demand at its expectation, and weighs scenarios halfway between the
    risk measure's weights and the nominal probabilities. This imitates the spread of demand, which
    puts part of every scenario in the tail and so evens out their weights.
    """
    nominal = problem.network.scenarios.probability
    risk_weights = weights_of(problem.risk, nominal, problem.ambiguity)
    halfway = RiskWeights(
        lambda costs: (risk_weights.exact(costs) + nominal) / 2, problem.ambiguity.is_point, False
    )
    rough = settings.within(settings.seconds_left / 3).quiet()
    search_by_benders(first, scenarios, halfway, replace(rough, gap=_FIRST_GAP))


def _range_of_thresholds(formulation: Formulation, utility: Utility) -> list[Any]:
    """The lower and upper bound of the utility's thresholds, such as CVaR's value at risk.

    The bounds are profits before first-stage spending, in the model's money unit. Given thresholds
    are fixed. They come only with a given design, whose spending is known.
    """
    structure, form, markets = (
        formulation.structure,
        formulation.decisions.form,
        formulation.structure.markets,
    )
    paid = dict.fromkeys((True, False), 0.0)
    for each in form.decisions:
        for item, cost in each.costs.items():
            paid[item in SPENDING] += cost @ each.upper
    if utility.thresholds is not None:
        return [(utility.thresholds + paid[True]) / structure.money_unit] * 2
    rarest = (utility.on_threshold / utility.on_shortfall).min() / len(markets)
    lowest, highest = (markets.demand.quantile(chance) for chance in (rarest / 2, 1 - rarest / 2))
    lost = (markets.shortage_cost + markets.salvage) * highest + markets.price * np.abs(lowest)
    least = -lost.sum(axis=1).max() - structure.arcs.cost @ structure.most_flow - paid[False]
    most = (
        ((markets.price + markets.salvage) * np.maximum(structure.most, highest)).sum(axis=1).max()
    )
    return [least / structure.money_unit, most / structure.money_unit]


def _tilted_profit(operations: Operations) -> tuple[cp.Expression, dict[cp.Parameter, float]]:
    """A scenario's profit under a reweighted demand distribution, with cvxpy parameters.

    Each demand point has three: factors on its expected income, on its delivery, and on whether its
    demand counts. Returns that profit, and the parameters with the initial values that make it the
    plain mean.
    """
    shape = operations.delivered.shape
    on_income, on_delivery, on_demand = (cp.Parameter(shape, nonneg=not k) for k in range(3))
    income = cp.multiply(on_income, operations.sales.by_point())
    income += cp.multiply(on_delivery, operations.delivered)
    profit = cp.sum(income) + on_demand[0] @ operations.sales.demanded - operations.cost[0]
    return profit, {on_income: 1.0, on_delivery: 0.0, on_demand: 0.0}


@dataclass(frozen=True)
class _Tilt:
    """A reweighting of demand, which bounds each scenario's expected utility from above.

    For thresholds t, expected utility ≤ `on_threshold` · t + `weight` × (profit under `factors`).
    The factors multiply each demand point's expected income, its delivery, and whether its demand
    counts. The three lie side by side, in the user's units. `probability` is a distribution in the
    ambiguity set under which the terms of free thresholds sum to zero.
    """

    probability: Array
    weight: Array
    on_threshold: Array
    factors: Array

    @classmethod
    def of(
        cls, utility: Utility, probability: Array, sure: Array, cuts: ShortfallCuts, shares: Array
    ) -> Self:
        """The tilt that mixes the events of `cuts` with the sure event, which is all of demand.

        `shares` is the weight of each cut. `sure` is the weight of the sure event, for each
        scenario and threshold.
        """
        count, points = len(sure), cuts.on_income.shape[1]
        rates, chance = utility.on_shortfall, sure.copy()
        np.add.at(chance, (cuts.scenario, cuts.threshold), shares * cuts.chance)
        weight, untilted = utility.on_mean + chance @ rates, utility.on_mean + sure @ rates
        cut_weights = weighted(incidence(cuts.scenario, count), shares * rates[cuts.threshold]).T
        factors = cut_weights @ np.hstack([cuts.on_income, cuts.on_delivery, cuts.on_demand])
        added = _MEAN_IN_TILT * np.where(weight > 0, weight, 1)
        factors[:, :points] += (untilted + added)[:, None]
        return cls(
            probability,
            weight,
            utility.on_threshold - chance * rates,
            factors / (weight + added)[:, None],
        )


@dataclass
class _Game:
    """The state of the double oracle at one design.

    `flows` holds the flows that were tried, `cuts` the shortfall cuts found, and `tilt` the
    reweighting of demand that is worst against those flows. `best` is the best mixture of flows
    with its valuation, and `cost` is its negated value. `bound` is a lower bound on the cost of any
    flows. `cut` holds the first-stage point and the Benders cuts there that prove this bound.
    """

    design: Array
    tilt: _Tilt
    cuts: ShortfallCuts
    flows: list[tuple[sp.csr_array, Outcomes]] = field(default_factory=list)
    cost: float = math.inf
    best: tuple[sp.csr_array, Valuation] | None = None
    bound: float = -math.inf
    cut: tuple[Array, SubproblemResult] | None = None
    idle_rounds: int = 0


class _TiltedSubproblems(SubproblemSolver):
    """The Benders subproblems whose values are the scenarios' expected utilities.

    A request for cuts alone takes one pass under the current tilt (reweighting of demand). A
    request for flows runs the double oracle, which values the design at its own best thresholds and
    not at the master's.
    """

    has_curves = has_only_priced_curves = True
    root_gap = 1e-3

    def __init__(
        self,
        problem: DesignProblem,
        utility: Utility,
        formulation: Formulation,
        first: FirstStage,
        thresholds: cp.Variable,
        scenarios: Workers,
        settings: Settings,
    ) -> None:
        self.count, self._scenarios = scenarios.count, scenarios
        self._problem, self._utility, self._gap = problem, utility, max(settings.gap, PRECISION)
        self._formulation, self._first, self._columns = (
            formulation,
            first,
            first.compiled.columns(thresholds),
        )
        self._money, self._valuer = (
            formulation.structure.money_unit,
            Valuer(utility, problem.ambiguity),
        )
        self._inner = InnerSet(problem.ambiguity, problem.network.scenarios.probability)
        self._no_cuts = ShortfallCuts.none(len(problem.network.markets))
        sure = np.tile(utility.on_threshold / utility.on_shortfall, (self.count, 1))
        self._tilt = _Tilt.of(
            utility, problem.network.scenarios.probability, sure, self._no_cuts, np.zeros(0)
        )
        # The double oracle's state is kept for the two best designs and for the latest, because the
        # search asks about those designs again.
        self._games: list[_Game] = []

    def solve(self, request: Request, settings: Settings) -> list[SubproblemResult]:
        if not request.with_points:
            return [self._solve_under_tilt(self._tilt, request, settings)]
        game, spent = self._game_at(request.x), self._first.program.value(request.x)
        try:
            for _ in range(_MOST_ROUNDS):
                size = max(abs(spent + game.cost), LEAST_SIZE) if game.best else 0
                tolerance = max(
                    min(request.error, _FIRST_GAP * size or math.inf), 0.6 * self._gap * size
                )
                gap_before = game.cost - game.bound
                is_settled = gap_before <= tolerance or game.idle_rounds >= _IDLE_ROUNDS
                if game.best and (is_settled or game.bound >= request.enough):
                    break
                if (infeasible := self._play_round(game, request, tolerance, settings)) is not None:
                    return [infeasible]
                is_idle = game.cost - game.bound > _IDLE_SHARE * gap_before
                game.idle_rounds = game.idle_rounds + 1 if is_idle else 0
        except TimeoutError:
            # At the time limit, the best flows so far are still a feasible plan, and are returned.
            if game.best is None:
                raise
        assert game.best is not None and game.cut is not None
        self._tilt = min(self._games, key=self._total_cost).tilt
        none_capped = np.zeros(self.count, dtype=bool)
        x, cut = game.cut
        cut = replace(cut, value=cut.value + cut.slope @ (request.x - x))
        return [
            replace(cut, cost=game.cost + 0 * cut.value, is_capped=none_capped, points=game.best[0])
        ]

    def finished(
        self, x: Array, certificate: Certificate, settings: Settings
    ) -> tuple[sp.csr_array, Valuation]:
        """The flows and the valuation of the final design `x`.

        The double oracle first continues at `x`, to improve the flows. It aims at a hundredth of
        the gap that the search has left, but no closer than the target gap requires.
        """
        game = self._game_at(x)
        assert game.best is not None and certificate.objective is not None
        tolerance = (
            0 if certificate.bound is None else abs(certificate.bound - certificate.objective) / 100
        )
        self.solve(Request(x, tolerance, with_points=True), settings)
        self._first.set_values(x)
        flows, valuation = game.best
        if valuation.error > self._gap / 2 * abs(valuation.value):
            valuation = self._valuer.within(self._outcomes(flows), self._gap / 2)
        return flows, valuation

    def _play_round(
        self, game: _Game, request: Request, tolerance: float, settings: Settings
    ) -> SubproblemResult | None:
        """Find the best flows for the current tilt, then the worst tilt for the flows so far.

        This is one round of the double oracle, and a tilt is a reweighting of demand. Returns the
        subproblems' result if a scenario is infeasible, and otherwise None.
        """
        error = max(tolerance / 10, (game.cost - game.bound) / 50) if game.best else tolerance / 10
        result = self._solve_under_tilt(game.tilt, replace(request, error=error), settings)
        if not result.feasible.all():
            return result
        assert result.points is not None
        if (bound := float(game.tilt.probability @ result.value)) > game.bound:
            game.bound, game.cut = bound, (request.x.copy(), result)
        if game.best and (game.bound >= request.enough or game.cost - game.bound <= tolerance):
            return None
        self._first.set_values(request.x)
        game.flows.append((flows := result.points, outcomes := self._outcomes(result.points)))
        if len(game.flows) > 1:
            shares = self._mixtures(game)[0]
            flows = sp.csr_array(
                sum(weighted(f, s) for (f, _), s in zip(game.flows, shares.T, strict=True))
            )
            outcomes = self._outcomes(flows)
        valuation = self._valuer.at(
            outcomes, max(tolerance / 2, (game.cost - game.bound) / 20) * self._money
        )
        # The convolution's error is subtracted from the value, so that a coarse grid cannot make
        # the flows look better than they are.
        cost = (
            valuation.error - valuation.value
        ) / self._money - self._formulation.decisions.spending.value
        if cost < game.cost:
            game.cost, game.best = float(cost), (flows, valuation)
        game.cuts = ShortfallCuts.stack([game.cuts, valuation.cuts])
        self._inner.add(valuation.worst)
        game.tilt = self._mixtures(game)[1]
        return None

    def _solve_under_tilt(
        self, tilt: _Tilt, request: Request, settings: Settings
    ) -> SubproblemResult:
        """Each scenario's cut with demand reweighted by `tilt`, and its flows if asked for."""
        unit, points = self._formulation.structure.quantity_unit, len(self._problem.network.markets)
        factors = tilt.factors * np.repeat([1, unit / self._money, 1 / self._money], points)
        for block in self._scenarios.blocks:
            block.data[:, -1 - 3 * points : -1] = factors[block.scenarios]
        asked = Request(request.x, request.error, with_points=request.with_points)
        parts = self._scenarios.solve(asked, settings)
        order = np.argsort(np.concatenate([part.scenarios for part in parts]))
        feasible, value, slope = (
            np.concatenate([getattr(part, name) for part in parts])[order]
            for name in ("feasible", "value", "slope")
        )
        weight, on_threshold = (
            np.where(feasible, tilt.weight, 1),
            tilt.on_threshold * feasible[:, None],
        )
        value, slope = (
            weight * value - on_threshold @ request.x[self._columns],
            weight[:, None] * slope,
        )
        slope[:, self._columns] -= on_threshold
        result = SubproblemResult(np.arange(self.count), feasible, value, slope)
        if not (request.with_points and feasible.all()):
            return result
        return replace(
            result, points=sp.vstack([part.points for part in parts], format="csr")[order]
        )

    def _mixtures(self, game: _Game) -> tuple[Array, _Tilt]:
        """Each scenario's best mixture of the flows tried, and the worst reweighting of demand."""
        tried = [outcomes for _, outcomes in game.flows]
        tie_break = _MEAN_IN_MIXTURE * min(self._gap, 1e-4)
        return _saddle_point(tried, game.cuts, self._utility, self._inner.current, tie_break)

    def _outcomes(self, flows: sp.csr_array) -> Outcomes:
        return Outcomes.of(Accounts.of(self._formulation.plan(flows.copy())), self._problem.network)

    def _total_cost(self, game: _Game) -> float:
        return self._first.program.value(game.design) + game.cost

    def _game_at(self, x: Array) -> _Game:
        """The double oracle's saved state for the design in `x`, or else a new state.

        The thresholds in `x` are ignored, since the oracle finds a design's best thresholds itself.
        """
        design = x.copy()
        design[self._columns] = 0
        for game in self._games:
            if np.array_equal(game.design, design):
                return game
        self._games = [
            *sorted(self._games, key=self._total_cost)[:2],
            _Game(design, self._tilt, self._no_cuts),
        ]
        return self._games[-1]


def _saddle_point(
    tried: list[Outcomes],
    cuts: ShortfallCuts,
    utility: Utility,
    ambiguity: Ambiguity,
    tie_break: float,
) -> tuple[Array, _Tilt]:
    """Solve the game restricted to the `tried` flows and the known `cuts`, as a linear program.

    One player mixes the flows, and the other reweights demand by mixing the cuts' events. Returns
    the best weights of the tried flows in each scenario, and the worst reweighting, which is read
    from the multipliers.
    """
    nominal, profits = tried[0].network.scenarios.probability, np.array([o.profit for o in tried]).T
    earned = np.array([over_events(each, cuts) for each in tried]).T
    # For numerical accuracy, profits are centred on their mean and scaled to about one.
    middle = nominal @ profits[:, -1]
    profits, earned = profits - middle, earned - middle * cuts.chance[:, None]
    unit = max(np.abs(profits).mean(), np.abs(earned).max(initial=0)) or 1.0
    shares, values = cp.Variable(profits.shape, nonneg=True), cp.Variable(len(nominal))
    short = cp.Variable((len(nominal), len(utility.on_threshold)), nonneg=True)
    thresholds: Any = cp.Variable(short.shape[1])
    if utility.thresholds is not None:
        thresholds = (utility.thresholds - middle) / unit
    mean = cp.sum(cp.multiply(profits / unit, shares), axis=1)
    value_rows = values <= utility.on_mean * mean - short @ utility.on_shortfall
    by_mean = [short[:, k] >= thresholds[k] - mean for k in range(short.shape[1])]
    least, rows = ambiguity.least_expectation(values, nominal)
    rows += [cp.sum(shares, axis=1) == 1, value_rows, *by_mean]
    if len(cuts.chance):
        within = cp.sum(cp.multiply(earned / unit, shares[cuts.scenario]), axis=1)
        needed = cp.multiply(cuts.chance, thresholds[cuts.threshold]) - within
        rows.append(short[cuts.scenario, cuts.threshold] >= needed)
    objective = least + utility.on_threshold @ thresholds + tie_break * nominal @ mean
    optimize(cp.Maximize(objective), rows)
    sure = np.column_stack([row.dual_value for row in by_mean]).clip(min=0)
    cut_duals = np.atleast_1d(rows[-1].dual_value).clip(min=0) if len(cuts.chance) else np.zeros(0)
    dual_sum = sure.copy()
    np.add.at(dual_sum, (cuts.scenario, cuts.threshold), cut_duals)
    total_weight = np.maximum(np.outer(value_rows.dual_value, utility.on_shortfall), dual_sum).clip(
        min=1e-300
    )
    mixture: Any = shares.value
    mixture, cut_duals = (
        mixture.clip(min=0),
        cut_duals / total_weight[cuts.scenario, cuts.threshold],
    )
    tilt = _Tilt.of(
        utility, normalized(np.asarray(value_rows.dual_value)), sure / total_weight, cuts, cut_duals
    )
    return mixture / mixture.sum(axis=1, keepdims=True), tilt

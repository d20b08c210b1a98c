"""Benders decomposition under a `Utility` of realised profit, with scenarios that stay small.

The thresholds join the design in the master. A scenario's expected utility is the least over some
tilts of its demand's distribution. Under any one tilt it is an ordinary scenario with other prices,
and gives a valid cut. For a design that is to be judged, the worst tilts and the best flows are
found together by a double oracle (McMahan, Gordon and Blum, 2003): each answers the other's best
mixture of those that have been found so far.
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
from robustsc.decomposition.benders.driver import search_by_benders, weights_of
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

_MOST_ROUNDS, _PASSES, _FIRST_GAP = 40, 60, 3e-3
# A little of the plain mean keeps each curve priced.
_MEAN_IN_TILT = 1e-9
# The mean's weight in a mixture, as a share of the gap. It settles flows that the tail ignores.
_MEAN_IN_MIXTURE = 0.1
# A game has stalled once so many rounds in a row have each left this much of its gap.
_IDLE_ROUNDS, _IDLE_SHARE = 4, 0.99


class RealisedRiskBenders(ScenarioBenders):
    """For CVaR and its mixtures over demand, where each scenario stands alone."""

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
    """None if the scenarios do not compile to models that take their prices as data."""
    formulation = Formulation(
        replace(problem, network=replace(problem.network, weighs_demand=True))
    )
    structure = formulation.structure
    thresholds = cp.Variable(
        len(utility.on_threshold), bounds=_range_of_thresholds(formulation, utility)
    )
    first = first_stage(formulation, more=[thresholds])
    blocks, levels = scenario_blocks(formulation, first, _tilted)
    if any(block.data.shape[1] <= 3 * len(structure.markets) for block in blocks):
        return None
    settings = settings.scaled(structure.sign * structure.money_unit)
    passes = _PASSES if first.program.has_choice else 5
    with start_workers(blocks, jobs, None, levels, passes) as scenarios, warm_starting():
        if first.program.integer.any():
            _hand_on_a_design(problem, first, scenarios, settings)
        tilting = _Tilting(problem, utility, formulation, first, thresholds, scenarios, settings)
        weights = weights_of(Expectation(), structure.scenarios.probability, problem.ambiguity)
        found = search_by_benders(first, tilting, weights, settings)
        certificate = replace(found.certificate, method="benders, double oracle")
        if found.points is None:
            return Solution(certificate, None, found.history)
        flows, valued = tilting.finished(first.values(), certificate, settings)
    return Solution(
        certificate, formulation.plan(flows), found.history, (valued.value, valued.worst)
    )


def _hand_on_a_design(
    problem: DesignProblem, first: FirstStage, scenarios: Workers, settings: Settings
) -> None:
    """To start from, the best with demand at its expectation and half as much fear of disruptions.

    The spread of demand puts some of every scenario in the tail, which evens out their weights.
    """
    nominal = problem.network.scenarios.probability
    feared = weights_of(problem.risk, nominal, problem.ambiguity)
    halfway = RiskWeights(
        lambda costs: (feared.exact(costs) + nominal) / 2, problem.ambiguity.is_point, False
    )
    rough = settings.within(settings.seconds_left / 3).quiet()
    search_by_benders(first, scenarios, halfway, replace(rough, gap=_FIRST_GAP))


def _range_of_thresholds(formulation: Formulation, utility: Utility) -> list[Any]:
    """Before spending, and in the model's money. Those that are given go with a given design."""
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


def _tilted(operations: Operations) -> tuple[cp.Expression, dict[cp.Parameter, float]]:
    """A scenario's profit with the three factors of a `Tail`, which start as those of the mean."""
    shape = operations.delivered.shape
    on_income, on_delivery, on_demand = (cp.Parameter(shape, nonneg=not k) for k in range(3))
    income = cp.multiply(on_income, operations.sales.by_point())
    income += cp.multiply(on_delivery, operations.delivered)
    profit = cp.sum(income) + on_demand[0] @ operations.sales.demanded - operations.cost[0]
    return profit, {on_income: 1.0, on_delivery: 0.0, on_demand: 0.0}


@dataclass(frozen=True)
class _Tilt:
    """For each scenario, expected utility ≤ `on_threshold` · t + `weight` × profit under `factors`.

    The factors are those of `_tilted`, side by side and in the user's units. Under
    `probability`, which is in the ambiguity set, free thresholds cancel out of the mean.
    """

    probability: Array
    weight: Array
    on_threshold: Array
    factors: Array

    @classmethod
    def of(
        cls, utility: Utility, probability: Array, sure: Array, cuts: ShortfallCuts, shares: Array
    ) -> Self:
        """From the shares of the cuts, and of the sure event for each scenario and threshold."""
        count, points = len(sure), cuts.on_income.shape[1]
        rates, chance = utility.on_shortfall, sure.copy()
        np.add.at(chance, (cuts.scenario, cuts.threshold), shares * cuts.chance)
        weight, plain = utility.on_mean + chance @ rates, utility.on_mean + sure @ rates
        own = weighted(incidence(cuts.scenario, count), shares * rates[cuts.threshold]).T
        factors = own @ np.hstack([cuts.on_income, cuts.on_delivery, cuts.on_demand])
        added = _MEAN_IN_TILT * np.where(weight > 0, weight, 1)
        factors[:, :points] += (plain + added)[:, None]
        return cls(
            probability,
            weight,
            utility.on_threshold - chance * rates,
            factors / (weight + added)[:, None],
        )


@dataclass
class _Game:
    """What is known at one design: flows that were tried, cuts, and the best mixture of flows.

    `cost` is the negated value of that mixture, and `bound` is below that of any flows. `cut`
    proves it, and has the point at which it was taken.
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


class _Tilting(SubproblemSolver):
    """The scenarios' expected utilities. A design is judged at its own best thresholds."""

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
        # Those of the best designs and of the last, which are asked about again.
        self._games: list[_Game] = []

    def solve(self, request: Request, settings: Settings) -> list[SubproblemResult]:
        if not request.with_points:
            return [self._pass(self._tilt, request, settings)]
        game, spent = self._recall(request.x), self._first.program.value(request.x)
        try:
            for _ in range(_MOST_ROUNDS):
                size = max(abs(spent + game.cost), LEAST_SIZE) if game.best else 0
                room = max(
                    min(request.error, _FIRST_GAP * size or math.inf), 0.6 * self._gap * size
                )
                left = game.cost - game.bound
                is_settled = left <= room or game.idle_rounds >= _IDLE_ROUNDS
                if game.best and (is_settled or game.bound >= request.enough):
                    break
                if (infeasible := self._play(game, request, room, settings)) is not None:
                    return [infeasible]
                is_idle = game.cost - game.bound > _IDLE_SHARE * left
                game.idle_rounds = game.idle_rounds + 1 if is_idle else 0
        except TimeoutError:
            # Flows that could be better still make a plan.
            if game.best is None:
                raise
        assert game.best is not None and game.cut is not None
        self._tilt = min(self._games, key=self._total).tilt
        none = np.zeros(self.count, dtype=bool)
        x, cut = game.cut
        cut = replace(cut, value=cut.value + cut.slope @ (request.x - x))
        return [replace(cut, cost=game.cost + 0 * cut.value, is_capped=none, points=game.best[0])]

    def finished(
        self, x: Array, found: Certificate, settings: Settings
    ) -> tuple[sp.csr_array, Valuation]:
        """The best design's flows, improved as far as the gap that is left makes worthwhile."""
        game = self._recall(x)
        assert game.best is not None and found.objective is not None
        room = 0 if found.bound is None else abs(found.bound - found.objective) / 100
        self.solve(Request(x, room, with_points=True), settings)
        self._first.set_values(x)
        flows, valued = game.best
        if valued.error > self._gap / 2 * abs(valued.value):
            valued = self._valuer.within(self._outcomes(flows), self._gap / 2)
        return flows, valued

    def _play(
        self, game: _Game, request: Request, room: float, settings: Settings
    ) -> SubproblemResult | None:
        """One round: the best flows for the tilt, and the worst tilt for the flows so far."""
        error = max(room / 10, (game.cost - game.bound) / 50) if game.best else room / 10
        found = self._pass(game.tilt, replace(request, error=error), settings)
        if not found.feasible.all():
            return found
        assert found.points is not None
        if (bound := float(game.tilt.probability @ found.value)) > game.bound:
            game.bound, game.cut = bound, (request.x.copy(), found)
        if game.best and (game.bound >= request.enough or game.cost - game.bound <= room):
            return None
        self._first.set_values(request.x)
        game.flows.append((flows := found.points, outcomes := self._outcomes(found.points)))
        if len(game.flows) > 1:
            shares = self._mixtures(game)[0]
            flows = sp.csr_array(
                sum(weighted(f, s) for (f, _), s in zip(game.flows, shares.T, strict=True))
            )
            outcomes = self._outcomes(flows)
        valued = self._valuer.at(
            outcomes, max(room / 2, (game.cost - game.bound) / 20) * self._money
        )
        # The value counts for no more than it is sure to be, however coarse the grid.
        cost = (
            valued.error - valued.value
        ) / self._money - self._formulation.decisions.spending.value
        if cost < game.cost:
            game.cost, game.best = float(cost), (flows, valued)
        game.cuts = ShortfallCuts.stack([game.cuts, valued.cuts])
        self._inner.add(valued.worst)
        game.tilt = self._mixtures(game)[1]
        return None

    def _pass(self, tilt: _Tilt, request: Request, settings: Settings) -> SubproblemResult:
        """Each scenario's cut under one tilt, and its flows if they are asked for."""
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
        weight, falls = np.where(feasible, tilt.weight, 1), tilt.on_threshold * feasible[:, None]
        value, slope = weight * value - falls @ request.x[self._columns], weight[:, None] * slope
        slope[:, self._columns] -= falls
        found = SubproblemResult(np.arange(self.count), feasible, value, slope)
        if not (request.with_points and feasible.all()):
            return found
        return replace(
            found, points=sp.vstack([part.points for part in parts], format="csr")[order]
        )

    def _mixtures(self, game: _Game) -> tuple[Array, _Tilt]:
        """Each scenario's best shares of the flows that were tried, and the worst tilt."""
        tried = [outcomes for _, outcomes in game.flows]
        tie_break = _MEAN_IN_MIXTURE * min(self._gap, 1e-4)
        return _saddle_point(tried, game.cuts, self._utility, self._inner.current, tie_break)

    def _outcomes(self, flows: sp.csr_array) -> Outcomes:
        return Outcomes.of(Accounts.of(self._formulation.plan(flows.copy())), self._problem.network)

    def _total(self, game: _Game) -> float:
        return self._first.program.value(game.design) + game.cost

    def _recall(self, x: Array) -> _Game:
        design = x.copy()
        design[self._columns] = 0
        for game in self._games:
            if np.array_equal(game.design, design):
                return game
        self._games = [
            *sorted(self._games, key=self._total)[:2],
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
    """The mixtures of each scenario's flows that the cuts value most, and the multipliers' tilt."""
    nominal, profits = tried[0].network.scenarios.probability, np.array([o.profit for o in tried]).T
    earned = np.array([over_events(each, cuts) for each in tried]).T
    # Differences are counted from the mean, in a unit of about their size.
    middle = nominal @ profits[:, -1]
    profits, earned = profits - middle, earned - middle * cuts.chance[:, None]
    unit = max(np.abs(profits).mean(), np.abs(earned).max(initial=0)) or 1.0
    shares, values = cp.Variable(profits.shape, nonneg=True), cp.Variable(len(nominal))
    short = cp.Variable((len(nominal), len(utility.on_threshold)), nonneg=True)
    thresholds: Any = cp.Variable(short.shape[1])
    if utility.thresholds is not None:
        thresholds = (utility.thresholds - middle) / unit
    mean = cp.sum(cp.multiply(profits / unit, shares), axis=1)
    valued = values <= utility.on_mean * mean - short @ utility.on_shortfall
    by_mean = [short[:, k] >= thresholds[k] - mean for k in range(short.shape[1])]
    least, rows = ambiguity.least_expectation(values, nominal)
    rows += [cp.sum(shares, axis=1) == 1, valued, *by_mean]
    if len(cuts.chance):
        within = cp.sum(cp.multiply(earned / unit, shares[cuts.scenario]), axis=1)
        needed = cp.multiply(cuts.chance, thresholds[cuts.threshold]) - within
        rows.append(short[cuts.scenario, cuts.threshold] >= needed)
    objective = least + utility.on_threshold @ thresholds + tie_break * nominal @ mean
    optimize(cp.Maximize(objective), rows)
    sure = np.column_stack([row.dual_value for row in by_mean]).clip(min=0)
    of_cuts = np.atleast_1d(rows[-1].dual_value).clip(min=0) if len(cuts.chance) else np.zeros(0)
    taken = sure.copy()
    np.add.at(taken, (cuts.scenario, cuts.threshold), of_cuts)
    whole = np.maximum(np.outer(valued.dual_value, utility.on_shortfall), taken).clip(min=1e-300)
    found: Any = shares.value
    found, of_cuts = found.clip(min=0), of_cuts / whole[cuts.scenario, cuts.threshold]
    tilt = _Tilt.of(utility, normalized(np.asarray(valued.dual_value)), sure / whole, cuts, of_cuts)
    return found / found.sum(axis=1, keepdims=True), tilt

"""Column-and-constraint generation (Zeng and Zhao, 2013), with outcomes for each event.

An event is a sample of a Wasserstein ball; without a ball there is one event. The master has a copy
of the second stage for each expensive outcome found so far, and one for each direction in which a
set is unbounded. The second stage's cost is convex in the data, so if it does not rise along those
rays, it is greatest at a vertex.
"""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.decomposition.ccg.algorithm import generate
from robustsc.robust.counterpart import Counterpart
from robustsc.robust.exact_adversary import EventAdversary, VerticesAndRays
from robustsc.robust.second_stage import SecondStage, blocks_moving
from robustsc.solvers.core.certificate import Certificate
from robustsc.solvers.core.program import Outcome
from robustsc.solvers.core.search_state import SearchState
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import LEAST_SIZE
from robustsc.solvers.cvxpy_bridge.biaffine import Biaffine, looked_up
from robustsc.solvers.cvxpy_bridge.evaluation import value_of
from robustsc.solvers.cvxpy_bridge.expressions import NotUnderstoodError
from robustsc.solvers.cvxpy_bridge.leaves import assign, values_of
from robustsc.solvers.dispatch import solve_problem

# The master may be unbounded merely because it has too few outcomes, so random vertices of the set
# are added to it, twice as many in each round. After this many rounds it is left unbounded.
_MOST_DRAWS = 5
# Local search for an expensive outcome starts from this many of the master's latest outcomes, for
# each sample of a Wasserstein ball if there is one.
_LATEST_STARTS = 10
# Proving a worst case is expensive where more than `_FEW_COORDINATES` coordinates of the set vary.
# Local search is then first restarted from random vertices, up to `_RESTARTS` times. Each restart
# draws about `_RANDOM_STARTS` pairs of opposite vertices, divided among the samples of a
# Wasserstein ball if there is one.
_FEW_COORDINATES, _RESTARTS, _RANDOM_STARTS = 7, 4, 24


@dataclass(frozen=True)
class Incumbent:
    """The best first stage so far, with the worst outcome that is known for it.

    Attributes
    ----------
    x, held
        The values of the model's columns, and of its cvxpy variables.
    worst, slack
        The worst known outcome, and how far its cost lies below the guaranteed objective.
    """

    x: Array
    held: dict[cp.Variable, Any]
    worst: Array
    slack: float

    def restore(self) -> None:
        """Assign the incumbent's values to the model's cvxpy variables."""
        assign(self.held)


class EventMaster:
    """The master problem of column-and-constraint generation, with its adversaries.

    An adversary finds the outcomes in which a second stage costs most. `first` holds the
    constraints that need no second stage. `at` lists the model's rows that do.
    """

    def __init__(
        self, first: Counterpart, at: Array, solver: str | None, settings: Settings
    ) -> None:
        self.model = model = first.model
        self._first, self._solver, region = first, solver, model.uncertainty.region
        # The objective has a row for each expectation in the risk measure. Under a monotone measure
        # the same recourse is best in all of these rows, so each is a second stage of its own.
        costs = [model.rows[np.array([k])] for k in range(model.constraint_rows, model.rows.size)]
        stages = [SecondStage.of(model, at, cost) for cost in costs or [Biaffine.of(1, [])]]
        in_rows = blocks_moving(region, np.concatenate([each.rows.datum for each in stages]))
        self.is_priced = blocks_moving(region, stages[0].prices)
        if (in_rows & self.is_priced).any():
            raise NotUnderstoodError(
                "in the exact method, the costs of maxima and of variables that adapt must vary "
                "independently of the data in those maxima and constraints; give each a set of "
                "its own"
            )
        if len(stages[0].prices):
            stages = [stages[0].with_dualised_costs(region, self.is_priced, first.columns)]
        in_costs = blocks_moving(region, np.concatenate([each.cost.datum for each in stages]))
        self.is_used = (in_rows | in_costs) & ~self.is_priced
        self._stages, self._corners = stages, VerticesAndRays.of(model.uncertainty, self.is_used)
        self._adversaries = [
            EventAdversary(each, self._corners, len(model.columns)) for each in stages
        ]
        self._known_outcomes = [[each.start] for each in self._corners.vertices]
        self._random = np.random.default_rng(0)
        self.unit = min(each.unit for each in self._adversaries)
        self.state = SearchState[Incumbent](settings, self.unit)
        # The certificate of the latest master solve.
        self.last: Certificate | None = None
        # The number of calls of `recover`, which draws random vertices for an unbounded master.
        self._draws = 0

    @property
    def case_count(self) -> int:
        return sum(map(len, self._known_outcomes))

    def start_from(self, x: Array, value: float, settings: Settings) -> None:
        """Take `x`, which is known to cost at most `value`, as the first incumbent.

        The model's variables must hold the same plan. Its expensive outcomes join the master.
        """
        x = x[: len(self.model.columns)]
        costs, worst = self._climb(x, settings)
        self._add(worst)
        reached = self._value(costs)
        slack = max(value - reached, 0) if math.isfinite(reached) else math.inf
        self._offer_incumbent(value, x, worst[0, 0], slack)

    def run(self) -> None:
        generate(self)
        self._refine_worst_outcome(self.state.settings)

    def solve(self, settings: Settings) -> Outcome:
        model = self.model
        self.last = last = solve_problem(self._master(), self._solver, settings)
        bound = -math.inf if last.bound is None else model.sign * last.bound
        if last.objective is not None:
            return Outcome("solved", model.with_exact_terms(model.columns), bound)
        if last.status == "infeasible" and self.state.incumbent is None:
            return Outcome("infeasible", bound=math.inf)
        return Outcome("unbounded" if last.status == "unbounded" else "stopped", bound=bound)

    def recover(self, status: str, settings: Settings) -> bool:
        """Add random vertices to an unbounded master, and return whether to solve it again."""
        self._draws += 1
        if may_help := status == "unbounded" and self._draws <= _MOST_DRAWS:
            self._add(self._random_vertices(2**self._draws))
        return may_help

    def _refine_worst_outcome(self, settings: Settings) -> None:
        """Look for a worse outcome of an incumbent whose known one falls short of its guarantee.

        The guaranteed objective can exceed the cost in every known outcome where it comes from
        affine rules. Every plan costs at least the dual bound in one of the master's outcomes, so
        local search starts from all of those.
        """
        best = self.state.incumbent
        if best is None or not best.slack or self.model.levels:
            return
        best.restore()
        outcomes = np.array([best.worst, *self._known_outcomes[0]])
        costs, worst = self._climb(best.x, settings.with_overtime(), [outcomes])
        if math.isfinite(reached := self._value(costs)):
            slack = max(self.state.value - reached, 0)
            self.state.incumbent = replace(best, worst=worst[0, 0], slack=slack)

    def add_worst_cases(self, x: Array, settings: Settings) -> None:
        """Add expensive outcomes of the first stage `x`, and update the incumbent if `x` is better.

        Local search goes first. The exact search runs only if local search finds no new outcome
        that costs more than the master's objective by more than the gap. Only the exact search
        proves the cost of `x`, and so only it can make `x` the incumbent.
        """
        assert self.last is not None and self.last.objective is not None
        master_value = self.model.sign * self.last.objective
        size = max(abs(master_value), LEAST_SIZE * self.unit)
        costs, worst = self._climb(x, settings)
        for restarts_left in reversed(
            range(1 + _RESTARTS * (self.is_used.sum() > _FEW_COORDINATES))
        ):
            if self._value(costs) > master_value + settings.gap * size and self._add(worst):
                return
            if restarts_left and settings.seconds_left:
                starts = list(
                    self._random_vertices(_RANDOM_STARTS // len(self._known_outcomes) + 1).swapaxes(
                        0, 1
                    )
                )
                other_costs, other_worst = self._climb(x, settings, starts)
                worst = np.where((other_costs > costs)[..., None], other_worst, worst)
                costs = np.maximum(costs, other_costs)
        # A tail measure such as CVaR magnifies an error in its expectations, so under an ambiguity
        # set the worst cases are proven to a tolerance that is ten times tighter.
        size *= 0.1 if self.model.levels else 1
        if not settings.seconds_left:
            settings = replace(settings, deadline=settings.deadline + settings.overtime / 2)
        for k, event in np.ndindex(costs.shape):
            spent = size - np.nan_to_num(costs[k, event], posinf=0, neginf=0)
            costs[k, event], worst[k, event] = self._adversaries[k].prove(
                x, event, worst[k, event], spent, settings
            )
        self._add(worst)
        if (value := self._value(costs)) < self.state.value:
            self._offer_incumbent(value, x, worst[0, 0], 0.0)

    def _climb(
        self, x: Array, settings: Settings, starts: list[Array] | None = None
    ) -> tuple[Array, Array]:
        """The highest costs that local search finds for the first stage `x`, and their outcomes.

        Both are indexed by the objective's row, of which there is one for each expectation in the
        risk measure, and by the sample of the Wasserstein ball (a single index without a ball).
        """
        starts = starts or [np.array(each[-_LATEST_STARTS:]) for each in self._known_outcomes]
        results = [each.local_search(x, starts, settings) for each in self._adversaries]
        return np.array([costs for costs, _ in results]), np.array([worst for _, worst in results])

    def _value(self, costs: Array) -> float:
        """The objective, given the worst-case `costs` by objective row and Wasserstein sample.

        Under an ambiguity set, each row is one expectation in the risk measure, and its variable is
        assigned the mean of that row's costs.
        """
        model = self.model
        if not np.isfinite(costs).all():
            return math.inf
        for (_, expectation), event_costs in zip(model.levels, costs, strict=False):
            assign({expectation: np.array(model.uncertainty.weights @ event_costs)})
        return float(value_of(model.objective)) + (0.0 if model.levels else float(costs.max()))

    def _offer_incumbent(self, value: float, x: Array, worst: Array, slack: float) -> None:
        variables = [*self.model.variables, *self.model.objective.variables()]
        self.state.offer(Incumbent(x, values_of(variables), worst.copy(), slack), value)

    def _add(self, outcomes: Array) -> bool:
        """Add `outcomes` to the master, and return whether any of them is new.

        `outcomes[k, s]` is the k-th outcome for sample s of a Wasserstein ball, or for s = 0.
        """
        count = self.case_count
        for k, event in np.ndindex(outcomes.shape[:2]):
            point, known = outcomes[k, event], self._known_outcomes[event]
            if not np.isclose(known, point, rtol=1e-12, atol=0).all(axis=1).any():
                known.append(point.copy())
        return self.case_count > count

    def _random_vertices(self, pairs: int) -> Array:
        """Random vertices of the set, which maximise `pairs` random directions and their opposites.

        The axes are the draws, the samples of a Wasserstein ball (or just one), and the data.
        """
        region = self._corners.bounded
        events = np.tile(np.arange(len(region)), 2 * pairs)
        slopes = self._random.normal(size=(pairs * len(region), region.width))
        moves = region.maximizers(np.vstack([slopes, -slopes]), events) @ region.directions.T
        return region.center + moves.reshape(2 * pairs, len(region), -1)

    def _master(self) -> cp.Problem:
        """The master problem, with a copy of the second stage for each outcome and each ray.

        A ray is a direction in which the set is unbounded. Its copy keeps the cost from rising
        without limit in that direction.
        """
        model, master, rays = self.model, copy.copy(self._first), self._corners.rays
        master.columns, master.constraints = master.columns.copy(), list(master.constraints)
        columns, weights = master.columns, model.uncertainty.weights
        event = np.repeat(
            np.arange(len(self._known_outcomes)), [len(each) for each in self._known_outcomes]
        )
        data = np.vstack([*(np.array(each) for each in self._known_outcomes), rays])
        # The first datum multiplies the constant terms: it is one in an outcome, and zero in a ray.
        data = np.column_stack([np.arange(len(data)) < len(event), data])
        event = np.pad(event, (0, len(rays)))

        recourse = np.unique(np.concatenate([each.columns for each in self._stages]))
        copies = columns.new(len(data) * len(recourse)).reshape(len(data), -1)
        copied = recourse
        for level, expectation in model.levels:
            levels = columns.new(len(weights))
            mean = columns.expression(Biaffine.of(1, 0, levels, 0, weights))
            master.constraints.append(mean <= expectation)
            copied, copies = np.append(copied, level), np.column_stack([copies, levels[event]])
        terms = Biaffine.stack([part for s in self._stages for part in (s.rows, s.cost)]).merged()
        is_equal = np.concatenate([np.append(s.is_equal, False) for s in self._stages])
        distinct = np.sort(terms.alike(1 * is_equal)[0])
        terms, is_equal = terms[distinct], np.tile(is_equal[distinct], len(data))

        place, each = looked_up(terms.column, copied), np.arange(len(data))[:, None]
        rows = Biaffine.of(
            len(data) * terms.size,
            terms.row + each * terms.size,
            np.where(place >= 0, copies[:, place], terms.column),
            0,
            terms.value * np.where(np.isin(terms.column, recourse), 1, data[:, terms.datum]),
        ).merged()
        master.constraints.append(columns.expression(rows[np.flatnonzero(~is_equal)]) <= 0)
        if is_equal.any():
            master.constraints.append(columns.expression(rows[np.flatnonzero(is_equal)]) == 0)
        return master.problem

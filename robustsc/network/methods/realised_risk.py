"""The best design under a measure of realised profit, over disruptions and demand together.

CVaR and its relatives are solved by outer approximation. Any other measure is restated over the
extremes of demand, or over a list of demands.

An ambiguity set that is not a polyhedron is approximated from inside, by the convex hull of the
worst distributions found so far. A smaller set overstates the value of every plan, so dual bounds
stay valid. The model stays linear, which is far quicker to refine than a conic one and always gives
multipliers.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.ambiguity import Ambiguity
from robustsc.decomposition.benders.warm_start import warm_starting
from robustsc.network.data.graph.general_form import Choice
from robustsc.network.data.plan import Plan
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.formulation.realised_risk import (
    ListedDemand,
    OverCases,
    ShortfallCuts,
    Shortfalls,
    Utility,
    WorstDemand,
)
from robustsc.network.formulation.requirement_base import Requirement
from robustsc.network.result.accounts import Accounts, Outcomes
from robustsc.network.result.realised_risk import Valuer, listed_demand, value_by_cuts
from robustsc.network.result.solution import Solution
from robustsc.risk import Expectation, WorstCase
from robustsc.solvers.core.search_state import SearchState
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import PRECISION
from robustsc.solvers.cvxpy_bridge.expressions import Formula

Solve = Callable[[DesignProblem, Settings], Solution]

# `_MOST_DESIGNS` caps the iterations of the outer approximation, each of which proposes a design.
# `_MOST_STEPS` caps the rounds of cuts in `_improve` and `settled`.
_MOST_DESIGNS, _MOST_STEPS = 60, 60
# The gap of the first solve. It can be loose, as that design only gives the cuts a starting point.
_FIRST_GAP = 3e-3
# CVaR is indifferent to profits outside its tail, which leaves some flows arbitrary. This weight on
# the mean breaks those ties while a design's flows are improved.
_TIE_BREAK = 1e-3
# The tie-breaking weight on mean profit in the final model of cuts, which `settled` returns. That
# model stands for the measure itself, so the weight must hardly change its value.
_LEAST_TIE_BREAK = 2e-5

# `InnerSet` approximates an ambiguity set by the convex hull of some distributions. When it adds
# one, it keeps at most this many of the earlier ones.
_MOST_KEPT = 100


def solve_realised(problem: DesignProblem, settings: Settings, solve: Solve) -> Solution:
    """Solve a problem whose measure is of realised profit.

    `solve` is called on ordinary problems, whose measure weighs one value, or one list of values,
    for each scenario.
    """
    if (utility := problem.utility) is None:
        return solve(stated(problem, settings, solve), settings)
    with warm_starting():
        return _RealisedRiskSearch(problem, utility, settings, solve).run()


def stated(problem: DesignProblem, settings: Settings, solve: Solve) -> DesignProblem:
    """An ordinary problem, which `solve` accepts, with the same optimum as `problem`.

    For CVaR and its relatives that problem consists of cuts, and finding them takes a full solve.
    """
    if (utility := problem.utility) is not None:
        search = _RealisedRiskSearch(problem, utility, settings, solve)
        search.run()
        return search.settled()
    if isinstance(problem.risk, WorstCase):
        return weighing(problem, WorstDemand())
    demand = listed_demand(problem, problem.network)
    return weighing(problem, ListedDemand(demand), risk=OverCases(problem.risk, demand.shape[1]))


def weighing(problem: DesignProblem, how: Requirement, **changes: Any) -> DesignProblem:
    """A problem of realised profit, restated as one whose measure weighs only scenarios.

    The requirement `how` takes account of demand, by replacing each scenario's expected profit with
    a value of its own, such as the profit at the worst demand.
    """
    network, require = replace(problem.network, weighs_demand=True), (*problem.require, how)
    return replace(problem, network=network, require=require, is_realised=False, **changes)


class _RealisedRiskSearch:
    """Outer approximation (Duran and Grossmann, 1986), with cuts on expected shortfall.

    The model with the cuts so far gives a dual bound, and proposes a design. That design's flows
    are then improved, with its binaries fixed, until the cuts are exact for it.
    """

    def __init__(
        self, problem: DesignProblem, utility: Utility, settings: Settings, solve: Solve
    ) -> None:
        self.problem, self.utility, self.settings, self.solve = problem, utility, settings, solve
        self.cuts, self.money = (
            ShortfallCuts.none(len(problem.network.markets)),
            problem.structure.money_unit,
        )
        self.valuer, self.gap = Valuer(utility, problem.ambiguity), max(settings.gap, PRECISION)
        self.inner = InnerSet(problem.ambiguity, problem.network.scenarios.probability)
        # The search minimises, so its values are negated profits.
        self.state = SearchState[Solution](settings.scaled(-problem.network.sign), self.money)

    def run(self) -> Solution:
        problem, has_thresholds = self.problem, self.utility.thresholds is not None
        # By Jensen's inequality, taking demand at its expectation overstates every design.
        risk = Expectation() if has_thresholds else problem.risk
        first = solution = self._solve(replace(problem, risk=risk, is_realised=False), _FIRST_GAP)
        seen, tie_break = set(), _TIE_BREAK
        for _ in range(_MOST_DESIGNS):
            if solution.certificate.bound is not None and not has_thresholds:
                self.state.raise_bound(-solution.certificate.bound * self.money)
            if solution.plan is None or self.state.is_closed:
                break
            binaries = _binaries(solution.plan)
            is_new = (key := np.concatenate(list(binaries.values())).tobytes()) not in seen
            seen.add(key)
            # If a design is proposed again, its cuts were not generated at its best flows. The
            # weight on the mean is then reduced, so that it displaces the flows less.
            tie_break /= 1 if is_new else 4
            self._improve(
                binaries, solution if solution is first or not is_new else None, tie_break
            )
            if has_thresholds or self.state.is_closed or not self.settings.seconds_left:
                break
            solution = self._solve(self.relaxation(self.cuts, 0), self.gap / 2)
        if self.state.incumbent is None:
            return first
        scale = -1 / self.money
        return replace(
            self.state.incumbent,
            certificate=self.state.certificate(
                "outer approximation", solution.certificate.solver, scale
            ),
            history=self.state.history_table(scale),
        )

    def relaxation(self, cuts: ShortfallCuts, tie_break: float) -> DesignProblem:
        """The problem with each scenario's expected shortfall bounded from below by `cuts`.

        Mean profit gets a weight of at least `tie_break`, to decide flows that do not affect the
        tail.
        """
        utility = replace(self.utility, on_mean=max(self.utility.on_mean, tie_break))
        how = Shortfalls(utility, cuts, self.inner.current)
        return weighing(self.problem, how, risk=Expectation(), ambiguity=self.inner.current)

    def settled(self) -> DesignProblem:
        """A relaxation that values its own solution correctly, found by Kelley's cutting planes."""
        for _ in range(_MOST_STEPS):
            relaxed = self.relaxation(self.cuts, _LEAST_TIE_BREAK)
            solution = self._solve(relaxed, self.gap / 20)
            if solution.accounts is None or self._cut_at(solution)[1] <= self.state.tolerance / 2:
                break
        return relaxed

    def _improve(self, binaries: Choice, solution: Solution | None, tie_break: float) -> None:
        """Add cuts with the binaries fixed, until this design cannot beat the incumbent.

        The first cuts are taken at `solution`, if one is given.
        """
        given = {**self.problem.given, **binaries}
        for step in range(_MOST_STEPS):
            if solution is None:
                fixed = replace(self.relaxation(self.cuts, tie_break), given=given)
                solution = self._solve(fixed, self.gap / 20)
            if solution.accounts is None:
                return
            earlier_cuts = len(self.cuts.chance)
            (value, overstatement), solution = self._cut_at(solution), None
            is_settled = value + overstatement <= -self.state.value + self.state.tolerance / 4
            if (
                is_settled and (step or len(self.cuts.chance) == earlier_cuts)
            ) or self.state.is_closed:
                return
            if not self.settings.seconds_left:
                return

    def _cut_at(self, solution: Solution) -> tuple[float, float]:
        """Add the cuts that are tight at a plan, and offer the plan as an incumbent.

        Returns the plan's value, and by how much the earlier cuts overstated it.
        """
        problem, accounts = self.problem, solution.accounts
        assert accounts is not None
        outcomes = Outcomes.of(accounts, problem.network)
        cut_estimate = value_by_cuts(outcomes, self.utility, self.inner.current, self.cuts)
        valuation = self.valuer.within(outcomes, self.gap / 4)
        self.cuts = ShortfallCuts.stack([self.cuts, valuation.cuts])
        self.inner.add(valuation.worst)
        if self.utility.is_about_mean:
            nominal = problem.network.scenarios.probability
            self.inner.add(problem.ambiguity.worst_case(outcomes.profit, nominal))
        value = self._record(
            replace(solution, measured=(valuation.value, valuation.worst)), accounts
        )
        return value, cut_estimate - valuation.value

    def _record(self, solution: Solution, accounts: Accounts) -> float:
        assert solution.measured is not None
        value = solution.measured[0] - sum(each.penalty(accounts) for each in self.problem.require)
        self.state.offer(solution, -value)
        self.state.record()
        return value

    def _solve(self, problem: DesignProblem, gap: float) -> Solution:
        return self.solve(problem, self.settings.quiet(gap=gap))


def _binaries(plan: Plan) -> Choice:
    return {each.kind: plan.choice[each.kind] for each in plan.form.decisions if each.is_binary}


class InnerSet:
    """A polyhedral inner approximation, `current`, of an ambiguity set.

    A set that is a polyhedron stands for itself. Any other is replaced by the convex hull of the
    nominal distribution and those that are added, of which only the latest are kept.
    """

    def __init__(self, ambiguity: Ambiguity, nominal: Array) -> None:
        least, rows = ambiguity.least_expectation(cp.Variable(len(nominal)), nominal)
        is_linear = cp.Problem(cp.Maximize(least), rows).is_lp()
        self.current = ambiguity if is_linear else _Hull(nominal[None, :])

    def add(self, *distributions: Array) -> None:
        if isinstance(self.current, _Hull):
            self.current = _Hull(np.vstack([self.current.points[-_MOST_KEPT:], *distributions]))


@dataclass(frozen=True, repr=False, eq=False)
class _Hull(Ambiguity):
    """The ambiguity set that is the convex hull of the rows of `points`."""

    points: Array

    def constraints(self, p: cp.Variable, nominal: Array) -> list[cp.Constraint]:
        return [p == self.points.T @ cp.Variable(len(self.points), nonneg=True)]

    def _dual(self, values: cp.Variable, nominal: Array) -> Formula:
        least = cp.Variable()
        return least, [least <= self.points @ values]

    def _minimizer(self, values: Array, nominal: Array) -> Array:
        return self.points[np.argmin(self.points @ values)]

"""The best design under a measure of realised profit, over disruptions and demand together.

A curved ambiguity set, approximated from inside by the worst distributions found so far.

A smaller set overstates every plan, so bounds stay valid. The model stays a linear program, which
is far quicker to refine than one with a cone, and always gives multipliers.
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
from robustsc.network.formulation.requirements import Requirement
from robustsc.network.result.accounts import Accounts, Outcomes
from robustsc.network.result.realised_risk import Valuer, listed_demand, value_by_cuts
from robustsc.network.result.solution import Solution
from robustsc.risk import Expectation, WorstCase
from robustsc.solvers.core.search_state import SearchState
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import PRECISION
from robustsc.solvers.cvxpy_bridge.expressions import Formula

Solve = Callable[[DesignProblem, Settings], Solution]

_MOST_DESIGNS, _MOST_STEPS = 60, 60
# The first design only gives the cuts a place to start.
_FIRST_GAP = 3e-3
# CVaR is indifferent to all that is outside its tail. This weight on the mean settles that.
_TIE_BREAK = 1e-3
# The same in a model that stands for the measure itself, whose value it must hardly move.
_LEAST_TIE_BREAK = 2e-5

_MOST_KEPT = 100


def solve_realised(problem: DesignProblem, settings: Settings, solve: Solve) -> Solution:
    """`solve` takes the problems that weigh one number, or one list, for each scenario."""
    if (utility := problem.utility) is None:
        return solve(stated(problem, settings, solve), settings)
    with warm_starting():
        return _RealisedRiskSearch(problem, utility, settings, solve).run()


def stated(problem: DesignProblem, settings: Settings, solve: Solve) -> DesignProblem:
    """One of those problems with the same optimum. Finding the cuts for it takes a solve."""
    if (utility := problem.utility) is not None:
        search = _RealisedRiskSearch(problem, utility, settings, solve)
        search.run()
        return search.settled()
    if isinstance(problem.risk, WorstCase):
        return weighing(problem, WorstDemand())
    demand = listed_demand(problem, problem.network)
    return weighing(problem, ListedDemand(demand), risk=OverCases(problem.risk, demand.shape[1]))


def weighing(problem: DesignProblem, how: Requirement, **changes: Any) -> DesignProblem:
    network, require = replace(problem.network, weighs_demand=True), (*problem.require, how)
    return replace(problem, network=network, require=require, is_realised=False, **changes)


class _RealisedRiskSearch:
    """Duran and Grossmann's (1986) method, with the cuts of `Income.tail`.

    The model with the cuts so far bounds every design, and proposes one. That design's flows are
    then improved, with its binaries fixed, until the cuts are exact for it.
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
        first = found = self._solve(replace(problem, risk=risk, is_realised=False), _FIRST_GAP)
        seen, tie_break = set(), _TIE_BREAK
        for _ in range(_MOST_DESIGNS):
            if found.certificate.bound is not None and not has_thresholds:
                self.state.raise_bound(-found.certificate.bound * self.money)
            if found.plan is None or self.state.is_closed:
                break
            binaries = _binaries(found.plan)
            is_new = (key := np.concatenate(list(binaries.values())).tobytes()) not in seen
            seen.add(key)
            # A design that comes back shows that its cuts were not yet where its best flows are.
            tie_break /= 1 if is_new else 4
            self._improve(binaries, found if found is first or not is_new else None, tie_break)
            if has_thresholds or self.state.is_closed or not self.settings.seconds_left:
                break
            found = self._solve(self.relaxation(self.cuts, 0), self.gap / 2)
        if self.state.incumbent is None:
            return first
        scale = -1 / self.money
        return replace(
            self.state.incumbent,
            certificate=self.state.certificate(
                "outer approximation", found.certificate.solver, scale
            ),
            history=self.state.history_table(scale),
        )

    def relaxation(self, cuts: ShortfallCuts, tie_break: float) -> DesignProblem:
        utility = replace(self.utility, on_mean=max(self.utility.on_mean, tie_break))
        how = Shortfalls(utility, cuts, self.inner.current)
        return weighing(self.problem, how, risk=Expectation(), ambiguity=self.inner.current)

    def settled(self) -> DesignProblem:
        """A relaxation whose own solution is worth what it promises, by Kelley's method."""
        for _ in range(_MOST_STEPS):
            relaxed = self.relaxation(self.cuts, _LEAST_TIE_BREAK)
            found = self._solve(relaxed, self.gap / 20)
            if found.accounts is None or self._cut_at(found)[1] <= self.state.tolerance / 2:
                break
        return relaxed

    def _improve(self, binaries: Choice, found: Solution | None, tie_break: float) -> None:
        given = {**self.problem.given, **binaries}
        for step in range(_MOST_STEPS):
            if found is None:
                fixed = replace(self.relaxation(self.cuts, tie_break), given=given)
                found = self._solve(fixed, self.gap / 20)
            if found.accounts is None:
                return
            before = len(self.cuts.chance)
            (value, doubt), found = self._cut_at(found), None
            is_settled = value + doubt <= -self.state.value + self.state.tolerance / 4
            if (is_settled and (step or len(self.cuts.chance) == before)) or self.state.is_closed:
                return
            if not self.settings.seconds_left:
                return

    def _cut_at(self, found: Solution) -> tuple[float, float]:
        """Add a plan's cuts. Returns its value, and how far the earlier cuts overstated that."""
        problem, accounts = self.problem, found.accounts
        assert accounts is not None
        outcomes = Outcomes.of(accounts, problem.network)
        hoped = value_by_cuts(outcomes, self.utility, self.inner.current, self.cuts)
        valued = self.valuer.within(outcomes, self.gap / 4)
        self.cuts = ShortfallCuts.stack([self.cuts, valued.cuts])
        self.inner.add(valued.worst)
        if self.utility.is_about_mean:
            nominal = problem.network.scenarios.probability
            self.inner.add(problem.ambiguity.worst_case(outcomes.profit, nominal))
        value = self._record(replace(found, measured=(valued.value, valued.worst)), accounts)
        return value, hoped - valued.value

    def _record(self, found: Solution, accounts: Accounts) -> float:
        assert found.measured is not None
        value = found.measured[0] - sum(each.penalty(accounts) for each in self.problem.require)
        self.state.offer(found, -value)
        self.state.record()
        return value

    def _solve(self, problem: DesignProblem, gap: float) -> Solution:
        return self.solve(problem, self.settings.quiet(gap=gap))


def _binaries(plan: Plan) -> Choice:
    return {each.kind: plan.choice[each.kind] for each in plan.form.decisions if each.is_binary}


class InnerSet:
    """`current` is the set itself if that is a polyhedron."""

    def __init__(self, ambiguity: Ambiguity, nominal: Array) -> None:
        least, rows = ambiguity.least_expectation(cp.Variable(len(nominal)), nominal)
        is_linear = cp.Problem(cp.Maximize(least), rows).is_lp()
        self.current = ambiguity if is_linear else _Hull(nominal[None, :])

    def add(self, *distributions: Array) -> None:
        if isinstance(self.current, _Hull):
            self.current = _Hull(np.vstack([self.current.points[-_MOST_KEPT:], *distributions]))


@dataclass(frozen=True, repr=False, eq=False)
class _Hull(Ambiguity):
    """The mixtures of the rows of `points`."""

    points: Array

    def constraints(self, p: cp.Variable, nominal: Array) -> list[cp.Constraint]:
        return [p == self.points.T @ cp.Variable(len(self.points), nonneg=True)]

    def _dual(self, values: cp.Variable, nominal: Array) -> Formula:
        least = cp.Variable()
        return least, [least <= self.points @ values]

    def _minimizer(self, values: Array, nominal: Array) -> Array:
        return self.points[np.argmin(self.points @ values)]

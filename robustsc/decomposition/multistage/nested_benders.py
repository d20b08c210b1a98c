"""Nested Benders decomposition of a large scenario tree (Birge, 1985).

With the design (the first stage) fixed, the trunk of shared decisions is solved against cuts on the
cost of each scenario's branch. Those cuts hold for every design, so the trunk alone is usually
enough to rule out a poor design.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import sparse_of
from robustsc._checks import Array
from robustsc.decomposition.benders.subproblems import SubproblemResult, Subproblems
from robustsc.decomposition.benders.workers import Request, SubproblemSolver, Workers
from robustsc.decomposition.multistage.tree_split import TreeSplit, block_of
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.lp.warm_started import BASIC, StalledError

# `_MOST_ROUNDS` limits the rounds between trunk and branches in one solve of the tree.
# `_STEP` places the separation point, as a share of the way from the best point so far to the
# trunk's solution.
_MOST_ROUNDS, _STEP = 400, 0.4
# A cut is dropped from the trunk once it has been slack in this many consecutive rounds.
_MOST_IDLE = 10
# Feasibility cuts are multiplied by this factor, so that a trunk solution that meets them only
# within the solver's tolerance still leaves the branches feasible.
_STRICTNESS = 64.0
# Limits how often the branches (the scenarios' own subproblems) are solved when the caller accepts
# any valid cut, which the trunk alone can give. They are solved for one such request in n, which is
# (columns of all branches) / (`_TRUNKS` × columns of the trunk), but at least one.
_TRUNKS = 12
# The scenario indices of a block that has only one scenario.
_ONLY = np.zeros(1, dtype=int)


@dataclass(frozen=True)
class BranchWeighting:
    """The risk measure of the scenarios' costs, in the two forms that nested Benders needs.

    Attributes
    ----------
    weights
        Returns the worst-case weights of the scenarios for given costs.
    program
        A linear program whose minimum is the measure, or None if the weights are fixed.
    columns
        The columns of `program` that hold the scenarios' costs.
    """

    weights: Callable[[Array], Array]
    program: Program | None = None
    columns: Array | None = None


@dataclass
class _DesignRecord:
    """The best recourse found so far for the design `x`.

    Attributes
    ----------
    point, cost
        The values of all the tree's columns, and the risk measure of their costs.
    centre
        The trunk's columns in that solution, which serve as the stability centre.
    answer
        The last result returned for this design. It is reused if it is accurate enough.
    """

    x: Array
    point: Array
    cost: float = math.inf
    centre: Array | None = None
    answer: SubproblemResult | None = None


class NestedBenders(SubproblemSolver):
    """A whole scenario tree as one Benders subproblem, itself solved by Benders decomposition.

    The point that it returns holds all of the tree's columns.
    """

    # Stopping the rounds early gives a weaker cut but still a feasible recourse. A recourse whose
    # convex terms (curves) are approximated by coarse tangents behaves in the same way, so these
    # flags make the outer search treat the two alike.
    has_curves = has_only_priced_curves = True
    pass_cost = "large"
    count, root_gap = 1, 3e-3

    def __init__(
        self, split: TreeSplit, branches: Workers, measure: BranchWeighting, gap: float
    ) -> None:
        self._split, self._branches = split, branches
        self._measure, self._gap = measure, gap
        self._trunk = _Trunk(split, measure)
        # The records of the latest design and of the best one are kept, because the outer search
        # asks about those designs again.
        self._known: list[_DesignRecord] = []
        self._cuts_a_pass = max(
            1, sum(map(len, split.branch_columns)) // (_TRUNKS * split.trunk.size)
        )
        self._cuts_asked = 0

    def solve(self, request: Request, settings: Settings) -> list[SubproblemResult]:
        """Alternate between trunk and branches until the bounds at `request.x` are close enough.

        The trunk gives the lower bound and the cut on the design, and the branches' solutions give
        the upper bound. The rounds also end once the lower bound reaches `request.enough`.
        """
        x, error, enough = request.x, request.error, request.enough
        trunk, size, first_cost = self._trunk, self._split.trunk.size, self._split.first.value(x)
        best = self._recall(x)

        def is_settled(bound: float) -> bool:
            room = max(error, 0.3 * self._gap * abs(first_cost + bound))
            return best.cost < math.inf and best.cost - bound <= room

        if best.answer is not None and is_settled(best.answer.value[0]):
            return [best.answer]
        (solved, z), has_moved = trunk.solve(x, settings), True
        # An `enough` of −∞ means that the caller accepts any valid cut. The trunk alone gives one,
        # so the expensive branches are solved for only one such request in `_cuts_a_pass`.
        self._cuts_asked += enough == -math.inf
        is_due = enough == -math.inf and self._cuts_asked % self._cuts_a_pass == 0
        failed = np.zeros(0, dtype=int)
        try:
            for turn in range(_MOST_ROUNDS):
                if z is None:
                    return [solved]
                bound = solved.value[0]
                is_beaten = bound >= enough and (turn or not is_due)
                if trunk.is_relaxation and (is_beaten or is_settled(bound)):
                    break
                # In-out stabilisation, as at the root of the outer search: cuts are taken between
                # the trunk's solution and the best point so far.
                is_stabilised = best.centre is not None and has_moved
                at = best.centre + _STEP * (z[:size] - best.centre) if is_stabilised else z[:size]
                # After a round with infeasible branches, only those are solved, until the
                # feasibility cuts have made them feasible.
                solves_all = not failed.size
                asked = Request(at, with_points=True, scenarios=None if solves_all else failed)
                parts = self._branches.solve(asked, settings)
                failed = np.concatenate([part.scenarios[~part.feasible] for part in parts])
                if solves_all and np.isfinite(solved.cost).all():  # type: ignore[arg-type]
                    candidate = self._valued(at, parts)
                    if candidate[0] < best.cost:
                        (best.cost, best.point), best.centre = candidate, at
                if has_moved := trunk.add(z, at, parts):
                    solved, z = trunk.solve(x, settings)
                elif not is_stabilised and (solves_all or failed.size):
                    break
        except TimeoutError:
            # Out of time, a feasible but suboptimal recourse is still returned if the caller wants
            # a plan, because it gives a valid upper bound.
            if not request.with_points or best.cost == math.inf or not trunk.is_relaxation:
                raise
        if z is not None and not trunk.is_relaxation:
            raise StalledError("no cut was found on a branch of the tree of scenarios")
        cost, points = np.array([best.cost]), sparse_of(best.point[None])
        answer = replace(solved, cost=cost, is_capped=_ONLY > 0, points=points)
        best.answer = None if z is None else answer
        return [answer]

    def _recall(self, x: Array) -> _DesignRecord:
        """The record of the best recourse found for the design `x`, which is created if need be.

        When a record is created, all others are dropped except that of the cheapest design.
        """
        for each in self._known:
            if np.array_equal(each.x, x):
                return each
        first = self._split.first
        plans = [each for each in self._known if first.admits(each.x)]
        plans.sort(key=lambda each: first.value(each.x) + each.cost)
        self._known = [*plans[:1], _DesignRecord(x.copy(), np.zeros(self._split.width))]
        return self._known[-1]

    def _valued(self, z: Array, parts: list[SubproblemResult]) -> tuple[float, Array]:
        """The risk measure and the tree's point, given the trunk's point `z` and branch results.

        The measure is infinite if any branch has no feasible solution.
        """
        split, point = self._split, np.zeros(self._split.width)
        costs = split.costs(z[: split.trunk.size])
        point[split.shared] = z[split.first.size : split.trunk.size]
        for part in parts:
            if part.cost is None or part.points is None or np.isinf(part.cost).any():
                return math.inf, point
            costs[split.scenarios[part.scenarios]] += part.cost
            for branch, branch_point in zip(part.scenarios, part.points.toarray(), strict=True):
                point[split.branch_columns[branch]] = branch_point
        return float(self._measure.weights(costs) @ costs), point


class _Trunk:
    """The master problem of the nested decomposition, with its cuts on the branches.

    Its columns are those of `TreeSplit.trunk`, then an epigraph variable for each branch's cost,
    and then those of the risk measure's program.
    """

    def __init__(self, split: TreeSplit, measure: BranchWeighting) -> None:
        self._split, count = split, len(split.branch_columns)
        self._has_cut, self._idle = np.zeros(count, dtype=bool), np.zeros(0, dtype=int)
        self._program = _with_risk_objective(split, measure)
        self._cuts: Rows = Rows.stack([], self._program.size)
        self._solver: Subproblems | None = None
        self._basis: Any = None

    @property
    def is_relaxation(self) -> bool:
        """Whether the trunk's optimum is a valid lower bound, which needs a cut on every branch.

        Until a branch has an optimality cut, its epigraph variable is fixed at zero.
        """
        return bool(self._has_cut.all())

    def solve(self, x: Array, settings: Settings) -> tuple[SubproblemResult, Array | None]:
        """Solve the trunk for the design `x`.

        Returns the cut on the design, and the values of all columns, or None if it is infeasible.
        """
        if self._solver is None:
            program, is_held = (
                self._program.with_rows(self._cuts),
                np.zeros(self._program.size, bool),
            )
            is_held[self._split.trunk.size + np.flatnonzero(~self._has_cut)] = True
            lower, upper = (np.where(is_held, 0, each) for each in (program.lower, program.upper))
            self._solver = Subproblems(block_of(replace(program, lower=lower, upper=upper), len(x)))
            self._solver.starts[0].basis = self._basis
        solved = self._solver.solve(_ONLY, x, 0, np.arange(self._program.size - len(x)), settings)
        self._basis = self._solver.starts[0].basis
        if solved.points is None:
            return solved, None
        return solved, np.append(x, solved.points.toarray())

    def add(self, z: Array, at: Array, parts: list[SubproblemResult]) -> bool:
        """Add the branches' cuts, taken at the point `at`, that the trunk's solution `z` violates.

        A branch's first optimality cut is always added. Returns whether any cut was added.
        """
        size, width = self._split.trunk.size, self._program.size
        branch, feasible, value = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("scenarios", "feasible", "value")
        )
        slope = sparse_of(np.vstack([part.slope for part in parts]))
        value = value + slope @ (z[:size] - at)
        slope.resize(len(branch), width)
        costs = sp.csr_array((1.0 * feasible, (np.arange(len(branch)), size + branch)), slope.shape)
        strictness = np.where(feasible, 1, _STRICTNESS)
        cuts = Rows.at_most(
            sp.diags_array(strictness) @ (slope - costs), strictness * (slope @ z - value)
        )
        is_new = feasible & ~self._has_cut[branch]
        is_new |= value > feasible * (z[size + branch] + 1e-9 * (1 + np.abs(value)))
        self._has_cut[branch[feasible]] = True
        self._update_cuts(cuts[is_new])
        return bool(is_new.any())

    def _update_cuts(self, added: Rows) -> None:
        """Append the `added` cuts, drop those that have long been slack, and update the basis.

        A row with only one column besides the design's reaches the solver as a bound, so it has no
        row status in the basis.
        """
        added.matrix.eliminate_zeros()
        first, statuses = self._split.first.size, self._basis.row_status
        has_place, gets_place = (
            np.diff(each.matrix[:, first:].indptr) != 1 for each in (self._cuts, added)
        )
        fixed = len(statuses) - has_place.sum()
        is_slack = np.zeros(len(self._cuts), dtype=bool)
        is_slack[has_place] = [each == BASIC for each in statuses[fixed:]]
        idle = np.where(is_slack, self._idle + 1, 0)
        is_kept = idle < _MOST_IDLE
        kept = [s for s, keeps in zip(statuses[fixed:], is_kept[has_place], strict=True) if keeps]
        new = [BASIC] * gets_place.sum()
        self._basis.row_status = statuses[:fixed] + kept + new
        self._cuts = Rows.stack([self._cuts[is_kept], added], self._program.size)
        self._idle, self._solver = np.pad(idle[is_kept], (0, len(added))), None


def _with_risk_objective(split: TreeSplit, measure: BranchWeighting) -> Program:
    """The trunk's program without cuts, which minimises the risk measure of the total costs."""
    trunk, count = split.trunk, len(split.branch_columns)
    branches = sp.eye_array(len(split.costs), format="csc")[:, split.scenarios]
    costs = sp.hstack([split.costs.matrix, branches], format="csr")
    lower, upper = (
        np.append(trunk.lower, [-np.inf] * count),
        np.append(trunk.upper, [np.inf] * count),
    )
    if (risk_program := measure.program) is None:
        weights = measure.weights(split.costs.offset)
        rows, offset = Rows.stack([trunk.rows], len(lower)), float(weights @ split.costs.offset)
        return Program.linear(weights @ costs, rows, lower, upper, offset=offset)
    cost_columns = sp.eye_array(risk_program.size, format="csr")[measure.columns]
    totals = Rows.at_most(sp.hstack([costs, -cost_columns], format="csr"), -split.costs.offset)
    before = sp.csr_array((len(risk_program.rows), len(lower)))
    risk_rows = replace(
        risk_program.rows, matrix=sp.hstack([before, risk_program.rows.matrix], format="csr")
    )
    return Program.linear(
        np.append(np.zeros(len(lower)), risk_program.cost),
        Rows.stack([trunk.rows, totals, risk_rows]),
        np.append(lower, risk_program.lower),
        np.append(upper, risk_program.upper),
        offset=risk_program.offset,
    )

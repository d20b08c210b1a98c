"""A large tree of scenarios, valued by Benders decomposition of its own (Birge, 1985).

With the design fixed, the trunk is solved against cuts on the cost of each branch. Those cuts hold
for every design, so one that is poor is mostly ruled out by the trunk alone.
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

_MOST_ROUNDS, _STEP = 400, 0.4
# A cut is dropped once it has been slack in so many solves of the trunk.
_MOST_IDLE = 10
# Feasibility cuts are magnified, so that a trunk within its tolerance leaves its branches feasible.
_STRICTNESS = 64.0
# Branches with n times so many trunks' columns are solved for only one cut in n.
_TRUNKS = 12
_ONLY = np.zeros(1, dtype=int)


@dataclass(frozen=True)
class BranchWeighting:
    """How the scenarios' costs are weighed.

    Attributes
    ----------
    weights
        The worst ones for some costs.
    program
        Its least value is the measure, where its `columns` hold the costs. None for fixed weights.
    """

    weights: Callable[[Array], Array]
    program: Program | None = None
    columns: Array | None = None


@dataclass
class _Valued:
    """A design's best flows so far: their `cost`, their `point` in the tree and in the trunk."""

    x: Array
    point: Array
    cost: float = math.inf
    centre: Array | None = None
    answer: SubproblemResult | None = None


class NestedBenders(SubproblemSolver):
    """One subproblem, solved by rounds. Its point is the tree's."""

    # Like tangents, its cuts can be rough while its plans are feasible.
    has_curves = has_only_priced_curves = True
    pass_cost = "large"
    count, root_gap = 1, 3e-3

    def __init__(
        self, split: TreeSplit, branches: Workers, measure: BranchWeighting, gap: float
    ) -> None:
        self._split, self._branches = split, branches
        self._measure, self._gap = measure, gap
        self._trunk = _Trunk(split, measure)
        # For the last design and the best, which are asked about again.
        self._known: list[_Valued] = []
        self._cuts_a_pass = max(1, sum(map(len, split.own)) // (_TRUNKS * split.trunk.size))
        self._cuts_asked = 0

    def solve(self, request: Request, settings: Settings) -> list[SubproblemResult]:
        x, error, enough = request.x, request.error, request.enough
        trunk, size, first = self._trunk, self._split.trunk.size, self._split.first.value(x)
        best = self._recall(x)

        def is_settled(bound: float) -> bool:
            room = max(error, 0.3 * self._gap * abs(first + bound))
            return best.cost < math.inf and best.cost - bound <= room

        if best.answer is not None and is_settled(best.answer.value[0]):
            return [best.answer]
        (solved, z), has_moved = trunk.solve(x, settings), True
        # Asked for any cut at all, the trunk's will mostly do.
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
                # As at the root, cuts are taken on the way to the best point so far.
                is_cautious = best.centre is not None and has_moved
                at = best.centre + _STEP * (z[:size] - best.centre) if is_cautious else z[:size]
                # Branches that were infeasible are put right before the others are asked again.
                is_whole = not failed.size
                asked = Request(at, with_points=True, scenarios=None if is_whole else failed)
                parts = self._branches.solve(asked, settings)
                failed = np.concatenate([part.scenarios[~part.feasible] for part in parts])
                if is_whole and np.isfinite(solved.cost).all():  # type: ignore[arg-type]
                    found = self._valued(at, parts)
                    if found[0] < best.cost:
                        (best.cost, best.point), best.centre = found, at
                if has_moved := trunk.add(z, at, parts):
                    solved, z = trunk.solve(x, settings)
                elif not is_cautious and (is_whole or failed.size):
                    break
        except TimeoutError:
            # Flows that could be better still make a plan.
            if not request.with_points or best.cost == math.inf or not trunk.is_relaxation:
                raise
        if z is not None and not trunk.is_relaxation:
            raise StalledError("no cut was found on a branch of the tree of scenarios")
        cost, points = np.array([best.cost]), sparse_of(best.point[None])
        answer = replace(solved, cost=cost, is_capped=_ONLY > 0, points=points)
        best.answer = None if z is None else answer
        return [answer]

    def _recall(self, x: Array) -> _Valued:
        for each in self._known:
            if np.array_equal(each.x, x):
                return each
        first = self._split.first
        plans = [each for each in self._known if first.admits(each.x)]
        plans.sort(key=lambda each: first.value(each.x) + each.cost)
        self._known = [*plans[:1], _Valued(x.copy(), np.zeros(self._split.width))]
        return self._known[-1]

    def _valued(self, z: Array, parts: list[SubproblemResult]) -> tuple[float, Array]:
        split, point = self._split, np.zeros(self._split.width)
        costs = split.costs(z[: split.trunk.size])
        point[split.shared] = z[split.first.size : split.trunk.size]
        for part in parts:
            if part.cost is None or part.points is None or np.isinf(part.cost).any():
                return math.inf, point
            costs[split.scenarios[part.scenarios]] += part.cost
            for branch, own in zip(part.scenarios, part.points.toarray(), strict=True):
                point[split.own[branch]] = own
        return float(self._measure.weights(costs) @ costs), point


class _Trunk:
    """Its columns are those of `Split.trunk`, the cost of each branch, and the measure's own."""

    def __init__(self, split: TreeSplit, measure: BranchWeighting) -> None:
        self._split, count = split, len(split.own)
        self._has_cut, self._idle = np.zeros(count, dtype=bool), np.zeros(0, dtype=int)
        self._program = _weighed(split, measure)
        self._cuts: Rows = Rows.stack([], self._program.size)
        self._solver: Subproblems | None = None
        self._basis: Any = None

    @property
    def is_relaxation(self) -> bool:
        """Until a branch has a cut, its cost is held at zero."""
        return bool(self._has_cut.all())

    def solve(self, x: Array, settings: Settings) -> tuple[SubproblemResult, Array | None]:
        """A cut in x, and all the columns unless it is infeasible."""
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
        """Of the cuts taken `at` a point, those that `z` breaks. False if there are none."""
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
        self._renew(cuts[is_new])
        return bool(is_new.any())

    def _renew(self, added: Rows) -> None:
        """Rows of one column are bounds to the solver, and have no place in its basis."""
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


def _weighed(split: TreeSplit, measure: BranchWeighting) -> Program:
    trunk, count = split.trunk, len(split.own)
    branches = sp.eye_array(len(split.costs), format="csc")[:, split.scenarios]
    costs = sp.hstack([split.costs.matrix, branches], format="csr")
    lower, upper = (
        np.append(trunk.lower, [-np.inf] * count),
        np.append(trunk.upper, [np.inf] * count),
    )
    if (own := measure.program) is None:
        weights = measure.weights(split.costs.offset)
        rows, offset = Rows.stack([trunk.rows], len(lower)), float(weights @ split.costs.offset)
        return Program.linear(weights @ costs, rows, lower, upper, offset=offset)
    held = sp.eye_array(own.size, format="csr")[measure.columns]
    totals = Rows.at_most(sp.hstack([costs, -held], format="csr"), -split.costs.offset)
    before = sp.csr_array((len(own.rows), len(lower)))
    rules = replace(own.rows, matrix=sp.hstack([before, own.rows.matrix], format="csr"))
    return Program.linear(
        np.append(np.zeros(len(lower)), own.cost),
        Rows.stack([trunk.rows, totals, rules]),
        np.append(lower, own.lower),
        np.append(upper, own.upper),
        offset=own.offset,
    )

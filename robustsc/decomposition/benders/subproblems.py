"""The scenario subproblems of Benders decomposition, solved at one plan after another.

`Subproblems` turns each scenario's multipliers into a cut, and `solver_for` chooses the LP solver
for a block. Scenarios that a design makes identical, as when they differ only at closed sites, are
called duplicates and share one solve.
"""

import threading
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import incidence, sparse_of
from robustsc._checks import Array
from robustsc.decomposition.cost_caps import ScenarioCostCaps
from robustsc.decomposition.two_stage import Block
from robustsc.solvers.core.presolve import RowBounds
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import FEASIBILITY_TOLERANCE, PROHIBITIVE, UNLIMITED
from robustsc.solvers.cvxpy_bridge.parametric import varying
from robustsc.solvers.lp.dual_bounds import elastic
from robustsc.solvers.lp.gub_simplex.layout import layout_of
from robustsc.solvers.lp.piecewise_linear import PiecewiseLinearLP
from robustsc.solvers.lp.warm_started import (
    LARGE,
    BatchSolver,
    UnboundedError,
    WarmStart,
    WarmStartedLP,
    columns_of,
)

# HiGHS fails on costs much above this, so a scenario with larger ones has its objective scaled
# down.
_LARGEST_COST = 2.0**24
# A reduced cost below `_DUAL_NOISE` times the largest multiplier is taken for rounding error.
# A column's value below `_PRIMAL_NOISE` times the largest value is taken for rounding error.
_DUAL_NOISE, _PRIMAL_NOISE = 1e-13, 1e-13
# The default settings, which have no time limit.
_NO_LIMIT = Settings()

# Our simplex method keeps rows that share no column (generalised upper bounds, GUB) out of its
# basis. The others are linking rows, and HiGHS is faster where their share exceeds `MOST_LINKING`.
# `_MOST_LINKS` limits the number of linking rows, because HiGHS is as fast once there are two or
# three thousand of them.
# `_FEW_LINKS` linking rows are few enough whatever their share, because HiGHS then spends most of
# each solve on setting up.
MOST_LINKING, _MOST_LINKS, _FEW_LINKS = 0.6, 3000, 400
# HiGHS is faster than our simplex method where columns have more nonzeros than this, on average.
_MOST_ENTRIES = 6
# Our simplex method rescales no row, so its tolerances suit only entries within this factor of one.
_SPREAD = 1e4


@dataclass(frozen=True)
class SubproblemResult:
    """A Benders cut for each of some scenarios, given by its `value` and `slope` at the plan x.

    For a `feasible` scenario, the value is a lower bound on the recourse cost (an optimality cut).
    For an infeasible one, it is the least total violation of the rows (a feasibility cut).

    Attributes
    ----------
    cost
        The true, uncapped cost of each recourse solution. Like the next two attributes, it may be
        None unless columns were asked for and all the scenarios are feasible.
    is_capped
        Whether each solution uses a column whose cost was capped.
    points
        A row for each scenario, with the values of the columns that were asked for.
    """

    scenarios: Array
    feasible: Array
    value: Array
    slope: Array
    cost: Array | None = None
    is_capped: Array | None = None
    points: sp.csr_array | None = None


@dataclass(frozen=True)
class Duplicates:
    """Groups of identical scenarios, with the `first` of each group and each scenario's `group`."""

    first: Array
    group: Array

    @classmethod
    def of(cls, limit: Array, costs: Array) -> Self:
        """Group the scenarios whose right-hand sides and costs are both equal.

        `limit` has a row for each scenario. `costs` has too, or a single row for all.
        """
        numbers: dict[tuple[bytes, bytes], int] = {}
        keys = (
            (row.tobytes(), costs[k].tobytes() if len(costs) > 1 else b"")
            for k, row in enumerate(limit)
        )
        group = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
        return cls(np.unique(group, return_index=True)[1], group)

    @property
    def exist(self) -> bool:
        return len(self.first) < len(self.group)

    def loosest(self, limit: Array, is_equal: Array) -> Array:
        """For each group, the right-hand side with each inequality at its highest in the group.

        Scenarios are grouped if they are identical at one first-stage point, but may be solved at a
        nearby point where they differ slightly. With the loosest limits, the multipliers put a
        price on any site that is available in some member, and they give a valid cut for every
        member.
        """
        loosest = limit[self.first]
        for case in np.setdiff1d(np.arange(len(limit)), self.first):
            group_limit = loosest[self.group[case]]
            np.maximum(group_limit, limit[case], out=group_limit, where=~is_equal)
        return loosest


class Subproblems:
    """The LP relaxations of a block's scenarios, with a warm-start basis for each.

    Each thread has its own solver.
    """

    def __init__(self, block: Block, is_busy: bool = False) -> None:
        """Prepare the block's subproblems.

        `is_busy` says that there is enough work to repay the time that our own simplex method takes
        to load.
        """
        self.block, self._is_busy, recourse = block, is_busy, block.recourse
        self._bounds, self.starts = (
            RowBounds(recourse.program),
            [WarmStart() for _ in block.scenarios],
        )
        # The transposes are stored, because SciPy transposes a sparse matrix each time that it
        # stands on the right of a product, and that takes longer than a solve.
        entries, self._transposed = recourse.technology, recourse.program.rows.matrix.T
        self._by_row = incidence(entries.rows, recourse.limit.shape[0]).T
        self._by_column = incidence(entries.columns, recourse.first_stage_cost.shape[0]).T
        self._costs_vary = varying(recourse.cost).any()
        self._local, self._elastic_starts = (
            threading.local(),
            defaultdict[int, WarmStart](WarmStart),
        )
        self._caps, self._sizes = ScenarioCostCaps(recourse), abs(recourse.program.rows.matrix)

    def __reduce__(self) -> tuple[type, tuple[Block, bool]]:
        # Bases only speed things up, so a copy on another worker starts without them.
        return type(self), (self.block, self._is_busy)

    def solve(
        self,
        which: Array,
        x: Array,
        error: float,
        keep: Array | None = None,
        settings: Settings = _NO_LIMIT,
        levels: Array | None = None,
        design: Array | None = None,
    ) -> SubproblemResult:
        """Solve some scenarios at the first-stage point `x`, and return a cut for each.

        Parameters
        ----------
        which
            The scenarios' positions in the block.
        error
            By how much a scenario's cost may be understated where tangents stand for convex terms.
        keep
            The recourse columns to return, or None for cuts alone.
        levels
            For each scenario, how often the cap on its prohibitive costs has been raised. None
            means that the true, uncapped costs are used.
        design
            Scenarios whose subproblems are identical at `x` share one solve. If only cuts are
            needed, they may instead be grouped at this point close to `x`.
        """
        recourse, data = self.block.recourse, self.block.data[which]
        program, entries = recourse.program, recourse.technology
        links, first_stage_cost = entries.values @ data.T, recourse.first_stage_cost @ data.T
        limit = self._limit(x, data, links)
        true_costs = (recourse.cost @ data.T).T if self._costs_vary else program.cost[None]
        costs = true_costs if levels is None else self._caps.capped(true_costs, levels)
        bounds = self._bounds.of(limit)
        duplicates = Duplicates.of(
            limit if design is None else self._limit(design, data, links), costs
        )
        try:
            solutions, duals, reduced = (
                self._shared_optima(duplicates, which, limit, costs, error, settings)
                if duplicates.exist
                else self._optima(which, limit, bounds, costs, error, settings)
            )
        except UnboundedError:
            if costs is true_costs:
                raise
            # The recourse may be unbounded only because a cost is capped, so use the true costs.
            return self.solve(which, x, error, keep, settings)
        if design is not None and duplicates.exist and any(each is None for each in solutions):
            # A group's shared problem is infeasible, but its members are identical only at `design`
            # and may differ at `x`. So solve again, grouping only the exact duplicates.
            return self.solve(which, x, error, keep, settings, levels)
        offset = x @ first_stage_cost + data @ recourse.offset.toarray().ravel()
        value = offset + _dual_bounds(solutions, limit, bounds, duals, reduced)
        self._bounds.multipliers(limit, bounds, reduced, duals)
        feasible = np.array([solution is not None for solution in solutions])
        for k in np.flatnonzero(~feasible):
            value[k], duals[k] = self._shortfall(which[k], limit[k], settings)
        slope = (self._by_column @ (duals.T[entries.rows] * links) + feasible * first_stage_cost).T
        if len(self.starts) == 1 and program.size > LARGE and not program.curves:
            # Free the solver and keep only the basis. A scenario tree has many large blocks of one
            # scenario, and a solver takes far more memory than a basis.
            self._local.__dict__.clear()
        solved = SubproblemResult(self.block.scenarios[which], feasible, value, slope)
        if keep is None or not feasible.all():
            return solved
        y, violation = self._points(solutions, limit, bounds, true_costs > PROHIBITIVE)
        # The solver may violate rows within its tolerance. Making up for that could take the most
        # expensive column, so the violation is charged at that cost. A larger violation is reported
        # as infinite, and makes the cost infinite.
        charge = np.where(violation < np.inf, np.abs(true_costs).max(axis=1), 1) * violation
        return replace(
            solved,
            cost=offset + (true_costs * y).sum(axis=1) + charge,
            is_capped=np.any((costs < true_costs) & (y > 0), axis=1),
            points=sparse_of(y[:, keep]),
        )

    def _limit(self, x: Array, data: Array, links: Array) -> Array:
        """Each scenario's right-hand side at `x`. `links` are the technology matrices' entries."""
        recourse = self.block.recourse
        linked = self._by_row @ (x[recourse.technology.columns, None] * links)
        return np.ascontiguousarray((recourse.limit @ data.T - linked).T)

    def _shared_optima(
        self,
        duplicates: Duplicates,
        which: Array,
        limit: Array,
        costs: Array,
        error: float,
        settings: Settings,
    ) -> tuple[list[Any], Array, Array]:
        """Each scenario's solution, row multipliers and reduced costs, with shared solves.

        One LP is solved for each group of identical scenarios, and all its members take its results
        and its basis.
        """
        leaders, group = which[duplicates.first], duplicates.group
        limit = duplicates.loosest(limit, self.block.recourse.program.rows.equal)
        costs = costs[duplicates.first] if len(costs) > 1 else costs
        solutions, duals, reduced = self._optima(
            leaders, limit, self._bounds.of(limit), costs, error, settings
        )
        for scenario, leader in zip(which, leaders[group], strict=True):
            self.starts[scenario] = replace(self.starts[leader])
        return [solutions[k] for k in group], duals[group], reduced[group]

    def _optima(
        self,
        which: Array,
        limit: Array,
        bounds: list[Array],
        costs: Array,
        error: float,
        settings: Settings,
    ) -> tuple[list[Any], Array, Array]:
        """Solve the scenarios' LPs, and return their solutions, row multipliers and reduced costs.

        Each of the three has an entry for each scenario. An infeasible scenario's solution is None.
        """
        program, general = self.block.recourse.program, self._bounds.general
        if not hasattr(self._local, "model"):
            self._local.model = solver_for(self.block, general, self._is_busy)
        row_upper = limit[:, general]
        row_lower = np.where(program.rows.equal[general], row_upper, -np.inf)
        # Rounding in x can put a lower bound just above its upper bound, which would make the
        # scenario infeasible. Such a lower bound is moved down.
        lower = np.where(bounds[0] - bounds[1] < 1e-8, np.minimum(*bounds), bounds[0])
        excess = np.abs(costs).max(axis=1, keepdims=True, initial=_LARGEST_COST) / _LARGEST_COST
        units = np.broadcast_to(2 ** np.ceil(np.log2(excess)), (len(which), 1))
        is_loaded = not (self._costs_vary or self._caps.applies or units.max() > 1)
        results = self._local.model.run(
            [self.starts[scenario] for scenario in which],
            (lower, bounds[1]),
            (row_lower, row_upper),
            settings,
            None if is_loaded else costs / units,
            error / units[:, 0],
        )
        solutions = [each and each[1] for each in results]
        duals, reduced = np.zeros_like(limit), np.zeros_like(lower)
        for k, solution in enumerate(solutions):
            if solution is not None:
                duals[k, general] = solution.row_dual[: len(general)]
                if program.curves:
                    reduced[k] = solution.col_dual
        duals *= -units
        if program.curves:
            return solutions, duals, units * reduced
        # The multipliers are clipped to their valid signs and the reduced costs recomputed from the
        # data, so that the cut is valid whatever the solver's tolerances let through.
        np.maximum(duals, np.where(program.rows.equal, -np.inf, 0), out=duals)
        reduced = costs + (self._transposed @ duals.T).T
        reduced[[solution is None for solution in solutions]] = 0
        return solutions, duals, reduced

    def _points(
        self, solutions: list[Any], limit: Array, bounds: list[Array], is_prohibitive: Array
    ) -> list[Array]:
        """Each scenario's recourse solution, and the total by which it violates its rows.

        The total is infinite if any violation exceeds the feasibility tolerance.
        """
        program = self.block.recourse.program
        y = np.array([solution.col_value for solution in solutions])
        # Values at the level of rounding are set to zero in columns with a prohibitive cost, which
        # would magnify them into a visible error in the objective.
        noise = _PRIMAL_NOISE * np.abs(y).max(axis=1, keepdims=True)
        y[is_prohibitive & (np.abs(y) <= noise)] = 0
        y = y.clip(*bounds)
        excess = (program.rows.matrix @ y.T).T - limit
        excess = np.where(program.rows.equal, np.abs(excess), excess)
        terms = (self._sizes @ (np.abs(y) + 0.1).T).T
        violation = np.where(excess > 2 * noise + 10 * _PRIMAL_NOISE * terms, excess, 0).sum(axis=1)
        violation[(excess > (FEASIBILITY_TOLERANCE * terms).clip(min=1e-7)).any(axis=1)] = np.inf
        if program.curves:
            y = np.array([self._local.model.on_curves(each) for each in y])
        return [y, violation]

    def _shortfall(self, scenario: int, limit: Array, settings: Settings) -> tuple[float, Array]:
        """An infeasible scenario's least total row violation, and the multipliers of its cut."""
        if not hasattr(self._local, "elastic"):
            program = elastic(self.block.recourse.program.relaxed())
            self._local.elastic = program, WarmStartedLP(program)
        program, model = self._local.elastic
        floor = np.where(program.rows.equal, limit, -np.inf)
        columns = program.lower[None], program.upper[None]
        start = self._elastic_starts[scenario]
        ((value, solution),) = model.run([start], columns, (floor[None], limit[None]), settings)
        return value, -np.array(solution.row_dual[: len(limit)])


def _dual_bounds(
    solutions: list[Any], limit: Array, bounds: list[Array], duals: Array, reduced: Array
) -> Array:
    """The Lagrangian lower bound on each scenario's cost that its multipliers give.

    Reduced costs at the level of rounding are set to zero in `reduced`, in place, where their
    column's bound is huge or infinite.
    """
    ends = np.where(reduced > 0, *bounds)
    far = np.abs(ends) > UNLIMITED
    noise = _DUAL_NOISE * np.abs(duals).max(axis=1, keepdims=True, initial=1)
    reduced[far & (np.abs(reduced) <= noise)] = 0
    ends[reduced == 0] = 0
    for k in np.flatnonzero(np.isinf(ends).any(axis=1)):
        # Within its tolerance, the solver left an improving reduced cost on a column without a
        # bound, which would make the dual bound −∞. The column is assumed to go no further than the
        # largest value in the solution.
        reach = np.abs(solutions[k].col_value).max()
        ends[k] = np.nan_to_num(ends[k], posinf=reach, neginf=-reach)
    return np.einsum("ij,ij->i", reduced, ends) - np.einsum(
        "ij,ij->i", duals, np.where(duals == 0, 0, limit)
    )


def solver_for(block: Block, rows: Array, is_busy: bool) -> BatchSolver:
    """The LP solver for the block's relaxed recourse, with only the given `rows`.

    Our own simplex method is slow to load, so it is considered only if `is_busy` says that there is
    enough work to repay that time.
    """
    recourse = block.recourse
    program = replace(recourse.program.relaxed(), rows=recourse.program.rows[rows])
    linear = _gub_simplex_or_highs if is_busy else WarmStartedLP
    if not program.curves:
        return linear(program)
    return (_has_plain_curves(block) and PiecewiseLinearLP.of(program, linear)) or WarmStartedLP(
        program
    )


def _gub_simplex_or_highs(program: Program) -> BatchSolver:
    """Our simplex method if the matrix is sparse, well scaled and mostly GUB rows, else HiGHS."""
    matrix = program.rows.matrix
    sizes = np.abs(matrix.data[matrix.data != 0])
    is_sparse = 0 < sizes.size <= _MOST_ENTRIES * program.size
    if is_sparse and 1 / _SPREAD <= sizes.min() <= sizes.max() <= _SPREAD:
        layout = layout_of(matrix)
        if len(layout.links) <= np.clip(MOST_LINKING * len(program.rows), _FEW_LINKS, _MOST_LINKS):
            from robustsc.solvers.lp.gub_simplex.batch_solver import GubSimplex

            return GubSimplex(program, layout)
    return WarmStartedLP(program)


def _has_plain_curves(block: Block) -> bool:
    """Whether the block's curves are simple enough to be replaced by piecewise-linear columns.

    A curve is a convex constraint height ≥ weight · f(argument / weight). Its weight must be fixed
    by a singleton equality. Its height (the epigraph variable) must have a positive cost and no
    upper bound, and occur only in rows whose right-hand side is zero for every plan and scenario.
    """
    recourse, program = block.recourse, block.recourse.program
    _, weight, height = columns_of(program.curves)
    is_set = program.rows.equal & (np.diff(program.rows.matrix.indptr) == 1)
    is_fixed = np.isin(weight, program.rows.matrix[is_set].indices).all()
    is_priced = (recourse.cost[height] @ block.data.T > 0).all()
    holding = program.rows.matrix[:, height].tocoo().row
    is_moved = (
        np.isin(holding, recourse.technology.rows).any() or recourse.limit[holding].count_nonzero()
    )
    return bool(is_fixed and is_priced and not is_moved and np.isinf(program.upper[height]).all())


class Signatures:
    """A hash of each scenario's subproblem at a plan, which is far cheaper than building the LP.

    The hash is a random linear combination of the right-hand sides and costs. Duplicate scenarios
    get the same one. Others may too, so it only suggests which scenarios to solve together.
    """

    def __init__(self, block: Block) -> None:
        recourse, self._data = block.recourse, block.data
        rng, self._entries = np.random.default_rng(0), recourse.technology
        of_rows, of_columns = (
            rng.uniform(1, 2, each.shape[0]) for each in (recourse.limit, recourse.cost)
        )
        self._fixed_part = of_rows @ recourse.limit + of_columns @ recourse.cost
        self._weights = of_rows[self._entries.rows]

    def at(self, x: Array) -> Array:
        linked = (self._weights * x[self._entries.columns]) @ self._entries.values
        return np.einsum("ij,j->i", self._data, self._fixed_part - linked)

"""The recourse of some scenarios, solved at one first-stage point after another.

Which solver takes a block's scenarios.

Twins: scenarios that a design makes identical, as when they differ only at closed sites.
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

# HiGHS fails on costs much above this.
_DEAREST = 2.0**24
# Shares of the largest multiplier or flow, below which a number is rounding.
_DUAL_NOISE, _PRIMAL_NOISE = 1e-13, 1e-13
_NO_LIMIT = Settings()

# Where more than this share of the rows are no knapsacks, HiGHS is faster. It also draws level at
# two or three thousand of them.
MOST_LINKING, _MOST_LINKS = 0.6, 3000
# As it is where a column has more entries than this, on average.
_MOST_ENTRIES = 6
# Our method rescales no row, so its tolerances suit only entries within this factor of one.
_SPREAD = 1e4


@dataclass(frozen=True)
class SubproblemResult:
    """For each scenario, a cut: a `value` that the least cost is not below, and its slope in x.

    Where a scenario is not `feasible`, the value is by how much it is not.

    Attributes
    ----------
    cost, is_capped, points
        Only if columns were asked for: the true cost of the recourse that was found, whether it
        uses a column whose cost was capped, and those columns.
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
    """Cases in groups, with the `first` of each group and the `group` of each case."""

    first: Array
    group: Array

    @classmethod
    def of(cls, limit: Array, costs: Array) -> Self:
        """Those with the same rows of both. `costs` may have one row for all."""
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
        """For each group, each inequality's highest limit.

        Its multipliers then price a site that any twin has, and hold for all of them.
        """
        loosest = limit[self.first]
        for case in np.setdiff1d(np.arange(len(limit)), self.first):
            own = loosest[self.group[case]]
            np.maximum(own, limit[case], out=own, where=~is_equal)
        return loosest


class Subproblems:
    """A block's scenarios, with a basis for each. Each thread has its own solver.

    Integers are relaxed.
    """

    def __init__(self, block: Block, is_busy: bool = False) -> None:
        """It `is_busy` if it will be asked often enough to repay a solver that is slow to load."""
        self.block, self._is_busy, recourse = block, is_busy, block.recourse
        self._bounds, self.starts = (
            RowBounds(recourse.program),
            [WarmStart() for _ in block.scenarios],
        )
        # SciPy transposes a matrix each time that it stands on the right, which outlasts a solve.
        entries, self._transposed = recourse.technology, recourse.program.rows.matrix.T
        self._by_row = incidence(entries.rows, recourse.limit.shape[0]).T
        self._by_column = incidence(entries.columns, recourse.carried.shape[0]).T
        self._costs_vary = varying(recourse.cost).any()
        self._local, self._elastic_starts = (
            threading.local(),
            defaultdict[int, WarmStart](WarmStart),
        )
        self._ceilings, self._sizes = ScenarioCostCaps(recourse), abs(recourse.program.rows.matrix)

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
        """`which` are positions in the block, and `keep` the recourse's columns to return.

        With `levels`, each scenario's costs are capped at its level of
        `ScenarioCostCaps`. Twins share
        one solve. For cuts alone, those may be the twins at a `design` that is next to `x`.
        """
        recourse, data = self.block.recourse, self.block.data[which]
        program, entries = recourse.program, recourse.technology
        links, carried = entries.values @ data.T, recourse.carried @ data.T
        limit = self._limit(x, data, links)
        true = (recourse.cost @ data.T).T if self._costs_vary else program.cost[None]
        costs = true if levels is None else self._ceilings.capped(true, levels)
        bounds = self._bounds.of(limit)
        twins = Duplicates.of(limit if design is None else self._limit(design, data, links), costs)
        try:
            solutions, duals, reduced = (
                self._shared_optima(twins, which, limit, costs, error, settings)
                if twins.exist
                else self._optima(which, limit, bounds, costs, error, settings)
            )
        except UnboundedError:
            if costs is true:
                raise
            # A capped cost may be all that stood in the way.
            return self.solve(which, x, error, keep, settings)
        if design is not None and twins.exist and any(each is None for each in solutions):
            # That need not be so for each twin.
            return self.solve(which, x, error, keep, settings, levels)
        offset = x @ carried + data @ recourse.offset.toarray().ravel()
        value = offset + _dual_bounds(solutions, limit, bounds, duals, reduced)
        self._bounds.multipliers(limit, bounds, reduced, duals)
        feasible = np.array([solution is not None for solution in solutions])
        for k in np.flatnonzero(~feasible):
            value[k], duals[k] = self._shortfall(which[k], limit[k], settings)
        slope = (self._by_column @ (duals.T[entries.rows] * links) + feasible * carried).T
        if len(self.starts) == 1 and program.size > LARGE and not program.curves:
            # A tree of scenarios has many such blocks, and a solver is far larger than a basis.
            self._local.__dict__.clear()
        solved = SubproblemResult(self.block.scenarios[which], feasible, value, slope)
        if keep is None or not feasible.all():
            return solved
        y, lacking = self._points(solutions, limit, bounds, true > PROHIBITIVE)
        # What a row lacks within the solver's tolerance may have to come from the dearest column.
        charge = np.where(lacking < np.inf, np.abs(true).max(axis=1), 1) * lacking
        return replace(
            solved,
            cost=offset + (true * y).sum(axis=1) + charge,
            is_capped=np.any((costs < true) & (y > 0), axis=1),
            points=sparse_of(y[:, keep]),
        )

    def _limit(self, x: Array, data: Array, links: Array) -> Array:
        recourse = self.block.recourse
        linked = self._by_row @ (x[recourse.technology.columns, None] * links)
        return np.ascontiguousarray((recourse.limit @ data.T - linked).T)

    def _shared_optima(
        self,
        twins: Duplicates,
        which: Array,
        limit: Array,
        costs: Array,
        error: float,
        settings: Settings,
    ) -> tuple[list[Any], Array, Array]:
        """As `_optima`, from one solve for each group."""
        leaders, group = which[twins.first], twins.group
        limit = twins.loosest(limit, self.block.recourse.program.rows.equal)
        costs = costs[twins.first] if len(costs) > 1 else costs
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
        """HiGHS's solutions, with None for infeasible; the rows' multipliers; the reduced costs."""
        program, general = self.block.recourse.program, self._bounds.general
        if not hasattr(self._local, "model"):
            self._local.model = solver_for(self.block, general, self._is_busy)
        ceiling = limit[:, general]
        floor = np.where(program.rows.equal[general], ceiling, -np.inf)
        # Rounding in x can cross a pair of bounds by a hair.
        lower = np.where(bounds[0] - bounds[1] < 1e-8, np.minimum(*bounds), bounds[0])
        excess = np.abs(costs).max(axis=1, keepdims=True, initial=_DEAREST) / _DEAREST
        units = np.broadcast_to(2 ** np.ceil(np.log2(excess)), (len(which), 1))
        is_loaded = not (self._costs_vary or self._ceilings.applies or units.max() > 1)
        found = self._local.model.run(
            [self.starts[scenario] for scenario in which],
            (lower, bounds[1]),
            (floor, ceiling),
            settings,
            None if is_loaded else costs / units,
            error / units[:, 0],
        )
        solutions = [each and each[1] for each in found]
        duals, reduced = np.zeros_like(limit), np.zeros_like(lower)
        for k, solution in enumerate(solutions):
            if solution is not None:
                duals[k, general] = solution.row_dual[: len(general)]
                if program.curves:
                    reduced[k] = solution.col_dual
        duals *= -units
        if program.curves:
            return solutions, duals, units * reduced
        # From the data, so that the cut holds whatever the solver's tolerances let through.
        np.maximum(duals, np.where(program.rows.equal, -np.inf, 0), out=duals)
        reduced = costs + (self._transposed @ duals.T).T
        reduced[[solution is None for solution in solutions]] = 0
        return solutions, duals, reduced

    def _points(
        self, solutions: list[Any], limit: Array, bounds: list[Array], is_dear: Array
    ) -> list[Array]:
        """Each scenario's recourse, and what its rows lack: infinity if that is no tolerance."""
        program = self.block.recourse.program
        y = np.array([solution.col_value for solution in solutions])
        # A prohibitive cost would turn rounding into money.
        noise = _PRIMAL_NOISE * np.abs(y).max(axis=1, keepdims=True)
        y[is_dear & (np.abs(y) <= noise)] = 0
        y = y.clip(*bounds)
        excess = (program.rows.matrix @ y.T).T - limit
        excess = np.where(program.rows.equal, np.abs(excess), excess)
        terms = (self._sizes @ (np.abs(y) + 0.1).T).T
        lacking = np.where(excess > 2 * noise + 10 * _PRIMAL_NOISE * terms, excess, 0).sum(axis=1)
        lacking[(excess > (FEASIBILITY_TOLERANCE * terms).clip(min=1e-7)).any(axis=1)] = np.inf
        if program.curves:
            y = np.array([self._local.model.on_curves(each) for each in y])
        return [y, lacking]

    def _shortfall(self, scenario: int, limit: Array, settings: Settings) -> tuple[float, Array]:
        """The least total by which the rows must be broken, and its multipliers."""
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
    """What the multipliers prove of each scenario's cost. Rounding is cleared from `reduced`."""
    ends = np.where(reduced > 0, *bounds)
    far = np.abs(ends) > UNLIMITED
    noise = _DUAL_NOISE * np.abs(duals).max(axis=1, keepdims=True, initial=1)
    reduced[far & (np.abs(reduced) <= noise)] = 0
    ends[reduced == 0] = 0
    for k in np.flatnonzero(np.isinf(ends).any(axis=1)):
        # The solver left a gain within its tolerance. It is worth no more than the largest flow.
        reach = np.abs(solutions[k].col_value).max()
        ends[k] = np.nan_to_num(ends[k], posinf=reach, neginf=-reach)
    return np.einsum("ij,ij->i", reduced, ends) - np.einsum(
        "ij,ij->i", duals, np.where(duals == 0, 0, limit)
    )


def solver_for(block: Block, rows: Array, is_busy: bool) -> BatchSolver:
    """For the block's recourse with only these `rows`.

    Only one that `is_busy` repays the loading of our own simplex method.
    """
    recourse = block.recourse
    program = replace(recourse.program.relaxed(), rows=recourse.program.rows[rows])
    linear = _ours_if_it_suits if is_busy else WarmStartedLP
    if not program.curves:
        return linear(program)
    return (_has_plain_curves(block) and PiecewiseLinearLP.of(program, linear)) or WarmStartedLP(
        program
    )


def _ours_if_it_suits(program: Program) -> BatchSolver:
    matrix = program.rows.matrix
    sizes = np.abs(matrix.data[matrix.data != 0])
    is_sparse = 0 < sizes.size <= _MOST_ENTRIES * program.size
    if is_sparse and 1 / _SPREAD <= sizes.min() <= sizes.max() <= _SPREAD:
        layout = layout_of(matrix)
        if len(layout.links) <= min(MOST_LINKING * len(program.rows), _MOST_LINKS):
            from robustsc.solvers.lp.gub_simplex.batch_solver import GubSimplex

            return GubSimplex(program, layout)
    return WarmStartedLP(program)


def _has_plain_curves(block: Block) -> bool:
    """Whether each has a weight that a row sets, and a height that is only paid for."""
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
    """A number for each scenario's program at a design, at far less cost than the program.

    Twins get the same one. So may others, so it only says which scenarios to look at together.
    """

    def __init__(self, block: Block) -> None:
        recourse, self._data = block.recourse, block.data
        rng, self._entries = np.random.default_rng(0), recourse.technology
        of_rows, of_columns = (
            rng.uniform(1, 2, each.shape[0]) for each in (recourse.limit, recourse.cost)
        )
        self._own = of_rows @ recourse.limit + of_columns @ recourse.cost
        self._weights = of_rows[self._entries.rows]

    def at(self, x: Array) -> Array:
        linked = (self._weights * x[self._entries.columns]) @ self._entries.values
        return np.einsum("ij,j->i", self._data, self._own - linked)

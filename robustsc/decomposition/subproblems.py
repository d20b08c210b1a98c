"""The recourse of some scenarios, solved at one first-stage point after another."""

import threading
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.decomposition.stages import Block, Recourse
from robustsc.solvers.curves import Rows
from robustsc.solvers.parametric import varying
from robustsc.solvers.program import Program
from robustsc.solvers.repeated import Repeated, Start


@dataclass(frozen=True)
class Solved:
    """For each scenario, a value and its slope in x.

    Where a scenario is not `feasible`, the value is by how much it is not.
    """

    scenarios: Array
    feasible: Array
    value: Array
    slope: Array
    points: sp.csr_array | None


class _Bounds:
    """Rows with one recourse variable are its bounds, which the simplex method handles far faster.

    Linking rows such as flow ≤ demand × open are usually most of a model.
    """

    def __init__(self, program: Program) -> None:
        rows, matrix = program.rows, program.rows.matrix
        is_bound = np.diff(matrix.indptr) == 1
        self.general, single = np.flatnonzero(~is_bound), np.flatnonzero(is_bound)
        column, coefficient = (
            matrix.indices[matrix.indptr[single]],
            matrix.data[matrix.indptr[single]],
        )
        self._own, self._sides = (program.lower, program.upper), []
        for sign in (-1, 1):
            left, layers = np.flatnonzero((sign * coefficient > 0) | rows.equal[single]), []
            # A column may have several such rows. In each layer it has one.
            while left.size:
                layer = left[np.unique(column[left], return_index=True)[1]]
                layers.append((column[layer], single[layer], coefficient[layer]))
                left = np.setdiff1d(left, layer)
            self._sides.append(layers)

    def of(self, limit: Array) -> list[Array]:
        """The lower and upper bounds, with a row for each row of `limit`."""
        bounds = [np.tile(own, (len(limit), 1)) for own in self._own]
        for bound, tighter, layers in zip(
            bounds, (np.maximum, np.minimum), self._sides, strict=True
        ):
            for columns, rows, coefficients in layers:
                bound[:, columns] = tighter(bound[:, columns], limit[:, rows] / coefficients)
        return bounds

    def multipliers(self, limit: Array, bounds: list[Array], reduced: Array, duals: Array) -> None:
        """Give each reduced cost to the first row that set the bound at which its column stands."""
        for bound, owed, layers in zip(
            bounds, (reduced.clip(min=0), reduced.clip(max=0)), self._sides, strict=True
        ):
            for columns, rows, coefficients in layers:
                taken = owed[:, columns] * (bound[:, columns] == limit[:, rows] / coefficients)
                duals[:, rows] -= taken / coefficients
                owed[:, columns] -= taken


class Subproblems:
    """A block's scenarios, with a basis for each. Each thread has its own solver."""

    def __init__(self, block: Block) -> None:
        self.block, recourse = block, block.recourse
        self._bounds, self._starts = _Bounds(recourse.program), [Start() for _ in block.scenarios]
        self._by_column = incidence(recourse.technology.columns, recourse.carried.shape[0])
        self._costs_vary, self._local = varying(recourse.cost).any(), threading.local()

    def __reduce__(self) -> tuple[type, tuple[Block]]:
        # Bases only speed things up, so a copy on another worker starts without them.
        return type(self), (self.block,)

    def solve(self, which: Array, x: Array, error: float, keep: Array | None = None) -> Solved:
        """`which` are positions in the block, and `keep` the recourse's columns to return."""
        recourse, data, general = self.block.recourse, self.block.data[which], self._bounds.general
        program, limit = recourse.program, np.ascontiguousarray((recourse.limit_at(x) @ data.T).T)
        if not hasattr(self._local, "model"):
            self._local.model = Repeated(replace(program, rows=program.rows[general]))
        model, bounds = self._local.model, self._bounds.of(limit)
        ceiling = limit[:, general]
        floor = np.where(program.rows.equal[general], ceiling, -np.inf)
        # Rounding in x can cross a pair of bounds by a hair.
        lower, upper = (
            np.where(bounds[0] - bounds[1] < 1e-8, np.minimum(*bounds), bounds[0]),
            bounds[1],
        )
        value, feasible = data @ recourse.offset_at(x), np.ones(len(which), dtype=bool)
        duals, reduced, points = (
            np.zeros_like(limit),
            np.zeros_like(lower),
            np.zeros((len(which), 0 if keep is None else len(keep))),
        )
        costs = (recourse.cost @ data.T).T if self._costs_vary else None
        starts = [self._starts[scenario] for scenario in which]
        for k, found in enumerate(
            model.run(starts, (lower, upper), (floor, ceiling), costs, error)
        ):
            if found is None:
                feasible[k] = False
                value[k], duals[k] = self._shortfall(limit[k])
                continue
            value[k] += found[0]
            duals[k, general] = found[1].row_dual[: len(general)]
            if program.curves:
                reduced[k] = found[1].col_dual
            if keep is not None:
                points[k] = np.array(found[1].col_value)[keep]
        duals *= -1
        if not program.curves:
            # This is quicker than reading them from the solver, which holds up the other threads.
            reduced = (program.cost if costs is None else costs) + duals @ program.rows.matrix
            reduced *= feasible[:, None]
        self._bounds.multipliers(limit, bounds, reduced, duals)
        entries = recourse.technology
        slope = (duals[:, entries.rows] * (entries.values @ data.T).T) @ self._by_column
        slope += feasible[:, None] * (recourse.carried @ data.T).T
        return Solved(
            self.block.scenarios[which],
            feasible,
            value,
            slope,
            None if keep is None else sp.csr_array(points),
        )

    def _shortfall(self, limit: Array) -> tuple[float, Array]:
        """The least total by which the rows must be broken, and its multipliers."""
        if not hasattr(self._local, "elastic"):
            program = _elastic(self.block.recourse)
            self._local.elastic = program, Repeated(program)
        program, model = self._local.elastic
        floor = np.where(program.rows.equal, limit, -np.inf)
        columns = program.lower[None], program.upper[None]
        ((value, solution),) = model.run([Start()], columns, (floor[None], limit[None]))
        return value, np.array(solution.row_dual[: len(limit)])


def _elastic(recourse: Recourse) -> Program:
    program, rows = recourse.program, recourse.program.rows
    identity = sp.eye_array(len(rows), format="csr")
    matrix = sp.hstack([rows.matrix, -identity, identity[rows.equal].T], format="csr")
    width, extra = matrix.shape[1], matrix.shape[1] - program.size
    return replace(
        program,
        cost=np.append(np.zeros(program.size), np.ones(extra)),
        rows=Rows(matrix, rows.limit, rows.equal),
        lower=np.append(program.lower, np.zeros(extra)),
        upper=np.append(program.upper, np.full(extra, np.inf)),
        integer=np.zeros(width, dtype=bool),
        curves=tuple(curves.widened(width) for curves in program.curves),
    )

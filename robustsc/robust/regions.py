"""Convex sets of data in conic form, and the few solves that are made over them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.solvers.core.cones import Cones
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.rows import Affine, Rows
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.biaffine_reader import BiaffineReader
from robustsc.solvers.cvxpy_bridge.compiler import Compiled
from robustsc.solvers.cvxpy_bridge.parametric import Parametric
from robustsc.solvers.dispatch import choose_solvers

# The kinds of cone in which a region's rows lie. Code compares them, and relies on this order.
ZERO, NONNEGATIVE, SECOND_ORDER, SEMIDEFINITE, EXPONENTIAL, POWER = range(6)
# Where a set is unbounded, a distant point stands in for the worst case. Its coordinates are
# limited to this multiple of the largest finite number that describes the set.
_UNBOUNDED_REACH = 1e3


@dataclass(frozen=True)
class Region:
    """A convex set of data in conic form, as the image of coordinates z.

    The data are center + directions @ z, for z within its bounds and with limit − matrix @ z in the
    cones. A region has one or more copies, such as one for each sample of a Wasserstein ball. They
    differ only in `center`, `lower`, `upper` and `limit`, which have a row for each copy.

    Attributes
    ----------
    kind, is_head, power
        For each row of `matrix`: its kind of cone, whether it is that cone's first row, and the
        exponent of a power cone. A linear row is a cone of its own.
    """

    center: Array
    directions: sp.csr_array
    lower: Array
    upper: Array
    matrix: sp.csr_array
    limit: Array
    kind: Array
    is_head: Array
    power: Array

    @classmethod
    def points(cls, data: Array) -> Self:
        """A region with one copy for each row of `data`, which holds that point alone."""
        none, no_rows = np.zeros((len(data), 0)), np.zeros(0, dtype=int)
        directions, matrix = sp.csr_array((data.shape[1], 0)), sp.csr_array((0, 0))
        return cls(data, directions, none, none, matrix, none, no_rows, no_rows > 0, 1.0 * no_rows)

    @classmethod
    def of(
        cls,
        point: cp.Expression,
        constraints: Sequence[cp.Constraint],
        name: str,
        copies: tuple[cp.Parameter, Array] | None = None,
    ) -> Self:
        """The set of values that `point` can take under `constraints`.

        `copies` is a parameter and an array: the region then has a copy for each row of the array,
        in which the parameter takes that value. `name` is for error messages.
        """
        parameters, values = ([copies[0]], copies[1]) if copies else ([], np.zeros((1, 0)))
        values = np.column_stack([values, np.ones(len(values))])
        problem = cp.Problem(cp.Minimize(0 * cp.sum(point)), list(constraints))
        if not problem.is_dcp():
            raise ValueError(f"{name} must be convex, by the rules of cvxpy")
        parametric = Parametric(problem, parameters, name) if copies else None
        compiled = parametric.compiled if parametric else Compiled(problem)
        program = compiled.program
        limit = values @ parametric.limit.T if parametric else program.rows.limit[None]
        if program.is_discrete or program.curves:
            raise ValueError(f"{name} must be convex, with continuous variables")

        reader = BiaffineReader({each.id: 1 + np.arange(each.size) for each in parameters})
        terms, place = reader(point), np.zeros(len(reader.columns), dtype=int)
        for variable, _ in reader.columns.blocks.values():
            place[reader.columns.of(variable)] = compiled.columns(variable).ravel()
        moving, fixed = terms.where(terms.column > 0), terms.where(terms.column == 0)
        directions = sp.csr_array(
            (moving.value, (moving.row, place[moving.column])), (point.size, program.size)
        )
        center = fixed.at(np.ones((1, 1)), np.roll(values, 1, axis=1).T).T

        rows, cones, count = program.rows, program.cones, len(values)
        kinds = [*np.where(rows.equal, ZERO, NONNEGATIVE)]
        kinds += [SECOND_ORDER] * len(cones.second_order) + [SEMIDEFINITE] * len(cones.semidefinite)
        kinds += [EXPONENTIAL] * cones.exponential + [POWER] * len(cones.power)
        cone = np.append(np.arange(len(rows)), len(rows) + cones.cone_of_row)
        region = cls(
            center,
            directions,
            np.tile(program.lower, (count, 1)),
            np.tile(program.upper, (count, 1)),
            sp.vstack([rows.matrix, -cones.slack.matrix], format="csr"),
            np.hstack([limit, np.tile(cones.slack.offset, (count, 1))]),
            np.array(kinds, dtype=int)[cone],
            np.diff(cone, prepend=-1) > 0,
            np.append(np.zeros(len(kinds) - len(cones.power)), cones.power)[cone],
        )
        return region._with_bounds_from_rows(name)

    @classmethod
    def product(cls, parts: Sequence["Region"]) -> Self:
        """The Cartesian product of `parts`. A part with one copy is repeated in every copy."""
        count = max(map(len, parts))

        def joined(name: str) -> Array:
            values = [getattr(part, name) for part in parts]
            if sp.issparse(values[0]):
                return sp.csr_array(sp.block_diag(values, format="csr"))
            if values[0].ndim == 2:
                values = [np.broadcast_to(each, (count, each.shape[1])) for each in values]
            return np.concatenate(values, axis=-1)

        return cls(**{name: joined(name) for name in cls.__dataclass_fields__})

    def __len__(self) -> int:
        return len(self.center)

    @property
    def width(self) -> int:
        return self.directions.shape[1]

    @cached_property
    def blocks(self) -> tuple[Array, Array]:
        """The block of each coordinate of z, and the block of each row.

        A block is a group of coordinates linked by rows or cones. Blocks vary independently.
        """
        cone = incidence(self.is_head.cumsum() - 1, self.is_head.sum())
        uses = sp.csr_array(cone.T @ abs(self.matrix))
        graph = sp.block_array([[sp.eye_array(self.width), uses.T], [uses, None]])
        label = connected_components(graph, directed=False)[1] if self.width else np.zeros(0, int)
        return label[: self.width], label[self.width :][self.is_head.cumsum() - 1]

    @cached_property
    def is_coupled(self) -> Array:
        """Whether each coordinate appears in a row, rather than being limited by bounds alone."""
        return abs(self.matrix).sum(axis=0) > 0

    @cached_property
    def is_optional(self) -> Array:
        """Whether each row can be left out of a dual that uses none of the row's coordinates.

        The dual is that of a robust row's worst case over the region, and each row left out saves
        it a multiplier. The optional rows are the linear inequalities, and the rows of a
        second-order cone, other than its first, that have no constant and at most one coordinate.
        """
        is_tail = (self.kind == SECOND_ORDER) & ~self.is_head & ~self.limit.any(axis=0)
        return (self.kind == NONNEGATIVE) | (is_tail & (np.diff(self.matrix.indptr) <= 1))

    @cached_property
    def is_droppable(self) -> Array:
        """Whether each coordinate can be set to zero in any point without leaving the set.

        That holds in a budget set or a ball. If such a coordinate does not appear in a robust row,
        the row's dual needs no constraint for it.
        """
        entries = self.matrix.tocoo()
        lower, upper = self.lower.min(axis=0)[entries.col], self.upper.max(axis=0)[entries.col]
        only_tightens = np.where(entries.data > 0, lower >= 0, upper <= 0)
        is_harmless = np.where(self.kind[entries.row] == NONNEGATIVE, only_tightens, True)
        is_needed = np.bincount(
            entries.col, ~(is_harmless & self.is_optional[entries.row]), self.width
        )
        return (is_needed == 0) & (self.lower <= 0).all(axis=0) & (self.upper >= 0).all(axis=0)

    @cached_property
    def has_interior(self) -> bool:
        """Whether some point meets every inequality and cone strictly."""
        if not len(self.kind):
            return True
        if (self.kind > SEMIDEFINITE).any():
            return False
        # An extra coordinate is a margin by which the point must clear its bounds and lie inside
        # every inequality and cone. The set has an interior if the greatest margin is positive.
        strict, cone = self._with_bounds_as_rows(), None
        cone = strict.is_head.cumsum() - 1
        side, place = np.sqrt(np.bincount(cone))[cone], np.arange(len(cone))
        on_diagonal = (place - place[strict.is_head][cone]) % (side + 1) == 0
        push = np.where(
            strict.kind == SEMIDEFINITE, on_diagonal, strict.is_head & (strict.kind > 0)
        )
        push = push * abs(strict.matrix).max(axis=1).toarray().ravel().clip(
            min=push * (strict.kind > 1)
        )
        margin = Region.of(t := cp.Variable(1, bounds=[0, 1]), [], "a margin")
        pushed = Region.product([strict, margin])
        pushed = replace(pushed, matrix=sp.hstack([strict.matrix, push[:, None]], format="csr"))
        z = pushed._solve(np.eye(1, pushed.width, self.width), np.zeros(t.size, dtype=int)).x
        return z is not None and bool(z[-1] > 1e-6 * max(np.abs(z).max(), 1))

    def inner_point(self, name: str) -> Array:
        """The data at a point well inside the first copy.

        That is the midpoint of a bounded box, and otherwise the feasible point that an interior
        point solver returns. Raises a ValueError that names the set `name` if it is empty.
        """
        program, z = self._program(np.zeros((1, self.width)), np.zeros(1, dtype=int)), None
        if not self.is_coupled.any():
            is_bounded = np.isfinite(program.lower) & np.isfinite(program.upper)
            ends = np.where(is_bounded, [program.lower, program.upper], 0)
            z = program.tidy(ends.mean(axis=0))
        elif (
            z := choose_solvers(program, "CLARABEL").run(program, Settings(is_quiet=True)).x
        ) is None:
            raise ValueError(f"{name} is empty")
        return self.center[0] + self.directions @ z

    def holds(self, data: Array) -> bool:
        """Whether every row of `data` lies in the region's first copy, up to rounding error."""
        count, tolerance = len(data), 1e-7 * np.abs(data).max(axis=0)
        program = self._program(np.zeros((count, self.width)), np.zeros(count, dtype=int))
        moves = sp.kron(sp.eye_array(count), sp.vstack([self.directions, -self.directions]))
        wanted = np.hstack([data - self.center[0] + tolerance, self.center[0] - data + tolerance])
        program = program.with_rows(Rows.at_most(moves, wanted.ravel()))
        return choose_solvers(program).run(program, Settings(is_quiet=True)).x is not None

    def maximizers(self, slopes: Array, copy: Array) -> Array:
        """For each row of `slopes`, the z in its `copy` at which slope @ z is greatest.

        `copy` says, for each row, which copy of the region to search (a Wasserstein ball has one
        for each sample). Where the set is unbounded in that direction, a distant point stands in.
        """
        lower, upper = self.lower[copy], self.upper[copy]
        far = _UNBOUNDED_REACH * self._extent
        z = np.select([slopes > 0, slopes < 0], [upper, lower], np.clip(0, lower, upper))
        if self.is_coupled.any() and len(slopes):
            largest = np.abs(slopes * self.is_coupled).max(axis=1, keepdims=True)
            scaled = slopes * self.is_coupled / np.where(largest > 0, largest, 1)
            if (solution := self._solve(scaled, copy).x) is None:
                truncated = replace(
                    self, lower=self.lower.clip(min=-far), upper=self.upper.clip(max=far)
                )
                solution = truncated._solve(scaled, copy).x
            if solution is None:
                raise ArithmeticError("the search for a worst case in the set failed")
            z = np.where(self.is_coupled, solution.reshape(z.shape), z)
        return np.where(np.isfinite(z), z, np.sign(z) * far)

    def towards(self, slopes: Array, inner: Array) -> Array:
        """For each row of `slopes`, the data in the first copy at which slope @ data is greatest.

        A distant maximiser, as in an unbounded set, is pulled back towards the point `inner`.
        """
        z = self.maximizers(slopes @ self.directions, np.zeros(len(slopes), dtype=int))
        share = self._extent / np.abs(z).max(axis=1, keepdims=True).clip(min=self._extent)
        return inner + share * (self.center[0] + z @ self.directions.T - inner)

    @cached_property
    def _extent(self) -> float:
        """The largest finite magnitude among the bounds, limits and centres, and at least one."""
        ends = np.abs(np.hstack([self.lower, self.upper, self.limit, self.center]))
        return max(ends.max(where=np.isfinite(ends), initial=0), 1)

    def _solve(self, slopes: Array, copy: Array) -> Outcome:
        program = self._program(slopes, copy)
        return choose_solvers(program).run(program, Settings(is_quiet=True))

    def _program(self, slopes: Array, copy: Array) -> Program:
        """One block-diagonal program that maximises each row of `slopes` over its `copy`."""
        count = len(copy)
        matrix = sp.csr_array(sp.kron(sp.eye_array(count), self.matrix, format="csr"))
        kind, is_head, power = (np.tile(v, count) for v in (self.kind, self.is_head, self.power))
        limit, size = self.limit[copy].ravel(), np.bincount(is_head.cumsum())[1:]
        order, head_kind = np.argsort(kind, kind="stable"), kind[is_head]
        linear, conic = np.split(order, [(kind <= NONNEGATIVE).sum()])
        cones = Cones(
            Affine(-matrix[conic], limit[conic]),
            tuple(size[head_kind == SECOND_ORDER].tolist()),
            tuple(np.sqrt(size[head_kind == SEMIDEFINITE]).astype(int).tolist()),
            int((head_kind == EXPONENTIAL).sum()),
            tuple(power[is_head & (kind == POWER)].tolist()),
        )
        rows = Rows(matrix[linear], limit[linear], kind[linear] == ZERO)
        bounds = self.lower[copy].ravel(), self.upper[copy].ravel()
        return Program(-slopes.ravel(), 0.0, rows, *bounds, np.zeros(slopes.size, bool), cones)

    def _with_bounds_from_rows(self, name: str) -> Self:
        """The same region, with each linear row in a single coordinate turned into a bound.

        Linear rows with no coordinate or an infinite limit are dropped. Raises a ValueError if the
        bounds or the rows without coordinates show the set to be empty.
        """
        matrix, lower, upper = self.matrix.copy(), self.lower.copy(), self.upper.copy()
        matrix.eliminate_zeros()
        is_linear, count = self.kind <= NONNEGATIVE, np.diff(matrix.indptr)
        single = np.flatnonzero(is_linear & (count == 1))
        column, entry = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
        ends, is_equal = (self.limit[:, single] / entry).T, self.kind[single] == ZERO
        for fold, bound, side in ((np.minimum, upper, entry > 0), (np.maximum, lower, entry < 0)):
            fold.at(bound.T, column[side | is_equal], ends[side | is_equal])
        slack = np.where(self.kind == ZERO, -np.abs(self.limit), self.limit)
        tolerance = 1e-9 * np.abs(self.center).max(initial=1)
        if (lower - upper > 1e-9 * np.abs(upper)).any() or (
            slack[:, is_linear & (count == 0)] < -tolerance
        ).any():
            raise ValueError(f"{name} is empty")
        kept = ~is_linear | ((count > 1) & np.isfinite(self.limit).all(axis=0))
        rows = {
            field: getattr(self, field)[..., kept]
            for field in ("limit", "kind", "is_head", "power")
        }
        return replace(
            self, lower=np.minimum(lower, upper), upper=upper, matrix=matrix[kept], **rows
        )

    def _with_bounds_as_rows(self) -> "Region":
        """The first copy, with the bounds of some coordinates repeated as inequality rows.

        Those are the coordinates that appear in a row and are not fixed. `has_interior` can then
        require slack in their bounds as in any other inequality.
        """
        identity = sp.eye_array(self.width, format="csr")
        ends, moves = np.append(self.upper[0], -self.lower[0]), self.lower[0] < self.upper[0]
        kept = np.isfinite(ends) & np.tile(moves & self.is_coupled, 2)
        return Region(
            self.center[:1],
            self.directions,
            self.lower[:1],
            self.upper[:1],
            sp.vstack([self.matrix, sp.vstack([identity, -identity], format="csr")[kept]], "csr"),
            np.append(self.limit[0], ends[kept])[None],
            np.append(self.kind, np.full(kept.sum(), NONNEGATIVE)),
            np.append(self.is_head, np.full(kept.sum(), True)),
            np.append(self.power, np.zeros(kept.sum())),
        )

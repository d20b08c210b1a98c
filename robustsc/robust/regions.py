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

ZERO, NONNEGATIVE, SECOND_ORDER, SEMIDEFINITE, EXPONENTIAL, POWER = range(6)
# How far a worst case is sought in a direction in which the set has no end, in its own sizes.
_FAR = 1e3


@dataclass(frozen=True)
class Region:
    """The data center + directions @ z, for z within bounds and with limit − matrix @ z in cones.

    It has copies that differ in `center`, `lower`, `upper` and `limit`, which have a row for each.

    Attributes
    ----------
    kind, is_head, power
        For each row of `matrix`: its cone, whether it is that cone's first row, and the exponent
        of a power cone. A linear row is a cone of its own.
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
        """A copy for each row of `data`, which holds that point alone."""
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
        """Where `point` can lie. With `copies`, a parameter takes each row of an array in turn."""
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
        sizes = [*cones.second_order, *np.square(cones.semidefinite, dtype=int, casting="unsafe")]
        sizes = [1] * len(rows) + sizes + [3] * (cones.exponential + len(cones.power))
        kinds = [*np.where(rows.equal, ZERO, NONNEGATIVE)]
        kinds += [SECOND_ORDER] * len(cones.second_order) + [SEMIDEFINITE] * len(cones.semidefinite)
        kinds += [EXPONENTIAL] * cones.exponential + [POWER] * len(cones.power)
        cone = np.repeat(np.arange(len(sizes)), sizes)
        region = cls(
            center,
            directions,
            np.tile(program.lower, (count, 1)),
            np.tile(program.upper, (count, 1)),
            sp.vstack([rows.matrix, -cones.slack.matrix], format="csr"),
            np.hstack([limit, np.tile(cones.slack.offset, (count, 1))]),
            np.array(kinds, dtype=int)[cone],
            np.diff(cone, prepend=-1) > 0,
            np.append(np.zeros(len(sizes) - len(cones.power)), cones.power)[cone],
        )
        return region._with_bounds_from_rows(name)

    @classmethod
    def product(cls, parts: Sequence["Region"]) -> Self:
        count = max(map(len, parts))

        def joined(name: str) -> Array:
            own = [getattr(part, name) for part in parts]
            if sp.issparse(own[0]):
                return sp.csr_array(sp.block_diag(own, format="csr"))
            if own[0].ndim == 2:
                own = [np.broadcast_to(each, (count, each.shape[1])) for each in own]
            return np.concatenate(own, axis=-1)

        return cls(**{name: joined(name) for name in cls.__dataclass_fields__})

    def __len__(self) -> int:
        return len(self.center)

    @property
    def width(self) -> int:
        return self.directions.shape[1]

    @cached_property
    def blocks(self) -> tuple[Array, Array]:
        """The block of each coordinate of z, and of each row. Blocks vary independently."""
        cone = incidence(self.is_head.cumsum() - 1, self.is_head.sum())
        uses = sp.csr_array(cone.T @ abs(self.matrix))
        graph = sp.block_array([[sp.eye_array(self.width), uses.T], [uses, None]])
        label = connected_components(graph, directed=False)[1] if self.width else np.zeros(0, int)
        return label[: self.width], label[self.width :][self.is_head.cumsum() - 1]

    @cached_property
    def is_coupled(self) -> Array:
        """Whether each coordinate has more than its bounds."""
        return abs(self.matrix).sum(axis=0) > 0

    @cached_property
    def is_optional(self) -> Array:
        """The rows that hold of themselves once their coordinates are zero."""
        is_tail = (self.kind == SECOND_ORDER) & ~self.is_head & ~self.limit.any(axis=0)
        return (self.kind == NONNEGATIVE) | (is_tail & (np.diff(self.matrix.indptr) <= 1))

    @cached_property
    def is_droppable(self) -> Array:
        """The coordinates that can be set to zero in any point, as in a budget or a ball."""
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
        # A last coordinate pushes the point inwards, from its bounds and into every cone.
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
        """The data at z = 0 if that is in the first copy, and else at a point well inside it."""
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
        """Whether the first copy holds every row of `data`, but for rounding."""
        count, room = len(data), 1e-7 * np.abs(data).max(axis=0)
        program = self._program(np.zeros((count, self.width)), np.zeros(count, dtype=int))
        moves = sp.kron(sp.eye_array(count), sp.vstack([self.directions, -self.directions]))
        wanted = np.hstack([data - self.center[0] + room, self.center[0] - data + room])
        program = program.with_rows(Rows.at_most(moves, wanted.ravel()))
        return choose_solvers(program).run(program, Settings(is_quiet=True)).x is not None

    def maximizers(self, slopes: Array, copy: Array) -> Array:
        """For each row of `slopes`, the z in its `copy` at which slope @ z is greatest.

        Where the set has no end, a point far out stands in.
        """
        lower, upper = self.lower[copy], self.upper[copy]
        far = _FAR * self._extent
        z = np.select([slopes > 0, slopes < 0], [upper, lower], np.clip(0, lower, upper))
        if self.is_coupled.any() and len(slopes):
            largest = np.abs(slopes * self.is_coupled).max(axis=1, keepdims=True)
            scaled = slopes * self.is_coupled / np.where(largest > 0, largest, 1)
            if (found := self._solve(scaled, copy).x) is None:
                near = replace(
                    self, lower=self.lower.clip(min=-far), upper=self.upper.clip(max=far)
                )
                found = near._solve(scaled, copy).x
            if found is None:
                raise ArithmeticError("the search for a worst case in the set failed")
            z = np.where(self.is_coupled, found.reshape(z.shape), z)
        return np.where(np.isfinite(z), z, np.sign(z) * far)

    def towards(self, slopes: Array, inner: Array) -> Array:
        """The data at which each row of `slopes` is greatest, or some way there from `inner`."""
        z = self.maximizers(slopes @ self.directions, np.zeros(len(slopes), dtype=int))
        share = self._extent / np.abs(z).max(axis=1, keepdims=True).clip(min=self._extent)
        return inner + share * (self.center[0] + z @ self.directions.T - inner)

    @cached_property
    def _extent(self) -> float:
        ends = np.abs(np.hstack([self.lower, self.upper, self.limit, self.center]))
        return max(ends.max(where=np.isfinite(ends), initial=0), 1)

    def _solve(self, slopes: Array, copy: Array) -> Outcome:
        program = self._program(slopes, copy)
        return choose_solvers(program).run(program, Settings(is_quiet=True))

    def _program(self, slopes: Array, copy: Array) -> Program:
        """The searches of `maximizers`, side by side."""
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
        matrix, lower, upper = self.matrix.copy(), self.lower.copy(), self.upper.copy()
        matrix.eliminate_zeros()
        is_linear, count = self.kind <= NONNEGATIVE, np.diff(matrix.indptr)
        single = np.flatnonzero(is_linear & (count == 1))
        column, entry = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
        ends, is_equal = (self.limit[:, single] / entry).T, self.kind[single] == ZERO
        for fold, bound, side in ((np.minimum, upper, entry > 0), (np.maximum, lower, entry < 0)):
            fold.at(bound.T, column[side | is_equal], ends[side | is_equal])
        slack = np.where(self.kind == ZERO, -np.abs(self.limit), self.limit)
        room = 1e-9 * np.abs(self.center).max(initial=1)
        if (lower - upper > 1e-9 * np.abs(upper)).any() or (
            slack[:, is_linear & (count == 0)] < -room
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
        """The first copy, in which each coupled coordinate that can move also has its bounds so."""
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

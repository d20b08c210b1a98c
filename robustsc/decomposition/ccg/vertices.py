"""Uncertainty sets in the form that the search for a worst case needs."""

import itertools
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from robustsc._bases import Described
from robustsc._checks import Array, number
from robustsc._matching import ENTRIES, in_shape, is_vector
from robustsc.sets import Box, Budget, Polyhedron
from robustsc.solvers.cvxpy_bridge.expressions import Formula
from robustsc.solvers.cvxpy_bridge.leaves import Sos1Pairs

# The enumeration of vertices gives up after this many candidates for each vertex that it is allowed
# to return.
_CANDIDATES_PER_VERTEX = 20
# Differences below this are taken for rounding when a set's normalised coefficients, limits and
# ranges are compared.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Failures(Described):
    """The uncertainty set of 0/1 arrays with at most `count` ones (failures), all in `among`.

    `among` is a mask that fits the parameter's shape, or for a vector a list of positions.
    """

    count: int
    among: ArrayLike = True

    def __post_init__(self) -> None:
        self._match(among=ENTRIES)
        if number("the number of failures", self.count, least=0) % 1:
            raise ValueError(f"the number of failures must be whole, not {self.count}")

    def mask(self, shape: tuple[int, ...]) -> Array:
        """Whether each entry of a parameter of this `shape` may fail, in column-major order."""
        among, size = np.asarray(self.among), math.prod(shape)
        if among.dtype == bool:
            return _flat(in_shape("among", among, shape))
        is_numeric = among.dtype.kind in "iuf"
        is_mask = is_numeric and among.shape in (shape, (size,)) and np.isin(among, (0, 1)).all()
        are_positions = (
            is_numeric
            and among.ndim == 1
            and is_vector(shape)
            and np.isin(among, np.arange(-size, size)).all()
            and not (is_mask and len(set(among)) < size)
        )
        if is_mask and are_positions:
            raise ValueError(
                f"among={among.tolist()} could be a mask or positions; write a mask with True and "
                "False"
            )
        if is_mask:
            return _flat(in_shape("among", among == 1, shape))
        if not are_positions:
            raise ValueError(
                f"among must be a mask of the shape {shape}, or for a vector a list of positions "
                f"below {size}"
            )
        return np.isin(np.arange(size), among % size)


@dataclass(frozen=True)
class Vertices:
    """An uncertainty set as the points center + directions @ z with matrix @ z ≤ limit.

    The coordinates z lie within [0, 1] and have no unit, so nothing here depends on the data's
    units. A convex recourse cost is greatest at a vertex.

    Attributes
    ----------
    is_binary
        Whether the vertices have binary z and `matrix` has no negative entries, as for most sets.
    start
        A point of the set, which is the master's first case.
    """

    center: Array
    directions: sp.csr_array
    matrix: sp.csr_array
    limit: Array
    is_binary: bool
    start: Array

    @classmethod
    def of(cls, region: Any, shape: tuple[int, ...]) -> Self:
        """The set `region` for a parameter of this `shape`, with entries in column-major order."""
        size = math.prod(shape)
        identity = sp.eye_array(size, format="csr")
        if isinstance(region, Failures):
            directions = identity[region.mask(shape)].T
            count = directions.shape[1]
            matrix = sp.vstack([sp.eye_array(count), sp.csr_array(np.ones((1, count)))])
            return cls._binary(np.zeros(size), directions, matrix, [*np.ones(count), region.count])
        # The kind of set is told by its `constraints` method and not by `isinstance`, because a
        # subclass that overrides the method describes another set, with other vertices.
        stated = getattr(type(region), "constraints", None)
        if stated is Polyhedron.constraints:
            region = region.flattened(shape)
            order = _flat(np.arange(size).reshape(shape))
            return cls._polyhedron(
                replace(region, A=region.A[:, order]) if not is_vector(shape) else region, size
            )
        if stated not in (Box.constraints, Budget.constraints):
            raise ValueError(
                "a worst case is found over Failures, a Box, a Budget or a Polyhedron, not "
                f"{region!r}"
            )
        region = region.flattened(shape)
        if np.ndim(gamma := getattr(region, "gamma", size)):
            raise ValueError(
                "a Budget with a gamma for each row has no worst case here; give each row a "
                "parameter of its own"
            )
        center, deviation = (
            _flat(part.reshape(shape)) for part in (region.center, region.deviation)
        )
        # At a vertex of a budget set, an entry moves up or down by its full deviation, or by the
        # fractional part of gamma times it. Each entry makes at most one move, floor(gamma) entries
        # may move fully, and one may move by the fraction.
        steps = [1, -1, gamma % 1, -(gamma % 1)][: 4 if gamma % 1 else 2]
        is_full_step = np.repeat(np.abs(steps) == 1, size)
        once, budgets = (
            sp.hstack([identity] * len(steps)),
            1.0 * np.array([is_full_step, ~is_full_step]),
        )
        return cls._binary(
            center,
            sp.kron([steps], sp.diags_array(1.0 * deviation)),
            sp.vstack([once, sp.csr_array(budgets)]),
            [*np.ones(size), gamma // 1, 1],
        )

    @classmethod
    def _binary(cls, center: Array, directions: Any, matrix: Any, limit: Any) -> Self:
        limit = np.array(limit, dtype=float)
        return cls(center, sp.csr_array(directions), sp.csr_array(matrix), limit, True, center)

    @classmethod
    def _polyhedron(cls, region: Polyhedron, size: int) -> Self:
        """A bounded polyhedron, in coordinates z that run from 0 to 1 across its bounding box."""
        lowest, highest = region.minimizer(np.eye(size)), region.maximizer(np.eye(size))
        low, high = lowest.diagonal(), highest.diagonal()
        varies = high - low > _ROUNDING * np.maximum(np.abs(low), np.abs(high))
        directions = sp.csr_array(sp.diags_array(high - low, format="csr")[:, varies])
        matrix, limit = np.asarray(region.A) @ directions, region.b - np.asarray(region.A) @ low
        norms = np.abs(matrix).max(axis=1, initial=0)
        # An inequality that does not touch the set's bounding box is redundant and is dropped. An
        # example is one with a huge limit that stands for "unlimited".
        touches = (norms > 0) & (matrix.clip(min=0).sum(axis=1) >= limit - 1e-3 * norms)
        return cls(
            low,
            directions,
            sp.csr_array(matrix[touches] / norms[touches, None]),
            limit[touches] / norms[touches],
            False,
            (lowest + highest).mean(axis=0) / 2,
        )

    @property
    def width(self) -> int:
        return self.directions.shape[1]

    def range_of(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """The lowest and highest value of each entry of the parameter, as arrays of this `shape`.

        At any vertex an entry is moved by at most one direction, so moves need not be added up.
        """
        moves = sp.hstack([self.directions, sp.csr_array((len(self.center), 1))], format="csr")
        low, high = (self.center + end.toarray().ravel() for end in (moves.min(1), moves.max(1)))
        return low.reshape(shape, order="F"), high.reshape(shape, order="F")

    def as_binary(self) -> Self:
        """The set with binary z if it amounts to an integer budget, and otherwise unchanged.

        A budget limits the sum of all z, and perhaps the sums of disjoint groups to one. A
        fractional budget would need twice the binaries, and is searched faster as a polyhedron.
        """
        if self.is_binary or not self.width:
            return self
        matrix, limit = self.matrix.toarray(), self.limit
        binds = matrix.clip(min=0).sum(axis=1) > limit + _ROUNDING
        matrix, limit = matrix[binds], limit[binds]
        if not ((np.abs(matrix - 1) <= _ROUNDING) | (matrix == 0)).all():
            return self
        matrix, is_total = matrix.round(), (matrix > 0).all(axis=1)
        groups, gamma = matrix[~is_total], limit[is_total].min(initial=self.width).round(12)
        if (groups.sum(axis=0) > 1).any() or (np.abs(limit[~is_total] - 1) > _ROUNDING).any():
            return self
        if gamma % 1:
            return self
        once = np.vstack([groups, np.eye(self.width)[~groups.any(axis=0)]])
        matrix = np.vstack([once, np.ones(self.width)])
        return self._binary(self.center, self.directions, matrix, [*np.ones(len(once)), gamma])

    def without(self, harmless: Array) -> Self:
        """The set without the `harmless` directions, which cannot raise the cost.

        Only a binary set is reduced, since only there can any z be set to zero without leaving the
        set.
        """
        if not self.is_binary:
            return self
        return replace(
            self, directions=self.directions[:, ~harmless], matrix=self.matrix[:, ~harmless]
        )

    def vertex_count(self, harmful: Array) -> float:
        """About how many vertices `listed` would give, or for a polyhedron would have to try.

        A binary set is measured along one path of its tree of choices (Knuth, 1975), which is exact
        for a box and for a budget in whole numbers.
        """
        if not self.is_binary:
            return min(math.comb(len(self.limit), self.width), sys.maxsize)
        matrix, room = self.matrix.toarray(), self.limit.copy()
        count, at_depth, depth = 0.0, 1.0, 0
        while count + at_depth < math.inf:
            fits = ~matrix[room < 1].any(axis=0)
            count += 0 if (fits & harmful).any() else at_depth
            if not fits.any():
                return count
            room -= matrix[:, fits.argmax()]
            depth += 1
            at_depth *= int(fits.sum()) / depth
        return math.inf

    def listed(self, most: int, harmful: Array) -> Array | None:
        """The vertices that can be worst, as rows, or None if there are more than `most`.

        `harmful` marks the directions that cannot lower the cost.
        """
        if not self.width:
            return self.center[None]
        candidates = _CANDIDATES_PER_VERTEX * most
        z = self._packings(candidates, harmful) if self.is_binary else self._corners(candidates)
        return None if z is None or not 0 < len(z) <= most else self.center + z @ self.directions.T

    def _packings(self, most: int, harmful: Array) -> Array | None:
        """Each feasible binary z to which no `harmful` direction can be added, as rows.

        A harmful direction is one that cannot lower the cost, so a z with room for one more is
        dominated.

        Returns None once more than `most` candidates have been generated.
        """
        matrix, maximal, seen = self.matrix.toarray(), [], 0
        waiting: list[list[int]] = [[]]
        while waiting:
            chosen = waiting.pop()
            full = matrix[:, chosen].sum(axis=1) + 1 > self.limit
            fits = ~matrix[full].any(axis=0)
            if not (fits & harmful).any():
                maximal.append(chosen)
            later = [k for k in np.flatnonzero(fits).tolist() if not chosen or k > chosen[-1]]
            if (seen := seen + len(later)) > most:
                return None
            waiting += [[*chosen, k] for k in later]
        z = np.zeros((len(maximal), self.width))
        for row, chosen in zip(z, maximal, strict=True):
            row[chosen] = 1
        return z

    def _corners(self, most: int) -> Array | None:
        """The polyhedron's vertices in z, from each square subsystem of its inequalities.

        Returns None if solving all those systems would take too long, in proportion to `most`, the
        number of candidate vertices that the caller allows.
        """
        if math.comb(len(self.limit), self.width) * self.width**2 > 100 * most:
            return None
        matrix = self.matrix.toarray()
        sides = np.array(list(itertools.combinations(range(len(matrix)), self.width)))
        sides = sides[np.linalg.matrix_rank(matrix[sides]) == self.width]
        z = np.linalg.solve(matrix[sides], self.limit[sides][..., None])[..., 0]
        z = z[(z @ matrix.T <= self.limit + 100 * _ROUNDING).all(axis=1)]
        return z[np.unique(z.round(9), axis=0, return_index=True)[1]]

    def greatest(
        self, slope: cp.Expression, least: Array, most: Array
    ) -> tuple[cp.Expression, Formula]:
        """A mixed-integer model of the maximum of slope @ z over the set, for a variable `slope`.

        The slope must lie between `least` and `most`. Returns the expression for the set's point,
        and a pair of the expression to maximise and its constraints.
        """
        z, gain = cp.Variable(self.width, boolean=self.is_binary), cp.Variable(self.width)
        # McCormick's upper envelopes of each product slope · z, which are exact for binary z.
        rows = [gain <= cp.multiply(most, z), gain <= slope + cp.multiply(least, z - 1)]
        if (can_bind := (self.matrix.sum(axis=1) > self.limit) | (not self.is_binary)).any():
            rows.append(self.matrix[can_bind] @ z <= self.limit[can_bind])
        if not self.is_binary:
            # For continuous z, the KKT conditions of the linear program in z are imposed, with
            # complementarity as SOS1 pairs. The bilinear value then equals the dual objective,
            # which is linear.
            pairs = Sos1Pairs(len(self.limit), nonneg=True)
            rows += [
                self.matrix.T @ pairs[0] == slope,
                pairs[1] == self.limit - self.matrix @ z,
                cp.sum(gain) == self.limit @ pairs[0],
            ]
        return self.center + self.directions @ z, (cp.sum(gain), rows)


def _flat(values: Array) -> Array:
    """`values` flattened in column-major order, as cvxpy does."""
    return values.ravel(order="F")


def center_of(regions: Sequence[Vertices]) -> Array:
    """The data vector at which every z is zero. Like every case, it ends in a constant one."""
    return np.concatenate([*(region.center for region in regions), [1]])


def directions_of(regions: Sequence[Vertices]) -> sp.csr_array:
    """The matrix that maps the z of all regions to the change in the data vector."""
    blocks = [region.directions for region in regions]
    return sp.csr_array(sp.block_diag([*blocks, sp.csr_array((1, 0))]))


def by_region(values: Array, regions: Sequence[Vertices]) -> list[Array]:
    """Split `values`, which has an entry for each direction, into an array for each region."""
    return np.split(values, np.cumsum([region.width for region in regions])[:-1])

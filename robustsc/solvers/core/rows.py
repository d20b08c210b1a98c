"""Linear rows, and convex constraints that are enforced through such rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array

# (entries, points) -> (slopes, intercepts) of each entry's convex function at its point. The
# entries run along the last axis of the points.
Tangent = Callable[[Array, Array], tuple[Array, Array]]


def _widen(matrix: sp.csr_array, width: int) -> sp.csr_array:
    parts = matrix.data, matrix.indices, matrix.indptr
    return sp.csr_array(parts, shape=(matrix.shape[0], width))


def scaled(matrix: sp.csr_array, rows: Array | float, columns: Array | float) -> sp.csr_array:
    """Each entry times the factors of its row and its column."""
    matrix = sp.csr_array(matrix)
    left, right = (
        np.broadcast_to(f, n) for f, n in zip((rows, columns), matrix.shape, strict=True)
    )
    data = matrix.data * np.repeat(left, np.diff(matrix.indptr)) * right[matrix.indices]
    return sp.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def singleton_rows(matrix: sp.csr_array, among: Array | bool = True) -> tuple[Array, Array, Array]:
    """The rows `among` these that have one entry, and so are bounds; their columns and entries."""
    rows = np.flatnonzero((np.diff(matrix.indptr) == 1) & among)
    return rows, matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]


@dataclass(frozen=True)
class Affine:
    """x ↦ matrix @ x + offset."""

    matrix: sp.csr_array
    offset: Array

    @classmethod
    def columns(cls, start: int, count: int, width: int) -> Self:
        return cls(sp.eye_array(count, width, k=start, format="csr"), np.zeros(count))

    @classmethod
    def constant(cls, values: Array, width: int) -> Self:
        return cls(sp.csr_array((len(values), width)), values)

    def __call__(self, x: Array) -> Array:
        return self.matrix @ x + self.offset

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, rows: Array | slice) -> "Affine":
        return Affine(self.matrix[rows], self.offset[rows])

    def in_units(self, columns: Array) -> "Affine":
        return Affine(scaled(self.matrix, 1.0, columns), self.offset)

    def widened(self, width: int) -> "Affine":
        return Affine(_widen(self.matrix, width), self.offset)


@dataclass(frozen=True)
class Rows:
    """matrix @ x ≤ limit, with equality where `equal`."""

    matrix: sp.csr_array
    limit: Array
    equal: Array

    @classmethod
    def at_most(cls, matrix: sp.csr_array, limit: Array) -> Self:
        return cls(sp.csr_array(matrix), limit, np.zeros(len(limit), dtype=bool))

    @classmethod
    def stack(cls, parts: Sequence["Rows"], width: int = 0) -> Self:
        """Join `parts`; the narrower ones do not use the last columns."""
        width = max([width, *(part.matrix.shape[1] for part in parts)])
        parts = [part for part in parts if len(part)]
        if len(parts) == 1:
            return cls(_widen(parts[0].matrix, width), parts[0].limit, parts[0].equal)
        if not parts:
            return cls.at_most(sp.csr_array((0, width)), np.zeros(0))
        return cls(
            sp.vstack([_widen(part.matrix, width) for part in parts], format="csr"),
            np.concatenate([part.limit for part in parts]),
            np.concatenate([part.equal for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.limit)

    def __getitem__(self, rows: Array) -> "Rows":
        return Rows(self.matrix[rows], self.limit[rows], self.equal[rows])

    @property
    def floor(self) -> Array:
        return np.where(self.equal, self.limit, -np.inf)

    def hold(self, x: Array, play: Array, room: Array | float = 0.0) -> bool:
        """Whether each row holds once each x moves by its `play`, and each limit by its `room`."""
        excess = self.matrix @ x - self.limit
        excess = np.where(self.equal, np.abs(excess), excess)
        return bool((excess <= abs(self.matrix) @ play + room).all())


@dataclass(frozen=True)
class Curves:
    """height ≥ weight · f(argument / weight), entry by entry, for convex functions f of one number.

    A tangent f(r) ≥ a r + b gives the valid row height ≥ a · argument + b · weight. Expected
    leftover, squares, and second-order and exponential cones all take this form. With a greater
    `precision`, the rows and their violations count so many times more against any tolerance.
    """

    argument: Affine
    weight: Affine
    height: Affine
    tangent: Tangent
    precision: float = 1.0

    def __len__(self) -> int:
        return len(self.height)

    def widened(self, width: int) -> "Curves":
        parts = self.argument, self.weight, self.height
        argument, weight, height = (part.widened(width) for part in parts)
        return Curves(argument, weight, height, self.tangent, self.precision)

    def cuts(self, entries: Array, points: Array) -> Rows:
        """The tangent of each of `entries` at its point."""
        slope, intercept = self.tangent(entries, points)
        places, sides = np.arange(len(entries)), self._sides
        mix = sp.csr_array(
            (
                self.precision * np.concatenate([slope, intercept, -np.ones(len(entries))]),
                (np.tile(places, 3), np.add.outer(len(self) * np.arange(3), entries).ravel()),
            ),
            (len(entries), 3 * len(self)),
        )
        return Rows.at_most(mix @ sides.matrix, -(mix @ sides.offset))

    @cached_property
    def _sides(self) -> Affine:
        parts = self.argument, self.weight, self.height
        return Affine(
            sp.vstack([p.matrix for p in parts], format="csr"),
            np.concatenate([p.offset for p in parts]),
        )

    def separate(self, x: Array, tolerance: float) -> Rows:
        """The tangents that cut `x` off by more than `tolerance`."""
        points, misses = self._misses(x)
        entries = np.flatnonzero(misses > tolerance)
        return self.cuts(entries, points[entries])

    def violation(self, x: Array) -> float:
        return float(self._misses(x)[1].max(initial=0))

    def _misses(self, x: Array) -> tuple[Array, Array]:
        argument, weight, height = self.argument(x), self.weight(x), self.height(x)
        points = argument / np.maximum(weight, 1e-12)
        slope, intercept = self.tangent(np.arange(len(self)), points)
        miss = slope * argument + intercept * weight - height
        return points, self.precision * miss / (1 + np.abs(height))

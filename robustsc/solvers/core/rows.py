"""Linear rows, and convex constraints that are enforced through such rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array

# A function that gives tangents of convex functions: (entries, points) -> (slopes, intercepts).
# `entries` says which functions are meant, and runs along the last axis of `points`.
Tangent = Callable[[Array, Array], tuple[Array, Array]]


def _widen(matrix: sp.csr_array, width: int) -> sp.csr_array:
    parts = matrix.data, matrix.indices, matrix.indptr
    return sp.csr_array(parts, shape=(matrix.shape[0], width))


def scaled(matrix: sp.csr_array, rows: Array | float, columns: Array | float) -> sp.csr_array:
    """A copy of `matrix` with each entry multiplied by the factors of its row and its column."""
    matrix = sp.csr_array(matrix)
    left, right = (
        np.broadcast_to(f, n) for f, n in zip((rows, columns), matrix.shape, strict=True)
    )
    data = matrix.data * np.repeat(left, np.diff(matrix.indptr)) * right[matrix.indices]
    return sp.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def singleton_rows(matrix: sp.csr_array, among: Array | bool = True) -> tuple[Array, Array, Array]:
    """The rows that have a single entry, and so act as bounds, within the mask `among`.

    Returns the indices of these rows, the column of each, and its coefficient.
    """
    rows = np.flatnonzero((np.diff(matrix.indptr) == 1) & among)
    return rows, matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]


@dataclass(frozen=True)
class Affine:
    """The affine map x ↦ matrix @ x + offset."""

    matrix: sp.csr_array
    offset: Array

    @classmethod
    def columns(cls, start: int, count: int, width: int) -> Self:
        """The map that selects `count` consecutive columns from `start`, out of `width`."""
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
        """The same map as a function of the scaled variables x', where x = `columns` · x'."""
        return Affine(scaled(self.matrix, 1.0, columns), self.offset)

    def widened(self, width: int) -> "Affine":
        return Affine(_widen(self.matrix, width), self.offset)


@dataclass(frozen=True)
class Rows:
    """The linear constraints matrix @ x ≤ limit, with equality where `equal`."""

    matrix: sp.csr_array
    limit: Array
    equal: Array

    @classmethod
    def at_most(cls, matrix: sp.csr_array, limit: Array) -> Self:
        return cls(sp.csr_array(matrix), limit, np.zeros(len(limit), dtype=bool))

    @classmethod
    def stack(cls, parts: Sequence["Rows"], width: int = 0) -> Self:
        """Stack `parts`, padded on the right with empty columns to the widest or to `width`."""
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
        """The lower limit of each row: `limit` for an equality, and else −∞."""
        return np.where(self.equal, self.limit, -np.inf)

    def hold(self, x: Array, play: Array, room: Array | float = 0.0) -> bool:
        """Whether all rows hold, if each column may be off by its `play` and each row by `room`."""
        excess = self.matrix @ x - self.limit
        excess = np.where(self.equal, np.abs(excess), excess)
        return bool((excess <= abs(self.matrix) @ play + room).all())


@dataclass(frozen=True)
class Curves:
    """The constraints height ≥ weight · f(argument / weight), for convex functions f of one number.

    Each entry is one such constraint, the epigraph of the perspective of its f. A tangent
    f(r) ≥ a r + b gives the valid row height ≥ a · argument + b · weight. Expected leftover,
    squares, and second-order and exponential cones all take this form.

    The tangent rows and their violations are multiplied by `precision`, so a greater value tightens
    every tolerance on them by that factor.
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
        """The rows that state the tangent of curve `entries[k]` at `points[k]`, for each k."""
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
        """The argument, the weight and the height, stacked into one map."""
        parts = self.argument, self.weight, self.height
        return Affine(
            sp.vstack([p.matrix for p in parts], format="csr"),
            np.concatenate([p.offset for p in parts]),
        )

    def separate(self, x: Array, tolerance: float) -> Rows:
        """The tangents that cut `x` off by more than `tolerance`."""
        points, violations = self._violations(x)
        entries = np.flatnonzero(violations > tolerance)
        return self.cuts(entries, points[entries])

    def violation(self, x: Array) -> float:
        return float(self._violations(x)[1].max(initial=0))

    def _violations(self, x: Array) -> tuple[Array, Array]:
        """For each entry, the ratio argument / weight at `x` and the relative violation there."""
        argument, weight, height = self.argument(x), self.weight(x), self.height(x)
        points = argument / np.maximum(weight, 1e-12)
        slope, intercept = self.tangent(np.arange(len(self)), points)
        violation = slope * argument + intercept * weight - height
        return points, self.precision * violation / (1 + np.abs(height))

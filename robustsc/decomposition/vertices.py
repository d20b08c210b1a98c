"""Uncertainty sets in the form that the search for a worst case needs."""

from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from robustsc._arrays import unit_for
from robustsc._checks import Array, number
from robustsc.sets import Box, Budget, Polyhedron
from robustsc.solvers.expressions import Exclusive, Formula


@dataclass(frozen=True)
class Failures:
    """Vectors of zeros and at most `count` ones, which are only where `among` holds."""

    count: int
    among: ArrayLike = True

    def __post_init__(self) -> None:
        if number("the number of failures", self.count, least=0) % 1:
            raise ValueError(f"the number of failures must be whole, not {self.count}")


@dataclass(frozen=True)
class Vertices:
    """The points center + directions @ z with matrix @ z ≤ limit and low ≤ z ≤ high.

    A convex recourse cost is greatest at a vertex, and those of most sets have binary z.
    """

    center: Array
    directions: sp.csr_array
    matrix: sp.csr_array
    limit: Array
    low: Array
    high: Array
    is_binary: bool
    start: Array

    @classmethod
    def of(cls, region: Any, size: int) -> Self:
        identity = sp.eye_array(size, format="csr")
        if isinstance(region, Failures):
            directions = identity[np.broadcast_to(np.ravel(region.among), size).astype(bool)].T
            return cls._binary(
                np.zeros(size), directions, np.ones((1, directions.shape[1])), [region.count]
            )
        if not isinstance(region, Box | Polyhedron):
            raise ValueError(
                "a worst case is found over Failures, a Box, a Budget or a Polyhedron, not "
                f"{region!r}"
            )
        if region._own_shape not in ((), (size,)):
            raise ValueError(
                f"the set has the shape {region._own_shape}, but there are {size} uncertain numbers"
            )
        if isinstance(region, Polyhedron):
            low, high = region.minimizer(np.eye(size)), region.maximizer(np.eye(size))
            ends = low.diagonal(), high.diagonal()
            return cls(
                np.zeros(size),
                identity,
                sp.csr_array(region.A),
                np.asarray(region.b),
                *ends,
                False,
                (low + high).mean(axis=0) / 2,
            )
        gamma = float(np.asarray(region.gamma)) if isinstance(region, Budget) else size
        # An entry moves up or down, wholly or by gamma's fraction.
        steps = [1, -1, gamma % 1, -(gamma % 1)][: 4 if gamma % 1 else 2]
        directions = sp.kron([steps], sp.diags_array(np.broadcast_to(region.deviation, size)))
        is_whole = np.repeat(np.abs(steps) == 1, size)
        matrix = sp.vstack(
            [
                sp.hstack([identity] * len(steps)),
                sp.csr_array(1.0 * np.array([is_whole, ~is_whole])),
            ]
        )
        return cls._binary(
            np.broadcast_to(region.center, size),
            directions,
            matrix,
            [*np.ones(size), gamma // 1, 1],
        )

    @classmethod
    def _binary(cls, center: Array, directions: Any, matrix: Any, limit: Any) -> Self:
        zeros = np.zeros(directions.shape[1])
        return cls(
            center,
            sp.csr_array(directions),
            sp.csr_array(matrix),
            np.array(limit, dtype=float),
            zeros,
            zeros + 1,
            True,
            center,
        )

    def in_own_units(self) -> tuple[float, Self]:
        """A unit in which the points are of an ordinary size, and this set in that unit."""
        unit = unit_for(np.abs(self.center) + abs(self.directions) @ (self.high - self.low) / 2)
        names = ("center", "directions") if self.is_binary else ("limit", "low", "high")
        return unit, replace(self, **{n: getattr(self, n) / unit for n in ("start", *names)})

    def greatest(
        self, slope: cp.Expression, least: Array, most: Array
    ) -> tuple[cp.Expression, Formula]:
        """A point of the set, and slope @ point, for a slope between `least` and `most`."""
        if not len(self.low):
            return cp.Constant(self.center), (self.center @ slope, [])
        z, gain = cp.Variable(len(self.low), boolean=self.is_binary), cp.Variable(len(self.low))
        along, up, down = (
            self.directions.T @ slope,
            self.directions.T.maximum(0),
            self.directions.T.minimum(0),
        )
        # McCormick's upper envelopes, which are exact for binaries.
        rows = [self.matrix @ z <= self.limit] + [
            gain <= cp.multiply(end, along) + cp.multiply(bound, z - end)
            for end, bound in (
                (self.low, up @ most + down @ least),
                (self.high, up @ least + down @ most),
            )
        ]
        if not self.is_binary:
            # The KKT conditions of the linear program in z make its value that of its dual.
            pairs = Exclusive(len(self.limit), nonneg=True)
            rows += [
                self.matrix.T @ pairs[0] == along,
                pairs[1] == self.limit - self.matrix @ z,
                cp.sum(gain) == self.limit @ pairs[0],
            ]
        return self.center + self.directions @ z, (self.center @ slope + cp.sum(gain), rows)

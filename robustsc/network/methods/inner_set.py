"""A curved ambiguity set, approximated from inside by the worst distributions found so far.

A smaller set overstates every plan, so bounds stay valid. The model stays a linear program, which
is far quicker to refine than one with a cone, and always gives multipliers.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.ambiguity import Ambiguity
from robustsc.solvers.cvxpy_bridge.expressions import Formula

_MOST_KEPT = 100


class InnerSet:
    """`current` is the set itself if that is a polyhedron."""

    def __init__(self, ambiguity: Ambiguity, nominal: Array) -> None:
        least, rows = ambiguity.least_expectation(cp.Variable(len(nominal)), nominal)
        is_linear = cp.Problem(cp.Maximize(least), rows).is_lp()
        self.current = ambiguity if is_linear else _Hull(nominal[None, :])

    def add(self, *distributions: Array) -> None:
        if isinstance(self.current, _Hull):
            self.current = _Hull(np.vstack([self.current.points[-_MOST_KEPT:], *distributions]))


@dataclass(frozen=True, repr=False, eq=False)
class _Hull(Ambiguity):
    """The mixtures of the rows of `points`."""

    points: Array

    def constraints(self, p: cp.Variable, nominal: Array) -> list[cp.Constraint]:
        return [p == self.points.T @ cp.Variable(len(self.points), nonneg=True)]

    def _dual(self, values: cp.Variable, nominal: Array) -> Formula:
        least = cp.Variable()
        return least, [least <= self.points @ values]

    def _minimizer(self, values: Array, nominal: Array) -> Array:
        return self.points[np.argmin(self.points @ values)]

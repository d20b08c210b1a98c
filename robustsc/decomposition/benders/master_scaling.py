"""Scales the master for its solver, with an objective unit that suits the optimum's magnitude."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from robustsc._checks import Array
from robustsc.decomposition.cost_caps import CappedProgram
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows, scaled

# The objective unit is chosen so that the optimum is at most `_LARGEST` units.
# The unit is a power of `_STEP`, so that it seldom changes as the estimate of the optimum does.
_LARGEST, _STEP = 2.0**22, 2.0**10
# The largest cost or coefficient in the scaled master. Larger costs are capped where that is valid,
# and rows with larger coefficients are scaled down.
_STEEPEST = 2.0**30


@dataclass(frozen=True)
class MasterScaling:
    """A scaling of the master in which all costs are counted in `unit`.

    It applies to the objective, to the epigraph columns, which start at the index `first_cost`, and
    to the rows that contain those columns.
    """

    unit: float
    first_cost: int

    @classmethod
    def suiting(cls, size: float, first_cost: int) -> Self:
        """The scaling for an optimum whose magnitude is about `size`."""
        excess = size / _LARGEST if math.isfinite(size) else 1.0
        return cls(_STEP ** math.ceil(math.log(max(excess, 1.0), _STEP)), first_cost)

    def program(self, master: Program, cost_cap: float = math.inf) -> Program:
        """The scaled master, relaxed by capping its cost coefficients.

        The cap is the smaller of `cost_cap`, in the model's units, and `_STEEPEST`, in scaled ones.
        """
        restated = replace(
            master, cost=master.cost * self._columns(master.size), rows=self.rows(master.rows)
        )
        return CappedProgram.of(restated, self.unit, min(cost_cap / self.unit, _STEEPEST)).program

    def rows(self, rows: Rows) -> Rows:
        """`rows` in the scaled master's units, with no coefficient larger than `_STEEPEST`."""
        matrix = rows.matrix
        if self.unit == 1 and np.abs(matrix.data).max(initial=0) <= _STEEPEST:
            return rows
        shrink = np.where(abs(matrix[:, self.first_cost :]).sum(axis=1) > 0, 1 / self.unit, 1)
        matrix = scaled(matrix, shrink, self._columns(matrix.shape[1]))
        steepest = abs(matrix).max(axis=1).toarray().ravel()
        further = 2.0 ** -np.ceil(np.log2(np.maximum(steepest / _STEEPEST, 1)))
        return Rows(scaled(matrix, further, 1.0), rows.limit * shrink * further, rows.equal)

    def point(self, x: Array) -> Array:
        """A point of the scaled master, converted back to the model's units."""
        return x * self._columns(len(x))

    def _columns(self, width: int) -> Array:
        return np.where(np.arange(width) < self.first_cost, 1, self.unit)

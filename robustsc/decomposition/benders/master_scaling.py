"""The master as a solver sees it, with money in a unit that suits the size of the optimum."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from robustsc._checks import Array
from robustsc.decomposition.cost_caps import CappedProgram
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows, scaled

# The optimum is kept below this many units, and the unit changes in these steps.
_LARGEST, _STEP = 2.0**22, 2.0**10
# No cost or coefficient is larger than this.
_STEEPEST = 2.0**30


@dataclass(frozen=True)
class MasterScaling:
    """Columns from `first_cost` on, the rows that hold them, and the objective count in `unit`."""

    unit: float
    first_cost: int

    @classmethod
    def suiting(cls, size: float, first_cost: int) -> Self:
        excess = size / _LARGEST if math.isfinite(size) else 1.0
        return cls(_STEP ** math.ceil(math.log(max(excess, 1.0), _STEP)), first_cost)

    def program(self, master: Program, dearest: float = math.inf) -> Program:
        """A relaxation, in which nothing costs more than `dearest` or the solver can bear."""
        restated = replace(
            master, cost=master.cost * self._columns(master.size), rows=self.rows(master.rows)
        )
        return CappedProgram.of(restated, self.unit, min(dearest / self.unit, _STEEPEST)).program

    def rows(self, rows: Rows) -> Rows:
        matrix = rows.matrix
        if self.unit == 1 and np.abs(matrix.data).max(initial=0) <= _STEEPEST:
            return rows
        shrink = np.where(abs(matrix[:, self.first_cost :]).sum(axis=1) > 0, 1 / self.unit, 1)
        matrix = scaled(matrix, shrink, self._columns(matrix.shape[1]))
        steepest = abs(matrix).max(axis=1).toarray().ravel()
        further = 2.0 ** -np.ceil(np.log2(np.maximum(steepest / _STEEPEST, 1)))
        return Rows(scaled(matrix, further, 1.0), rows.limit * shrink * further, rows.equal)

    def point(self, x: Array) -> Array:
        """A solver's point, in the model's money."""
        return x * self._columns(len(x))

    def _columns(self, width: int) -> Array:
        return np.where(np.arange(width) < self.first_cost, 1, self.unit)

"""Costs that stand for "never", capped so that the ordinary ones beside them are not lost.

A lower cost on a column that cannot be negative is a relaxation, so every cut stays valid. It is
exact wherever the column goes unused, and a scenario that needs the column gets a higher ceiling.
"""

import numpy as np

from robustsc._checks import Array
from robustsc.decomposition.stages import Recourse
from robustsc.solvers.cvxpy_bridge.parametric import varying

# In the model's units, where an ordinary cost is about one.
LOWEST, _STEP = 2.0**10, 2.0**8


class Ceilings:
    """
    Attributes
    ----------
    applies
        Whether any cost may be capped.
    """

    def __init__(self, recourse: Recourse) -> None:
        program = recourse.program
        self._columns = _is_nonnegative(recourse) & ~program.is_entangled
        may_be_dear = varying(recourse.cost) | (program.cost > LOWEST)
        self.applies = bool((self._columns & may_be_dear).any())

    def capped(self, costs: Array, levels: Array) -> Array:
        """`costs` has a row for each of `levels`, or one for all."""
        if not self.applies:
            return costs
        # No ceiling is so low that a revenue would pay for it.
        lowest = np.maximum(LOWEST, -16 * costs.min(axis=1))
        ceiling = (lowest * _STEP**levels)[:, None]
        # The logarithm keeps the order of the costs above the ceiling.
        capped = ceiling * (1 + np.log(np.maximum(costs / ceiling, 1)) / 16)
        return np.where(self._columns & (costs > ceiling), capped, costs)


def _is_nonnegative(recourse: Recourse) -> Array:
    """By a column's own bound, or by a row that says only that."""
    matrix, found = recourse.program.rows.matrix, recourse.program.lower >= 0
    is_plain = (np.diff(matrix.indptr) == 1) & (abs(recourse.limit).sum(axis=1) == 0)
    is_plain[recourse.technology.rows] = False
    entries = matrix.indptr[:-1][is_plain]
    found[matrix.indices[entries[matrix.data[entries] < 0]]] = True
    return found

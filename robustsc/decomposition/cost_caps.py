"""Costs that stand for "never", capped so that the ordinary ones beside them are not lost.

A lower cost on a column that cannot be negative is a relaxation, so every cut stays valid. It is
exact wherever the column goes unused, and a scenario that needs the column gets a higher ceiling.

Prohibitive costs in the worst-case search, cut down to what a solver can resolve.

A capped cost is a relaxation, so its bound holds, and it is exact for a point that does not pay it.
Where a point does, money is counted in a larger unit, which lifts the cap.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from robustsc._arrays import typical
from robustsc._checks import Array
from robustsc.decomposition.two_stage import Recourse
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import singleton_rows
from robustsc.solvers.core.thresholds import PROHIBITIVE
from robustsc.solvers.cvxpy_bridge.parametric import varying

# A scenario's cap starts at `PROHIBITIVE`, and grows by this factor each time that it is lifted.
_CAP_GROWTH = 2.0**8

# The greatest cost in units of money, and the factor from one unit to the next.
CAP, STEP = 2.0**13, 2.0**5
# Below this, a quantity is a solver's rounding.
_NOISE = 1e-8


class ScenarioCostCaps:
    """
    Attributes
    ----------
    applies
        Whether any cost may be capped.
    """

    def __init__(self, recourse: Recourse) -> None:
        program = recourse.program
        self._columns = _is_nonnegative(recourse) & ~program.is_nonlinear
        may_be_dear = varying(recourse.cost) | (program.cost > PROHIBITIVE)
        self.applies = bool((self._columns & may_be_dear).any())

    def capped(self, costs: Array, levels: Array) -> Array:
        """`costs` has a row for each of `levels`, or one for all."""
        if not self.applies:
            return costs
        # No ceiling is so low that a revenue would pay for it.
        lowest = np.maximum(PROHIBITIVE, -16 * costs.min(axis=1))
        ceiling = (lowest * _CAP_GROWTH**levels)[:, None]
        # The logarithm keeps the order of the costs above the ceiling.
        capped = ceiling * (1 + np.log(np.maximum(costs / ceiling, 1)) / 16)
        return np.where(self._columns & (costs > ceiling), capped, costs)


def _is_nonnegative(recourse: Recourse) -> Array:
    """By a column's own bound, or by a row that says only that."""
    is_zero = abs(recourse.limit).sum(axis=1) == 0
    is_zero[recourse.technology.rows] = False
    _, columns, entries = singleton_rows(recourse.program.rows.matrix, is_zero)
    is_nonnegative = recourse.program.lower >= 0
    is_nonnegative[columns[entries < 0]] = True
    return is_nonnegative


@dataclass(frozen=True)
class CappedProgram:
    """A `program` whose costs count in `money`, and are capped in the columns `cut`.

    Attributes
    ----------
    cheapest
        The bound at which each of those columns costs least.
    """

    program: Program
    money: float
    cut: Array
    cheapest: Array

    @classmethod
    def of(cls, program: Program, money: float, cap: float = CAP) -> Self:
        cost = program.cost / money
        cut = np.flatnonzero((np.abs(cost) > cap) & can_be_capped(program))
        cheapest, capped = _cheapest(program)[cut], cost.copy()
        capped[cut] = cap * np.sign(cost[cut])
        offset = program.offset / money + float((cost - capped)[cut] @ cheapest)
        return cls(replace(program, cost=capped, offset=offset), money, cut, cheapest)

    def is_paid_by(self, x: Array) -> bool:
        return bool((np.abs(x[self.cut] - self.cheapest) > _NOISE).any())

    def without_noise(self, x: Array) -> Array:
        """For a point that pays no capped cost, since the true cost would blow its rounding up."""
        x = x.copy()
        x[self.cut] = self.cheapest
        return x

    def restricted(self) -> Program:
        """With the capped columns barred. Its optimum is at least the true one."""
        program = self.program
        lower, upper = self.without_noise(program.lower), self.without_noise(program.upper)
        return replace(program, lower=lower, upper=upper)


def can_be_capped(program: Program) -> Array:
    """The columns that never earn anything."""
    return np.sign(program.cost) * np.nan_to_num(_cheapest(program)) >= 0


def ordinary_sizes(values: Array) -> Array:
    """The sizes of those `values` that are neither zero nor prohibitive beside the small ones."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not sizes.size:
        return sizes
    return sizes[sizes <= PROHIBITIVE * np.quantile(sizes, 0.1, method="lower")]


def ordinary_size(values: Array) -> float:
    """A power of two that is typical of the `ordinary_sizes`."""
    return typical(ordinary_sizes(values))


def least_money(ordinary: float, *programs: Program) -> float:
    """The `ordinary` unit, unless a cost that cannot be capped would be too large in it."""
    largest = max(np.abs(each.cost[~can_be_capped(each)]).max(initial=0) for each in programs)
    return max(ordinary, typical([largest / CAP**2]) if largest else 0)


def _cheapest(program: Program) -> Array:
    return np.where(program.cost > 0, program.lower, program.upper)

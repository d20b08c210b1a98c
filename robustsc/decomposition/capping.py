"""Prohibitive costs in the worst-case search, cut down to what a solver can resolve.

A capped cost is a relaxation, so its bound holds, and it is exact for a point that does not pay it.
Where a point does, money is counted in a larger unit, which lifts the cap.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import typical, whole_below
from robustsc._checks import Array
from robustsc.solvers.curves import Rows
from robustsc.solvers.program import Program

# The greatest cost in units of money, and the factor from one unit to the next.
CAP, STEP = 2.0**13, 2.0**5
# Below this, a quantity is a solver's rounding.
_NOISE = 1e-8


@dataclass(frozen=True)
class Capped:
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
    def of(cls, program: Program, money: float) -> Self:
        cost = program.cost / money
        cut = np.flatnonzero((np.abs(cost) > CAP) & can_be_capped(program))
        cheapest, capped = _cheapest(program)[cut], cost.copy()
        capped[cut] = CAP * np.sign(cost[cut])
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


def usual(values: Array) -> float:
    """The typical size of `values`, in which those that stand for "never" have no say."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes):
        return 1.0
    return typical(sizes[sizes <= CAP * np.quantile(sizes, 0.1, method="lower")])


def least_money(ordinary: float, *programs: Program) -> float:
    """The `ordinary` unit, unless a cost that cannot be capped would be too large in it."""
    largest = max(np.abs(each.cost[~can_be_capped(each)]).max(initial=0) for each in programs)
    return max(ordinary, typical([largest / CAP**2]) if largest else 0)


def with_stated_bounds(program: Program, unknown: sp.csr_array) -> tuple[Program, Array]:
    """Rows of one column become its bounds, which shows where its cost can be capped.

    `unknown` has the terms of each row that are not the program's. Also returns the rows kept.
    """
    rows, matrix = program.rows, sp.csr_array(program.rows.matrix, copy=True)
    matrix.eliminate_zeros()
    single = np.flatnonzero((np.diff(matrix.indptr) == 1) & (abs(unknown).sum(axis=1) == 0))
    column, value = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
    end, lower, upper = rows.limit[single] / value, program.lower.copy(), program.upper.copy()
    absolute = _absolute_values(replace(rows, matrix=matrix), unknown)
    lower[absolute] = lower[absolute].clip(min=0)
    floors, caps = (value < 0) | rows.equal[single], (value > 0) | rows.equal[single]
    np.maximum.at(lower, column[floors], end[floors])
    np.minimum.at(upper, column[caps], end[caps])
    lower = np.where(program.integer, -whole_below(-lower), lower)
    upper = np.where(program.integer, whole_below(upper), upper)
    # Bounds that cross are left to the solver, which knows rounding from infeasibility.
    crossed = lower > upper
    lower[crossed], upper[crossed] = program.lower[crossed], program.upper[crossed]
    kept = np.setdiff1d(np.arange(len(rows)), single[~crossed[column]])
    return replace(program, rows=rows[kept], lower=lower + 0.0, upper=upper + 0.0), kept


def _absolute_values(rows: Rows, unknown: sp.csr_array) -> Array:
    """The columns t whose only rows are t ≥ e and t ≥ −e, which is how cvxpy states |e|."""
    by_column = sp.csc_array(rows.matrix)
    twice = np.flatnonzero(np.diff(by_column.indptr) == 2)
    pairs = sp.csr_array(by_column[:, twice].T)
    is_floor = (pairs.data < 0).reshape(-1, 2).all(axis=1)
    pairs.data = -1 / pairs.data
    sums = pairs @ sp.hstack([rows.matrix, unknown, sp.csr_array(rows.limit[:, None])])
    return twice[is_floor & ((sums != 0).sum(axis=1) == 1)]


def _cheapest(program: Program) -> Array:
    return np.where(program.cost > 0, program.lower, program.upper)

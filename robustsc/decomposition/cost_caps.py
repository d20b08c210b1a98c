"""Caps on prohibitive costs, so that a solver does not lose the ordinary costs beside them.

Modellers write "never" as a huge cost. Lowering the cost of a column that cannot be negative
relaxes the problem, so every cut and dual bound stays valid. The relaxation is exact at any point
that leaves the column unused. Where a point does use it, the cap is raised:

- In Benders decomposition (`ScenarioCostCaps`), the scenario concerned moves to a higher cap.
- In the worst-case search (`CappedProgram`), the cap is a fixed number of objective units, so it is
  raised by counting the objective in a larger unit.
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

# The cap on a scenario's cost coefficients starts at `PROHIBITIVE` or more, and grows by this
# factor each time that it is raised because a solution uses a capped column.
_CAP_GROWTH = 2.0**8

# `CAP` is the largest cost coefficient that a `CappedProgram` keeps by default, in objective units.
# `STEP` is the factor by which the objective unit grows when the cap has to be raised.
CAP, STEP = 2.0**13, 2.0**5
# A capped column within this distance of its cheapest bound counts as unused, since the difference
# is the solver's rounding.
_NOISE = 1e-8


class ScenarioCostCaps:
    """Caps on the costs of a recourse's nonnegative linear columns, at a level for each scenario.

    Attributes
    ----------
    applies
        Whether any cost may need a cap, because it is prohibitive or depends on the scenario.
    """

    def __init__(self, recourse: Recourse) -> None:
        program = recourse.program
        self._columns = _is_nonnegative(recourse) & ~program.is_nonlinear
        may_be_prohibitive = varying(recourse.cost) | (program.cost > PROHIBITIVE)
        self.applies = bool((self._columns & may_be_prohibitive).any())

    def capped(self, costs: Array, levels: Array) -> Array:
        """The costs after capping, where `levels` counts how often each scenario's cap was raised.

        `costs` has a row for each scenario, or a single row for all.
        """
        if not self.applies:
            return costs
        # The cap stays well above the largest revenue (negative cost), so that capping does not
        # make a prohibitive column profitable to use.
        lowest_cap = np.maximum(PROHIBITIVE, -16 * costs.min(axis=1))
        cap = (lowest_cap * _CAP_GROWTH**levels)[:, None]
        # Costs above the cap are compressed by a logarithm instead of being cut off, so that the
        # solver still prefers the cheaper of two prohibitive columns.
        capped = cap * (1 + np.log(np.maximum(costs / cap, 1)) / 16)
        return np.where(self._columns & (costs > cap), capped, costs)


def _is_nonnegative(recourse: Recourse) -> Array:
    """Whether each column is nonnegative, by its bound or by a singleton row with a zero limit."""
    is_zero = abs(recourse.limit).sum(axis=1) == 0
    is_zero[recourse.technology.rows] = False
    _, columns, entries = singleton_rows(recourse.program.rows.matrix, is_zero)
    is_nonnegative = recourse.program.lower >= 0
    is_nonnegative[columns[entries < 0]] = True
    return is_nonnegative


@dataclass(frozen=True)
class CappedProgram:
    """A program whose objective is rescaled, and whose prohibitive costs are capped.

    Attributes
    ----------
    program
        The relaxation with the capped costs.
    objective_unit
        The objective unit: the objective of `program` times this is in the original scale.
    capped_columns
        The indices of the columns whose costs are capped.
    cheapest
        For each capped column, the bound at which it costs least. The offset of `program` makes the
        capped and the true objective agree there.
    """

    program: Program
    objective_unit: float
    capped_columns: Array
    cheapest: Array

    @classmethod
    def of(cls, program: Program, objective_unit: float, cap: float = CAP) -> Self:
        """Divide the objective by `objective_unit`, and cap the sizes of its costs at `cap`."""
        cost = program.cost / objective_unit
        cut = np.flatnonzero((np.abs(cost) > cap) & can_be_capped(program))
        cheapest, capped = _cheapest(program)[cut], cost.copy()
        capped[cut] = cap * np.sign(cost[cut])
        offset = program.offset / objective_unit + float((cost - capped)[cut] @ cheapest)
        return cls(replace(program, cost=capped, offset=offset), objective_unit, cut, cheapest)

    def is_paid_by(self, x: Array) -> bool:
        """Whether `x` pays a capped cost, by moving a capped column off its cheapest bound."""
        return bool((np.abs(x[self.capped_columns] - self.cheapest) > _NOISE).any())

    def without_noise(self, x: Array) -> Array:
        """A copy of `x` with each capped column exactly at its cheapest bound.

        This is for a point that pays no capped cost: the true cost would magnify the solver's
        rounding in those columns into a large error in the objective.
        """
        x = x.copy()
        x[self.capped_columns] = self.cheapest
        return x

    def restricted(self) -> Program:
        """The program with each capped column fixed at its cheapest bound.

        This is a restriction, so its optimum is at least the true one.
        """
        program = self.program
        lower, upper = self.without_noise(program.lower), self.without_noise(program.upper)
        return replace(program, lower=lower, upper=upper)


def can_be_capped(program: Program) -> Array:
    """Whether each column's cost term is nonnegative within its bounds, so never a revenue.

    Only for such a column does a smaller cost coefficient relax the problem.
    """
    return np.sign(program.cost) * np.nan_to_num(_cheapest(program)) >= 0


def ordinary_sizes(values: Array) -> Array:
    """The absolute `values` that are finite, nonzero and not huge beside the smallest tenth."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not sizes.size:
        return sizes
    return sizes[sizes <= PROHIBITIVE * np.quantile(sizes, 0.1, method="lower")]


def ordinary_size(values: Array) -> float:
    """A power of two of the typical size of `values`, ignoring zeros and huge outliers."""
    return typical(ordinary_sizes(values))


def least_objective_unit(ordinary: float, *programs: Program) -> float:
    """The smallest objective unit that suits the `programs`.

    The objective is divided by this unit. It is `ordinary`, the size of a typical cost, unless a
    cost that cannot be capped would then be more than about `CAP` squared.
    """
    largest = max(np.abs(each.cost[~can_be_capped(each)]).max(initial=0) for each in programs)
    return max(ordinary, typical([largest / CAP**2]) if largest else 0)


def _cheapest(program: Program) -> Array:
    """The bound of each column at which its cost term is least."""
    return np.where(program.cost > 0, program.lower, program.upper)

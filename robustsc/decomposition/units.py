"""A user's two-stage model in units that suit the solvers' absolute tolerances."""

import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from robustsc._arrays import typical, unit_for
from robustsc._checks import Array
from robustsc.decomposition.running import Found
from robustsc.decomposition.stages import FirstStage, Recourse
from robustsc.solvers.curves import Rows, scaled

_PROHIBITIVE = 1024


@dataclass(frozen=True)
class Units:
    """Continuous variables and rows count in `quantity`, and both objectives in `money`."""

    quantity: float
    money: float

    @classmethod
    def of(cls, first: FirstStage, recourse: Recourse, data: Array) -> Self:
        """`data` are those of one scenario."""
        own, entries = recourse.program, recourse.technology
        sizes = [recourse.limit @ data, own.lower, own.upper]
        sizes.append((entries.values @ data)[first.program.integer[entries.columns]])
        # Curves come in units of their own.
        quantity = 1.0 if own.curves else unit_for(np.concatenate(sizes))
        columns = np.where(first.program.integer, 1, quantity)
        # Where the recourse is free or only prohibitive, the first stage says what is ordinary.
        prices = [_usual(quantity * (recourse.cost @ data)), _usual(columns * first.program.cost)]
        return cls(quantity, min((typical(each) for each in prices if each.size), default=1.0))

    def first_stage(self, first: FirstStage) -> FirstStage:
        copied, program, columns = copy.copy(first), first.program, self._of_columns(first)
        rows = program.rows
        # A row of integers alone is a count, and no quantity.
        is_quantity = abs(rows.matrix) @ ~program.integer > 0
        shrink = np.where(is_quantity, 1 / self.quantity, 1)
        copied.units, copied.program = (
            columns,
            replace(
                program,
                cost=program.cost * columns / self.money,
                offset=program.offset / self.money,
                rows=Rows(scaled(rows.matrix, shrink, columns), shrink * rows.limit, rows.equal),
                lower=program.lower / columns,
                upper=program.upper / columns,
            ),
        )
        return copied

    def recourse(self, recourse: Recourse, first: FirstStage, data: Array | float = 1) -> Recourse:
        """`data` are the units of a scenario's data, if those are to change too."""
        own, entries, columns = recourse.program, recourse.technology, self._of_columns(first)
        price, shrink = self.quantity / self.money, 1 / self.quantity
        return replace(
            recourse,
            program=replace(
                own, cost=price * own.cost, lower=shrink * own.lower, upper=shrink * own.upper
            ),
            limit=scaled(recourse.limit, shrink, data),
            technology=replace(
                entries, values=scaled(entries.values, shrink * columns[entries.columns], data)
            ),
            cost=scaled(recourse.cost, price, data),
            carried=scaled(recourse.carried, columns / self.money, data),
            offset=scaled(recourse.offset, 1 / self.money, data),
        )

    def undone(self, found: Found) -> Found:
        """What was found in these units, in the user's."""
        found = found.times(self.money)
        return (
            found if found.points is None else replace(found, points=self.quantity * found.points)
        )

    def _of_columns(self, first: FirstStage) -> Array:
        return np.where(first.program.integer, 1, self.quantity)


def _usual(costs: Array) -> Array:
    """The costs that are neither zero nor so high that they stand for "never"."""
    costs = np.abs(costs[costs != 0])
    if not costs.size:
        return costs
    return costs[costs <= _PROHIBITIVE * np.quantile(costs, 0.1, method="lower")]

"""A user's two-stage model in units that suit the solvers' absolute tolerances."""

import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import unit_for
from robustsc._checks import Array
from robustsc.decomposition.running import Found
from robustsc.decomposition.stages import FirstStage, Recourse
from robustsc.solvers.curves import Rows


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
        return cls(quantity, quantity * unit_for(recourse.cost @ data))

    def first_stage(self, first: FirstStage) -> FirstStage:
        scaled, program, columns = copy.copy(first), first.program, self._of_columns(first)
        rows = program.rows
        # A row of integers alone is a count, and no quantity.
        is_quantity = abs(rows.matrix) @ ~program.integer > 0
        shrink = np.where(is_quantity, 1 / self.quantity, 1)
        scaled.units, scaled.program = (
            columns,
            replace(
                program,
                cost=program.cost * columns / self.money,
                offset=program.offset / self.money,
                rows=Rows(_times(shrink, rows.matrix, columns), shrink * rows.limit, rows.equal),
                lower=program.lower / columns,
                upper=program.upper / columns,
            ),
        )
        return scaled

    def recourse(self, recourse: Recourse, first: FirstStage, data: Array | float = 1) -> Recourse:
        """`data` are the units of a scenario's data, if those are to change too."""
        own, entries, columns = recourse.program, recourse.technology, self._of_columns(first)
        price, shrink = self.quantity / self.money, 1 / self.quantity
        return replace(
            recourse,
            program=replace(
                own, cost=price * own.cost, lower=shrink * own.lower, upper=shrink * own.upper
            ),
            limit=_times(shrink, recourse.limit, data),
            technology=replace(
                entries, values=_times(shrink * columns[entries.columns], entries.values, data)
            ),
            cost=_times(price, recourse.cost, data),
            carried=_times(columns / self.money, recourse.carried, data),
            offset=_times(1 / self.money, recourse.offset, data),
        )

    def undone(self, found: Found) -> Found:
        """What was found in these units, in the user's."""
        found = found.times(self.money)
        return (
            found if found.points is None else replace(found, points=self.quantity * found.points)
        )

    def _of_columns(self, first: FirstStage) -> Array:
        return np.where(first.program.integer, 1, self.quantity)


def _times(rows: Array | float, matrix: sp.csr_array, columns: Array | float) -> sp.csr_array:
    left, right = (
        np.broadcast_to(1.0 * f, n) for f, n in zip((rows, columns), matrix.shape, strict=True)
    )
    return sp.csr_array(sp.diags_array(left) @ matrix @ sp.diags_array(right))

"""A recourse's rows of one column, as that column's bounds."""

import numpy as np

from robustsc._checks import Array
from robustsc.solvers.program import Program


class RowBounds:
    """Rows with one recourse variable are its bounds, which the simplex method handles far faster.

    Linking rows such as flow ≤ demand × open are usually most of a model.
    """

    def __init__(self, program: Program) -> None:
        rows, matrix = program.rows, program.rows.matrix
        is_bound = np.diff(matrix.indptr) == 1
        self.general, single = np.flatnonzero(~is_bound), np.flatnonzero(is_bound)
        column, coefficient = (
            matrix.indices[matrix.indptr[single]],
            matrix.data[matrix.indptr[single]],
        )
        self._own, self._sides = (program.lower, program.upper), []
        for sign in (-1, 1):
            left, layers = np.flatnonzero((sign * coefficient > 0) | rows.equal[single]), []
            # A column may have several such rows. In each layer it has one.
            while left.size:
                layer = left[np.unique(column[left], return_index=True)[1]]
                layers.append((column[layer], single[layer], coefficient[layer]))
                left = np.setdiff1d(left, layer)
            self._sides.append(layers)

    def of(self, limit: Array) -> list[Array]:
        """The lower and upper bounds, with a row for each row of `limit`."""
        bounds = [np.tile(own, (len(limit), 1)) for own in self._own]
        for bound, tighter, layers in zip(
            bounds, (np.maximum, np.minimum), self._sides, strict=True
        ):
            for columns, rows, coefficients in layers:
                bound[:, columns] = tighter(bound[:, columns], limit[:, rows] / coefficients)
        return bounds

    def multipliers(self, limit: Array, bounds: list[Array], reduced: Array, duals: Array) -> None:
        """Give each reduced cost to the first row that set the bound at which its column stands."""
        for bound, owed, layers in zip(
            bounds, (reduced.clip(min=0), reduced.clip(max=0)), self._sides, strict=True
        ):
            for columns, rows, coefficients in layers:
                taken = owed[:, columns] * (bound[:, columns] == limit[:, rows] / coefficients)
                duals[:, rows] -= taken / coefficients
                owed[:, columns] -= taken

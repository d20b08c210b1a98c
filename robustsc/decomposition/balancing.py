"""A user's two stages, restated so that coefficients and quantities are near one.

The adversary compares multipliers with costs and shortfalls with tolerances. That is sound only if
no row or column hides a conversion, such as one from grams to tonnes.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from robustsc._arrays import incidence, typical
from robustsc._checks import Array
from robustsc.decomposition.capping import usual
from robustsc.decomposition.costliest import center_of, directions_of
from robustsc.decomposition.stages import FirstStage, Recourse
from robustsc.decomposition.vertices import Vertices
from robustsc.solvers.curves import Rows, scaled

# The least quantity that counts is at least 1 / _HEADROOM units, and so far above any tolerance.
_HEADROOM, _WIDEST_RANGE = 2.0**10, 1e9


def balanced(
    first: FirstStage, recourse: Recourse, regions: Sequence[Vertices]
) -> tuple[FirstStage, Recourse]:
    """Money and the data stay in the user's units."""
    own, links, plan = recourse.program, recourse.technology, first.program
    rows, columns = _equilibrium(own.rows.matrix)
    center, directions = center_of(regions), directions_of(regions)

    def sizes(data_map: sp.csr_array) -> Array:
        return np.abs(data_map @ center) + _greatest(abs(data_map @ directions))

    linking, is_count = rows[links.rows] * sizes(links.values), plan.integer[links.columns]
    quantities = [rows * sizes(recourse.limit), own.lower / columns, own.upper / columns]
    quantity = _quantity_unit(np.concatenate([*quantities, linking[is_count]]))
    rows, columns = rows / quantity, columns * quantity

    # One of a continuous decision is what moves a row of the recourse by one.
    per_unit = np.zeros(plan.size)
    np.maximum.at(per_unit, links.columns, linking)
    units = quantity / _power_of_two(np.where(per_unit > 0, per_unit, usual(linking[~is_count])))
    units[plan.integer] = 1
    continuous = _greatest(abs(scaled(plan.rows.matrix, 1.0, units * ~plan.integer)))
    shrink = 1 / _power_of_two(np.where(continuous > 0, continuous, 1))

    restated = copy.copy(first)
    restated.units = units
    restated.program = replace(
        plan,
        cost=plan.cost * units,
        rows=_scaled_rows(plan.rows, shrink, units),
        lower=plan.lower / units,
        upper=plan.upper / units,
    )
    return restated, replace(
        recourse,
        program=replace(
            own,
            cost=own.cost * columns,
            rows=_scaled_rows(own.rows, rows, columns),
            lower=own.lower / columns,
            upper=own.upper / columns,
        ),
        limit=scaled(recourse.limit, rows, 1.0),
        technology=replace(
            links, values=scaled(links.values, rows[links.rows] * units[links.columns], 1.0)
        ),
        cost=scaled(recourse.cost, columns, 1.0),
        carried=scaled(recourse.carried, units, 1.0),
    )


def _equilibrium(matrix: sp.csr_array) -> tuple[Array, Array]:
    """Factors for rows and columns, by least squares on logarithms (Curtis and Reid, 1972)."""
    entries, (height, width) = sp.coo_array(matrix), matrix.shape
    ends = incidence(np.column_stack([entries.row, height + entries.col]), height + width)
    logarithms = lsqr(ends, -np.log2(np.abs(entries.data)))[0] if entries.nnz else 0
    factors = 2.0 ** np.round(logarithms + np.zeros(height + width))
    return factors[:height], factors[height:]


def _quantity_unit(quantities: Array) -> float:
    unit, sizes = usual(quantities), np.abs(quantities)
    return min(
        unit, _HEADROOM * typical(sizes.min(where=sizes > unit / _WIDEST_RANGE, initial=unit))
    )


def _greatest(matrix: sp.csr_array) -> Array:
    """The greatest entry of each row, of a matrix that has no negative ones."""
    entries, greatest = sp.coo_array(matrix), np.zeros(matrix.shape[0])
    np.maximum.at(greatest, entries.row, entries.data)
    return greatest


def _power_of_two(values: Array) -> Array:
    return 2.0 ** np.round(np.log2(values))


def _scaled_rows(rows: Rows, factors: Array, columns: Array) -> Rows:
    return Rows(scaled(rows.matrix, factors, columns), factors * rows.limit, rows.equal)

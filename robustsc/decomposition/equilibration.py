"""A user's two-stage model in units that suit the solvers' absolute tolerances.

A user's two stages, restated so that coefficients and quantities are near one.

The adversary compares multipliers with costs and shortfalls with tolerances. That is sound only if
no row or column hides a conversion, such as one from grams to tonnes.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr

from robustsc._arrays import incidence, typical
from robustsc._checks import Array
from robustsc.decomposition.ccg.vertices import Vertices, center_of, directions_of
from robustsc.decomposition.cost_caps import usual
from robustsc.decomposition.two_stage import FirstStage, Recourse, StagedSolution
from robustsc.solvers.core.rows import Rows, scaled

# Coefficients within this factor of one hide no conversion of units.
_PLAIN = 32
# A number this many times the lower ones of its kind stands for "never" or "unlimited".
_PROHIBITIVE = 1024
# So many scenarios are enough to tell the sizes of the data.
_SAMPLE = 64

# The least quantity that counts is at least 1 / _HEADROOM units, and so far above any tolerance.
_HEADROOM, _WIDEST_RANGE = 2.0**10, 1e9


@dataclass(frozen=True)
class Equilibration:
    """The unit of each column and each row of both stages, and the `money` of both objectives."""

    plan_columns: Array
    plan_rows: Array
    columns: Array
    rows: Array
    money: float

    @classmethod
    def of(cls, first: FirstStage, recourse: Recourse, data: Array) -> Self:
        """`data` are those of one scenario, or of one in each row."""
        data = np.atleast_2d(data)
        data = data[:: -(-len(data) // _SAMPLE)]
        plan, own, links = first.program, recourse.program, recourse.technology

        def sizes(data_map: sp.csr_array) -> Array:
            return np.abs(data_map @ data.T).max(axis=1)

        technology = sp.csr_array(
            (sizes(links.values), (links.rows, links.columns)), (len(own.rows), plan.size)
        )
        matrix = sp.block_array([[plan.rows.matrix, None], [technology, own.rows.matrix]]).tocsr()
        # Integers are counts, and curves come in units of their own.
        is_rigid = np.append(plan.integer, own.integer) | bool(own.curves)
        bounds = np.hstack([[plan.lower, plan.upper], [own.lower, own.upper]])
        limits = np.append(plan.rows.limit, sizes(recourse.limit))
        rows, columns = _units(abs(matrix), limits, bounds, is_rigid)
        plan_columns, own_columns = np.split(columns, [plan.size])
        plan_rows, own_rows = np.split(rows, [len(plan.rows)])
        # Where the recourse is free or only prohibitive, the first stage says what is ordinary.
        prices = [_usual(own_columns * sizes(recourse.cost)), _usual(plan_columns * plan.cost)]
        money = min((typical(each) for each in prices if each.size), default=1.0)
        return cls(plan_columns, plan_rows, own_columns, own_rows, money)

    def first_stage(self, first: FirstStage) -> FirstStage:
        restated, program, columns = copy.copy(first), first.program, self.plan_columns
        restated.units = columns
        restated.program = replace(
            program,
            cost=program.cost * columns / self.money,
            offset=program.offset / self.money,
            rows=_in_units(program.rows, self.plan_rows, columns),
            lower=program.lower / columns,
            upper=program.upper / columns,
        )
        return restated

    def recourse(self, recourse: Recourse, first: FirstStage, data: Array | float = 1) -> Recourse:
        """`data` are the units of a scenario's data, if those are to change too."""
        own, links, prices = recourse.program, recourse.technology, self.columns / self.money
        of_links = self.plan_columns[links.columns] / self.rows[links.rows]
        return replace(
            recourse,
            program=replace(
                own,
                cost=prices * own.cost,
                rows=_in_units(own.rows, self.rows, self.columns),
                lower=own.lower / self.columns,
                upper=own.upper / self.columns,
            ),
            limit=scaled(recourse.limit, 1 / self.rows, data),
            technology=replace(links, values=scaled(links.values, of_links, data)),
            cost=scaled(recourse.cost, prices, data),
            carried=scaled(recourse.carried, self.plan_columns / self.money, data),
            offset=scaled(recourse.offset, 1 / self.money, data),
        )

    def undone(self, found: StagedSolution) -> StagedSolution:
        """What was found, in the user's money."""
        return found.times(self.money)


def _units(
    matrix: sp.csr_array, limits: Array, bounds: Array, is_rigid: Array
) -> tuple[Array, Array]:
    """Powers of two for rows and columns, in which coefficients and quantities are near one.

    The coefficients settle the units of connected rows and columns up to one factor, and the
    quantities in those rows settle that.
    """
    height, entries = matrix.shape[0], sp.coo_array(matrix)
    entries.eliminate_zeros()
    is_free, nodes = ~is_rigid[entries.col], sum(matrix.shape)
    ends = np.column_stack([entries.row, height + entries.col])[is_free]
    logarithms, powers = np.log2(entries.data[is_free]), np.zeros(nodes)
    if np.abs(logarithms).max(initial=0) > np.log2(_PLAIN):
        # Least squares on the logarithms (Curtis and Reid, 1972).
        powers = lsqr(incidence(ends, nodes), logarithms)[0].round()
    units = 2.0 ** np.append(powers[:height], -powers[height:])
    graph = sp.coo_array((np.ones(len(ends)), tuple(ends.T)), (nodes, nodes))
    group = connected_components(graph, directed=False)[1]

    # What a count brings may be a big-M, and so may a bound. They speak only where limits do not.
    own = height + np.flatnonzero(~is_rigid)
    places = np.concatenate([entries.row[~is_free], own, own])
    amounts = np.concatenate([entries.data[~is_free], *bounds[:, ~is_rigid]])
    quantity = np.ones(group.max() + 1)
    for at, values in ((places, amounts), (np.arange(height), limits)):
        known = np.isfinite(values) & (values != 0)
        at, values = at[known], np.abs(values[known]) / units[at[known]]
        for label, which in pd.Series(values).groupby(group[at]).indices.items():
            quantity[label] = _quantity(values[which])
    units *= quantity[group]
    # A row of rigid columns alone stays as it is.
    is_scaled = np.append(np.isin(np.arange(height), ends[:, 0]), ~is_rigid)
    rows, columns = np.split(np.where(is_scaled, units, 1.0), [height])
    return rows, columns


def _quantity(amounts: Array) -> float:
    """About the typical amount, but never so large that the least is lost in a tolerance."""
    amounts = amounts[amounts > 1e-15 * np.median(amounts)]
    unit = typical(_usual(amounts))
    return min(unit, _PROHIBITIVE * typical(amounts[amounts > 1e-9 * unit].min()))


def _usual(values: Array) -> Array:
    """The sizes of those that are neither zero nor prohibitive."""
    sizes = np.abs(values[values != 0])
    if not sizes.size:
        return sizes
    return sizes[sizes <= _PROHIBITIVE * np.quantile(sizes, 0.1, method="lower")]


def _in_units(rows: Rows, own: Array, columns: Array) -> Rows:
    return Rows(scaled(rows.matrix, 1 / own, columns), rows.limit / own, rows.equal)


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

"""Equilibration of a two-stage model: units in which its coefficients and amounts are near one.

Solvers' tolerances are absolute, and the adversary compares multipliers with costs. Both are sound
only if no row or column hides a conversion, such as one from grams to tonnes.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr

from robustsc._arrays import incidence, typical
from robustsc._checks import Array
from robustsc.decomposition.cost_caps import ordinary_size, ordinary_sizes
from robustsc.decomposition.two_stage import FirstStage, Recourse
from robustsc.solvers.core.rows import scaled
from robustsc.solvers.core.thresholds import PROHIBITIVE

# Coefficients within this factor of one hide no conversion of units.
_PLAIN = 32
# So many scenarios are enough to tell the sizes of the data.
_SAMPLE = 64


@dataclass(frozen=True)
class Equilibration:
    """The unit of each column and each row of both stages, and the `money` of both objectives."""

    plan_columns: Array
    plan_rows: Array
    columns: Array
    rows: Array
    money: float

    @classmethod
    def over_scenarios(cls, first: FirstStage, recourse: Recourse, data: Array) -> Self:
        """`data` has a row for each scenario."""
        sample = data[:: -(-len(data) // _SAMPLE)]
        return cls._of(first, recourse, lambda data_map: np.abs(data_map @ sample.T).max(axis=1))

    @classmethod
    def over_set(
        cls, first: FirstStage, recourse: Recourse, center: Array, directions: sp.csr_array
    ) -> Self:
        """For data that move from `center` along the columns of `directions`.

        Money stays in the user's unit, since the search changes that whenever it lifts a cost cap.
        """

        def sizes(data_map: sp.csr_array) -> Array:
            moves = sp.coo_array(abs(data_map @ directions))
            greatest = np.zeros(moves.shape[0])
            np.maximum.at(greatest, moves.row, moves.data)
            return np.abs(data_map @ center) + greatest

        return replace(cls._of(first, recourse, sizes), money=1.0)

    @classmethod
    def _of(
        cls, first: FirstStage, recourse: Recourse, sizes: Callable[[sp.csr_array], Array]
    ) -> Self:
        """`sizes` says how large each row of a linear map of the data can get."""
        plan, own, links = first.program, recourse.program, recourse.technology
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
        prices = [
            ordinary_sizes(own_columns * sizes(recourse.cost)),
            ordinary_sizes(plan_columns * plan.cost),
        ]
        money = min((typical(each) for each in prices if each.size), default=1.0)
        return cls(plan_columns, plan_rows, own_columns, own_rows, money)

    def first_stage(self, first: FirstStage) -> FirstStage:
        restated = copy.copy(first)
        restated.units = self.plan_columns
        restated.program = first.program.in_units(self.plan_rows, self.plan_columns, self.money)
        return restated

    def recourse(self, recourse: Recourse) -> Recourse:
        links = recourse.technology
        of_links = self.plan_columns[links.columns] / self.rows[links.rows]
        return replace(
            recourse,
            program=recourse.program.in_units(self.rows, self.columns, self.money),
            limit=scaled(recourse.limit, 1 / self.rows, 1.0),
            technology=replace(links, values=scaled(links.values, of_links, 1.0)),
            cost=scaled(recourse.cost, self.columns / self.money, 1.0),
            carried=scaled(recourse.carried, self.plan_columns / self.money, 1.0),
            offset=recourse.offset / self.money,
        )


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
    unit = ordinary_size(amounts)
    return min(unit, PROHIBITIVE * typical(amounts[amounts > 1e-9 * unit].min()))

"""Equilibration of a two-stage model: units in which its coefficients and amounts are near one.

Solvers' tolerances are absolute, and the search for a worst case bounds the rows' multipliers by
the size of the costs. Both are sound only if no row or column hides a conversion, such as one from
grams to tonnes.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr

from robustsc._arrays import incidence, typical
from robustsc._checks import Array
from robustsc.decomposition.cost_caps import ordinary_size, ordinary_sizes
from robustsc.decomposition.two_stage import FirstStageProgram, Recourse
from robustsc.solvers.core.rows import scaled
from robustsc.solvers.core.thresholds import PROHIBITIVE

# If all coefficients are within this factor of one, they hide no conversion of units, and the
# least-squares scaling is skipped.
_PLAIN = 32
# The magnitudes of the data are estimated from at most this many evenly spaced scenarios.
_SAMPLE = 64
# No conversion of units makes two entries of a row differ by more than this factor.
_VANISHING = 1e-20

_First = TypeVar("_First", bound=FirstStageProgram)


@dataclass(frozen=True)
class Equilibration:
    """Scaling factors for both stages, each given as the unit in which something is counted.

    Attributes
    ----------
    plan_columns, plan_rows
        The unit of each column and each row of the first stage.
    columns, rows
        The unit of each column and each row of the recourse.
    objective_unit
        The objective unit, which both stages share.
    """

    plan_columns: Array
    plan_rows: Array
    columns: Array
    rows: Array
    objective_unit: float

    @classmethod
    def over_scenarios(cls, first: FirstStageProgram, recourse: Recourse, data: Array) -> Self:
        """The scaling for a finite set of scenarios, each of which has a row in `data`."""
        sample = data[:: -(-len(data) // _SAMPLE)]
        return cls._of(first, recourse, lambda data_map: np.abs(data_map @ sample.T).max(axis=1))

    @classmethod
    def over_set(
        cls, first: FirstStageProgram, recourse: Recourse, center: Array, directions: sp.csr_array
    ) -> Self:
        """The scaling for a set in which the data move from `center` along columns of `directions`.

        The objective is left unscaled, because the worst-case search chooses its own objective unit
        and changes it whenever it raises a cost cap.
        """

        def sizes(data_map: sp.csr_array) -> Array:
            moves = sp.coo_array(abs(data_map @ directions))
            greatest = np.zeros(moves.shape[0])
            np.maximum.at(greatest, moves.row, moves.data)
            return np.abs(data_map @ center) + greatest

        return replace(cls._of(first, recourse, sizes), objective_unit=1.0)

    @classmethod
    def _of(
        cls, first: FirstStageProgram, recourse: Recourse, sizes: Callable[[sp.csr_array], Array]
    ) -> Self:
        """The scaling of the joint matrix of both stages.

        `sizes` takes a linear map of the data, and returns how large each of its rows can get.
        """
        plan, second, links = first.program, recourse.program, recourse.technology
        technology = sp.csr_array(
            (sizes(links.values), (links.rows, links.columns)), (len(second.rows), plan.size)
        )
        matrix = sp.block_array(
            [[plan.rows.matrix, None], [technology, second.rows.matrix]]
        ).tocsr()
        # Some columns keep their units. An integer column would lose its integrality if scaled, and
        # a recourse with curves (convex constraints approximated by tangents) comes in units of its
        # own, so then no column is scaled.
        keeps_unit = np.append(plan.integer, second.integer) | bool(second.curves)
        bounds = np.hstack([[plan.lower, plan.upper], [second.lower, second.upper]])
        limits = np.append(plan.rows.limit, sizes(recourse.limit))
        rows, columns = _units(abs(matrix), limits, bounds, keeps_unit)
        plan_columns, second_columns = np.split(columns, [plan.size])
        plan_rows, second_rows = np.split(rows, [len(plan.rows)])
        # The objective unit is the smaller of the two stages' typical costs. The first stage thus
        # sets it where the recourse has no costs, or only prohibitive ones.
        prices = [
            ordinary_sizes(second_columns * sizes(recourse.cost)),
            ordinary_sizes(plan_columns * plan.cost),
        ]
        objective_unit = min((typical(each) for each in prices if each.size), default=1.0)
        return cls(plan_columns, plan_rows, second_columns, second_rows, objective_unit)

    def first_stage(self, first: _First) -> _First:
        """A copy of the first stage in these units."""
        restated = copy.copy(first)
        restated.units = self.plan_columns
        restated.program = first.program.in_units(
            self.plan_rows, self.plan_columns, self.objective_unit
        )
        return restated

    def recourse(self, recourse: Recourse) -> Recourse:
        """A copy of the recourse in these units."""
        links = recourse.technology
        link_factors = self.plan_columns[links.columns] / self.rows[links.rows]
        return replace(
            recourse,
            program=recourse.program.in_units(self.rows, self.columns, self.objective_unit),
            limit=scaled(recourse.limit, 1 / self.rows, 1.0),
            technology=replace(links, values=scaled(links.values, link_factors, 1.0)),
            cost=scaled(recourse.cost, self.columns / self.objective_unit, 1.0),
            first_stage_cost=scaled(
                recourse.first_stage_cost, self.plan_columns / self.objective_unit, 1.0
            ),
            offset=recourse.offset / self.objective_unit,
        )


def _units(
    matrix: sp.csr_array, limits: Array, bounds: Array, keeps_unit: Array
) -> tuple[Array, Array]:
    """The units of the rows and of the columns: powers of two that bring the numbers near one.

    The coefficients determine the units within each connected component of rows and columns, up to
    a common factor. The component's right-hand sides (`limits`), or failing those its `bounds` and
    the coefficients of unscaled columns, determine that factor. Columns marked in `keeps_unit` are
    not scaled.
    """
    height, entries = matrix.shape[0], sp.coo_array(matrix)
    # An entry that vanishes beside its row's largest says nothing of units, and would distort them.
    entries.data = entries.data * (
        entries.data > _VANISHING * matrix.max(axis=1).toarray().ravel()[entries.row]
    )
    entries.eliminate_zeros()
    is_scalable, nodes = ~keeps_unit[entries.col], sum(matrix.shape)
    ends = np.column_stack([entries.row, height + entries.col])[is_scalable]
    logarithms, powers = np.log2(entries.data[is_scalable]), np.zeros(nodes)
    if np.abs(logarithms).max(initial=0) > np.log2(_PLAIN):
        # Least squares on the logarithms (Curtis and Reid, 1972).
        powers = lsqr(incidence(ends, nodes), logarithms)[0].round()
    units = 2.0 ** np.append(powers[:height], -powers[height:])
    graph = sp.coo_array((np.ones(len(ends)), tuple(ends.T)), (nodes, nodes))
    group = connected_components(graph, directed=False)[1]

    # The coefficient of an integer column may be a big-M, and so may a bound. These amounts
    # therefore set a component's factor only if it has no finite nonzero right-hand side: the
    # second round of the loop overwrites the first.
    scaled_columns = height + np.flatnonzero(~keeps_unit)
    places = np.concatenate([entries.row[~is_scalable], scaled_columns, scaled_columns])
    amounts = np.concatenate([entries.data[~is_scalable], *bounds[:, ~keeps_unit]])
    quantity = np.ones(group.max() + 1)
    for at, values in ((places, amounts), (np.arange(height), limits)):
        known = np.isfinite(values) & (values != 0)
        at, values = at[known], np.abs(values[known]) / units[at[known]]
        for label, which in pd.Series(values).groupby(group[at]).indices.items():
            quantity[label] = _quantity(values[which])
    units *= quantity[group]
    # A row that contains only unscaled columns is not scaled either.
    is_scaled = np.append(np.isin(np.arange(height), ends[:, 0]), ~keeps_unit)
    rows, columns = np.split(np.where(is_scaled, units, 1.0), [height])
    return rows, columns


def _quantity(amounts: Array) -> float:
    """A unit near the typical amount, small enough to keep the least above solver tolerances."""
    amounts = amounts[amounts > 1e-15 * np.median(amounts)]
    unit = ordinary_size(amounts)
    return min(unit, PROHIBITIVE * typical(amounts[amounts > 1e-9 * unit].min()))

"""A model's second stage: the columns that are decided once the data are known, and their rows.

Each maximum in those rows becomes one more column, its epigraph variable.
"""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from robustsc._arrays import spans
from robustsc._checks import Array
from robustsc.robust.model import RobustModel, Stage
from robustsc.robust.regions import NONNEGATIVE, ZERO, Region
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.biaffine import Biaffine, Columns, looked_up
from robustsc.solvers.cvxpy_bridge.expressions import NotUnderstoodError
from robustsc.solvers.dispatch import choose_solvers

# The second stages of several outcomes are solved as one block-diagonal LP of at most this many
# columns. A larger batch is halved.
_MOST_COLUMNS = 2000


@dataclass(frozen=True)
class SecondStage:
    """Choose `columns` to minimise `cost`, with `rows` at most zero, or zero where `is_equal`."""

    columns: Array
    rows: Biaffine
    is_equal: Array
    cost: Biaffine

    @classmethod
    def of(
        cls, model: RobustModel, at: Array, cost: Biaffine, decided: Array | None = None
    ) -> Self:
        """The second stage with the model's rows `at`, and a row for each piece of their maxima.

        Its decisions are the columns `decided`, by default all that adapt, and the epigraph
        variables of the maxima in those rows or in `cost`.
        """
        maxima, rows = model.maxima, model.rows[at]
        used, count = np.union1d(rows.column, cost.column), 0
        while len(kept := np.flatnonzero(np.isin(maxima.owner, used))) > count:
            used, count = np.union1d(used, maxima.pieces[kept].column), len(kept)
        pieces = maxima.pieces[kept] + Biaffine.single(maxima.owner[kept], value=-1)
        return cls(
            np.union1d(model.adaptive if decided is None else decided, maxima.owner[kept]),
            Biaffine.stack([rows, pieces]),
            np.append(model.is_equal[at], np.zeros(count, dtype=bool)),
            cost,
        )

    @property
    def prices(self) -> Array:
        """The data that multiply second-stage columns in the cost: the uncertain unit costs."""
        return np.setdiff1d(self.cost.datum[np.isin(self.cost.column, self.columns)], 0)

    def program(self, x: Array, outcome: Array) -> Program:
        """The second-stage LP in one `outcome`, given the first stage `x`."""
        size, terms = len(self.columns), Biaffine.stack([self.rows, self.cost])
        place = looked_up(terms.column, self.columns)
        value = terms.value * np.append(1, outcome)[terms.datum]
        value *= np.where(place < 0, x[terms.column], 1)
        matrix = sp.csr_array((value, (terms.row, place + 1)), (terms.size, size + 1))
        constant, cost = matrix[:, [0]].toarray().ravel(), matrix[[-1]].toarray().ravel()
        return Program.linear(cost[1:], Rows(matrix[:-1, 1:], -constant[:-1], self.is_equal))

    def solved(self, x: Array, outcomes: Array, settings: Settings) -> Array:
        """The optimal second stage, as columns by outcomes, given the other columns in `x`.

        The values are NaN in an outcome that has no solution, or for which no time is left.
        """
        size, count = len(self.columns), len(outcomes)
        if not settings.seconds_left:
            return np.full((size, count), np.nan)
        if count == 1 or count * size <= _MOST_COLUMNS:
            parts = [
                self.program(first_stage, outcome)
                for first_stage, outcome in zip(x.T, outcomes, strict=True)
            ]
            rows = Rows(
                sp.csr_array(sp.block_diag([each.rows.matrix for each in parts], format="csr")),
                np.concatenate([each.rows.limit for each in parts]),
                np.tile(self.is_equal, count),
            )
            program = Program.linear(np.concatenate([each.cost for each in parts]), rows)
            if (
                solution := choose_solvers(program).run(program, settings).x
            ) is not None or count == 1:
                return (
                    np.full((size, 1), np.nan)
                    if solution is None
                    else solution.reshape(count, size).T
                )
        halves = np.array_split(np.arange(count), 2)
        return np.hstack([self.solved(x[:, half], outcomes[half], settings) for half in halves])

    def with_dualised_costs(self, region: Region, is_priced: Array, columns: Columns) -> Self:
        """This stage with its uncertain costs dualised, so that it pays their worst case.

        `is_priced` marks the region's coordinates z that affect only the cost. The cost is bilinear
        in them and the recourse y, so max and min can be exchanged (von Neumann). LP duality then
        replaces them by multipliers μ: max {g·z : M z ≤ b} = min {b·μ : M'μ = g, μ ≥ 0}, where g is
        the cost's slope in z and M z ≤ b are the region's constraints.
        """
        sides = linear_constraints_of(region, is_priced)
        multipliers, unequal = columns.placeholders(len(sides)), np.flatnonzero(~sides.equal)
        cost, entries = self.cost, sp.coo_array(sides.matrix)
        moving = cost.where(cost.datum > 0)
        moves = sp.coo_array(region.directions[moving.datum - 1][:, is_priced])
        slopes = Biaffine.of(
            is_priced.sum(),
            moves.col,
            moving.column[moves.row],
            0,
            moving.value[moves.row] * moves.data,
        ) + Biaffine.of(0, entries.col, multipliers[entries.row], 0, -entries.data)
        is_recourse = np.isin(cost.column, self.columns)
        value = cost.value * np.append(1, region.center[0])[cost.datum * is_recourse]
        cost = replace(cost, datum=cost.datum * ~is_recourse, value=value)
        return type(self)(
            np.append(self.columns, multipliers),
            Biaffine.stack([self.rows, slopes, Biaffine.single(multipliers[unequal], value=-1)]),
            np.concatenate([self.is_equal, np.ones(slopes.size), np.zeros(len(unequal))]) > 0,
            (cost + Biaffine.of(1, 0, multipliers, 0, sides.limit)).merged(),
        )


def linear_constraints_of(region: Region, among: Array) -> Rows:
    """The linear rows and bounds on the coordinates `among`, in the region's first copy.

    `among` must mark entire blocks, which are groups of coordinates linked by constraints. A
    nonlinear cone in them is refused. A region has several copies only under a Wasserstein ball,
    which has one for each sample.
    """
    is_in_blocks = np.isin(region.blocks[1], region.blocks[0][among])
    if (region.kind[is_in_blocks] > NONNEGATIVE).any():
        raise NotUnderstoodError(
            'method="exact" needs polyhedral sets. An ellipsoid, a variance, a covariance or a '
            'ball in the 2-norm takes method="affine"'
        )
    identity = sp.eye_array(among.sum(), format="csr")
    ends = np.append(region.upper[0, among], -region.lower[0, among])
    bounds = sp.vstack([identity, -identity], format="csr")[np.isfinite(ends)]
    rows = Rows(
        region.matrix[is_in_blocks][:, among],
        region.limit[0, is_in_blocks],
        region.kind[is_in_blocks] == ZERO,
    )
    return Rows.stack([rows, Rows.at_most(bounds, ends[np.isfinite(ends)])], among.sum())


def blocks_moving(region: Region, data: Array) -> Array:
    """Whether each coordinate of `region` is in a block that affects any of `data`.

    A block is a group of coordinates linked by the region's constraints. `data` are indices of
    uncertain numbers, counted from 1; the index 0 is the constant and is ignored.
    """
    block, moves = region.blocks[0], abs(region.directions[np.setdiff1d(data, 0) - 1]).sum(axis=0)
    return np.isin(block, block[moves > 0])


def second_stage_rows(model: RobustModel, waiting: Array) -> Array:
    """Whether each constraint row contains one of the columns `waiting`, even within a maximum."""
    for maxima in model.reader.maxima:
        holds = maxima.pieces.has(np.isin(maxima.pieces.column, waiting))
        waiting = np.union1d(waiting, maxima.owner[holds])
    return model.rows.has(np.isin(model.rows.column, waiting))[: model.constraint_rows]


def require_two_stages(model: RobustModel, stage: SecondStage) -> None:
    """Raise `NotUnderstoodError` unless the model has two stages and fixed recourse.

    No second-stage column may have an uncertain coefficient in a row. Each adaptive column must
    observe all the data in the rows that are connected to it, and in their columns' costs.
    """
    rows = stage.rows
    if (wrong := rows.row[(rows.datum > 0) & np.isin(rows.column, stage.columns)]).size:
        raise NotUnderstoodError(
            'with method="exact", an uncertain number may multiply a variable that adapts only in '
            "the objective, and outside any maximum",
            *[
                model.source_of(row)
                for row in np.flatnonzero(second_stage_rows(model, model.adaptive))[wrong[0] :][:1]
            ],
        )
    for each, sees_enough in zip(
        model.stages, _observe_all_relevant_data(model, stage), strict=True
    ):
        if not sees_enough:
            owner = next(v for v in model.adapting if each.columns[0] in model.columns.of(v))
            raise NotUnderstoodError(
                f'method="exact" takes two stages, but {owner.name()} sees only part of the data '
                'that its constraints and costs depend on. More stages take method="affine"'
            )


def last_stage(model: RobustModel) -> SecondStage | None:
    """The second stage of the adaptive columns that observe all the data that bear on them.

    Such columns can be optimised in each outcome without breaking nonanticipativity. Returns None
    if there are no such columns.
    """
    at = np.flatnonzero(second_stage_rows(model, model.adaptive))
    are_last = _observe_all_relevant_data(model, SecondStage.of(model, at, model.varying_cost))
    if not any(are_last):
        return None
    columns = np.concatenate([each.columns for each in compress(model.stages, are_last)])
    at = np.flatnonzero(second_stage_rows(model, columns))
    return SecondStage.of(model, at, model.varying_cost, columns)


def _observe_all_relevant_data(model: RobustModel, stage: SecondStage) -> list[bool]:
    """For each of the model's stages, whether it observes all the data that bear on it.

    These are the uncertain coefficients in the rows of `stage` that are connected to its columns
    through second-stage columns, and in the costs of all those columns.
    """
    rows, width, size = stage.rows, len(stage.columns), model.uncertainty.size
    uses = rows.pattern(looked_up(rows.column, stage.columns), width)
    graph = sp.block_array([[sp.eye_array(width), uses.T], [uses, None]])
    component = connected_components(graph)[1]
    cost = stage.cost.where(np.isin(stage.cost.column, stage.columns))
    term_components = np.append(
        component[width + rows.row], component[looked_up(cost.column, stage.columns)]
    )
    terms, varies = (
        Biaffine.stack([rows, cost]),
        abs(model.uncertainty.support.directions).sum(1) > 0,
    )
    is_moving = np.append(False, varies)[terms.datum]
    terms, term_components = terms.where(is_moving), term_components[is_moving]
    # The terms with the same row and column make up one coefficient, a linear form of the data. A
    # stage knows the coefficient if that form lies in the span of the forms that it observes.
    places = terms.row * len(model.columns) + terms.column
    _, first, form = np.unique(places, return_index=True, return_inverse=True)
    forms = sp.csr_array((terms.value, (form, terms.datum - 1)), (len(first), size))

    def sees_enough(each: Stage) -> bool:
        is_joined = np.isin(
            term_components[first], component[looked_up(each.columns, stage.columns)]
        )
        seen = sp.csr_array(each.seen @ sp.diags_array(1.0 * varies))
        return not is_joined.any() or bool(spans(seen, forms[is_joined]).all())

    return list(map(sees_enough, model.stages))

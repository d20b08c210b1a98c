"""The robust counterpart of a model, for decisions that follow given rules."""

from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.robust.duality import DualRows, on_region
from robustsc.robust.maxima import MOST_PIECES, Pieces, TooManyPiecesError, pieces_of, reach
from robustsc.robust.model import RobustModel
from robustsc.robust.regions import Region
from robustsc.solvers.cvxpy_bridge.biaffine import Biaffine, Columns, looked_up
from robustsc.solvers.cvxpy_bridge.biaffine_reader import Maxima
from robustsc.solvers.cvxpy_bridge.expressions import NotUnderstoodError
from robustsc.solvers.cvxpy_bridge.leaves import assign, copy_duals


@dataclass(frozen=True)
class RowCopies:
    """Placeholders, and the column that each stands for in each copy of a region."""

    placeholders: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    columns: Array = field(default_factory=lambda: np.zeros((1, 0), dtype=int))

    def plus(self, placeholders: Array, columns: Array) -> "RowCopies":
        own = np.broadcast_to(self.columns, (len(columns), len(self.placeholders)))
        return RowCopies(np.append(self.placeholders, placeholders), np.hstack([own, columns]))


@dataclass(frozen=True)
class DecisionRules:
    """The model's adaptive columns are `values`, or stand for themselves if there are none."""

    values: Biaffine | None = None
    copies: RowCopies = field(default_factory=RowCopies)


class Counterpart:
    """The cvxpy constraints so far, over the model's columns and its own."""

    def __init__(self, model: RobustModel) -> None:
        self.model, self.columns = model, model.columns.copy()
        self.constraints = list(model.certain)
        self._stated: list[DualRows] = []

    @property
    def problem(self) -> cp.Problem:
        cost = self.model.objective
        return cp.Problem(
            cp.Minimize(cost) if self.model.sign > 0 else cp.Maximize(-cost), self.constraints
        )

    def publish_duals(self) -> None:
        """A row's dual is the sum over its pieces and events, since all share its limit."""
        for written, own in self.model.passed:
            copy_duals(own, written)
        duals = np.zeros(self.model.rows.size)
        for each in self._stated:
            if (found := each.constraint.dual_value) is None:
                return
            np.add.at(duals, each.rows, each.signs * np.ravel(found)[: len(each.rows)])
        for source, rows in self.model.sources:
            if isinstance(source, cp.Constraint):
                assign({source.dual_variables[0]: duals[rows].reshape(source.shape)})

    def require_everywhere(self, policy: DecisionRules) -> DecisionRules:
        """State the model's rows, and return the policy with the columns of the model's levels.

        Rows that tell no event from another, and hold no lifted data, need only the support.
        """
        model, uncertainty = self.model, self.model.uncertainty
        policy = self._with_levels(policy, np.arange(len(uncertainty.region)))
        rows, maxima = self.under(policy, model.rows)
        is_lifted = self.needs_lifting(rows, maxima, policy)
        for region, own in ((uncertainty.support, ~is_lifted), (uncertainty.region, is_lifted)):
            if (at := np.flatnonzero(own)).size:
                self.require(rows[at], maxima, region, policy.copies, model.is_equal[at], at)
        return policy

    def require_at(self, points: Array, event: Array, policy: DecisionRules) -> None:
        """A relaxation: the rows hold for these data, each of which belongs to an event."""
        policy, every = self._with_levels(policy, event), np.arange(self.model.rows.size)
        rows, maxima = self.under(policy, self.model.rows)
        self.require(rows, maxima, Region.points(points), policy.copies, self.model.is_equal, every)

    def nominal_cost(self, policy: DecisionRules) -> cp.Expression:
        """The cost at the nominal outcome, or its mean over the samples."""
        uncertainty, (level,) = self.model.uncertainty, self.columns.placeholders(1)
        levels = self.columns.new(len(uncertainty.nominal))
        rows, maxima = self.under(
            policy, self.model.varying_cost + Biaffine.single([level], value=-1)
        )
        copies, region = (
            policy.copies.plus(np.array([level]), levels[:, None]),
            Region.points(uncertainty.nominal),
        )
        self.require(rows, maxima, region, copies, np.zeros(1, dtype=bool), np.array([-1]))
        mean = self.columns.expression(Biaffine.of(1, 0, levels, 0, uncertainty.weights))[0]
        return mean + self.model.certain_cost if self.model.certain_cost.is_affine() else mean

    def under(self, policy: DecisionRules, rows: Biaffine) -> tuple[Biaffine, Maxima]:
        """`rows` and the model's maxima, with the policy in place of the adaptive columns."""
        maxima, adaptive = self.model.maxima, self.model.adaptive
        if policy.values is None:
            return rows, maxima
        rows, pieces = (
            each.substituted(looked_up(each.column, adaptive), policy.values, "datum")
            for each in (rows, maxima.pieces)
        )
        return rows, replace(maxima, pieces=pieces)

    def needs_lifting(self, rows: Biaffine, maxima: Maxima, policy: DecisionRules) -> Array:
        uncertainty = self.model.uncertainty
        is_special = np.concatenate(
            [[False], uncertainty.is_lifted, np.ones(uncertainty.size, bool)]
        )

        def marked(each: Biaffine) -> Array:
            return is_special[each.datum] | np.isin(each.column, policy.copies.placeholders)

        pieces = sp.csr_array(1.0 * maxima.pieces.has(marked(maxima.pieces))[:, None])
        within = reach(maxima, pieces, len(self.columns)).toarray().ravel() > 0
        return rows.has(marked(rows) | within[rows.column])

    def require(
        self,
        rows: Biaffine,
        maxima: Maxima,
        region: Region,
        copies: RowCopies,
        is_equal: Array,
        origin: Array,
    ) -> None:
        """`origin` is each row's position in the model, or −1."""
        if rows.datum[np.isin(rows.column, maxima.owner)].any():
            raise NotUnderstoodError(
                'an uncertain number times an uncertain maximum takes method="exact"',
                self.model.written.objective,
            )
        try:
            pieces = linear_pieces(rows, maxima, region, self.columns)
        except TooManyPiecesError as error:
            raise NotUnderstoodError(
                f"the maxima in one row combine into more than {MOST_PIECES:,} cases. Give each a "
                "variable that lies above it, and let that adapt",
                self.model.source_of(origin[error.args[0]]),
            ) from None
        bounds, count = np.unique(pieces.bound[pieces.bound > 0]), len(region)
        own = self.columns.new(count * len(bounds)).reshape(count, len(bounds))
        above = Biaffine.single(pieces.bound, value=-1)
        copies = (copies if count == len(copies.columns) else RowCopies()).plus(bounds, own)
        rows = in_copies(pieces.rows + above.where(above.column > 0), region, copies)
        copy, is_equal = (
            np.repeat(np.arange(count), above.size),
            np.tile(is_equal[pieces.origin], count),
        )
        stated, cones = on_region(rows, copy, is_equal, region, self.columns)
        self.constraints += [*(each.constraint for each in stated), *cones]
        origin = np.tile(np.where(pieces.bound == 0, origin[pieces.origin], -1), count)
        self._stated += [
            DualRows(each.constraint, origin[each.rows], each.signs * (origin[each.rows] >= 0))
            for each in stated
        ]

    def _with_levels(self, policy: DecisionRules, event: Array) -> DecisionRules:
        weights, copies = self.model.uncertainty.weights, policy.copies
        for level, most in self.model.levels:
            columns = self.columns.new(len(weights))
            self.constraints.append(
                self.columns.expression(Biaffine.of(1, 0, columns, 0, weights)) <= most
            )
            copies = copies.plus(np.array([level]), columns[event, None])
        return replace(policy, copies=copies)


def linear_pieces(rows: Biaffine, maxima: Maxima, region: Region, columns: Columns) -> Pieces:
    """Without maxima, and with new data: the coordinates of z, and after them the centre's."""
    size, width = region.directions.shape
    centre = Biaffine.single(datum=1 + width + np.arange(size))
    data = Biaffine.stack(
        [centre + Biaffine.affine(region.directions, 1 + np.arange(width)), centre]
    )
    rows, pieces = (
        each.substituted(each.datum - 1, data, "column") for each in (rows, maxima.pieces)
    )
    block = np.concatenate([[-1], region.blocks[0], np.full(size, -1)])
    return pieces_of(rows, replace(maxima, pieces=pieces), block, columns)


def in_copies(rows: Biaffine, region: Region, copies: RowCopies) -> Biaffine:
    """`rows` for one copy after another, with its own centre and columns."""
    copy, is_centre = np.arange(len(region))[:, None], rows.datum > region.width
    centre = np.column_stack([np.ones(len(region)), region.center])
    value = rows.value * centre[:, np.where(is_centre, rows.datum - region.width, 0)]
    place, column = (
        looked_up(rows.column, copies.placeholders),
        np.tile(rows.column, (len(region), 1)),
    )
    column[:, place >= 0] = copies.columns[:, place[place >= 0]]
    return Biaffine.of(
        len(region) * rows.size, rows.row + copy * rows.size, column, rows.datum * ~is_centre, value
    )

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
    """The columns that take a separate value in each copy of the robust rows.

    The rows are copied for each sample of a Wasserstein ball, or for each outcome of a relaxation.
    They are written once, with `placeholders`: column numbers that have no variable of their own.
    In copy k, placeholder j stands for `columns[k, j]`.
    """

    placeholders: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    columns: Array = field(default_factory=lambda: np.zeros((1, 0), dtype=int))

    def plus(self, placeholders: Array, columns: Array) -> "RowCopies":
        """These copies with more `placeholders`, whose `columns` have a row for each copy."""
        existing = np.broadcast_to(self.columns, (len(columns), len(self.placeholders)))
        return RowCopies(np.append(self.placeholders, placeholders), np.hstack([existing, columns]))


@dataclass(frozen=True)
class DecisionRules:
    """A policy: how the model's adaptive columns depend on the data.

    Attributes
    ----------
    values
        Each adaptive column in terms of the data and of the rule's coefficients. If it is None, the
        adaptive columns stand for themselves.
    copies
        The columns that have a separate variable for each sample of a Wasserstein ball, or for each
        outcome of a relaxation.
    """

    values: Biaffine | None = None
    copies: RowCopies = field(default_factory=RowCopies)


class Counterpart:
    """A robust counterpart under construction: cvxpy constraints without uncertain data.

    Its `columns` are the model's, followed by those it adds, such as dual multipliers.
    """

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
        """Give the user's constraints their dual values, after a solve.

        A robust row is stated once for each linear piece of its maxima and each sample of a
        Wasserstein ball. All these share its right-hand side, so its dual is the sum of theirs.
        """
        for written, stated in self.model.passed:
            copy_duals(stated, written)
        duals = np.zeros(self.model.rows.size)
        for each in self._stated:
            if (dual := each.constraint.dual_value) is None:
                return
            np.add.at(duals, each.rows, each.signs * np.ravel(dual)[: len(each.rows)])
        for source, rows in self.model.sources:
            if isinstance(source, cp.Constraint):
                assign({source.dual_variables[0]: duals[rows].reshape(source.shape)})

    def require_everywhere(self, policy: DecisionRules) -> DecisionRules:
        """Require the model's rows for all data, and return `policy` with the columns this adds.

        An event is a sample of a Wasserstein ball; without a ball there is one event. Each
        expectation in the objective gets a column for each event, its level, which bounds the worst
        case there. Rows that are the same in every event and contain no lifted variable (a distance
        or deviation of the data) are stated only once, over the support.
        """
        model, uncertainty = self.model, self.model.uncertainty
        policy = self._with_levels(policy, np.arange(len(uncertainty.region)))
        rows, maxima = self.under(policy, model.rows)
        is_lifted = self.needs_lifting(rows, maxima, policy)
        for region, is_chosen in (
            (uncertainty.support, ~is_lifted),
            (uncertainty.region, is_lifted),
        ):
            if (at := np.flatnonzero(is_chosen)).size:
                self.require(rows[at], maxima, region, policy.copies, model.is_equal[at], at)
        return policy

    def require_at(self, points: Array, event: Array, policy: DecisionRules) -> None:
        """Require the rows only at the outcomes `points`, which relaxes the model.

        `event` gives each outcome's sample of the Wasserstein ball, and is zero without a ball.
        """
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
        """Whether each row must be stated separately for each event, with the lifted variables.

        An event is a sample of a Wasserstein ball, or else the only one. Lifted variables measure
        the spread of the data, such as their distance from that sample. A row needs them if it, or
        a maximum within it, contains a lifted variable, the centre of the event's region, or a
        column that differs by event. Any other row is stated once, over the support.
        """
        uncertainty = self.model.uncertainty
        is_lifted_or_centre = np.concatenate(
            [[False], uncertainty.is_lifted, np.ones(uncertainty.size, bool)]
        )

        def marked(each: Biaffine) -> Array:
            return is_lifted_or_centre[each.datum] | np.isin(
                each.column, policy.copies.placeholders
            )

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
        """Add the constraints that make `rows` hold throughout each copy of `region`.

        `origin` is each row's position in the model, to which its dual is credited, or else −1.
        """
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
        bound_columns = self.columns.new(count * len(bounds)).reshape(count, len(bounds))
        above = Biaffine.single(pieces.bound, value=-1)
        copies = (copies if count == len(copies.columns) else RowCopies()).plus(
            bounds, bound_columns
        )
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
        """Bound each expectation in the objective by the mean of new columns, one for each event.

        An event is a sample of a Wasserstein ball, or else the only one. Its column, the level,
        bounds the worst case there. Returns `policy` with these columns, where copy k of the rows
        belongs to `event[k]`.
        """
        weights, copies = self.model.uncertainty.weights, policy.copies
        for level, expectation in self.model.levels:
            columns = self.columns.new(len(weights))
            self.constraints.append(
                self.columns.expression(Biaffine.of(1, 0, columns, 0, weights)) <= expectation
            )
            copies = copies.plus(np.array([level]), columns[event, None])
        return replace(policy, copies=copies)


def linear_pieces(rows: Biaffine, maxima: Maxima, region: Region, columns: Columns) -> Pieces:
    """`rows` with their maxima expanded into linear pieces, in the coordinates z of `region`.

    The data of the result are renumbered: first come the coordinates of z, and then the entries of
    the region's centre.
    """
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
    """The `rows` of `linear_pieces`, repeated for each copy of `region` and stacked.

    A region has a copy for each sample or outcome. In each, that copy's centre is filled in, and
    its own columns from `copies` replace the placeholder columns.
    """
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

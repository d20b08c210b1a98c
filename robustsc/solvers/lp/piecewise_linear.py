"""Convex curves that enter only the objective, as piecewise linear costs on bounded columns.

The upper envelope of a curve's tangents is a sum of linear pieces. Each piece becomes a column
whose cost is its slope and whose upper bound is its length. The simplex method passes over the
pieces by flipping bounds, and moving the tangents changes no entry of the matrix.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Curves, Rows
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.lp.warm_started import BatchSolver, WarmStart, WarmStartedLP, columns_of

# Each convex curve is replaced by tangents around the last solution. `_TANGENTS_PER_SIDE` is their
# number on each side of it. `_REACH` is the initial distance from that solution to the outermost
# tangent.
_TANGENTS_PER_SIDE, _REACH = 9, 2.0
# `_PIECES` is the number of tangents, and so of pieces, for each curve. `_MOST_ROUNDS` limits how
# often one call of `run` moves the tangents and solves again.
_PIECES, _MOST_ROUNDS = 2 * _TANGENTS_PER_SIDE + 1, 40
_Solver = Callable[[Program], BatchSolver]


@dataclass(frozen=True)
class _CurvedSolution:
    """A solution with the fields of HiGHS's, in the columns and rows of the original program."""

    col_value: Array
    col_dual: Array
    row_dual: Array


class PiecewiseLinearLP:
    """A `BatchSolver` that replaces each curve by linear pieces around the last solution.

    A curve is a convex constraint height ≥ weight · f(argument / weight) on three columns. Its
    weight must be fixed by its bounds in every case that is solved.
    """

    def __init__(self, program: Program, is_kept: Array, solver: _Solver) -> None:
        """Add the pieces as columns, and for each curve a row that sums them to its argument.

        `is_kept` marks the rows of `program` that stay. `solver` makes the `BatchSolver` for the
        resulting linear program.
        """
        self._program, self._is_kept = program, is_kept
        self._argument, self._weight, self._height = columns_of(program.curves)
        count, width = len(self._height), program.size + _PIECES * len(self._height)
        sums = sp.kron(sp.eye_array(count), np.ones((1, _PIECES)))
        links = sp.hstack([-sp.eye_array(program.size, format="csr")[self._argument], sums], "csr")
        zeros, added = np.zeros(count), (0, width - program.size)
        rows = Rows.stack([program.rows[is_kept], Rows(links, zeros, zeros == 0)])
        self._transposed = sp.csr_array(rows.matrix.T)
        self._model = solver(
            Program.linear(
                np.pad(program.cost, added),
                rows,
                np.pad(program.lower, added),
                np.pad(program.upper, added),
                np.pad(program.integer, added),
            )
        )

    @classmethod
    def of(cls, program: Program, solver: _Solver = WarmStartedLP) -> Self | None:
        """A solver for `program`, or None if its curves cannot be replaced by pieces.

        In a curve height ≥ weight · f(argument / weight), the height column may occur only in rows
        that lie below that curve, such as its tangents, and the weight column in no other row.
        Those rows are dropped, since the curve implies them.
        """
        argument, weight, height = columns_of(program.curves)
        matrix = program.rows.matrix
        entries = matrix[:, height].tocoo()
        rows, curve = program.rows[entries.row], entries.col
        is_kept = ~np.isin(np.arange(len(program.rows)), entries.row)
        if (
            rows.equal.any()
            or rows.limit.any()
            or (entries.data >= 0).any()
            or matrix[is_kept][:, weight].nnz
        ):
            return None
        if len(curve):
            coefficients = [
                rows.matrix[np.arange(len(curve)), each[curve]] for each in (argument, weight)
            ]
            if rows.matrix.count_nonzero() > np.count_nonzero(coefficients) + len(curve):
                return None
            if not _lie_below(
                program.curves, curve, *(each / -entries.data for each in coefficients)
            ):
                return None
        return cls(program, is_kept, solver)

    def run(
        self,
        starts: Sequence[WarmStart],
        columns: tuple[Array, Array],
        rows: tuple[Array, Array],
        settings: Settings,
        costs: Array | None = None,
        errors: Array | None = None,
    ) -> list[tuple[float, _CurvedSolution] | None]:
        """Solve each case, re-centring its tangents until its objective is within `errors`.

        `columns` and `rows` are pairs of lower and upper bounds, with a row for each case. Returns
        each case's objective and solution, or None for an infeasible case.
        """
        count, curves = len(starts), len(self._height)
        costs = np.broadcast_to(self._program.cost if costs is None else costs, columns[0].shape)
        prices = costs[:, self._height]
        errors = np.maximum(0 if errors is None else errors, 2e-7 * prices.sum(axis=1))
        centre = np.array([np.ones(curves) if s.centres is None else s.centres for s in starts])
        # The gap between a curve and its tangents grows with the square of their spacing, so the
        # finest spacing is the square root of the error allowed per unit of cost.
        finest = np.minimum(np.sqrt(errors / prices.sum(axis=1)), 0.05)[:, None] * np.ones(curves)
        results: list[tuple[float, _CurvedSolution] | None] = [None] * count
        unfinished, reach = np.arange(count), np.full((count, curves), _REACH)
        outermost = reach.copy()
        for iteration in range(_MOST_ROUNDS):
            grid = centre, finest, reach, outermost
            cases = [each[unfinished] for each in (*columns, *rows, costs, *grid)]
            solved = self._solve([starts[k] for k in unfinished.tolist()], settings, *cases)
            for k, each in zip(unfinished, solved, strict=True):
                results[k] = each
            if not (unfinished := unfinished[[each is not None for each in solved]]).size:
                break
            x = np.array([each[1].col_value for each in solved if each])
            weight = x[:, self._weight]
            point = np.where(
                weight > 1e-12, x[:, self._argument] / weight.clip(min=1e-12), centre[unfinished]
            )
            slope, intercept = _tangents(self._program.curves, np.arange(curves), point)
            height = slope * x[:, self._argument] + intercept * weight
            misses = (height - x[:, self._height]).clip(min=0)
            for each, per_curve in zip(filter(None, solved), misses, strict=True):
                each[1].col_value[self._height] += per_curve
            moved = np.abs(point - centre[unfinished])
            is_near = moved <= 2 * finest[unfinished]
            is_missed = prices[unfinished] * misses > errors[unfinished, None] / curves
            finest[unfinished] /= np.where(is_near & is_missed, 4, 1)
            # The outermost tangent lies at least as far out as the solution has moved. Otherwise a
            # solution that jumps over a sharp bend would keep jumping back and forth.
            outermost[unfinished] = np.maximum(outermost[unfinished], moved)
            if iteration >= 2:
                # Far from their centre, tangents may be too sparse for the solution to converge, so
                # they are concentrated on the range in which it still moves.
                furthest = moved.max(axis=1, keepdims=True)
                reach[unfinished] = np.minimum(
                    4 * furthest + 32 * finest[unfinished], outermost[unfinished]
                )
            centre[unfinished] = point
            if not (
                unfinished := unfinished[
                    (prices[unfinished] * misses).sum(axis=1) > errors[unfinished]
                ]
            ).size:
                break
        for start, per_curve in zip(starts, centre, strict=True):
            start.centres = per_curve
        return results

    def on_curves(self, x: Array) -> Array:
        """Return `x` unchanged: `run` has already raised each epigraph column to its curve."""
        return x

    def _solve(
        self,
        starts: Sequence[WarmStart],
        settings: Settings,
        lower: Array,
        upper: Array,
        floor: Array,
        ceiling: Array,
        costs: Array,
        centre: Array,
        finest: Array,
        reach: Array,
        outermost: Array,
    ) -> list[tuple[float, _CurvedSolution] | None]:
        """Solve each case once, with each curve replaced by its tangents around `centre`.

        The heights (epigraph columns) in the solutions lie on the envelope of those tangents.
        `floor` and `ceiling` are the rows' bounds. The tangents' distances from `centre` grow
        geometrically from `finest` towards `reach`, and the last is at `outermost`.
        """
        size, kept, curves = self._program.size, self._is_kept.sum(), len(self._height)
        slope, first_intercept, lengths = self._envelope(centre, finest, reach, outermost)
        weight, prices = lower[:, self._weight], costs[:, self._height]
        # The first piece has no lower bound and the last no upper bound, so that the pieces cover
        # every value of the argument.
        least = np.zeros_like(slope)
        least[..., 0] = -np.inf
        most = np.dstack([lengths * weight[..., None], np.full(centre.shape, np.inf)])
        lower, upper, costs = (
            np.hstack([original, of_pieces.reshape(len(original), -1)])
            for original, of_pieces in (
                (lower, least),
                (upper, most),
                (costs, prices[..., None] * slope),
            )
        )
        lower[:, self._height] = upper[:, self._height] = 0
        floor, ceiling = (
            np.pad(e[:, self._is_kept], ((0, 0), (0, curves))) for e in (floor, ceiling)
        )
        results = self._model.run(starts, (lower, upper), (floor, ceiling), settings, costs)
        x, duals = np.zeros_like(lower), np.zeros_like(floor)
        for k, each in enumerate(results):
            if each is not None:
                x[k], duals[k] = each[1].col_value, each[1].row_dual
        reduced = costs - (self._transposed @ duals.T).T
        rise = np.einsum("ijk,ijk->ij", slope, x[:, size:].reshape(slope.shape))
        x[:, self._height] = first_intercept * weight + rise
        # The pieces' upper bounds are proportional to the curve's weight, a column that its bounds
        # fix. Their contribution to the dual bound thus belongs in that column's reduced cost.
        gains = np.minimum(reduced[:, size:].reshape(slope.shape)[..., :-1], 0)
        reduced[:, self._weight] += prices * first_intercept + np.einsum(
            "ijk,ijk->ij", gains, lengths
        )
        reduced[:, self._height], row_duals = 0, np.zeros((len(x), len(self._is_kept)))
        row_duals[:, self._is_kept], constant = (
            duals[:, :kept],
            (prices * first_intercept * weight).sum(1),
        )
        return [
            each
            and (
                each[0] + constant[k],
                _CurvedSolution(x[k, :size], reduced[k, :size], row_duals[k]),
            )
            for k, each in enumerate(results)
        ]

    def _envelope(
        self, centre: Array, finest: Array, reach: Array, outermost: Array
    ) -> tuple[Array, Array, Array]:
        """The pieces' slopes, the first piece's intercept, and the lengths of all but the last.

        One tangent is at `centre`. The others lie on both sides, at distances that grow
        geometrically from `finest` towards `reach`, except that the last is at `outermost`. The
        first piece's length is the position of the first breakpoint, and may be negative.
        """
        growth = (reach / finest) ** (1 / (_TANGENTS_PER_SIDE - 1))
        distances = np.cumprod([finest, *[growth] * (_TANGENTS_PER_SIDE - 1)], axis=0)
        distances[-1] = outermost
        points = centre + np.concatenate([-distances[::-1], [0 * centre], distances])
        slope, intercept = _tangents(self._program.curves, np.arange(centre.shape[1]), points)
        slope_change = np.diff(slope, axis=0)
        crossing = -np.diff(intercept, axis=0) / np.where(slope_change > 0, slope_change, 1)
        lengths = np.diff(crossing.clip(points[:-1], points[1:]), axis=0, prepend=0)
        return np.moveaxis(slope, 0, -1), intercept[0], np.moveaxis(lengths, 0, -1)


def _tangents(curves: Sequence[Curves], entries: Array, points: Array) -> tuple[Array, Array]:
    """The slopes and the intercepts of the tangents at `points`.

    `entries` numbers the curves consecutively through all of `curves`, and matches the last axis of
    `points`.
    """
    if len(curves) == 1:
        return curves[0].tangent(entries, points)
    lines, first = np.empty((2, *points.shape)), 0
    for each in curves:
        is_in_block = (first <= entries) & (entries < first + len(each))
        lines[..., is_in_block] = each.tangent(
            entries[is_in_block] - first, points[..., is_in_block]
        )
        first += len(each)
    return lines[0], lines[1]


def _lie_below(curves: Sequence[Curves], entries: Array, slope: Array, intercept: Array) -> bool:
    """Whether each line, given by its `slope` and `intercept`, lies below its curve.

    A line comes nearest to a convex curve where their slopes agree. Bisection finds that point.
    """
    low, high = np.full(len(entries), -64.0), np.full(len(entries), 64.0)
    for _ in range(40):
        middle = (low + high) / 2
        curve_slope, curve_intercept = _tangents(curves, entries, middle)
        low, high = np.where(curve_slope < slope, (middle, high), (low, middle))
    return bool(((slope - curve_slope) * middle + intercept - curve_intercept <= 1e-7).all())

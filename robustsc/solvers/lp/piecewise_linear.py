"""Curves that are only paid for, as bounded columns with a cost each.

The envelope of some tangents is a sum of such pieces. The simplex method passes over them by
flipping bounds, and moving the tangents changes no entry of the matrix.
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

# Tangents on each side of the last solution. They spread out from it to this distance.
_SIDE, _REACH = 9, 2.0
_COUNT, _MOST_ROUNDS = 2 * _SIDE + 1, 40
_Solver = Callable[[Program], BatchSolver]


@dataclass(frozen=True)
class _CurvedSolution:
    """As HiGHS's, in the columns and rows of the program with its curves."""

    col_value: Array
    col_dual: Array
    row_dual: Array


class PiecewiseLinearLP:
    """A `BatchSolver`, where each curve's weight is fixed in every case."""

    def __init__(self, program: Program, is_kept: Array, solver: _Solver) -> None:
        """`is_kept` is for each row, and `solver` takes the program with its pieces."""
        self._program, self._is_kept = program, is_kept
        self._argument, self._weight, self._height = columns_of(program.curves)
        count, width = len(self._height), program.size + _COUNT * len(self._height)
        sums = sp.kron(sp.eye_array(count), np.ones((1, _COUNT)))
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
        """None unless each height is in no row but tangents of its own curve."""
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
            own = [rows.matrix[np.arange(len(curve)), each[curve]] for each in (argument, weight)]
            if rows.matrix.count_nonzero() > np.count_nonzero(own) + len(curve):
                return None
            if not _lie_below(program.curves, curve, *(each / -entries.data for each in own)):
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
        count, curves = len(starts), len(self._height)
        costs = np.broadcast_to(self._program.cost if costs is None else costs, columns[0].shape)
        prices = costs[:, self._height]
        errors = np.maximum(0 if errors is None else errors, 2e-7 * prices.sum(axis=1))
        centre = np.array([np.ones(curves) if s.centres is None else s.centres for s in starts])
        # A curve's miss grows with the square of the distance between its tangents.
        finest = np.minimum(np.sqrt(errors / prices.sum(axis=1)), 0.05)[:, None] * np.ones(curves)
        found: list[tuple[float, _CurvedSolution] | None] = [None] * count
        left, reach = np.arange(count), np.full((count, curves), _REACH)
        outermost = reach.copy()
        for turn in range(_MOST_ROUNDS):
            grid = centre, finest, reach, outermost
            cases = [each[left] for each in (*columns, *rows, costs, *grid)]
            solved = self._solve([starts[k] for k in left.tolist()], settings, *cases)
            for k, each in zip(left, solved, strict=True):
                found[k] = each
            if not (left := left[[each is not None for each in solved]]).size:
                break
            x = np.array([each[1].col_value for each in solved if each])
            weight = x[:, self._weight]
            point = np.where(
                weight > 1e-12, x[:, self._argument] / weight.clip(min=1e-12), centre[left]
            )
            slope, intercept = _tangents(self._program.curves, np.arange(curves), point)
            height = slope * x[:, self._argument] + intercept * weight
            misses = (height - x[:, self._height]).clip(min=0)
            for each, own in zip(filter(None, solved), misses, strict=True):
                each[1].col_value[self._height] += own
            moved = np.abs(point - centre[left])
            is_near = moved <= 2 * finest[left]
            is_missed = prices[left] * misses > errors[left, None] / curves
            finest[left] /= np.where(is_near & is_missed, 4, 1)
            # A solution that leaps over a sharp bend would otherwise leap back and forth.
            outermost[left] = np.maximum(outermost[left], moved)
            if turn >= 2:
                # Far from their centre, tangents may be too sparse for the solution to settle.
                furthest = moved.max(axis=1, keepdims=True)
                reach[left] = np.minimum(4 * furthest + 32 * finest[left], outermost[left])
            centre[left] = point
            if not (left := left[(prices[left] * misses).sum(axis=1) > errors[left]]).size:
                break
        for start, own in zip(starts, centre, strict=True):
            start.centres = own
        return found

    def on_curves(self, x: Array) -> Array:
        """The heights are there already."""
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
        """With heights on the envelope of the tangents around `centre`."""
        size, kept, curves = self._program.size, self._is_kept.sum(), len(self._height)
        slope, base, lengths = self._envelope(centre, finest, reach, outermost)
        weight, prices = lower[:, self._weight], costs[:, self._height]
        # The first piece has no start, and the last no end.
        least = np.zeros_like(slope)
        least[..., 0] = -np.inf
        most = np.dstack([lengths * weight[..., None], np.full(centre.shape, np.inf)])
        lower, upper, costs = (
            np.hstack([own, more.reshape(len(own), -1)])
            for own, more in ((lower, least), (upper, most), (costs, prices[..., None] * slope))
        )
        lower[:, self._height] = upper[:, self._height] = 0
        floor, ceiling = (
            np.pad(e[:, self._is_kept], ((0, 0), (0, curves))) for e in (floor, ceiling)
        )
        found = self._model.run(starts, (lower, upper), (floor, ceiling), settings, costs)
        x, duals = np.zeros_like(lower), np.zeros_like(floor)
        for k, each in enumerate(found):
            if each is not None:
                x[k], duals[k] = each[1].col_value, each[1].row_dual
        reduced = costs - (self._transposed @ duals.T).T
        rise = np.einsum("ijk,ijk->ij", slope, x[:, size:].reshape(slope.shape))
        x[:, self._height] = base * weight + rise
        # All that the pieces add to the dual bound is in proportion to the weight.
        gains = np.minimum(reduced[:, size:].reshape(slope.shape)[..., :-1], 0)
        reduced[:, self._weight] += prices * base + np.einsum("ijk,ijk->ij", gains, lengths)
        reduced[:, self._height], row_duals = 0, np.zeros((len(x), len(self._is_kept)))
        row_duals[:, self._is_kept], constant = duals[:, :kept], (prices * base * weight).sum(1)
        return [
            each
            and (
                each[0] + constant[k],
                _CurvedSolution(x[k, :size], reduced[k, :size], row_duals[k]),
            )
            for k, each in enumerate(found)
        ]

    def _envelope(
        self, centre: Array, finest: Array, reach: Array, outermost: Array
    ) -> tuple[Array, Array, Array]:
        """The slopes, the first intercept, and the lengths, of which the first counts from 0."""
        growth = (reach / finest) ** (1 / (_SIDE - 1))
        away = np.cumprod([finest, *[growth] * (_SIDE - 1)], axis=0)
        away[-1] = outermost
        points = centre + np.concatenate([-away[::-1], [0 * centre], away])
        slope, intercept = _tangents(self._program.curves, np.arange(centre.shape[1]), points)
        turn = np.diff(slope, axis=0)
        crossing = -np.diff(intercept, axis=0) / np.where(turn > 0, turn, 1)
        lengths = np.diff(crossing.clip(points[:-1], points[1:]), axis=0, prepend=0)
        return np.moveaxis(slope, 0, -1), intercept[0], np.moveaxis(lengths, 0, -1)


def _tangents(curves: Sequence[Curves], entries: Array, points: Array) -> tuple[Array, Array]:
    """Slopes and intercepts. `entries` count through all the curves, along the last axis."""
    if len(curves) == 1:
        return curves[0].tangent(entries, points)
    found, first = np.empty((2, *points.shape)), 0
    for each in curves:
        own = (first <= entries) & (entries < first + len(each))
        found[..., own] = each.tangent(entries[own] - first, points[..., own])
        first += len(each)
    return found[0], found[1]


def _lie_below(curves: Sequence[Curves], entries: Array, slope: Array, intercept: Array) -> bool:
    """A line is nearest to its curve where their slopes agree."""
    low, high = np.full(len(entries), -64.0), np.full(len(entries), 64.0)
    for _ in range(40):
        middle = (low + high) / 2
        own_slope, own_intercept = _tangents(curves, entries, middle)
        low, high = np.where(own_slope < slope, (middle, high), (low, middle))
    return bool(((slope - own_slope) * middle + intercept - own_intercept <= 1e-7).all())

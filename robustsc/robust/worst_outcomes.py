"""The worst-case outcome of each row, once the decisions and rules have been solved for."""

from dataclasses import replace

import numpy as np

from robustsc._checks import Array
from robustsc.robust.counterpart import (
    Counterpart,
    DecisionRules,
    RowCopies,
    in_copies,
    linear_pieces,
)
from robustsc.robust.maxima import Pieces
from robustsc.robust.regions import Region
from robustsc.robust.result import fixed
from robustsc.solvers.cvxpy_bridge.biaffine import Biaffine, looked_up


def worst_cases(
    counterpart: Counterpart, policy: DecisionRules, x: Array, at: Array
) -> tuple[Array, Array]:
    """The greatest value of each of the model's rows `at`, and the data at which it is reached.

    Both arrays are indexed by row and by the sample of a Wasserstein ball (a single index without a
    ball). `x` holds the solved columns. An equality counts by its more violated side.
    """
    model, uncertainty = counterpart.model, counterpart.model.uncertainty
    equal = np.flatnonzero(model.is_equal[at])
    rows, maxima = counterpart.under(
        policy, Biaffine.stack([model.rows[at], -model.rows[at[equal]]])
    )
    is_lifted, events = counterpart.needs_lifting(rows, maxima, policy), len(uncertainty.region)
    greatest, data = np.zeros((rows.size, events)), np.zeros((rows.size, events, uncertainty.size))
    for region, is_chosen in ((uncertainty.support, ~is_lifted), (uncertainty.region, is_lifted)):
        if is_chosen.any():
            pieces = linear_pieces(
                rows[np.flatnonzero(is_chosen)], maxima, region, counterpart.columns.copy()
            )
            copies = policy.copies if len(policy.copies.columns) == len(region) else RowCopies()
            greatest[is_chosen], data[is_chosen] = _greatest(
                pieces, is_chosen.sum(), region, copies, x
            )
    side = np.arange(len(at))
    is_negation_worse = greatest[len(at) :].max(axis=1) > greatest[equal].max(axis=1)
    side[equal[is_negation_worse]] = len(at) + np.flatnonzero(is_negation_worse)
    return greatest[side], data[side]


def _greatest(
    pieces: Pieces, count: int, region: Region, copies: RowCopies, x: Array
) -> tuple[Array, Array]:
    """The greatest value of each of `count` rows in each copy of `region`, and the data there.

    Each linear piece is maximised on its own. Then each epigraph variable, from the innermost
    outwards, takes the value of its greatest piece and passes that piece's coordinates on to the
    rows that hold it.
    """
    bounds, shape = np.unique(pieces.bound[pieces.bound > 0]), (len(region), pieces.rows.size)
    rows = fixed(in_copies(pieces.rows, region, copies), x, bounds)
    numbers = rows.where(rows.column == 0)
    linear = np.zeros((rows.size, 1 + region.width))
    linear[numbers.row, numbers.datum] = numbers.value
    z = region.maximizers(
        _without_noise(linear[:, 1:], pieces, region, copies, x),
        np.repeat(np.arange(shape[0]), shape[1]),
    )
    values = (linear[:, 0] + (linear[:, 1:] * z).sum(axis=1)).reshape(shape)
    z, block = z.reshape(*shape, -1), region.blocks[0]
    moving = pieces.rows.where((pieces.rows.datum > 0) & (pieces.rows.datum <= region.width))
    moves = (
        moving.pattern(block[moving.datum - 1], block.max(initial=0) + 1).toarray()[:, block] > 0
    )
    moves = np.repeat(moves[None], shape[0], axis=0)

    inner, every = (
        pieces.rows.where(looked_up(pieces.rows.column, bounds) >= 0),
        np.arange(shape[0]),
    )
    for bound in bounds[::-1]:
        among = np.flatnonzero(pieces.bound == bound)
        best = among[values[:, among].argmax(axis=1)]
        for row in inner.row[inner.column == bound]:
            values[:, row] += values[every, best]
            z[:, row] = np.where(moves[every, best], z[every, best], z[:, row])
            moves[:, row] |= moves[every, best]
    best = np.zeros((count, shape[0]), dtype=int)
    for row in range(count):
        among = np.flatnonzero((pieces.origin == row) & (pieces.bound == 0))
        best[row] = among[values[:, among].argmax(axis=1)]
    moved = z[every, best].reshape(-1, region.width) @ region.directions.T
    return values[every, best], region.center + moved.reshape(count, shape[0], -1)


def _without_noise(
    slopes: Array, pieces: Pieces, region: Region, copies: RowCopies, x: Array
) -> Array:
    """`slopes`, with zero in place of those that are only a solver's rounding error.

    Such a slope would send the worst case to the boundary of the set, or far out if it is
    unbounded. A slope is a sum of terms, and is dropped if it is tiny beside their magnitudes.
    Being tiny beside other slopes may only reflect its unit, so that counts only if each of its
    terms contains a decision and it points in a direction in which the set is unbounded.
    """
    sizes = in_copies(replace(pieces.rows, value=np.abs(pieces.rows.value)), region, copies)
    sizes = sizes.where((sizes.datum > 0) & (sizes.column < len(x)))
    size = np.zeros(slopes.shape)
    np.add.at(size, (sizes.row, sizes.datum - 1), sizes.value * np.abs(x[sizes.column]))
    copy = np.repeat(np.arange(len(region)), pieces.rows.size)
    is_unbounded = np.isinf(np.where(slopes > 0, region.upper[copy], region.lower[copy]))
    numbers = sizes.where(sizes.column == 0)
    is_unbounded[numbers.row, numbers.datum - 1] = False
    reference_size = np.where(
        region.is_coupled, size.max(axis=1, keepdims=True, initial=0), size.max(initial=0)
    )
    return np.where(np.abs(slopes) > 1e-7 * size + 1e-9 * reference_size * is_unbounded, slopes, 0)

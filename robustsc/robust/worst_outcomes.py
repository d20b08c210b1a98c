"""Where in its set each row is greatest, once the decisions and rules are numbers."""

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
    """For each of the model's rows `at` and each event: its greatest value, and the data there.

    An equality counts by its worse side.
    """
    model, uncertainty = counterpart.model, counterpart.model.uncertainty
    equal = np.flatnonzero(model.is_equal[at])
    rows, maxima = counterpart.under(
        policy, Biaffine.stack([model.rows[at], -model.rows[at[equal]]])
    )
    is_lifted, events = counterpart.needs_lifting(rows, maxima, policy), len(uncertainty.region)
    greatest, data = np.zeros((rows.size, events)), np.zeros((rows.size, events, uncertainty.size))
    for region, own in ((uncertainty.support, ~is_lifted), (uncertainty.region, is_lifted)):
        if own.any():
            pieces = linear_pieces(
                rows[np.flatnonzero(own)], maxima, region, counterpart.columns.copy()
            )
            copies = policy.copies if len(policy.copies.columns) == len(region) else RowCopies()
            greatest[own], data[own] = _greatest(pieces, own.sum(), region, copies, x)
    side = np.arange(len(at))
    is_other = greatest[len(at) :].max(axis=1) > greatest[equal].max(axis=1)
    side[equal[is_other]] = len(at) + np.flatnonzero(is_other)
    return greatest[side], data[side]


def _greatest(
    pieces: Pieces, count: int, region: Region, copies: RowCopies, x: Array
) -> tuple[Array, Array]:
    """Each piece is maximised on its own. Then each bound takes its best, from the inside out."""
    bounds, shape = np.unique(pieces.bound[pieces.bound > 0]), (len(region), pieces.rows.size)
    rows = fixed(in_copies(pieces.rows, region, copies), x, bounds)
    numbers = rows.where(rows.column == 0)
    linear = np.zeros((rows.size, 1 + region.width))
    linear[numbers.row, numbers.datum] = numbers.value
    z = region.maximizers(
        _without_noise(linear[:, 1:], pieces, region, copies, x),
        np.repeat(np.arange(shape[0]), shape[1]),
    )
    own = (linear[:, 0] + (linear[:, 1:] * z).sum(axis=1)).reshape(shape)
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
        best = among[own[:, among].argmax(axis=1)]
        for row in inner.row[inner.column == bound]:
            own[:, row] += own[every, best]
            z[:, row] = np.where(moves[every, best], z[every, best], z[:, row])
            moves[:, row] |= moves[every, best]
    best = np.zeros((count, shape[0]), dtype=int)
    for row in range(count):
        among = np.flatnonzero((pieces.origin == row) & (pieces.bound == 0))
        best[row] = among[own[:, among].argmax(axis=1)]
    moved = z[every, best].reshape(-1, region.width) @ region.directions.T
    return own[every, best], region.center + moved.reshape(count, shape[0], -1)


def _without_noise(
    slopes: Array, pieces: Pieces, region: Region, copies: RowCopies, x: Array
) -> Array:
    """A solver's rounding must not send a worst case to the end of the set.

    A slope may be small beside another row's because its unit is. It is taken for rounding only if
    it is made of decisions alone, and points where the set has no end.
    """
    sizes = in_copies(replace(pieces.rows, value=np.abs(pieces.rows.value)), region, copies)
    sizes = sizes.where((sizes.datum > 0) & (sizes.column < len(x)))
    size = np.zeros(slopes.shape)
    np.add.at(size, (sizes.row, sizes.datum - 1), sizes.value * np.abs(x[sizes.column]))
    copy = np.repeat(np.arange(len(region)), pieces.rows.size)
    is_endless = np.isinf(np.where(slopes > 0, region.upper[copy], region.lower[copy]))
    numbers = sizes.where(sizes.column == 0)
    is_endless[numbers.row, numbers.datum - 1] = False
    beside = np.where(
        region.is_coupled, size.max(axis=1, keepdims=True, initial=0), size.max(initial=0)
    )
    return np.where(np.abs(slopes) > 1e-7 * size + 1e-9 * beside * is_endless, slopes, 0)

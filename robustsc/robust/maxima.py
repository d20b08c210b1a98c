"""Rows with maxima, as rows without them that have exactly the same worst case.

A row with a maximum holds if it holds with each piece in the maximum's place. Where its maxima
depend on blocks of the data that vary independently, each group of them first gets a bound of its
own. That spares the combinations of their pieces.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from robustsc._arrays import incidence, pairs
from robustsc._checks import Array
from robustsc.solvers.cvxpy_bridge.biaffine import Biaffine, Columns, looked_up
from robustsc.solvers.cvxpy_bridge.biaffine_reader import Maxima

MOST_PIECES = 4096


class TooManyPiecesError(Exception):
    """Its argument is the row that has more than `MOST_PIECES`."""


@dataclass(frozen=True)
class Pieces:
    """Each row stems from the row `origin`. It is at most the placeholder `bound`, or else zero."""

    rows: Biaffine
    origin: Array
    bound: Array

    def __getitem__(self, which: Array) -> "Pieces":
        return Pieces(self.rows[which], self.origin[which], self.bound[which])

    @classmethod
    def stack(cls, parts: list["Pieces"]) -> "Pieces":
        origin, bound = (
            np.concatenate([vars(p)[name] for p in parts]) for name in ("origin", "bound")
        )
        return cls(Biaffine.stack([part.rows for part in parts]), origin, bound)


def reach(maxima: Maxima, marks: sp.csr_array, width: int) -> sp.csr_array:
    """Columns by marks: those of each maximum's pieces, and of the maxima within them."""
    owners = sp.csr_array(incidence(maxima.owner, width).T)
    within = owners @ maxima.pieces.pattern(maxima.pieces.column, width)
    found = step = sp.csr_array(owners @ marks)
    while (step := within @ step).nnz:
        found = found + step
    return found


def pieces_of(rows: Biaffine, maxima: Maxima, block: Array | None, columns: Columns) -> Pieces:
    """`block` is that of each datum, or −1 for a constant. Without it, no row gets a `bound`."""
    waiting = Pieces(rows, np.arange(rows.size), np.zeros(rows.size, dtype=int))
    if not np.isin(rows.column, maxima.owner).any():
        return waiting
    if block is not None:
        marks = maxima.pieces.pattern(block[maxima.pieces.datum], max(block.max() + 1, 1))
        blocks = reach(maxima, marks, len(columns))
    done, count = [], np.zeros(rows.size)
    while waiting.rows.size:
        if block is not None:
            waiting = _separated(waiting, maxima, block, blocks, columns)
        rows, last = waiting.rows, np.zeros(waiting.rows.size, dtype=int)
        np.maximum.at(last, rows.row, rows.column * np.isin(rows.column, maxima.owner))
        done.append(waiting[np.flatnonzero(last == 0)])
        # The outermost goes first, so that one which also occurs within it is expanded once.
        row, piece = pairs(last, maxima.owner)
        is_last = (rows.column == last[rows.row]) & (rows.column > 0)
        weight = np.bincount(rows.row[is_last], rows.value[is_last], rows.size)
        expanded = rows.where(~is_last)[row] + maxima.pieces[piece].times(weight[row])
        waiting = Pieces(expanded.merged(), waiting.origin[row], waiting.bound[row])
        _limit_growth(waiting, np.bincount(maxima.owner).max(), count)
    return Pieces.stack(done)


def _limit_growth(pieces: Pieces, widest: int, count: Array) -> None:
    """One maximum may have any number of pieces; it is their combinations that explode."""
    owner = np.where(pieces.bound > 0, len(count) + pieces.bound, pieces.origin)
    if len(owner) and (rows := np.bincount(owner)[owner]).max() > max(MOST_PIECES, 4 * widest):
        raise TooManyPiecesError(pieces.origin[rows.argmax()])


def _separated(
    pieces: Pieces, maxima: Maxima, block: Array, blocks: sp.csr_array, columns: Columns
) -> Pieces:
    """Where a row's maxima fall into several independent groups, each moves to a row of its own."""
    rows, width = pieces.rows, blocks.shape[1]
    term = np.flatnonzero(np.isin(rows.column, maxima.owner))
    # A graph joins each of these terms to the blocks that it reaches, within its own row.
    edges = sp.coo_array(blocks[rows.column[term]])
    places, place = np.unique(rows.row[term][edges.row] * width + edges.col, return_inverse=True)
    nodes = len(term) + len(places)
    graph = sp.csr_array((edges.data, (edges.row, len(term) + place)), (nodes, nodes))
    count, label = connected_components(graph, directed=False)
    home = np.zeros(count, dtype=int)
    home[label[: len(term)]] = rows.row[term]
    moved = np.flatnonzero(np.bincount(home, minlength=rows.size)[home] > 1)
    if not len(moved):
        return pieces

    key = np.where(block[rows.datum] >= 0, rows.row * width + block[rows.datum], -1)
    found = np.searchsorted(places, key)
    group = np.where(
        np.append(places, -2)[found] == key, np.append(label, 0)[len(term) + found], count
    )
    group[term] = label[: len(term)]
    target, bounds = looked_up(group, moved), columns.placeholders(len(moved))
    separate = replace(rows, size=len(moved), row=target).where(target >= 0)
    rest = rows.where(target < 0) + Biaffine.of(rows.size, home[moved], bounds)
    return Pieces.stack(
        [replace(pieces, rows=rest), Pieces(separate, pieces.origin[home[moved]], bounds)]
    )

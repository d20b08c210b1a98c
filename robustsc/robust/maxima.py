"""Expansion of rows with maxima into linear rows that have exactly the same worst case.

A row with a maximum holds if it holds with each piece in the maximum's place. Several maxima in one
row need every combination of their pieces. Where they depend on blocks of the data that vary
independently, each group of maxima is first given an epigraph variable of its own, which avoids the
combinations between groups.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from robustsc._arrays import incidence, pairs
from robustsc._checks import Array
from robustsc.solvers.cvxpy_bridge.biaffine import Biaffine, Columns, looked_up
from robustsc.solvers.cvxpy_bridge.biaffine_reader import Maxima

# The most linear rows into which the combinations of one row's maxima may expand. The limit is
# higher where a single maximum has many pieces (see `_limit_growth`).
MOST_PIECES = 4096


class TooManyPiecesError(Exception):
    """A row expands into more than `MOST_PIECES` pieces. The argument is that row's position."""


@dataclass(frozen=True)
class Pieces:
    """The rows that result from expanding maxima.

    Attributes
    ----------
    origin
        For each row, the position of the row that it stems from.
    bound
        For each row, the placeholder column of the epigraph variable that it must not exceed. Where
        this is 0, the row must be at most zero.
    """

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
    """For each maximum, the union of the `marks` of its pieces and of the maxima nested in them.

    `marks` has a row for each piece and a column for each property, such as depending on some group
    of data. The result has a row for each of the model's `width` columns, which is empty unless
    that column stands for a maximum.
    """
    owners = sp.csr_array(incidence(maxima.owner, width).T)
    within = owners @ maxima.pieces.pattern(maxima.pieces.column, width)
    reached = step = sp.csr_array(owners @ marks)
    while (step := within @ step).nnz:
        reached = reached + step
    return reached


def pieces_of(rows: Biaffine, maxima: Maxima, block: Array | None, columns: Columns) -> Pieces:
    """Expand the maxima in `rows` until every row is linear.

    `block` labels each uncertain number with its group, or −1 for a constant; different groups vary
    independently. Maxima over different groups get separate epigraph variables, which avoids
    combining their pieces. If `block` is None, no epigraph variables are made.
    """
    pending = Pieces(rows, np.arange(rows.size), np.zeros(rows.size, dtype=int))
    if not np.isin(rows.column, maxima.owner).any():
        return pending
    if block is not None:
        marks = maxima.pieces.pattern(block[maxima.pieces.datum], max(block.max() + 1, 1))
        blocks = reach(maxima, marks, len(columns))
    done, count = [], np.zeros(rows.size)
    while pending.rows.size:
        if block is not None:
            pending = _separated(pending, maxima, block, blocks, columns)
        rows, last = pending.rows, np.zeros(pending.rows.size, dtype=int)
        np.maximum.at(last, rows.row, rows.column * np.isin(rows.column, maxima.owner))
        done.append(pending[np.flatnonzero(last == 0)])
        # Each row's outermost maximum, which has the highest column, is expanded first. A maximum
        # that occurs both inside it and beside it is then merged into one term and expanded once.
        row, piece = pairs(last, maxima.owner)
        is_last = (rows.column == last[rows.row]) & (rows.column > 0)
        weight = np.bincount(rows.row[is_last], rows.value[is_last], rows.size)
        expanded = rows.where(~is_last)[row] + maxima.pieces[piece].times(weight[row])
        pending = Pieces(expanded.merged(), pending.origin[row], pending.bound[row])
        _limit_growth(pending, np.bincount(maxima.owner).max(), count)
    return Pieces.stack(done)


def _limit_growth(pieces: Pieces, widest: int, count: Array) -> None:
    """Raise `TooManyPiecesError` if a row or an epigraph variable has too many pieces.

    Only combinations of maxima grow exponentially, so the limit rises with `widest`, the number of
    pieces in the largest single maximum.
    """
    owner = np.where(pieces.bound > 0, len(count) + pieces.bound, pieces.origin)
    if len(owner) and (rows := np.bincount(owner)[owner]).max() > max(MOST_PIECES, 4 * widest):
        raise TooManyPiecesError(pieces.origin[rows.argmax()])


def _separated(
    pieces: Pieces, maxima: Maxima, block: Array, blocks: sp.csr_array, columns: Columns
) -> Pieces:
    """Move each independent group of a row's maxima to a new row, under an epigraph variable.

    Groups are independent if the data in them vary independently, so the row's worst case is the
    sum of theirs and their pieces need not be combined. A row with only one group stays as it is.
    """
    rows, width = pieces.rows, blocks.shape[1]
    term = np.flatnonzero(np.isin(rows.column, maxima.owner))
    # A bipartite graph joins each maximum in a row to the blocks of data that it depends on, with
    # separate nodes for each row. Its connected components are the independent groups.
    edges = sp.coo_array(blocks[rows.column[term]])
    places, place = np.unique(rows.row[term][edges.row] * width + edges.col, return_inverse=True)
    nodes = len(term) + len(places)
    graph = sp.csr_array((edges.data, (edges.row, len(term) + place)), (nodes, nodes))
    count, label = connected_components(graph, directed=False)
    source_row = np.zeros(count, dtype=int)
    source_row[label[: len(term)]] = rows.row[term]
    moved = np.flatnonzero(np.bincount(source_row, minlength=rows.size)[source_row] > 1)
    if not len(moved):
        return pieces

    key = np.where(block[rows.datum] >= 0, rows.row * width + block[rows.datum], -1)
    position = np.searchsorted(places, key)
    group = np.where(
        np.append(places, -2)[position] == key, np.append(label, 0)[len(term) + position], count
    )
    group[term] = label[: len(term)]
    target, bounds = looked_up(group, moved), columns.placeholders(len(moved))
    separate = replace(rows, size=len(moved), row=target).where(target >= 0)
    rest = rows.where(target < 0) + Biaffine.of(rows.size, source_row[moved], bounds)
    return Pieces.stack(
        [replace(pieces, rows=rest), Pieces(separate, pieces.origin[source_row[moved]], bounds)]
    )

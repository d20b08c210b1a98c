"""The product form of the inverse of a sparse basis (Dantzig and Orchard-Hays, 1954).

The inverse is a product of elementary (eta) matrices. A network's basis is nearly triangular, so
the product has hardly more entries than the basis.
"""

from typing import NamedTuple

import numpy as np

from robustsc._checks import Array
from robustsc.solvers.lp.gub_simplex.jit import loop, part
from robustsc.solvers.lp.gub_simplex.layout import Layout, Sparse

# An entry below `NOISE` is rounding error, and is dropped. An entry below `LEAST_PIVOT` is too
# small to pivot on.
NOISE, LEAST_PIVOT = 1e-13, 1e-8


class Inverse(NamedTuple):
    """The inverse of a basis, as a product of `used[0]` elementary factors.

    Factor k is the identity matrix with line k of `lines` in place of column `pivot[k]`, or in
    place of that row if `is_row[k]`. `used` is an array so that the count can change within a
    tuple.
    """

    used: Array
    pivot: Array
    is_row: Array
    lines: Sparse


def room_for(layout: Layout) -> Inverse:
    """An empty `Inverse`, with room for a factorised basis and the updates of later pivots.

    The basis is refactorised when the room runs out. That is after about as many pivots as together
    cost the same as one factorisation.
    """
    size = len(layout.links)
    factors, entries = 100 + 6 * size // 5, 40 * size + 4 * len(layout.rows.value)
    lines = Sparse(
        np.zeros(factors + 1, np.uint32), np.empty(entries, np.uint32), np.empty(entries)
    )
    return Inverse(np.zeros(1, int), np.empty(factors, np.uint32), np.empty(factors, bool), lines)


@loop
def apply(inverse: Inverse, vector: Array, is_transposed: bool) -> None:
    """Multiply `vector` in place by the inverse (FTRAN), or by its transpose (BTRAN)."""
    used, pivots, is_row, (start, index, value) = inverse
    for turn in range(used[0]):
        k = np.uint32(used[0] - 1 - turn if is_transposed else turn)
        if is_row[k] != is_transposed:
            total = 0.0
            for e in range(start[k], start[k + 1]):
                total += value[e] * vector[index[e]]
            vector[pivots[k]] = total
        elif vector[pivots[k]] != 0:
            at_pivot = vector[pivots[k]]
            vector[pivots[k]] = 0
            for e in range(start[k], start[k + 1]):
                vector[index[e]] += value[e] * at_pivot


@loop
def has_room(inverse: Inverse, rows: int) -> bool:
    """Whether two more dense eta factors fit in `inverse`.

    A pivot adds one factor, and a second if the leaving column must first be swapped into the
    working basis.
    """
    count, lines = inverse.used[0], inverse.lines
    return count + 2 <= len(inverse.pivot) and lines.start[count] + 2 * rows <= len(lines.index)


@loop
def append(inverse: Inverse, pivot: int, line: Array, is_row: bool) -> None:
    """Add a factor: the inverse of the identity with `line` as its column or row `pivot`."""
    used, pivots, are_rows, (start, index, value) = inverse
    k, end, scale = used[0], start[used[0]], 1 / line[pivot]
    for i in range(len(line)):
        if abs(line[i]) > NOISE:
            index[end], value[end] = i, scale if i == pivot else -scale * line[i]
            end += 1
    used[0], pivots[k], are_rows[k], start[k + 1] = k + 1, pivot, is_row, end


@part
def invert(inverse: Inverse, columns: Sparse, place: Array) -> bool:
    """Factorise the square matrix `columns` into `inverse`, and return whether that succeeded.

    `place` receives each column's pivot row, and the inverse is that of the matrix with its columns
    moved to those positions. It fails if the matrix is singular, or the factors run out of room.

    Row singletons are pivoted first and column singletons last. Only the remaining nucleus needs
    Gaussian elimination, and can cause fill-in.
    """
    size = len(place)
    rows, order = _transposed(columns, size), np.empty(size, np.uint32)
    is_column_left, is_row_left = np.ones(size, np.bool_), np.ones(size, np.bool_)
    pairs = np.empty((2, size), np.uint32)
    last = size - _peel(columns, rows, is_column_left, is_row_left, pairs)
    for k in range(size - last):
        order[size - 1 - k], place[pairs[0, k]] = pairs[0, k], pairs[1, k]
    first = _peel(rows, columns, is_row_left, is_column_left, pairs)
    for k in range(first):
        order[k], place[pairs[1, k]] = pairs[1, k], pairs[0, k]
    end = first
    for column in range(size):
        if is_column_left[column]:
            order[end] = column
            end += 1
    inverse.used[0], dense = 0, np.zeros(size)
    for k in range(size):
        column = order[k]
        if not has_room(inverse, size):
            return False
        if first <= k < last:
            row = _eliminate(inverse, columns, column, is_row_left, dense)
            if row < 0:
                return False
            place[column] = row
        else:
            _append_sparse(inverse, columns, column, place[column])
    return True


@part
def _peel(
    lines: Sparse, across: Sparse, is_left: Array, is_left_across: Array, pairs: Array
) -> int:
    """Repeatedly remove a singleton line (row or column), and the line that crosses its entry.

    `lines` and `across` are the same matrix by columns and by rows, in either order. The two masks
    of the lines that remain are updated. The k-th singleton goes to `pairs[0, k]`, and its crossing
    line to `pairs[1, k]`. Returns the number of pairs.
    """
    entries, waiting = np.zeros(len(is_left), np.uint32), np.empty(len(is_left), np.uint32)
    head = tail = pair_count = 0
    for k in range(len(is_left)):
        for e in range(lines.start[k], lines.start[k + 1]):
            entries[k] += is_left_across[lines.index[e]]
        if is_left[k] and entries[k] == 1:
            waiting[tail] = k
            tail += 1
    while head < tail:
        k, head = waiting[head], head + 1
        for e in range(lines.start[k], lines.start[k + 1]):
            other = lines.index[e]
            if is_left_across[other]:
                is_left[k] = is_left_across[other] = False
                pairs[0, pair_count], pairs[1, pair_count] = k, other
                pair_count += 1
                for f in range(across.start[other], across.start[other + 1]):
                    line = across.index[f]
                    entries[line] -= 1
                    if is_left[line] and entries[line] == 1:
                        waiting[tail] = line
                        tail += 1
    return pair_count


@part
def _transposed(lines: Sparse, size: int) -> Sparse:
    """The sparsity pattern of a square matrix's transpose. Its values are not meaningful."""
    start, index = np.zeros(size + 2, np.uint32), np.empty(lines.start[size], np.uint32)
    for e in range(lines.start[size]):
        start[lines.index[e] + 2] += 1
    for k in range(size):
        start[k + 2] += start[k + 1]
    for k in range(size):
        for e in range(lines.start[k], lines.start[k + 1]):
            index[start[lines.index[e] + 1]] = k
            start[lines.index[e] + 1] += 1
    return Sparse(start, index, lines.value)


@loop
def _eliminate(inverse: Inverse, columns: Sparse, column: int, is_left: Array, dense: Array) -> int:
    """Append the factor of `column`, pivoting on its largest entry in the rows still left.

    Returns the pivot row, or -1 if no entry is large enough. `dense` is scratch space.
    """
    dense.fill(0)
    for e in range(columns.start[column], columns.start[column + 1]):
        dense[columns.index[e]] = columns.value[e]
    apply(inverse, dense, False)
    row, largest = -1, LEAST_PIVOT
    for i in range(len(dense)):
        if is_left[i] and abs(dense[i]) > largest:
            row, largest = i, abs(dense[i])
    if row >= 0:
        is_left[row] = False
        append(inverse, row, dense, False)
    return row


@loop
def _append_sparse(inverse: Inverse, columns: Sparse, column: int, row: int) -> None:
    """Append the factor of a sparse column that no earlier factor changes, pivoting on `row`."""
    used, pivots, is_row, (start, index, value) = inverse
    first, last = columns.start[column], columns.start[column + 1]
    if last - first == 1 and columns.value[first] == 1:
        return
    k, end, scale = used[0], start[used[0]], 0.0
    for e in range(first, last):
        if columns.index[e] == row:
            scale = 1 / columns.value[e]
    for e in range(first, last):
        index[end] = columns.index[e]
        value[end] = scale if index[end] == row else -scale * columns.value[e]
        end += 1
    used[0], pivots[k], is_row[k], start[k + 1] = k + 1, row, False, end

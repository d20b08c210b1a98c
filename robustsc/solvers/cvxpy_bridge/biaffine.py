"""Vectors that are affine in the decisions for fixed data, and in the data for fixed decisions.

`Biaffine` stores such a vector as a sparse list of terms. `Columns` numbers the decisions of a
robust model, and turns a vector without data back into a cvxpy expression.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.solvers.cvxpy_bridge.leaves import dense, held_by

# A sum of like terms is dropped as zero if it is at most this share of their absolute values.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Biaffine:
    """A vector of `size` entries that is biaffine in the decisions x and the uncertain data d.

    The four arrays have an item for each term. Entry r is the sum, over the terms with `row` r, of
    value × x[column] × d[datum]. Column 0 and datum 0 both stand for the number one.
    """

    size: int
    row: Array
    column: Array
    datum: Array
    value: Array

    @classmethod
    def of(cls, size: int, row: Any, column: Any = 0, datum: Any = 0, value: Any = 1.0) -> Self:
        """A vector with the terms value × x[column] × d[datum], each added to the entry `row`.

        The four arguments are broadcast, so a scalar applies to all terms.
        """
        places = [np.asarray(each, dtype=np.int64) for each in (row, column, datum)]
        return cls(size, *map(np.ravel, np.broadcast_arrays(*places, np.asarray(value, float))))

    @classmethod
    def single(cls, column: Any = 0, datum: Any = 0, value: Any = 1.0) -> Self:
        """A vector with exactly one term in each entry."""
        size = max(np.size(each) if np.ndim(each) else -1 for each in (column, datum, value))
        return cls.of(size, np.arange(size), *map(np.ravel, (column, datum, value)))

    @classmethod
    def affine(cls, matrix: Any, data: Array) -> Self:
        """The vector `matrix` @ d[data], where `data` holds indices of the uncertain data."""
        entries = sp.coo_array(matrix)
        return cls.of(entries.shape[0], entries.row, 0, data[entries.col], entries.data)

    @classmethod
    def total(cls, parts: Sequence["Biaffine"]) -> Self:
        """The entrywise sum of `parts`, with like terms not yet merged."""
        fields = zip(*((p.row, p.column, p.datum, p.value) for p in parts), strict=True)
        return cls(max(part.size for part in parts), *map(np.concatenate, fields))

    @classmethod
    def stack(cls, parts: Sequence["Biaffine"]) -> Self:
        *starts, size = np.cumsum([0, *(part.size for part in parts)])
        moved = [replace(p, row=p.row + start) for p, start in zip(parts, starts, strict=True)]
        return cls.total([cls.of(int(size), []), *moved])

    def __add__(self, other: "Biaffine") -> Self:
        return self.total([self, other])

    def __neg__(self) -> Self:
        return replace(self, value=-self.value)

    def __getitem__(self, rows: Array) -> Self:
        """Entry k of the result is entry rows[k], or zero where that is −1."""
        new, term = self.terms_of(rows)
        return type(self)(len(rows), new, self.column[term], self.datum[term], self.value[term])

    def terms_of(self, rows: Array) -> tuple[Array, Array]:
        """The terms of the entries `rows`, as two parallel arrays.

        The first array gives the position in `rows` of each term's entry. The second gives the
        term's index in `column`, `datum` and `value`.
        """
        order, start, count = self._by_row
        start, count = start[rows], count[rows]
        new = np.repeat(np.arange(len(rows)), count)
        return new, order[np.arange(len(new)) + np.repeat(start + count - count.cumsum(), count)]

    @cached_property
    def _by_row(self) -> tuple[Array, Array, Array]:
        """The terms' indices sorted by row, and each row's start and count in that order.

        An extra empty row at the end makes the index −1 select no terms.
        """
        count = np.bincount(self.row, minlength=self.size + 1)
        return np.argsort(self.row, kind="stable"), count.cumsum() - count, count

    def where(self, kept: Array) -> Self:
        """The vector of the same size with only the terms that the mask `kept` marks."""
        parts = self.row, self.column, self.datum, self.value
        return type(self)(self.size, *(each[kept] for each in parts))

    def times(self, weights: Array) -> Self:
        """The vector with each entry multiplied by its weight."""
        return replace(self, value=self.value * weights[self.row])

    def summed(self, into: Array, size: int) -> Self:
        """A vector of `size` entries, in which entry r of this one is added to entry into[r]."""
        return replace(self, size=size, row=into[self.row]).merged()

    def merged(self) -> Self:
        """The same vector with like terms added up, and sorted by row, datum and column."""
        shape = [each.max(initial=0) + 1 for each in (self.row, self.datum, self.column)]
        key = np.ravel_multi_index((self.row, self.datum, self.column), shape)
        key, like = np.unique(key, return_inverse=True)
        value, size = (np.bincount(like, v, len(key)) for v in (self.value, np.abs(self.value)))
        # Rounding residues such as 0.3 − 0.1 − 0.2 are dropped. Over an unbounded uncertainty set,
        # even so small a coefficient would make the worst case infinite.
        kept = ~(np.abs(value) <= _ROUNDING * size) | np.isinf(value)
        row, datum, column = np.unravel_index(key[kept], shape)
        return type(self)(self.size, row, column, datum, value[kept].astype(float))

    def substituted(self, entry: Array, values: "Biaffine", kept: str) -> Self:
        """The vector with entries of `values` substituted for some of its columns or data.

        `kept` names the factor that stays, "column" or "datum". The other factor of term t is
        replaced by values[entry[t]], unless entry[t] is −1. The kept factor must be the number one
        in either the term or its replacement, so that the product stays biaffine.
        """
        hit = self.where(entry >= 0)
        term, part = values.terms_of(entry[entry >= 0])
        factors = {name: getattr(values, name)[part] for name in ("column", "datum")}
        factors[kept] = factors[kept] + getattr(hit, kept)[term]
        new = replace(
            self, row=hit.row[term], value=hit.value[term] * values.value[part], **factors
        )
        return (self.where(entry < 0) + new).merged()

    def pattern(self, label: Array, width: int) -> sp.csr_array:
        """A matrix that counts, for each entry (row), its terms with each `label` (column).

        `label` has an item for each term. Terms with a negative label are left out.
        """
        kept = label >= 0
        return sp.csr_array(
            (np.ones(kept.sum()), (self.row[kept], label[kept])), (self.size, width)
        )

    def has(self, marked: Array) -> Array:
        """Whether each entry has one of the `marked` terms."""
        return np.bincount(self.row[marked], minlength=self.size) > 0

    def alike(self, label: Array | int = 0) -> tuple[Array, Array]:
        """Group the entries that have identical terms and the same `label`.

        Returns the index of the first entry of each group, and the group of each entry.
        """
        terms = pd.DataFrame({"column": self.column, "datum": self.datum, "value": self.value})
        # Entries are compared by the sum of their terms' 64-bit hashes. Among a million entries,
        # the chance of a false match is 3e-8.
        keys = pd.util.hash_array(label + np.zeros(self.size, dtype=np.int64))
        np.add.at(keys, self.row, pd.util.hash_pandas_object(terms, index=False).to_numpy())
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        return first, group

    def at(self, x: Array, data: Array) -> Array:
        """The vector's values, with a row for each entry and a column for each outcome.

        `x` has a row for each decision column and `data` one for each datum, with the outcomes
        along the second axis.
        """
        pairs, term = np.unique(self.column * len(data) + self.datum, return_inverse=True)
        matrix = sp.csr_array((self.value, (self.row, term)), (self.size, len(pairs)))
        return matrix @ (x[pairs // len(data)] * data[pairs % len(data)])


class Columns:
    """The numbering of the decisions in `Biaffine` vectors.

    Column 0 stands for the number one. Each other column is an entry of a cvxpy variable, or a
    placeholder that is substituted later.

    Attributes
    ----------
    blocks
        For each variable's id, the variable and its first column.
    is_nonnegative
        Whether each column is known to be nonnegative.
    """

    def __init__(self) -> None:
        self.blocks: dict[int, tuple[cp.Variable, int]] = {}
        self.is_nonnegative = np.ones(1, dtype=bool)

    def __len__(self) -> int:
        return len(self.is_nonnegative)

    def copy(self) -> Self:
        other = copy.copy(self)
        other.blocks = dict(self.blocks)
        return other

    def placeholders(self, count: int, is_nonnegative: Array | bool = False) -> Array:
        """Add `count` columns that belong to no variable, and return their numbers."""
        self.is_nonnegative = np.append(self.is_nonnegative, np.full(count, is_nonnegative))
        return np.arange(len(self) - count, len(self))

    def of(self, variable: cp.Variable, is_nonnegative: Array | bool = False) -> Array:
        """The column numbers of `variable`'s entries in row-major order, assigned on first use."""
        if variable.id not in self.blocks:
            self.blocks[variable.id] = variable, len(self)
            self.placeholders(variable.size, is_nonnegative)
        return self.blocks[variable.id][1] + np.arange(variable.size)

    def new(self, count: int, is_nonnegative: Array | bool = False) -> Array:
        """Make a cvxpy variable of `count` entries, and return its column numbers."""
        if not count:
            return np.zeros(0, dtype=int)
        lower = np.where(np.full(count, is_nonnegative), 0, -np.inf)
        bounds = [lower, np.inf] if np.any(is_nonnegative) else None
        return self.of(cp.Variable(count, bounds=bounds), is_nonnegative)

    def expression(self, rows: Biaffine) -> cp.Expression:
        """`rows` as a cvxpy expression. They must hold no uncertain data and no placeholder."""
        is_constant, used = rows.column == 0, np.zeros(len(self), dtype=bool)
        constant = np.bincount(rows.row[is_constant], rows.value[is_constant], rows.size)
        terms = rows.where(~is_constant)
        used[terms.column] = True
        variables = [v for v, start in self.blocks.values() if used[start : start + v.size].any()]
        if not variables:
            return cp.Constant(constant.astype(float))
        order, place = np.concatenate([self.of(v) for v in variables]), np.full(len(self), -1)
        place[order] = np.arange(len(order))
        matrix = sp.csr_array(
            (terms.value, (terms.row, place[terms.column])), (rows.size, len(order))
        )
        flat = [v if v.ndim == 1 else cp.vec(v, order="C") for v in variables]
        return matrix @ cp.hstack(flat) + constant

    def values(self) -> Array:
        """The current value of each column; zero for placeholders and variables with no value."""
        x = np.zeros(len(self))
        x[0] = 1
        for variable, start in self.blocks.values():
            if (value := held_by(variable)) is not None:
                x[start : start + variable.size] = dense(value).ravel()
        return x


def looked_up(columns: Array, among: Array) -> Array:
    """The position of each of `columns` in `among`, or −1 where it is absent."""
    place = np.full(max(columns.max(initial=0), among.max(initial=0)) + 1, -1)
    place[among] = np.arange(len(among))
    return place[columns]

"""Array helpers: incidence matrices, look-up of names, scaling factors and tolerant rounding."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike

from robustsc._checks import Array


def incidence(labels: Array, width: int) -> sp.csr_array:
    """A sparse matrix whose row k has a one in each column that `labels[k]` lists.

    A negative label stands for no column.
    """
    labels = labels[:, None] if labels.ndim == 1 else labels
    rows, places = np.nonzero(labels >= 0)
    return sp.csr_array((np.ones(len(rows)), (rows, labels[rows, places])), (len(labels), width))


def positions(names: Any, among: Any) -> Array:
    """The position of each name's first occurrence in `among`, or -1 if it is absent."""
    are_integers = all(isinstance(a, np.ndarray) and a.dtype.kind == "i" for a in (names, among))
    names, among = (pd.Index(a, dtype=np.int64 if are_integers else object) for a in (names, among))
    first = np.flatnonzero(~among.duplicated())
    return np.append(first, -1)[among[first].get_indexer(names)]


def filled(values: ArrayLike, default: ArrayLike = 0.0) -> Array:
    """`values` as floats, with `default` in place of NaN."""
    values = np.asarray(values, dtype=float)
    return np.where(np.isnan(values), default, values)


def pairs(left: Array, right: Array) -> tuple[Array, Array]:
    """Arrays i and j of all index pairs with left[i] == right[j], in the order of i."""
    order = np.argsort(right, kind="stable")
    start = np.searchsorted(right[order], left, "left")
    count = np.searchsorted(right[order], left, "right") - start
    i = np.repeat(np.arange(len(left)), count)
    return i, order[np.arange(len(i)) - np.repeat(np.cumsum(count) - count - start, count)]


def power_of_two(values: ArrayLike) -> Array:
    """The power of two nearest each positive value. Scaling by it causes no rounding error."""
    return np.exp2(np.round(np.log2(values)))


def typical(values: ArrayLike) -> float:
    """The power of two nearest the median of the positive `values`; scaling by it is exact."""
    values = np.asarray(values, dtype=float)
    positive = values[np.isfinite(values) & (values > 0)]
    return float(power_of_two(np.median(positive))) if len(positive) else 1.0


def integer_below(ends: Array) -> Array:
    """The floor of each bound, with a tolerance for floating-point error.

    A bound such as 0.1 × n / 0.1 can fall just short of n, and must still round to n.
    """
    return np.floor(ends + np.clip(1e-14 * np.abs(ends), 1e-9, 1e-3))


def sparse_of(dense: Array) -> sp.csr_array:
    """A dense matrix in CSR form, built directly.

    SciPy's own conversion takes longer than solving a small linear program.
    """
    row, column = np.nonzero(dense)
    starts = np.searchsorted(row, np.arange(len(dense) + 1))
    parts = dense[row, column], column.astype(np.int32), starts.astype(np.int32)
    return sp.csr_array(parts, dense.shape)


def spans(seen: sp.csr_array, forms: sp.csr_array) -> Array:
    """Whether each row of `forms` is a linear combination of the rows of `seen`."""
    # If each row of `seen` picks out one coordinate, a row of `forms` need only be zero on the
    # coordinates that none of them picks.
    if (np.diff(seen.indptr) <= 1).all():
        return abs(forms) @ (1.0 * (abs(seen).sum(axis=0) == 0)) == 0
    basis, wanted = seen.toarray().T, forms.toarray().T
    residual = wanted - basis @ np.linalg.lstsq(basis, wanted)[0]
    return np.abs(residual).max(axis=0) <= 1e-9 * np.abs(wanted).max(axis=0)

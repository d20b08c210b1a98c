"""Users' data matched to a parameter by their shape, and to each other by their pandas labels."""

import math
from typing import Any

import numpy as np
import pandas as pd

from robustsc._checks import Array

Shape = tuple[int, ...]

# The last two axes of a parameter.
ENTRIES = ("row", "column")


def in_shape(name: str, values: Any, shape: Shape) -> Array:
    """`values` broadcast to a parameter's shape. A vector also fits a single row or column."""
    values = np.asarray(values)
    if is_vector(shape) and is_vector(values.shape) and values.size == math.prod(shape):
        return values.reshape(shape)
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise misfit(name, values.shape, shape) from None


def is_vector(shape: Shape) -> bool:
    """Whether its entries have one order only, be it by rows or by columns."""
    return sum(length != 1 for length in shape) <= 1


def misfit(name: str, given: Shape, shape: Shape) -> ValueError:
    remedy = ""
    if math.prod(given) == math.prod(shape) and not is_vector(shape):
        remedy = (
            ". It could run along the rows or down the columns; give it the parameter's shape, or "
            "use a flat parameter and cp.reshape"
        )
    return ValueError(
        f"{name} has the shape {given}, which does not fit a parameter of shape {shape}{remedy}"
    )


class Labels:
    """The labels of each axis, in the order of the first pandas object that had that axis."""

    def __init__(self) -> None:
        self._known: dict[str, tuple[str, pd.Index]] = {}

    def matched(self, name: str, values: Any, *axes: str | None) -> Any:
        """`values` in the known order. `axes` name those of a table; a Series has the last."""
        if _holds_pandas(values):
            return [self.matched(name, each, *axes[-1:]) for each in values]
        if not isinstance(values, pd.Series | pd.DataFrame):
            return values
        numbered = zip(reversed(range(values.ndim)), reversed(axes), strict=False)
        # The label of an only row or column names the data, as "mean" does, and not an entry.
        long = [(number, axis) for number, axis in numbered if axis and values.shape[number] > 1]
        for number, axis in long:
            labels = values.axes[number]
            if axis in ENTRIES and sum(each in ENTRIES for _, each in long) == 1:
                axis = self._axis_of_vector(labels, axis)
            values = values.take(self._order(name, labels, axis), axis=number)
        return values

    def by_sample(self, name: str, values: Any) -> Any:
        """For data with a sample or a scenario in each row."""
        if _holds_pandas(values):
            return [self.matched(name, each, *ENTRIES) for each in values]
        is_table = isinstance(values, pd.DataFrame)
        return self.matched(name, values, *(("sample", "column") if is_table else ("sample",)))

    def of_axes(self, *axes: str) -> "Labels":
        some = Labels()
        some._known = {axis: self._known[axis] for axis in axes if axis in self._known}
        return some

    def join(self, other: "Labels") -> None:
        """Take in those of an object that is already made, and so cannot be put in order."""
        for axis, (name, labels) in other._known.items():
            if axis in ENTRIES and len(other.of_axes(*ENTRIES)._known) == 1:
                axis = self._axis_of_vector(labels, axis)
            if not np.array_equal(self._order(name, labels, axis), np.arange(len(labels))):
                raise _disorder(name, self._known[axis][0])

    def refuse_reordering(self, other: "Labels") -> None:
        """Another parameter may have other labels, but not the same ones in another order."""
        for name, labels in self.of_axes(*ENTRIES)._known.values():
            for other_name, others in other.of_axes(*ENTRIES)._known.values():
                if _have_same_labels(labels, others) and not labels.equals(others):
                    raise _disorder(other_name, name)

    def _axis_of_vector(self, labels: pd.Index, axis: str) -> str:
        """The entries of a vector are a Series' index, or the rows of a table of one column."""
        (other,) = set(ENTRIES) - {axis}
        known = None if axis in self._known else self._known.get(other)
        return other if known and _have_same_labels(labels, known[1]) else axis

    def _order(self, name: str, labels: pd.Index, axis: str) -> Array:
        first_name, first = self._known.setdefault(axis, (name, labels))
        if labels.equals(first):
            return np.arange(len(labels))
        if _have_same_labels(labels, first):
            return labels.get_indexer(first)
        if _is_default(first):
            self._known[axis] = name, labels
        elif not _is_default(labels):
            odd = first.symmetric_difference(labels, sort=False)
            fault = f"only one has {odd[0]!r}" if len(odd) else "a label is repeated"
            raise ValueError(
                f"the labels of {name} do not match those of {first_name}: {fault}. Give them the "
                "same labels, or pair them by position with .to_numpy()"
            )
        return np.arange(len(labels))


def paired(name: str, values: Any, probabilities: Any, ambiguity: Any = None) -> Any:
    """`probabilities` in the order of `values`, which an ambiguity set's data must have too."""
    labels = Labels()
    labels.by_sample(name, values)
    probabilities = labels.by_sample("probabilities", probabilities)
    labels.join(labels_of(ambiguity))
    return probabilities


def labels_of(described: Any) -> Labels:
    """Those that a set was made with."""
    return getattr(described, "_labels", None) or Labels()


def _holds_pandas(values: Any) -> bool:
    is_list = isinstance(values, list | tuple)
    return is_list and any(isinstance(each, pd.Series | pd.DataFrame) for each in values)


def _is_default(labels: pd.Index) -> bool:
    return labels.equals(pd.RangeIndex(len(labels)))


def _have_same_labels(one: pd.Index, other: pd.Index) -> bool:
    are_unique = one.is_unique and other.is_unique and one.nlevels == other.nlevels
    return bool(are_unique and len(one) == len(other) and one.isin(other).all())


def _disorder(name: str, other: str) -> ValueError:
    other = f"another {other}" if name == other else other
    return ValueError(
        f"{name} and {other} have the same labels in different orders; put them in one order, as "
        "with .reindex"
    )

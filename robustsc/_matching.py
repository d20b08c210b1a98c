"""Users' data matched to a parameter by their shape, and to each other by their pandas labels."""

import math
from typing import Any

import numpy as np
import pandas as pd

from robustsc._checks import Array

Shape = tuple[int, ...]

# The names of a parameter's last two axes, along which its entries are labelled.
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
    """Whether at most one axis is longer than 1, so that row-major and column-major order agree."""
    return sum(length != 1 for length in shape) <= 1


def misfit(name: str, given: Shape, shape: Shape) -> ValueError:
    """The error for data of the shape `given` that does not fit a parameter's `shape`."""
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
        """`values` reordered to the labels known for each axis. Data without labels is unchanged.

        `name` is what an error calls the data. `axes` name the axes of a DataFrame, such as "row"
        and "column", and a Series takes the last name. An axis that is named None is not matched.
        """
        if _holds_pandas(values):
            return [self.matched(name, each, *axes[-1:]) for each in values]
        if not isinstance(values, pd.Series | pd.DataFrame):
            return values
        numbered = zip(reversed(range(values.ndim)), reversed(axes), strict=False)
        # An axis of length 1 is skipped: its label, such as "mean", names the data as a whole and
        # not an entry of the parameter.
        long_axes = [
            (number, axis) for number, axis in numbered if axis and values.shape[number] > 1
        ]
        for number, axis in long_axes:
            labels = values.axes[number]
            if axis in ENTRIES and sum(each in ENTRIES for _, each in long_axes) == 1:
                axis = self._axis_of_vector(labels, axis)
            values = values.take(self._order(name, labels, axis), axis=number)
        return values

    def by_sample(self, name: str, values: Any) -> Any:
        """`values`, which have a sample or a scenario in each row, reordered to the known labels.

        In a list of pandas objects, each is one sample and is reordered on its own.
        """
        if _holds_pandas(values):
            return [self.matched(name, each, *ENTRIES) for each in values]
        is_table = isinstance(values, pd.DataFrame)
        return self.matched(name, values, *(("sample", "column") if is_table else ("sample",)))

    def of_axes(self, *axes: str) -> "Labels":
        """A copy that knows the labels of these axes only."""
        subset = Labels()
        subset._known = {axis: self._known[axis] for axis in axes if axis in self._known}
        return subset

    def join(self, other: "Labels") -> None:
        """Add the labels of an existing object, and refuse them if their order differs from ours.

        The object, such as an ambiguity set, is already built, so its data cannot be reordered.
        """
        for axis, (name, labels) in other._known.items():
            if axis in ENTRIES and len(other.of_axes(*ENTRIES)._known) == 1:
                axis = self._axis_of_vector(labels, axis)
            if not np.array_equal(self._order(name, labels, axis), np.arange(len(labels))):
                raise _order_mismatch(name, self._known[axis][0])

    def refuse_reordering(self, other: "Labels") -> None:
        """Raise if `other` has the same row or column labels as we have, but in another order.

        Different labels are allowed, since `other` may belong to another parameter.
        """
        for name, labels in self.of_axes(*ENTRIES)._known.values():
            for other_name, others in other.of_axes(*ENTRIES)._known.values():
                if _have_same_labels(labels, others) and not labels.equals(others):
                    raise _order_mismatch(other_name, name)

    def _axis_of_vector(self, labels: pd.Index, axis: str) -> str:
        """The axis, "row" or "column", against which a vector's labels are matched.

        A vector may come as a Series or as a table of one column, so the same labels may arrive on
        either axis. The other axis is taken if `axis` is not yet known and the other has these
        labels.
        """
        (other,) = set(ENTRIES) - {axis}
        known = None if axis in self._known else self._known.get(other)
        return other if known and _have_same_labels(labels, known[1]) else axis

    def _order(self, name: str, labels: pd.Index, axis: str) -> Array:
        """The permutation that puts `labels` in the order known for `axis`.

        The default index 0, 1, 2, ... is paired by position with other labels. Any other mismatch
        is an error.
        """
        first_name, first = self._known.setdefault(axis, (name, labels))
        if labels.equals(first):
            return np.arange(len(labels))
        if _have_same_labels(labels, first):
            return labels.get_indexer(first)
        if _is_default(first):
            self._known[axis] = name, labels
        elif not _is_default(labels):
            unshared = first.symmetric_difference(labels, sort=False)
            fault = f"only one has {unshared[0]!r}" if len(unshared) else "a label is repeated"
            raise ValueError(
                f"the labels of {name} do not match those of {first_name}: {fault}. Give them the "
                "same labels, or pair them by position with .to_numpy()"
            )
        return np.arange(len(labels))


def paired(name: str, values: Any, probabilities: Any, ambiguity: Any = None) -> Any:
    """`probabilities` reordered to match the labels of `values`.

    The ambiguity set `ambiguity` cannot be reordered, so it is refused if its labels are in another
    order.
    """
    labels = Labels()
    labels.by_sample(name, values)
    probabilities = labels.by_sample("probabilities", probabilities)
    labels.join(labels_of(ambiguity))
    return probabilities


def labels_of(described: Any) -> Labels:
    """The pandas labels that an uncertainty or ambiguity set was built with, which may be none."""
    return getattr(described, "_labels", None) or Labels()


def _holds_pandas(values: Any) -> bool:
    is_list = isinstance(values, list | tuple)
    return is_list and any(isinstance(each, pd.Series | pd.DataFrame) for each in values)


def _is_default(labels: pd.Index) -> bool:
    return labels.equals(pd.RangeIndex(len(labels)))


def _have_same_labels(one: pd.Index, other: pd.Index) -> bool:
    are_unique = one.is_unique and other.is_unique and one.nlevels == other.nlevels
    return bool(are_unique and len(one) == len(other) and one.isin(other).all())


def _order_mismatch(name: str, other: str) -> ValueError:
    other = f"another {other}" if name == other else other
    return ValueError(
        f"{name} and {other} have the same labels in different orders; put them in one order, as "
        "with .reindex"
    )

"""Many distributions, evaluated at once.

Demand as a mixture of ever rarer bands, for a shortage that costs too much to resolve at once.

At a shortage cost of 1e9, the quantity to deliver is decided where the expected shortage is far
below any solver's tolerance. Given that demand falls in one band of its tail, the shortage is of
ordinary size again, and E[(D − q)⁺] = Σ P(band) · E[(D − q)⁺ | band].
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from robustsc._checks import Array
from robustsc.demand.distributions import (
    TAIL,
    CensoredNormal,
    Demand,
    Gamma,
    Known,
    Lognormal,
    Normal,
    Uniform,
)

# Their formulas broadcast, so one instance with arrays for parameters stands for many.
_FAMILIES = (Known, Uniform, Normal, Lognormal, Gamma, CensoredNormal)
_PARAMETERS = ("mean", "sd", "low", "high", "center")

# Each band is this much less likely than the one before.
RARER = 1e-3


class Demands:
    """An array of distributions. Indexing gives another, of any shape."""

    def __init__(self, distinct: Sequence[Demand]) -> None:
        self.distinct, self.index = distinct, np.arange(len(distinct))
        self._family = np.array(
            [
                _FAMILIES.index(type(demand)) if type(demand) in _FAMILIES else len(_FAMILIES) + k
                for k, demand in enumerate(distinct)
            ],
            dtype=int,
        )
        self._parameters = {
            name: np.array([getattr(demand, name, np.nan) for demand in distinct], dtype=float)
            for name in _PARAMETERS
        }

    def __getitem__(self, entries: Array | tuple[Array | slice, ...]) -> "Demands":
        chosen = copy.copy(self)
        chosen.index = self.index[entries]
        return chosen

    @property
    def mean(self) -> Array:
        return self._parameters["mean"][self.index]

    def groups(self) -> list[tuple[Demand, Array]]:
        """Each distinct distribution, with its entries in the flattened array."""
        return [(self.distinct[k], entries) for k, entries in _group(self.index.ravel())]

    def cdf(self, quantity: ArrayLike) -> Array:
        return self._call("cdf", quantity)

    def quantile(self, probability: ArrayLike) -> Array:
        return self._call("quantile", probability)

    def expected_leftover(self, quantity: ArrayLike) -> Array:
        return self._call("expected_leftover", quantity)

    def survival(self, quantity: ArrayLike) -> Array:
        return self._call("survival", quantity)

    def upper_quantile(self, probability: ArrayLike) -> Array:
        return self._call("upper_quantile", probability)

    def expected_shortage(self, quantity: ArrayLike) -> Array:
        return self._call("expected_shortage", quantity)

    def gated_leftover(self, quantity: Array, is_open: Array) -> Array:
        """is_open × L(quantity / is_open); all that reaches a closed market is left over."""
        share = np.where(is_open > 1e-9, is_open, 1)
        leftover = share * self.expected_leftover(quantity / share)
        return np.where(is_open > 1e-9, leftover, np.maximum(quantity, 0))

    def _call(self, method: str, values: ArrayLike) -> Array:
        """`values` may have more axes in front, to ask each distribution about many."""
        front = np.shape(values)[: max(np.ndim(values) - self.index.ndim, 0)]
        shape, index = (*front, *self.index.shape), self.index.ravel()
        asked = np.broadcast_to(values, shape).reshape(-1, max(len(index), 1))
        result = np.empty(asked.shape)
        for family, entries in _group(self._family[index]):
            demand = self.distinct[index[entries[0]]]
            if family >= len(_FAMILIES):
                # A user's own formulas are promised flat arrays.
                found = getattr(demand, method)(asked[:, entries].ravel())
                result[:, entries] = np.reshape(found, (-1, len(entries)))
                continue
            demand = copy.copy(demand)
            vars(demand).update({k: self._parameters[k][index[entries]] for k in vars(demand)})
            own = slice(None) if len(entries) == len(index) else entries
            result[:, own] = getattr(demand, method)(asked[:, own])
        return result.reshape(shape)


class Bands(Demands):
    """One `Band` of each of some flat `Demands`."""

    def __init__(self, wholes: Demands, likely: Array, rare: Array) -> None:
        self._wholes, self._likely, self._rare = wholes, likely, rare
        self.index, self._all = np.arange(len(likely)), Band(wholes, likely, rare)

    @property
    def mean(self) -> Array:
        return np.asarray(self._all.mean)[self.index]

    def groups(self) -> list[tuple[Demand, Array]]:
        keys = np.column_stack([self._wholes.index, self._likely, self._rare])[self.index]
        distinct, labels = np.unique(keys, axis=0, return_inverse=True)
        bands = [Band(self._wholes.distinct[int(k)], *limits) for k, *limits in distinct]
        return [(bands[k], entries) for k, entries in _group(labels.ravel())]

    def _call(self, method: str, values: ArrayLike) -> Array:
        chosen = copy.copy(self._all)
        vars(chosen).update({name: each[self.index] for name, each in vars(chosen).items()})
        return getattr(chosen, method)(values)


def _group(labels: Array) -> list[tuple[int, Array]]:
    if labels.size and (labels == labels[0]).all():
        return [(labels[0], np.arange(labels.size))]
    order = np.argsort(labels, kind="stable")
    distinct, starts = np.unique(labels[order], return_index=True)
    return list(zip(distinct, np.split(order, starts[1:]), strict=False))


class Band(Demand):
    """`whole`, given that it lies between its upper quantiles at `likely` and at `rare`.

    With `Demands` and arrays of the same shape, it stands for many.
    """

    def __init__(self, whole: Any, likely: Any, rare: Any) -> None:
        self.whole, self.likely, self.rare = whole, likely, rare
        self.probability = likely - rare
        self._start = whole.upper_quantile(np.minimum(likely, 1 - TAIL))
        self._end = whole.upper_quantile(np.maximum(rare, np.maximum(TAIL * likely, 1e-300)))
        # A distribution without formulas for its tail cannot see that far.
        self._end = np.where(np.isfinite(self._end), self._end, whole.upper_quantile(1e-15))
        self._start = np.minimum(self._start, self._end)
        self._beyond = whole.expected_shortage(self._end) * (rare > 0)
        self.mean = self._start + self.expected_shortage(self._start)

    def cdf(self, quantity: ArrayLike) -> Array:
        inside = np.clip((self.likely - self.whole.survival(quantity)) / self.probability, 0, 1)
        return np.where(quantity >= self._end, 1, np.where(quantity < self._start, 0, inside))

    def quantile(self, probability: ArrayLike) -> Array:
        exceeded = self.rare + np.subtract(1, probability) * self.probability
        return np.clip(self.whole.upper_quantile(exceeded), self._start, self._end)

    def expected_shortage(self, quantity: ArrayLike) -> Array:
        at = np.clip(quantity, self._start, self._end)
        inside = self.whole.expected_shortage(at) - self._beyond - self.rare * (self._end - at)
        return inside / self.probability + np.maximum(at - quantity, 0)

    def expected_leftover(self, quantity: ArrayLike) -> Array:
        return np.subtract(quantity, self.mean) + self.expected_shortage(quantity)


def band_limits(steepness: Array) -> tuple[Array, Array, Array]:
    """The entry and limits of each band, with enough that the last has `steepness` of at most 1."""
    counts = 1 + np.ceil(np.log(steepness.clip(min=1)) / -np.log(RARER)).astype(int)
    entry = np.repeat(np.arange(len(counts)), counts)
    depth = np.arange(len(entry)) - (np.cumsum(counts) - counts)[entry]
    return entry, RARER**depth, np.where(depth + 1 < counts[entry], RARER ** (depth + 1), 0)

"""Arrays of demand distributions that are evaluated at once, and their division into tail bands.

Bands serve where a shortage is very expensive. At a shortage cost of 1e9, the quantity to deliver
is decided where the expected shortage is far below any solver's tolerance. Demand is therefore
written as a mixture of ever rarer bands of its upper tail. Given that demand falls in one band, the
shortage is of ordinary size again, and E[(D − q)⁺] = Σ P(band) · E[(D − q)⁺ | band].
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

# The formulas of these distributions broadcast, so one instance whose parameters are arrays
# evaluates many distributions of its family in a single call.
_FAMILIES = (Known, Uniform, Normal, Lognormal, Gamma, CensoredNormal)
# The attributes that hold the parameters of those families.
_PARAMETERS = ("mean", "sd", "low", "high", "center")

# The probability that demand reaches a tail band, as a fraction of that for the band before it.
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
        """The perspective is_open × L(quantity / is_open) of the expected leftover L.

        `is_open` is 1 for an open market and 0 for a closed one, where all of the quantity is left
        over.
        """
        share = np.where(is_open > 1e-9, is_open, 1)
        leftover = share * self.expected_leftover(quantity / share)
        return np.where(is_open > 1e-9, leftover, np.maximum(quantity, 0))

    def _call(self, method: str, values: ArrayLike) -> Array:
        """Call `method` of each distribution on its entry of `values`, one family at a time.

        `values` may have extra leading axes, to evaluate each distribution at many points.
        """
        front = np.shape(values)[: max(np.ndim(values) - self.index.ndim, 0)]
        shape, index = (*front, *self.index.shape), self.index.ravel()
        asked = np.broadcast_to(values, shape).reshape(-1, max(len(index), 1))
        result = np.empty(asked.shape)
        for family, entries in _group(self._family[index]):
            demand = self.distinct[index[entries[0]]]
            if family >= len(_FAMILIES):
                # Any other distribution, such as a user's subclass, may not broadcast, so it is
                # called on its own with a flat array.
                answers = getattr(demand, method)(asked[:, entries].ravel())
                result[:, entries] = np.reshape(answers, (-1, len(entries)))
                continue
            demand = copy.copy(demand)
            vars(demand).update({k: self._parameters[k][index[entries]] for k in vars(demand)})
            selection = slice(None) if len(entries) == len(index) else entries
            result[:, selection] = getattr(demand, method)(asked[:, selection])
        return result.reshape(shape)


class Bands(Demands):
    """An array of demand distributions, each conditional on one band of its range.

    Entry k is the distribution `wholes[k]`, given that demand lies between the quantities that are
    exceeded with the probabilities `likely[k]` and `rare[k]`.
    """

    def __init__(self, wholes: Demands, likely: Array, rare: Array) -> None:
        self._unconditional, self._likely, self._rare = wholes, likely, rare
        self.index, self._all_bands = np.arange(len(likely)), Band(wholes, likely, rare)

    @property
    def mean(self) -> Array:
        return np.asarray(self._all_bands.mean)[self.index]

    def groups(self) -> list[tuple[Demand, Array]]:
        keys = np.column_stack([self._unconditional.index, self._likely, self._rare])[self.index]
        distinct, labels = np.unique(keys, axis=0, return_inverse=True)
        bands = [Band(self._unconditional.distinct[int(k)], *limits) for k, *limits in distinct]
        return [(bands[k], entries) for k, entries in _group(labels.ravel())]

    def _call(self, method: str, values: ArrayLike) -> Array:
        chosen = copy.copy(self._all_bands)
        vars(chosen).update({name: each[self.index] for name, each in vars(chosen).items()})
        return getattr(chosen, method)(values)


def _group(labels: Array) -> list[tuple[int, Array]]:
    """Pairs of each distinct label and the positions at which it occurs."""
    if labels.size and (labels == labels[0]).all():
        return [(labels[0], np.arange(labels.size))]
    order = np.argsort(labels, kind="stable")
    distinct, starts = np.unique(labels[order], return_index=True)
    return list(zip(distinct, np.split(order, starts[1:]), strict=False))


class Band(Demand):
    """The distribution `whole`, conditional on demand lying in one band of its range.

    The band runs from the quantity that is exceeded with probability `likely` to the one that is
    exceeded with probability `rare`. Given `Demands` and arrays of the same shape, one instance
    stands for many bands.
    """

    def __init__(self, whole: Any, likely: Any, rare: Any) -> None:
        self.whole, self.likely, self.rare = whole, likely, rare
        self.probability = likely - rare
        self._start = whole.upper_quantile(np.minimum(likely, 1 - TAIL))
        self._end = whole.upper_quantile(np.maximum(rare, np.maximum(TAIL * likely, 1e-300)))
        # A distribution without its own `upper_quantile` computes 1 − probability, which rounds to
        # one this far out and gives an infinite quantile. The band then ends at the quantity that
        # is exceeded with probability 1e-15.
        self._end = np.where(np.isfinite(self._end), self._end, whole.upper_quantile(1e-15))
        self._start = np.minimum(self._start, self._end)
        self._shortage_at_end = whole.expected_shortage(self._end) * (rare > 0)
        self.mean = self._start + self.expected_shortage(self._start)

    def cdf(self, quantity: ArrayLike) -> Array:
        inside = np.clip((self.likely - self.whole.survival(quantity)) / self.probability, 0, 1)
        return np.where(quantity >= self._end, 1, np.where(quantity < self._start, 0, inside))

    def quantile(self, probability: ArrayLike) -> Array:
        exceeded = self.rare + np.subtract(1, probability) * self.probability
        return np.clip(self.whole.upper_quantile(exceeded), self._start, self._end)

    def expected_shortage(self, quantity: ArrayLike) -> Array:
        at = np.clip(quantity, self._start, self._end)
        inside = (
            self.whole.expected_shortage(at) - self._shortage_at_end - self.rare * (self._end - at)
        )
        return inside / self.probability + np.maximum(at - quantity, 0)

    def expected_leftover(self, quantity: ArrayLike) -> Array:
        return np.subtract(quantity, self.mean) + self.expected_shortage(quantity)


def band_limits(steepness: Array) -> tuple[Array, Array, Array]:
    """Divide each entry's demand into tail bands, more of them the greater its `steepness`.

    `steepness` is the shortage cost divided by the threshold above which a cost counts as
    prohibitive. Each band is reached `RARER` times as often as the one before, and bands are added
    until `steepness` times the probability of reaching the last is at most 1. Returns three arrays
    with an item for each band: its entry, and the probabilities that demand exceeds its lower and
    its upper end.
    """
    counts = 1 + np.ceil(np.log(steepness.clip(min=1)) / -np.log(RARER)).astype(int)
    entry = np.repeat(np.arange(len(counts)), counts)
    depth = np.arange(len(entry)) - (np.cumsum(counts) - counts)[entry]
    return entry, RARER**depth, np.where(depth + 1 < counts[entry], RARER ** (depth + 1), 0)

"""Demand as a mixture of ever rarer bands, for a shortage that costs too much to resolve at once.

At a shortage cost of 1e9, the quantity to deliver is decided where the expected shortage is far
below any solver's tolerance. Given that demand falls in one band of its tail, the shortage is of
ordinary size again, and E[(D − q)⁺] = Σ P(band) · E[(D − q)⁺ | band].
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from robustsc._checks import Array
from robustsc.demand.distributions import TAIL, Demand

# Each band is this much less likely than the one before.
RARER = 1e-3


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

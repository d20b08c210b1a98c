"""Which scenarios to solve next, where a few will do (Blanchot, Clautiaux, Detienne, Froger and
Ruiz, 2023)."""

import math

import numpy as np

from robustsc._checks import Array

# A pass is cut into this many batches, if each then has at least so many scenarios.
_FEW_BATCHES, _LEAST_SIZE = 4, 5
# Or into more, as long as each has twice those scenarios and enough columns to outweigh the master.
_MOST_BATCHES, _LEAST_COLUMNS = 16, 100_000
# The weight that every scenario has beside its own, as a share of the mean.
_PATIENCE = 0.2


class Batches:
    """Those come first that weigh most and have waited longest."""

    def __init__(self, scenarios: int, columns: int, is_wide: bool) -> None:
        """`columns` are those of all scenarios together, and none if no solver is needed.

        A master that `is_wide` is worth solving only after much has been learnt.
        """
        few = 1 if is_wide else min(_FEW_BATCHES, scenarios // _LEAST_SIZE)
        many = min(_MOST_BATCHES, scenarios // (2 * _LEAST_SIZE), columns // _LEAST_COLUMNS)
        self.count = max(few, many) if columns else 1
        self._waited = np.zeros(scenarios)

    def in_order(self, weights: Array, eldest: Array) -> list[Array]:
        """Twins stay together and count as one. `eldest` is the first of each scenario's."""
        self._waited += weights + _PATIENCE / len(weights)
        size = math.ceil(len(weights) / max(self.count, 1))
        leaders, group = np.unique(eldest, return_inverse=True)
        rank = np.argsort(np.argsort(-np.bincount(group, self._waited), kind="stable"))[group]
        order = np.argsort(rank, kind="stable")
        return np.split(order, rank[order].searchsorted(np.arange(size, len(leaders), size)))

    def solved(self, scenarios: Array) -> None:
        self._waited[scenarios] = 0

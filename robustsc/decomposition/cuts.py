"""What is known of the recourse cost: cuts for each scenario, and weights for the risk measure."""

from collections.abc import Callable

import numpy as np

from robustsc._checks import Array

_MOST_CUTS = 48
_MOST_BYTES = 250_000_000
_MOST_WEIGHTS = 100


class CutPool:
    """Each scenario's cuts, kept outside the master, which sees only weighted sums of them.

    So the master stays small, yet can be made as strong as one with a cut for every scenario
    without another subproblem. A scenario's least recently used cut makes way for its next.
    """

    def __init__(self, scenarios: int, width: int) -> None:
        depth = int(np.clip(_MOST_BYTES // (8 * scenarios * max(width, 1)), 8, _MOST_CUTS))
        self._height = np.full((depth, scenarios), -np.inf)
        self._slope = np.zeros((depth, scenarios, width))
        self._used, self._clock, self._filled = np.zeros((depth, scenarios), dtype=np.int64), 0, 0

    def add(self, scenarios: Array, x: Array, value: Array, slope: Array) -> None:
        known = self._height[: self._filled, scenarios] + self._slope[: self._filled, scenarios] @ x
        new = value > known.max(axis=0, initial=-np.inf) + 1e-10 * np.abs(value)
        scenarios, slot = scenarios[new], self._used[:, scenarios[new]].argmin(axis=0)
        self._clock += 1
        self._height[slot, scenarios], self._slope[slot, scenarios] = (
            (value - slope @ x)[new],
            slope[new],
        )
        self._used[slot, scenarios] = self._clock
        self._filled = max(self._filled, slot.max(initial=-1) + 1)

    def at(self, x: Array) -> tuple[Array, Array]:
        """The value and slope of each scenario's best cut at `x`."""
        depth, scenarios = max(self._filled, 1), np.arange(self._height.shape[1])
        values = self._height[:depth] + (
            self._slope[:depth].reshape(depth * len(scenarios), len(x)) @ x
        ).reshape(depth, -1)
        best = values.argmax(axis=0)
        self._clock += 1
        self._used[best, scenarios] = self._clock
        return values[best, scenarios], self._slope[best, scenarios]


class Weights:
    """A monotone risk measure of costs is the greatest of their means under some set of weights.

    Any member of that set gives a valid cut. Where finding the best one takes a solver, the best of
    those found before will do until an exact value is needed.
    """

    def __init__(self, find: Callable[[Array], Array], is_quick: bool, is_fixed: bool) -> None:
        self._find, self._is_quick, self.is_fixed = find, is_quick, is_fixed
        self._known: list[Array] = []

    def exact(self, costs: Array) -> Array:
        if not (self.is_fixed and self._known):
            self._known = [
                self._find(costs),
                *self._known[: 0 if self._is_quick else _MOST_WEIGHTS],
            ]
        return self._known[0]

    def good(self, costs: Array) -> Array:
        if self._is_quick or not self._known:
            return self.exact(costs)
        return max(self._known, key=lambda weights: weights @ costs)

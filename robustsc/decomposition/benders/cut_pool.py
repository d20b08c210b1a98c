"""What is known of the recourse cost: cuts for each scenario, and weights for the risk measure."""

from collections.abc import Callable

import numpy as np

from robustsc._checks import Array

# The most cuts that the pool keeps for each scenario.
_MOST_CUTS = 48
# The memory budget for the cuts' slopes. A large model keeps fewer cuts for each scenario to stay
# within it, but never fewer than eight.
_MOST_BYTES = 250_000_000
# The number of earlier weight vectors that `RiskWeights` remembers, where finding one takes a
# solver.
_MOST_WEIGHTS = 100
# A cut is lowered by this share of the sum of its absolute terms, so that rounding never lifts it
# above the true recourse cost.
_ROUNDING = 2e-15


class CutDomain:
    """The bounds and integrality of the first-stage columns that appear in cuts.

    A cut is the affine function height + slope·x, so its `height` is its value at x = 0.
    """

    def __init__(self, lower: Array, upper: Array, integer: Array) -> None:
        self._lower, self._upper, self._integer = lower, upper, integer

    def least(self, height: Array, slope: Array) -> Array:
        """Each cut's least value within the bounds."""
        terms = slope * np.where(slope > 0, self._lower, np.where(slope < 0, self._upper, 0))
        return height + terms.sum(axis=1) - _ROUNDING * np.abs(terms).sum(axis=1)

    def clipped(self, height: Array, slope: Array, floor: Array | float) -> tuple[Array, Array]:
        """The heights and slopes of the cuts after coefficient tightening on integer columns.

        The cuts bound a cost that is known to be at least `floor`. Start from the corner of the
        bounds at which a cut is highest: a unit step in an integer column need take the cut no
        lower than the floor, so a much steeper slope is reduced to that fall. The cut gets
        stronger, and a big-M in the recourse does not reach the master.
        """
        corner = np.where(slope < 0, self._lower, np.where(slope > 0, self._upper, 0))
        top = height + (slope * corner).sum(axis=1)
        with np.errstate(invalid="ignore"):
            fall = (top - floor)[:, None].clip(min=0)
            is_steep = self._integer & (np.abs(slope) > 2 * fall)
        tightened = np.where(is_steep, np.copysign(fall, slope), slope)
        return height + ((slope - tightened) * np.where(is_steep, corner, 0)).sum(axis=1), tightened


def heights(x: Array, value: Array, slope: Array) -> Array:
    """The intercepts of the cuts that have `value` at `x`, lowered to allow for rounding."""
    return value - slope @ x - _ROUNDING * (np.abs(value) + np.abs(slope) @ np.abs(x))


class CutPool:
    """Each scenario's cuts, kept outside the master, which sees only weighted sums of them.

    The master thus stays small, yet can be made as strong as a multi-cut master without solving
    another subproblem. Once a scenario's slots are full, a new cut replaces its least recently used
    one.
    """

    def __init__(self, scenarios: int, width: int, region: CutDomain) -> None:
        self._region, self._floor = region, np.full(scenarios, -np.inf)
        depth = int(np.clip(_MOST_BYTES // (8 * scenarios * max(width, 1)), 8, _MOST_CUTS))
        self._height = np.full((depth, scenarios), -np.inf)
        self._slope = np.zeros((depth, scenarios, width))
        self._used, self._clock, self._filled = np.zeros((depth, scenarios), dtype=np.int64), 0, 0

    def add(self, scenarios: Array, x: Array, value: Array, slope: Array) -> None:
        """Store each scenario's cut, given by `value` and `slope` at `x`, if it is the highest."""
        known = self._height[: self._filled, scenarios] + self._slope[: self._filled, scenarios] @ x
        new = value > known.max(axis=0, initial=-np.inf) + 1e-10 * np.abs(value)
        scenarios, height, slope = scenarios[new], heights(x, value, slope)[new], slope[new]
        floor = np.maximum(self._floor[scenarios], self._region.least(height, slope))
        self._floor[scenarios], slot = floor, self._used[:, scenarios].argmin(axis=0)
        self._clock += 1
        cuts = self._region.clipped(height, slope, floor)
        self._height[slot, scenarios], self._slope[slot, scenarios] = cuts
        self._used[slot, scenarios] = self._clock
        self._filled = max(self._filled, slot.max(initial=-1) + 1)

    def at(self, x: Array) -> tuple[Array, Array, Array]:
        """The value, intercept (height) and slope of each scenario's highest cut at `x`."""
        depth, scenarios = max(self._filled, 1), np.arange(self._height.shape[1])
        values = self._height[:depth] + (
            self._slope[:depth].reshape(depth * len(scenarios), len(x)) @ x
        ).reshape(depth, -1)
        best = values.argmax(axis=0)
        self._clock += 1
        self._used[best, scenarios] = self._clock
        return values[best, scenarios], self._height[best, scenarios], self._slope[best, scenarios]


class RiskWeights:
    """The scenario weights under which a risk measure of costs is a weighted sum.

    A monotone risk measure of costs is the greatest of their means under some set of weights, so
    any member of that set gives a valid cut. Where finding the maximiser takes a solver, the best
    of the weights found before serves until an exact value is needed.

    Parameters
    ----------
    find
        Returns the maximising weights for the scenarios' costs.
    is_quick
        Whether `find` is cheap enough to call every time.
    is_fixed
        Whether the weights are the same for all costs, as in an expectation.
    """

    def __init__(self, find: Callable[[Array], Array], is_quick: bool, is_fixed: bool) -> None:
        self._find, self._is_quick, self.is_fixed = find, is_quick, is_fixed
        self._known: list[Array] = []

    @classmethod
    def ones(cls) -> "RiskWeights":
        """Weights of one, for an objective that is the plain sum of the subproblems' costs."""
        return cls(np.ones_like, is_quick=True, is_fixed=True)

    def exact(self, costs: Array) -> Array:
        """The weights under which the weighted sum of `costs` equals the risk measure."""
        if not (self.is_fixed and self._known):
            self._known = [
                self._find(costs),
                *self._known[: 0 if self._is_quick else _MOST_WEIGHTS],
            ]
        return self._known[0]

    def good(self, costs: Array) -> Array:
        """Valid weights that are cheap to get: the exact ones if quick, or else the best known."""
        if self._is_quick or not self._known:
            return self.exact(costs)
        return max(self._known, key=lambda weights: weights @ costs)

"""The distribution of ambiguous demand that is worst for given deliveries, without a solver."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from robustsc._checks import Array, distribution
from robustsc.ambiguity import WassersteinBall
from robustsc.network.data.arrays.ambiguous_demand import AmbiguousDemand

# Where demand has no upper limit, the worst case can be a vanishing probability of an infinite
# demand. This multiple of the demand's scale stands for infinity, and its inverse is the relative
# error of doing so.
_FAR = 1e10
# The number of bisection steps on the logarithm of the transport price, in `_transported`.
_BISECTIONS = 52


@dataclass(frozen=True)
class Loss:
    """At each point: shortage_cost (D − quantity)⁺ − margin min(D, quantity), convex in D."""

    quantity: Array
    margin: Array
    shortage_cost: Array

    def __call__(self, demand: Array) -> Array:
        sales = np.minimum(demand, self.quantity)
        return self.shortage_cost * (demand - sales) - self.margin * sales


def worst_sales(ambiguous: AmbiguousDemand, loss: Loss) -> tuple[Array, Array]:
    """Each point's expected sales and unmet demand, where the expected loss is greatest."""
    within, low = ambiguous.within, ambiguous.low
    high = np.minimum(ambiguous.high, _FAR * ambiguous.scale.max())
    centers, spread = ambiguous.centers.clip(low, high), ambiguous.spread
    if isinstance(within, WassersteinBall):
        weights = distribution("probabilities", within.probabilities, len(centers))
        move = partial(_MOVES[ambiguous.norm], loss, centers, low, high)
        outcomes, chances = _transported(move, loss, centers, weights, ambiguous.norm, spread[0])
    elif within.variance is None:
        outcomes, chances = _three_points(centers[0], spread, low, high)
    else:
        outcomes, chances = _two_points(centers[0], spread**2, low, high, loss.quantity)
    sales = np.minimum(outcomes, loss.quantity)
    return (chances * sales).sum(axis=0), (chances * (outcomes - sales)).sum(axis=0)


def _three_points(mean: Array, mad: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The worst outcomes and their probabilities, for a given mean and mean absolute deviation.

    The distribution on the two ends and the mean is the worst for every convex loss (Ben-Tal and
    Hochman, 1972).
    """
    below, above = mean - low, high - mean
    half = np.minimum(mad / 2, _ratio(below * above, below + above))
    down, up = _ratio(half, below), _ratio(half, above)
    return np.array([low, mean, high]), np.array([down, 1 - down - up, up])


def _two_points(
    mean: Array, variance: Array, low: Array, high: Array, quantity: Array
) -> tuple[Array, Array]:
    """The worst outcomes and their probabilities, for a given mean and variance (Scarf, 1958).

    The two outcomes are equally far from `quantity`, unless an end of the support is in the way.
    """
    variance, excess = np.minimum(variance, (mean - low) * (high - mean)), quantity - mean
    reach = np.sqrt(variance + excess**2)
    fall = np.where(excess > 0, _ratio(variance, reach + excess), reach - excess)
    fall = np.clip(fall, _ratio(variance, high - mean), mean - low)
    rise = _ratio(variance, fall)
    down = _ratio(rise, rise + fall)
    up = np.where(rise > 0, _ratio(fall, rise + fall), 1)
    return np.array([mean - fall, mean + rise]), np.array([down, up])


def _transported(
    move: Callable[[float], Array],
    loss: Loss,
    samples: Array,
    weights: Array,
    norm: float,
    radius: float,
) -> tuple[Array, Array]:
    """The worst outcomes and their probabilities in a Wasserstein ball, by bisection on its dual.

    At a given price for distance, `move` takes each sample to where its loss, less the cost of
    getting there, is greatest. The mean distance falls as the price rises. The worst distribution
    mixes the moves on either side of the price at which that distance equals the radius (Gao and
    Kleywegt, 2023).
    """

    def distance(outcomes: Array) -> float:
        return weights @ np.linalg.norm(outcomes - samples, norm, axis=1)

    high_price = 2 * (np.abs(loss.margin) + loss.shortage_cost).sum()
    if not high_price or not radius:
        return samples, weights[:, None]
    low_price = 1e-18 * high_price
    near, far = samples, move(low_price)
    if distance(far) <= radius:
        return far, weights[:, None]
    for _ in range(_BISECTIONS):
        price = np.sqrt(low_price * high_price)
        if distance(moved := move(price)) > radius:
            low_price, far = price, moved
        else:
            high_price, near = price, moved
    share = (radius - distance(near)) / (distance(far) - distance(near))
    return np.vstack([near, far]), np.append((1 - share) * weights, share * weights)[:, None]


def _move_in_1_norm(loss: Loss, samples: Array, low: Array, high: Array, price: float) -> Array:
    """Each sample's best move under the 1-norm: every entry stays, or goes to a support's end."""
    options = np.array(np.broadcast_arrays(samples, low, high))
    return _best(options, loss(options) - price * np.abs(options - samples))


def _move_in_max_norm(loss: Loss, samples: Array, low: Array, high: Array, price: float) -> Array:
    """Each sample's best move under the maximum norm.

    All entries may move equally far, up or down, and the best distance is zero or takes one of them
    to an end of its support.
    """
    steps = np.vstack([np.zeros(len(samples)), (samples - low).T, (high - samples).T])[..., None]
    sides = np.array([samples + way * steps for way in (0, -1, 1)]).clip(low, high)
    options = _best(sides, loss(sides))
    return _best(options, loss(options).sum(axis=2, keepdims=True) - price * steps)


def _move_in_2_norm(loss: Loss, samples: Array, low: Array, high: Array, price: float) -> Array:
    """Each sample's best move under the 2-norm, by enumerating where demand exceeds the delivery.

    For each such choice the loss is linear, with some slopes. The best move is then t × slopes,
    clipped to the support, with t such that the move's length is t × price. The entries reach their
    ends in a known order, so t is computed for each number of clipped entries, and the least is
    taken.
    """
    count = samples.shape[1]
    is_short = np.arange(2**count)[:, None, None] >> np.arange(count) & 1
    slopes = np.where(is_short, loss.shortage_cost, -loss.margin) + 0 * samples
    room = np.where(slopes > 0, high - samples, samples - low) * (slopes != 0)
    order = _ratio(room, np.abs(slopes)).argsort(axis=2)
    rooms, rates = (np.take_along_axis(each, order, 2) ** 2 for each in (room, slopes))
    none = np.zeros_like(room[..., :1])
    stopped = np.dstack([none, rooms.cumsum(axis=2)])
    spare = price**2 - np.dstack([rates[..., ::-1].cumsum(axis=2)[..., ::-1], none])
    square = _ratio(stopped, spare).min(axis=2, where=spare > 0, initial=np.inf, keepdims=True)
    options = (samples + np.sqrt(square) * slopes).clip(low, high)
    lengths = np.linalg.norm(options - samples, axis=2, keepdims=True)
    return _best(options, loss(options).sum(axis=2, keepdims=True) - price * lengths)


_MOVES = {1: _move_in_1_norm, 2: _move_in_2_norm, np.inf: _move_in_max_norm}


def _best(options: Array, gains: Array) -> Array:
    """The option with the greatest gain along the first axis, or the first of those that tie."""
    return np.take_along_axis(options, gains.argmax(axis=0)[None], 0)[0]


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros(np.shape(top)), where=bottom > 0)

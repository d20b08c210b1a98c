"""Expected leftover as a convex cvxpy expression, through tangents or chords."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from robustsc._checks import Array, number
from robustsc._matching import ENTRIES, Labels
from robustsc.demand.batch import Demands
from robustsc.demand.distributions import TAIL, Demand, as_demand
from robustsc.solvers.cvxpy_bridge.expressions import CounterpartAtom, as_expression, is_number
from robustsc.solvers.cvxpy_bridge.leaves import CurvePoints

# The factor by which `Chords` shortens a chord whose error is too large.
GOLDEN_SECTION = 0.618
# By default, a discrete demand with at most this many values has every linear piece of its leftover
# stated. With more values, it is faster to add only the tangents that bind.
_MOST_KINKS = 64


@dataclass(frozen=True)
class Tangents:
    """Approximate the leftover by `count` tangents, and add more until the answer is exact.

    `robustsc.solve` adds them. Plain `problem.solve()` cannot add any, and so is refused.
    """

    count: int = 32

    def __post_init__(self) -> None:
        number("count", self.count, least=1)

    def lines(self, demand: Demand, most: float = np.inf) -> tuple[Array, Array]:
        """Slopes and intercepts of lines under the leftover, fitted to quantities up to `most`."""
        # The tangents touch at the probability levels of evenly spaced quantiles of a normal that
        # is 1.6 times as wide as the standard one. That puts more of them in the tails, and makes
        # the errors between neighbours nearly equal.
        top = special.ndtr(special.ndtri(demand.cdf(most) if most < np.inf else 1.0) / 1.6)
        levels = top * np.arange(1, self.count + 1) / (self.count + (top == 1))
        chances = special.ndtr(1.6 * special.ndtri(levels)).clip(TAIL, 1 - TAIL)
        slopes, intercepts = _tangents(demand, np.unique(demand.quantile(chances)))
        return np.append(slopes, [0, 1]), np.append(intercepts, [0, -demand.mean])


@dataclass(frozen=True)
class Chords:
    """The golden-section chords of Qiu and Wang (2016), Section 3.

    From the left, each chord's span is cut to 0.618 of its length until it overstates the leftover
    by at most `error` units of demand. A model on chords never overstates profit, and its bound
    takes a second solve with the chords lowered by `error`.
    """

    error: float

    def __post_init__(self) -> None:
        if number("error", self.error, least=0) == 0:
            raise ValueError("error must be above 0")

    def breakpoints(self, demand: Demand) -> Array:
        """The quantities at which the chords meet, from the lower tail to the upper one."""
        start, last = demand.quantile([TAIL, 1 - TAIL])
        points = [start]
        while start < last:
            end = last
            while _chord_error(demand, start, end) > self.error:
                end = start + GOLDEN_SECTION * (end - start)
            points.append(start := end)
            if len(points) > 10_000:
                raise ValueError(f"an error of {self.error:g} takes over 10,000 chords")
        return np.array(points)

    def lines(self, demand: Demand, most: float = np.inf) -> tuple[Array, Array]:
        """Slopes and intercepts of lines whose maximum is above the leftover, up to `most`."""
        points = self.breakpoints(demand)
        heights = demand.expected_leftover(points)
        slopes = np.concatenate([[0], np.diff(heights) / np.diff(points), [1]])
        anchors = np.append(0, np.arange(len(points)))
        needed = np.append(True, points < most)
        return slopes[needed], (heights[anchors] - slopes * points[anchors])[needed]


class _ExactPieces:
    """The linearisation of a discrete demand by every piece of its leftover, which is exact."""

    def lines(self, demand: Demand, most: float = np.inf) -> tuple[Array, Array]:
        if (kinks := demand.kinks()) is None:
            raise ValueError(
                f"the leftover of {demand!r} is curved; give it linearization=Chords(error)"
            )
        slopes, intercepts = _tangents(demand, kinks)
        return np.append(0, slopes), np.append(0, intercepts)


Linearization = Tangents | Chords | _ExactPieces


def leftover(
    demand: Any,
    quantity: Any,
    *,
    is_open: Any = 1.0,
    linearization: Tangents | Chords | None = None,
) -> cp.Expression:
    """E[(quantity − D)⁺], entry by entry, as a convex expression with an exact `.value`.

    Parameters
    ----------
    demand
        A `Demand` or a frozen scipy.stats distribution, or a list with one for each entry.
    is_open
        A binary that switches demand on. The expression is the perspective
        is_open × L(quantity / is_open), the tightest convex form.
    linearization
        By default `Tangents()`, or every piece of a demand that takes few values.
    """
    labels = Labels()
    quantity = as_expression(labels.matched("quantity", quantity, *ENTRIES))
    is_open = as_expression(labels.matched("is_open", is_open, *ENTRIES))
    shape = np.broadcast_shapes(quantity.shape, is_open.shape)
    quantity, is_open = (cp.vec(e + np.zeros(shape), order="C") for e in (quantity, is_open))
    listed = list(demand) if isinstance(demand, Sequence) else [demand]
    if len(listed) not in (1, quantity.size):
        raise ValueError(f"there are {len(listed)} distributions for {quantity.size} quantities")
    demands = Demands([as_demand(each) for each in listed])[np.arange(quantity.size) % len(listed)]
    if is_number(quantity) and is_number(is_open):
        return cp.Constant(demands.gated_leftover(quantity.value, is_open.value).reshape(shape))
    kinks = [each.kinks() for each, _ in demands.groups()]
    is_small = all(each is not None and len(each) <= _MOST_KINKS for each in kinks)
    flat = linearize(
        demands, quantity, is_open, linearization or (_ExactPieces if is_small else Tangents)()
    )
    return cp.reshape(flat, shape, order="C")


def linearize(
    demands: Demands,
    quantity: cp.Expression,
    is_open: cp.Expression,
    linearization: Linearization,
    most: ArrayLike = np.inf,
) -> cp.Expression:
    """The expected leftover of the vector `quantity`, as a convex expression stated by lines.

    `most` is an upper bound on each quantity, so that no lines are spent beyond it.
    """
    count, most = quantity.size, np.broadcast_to(most, quantity.shape)
    # Each entry is measured in its own typical demand, so that one tolerance suits them all.
    unit = np.maximum(demands.mean, demands.quantile(0.9))
    unit = np.where(unit > 0, unit, 1.0)
    low, high = demands.quantile(TAIL), demands.quantile(1 - TAIL)

    def tangent(entries: Array, points: Array) -> tuple[Array, Array]:
        wanted = points * unit[entries]
        at = wanted.clip(low[entries], high[entries])
        chosen = demands[entries]
        slope, height = chosen.cdf(at), chosen.expected_leftover(at)
        slope = np.where(wanted < low[entries], 0, slope)
        return slope, (height - slope * at) / unit[entries]

    if isinstance(linearization, Tangents):
        argument, weight, height = CurvePoints(count, tangent, "leftover").split()
    else:
        argument, weight, height = (cp.Variable(count) for _ in range(3))
    entry, slope, intercept = _lines(demands, linearization, most)
    scaled = cp.multiply(1 / unit, quantity)
    constraints = [
        argument == scaled if scaled.is_affine() else argument >= scaled,
        weight == is_open,
        height[entry]
        >= cp.multiply(slope, argument[entry])
        + cp.multiply(intercept / unit[entry], weight[entry]),
    ]
    return CounterpartAtom(
        cp.multiply(unit, height),
        constraints,
        concave=False,
        inputs=[quantity, is_open],
        exact=demands.gated_leftover,
        label="leftover",
        piecewise=partial(_piecewise, demands, linearization),
        error=linearization.error if isinstance(linearization, Chords) else 0.0,
        needs_tangents=isinstance(linearization, Tangents),
    )


def _piecewise(
    demands: Demands,
    linearization: Linearization,
    quantity: cp.Expression,
    is_open: cp.Expression,
) -> cp.Expression:
    """The leftover as a maximum of lines: the chords, or every piece of a discrete demand."""
    highest, order = [], []
    pieces = linearization if isinstance(linearization, Chords) else _ExactPieces()
    for demand, entries in demands.groups():
        slopes, intercepts = pieces.lines(demand)
        lines = cp.outer(slopes, quantity[entries]) + cp.outer(intercepts, is_open[entries])
        highest.append(cp.max(lines, axis=0))
        order.append(entries)
    return cp.hstack(highest)[np.argsort(np.concatenate(order))]


def _lines(demands: Demands, linearization: Linearization, most: Array) -> list[Array]:
    """For every line that approximates a leftover: its index in `demands`, slope and intercept."""
    parts = []
    for demand, entries in demands.groups():
        slopes, intercepts = linearization.lines(demand, most[entries].max())
        copies = len(entries)
        parts.append(
            (np.repeat(entries, len(slopes)), np.tile(slopes, copies), np.tile(intercepts, copies))
        )
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def _tangents(demand: Demand, points: Array) -> tuple[Array, Array]:
    """The slopes and intercepts of the leftover's tangents at `points`."""
    slopes = demand.cdf(points)
    return slopes, demand.expected_leftover(points) - slopes * points


def _chord_error(demand: Demand, start: float, end: float) -> float:
    """The most by which the chord from `start` to `end` overstates the leftover.

    A chord is furthest from the curve where their slopes agree, which is at a quantile of demand.
    """
    first, last = demand.expected_leftover([start, end])
    slope = (last - first) / (end - start)
    furthest = np.clip(demand.quantile(np.clip(slope, 0, 1)), start, end)
    return float(first + slope * (furthest - start) - demand.expected_leftover(furthest))

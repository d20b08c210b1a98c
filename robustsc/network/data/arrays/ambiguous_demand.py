"""Demand of which only an ambiguity set is known: a Wasserstein ball or a set of moments.

What the set leaves unstated is filled in from the table `samples`, whose rows `joint_samples`
arranges into joint observations.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np
import pandas as pd

from robustsc._checks import Array, listed
from robustsc.ambiguity import Moments, WassersteinBall
from robustsc.ambiguity.distributions import DemandSet
from robustsc.network.data.arrays.markets import Markets
from robustsc.sets import Box, UncertaintySet
from robustsc.tables.faults import Faults

# The most demand points that a Wasserstein ball in the 2-norm or the maximum norm may have. In
# those norms the counterpart has a case for each subset of markets that are short, so it doubles in
# size with each point.
MOST_COUPLED = 10
# Two limits, in multiples of the order of magnitude of a point's demand (`AmbiguousDemand.scale`).
# Inputs that exceed them are refused. `_WIDEST_SUPPORT` limits a finite upper end of the support.
# `_LOOSEST_BOUND` limits the upper bound on a delivery, which serves as a big-M.
_WIDEST_SUPPORT, _LOOSEST_BOUND = 1e6, 1e3


@dataclass(frozen=True, repr=False, eq=False)
class Interval(UncertaintySet):
    """The set low ≤ a ≤ high, where `high` may be infinite."""

    low: Array
    high: Array

    def constraints(self, a: cp.Variable) -> list[cp.Constraint]:
        bounded = np.flatnonzero(np.isfinite(self.high))
        return [a >= self.low] + ([a[bounded] <= self.high[bounded]] if len(bounded) else [])


@dataclass(frozen=True)
class AmbiguousDemand:
    """The joint demand at `points` has any distribution in `within`, between `low` and `high`.

    The points are in the order in which the table `samples` first names them, and `within` has an
    entry for each.
    """

    points: Array
    names: Array
    within: DemandSet
    low: Array
    high: Array

    @classmethod
    def of(
        cls,
        given: DemandSet,
        rows: pd.DataFrame,
        keys: pd.MultiIndex,
        markets: Markets,
        names: Array,
    ) -> Self:
        """The set `given`, completed from `rows` of the table `samples` and checked.

        `keys` has the market and product of each demand point, and `names` has its name.
        """
        point = keys.get_indexer(pd.MultiIndex.from_frame(rows[["market", "product"]]))
        is_used: Any = markets.is_sampled[:, point].any(axis=0)
        if not is_used.any():
            raise ValueError(f"{given} needs markets whose demand comes from the table samples")
        series, points = pd.factorize(point[is_used])
        names = names[points]
        if isinstance(given, WassersteinBall):
            within: DemandSet = _ball(given, rows[is_used], series, names)
        else:
            within = _moments(given, rows.quantity[is_used], series, names)
        ambiguous = cls(points, names, within, *_ends(given.support, names))
        ambiguous._check(markets)
        return ambiguous

    @property
    def centers(self) -> Array:
        """The ball's samples as observations by demand points, or the moments' mean as one row."""
        within = self.within
        return np.atleast_2d(
            np.asarray(within.mean if isinstance(within, Moments) else within.samples)
        )

    @property
    def spread(self) -> Array:
        """For each point: the radius, the mean absolute deviation or the standard deviation."""
        within: Any = self.within
        if isinstance(within, WassersteinBall):
            return np.full(len(self.points), float(within.radius))
        return within.mad if within.variance is None else np.sqrt(within.variance)

    @property
    def scale(self) -> Array:
        """The order of magnitude of each point's demand.

        That is its largest sample (or its mean), plus the ball's radius (or the deviation).
        """
        size = self.centers.max(axis=0) + self.spread
        return np.where(size > 0, size, size.max() or 1.0)

    @property
    def norm(self) -> float:
        """The ball's norm, or 1 if the worst case separates by point in any case.

        It separates for a set of moments, and for a ball with a single point.
        """
        is_joint = isinstance(self.within, WassersteinBall) and len(self.points) > 1
        return getattr(self.within, "norm", 1) if is_joint else 1

    @property
    def is_linear(self) -> bool:
        return self.norm != 2 and getattr(self.within, "variance", None) is None

    @property
    def size(self) -> int:
        """About how many variables the robust counterpart of one scenario's income has."""
        return self.centers.size * (2 if self.norm == 1 else 2 ** len(self.points))

    def in_units(self, unit: float) -> DemandSet:
        """The ambiguity set with its support filled in, and demand in multiples of `unit`."""
        within, centers, spread = self.within, self.centers / unit, self.spread / unit
        low, high = self.low / unit, self.high / unit
        if isinstance(within, WassersteinBall):
            return replace(within, samples=centers, radius=spread[0], support=Interval(low, high))
        # With a variance of zero, no finite dual multiplier attains the worst case. Shrinking the
        # support to the mean describes the same demand and needs no multiplier.
        support = Interval(*(np.where(spread > 0, end, centers[0]) for end in (low, high)))
        if within.variance is None:
            return Moments(centers[0], mad=spread, support=support)
        return Moments(centers[0], variance=spread**2, support=support)

    def most(self, chance: Array, shortage_cost: Array) -> Array:
        """An upper bound on the delivery that is worth making, as demand patterns by `points`.

        `chance` is the probability of being sold at which one more unit just pays. No distribution
        in the set exceeds the greatest sample by t with a probability above radius / t, nor the
        mean by t with one above mad / 2t (Markov) or variance / t² (Cantelli). The bound is where
        that probability falls to `chance`.
        """
        is_unbounded = np.isinf(self.high)
        if isinstance(self.within, WassersteinBall):
            # Higher demand lowers income only through the shortage cost, so without that cost the
            # worst case does not raise demand. On an unbounded support in the 1-norm, the
            # multiplier of the radius is at least the shortage cost, so the adversary gains nothing
            # from raising a sample by any finite amount.
            adds_nothing = (shortage_cost == 0) | (is_unbounded & (self.norm == 1))
            beyond = np.where(adds_nothing, 0, self.spread / chance)
        elif self.within.variance is None:
            # With a mean absolute deviation, the worst distribution has its mass on the mean and
            # the ends of the support, whatever is delivered. Without an upper end, there is then no
            # finite demand above the mean to deliver for.
            beyond = np.where(is_unbounded, 0, self.spread / (2 * chance))
        else:
            beyond = self.spread / np.sqrt(chance)
        most = np.where(chance < 1, np.minimum(self.centers.max(axis=0) + beyond, self.high), 0)
        self.refuse(
            (most > _LOOSEST_BOUND * self.scale).any(axis=0),
            "a unit left over costs so little beside a unit short that deliveries have no useful "
            "bound; give a support that ends nearer to demand",
        )
        return most

    def refuse(self, where: Any, cause: str) -> None:
        """Raise a ValueError with this `cause`, naming the points that `where` marks, if any."""
        if where.any():
            raise ValueError(f"with ambiguous demand at {listed(self.names[where], 5)}, {cause}")

    def _check(self, markets: Markets) -> None:
        self.refuse(
            ((markets.fill_rate > 0) & markets.is_sampled)[:, self.points].any(axis=0),
            "a min_fill_rate is not understood, nor demand that must be met in full; give a price "
            "or a shortage_cost in its place",
        )
        tolerance, centers = 1e-12 * self.scale, self.centers
        self.refuse(
            ((centers < self.low - tolerance) | (centers > self.high + tolerance)).any(axis=0),
            f"{'the mean' if isinstance(self.within, Moments) else 'a sample'} lies outside the "
            "support",
        )
        self.refuse(
            np.isfinite(self.high) & (self.high > _WIDEST_SUPPORT * self.scale),
            "the support ends at over a million times the demand; leave it out, for no limit",
        )
        if self.norm != 1 and len(self.points) > MOST_COUPLED:
            raise ValueError(
                f"a ball in the norm {self.norm:g} takes at most {MOST_COUPLED} demands with "
                f"samples, not {len(self.points)}, as its model doubles with each; use the norm 1"
            )


def _ball(ball: WassersteinBall, rows: pd.DataFrame, series: Array, names: Array) -> DemandSet:
    """`ball` with its samples as observations by demand points.

    If it has none, they are the `rows` of the table `samples`. `series` has each row's demand
    point, as an index into `names`.
    """
    if ball.samples is None:
        return replace(ball, samples=joint_samples(rows, series, names))
    samples = np.reshape(ball.samples, (np.shape(ball.samples)[0], -1))
    _by_point("each sample", samples[0], names, may_repeat=False)
    return replace(ball, samples=samples)


def _moments(moments: Moments, quantity: pd.Series, series: Array, names: Array) -> DemandSet:
    """`moments` with a mean and a spread for each point, estimated from samples if not given.

    Each point's moments are estimated separately, so the histories need not have the same periods.
    """
    if moments.covariance is not None or moments.along is not None:
        raise ValueError("a network's demand takes no covariance or along; give mad or variance")
    spreads = {name: getattr(moments, name) for name in ("mad", "variance")}
    spreads = {name: value for name, value in spreads.items() if value is not None}
    if len(spreads) > 1:
        raise ValueError("a network's demand takes mad or variance, but not both")
    ((name, spread),) = (spreads or {"mad": "samples"}).items()
    mean = quantity.groupby(series).mean() if moments.mean is None else moments.mean
    mean = _by_point("mean", mean, names)
    if isinstance(spread, str):
        distance = (quantity - mean[series]).abs()
        distance = distance.where(distance > 1e-12 * mean[series], 0)
        spread = (distance if name == "mad" else distance**2).groupby(series).mean()
    filled: dict[str, Any] = {name: _by_point(name, spread, names)}
    return replace(moments, mean=mean, **filled)


def _ends(support: UncertaintySet | None, names: Array) -> tuple[Array, Array]:
    """The lower and upper ends of the support at each point. The lower is never negative."""
    if support is None:
        return np.zeros(len(names)), np.full(len(names), np.inf)
    if type(support) is not Box:
        raise ValueError(f"the support of a network's demand must be a Box or None, not {support}")
    center, deviation = (
        _by_point("the support", each, names) for each in (support.center, support.deviation)
    )
    return (center - deviation).clip(min=0), center + deviation


def _by_point(what: str, values: Any, names: Array, may_repeat: bool = True) -> Array:
    """`values` with an entry for each of `names`. If `may_repeat`, a scalar stands for all."""
    values = np.asarray(values, dtype=float)
    if values.shape != names.shape and not (may_repeat and values.ndim == 0):
        raise ValueError(
            f"{what} has the shape {values.shape}, but needs an entry for each of the "
            f"{len(names)} demands with samples: {listed(names, 5)}"
        )
    return values + np.zeros(len(names))


def joint_samples(rows: pd.DataFrame, series: Array, names: Array) -> Array:
    """The `rows` of the table `samples` as a matrix of observations by series.

    A series is the history of one market and product. `series` has the series of each row, and
    `names` the name of each series. The rows of one `period` are one observation. Without periods,
    rows pair up in their order.
    """
    faults, is_dated = Faults(), (rows.period != "").to_numpy()
    if is_dated.any():
        cause = "it is empty, but other rows have periods; give all a period, or none"
        faults.flag(rows, ~is_dated, "period", cause)
        observation = pd.factorize(rows.period)[0]
        is_repeated = pd.Index(observation * len(names) + series).duplicated()
        cause = "{market!r} has the period {period!r} twice; keep one row, or add them up"
        faults.flag(rows, is_repeated & is_dated, "period", cause)
        faults.raise_any()
    else:
        observation = rows.groupby(series).cumcount().to_numpy()
    samples = np.full((observation.max() + 1, len(names)), np.nan)
    samples[observation, series] = rows.quantity
    for lacking in np.flatnonzero(np.isnan(samples).any(axis=0)):
        gap = np.isnan(samples[:, lacking]).argmax()
        row = (observation == gap).argmax()
        lack = f"no row for {rows.period.iloc[row]!r}" if is_dated.any() else f"only {gap} rows"
        cause = (
            f"{names[lacking]!r} has {lack}, so this row of {names[series[row]]!r} is part of no "
            "joint sample; give every market the same periods"
        )
        faults.add("samples", rows.index[row], "period", cause)
    faults.raise_any()
    return samples

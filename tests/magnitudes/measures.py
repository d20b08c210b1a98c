"""Risk measures under ambiguity sets, from their definitions, in decimals of 60 digits."""

import itertools
from dataclasses import dataclass
from decimal import Decimal, localcontext
from typing import NamedTuple

import robustsc as rs
from tests.magnitudes.exact import minimize, rational
from tests.magnitudes.judge import typed

MONOTONE = ("Expectation", "WorstCase", "CVaR", "MeanCVaR", "Spectral", "MeanDeviation")
SETS = ("Box", "Ellipsoid", "TotalVariation", "ChiSquared", "KullbackLeibler", "Wasserstein")
ZERO = Decimal(0)


@dataclass(frozen=True)
class Attitude:
    """A measure and a set, by their names and arguments in robustsc."""

    probabilities: list
    measure: str = "Expectation"
    arguments: tuple = ()
    region: str | None = None
    radius: float = 0.0
    distances: list | None = None

    def __str__(self):
        return f"{self.risk} under " + (
            f"{self.region}({self.radius})" if self.region else "no set"
        )

    @property
    def risk(self):
        return getattr(rs.risk, self.measure)(*self.arguments)

    @property
    def ambiguity(self):
        if self.region == "Wasserstein":
            return rs.ambiguity.Wasserstein(self.radius, self.distances)
        return getattr(rs.ambiguity, self.region)(self.radius) if self.region else None

    @property
    def is_monotone(self):
        if self.measure == "MeanDeviation":
            return self.arguments[0] <= 0.5
        return self.measure != "MeanVariance"

    @property
    def tails(self):
        """Pairs of a tail's share and its weight, for a mixture of CVaRs."""
        if self.measure == "Spectral":
            pairs = zip(*self.arguments, strict=True)
            return [(1 - rational(level), rational(weight)) for level, weight in pairs]
        if self.measure == "Expectation":
            return [(1, 1)]
        level, weight = map(rational, (*self.arguments, 1)[:2])
        return [(1, 1 - weight), (1 - level, weight)]

    def value(self, profits, *, doubt=True):
        """The measure of exact profits; if it is not monotone, of their best counted part."""
        with localcontext(prec=60):
            profits, nominal = [*map(_decimal, profits)], [*map(_decimal, self.probabilities)]

            def worst(values):
                if not doubt or not self.region or min(values) == max(values):
                    return nominal
                extra = [self.distances] if self.distances else []
                return _WORST[self.region](values, nominal, _decimal(self.radius), *extra)

            if self.measure == "WorstCase" or min(profits) == max(profits):
                return min(profits)
            if self.measure == "MeanVariance":
                return _mean_variance(profits, _decimal(self.arguments[0]), worst)
            if self.measure == "MeanDeviation":
                assert self.is_monotone or not self.region
                return _mean_deviation(profits, _decimal(self.arguments[0]), worst)
            tails = [(_decimal(share), _decimal(weight)) for share, weight in self.tails if weight]
            return _tails(profits, tails, [ZERO] * len(profits), worst)[0]

    def best(self, outcomes):
        """The greatest measure among lists of profits, or None if there are none."""
        # Doubt never raises a measure, so most lists are ruled out by their nominal value.
        hopes = [(self.value(profits, doubt=False), profits) for profits in outcomes]
        best, seen = None, []
        for hope, profits in sorted(hopes, reverse=True):
            if best is not None and hope <= best:
                break
            if not any(all(a <= b for a, b in zip(profits, o, strict=True)) for o in seen):
                value = self.value(profits)
                best = value if best is None else max(best, value)
                seen.append(profits)
        return best


def draw_attitude(draw, probabilities, measures=MONOTONE, sets=SETS, money=None):
    """Given an ordinary amount of `money`, it sometimes draws a measure that is not monotone."""
    measure, level = draw.choice(measures), draw.choice([0.5, 0.8, 0.9, 0.95, 0.999])
    share = round(draw.uniform(0.1, 0.9), 2)
    arguments = {
        "CVaR": (level,),
        "MeanCVaR": (level, share),
        "Spectral": ((draw.choice([0, 0.2, 0.4]), level), (share, round(1 - share, 2))),
        "MeanDeviation": (draw.choice([0.1, 0.3, 0.5]),),
    }.get(measure, ())
    if money and draw.chance(0.03):
        return Attitude(probabilities, "MeanDeviation", (draw.choice([0.7, 1, 2]),))
    if money and draw.chance(0.06):
        measure, arguments = "MeanVariance", (typed(draw.uniform(0.2, 5) / money),)
    if not sets or draw.chance(0.3):
        return Attitude(probabilities, measure, arguments)
    region, distances = draw.choice(sets), None
    if region == "Wasserstein":
        places = draw.sample(range(12), len(probabilities))
        distances = [[abs(a - b) / 4 for b in places] for a in places]
    radius = draw.choice([0.005, 0.02, 0.1, 0.3])
    return Attitude(probabilities, measure, arguments, region, radius, distances)


def _decimal(number):
    number = rational(number)
    return Decimal(number.numerator) / number.denominator


def _dot(first, second):
    return sum(a * b for a, b in zip(first, second, strict=True))


class _Tangent(NamedTuple):
    """A concave function at a point: its value, slopes to each side, and worst distribution."""

    at: Decimal
    value: Decimal
    left: Decimal
    right: Decimal
    distribution: list


def _summit(tangent, knots, tolerance):
    """The greatest value of a concave function between the outer `knots`, and the distribution.

    The tangents on either side of the summit bound it, so the tolerance is proven.
    """
    low = None
    for knot in knots:
        high = tangent(knot)
        if high.right <= 0 or knot == knots[-1]:
            break
        low = high
    if low is None or high.left >= 0:
        return high.value, high.distribution
    for _ in range(1000):
        rise, fall = low.right, -high.left
        step = (high.value - low.value + fall * (high.at - low.at)) / (rise + fall)
        bound, reached = low.value + rise * step, max(low.value, high.value)
        if bound - reached <= tolerance * (abs(reached) + (knots[-1] - knots[0]) / 10**20):
            pairs = zip(low.distribution, high.distribution, strict=True)
            return reached, [(fall * a + rise * b) / (rise + fall) for a, b in pairs]
        middle = tangent(low.at + step)
        if middle.left >= 0 >= middle.right:
            return middle.value, middle.distribution
        low, high = (middle, high) if middle.right > 0 else (low, middle)
    raise ArithmeticError("the search for a threshold did not converge")


def _tails(profits, tails, utility, worst):
    """The greatest, over a threshold for each tail, of the least expected utility."""
    if not tails:
        distribution = worst(utility)
        return _dot(distribution, utility), distribution
    (share, weight), *others = tails
    if share == 1:
        added = [u + weight * v for u, v in zip(utility, profits, strict=True)]
        return _tails(profits, others, added, worst)

    def tangent(threshold):
        added = [
            u + weight * (threshold - max(threshold - v, ZERO) / share)
            for u, v in zip(utility, profits, strict=True)
        ]
        value, p = _tails(profits, others, added, worst)
        left = weight * (1 - _dot(p, [v < threshold for v in profits]) / share)
        right = weight * (1 - _dot(p, [v <= threshold for v in profits]) / share)
        return _Tangent(threshold, value, left, right, p)

    return _summit(tangent, sorted(set(profits)), Decimal("1e-11" if others else "1e-15"))


def _mean_variance(profits, weight, worst):
    def tangent(mean):
        counted = [min(v, mean + 1 / (2 * weight)) for v in profits]
        utility = [v - weight * (v - mean) ** 2 for v in counted]
        p = worst(utility)
        slope = 2 * weight * (_dot(p, counted) - mean)
        return _Tangent(mean, _dot(p, utility), slope, slope, p)

    return _summit(tangent, sorted(set(profits)), Decimal("1e-15"))[0]


def _mean_deviation(profits, weight, worst):
    mean = _dot(worst(profits), profits)
    if weight <= 0.5:
        adjusted = [v - 2 * weight * max(v - mean, ZERO) for v in profits]
        return _dot(worst(adjusted), adjusted)
    # Leaving profit uncounted can bring the mean down to any level, and adds no shortfall below it.
    return max(
        level - 2 * weight * _dot(worst(profits), [max(level - v, ZERO) for v in profits])
        for level in [mean, *(v for v in profits if v < mean)]
    )


def _box(values, nominal, radius):
    p = [max(each - radius, ZERO) for each in nominal]
    for s in sorted(range(len(p)), key=values.__getitem__):
        p[s] += min(1 - sum(p), nominal[s] + radius - p[s])
    return p


def _total_variation(values, nominal, radius):
    p = list(nominal)
    lowest, *others = sorted(range(len(p)), key=values.__getitem__)
    for s in reversed(others):
        moved = min(radius, p[s])
        p[s], p[lowest], radius = p[s] - moved, p[lowest] + moved, radius - moved
    return p


def _wasserstein(values, nominal, radius, distances):
    scenarios = range(len(values))
    moves = list(itertools.product(scenarios, repeat=2))
    rows = [({(i, j): 1 for j in scenarios}, "==", nominal[i]) for i in scenarios]
    rows.append(({(i, j): distances[i][j] for i, j in moves}, "<=", radius))
    moved = minimize({(i, j): values[j] for i, j in moves}, rows).point
    return [_decimal(sum(moved[i, j] for i in scenarios)) for j in scenarios]


def _quadratic(values, nominal, axes):
    """The worst p with Σ (p − nominal)² / axes ≤ 1: a closed form on each face of the simplex."""
    found = []
    for kept in itertools.product([1, 0], repeat=len(values)):
        if not any(kept):
            continue
        live = [a * k for a, k in zip(axes, kept, strict=True)]
        gone = [n * (1 - k) for n, k in zip(nominal, kept, strict=True)]
        lift = sum(gone) / sum(live)
        room = 1 - sum(g * g / a for g, a in zip(gone, axes, strict=True)) - lift * sum(gone)
        if room < 0:
            continue
        shifted = [v - values[kept.index(1)] for v in values]
        mean = _dot(live, shifted) / sum(live)
        spread = _dot(live, [(v - mean) ** 2 for v in shifted])
        step = (room / spread).sqrt() if spread else 0
        parts = zip(nominal, gone, live, shifted, strict=True)
        p = [n - g + a * (lift - step * (v - mean)) for n, g, a, v in parts]
        if min(p) >= Decimal("-1e-50"):
            found.append(p)
    return min(found, key=lambda p: _dot(p, values))


def _kullback_leibler(values, nominal, radius):
    """The worst p is proportional to nominal × exp(−tilt × values), at the edge of the set."""
    above = [v - min(values) for v in values]
    lowest = [n * (v == 0) for n, v in zip(nominal, above, strict=True)]
    if -sum(lowest).ln() <= radius:
        return [n / sum(lowest) for n in lowest]
    low, high, tilt = ZERO, None, 1 / max(above)
    for _ in range(1000):
        weights = [
            n * (-min(tilt * v, Decimal(300))).exp() for n, v in zip(nominal, above, strict=True)
        ]
        p = [w / sum(weights) for w in weights]
        mean = _dot(p, above)
        excess = -tilt * mean - sum(weights).ln() - radius
        if abs(excess) < Decimal("1e-40"):
            return p
        low, high = (tilt, high) if excess < 0 else (low, tilt)
        newton = tilt - excess / (tilt * _dot(p, [(v - mean) ** 2 for v in above]))
        if high is None:
            tilt = min(newton, 100 * tilt)
        else:
            tilt = newton if low < newton < high else (low + high) / 2
    raise ArithmeticError("the search for a tilt did not converge")


_WORST = {
    "Box": _box,
    "Ellipsoid": lambda v, nominal, radius: _quadratic(v, nominal, [radius**2] * len(v)),
    "ChiSquared": lambda v, nominal, radius: _quadratic(v, nominal, [radius * n for n in nominal]),
    "TotalVariation": _total_variation,
    "KullbackLeibler": _kullback_leibler,
    "Wasserstein": _wasserstein,
}

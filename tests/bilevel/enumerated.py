"""Seeded small problems with integer followers or prices, against full and exact enumeration.

`python -m tests.bilevel.enumerated interdiction 0 299` judges a range of seeds of one kind. A last
argument from `STRAINS` makes numbers differ by as little as one part in ten million.
"""

import itertools
import sys
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction

import cvxpy as cp
import numpy as np

import robustsc as rs

KINDS = ("integer", "mixed", "interdiction", "multipliers")
STRAINS = ("costs", "rows", "prohibitive")
MAGNITUDES = (1, 1, 1e-4, 1e7)


@dataclass
class Case:
    """Both minimise. The follower's rows are on_x @ x + on_y @ y ≤ limit, and 0 ≤ y ≤ most_y."""

    most_x: np.ndarray
    most_y: np.ndarray
    on_x: np.ndarray
    on_y: np.ndarray
    limit: np.ndarray
    cost: np.ndarray
    tolls: np.ndarray
    # The leader's objective and its one row, over [x, y].
    objective: np.ndarray
    row: np.ndarray
    budget: int
    # Whether the last entry of y is continuous.
    is_mixed: bool
    # Whether the first row holds with equality.
    is_equal: bool = False


def drawn(kind, rng):
    if kind == "interdiction":
        n = int(rng.integers(3, 6))
        most, profit = rng.choice([1, 1, 2], n + 1), rng.integers(-1, 7, n + 1)
        profit[0] = rng.integers(1, 7)
        weights = rng.integers(0, 6, (2, n + 1))
        weights[1, -1] = rng.integers(-3, 4)
        on_x = np.vstack([np.diag(most[:n]), np.zeros((2, n), int)])
        limit = np.append(most[:n], rng.integers([2, -1], 12))
        objective = np.append(rng.integers(-1, 4, n) * rng.integers(2), rng.integers(1, 3) * profit)
        row = np.append(rng.integers(1, 5, n), 0 * profit)
        rows = on_x, np.vstack([np.eye(n, n + 1, dtype=int), weights]), limit
        costs = -profit, np.zeros((n + 1, n), int), objective
        return Case(np.ones(n, int), most, *rows, *costs, row, rng.integers(7), rng.random() < 0.3)
    rows = rng.integers(-4, 5, (3, 2)), rng.integers(-4, 5, (3, 3)), rng.integers(-3, 10, 3)
    tolls = rng.integers(-1, 2, (3, 2)) * (rng.random() < 0.2)
    costs = rng.integers(-2, 3, 3), tolls, rng.integers(-5, 6, 5)
    row = rng.integers(-2, 3, 5) * (rng.random() < 0.4)
    ranges = rng.integers(1, 5, 2), rng.integers(1, 4, 3)
    return Case(*ranges, *rows, *costs, row, rng.integers(4), kind == "mixed", rng.random() < 0.2)


def strain(case, what, rng):
    large, is_opposed = 10 ** rng.integers(3, 8), len(case.most_x) > 2

    def blurred(numbers):
        return large * numbers + rng.integers(-2, 3, numbers.shape) * (numbers != 0)

    if what == "rows":
        for part in (case.on_x, case.on_y, case.limit):
            part[-2:] = blurred(part[-2:])
    elif what == "costs":
        case.cost, case.tolls = blurred(case.cost), large * case.tolls
    else:
        case.cost[rng.integers(len(case.cost))] *= large
    if is_opposed:
        case.objective[len(case.most_x) :] = -case.cost


def grid(most):
    return map(np.array, itertools.product(*(range(each + 1) for each in most)))


def replies(case, x):
    """All feasible replies; of a continuous entry, its ends and where the leader's row binds."""
    room, found = case.limit - case.on_x @ x, []
    for whole in grid(case.most_y[:-1]):
        left, slopes = room - case.on_y[:, :-1] @ whole, case.on_y[:, -1].astype(object)
        lasts = set(range(case.most_y[-1] + 1))
        if case.is_mixed:
            spare = case.budget - case.row[:-1] @ np.append(x, whole)
            pairs = zip([*left, spare], [*slopes, case.row[-1]], strict=True)
            lasts |= {Fraction(int(a), int(b)) for a, b in pairs if b}
        for last in lasts:
            if case.is_equal and slopes[0] * last != left[0]:
                continue
            if 0 <= last <= case.most_y[-1] and all(slopes * last <= left):
                found.append(np.array([*whole.tolist(), last], dtype=object))
    return found


def enumerated(case):
    """The optimum or None, and what was met on the way."""
    values, met = [], set()
    for x in grid(case.most_x):
        if not case.row[len(x) :].any() and case.row[: len(x)] @ x > case.budget:
            continue
        if not (feasible := replies(case, x)):
            met.add("an infeasible follower")
            continue
        costs = [(case.cost + case.tolls @ x) @ y for y in feasible]
        least = min(costs)
        plans = [np.append(x, y) for y, cost in zip(feasible, costs, strict=True) if cost == least]
        met |= {"ties"} if len(plans) > 1 else set()
        values += [case.objective @ plan for plan in plans if case.row @ plan <= case.budget]
    return min(values, default=None), met


def sense(cost, sign):
    return cp.Minimize(cost) if sign > 0 else cp.Maximize(-cost)


def solved(case, rng, sizes, signs, options):
    upper, lower, weight, amount = sizes
    n, m = len(case.most_x), len(case.most_y)
    x = cp.Variable(n, integer=True, bounds=[0, case.most_x])
    whole = cp.Variable(m - 1, integer=True, bounds=[0, case.most_y[:-1]])
    amount = amount if case.is_mixed else 1
    last = cp.Variable(1, integer=not case.is_mixed, bounds=[0, amount * case.most_y[-1]])
    y = cp.hstack([whole, last / amount])
    plan = cp.hstack([x, y])
    cost = case.cost + case.tolls @ x if case.tolls.any() else case.cost
    weights = weight * rng.choice([1, 1, 0.1, 1 / 3, np.pi], (len(case.limit), 1))
    used, limit = weights * case.on_x @ x + weights * case.on_y @ y, weights[:, 0] * case.limit
    rows = [used[0] == limit[0], used[1:] <= limit[1:]] if case.is_equal else [used <= limit]
    follower = cp.Problem(sense(lower * cost @ y, signs[1]), rows)
    leader = cp.Problem(
        sense(upper * case.objective @ plan, signs[0]), [case.row @ plan <= case.budget]
    )
    return rs.bilevel.solve(leader, follower, follower_variables=[whole, last], **options)


@dataclass
class Pool:
    """A producer offers one capacity and one bid for two periods, beside three rivals."""

    bids: np.ndarray
    capacities: np.ndarray
    demands: np.ndarray
    # The producer's cost of output and of capacity, and what it buys itself in each period.
    cost: int
    upkeep: int
    bought: np.ndarray
    most: int
    # Its bid lies in this range, and no price is above the cap.
    bid_range: tuple[int, int]
    cap: int

    @classmethod
    def drawn(cls, rng):
        market = rng.integers(1, 7, 3), rng.integers(1, 4, 3), rng.integers(1, 9, 2)
        own = rng.integers(4), rng.integers(3), rng.integers(3, size=2) * rng.integers(2)
        least = rng.integers(1, 5)
        bids = least, least + rng.choice([0, 3])
        return cls(*market, *own, rng.integers(1, 5), bids, rng.integers(5, 9))

    def enumerated(self):
        """By the definition of a clearing price. With whole data, some optimum is whole."""
        values, met = [], set()
        bids = range(self.bid_range[0], self.bid_range[1] + 1)
        for offer, bid in itertools.product(range(self.most + 1), bids):
            total = self.upkeep * offer
            for demand, bought in zip(self.demands, self.bought, strict=True):
                losses = [
                    price * bought - (price - self.cost) * output
                    for price, output in itertools.product(range(self.cap + 1), range(offer + 1))
                    if output >= offer * (price > bid)
                    and output <= offer * (price >= bid)
                    and self.capacities @ (self.bids < price) <= demand - output
                    and self.capacities @ (self.bids <= price) >= demand - output
                ]
                met |= {"ties"} if len(losses) > 1 else set()
                if offer + self.capacities.sum() < demand:
                    met.add("an infeasible follower")
                total += min(losses, default=np.inf)
            values.append(total)
        return (min(values) if min(values) < np.inf else None), met

    def solved(self, rng, sizes, signs, options):
        upper, _, money, amount = sizes
        is_whole = bool(amount == 1 and rng.integers(2))
        offer = cp.Variable(integer=is_whole, bounds=[0, amount * self.most])
        low, high = money * np.array(self.bid_range)
        bid = cp.Variable(bounds=[low, high]) if low < high else low
        own, rivals = cp.Variable(2, nonneg=True), cp.Variable((3, 2), nonneg=True)
        price = cp.Variable(2, bounds=[0, money * self.cap])
        supply, demand = own + cp.sum(rivals, axis=0), amount * self.demands
        clearing = supply == demand if rng.integers(2) else supply >= demand
        market = cp.Problem(
            sense(bid * cp.sum(own) + cp.sum(money * self.bids @ rivals), signs[1]),
            [own <= offer, clearing, rivals <= amount * self.capacities[:, None]],
        )
        loss = money * self.upkeep * offer + amount * self.bought @ price
        loss -= (price - money * self.cost) @ own
        leader = cp.Problem(sense(upper / money / amount * loss, signs[0]))
        return rs.bilevel.solve(
            leader,
            market,
            follower_variables=[own, rivals],
            multipliers={clearing: price},
            **options,
        )


def judged(kind, seed, strained=None, **options):
    """`equal`, `unproven` or `WRONG`; the particulars; and the features of the case."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    case = Pool.drawn(rng) if kind == "multipliers" else drawn(kind, rng)
    sizes, signs = rng.choice(MAGNITUDES, 4), rng.choice([1, -1], 2)
    if strained:
        strain(case, strained, rng)
    if kind == "multipliers":
        found, (optimum, met) = case.solved(rng, sizes, signs, options), case.enumerated()
    else:
        found, (optimum, met) = solved(case, rng, sizes, signs, options), enumerated(case)
    met |= {found.method, found.status, *(f"{size:g}" for size in sizes if size != 1)}
    if optimum is None:
        verdict = {"infeasible": "equal", "no_solution": "unproven"}.get(found.status, "WRONG")
        return verdict, f"{found}, but there is no plan", met
    value, bound = (
        missing if number is None else signs[0] * number / sizes[0]
        for number, missing in ((found.objective, np.inf), (found.bound, -np.inf))
    )
    room = 2e-6 * max(abs(optimum), 1)
    is_wrong = found.status in ("infeasible", "unbounded") or value < optimum - room
    is_wrong |= bound > optimum + room
    is_equal = found.status == "optimal" and value <= optimum + room + bool(strained) * 1e-4 * abs(
        value
    )
    verdict = "WRONG" if is_wrong else "equal" if is_equal else "unproven"
    return verdict, f"{found}, and the optimum is {signs[0] * sizes[0] * optimum}", met


if __name__ == "__main__":
    kind, first, last, *strained = sys.argv[1:]
    counts = Counter()
    for seed in range(int(first), int(last) + 1):
        verdict, particulars, met = judged(kind, seed, *strained)
        counts.update([*met, verdict])
        if verdict != "equal":
            print(seed, verdict, particulars, flush=True)
    print(kind, *strained, dict(sorted(counts.items())))
    sys.exit(counts["WRONG"] > 0)

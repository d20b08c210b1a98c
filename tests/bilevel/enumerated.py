"""Seeded small problems with integer followers, against full enumeration in exact fractions.

`python -m tests.bilevel.enumerated interdiction 0 299` judges a range of seeds of one kind.
"""

import itertools
import sys
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction

import cvxpy as cp
import numpy as np

import robustsc as rs

KINDS = ("integer", "mixed", "interdiction")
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
    return Case(*ranges, *rows, *costs, row, rng.integers(4), kind == "mixed")


def grid(most):
    return map(np.array, itertools.product(*(range(each + 1) for each in most)))


def replies(case, x):
    """All feasible replies; of a continuous entry, its ends and where the leader's row binds."""
    room, found = case.limit - case.on_x @ x, []
    for whole in grid(case.most_y[:-1]):
        left, slopes = room - case.on_y[:, :-1] @ whole, case.on_y[:, -1]
        lasts = set(range(case.most_y[-1] + 1))
        if case.is_mixed:
            spare = case.budget - case.row[:-1] @ np.append(x, whole)
            pairs = zip([*left, spare], [*slopes, case.row[-1]], strict=True)
            lasts |= {Fraction(int(a), int(b)) for a, b in pairs if b}
        for last in lasts:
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


def judged(kind, seed, **options):
    """`equal`, or else what went wrong; and the features of the case."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    case = drawn(kind, rng)
    upper, lower, weight, amount = rng.choice(MAGNITUDES, 4)
    signs = rng.choice([1, -1], 2)
    n, m = len(case.most_x), len(case.most_y)
    x = cp.Variable(n, integer=True, bounds=[0, case.most_x])
    whole = cp.Variable(m - 1, integer=True, bounds=[0, case.most_y[:-1]])
    amount = amount if case.is_mixed else 1
    last = cp.Variable(1, integer=not case.is_mixed, bounds=[0, amount * case.most_y[-1]])
    y = cp.hstack([whole, last / amount])
    plan = cp.hstack([x, y])

    def sense(cost, sign):
        return cp.Minimize(cost) if sign > 0 else cp.Maximize(-cost)

    cost = case.cost + case.tolls @ x if case.tolls.any() else case.cost
    rows = [weight * case.on_x @ x + weight * case.on_y @ y <= weight * case.limit]
    follower = cp.Problem(sense(lower * cost @ y, signs[1]), rows)
    leader = cp.Problem(
        sense(upper * case.objective @ plan, signs[0]), [case.row @ plan <= case.budget]
    )
    found = rs.bilevel.solve(leader, follower, follower_variables=[whole, last], **options)
    optimum, met = enumerated(case)
    met |= {found.method, found.status}
    met |= {f"{size:g}" for size in (upper, lower, weight, amount) if size != 1}
    if found.status != ("infeasible" if optimum is None else "optimal"):
        return f"{found}, but the optimum is {optimum}", met
    if optimum is not None and abs(signs[0] * found.objective / upper - optimum) > 1e-6:
        return f"WRONG: {found}, but the optimum is {signs[0] * upper * optimum}", met
    return "equal", met


if __name__ == "__main__":
    kind, first, last = sys.argv[1], *map(int, sys.argv[2:])
    counts = Counter()
    for seed in range(first, last + 1):
        verdict, met = judged(kind, seed)
        counts.update([*met, "equal" if verdict == "equal" else "different"])
        if verdict != "equal":
            print(seed, verdict, flush=True)
    print(kind, dict(counts))
    sys.exit(counts["different"] > 0)

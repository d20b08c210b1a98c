"""Seeded leader-follower models in any units, each with its optimum by brute force.

The optimum is found in units of one, without optimality conditions, and then converted.
"""

import itertools
import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import robustsc as rs

MONEY = [1e-6, 1e-3, 1, 1e3, 1e6, 1e9]
QUANTITIES = [1e-5, 1e-2, 1, 1e3, 1e6]
UNLIMITED = 999_999_999


@dataclass(frozen=True)
class Contest:
    """`worth` is an ordinary payoff, against which an optimum near zero is measured."""

    leader: cp.Problem
    follower: cp.Problem
    own: list[cp.Variable]
    optimum: float
    worth: float

    def solve(self, **options):
        return rs.bilevel.solve(self.leader, self.follower, follower_variables=self.own, **options)

    def is_met_by(self, value):
        return math.isclose(value, self.optimum, rel_tol=2e-4, abs_tol=1e-5 * self.worth)


def pick(rng, options):
    return options[rng.integers(len(options))]


def attitude(rng, count):
    """A measure, probabilities and an ambiguity set that keep a follower linear."""
    measures = [
        rs.risk.Expectation(),
        rs.risk.WorstCase(),
        rs.risk.CVaR(0.6),
        rs.risk.MeanCVaR(0.7, 0.4),
        rs.risk.MeanDeviation(0.3),
        rs.risk.Spectral([0, 0.5, 0.8], [0.5, 0.3, 0.2]),
    ]
    places = np.arange(count)
    doubts = [
        None,
        rs.ambiguity.Box(0.1),
        rs.ambiguity.TotalVariation(0.15),
        rs.ambiguity.Wasserstein(0.3, abs(places[:, None] - places)),
    ]
    return pick(rng, measures), rng.dirichlet(np.full(count, 3)), pick(rng, doubts)


def wholesale(seed, money, quantity):
    """A supplier sets a price for a newsvendor, whose best order is always one of the demands."""
    rng = np.random.default_rng(seed)
    demands, cost = np.sort(rng.choice(np.arange(20, 200), 4, replace=False)), rng.uniform(0.5, 3)
    measure, chances, doubt = attitude(rng, 4)
    is_by_leftover, cap = rng.random() < 0.25, pick(rng, [200 * quantity, UNLIMITED, np.inf])
    if is_by_leftover:
        measure, doubt = rs.risk.Expectation(), None
    orders = np.append(0, demands)
    takings = [measure.evaluate(10 * np.minimum(demands, q), chances, doubt) for q in orders]
    optimum = max((np.diff(takings) / np.diff(orders) - cost) * demands)

    price = cp.Variable(bounds=[cost * money, 12 * money], name="price")
    order = cp.Variable(bounds=[0, cap], name="order")
    if is_by_leftover:
        demand = rs.demand.Empirical(demands * quantity, chances)
        revenue = 10 * money * (order - rs.demand.leftover(demand, order))
    else:
        revenue = measure.of(10 * money * cp.minimum(demands * quantity, order), chances, doubt)
    return Contest(
        cp.Problem(cp.Maximize((price - cost * money) * order)),
        cp.Problem(cp.Maximize(revenue - price * order)),
        [order],
        optimum * money * quantity,
        100 * money * quantity,
    )


def permits(seed, money, quantity):
    """A regulator switches quotas and a tax for a firm with uncertain emissions and margins."""
    rng = np.random.default_rng(seed)
    margins, center = rng.integers(1, 10, (3, 2)), rng.uniform(1, 2, 2)
    measure, chances, doubt = attitude(rng, 3)
    sides = np.vstack([np.eye(2), -np.eye(2), np.ones(2)])
    emissions = pick(
        rng,
        [
            rs.sets.Box(center, 0.3),
            rs.sets.Budget(center, [0.5, 0.8], 1.3),
            rs.sets.Polyhedron(sides, sides @ center + 0.4),
            rs.sets.Ellipsoid(center, [[0.3], [-0.2]]),
        ],
    )
    quotas, taxes = rng.integers(0, 15, 2), rng.integers(0, 4, (2, 2))
    fees, harm = rng.integers(-9, 10, 2), rng.integers(-4, 5, 2)
    has_cap = rng.random() < 0.5

    def firm(chosen, output, money, quantity):
        profit = measure.of(money * margins @ output, chances, doubt)
        rows = [emissions.maximum(output) <= quantity * (10 + quotas @ chosen)]
        return profit - money * (taxes @ chosen) @ output, rows

    values = []
    for chosen in map(np.array, itertools.product([0, 1], repeat=2)):
        output = cp.Variable(2, nonneg=True)
        profit, rows = firm(chosen, output, 1, 1)
        best = rs.solve(cp.Problem(cp.Maximize(profit), rows)).objective
        tie = rs.solve(cp.Problem(cp.Minimize(harm @ output), [*rows, profit >= best - 1e-10]))
        values.append(fees @ chosen + tie.objective)

    chosen, output = cp.Variable(2, boolean=True), cp.Variable(2, nonneg=True)
    profit, rows = firm(chosen, output, money, quantity)
    return Contest(
        cp.Problem(cp.Minimize(money * (quantity * fees @ chosen + harm @ output))),
        cp.Problem(cp.Maximize(profit), rows + [output <= UNLIMITED] * has_cap),
        [output],
        min(values) * money * quantity,
        10 * money * quantity,
    )


def tolls(seed, money, quantity):
    """Trips fill the cheapest roads first, so the best toll makes the first tie with another."""
    rng = np.random.default_rng(seed)
    costs = np.append(1, np.sort(rng.choice(np.arange(2, 30), 3, replace=False)))
    room, trips = rng.integers(2, 9, 2), 20
    tolled = np.maximum(trips - np.append(0, np.cumsum(room)), 0)
    optimum = max((costs[1:] - costs[0]) * tolled)

    toll, flow = cp.Variable(nonneg=True, name="toll"), cp.Variable(5, nonneg=True, name="flow")
    # The fifth road is forbidden by its cost, or merely dear.
    fares = np.append(costs * money, max(pick(rng, [0, 1e9]) * (money >= 1e-3), 50 * money))
    limits = np.concatenate([[UNLIMITED], room * quantity, [UNLIMITED] * 2])
    rows = [cp.sum(flow) == trips * quantity, flow <= limits]
    return Contest(
        cp.Problem(cp.Maximize(toll * flow[0]), [toll <= pick(rng, [40 * money, 1e3 * money])]),
        cp.Problem(cp.Minimize(fares @ flow + toll * flow[0]), rows),
        [flow],
        optimum * money * quantity,
        10 * money * quantity,
    )


def duopoly(seed, money, quantity):
    """Stackelberg's, with a rival whose capacity may bind and who may shun variance."""
    rng = np.random.default_rng(seed)
    (own_cost, rival_cost), capacity = rng.uniform(0, 4, 2), pick(rng, [1.5, 3, np.inf])
    shocks, aversion = rng.normal(size=3), pick(rng, [0, 0.5])
    grid = np.linspace(0, 10, 200_001)
    slope = 2 + 2 * aversion * shocks.var()
    replies = np.clip((10 - grid - rival_cost + shocks.mean()) / slope, 0, capacity)
    optimum = max(grid * (10 - grid - replies - own_cost))

    x = cp.Variable(bounds=[0, 10 * quantity], name="x")
    y = cp.Variable(bounds=[0, min(capacity * quantity, UNLIMITED)], name="y")
    price = money * (10 - (x + y) / quantity)
    windfall = rs.risk.MeanVariance(aversion / money / quantity).of(money * shocks * y)
    return Contest(
        cp.Problem(cp.Maximize(x * (price - own_cost * money))),
        cp.Problem(cp.Maximize(y * (price - rival_cost * money) + windfall)),
        [y],
        optimum * money * quantity,
        money * quantity,
    )


FAMILIES = [wholesale, permits, tolls, duopoly]

"""A seeded two-stage model that can be written in any units, and its optimum by enumeration."""

import itertools

import cvxpy as cp
import numpy as np

import robustsc as rs
from tests.magnitudes.exact import minimize
from tests.magnitudes.judge import UNLIMITED, Draw, best_of, judge


class Plants:
    """Plants are opened and given capacity, and then serve markets, perhaps at a price."""

    def __init__(self, seed):
        self.draw = draw = Draw("plants", seed)
        self.fixed, self.per_unit = draw.numbers(3, 50, 400), draw.numbers(3, 0.5, 3)
        if draw.habit("prohibitive plant", 0.2):
            self.fixed[0] = draw.power(9, 13)
        self.most = UNLIMITED if draw.habit("big M", 0.5) else draw.number(60, 250)
        self.freight = np.array([draw.numbers(2, 1, 9) for _ in range(3)])
        self.freight[1, 0] = draw.magnitude("forbidden lane", 7, 13, 0.3, self.freight[1, 0])
        self.price = draw.number(5, 25) if draw.feature("prices", 0.4) else 0
        self.penalty = None
        if not draw.feature("must meet", 0.3):
            self.penalty = draw.magnitude("penalty", 4, 12, 0.6, draw.number(10, 40))
        self.probabilities = draw.probabilities(3, draw.habit("rare scenario", 0.3))
        small = draw.magnitude("small market", -6, -2, 0.2)
        self.demand = np.array([draw.numbers(2, 20, 100) for _ in range(3)]) * [1, small]
        self.shares = np.array([[draw.choice([1, 1, 0.5, 0]) for _ in range(3)] for _ in range(3)])
        self.shares[0] = 1

    def reference(self):
        return best_of(map(self._profit, itertools.product([0, 1], repeat=3)), -1)

    def verdict(self):
        """Of `benders`, with each variable, each row and money in a unit of its own."""
        draw = self.draw
        reach = draw.choice([0, 3, 7])

        def units(*shape):
            return np.reshape([draw.power(-reach, reach) for _ in np.ndindex(shape)], shape)

        def quantity(*shape):
            return cp.multiply(units(*shape), cp.Variable(shape, nonneg=True))

        def at_most(left, right):
            unit = units(*left.shape)
            return cp.multiply(unit, left) <= cp.multiply(unit, right)

        money, is_open = float(units()), cp.Variable(3, boolean=True)
        size, flow, short = quantity(3), quantity(3, 2), quantity(2)
        demand, share = cp.Parameter(2), cp.Parameter(3)
        spending = np.array(self.fixed) @ is_open + np.array(self.per_unit) @ size
        cost, arrived = cp.vdot(self.freight - self.price, flow), flow.sum(axis=0)
        rows = [at_most(flow.sum(axis=1), cp.multiply(share, size)), at_most(arrived, demand)]
        if self.penalty:
            cost, arrived = cost + self.penalty * cp.sum(short), arrived + short
        found = rs.decomposition.benders(
            cp.Problem(cp.Minimize(money * spending), [at_most(size, self.most * is_open)]),
            cp.Problem(cp.Minimize(money * cost), [*rows, at_most(demand, arrived)]),
            {demand: self.demand, share: self.shares},
            self.probabilities,
            time_limit=20,
        ).certificate
        best = self.reference()
        best = best._replace(value=best.value and money * best.value)
        verdict = judge(found, best, maximize=False, scale=1000 * money)
        return verdict, f"{draw.habits} units to 1e{reach}: expected {best}; got {found}"

    def _profit(self, is_open):
        cost, plants = dict(enumerate(self.per_unit)), range(3)
        rows = [({i: 1}, "<=", self.most * is_open[i]) for i in plants]
        for s, p in enumerate(self.probabilities):
            for i in plants:
                cost |= {(s, i, j): p * (self.freight[i, j] - self.price) for j in range(2)}
                rows.append(({(s, i, 0): 1, (s, i, 1): 1, i: -self.shares[s, i]}, "<=", 0))
            for j in range(2):
                arrived = {(s, i, j): 1 for i in plants}
                if self.penalty:
                    cost[s, "short", j], arrived[s, "short", j] = p * self.penalty, 1
                rows.append((arrived, "==", self.demand[s, j]))
        least = minimize(cost, rows).value
        return None if least is None else -float(least) - np.dot(self.fixed, is_open)

"""Knapsack interdiction (DeNegre, 2011): remove items, so that the best packing is worth least."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

import robustsc as rs


@dataclass(frozen=True)
class KnapsackInterdiction:
    profit: np.ndarray
    weight: np.ndarray
    capacity: float
    removal_cost: np.ndarray
    budget: float

    @classmethod
    def drawn(cls, items: int, seed: int) -> "KnapsackInterdiction":
        """Numbers from 1 to 100. Each side can afford 30% of its total."""
        profit, weight, cost = np.random.default_rng(seed).integers(1, 101, (3, items))
        return cls(profit, weight, np.ceil(0.3 * weight.sum()), cost, np.ceil(0.3 * cost.sum()))

    def solve(self, **options: Any) -> rs.bilevel.BilevelCertificate:
        removed, packed = (cp.Variable(len(self.profit), boolean=True) for _ in range(2))
        profit = self.profit @ packed
        leader = cp.Problem(cp.Minimize(profit), [self.removal_cost @ removed <= self.budget])
        follower = cp.Problem(
            cp.Maximize(profit), [self.weight @ packed <= self.capacity, packed <= 1 - removed]
        )
        return rs.bilevel.solve(leader, follower, follower_variables=[packed], **options)

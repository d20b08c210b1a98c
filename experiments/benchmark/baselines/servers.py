"""Stochastic server location (Ntaimo and Sen, 2005), by decomposition and in one piece."""

from typing import Any

import cvxpy as cp
import numpy as np

import robustsc as rs


class ServerLocation:
    """Open servers now. Each client that turns up then goes wholly to one of them."""

    overload_cost = 1000

    def __init__(
        self, fixed: np.ndarray, load: np.ndarray, capacity: float, present: np.ndarray
    ) -> None:
        """`load` is clients by servers, and also what serving earns. `present` is by scenario."""
        self.fixed, self.load, self.capacity, self.present = fixed, load, capacity, present

    @classmethod
    def drawn(cls, servers: int, clients: int, scenarios: int, seed: int) -> "ServerLocation":
        """With the ranges of the published family."""
        rng = np.random.default_rng(seed)
        fixed, load = rng.integers(40, 81, servers), rng.integers(0, 26, (clients, servers))
        capacity = round(1.5 * load.max(axis=1).sum() / servers)
        return cls(fixed, load, capacity, 1.0 * (rng.random((scenarios, clients)) < 0.5))

    def recourse(self, is_open: cp.Variable, present: Any) -> cp.Problem:
        served = cp.Variable(self.load.shape, boolean=True)
        overload = cp.Variable(len(self.fixed), nonneg=True)
        used = cp.sum(cp.multiply(self.load, served), axis=0)
        return cp.Problem(
            cp.Minimize(self.overload_cost * cp.sum(overload) - cp.sum(used)),
            [used - overload <= self.capacity * is_open, cp.sum(served, axis=1) == present],
        )

    def benders(self, **options: Any) -> Any:
        is_open, present = cp.Variable(len(self.fixed), boolean=True), cp.Parameter(len(self.load))
        first = cp.Problem(cp.Minimize(self.fixed @ is_open))
        second = self.recourse(is_open, present)
        return rs.decomposition.benders(first, second, {present: self.present}, **options)

    def extensive(self) -> float:
        is_open = cp.Variable(len(self.fixed), boolean=True)
        parts = [self.recourse(is_open, each) for each in self.present]
        cost = self.fixed @ is_open + cp.mean(cp.hstack([each.objective.expr for each in parts]))
        rows = [row for each in parts for row in each.constraints]
        return float(cp.Problem(cp.Minimize(cost), rows).solve("HIGHS"))

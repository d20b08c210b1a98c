"""Models from the literature of robust optimisation, each in robustsc and in RSOME."""

from typing import Any

import cvxpy as cp
import numpy as np

import robustsc as rs


class LotSizing:
    """Stock shops now, and move stock between them later (Bertsimas and de Ruiter, 2016)."""

    def __init__(self, shops: int, seed: int) -> None:
        places = np.random.default_rng(seed).uniform(0, 10, (shops, 2))
        self.cost = np.linalg.norm(places[:, None] - places, axis=2)
        self.shops, self.total = shops, 20 * shops**0.5

    def ours(self) -> Any:
        n = self.shops
        stock, moved = cp.Variable(n, bounds=[0, 20]), cp.Variable((n, n), nonneg=True)
        demand = cp.Parameter(n)
        problem = cp.Problem(
            cp.Minimize(20 * cp.sum(stock) + cp.vdot(self.cost, moved)),
            [stock + cp.sum(moved, axis=0) - cp.sum(moved, axis=1) >= demand],
        )
        region = rs.sets.Box(10, 10) & rs.sets.Polyhedron(np.ones((1, n)), [self.total])
        return rs.robust.solve(problem, {demand: region}, adapt={moved: demand})

    def rsome(self) -> float:
        from rsome import ro

        model, n = ro.Model(), self.shops
        demand, stock, moved = model.rvar(n), model.dvar(n), model.ldr((n, n))
        moved.adapt(demand)
        region = demand >= 0, demand <= 20, demand.sum() <= self.total
        model.minmax(20 * stock.sum() + (self.cost * moved).sum(), region)
        model.st(stock + moved.sum(axis=0) - moved.sum(axis=1) >= demand)
        model.st(moved >= 0, stock >= 0, stock <= 20)
        model.solve(display=False)
        return float(model.get())


class Inventory:
    """Three factories fill one store (Ben-Tal et al., 2004). Any seed but 0 moves the costs."""

    def __init__(self, periods: int, seed: int) -> None:
        self.season = 1 + 0.5 * np.sin(np.pi * np.arange(periods) / 12)
        moved = np.random.default_rng(seed).uniform(0.95, 1.05, (3, periods)) if seed else 1
        self.cost = np.outer([1, 1.5, 2], self.season) * moved
        self.periods, self.most = periods, 13600 * periods / 24

    def ours(self) -> Any:
        make, demand = cp.Variable(self.cost.shape, bounds=[0, 567]), cp.Parameter(self.periods)
        stock = 500 + cp.cumsum(cp.sum(make, axis=0) - demand)
        problem = cp.Problem(
            cp.Minimize(cp.vdot(self.cost, make)),
            [cp.sum(make, axis=1) <= self.most, stock >= 500, stock <= 2000],
        )
        region = rs.sets.Box(1000 * self.season, 200 * self.season)
        adapt = {make[:, t]: demand[:t] for t in range(1, self.periods)}
        return rs.robust.solve(problem, {demand: region}, adapt=adapt)

    def rsome(self) -> float:
        from rsome import ro

        model = ro.Model()
        demand, make = model.rvar(self.periods), model.ldr(self.cost.shape)
        for t in range(1, self.periods):
            make[:, t].adapt(demand[:t])
        model.minmax(
            (self.cost * make).sum(), (demand >= 800 * self.season, demand <= 1200 * self.season)
        )
        stock = 500 + np.tri(self.periods) @ (make.sum(axis=0) - demand)
        model.st(make >= 0, make <= 567, make.sum(axis=1) <= self.most, stock >= 500, stock <= 2000)
        model.solve(display=False)
        return float(model.get())


class Portfolio:
    """The mean and CVaR of ten assets' losses, after Mohajerin Esfahani and Kuhn (2018)."""

    radius, confidence, weight = 0.01, 0.8, 10 / 11

    def __init__(self, samples: int, seed: int) -> None:
        rng, rank = np.random.default_rng(seed), np.arange(1, 11)
        returns = rng.normal(0, 0.02, (samples, 1)) + rng.normal(
            0.03 * rank, 0.025 * rank, (samples, 10)
        )
        self.returns = returns.clip(min=-1)

    def ours(self) -> Any:
        share, returns = cp.Variable(10, nonneg=True), cp.Parameter(10)
        problem = cp.Problem(cp.Maximize(returns @ share), [cp.sum(share) == 1])
        support = rs.sets.Polyhedron(-np.eye(10), np.ones(10))
        ball = rs.ambiguity.WassersteinBall(self.returns, self.radius, support=support)
        return rs.robust.solve(
            problem, {returns: ball}, risk=rs.risk.MeanCVaR(self.confidence, self.weight)
        )

    def rsome(self) -> float:
        import rsome as rso
        from rsome import dro

        model = dro.Model(len(self.returns))
        returns, distance, ball = model.rvar(10), model.rvar(), model.ambiguity()
        for k, sample in enumerate(self.returns):
            ball[k].suppset(rso.norm(returns - sample, 1) <= distance, returns >= -1)
        ball.exptset(rso.E(distance) <= self.radius)
        ball.probset(model.p == 1 / len(self.returns))
        share, level = model.dvar(10), model.dvar()
        usual = (1 - self.weight) * (returns @ share) + self.weight * level
        in_tail = usual + self.weight / (1 - self.confidence) * (returns @ share - level)
        model.maxinf(rso.E(rso.minof(usual, in_tail)), ball)
        model.st(share >= 0, share.sum() == 1)
        model.solve(display=False)
        return float(model.get())

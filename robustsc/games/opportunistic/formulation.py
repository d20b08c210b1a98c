"""The game as cvxpy problems: a tight MILP, and two levels for the bilevel solver."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from robustsc import bilevel
from robustsc.games.opportunistic.web import Stakes
from robustsc.solvers import Certificate
from robustsc.solvers.dispatch import solve_problem
from robustsc.solvers.program import Settings
from robustsc.solvers.watch import watching


class Formulation:
    """One partner an echelon, links that follow from the partners, and flow that is conserved.

    Quantities are shares of demand, so that their size does not matter.
    """

    def __init__(self, stakes: Stakes) -> None:
        self.stakes, web, self.unit = stakes, stakes.web, stakes.demand or 1.0
        self.demand = demand = stakes.demand / self.unit
        self.chosen = [cp.Variable(len(names), boolean=True) for names in web.names]
        self.made = [cp.Variable(len(names), nonneg=True) for names in web.names]
        self.delivered, self.least = self.made[-1], web.min_fill_rate * demand
        self.limits = [
            np.where(own < 0, -1, np.minimum(own / self.unit, demand)) for own in web.capacity
        ]
        self.cost = stakes.delivery @ self.delivered + stakes.backorder @ (
            demand * self.chosen[-1] - self.delivered
        )
        self.rows = []
        for chosen, made, limit, unit_cost in zip(
            self.chosen, self.made, self.limits, web.unit_cost, strict=True
        ):
            self.rows += [cp.sum(chosen) == 1, made <= cp.multiply(limit, chosen)]
            self.cost += unit_cost @ made
        for k, (alliance, transport) in enumerate(
            zip(web.alliance_cost, web.transport_cost, strict=True)
        ):
            exists = np.isfinite(alliance)
            linked, flow = (
                cp.Variable(exists.shape, bounds=[0, 1.0 * exists]),
                cp.Variable(exists.shape),
            )
            self.rows += [flow >= self.least * linked, flow <= demand * linked]
            for axis, echelon in ((1, k), (0, k + 1)):
                self.rows += [
                    linked.sum(axis) == self.chosen[echelon],
                    flow.sum(axis) == self.made[echelon],
                ]
            self.cost += cp.vdot(np.where(exists, alliance, 0) / self.unit, linked)
            self.cost += cp.vdot(transport, flow)
        self.cost *= self.unit

    def plan(self) -> tuple[list[int], float]:
        return [int(chosen.value.argmax()) for chosen in self.chosen], float(
            self.unit * self.delivered.value.sum()
        )

    def solve_milp(
        self, solver: str | None, settings: Settings, progress: bool | None
    ) -> Certificate:
        """Optimality conditions without multipliers: some echelon limits an eager retailer."""
        stakes, retailer = self.stakes, self.chosen[-1]
        limiting = cp.Variable(len(self.chosen), boolean=True)
        rows = [
            self.delivered >= cp.multiply(stakes.least / self.unit, retailer),
            self.delivered <= cp.multiply(stakes.most / self.unit, retailer),
            cp.sum(limiting) == stakes.takes_all @ retailer,
            cp.sum(self.delivered)
            >= self._supplies() - (self.demand - self.least) * (1 - limiting),
        ]
        problem = cp.Problem(cp.Minimize(self.cost), self.rows + rows)
        with watching(progress) as watch:
            return solve_problem(problem, solver, replace(settings, watch=watch))

    def solve_kkt(
        self, solver: str | None, settings: Settings, progress: bool | None
    ) -> Certificate:
        stakes, retailer = self.stakes, self.chosen[-1]
        wanted = cp.Variable(retailer.size)
        follower = cp.Problem(
            cp.Minimize((stakes.delivery - stakes.backorder) @ wanted),
            [
                wanted >= self.least * retailer,
                wanted <= self.demand * retailer,
                cp.sum(wanted) <= self._supplies(),
            ],
        )
        leader = cp.Problem(cp.Minimize(self.cost), [*self.rows, self.delivered == wanted])
        return bilevel.solve(
            leader,
            follower,
            follower_variables=[wanted],
            method="sos1",
            gap=settings.gap,
            time_limit=settings.seconds_left,
            solver=solver,
            progress=progress,
        )

    def _supplies(self) -> cp.Expression:
        return cp.hstack(
            [limit @ chosen for limit, chosen in zip(self.limits, self.chosen, strict=True)]
        )

"""The game as cvxpy problems: a tight MILP, and two levels for the bilevel solver."""

import cvxpy as cp
import numpy as np

from robustsc.games.opportunistic.arrays import Instance


class Formulation:
    """One partner an echelon, links that follow from the partners, and flow that is conserved.

    Quantities are shares of demand, so that their size does not matter.
    """

    def __init__(self, instance: Instance) -> None:
        self.instance, arrays, self.unit = instance, instance.arrays, instance.demand or 1.0
        self.demand = demand = instance.demand / self.unit
        self.chosen = [cp.Variable(len(names), boolean=True) for names in arrays.names]
        self.made = [cp.Variable(len(names), nonneg=True) for names in arrays.names]
        self.delivered, self.least = self.made[-1], arrays.min_fill_rate * demand
        self.limits = [
            np.where(own < 0, -1, np.minimum(own / self.unit, demand)) for own in arrays.capacity
        ]
        self.cost = instance.delivery @ self.delivered + instance.backorder @ (
            demand * self.chosen[-1] - self.delivered
        )
        self.rows = []
        for chosen, made, limit, unit_cost in zip(
            self.chosen, self.made, self.limits, arrays.unit_cost, strict=True
        ):
            self.rows += [cp.sum(chosen) == 1, made <= cp.multiply(limit, chosen)]
            self.cost += unit_cost @ made
        for k, (alliance, transport) in enumerate(
            zip(arrays.alliance_cost, arrays.transport_cost, strict=True)
        ):
            exists = np.isfinite(alliance)
            linked = cp.Variable(exists.shape, bounds=[0, 1.0 * exists])
            flow = cp.Variable(exists.shape)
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
        chain = [int(chosen.value.argmax()) for chosen in self.chosen]
        return chain, float(self.unit * self.delivered.value.sum())

    def milp(self) -> cp.Problem:
        """Optimality conditions without multipliers: some echelon limits an eager retailer."""
        instance, retailer = self.instance, self.chosen[-1]
        limiting = cp.Variable(len(self.chosen), boolean=True)
        rows = [
            self.delivered >= cp.multiply(instance.least / self.unit, retailer),
            self.delivered <= cp.multiply(instance.most / self.unit, retailer),
            cp.sum(limiting) == instance.takes_all @ retailer,
            cp.sum(self.delivered)
            >= self._supplies() - (self.demand - self.least) * (1 - limiting),
        ]
        return cp.Problem(cp.Minimize(self.cost), self.rows + rows)

    def two_levels(self) -> tuple[cp.Problem, cp.Problem, cp.Variable]:
        """The leader's problem, the retailer's, and the retailer's variable."""
        instance, retailer = self.instance, self.chosen[-1]
        wanted = cp.Variable(retailer.size)
        follower = cp.Problem(
            cp.Minimize((instance.delivery - instance.backorder) @ wanted),
            [
                wanted >= self.least * retailer,
                wanted <= self.demand * retailer,
                cp.sum(wanted) <= self._supplies(),
            ],
        )
        leader = cp.Problem(cp.Minimize(self.cost), [*self.rows, self.delivered == wanted])
        return leader, follower, wanted

    def _supplies(self) -> cp.Expression:
        return cp.hstack(
            [limit @ chosen for limit, chosen in zip(self.limits, self.chosen, strict=True)]
        )

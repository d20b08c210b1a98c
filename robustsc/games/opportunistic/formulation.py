"""The game as cvxpy problems: a tight MILP, and two levels for the bilevel solver."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pandas as pd

from robustsc._views import Labelled, counted_in
from robustsc.games.inputs import rows_of
from robustsc.games.opportunistic.tables import Instance
from robustsc.games.view import GameView


class OpportunisticFormulation:
    """The variables, constraints and cost that the MILP and the bilevel model share.

    One partner is chosen in each echelon, and flow is conserved along the chain. The link variables
    need not be binary, since the choice of partners determines them. Quantities are shares of
    demand, so that the model's scaling does not depend on their size.
    """

    def __init__(self, instance: Instance) -> None:
        self.instance, arrays, self.unit = instance, instance.arrays, instance.demand or 1.0
        self.demand = demand = instance.demand / self.unit
        sizes = list(enumerate(map(len, arrays.names), start=1))
        self.chosen = [cp.Variable(size, f"chosen_{a}", boolean=True) for a, size in sizes]
        self.made = [
            cp.Variable(size, counted_in(f"made_{a}", self.unit), nonneg=True) for a, size in sizes
        ]
        self.flows: list[cp.Variable] = []
        self.delivered, self.least = self.made[-1], arrays.min_fill_rate * demand
        # A capacity of -1 marks a partner that is not allowed: choosing it is infeasible.
        self.limits = [
            np.where(capacity < 0, -1, np.minimum(capacity / self.unit, demand))
            for capacity in arrays.capacity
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
            linked = cp.Variable(exists.shape, f"linked_{k + 1}", bounds=[0, 1.0 * exists])
            flow = cp.Variable(exists.shape, counted_in(f"flow_{k + 1}", self.unit))
            self.flows.append(flow)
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
        """The solution: the chosen partner's position in each echelon, and the volume delivered."""
        chain = [int(chosen.value.argmax()) for chosen in self.chosen]
        return chain, float(self.unit * self.delivered.value.sum())

    def view(self) -> GameView:
        """The variables by name. The last routes lead from the retailers to unnamed customers."""
        names, flows = self.instance.arrays.names, [*self.flows, self.delivered]
        routes = [rows_of({"origin": a, "destination": b}) for a, b in pairwise([*names, [""]])]
        flow = cp.hstack([cp.vec(each, order="C") for each in flows])
        scenarios = np.array(["no disruption"], dtype=object)
        return GameView(
            Labelled(cp.hstack(self.chosen), np.concatenate(names), "a site"),
            self.unit * flow[None, :],
            pd.concat(routes, ignore_index=True),
            list(scenarios),
            Labelled(cp.hstack([-self.cost]), scenarios, "a scenario"),
        )

    def milp(self) -> cp.Problem:
        """The game as one MILP, which states the retailer's optimality without multipliers.

        A retailer for which delivering is cheaper than backordering takes all that the chain can
        supply. The binaries `limiting` then pick a bottleneck echelon, whose capacity (or the
        demand, if less) the volume must reach. The bounds `instance.least` and `instance.most` hold
        any other retailer to the minimum fill rate, unless the leader decides the volume.
        """
        instance, retailer = self.instance, self.chosen[-1]
        limiting = cp.Variable(len(self.chosen), "limiting", boolean=True)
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
        """By echelon: the capacity of the chosen partner, as a share of demand and at most 1."""
        return cp.hstack(
            [limit @ chosen for limit, chosen in zip(self.limits, self.chosen, strict=True)]
        )

"""The leader's problem in the closed-loop game, and the diagnosis of an infeasible game.

The problem joins the logistics to one model of pricing, under a risk measure.
"""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pandas as pd

from robustsc._arrays import incidence, typical
from robustsc._checks import Array
from robustsc._views import Labelled
from robustsc.ambiguity import Ambiguity
from robustsc.games.closed_loop import pricing
from robustsc.games.closed_loop.competition import Competition
from robustsc.games.closed_loop.formulation import Logistics
from robustsc.games.closed_loop.tables import ClosedLoopArrays
from robustsc.games.design import Change, conflict_table
from robustsc.games.inputs import rows_of
from robustsc.games.view import GameView
from robustsc.risk import RiskMeasure
from robustsc.solvers.core.certificate import Certificate
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.leaves import assign, values_of
from robustsc.solvers.dispatch import solve_problem


@dataclass(frozen=True)
class LeaderProblem:
    """The leader's logistics and pricing, with the risk measure of its profits as the objective.

    The objective and `profits` count in multiples of `money`, a typical quantity times a typical
    price.
    """

    logistics: Logistics
    prices: pricing.Pricing
    risk: RiskMeasure
    ambiguity: Ambiguity

    @property
    def money(self) -> float:
        return self.logistics.unit * typical(self.logistics.arrays.competition.max_price)

    @property
    def profits(self) -> cp.Expression:
        logistics, tree = self.logistics, self.logistics.tree
        earned = incidence(tree.node, len(tree)) @ (self.prices.revenue - logistics.cost)
        return (earned - logistics.fixed_cost) / self.money

    def problem(self) -> cp.Problem:
        value, rows = self.risk.in_units(self.money).counterpart(
            self.profits, self.logistics.arrays.probability, self.ambiguity
        )
        return cp.Problem(
            cp.Maximize(value), self.logistics.constraints + self.prices.constraints + rows
        )

    def view(self) -> GameView:
        logistics, arrays, node = self.logistics, self.logistics.arrays, self.logistics.tree.node
        flow = cp.reshape(logistics.flow[node.ravel()], (len(node), -1), order="C")
        routes = rows_of(
            {"period": np.arange(node.shape[1]) + 1, "origin": arrays.names[arrays.origin]},
            destination=arrays.names[arrays.destination],
            kind=arrays.kind,
            material=np.append(arrays.materials.material.to_numpy(object), "")[arrays.material],
        )
        markets, price = arrays.names[arrays.with_role("market")], self.prices.price[node.ravel()]
        return GameView(
            Labelled(logistics.open, arrays.names, "a site"),
            logistics.unit * flow,
            routes,
            list(arrays.scenarios),
            Labelled(self.money * self.profits, arrays.scenarios, "a scenario"),
            {
                name: cp.reshape(price[:, k], node.shape, order="C")
                for k, name in enumerate(markets)
            },
        )

    def solve(self, solver: str | None, settings: Settings) -> Certificate:
        """Solve the problem and leave the plan in its variables.

        The certificate's objective and bound are scaled: multiply by `money` for the user's units.
        """
        certificate = solve_problem(self.problem(), solver, settings)
        probability = self.logistics.arrays.probability
        weighs_every_scenario = (
            self.risk.is_linear and self.ambiguity.is_point and probability.min() > 1e-3
        )
        if certificate.has_plan and not weighs_every_scenario:
            self._improve_unweighted_scenarios(settings.with_overtime())
        if certificate.has_plan:
            # Tiny flows are set to zero. On a route that the user forbids with a huge cost, a
            # solver's rounding error would otherwise show as a real expense.
            flow = self.logistics.flow
            assign({flow: np.where(flow.value > 1e-9, flow.value, 0)})
        return certificate

    def _improve_unweighted_scenarios(self, settings: Settings) -> None:
        """Re-solve with the sites fixed, so that every scenario has good prices and flows.

        A scenario with little or no weight in the objective, such as one outside the tail of a
        CVaR, may be left with an arbitrary plan. This step maximises the plain sum of the profits.
        The first plan is restored if the solve fails or makes any scenario worse.
        """
        logistics, profits = self.logistics, self.profits
        rows = [
            *logistics.constraints,
            *self.prices.constraints,
            logistics.open == logistics.open.value,
        ]
        if len(logistics.tree) < logistics.tree.node.size:
            # Scenarios share decisions, and none may gain at another's expense.
            rows.append(profits >= profits.value - 1e-6 * np.abs(profits.value))
        problem, before = cp.Problem(cp.Maximize(cp.sum(profits)), rows), profits.value
        first_plan = values_of(problem.variables())
        tight = replace(settings, gap=min(settings.gap, 1e-6))
        improved = solve_problem(problem, None, tight).has_plan
        if not improved or (profits.value < before - 1e-5 * np.abs(before).max()).any():
            assign(first_plan)


def conflicts(arrays: ClosedLoopArrays) -> pd.DataFrame:
    """The table of each `min_price` that makes the game infeasible, and how far it must fall.

    Selling nothing fits every capacity, so no other limit can be the cause.
    """
    markets, lowest = arrays.names[arrays.with_role("market")], arrays.competition.min_price
    highest = _prices_without_sales(arrays.competition)
    changes = [
        Change("min_price", f"{markets[m]}, period {t + 1}", lowest[t, m], highest[t, m])
        for t, m in np.argwhere(lowest > highest)
    ]
    return conflict_table([changes])


def _prices_without_sales(market: Competition) -> Array:
    """The prices at which the leader's demand is zero everywhere, once the rival has replied.

    The leader's demand in a market rises with its prices in the others, so no feasible price is
    higher. Let aL, aF and b be the leader's slope, the rival's and the cross slope. Each unit that
    the rival sells lowers the zero-demand price by b / (aL aF − b²). Substituting this into the
    rival's reply gives its sales as a function of the shadow price of its capacity, which is found
    by bisection.
    """
    b, margin = market.cross_slope, market.margin(market.max_price)
    drop = b / (market.slope * market.rival_slope - b**2)

    def rival_sales(shadow_price: Array) -> Array:
        return (margin - market.rival_slope * shadow_price[:, None]).clip(min=0) / (2 + b * drop)

    low, high = np.zeros(len(margin)), (margin / market.rival_slope).max(axis=1).clip(min=0)
    for _ in range(64):
        middle = (low + high) / 2
        is_over = rival_sales(middle).sum(axis=1) > market.rival_capacity
        low, high = np.where(is_over, middle, low), np.where(is_over, high, middle)
    return market.max_price - drop * rival_sales(low)

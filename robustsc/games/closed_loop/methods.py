"""The leader's problem: logistics and one way of pricing, under a risk measure.

Why the leader has no feasible prices.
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
    """Its objective counts in multiples of `money`."""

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
        found = solve_problem(self.problem(), solver, settings)
        probability = self.logistics.arrays.probability
        is_plain = self.risk.is_linear and self.ambiguity.is_point and probability.min() > 1e-3
        if found.has_plan and not is_plain:
            self._improve_unweighted_scenarios(settings.with_overtime())
        if found.has_plan:
            # A forbidden route's cost would turn a solver's rounding into money.
            flow = self.logistics.flow
            assign({flow: np.where(flow.value > 1e-9, flow.value, 0)})
        return found

    def _improve_unweighted_scenarios(self, settings: Settings) -> None:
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
        found = values_of(problem.variables())
        tight = replace(settings, gap=min(settings.gap, 1e-6))
        improved = solve_problem(problem, None, tight).has_plan
        if not improved or (profits.value < before - 1e-5 * np.abs(before).max()).any():
            assign(found)


def conflicts(arrays: ClosedLoopArrays) -> pd.DataFrame:
    """Selling nothing fits every capacity, so only a `min_price` can make the game infeasible."""
    markets, lowest = arrays.names[arrays.with_role("market")], arrays.competition.min_price
    highest = _prices_without_sales(arrays.competition)
    changes = [
        Change("min_price", f"{markets[m]}, period {t + 1}", lowest[t, m], highest[t, m])
        for t, m in np.argwhere(lowest > highest)
    ]
    return conflict_table([changes])


def _prices_without_sales(market: Competition) -> Array:
    """The prices at which the leader's demand is zero everywhere, once the rival has replied.

    Demand rises with the prices of other markets, so no feasible price is higher. Each unit that
    the rival sells lowers such a price by b / (aL aF − b²), which makes its reply that of a rival
    with a steeper margin. Bisection finds the value of its capacity.
    """
    b, margin = market.cross_slope, market.margin(market.max_price)
    drop = b / (market.slope * market.rival_slope - b**2)

    def rival_sales(value: Array) -> Array:
        return (margin - market.rival_slope * value[:, None]).clip(min=0) / (2 + b * drop)

    low, high = np.zeros(len(margin)), (margin / market.rival_slope).max(axis=1).clip(min=0)
    for _ in range(64):
        middle = (low + high) / 2
        is_over = rival_sales(middle).sum(axis=1) > market.rival_capacity
        low, high = np.where(is_over, middle, low), np.where(is_over, high, middle)
    return market.max_price - drop * rival_sales(low)

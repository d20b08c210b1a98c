"""The solved designs, and the plans that tie in their first scenario."""

from dataclasses import replace
from functools import cache
from typing import Any

import pandas as pd
from scipy.optimize import brentq, minimize

import robustsc as rs
from experiments.papers.qiu_wang.setting import ALL_OPEN, DISTRIBUTIONS, RISK, SETS


@cache
def solved(
    design: str, kind: str | None = None, probabilities: tuple[float, ...] = DISTRIBUTIONS[2]
) -> rs.Design:
    tea = rs.cases.tea().with_probabilities(probabilities)
    ambiguity = SETS[kind](0.02) if kind else None
    if design == ALL_OPEN:
        return tea.evaluate(tea.sites.site, RISK, ambiguity, risk_over="disruptions")
    return tea.optimize(RISK, ambiguity, risk_over="disruptions")


def closed(design: rs.Design) -> str:
    return " and ".join(design.sites.index[~design.sites.open])


def flows_in(design: rs.Design, k: int) -> pd.DataFrame:
    return design.flows[design.flows.scenario == design.scenarios.index[k]]


class TiedPlans:
    """The plans for scenario 1 that earn its counted profit: all optimal in the paper's model."""

    def __init__(self, design: rs.Design) -> None:
        tables, opened = design.model.tables, design.sites.index[design.sites.open]
        routes, markets = tables["routes"], tables["demand"]
        self.design = design
        self.routes = routes[routes.destination.isin(opened) & routes.via.isin(opened)]
        self.markets = markets[markets.market.isin(opened)].to_dict("records")
        keys = ["origin", "via", "destination"]
        used = self.routes.merge(flows_in(design, 0), "left", keys)
        self.most_profitable = used.quantity.fillna(0).to_numpy()

    def surplus(self, quantity: Any) -> float:
        """The profit of a quantity on each route, less the counted profit."""
        scenario = self.design.scenarios.iloc[0]
        profit = -scenario.fixed_cost - self.routes.unit_cost.to_numpy() @ quantity
        destination = self.routes.destination.to_numpy()
        for market in self.markets:
            shipped = quantity[destination == market["market"]].sum()
            left = rs.demand.Normal(market["mean"], market["sd"]).expected_leftover(shipped)
            profit += market["price"] * (shipped - left) + market["salvage"] * left
            profit -= market["shortage_cost"] * (market["mean"] - shipped + left)
        return float(profit - scenario.counted)

    def shipments(self) -> tuple[float, float]:
        """The least and the most boxes. Profit is concave, so each is a convex program."""
        plants = pd.get_dummies(self.routes.origin, dtype=float).T
        uses, capacity = plants.to_numpy(), self.design.sites.capacity[plants.index].to_numpy()
        limits = [
            {"type": "ineq", "fun": lambda q: self.surplus(q) / 400},
            {"type": "ineq", "fun": lambda q: capacity - uses @ q},
        ]
        ends = []
        for sign in (1, -1):
            found = minimize(
                lambda q, sign=sign: sign * q.sum(),
                self.most_profitable * (1 - 0.02 * sign),
                method="SLSQP",
                bounds=[(0, None)] * len(self.routes),
                constraints=limits,
                options={"ftol": 1e-4, "maxiter": 500},
            )
            if not found.success or abs(self.surplus(found.x)) > 1:
                raise RuntimeError(f"an end of the tied plans was not found: {found.message}")
            ends.append(float(found.x.sum()))
        return ends[0], ends[1]

    def scaled_up(self) -> rs.Design:
        """The design with one such plan as its only flows, for drawing."""
        factor = brentq(lambda f: self.surplus(f * self.most_profitable), 1, 2)
        flows = flows_in(self.design, 0)
        flows = flows.assign(quantity=factor * flows.quantity, cost=factor * flows.cost)
        made = flows.groupby("origin").quantity.sum()
        if (made > self.design.sites.capacity[made.index]).any():
            raise RuntimeError("the scaled plan exceeds a plant's capacity")
        return replace(self.design, flows=flows)

"""The designs as published and corrected, and the plans that tie in their first scenario."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq, minimize

import robustsc as rs
from experiments.ledger import proven, value
from experiments.papers.qiu_wang.model import model
from experiments.papers.qiu_wang.setting import (
    DISTRIBUTIONS,
    NOMINAL,
    RISK,
    SETS,
    SIZE,
    SYMBOLS,
    WEIGHT,
)


@dataclass(frozen=True)
class Solved:
    """A solution, and what it is worth under each of the paper's five distributions.

    `applied` keeps its ω, as the paper does. `recomputed` takes the deviation afresh.
    """

    objective: float
    design: rs.Design
    applied: list[float]
    recomputed: list[float]


@cache
def solved(
    as_published: bool, kind: str | None = None, probabilities: tuple[float, ...] = NOMINAL
) -> Solved:
    tea = rs.cases.tea().with_probabilities(probabilities)
    if not as_published:
        within = SETS[kind](SIZE) if kind else None
        design = tea.optimize(RISK, within, risk_over="disruptions")
        counted = design.scenarios.counted.to_numpy()
        mean = (
            within.expectation(counted, probabilities).value if within else probabilities @ counted
        )
        return _applied(value(design), design, np.maximum(counted - mean, 0))
    problem = model(tea, as_published=True, **({SYMBOLS[kind]: SIZE} if kind else {}))
    objective = proven(problem)
    found = {name: variable.value for name, variable in problem.var_dict.items()}
    candidates = tea.sites[tea.sites.role != "source"]
    opened = candidates[np.append(found["κ"], found["ζ"]) > 0.5]
    # The library gives this design's flows, and the model says how much of their profit counts.
    design = tea.evaluate(opened.site, risk_over="disruptions")
    counted = found["π"] - opened.fixed_cost.sum()
    design = replace(design, scenarios=design.scenarios.assign(counted=counted))
    return _applied(objective, design, found["ω"])


def _applied(objective: float, design: rs.Design, above_mean: Any) -> Solved:
    counted = design.scenarios.counted.to_numpy()
    applied = np.array(DISTRIBUTIONS) @ (counted - 2 * WEIGHT * above_mean)
    return Solved(
        objective, design, list(applied), [RISK.evaluate(counted, p) for p in DISTRIBUTIONS]
    )


def objective_at(as_published: bool, kind: str, weight: float, size: float) -> float:
    tea = rs.cases.tea()
    if as_published:
        return proven(model(tea, weight, as_published=True, **{SYMBOLS[kind]: size}))
    risk = rs.risk.MeanDeviation(weight)
    return value(tea.optimize(risk, SETS[kind](size), risk_over="disruptions"))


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

    def scaled_up(self, total: float | None = None) -> rs.Design:
        """The design with one such plan as its only flows, for drawing.

        To ship a given `total`, the plan also shifts boxes from plant 2's routes to plant 3's.
        """
        best = self.most_profitable
        second, third = (best * (self.routes.origin == f"Plant {k}").to_numpy() for k in (2, 3))
        shift = third - second * third.sum() / second.sum()
        start, step = (best, best) if total is None else (best * total / best.sum(), shift)
        plan = start + step * brentq(lambda size: self.surplus(start + size * step), 0, 0.5)
        keys = ["origin", "via", "destination"]
        flows = flows_in(self.design, 0)
        planned = flows[keys].merge(self.routes.assign(quantity=plan), "left", keys)
        flows = flows.assign(
            quantity=planned.quantity.to_numpy(),
            cost=(planned.quantity * planned.unit_cost).to_numpy(),
        )
        made = flows.groupby("origin").quantity.sum()
        if (made > self.design.sites.capacity[made.index]).any():
            raise RuntimeError("the scaled plan exceeds a plant's capacity")
        return replace(self.design, flows=flows)

"""Models on which a few lines of plain code are hard to beat, each beside those lines."""

import itertools
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import highspy
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.optimize import linprog

import robustsc as rs


@dataclass(frozen=True)
class Reservoir:
    """A store that sells at a varying price, with ten possible inflows in each stage."""

    prices: Any
    inflows: Any

    @classmethod
    def drawn(cls, stages: int, seed: int) -> "Reservoir":
        random = np.random.default_rng(seed)
        return cls(random.uniform(0.2, 2, stages), random.uniform(0, 0.3, 10))

    def scenario_tree(self) -> rs.Certificate:
        stages = len(self.prices)
        inflow, sold = cp.Parameter(stages), cp.Variable(stages, bounds=[0, 0.5])
        level = 0.5 + cp.cumsum(inflow - sold)
        return rs.decomposition.scenario_tree(
            cp.Problem(cp.Maximize(self.prices @ sold), [level >= 0, level <= 1]),
            {inflow: list(itertools.product(self.inflows, repeat=stages))},
            adapt={sold[t]: inflow[: t + 1] for t in range(stages)},
        ).certificate

    def by_node(self) -> float:
        level, revenue, rows = cp.Constant([0.5]), cp.Constant(0), []
        for price in self.prices:
            parent, outcome = np.divmod(np.arange(10 * level.size), 10)
            before, level = level[parent], cp.Variable(len(parent), bounds=[0, 1])
            sold = cp.Variable(len(parent), bounds=[0, 0.5])
            rows.append(level == before + self.inflows[outcome] - sold)
            revenue += price * cp.mean(sold)
        return float(cp.Problem(cp.Maximize(revenue), rows).solve(solver=cp.HIGHS))


@dataclass(frozen=True)
class ManyMarkets:
    """Two sources, three hubs and many markets, with nothing to open."""

    inbound: Any
    outbound: Any
    demand: Any

    @classmethod
    def drawn(cls, markets: int, seed: int) -> "ManyMarkets":
        random = np.random.default_rng(seed)
        inbound, outbound = random.uniform(1, 2, (2, 3)), random.uniform(1, 2, (3, markets))
        return cls(inbound, outbound, random.uniform(10, 50, markets))

    def optimize(self) -> rs.Certificate:
        """Checking the tables is timed too."""
        hubs, markets = ["H0", "H1", "H2"], [f"M{k}" for k in range(len(self.demand))]
        lanes = [*itertools.product("AB", hubs), *itertools.product(hubs, markets)]
        roles = ["source"] * 2 + ["hub"] * 3 + ["market"] * len(markets)
        network = rs.Network(
            pd.DataFrame({"site": ["A", "B", *hubs, *markets], "role": roles}),
            pd.DataFrame(lanes, columns=["origin", "destination"]).assign(
                unit_cost=np.append(self.inbound, self.outbound)
            ),
            pd.DataFrame({"market": markets, "mean": self.demand, "price": 10}),
        )
        return network.optimize().certificate

    def linprog(self) -> float:
        count, identity = len(self.demand), sp.eye_array(3)
        arrivals, departures = sp.hstack([identity] * 2), sp.kron(identity, np.ones((1, count)))
        sales = sp.hstack([sp.csr_array((count, 6)), *[sp.eye_array(count)] * 3])
        cost = np.append(self.inbound, self.outbound - 10)
        return -linprog(
            cost, sales, self.demand, sp.hstack([arrivals, -departures]), np.zeros(3)
        ).fun


@dataclass(frozen=True)
class Towns:
    """Uncapacitated facility location, in which each town may have a plant and has demand."""

    table: pd.DataFrame

    @classmethod
    def drawn(cls, count: int, seed: int) -> "Towns":
        random = np.random.default_rng(seed)
        ranges = {
            "x": (0, 1000),
            "y": (0, 1000),
            "fixed_cost": (20_000, 60_000),
            "demand": (20, 100),
        }
        return cls(
            pd.DataFrame({name: random.uniform(*ends, count) for name, ends in ranges.items()})
        )

    def optimize(self, is_named_twice: bool) -> rs.Certificate:
        names, places = "T" + self.table.index.astype(str), self.table[["x", "y"]]
        sites = places.assign(site=names, role="source+market", fixed_cost=self.table.fixed_cost)
        if is_named_twice:
            plants = sites.assign(site=names + " plant", role="source")
            sites = pd.concat([plants, places.assign(site=names, role="market")])
        demand = pd.DataFrame({"market": names, "mean": self.table.demand})
        rates = [{"origin": "source", "destination": "market", "rate": 1}]
        return rs.Network(sites=sites, rates=rates, demand=demand).optimize().certificate


# Ten thermal units and a day's loads, from Kazarlis, Bakirtzis and Petridis (1996). The quadratic
# part of the fuel cost is left out, and a unit may ramp by two fifths of its size in an hour.
_UNITS = pd.DataFrame(
    {
        "most": [455, 455, 130, 130, 162, 80, 85, 55, 55, 55],
        "least": [150, 150, 20, 20, 25, 20, 25, 10, 10, 10],
        "no_load": [1000, 970, 700, 680, 450, 370, 480, 660, 665, 670],
        "fuel": [16.19, 17.26, 16.6, 16.5, 19.7, 22.26, 27.74, 25.92, 27.27, 27.79],
        "start": [4500, 5000, 550, 560, 900, 170, 260, 30, 30, 30],
        "least_hours": [8, 8, 5, 5, 6, 3, 3, 1, 1, 1],
    }
)
_LOADS = 50.0 * np.array(
    [14, 15, 17, 19, 20, 22, 23, 24, 26, 28, 29, 30, 28, 26, 24, 21, 20, 22, 24, 28, 26, 22, 18, 16]
)


class UnitCommitment:
    """Units are committed, and then dispatched for loads of which any three may move by a tenth."""

    def __init__(self, hours: int, seed: int = 0) -> None:
        self.loads, shape = _LOADS[:hours], (len(_UNITS), hours)
        self.is_on, starts = cp.Variable(shape, boolean=True), cp.Variable(shape, nonneg=True)
        was_on = cp.hstack([1.0 * (np.arange(len(_UNITS)) < 2)[:, None], self.is_on[:, :-1]])
        ago = np.subtract.outer(np.arange(hours), np.arange(hours))
        rows = [starts >= self.is_on - was_on]
        for unit, least in enumerate(_UNITS.least_hours):
            rows.append(1.0 * ((ago >= 0) & (ago < least)) @ starts[unit] <= self.is_on[unit])
        cost = _UNITS.no_load.to_numpy() @ self.is_on + _UNITS.start.to_numpy() @ starts
        self.first = cp.Problem(cp.Minimize(cp.sum(cost)), rows)

    def dispatch(self, is_on: Any, load: Any) -> cp.Problem:
        output, shed = cp.Variable(is_on.shape, nonneg=True), cp.Variable(load.shape, nonneg=True)
        least, most = (_UNITS[[name]].to_numpy() for name in ("least", "most"))
        change, ramp = cp.diff(output, axis=1), np.maximum(least, 0.4 * most)
        rows = [output.sum(axis=0) + shed == load, change <= ramp, change >= -ramp]
        rows += [output >= cp.multiply(least, is_on), output <= cp.multiply(most, is_on)]
        return cp.Problem(cp.Minimize(cp.sum(_UNITS.fuel.to_numpy() @ output + 1000 * shed)), rows)

    def worst_case(self, time_limit: float | None = None) -> rs.Certificate:
        load = cp.Parameter(len(self.loads))
        region = rs.sets.Budget(self.loads, 0.1 * self.loads, 3)
        return rs.decomposition.worst_case(
            self.first, self.dispatch(self.is_on, load), {load: region}, time_limit=time_limit
        ).certificate

    def plain_loop(self) -> float:
        """Column-and-constraint generation, whose adversary tries every vertex."""
        worst, rows, load = cp.Variable(), list(self.first.constraints), self.loads
        while True:
            copy = self.dispatch(self.is_on, load)
            rows += [*copy.constraints, worst >= copy.objective.expr]
            master = cp.Problem(cp.Minimize(self.first.objective.expr + worst), rows)
            bound = master.solve(solver=cp.HIGHS)
            cost, load = self.worst_vertex()
            if (value := self.first.objective.value + cost) <= bound * (1 + 1e-4):
                return float(value)

    def worst_vertex(self) -> tuple[float, Any]:
        problem = self.dispatch(self.is_on.value.round(), self.loads)
        data, highs = problem.get_problem_data(cp.SCIPY)[0], highspy.Highs()
        highs.setOptionValue("output_flag", False)
        none, hours = np.zeros(0, dtype=np.int32), np.arange(len(self.loads), dtype=np.int32)
        size = len(data["c"])
        highs.addCols(size, data["c"], np.zeros(size), np.full(size, np.inf), 0, none, none, none)
        matrix = sp.csr_array(sp.vstack([data["A"], data["G"]]))
        floors, limits = (
            np.append(data["b"], np.full(len(data["h"]), -np.inf)),
            np.append(data["b"], data["h"]),
        )
        highs.addRows(
            len(limits), floors, limits, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        )
        worst = -np.inf, self.loads
        for moved in itertools.combinations(hours, 3):
            for factors in itertools.product((0.9, 1.1), repeat=3):
                load = self.loads.copy()
                load[list(moved)] *= factors
                highs.changeRowsBounds(len(hours), hours, load, load)
                highs.run()
                is_solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
                cost = highs.getObjectiveValue() if is_solved else np.inf
                worst = max(worst, (cost, load), key=lambda pair: pair[0])
        return worst

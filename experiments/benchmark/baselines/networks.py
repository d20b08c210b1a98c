"""`random_network` as a competent user of other tools would model it, for the benchmark."""

from dataclasses import dataclass
from typing import Any, Self

import cvxpy as cp
import numpy as np

import robustsc as rs


@dataclass(frozen=True)
class Data:
    """`works` is by scenario, for the sources and then the hubs."""

    inbound: Any
    margin: Any
    demand: Any
    supply: Any
    room: Any
    hub_cost: Any
    market_cost: Any
    works: Any

    @classmethod
    def of(cls, network: rs.Network) -> Self:
        sources, hubs, markets = (
            network.sites.query(f"role == '{role}'") for role in ("source", "hub", "market")
        )
        cost = network.routes.pivot(index="origin", columns="destination", values="unit_cost")
        demand = network.demand
        down = set(zip(network.disruptions.scenario, network.disruptions.site, strict=True))
        return cls(
            cost.loc[sources.site, hubs.site].to_numpy(),
            (demand.price + demand.shortage_cost).to_numpy()
            - cost.loc[hubs.site, markets.site].to_numpy(),
            demand["mean"].to_numpy(),
            sources.capacity.to_numpy(),
            hubs.capacity.to_numpy(),
            hubs.fixed_cost.to_numpy(),
            markets.fixed_cost.to_numpy() + (demand.shortage_cost * demand["mean"]).to_numpy(),
            1.0
            * np.array(
                [
                    [(s, site) not in down for site in (*sources.site, *hubs.site)]
                    for s in network.scenarios.scenario
                ]
            ),
        )

    def limits(
        self, works: Any, inbound: Any, outbound: Any, hub: Any, market: Any, times: Any
    ) -> list[Any]:
        return [
            inbound.sum(axis=1) <= self.supply * works[: len(self.supply)],
            inbound.sum(axis=0) <= times(self.room * works[len(self.supply) :], hub),
            inbound.sum(axis=0) == outbound.sum(axis=1),
            outbound.sum(axis=0) <= times(self.demand, market),
        ]


def plain_cvxpy(network: rs.Network) -> float:
    """The extensive form, in HiGHS with its default settings."""
    data = Data.of(network)
    hub, market = (cp.Variable(count, boolean=True) for count in data.margin.shape)
    rows, profit = [], -data.hub_cost @ hub - data.market_cost @ market
    for works in data.works:
        inbound, outbound = (
            cp.Variable(each.shape, nonneg=True) for each in (data.inbound, data.margin)
        )
        rows += data.limits(works, inbound, outbound, hub, market, cp.multiply)
        profit += (cp.vdot(data.margin, outbound) - cp.vdot(data.inbound, inbound)) / len(
            data.works
        )
    return float(cp.Problem(cp.Maximize(profit), rows).solve("HIGHS", mip_rel_gap=1e-4))


def with_rsome(network: rs.Network) -> float:
    """RSOME solves the extensive form, by default with the HiGHS inside SciPy."""
    from rsome import ro

    data, model = Data.of(network), ro.Model()
    hub, market = (model.dvar(count, vtype="B") for count in data.margin.shape)
    profit = -(data.hub_cost @ hub) - data.market_cost @ market
    for works in data.works:
        inbound, outbound = model.dvar(data.inbound.shape), model.dvar(data.margin.shape)
        model.st(
            inbound >= 0,
            outbound >= 0,
            *data.limits(works, inbound, outbound, hub, market, lambda a, b: b * a),
        )
        profit += ((outbound * data.margin).sum() - (inbound * data.inbound).sum()) * (
            1 / len(data.works)
        )
    model.max(profit)
    model.solve(display=False)
    return float(model.get())


def with_mpi_sppy(network: rs.Network) -> float:
    """Its L-shaped method with HiGHS, on one rank."""
    import pyomo.environ as pyo
    from mpisppy.opt.lshaped import LShapedMethod
    from mpisppy.utils import sputils

    data = Data.of(network)
    (sources, hubs), markets = map(range, data.inbound.shape), range(len(data.demand))

    def scenario(name: str) -> Any:
        works, m = data.works[int(name[1:])], pyo.ConcreteModel()
        m.hub, m.market = pyo.Var(hubs, domain=pyo.Binary), pyo.Var(markets, domain=pyo.Binary)
        m.x, m.y = (
            pyo.Var(*ends, domain=pyo.NonNegativeReals)
            for ends in ((sources, hubs), (hubs, markets))
        )
        m.rows = pyo.ConstraintList()
        for i in sources:
            m.rows.add(sum(m.x[i, :]) <= data.supply[i] * works[i])
        for j in hubs:
            m.rows.add(sum(m.x[:, j]) <= data.room[j] * works[len(sources) + j] * m.hub[j])
            m.rows.add(sum(m.x[:, j]) == sum(m.y[j, :]))
        for k in markets:
            m.rows.add(sum(m.y[:, k]) <= data.demand[k] * m.market[k])
        fixed = sum(data.hub_cost[j] * m.hub[j] for j in hubs) + sum(
            data.market_cost[k] * m.market[k] for k in markets
        )
        flows = sum(data.inbound[at] * m.x[at] for at in m.x) - sum(
            data.margin[at] * m.y[at] for at in m.y
        )
        m.cost = pyo.Objective(expr=fixed + flows)
        sputils.attach_root_node(m, fixed, [m.hub, m.market])
        m._mpisppy_probability = 1 / len(data.works)
        return m

    names = [f"s{k}" for k in range(len(data.works))]
    least = dict.fromkeys(names, -float(data.margin.max(axis=0) @ data.demand) / len(names))
    options = {
        "root_solver": "highs",
        "sp_solver": "highs",
        "valid_eta_lb": least,
        "max_iter": 10_000,
        "verbose": False,
        "tol": 1e-4,
    }
    method = LShapedMethod(options, names, scenario)
    method.lshaped_algorithm()
    return -float(pyo.value(method.root.obj))

"""From accounts to the labelled tables of a design."""

from typing import Any

import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.result.accounts import Accounts
from robustsc.results import labelled, listed


def design_fields(
    problem: DesignProblem, accounts: Accounts, counted: Array, worst: Array
) -> dict[str, Any]:
    structure = accounts.structure
    gamma = next((r.gamma for r in problem.require if hasattr(r, "gamma")), None)
    closed = next((r.closed_markets for r in problem.require if hasattr(r, "closed_markets")), True)
    scenarios = _scenarios(accounts, counted, worst)
    scenarios["shortfall"] = accounts.shortfall(closed)
    has_lead_time = structure.has_times and structure.has_whole_paths
    if has_lead_time:
        scenarios["lead_time"] = accounts.lead_time(gamma)
    return {
        "lead_time": float(scenarios.lead_time.max()) if has_lead_time else None,
        "shortfall": float(scenarios.shortfall.max()),
        "sites": _sites(accounts),
        "stocks": _stocks(accounts),
        "flows": _flows(accounts),
        "markets": _markets(accounts),
        "scenarios": scenarios,
        "disruptions": _disruptions(accounts),
        "mitigation": _mitigation(accounts),
    }


def _by(name: str, labels: Any, columns: dict[str, Any]) -> pd.DataFrame:
    return labelled({name: np.asarray(labels, dtype=object), **columns}, name)


def _sites(accounts: Accounts) -> pd.DataFrame:
    structure, choice, sites = accounts.structure, accounts.choice, accounts.structure.sites
    size = np.full(len(sites), "", dtype=object)
    size[sites.size_site[choice["size"] > 0]] = sites.size_name[choice["size"] > 0]
    columns = {
        "role": sites.role,
        "open": choice["open"] > 0,
        "size": size,
        "capacity": accounts.site_capacity,
        "fixed_cost": accounts.site_fixed_cost,
        "capacity_cost": choice["capacity"] * sites.capacity_cost,
        "mean_throughput": structure.scenarios.probability @ accounts.throughput,
        "peak_throughput": accounts.throughput.max(axis=0),
    }
    return _by("site", sites.name, columns)


def _stocks(accounts: Accounts) -> pd.DataFrame:
    structure, p = accounts.structure, accounts.structure.scenarios.probability
    drawn = (accounts.flows @ structure.draw).toarray()
    columns = {
        "hub": structure.sites.name[structure.stocks.hub],
        "held": accounts.choice["stock"],
        "mean_drawn": p @ drawn,
        "peak_drawn": drawn.max(axis=0),
        "holding_cost": p @ _holding_costs(accounts),
    }
    return _by("stock", structure.stocks.name, columns)


def _holding_costs(accounts: Accounts) -> Array:
    """Scenarios by stocks."""
    unused = accounts.choice["stock"] - (accounts.flows @ accounts.structure.draw).toarray()
    return unused.clip(min=0) * accounts.structure.stocks.holding_cost


def _flows(accounts: Accounts) -> pd.DataFrame:
    structure, flows = accounts.structure, accounts.flows.sorted_indices().tocoo()
    return labelled(
        {
            "scenario": structure.scenarios.name[flows.row],
            **structure.describe(flows.col),
            "quantity": flows.data,
            "cost": flows.data * structure.arcs.cost[flows.col],
        }
    )


def _markets(accounts: Accounts) -> pd.DataFrame:
    structure, markets = accounts.structure, accounts.structure.markets
    row, point = np.indices(accounts.delivered.shape).reshape(2, -1)
    sales = accounts.sales.clip(min=0)
    return labelled(
        {
            "scenario": structure.scenarios.name[row],
            "market": structure.sites.name[markets.site[point]],
            "product": structure.products[markets.product[point]],
            "demand": accounts.demand.ravel(),
            "shipped": accounts.delivered.ravel(),
            "expected_sales": sales.ravel(),
            "fill_rate": fill_rate(sales, accounts.demand).ravel(),
        }
    )


def fill_rate(sales: Array, demand: Array) -> Array:
    return np.divide(sales, demand, out=np.ones(np.shape(demand)), where=demand > 0).clip(0, 1)


def _scenarios(accounts: Accounts, counted: Array, worst: Array) -> pd.DataFrame:
    structure = accounts.structure
    columns = {
        "probability": structure.scenarios.probability,
        "worst_probability": worst,
        "value": structure.sign * accounts.profit + 0.0,
        "counted": structure.sign * counted + 0.0,
        "fill_rate": fill_rate(accounts.sales.sum(axis=1), accounts.demand @ accounts.is_demanded),
        **accounts.breakdown,
    }
    return _by("scenario", structure.scenarios.name, columns)


def _disruptions(accounts: Accounts) -> pd.DataFrame:
    scenarios, names = accounts.structure.scenarios, accounts.structure.sites.name
    row, part = np.nonzero(scenarios.share < 1)
    blank = np.full(len(names), "", dtype=object)
    return labelled(
        {
            "scenario": scenarios.name[row],
            "site": np.append(names, [""] * len(scenarios.links))[part],
            "origin": np.append(blank, names[scenarios.links[:, 0]])[part],
            "destination": np.append(blank, names[scenarios.links[:, 1]])[part],
            "loss": 1 - scenarios.share[row, part],
        }
    )


def _mitigation(accounts: Accounts) -> pd.DataFrame:
    """Each strategy's most units in any scenario, its mean cost, and where it is used."""
    structure, scenarios = accounts.structure, accounts.structure.scenarios
    if not scenarios.is_disrupted.any():
        return pd.DataFrame()
    rows = _stock_strategies(accounts)
    if not scenarios.is_disrupted.all():
        rows |= _capacity_strategies(accounts, scenarios.baseline("a comparison"))
    quantity, cost, where = map(np.array, zip(*rows.values(), strict=True))
    used = quantity > 1e-6 * structure.quantity_unit
    columns = {
        "used": used,
        "quantity": quantity * used,
        "cost": cost * used,
        "where": np.where(used, where, "").astype(object),
    }
    return _by("strategy", list(rows), columns)


def _stock_strategies(accounts: Accounts) -> dict[str, tuple[float, float, str]]:
    structure, pooled = accounts.structure, accounts.structure.arcs.is_pooled
    drawn = {
        name: (accounts.flows @ (structure.draw * which[:, None])).toarray()
        for name, which in (("stock", ~pooled), ("pooling", pooled))
    }
    # A stock's holding cost is split by how much of it each strategy draws.
    total = np.maximum(sum(each.sum(axis=0) for each in drawn.values()), 1e-300)
    holding = structure.scenarios.probability @ _holding_costs(accounts)
    return {
        name: (
            each.sum(axis=1).max(),
            each.sum(axis=0) / total @ holding,
            listed(structure.stocks.name[each.any(axis=0)]),
        )
        for name, each in drawn.items()
    }


def _capacity_strategies(accounts: Accounts, calm: int) -> dict[str, tuple[float, float, str]]:
    structure, sites, arcs = accounts.structure, accounts.structure.sites, accounts.structure.arcs
    normal, small = arcs.stock < 0, 1e-6 * structure.quantity_unit
    load = (accounts.flows @ (structure.throughput * normal[:, None])).toarray() * (
        sites.role != "market"
    )
    extra = load - load[calm]
    reserve = np.where(extra.max(axis=0) > small, extra.max(axis=0), 0)
    by_role = [
        extra[:, sites.role == role].clip(min=0).sum(axis=1).max() for role in ("source", "hub")
    ]
    backup = (reserve > 0) & (accounts.throughput[calm] < small)
    rise = accounts.flows.tocoo(copy=True)
    rise.data = (rise.data - accounts.flows[[calm]].toarray()[0, rise.col]).clip(min=0)
    ends = (sites.role[arcs.origin] == "source", structure.point >= 0)
    rerouted = max(np.max(rise @ (1.0 * (normal & end))) for end in ends)
    return {
        "reserve": (max(by_role), reserve @ sites.capacity_cost, listed(sites.name[reserve > 0])),
        "substitution": (
            rerouted,
            accounts.site_fixed_cost @ backup,
            listed(sites.name[backup]) if backup.any() else "sites in normal use",
        ),
    }

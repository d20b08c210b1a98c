"""The labelled tables of a `Design`, built from a plan's accounts."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._arrays import incidence
from robustsc._checks import Array, listed
from robustsc.network.data.arrays.routes import KEY
from robustsc.network.data.arrays.sites import SIZES_JOINED
from robustsc.network.data.graph.arcs import DRAW, HOLD, MAKE, SELL, SHIP, TIER, WRITE_OFF, weighted
from robustsc.network.data.graph.structure import Structure
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.result.accounts import Accounts
from robustsc.results import labelled


def design_fields(
    problem: DesignProblem, accounts: Accounts, counted: Array, worst: Array
) -> dict[str, Any]:
    """The tables and figures of a `Design`, as keyword arguments.

    `counted` is each scenario's profit as the risk measure counts it, and `worst` holds the
    worst-case probabilities.
    """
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
        "lanes": _lanes(accounts),
        "production": _production(accounts),
        "inventory": _of_kind(accounts, HOLD),
        "written_off": _of_kind(accounts, WRITE_OFF),
        "drawn": _of_kind(accounts, DRAW),
        "handling": _handling(accounts),
        "periods": _periods(accounts),
        "markets": _markets(accounts),
        "scenarios": scenarios,
        "disruptions": _disruptions(accounts),
        "mitigation": _mitigation(accounts),
    }


def _indexed_by(name: str, labels: Any, columns: dict[str, Any]) -> pd.DataFrame:
    return labelled({name: np.asarray(labels, dtype=object), **columns}, name)


def _sites(accounts: Accounts) -> pd.DataFrame:
    structure, choice, sites = accounts.structure, accounts.choice, accounts.structure.sites
    size = np.full(len(sites), "", dtype=object)
    for k in np.flatnonzero(choice["size"]):
        site = sites.size_site[k]
        size[site] += SIZES_JOINED * bool(size[site]) + sites.size_name[k]
    columns = {
        "role": sites.roles,
        "open": choice["open"] > 0,
        **({"fortified": choice["fortified"] > 0} if sites.can_be_fortified.any() else {}),
        "size": size,
        "capacity": accounts.site_capacity,
        "fixed_cost": accounts.site_fixed_cost,
        "capacity_cost": choice["capacity"] * sites.capacity_cost,
        "mean_throughput": structure.scenarios.probability @ accounts.loads.mean(axis=1),
        "peak_throughput": accounts.loads.max(axis=(0, 1)),
    }
    return _indexed_by("site", sites.name, columns)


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
    return _indexed_by("stock", structure.stocks.name, columns)


def _holding_costs(accounts: Accounts) -> Array:
    """The cost of holding the stock that is not drawn, as scenarios by stocks."""
    unused = accounts.choice["stock"] - (accounts.flows @ accounts.structure.draw).toarray()
    return unused.clip(min=0) * accounts.structure.stocks.holding_cost


def _levels(accounts: Accounts, is_wanted: Array) -> tuple[Array, Array, Array]:
    """The scenario, activity and level of each nonzero flow of the wanted activities."""
    flows = accounts.flows.sorted_indices().tocoo()
    kept = is_wanted[flows.col]
    return flows.row[kept], flows.col[kept], flows.data[kept]


def _period(structure: Structure, period: Array) -> dict[str, Array]:
    return {"period": structure.periods.name[period]} if structure.periods.are_named else {}


def _flows(accounts: Accounts) -> pd.DataFrame:
    structure = accounts.structure
    row, arc, level = _levels(accounts, structure.arcs.kind == SHIP)
    return labelled(
        {
            "scenario": structure.scenarios.name[row],
            **structure.describe(arc).drop(columns="activity", errors="ignore"),
            "quantity": level,
            "cost": level * structure.arcs.cost[arc],
        }
    )


def _lanes(accounts: Accounts) -> pd.DataFrame:
    structure, contracts = accounts.structure, accounts.structure.contracts
    if not len(contracts):
        return pd.DataFrame()
    arcs, is_signed = structure.arcs, accounts.choice["lane"] > 0
    carried = structure.scenarios.probability @ accounts.flows * arcs.weight
    columns = {
        **{name: contracts.table[name].to_numpy(object) for name in KEY},
        "signed": is_signed,
        "fixed_cost": contracts.table.fixed_cost.to_numpy() * is_signed,
        "mean_throughput": carried @ arcs.routes @ contracts.covers / len(structure.periods),
    }
    return labelled(columns)


def _production(accounts: Accounts) -> pd.DataFrame:
    """The table of production, or an empty one if there are no periods and no site holds goods.

    A source that ships all that it makes at once shows no cost here, since its cost of making is
    included in that of its flows.
    """
    structure, arcs = accounts.structure, accounts.structure.arcs
    if not (structure.periods.are_named or structure.sites.is_buffered.any()):
        return pd.DataFrame()
    return _at_sites(accounts, arcs.maker(structure.sites) >= 0, arcs.cost * (arcs.kind == MAKE))


def _handling(accounts: Accounts) -> pd.DataFrame:
    """The costs at sites that are part of no flow: tiers of cost, and selling from stock."""
    arcs = accounts.structure.arcs
    is_wanted = np.isin(arcs.kind, (SELL, TIER)) & (arcs.cost > 0)
    if not is_wanted.any():
        return pd.DataFrame()
    table = _at_sites(accounts, is_wanted, arcs.cost)
    places = list(table.columns.drop(["product", "quantity", "cost"]))
    return table.groupby(places, sort=False, as_index=False)[["cost"]].sum()


def _of_kind(accounts: Accounts, kind: int) -> pd.DataFrame:
    arcs = accounts.structure.arcs
    is_wanted = arcs.kind == kind
    return _at_sites(accounts, is_wanted, arcs.cost) if is_wanted.any() else pd.DataFrame()


def _at_sites(accounts: Accounts, is_wanted: Array, cost: Array) -> pd.DataFrame:
    """The quantity and cost of some activities, summed by scenario, period, origin and product."""
    structure, arcs = accounts.structure, accounts.structure.arcs
    row, arc, level = _levels(accounts, is_wanted)
    keys = np.column_stack([row, arcs.period[arc], arcs.origin[arc], arcs.product[arc]])
    keys, which = np.unique(keys, axis=0, return_inverse=True)
    return labelled(
        {
            "scenario": structure.scenarios.name[keys[:, 0]],
            "site": structure.sites.name[keys[:, 2]],
            "product": structure.products[keys[:, 3]],
            **_period(structure, keys[:, 1]),
            "quantity": np.bincount(which.ravel(), level).astype(float),
            "cost": np.bincount(which.ravel(), level * cost[arc]).astype(float),
        }
    )


def _periods(accounts: Accounts) -> pd.DataFrame:
    structure, form, markets = accounts.structure, accounts.form, accounts.structure.markets
    if (count := len(structure.periods)) == 1:
        return pd.DataFrame()
    pattern, of_points = structure.scenarios.pattern, incidence(markets.period, count)
    paid = {
        item: (accounts.flows @ weighted(incidence(form.period, count), cost)).toarray()
        for item, cost in form.costs.items()
    }
    items = {
        "revenue": (markets.price[pattern] * accounts.sales) @ of_points,
        "salvage": (markets.salvage[pattern] * (accounts.delivered - accounts.sales)) @ of_points,
        "shortage_cost": (markets.shortage_cost[pattern] * accounts.unmet) @ of_points,
        **paid,
    }
    row, period = np.indices((len(pattern), count)).reshape(2, -1)
    amounts = {item: amount.ravel() + 0.0 for item, amount in items.items()}
    return labelled(
        {"scenario": structure.scenarios.name[row], **_period(structure, period), **amounts}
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
            **_period(structure, markets.period[point]),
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
    return _indexed_by("scenario", structure.scenarios.name, columns)


def _disruptions(accounts: Accounts) -> pd.DataFrame:
    """A row for each run of periods in which a site or link loses a constant share of capacity."""
    structure = accounts.structure
    scenarios, names, count = structure.scenarios, structure.sites.name, len(structure.periods)
    row, part = np.nonzero(scenarios.share < 1)
    course = np.broadcast_to(scenarios.course[row, :, part], (len(row), count))
    hit, start = np.nonzero(np.diff(course, prepend=-1))
    duration = np.diff(hit * count + start, append=course.size)
    is_loss = course[hit, start] < 1
    hit, start, duration = hit[is_loss], start[is_loss], duration[is_loss]
    row, part, blank = row[hit], part[hit], np.full(len(names), "", dtype=object)
    columns = {
        "scenario": scenarios.name[row],
        "site": np.append(names, [""] * len(scenarios.links))[part],
        "origin": np.append(blank, names[scenarios.links[:, 0]])[part],
        "destination": np.append(blank, names[scenarios.links[:, 1]])[part],
        "loss": 1 - course[hit, start],
    }
    if structure.periods.are_named:
        columns |= {"start": structure.periods.name[start], "duration": duration}
    return labelled(columns)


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
    return _indexed_by("strategy", list(rows), columns)


def _stock_strategies(accounts: Accounts) -> dict[str, tuple[float, float, str]]:
    """For `stock` and `pooling`: the most units in any scenario, the mean cost, and the stocks."""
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
    """For `reserve` and `substitution`: the most units in any scenario, the cost, and the sites.

    Both are measured by how far a scenario's flows exceed those of the scenario `calm`.
    """
    structure, sites, arcs = accounts.structure, accounts.structure.sites, accounts.structure.arcs
    normal, small = arcs.stock < 0, 1e-6 * structure.quantity_unit
    handled = structure.in_each_period(sp.csr_array(structure.throughput * normal[:, None]))
    load = (accounts.flows @ handled).toarray()
    extra = (load - load[calm]).reshape(-1, len(sites)) * (sites.role != "market")
    reserve = np.where(extra.max(axis=0) > small, extra.max(axis=0), 0)
    by_role = [
        extra[:, sites.role == role].clip(min=0).sum(axis=1).max() for role in ("source", "hub")
    ]
    backup = (reserve > 0) & (accounts.throughput[calm] < small)
    rise = accounts.flows.tocoo(copy=True)
    rise.data = (rise.data - accounts.flows[[calm]].toarray()[0, rise.col]).clip(min=0)
    ends = (arcs.maker(sites) >= 0, structure.point >= 0)
    rerouted = max(np.max(rise @ (1.0 * (normal & end))) for end in ends)
    return {
        "reserve": (max(by_role), reserve @ sites.capacity_cost, listed(sites.name[reserve > 0])),
        "substitution": (
            rerouted,
            accounts.site_fixed_cost @ backup,
            listed(sites.name[backup]) if backup.any() else "sites in normal use",
        ),
    }

"""What is decided before any disruption: sites, sizes, capacity, stock, lanes and defences."""

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import filled, incidence
from robustsc._checks import Array
from robustsc.network.data.graph.general_form import Choice, Decision, Limits, Linear, chosen
from robustsc.network.data.graph.structure import Structure


def open_sites(structure: Structure, given: Choice) -> Decision:
    sites = structure.sites
    lower, upper = (
        chosen(given, "open", default)
        for default in (sites.status == "open", sites.status != "closed")
    )
    return Decision("open", lower, upper, True, {"fixed_cost": sites.fixed_cost})


def sizes(structure: Structure, given: Choice) -> Decision:
    """An open site takes at least one of its own, and at most its `max_sizes`."""
    sites, count = structure.sites, len(structure.sites.size_site)
    lower, upper = (chosen(given, "size", np.full(count, default)) for default in (0, 1))
    each, adds = sp.eye_array(len(sites), format="csr"), sites.has_sizes & (sites.max_sizes > 1)
    beyond_one = Linear({"size": sites.size_options, "open": -each})
    most = sp.diags_array(np.minimum(sites.max_sizes, count), format="csr")
    rules = [
        beyond_one[adds],
        Linear({"size": -sites.size_options, "open": most})[adds],
        _needing("size", "open", sites.size_site, len(sites))[adds[sites.size_site]],
    ]
    exactly_one = [beyond_one[sites.has_sizes & ~adds]]
    return Decision("size", lower, upper, True, {"fixed_cost": sites.size_cost}, exactly_one, rules)


def bought_capacity(structure: Structure, given: Choice) -> Decision:
    sites = structure.sites
    share = structure.scenarios.least_positive[: len(sites)]
    # Enough for the most throughput at the site's worst partial loss, and for its stock.
    useful = structure.most_throughput / share + most_held(structure, given)
    if structure.headroom > 1:
        weight = structure.goods.weight[structure.markets.product]
        useful = useful + structure.headroom * structure.most.max(axis=0) @ weight
    most = np.where(sites.buys_capacity, np.minimum(sites.capacity, useful), 0)
    costs = {"capacity_cost": sites.capacity_cost}
    return _at_open_sites(structure, given, "capacity", most, costs, [np.arange(len(sites))])


def stocks(structure: Structure, given: Choice) -> Decision:
    """All of a stock is charged for; the activities that draw on it are credited."""
    own = structure.stocks
    needed = [own.hub, np.where(own.source < 0, own.hub, own.source)]
    costs = {"holding_cost": own.holding_cost}
    return _at_open_sites(structure, given, "stock", structure.most_stock, costs, needed)


def signed_lanes(structure: Structure, given: Choice) -> Decision:
    """A lane needs its origin to be open, and its pair of sites to be among those allowed."""
    contracts, sites = structure.contracts, structure.frames["sites"]
    own = np.arange(len(contracts))
    is_used = (structure.arcs.routes @ contracts.covers).sum(axis=0) > 0
    lower = chosen(given, "lane", np.zeros(len(own)))
    upper = chosen(given, "lane", is_used)
    needs_pair = (contracts.pair >= 0) & (contracts.pair != own)
    within = incidence(contracts.pair, len(own)) - sp.eye_array(len(own), format="csr")
    rules = [
        _needing("lane", "open", contracts.origin, len(sites))[~needs_pair],
        Linear({"lane": within})[needs_pair],
    ]
    counts = []
    for column, end in (("max_sources", contracts.destination), ("max_lanes", contracts.origin)):
        pairs = sp.csr_array(incidence(np.where(contracts.pair == own, end, -1), len(sites)).T)
        limits = Limits(column, structure.sites.name, filled(sites[column], np.inf))
        binds = pairs.sum(axis=1) > limits.values
        counts.append((Linear({"lane": pairs})[binds], limits[binds]))
    costs = {"fixed_cost": contracts.table.fixed_cost.to_numpy(float)}
    return Decision("lane", lower, upper, True, costs, nonnegative=rules, limited=counts)


def fortified_sites(structure: Structure, given: Choice) -> Decision:
    sites, site = structure.sites, np.arange(len(structure.sites))
    can_fail = (structure.scenarios.site_share < 1).any(axis=0)
    can_pay = sites.can_be_fortified & (can_fail | (structure.headroom > 1))
    lower, upper = chosen(given, "fortified", 0 * site), chosen(given, "fortified", can_pay)
    rules = [_needing("fortified", "open", site, len(site))[upper > 0]]
    costs = {"fixed_cost": filled(sites.fortify_cost)}
    return Decision("fortified", lower, upper, True, costs, nonnegative=rules)


DECISIONS = (open_sites, sizes, bought_capacity, stocks, signed_lanes, fortified_sites)


def may_close(structure: Structure, given: Choice) -> Array:
    return open_sites(structure, given).lower == 0


def most_held(structure: Structure, given: Choice) -> Array:
    """For each site, the most weight of stock that it could hold."""
    most = np.maximum(structure.most_stock, chosen(given, "stock", 0))
    return np.bincount(structure.stocks.hub, most * structure.stocks.weight, len(structure.sites))


def _needing(kind: str, other: str, which: Array, count: int) -> Linear:
    """Not negative if each decision of one kind comes with `which` of the `count` others."""
    return Linear({kind: -sp.eye_array(len(which), format="csr"), other: incidence(which, count)})


def _at_open_sites(
    structure: Structure,
    given: Choice,
    kind: str,
    most: Array,
    costs: dict[str, Array],
    needed: list[Array],
) -> Decision:
    """Quantities of up to `most`, each of which needs its site in each of `needed` to be open."""
    lower, upper = chosen(given, kind, 0 * most), chosen(given, kind, most)
    own = -sp.eye_array(len(most), format="csr")
    rules = [
        Linear({"open": sp.diags_array(upper) @ incidence(site, len(structure.sites)), kind: own})
        for site in needed
    ]
    return Decision(kind, lower, upper, False, costs, nonnegative=rules)

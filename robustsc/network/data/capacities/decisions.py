"""The first-stage decisions: sites, sizes, capacity, stock, lanes and fortification."""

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
    """The choice of sizes. An open site with sizes takes from one to `max_sizes` of them."""
    sites, count = structure.sites, len(structure.sites.size_site)
    lower, upper = (chosen(given, "size", np.full(count, default)) for default in (0, 1))
    identity, may_take_several = (
        sp.eye_array(len(sites), format="csr"),
        sites.has_sizes & (sites.max_sizes > 1),
    )
    beyond_one = Linear({"size": sites.size_options, "open": -identity})
    most = sp.diags_array(np.minimum(sites.max_sizes, count), format="csr")
    rules = [
        beyond_one[may_take_several],
        Linear({"size": -sites.size_options, "open": most})[may_take_several],
        _needing("size", "open", sites.size_site, len(sites))[may_take_several[sites.size_site]],
    ]
    exactly_one = [beyond_one[sites.has_sizes & ~may_take_several]]
    return Decision("size", lower, upper, True, {"fixed_cost": sites.size_cost}, exactly_one, rules)


def bought_capacity(structure: Structure, given: Choice) -> Decision:
    """The capacity that is bought in advance at each site with a `capacity_cost`."""
    sites = structure.sites
    share = structure.scenarios.least_positive[: len(sites)]
    # No more capacity is useful than carries the site's greatest throughput under its worst partial
    # loss, and holds its emergency stock.
    useful = structure.most_throughput / share + most_held(structure, given)
    if structure.headroom > 1:
        weight = structure.goods.weight[structure.markets.product]
        useful = useful + structure.headroom * structure.most.max(axis=0) @ weight
    most = np.where(sites.buys_capacity, np.minimum(sites.capacity, useful), 0)
    costs = {"capacity_cost": sites.capacity_cost}
    return _at_open_sites(structure, given, "capacity", most, costs, [np.arange(len(sites))])


def stocks(structure: Structure, given: Choice) -> Decision:
    """The amount of each emergency stock, which needs its hub and its source to be open.

    The holding cost is due only on what is left unused. It is charged here on the whole stock, and
    credited back on the activities that draw on it.
    """
    emergency = structure.stocks
    needed = [emergency.hub, np.where(emergency.source < 0, emergency.hub, emergency.source)]
    costs = {"holding_cost": emergency.holding_cost}
    return _at_open_sites(structure, given, "stock", structure.most_stock, costs, needed)


def signed_lanes(structure: Structure, given: Choice) -> Decision:
    """The contracts to sign, within each site's `max_sources` and `max_lanes`.

    A contract needs its origin to be open. A pair of sites that counts towards those limits may
    have a separate contract for all its lanes. A lane's contract then needs that one instead, which
    in turn needs the origin.
    """
    contracts, sites = structure.contracts, structure.frames["sites"]
    index = np.arange(len(contracts))
    is_used = (structure.arcs.routes @ contracts.covers).sum(axis=0) > 0
    lower = chosen(given, "lane", np.zeros(len(index)))
    upper = chosen(given, "lane", is_used)
    needs_pair = (contracts.pair >= 0) & (contracts.pair != index)
    within = incidence(contracts.pair, len(index)) - sp.eye_array(len(index), format="csr")
    rules = [
        _needing("lane", "open", contracts.origin, len(sites))[~needs_pair],
        Linear({"lane": within})[needs_pair],
    ]
    counts = []
    for column, end in (("max_sources", contracts.destination), ("max_lanes", contracts.origin)):
        pairs = sp.csr_array(incidence(np.where(contracts.pair == index, end, -1), len(sites)).T)
        limits = Limits(column, structure.sites.name, filled(sites[column], np.inf))
        binds = pairs.sum(axis=1) > limits.values
        counts.append((Linear({"lane": pairs})[binds], limits[binds]))
    costs = {"fixed_cost": contracts.table.fixed_cost.to_numpy(float)}
    return Decision("lane", lower, upper, True, costs, nonnegative=rules, limited=counts)


def fortified_sites(structure: Structure, given: Choice) -> Decision:
    """The sites to fortify, each of which must be open."""
    sites, site = structure.sites, np.arange(len(structure.sites))
    can_fail = (structure.scenarios.site_share < 1).any(axis=0)
    is_useful = sites.can_be_fortified & (can_fail | (structure.headroom > 1))
    lower, upper = chosen(given, "fortified", 0 * site), chosen(given, "fortified", is_useful)
    rules = [_needing("fortified", "open", site, len(site))[upper > 0]]
    costs = {"fixed_cost": filled(sites.fortify_cost)}
    return Decision("fortified", lower, upper, True, costs, nonnegative=rules)


DECISIONS = (open_sites, sizes, bought_capacity, stocks, signed_lanes, fortified_sites)


def may_close(structure: Structure, given: Choice) -> Array:
    return open_sites(structure, given).lower == 0


def most_held(structure: Structure, given: Choice) -> Array:
    """For each site, the greatest weight of emergency stock that it could hold."""
    most = np.maximum(structure.most_stock, chosen(given, "stock", 0))
    return np.bincount(structure.stocks.hub, most * structure.stocks.weight, len(structure.sites))


def _needing(kind: str, other: str, which: Array, count: int) -> Linear:
    """The expression other[which] − kind, where there are `count` decisions of the kind `other`.

    Keeping it nonnegative makes decision k of `kind` require decision `which[k]` of `other`.
    """
    return Linear({kind: -sp.eye_array(len(which), format="csr"), other: incidence(which, count)})


def _at_open_sites(
    structure: Structure,
    given: Choice,
    kind: str,
    most: Array,
    costs: dict[str, Array],
    needed: list[Array],
) -> Decision:
    """Continuous decisions of up to `most`, which are zero unless certain sites are open.

    Each array in `needed` gives, for every decision, one site that must be open.
    """
    lower, upper = chosen(given, kind, 0 * most), chosen(given, kind, most)
    minus_identity = -sp.eye_array(len(most), format="csr")
    rules = [
        Linear(
            {
                "open": sp.diags_array(upper) @ incidence(site, len(structure.sites)),
                kind: minus_identity,
            }
        )
        for site in needed
    ]
    return Decision(kind, lower, upper, False, costs, nonnegative=rules)

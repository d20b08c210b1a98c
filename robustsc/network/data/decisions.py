"""What is decided before any disruption: sites, sizes, capacity and stock."""

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.network.data.form import Choice, Decision, Linear, chosen
from robustsc.network.data.structure import Structure


def open_sites(structure: Structure, given: Choice) -> Decision:
    sites = structure.sites
    lower, upper = (
        chosen(given, "open", default)
        for default in (sites.status == "open", sites.status != "closed")
    )
    return Decision("open", lower, upper, True, {"fixed_cost": sites.fixed_cost})


def sizes(structure: Structure, given: Choice) -> Decision:
    """An open site takes exactly one of its own."""
    sites, count = structure.sites, len(structure.sites.size_site)
    taken = Linear({"size": sites.size_options, "open": -sp.eye_array(len(sites), format="csr")})
    lower, upper = (chosen(given, "size", np.full(count, default)) for default in (0, 1))
    costs = {"fixed_cost": sites.size_cost}
    return Decision("size", lower, upper, True, costs, zero=[taken[sites.has_sizes]])


def bought_capacity(structure: Structure, given: Choice) -> Decision:
    sites, share = structure.sites, structure.scenarios.site_share
    # Enough for the most throughput at the site's worst partial loss, and for its stock.
    useful = structure.most_throughput / least_positive(share) + most_held(structure, given)
    most = np.where(sites.buys_capacity, np.minimum(sites.capacity, useful), 0)
    costs = {"capacity_cost": sites.capacity_cost}
    return _at_open_sites(structure, given, "capacity", most, costs, [np.arange(len(sites))])


def stocks(structure: Structure, given: Choice) -> Decision:
    """All of a stock is charged for; the activities that draw on it are credited."""
    own = structure.stocks
    needed = [own.hub, np.where(own.source < 0, own.hub, own.source)]
    costs = {"holding_cost": own.holding_cost}
    return _at_open_sites(structure, given, "stock", structure.most_stock, costs, needed)


DECISIONS = (open_sites, sizes, bought_capacity, stocks)


def may_close(structure: Structure, given: Choice) -> Array:
    return open_sites(structure, given).lower == 0


def most_held(structure: Structure, given: Choice) -> Array:
    """For each site, the most stock that it could hold."""
    most = np.maximum(structure.most_stock, chosen(given, "stock", 0))
    return np.bincount(structure.stocks.hub, most, len(structure.sites))


def least_positive(share: Array) -> Array:
    """For each column, the least share that a scenario leaves, if it leaves any."""
    return share.min(axis=0, where=share > 0, initial=1)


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

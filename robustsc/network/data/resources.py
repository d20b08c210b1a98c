"""The resources of a network. Each function in `RESOURCES` makes one family of them.

No bound here is a guessed big-M: each follows from the most that is worth delivering.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import filled, incidence, positions
from robustsc._checks import Array
from robustsc.network.data.decisions import DECISIONS, least_positive, may_close, most_held
from robustsc.network.data.form import Choice, Exposure, Form, Limits, Linear, Resources
from robustsc.network.data.structure import Structure

_AMPLE = 16


def form_of(structure: Structure, given: Choice, is_elastic: bool = False) -> Form:
    """The general form. It `is_elastic` if the stated limits may be raised afterwards."""
    resources = [make(structure, given) for make in RESOURCES]
    resources.insert(1, site_gates(structure, given, is_elastic))
    saved = structure.draw @ structure.stocks.holding_cost
    return Form(
        [make(structure, given) for make in DECISIONS],
        {"flow_cost": structure.arcs.cost, "holding_cost": -saved},
        structure.balance,
        structure.delivery,
        [each for each in resources if len(each)],
    )


def limited(
    structure: Structure,
    kind: str,
    names: Any,
    use: sp.csr_array,
    limits: Any,
    exposure: Exposure | None = None,
    most: Array | None = None,
) -> Resources:
    """A resource for each of `limits` that is not empty or infinite.

    `use` is activities by limits. `most` is the most that each could be used, if that is known.
    """
    limits, use = filled(limits, np.inf), sp.csr_array(use)
    if not np.isfinite(use.data).all():
        raise ValueError(f"what is used of the {kind} must be a number for every activity")
    most = structure.most_flow @ abs(use) if most is None else most
    capacity = Linear(constant=_capped(structure, limits, most, exposure))
    stated = Limits(kind, np.asarray(names, dtype=object), limits)
    return Resources(use, capacity, exposure, stated)[np.isfinite(limits)]


def site_capacity(structure: Structure, given: Choice) -> Resources:
    sites = structure.sites
    greatest = np.where(sites.has_sizes, 0, sites.capacity)
    np.maximum.at(greatest, sites.size_site, sites.size_capacity)
    return Resources(
        structure.throughput,
        capacity_of_sites(structure, given),
        structure.exposure(np.arange(len(sites))),
        Limits("site capacity", sites.name, greatest),
    )[sites.is_limited]


def capacity_of_sites(structure: Structure, given: Choice) -> Linear:
    """A limited site's own capacity, that of its size or what is bought, less the stock held."""
    sites, count = structure.sites, len(structure.sites)
    most = structure.most_throughput + most_held(structure, given)

    def capped(capacity: Array, site: Array) -> sp.dia_array:
        return sp.diags_array(_capped(structure, capacity, most[site], structure.exposure(site)))

    is_fixed = np.isfinite(sites.capacity) & ~sites.buys_capacity
    terms = {
        "open": capped(np.where(is_fixed, sites.capacity, 0), np.arange(count)),
        "size": sites.size_options @ capped(sites.size_capacity, sites.size_site),
        "capacity": sp.eye_array(count),
        "stock": -sp.diags_array(1.0 * sites.is_limited) @ incidence(structure.stocks.hub, count).T,
    }
    return Linear({kind: sp.csr_array(matrix) for kind, matrix in terms.items()})


def site_gates(structure: Structure, given: Choice, is_elastic: bool) -> Resources:
    """Nothing passes a source or hub that is closed or down."""
    sites, most = structure.sites, structure.most_throughput
    can_stop = may_close(structure, given) | structure.scenarios.site_can_fail
    # Where its own capacity is the tighter limit, a site needs no second one.
    is_implied = (sites.capacity <= most) & (not is_elastic)
    gates = _gates(structure, structure.throughput, np.arange(len(sites)), most)
    return gates[can_stop & ~is_implied & (sites.role != "market")]


def market_gates(structure: Structure, given: Choice) -> Resources:
    """Nothing reaches a market that is down."""
    site = structure.markets.site
    gates = _gates(structure, structure.delivery, site, structure.most.max(axis=0))
    return gates[structure.scenarios.site_can_fail[site]]


def delivery_gates(structure: Structure, given: Choice) -> Resources:
    """What reaches one point through one site is at most that point's demand.

    The sites' limits imply this for whole binaries, but it makes the relaxation far tighter.
    """
    stops, point, points = structure.arcs.stops, structure.point[:, None], len(structure.markets)
    optional = np.append(may_close(structure, given) & (structure.sites.role != "market"), False)
    keys = np.where(optional[stops] & (point >= 0), stops * points + point, -1)
    pairs = np.unique(keys[keys >= 0])
    through = incidence(positions(keys.ravel(), pairs).reshape(keys.shape), len(pairs))
    site, point = np.divmod(pairs, points)
    return _gates(structure, through, site, structure.most.max(axis=0)[point])


def supply_capacity(structure: Structure, given: Choice) -> Resources:
    arcs, width, supply = structure.arcs, len(structure.products), structure.frames["supply"]
    supply = supply[supply["product"].isin(structure.products) & supply.capacity.notna()]
    source = positions(supply.source, structure.sites.name)
    keys = source * width + positions(supply["product"], structure.products)
    made = incidence(positions(arcs.origin * width + arcs.product, keys), len(keys))
    names, exposure = supply.source + ", " + supply["product"], structure.exposure(source)
    most = structure.most_throughput[source]
    return limited(structure, "supply capacity", names, made, supply.capacity, exposure, most)


def link_gates(structure: Structure, given: Choice) -> Resources:
    """Nothing takes a link that is cut."""
    link = np.flatnonzero((structure.scenarios.link_share == 0).any(axis=0))
    exposure = replace(structure.exposure(len(structure.sites) + link), rule="works")
    everything = Linear(constant=np.full(len(link), structure.most_in_all))
    return Resources(structure.link_use[:, link], everything, exposure)


def route_capacity(structure: Structure, given: Choice) -> Resources:
    rows = np.flatnonzero(np.isfinite(structure.routes.capacity.to_numpy(float)))
    routes, use = structure.routes.iloc[rows], structure.route_use(rows)
    names, most = routes.origin + " → " + routes.destination, np.array(structure.most_in_all)
    exposure = structure.route_exposure(rows)
    return limited(structure, "route capacity", names, use, routes.capacity, exposure, most)


def stock_on_hand(structure: Structure, given: Choice) -> Resources:
    """A disruption of its hub takes a share of a stock."""
    held = Linear({"stock": sp.eye_array(len(structure.stocks), format="csr")})
    return Resources(structure.draw, held, structure.exposure(structure.stocks.hub))


def stock_on_standby(structure: Structure, given: Choice) -> Resources:
    """Emergency stock is drawn only when its source, or else anything, is hit."""
    stocks, parts = structure.stocks, np.arange(structure.scenarios.share.shape[1])
    triggers = (stocks.usable != "source_down")[:, None] | (stocks.source[:, None] == parts)
    exposure = Exposure(sp.csr_array(1.0 * triggers), np.arange(len(stocks)), "standby")
    return replace(stock_on_hand(structure, given), exposure=exposure)[stocks.usable != "always"]


RESOURCES = (
    site_capacity,
    market_gates,
    delivery_gates,
    supply_capacity,
    link_gates,
    route_capacity,
    stock_on_hand,
    stock_on_standby,
)


def _gates(structure: Structure, use: sp.csr_array, site: Array, most: Array) -> Resources:
    """Up to `most` for each row while its `site` is open and not wholly down, and else nothing."""
    capacity = sp.csr_array(sp.diags_array(most) @ incidence(site, len(structure.sites)))
    exposure = replace(structure.exposure(site), rule="works")
    return Resources(use, Linear({"open": capacity}), exposure)


def _capped(structure: Structure, capacity: Array, use: Array, exposure: Exposure | None) -> Array:
    """With "unlimited" cut to ample: far more than `use` needs at the least share that is left.

    A huge capacity times a binary that is a hair above zero would serve everything for nothing.
    """
    if exposure is not None:
        use = use / least_positive(exposure.available(structure.scenarios.share))[exposure.group]
    return np.minimum(capacity, _AMPLE * use)

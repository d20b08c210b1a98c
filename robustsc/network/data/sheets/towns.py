"""Places that have a market and another role, and the lanes from a place to itself.

Such a town is one site, which serves its own market for nothing and buys even when it is closed.
Where the lanes say otherwise, its market becomes a site of its own.
"""

import pandas as pd

from robustsc._describe import listed
from robustsc.network.data.schema import ROUTE_COSTS, ROUTES, SITES
from robustsc.network.data.sheets.places import Places, roles_mapped, with_role
from robustsc.tables.cells import Cells, Part
from robustsc.tables.cleaning import with_every_column

_OF_THE_MARKET = ["latitude", "longitude", "x", "y", "max_sources"]


def separate_markets(places: Places) -> None:
    parts, faults, sites = places.parts, places.faults, places.sites
    lanes = [*parts["routes"], *parts["route_costs"]]
    towns = sites[sites.role.str.endswith("+market")]
    if len(towns):
        _separate_where_needed(places, towns, lanes)
    for part in (each for each in lanes if len(towns) or each.cells.across):
        frame = part.frame
        is_idle = _is_own(frame) & (frame.origin.isin(towns.site) | bool(part.cells.across))
        if is_idle.any():
            part.frame = frame[~is_idle]
            note = "a lane to the same place changes nothing there, and is left out"
            faults.note(frame.attrs["table"], listed(frame.origin[is_idle].unique(), 5), note)


def _is_own(lanes: pd.DataFrame) -> pd.Series:
    return (lanes.origin == lanes.destination) & (lanes.get("via", "") == "")


def _separate_where_needed(places: Places, towns: pd.DataFrame, lanes: list[Part]) -> None:
    parts = places.parts
    sized = [name for part in parts["sizes"] for name in part.frame.site]
    has_terms = (towns[["fixed_cost", "unit_cost"]] > 0).any(axis=1) | towns.capacity.notna()
    has_terms |= ~towns.status.isin(["", "open"]) | towns.site.isin(sized)
    # Goods for such a depot's own town may or may not have to pass through it.
    depots = set(towns.site[(towns.role == "hub+market") & has_terms])
    hubs = set(towns.site[towns.role.str.contains("hub")])
    own = [p.frame[_is_own(p.frame) & p.frame.origin.isin(towns.site)] for p in lanes]
    priced = {name for frame in own for name in frame.origin}
    numbers = [frame.select_dtypes(float) for frame in own]
    is_free = not any(
        (frame > 0).any(axis=None) or frame.filter(["capacity"]).notna().any(axis=None)
        for frame in numbers
    )
    names = priced & depots if is_free else set(priced)
    for table in (ROUTES, ROUTE_COSTS):
        for part in parts[table.name]:
            role = roles_mapped(table, part.cells, places.faults)["destination"]
            reached = set(part.frame.destination.unique())
            names |= hubs & reached if role in ("hub", "market") else set()
            # Sheets of their own, as for trunk lanes and deliveries, suggest two kinds of lane.
            names |= depots & reached if not role and len(parts[table.name]) > 1 else set()
            blank = reached.intersection(part.frame.origin, towns.site) - priced
            if part.cells.across and not is_free and blank:
                names |= blank
                _require_role(role, table.name, part, min(blank), places)
    for rates in (part.frame for part in parts["rates"]):
        cause = "a rate makes no lane from a place to itself; give that a row in routes"
        is_own = _is_own(rates) & rates.origin.isin(towns.site)
        places.faults.flag(rates, is_own, "destination", cause)
        ends = set(map(SITES.column("role").choice_named, rates.destination))
        names |= depots if ends >= {"hub", "market"} else set()
    if names:
        _separate(places, [name for name in towns.site if name in names], lanes, is_free)


def _require_role(role: str, table: str, part: Part, town: str, places: Places) -> None:
    if not role:
        cause = f"the cell from {town!r} to itself is empty, unlike others; if it is free, give 0"
        answers = {f"{table} (to markets)": "If there is no such lane"}
        places.faults.ask(table, None, cause, part.cells.source, answers)


def _separate(places: Places, names: list[str], lanes: list[Part], is_free: bool) -> None:
    """Unless some town pays for its own market, each gets a free lane to it."""
    sites, markets = places.sites.copy(), {name: with_role(name, "market") for name in names}
    is_town = sites.site.isin(names).to_numpy()
    columns = {name: sites[name][is_town].to_numpy() for name in _OF_THE_MARKET}
    columns |= {"site": sites.site[is_town].map(markets).to_numpy(), "role": "market"}
    added = with_every_column(SITES, columns, [f"{row}, market" for row in sites.index[is_town]])
    sites.loc[is_town, "role"] = sites.role[is_town].str.removesuffix("+market")
    sites.loc[is_town & (sites.role == "source"), "max_sources"] = float("nan")
    places.parts["sites"][0].frame = pd.concat([sites, added])
    places.sites.attrs = added.attrs

    unserved = dict(markets)
    for frame in (part.frame for part in lanes):
        is_own = _is_own(frame) & frame.origin.isin(names)
        frame["destination"] = frame.destination.mask(is_own, frame.origin.map(markets))
        for name in frame.origin[is_own]:
            unserved.pop(name, None)
    places.resolve({name: [name, market] for name, market in markets.items()}, takes_first=True)
    if not places.parts["rates"]:
        reached = {name for part in lanes for name in part.frame.destination.unique()}
        is_cut_off = is_town & (sites.role == "hub") & ~sites.site.isin(reached)
        cause = "no lane reaches the hub {site!r}; map the sheet that should to 'routes (to hubs)'"
        places.faults.flag(sites, is_cut_off, "site", cause)
    if unserved and is_free:
        free = {"origin": [*unserved], "destination": [*unserved.values()], "unit_cost": 0}
        frame = with_every_column(ROUTES, free, [f"of {name!r}" for name in unserved])
        places.parts["routes"].append(Part(frame, Cells(pd.DataFrame(columns=[*free]), "routes")))
    note = f"its market is a site of its own, such as {markets[names[0]]!r}, as the lanes require"
    places.faults.note("sites", listed(names, 5), note)

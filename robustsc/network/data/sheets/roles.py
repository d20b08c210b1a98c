"""The sites and roles that the lanes and the demand imply, and the markets of towns.

`add_implied_sites` adds the sites and roles that no sheet lists.

A "town" is a place that has a market and another role. It is normally one site, which serves its
own market for nothing and buys even when it is closed. Where the lanes say otherwise, as a lane
with a cost from the town to itself does, `separate_markets` makes its market a site of its own.
"""

import re
from collections import defaultdict

import pandas as pd

from robustsc._checks import listed
from robustsc.network.data.schema import DEMAND, ROLES, ROUTE_COSTS, ROUTES, SCHEMA, SITES
from robustsc.network.data.sheets.places import Places, roles_mapped, with_role
from robustsc.tables.cells import Cells, Context, Part, Parts
from robustsc.tables.cleaning import with_every_column
from robustsc.tables.faults import misspelt
from robustsc.tables.files.grid import names_in
from robustsc.tables.mapping import Use
from robustsc.tables.schema import simplified

# Names for the last row of a textbook's transportation tableau, which holds totals and is not a
# site. The headings of the numeric columns of demand and sites count as such names too.
_MARGINS = ("requirement", "requirements", "need", "needs", "orders", "forecast", "sales", "supply")

# The columns of `sites` that are copied when the market of a site with several roles is split off
# as a separate site.
_COPIED_TO_MARKET = ["latitude", "longitude", "x", "y", "max_sources"]


def add_implied_sites(parts: Parts, context: Context) -> None:
    """Add sheets of sites for the names and roles that only the other tables give.

    Nothing is added if a sheet has a column `role`, as it is taken to list every site. Likewise a
    sheet of one role, such as hubs, is taken to list every site of that role.
    """
    sheets = parts["sites"]
    if any("role" in part.cells.headings for part in sheets if not part.cells.use.role):
        return
    covered = {_kind(role) for part in sheets for role in part.cells.use.role.split("+")}
    mapped, buyers = _roles_in_mapping(parts, context), _names(parts, "market", "demand", "samples")
    placed = {name for role, names in mapped.items() if role != "market" for name in names}
    for part in (each for each in sheets if each.cells.use.role):
        aliases = (names_in(values) for _, values in part.cells.aliases.get("site", ()))
        placed.update(part.frame.site, *aliases)
    by_lanes = _roles_by_lanes(parts, buyers)
    unplaced = {name: roles for name, roles in by_lanes.items() if name not in placed}
    # A name that both has demand and ships goods becomes one site with both roles, unless a sheet
    # of sites or the user's mapping has already given it a role.
    implied = [(name, role) for role, names in mapped.items() for name in names]
    implied += [(name, "market") for name in buyers if name not in unplaced]
    implied += [
        (name, "+".join(r for r in ROLES if r in roles)) for name, roles in unplaced.items()
    ]
    by_role = defaultdict(list)
    for name, role in dict.fromkeys(implied):
        is_buyer_too = (
            role == "market" and "market" in unplaced.get(name, ()) and len(unplaced[name]) > 1
        )
        if role and not is_buyer_too and covered.isdisjoint(map(_kind, role.split("+"))):
            by_role[role].append(name)
    _flag_misspelt_hubs(unplaced, [n for n, roles in by_lanes.items() if "hub" in roles], context)
    _flag_doubtful(
        parts,
        {name: role for role, names in by_role.items() for name in names if name in unplaced},
        context,
    )
    for role, names in by_role.items():
        frame = with_every_column(
            SITES, {"site": names, "role": role}, [f"of {n!r}" for n in names]
        )
        cells = Cells(pd.DataFrame(columns=["site", "role"]), "sites", use=Use(role=role))
        sheets.append(Part(frame, cells))
        note = f"no sheet gives it, so the other tables make {listed(map(repr, names), 8)} {role}"
        context.faults.note("sites", "role", note)
    if not any(len(part.frame) for part in sheets):
        cause = "the table is missing or has no rows; give one with the columns site and role"
        context.faults.add("sites", None, None, cause)
        context.faults.raise_any()


def _kind(role: str) -> str:
    """`role` with `plant` read as `source`, since the two differ only in having recipes."""
    return role.replace("plant", "source")


def _names(parts: Parts, column: str, *tables: str) -> dict[str, None]:
    """The distinct, non-empty names in one column of some tables, as an ordered set."""
    names = (name for table in tables for p in parts[table] for name in p.frame[column].unique())
    return dict.fromkeys(filter(None, names))


def _roles_in_mapping(parts: Parts, context: Context) -> dict[str, list[str]]:
    """For each role, the names in the columns to which the user's mapping gives that role."""
    by_role = defaultdict[str, list[str]](list)
    for table in SCHEMA[1:]:
        for part in parts[table.name]:
            for column, role in roles_mapped(table, part.cells, context.faults).items():
                if role and table.column(column).refers_to:
                    by_role[role] += filter(None, part.frame[column].unique())
    return by_role


def _roles_by_lanes(parts: Parts, buyers: dict[str, None]) -> dict[str, set[str]]:
    """The roles of each name, as the lanes, `supply` and the `buyers` imply them.

    A source or plant is a site that `supply` names, or that ships and is reached by no lane. A hub
    is in a `via`, or passes on what it receives. A place that only receives and has no demand gets
    no role.
    """
    tables = ("routes", "route_costs")
    lanes = [part.frame for table in tables for part in parts[table]]
    starts, makers = _names(parts, "origin", *tables), _names(parts, "source", "supply")
    reached = {name for f in lanes for name in f.destination[f.origin != f.destination].unique()}
    passed = [hub.strip() for via in _names(parts, "via", "routes") for hub in via.split(">")]
    assembled = _names(parts, "product", "recipes")
    plants = {
        n for p in parts["supply"] for n in p.frame.source[p.frame["product"].isin(assembled)]
    }
    roles = defaultdict[str, set[str]](set)
    for name in (*starts, *makers):
        if name in makers or name not in reached:
            roles[name].add("plant" if name in plants else "source")
        receives_for_own_use = name in plants or (name in makers and name in buyers)
        if name in reached and name in starts and not receives_for_own_use:
            roles[name].add("hub")
    for name in passed:
        roles[name] = roles[name] - {"source"} | {"hub"}
    for name in buyers:
        roles[name].add("market")
    return roles


def _flag_doubtful(parts: Parts, implied: dict[str, str], context: Context) -> None:
    """Flag `implied` sites that may be misread.

    These are a row of totals in a matrix of costs, and a site with a market and a lane to itself,
    whose other role could be either source or hub. `implied` has the role that the lanes suggest
    for each name.
    """
    for table, part in ((t, part) for t in ("routes", "route_costs") for part in parts[t]):
        lanes, source = part.frame, part.cells.source
        for name in lanes.origin.unique() if implied else ():
            column = DEMAND.column_called(name) or SITES.column_called(name)
            is_margin = (column and column.kind != "text") or simplified(name) in _MARGINS
            if name in implied and part.cells.across and is_margin:
                cause = f"{name!r} seems to be no site; move its numbers to a sheet of their own"
                context.faults.add(table, None, None, cause)
        self_lane_origins = lanes.origin[lanes.origin == lanes.destination]
        if town := next(
            (name for name in self_lane_origins if implied.get(name) == "hub+market"), None
        ):
            cause = f"{town!r} has a lane to itself, and may be a source or a hub"
            answers = {f"{table} (sources to markets)": "If goods start at every origin"}
            context.faults.ask(table, None, f"{cause}; give a table of sites", source, answers)
            context.faults.raise_any()


def _flag_misspelt_hubs(roles: dict[str, set[str]], hubs: list[str], context: Context) -> None:
    """Flag an implied source whose name is close to that of a hub.

    No lane arrives at a misspelt hub, so it would become a source without limit or cost.
    """
    # Names that differ in their digits are different places, which also keeps the search short.
    by_digits = defaultdict(list)
    for hub in hubs:
        by_digits[re.sub(r"\D", "", hub)].append(hub)
    for name in (each for each, its_roles in roles.items() if its_roles == {"source"}):
        if close := misspelt(name, by_digits[re.sub(r"\D", "", name)]):
            cause = f"no lane reaches {name!r}, so it would be a source; did you mean {close!r}? "
            context.faults.add("routes", None, "origin", cause + "If not, give a table of sites")


def separate_markets(places: Places) -> None:
    """Split off towns' markets where the lanes require it, and drop redundant self-lanes.

    A town is a site with a market and another role. A self-lane runs from a site to itself.
    """
    parts, faults, sites = places.parts, places.faults, places.sites
    lanes = [*parts["routes"], *parts["route_costs"]]
    towns = sites[sites.role.str.endswith("+market")]
    if len(towns):
        _separate_where_needed(places, towns, lanes)
    for part in (each for each in lanes if len(towns) or each.cells.across):
        frame = part.frame
        is_redundant = _is_self_lane(frame) & (
            frame.origin.isin(towns.site) | bool(part.cells.across)
        )
        if is_redundant.any():
            part.frame = frame[~is_redundant]
            note = "a lane to the same place changes nothing there, and is left out"
            faults.note(frame.attrs["table"], listed(frame.origin[is_redundant].unique(), 5), note)


def _is_self_lane(lanes: pd.DataFrame) -> pd.Series:
    return (lanes.origin == lanes.destination) & (lanes.get("via", "") == "")


def _separate_where_needed(places: Places, towns: pd.DataFrame, lanes: list[Part]) -> None:
    """Find the `towns` (sites with a market and another role) to split in two, and split them.

    A market must be a separate site where it matters how goods reach it, as when the lane from the
    town to itself has a cost.
    """
    parts = places.parts
    sized = [name for part in parts["sizes"] for name in part.frame.site]
    has_terms = (towns[["fixed_cost", "unit_cost"]] > 0).any(axis=1) | towns.capacity.notna()
    has_terms |= ~towns.status.isin(["", "open"]) | towns.site.isin(sized)
    # A depot is a hub with a market and with costs, a capacity, sizes or the option to close. It
    # then matters whether goods for its own market have to pass through it.
    depots = set(towns.site[(towns.role == "hub+market") & has_terms])
    hubs = set(towns.site[towns.role.str.contains("hub")])
    self_lanes = [p.frame[_is_self_lane(p.frame) & p.frame.origin.isin(towns.site)] for p in lanes]
    priced = {name for frame in self_lanes for name in frame.origin}
    numbers = [frame.select_dtypes(float) for frame in self_lanes]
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
            # Several sheets of lanes, such as one of trunk lanes and one of deliveries, suggest
            # that some lanes go to the hub itself and others to its market, so the two are
            # separated.
            names |= depots & reached if not role and len(parts[table.name]) > 1 else set()
            blank = reached.intersection(part.frame.origin, towns.site) - priced
            if part.cells.across and not is_free and blank:
                names |= blank
                _require_role(role, table.name, part, min(blank), places)
    for rates in (part.frame for part in parts["rates"]):
        cause = "a rate makes no lane from a place to itself; give that a row in routes"
        is_own = _is_self_lane(rates) & rates.origin.isin(towns.site)
        places.faults.flag(rates, is_own, "destination", cause)
        ends = set(map(SITES.column("role").choice_named, rates.destination))
        names |= depots if ends >= {"hub", "market"} else set()
    if names:
        _separate(places, [name for name in towns.site if name in names], lanes, is_free)


def _require_role(role: str, table: str, part: Part, town: str, places: Places) -> None:
    """Ask what an empty cell from `town` to itself means, unless the mapping gives a `role`."""
    if not role:
        cause = f"the cell from {town!r} to itself is empty, unlike others; if it is free, give 0"
        answers = {f"{table} (to markets)": "If there is no such lane"}
        places.faults.ask(table, None, cause, part.cells.source, answers)


def _separate(places: Places, names: list[str], lanes: list[Part], is_free: bool) -> None:
    """Split off the market of each site in `names` as a separate site, and redirect the lanes.

    If `is_free`, no lane from a site to its own market has a cost or a limit. Each site in `names`
    without such a lane then gets a free one to its market.
    """
    sites, markets = places.sites.copy(), {name: with_role(name, "market") for name in names}
    is_town = sites.site.isin(names).to_numpy()
    columns = {name: sites[name][is_town].to_numpy() for name in _COPIED_TO_MARKET}
    columns |= {"site": sites.site[is_town].map(markets).to_numpy(), "role": "market"}
    added = with_every_column(SITES, columns, [f"{row}, market" for row in sites.index[is_town]])
    sites.loc[is_town, "role"] = sites.role[is_town].str.removesuffix("+market")
    sites.loc[is_town & (sites.role == "source"), "max_sources"] = float("nan")
    places.parts["sites"][0].frame = pd.concat([sites, added])
    places.sites.attrs = added.attrs

    unserved = dict(markets)
    for frame in (part.frame for part in lanes):
        is_own = _is_self_lane(frame) & frame.origin.isin(names)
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

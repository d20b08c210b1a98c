"""The routes of a network, and the contracts that must be signed before lanes are used.

Listed routes, a matrix of costs and rates per distance are merged into one table of routes.
"""

import itertools
import re
from collections.abc import Container, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from robustsc._arrays import filled, incidence, positions
from robustsc._checks import Array
from robustsc.network.data.arrays.periods import Frames, Periods
from robustsc.network.data.arrays.sites import has_role
from robustsc.network.data.schema import ROLES, ROUTES
from robustsc.tables.faults import Faults, suggestion
from robustsc.tables.files.grid import MOST_ROWS
from robustsc.tables.schema import simplified

# For each `distance_unit` of the table `rates`, a regular expression that finds another unit of
# distance in the column headings. Such a conflict is reported as a fault.
_OTHER_UNIT = {"km": r"\b(miles?|mi|met(er|re)s?)\b", "mile": r"\b(t?km|(kilo)?met(er|re)s?)\b"}
EARTH_RADIUS = {"km": 6371.0, "mile": 3959.0}
# The columns that identify a lane.
LANE = ["origin", "destination", "via", "mode"]

# The columns that identify a contract.
KEY = [*LANE, "product", "scope"]


def all_routes(frames: Frames, periods: Periods, faults: Faults) -> pd.DataFrame:
    """All routes, with a row for each period: those of `routes`, `route_costs` and `rates`.

    Where tables give the same lane, the earlier takes precedence. A row whose `unit_cost` stays
    empty carries no flow itself: it only states what its lane's rows for single products share,
    such as a capacity.
    """
    listed = _with_shared_terms(periods.spread(frames["routes"], [*LANE, "product"]), faults)
    others = [frames["route_costs"], *_rated_lanes(frames, faults)]
    columns, texts = (
        [column.name for column in ROUTES.columns],
        ["via", "product", "mode", "period"],
    )
    others = [part.reindex(columns=columns).astype(dict.fromkeys(texts, object)) for part in others]
    unlisted = pd.concat([part for part in others if len(part)] or others[:1], ignore_index=True)
    unlisted[texts] = unlisted[texts].fillna("")
    if (listed["mode"] != "").any():
        # An unlisted lane gets the mode of the first listed lane between the same sites. The two
        # are then duplicates, and the listed one takes precedence.
        modes = listed.drop_duplicates(LANE[:-1])[LANE]
        unlisted["mode"] = unlisted[LANE[:-1]].merge(modes, how="left")["mode"].fillna("")
    parts = [listed, periods.spread(unlisted, [*LANE, "product"])]
    routes = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    routes["transit"] = (
        filled(routes.transit).clip(max=len(periods)).astype(int) * periods.are_named
    )
    return routes.drop_duplicates([*LANE, "product", "when"]).reset_index(drop=True)


def sharing(routes: pd.DataFrame) -> sp.csr_array:
    """A matrix of routes by routes, which marks the rows whose capacity each route uses.

    A route uses its own row's capacity, and that of its lane's row for all products.
    """
    return incidence(np.column_stack([np.arange(len(routes)), _shared_row(routes)]), len(routes))


def _shared_row(routes: pd.DataFrame) -> Array:
    """For each row that names a product, its lane's row for all products; otherwise -1."""
    general = np.flatnonzero(routes["product"] == "")
    if len(general) in (0, len(routes)):
        return np.full(len(routes), -1)
    lanes = routes.groupby([*LANE, "when"], sort=False).ngroup().to_numpy()
    shared = np.append(general, -1)[positions(lanes, lanes[general])]
    shared[general] = -1
    return shared


def _with_shared_terms(routes: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    """`routes` in which a product's row inherits the transit of its lane's row for all products.

    Only a row that others share in this way may leave `unit_cost` empty.
    """
    shared = _shared_row(routes)
    is_shared = np.isin(np.arange(len(routes)), shared)
    faults.flag(routes, routes.unit_cost.isna() & ~is_shared, "unit_cost", "it is empty")
    return routes.assign(
        unit_cost=filled(routes.unit_cost, np.where(is_shared, np.nan, 0)),
        transit=filled(routes.transit, np.append(routes.transit, np.nan)[shared]),
    )


def hubs_of(via: Iterable[str], names: Container[str]) -> list[list[str]]:
    """The sites in each `via` text, which `>` separates.

    A site's name may itself contain a `>`, so the longest match among `names` is taken.
    """
    split = {text: _split(text.split(">"), names) if text else [] for text in set(via)}
    return [split[text] for text in via]


def legs_in_use(flows: pd.DataFrame, sites: Iterable[str]) -> pd.DataFrame:
    """The total flow on each leg in each scenario, with flow from stock in separate rows."""
    legs = [
        (row.scenario, start, end, "stock" if row.stock else "flow", row.quantity)
        for row, via in zip(flows.itertuples(), hubs_of(flows.via, set(sites)), strict=True)
        for start, end in itertools.pairwise([row.origin, *via, row.destination])
    ]
    key = ["scenario", "origin", "destination", "kind"]
    frame = pd.DataFrame(legs, columns=[*key, "quantity"]).astype({"quantity": float})
    return frame.groupby(key, sort=False, as_index=False).sum()


def _split(parts: list[str], names: Container[str]) -> list[str]:
    ends = (end for end in range(len(parts), 0, -1) if ">".join(parts[:end]).strip() in names)
    end = next(ends, 1)
    return [">".join(parts[:end]).strip(), *_split(parts[end:], names)] if parts else []


def stops_of(origin: pd.Series, via: pd.Series, destination: pd.Series, names: Array) -> Array:
    """Each route's sites in order, padded with -1. An unknown name is -2."""
    codes, texts = pd.factorize(via)
    known = {name: k for k, name in enumerate(names)}
    hubs = hubs_of(texts, known)
    middle = np.full((len(hubs), max(map(len, hubs), default=0) + 1), -1)
    for row, listed in enumerate(hubs):
        middle[row, : len(listed)] = [known.get(hub, -2) for hub in listed]
    first, last = (np.where((p := positions(e, names)) < 0, -2, p) for e in (origin, destination))
    stops = np.column_stack([first, middle[codes]])
    stops[np.arange(len(stops)), (stops != -1).sum(axis=1)] = last
    return stops


def last_stops(stops: Array) -> Array:
    return stops[np.arange(len(stops)), (stops != -1).sum(axis=1) - 1]


def revisits(stops: Array) -> Array:
    """For each row of `stops`, whether it visits some site twice."""
    ordered = np.sort(stops, axis=1)
    return ((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0)).any(axis=1)


def legs_of(stops: Array, sites: int) -> Array:
    """A number for each leg, origin × sites + destination, padded with -1."""
    start, end = stops[:, :-1], stops[:, 1:]
    return np.where(end >= 0, start * sites + end, -1)


def listed_stock_stops(frames: Frames) -> Array:
    """The stops of each row of `stock_routes`, from its stock's hub to its market.

    Stops are indices of sites, padded with -1. An unknown name is -2.
    """
    stocks, listed = frames["stocks"], frames["stock_routes"]
    hubs = np.append(stocks.hub.to_numpy(object), "")[positions(listed.stock, stocks.stock)]
    return stops_of(hubs, listed.via, listed.destination, frames["sites"].site.to_numpy(object))


def _rated_lanes(frames: Frames, faults: Faults) -> list[pd.DataFrame]:
    """The lanes that the table `rates` makes from the sites' coordinates, in several frames.

    Rates that differ only in `max_distance` come shortest first, so that a lane takes the shortest
    band that reaches when duplicates are dropped.
    """
    sites, rates, lanes = frames["sites"], frames["rates"], []
    is_plane = bool(sites.x.notna().any() and sites.latitude.isna().all())
    axes = ["x", "y"] if is_plane else ["latitude", "longitude"]
    units = [
        rates.attrs["units"].get(name, "") for name in ("rate", "max_distance", "min_distance")
    ]
    units += [sites.attrs["units"].get(name, "") for name in axes * is_plane]
    if len(rates):
        way = "straight lines between x and y" if is_plane else "great circles"
        faults.note("rates", "", f"distances are {way}")
    bands = rates.groupby(["origin", "destination", "product"], sort=False).ngroup()
    for rate in rates.iloc[np.lexsort((filled(rates.max_distance, np.inf), bands))].itertuples():
        starts, ends = (
            _members(sites, getattr(rate, column), rate.Index, column, barred, faults)
            for column, barred in (("origin", "market"), ("destination", "source"))
        )
        for chosen, axis in itertools.product((starts, ends), axes):
            faults.flag(chosen, chosen[axis].isna(), axis, "it is empty, but rates need it")
        unit = rate.distance_unit or "km"
        if other := re.search(_OTHER_UNIT[unit], " ".join(units), re.IGNORECASE):
            cause = f"it is {unit}{' when empty' * (not rate.distance_unit)}"
            faults.add(
                "rates", rate.Index, "distance_unit", f"{cause}, but a heading says {other[0]}"
            )
        longest, count = filled(rate.max_distance, np.inf), 0
        for chunk in range(0, len(starts), 200):
            origins = starts.iloc[chunk : chunk + 200]
            distance = (
                cdist(origins[axes], ends[axes])
                if is_plane
                else EARTH_RADIUS[unit] * _angles(origins, ends)
            )
            distinct = origins.site.to_numpy(object)[:, None] != ends.site.to_numpy(object)
            i, j = np.nonzero(
                (filled(rate.min_distance) <= distance) & (distance <= longest) & distinct
            )
            if (count := count + len(i)) > MOST_ROWS:
                cause = f"it makes more than {MOST_ROWS:,} lanes; give a shorter one"
                faults.add("rates", rate.Index, "max_distance", cause)
                break
            cost = filled(rate.unit_cost) + filled(rate.rate) * distance[i, j]
            made = {"origin": origins.site.values[i], "destination": ends.site.values[j]}
            lanes.append(pd.DataFrame(made | {"unit_cost": cost, "product": rate.product}))
        if not count and longest < np.inf and not bands.duplicated().any():
            faults.warn("rates", rate.Index, "max_distance", "no lane is this short")
    return lanes


def _members(
    sites: pd.DataFrame, name: str, row: int, column: str, barred: str, faults: Faults
) -> pd.DataFrame:
    """The sites that `name`, in a `row` and `column` of `rates`, stands for.

    `name` is that of a site, or a role for all its sites. A fault is recorded if it is neither, or
    if a site has the role `barred`, which this end of a lane cannot have.
    """
    roles = [
        role
        for role, others in ROLES.items()
        if simplified(name) in (role, *map(simplified, others))
    ]
    # Without recipes, plants are read as sources.
    roles = ["source"] if roles == ["plant"] and not has_role(sites.role, "plant").any() else roles
    has_named_role = has_role(sites.role, roles[0]) if roles else np.zeros(len(sites), dtype=bool)
    chosen = sites[sites.site == name] if name in set(sites.site) else sites[has_named_role]
    if name and not roles and not len(chosen):
        hint = suggestion(name, [*ROLES, *sites.site])
        faults.add("rates", row, column, f"{name!r} is neither a site nor a role{hint}")
    if (chosen.role == barred).any():
        faults.add("rates", row, column, f"a {barred} cannot be a lane's {column}")
    return chosen


def _angles(starts: pd.DataFrame, ends: pd.DataFrame) -> Array:
    """Great-circle angles, by the haversine formula."""
    start_latitude, start_longitude = np.radians(starts[["latitude", "longitude"]].to_numpy()).T[
        :, :, None
    ]
    end_latitude, end_longitude = np.radians(ends[["latitude", "longitude"]].to_numpy()).T
    haversine = (
        np.sin((end_latitude - start_latitude) / 2) ** 2
        + np.cos(start_latitude)
        * np.cos(end_latitude)
        * np.sin((end_longitude - start_longitude) / 2) ** 2
    )
    return 2 * np.arcsin(np.sqrt(haversine.clip(max=1)))


@dataclass(frozen=True)
class Contracts:
    """The contracts: binary decisions, made in advance, without which a route cannot be used.

    A lane has a contract if it has a fixed cost or a minimum volume. Each pair of sites that counts
    towards `max_sources` or `max_lanes` has one too. If one lane's contract covers all the routes
    between the pair, it serves as the pair's; otherwise the pair gets a separate one.

    Attributes
    ----------
    table
        A row for each contract, with the columns `KEY` and `fixed_cost`. `scope` is `lane` or
        `pair`.
    covers
        Routes by contracts, with a 1 where the route needs the contract.
    own
        For each route, the contract that its own row asks for, or -1.
    pair
        For each contract, the contract of its pair of sites, which may be itself; -1 if the pair
        counts towards no limit.
    """

    table: pd.DataFrame
    origin: Array
    destination: Array
    covers: sp.csr_array
    own: Array
    pair: Array

    @classmethod
    def of(cls, routes: pd.DataFrame, sites: pd.DataFrame) -> Self:
        lane_contract = _numbered(
            routes, [*LANE, "product"], (routes.fixed_cost > 0) | (routes.min_volume > 0)
        )
        is_counted = routes.destination.isin(sites.site[sites.max_sources.notna()])
        is_counted |= routes.origin.isin(sites.site[sites.max_lanes.notna()])
        pair = _numbered(routes, ["origin", "destination"], is_counted)
        lane_row, pair_row = (
            positions(np.arange(n.max(initial=-1) + 1), n) for n in (lane_contract, pair)
        )
        covers = incidence(lane_contract, len(lane_row))
        covers = sharing(routes) @ covers if len(lane_row) else covers

        routes_in_pair = np.append(np.bincount(pair[pair >= 0]), -1)[pair[lane_row]]
        covers_pair = np.flatnonzero(covers.sum(axis=0) == routes_in_pair)
        pair_contract = np.append(covers_pair, -1)[
            positions(np.arange(len(pair_row)), pair[lane_row[covers_pair]])
        ]
        added = np.flatnonzero(pair_contract < 0)
        pair_contract[added] = len(lane_row) + np.arange(len(added))
        covers = sp.hstack([covers, incidence(positions(pair, added), len(added))], format="csr")

        rows = np.append(lane_row, pair_row[added])
        table = routes[KEY[:-1]].iloc[rows].reset_index(drop=True).assign(scope="lane")
        table.loc[len(lane_row) :, KEY[2:]] = ["", "", "", "pair"]
        cost = np.zeros(len(rows) + 1)
        np.maximum.at(cost, lane_contract, filled(routes.fixed_cost))
        origin, destination = (positions(table[end], sites.site) for end in KEY[:2])
        return cls(
            table.assign(fixed_cost=cost[:-1]),
            origin,
            destination,
            covers,
            lane_contract,
            np.append(pair_contract, -1)[pair[rows]],
        )

    def __len__(self) -> int:
        return len(self.table)


def _numbered(routes: pd.DataFrame, key: list[str], is_wanted: pd.Series) -> Array:
    """Number the groups of routes, by `key`, that contain a wanted route; others get -1."""
    if not is_wanted.any():
        return np.full(len(routes), -1)
    group = routes.groupby(key, sort=False).ngroup().to_numpy()
    return positions(group, np.unique(group[is_wanted.to_numpy()]))

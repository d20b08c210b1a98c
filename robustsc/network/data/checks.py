"""Checks of a network's tables that involve more than one cell.

`check_tables` needs only the tables. `check_planning` covers recipes, inventory, resources,
contracts and periods, and `check_reach` compares demand and disruptions with the routes.
"""

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from robustsc._arrays import positions
from robustsc._checks import Array, listed
from robustsc.network.data.arrays.goods import Goods, product_indices
from robustsc.network.data.arrays.markets import WIDEST_RANGE, Markets
from robustsc.network.data.arrays.periods import Frames, Periods
from robustsc.network.data.arrays.routes import (
    LANE,
    hubs_of,
    last_stops,
    legs_of,
    listed_stock_stops,
    revisits,
    stops_of,
)
from robustsc.network.data.arrays.sites import NO_PLANTS, Sites, has_role, status_of
from robustsc.network.data.graph.activities import Balances
from robustsc.network.data.graph.arcs import DRAW, HOLD, OPEN_WITH, Arcs
from robustsc.network.data.schema import SCHEMA
from robustsc.tables.faults import Faults, nearest, suggestion
from robustsc.tables.mapping import AS_TYPED
from robustsc.tables.schema import simplified
from robustsc.tables.unit_conversion import StatedUnit
from robustsc.tables.vocabulary import words_of

# The length of each unit of time in days, to tell whether a cost that is stated per year, say,
# covers a horizon of twelve months.
_DAYS = {"year": 365, "quarter": 91.25, "month": 30.42, "week": 7, "day": 1}


def check_tables(frames: Frames, products: Array, faults: Faults) -> None:
    """Record the faults in roles, routes, products, supply, samples, scenarios and sites."""
    for table in SCHEMA:
        for column in (each for each in table.columns if each.roles and each.refers_to):
            faults.require_role(frames[table.name], column.name, frames["sites"], column.roles)
    if (
        not len(faults)
        and not has_role(frames["sites"].role, "source").any()
        and not len(frames["inventory"])
    ):
        cause = "no site is a source; give that role to those where the goods start"
        cause += ", or map their sheet to sources"
        faults.add("sites", None, "role", cause)
    _check_routes(frames, faults)
    _check_products(frames, products, faults)
    _check_supply(frames, faults)
    _check_samples(frames["samples"], faults)
    _check_scenarios(frames, faults)
    _check_sites(frames, faults)


def _check_routes(frames: Frames, faults: Faults) -> None:
    """Check that routes exist, that a `via` names only pure hubs, and that no site repeats."""
    sites, routes = frames["sites"], frames["routes"]
    hubs = set(sites.site[has_role(sites.role, "hub") | (sites.role == "")])
    hubs_with_other_roles = hubs & set(sites.site[sites.role.str.contains("+", regex=False)])
    for frame, stops in (
        (routes, stops_of(routes.origin, routes.via, routes.destination, sites.site.values)),
        (frames["stock_routes"], listed_stock_stops(frames)),
    ):
        texts = frame.via.unique()
        problems = {
            text: f"{hub!r} is not a hub{suggestion(hub, hubs)}"
            for text, names in zip(texts, hubs_of(texts, hubs), strict=True)
            for hub in names
            if hub not in hubs
        }
        problems |= {
            text: f"{hub!r} has several roles; give the lanes to and from it rows of their own"
            for text, names in zip(texts, hubs_of(texts, hubs), strict=True)
            for hub in hubs_with_other_roles.intersection(names)
        }
        wrong = frame.via.isin(list(problems))
        faults.flag(frame, wrong, "via", [problems[text] for text in frame.via[wrong]])
        faults.flag(frame, revisits(stops), "destination", "the route visits a site twice")
    if not any(len(frames[name]) for name in ("routes", "route_costs", "rates")):
        faults.add("routes", None, None, "the table is missing, and so are route_costs and rates")


def _check_products(frames: Frames, products: Array, faults: Faults) -> None:
    """Check the products that other tables name against those in demand or in recipes.

    An unknown name is a fault if it looks misspelt or is that of a stock, and otherwise mostly just
    a warning.
    """
    if not len(products):
        faults.add("demand", None, None, "the table is missing or has no rows")
        faults.raise_any()
    named = [product for product in products if product]
    for name in (
        "routes",
        "route_costs",
        "rates",
        "supply",
        "stocks",
        "products",
        "inventory",
        "usage",
    ):
        in_table = frames[name]["product"]
        others = [each for each in in_table.unique() if each and each not in named]
        unsold = [each for each in others if not is_misspelt(each, named)]
        unsold = unsold if (named and name != "stocks") or name == "products" else []
        faults.look_up(frames[name], "product", named + unsold, "a product that is in demand")
        cause = f"nobody orders {listed(map(repr, unsold), 5, counts_rest=False)}"
        faults.warn_once(
            frames[name], in_table.isin(unsold), "product", f"{cause}, so it is not used"
        )
    for name in ("demand", "samples", "stocks", "inventory", "usage") if len(products) > 1 else ():
        cause = "it is empty, but there are several products"
        faults.flag(frames[name], frames[name]["product"] == "", "product", cause)


def is_misspelt(product: str, ordered: list[str]) -> bool:
    """Whether `product` looks like a misspelling of one of the `ordered` products.

    `Pegs` and `pges` are misspellings of `pegs`. Names that differ in a number or a very short word
    are different products, such as `pegs 2` and `pegs 1`, or `grade B` and `grade A`.
    """
    close = nearest(product, ordered, cutoff=0.75)
    if close is None or simplified(close) == simplified(product):
        return close is not None
    short_words = (
        [word for word in words_of(each) if len(word) < 3 or word.isdigit()]
        for each in (product, close)
    )
    return next(short_words) == next(short_words) and abs(len(close) - len(product)) < 2


def _check_supply(frames: Frames, faults: Faults) -> None:
    sites, supply = frames["sites"], frames["supply"]
    unlisted = sites.site[sites.role.str.contains("source") & ~sites.site.isin(supply.source)]
    if len(supply) and len(unlisted):
        names = listed(map(repr, unlisted), 10, counts_rest=False)
        cause = f"there is no row for {names}, and such a source makes every product"
        faults.warn("supply", None, None, f"{cause}. To make none, give it the status closed")


def _check_samples(samples: pd.DataFrame, faults: Faults) -> None:
    """Warn of a sample that equals the sum of its market's others, and so may be a total."""
    groups = samples.groupby(["market", "product"]).quantity
    is_sum = np.isclose(2 * samples.quantity, groups.transform("sum"), rtol=1e-9, atol=0)
    is_among_many = (samples.quantity > 0).groupby(groups.ngroup()).transform("sum") > 3
    cause = "it is the sum of the market's other rows; if it is a total, give it the period Total"
    faults.warn_once(samples, is_sum & is_among_many, "quantity", cause)


def _check_scenarios(frames: Frames, faults: Faults) -> None:
    chances = frames["scenarios"].probability
    for name in ("disruptions", "outages"):
        failures = frames[name]
        site, start, end = (failures[column] != "" for column in ("site", "origin", "destination"))
        faults.flag(failures, site & (start | end), "site", "give a site or a link, not both")
        faults.flag(
            failures, ~site & end & ~start, "origin", "it is empty, but a link needs both ends"
        )
        faults.flag(
            failures, ~site & start & ~end, "destination", "it is empty, but a link needs both ends"
        )
        blank = ~(site | start | end) & (failures.loss.notna() | (name == "disruptions"))
        faults.flag(failures, blank, "site", "give a site, or a link's origin and destination")
    has_chances = (frames["sites"].failure_probability > 0).any()
    if len(chances) and len(frames["outages"]):
        faults.add("outages", None, None, "there is also a table of scenarios; keep one of the two")
    if has_chances and (len(chances) or len(frames["outages"])):
        faults.warn("sites", None, "failure_probability", "it is not used, as scenarios are given")


def _check_sites(frames: Frames, faults: Faults) -> None:
    sites, stocks, limits = frames["sites"], frames["stocks"], frames["limits"]
    for column in ("capacity", "capacity_cost"):
        both = sites.site.isin(frames["sizes"].site) & sites[column].notna()
        faults.flag(sites, both, column, "{site!r} also has sizes; leave this empty")
    grouped = sites[sites.failure_group != ""]
    chances = grouped.groupby("failure_group").failure_probability.transform("first")
    differs = grouped.failure_probability.notna() & (grouped.failure_probability != chances)
    cause = "the group {failure_group!r} fails together, so it has one probability"
    faults.flag(grouped, differs, "failure_probability", cause)
    sourceless = (stocks.usable == "source_down") & (stocks.source == "")
    faults.flag(stocks, sourceless, "source", "it is empty, but source_down needs it")
    faults.flag(
        limits, limits.least > limits.most, "least", "{least:g} is above the most, {most:g}"
    )
    for row in limits.itertuples():
        is_counted = sites.role == row.limit.removeprefix("open_")[:-1]
        count = (is_counted & (status_of(frames) == "open")).sum()
        if count > row.most:
            cause = f"{count} such sites are always open; give them the status candidate"
            faults.warn("limits", row.Index, "most", cause)
    spending = limits.limit == "spending"
    faults.flag(limits, spending & limits.least.notna(), "least", "spending has only a most")
    faults.flag(limits, limits.least.isna() & limits.most.isna(), "most", "it is empty")


def check_reach(
    frames: Frames,
    routes: pd.DataFrame,
    sites: Sites,
    goods: Goods,
    markets: Markets,
    arcs: Arcs,
    periods: int,
    faults: Faults,
) -> None:
    """Check demand and disruptions against where the routes go."""
    balances, products = Balances.of(arcs, sites, goods, markets, periods), goods.name

    def at_points(cost: Array) -> Array:
        return balances.least_at_points(balances.unit_costs(cost), len(markets))

    def least_by_market(at_each_point: Array) -> Array:
        least = np.full((len(sites) + 1, len(products) + 1), np.inf)
        np.minimum.at(least, (markets.site, markets.product), at_each_point)
        return least

    cost = least_by_market(at_points(arcs.cost))
    for name in ("demand", "samples"):
        amounts = frames[name].filter(["mean", "high", "sd", "quantity"])
        has_demand = (amounts > 0).any(axis=1) | amounts.isna().all(axis=1)
        rows = frames[name][has_demand.to_numpy()].drop_duplicates(["market", "product"])
        site, product = positions(rows.market, sites.name), positions(rows["product"], products)
        is_wanted = np.isin(
            site * len(products) + product, markets.site * len(products) + markets.product
        )
        cut_off = (site >= 0) & is_wanted & np.isinf(cost[site, product])
        what = "{product!r} " if len(products) > 1 else "anything "
        faults.flag(rows, cut_off, "market", f"no route brings {what}from a source to {{market!r}}")
    demand = frames["demand"]
    bought = at_points(np.where(np.isin(arcs.kind, (OPEN_WITH, DRAW)), np.inf, arcs.cost))
    cost = least_by_market(np.where(markets.salvage.max(axis=0) > bought, bought, np.inf))
    delivered = cost[positions(demand.market, sites.name), positions(demand["product"], products)]
    cause = "{salvage:g} is more than a delivery costs, so goods would be shipped to be salvaged"
    faults.flag(demand, (demand.salvage > delivered) & (not len(faults)), "salvage", cause)
    has_no_demand = (sites.role == "market") & ~np.isin(np.arange(len(sites)), markets.site)
    if not len(faults):
        faults.warn_once(frames["sites"], has_no_demand, "site", "this market has no demand")
    tiny = (demand["mean"] > 0) & (
        demand["mean"] * WIDEST_RANGE < markets.demand.mean.max(initial=0)
    )
    cause = (
        "{mean:g} is under a billionth of the largest demand, and so lost in rounding; leave it out"
    )
    faults.flag(demand, tiny, "mean", cause)
    _check_links(
        frames, sites, stops_of(routes.origin, routes.via, routes.destination, sites.name), faults
    )


def _check_links(frames: Frames, sites: Sites, stops: Array, faults: Faults) -> None:
    legs = np.append(*(legs_of(s, len(sites)) for s in (stops, listed_stock_stops(frames))))
    ends = np.append(legs, stops[:, 0] * len(sites) + last_stops(stops))
    for name, known in (("disruptions", ends), ("outages", ends), ("links", legs)):
        frame: pd.DataFrame = frames[name]
        start, end = positions(frame.origin, sites.name), positions(frame.destination, sites.name)
        unknown = (start >= 0) & (end >= 0) & ~np.isin(start * len(sites) + end, known)
        if name == "links":
            faults.warn_once(frame, unknown, "destination", "no route has this leg")
            continue
        faults.flag(
            frame, unknown, "destination", "no route goes from {origin!r} to {destination!r}"
        )


def check_planning(
    frames: Frames,
    sites: Sites,
    goods: Goods,
    periods: Periods,
    arcs: Arcs,
    faults: Faults,
) -> None:
    """Record the faults in recipes, inventory, resources, contracts and periods."""
    faults.flag(frames["products"], frames["products"].weight == 0, "weight", "it must be above 0")
    if len(frames["recipes"]):
        _check_recipes(frames, sites, goods, faults)
    _check_inventory(frames, sites, goods, periods, arcs, faults)
    _check_resources(frames, periods, faults)
    _check_contracts(frames, sites, faults)
    _check_time(frames, periods, faults)
    if len(periods) > 1:
        _check_lengths(frames, periods, faults)
    if len(stocks := frames["stocks"]):
        unsupported = sites.name[sites.is_buffered | sites.has_tiers]
        cause = "emergency stock needs whole paths in one period, so it does not go with "
        if len(periods) > 1:
            faults.add("stocks", stocks.index[0], "stock", f"{cause}periods; use inventory")
        elif len(unsupported):
            what = f"the recipes, inventory, tiers of cost or several roles of {unsupported[0]!r}"
            faults.add("stocks", stocks.index[0], "stock", cause + what)


def _check_recipes(frames: Frames, sites: Sites, goods: Goods, faults: Faults) -> None:
    """Check for circular recipes, plants that make nothing, and components that nobody has."""
    recipes, table, supply = frames["recipes"], frames["sites"], goods.supply
    product, component = (positions(recipes[c], goods.name) for c in ("product", "component"))
    strong_component = connected_components(goods.recipes, connection="strong")[1]
    is_circular = (strong_component[product] == strong_component[component]) & (
        recipes.quantity > 0
    )
    is_direct = product == component
    faults.flag(recipes, is_circular & is_direct, "component", "{product!r} needs itself")
    cause = "{product!r} needs {component!r}, which in turn needs {product!r}"
    faults.flag(recipes, is_circular & (product >= 0), "component", cause)

    is_plant = sites.has_role("plant")
    cause = "{site!r} is a plant, but no row of supply says what it makes"
    faults.flag(table, is_plant & ~table.site.isin(frames["supply"].source), "role", cause)
    is_made = np.isin(product, supply.product[is_plant[supply.site]])
    made = list(goods.name[np.unique(supply.product[is_plant[supply.site]])])
    unsupplied = recipes["product"][~np.isin(product, supply.product)]
    looks_misspelt = recipes["product"].isin(
        [name for name in unsupplied.unique() if is_misspelt(name, made)]
    )
    faults.look_up(recipes[looks_misspelt], "product", made, "made by any plant")
    on_hand = goods.inventory.product[goods.inventory.on_hand > 0]
    offered = goods.name[np.append(supply.product, on_hand)]
    lacking = is_made & ~recipes.component.isin(offered) & (recipes.quantity > 0)
    causes = [
        f"no source or plant supplies {name!r}{suggestion(name, set(offered))}"
        for name in recipes.component[lacking]
    ]
    faults.flag(recipes, lacking, "component", causes)
    is_backwards = np.isin(component, supply.product[is_plant[supply.site]]) & ~is_made.any()
    cause = "a plant makes {component!r} and none makes {product!r}; are the two swapped?"
    faults.flag(recipes, is_backwards & (recipes.quantity > 0), "quantity", cause)
    cause = "no plant makes this product, and a source needs no components, so the row is not used"
    if not len(faults):
        faults.warn_once(recipes, ~is_made, "product", cause)


def _check_inventory(
    frames: Frames, sites: Sites, goods: Goods, periods: Periods, arcs: Arcs, faults: Faults
) -> None:
    """Check that closing stock can be held, and warn of stock or storage with no holding cost."""
    rows, width = frames["inventory"], len(goods)
    site, product = positions(rows.site, sites.name), product_indices(rows, goods.name)
    is_known, place = (site >= 0) & (product >= 0), site * width + product
    has_cost = rows.holding_cost.notna() | ~np.isnan(sites.by_period["holding_cost"][-1, site])
    cause = "nothing is held without a holding_cost, here or in sites; it may be 0"
    faults.flag(rows, is_known & (rows.closing > 0) & ~has_cost, "closing", cause)
    is_held = np.isin(place, (arcs.origin * width + arcs.product)[arcs.kind == HOLD])
    cause = "{site!r} neither makes nor receives it, and has none at first"
    faults.flag(rows, is_known & (rows.closing > 0) & ~is_held, "closing", cause)
    cause = "{closing:g} is more than the storage, {storage:g}"
    faults.flag(rows, rows.closing > rows.storage, "closing", cause)
    if len(periods) > 1:
        cause = "without a holding_cost, what the first period does not use is lost"
        faults.warn_once(rows, is_known & (rows.quantity > 0) & ~has_cost, "quantity", cause)
        holds = np.isin(np.arange(len(sites)), arcs.origin[arcs.kind == HOLD])
        table, cause = frames["sites"], "nothing is held without a holding_cost; it may be 0"
        faults.warn_once(
            table, (table.storage > 0) & table.holding_cost.isna() & ~holds, "storage", cause
        )


def _check_resources(frames: Frames, periods: Periods, faults: Faults) -> None:
    resources, usage = frames["resources"], frames["usage"]
    unknown = faults.look_up(usage, "resource", set(resources.resource), "in the table resources")
    site_resources = set(zip(resources.site, resources.resource, strict=True))
    lacks = [pair not in site_resources for pair in zip(usage.site, usage.resource, strict=True)]
    cause = "{site!r} has no resource {resource!r}"
    faults.flag(usage, np.array(lacks, dtype=bool) & (usage.site != "") & ~unknown, "site", cause)
    cause = "no row of usage names it, so it limits nothing"
    faults.warn_once(resources, ~resources.resource.isin(usage.resource), "resource", cause)
    when = resources.assign(when=periods.positions(resources.period))
    when = when.assign(
        counts=when.when.between(0, len(periods) - 1) + len(periods) * when.when.isna()
    )
    covered = when.groupby(["site", "resource"]).counts.transform("sum")
    cause = "some periods have no row for it, and in those it limits nothing"
    faults.warn_once(resources, covered < len(periods), "period", cause)


def _check_contracts(frames: Frames, sites: Sites, faults: Faults) -> None:
    """Check lanes' fixed costs, minimum volumes, chosen capacities and limits on counts."""
    table, routes, site_periods = frames["sites"], frames["routes"], frames["site_periods"]
    if (routes.period != "").any() and routes.fixed_cost.notna().any():
        first = routes.groupby([*LANE, "product"]).fixed_cost.transform("first")
        cause = "a lane is signed once, so it has one fixed cost in all periods"
        faults.flag(
            routes, routes.fixed_cost.notna() & (routes.fixed_cost != first), "fixed_cost", cause
        )
    for frame in (table, routes, frames["sizes"], site_periods):
        cause = "{min_volume:g} is more than the capacity, {capacity:g}"
        faults.flag(frame, frame.min_volume > frame.capacity, "min_volume", cause)
    is_chosen = site_periods.site.isin(sites.name[sites.has_sizes | sites.buys_capacity])
    cause = "the capacity of {site!r} is chosen in advance, for all periods; leave this empty"
    faults.flag(site_periods, is_chosen & site_periods.capacity.notna(), "capacity", cause)
    faults.flag(table, table.max_sizes == 0, "max_sizes", "an open site takes at least one size")
    via_hubs = [hub for via in hubs_of(routes.via.unique(), set(sites.name)) for hub in via]
    cause = "{site!r} is in a via, where no lane is counted; give its lanes rows of their own"
    for column in ("max_sources", "max_lanes"):
        faults.flag(table, table[column].notna() & table.site.isin(via_hubs), column, cause)
    limits = frames["limits"]
    has_no_plants = (limits.limit == "open_plants") & ~sites.has_role("plant").any()
    faults.flag(limits, has_no_plants, "limit", f"{NO_PLANTS}; use open_sources")


def _check_time(frames: Frames, periods: Periods, faults: Faults) -> None:
    """Check that durations are integers, or warn that they are unused without periods."""
    timed = ("routes", "transit"), ("disruptions", "duration")
    for name, column in timed:
        values = frames[name][column]
        if periods.are_named:
            cause = f"{{{column}:g}} is not a whole number of periods"
            faults.flag(
                frames[name], np.isfinite(values) & (values != values.round()), column, cause
            )
    if not periods.are_named:
        cause = "no table has periods, so it is not used"
        for name, column in timed:
            faults.warn_once(frames[name], frames[name][column] > 0, column, cause)
        disruptions, sites = frames["disruptions"], frames["sites"]
        for column in ("start", "end"):
            faults.warn_once(disruptions, disruptions[column] != "", column, cause)
        if not len(frames["inventory"]):
            faults.warn_once(sites, sites.holding_cost.notna(), "holding_cost", cause)


def _check_lengths(frames: Frames, periods: Periods, faults: Faults) -> None:
    """Ask the user about each heading whose unit of time does not match the periods or the horizon.

    Units of time are not converted. A transit of three days would otherwise be read as three
    periods, and a holding cost per year as one per month.
    """
    units = [
        StatedUnit(table.name, column, attrs["keys"][column.name], attrs["units"][column.name])
        for table in SCHEMA
        for column in table.columns
        if column.name in (attrs := frames[table.name].attrs)["units"]
    ]
    length = periods.length or next((u.period for u in units if u.column.name == "mean"), "")
    period_description = f"a period is {'' if length[:1].isdigit() else 'a '}{length}"
    period_description = period_description if length else "nothing says how long a period is"
    for stated in (each for each in units if each.period and AS_TYPED not in each.text):
        column, cause = stated.column, f"the unit {stated.text!r} is not converted, and "
        if column.measure == "money" or column.name == "capacity_cost":
            horizon = len(periods) * _DAYS.get(length, 0)
            if not np.isclose(horizon, _DAYS.get(stated.period, -1), rtol=0.02):
                cause += f"this is paid once for all {len(periods):,} periods; give it for them all"
                stated.ask(cause, faults)
        elif stated.period != length and column.measure == "periods":
            stated.ask(f"{cause}{period_description}; give it in periods", faults)
        elif (
            stated.period != length
            and length
            and (column.measure in ("quantity", "resource") or column.name == "holding_cost")
        ):
            stated.ask(f"{cause}{period_description}; give it for one period", faults)

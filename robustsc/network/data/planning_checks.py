"""The faults in recipes, inventory, resources and contracts."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from robustsc._arrays import positions
from robustsc.network.data.arcs import HOLD, Arcs
from robustsc.network.data.checks import is_misspelt
from robustsc.network.data.goods import Goods, own_products
from robustsc.network.data.periods import Frames, Periods
from robustsc.network.data.routes import LANE, hubs_of
from robustsc.network.data.schema import SCHEMA
from robustsc.network.data.sites import NO_PLANTS, Sites
from robustsc.tables.conversion import Stated
from robustsc.tables.faults import Faults, suggestion
from robustsc.tables.mapping import AS_TYPED

# Times in days, by which a horizon of twelve months is known to be a year.
_DAYS = {"year": 365, "quarter": 91.25, "month": 30.42, "week": 7, "day": 1}


def check_planning(
    frames: Frames,
    sites: Sites,
    goods: Goods,
    periods: Periods,
    arcs: Arcs,
    faults: Faults,
) -> None:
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
        odd = sites.name[sites.is_buffered | sites.has_tiers]
        cause = "emergency stock needs whole paths in one period, so it does not go with "
        if len(periods) > 1:
            faults.add("stocks", stocks.index[0], "stock", f"{cause}periods; use inventory")
        elif len(odd):
            what = f"the recipes, inventory, tiers of cost or several roles of {odd[0]!r}"
            faults.add("stocks", stocks.index[0], "stock", cause + what)


def _check_recipes(frames: Frames, sites: Sites, goods: Goods, faults: Faults) -> None:
    recipes, table, supply = frames["recipes"], frames["sites"], goods.supply
    product, component = (positions(recipes[c], goods.name) for c in ("product", "component"))
    circle = connected_components(goods.recipes, connection="strong")[1]
    is_circular = (circle[product] == circle[component]) & (recipes.quantity > 0)
    is_direct = product == component
    faults.flag(recipes, is_circular & is_direct, "component", "{product!r} needs itself")
    cause = "{product!r} needs {component!r}, which in turn needs {product!r}"
    faults.flag(recipes, is_circular & (product >= 0), "component", cause)

    is_plant = sites.has_role("plant")
    cause = "{site!r} is a plant, but no row of supply says what it makes"
    faults.flag(table, is_plant & ~table.site.isin(frames["supply"].source), "role", cause)
    is_made = np.isin(product, supply.product[is_plant[supply.site]])
    made = list(goods.name[np.unique(supply.product[is_plant[supply.site]])])
    strays = recipes["product"][~np.isin(product, supply.product)]
    slips = recipes["product"].isin([name for name in strays.unique() if is_misspelt(name, made)])
    faults.look_up(recipes[slips], "product", made, "made by any plant")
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
    rows, width = frames["inventory"], len(goods)
    site, product = positions(rows.site, sites.name), own_products(rows, goods.name)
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
    had = set(zip(resources.site, resources.resource, strict=True))
    lacks = [pair not in had for pair in zip(usage.site, usage.resource, strict=True)]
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
    table, routes, own = frames["sites"], frames["routes"], frames["site_periods"]
    if (routes.period != "").any() and routes.fixed_cost.notna().any():
        first = routes.groupby([*LANE, "product"]).fixed_cost.transform("first")
        cause = "a lane is signed once, so it has one fixed cost in all periods"
        faults.flag(
            routes, routes.fixed_cost.notna() & (routes.fixed_cost != first), "fixed_cost", cause
        )
    for frame in (table, routes, frames["sizes"], own):
        cause = "{min_volume:g} is more than the capacity, {capacity:g}"
        faults.flag(frame, frame.min_volume > frame.capacity, "min_volume", cause)
    is_chosen = own.site.isin(sites.name[sites.has_sizes | sites.buys_capacity])
    cause = "the capacity of {site!r} is chosen in advance, for all periods; leave this empty"
    faults.flag(own, is_chosen & own.capacity.notna(), "capacity", cause)
    faults.flag(table, table.max_sizes == 0, "max_sizes", "an open site takes at least one size")
    passed = [hub for via in hubs_of(routes.via.unique(), set(sites.name)) for hub in via]
    cause = "{site!r} is in a via, where no lane is counted; give its lanes rows of their own"
    for column in ("max_sources", "max_lanes"):
        faults.flag(table, table[column].notna() & table.site.isin(passed), column, cause)
    limits = frames["limits"]
    is_idle = (limits.limit == "open_plants") & ~sites.has_role("plant").any()
    faults.flag(limits, is_idle, "limit", f"{NO_PLANTS}; use open_sources")


def _check_time(frames: Frames, periods: Periods, faults: Faults) -> None:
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
        hits, sites = frames["disruptions"], frames["sites"]
        for column in ("start", "end"):
            faults.warn_once(hits, hits[column] != "", column, cause)
        if not len(frames["inventory"]):
            faults.warn_once(sites, sites.holding_cost.notna(), "holding_cost", cause)


def _check_lengths(frames: Frames, periods: Periods, faults: Faults) -> None:
    """Three days on the way are not three periods, nor is a year's holding cost a month's."""
    units = [
        Stated(table.name, column, attrs["keys"][column.name], attrs["units"][column.name])
        for table in SCHEMA
        for column in table.columns
        if column.name in (attrs := frames[table.name].attrs)["units"]
    ]
    length = periods.length or next((u.period for u in units if u.column.name == "mean"), "")
    known = f"a period is {'' if length[:1].isdigit() else 'a '}{length}"
    known = known if length else "nothing says how long a period is"
    for stated in (each for each in units if each.period and AS_TYPED not in each.text):
        column, cause = stated.column, f"the unit {stated.text!r} is not converted, and "
        if column.measure == "money" or column.name == "capacity_cost":
            horizon = len(periods) * _DAYS.get(length, 0)
            if not np.isclose(horizon, _DAYS.get(stated.period, -1), rtol=0.02):
                cause += f"this is paid once for all {len(periods):,} periods; give it for them all"
                stated.ask(cause, faults)
        elif stated.period != length and column.measure == "periods":
            stated.ask(f"{cause}{known}; give it in periods", faults)
        elif (
            stated.period != length
            and length
            and (column.measure in ("quantity", "resource") or column.name == "holding_cost")
        ):
            stated.ask(f"{cause}{known}; give it for one period", faults)

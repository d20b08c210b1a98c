"""The tables of a network."""

import math
from dataclasses import replace
from typing import Any

from robustsc.tables.schema import Column, Measure, Table, scenarios_table, text

# Words that users put in column headings for sources, hubs, markets and components, in that order.
# A column headed `warehouse`, for example, can then be recognised as one that names sites.
_SOURCES = ("supplier", "plant", "factory", "vendor", "mill", "manufacturer")
_HUBS = ("hub", "dc", "warehouse", "depot", "distribution centre", "distribution center", "wh")
_MARKETS = ("market", "customer", "cust", "retailer", "store", "shop", "client", "outlet")
_PARTS = ("component", "material", "part", "ingredient")


def _times(where: str) -> tuple[Column, ...]:
    """The three columns from which lead times are computed. `where` ends their help texts."""
    return (
        Column("fixed_time", f"Time that any shipment takes {where}.", measure="time"),
        Column("unit_time", f"Time that each unit adds {where}.", measure="time"),
        Column("time_tolerance", "How far `unit_time` may be exceeded.", measure="time"),
    )


def _quantity(name: str, help: str, *synonyms: str, **more: Any) -> Column:
    return Column(name, help, synonyms=synonyms, measure="quantity", **more)


def _price(name: str, help: str, *synonyms: str, **more: Any) -> Column:
    return Column(name, help, synonyms=synonyms, measure="price", **more)


def _capacity(help: str) -> Column:
    help = f"{help} Empty means unlimited."
    return _quantity("capacity", help, "cap", unlimited=True, default="it is unlimited")


def _least_volume(help: str) -> Column:
    help = f"{help} It holds in each period, unless a failure can keep goods from it."
    return _quantity("min_volume", help, "minimum volume", ambiguous=("min load", "minimum load"))


def _count(name: str, help: str, *synonyms: str) -> Column:
    return Column(name, help, "whole", synonyms=synonyms, unlimited=True, measure="count")


def _unit_cost(help: str, required: bool = False) -> Column:
    synonyms = (
        "cost per unit",
        "variable cost",
        "var cost",
        *(("cost", "freight") if required else ()),
    )
    return _price(
        "unit_cost", help, *synonyms, ambiguous=("rate",), required=required, default="it is 0"
    )


def _fixed_cost(help: str, *synonyms: str) -> Column:
    return Column("fixed_cost", help, synonyms=synonyms, measure="money", default="it is 0")


def _share(name: str, help: str, *synonyms: str, **more: Any) -> Column:
    return Column(name, help, most=1, synonyms=synonyms, measure="share", **more)


def _coordinate(name: str, help: str, most: float, *synonyms: str) -> Column:
    """A column of values within ±`most`: degrees if that is finite, and else a distance."""
    measure: Measure = "degrees" if most < math.inf else "distance"
    return Column(name, help, least=-most, most=most, synonyms=synonyms, measure=measure)


_FROM, _TO = ("from", "source", "start"), ("to", "dest", "target", "end")
_ENDS = {"origin": _FROM, "destination": _TO}
_ORIGIN = text(
    "origin",
    "A source, plant or hub.",
    *_FROM,
    required=True,
    of="sites",
    fallbacks=(("ship from", *_SOURCES), _HUBS),
    roles=("source", "plant", "hub"),
)
_DESTINATION = text(
    "destination",
    "A plant, hub or market.",
    *_TO,
    required=True,
    of="sites",
    fallbacks=(("ship to", *_MARKETS), _HUBS),
    roles=("plant", "hub", "market"),
)
_VIA = text(
    "via",
    "The hubs on the way, separated by `>`. A lane has none.",
    "through",
    fallbacks=(_HUBS,),
    holds="sites",
    roles=("hub",),
)
_PRODUCT = text("product", "Empty means every product.", "sku", "item")
_SINGLE_PRODUCT = text("product", "Needed where there are several.", "sku", "item")
_PERIOD = text(
    "period",
    "The row holds in this period only, and takes what it leaves empty from the row without one.",
    if_needed=("month", "week", "quarter", "day", "date", "year"),
)
_SITE = text("site", "The site.", "facility", required=True, of="sites")
_HOLDING_COST = _price(
    "holding_cost",
    "If given, the site carries goods into the next period, at this cost for a unit of weight.",
    *("carrying cost", "inventory cost"),
)
_STORAGE = _quantity(
    "storage",
    "The most weight that it holds. Empty means unlimited.",
    "storage capacity",
    unlimited=True,
)
_MARKET = text(
    "market",
    "The site that has the demand.",
    "customer",
    "site",
    required=True,
    of="sites",
    fallbacks=((*_MARKETS, "destination", "location"),),
    roles=("market",),
)
_LOSS = _share("loss", "The share of capacity lost; 1 if empty.", ambiguous=("severity",))
# The columns that say what fails and by how much, which `disruptions` and `outages` share.
_FAILURE = (
    text("site", "The site that is hit. Leave it empty for a link.", "facility", of="sites"),
    text(
        "origin",
        "The start of the link that is hit.",
        "from",
        "source",
        of="sites",
        roles=_ORIGIN.roles,
    ),
    text(
        "destination",
        "The end of the link that is hit.",
        "to",
        "dest",
        "target",
        of="sites",
        roles=_DESTINATION.roles,
    ),
    _LOSS,
)

# Each role of a site, with the other words that are accepted for it.
ROLES = {
    "source": ("supplier", "sources"),
    "plant": ("factory", "plants"),
    "hub": ("dc", "warehouse", "depot", "distribution centre", "distribution center", "hubs"),
    "market": ("customer", "retailer", "store", "markets"),
}
# Each distribution of demand, with the other words that are accepted for it.
DISTRIBUTIONS = {
    "known": ("fixed", "constant", "deterministic"),
    "normal": ("gaussian",),
    "uniform": (),
    "lognormal": (),
    "gamma": (),
    "empirical": ("samples", "history"),
}

SITES = Table(
    "sites",
    "Every place, whether it exists or is only a candidate. Without it, or without `role`, roles "
    "follow from the lanes and the demand.",
    (
        text(
            "site",
            "A name of its own.",
            "name",
            "facility",
            "location",
            required=True,
            fallbacks=(("node", *_SOURCES, *_HUBS, *_MARKETS),),
        ),
        Column(
            "role",
            "A plant makes things from the components in `recipes`; a source needs none. Join "
            "several roles as in `source+hub+market`.",
            "text",
            True,
            choices=ROLES,
            synonyms=("type", "kind"),
            combines=True,
            is_implied=True,
        ),
        Column(
            "status",
            "If empty, `candidate` where there is a fixed cost or sizes, else `open`.",
            "text",
            choices={"candidate": ("optional",), "open": ("existing",), "closed": ()},
        ),
        _fixed_cost("Paid if the site is open.", "opening cost"),
        _capacity("The most throughput in a period, by weight."),
        _price("capacity_cost", "If given, capacity is bought in advance, up to `capacity`."),
        _unit_cost("Paid on each unit of throughput."),
        _least_volume("The least throughput if it is open."),
        _HOLDING_COST,
        _STORAGE,
        _count(
            "max_sources", "The most origins, chosen in advance, that supply it.", "max suppliers"
        ),
        _count("max_lanes", "The most destinations, chosen in advance, that it supplies."),
        _count("max_sizes", "How many of its `sizes` it may add up; 1 if empty."),
        Column(
            "fortify_cost",
            "If given, the site can be spared its losses in every scenario, at this cost.",
            synonyms=("fortification cost", "hardening cost"),
            measure="money",
        ),
        Column(
            "recovery_time",
            "How many periods an outage lasts; if empty, to the end.",
            synonyms=("time to recover", "ttr"),
            measure="periods",
        ),
        _share(
            "failure_probability",
            "Of one outage within the horizon. Used where there is no table of scenarios.",
        ),
        text("failure_group", "Sites of one group fail together, with one probability."),
        _coordinate("latitude", "Degrees north.", 90, "lat"),
        _coordinate("longitude", "Degrees east.", 180, "lon", "lng", "long"),
        _coordinate("x", "On a plane, in the unit of distance of `rates`.", math.inf, "easting"),
        _coordinate("y", "With `x`, in place of latitude and longitude.", math.inf, "northing"),
        *_times("here"),
    ),
    key=("site",),
    synonyms=("site", "facilities", "locations", "nodes"),
)
ROUTES = Table(
    "routes",
    "Lanes and whole routes. It may be a matrix of unit costs, either way round and by product. "
    "A lane from a place to itself is the cost of its own market.",
    (
        _ORIGIN,
        _DESTINATION,
        replace(
            _unit_cost(
                "For the whole route: for a unit of its product, or else of weight. Leave it empty "
                "on a row that only states what the rows for each product share.",
                required=True,
            ),
            may_be_empty=True,
        ),
        _VIA,
        replace(_PRODUCT, heads="unit_cost"),
        _capacity("On a row without a product, it is shared by all that take the route."),
        text("mode", "Tells apart the lanes of one pair.", "transport mode", "carrier"),
        replace(_fixed_cost("If given, the lane must be signed in advance."), default=""),
        _least_volume("The least weight on it if it is signed."),
        Column(
            "transit",
            "Whole periods on the way. Nothing is sent that would arrive after the last.",
            synonyms=("transit periods", "transit time"),
            measure="periods",
            ambiguous=("lead time",),
        ),
        _PERIOD,
        *_times("on this route"),
    ),
    key=("origin", "destination", "via", "product", "mode", "period"),
    synonyms=("route", "lanes", "arcs"),
    wide=True,
)
ROUTE_COSTS = Table(
    "route_costs",
    "Lanes as a matrix, with an empty cell for none. A row of `routes` takes precedence.",
    (_ORIGIN, _DESTINATION, _unit_cost("The matrix's cell.", required=True), _PRODUCT),
    key=("origin", "destination", "product"),
    synonyms=("costs", "cost matrix", "freight costs"),
    wide=True,
)
RATES = Table(
    "rates",
    "Lanes made from coordinates, by great-circle or straight distance. Listed lanes and earlier "
    "rows take precedence. Rows that differ in `max_distance` alone are bands, and a lane takes "
    "the shortest that reaches.",
    (
        text(
            "origin",
            "A site, or a role for all its sites.",
            *_FROM,
            required=True,
            holds="sites",
            roles=_ORIGIN.roles,
        ),
        text(
            "destination",
            "A site, or a role for all its sites.",
            *_TO,
            required=True,
            holds="sites",
            roles=_DESTINATION.roles,
        ),
        Column(
            "rate",
            "The cost of moving one unit over one unit of distance.",
            required=True,
            measure="rate",
        ),
        Column(
            "distance_unit",
            "`km` if empty.",
            "text",
            choices={"km": ("kilometres", "kilometers"), "mile": ("mi", "miles")},
            synonyms=("unit",),
        ),
        Column(
            "max_distance",
            "No longer lane is made.",
            synonyms=("up to",),
            unlimited=True,
            measure="distance",
        ),
        Column(
            "min_distance",
            "No shorter lane is made.",
            measure="distance",
        ),
        _unit_cost("Added whatever the distance."),
        _PRODUCT,
    ),
    key=("origin", "destination", "product", "max_distance"),
    synonyms=("rate", "lane rates"),
)
DEMAND = Table(
    "demand",
    "Demand by market and product. With prices the model maximises profit, and without them it "
    "minimises cost.",
    (
        replace(_MARKET, heads="mean"),
        _quantity(
            "mean",
            "On its own, known demand.",
            "demand",
            "quantity",
            "average",
        ),
        _quantity(
            "sd",
            "With `mean`, normal demand.",
            "std",
            "stdev",
            "standard deviation",
        ),
        _quantity("low", "With `high`, uniform demand.", ambiguous=("min", "minimum")),
        _quantity("high", "The most that uniform demand can be.", ambiguous=("max", "maximum")),
        Column(
            "distribution",
            "`lognormal` and `gamma` take demand's own `mean` and `sd`; `empirical` takes "
            "`samples`.",
            "text",
            choices=DISTRIBUTIONS,
        ),
        replace(_SINGLE_PRODUCT, heads="mean"),
        text(
            "scenario",
            "The row holds in this scenario only, and takes what it leaves empty from the row "
            "without a scenario.",
            of="scenarios",
            heads="mean",
        ),
        replace(
            _PERIOD,
            help="A number from 1, a date or a month's name. Empty means every period, and the "
            "last is the horizon. Demand that is not met in its period is lost.",
            spans=("mean",),
        ),
        _price(
            "price",
            "For each unit sold.",
            "unit price",
            "selling price",
            default="cost is minimised",
        ),
        _price(
            "shortage_cost",
            "For each unit of demand not met. Without prices, demand must be met unless it has "
            "this or `min_fill_rate`.",
            *("penalty", "lost sale cost", "stockout cost"),
        ),
        _price(
            "salvage",
            "For each unit unsold; negative for a cost.",
            "salvage value",
            least=-math.inf,
        ),
        _share(
            "min_fill_rate",
            "The least share of demand to be met, in every scenario. With prices, a closed market "
            "is exempt.",
            "fill rate",
            ambiguous=("service level",),
        ),
    ),
    key=("market", "product", "scenario", "period"),
    synonyms=("demands",),
    role="market",
)
SAMPLES = Table(
    "samples",
    "Demand history: equally likely values, for markets whose demand has no `mean` or `high`.",
    (
        _MARKET,
        _quantity("quantity", "One observation.", "demand", "value", required=True),
        _SINGLE_PRODUCT,
        text("period", "A label for the observation.", "date", "week", "month", "year"),
    ),
    synonyms=("demand history", "history"),
)
SUPPLY = Table(
    "supply",
    "What a source or plant makes. A source without rows here makes every product.",
    (
        text(
            "source",
            "The source or plant.",
            "site",
            "plant",
            "supplier",
            required=True,
            of="sites",
            fallbacks=(("origin", *_SOURCES),),
            roles=("source", "plant"),
        ),
        text("product", "The product.", "sku", "item", required=True, fallbacks=(_PARTS,)),
        _capacity("In units of this product, within the site's own."),
        _unit_cost("Added to the site's own."),
        replace(_PERIOD, spans=("unit_cost", "capacity")),
    ),
    key=("source", "product", "period"),
)
PRODUCTS = Table(
    "products",
    "Products that differ in what they take of a capacity.",
    (
        text("product", "The product.", "sku", "item", "name", required=True),
        Column(
            "weight",
            "What a unit takes of a site, lane or store; 1 if empty. A cost that names no product "
            "is for a unit of weight.",
            synonyms=("unit weight",),
            measure="content",
        ),
    ),
    key=("product",),
)
RECIPES = Table(
    "recipes",
    "What a plant needs to make a product, to any depth.",
    (
        text(
            "product",
            "What is made.",
            *("parent", "assembly"),
            required=True,
            heads="quantity",
            fallbacks=(("finished good", "finished product", "parent item", "sku", "item"),),
        ),
        text(
            "component",
            "What it is made from.",
            *("child", "ingredient"),
            required=True,
            heads="quantity",
            holds="products",
            fallbacks=((*_PARTS, "raw material", "input", "child item", "item", "sku"),),
        ),
        Column(
            "quantity",
            "Units of the component in one of the product.",
            required=True,
            synonyms=("qty", "amount", "qty per", "quantity per", "usage"),
            measure="content",
        ),
    ),
    key=("product", "component"),
    synonyms=("recipe", "bom", "boms", "bill of materials", "bill of material"),
)
INVENTORY = Table(
    "inventory",
    "Stock of one product at one site, which counts only if the site is open.",
    (
        replace(_SITE, fallbacks=(("location", *_SOURCES, *_HUBS),)),
        replace(_SINGLE_PRODUCT, synonyms=(*_SINGLE_PRODUCT.synonyms, *_PARTS)),
        _quantity(
            "quantity",
            "On hand before the first period. Without a holding cost, what is not used then is "
            "left, at no cost.",
            *("opening", "opening stock", "on hand", "qty", "initial stock"),
        ),
        _quantity(
            "reserve",
            "On hand besides, and drawn only once something has failed. It is kept apart, and so "
            "has no holding cost and takes no storage.",
        ),
        _price("reserve_cost", "Of replacing a unit that is drawn. A reserve needs one."),
        _quantity(
            "closing", "The least on hand after the last period.", "closing stock", "final stock"
        ),
        replace(_HOLDING_COST, help="For a unit of this product, in place of the site's own."),
        replace(
            _STORAGE,
            help="The most units of it that are held, within the site's own.",
            synonyms=(*_STORAGE.synonyms, "max stock"),
        ),
    ),
    key=("site", "product"),
    synonyms=("inventories", "opening stock"),
)
RESOURCES = Table(
    "resources",
    "Machine hours, a monthly budget or the like, which a site's throughput uses. A disruption "
    "cuts them as it does capacity.",
    (
        replace(_SITE, fallbacks=(("location", *_SOURCES, *_HUBS),)),
        text("resource", "Its name.", "machine", required=True),
        Column(
            "capacity",
            "How much there is in a period.",
            required=True,
            synonyms=("available", "hours", "minutes"),
            measure="resource",
        ),
        replace(_PERIOD, spans=("capacity",)),
    ),
    key=("site", "resource", "period"),
    synonyms=("resource", "machines"),
)
USAGE = Table(
    "usage",
    "What a product uses of each of the `resources`. Without a row, it uses none.",
    (
        text("resource", "The resource.", "machine", required=True, heads="quantity"),
        replace(_SINGLE_PRODUCT, heads="quantity"),
        Column(
            "quantity",
            "How much of it one unit takes.",
            required=True,
            synonyms=("usage", "hours", "minutes"),
            ambiguous=("rate",),
            measure="usage",
        ),
        text("site", "Empty means every site that has the resource.", "facility", of="sites"),
        replace(_PERIOD, spans=("quantity",)),
    ),
    key=("resource", "product", "site", "period"),
    synonyms=("resource usage",),
)
SITE_PERIODS = Table(
    "site_periods",
    "A site's numbers in one period, in place of those in `sites`.",
    (
        _SITE,
        replace(
            _PERIOD,
            help="The period.",
            required=True,
            synonyms=_PERIOD.if_needed,
            if_needed=(),
            spans=("capacity", "unit_cost"),
        ),
        replace(_capacity("The most throughput."), help="The most throughput.", default=""),
        replace(_unit_cost("Paid on each unit of throughput."), default=""),
        _least_volume("The least throughput if it is open."),
        _HOLDING_COST,
        replace(_STORAGE, help="The most weight that it holds."),
    ),
    key=("site", "period"),
)
SIZES = Table(
    "sizes",
    "Size options, or tiers of cost by volume. An open site takes one of its own, or up to its "
    "`max_sizes`.",
    (
        _SITE,
        text("size", "A name for the option.", "option", required=True),
        _quantity("capacity", "The most throughput at this size.", required=True),
        _fixed_cost("Added to the site's own."),
        replace(_unit_cost("On each unit at this size, added to the site's own."), default=""),
        _least_volume("The least throughput at this size."),
    ),
    key=("site", "size"),
)
LIMITS = Table(
    "limits",
    "Limits on the design.",
    (
        Column(
            "limit",
            "Spending is the fixed costs of sites and lanes, fortification and capacity bought.",
            "text",
            True,
            choices={
                "spending": ("budget",),
                "open_sources": ("sources",),
                "open_plants": ("plants",),
                "open_hubs": ("hubs",),
                "open_markets": ("markets",),
            },
        ),
        Column(
            "least", "The fewest open sites.", "whole", synonyms=("min", "minimum"), measure="mixed"
        ),
        Column(
            "most", "The most open sites, or money.", synonyms=("max", "maximum"), measure="mixed"
        ),
    ),
    key=("limit",),
)
SCENARIOS = scenarios_table(
    "Without it, scenarios come from `outages` or `failure_probability`, or nothing fails."
)
DISRUPTIONS = Table(
    "disruptions",
    "What fails in each scenario. A link is a lane or a leg of a route, in one direction.",
    (
        text("scenario", "The scenario.", required=True, of="scenarios"),
        *_FAILURE,
        text(
            "start",
            "Its first period; the first of all if empty.",
            "start period",
            "start date",
            "start week",
            "start month",
        ),
        text(
            "end",
            "Its last period, in place of a `duration`.",
            *("end period", "end date", "end week", "end month", "until"),
        ),
        Column(
            "duration",
            "How many periods it lasts; to the end if empty.",
            unlimited=True,
            measure="periods",
        ),
    ),
    key=("scenario", "site", "origin", "destination", "start"),
    synonyms=("disruption", "failures"),
)
OUTAGES = Table(
    "outages",
    "Past outages, counted into scenarios. Each period is equally likely, so give a calm period a "
    "row with nothing else in it.",
    (
        text("period", "Any label.", "date", "week", "month", "year", required=True),
        *(replace(c, synonyms=_ENDS.get(c.name, c.synonyms)) for c in _FAILURE),
    ),
    key=("period", "site", "origin", "destination"),
    synonyms=("outage",),
)
STOCKS = Table(
    "stocks",
    "Emergency stock that may be held. It takes up its hub's capacity.",
    (
        text("stock", "A name of its own.", "name", required=True),
        text("hub", "Where it is held.", "site", required=True, of="sites", roles=("hub",)),
        _price("holding_cost", "For each unit that a scenario leaves unused.", required=True),
        text(
            "source",
            "Who fills it, and so must be open. Any source if empty.",
            of="sites",
            roles=("source",),
        ),
        _SINGLE_PRODUCT,
        Column(
            "usable",
            "If empty, `source_down` where there is a source, else `any_disruption`.",
            "text",
            choices={"source_down": (), "any_disruption": ("disruption",), "always": ()},
        ),
        _price("extra_cost", "Added to the cost of each unit drawn."),
        _capacity("The most that can be held."),
    ),
    key=("stock",),
    synonyms=("stock", "emergency stock"),
)
STOCK_ROUTES = Table(
    "stock_routes",
    "The routes from a stock. One without rows here reaches every market that its hub does, at the "
    "cost of the cheapest normal delivery by that way.",
    (
        text("stock", "The stock.", required=True, of="stocks"),
        text(
            "destination", "A market.", *_TO, "market", required=True, of="sites", roles=("market",)
        ),
        _unit_cost("For buying the unit and delivering it.", required=True),
        text("via", "Other hubs on the way, separated by `>`. These routes pool the stock."),
    ),
    key=("stock", "destination", "via"),
    synonyms=("emergency routes",),
)
LINKS = Table(
    "links",
    "Times on the legs of routes.",
    (_ORIGIN, _DESTINATION, *_times("on this leg")),
    key=("origin", "destination"),
)

SCHEMA = (
    *(SITES, ROUTES, DEMAND, SCENARIOS, DISRUPTIONS, ROUTE_COSTS, RATES, SAMPLES, SUPPLY),
    *(SIZES, LIMITS, OUTAGES, STOCKS, STOCK_ROUTES, LINKS),
    *(PRODUCTS, RECIPES, INVENTORY, RESOURCES, USAGE, SITE_PERIODS),
)

"""The tables of a network."""

import math
from dataclasses import replace
from typing import Any

from robustsc.tables.schema import Column, Measure, Table, scenarios_table, text

_SOURCES = ("supplier", "plant", "factory", "vendor", "mill", "manufacturer")
_HUBS = ("hub", "dc", "warehouse", "depot", "distribution centre", "distribution center", "wh")
_MARKETS = ("market", "customer", "retailer", "store", "shop", "client", "outlet")


def _times(what: str) -> tuple[Column, ...]:
    return (
        Column("fixed_time", f"Time that any shipment takes {what}.", measure="time"),
        Column("unit_time", f"Time that each unit adds {what}.", measure="time"),
        Column("time_tolerance", "How far `unit_time` may be exceeded.", measure="time"),
    )


def _quantity(name: str, help: str, *synonyms: str, hints: str = "", **more: Any) -> Column:
    return Column(
        name, help, synonyms=synonyms, measure="quantity", hints=tuple(hints.split()), **more
    )


def _price(name: str, help: str, *synonyms: str, hints: str = "", **more: Any) -> Column:
    return Column(
        name, help, synonyms=synonyms, measure="price", hints=tuple(hints.split()), **more
    )


def _capacity(help: str) -> Column:
    hints = "capacity cap throughput supply output limit max maximum available production volume"
    hints += " units tonnes tons cases pallets"
    return _quantity(
        "capacity",
        f"{help} Empty means unlimited.",
        "cap",
        hints=hints,
        unlimited=True,
        default="it is unlimited",
    )


def _unit_cost(help: str, required: bool = False) -> Column:
    synonyms = ("cost per unit", "variable cost", *(("cost", "freight") if required else ()))
    hints = "variable unit handling transport shipping rate cost costs"
    return _price("unit_cost", help, *synonyms, hints=hints, required=required, default="it is 0")


def _fixed_cost(help: str, *synonyms: str) -> Column:
    hints = ("fixed", "opening", "setup", "rent", "lease", "capex", "overhead", "investment")
    return Column(
        "fixed_cost", help, synonyms=synonyms, measure="money", hints=hints, default="it is 0"
    )


def _share(name: str, help: str, *synonyms: str, hints: str = "") -> Column:
    return Column(
        name, help, most=1, synonyms=synonyms, measure="share", hints=tuple(hints.split())
    )


def _coordinate(name: str, help: str, most: float, *synonyms: str) -> Column:
    measure: Measure = "degrees" if most < math.inf else "distance"
    return Column(
        name,
        help,
        least=-most,
        most=most,
        synonyms=synonyms,
        measure=measure,
        hints=(name, *synonyms),
    )


_FROM, _TO = ("from", "source", "start"), ("to", "dest", "target", "end")
_ORIGIN = text(
    "origin",
    "A source or a hub.",
    *_FROM,
    required=True,
    of="sites",
    fallbacks=(("ship from", *_SOURCES), _HUBS),
    roles=("source", "hub"),
)
_DESTINATION = text(
    "destination",
    "A hub or a market.",
    *_TO,
    required=True,
    of="sites",
    fallbacks=(("ship to", *_MARKETS), _HUBS),
    roles=("hub", "market"),
)
_VIA = text(
    "via", "The hubs on the way, separated by `>`. A lane has none.", "through", fallbacks=(_HUBS,)
)
_PRODUCT = text("product", "Empty means every product.", "sku", "item")
_OWN_PRODUCT = text("product", "Needed where there are several.", "sku", "item")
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
_LOSS = _share(
    "loss", "The share of capacity lost; 1 if empty.", "severity", hints="loss lost impact"
)
_FAILURE = (
    text("site", "The site that is hit. Leave it empty for a link.", "facility", of="sites"),
    text("origin", "The start of the link that is hit.", *_FROM, of="sites"),
    text("destination", "The end of the link that is hit.", *_TO, of="sites"),
    _LOSS,
)

ROLES = {
    "source": ("supplier", "plant", "factory", "sources"),
    "hub": ("dc", "warehouse", "depot", "distribution centre", "distribution center", "hubs"),
    "market": ("customer", "retailer", "store", "markets"),
}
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
    "Every place, whether it exists or is only a candidate.",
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
        Column("role", "", "text", True, choices=ROLES, synonyms=("type", "kind")),
        Column(
            "status",
            "If empty, `candidate` where there is a fixed cost or sizes, else `open`.",
            "text",
            choices={"candidate": ("optional",), "open": ("existing",), "closed": ()},
        ),
        _fixed_cost("Paid if the site is open.", "opening cost"),
        _capacity("The most throughput."),
        _price("capacity_cost", "If given, capacity is bought in advance, up to `capacity`."),
        _unit_cost("Paid on each unit of throughput."),
        _share(
            "failure_probability",
            "Used where there is no table of scenarios.",
            hints="failure probability disruption outage risk reliability",
        ),
        text("failure_group", "Sites of one group fail together, with one probability."),
        _coordinate("latitude", "Degrees north.", 90, "lat"),
        _coordinate("longitude", "Degrees east.", 180, "lon", "lng", "long"),
        _coordinate("x", "On a plane, in the unit of distance of `rates`.", math.inf, "easting"),
        _coordinate("y", "With `x`, in place of latitude and longitude.", math.inf, "northing"),
        *_times("here"),
    ),
    required=True,
    key=("site",),
    synonyms=("site", "facilities", "locations", "nodes"),
    hints=("capacity", "capacities", "fixed", "facility", "coordinates"),
)
ROUTES = Table(
    "routes",
    "Lanes and whole routes. It may be a matrix of unit costs, either way round and by product.",
    (
        _ORIGIN,
        _DESTINATION,
        _unit_cost("For the whole route.", required=True),
        _VIA,
        replace(_PRODUCT, heads="unit_cost"),
        _capacity("On a row without a product, it is shared by all that take the route."),
        *_times("on this route"),
    ),
    key=("origin", "destination", "via", "product"),
    synonyms=("route", "lanes", "arcs"),
    wide=True,
    hints=("freight", "transport", "shipping", "inbound", "outbound", "cost", "tariff"),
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
        text("origin", "A site, or a role for all its sites.", *_FROM, required=True),
        text("destination", "A site, or a role for all its sites.", *_TO, required=True),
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
            hints=("max", "maximum", "distance", "km", "miles", "radius"),
        ),
        Column(
            "min_distance",
            "No shorter lane is made.",
            measure="distance",
            hints=("from", "min", "over"),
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
            hints="demand forecast volume qty units orders sales requirement",
        ),
        _quantity(
            "sd",
            "With `mean`, normal demand.",
            "std",
            "stdev",
            "standard deviation",
            hints="sigma dev deviation std",
        ),
        _quantity("low", "With `high`, uniform demand.", "min", "minimum", hints="lower"),
        _quantity("high", "The most that uniform demand can be.", "max", "maximum", hints="upper"),
        Column(
            "distribution",
            "`lognormal` and `gamma` take demand's own `mean` and `sd`; `empirical` takes "
            "`samples`.",
            "text",
            choices=DISTRIBUTIONS,
        ),
        replace(_OWN_PRODUCT, heads="mean"),
        text(
            "scenario",
            "The row holds in this scenario only, and takes what it leaves empty from the row "
            "without a scenario.",
            of="scenarios",
            heads="mean",
        ),
        _price(
            "price",
            "For each unit sold.",
            "unit price",
            "selling price",
            hints="price revenue margin",
            default="cost is minimised",
        ),
        _price(
            "shortage_cost",
            "For each unit of demand not met. Without prices, demand must be met unless it has "
            "this or `min_fill_rate`.",
            *("penalty", "lost sale cost", "stockout cost"),
            hints="shortage penalty lost stockout backorder unmet emergency",
        ),
        _price(
            "salvage",
            "For each unit unsold; negative for a cost.",
            "salvage value",
            hints="salvage scrap residual",
            least=-math.inf,
        ),
        _share(
            "min_fill_rate",
            "The least share of demand to be met, in every scenario. With prices, a closed market "
            "is exempt.",
            *("fill rate", "service level"),
            hints="fill service sla",
        ),
    ),
    key=("market", "product", "scenario"),
    synonyms=("demands",),
    hints=("forecast", "orders", "sales", "prices"),
)
SAMPLES = Table(
    "samples",
    "Demand history: equally likely values, for markets whose demand has no `mean` or `high`.",
    (
        _MARKET,
        _quantity("quantity", "One observation.", "demand", "value", required=True),
        _OWN_PRODUCT,
        text("period", "A label for the observation.", "date", "week", "month", "year"),
    ),
    synonyms=("demand history", "history"),
)
SUPPLY = Table(
    "supply",
    "What a source makes. A source without rows here makes every product.",
    (
        text(
            "source",
            "The source.",
            "site",
            "plant",
            "supplier",
            required=True,
            of="sites",
            fallbacks=(("origin", *_SOURCES),),
            roles=("source",),
        ),
        text("product", "The product.", "sku", "item", required=True),
        _capacity("For this product, within the site's own."),
        _unit_cost("Added to the site's own."),
    ),
    key=("source", "product"),
    hints=("production", "bom", "recipes"),
)
SIZES = Table(
    "sizes",
    "Size options. An open site takes exactly one of its own.",
    (
        text("site", "The site.", "facility", required=True, of="sites"),
        text("size", "A name for the option.", "option", required=True),
        _quantity("capacity", "The most throughput at this size.", required=True),
        _fixed_cost("Added to the site's own."),
    ),
    key=("site", "size"),
    hints=("tiers",),
)
LIMITS = Table(
    "limits",
    "Limits on the design.",
    (
        Column(
            "limit",
            "Spending is fixed costs plus capacity bought.",
            "text",
            True,
            choices={
                "spending": ("budget",),
                "open_sources": ("sources",),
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
    hints=("budget", "constraints"),
)
SCENARIOS = scenarios_table(
    "Without it, scenarios come from `outages` or `failure_probability`, or nothing fails."
)
DISRUPTIONS = Table(
    "disruptions",
    "What fails in each scenario. A link is a lane or a leg of a route, in one direction.",
    (text("scenario", "The scenario.", required=True, of="scenarios"), *_FAILURE),
    key=("scenario", "site", "origin", "destination"),
    synonyms=("disruption", "failures"),
)
OUTAGES = Table(
    "outages",
    "Past outages, counted into scenarios. Each period is equally likely, so give a calm period a "
    "row with nothing else in it.",
    (text("period", "Any label.", "date", "week", "month", "year", required=True), *_FAILURE),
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
        _OWN_PRODUCT,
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
)

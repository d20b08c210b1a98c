"""The tables of a network."""

import math

from robustsc.tables.schema import Column, Table, scenarios_table, text


def _times(what: str) -> tuple[Column, ...]:
    return (
        Column("fixed_time", f"Time that any shipment takes {what}."),
        Column("unit_time", f"Time that each unit adds {what}."),
        Column("time_tolerance", "How far `unit_time` may be exceeded."),
    )


def _capacity(help: str) -> Column:
    return Column("capacity", f"{help} Empty means unlimited.", unlimited=True, synonyms=("cap",))


def _unit_cost(help: str, required: bool = False) -> Column:
    synonyms = ("cost per unit", "variable cost", *(("cost", "freight") if required else ()))
    return Column("unit_cost", help, required=required, synonyms=synonyms)


_FROM, _TO = ("from", "source", "start"), ("to", "dest", "target", "end")
_ORIGIN = text("origin", "A source or a hub.", *_FROM, required=True, of="sites")
_DESTINATION = text("destination", "A hub or a market.", *_TO, required=True, of="sites")
_VIA = text("via", "The hubs on the way, separated by `>`. A lane has none.", "through")
_PRODUCT = text("product", "Empty means every product.", "sku", "item")
_OWN_PRODUCT = text("product", "Needed where there are several.", "sku", "item")
_MARKET = text(
    "market", "The site that has the demand.", "customer", "site", required=True, of="sites"
)
_FIXED_COST = Column("fixed_cost", "Paid if the site is open.", synonyms=("opening cost",))
_LOSS = Column("loss", "The share of capacity lost; 1 if empty.", most=1, synonyms=("severity",))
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
        text("site", "A name of its own.", "name", "facility", "location", required=True),
        Column("role", "", "text", True, choices=ROLES, synonyms=("type", "kind")),
        Column(
            "status",
            "If empty, `candidate` where there is a fixed cost or sizes, else `open`.",
            "text",
            choices={"candidate": ("optional",), "open": ("existing",), "closed": ()},
        ),
        _FIXED_COST,
        _capacity("The most throughput."),
        Column("capacity_cost", "If given, capacity is bought in advance, up to `capacity`."),
        _unit_cost("Paid on each unit of throughput."),
        Column("failure_probability", "Used where there is no table of scenarios.", most=1),
        text("failure_group", "Sites of one group fail together, with one probability."),
        Column("latitude", "Degrees north.", least=-90, most=90, synonyms=("lat",)),
        Column("longitude", "Degrees east.", least=-180, most=180, synonyms=("lon", "lng", "long")),
        *_times("here"),
    ),
    required=True,
    key=("site",),
    synonyms=("site", "facilities", "locations", "nodes"),
)
ROUTES = Table(
    "routes",
    "Lanes and whole routes. Without further columns it may be a matrix of unit costs, with a row "
    "for each origin and a column for each destination.",
    (
        _ORIGIN,
        _DESTINATION,
        _unit_cost("For the whole route.", required=True),
        _VIA,
        _PRODUCT,
        _capacity("Shared by all the row's products."),
        *_times("on this route"),
    ),
    key=("origin", "destination", "via", "product"),
    synonyms=("route", "lanes", "arcs"),
    wide=True,
)
ROUTE_COSTS = Table(
    "route_costs",
    "Lanes as a matrix, with a row for each origin, a column for each destination and an empty "
    "cell where there is none. A row of `routes` takes precedence.",
    (_ORIGIN, _DESTINATION, _unit_cost("The matrix's cell.", required=True)),
    key=("origin", "destination"),
    synonyms=("costs", "cost matrix", "freight costs"),
    wide=True,
)
RATES = Table(
    "rates",
    "Lanes made from coordinates, by great-circle distance. Listed lanes and earlier rows take "
    "precedence.",
    (
        text("origin", "A site, or a role for all its sites.", *_FROM, required=True),
        text("destination", "A site, or a role for all its sites.", *_TO, required=True),
        Column("rate", "The cost of moving one unit over one unit of distance.", required=True),
        Column(
            "distance_unit",
            "`km` if empty.",
            "text",
            choices={"km": ("kilometres", "kilometers"), "mile": ("mi", "miles")},
            synonyms=("unit",),
        ),
        Column("max_distance", "No longer lane is made.", unlimited=True),
        _unit_cost("Added whatever the distance."),
        _PRODUCT,
    ),
    key=("origin", "destination", "product"),
    synonyms=("rate", "lane rates"),
)
DEMAND = Table(
    "demand",
    "Demand by market and product. With prices the model maximises profit, and without them it "
    "minimises cost.",
    (
        _MARKET,
        Column("mean", "On its own, known demand.", synonyms=("demand", "quantity", "average")),
        Column(
            "sd", "With `mean`, normal demand.", synonyms=("std", "stdev", "standard deviation")
        ),
        Column("low", "With `high`, uniform demand.", synonyms=("min", "minimum")),
        Column("high", "The most that uniform demand can be.", synonyms=("max", "maximum")),
        Column(
            "distribution",
            "`lognormal` and `gamma` take demand's own `mean` and `sd`; `empirical` takes "
            "`samples`.",
            "text",
            choices=DISTRIBUTIONS,
        ),
        _OWN_PRODUCT,
        text(
            "scenario",
            "The row holds in this scenario only, and takes what it leaves empty from the row "
            "without a scenario.",
            of="scenarios",
        ),
        Column("price", "For each unit sold.", synonyms=("unit price", "selling price")),
        Column(
            "shortage_cost",
            "For each unit of demand not met. Without prices, demand must be met unless it has "
            "this or `min_fill_rate`.",
            synonyms=("penalty", "lost sale cost", "stockout cost"),
        ),
        Column(
            "salvage",
            "For each unit unsold; negative for a cost.",
            least=-math.inf,
            synonyms=("salvage value",),
        ),
        Column(
            "min_fill_rate",
            "The least share of demand to be met, in every scenario. With prices, a closed market "
            "is exempt.",
            most=1,
            synonyms=("fill rate", "service level"),
        ),
    ),
    key=("market", "product", "scenario"),
    synonyms=("demands",),
)
SAMPLES = Table(
    "samples",
    "Demand history: equally likely values, for markets whose demand has no `mean` or `high`.",
    (
        _MARKET,
        Column("quantity", "One observation.", required=True, synonyms=("demand", "value")),
        _OWN_PRODUCT,
        text("period", "A label for the observation.", "date", "week", "month", "year"),
    ),
    synonyms=("demand history", "history"),
)
SUPPLY = Table(
    "supply",
    "What a source makes. A source without rows here makes every product.",
    (
        text("source", "The source.", "site", "plant", "supplier", required=True, of="sites"),
        text("product", "The product.", "sku", "item", required=True),
        _capacity("For this product, within the site's own."),
        _unit_cost("Added to the site's own."),
    ),
    key=("source", "product"),
)
SIZES = Table(
    "sizes",
    "Size options. An open site takes exactly one of its own.",
    (
        text("site", "The site.", "facility", required=True, of="sites"),
        text("size", "A name for the option.", "option", required=True),
        Column("capacity", "The most throughput at this size.", required=True),
        Column("fixed_cost", "Added to the site's own."),
    ),
    key=("site", "size"),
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
        Column("least", "The fewest open sites.", "whole", synonyms=("min", "minimum")),
        Column("most", "The most open sites, or money.", synonyms=("max", "maximum")),
    ),
    key=("limit",),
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
        text("hub", "Where it is held.", "site", required=True, of="sites"),
        Column("holding_cost", "For each unit that a scenario leaves unused.", required=True),
        text("source", "Who fills it, and so must be open. Any source if empty.", of="sites"),
        _OWN_PRODUCT,
        Column(
            "usable",
            "If empty, `source_down` where there is a source, else `any_disruption`.",
            "text",
            choices={"source_down": (), "any_disruption": ("disruption",), "always": ()},
        ),
        Column("extra_cost", "Added to the cost of each unit drawn."),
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
        text("destination", "A market.", *_TO, "market", required=True, of="sites"),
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

"""The tables of the resellers' game."""

from robustsc.games.schema import DESTINATION, ORIGIN, PERIOD, SITE, UNIT_COST, roles
from robustsc.tables.schema import Column, Table, scenarios_table, text

_PRODUCT = text("product", "Empty means every product.", of="products")
_SCENARIO = text("scenario", "Empty means every scenario.", of="scenarios")
_RESELLER = text("reseller", "The reseller.", "site", required=True, of="sites")

SCHEMA = (
    Table(
        "sites",
        "The one producer, its distribution centres, the resellers and the outside suppliers.",
        (
            SITE,
            roles("producer", "centre", "reseller", "supplier", centre=("center", "dc", "hub")),
            Column(
                "fixed_cost",
                "A centre that has one, even of 0, is a candidate; one without exists.",
            ),
            Column(
                "capacity",
                "The most that a centre or reseller takes from the producer in a period. Empty "
                "means unlimited.",
                unlimited=True,
            ),
            Column("holding_cost", "For each unit at a centre at the end of a period."),
            Column("min_order", "The least that a reseller takes from the producer in a period."),
        ),
        required=True,
        key=("site",),
    ),
    Table(
        "products",
        "What is sold.",
        (
            text("product", "A name of its own.", "name", required=True),
            Column(
                "max_price",
                "The retail price, unless `prices` gives a lower one.",
                required=True,
                synonyms=("price",),
            ),
            Column("min_price", "The lowest price that may be set."),
        ),
        required=True,
        key=("product",),
    ),
    Table(
        "routes",
        "From the producer to centres, from centres to resellers, and from suppliers to resellers. "
        "The first includes the cost of production, and the last is what a reseller pays.",
        (
            ORIGIN,
            DESTINATION,
            UNIT_COST,
            text("route", "Tells apart the routes of one link."),
            _PRODUCT,
        ),
        required=True,
        key=("origin", "destination", "route", "product"),
        synonyms=("lanes",),
        wide=True,
    ),
    Table(
        "demand",
        "All of it must be met, by the producer or from outside.",
        (
            _RESELLER,
            Column("quantity", "In one period.", required=True, synonyms=("demand",)),
            _PRODUCT,
            PERIOD,
            _SCENARIO,
        ),
        required=True,
        key=("reseller", "product", "period", "scenario"),
    ),
    Table(
        "supply",
        "Limits on the producer and the suppliers. Without a row there is none.",
        (
            text("site", "The producer or a supplier.", required=True, of="sites"),
            Column("capacity", "For each product and period.", required=True),
            _PRODUCT,
        ),
        key=("site", "product"),
    ),
    Table(
        "prices",
        "Retail prices that the producer has fixed.",
        (_RESELLER, Column("price", "Within the product's range.", required=True), _PRODUCT),
        key=("reseller", "product"),
    ),
    scenarios_table("Without it, nothing fails."),
    Table(
        "disruptions",
        "Damage to centres, and routes that are cut.",
        (
            text("scenario", "The scenario.", required=True, of="scenarios"),
            text("site", "The centre that is damaged. Leave it empty for a route.", of="sites"),
            Column("loss", "The share of the centre's capacity lost; 1 if empty.", most=1),
            text("origin", "The start of the route that is cut.", "from", of="sites"),
            text("destination", "Its end.", "to", of="sites"),
            text("route", "Empty means all the routes of the link."),
            PERIOD,
        ),
        key=("scenario", "site", "origin", "destination", "route", "period"),
    ),
    Table(
        "parameters",
        "One row.",
        (
            Column(
                "commission",
                "The resellers' share of the price of the producer's goods.",
                required=True,
                most=1,
            ),
            Column(
                "budget",
                "The most that new centres may cost. Empty means no limit.",
                unlimited=True,
            ),
        ),
        required=True,
    ),
)

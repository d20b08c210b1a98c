"""The tables of the closed-loop game."""

from robustsc.games.schema import DESTINATION, ORIGIN, PERIOD, SITE, UNIT_COST, roles
from robustsc.tables.schema import Column, Table, scenarios_table, text

SCHEMA = (
    Table(
        "sites",
        "Every place in the loop.",
        (
            SITE,
            roles(
                *("supplier", "plant", "centre", "market", "inspection", "recycler", "dump"),
                centre=("center", "dc", "hub"),
                market=("customer",),
                dump=("disposal",),
            ),
            Column(
                "fixed_cost",
                "With one, even of 0, a supplier needs a contract, and a centre or inspection "
                "site is new. Only new centres lend, and only the others borrow.",
            ),
            Column(
                "capacity",
                "In one period: a supplier's for each material, a plant's output, and the intake "
                "of a centre or inspection site. It also limits a centre's stock and net "
                "outflow. Empty means unlimited.",
                unlimited=True,
            ),
            Column("unit_cost", "For each unit that a plant makes."),
            Column(
                "material_capacity",
                "The most material that a plant takes in, and the most that it holds.",
                unlimited=True,
            ),
            Column(
                "holding_cost",
                "For each unit of material at a plant, or of product at a centre, at the end of "
                "a period.",
            ),
            Column(
                "loss_mean",
                "The mean of the normal share of capacity that an existing centre loses.",
                most=1,
            ),
            Column("loss_sd", "Its standard deviation.", most=1),
        ),
        required=True,
        key=("site",),
    ),
    Table(
        "materials",
        "What the product is made of.",
        (
            text("material", "A name of its own.", "name", required=True),
            Column("per_product", "Units in one product.", required=True),
            Column(
                "reuse_fraction", "Units that one return gives straight back to a plant.", most=1
            ),
            Column(
                "recycle_fraction",
                "Units that it gives through a recycler. What is left of all materials' "
                "fractions is dumped.",
                most=1,
            ),
        ),
        required=True,
        key=("material",),
    ),
    Table(
        "routes",
        "Supplier to plant to centre to market; new centre to existing one; market to inspection; "
        "inspection to plant, recycler or dump; and recycler to plant. Costs include purchase, "
        "buying back and inspection.",
        (
            ORIGIN,
            DESTINATION,
            UNIT_COST,
            text("material", "Empty means every material, or the product.", of="materials"),
        ),
        required=True,
        key=("origin", "destination", "material"),
        synonyms=("lanes",),
        wide=True,
    ),
    Table(
        "demand",
        "At prices p and r, the leader sells base − slope × p + cross_slope × r, and its rival "
        "rival_base − rival_slope × r + cross_slope × p.",
        (
            text("market", "The market.", "site", required=True, of="sites"),
            Column("base", "The leader's demand at prices of zero.", required=True),
            Column("rival_base", "The rival's.", required=True),
            Column(
                "slope",
                "Sales lost to a unit rise in the leader's own price.",
                required=True,
                least=1e-30,
            ),
            Column("rival_slope", "The same for the rival.", required=True, least=1e-30),
            Column(
                "cross_slope", "Sales gained from a unit rise in the other's price.", required=True
            ),
            Column("rival_cost", "The rival's cost for each unit.", required=True),
            Column("min_price", "The lowest price that the leader may set."),
            PERIOD,
        ),
        required=True,
        key=("market", "period"),
    ),
    scenarios_table("Without it, nothing fails."),
    Table(
        "disruptions",
        "Suppliers that deliver nothing.",
        (
            text("scenario", "The scenario.", required=True, of="scenarios"),
            text("site", "The supplier.", "supplier", required=True, of="sites"),
            PERIOD,
        ),
        key=("scenario", "site", "period"),
    ),
    Table(
        "parameters",
        "One row.",
        (
            Column(
                "return_fraction",
                "The share of sales that comes back in the same period.",
                required=True,
                most=1,
            ),
            Column(
                "rival_capacity",
                "The most that the rival sells in a period. Empty means unlimited.",
                unlimited=True,
            ),
            Column(
                "loss_correlation",
                "Between the losses of any two existing centres.",
                least=-1,
                most=1,
            ),
        ),
        required=True,
    ),
)


PRICES = Table(
    "prices",
    "The leader's prices. An empty label stands for all.",
    (Column("price", "", required=True), text("market", ""), PERIOD, text("scenario", "")),
    required=True,
    key=("market", "period", "scenario"),
)

"""The tables of the opportunistic game."""

from robustsc.games.schema import DESTINATION, ORIGIN, SITE, UNIT_COST
from robustsc.tables.schema import Column, Table, text

SCHEMA = (
    Table(
        "sites",
        "Possible partners. One is chosen in each echelon, and those of the last are retailers.",
        (
            SITE,
            Column("echelon", "Counted from 1.", "whole", True, least=1, synonyms=("tier",)),
            Column("unit_cost", "For processing a unit.", synonyms=("processing cost",)),
            Column("capacity", "Empty means unlimited.", unlimited=True),
        ),
        required=True,
        key=("site",),
        synonyms=("partners",),
    ),
    Table(
        "routes",
        "Possible alliances, from one echelon to the next.",
        (
            ORIGIN,
            DESTINATION,
            UNIT_COST,
            Column("fixed_cost", "For forming the alliance.", synonyms=("alliance cost",)),
        ),
        key=("origin", "destination"),
        synonyms=("links", "lanes"),
        wide=True,
    ),
    Table(
        "demand",
        "Equally likely observations.",
        (Column("quantity", "One observation.", required=True, synonyms=("demand",)),),
        required=True,
    ),
    Table(
        "cost_samples",
        "Equally likely observations of each retailer's costs.",
        (
            text("retailer", "A site of the last echelon.", "site", required=True, of="sites"),
            Column("delivery_cost", "For each unit delivered.", required=True),
            Column("backorder_cost", "For each unit not delivered.", required=True),
        ),
        required=True,
    ),
    Table(
        "parameters",
        "One row.",
        (
            Column(
                "min_fill_rate",
                "The least share of demand that is delivered.",
                required=True,
                most=1,
                synonyms=("fill rate",),
            ),
        ),
        required=True,
    ),
)

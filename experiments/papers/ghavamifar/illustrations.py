"""Table 1 and Figure 1: the instances."""

import pandas as pd

import robustsc as rs
from experiments.ledger import Ledger


def inputs(ledger: Ledger, game: rs.games.Resellers) -> None:
    sites, routes = game.sites, game.routes
    centres = sites[sites.role == "centre"]
    sizes = {
        "existing_centres": centres.fixed_cost.isna().sum(),
        "candidates": centres.fixed_cost.notna().sum(),
        "resellers": (sites.role == "reseller").sum(),
        "suppliers": (sites.role == "supplier").sum(),
        "routes_per_link": routes.route[routes.route != ""].nunique(),
        "products": len(game.products),
        "periods": game.demand.period.nunique(),
        "scenarios": len(game.scenarios),
    }
    ledger.add(
        "Table 1",
        "the size of the instances",
        "input",
        table=pd.DataFrame([sizes]),
        assumptions=["The paper omits the number of suppliers, and we take three."],
    )
    figure = rs.report.diagram(rs.cases.random_resellers(2, 2, 5, suppliers=2))
    ledger.add(
        "Figure 1",
        "the structure of the supply chain",
        "input",
        figure=figure,
        assumptions=["The chain is smaller than that of Table 1, with one line for each link."],
    )

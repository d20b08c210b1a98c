"""Tables 1 and 2 and Figures 1 to 3: the data, and the chords."""

import numpy as np
import pandas as pd

import robustsc as rs
from experiments.figures import panels
from experiments.ledger import Ledger, claim


def inputs(ledger: Ledger) -> None:
    tea = rs.cases.tea()
    demand = tea.tables["demand"].merge(
        tea.sites[["site", "fixed_cost"]].rename(columns={"site": "market"})
    )
    ledger.add("Table 1", "routes and their unit costs", "input", table=tea.tables["routes"])
    ledger.add(
        "Table 2",
        "markets and their demand",
        "input",
        table=demand,
        assumptions=["The paper's Jiaying is read as Jiaxing."],
    )
    sample = rs.report.diagram(rs.cases.random_network(3, 3, 5, None), layout="layers")
    ledger.add(
        "Figure 1",
        "a network of three echelons",
        "input",
        figure=sample,
        assumptions=["The network is our own illustration, drawn at random."],
    )
    ledger.add(
        "Figure 3",
        "the tea company's potential network",
        "input",
        figure=rs.report.diagram(tea),
        note="These are the legs of Table 1's twelve routes. No other path along them exists.",
    )


def chords(ledger: Ledger) -> None:
    demand, error = rs.demand.Normal(700, 5), 0.25
    points = rs.demand.Chords(error).breakpoints(demand)
    grid = np.linspace(points[0], points[-1], 2001)
    exact, heights = demand.expected_leftover(grid), demand.expected_leftover(points)
    excess = np.interp(grid, points, heights) - exact
    figure, (top, bottom) = panels(
        ["The curve and its chords", "Their error"], (6, 4.6), 2, sharex=True, height_ratios=[3, 1]
    )
    top.plot(grid, exact, marker="", label="Exact")
    top.plot(points, heights, linestyle="--", linewidth=1, label="Golden-section chords")
    top.set(ylabel="Expected leftover (boxes)", xlim=(685, 715), ylim=(-0.6, 16))
    top.legend()
    bottom.plot(grid, excess, marker="", color=rs.report.COLOURS["orange"])
    bottom.axhline(error, color=rs.report.COLOURS["grey"], linestyle=":")
    bottom.set(xlabel="Boxes shipped to Hangzhou", ylabel="Error")
    ledger.add(
        "Figure 2",
        "piecewise linearisation",
        "input",
        figure=figure,
        table=pd.DataFrame({"shipped": points, "expected_leftover": heights}),
        checks=[
            claim(
                f"the chords overstate by at most {error}",
                excess.max() <= error,
                f"{excess.max():.3f}",
                "ours",
            )
        ],
        assumptions=["The paper's curve is generic. Ours is the expected leftover in Hangzhou."],
    )

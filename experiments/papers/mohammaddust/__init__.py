"""Mohammaddust et al. (2017): lean and responsive designs for a gear-pin maker."""

from typing import Any

import numpy as np
import pandas as pd

import robustsc as rs
from experiments.figures import panels
from experiments.ledger import Ledger, claim
from experiments.papers.mohammaddust import model
from experiments.papers.mohammaddust.designs import case_study, sample_problems
from experiments.papers.mohammaddust.robust import p_robustness

# Suppliers, hubs, markets and normal paths, then the published seconds for one and two objectives.
SIZES = [
    ((2, 2, 4, 7), 1, 1),
    ((2, 3, 9, 25), 1, 17),
    ((2, 4, 12, 46), 1, 221),
    ((2, 5, 16, 90), 80, 22235),
    ((3, 6, 19, 120), 231, 41573),
    ((3, 7, 23, 160), 612, 69165),
    ((3, 9, 27, 210), 2244, 134528),
    ((4, 10, 30, 270), 7553, np.nan),
]
SECOND_OBJECTIVE = rs.require.Responsiveness(lead_time=5, shortfall=0.005, gamma=2)


def run(ledger: Ledger) -> None:
    inputs(ledger)
    approximations(ledger)
    case_study(ledger)
    sample_problems(ledger)
    p_robustness(ledger)
    run_times(ledger)


def inputs(ledger: Ledger) -> None:
    case = rs.cases.gear_pin()
    paths = pd.concat([case.routes.assign(stock=""), case.stock_routes.assign(origin="")])
    columns = ["fixed_time", "unit_time", "time_tolerance"]
    links = case.links.assign(where=case.links.origin + " → " + case.links.destination)
    times = pd.concat([case.sites.rename(columns={"site": "where"}), links])[["where", *columns]]
    ledger.add(
        "Table 3",
        "path costs",
        "input",
        table=paths[["origin", "stock", "via", "destination", "unit_cost"]],
    )
    ledger.add(
        "Table 4",
        "times",
        "input",
        table=times.dropna(subset="unit_time"),
        assumptions=["The transfer between the two centres takes as long either way."],
    )
    sample = rs.cases.random_path_network(2, 3, 5, 14)
    no_plant = "The one manufacturer, which every normal path passes, is not drawn."
    own_sample = "The network is one that we generated, not the paper's."
    for first, name, network, assumptions in (
        (1, "a sample network", sample, [own_sample, no_plant]),
        (6, "the case", case, [no_plant]),
    ):
        listed = network.stock_routes
        kinds = {
            "normal": listed[:0],
            "own-stock": listed[listed.via == ""],
            "pooled": listed[listed.via != ""],
        }
        for k, (kind, routes) in enumerate(kinds.items()):
            figure = rs.report.diagram(network.replace(stock_routes=routes, links=None))
            ledger.add(
                f"Figure {first + k}",
                f"{kind} paths of {name}",
                "input",
                figure=figure,
                assumptions=assumptions,
            )


def approximations(ledger: Ledger) -> None:
    for item, name, demand, ends, pieces in (
        ("Figure 4", "normal", rs.demand.Normal(100, 10), (70, 130), 5),
        ("Figure 5", "uniform", rs.demand.Uniform(70, 130), (70, 130), 4),
    ):
        grid, points = np.linspace(*ends, 300), np.linspace(*ends, pieces + 1)
        figure, sides = panels(["The distribution function", "Its integral"], (7, 3.1))
        for ax, curve, words in zip(
            sides,
            (demand.cdf, demand.expected_leftover),
            ("Probability", "Expected leftover"),
            strict=True,
        ):
            ax.plot(grid, curve(grid), marker="", label="Exact")
            ax.set(xlabel="Quantity", ylabel=words)
        sides[1].plot(
            points,
            demand.expected_leftover(points),
            linestyle="--",
            linewidth=1,
            label=f"{pieces} chords",
        )
        sides[1].legend()
        assumptions = [
            "The paper's caption names the distribution function. We approximate its integral, "
            "which is the convex term of the objective.",
            "The pieces are chords of equal width, where the paper fits lines by regression.",
            "The mean of 100 and the spread are ours.",
        ]
        title = f"approximation for {name} demand"
        ledger.add(item, title, "input", figure=figure, assumptions=assumptions)


def solve_printed(
    network: rs.Network,
    second: rs.require.Responsiveness | None = None,
    time_limit: float | None = None,
) -> rs.Certificate:
    weights = (second.lead_time, second.shortfall, second.gamma or 4) if second else (0, 0, 4)
    return rs.solve(model.model(network, *weights), time_limit=time_limit)


def run_times(ledger: Ledger) -> None:
    rows = []
    for size, *published in SIZES:
        network = rs.cases.random_path_network(*size)
        for second, seconds in zip((None, SECOND_OBJECTIVE), published, strict=True):
            # Within the default gap, the profit's last digit would depend on the search's path.
            asked: dict[str, Any] = {"require": [second]} if second else {"gap": 1e-6}
            ours = network.optimize(time_limit=600, **asked).certificate
            row: dict[str, Any] = dict(
                zip(("suppliers", "hubs", "markets", "paths"), size, strict=True)
            )
            row |= {
                "objectives": 2 if second else 1,
                "profit": round(ours.objective or np.nan, -1),
                "status": ours.status,
            }
            row |= {"seconds": round(ours.seconds, 2), "published_seconds": seconds}
            if ledger.full:
                printed = solve_printed(network, second, time_limit=120)
                row |= {"printed_seconds": round(printed.seconds, 2), "printed_gap": printed.gap}
            rows.append(row)
    table = pd.DataFrame(rows)
    proven = table.status == "optimal"
    one, two = (
        table.seconds[(table.objectives == k) & (table.paths >= 120)].to_numpy() for k in (1, 2)
    )
    checks = [
        # Sizes that take about a second differ by less than the clock's noise, so they are summed.
        claim("the second objective makes the four largest sizes slower", two.sum() > one.sum()),
        claim(
            "problems of the first 15 rows' sizes can be solved",
            proven[:-1].all(),
            f"{proven[:-1].sum()} of 15 are proven to 0.01%",
            "ours",
        ),
        claim("so can the last, which the paper left unsolved", proven.iloc[-1], basis="ours"),
    ]
    assumptions = [
        "The paper gives sizes only. These are `random_path_network` at seed 0, with every "
        "combination of late suppliers and no tier of manufacturers.",
        "The second objective prices lead time at 5 and shortfall at 0.005, with Γ = 2.",
        "The formulation is ours, without the paper's binaries for paths and demand intervals. "
        "`--full` adds the printed one, for up to 120 s a row.",
    ]
    note = (
        "Our seconds are from the machine that wrote this folder. The published ones come from "
        "other instances and hardware, so they give no ratio. Those of about a second or less are "
        "listed as 1, and the last run was stopped after 72 hours. Our smaller sizes take too "
        "little time to compare."
    )
    ledger.add(
        "Table 7",
        "solving times",
        "reconstructed",
        table=table,
        checks=checks,
        assumptions=assumptions,
        note=note,
    )

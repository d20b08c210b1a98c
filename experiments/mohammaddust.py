"""Mohammaddust et al. (2017): lean and responsive designs for a gear-pin maker."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

import robustsc as rs
from experiments.ledger import Check, Ledger, claim, near, value
from experiments.printed import solve_printed

RECONSTRUCTED = "Demand is a reconstruction, with market 2 fitted to the profit of problem 2."
STOCK_MOVES = "On these data the stock goes to DC 2, next to the markets that draw on it."
KNOWN_DEMAND = (
    "As printed, the second objective is of order 1 and only breaks ties. Here the weight W prices "
    "lead time at W and shortfall at W/1000, and demand is known and at its peak; this reading was "
    "chosen because it gives the published lead times."
)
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
P_VALUES = np.arange(44, 63, 2) / 100
GROUPS = {1: (0.1, 0.3, 0.03, 0.57), 2: (0.01, 0.25, 0.0025, 0.7375)}


@dataclass(frozen=True)
class Problem:
    """A row of Table 5, with what the text reports of it."""

    probabilities: tuple[float, ...]
    capacity_cost: tuple[float, float]
    weight: float
    published: dict[str, float]


SAFER_2, SAFER_1 = (0.25, 0.05, 0.0125, 0.6875), (0.05, 0.25, 0.0125, 0.6875)
PROBLEMS = {
    1: Problem(
        SAFER_2, (0.01, 0.01), 0, {"profit": 30136.22, "lead_time": 2506.84, "shortfall": 7120}
    ),
    2: Problem(SAFER_2, (0.2, 0.01), 0, {"profit": 28920.8}),
    3: Problem(
        SAFER_1, (0.2, 0.2), 0, {"profit": 23965.55, "lead_time": 1873.16, "shortfall": 7120}
    ),
    4: Problem(SAFER_1, (0.2, 0.2), 1, {"lead_time": 1873.16, "shortfall": 5090}),
    5: Problem(SAFER_1, (0.2, 0.2), 5, {"lead_time": 1339.37}),
    6: Problem(SAFER_1, (0.2, 0.2), 20, {"lead_time": 756.35}),
}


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
    note = "The transfer between the two centres is taken to be the same both ways."
    ledger.add("Table 4", "times", "input", table=times.dropna(subset="unit_time"), note=note)
    sample = rs.cases.random_path_network(2, 3, 5, 14)
    for first, name, network in ((1, "a sample network", sample), (6, "the case", case)):
        listed = network.stock_routes
        kinds = {
            "normal": listed[:0],
            "own-stock": listed[listed.via == ""],
            "pooled": listed[listed.via != ""],
        }
        for k, (kind, routes) in enumerate(kinds.items()):
            figure = rs.report.diagram(network.replace(stock_routes=routes, links=None))
            ledger.add(f"Figure {first + k}", f"{kind} paths of {name}", "input", figure=figure)


def approximations(ledger: Ledger) -> None:
    for item, name, demand, ends, pieces in (
        ("Figure 4", "normal", rs.demand.Normal(100, 10), (70, 130), 5),
        ("Figure 5", "uniform", rs.demand.Uniform(70, 130), (70, 130), 4),
    ):
        grid, points = np.linspace(*ends, 300), np.linspace(*ends, pieces + 1)
        figure, sides = plt.subplots(1, 2, figsize=(7, 3.1))
        for ax, curve, words in zip(
            sides,
            (demand.cdf, demand.expected_leftover),
            ("Distribution function", "Its integral: expected leftover"),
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
        note = (
            "The paper speaks of the distribution function; it is its integral that is convex "
            "and is approximated."
        )
        ledger.add(item, f"approximation for {name} demand", "input", figure=figure, note=note)


@cache
def solved(number: int) -> rs.Design:
    problem, case = PROBLEMS[number], rs.cases.gear_pin()
    sites, demand = case.sites, case.demand
    sites.loc[sites.role == "source", "capacity_cost"] = problem.capacity_cost
    if problem.weight:
        demand["low"] = demand.high
    network = case.replace(sites=sites, demand=demand).with_probabilities(problem.probabilities)
    return network.optimize(
        require=[rs.require.Responsiveness(problem.weight, problem.weight / 1000)], gap=1e-6
    )


def stock_at(design: rs.Design) -> Check:
    held = design.stocks[design.stocks.held > 0]
    return claim(
        "stock is held at DC 1", "DC 1" in set(held.hub), ", ".join(held.index) or "no stock"
    )


def case_study(ledger: Ledger) -> None:
    design = rs.cases.gear_pin().optimize(
        require=[rs.require.Responsiveness(1, 1, normalized=True)], gap=1e-6
    )
    value(design)
    for k, scenario in enumerate(design.scenarios.index):
        flows = design.flows[design.flows.scenario == scenario]
        sent = (
            flows.groupby("origin")
            .quantity.sum()
            .reindex(["Supplier 1", "Supplier 2"], fill_value=0)
        )
        drawn = flows.quantity[flows.stock != ""].sum() / design.stocks.held.sum()
        checks = [
            [claim("supplier 2 serves the markets", sent["Supplier 2"] > 0)],
            [
                claim("supplier 1 stands in", sent["Supplier 1"] > 0),
                claim("stock is partly used", 0 < drawn < 0.999, f"{drawn:.1%} is used"),
            ],
            [claim("stock is wholly used", drawn > 0.999), stock_at(design)],
            [
                claim(
                    "supplier 2 is the main one",
                    sent.idxmax() == "Supplier 2",
                    f"{sent.iloc[0]:,.0f} from 1, {sent.iloc[1]:,.0f} from 2",
                ),
                claim("three markets are served", flows.destination.nunique() == 3),
            ],
        ][k]
        note = f"{RECONSTRUCTED} The two objectives have equal weights, normalised as in (24)."
        if k in (1, 2):
            note += f" {STOCK_MOVES} It is drawn in full whenever supplier 2 is late."
        ledger.add(
            f"Figure {9 + k}",
            f"flows in scenario {k + 1}",
            "reconstructed",
            figure=rs.report.diagram(design, scenario),
            table=flows,
            checks=checks,
            note=note,
        )


def sample_problems(ledger: Ledger) -> None:
    rows = []
    for number, problem in PROBLEMS.items():
        design = solved(number)
        value(design)
        ours = {
            "profit": design.statistics["mean"],
            "lead_time": design.lead_time,
            "shortfall": design.shortfall,
        }
        checks = [
            near(name.replace("_", " "), figure, ours[name], 0.01)
            for name, figure in problem.published.items()
        ]
        used = set(design.mitigation.index[design.mitigation.used])
        checks += {
            1: [
                claim(
                    "supplier 1 is a back-up, and no stock is held",
                    "Supplier 1" in design.open and "stock" not in used,
                )
            ],
            2: [
                claim(
                    "supplier 1 is dropped, and nothing is mitigated",
                    "Supplier 1" not in design.open and not used,
                )
            ],
            6: [claim("market 4 closes", "Market 4" not in design.open), stock_at(design)],
        }.get(number, [stock_at(design)])
        figure, panels = plt.subplots(2, 2, figsize=(10, 6.2))
        for ax, scenario in zip(panels.flat, design.scenarios.index, strict=True):
            rs.report.diagram(design, scenario, ax=ax)
        note = f"{RECONSTRUCTED} {KNOWN_DEMAND if problem.weight else ''}"
        if number >= 3:
            note = f"{note.strip()} {STOCK_MOVES} "
        if number == 4:
            note += "No weighting that was tried gives the published lead time and shortfall."
        if number == 1:
            note += (
                "The published lead time matches duals that nothing minimises at a weight of zero."
            )
        if number == 3:
            note += "No reading of the paper that was tried gives its profit."
        ledger.add(
            f"Figure {12 + number}",
            f"sample problem {number}",
            "reconstructed",
            figure=figure,
            table=design.flows,
            checks=checks,
            note=note.strip(),
        )
        settings = {
            name: ", ".join(map(str, getattr(problem, name)))
            for name in ("probabilities", "capacity_cost")
        }
        rows.append({"problem": number, **settings, "weight": problem.weight, **ours})
    note = (
        "The last three columns are our results, on reconstructed demand; Figures 13 to 18 check "
        "them. The weights of 5 and 20 belong to responsiveness, as the text says, and problem 2 "
        "raises only supplier 1's cost."
    )
    ledger.add("Table 5", "the six sample problems", "input", table=pd.DataFrame(rows), note=note)


def p_robustness(ledger: Ledger) -> None:
    tables = {}
    for group, probabilities in GROUPS.items():
        network = rs.cases.gear_pin().with_probabilities(probabilities)
        statistics = {
            (method, p): rs.network.p_robust(
                network, p, revised=method == "revised", gap=1e-5
            ).statistics
            for method in ("classic", "revised")
            for p in P_VALUES
        }
        tables[group] = table = (
            pd.DataFrame(statistics).T.rename_axis(["method", "p"]).unstack("method")
        )
        for k, (column, words, better) in enumerate(
            (("mean", "Expected profit", "higher"), ("sd", "Standard deviation of profit", "lower"))
        ):
            ax, both = plt.subplots()[1], table[column]
            ax.plot(both.index, both, label=["p-robust", "Revised p-robust"])
            ax.set(
                xlabel="Share of each scenario's best profit that is guaranteed, p", ylabel=words
            )
            ax.yaxis.set_major_formatter("{x:,.0f}")
            ax.legend()
            gain = (both.revised - both.classic) * (1 if column == "mean" else -1)
            checks = [
                claim(
                    f"the revised method's is always {better}",
                    (gain > 1).all(),
                    f"at {(gain > 1).sum()} of 10 values of p; the mean gain is {gain.mean():,.0f}",
                )
            ]
            note = (
                f"{RECONSTRUCTED} The classic method's ties are broken by expected profit; the "
                "revised objective has no term for dispersion."
            )
            ledger.add(
                f"Figure {17 + 2 * group + k}",
                f"{words.lower()}, group {group}",
                "reconstructed",
                figure=ax,
                table=both,
                checks=checks,
                note=note,
            )
    first, largest = tables[1], rs.network.largest_p(rs.cases.gear_pin())
    checks = [
        claim(
            "0.62 is the last feasible p of the grid",
            0.62 <= largest < 0.64,
            f"the largest is {largest:.4f}",
        ),
        claim(
            "both methods have the same worst case",
            np.allclose(first.worst.classic, first.worst.revised, rtol=1e-3),
        ),
        near("worst case at p = 0.44", 13565.35, first.worst.revised[0.44], 0.01),
        near("revised mean at p = 0.44, group 1", 26134.45, first["mean"].revised[0.44], 0.01),
        near(
            "revised standard deviation at p = 0.44, group 1",
            1219.235,
            first.sd.revised[0.44],
            0.01,
        ),
    ]
    table = pd.concat(tables, names=["group"])
    table.columns = [f"{method}_{name}" for name, method in table.columns]
    note = (
        f"{RECONSTRUCTED} The published worst case is p × 30,830, above any best value of ours. "
        "The published deviation cannot be one: its own mean and worst case force at least "
        "2,210. In group 2 the paper prints the same columns for both methods."
    )
    ledger.add(
        "Table 6",
        "p-robust and revised p-robust designs",
        "reconstructed",
        table=table,
        checks=checks,
        note=note,
    )


def run_times(ledger: Ledger) -> None:
    rows = []
    for size, *published in SIZES:
        network = rs.cases.random_path_network(*size)
        for second, seconds in zip((None, SECOND_OBJECTIVE), published, strict=True):
            ours = network.optimize(require=[second] if second else [], time_limit=600).certificate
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
    checks = [
        claim(
            "every size but the last can be solved",
            proven[:-1].all(),
            f"{proven.sum()} of 16 are proven to 0.01%",
        )
    ]
    note = (
        "The paper gives sizes only, so these are `random_path_network` at seed 0, with every "
        "combination of late suppliers and no separate tier of manufacturers. Its times come "
        "from other instances and hardware and give no ratio; it left the last unsolved after 72 "
        "hours. `--full` adds the formulation as printed, for up to 120 s a row."
    )
    ledger.add("Table 7", "solving times", "reconstructed", table=table, checks=checks, note=note)

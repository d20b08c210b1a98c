"""Qiu and Wang (2016): a tea network under disruptions whose probabilities are uncertain."""

import warnings
from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

import robustsc as rs
from experiments.ledger import Check, Ledger, claim, near, value

WEIGHT = 2
RISK = rs.risk.MeanDeviation(WEIGHT)
SETS: dict[str, Callable[[float], rs.ambiguity.Ambiguity]] = {
    "box": lambda size: rs.ambiguity.Box(size * np.array([1, 0.2, 0.6, 0.05])),
    "ellipsoid": rs.ambiguity.Ellipsoid,
}
DISTRIBUTIONS = [
    (0.7295, 0.05, 0.21, 0.0105),
    (0.7085, 0.05, 0.23, 0.0115),
    (0.6875, 0.05, 0.25, 0.0125),
    (0.6665, 0.05, 0.27, 0.0135),
    (0.6455, 0.05, 0.29, 0.0145),
]
PUBLISHED_OPTIMAL = [379422.0, 377534.6, 375647.3, 373759.9, 371872.6]
PUBLISHED_ROBUST = {"box": 310826.5, "ellipsoid": 331352.9}
PUBLISHED_APPLIED = {
    "box": [319096.0, 321631.7, 324167.4, 326703.0, 329238.7],
    "ellipsoid": [337840.5, 339836.5, 341832.7, 343828.7, 345824.8],
}
PUBLISHED_SHIPMENTS = [5000, 3404, 4184, 2292]
PUBLISHED_UNSERVED = {1: {"Wenzhou", "Shaoxing", "Jiaxing"}, 2: {"Quzhou", "Lishui", "Zhoushan"}}


def run(ledger: Ledger) -> None:
    with warnings.catch_warnings():
        # The paper's weight of 2 rewards destroying profit. The notes below say what follows.
        warnings.simplefilter("ignore", rs.risk.NotMonotoneWarning)
        inputs(ledger)
        chords(ledger)
        nominal_flows(ledger)
        for kind, items in (
            ("box", ("Table 3", "Figure 8", "Figure 9")),
            ("ellipsoid", ("Table 4", "Figure 10", "Figure 11")),
        ):
            other_distributions(ledger, kind, items[0])
            robust_flows(ledger, kind, items[1])
            sensitivity(ledger, kind, items[2])


@cache
def all_open(
    kind: str | None = None, probabilities: tuple[float, ...] = DISTRIBUTIONS[2]
) -> rs.Design:
    """The design that the paper reports, with every site open."""
    tea = rs.cases.tea().with_probabilities(probabilities)
    return tea.evaluate(tea.sites.site, RISK, SETS[kind](0.02) if kind else None)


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
        note="The paper's Jiaying is read as Jiaxing.",
    )
    sample = rs.report.diagram(rs.cases.random_network(3, 3, 5, None), layout="layers")
    ledger.add("Figure 1", "a network of three echelons", "input", figure=sample)
    ledger.add(
        "Figure 3", "the tea company's potential network", "input", figure=rs.report.diagram(tea)
    )


def chords(ledger: Ledger) -> None:
    demand, error = rs.demand.Normal(700, 5), 0.25
    points = rs.demand.Chords(error).breakpoints(demand)
    grid = np.linspace(points[0], points[-1], 2001)
    exact, heights = demand.expected_leftover(grid), demand.expected_leftover(points)
    excess = np.interp(grid, points, heights) - exact
    figure, (top, bottom) = plt.subplots(2, sharex=True, height_ratios=[3, 1], figsize=(6, 4.4))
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
            )
        ],
    )


def nominal_flows(ledger: Ledger) -> None:
    design, best = all_open(), rs.cases.tea().optimize(RISK)
    closed = " and ".join(best.sites.index[~best.sites.open])
    for k, scenario in enumerate(design.scenarios.index):
        markets = design.markets[design.markets.scenario == scenario]
        checks = [near("boxes shipped", PUBLISHED_SHIPMENTS[k], markets.shipped.sum(), 2e-3)]
        note = "Every site is open, as in the paper."
        if k in PUBLISHED_UNSERVED:
            unserved = set(markets.market[markets.shipped == 0])
            what = f"{', '.join(sorted(PUBLISHED_UNSERVED[k]))} go unserved"
            checks.append(claim(what, unserved == PUBLISHED_UNSERVED[k]))
        if k == 0:
            checks += [
                near("objective with every site open", PUBLISHED_OPTIMAL[2], value(design)),
                claim(
                    "opening every site is optimal",
                    not closed,
                    f"closing {closed} gives {value(best):,.1f}",
                ),
            ]
            note += (
                f" Its objective is reproduced, but closing {closed} is "
                f"{value(best) / value(design) - 1:.1%} better. A weight above 0.5 pays the model "
                "to destroy profit in this scenario, which the paper does by shipping 5,000 "
                "boxes against a demand of 4,820. Our flows are the most profitable ones, and "
                "the profit that is not counted is reported instead."
            )
        flows = design.flows[design.flows.scenario == scenario]
        figure = rs.report.diagram(design, scenario)
        ledger.add(
            f"Figure {4 + k}",
            f"flows in scenario {k + 1}",
            "reproduced",
            figure=figure,
            table=flows,
            checks=checks,
            note=note,
        )


def other_distributions(ledger: Ledger, kind: str, item: str) -> None:
    counted = all_open(kind).scenarios.counted.to_numpy()
    least_mean = SETS[kind](0.02).expectation(counted, DISTRIBUTIONS[2]).value
    adjusted = counted - 2 * WEIGHT * np.maximum(counted - least_mean, 0)
    table = pd.DataFrame(
        {
            "probabilities": [", ".join(map(str, p)) for p in DISTRIBUTIONS],
            "optimal": [value(all_open(None, p)) for p in DISTRIBUTIONS],
            "published_optimal": PUBLISHED_OPTIMAL,
            "applied": np.array(DISTRIBUTIONS) @ adjusted,
            "published_applied": PUBLISHED_APPLIED[kind],
            "applied_afresh": [RISK.evaluate(counted, p) for p in DISTRIBUTIONS],
        }
    )
    table["loss_percent"] = 100 * (1 - table.applied / table.optimal)
    table["published_loss_percent"] = 100 * (1 - table.published_applied / table.published_optimal)
    checks: list[Check] = [
        near(f"{column} value, row {k + 1}", row[f"published_{column}"], row[column])
        for column in ("optimal", "applied")
        for k, row in table.iterrows()
    ]
    nominal = table.iloc[2]
    note = (
        "With every site open, the optimal column is reproduced. The applied column does not "
        "follow from the stated data. It is linear in the probabilities, so the paper appears to "
        "keep the deviations of the robust solve, as `applied` does; `applied_afresh` recomputes "
        "them. At the nominal probabilities robustness then costs "
        f"{1 - nominal.applied_afresh / nominal.optimal:.1%}, not "
        f"{nominal.published_loss_percent:.1f}%. Four of the five distributions lie outside the "
        "set, and are used as printed."
    )
    ledger.add(
        item,
        f"the {kind} solution under other probabilities",
        "reproduced",
        table=table,
        checks=checks,
        note=note,
    )


def robust_flows(ledger: Ledger, kind: str, item: str) -> None:
    design, nominal = all_open(kind), all_open()
    best = rs.cases.tea().optimize(RISK, SETS[kind](0.02))
    changed = ~np.isclose(design.scenarios.counted, nominal.scenarios.counted, rtol=1e-4)
    scenario = design.scenarios.index[0]
    ledger.add(
        item,
        f"flows in scenario 1 under {'a box' if kind == 'box' else 'an ellipsoid'}",
        "reproduced",
        figure=rs.report.diagram(design, scenario),
        table=design.flows[design.flows.scenario == scenario],
        checks=[
            near("objective with every site open", PUBLISHED_ROBUST[kind], value(design)),
            claim(
                "only scenario 1 differs from the nominal plan",
                changed[0] and not changed[1:].any(),
            ),
        ],
        note=(
            f"Ours is {value(design) / PUBLISHED_ROBUST[kind] - 1:.1%} above the published "
            "objective, which no reading of the stated data gives. The best design earns "
            f"{value(best):,.1f}. The plans differ only in how much of scenario 1's profit is "
            "counted."
        ),
    )


def sensitivity(ledger: Ledger, kind: str, item: str) -> None:
    tea, symbol = rs.cases.tea(), "g" if kind == "box" else "h"
    weights, sizes = [0, 0.5, 1, 1.5, 2, 2.5, 3], [0.01, 0.02, 0.04, 0.08]
    table = pd.DataFrame(
        {
            f"{symbol} = {size}": [
                value(tea.optimize(rs.risk.MeanDeviation(w), SETS[kind](size))) for w in weights
            ]
            for size in sizes
        },
        pd.Index(weights, name="weight"),
    )
    ax = plt.subplots()[1]
    ax.plot(table.index, table / 1000, label=list(table))
    ax.set(xlabel="Weight of the deviation, λ", ylabel="Objective (thousands)")
    ax.legend(title=f"Size of the {kind}")
    fall = table.iloc[0] - table.iloc[-1]
    checks = [
        claim("the objective falls as λ grows", (table.diff().iloc[1:] < 0).all(axis=None)),
        claim(
            f"the objective falls as {symbol} grows",
            (table.diff(axis=1).iloc[:, 1:] < 0).all(axis=None),
        ),
        claim(
            f"it falls less with λ where {symbol} is smaller",
            fall.is_monotonic_increasing,
            ", ".join(f"{v:,.0f}" for v in fall),
        ),
    ]
    note = "The paper does not state its grid. The design is optimised at each point."
    ledger.add(
        item,
        f"sensitivity to λ and {symbol}",
        "reconstructed",
        figure=ax,
        table=table,
        checks=checks,
        note=note,
    )

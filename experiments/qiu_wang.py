"""Qiu and Wang (2016): a tea network under disruptions whose probabilities are uncertain."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from scipy.optimize import brentq, minimize

import robustsc as rs
from experiments.ledger import Basis, Check, Ledger, claim, moves, near, value

WEIGHT = 2
RISK = rs.risk.MeanDeviation(WEIGHT)
BOX_SHAPE = np.array([1, 0.2, 0.6, 0.05])
SETS: dict[str, Callable[[float], rs.ambiguity.Ambiguity]] = {
    "box": lambda size: rs.ambiguity.Box(size * BOX_SHAPE),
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
PUBLISHED_YIELDS = {"Plant 1": 2301, "Plant 2": 1493, "Plant 3": 1206}
# The paper's model chooses the design. The design that it reports is one of its results.
DESIGNS: dict[str, Basis] = {"the optimal design": "independent", "every site open": "fitted"}
OPTIMAL, ALL_OPEN = DESIGNS
LARGEST_FLOW = 1300
EXACT = "Expected sales are exact, where the paper has ten chords for each market."
FROZEN = (
    "Where every site is open, the design is frozen at the one that the paper reports, so those "
    "checks count as fitted. The others let the model choose the design, as the paper's does."
)
COUNTED = (
    "We let a scenario count less profit than it can attain. The paper's model must lose that "
    "profit through its flows, and every plan that loses the same amount is optimal."
)
DRAWN = (
    "Of those plans, the figure has every site open and the most profitable flows, all scaled up "
    "by one factor until they earn the counted profit."
)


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
def solved(
    design: str, kind: str | None = None, probabilities: tuple[float, ...] = DISTRIBUTIONS[2]
) -> rs.Design:
    tea = rs.cases.tea().with_probabilities(probabilities)
    ambiguity = SETS[kind](0.02) if kind else None
    if design == ALL_OPEN:
        return tea.evaluate(tea.sites.site, RISK, ambiguity)
    return tea.optimize(RISK, ambiguity)


def closed(design: rs.Design) -> str:
    return " and ".join(design.sites.index[~design.sites.open])


def flows_in(design: rs.Design, k: int) -> pd.DataFrame:
    return design.flows[design.flows.scenario == design.scenarios.index[k]]


class TiedPlans:
    """The plans for scenario 1 that earn its counted profit: all optimal in the paper's model."""

    def __init__(self, design: rs.Design) -> None:
        tables, opened = design.model.tables, design.sites.index[design.sites.open]
        routes, markets = tables["routes"], tables["demand"]
        self.design = design
        self.routes = routes[routes.destination.isin(opened) & routes.via.isin(opened)]
        self.markets = markets[markets.market.isin(opened)].to_dict("records")
        keys = ["origin", "via", "destination"]
        used = self.routes.merge(flows_in(design, 0), "left", keys)
        self.most_profitable = used.quantity.fillna(0).to_numpy()

    def surplus(self, quantity: Any) -> float:
        """The profit of a quantity on each route, less the counted profit."""
        scenario = self.design.scenarios.iloc[0]
        profit = -scenario.fixed_cost - self.routes.unit_cost.to_numpy() @ quantity
        destination = self.routes.destination.to_numpy()
        for market in self.markets:
            shipped = quantity[destination == market["market"]].sum()
            left = rs.demand.Normal(market["mean"], market["sd"]).expected_leftover(shipped)
            profit += market["price"] * (shipped - left) + market["salvage"] * left
            profit -= market["shortage_cost"] * (market["mean"] - shipped + left)
        return float(profit - scenario.counted)

    def shipments(self) -> tuple[float, float]:
        """The least and the most boxes. Profit is concave, so each is a convex program."""
        plants = pd.get_dummies(self.routes.origin, dtype=float).T
        uses, capacity = plants.to_numpy(), self.design.sites.capacity[plants.index].to_numpy()
        limits = [
            {"type": "ineq", "fun": lambda q: self.surplus(q) / 400},
            {"type": "ineq", "fun": lambda q: capacity - uses @ q},
        ]
        ends = []
        for sign in (1, -1):
            found = minimize(
                lambda q, sign=sign: sign * q.sum(),
                self.most_profitable * (1 - 0.02 * sign),
                method="SLSQP",
                bounds=[(0, None)] * len(self.routes),
                constraints=limits,
                options={"ftol": 1e-4, "maxiter": 500},
            )
            if not found.success or abs(self.surplus(found.x)) > 1:
                raise RuntimeError(f"an end of the tied plans was not found: {found.message}")
            ends.append(float(found.x.sum()))
        return ends[0], ends[1]

    def scaled_up(self) -> rs.Design:
        """The design with one such plan as its only flows, for drawing."""
        factor = brentq(lambda f: self.surplus(f * self.most_profitable), 1, 2)
        flows = flows_in(self.design, 0)
        flows = flows.assign(quantity=factor * flows.quantity, cost=factor * flows.cost)
        made = flows.groupby("origin").quantity.sum()
        if (made > self.design.sites.capacity[made.index]).any():
            raise RuntimeError("the scaled plan exceeds a plant's capacity")
        return replace(self.design, flows=flows)


def draw(design: rs.Design, k: int, ax: Any = None) -> Any:
    scenario = design.scenarios.index[k]
    ax = rs.report.diagram(design, scenario, ax=ax, largest=LARGEST_FLOW, totals=True)
    total = flows_in(design, k).quantity.sum()
    title = f"{scenario}: {total:,.0f} boxes of 500 g, with each site's total in brackets"
    tied = "; one of many equally good plans, scaled up to lose profit" * (k == 0)
    ax.set_title(f"{title}\nEvery site open{tied}")
    return ax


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
    legs = rs.report.diagram(tea)
    legs.set_title("The legs of Table 1's twelve routes; other paths along them do not exist")
    ledger.add("Figure 3", "the tea company's potential network", "input", figure=legs)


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
                "ours",
            )
        ],
        assumptions=["The paper's curve is generic. Ours is the expected leftover in Hangzhou."],
    )


def nominal_flows(ledger: Ledger) -> None:
    undisrupted(ledger)
    for k in (1, 2, 3):
        disrupted(ledger, k)


def undisrupted(ledger: Ledger) -> None:
    best, reported = solved(OPTIMAL), solved(ALL_OPEN)
    checks = [
        claim("the optimal design opens every market", not closed(best), f"closes {closed(best)}")
    ]
    for name, basis in DESIGNS.items():
        least, most = TiedPlans(solved(name)).shipments()
        checks += [
            near(f"objective with {name}", PUBLISHED_OPTIMAL[2], value(solved(name)), basis=basis),
            claim(
                f"some best plan with {name} ships {PUBLISHED_SHIPMENTS[0]:,} boxes",
                least <= PUBLISHED_SHIPMENTS[0] <= most,
                f"they ship {least:,.0f} to {most:,.0f}",
                basis,
            ),
        ]
    capacity = reported.sites.capacity
    over = [plant for plant, made in PUBLISHED_YIELDS.items() if made > capacity[plant]]
    checks.append(
        claim(
            "the yields of 2,301, 1,493 and 1,206 are feasible",
            not over,
            ", ".join(f"{plant} can make {capacity[plant]:,.0f}" for plant in over),
        )
    )
    first, drawn = reported.scenarios.iloc[0], TiedPlans(reported).scaled_up()
    ledger.add(
        "Figure 4",
        "flows in scenario 1",
        "reproduced",
        figure=draw(drawn, 0),
        table=drawn.flows,
        checks=checks,
        assumptions=[EXACT, FROZEN, COUNTED, DRAWN],
        note=(
            "With every site open the objective is within "
            f"{abs(value(reported) / PUBLISHED_OPTIMAL[2] - 1):.2%} of the paper's, but closing "
            f"{closed(best)} is {value(best) / value(reported) - 1:.1%} better. At λ = 2 the "
            f"model gives up {first.value - first.counted:,.0f} of this scenario's profit to "
            "narrow the deviation. Many plans do that, so the model does not determine these "
            "flows. The plan that gives up nothing, which is not optimal at λ = 2, ships "
            f"{flows_in(reported, 0).quantity.sum():,.0f} boxes against a mean demand of 4,820."
        ),
    )


def disrupted(ledger: Ledger, k: int) -> None:
    checks, markets = [], set(rs.cases.tea().tables["demand"].market)
    shipped = {name: flows_in(solved(name), k).quantity.sum() for name in DESIGNS}
    for name, basis in DESIGNS.items():
        checks.append(
            near(f"boxes shipped with {name}", PUBLISHED_SHIPMENTS[k], shipped[name], 2e-3, basis)
        )
        if k in PUBLISHED_UNSERVED:
            unserved = markets - set(flows_in(solved(name), k).destination)
            checks.append(
                claim(
                    f"only {', '.join(sorted(PUBLISHED_UNSERVED[k]))} go unserved with {name}",
                    PUBLISHED_UNSERVED[k] == unserved,
                    ", ".join(sorted(unserved)),
                    basis,
                )
            )
    lost = shipped[ALL_OPEN] - shipped[OPTIMAL]
    note = "The figure has every site open. " + (
        f"The optimal design closes {closed(solved(OPTIMAL))}, and ships {lost:,.0f} boxes fewer."
        if lost > 0.5
        else "The optimal design ships the same, since this scenario cuts off what it closes."
    )
    if k in PUBLISHED_UNSERVED:
        note += " The markets that the paper names have no route but from the plant that is down."
    ledger.add(
        f"Figure {4 + k}",
        f"flows in scenario {k + 1}",
        "reproduced",
        figure=draw(solved(ALL_OPEN), k),
        table=flows_in(solved(ALL_OPEN), k),
        checks=checks,
        assumptions=[f"{EXACT} Totals may therefore differ by 0.2%.", FROZEN],
        note=note,
    )


def comparison(name: str, kind: str) -> pd.DataFrame:
    """Tables 3 and 4 for one of the two designs."""
    counted = solved(name, kind).scenarios.counted.to_numpy()
    least_mean = SETS[kind](0.02).expectation(counted, DISTRIBUTIONS[2]).value
    adjusted = counted - 2 * WEIGHT * np.maximum(counted - least_mean, 0)
    table = pd.DataFrame(
        {
            "design": name,
            "probabilities": [", ".join(map(str, p)) for p in DISTRIBUTIONS],
            "optimal": [value(solved(name, None, p)) for p in DISTRIBUTIONS],
            "published_optimal": PUBLISHED_OPTIMAL,
            "applied": np.array(DISTRIBUTIONS) @ adjusted,
            "published_applied": PUBLISHED_APPLIED[kind],
            "applied_afresh": [RISK.evaluate(counted, p) for p in DISTRIBUTIONS],
        }
    )
    table["loss_percent"] = 100 * (1 - table.applied / table.optimal)
    table["published_loss_percent"] = 100 * (1 - table.published_applied / table.published_optimal)
    return table


def other_distributions(ledger: Ledger, kind: str, item: str) -> None:
    tables = {name: comparison(name, kind) for name in DESIGNS}
    checks: list[Check] = [
        near(
            f"{column} value with {name}, row {k + 1}",
            row[f"published_{column}"],
            row[column],
            basis=basis if column == "optimal" else "fitted",
        )
        for name, basis in DESIGNS.items()
        for column in ("optimal", "applied")
        for k, row in enumerate(tables[name].to_dict("records"))
    ]
    shift = np.array(DISTRIBUTIONS) - DISTRIBUTIONS[2]
    sizes = np.abs(shift / BOX_SHAPE).max(1) if kind == "box" else np.linalg.norm(shift, axis=1)
    inside = (sizes <= 0.02).sum()
    checks.append(claim(f"the distributions lie in the {kind}", inside == 5, f"{inside} of 5 do"))
    for name, table in tables.items():
        losses, published = table.loss_percent, table.published_loss_percent[2]
        checks.append(
            claim(
                f"the loss stays within three points of {published:.1f}% with {name}",
                (losses - published).abs().max() <= 3,
                f"{losses.min():.1f}% to {losses.max():.1f}%",
                "fitted",
            )
        )
    best, reported = tables[OPTIMAL], tables[ALL_OPEN]
    nominal = reported.iloc[2]
    error = (reported.optimal / reported.published_optimal - 1).abs().max()
    gain = best.optimal / reported.optimal - 1
    note = (
        f"With every site open the optimal column is within {error:.2%} of the paper's, but the "
        f"optimal design is {gain.min():.1%} to {gain.max():.1%} better. Neither design gives "
        "the applied column. With every site open and the nominal probabilities, robustness costs "
        f"{nominal.loss_percent:.1f}%, or {1 - nominal.applied_afresh / nominal.optimal:.1%} with "
        f"the deviations recomputed, against the published {nominal.published_loss_percent:.1f}%."
    )
    reading = (
        "The paper does not say how a solution is applied. `applied` keeps the deviations of the "
        "robust solve, a reading that we chose because it rises down the rows as the published "
        "column does; it can exceed the optimum. `applied_afresh` recomputes them."
    )
    ledger.add(
        item,
        f"the {kind} solution under other probabilities",
        "reproduced",
        table=pd.concat(tables.values(), ignore_index=True),
        checks=checks,
        assumptions=[EXACT, FROZEN, COUNTED, reading],
        note=note,
    )


def only_first_differs(robust: rs.Design, nominal: rs.Design) -> bool:
    """Whichever tied plans are taken.

    Plans that earn different profits differ. Where all the attainable profit is counted, its
    strict concavity leaves one best shipment to each market.
    """
    counted = robust.scenarios.counted.to_numpy()
    same = np.isclose(counted, nominal.scenarios.counted, rtol=1e-4)
    unique = np.isclose(counted, robust.scenarios.value, rtol=1e-4)
    return bool(closed(robust) == closed(nominal) and not same[0] and (same & unique)[1:].all())


def robust_flows(ledger: Ledger, kind: str, item: str) -> None:
    design, nominal = solved(ALL_OPEN, kind), solved(ALL_OPEN)
    checks, published = [], PUBLISHED_ROBUST[kind]
    for name, basis in DESIGNS.items():
        checks += [
            near(f"objective with {name}", published, value(solved(name, kind)), basis=basis),
            claim(
                f"only scenario 1's counted profit differs from the nominal, with {name}",
                only_first_differs(solved(name, kind), solved(name)),
                basis="ours",
            ),
        ]
    drawn, before = TiedPlans(design).scaled_up(), TiedPlans(nominal).scaled_up()
    figure, panels = plt.subplot_mosaic(
        [["flows", "flows"], ["probability", "profit"]], figsize=(7.4, 7), height_ratios=[3, 1]
    )
    draw(drawn, 0, panels["flows"])
    scenarios = design.scenarios
    shift = 100 * (scenarios.worst_probability - scenarios.probability)
    gain = scenarios.counted - nominal.scenarios.counted
    for key, change, label, form in (
        (
            "probability",
            shift,
            "Probability in the worst case for profit less\nthe penalty, less nominal (% points)",
            "{:+.2f}",
        ),
        (
            "profit",
            gain.round() + 0.0,
            f"Counted profit under the {kind}\nless nominal",
            "{:+,.0f}",
        ),
    ):
        ax = panels[key]
        ax.bar_label(ax.barh(scenarios.index, change), fmt=form, padding=3, fontsize=8)
        ax.axvline(0, color=rs.report.COLOURS["black"], linewidth=0.8)
        ax.use_sticky_edges = False
        ax.margins(x=0.3)
        ax.invert_yaxis()
        ax.grid(False)
        ax.set_xlabel(label)
        ax.xaxis.set_major_formatter("{x:,g}")
    panels["profit"].tick_params(labelleft=False)
    ledger.add(
        item,
        f"flows in scenario 1 under {'a box' if kind == 'box' else 'an ellipsoid'}",
        "reproduced",
        figure=figure,
        table=drawn.flows.assign(nominal_quantity=before.flows.quantity.to_numpy()),
        checks=checks,
        assumptions=[EXACT, FROZEN, COUNTED, DRAWN],
        note=(
            f"Our objective is {value(design) / published - 1:.1%} above the published one with "
            f"every site open, and {value(solved(OPTIMAL, kind)) / published - 1:.1%} above with "
            f"the optimal design. The {kind} changes the counted profit of scenario 1 by "
            f"{gain.iloc[0]:+,.0f}, so the plan drawn ships {drawn.flows.quantity.sum():,.0f} "
            f"boxes against {before.flows.quantity.sum():,.0f} in Figure 4. The most profitable "
            "flows are the same with the set and without."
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
    objective = table.to_numpy()
    falls = {
        "the objective falls as λ grows": [moves(curve, "falls") for curve in objective.T],
        f"the objective falls as {symbol} grows": [moves(row, "falls") for row in objective],
        f"its fall from λ = 0 is less where {symbol} is smaller": [
            moves(row, "rises") for row in objective[0] - objective[1:]
        ],
    }
    checks = [
        claim(what, all(holds), f"in {sum(holds)} of {len(holds)} series")
        for what, holds in falls.items()
    ]
    steps = [moves(row, "rises") for row in -np.diff(objective, axis=0)]
    checks.append(
        claim(
            f"each step of λ also costs less where {symbol} is smaller",
            all(steps),
            f"at {sum(steps)} of {len(steps)} steps",
        )
    )
    ledger.add(
        item,
        f"sensitivity to λ and {symbol}",
        "reconstructed",
        figure=ax,
        table=table,
        checks=checks,
        assumptions=[
            EXACT,
            f"The paper's text gives no grid or values, so the grid of λ and {symbol} is ours, "
            "and only trends are compared. The design is optimised at each point.",
            "The size of the fall is read in two ways that both count: from λ = 0, and by step.",
            COUNTED,
        ],
        note=(
            f"The objective cannot rise with λ or {symbol} on any data, so the first two checks "
            f"are weak evidence. At λ = 2 and {symbol} = 0.02 the curve is "
            f"{table.loc[WEIGHT, f'{symbol} = 0.02'] / PUBLISHED_ROBUST[kind] - 1:.1%} above the "
            f"published objective. Of the {len(steps)} steps of λ, {len(steps) - sum(steps)} cost "
            f"less at some larger {symbol}."
        ),
    )

"""Mohammaddust et al. (2017), Table 6 and Figures 19 to 22: two forms of p-robust design."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

import robustsc as rs
from experiments.ledger import Basis, Check, Ledger, claim, near, trend, value
from experiments.papers.mohammaddust.claims import CALM
from experiments.papers.mohammaddust.designs import CASE_ASSUMPTIONS

P_VALUES = np.arange(44, 63, 2) / 100
GROUPS = {1: (0.1, 0.3, 0.03, 0.57), 2: (0.01, 0.25, 0.0025, 0.7375)}
METHODS = {
    "classic": "p-robust, ties broken by expected profit",
    "classic_floor": "p-robust, disruptions earn only their floors",
    "revised": "Revised, with the design's cost",
    "revised_printed": "Revised, (63) as printed",
}
_REVISED = {"revised": "with the design's cost", "revised_printed": "with (63) as printed"}
# We chose the objective with the design's cost, whose mean cannot be lower or fall as p does.
_MEAN_BASIS: dict[str, Basis] = {"revised": "ours", "revised_printed": "independent"}
_PUBLISHED_GAIN = {(1, "mean"): 1411, (1, "sd"): 2530, (2, "mean"): 15137, (2, "sd"): 26673}
_ASSUMPTIONS = [
    *CASE_ASSUMPTIONS,
    "The paper's problems are random variations of the case, which it does not give. Ours are the "
    "case itself.",
    "The classic objective ignores disrupted scenarios, so it has many optima. Its checks use the "
    "one of most expected profit. The one in which each disruption earns only its floor is shown "
    "too.",
    "The revised objective includes the design's cost, which (63) leaves out. The printed form is "
    "shown too, with the least capacity that its flows need.",
    "The standard deviation is that of the scenarios' profits under their probabilities.",
]
_NO_SPREAD_TERM = (
    "The revised objective has no term for dispersion. From p = 0.58 up, both its forms spread "
    "profit more than both classic optima do."
)
_SAME_COLUMNS = (
    "The paper's table has the same columns for both methods in this group, so it does not "
    "support the published gain."
)
_NOTES = {
    (1, "mean"): "With the design's cost, the revised method maximises expected profit under the "
    "classic method's constraints, so it cannot do worse. Under (63) as printed its profit drops "
    "between p = 0.60 and 0.58. The classic trend depends on which optimum is taken, and the "
    "paper's own column does not fall at every step. The mean gain is 3% short of the published "
    "with the design's cost, and far shorter as printed.",
    (1, "sd"): f"{_NO_SPREAD_TERM} The sign of the mean gain rests on which classic optimum is "
    "taken. The paper's own column is about constant only up to p = 0.60, so we test that range.",
    (2, "mean"): "The revised method always wins only if its objective includes the design's "
    f"cost. The classic trend depends on which optimum is taken. {_SAME_COLUMNS}",
    (2, "sd"): f"{_NO_SPREAD_TERM} The classic trend depends on which optimum is taken. "
    f"{_SAME_COLUMNS}",
}


def p_robustness(ledger: Ledger) -> None:
    # A scenario's best profit does not depend on the probabilities.
    best = rs.cases.gear_pin().scenario_optima()
    tables = {}
    for group, probabilities in GROUPS.items():
        network = rs.cases.gear_pin().with_probabilities(probabilities)
        rows = {
            (method, p): statistics(profits, probabilities)
            for p in P_VALUES
            for method, profits in scenario_profits(network, p, best).items()
        }
        tables[group] = pd.DataFrame(rows).T.rename_axis(["method", "p"]).unstack("method")
        for k, (column, words, checks_of) in enumerate(
            (
                ("mean", "Expected profit", mean_checks),
                ("sd", "Standard deviation of profit", deviation_checks),
            )
        ):
            series = tables[group][column]
            ledger.add(
                f"Figure {17 + 2 * group + k}",
                f"{words.lower()}, group {group}",
                "reconstructed",
                figure=comparison(series, words),
                table=series,
                checks=checks_of(series, _PUBLISHED_GAIN[group, column]),
                assumptions=_ASSUMPTIONS,
                note=_NOTES[group, column],
            )
    summary(ledger, tables, best)


def scenario_profits(network: rs.Network, p: float, best: pd.Series) -> dict[str, pd.Series]:
    classic = rs.network.p_robust(network, p, revised=False, gap=1e-5)
    revised = network.optimize(require=[rs.require.PRobust(p, best)], gap=1e-5)
    for design in (classic, revised):
        value(design)
    # Sending less in a disruption brings its profit down to the floor, and is just as optimal.
    at_floors = (p * best).where(best.index != CALM, classic.scenarios.value)
    return {
        "classic": classic.scenarios.value,
        "classic_floor": at_floors,
        "revised": revised.scenarios.value,
        "revised_printed": printed_profits(network, p * best),
    }


def printed_profits(network: rs.Network, floors: pd.Series) -> pd.Series:
    """Each scenario's profit under (63), where the design's cost counts only in the floors."""
    sites = network.sites.set_index("site")
    fixed, per_unit = sites.fixed_cost, sites.capacity_cost.dropna()
    # A trace of each cost stays in the objective, so that nothing is bought for no use.
    trace = 1e-4
    nearly_free = network.sites.assign(
        fixed_cost=trace * fixed.to_numpy(), capacity_cost=trace * sites.capacity_cost.to_numpy()
    )

    def above_floors(model: Any) -> list[Any]:
        spent = sum(cost * model.open[site] for site, cost in fixed.items())
        spent += sum(cost * model.capacity[site] for site, cost in per_unit.items())
        return [model.profit[name] - (1 - trace) * spent >= floor for name, floor in floors.items()]

    design = network.replace(sites=nearly_free).optimize(
        require=[rs.require.Custom(above_floors)], gap=1e-6
    )
    value(design)
    spent = fixed[design.open].sum() + (per_unit * design.sites.capacity).sum()
    return design.scenarios.value - (1 - trace) * spent


def statistics(profits: pd.Series, probabilities: tuple[float, ...]) -> dict[str, float]:
    mean = np.dot(probabilities, profits)
    deviation = np.dot(probabilities, (profits - mean) ** 2) ** 0.5
    return {"worst": profits.min(), "mean": mean, "sd": deviation}


def comparison(series: pd.DataFrame, words: str) -> Any:
    ax = plt.subplots(figsize=(6.4, 4.4))[1]
    for method, label in METHODS.items():
        dashes = "-" if method in ("classic", "revised") else "--"
        ax.plot(series.index, series[method], linestyle=dashes, label=label)
    ax.set(xlabel="Share of each scenario's best profit that is guaranteed, p", ylabel=words)
    ax.set_xticks(P_VALUES)
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.figure.legend(loc="outside lower center", ncols=2, fontsize=8)
    return ax


def mean_gains(gains: pd.DataFrame, published: float) -> list[Check]:
    return [
        near(f"{form}, the revised method's mean gain", published, gains[method].mean(), 0.01)
        for method, form in _REVISED.items()
    ]


def always_better(gains: pd.DataFrame, floor_gains: pd.DataFrame, better: str) -> list[Check]:
    """The gains are those over each of the two classic optima, by p and method."""
    return [
        claim(
            f"{form}, the revised method's is always {better}",
            (gains[method] > 1).all() and (floor_gains[method] > 1).all(),
            f"at {(gains[method] > 1).sum()} of 10 values of p; at "
            f"{(floor_gains[method] > 1).sum()} if classic disruptions earn only their floors",
            _MEAN_BASIS[method] if better == "higher" else "independent",
        )
        for method, form in _REVISED.items()
    ]


def mean_checks(means: pd.DataFrame, published_gain: float) -> list[Check]:
    gains = means.sub(means.classic, axis=0)
    return [
        *always_better(gains, means.sub(means.classic_floor, axis=0), "higher"),
        *(
            trend(
                f"{form}, the revised method's rises as p falls",
                means[method][::-1],
                "rises",
                _MEAN_BASIS[method],
            )
            for method, form in _REVISED.items()
        ),
        *(
            trend(f"{form}, its advantage grows as p falls", gains[method][::-1], "rises")
            for method, form in _REVISED.items()
        ),
        trend("the classic method's falls as p falls", means.classic[::-1], "falls"),
        trend(
            "it does so if its disruptions earn only their floors",
            means.classic_floor[::-1],
            "falls",
            "ours",
        ),
        *mean_gains(gains, published_gain),
    ]


def deviation_checks(deviations: pd.DataFrame, published_gain: float) -> list[Check]:
    gains = deviations.rsub(deviations.classic, axis=0)
    steady = deviations.loc[:0.6]
    swings = (steady / steady.mean() - 1).abs().max()
    return [
        *always_better(gains, deviations.rsub(deviations.classic_floor, axis=0), "lower"),
        *(
            claim(
                f"{form}, the revised method's is about constant up to p = 0.60 (within 10%)",
                swings[method] <= 0.1,
                f"up to {swings[method]:.0%} from its mean",
            )
            for method, form in _REVISED.items()
        ),
        trend("the classic method's rises as p falls", deviations.classic[::-1], "rises"),
        trend(
            "it does so if its disruptions earn only their floors",
            deviations.classic_floor[::-1],
            "rises",
            "ours",
        ),
        *mean_gains(gains, published_gain),
    ]


def summary(ledger: Ledger, tables: dict[int, pd.DataFrame], best: pd.Series) -> None:
    table = pd.concat(tables, names=["group"])
    worst, first = table.worst, tables[1].loc[0.44]
    largest = rs.network.largest_p(rs.cases.gear_pin())
    checks = [
        *(
            claim(
                f"{form}, both methods have the same worst case",
                np.allclose(worst.classic, worst[method], rtol=1e-3),
            )
            for method, form in _REVISED.items()
        ),
        near("worst case at p = 0.44", 13565.35, first["worst", "revised"], 0.01),
        *(
            near(f"{method} {words} at p = 0.44, group 1", published, first[column, method], 0.01)
            for method, column, words, published in (
                ("classic", "mean", "mean", 24062.06),
                ("classic", "sd", "standard deviation", 5116.956),
                ("revised", "mean", "mean", 26134.45),
                ("revised", "sd", "standard deviation", 1219.235),
            )
        ),
        claim(
            "0.62, where the table ends, is the last feasible p of its grid",
            0.62 <= largest < 0.64,
            f"the largest is {largest:.4f}",
            "ours",
        ),
    ]
    table.columns = [f"{method}_{name}" for name, method in table.columns]
    ledger.add(
        "Table 6",
        "p-robust and revised p-robust designs",
        "reconstructed",
        table=table,
        checks=checks,
        assumptions=_ASSUMPTIONS,
        note=f"The published worst case is p × 30,830, and no scenario of ours can earn more than "
        f"{best.max():,.0f}. The published 1,219 is no standard deviation under the stated "
        "probabilities: its own mean and worst case force at least 2,210. In group 2 the paper "
        "prints the same columns for both methods.",
    )

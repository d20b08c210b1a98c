"""Mohammaddust et al. (2017), Table 6 and Figures 19 to 22: two forms of p-robust design."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import robustsc as rs
from experiments.figures import one_legend, panels
from experiments.ledger import Basis, Check, Finding, Ledger, claim, near, trend, value
from experiments.papers.mohammaddust import decoded
from experiments.papers.mohammaddust.claims import CALM
from experiments.papers.mohammaddust.decoded import P_VALUES, PUBLISHED_GAIN, STATED, statistics
from experiments.papers.mohammaddust.designs import CASE_ASSUMPTIONS

METHODS = {
    "classic": "Classic",
    "revised": "Revised",
    "classic_floor": "Classic, with disruptions on their floors",
    "revised_printed": "Revised, with (63) as printed",
}
_REVISED = {"revised": "with the design's cost", "revised_printed": "with (63) as printed"}
# We chose the objective with the design's cost, whose mean cannot be lower or fall as p does.
_MEAN_BASIS: dict[str, Basis] = {"revised": "ours", "revised_printed": "independent"}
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
_NOTES = {
    "mean": " Under (63) as printed, the revised profit in (c) drops between p = 0.60 and 0.58, "
    "whichever classic optimum it is set against. The paper's own gains do not grow at every step.",
    "sd": " In (a) the deviation is the mean absolute one.",
}
_TIES = Finding(
    "untestable",
    "The classic method's trends are those of a tie",
    "Its objective ignores the disrupted scenarios, so its mean is whatever the solver leaves. "
    "The paper's own classic means do not fall at every step either.",
    inputs=["which of the classic method's optima the solver returned"],
)


def p_robustness(ledger: Ledger) -> None:
    # A scenario's best profit does not depend on the probabilities.
    best = rs.cases.gear_pin().scenario_optima()
    tables = {}
    for group, probabilities in STATED.items():
        network = rs.cases.gear_pin().with_probabilities(probabilities)
        rows = {
            (method, p): statistics(profits.to_numpy(), probabilities)
            for p in P_VALUES
            for method, profits in scenario_profits(network, p, best).items()
        }
        tables[group] = pd.DataFrame(rows).T.rename_axis(["method", "p"]).unstack("method")
        for k, (column, words) in enumerate(
            {"mean": "Expected profit", "sd": "Deviation of profit"}.items()
        ):
            series = {
                "As published": decoded.table(group, True)[column],
                "Corrected": decoded.table(group, False)[column],
                "On our case": tables[group][column],
            }
            ledger.add(
                f"Figure {17 + 2 * group + k}",
                f"{words.lower()}, group {group}",
                "reconstructed",
                figure=comparison(series, words),
                table=pd.concat(series, names=["instance"]),
                checks=with_causes(tables[group][column], group, column),
                assumptions=_ASSUMPTIONS,
                note="Panels (a) and (b) are of the decoded instance." + _NOTES[column],
            )
    summary(ledger, tables)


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


def comparison(series: dict[str, pd.DataFrame], words: str) -> Any:
    figure, sides = panels(list(series), (10, 3.6), sharex=True)
    sides[1].sharey(sides[0])
    for ax, table in zip(sides, series.values(), strict=True):
        for k, method in enumerate(METHODS):
            if method in table:
                ax.plot(table[method], linestyle="-" if k < 2 else "--", label=METHODS[method])
        ax.set(xlabel="Guaranteed share of each best profit, p", xticks=P_VALUES[::3])
        ax.yaxis.set_major_formatter("{x:,.0f}")
    sides[0].set_ylabel(words)
    one_legend(figure)
    return figure


def with_causes(ours: pd.DataFrame, group: int, column: str) -> list[Check]:
    """The claims on our case. Their witnesses are the decoded instance and the other optimum."""
    checks_of = mean_checks if column == "mean" else deviation_checks
    theirs = decoded.table(group, True)[column]
    # One of the readings is that the authors did not solve (63) as printed.
    theirs = theirs.assign(classic_floor=theirs.classic, revised_printed=theirs.revised)
    on_floors = ours.assign(classic=ours.classic_floor)
    checks = [
        check.because(decoded.readings(), as_published).because(
            _TIES, replace(tied, ours="disruptions on their floors")
        )
        for check, as_published, tied in zip(
            *map(checks_of, (ours, theirs, on_floors)), strict=True
        )
    ]
    gains = ours.sub(ours.classic, axis=0).mean() * (1 if column == "mean" else -1)
    return checks + [
        near(f"mean gain, {form}", PUBLISHED_GAIN[group, column], gains[method], 0.01).because(
            decoded.readings(), decoded.published_gain(group, column)
        )
        for method, form in _REVISED.items()
    ]


def always_better(gains: pd.DataFrame, floor_gains: pd.DataFrame, better: str) -> list[Check]:
    """The gains are those over each of the two classic optima, by p and method."""
    wins = ((gains > 1) & (floor_gains > 1)).sum()
    return [
        claim(
            f"the revised method's is always {better}, {form}",
            wins[method] == len(gains),
            f"at {wins[method]} of {len(gains)} values of p",
            _MEAN_BASIS[method] if better == "higher" else "independent",
        )
        for method, form in _REVISED.items()
    ]


def mean_checks(means: pd.DataFrame) -> list[Check]:
    gains = means.sub(means.classic, axis=0)
    return [
        *always_better(gains, means.sub(means.classic_floor, axis=0), "higher"),
        *(
            trend(f"it rises as p falls, {form}", means[method][::-1], "rises", _MEAN_BASIS[method])
            for method, form in _REVISED.items()
        ),
        *(
            trend(f"its advantage grows as p falls, {form}", gains[method][::-1], "rises")
            for method, form in _REVISED.items()
        ),
        trend("the classic method's mean falls as p falls", means.classic[::-1], "falls"),
    ]


def deviation_checks(deviations: pd.DataFrame) -> list[Check]:
    gains = deviations.rsub(deviations.classic, axis=0)
    # The paper's own column is about constant only up to here.
    steady = deviations.loc[:0.6]
    swings = (steady / steady.mean() - 1).abs().max()
    return [
        *always_better(gains, deviations.rsub(deviations.classic_floor, axis=0), "lower"),
        *(
            claim(
                f"it stays within 10% up to p = 0.60, {form}",
                swings[method] <= 0.1,
                f"within {swings[method]:.0%}",
            )
            for method, form in _REVISED.items()
        ),
        trend("the classic method's deviation rises as p falls", deviations.classic[::-1], "rises"),
    ]


def summary(ledger: Ledger, tables: dict[int, pd.DataFrame]) -> None:
    def first_row(table: pd.DataFrame) -> list[Check]:
        return [
            near(f"{method} {words} at p = 0.44", published, table[column, method][0.44], 0.01)
            for method, column, words, published in (
                ("revised", "worst", "worst case", 13565.35),
                ("classic", "mean", "mean", 24062.06),
                ("classic", "sd", "deviation", 5116.956),
                ("revised", "mean", "mean", 26134.45),
                ("revised", "sd", "deviation", 1219.235),
            )
        ]

    worst, largest = pd.concat(tables).worst, rs.network.largest_p(rs.cases.gear_pin())
    twins = zip(first_row(tables[1]), first_row(decoded.table(1, True)), strict=True)
    checks = [
        *(
            claim(
                f"both methods have the same worst case, {form}",
                np.allclose(worst.classic, worst[method], rtol=1e-3),
            )
            for method, form in _REVISED.items()
        ),
        *(check.because(decoded.readings(), twin) for check, twin in twins),
        claim(
            "0.62, where the table ends, is the last feasible p of its grid",
            0.62 <= largest < 0.64,
            f"the largest is {largest:.4f}",
            "ours",
        ),
    ]
    table = pd.concat(
        {
            (name, group): own[group] if own else decoded.table(group, name == "as published")
            for name, own in (("as published", {}), ("corrected", {}), ("our case", tables))
            for group in STATED
        },
        names=["instance", "group"],
    )
    table = table.swaplevel(axis=1)[list(METHODS)].rename_axis(columns=[None, None])
    ledger.add(
        "Table 6",
        "p-robust and revised p-robust designs",
        "reconstructed",
        table=table.round(2),
        checks=checks,
        findings=[decoded.no_standard_deviation()],
        assumptions=_ASSUMPTIONS,
    )

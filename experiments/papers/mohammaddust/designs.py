"""Mohammaddust et al. (2017), Figures 9 to 18 and Table 5: the case and its six variations."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import pandas as pd
from matplotlib import pyplot as plt

import robustsc as rs
from experiments.ledger import Basis, Check, Direction, Ledger, near, trend
from experiments.papers.mohammaddust.claims import (
    ALL_OPTIMA,
    OF_THE_CASE,
    OF_THE_PROBLEMS,
    SECOND_LATE,
    Instance,
)

CASE_ASSUMPTIONS = [
    "The paper withholds demand. The peaks of markets 3 and 4 are its published shortfalls, "
    "market 2 is fitted to its profit in problem 2, and market 1 is made too small to open. Each "
    "demand is uniform over a range that we set at 2% of its peak.",
    "Stock is chosen before the disruption, and may be drawn only while its supplier is late. "
    "The paper gives no such rule; this one was chosen to suit the use of stock that it reports.",
    "Unused stock costs 0.62 a unit, which values a unit at 8.",
    "Expected leftover is exact, where the paper approximates it by straight pieces.",
]
_GAMMA = (
    "Γ is not given. All of a path's times are put at their tolerance, as the published lead "
    "times imply."
)
_EQUAL_WEIGHTS = (
    "The weights of lead time and shortfall within (24) are not given; both are 1. (34) to (42) "
    "are repaired so that the protection depends on flow, and (45) sums only the paths into its "
    "market."
)
_PRICED = (
    "The figure shows the priced reading: the weight W prices lead time at W and shortfall at "
    "W/1000, and demand is known and at its peak. It was chosen because it gives the published "
    "lead times of problems 5 and 6, so all its checks are fitted. The printed reading keeps (24) "
    "and uncertain demand."
)
_BOTH_DEAR = (
    "Capacity costs 0.2 at both suppliers, as in the case. The text can also be read as leaving "
    "supplier 2's at 0.01; the last row of our Table 5 solves problem 3 that way."
)
_WEIGHTS = (
    "The weights of 5 and 20 go to responsiveness, as in the text; the paper's table has them on "
    "profit."
)

_CASE_NOTES = [
    "Markets 3 and 4 are supplied. Market 1 is closed by the demand that we chose, and market 2 "
    "is open but gets nothing while supplier 1 is late. The "
    "paper's list cannot be right as it stands: none of its normal paths reaches market 1 through "
    "DC 2, and it numbers one customer both 1 and 4.",
    "All the stock is drawn when supplier 2 alone is late.",
    "The stock is at DC 2, from which it reaches markets 3 and 4 without a transfer.",
    "Both suppliers reach market 3 at a cost of 7.9, so either can be the main one; the figure "
    "shows one optimum. Supplier 1 serves market 2 through DC 1 even when nothing fails. Figure 9 "
    "has a note on the markets.",
]


@dataclass(frozen=True)
class Problem:
    """A row of Table 5, with the numbers that the text reports of it."""

    probabilities: tuple[float, ...]
    capacity_cost: tuple[float, float]
    weight: float
    published: dict[str, float]
    note: str

    def instance(self, priced: bool) -> Instance:
        case = rs.cases.gear_pin()
        sites, demand = case.sites, case.demand
        sites.loc[sites.role == "source", "capacity_cost"] = self.capacity_cost
        if priced:
            demand["low"] = demand.high
            second = rs.require.Responsiveness(self.weight, self.weight / 1000)
        else:
            second = rs.require.Responsiveness(self.weight, self.weight, normalized=True)
        network = case.replace(sites=sites, demand=demand).with_probabilities(self.probabilities)
        return Instance(network, second)


SAFER_2, SAFER_1 = (0.25, 0.05, 0.0125, 0.6875), (0.05, 0.25, 0.0125, 0.6875)
PROBLEMS = {
    1: Problem(
        SAFER_2,
        (0.01, 0.01),
        0,
        {"profit": 30136.22, "lead time": 2506.84, "shortfall": 7120},
        "The profit and the shortfall echo our demand. No path of Table 4 takes the published "
        "lead time to carry 7,120 units; at a weight of zero nothing holds the paper's variable "
        "for it down. Supplier 1's reserved capacity may as well serve market 3 when nothing "
        "fails, since its cost there is supplier 2's.",
    ),
    2: Problem(
        SAFER_2,
        (0.2, 0.01),
        0,
        {"profit": 28920.8},
        "Market 2's demand was fitted to this profit, so only the design is evidence.",
    ),
    3: Problem(
        SAFER_1,
        (0.2, 0.2),
        0,
        {"profit": 23965.55, "lead time": 1873.16},
        "Either supplier can be the main one, and the figure shows one optimum. "
        "The stock is at DC 2 and is all drawn whenever supplier 2 is late. It earns the same in "
        "markets 3 and 4, so the largest shortfall rests on a tie. The published lead time is "
        "that of market 3's peak demand, and under uncertain demand less than the peak is sent.",
    ),
    4: Problem(
        SAFER_1,
        (0.2, 0.2),
        1,
        {"lead time": 1873.16, "shortfall": 5090},
        "Neither reading gives the published lead time or shortfall, or puts the stock at DC 1.",
    ),
    5: Problem(
        SAFER_1,
        (0.2, 0.2),
        5,
        {"lead time": 1339.37},
        "The lead time of the priced reading is the time to carry market 4's peak, which we took "
        "from the paper's results. Neither reading puts the stock at DC 1.",
    ),
    6: Problem(
        SAFER_1,
        (0.2, 0.2),
        20,
        {"lead time": 756.35},
        "Market 4 closes only in the priced reading. As printed, the second objective is at most "
        "40, against a profit above 22,000. Neither reading puts the stock at DC 1.",
    ),
}


def case_study(ledger: Ledger) -> None:
    instance = Instance(rs.cases.gear_pin(), rs.require.Responsiveness(1, 1, normalized=True))
    design = instance.design
    largest = largest_flow([design])
    for k, (scenario, statements) in enumerate(OF_THE_CASE.items()):
        ledger.add(
            f"Figure {9 + k}",
            f"flows in scenario {k + 1}",
            "reconstructed",
            figure=rs.report.diagram(design, scenario, largest=largest),
            table=design.flows[design.flows.scenario == scenario],
            checks=[instance.check(statement) for statement in statements],
            assumptions=[*CASE_ASSUMPTIONS, _GAMMA, _EQUAL_WEIGHTS, ALL_OPTIMA],
            note=_CASE_NOTES[k],
        )


def sample_problems(ledger: Ledger) -> None:
    printed = {n: problem.instance(priced=False) for n, problem in PROBLEMS.items()}
    priced = {n: PROBLEMS[n].instance(priced=True) for n in (3, 4, 5, 6)}
    shown = {n: (priced if PROBLEMS[n].weight else printed)[n].design for n in PROBLEMS}
    largest = largest_flow(shown.values())
    for number, problem in PROBLEMS.items():
        checks = checks_of(number, printed[number])
        assumptions = [*CASE_ASSUMPTIONS, ALL_OPTIMA]
        if number == 1:
            checks += back_up_checks(shown[1], shown[2])
        if number != 2:
            assumptions.append(_GAMMA)
        if number >= 3:
            assumptions.append(_BOTH_DEAR)
        if problem.weight:
            checks = [replace(check, what=f"printed: {check.what}") for check in checks] + [
                replace(check, what=f"priced: {check.what}", basis="fitted")
                for check in checks_of(number, priced[number])
            ]
            checks += changes_checks(number, printed, priced)
            assumptions += [_PRICED, _EQUAL_WEIGHTS]
        if problem.weight > 1:
            assumptions.append(_WEIGHTS)
        ledger.add(
            f"Figure {12 + number}",
            f"sample problem {number}",
            "reconstructed",
            figure=scenario_panels(shown[number], largest, is_priced=problem.weight > 0),
            table=shown[number].flows,
            checks=checks,
            assumptions=assumptions,
            note=problem.note,
        )
    specifications(ledger, printed, priced)


def measures(design: rs.Design) -> dict[str, Any]:
    return {
        "profit": design.statistics["mean"],
        "lead time": design.lead_time,
        "shortfall": design.shortfall,
    }


def checks_of(number: int, instance: Instance) -> list[Check]:
    ours, checks = measures(instance.design), []
    for name, published in PROBLEMS[number].published.items():
        # Every other number follows from the peaks, from Γ or from the fit to problem 2.
        basis: Basis = "independent" if (number, name) == (3, "profit") else "fitted"
        checks.append(near(name, published, ours[name], 0.01, basis))
    return checks + [instance.check(statement) for statement in OF_THE_PROBLEMS[number]]


def changes_checks(
    number: int, printed: dict[int, Instance], priced: dict[int, Instance]
) -> list[Check]:
    """What the paper says of a problem against the one before, for the optima that we return."""

    def paths(design: rs.Design) -> int:
        own = design.flows[design.flows.origin == "Supplier 1"]
        return len(own.drop_duplicates(["via", "destination"]))

    claims: dict[int, list[tuple[str, Any, Direction]]] = {
        4: [("the shortfall falls from problem 3", attrgetter("shortfall"), "falls")],
        5: [
            ("more of supplier 1's paths are used than in problem 4", paths, "rises"),
            ("the lead time falls from problem 4", attrgetter("lead_time"), "falls"),
        ],
    }
    readings: list[tuple[str, dict[int, Instance], Basis]] = [
        ("printed", printed, "independent"),
        ("priced", priced, "fitted"),
    ]
    return [
        trend(
            f"{name}: {what}", [measure(each[n].design) for n in (number - 1, number)], way, basis
        )
        for what, measure, way in claims.get(number, ())
        for name, each, basis in readings
    ]


def back_up_checks(first: rs.Design, second: rs.Design) -> list[Check]:
    """What problem 1's back-up sends, and what it earns: the part of its profit not fitted."""
    flows = first.flows
    sent = flows.quantity[(flows.scenario == SECOND_LATE) & (flows.origin == "Supplier 1")].sum()
    published = PROBLEMS[1].published["profit"] - PROBLEMS[2].published["profit"]
    gain = first.statistics["mean"] - second.statistics["mean"]
    return [
        near("units from supplier 1 when supplier 2 is late", 7120, sent, 0.01, "fitted"),
        near("profit above that of problem 2", round(published, 2), gain, 0.01, "fitted"),
    ]


def specifications(
    ledger: Ledger, printed: dict[int, Instance], priced: dict[int, Instance]
) -> None:
    cheaper = replace(PROBLEMS[3], capacity_cost=(0.2, 0.01))
    cases = [
        *(("printed", n, PROBLEMS[n], instance) for n, instance in printed.items()),
        *(("priced", n, PROBLEMS[n], instance) for n, instance in priced.items()),
        ("printed, supplier 2 at 0.01", 3, cheaper, cheaper.instance(priced=False)),
    ]
    table = pd.DataFrame(
        {
            "problem": number,
            "reading": reading,
            "demand": "known" if reading == "priced" else "uncertain",
            "probabilities": ", ".join(map(str, problem.probabilities)),
            "capacity_cost": ", ".join(map(str, problem.capacity_cost)),
            "weight": problem.weight,
            **measures(instance.design),
        }
        for reading, number, problem, instance in cases
    ).rename(columns={"lead time": "lead_time"})
    profits = table.profit[table.reading == "priced"]
    ledger.add(
        "Table 5",
        "the six sample problems",
        "input",
        table=table,
        checks=[trend("priced: profit falls as the weight grows", profits, "falls", "ours")],
        assumptions=[
            *CASE_ASSUMPTIONS,
            _GAMMA,
            _WEIGHTS,
            _EQUAL_WEIGHTS,
            "The paper's table has one capacity cost for two suppliers. Problem 2 raises only "
            "supplier 1's, as in the text, and problems 3 to 6 raise both.",
            "The priced reading takes demand as known and at its peak, and the weight W as a price "
            "of W on lead time and W/1000 on shortfall. It was fitted to the published lead times.",
        ],
        note="The last three columns are our results, which Figures 13 to 18 check. Compare "
        "profits within a reading only, since known demand earns more. The shortfalls of problem "
        "3, and of problem 5 when priced, are those of one optimum among several.",
    )


def largest_flow(designs: Iterable[rs.Design]) -> float:
    """The most that any leg of any of these designs carries."""
    return max(
        design.flows.groupby(["scenario", "stock", *leg]).quantity.sum().max()
        for design in designs
        for leg in (("origin", "via"), ("via", "destination"))
    )


def scenario_panels(design: rs.Design, largest: float, is_priced: bool) -> Any:
    """A panel for each scenario, with one scale of line width and one legend."""
    figure, panels = plt.subplots(2, 2, figsize=(10, 6.2))
    if is_priced:
        figure.suptitle("The priced reading, which is fitted, with known demand", fontsize=10)
    keys: dict[str, Any] = {}
    for ax, scenario in zip(panels.flat, design.scenarios.index, strict=True):
        rs.report.diagram(design, scenario, ax=ax, largest=largest)
        legend = ax.get_legend()
        keys |= {key.get_label(): key for key in legend.legend_handles}
        legend.remove()
    figure.legend(handles=list(keys.values()), loc="outside lower center", ncols=len(keys))
    return figure

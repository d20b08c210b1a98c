"""Mohammaddust et al. (2017), Figures 9 to 18 and Table 5: the case and its six variations."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from operator import attrgetter
from typing import Any

import pandas as pd

import robustsc as rs
from experiments.figures import flow_panel, one_legend, panels
from experiments.ledger import Basis, Check, Direction, Ledger, near, trend
from experiments.papers.mohammaddust import findings
from experiments.papers.mohammaddust.claims import (
    ALL_OPTIMA,
    CALM,
    OF_THE_CASE,
    OF_THE_PROBLEMS,
    SECOND_LATE,
    Instance,
    flow,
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
_ASSUMPTIONS = [
    *CASE_ASSUMPTIONS,
    ALL_OPTIMA,
    "Γ is not given. All of a path's times are put at their tolerance, as the published lead "
    "times imply.",
    "λ₁ and λ₂ of (24) are not given, and both are 1. (34) to (42) are repaired so that the "
    "protection depends on flow, and (45) sums only the paths into its market.",
]
_OF_TABLE_5 = [
    "The paper's table has one capacity cost for two suppliers. Problem 2 raises only supplier "
    "1's, as in the text, and problems 3 to 6 raise both, as in the case.",
    "The weights of 5 and 20 go to responsiveness, as in the text; the paper's table has them on "
    "profit.",
]


@dataclass(frozen=True)
class Inputs:
    """Values of what the paper withholds, with demand known and at its peak.

    `prices` are λ₁ / l_max and λ₂ / D_max of (24): what a unit of lead time and of shortfall cost.
    """

    prices: tuple[float, float]
    second_stays_cheap: bool = False
    peaks: tuple[float, ...] | None = None


PRICED = Inputs((1, 0.001))
# These were chosen with the paper's results in view. They show that a claim can hold, no more.
OTHER_INPUTS = {
    "inputs A": PRICED,
    "inputs B": Inputs((0.4, 0.001), second_stays_cheap=True),
    "inputs C": Inputs((1, 3), peaks=(5419, 2960, 7120, 3050)),
    "inputs D": Inputs((0, 10)),
    "inputs E": Inputs((0, 0.6)),
}


@dataclass(frozen=True, eq=False)
class Problem:
    """A row of Table 5, with the numbers that the text reports of it."""

    probabilities: tuple[float, ...]
    capacity_cost: tuple[float, float]
    weight: float
    published: Mapping[str, float]
    note: str = ""

    def others(self) -> dict[str, Instance]:
        return {words: instance(self, inputs) for words, inputs in OTHER_INPUTS.items()}


@cache
def instance(problem: Problem, inputs: Inputs | None = None) -> Instance:
    """Without `inputs`, on our case and with (24) as it is printed."""
    case, weight = rs.cases.gear_pin(), problem.weight
    sites, demand = case.sites, case.demand
    sites.loc[sites.role == "source", "capacity_cost"] = problem.capacity_cost
    second = rs.require.Responsiveness(weight, weight, normalized=True)
    if inputs:
        demand["low"] = demand["high"] = inputs.peaks or demand.high
        second = rs.require.Responsiveness(weight * inputs.prices[0], weight * inputs.prices[1])
        if inputs.second_stays_cheap:
            sites.loc[sites.site == "Supplier 2", "capacity_cost"] = 0.01
    network = case.replace(sites=sites, demand=demand).with_probabilities(problem.probabilities)
    return Instance(network, second)


SAFER_2, SAFER_1 = (0.25, 0.05, 0.0125, 0.6875), (0.05, 0.25, 0.0125, 0.6875)
CASE = Problem(SAFER_1, (0.2, 0.2), 1, {})
PROBLEMS = {
    1: Problem(
        SAFER_2, (0.01, 0.01), 0, {"profit": 30136.22, "lead time": 2506.84, "shortfall": 7120}
    ),
    2: Problem(SAFER_2, (0.2, 0.01), 0, {"profit": 28920.8}),
    3: Problem(
        SAFER_1,
        (0.2, 0.2),
        0,
        {"profit": 23965.55, "lead time": 1873.16},
        "Some demand would give this profit, which shows nothing. The demand that fits problem 2 "
        "does not give it, with either reading of the cost of capacity.",
    ),
    4: Problem(
        SAFER_1,
        (0.2, 0.2),
        1,
        {"lead time": 1873.16, "shortfall": 5090},
        "With market 4 open, we found no weights that leave its demand as the largest shortfall. "
        "Once shortfall has a price, the stock is spread over the markets.",
    ),
    5: Problem(SAFER_1, (0.2, 0.2), 5, {"lead time": 1339.37}),
    6: Problem(SAFER_1, (0.2, 0.2), 20, {"lead time": 756.35}),
}


def case_study(ledger: Ledger) -> None:
    ours = instance(CASE)
    # The case states the cost of capacity at both suppliers.
    others = {k: own for k, own in CASE.others().items() if not OTHER_INPUTS[k].second_stays_cheap}
    design, largest = ours.design, largest_flow([ours.design])
    for k, (scenario, statements) in enumerate(OF_THE_CASE.items()):
        ledger.add(
            f"Figure {9 + k}",
            f"flows in scenario {k + 1}",
            "reconstructed",
            figure=rs.report.diagram(design, scenario, largest=largest),
            table=design.flows[design.flows.scenario == scenario],
            checks=[ours.check(statement, others) for statement in statements],
            assumptions=_ASSUMPTIONS,
        )


def sample_problems(ledger: Ledger) -> None:
    shown = {n: instance(own, PRICED if own.weight else None).design for n, own in PROBLEMS.items()}
    largest = largest_flow(shown.values())
    for number, problem in PROBLEMS.items():
        checks = number_checks(number) + [
            instance(problem).check(statement, problem.others())
            for statement in OF_THE_PROBLEMS[number]
        ]
        ledger.add(
            f"Figure {12 + number}",
            f"sample problem {number}" + ", drawn under inputs A" * (problem.weight > 0),
            "reconstructed",
            figure=scenario_panels(shown[number], largest),
            table=shown[number].flows,
            checks=checks,
            assumptions=[*_ASSUMPTIONS, *_OF_TABLE_5],
            note=back_up_note() if number == 1 else problem.note,
        )
    specifications(ledger)


def measures(design: rs.Design) -> dict[str, Any]:
    return {
        "profit": design.statistics["mean"],
        "lead time": design.lead_time,
        "shortfall": design.shortfall,
    }


def number_checks(number: int) -> list[Check]:
    """The checks of our case, each with the first of the other inputs under which it holds."""
    checks = numbers_under(number, None)
    for words, inputs in OTHER_INPUTS.items():
        if all(check.cause != "differs" for check in checks):
            break
        if inputs.peaks:
            # Some demand gives any one number, so only that which fits problem 2 is evidence.
            continue
        for k, twin in enumerate(numbers_under(number, inputs)):
            shown = f"{words}: {twin.ours:,.2f}" if twin.tolerance else words
            checks[k] = checks[k].because(findings.WITHHELD, replace(twin, ours=shown))
    too_long = findings.lead_time_too_long()
    return [c.because(too_long) if (number, c.what) == (1, "lead time") else c for c in checks]


def numbers_under(number: int, inputs: Inputs | None) -> list[Check]:
    """A problem's published numbers, and how the paper says that they change from the last."""

    def design(n: int) -> rs.Design:
        return instance(PROBLEMS[n], inputs).design

    def paths(own: Instance) -> int:
        """The pairs of a scenario and a path of supplier 1 that every optimum uses."""
        return sum(
            own.cost_of(none=[flow(scenario, f"origin == 'Supplier 1' and destination == '{to}'")])
            > 0
            for scenario in (SECOND_LATE, CALM)
            for to in ("Market 1", "Market 2", "Market 3")
        )

    ours, checks = measures(design(number)), []
    for name, published in PROBLEMS[number].published.items():
        # Every other number follows from the peaks, from Γ or from the fit to problem 2.
        basis: Basis = "independent" if (number, name) == (3, "profit") else "fitted"
        checks.append(near(name, published, ours[name], 0.01, basis))
    if number == 1:
        flows = design(1).flows
        sent = flows.quantity[(flows.scenario == SECOND_LATE) & (flows.origin == "Supplier 1")]
        gain = ours["profit"] - design(2).statistics["mean"]
        checks += [
            near("units from the back-up", 7120, sent.sum(), 0.01, "fitted"),
            near("profit above that of problem 2", 1215.42, gain, 0.01, "fitted"),
        ]
    changes: dict[int, list[tuple[str, Callable[[Instance], Any], Direction]]] = {
        4: [("the shortfall falls from problem 3", attrgetter("design.shortfall"), "falls")],
        5: [
            ("supplier 1's paths are used more often than in problem 4", paths, "rises"),
            ("the lead time falls from problem 4", attrgetter("design.lead_time"), "falls"),
        ],
    }
    return checks + [
        trend(what, [measure(instance(PROBLEMS[n], inputs)) for n in (number - 1, number)], way)
        for what, measure, way in changes.get(number, ())
    ]


def back_up_note() -> str:
    """The gain from the back-up, if each supplier is late independently, one time in twenty."""
    first, second = (
        instance(replace(PROBLEMS[n], probabilities=(0.0475, 0.0475, 0.0025, 0.9025)), PRICED)
        for n in (1, 2)
    )
    gain = first.design.statistics["mean"] - second.design.statistics["mean"]
    return (
        f"It is {gain:,.2f} if demand is known and supplier 2 alone is late with a probability of "
        "0.05 × 0.95, where the paper states 0.05. That is suggestive, but it takes as many "
        "choices as it matches numbers."
    )


def specifications(ledger: Ledger) -> None:
    table = pd.DataFrame(
        {
            "problem": number,
            "inputs": words,
            "probabilities": ", ".join(map(str, problem.probabilities)),
            "capacity_cost": ", ".join(map(str, own.network.sites.capacity_cost[:2])),
            "weight": problem.weight,
            **measures(own.design),
        }
        for number, problem in PROBLEMS.items()
        for words, own in {"our case": instance(problem), **problem.others()}.items()
    ).rename(columns={"lead time": "lead_time"})
    profits = table.profit[(table.inputs == "inputs A") & (table.problem >= 3)]
    ledger.add(
        "Table 5",
        "the six sample problems",
        "input",
        table=table,
        checks=[
            trend("under inputs A, profit falls as the weight grows", profits, "falls", "ours")
        ],
        assumptions=[*_ASSUMPTIONS, *_OF_TABLE_5],
        note="The last three columns are our results. A shortfall without a price is that of one "
        "optimum among several.",
    )


def largest_flow(designs: Iterable[rs.Design]) -> float:
    """The most that any leg of any of these designs carries."""
    return max(
        design.flows.groupby(["scenario", "stock", *leg]).quantity.sum().max()
        for design in designs
        for leg in (("origin", "via"), ("via", "destination"))
    )


def scenario_panels(design: rs.Design, largest: float) -> Any:
    """A panel for each scenario, with one scale of line width and one legend."""
    figure, axes = panels(list(design.scenarios.index), (10, 6.2), rows=2)
    for ax, scenario in zip(axes, design.scenarios.index, strict=True):
        flow_panel(ax, design, scenario, largest=largest)
    one_legend(figure)
    return figure

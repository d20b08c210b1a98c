"""The parts of the pages for a comparison and for a stress test."""

import math
from typing import Any

import numpy as np
import pandas as pd

from robustsc.network import Comparison, Design, Network, Stress
from robustsc.network.data.tables import structure_of
from robustsc.report import charts, decision, findings
from robustsc.report.findings import Finding
from robustsc.report.words import amount, share


def comparison_parts(comparison: Comparison) -> dict[str, Any]:
    planned = {k: each for k, each in comparison.designs.items() if each.certificate.has_plan}
    neutral = planned["risk-neutral"]
    sense, sign = neutral.sense, 1 if neutral.sense == "profit" else -1
    outcomes = {
        name: charts.Outcomes.of(each.scenarios.value, each.scenarios.probability, sense)
        for name, each in planned.items()
    }
    values = pd.DataFrame({name: each.scenarios.value for name, each in planned.items()})
    table = comparison.table
    return {
        "model": neutral.model,
        "sense": sense,
        "table": table,
        "cautious": comparison.designs["risk-averse"],
        "headline": _verdict(sign * table[["mean", "worst"]], sense),
        "findings": _measures(comparison, sign, sense),
        "distribution": charts.distribution(outcomes, sense),
        "decisions": {name: decision.steps(each) for name, each in planned.items()},
        "differences": _differences(planned),
        "values": values.loc[(sign * values).min(axis=1).sort_values(kind="stable").index],
        "probability": neutral.scenarios.probability,
    }


def _verdict(gains: pd.DataFrame, sense: str) -> str:
    """Of designs that tie, the one that is better by the other measure is named."""
    gains = gains.dropna()
    is_best = gains >= gains.max() - 1e-6 * gains.abs().max()
    if len(both := gains.index[is_best.all(axis=1)]) == len(gains):
        return f"The designs have the same {sense}, on average and at worst."
    if len(both):
        return f"“{both[0]}” is the best design, both on average and at worst."
    on_average, at_worst = (
        gains[other][is_best[own]].idxmax() for own, other in (("mean", "worst"), ("worst", "mean"))
    )
    return f"“{on_average}” is the best design on average, and “{at_worst}” at worst."


def _measures(comparison: Comparison, sign: int, sense: str) -> list[Finding]:
    price, planning, knowing = comparison.measures["value"]
    worst = sign * comparison.table.worst
    found = []
    if math.isfinite(price):
        gain = worst["risk-averse"] - worst["risk-neutral"]
        change = f"{amount(abs(gain))} {'better' if gain >= 0 else 'worse'}"
        lead = f"Caution costs {amount(max(price, 0))} in expected {sense}."
        detail = f"The risk-averse design's worst scenario is {change} than the risk-neutral one's."
        found.append(Finding(lead, detail, "designs"))
    if math.isinf(planning):
        detail = "A design made for calm cannot meet the demand in every scenario."
        found.append(Finding("Disruptions cannot be ignored.", detail, "designs"))
    elif math.isfinite(planning):
        lead = f"Planning for disruptions is worth {amount(max(planning, 0))}."
        detail = f"A design made for calm gives up that much in expected {sense}."
        found.append(Finding(lead, detail, "designs"))
    if math.isfinite(knowing):
        lead = f"Knowing the scenario in advance would be worth {amount(max(knowing, 0))}."
        detail = "No forecast of these scenarios can be worth more than that, on average."
        found.append(Finding(lead, detail, "scenarios"))
    return found


def _differences(designs: dict[str, Design]) -> pd.DataFrame:
    """Choices by designs: whether each is taken, for those on which the designs differ."""
    taken = {
        name: {
            f"{step.clause[0].capitalize()} {choice}": True
            for step in decision.steps(design)
            if step.passed is not None
            for choice in step.taken
        }
        for name, design in designs.items()
    }
    table = pd.DataFrame(taken).notna()
    return table[~table.all(axis=1)]


def stress_parts(tested: Stress, network: Network) -> dict[str, Any]:
    sense, failures = tested.draws.columns[1], tested.failures
    periods = len(structure_of(network).periods)
    outcomes = charts.Outcomes.of(tested.draws[sense], np.ones(len(tested.draws)), sense)
    weakest = findings.weak_link(failures, sense, periods)
    found = weakest, _bad_draws(tested, sense), _bottleneck(tested), _key_market(failures, sense)
    return {
        "model": network,
        "sense": sense,
        "tested": tested,
        "periods": periods,
        "findings": findings.leading(found),
        "outcomes": outcomes,
        "distribution": charts.distribution({"": outcomes}, sense),
    }


def _bad_draws(tested: Stress, sense: str) -> Finding:
    estimate = tested.simulation.estimate
    return Finding(
        f"At least one time in twenty, {sense} is {amount(estimate[f'1-in-20 {sense}'])} or worse.",
        f"Its mean is {amount(estimate[f'mean {sense}'])}. As often, at most "
        f"{share(estimate['1-in-20 fill rate'])} of demand is met.",
        "risk",
    )


def _bottleneck(tested: Stress) -> Finding | None:
    if not len(table := tested.capacity[tested.capacity.marginal_value > 0]):
        return None
    best = table.iloc[0]
    return Finding(
        f"More capacity would help most at {best.name}.",
        f"The chance that it is full is {share(best.chance_full)}, and a unit more would bring "
        f"{amount(best.marginal_value)} before its own cost.",
        "capacity",
    )


def _key_market(failures: pd.DataFrame, sense: str) -> Finding | None:
    if not len(markets := failures[(failures.kind == "market") & (failures.loss > 0)]):
        return None
    return Finding(
        f"{markets.loss.idxmax()} is the market that would be missed most.",
        f"If nothing can be sold there, {findings.worsening(sense)} by "
        f"{amount(markets.loss.max())}.",
        "failures",
    )

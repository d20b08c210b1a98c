"""The parts of the pages for a comparison and for a stress test."""

import math
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from robustsc.network import Comparison, Design, Network, Stress
from robustsc.network.data.tables import structure_of
from robustsc.report import charts, decision, findings
from robustsc.report.findings import Finding
from robustsc.report.words import aim, amount, share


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
        "periods": len(structure_of(neutral.model).periods),
        "table": table,
        "cautious": comparison.designs["risk-averse"],
        "headline": _verdict(sign * table[["mean", "risk_adjusted"]], sense),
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
        return f"The designs have the same {sense}, on average and when things go badly."
    if len(both):
        return f"No design beats “{both[0]}”, on average or when things go badly."
    on_average, with_caution = (
        gains[other][is_best[own]].idxmax() for own, other in permutations(gains.columns)
    )
    return f"Choose “{on_average}” for the best average, or “{with_caution}” for safety."


def _measures(comparison: Comparison, sign: int, sense: str) -> list[Finding]:
    price, planning, knowing = comparison.measures["value"]
    cautious, found = sign * comparison.table.risk_adjusted, []
    small = 1e-6 * abs(comparison.table["mean"]["risk-neutral"])
    gain = cautious["risk-averse"] - cautious["risk-neutral"]
    if abs(price) <= small and gain <= small:
        detail = "The design with the best average is as safe as any."
        found.append(Finding("Caution costs nothing here.", detail, "designs"))
    elif math.isfinite(price):
        lead = f"Caution costs {amount(max(price, 0))} in expected {sense}."
        measure = aim(sense, comparison.designs["risk-averse"].settings)
        detail = f"It {'improves' if gain >= 0 else 'worsens'} {measure} by {amount(abs(gain))}."
        found.append(Finding(lead, detail, "designs"))
    if math.isinf(planning):
        detail = "A design made for calm cannot meet the demand in every scenario."
        found.append(Finding("Disruptions cannot be ignored.", detail, "designs"))
    elif abs(planning) <= small:
        detail = f"A design made for calm has the same expected {sense}."
        found.append(Finding("Planning for disruptions gains nothing here.", detail, "designs"))
    elif math.isfinite(planning):
        lead = f"Planning for disruptions is worth {amount(max(planning, 0))}."
        detail = f"A design made for calm gives up that much in expected {sense}."
        found.append(Finding(lead, detail, "designs"))
    if knowing > small:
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
        "distribution": charts.distribution({"": outcomes}, sense),
    }


def _bad_draws(tested: Stress, sense: str) -> Finding | None:
    estimate = tested.simulation.estimate
    if np.ptp(tested.draws[sense]) == np.ptp(tested.draws.fill_rate) == 0:
        return None
    service = f"As often, at most {share(estimate['1-in-20 fill rate'])} of demand is met."
    if estimate["1-in-20 fill rate"] >= 1 - 1e-6:
        met = float((tested.draws.fill_rate >= 1 - 1e-6).mean())
        draws = f"{share(met)} of the draws" if met < 1 else "every draw"
        service = f"All demand is met in {draws}."
    return Finding(
        f"At least one time in twenty, {sense} is {amount(estimate[f'1-in-20 {sense}'])} or worse.",
        service,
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

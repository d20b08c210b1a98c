"""The parts of the pages for a comparison, a stress test and a table of exposure."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustsc.network import Comparison, Design, Network, Stress
from robustsc.network.analysis.steady_outages import survives
from robustsc.network.data.tables import structure_of
from robustsc.report.pages import charts, decision, findings
from robustsc.report.pages.charts import is_demand_uncertain, outcome_distribution
from robustsc.report.pages.findings import Finding, leading
from robustsc.report.pages.scenarios import ScenarioList, of_design
from robustsc.report.pages.wording import aim, amount, counted, joined, sentence, share
from robustsc.solvers.core.thresholds import DEFAULT_GAP

# Two designs tie if their values differ by less than this share of the largest value, since by
# default each is proven optimal only to within that gap.
_TIE = DEFAULT_GAP

# The exposure page has a scatter chart only if at least this many sites have a recovery time.
_FEWEST_TO_PLOT = 8


def comparison_parts(comparison: Comparison) -> dict[str, Any]:
    """The values that the template `comparison.html` reads, by name."""
    planned = {k: each for k, each in comparison.designs.items() if each.certificate.has_plan}
    neutral = planned["risk-neutral"]
    sense, sign = neutral.sense, 1 if neutral.sense == "profit" else -1
    outcomes = {name: outcome_distribution(each) for name, each in planned.items()}
    values = pd.DataFrame({name: each.scenarios.value for name, each in planned.items()})
    table, gains = comparison.table, sign * values
    neutral_scenarios = ScenarioList.of_design(neutral)
    hits = of_design(neutral, fortified=False)
    scenarios = replace(neutral_scenarios, gain=gains.min(axis=1), failures=hits)
    # With uncertain demand, a scenario's value is an average over demand, and so no true worst
    # case. If there is only one scenario, that value is just the mean, and the risk-adjusted value
    # takes the place of the worst.
    is_averaged = is_demand_uncertain(neutral)
    has_worst = len(values) > 1 or not is_averaged
    worst = table.worst if has_worst else table.risk_adjusted
    when = "in the worst scenario, on average over demand" if is_averaged else "at the very worst"
    headline, chosen = _verdict(
        sign * table[["mean", "risk_adjusted"]].assign(worst=worst), sense, when
    )
    exception = _at_the_very_worst(planned, chosen, sign) if has_worst else None
    differences = _differences(planned)
    return {
        "model": neutral.model,
        "sense": sense,
        "periods": len(structure_of(neutral.model).periods),
        "table": table,
        "is_demand_uncertain": is_demand_uncertain(neutral),
        "cautious": comparison.designs["risk-averse"],
        "headline": headline,
        "findings": findings.leading([exception, *_measures(comparison, sign, sense)]),
        "distribution": charts.distribution(outcomes, sense),
        "decisions": {name: decision.steps(each) for name, each in planned.items()},
        "differences": differences,
        "alike": _alike(differences),
        "values": values,
        "scenarios": scenarios,
    }


def _verdict(gains: pd.DataFrame, sense: str, at_worst: str) -> tuple[str, str]:
    """The comparison's headline, and the name of the design with the best risk-adjusted value.

    `gains` holds each design's mean, risk-adjusted and worst value, signed so that more is better.
    Of designs that tie by one measure, the one that is better by the others is named.
    """
    designs = "designs" if gains.notna().all(axis=None) else "designs that have a plan"
    gains = gains.dropna()
    is_best = gains >= gains.max() - _TIE * gains.abs().max()

    def best(*measures: str) -> str:
        contenders = gains.index
        for measure in measures:
            values = gains[measure][contenders]
            contenders = contenders[values >= values.max() - _TIE * gains[measure].abs().max()]
        return str(contenders[0])

    best_on_average, safe = (
        best("mean", "risk_adjusted", "worst"),
        best("risk_adjusted", "mean", "worst"),
    )
    if is_best.all(axis=None):
        return f"The {designs} have the same {sense}, on average and when things go badly.", safe
    if is_best.loc[safe].all():
        return f"No design beats “{safe}”, on average or when things go badly.", safe
    verdict = f"Choose “{best_on_average}” for the best average, or “{safe}” for safety"
    if best_on_average == safe:
        verdict = f"“{safe}” has the best average and the best cautious value"
    if not is_best.worst[safe]:
        verdict += f", though “{best('worst', 'risk_adjusted', 'mean')}” does better {at_worst}"
    return f"{verdict}.", safe


def _at_the_very_worst(designs: dict[str, Design], chosen: str, sign: int) -> Finding | None:
    """The finding that another design has a better worst scenario than `chosen`, if one has.

    A risk measure that averages over the tail can favour a design whose very worst outcome is
    worse.
    """
    worst = pd.Series({name: sign * each.statistics["worst"] for name, each in designs.items()})
    if worst[chosen] >= worst.max() - _TIE * worst.abs().max():
        return None

    def outcome(name: str) -> str:
        scenarios = ScenarioList.of_design(designs[name])
        chance = share(scenarios.probability[scenarios.worst].sum())
        return f"{amount(sign * worst[name])}, with a chance of {chance}"

    other = str(worst.idxmax())
    when = (
        "On average in its worst scenario"
        if is_demand_uncertain(designs[chosen])
        else "At its worst"
    )
    return Finding(
        f"{when}, “{chosen}” has a {designs[chosen].sense} of {outcome(chosen)}.",
        f"The worst of “{other}” is {outcome(other)}.",
        "scenarios",
    )


def _measures(comparison: Comparison, sign: int, sense: str) -> list[Finding]:
    """Findings on the three measures of a comparison of designs.

    They are what the risk-averse design gives up on average (the price of caution), what is gained
    over a design that ignores disruptions, and the expected value of perfect information.
    """
    caution_price, planning_value, information_value = comparison.measures["value"]
    cautious, measure_findings = sign * comparison.table.risk_adjusted, []
    tolerance = _TIE * abs(comparison.table["mean"]["risk-neutral"])
    gain = cautious["risk-averse"] - cautious["risk-neutral"]
    measure = aim(sense, comparison.designs["risk-averse"].settings)
    if abs(caution_price) <= tolerance and gain <= tolerance:
        detail = f"The risk-neutral design does as well as the risk-averse one by {measure}."
        measure_findings.append(Finding("Caution costs nothing here.", detail, "designs"))
    elif math.isfinite(caution_price):
        lead = f"Caution costs {amount(max(caution_price, 0))} in expected {sense}."
        detail = f"It {'improves' if gain >= 0 else 'worsens'} {measure} by {amount(abs(gain))}."
        measure_findings.append(Finding(lead, detail, "designs"))
    if math.isinf(planning_value):
        detail = "A design made for calm cannot meet the demand in every scenario."
        measure_findings.append(Finding("Disruptions cannot be ignored.", detail, "designs"))
    elif abs(planning_value) <= tolerance:
        detail = f"A design made for calm has the same expected {sense}."
        measure_findings.append(
            Finding("Planning for disruptions gains nothing here.", detail, "designs")
        )
    elif math.isfinite(planning_value):
        lead = f"Planning for disruptions is worth {amount(max(planning_value, 0))}."
        detail = f"A design made for calm gives up that much in expected {sense}."
        measure_findings.append(Finding(lead, detail, "designs"))
    if information_value > tolerance:
        lead = (
            f"Knowing the scenario in advance would be worth {amount(max(information_value, 0))}."
        )
        detail = "No forecast of these scenarios can be worth more than that, on average."
        measure_findings.append(Finding(lead, detail, "scenarios"))
    return measure_findings


def _differences(designs: dict[str, Design]) -> pd.DataFrame:
    """A table with a column for each design, and a row for each choice on which they differ.

    A cell holds "yes", a quantity or a size, or a dash if the design does not make that choice.
    """
    taken: dict[str, dict[str, str]] = {name: {} for name in designs}
    for name, design in designs.items():
        for step in decision.steps(design):
            chosen = step.taken if step.passed is not None else []
            taken[name] |= {f"{step.clause[0].capitalize()} {each}": "yes" for each in chosen}
            taken[name] |= step.amounts
    table = pd.DataFrame(taken, dtype=object).fillna("–")
    table = table[table.nunique(axis=1) > 1]
    return table.loc[(table != "yes").all(axis=1).sort_values(kind="stable").index]


def _alike(differences: pd.DataFrame) -> list[str]:
    """Each group of designs that make the same choices in `differences`, as their joined names."""
    groups: dict[tuple[str, ...], list[str]] = {}
    for name, column in differences.items():
        groups.setdefault(tuple(column), []).append(f"“{name}”")
    return [joined(names, len(names)) for names in groups.values() if len(names) > 1]


def stress_parts(tested: Stress, network: Network) -> dict[str, Any]:
    """The values that the template `stress.html` reads, by name."""
    sense, failures = tested.draws.columns[1], tested.failures
    periods = len(structure_of(network).periods)
    outcomes = charts.OutcomeDistribution.of(tested.draws[sense], np.ones(len(tested.draws)), sense)
    weakest = findings.weak_link(failures, sense)
    possible_findings = (
        weakest,
        _bad_draws(tested, sense),
        _bottleneck(tested),
        _key_market(failures, sense),
    )
    return {
        "model": network,
        "sense": sense,
        "tested": tested,
        "attrs": tested.draws.attrs,
        "periods": periods,
        "findings": findings.leading(possible_findings),
        "distribution": charts.distribution({"": outcomes}, sense),
    }


def _bad_draws(tested: Stress, sense: str) -> Finding | None:
    """The finding on the bad tail of a stress test's draws, or None if all draws are alike."""
    estimate = tested.simulation.estimate
    if (chance := estimate.get("chance of unmet demand")) is not None:
        lead = f"Demand that must be met is not, in {share(chance)} of the draws."
        return Finding(lead, f"On average, {share(estimate['mean fill rate'])} is met.", "risk")
    if np.ptp(tested.draws[sense]) == np.ptp(tested.draws.fill_rate) == 0:
        return None
    service = f"As often, at most {share(estimate['1-in-20 fill rate'])} of demand is met."
    if estimate["1-in-20 fill rate"] >= 1 - 1e-6:
        met = float((tested.draws.fill_rate >= 1 - 1e-6).mean())
        draws = f"{share(met)} of the draws" if met < 1 else "every draw"
        service = f"All demand is met in {draws}."
    values, bad = tested.draws[sense], estimate[f"1-in-20 {sense}"]
    worst = values.min() if sense == "profit" else values.max()
    if amount(bad) == amount(estimate[f"median {sense}"]) != amount(worst):
        lead = f"In the worst of the draws, {sense} is {amount(worst)}."
        return Finding(lead, f"In at least 19 of 20 it is {amount(bad)} or better.", "risk")
    lead = f"At least one time in twenty, {sense} is {amount(bad)} or worse."
    return Finding(lead, service, "risk")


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
    if np.isinf(markets.loss).any():
        return None
    return Finding(
        f"{markets.loss.idxmax()} is the market that would be missed most.",
        f"If nothing can be sold there, {findings.worsening(sense)} by "
        f"{amount(markets.loss.max())}.",
        "failures",
    )


def exposure_parts(table: pd.DataFrame) -> dict[str, Any]:
    """The values that the templates read for a table from `rs.network.exposure`, by name.

    The rows gain the widths of two bars, in per cent: `lasting` for the time to survive, and
    `lacking` for the rest of the time to recover, during which demand goes unmet.
    """
    survival, recovery = table.time_to_survive, table.recovery_time
    is_short = recovery.notna() & ~survives(survival.to_numpy(), recovery.to_numpy())
    longest = recovery.max() if recovery.max() > 0 else survival[np.isfinite(survival)].max()
    # The scale of the bars ends a little after the longest outage.
    span = 1.25 * longest if longest > 0 else 1.0
    rows = table.assign(
        lasting=100 * (survival / span).clip(upper=1),
        lacking=100 * ((recovery - survival) / span).where(is_short, 0),
        is_short=is_short,
    )
    known = rows[recovery.notna()]
    return {
        "rows": rows,
        "has_recovery": bool(len(known)),
        "headline": _survival_verdict(rows),
        "worst": _worst_outage(rows),
        "findings": leading(
            [
                _worst_outage(rows),
                _largest_losses(rows),
                _earliest_shortage(rows),
                _replaceable_sites(rows),
            ]
        ),
        "chart": charts.survival(known) if len(known) >= _FEWEST_TO_PLOT else None,
        "notes": list(map(sentence, table.attrs.get("notes", ()))),
    }


def _survival_verdict(rows: pd.DataFrame) -> str:
    known, short = rows.recovery_time.count(), int(rows.is_short.sum())
    sites = counted(known, "site") + " with a recovery time" * bool(known < len(rows))
    if short:
        return f"{short:,} of {sites} would take longer to recover than the network can last."
    if known:
        return f"The network outlasts an outage at any one of {sites}."
    if not (needed := int(np.isfinite(rows.time_to_survive).sum())):
        return "The network can do without any one site."
    return f"The network cannot do without {needed:,} of its {counted(len(rows), 'site')}."


def _worst_outage(rows: pd.DataFrame) -> Finding | None:
    """The finding on the site whose outage would hurt most. `rows` are sorted worst first."""
    if not len(short := rows[rows.is_short]):
        if rows.recovery_time.notna().any() or not len(rows) or rows.lost_profit.iloc[0] <= 0:
            return None
        span = f"from period {rows.start.iloc[0]} to the end" if "start" in rows else "for a period"
        lost = rows.lost_profit.iloc[0]
        effect = f"loses {amount(lost)}" if lost < np.inf else "leaves required demand unmet"
        lead = f"An outage at {rows.index[0]} would hurt most."
        return Finding(lead, f"Being without it {span} {effect}.", "exposure")
    site = short.iloc[0]
    survival = site.time_to_survive
    cover = f"after {counted(survival, 'period')}" if survival else "at once"
    when = (
        f"If it starts in period {site.start}, the worst time, that" if "start" in site else "That"
    )
    loss = f" {when} loses {amount(site.lost_profit)}." * bool(0 < site.lost_profit < np.inf)
    recovery = counted(site.recovery_time, "period")
    measures = short[["time_to_survive", "recovery_time", "lost_profit"]].to_numpy(float)
    alike = short.index[np.isclose(measures, measures[0], rtol=1e-6, atol=0).all(axis=1)]
    return Finding(
        f"An outage at {_any_of(alike)} would hurt most.",
        f"Supply runs short {cover}, and the site takes {recovery} to recover.{loss}",
        "exposure",
    )


def _largest_losses(rows: pd.DataFrame) -> Finding | None:
    """The finding on the fewest sites that account for half of the lost profit."""
    lost = rows.lost_profit[rows.lost_profit > 0].sort_values(ascending=False)
    if len(lost) < 5 or np.isinf(lost).any():
        return None
    count = int((lost.cumsum() < lost.sum() / 2).sum()) + 1
    return Finding(
        f"Start with {joined(lost.index[:count], 3)}.",
        f"Were each of the {len(lost):,} exposed sites to fail in turn, these would cause "
        f"{share(lost.iloc[:count].sum() / lost.sum())} of the loss.",
        "exposure",
    )


def _earliest_shortage(rows: pd.DataFrame) -> Finding | None:
    survival = rows.time_to_survive
    if not np.isfinite(least := survival.min()):
        return None
    first = survival.index[survival <= least * (1 + 1e-6)]
    when = f"after {counted(least, 'period')}" if least else "at once"
    detail = f"It does if {_any_of(first)} fails."
    return Finding(f"Supply can run short {when}.", detail, "exposure")


def _any_of(names: pd.Index) -> str:
    return f"any one of {joined(names, 3)}" if len(names) > 2 else " or ".join(names)


def _replaceable_sites(rows: pd.DataFrame) -> Finding | None:
    if not len(replaceable := rows.index[np.isinf(rows.time_to_survive)]):
        return None
    lead = f"{counted(len(replaceable), 'site')} can be fully replaced."
    return Finding(lead, f"No demand goes unmet for want of {_any_of(replaceable)}.", "exposure")

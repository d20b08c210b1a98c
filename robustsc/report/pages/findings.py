"""The findings that open a design's report. Each function gives one, or None if none applies."""

from collections.abc import Iterable, Set
from dataclasses import dataclass

import numpy as np
import pandas as pd

from robustsc.network import Design
from robustsc.network.data.tables import structure_of
from robustsc.report.pages.scenarios import ScenarioList
from robustsc.report.pages.wording import amount, counted, joined, share

# Unmet demand in the likeliest scenario is reported only from this share of demand up.
_NOTABLE_UNMET = 0.02
# The most expensive market is reported only if its unit cost exceeds the mean by this share.
_NOTABLE_PREMIUM = 0.05


@dataclass(frozen=True)
class Finding:
    """A `lead` sentence, its supporting `detail`, and the `section` of the page that says more."""

    lead: str
    detail: str
    section: str


def leading(findings: Iterable[Finding | None]) -> list[Finding]:
    """The first three distinct findings that are not None."""
    return list(dict.fromkeys(filter(None, findings)))[:3]


def worsening(sense: str) -> str:
    return "profit falls" if sense == "profit" else "cost rises"


def bad_scenario(
    scenarios: ScenarioList,
    sense: str,
    fill_rate: pd.Series | None = None,
    worst_case: str | None = None,
    is_demand_uncertain: bool = False,
) -> Finding | None:
    """The finding on the worst scenario: its outcome, chance and loss against the likeliest."""
    name, count = scenarios.worst[0], len(scenarios.worst)
    gain = scenarios.gain[name]
    outcome = f"{sense} is {amount(gain if sense == 'profit' else -gain)}"
    outcome += " on average over demand" * is_demand_uncertain
    if fill_rate is not None:
        outcome += f", and {share(fill_rate[name])} of demand is met"
    if worst_case:
        return Finding(f"The worst case is {worst_case}.", f"Then {outcome}.", "risk")
    if len(scenarios) == 1:
        return None
    if (likeliest := scenarios.likeliest_first[0]) == name:
        return Finding("No scenario is worse than the likeliest.", f"In it, {outcome}.", "risk")
    chance = share(scenarios.probability[scenarios.worst].sum())
    detail = f"That is the scenario {scenarios.titled(name)}, whose chance is {chance}. In it"
    if count > 1:
        detail = (
            f"{count:,} scenarios are that bad, with a chance of {chance} together. In the "
            f"likeliest of them, {scenarios.titled(name)}"
        )
    loss = amount(scenarios.gain[likeliest] - gain)
    lead = f"In the worst scenario, {worsening(sense)} by {loss} from the likeliest outcome."
    return Finding(lead, f"{detail}, {outcome}.", "risk")


def weak_link(
    failures: pd.DataFrame, sense: str, untested: Set[str] = frozenset()
) -> Finding | None:
    """The finding on the site or link whose failure alone does the most harm.

    `failures` has a row for each site or link, worst first, with the loss and fill rate if it
    fails. `untested` holds the kinds, such as "link", of which some were not tested. If there are
    any, only sites are ranked.
    """
    noun = "site" if untested else "link"
    ranked = failures[~failures.kind.isin(["market", "link"] if untested else ["market"])]
    if not len(ranked):
        return None
    worst = ranked.iloc[0]
    span = f" from period {worst.start}" if "start" in ranked else ""
    span += " to the end" * (worst.kind == "link" and bool(span))
    alone = f"with its group {worst.group}" if worst.get("group") else "alone"
    among = " of those tested" * bool(untested - {"link"})
    service = f"{share(worst.fill_rate)} of demand is met"
    if worst.get("unmet", 0) > 0:
        effect = f"{amount(worst.unmet)} units that are owed cannot be delivered, and {service}"
    elif worst.loss > 0:
        effect = f"{worsening(sense)} by {amount(worst.loss)}, and {service}"
    else:
        lead = f"No failure of one {'site' if untested else 'site or link'}{among} costs anything."
        return Finding(lead, "Flows can be re-planned around each.", "failures")
    is_alike = np.isclose(numbers := ranked.select_dtypes(float), numbers.iloc[0], rtol=1e-9).all(
        axis=1
    )
    is_alike &= ranked.start == worst.start if "start" in ranked else True
    names = list(ranked.index[is_alike & ((ranked.kind == "link") == (worst.kind == "link"))])
    if len(names) > 1:
        lead = f"{joined(names, 3)} are the weakest {noun}s{among}."
        return Finding(lead, f"If any one fails{span}, {effect}.", "failures")
    lead = f"{worst.name} is the weakest {noun}{among}."
    return Finding(lead, f"If it fails {alone}{span}, {effect}.", "failures")


def unmet_demand(design: Design, scenarios: ScenarioList) -> Finding | None:
    likeliest = scenarios.likeliest_first[0]
    if (rate := design.scenarios.fill_rate[likeliest]) > 1 - _NOTABLE_UNMET:
        return None
    markets = design.markets[design.markets.scenario == likeliest]
    structure = structure_of(design.model)
    if design.sense == "profit":
        markets = markets[structure.of_markets(1.0 * design.sites.open.to_numpy()) > 0]
    short = (markets.demand - markets.expected_sales).groupby(markets.market).sum()
    return Finding(
        f"Even in {scenarios.titled(likeliest)}, {share(1 - rate)} of demand goes unmet.",
        f"{short.idxmax()} lacks the most: {amount(short.max())} units.",
        "markets",
    )


def full_sites(design: Design) -> Finding | None:
    sites = design.sites[design.sites.open & (design.sites.role != "market")]
    # Sites that buy their capacity are left out: they buy only what they need, so being full is no
    # news.
    given = sites[(sites.capacity > 0) & (sites.capacity_cost == 0)]
    if not len(full := given.index[given.mean_throughput >= given.capacity * (1 - 1e-3)]):
        return None
    return Finding(
        f"{joined(full, 3)} {'has' if len(full) == 1 else 'have'} no room to spare.",
        f"{'It is' if len(full) == 1 else 'They are'} full even on average, and cannot stand in "
        "for a site that fails.",
        "map",
    )


def losing_markets(serving: pd.DataFrame) -> Finding | None:
    if "revenue" not in serving:
        return None
    margin = (serving.revenue - serving.variable - serving.fixed).sort_values()
    if not len(losing := margin[margin < -1e-6 * serving.revenue.sum()]):
        return None
    return Finding(
        f"{counted(len(losing), 'market')} of {len(serving):,} cost{'s' * (len(losing) == 1)} "
        "more to serve than comes back.",
        f"With a share of fixed costs, the loss is {amount(-losing.sum())}, at "
        f"{joined(losing.index, 3)}. Leaving would not save all of that share.",
        "markets",
    )


def most_expensive_market(serving: pd.DataFrame) -> Finding | None:
    if len(serving) < 2:
        return None
    cost = serving.variable + serving.fixed
    unit = cost / serving.shipped
    if unit.max() <= (1 + _NOTABLE_PREMIUM) * cost.sum() / serving.shipped.sum():
        return None
    return Finding(
        f"{unit.idxmax()} is the dearest market to serve.",
        f"A unit costs {amount(unit.max())} there, and "
        f"{amount(cost.sum() / serving.shipped.sum())} over all markets.",
        "markets",
    )


def largest_cost(items: pd.Series) -> Finding | None:
    """The finding on the largest kind of cost. Costs are the negative entries of `items`."""
    if not len(costs := -items[items < 0]):
        return None
    return Finding(
        f"The largest cost is {costs.idxmax().lower()}.",
        f"It comes to {amount(costs.max())}, which is {share(costs.max() / costs.sum())} of all "
        "costs.",
        "money",
    )

"""The parts of a design's report."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pandas as pd

from robustsc.network import Design, exposure
from robustsc.network.analysis.stress import screen_failures
from robustsc.network.data.tables import structure_of
from robustsc.network.methods.out_of_sample import fresh_mean
from robustsc.report.pages import charts, decision, findings
from robustsc.report.pages.charts import is_demand_uncertain, outcome_distribution
from robustsc.report.pages.cost_to_serve import cost_to_serve
from robustsc.report.pages.flow_map import flow_map
from robustsc.report.pages.scenarios import ScenarioList
from robustsc.report.pages.service import Service
from robustsc.report.pages.study_pages import exposure_parts
from robustsc.report.periods import worst_scenario

# The page's label for each column of income or cost in `design.scenarios`.
_ITEMS = {
    "revenue": "Sales",
    "salvage": "Salvage of what is unsold",
    "flow_cost": "Making, moving and handling",
    "shortage_cost": "Unmet demand",
    "holding_cost": "Holding stock",
    "capacity_cost": "Capacity bought",
    "fixed_cost": "Sites and contracts",
}


def design_parts(design: Design) -> dict[str, Any]:
    """The values that the template `design.html` reads, by name."""
    table, sense = design.scenarios, design.sense
    scenarios, service = ScenarioList.of_design(design), Service(design)
    periods, likeliest = len(structure_of(design.model).periods), scenarios.likeliest_first[0]
    outcomes = outcome_distribution(design)
    steps, items, serving = (
        decision.steps(design),
        _income_and_costs(design),
        cost_to_serve(design, likeliest),
    )
    network = flow_map(design, scenarios, service)
    obstacles: dict[str, str] = {}
    failures, untested, weakest, exposed = None, pd.DataFrame(), None, {}
    with _optional("failures", obstacles):
        failures, untested = screen_failures(design)
        weakest = findings.weak_link(failures, sense, set(untested.kind))
    if _has_stock_or_recovery_times(design):
        with _optional("exposure", obstacles):
            if periods > 1 and set(untested.kind) - {"link"}:
                raise TimeoutError("every start of every outage takes long; run exposure for that")
            exposed = exposure_parts(exposure(design.model, design))
    possible_findings = (
        _worst_outage(exposed, scenarios) or weakest,
        findings.bad_scenario(
            scenarios, sense, table.fill_rate, design.worst_case, is_demand_uncertain(design)
        ),
        findings.unmet_demand(design, scenarios),
        findings.losing_markets(serving),
        findings.full_sites(design),
        findings.most_expensive_market(serving),
        findings.largest_cost(items),
        *exposed.get("findings", ()),
    )
    return {
        "steps": steps,
        "headline": decision.headline(steps),
        "mean": design.statistics["mean"]
        if (fresh := fresh_mean(design)) is None
        else fresh.estimate,
        "spending": decision.spending(design),
        "findings": findings.leading(possible_findings),
        "fill_rate": float(table.probability @ table.fill_rate),
        "periods": periods,
        "is_demand_uncertain": is_demand_uncertain(design),
        "usual": likeliest,
        "network": network,
        "frames": _chart_frames(network, service),
        "outcomes": outcomes,
        "distribution": charts.distribution({"": outcomes}, sense),
        "scenarios": scenarios,
        "outages": _outages(scenarios, service) if periods > 1 else [],
        "failures": failures,
        "exposure": exposed,
        "obstacles": obstacles,
        "untested": len(untested),
        "money": items,
        "serving": _unit_costs(serving),
        "unserved": list(
            pd.Index(design.markets.market.unique()).difference(serving.index, sort=False)
        ),
        "untraced": _untraced_cost(design, likeliest, serving),
    }


def _worst_outage(exposed: dict[str, Any], scenarios: ScenarioList) -> findings.Finding | None:
    """The finding on the worst single outage, with a note if it costs more than any scenario.

    That can happen because the exposure analysis tries every start period, and the scenarios need
    not include the worst one.
    """
    if (worst := exposed.get("worst")) is None or len(scenarios) == 1:
        return worst
    worst_scenario_loss = scenarios.gain[scenarios.likeliest_first[0]] - scenarios.gain.min()
    if "start" not in exposed["rows"] or exposed["rows"].lost_profit.iloc[
        0
    ] <= worst_scenario_loss * (1 + 1e-6):
        return worst
    more = "None of the scenarios that the design was made for has that outage."
    return replace(worst, detail=f"{worst.detail} {more}")


@contextmanager
def _optional(section: str, obstacles: dict[str, str]) -> Iterator[None]:
    """A context that records an analysis's failure in `obstacles` instead of raising it.

    The user then still gets the rest of the report. Any failure but a timeout also gives a warning.
    """
    try:
        yield
    except TimeoutError as error:
        obstacles[section] = str(error)
    except (ValueError, ArithmeticError, MemoryError) as error:
        obstacles[section] = str(error)
        warnings.warn(f"the report has no {section}: {error}", RuntimeWarning, stacklevel=2)


def _has_stock_or_recovery_times(design: Design) -> bool:
    """Whether the design has stock, or any site has a recovery time.

    Without either, the exposure analysis (time to survive against time to recover) would add
    nothing to the table of single failures.
    """
    structure = structure_of(design.model)
    has_stock = structure.goods.inventory.on_hand.any() or design.stocks.held.any()
    return bool(has_stock or structure.frames["sites"].recovery_time.notna().any())


def _income_and_costs(design: Design) -> pd.Series:
    """Income (positive) and costs (negative) by kind: expected, or in a design's worst case."""
    table = design.scenarios.loc[:, "revenue":"fixed_cost"]
    if design.worst_case:
        items = table.loc[worst_scenario(design)]
    else:
        items = design.scenarios.probability @ table
    items = items.where(~items.index.str.endswith("_cost"), -items)
    return items[items.abs() > 1e-9 * items.abs().max()].rename(_ITEMS)


def _outages(scenarios: ScenarioList, service: Service) -> list[dict[str, Any]]:
    """The name, shortages and charts of up to two scenarios in which something fails.

    They are the one with the worst profit or cost, and the one with the lowest fill rate.
    """
    design = service.design
    if not (disrupted := [name for name in scenarios.worst_first if scenarios.hits(name)]):
        return []
    met = design.scenarios.fill_rate[disrupted].round(4)
    return [
        {
            "name": name,
            "short": [
                f"{design.sites.index[site]} {words}"
                for site, words in service.shortages(name).items()
            ],
            "charts": list(filter(None, service.charts(name, scenarios.hits(name)))),
        }
        for name in dict.fromkeys([disrupted[0], met.idxmin()])
    ]


def _chart_frames(network: dict[str, Any], service: Service) -> list[charts.Chart | None]:
    """One chart of each kind (demand met, stock), from the first mapped scenario that has it.

    An entry is None if no scenario on the map has that kind. The page's script reuses these charts'
    axes to draw the scenario that the reader chooses.
    """
    shown = network["scenarios"]
    names = (
        next((each["name"] for each in shown if each["charts"][k]), None)
        for k in range(len(shown[0]["charts"]))
    )
    return [None if name is None else service.charts(name, [])[k] for k, name in enumerate(names)]


def _unit_costs(serving: pd.DataFrame) -> pd.DataFrame:
    """The cost-to-serve table with money per unit shipped, the most expensive market first."""
    money = serving.columns.intersection(["variable", "fixed", "revenue"])
    table = serving.assign(**serving[money].div(serving.shipped, axis=0))
    table["cost"] = table.variable + table.fixed
    return table.sort_values("cost", ascending=False, kind="stable")


def _untraced_cost(design: Design, scenario: str, serving: pd.DataFrame) -> float:
    """The scenario's costs, apart from shortage, that reach no market, such as an idle site's."""
    paid = design.scenarios.loc[scenario, "flow_cost":"fixed_cost"].drop("shortage_cost").sum()
    rest = paid - serving.variable.sum() - serving.fixed.sum()
    return float(rest) if rest > 1e-6 * paid else 0.0

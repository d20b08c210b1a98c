"""The parts of a design's report."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from robustsc.network import Design, exposure
from robustsc.network.analysis.stresses import screen_failures
from robustsc.network.data.tables import structure_of
from robustsc.report import charts, decision, findings
from robustsc.report.flow_map import flow_map
from robustsc.report.periods import by_period, likeliest_scenario, stock_by_product, worst_scenario
from robustsc.report.serving import cost_to_serve
from robustsc.report.survival import exposure_parts

_MOST_OUTAGES = 3
_MOST_PRODUCTS = 5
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
    scenarios, sense = design.scenarios, design.sense
    periods, usual = len(structure_of(design.model).periods), likeliest_scenario(design)
    worst_first = scenarios.sort_values("value", ascending=sense == "profit", kind="stable")
    outcomes = charts.Outcomes.of(scenarios.value, scenarios.probability, sense)
    steps, items, serving = decision.steps(design), _items(design), cost_to_serve(design, usual)
    obstacles: dict[str, str] = {}
    failures, untested, weakest, exposed = None, pd.DataFrame(), None, {}
    with _optional("failures", obstacles):
        failures, untested = screen_failures(design)
        weakest = findings.weak_link(failures, sense, periods, set(untested.kind))
    if _has_time_to_tell(design):
        with _optional("exposure", obstacles):
            exposed = exposure_parts(exposure(design.model, design))
    found = (
        exposed.get("worst") or weakest,
        findings.bad_scenario(design),
        findings.unmet_demand(design),
        findings.losing_markets(serving),
        findings.full_sites(design),
        findings.dearest_market(serving),
        findings.largest_cost(items),
        *exposed.get("findings", ()),
    )
    return {
        "steps": steps,
        "headline": decision.headline(steps),
        "spending": decision.spending(design),
        "findings": findings.leading(found),
        "fill_rate": float(scenarios.probability @ scenarios.fill_rate),
        "periods": periods,
        "is_demand_uncertain": _is_demand_uncertain(design),
        "usual": usual,
        "network": flow_map(design),
        "outcomes": outcomes,
        "distribution": charts.distribution({"": outcomes}, sense),
        "worst": worst_first,
        "outages": _outages(design, worst_first) if periods > 1 else {},
        "failures": failures,
        "exposure": exposed,
        "obstacles": obstacles,
        "untested": len(untested),
        "money": items,
        "serving": _dearest_first(serving),
        "untraced": _untraced(design, usual, serving),
    }


@contextmanager
def _optional(section: str, obstacles: dict[str, str]) -> Iterator[None]:
    """A further analysis that fails must not cost the user the design itself."""
    try:
        yield
    except (ValueError, ArithmeticError, MemoryError) as error:
        obstacles[section] = str(error)
        warnings.warn(f"the report has no {section}: {error}", RuntimeWarning, stacklevel=2)


def _has_time_to_tell(design: Design) -> bool:
    """Without stock or recovery times, exposure would only repeat the single failures."""
    structure = structure_of(design.model)
    has_stock = structure.goods.inventory.opening.any() or design.stocks.held.any()
    return bool(has_stock or structure.frames["sites"].recovery_time.notna().any())


def _is_demand_uncertain(design: Design) -> bool:
    demand = structure_of(design.model).markets.demand
    return bool((demand.quantile(0.01) < demand.quantile(0.99)).any())


def _items(design: Design) -> pd.Series:
    """Expected income, and costs as negative; or those of the worst case."""
    table = design.scenarios.loc[:, "revenue":"fixed_cost"]
    if design.worst_case:
        items = table.loc[worst_scenario(design)]
    else:
        items = design.scenarios.probability @ table
    items = items.where(~items.index.str.endswith("_cost"), -items)
    return items[items.abs() > 1e-9 * items.abs().max()].rename(_ITEMS)


def _outages(design: Design, worst_first: pd.DataFrame) -> dict[str, list[charts.Chart]]:
    """Service and stock in the worst scenarios with a disruption, or else in the worst of all."""
    disrupted = worst_first.index[worst_first.index.isin(design.disruptions.scenario)]
    shown = {}
    for name in disrupted[:_MOST_OUTAGES] if len(disrupted) else worst_first.index[:1]:
        table, stock = by_period(design, name), stock_by_product(design, name)
        is_hit = table.disrupted.to_numpy()
        met = (100 * table.sales / table.demand).fillna(100).clip(0, 100).to_frame("")
        shown[name] = [charts.through_time(met, "Demand met", is_hit, "%")]
        if len(stock.columns):
            largest = stock.max().nlargest(_MOST_PRODUCTS).index
            some = f", for the {len(largest)} largest products" * (len(largest) < stock.shape[1])
            label = f"Stock at the end of the period{some}"
            shown[name].append(charts.through_time(stock[largest], label, is_hit))
    return shown


def _dearest_first(serving: pd.DataFrame) -> pd.DataFrame:
    """With money for one unit."""
    money = serving.columns.intersection(["variable", "fixed", "revenue"])
    table = serving.assign(**serving[money].div(serving.shipped, axis=0))
    table["cost"] = table.variable + table.fixed
    return table.sort_values("cost", ascending=False, kind="stable")


def _untraced(design: Design, scenario: str, serving: pd.DataFrame) -> float:
    paid = design.scenarios.loc[scenario, "flow_cost":"fixed_cost"].drop("shortage_cost").sum()
    rest = paid - serving.variable.sum() - serving.fixed.sum()
    return float(rest) if rest > 1e-6 * paid else 0.0

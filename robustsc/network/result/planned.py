"""The plan and the measure that a design carries, read back from its tables and settings."""

import ast
import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc import ambiguity, risk
from robustsc._arrays import positions
from robustsc._checks import Array
from robustsc.network.data.arcs import HOLD, MAKE, SHIP
from robustsc.network.data.scenarios import Scenarios
from robustsc.network.data.structure import Structure
from robustsc.network.data.tables import NetworkTables, structure_of
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.result.design import PLANNED, Design
from robustsc.network.result.outcomes import SETTLED, Outcomes

# What may happen to a network. A plan is followed whatever these say, until it meets a difference.
_EVENTS = ("scenarios", "disruptions", "outages", "demand", "samples")
_CHANCES = ["failure_probability", "failure_group", "recovery_time"]


def plan_of(design: Design, network: NetworkTables) -> Outcomes | None:
    """None if it cannot be carried out there: it had foresight, or other sites, lanes or costs."""
    structure, own = structure_of(network), structure_of(design.model)
    if design.settings.get("foresight") or "demand in" in design.settings.get("uncertainty", ""):
        return None
    if own.frames is not structure.frames:
        if design.model.fingerprint == network.fingerprint:
            own = structure
        elif _is_same_chain(own, structure):
            planned = outcomes_of(design, replace(structure, markets=own.markets))
            return planned if _reserves(own) == _reserves(structure) else _while_calm(planned)
        else:
            return None
    return outcomes_of(design, own)


def outcomes_of(design: Design, own: Structure) -> Outcomes:
    """In its own scenarios. `own` has the tables that it was made for."""
    table, names = design.scenarios, design.scenarios.index.to_numpy(object)
    hits = design.disruptions
    if not own.periods.are_named:
        hits = hits.assign(start="", duration=np.nan)
    frames = {**own.frames, "scenarios": table.reset_index(), "disruptions": hits.assign(end="")}
    periods = replace(own.periods, position={name: k for k, name in enumerate(own.periods.name)})
    scenarios = Scenarios.listed(
        frames, own.markets.pattern, periods if own.periods.are_named else own.periods
    )
    is_open = 1.0 * design.sites.open.to_numpy()
    return Outcomes(
        replace(own, scenarios=scenarios),
        _levels(design, own, names),
        design.markets.shipped.to_numpy(float).reshape(len(names), -1),
        own.of_markets(is_open) if own.markets.has_prices else np.ones(len(own.markets)),
        table[list(SETTLED)].sum(axis=1).to_numpy(),
        own.sign * table.value.to_numpy(),
        np.zeros(len(names), dtype=bool),
    )


def is_bound_by(given: Design, problem: DesignProblem) -> bool:
    """Whether a `given` design brings more to `problem` than its decisions in advance.

    In one period, flows only answer the disruption, unless a measure weighs the spread of demand.
    """
    if problem.network.foresight:
        return False
    is_realised = problem.is_realised or _planned_for(given).get("risk_over") == "all"
    return len(problem.network.periods) > 1 or is_realised


def binding_plan(design: Design, network: NetworkTables, problem: DesignProblem) -> Outcomes | None:
    """None where the plan is made anew, as it is for a requirement that it was not made under."""
    required, wanted = design.settings.get("require") or "", map(repr, problem.require)
    # A requirement whose text leaves something out, as that of `Custom` does, may be another one.
    is_met = all(
        each in required and not each.endswith("()") and "array>" not in each for each in wanted
    )
    return plan_of(design, network) if is_met else None


def following(problem: DesignProblem, planned: Outcomes | None) -> DesignProblem:
    if planned is None:
        return problem
    return replace(problem, network=planned.followed_in(problem.network))


def measure_of(design: Design, structure: Structure) -> dict[str, Any]:
    """As arguments of `Network.optimize`, less any that the design cannot carry to `structure`.

    Those are a class of the user's own, and a set with numbers for other scenarios.
    """
    settings = _planned_for(design)
    measure = {"ambiguity": None, "risk_over": settings.get("risk_over", "disruptions")}
    for name, module in (("risk", risk), ("ambiguity", ambiguity)):
        try:
            measure[name] = settings.get(name) and _rebuilt(settings[name], module)
        except (AttributeError, SyntaxError, TypeError, ValueError):
            measure.pop(name, None)
    is_by_scenario = "[" in (settings.get("ambiguity") or "")
    if is_by_scenario and list(design.scenarios.index) != list(structure.scenarios.name):
        measure.pop("ambiguity", None)
    return measure


def require_own_measure(design: Design, structure: Structure) -> None:
    """For a design that has to be planned anew."""
    if missing := sorted({"risk", "ambiguity"} - set(measure_of(design, structure))):
        raise ValueError(
            f"the design's plan does not fit these tables, and its {missing[0]}, "
            f"{design.settings.get(missing[0])}, cannot be carried over to make a new one. Plan it "
            "first: network.evaluate(design.sites, risk, ambiguity)"
        )


def _planned_for(design: Design) -> Mapping[str, Any]:
    """The settings of its measure. One that was only valued keeps that of the given design."""
    own = {k.removeprefix(PLANNED): v for k, v in design.settings.items() if k.startswith(PLANNED)}
    return own or design.settings


def _rebuilt(text: str, module: Any) -> Any:
    """One of the module's classes, from a `repr` that holds only plain numbers."""
    call: Any = ast.parse(text, mode="eval").body
    if call.func.id not in module.__all__:
        raise ValueError(text)
    named = {each.arg: ast.literal_eval(each.value) for each in call.keywords}
    return getattr(module, call.func.id)(*map(ast.literal_eval, call.args), **named)


def _reserves(structure: Structure) -> list[list[Any]]:
    rows = structure.frames["inventory"].query("reserve > 0")
    return sorted(rows[["site", "product", "reserve", "reserve_cost"]].to_numpy().tolist())


def _while_calm(planned: Outcomes) -> Outcomes | None:
    """With other reserves, a design answers even the outages that it listed in another way."""
    scenarios = planned.network.scenarios
    rows = np.flatnonzero(~scenarios.is_disrupted)
    return planned.taken(rows, scenarios[rows]) if len(rows) else None


def _is_same_chain(one: Structure, other: Structure) -> bool:
    def values(structure: Structure) -> str:
        frames = {name: frame for name, frame in structure.frames.items() if name not in _EVENTS}
        frames["sites"] = frames["sites"].drop(columns=_CHANCES)
        # A reserve is no part of a plan until something fails.
        stock = frames["inventory"].drop(columns=["reserve", "reserve_cost"])
        stock["quantity"] = stock.quantity.where(stock.quantity > 0)
        frames["inventory"] = stock[stock.select_dtypes(float).notna().any(axis=1)]
        markets = structure.markets
        points = [each.tolist() for each in (markets.site, markets.product, markets.period)]
        names = [list(structure.products), list(structure.periods.name)]
        return json.dumps([points, names, {k: v.to_dict("list") for k, v in frames.items()}])

    return values(one) == values(other)


def _levels(design: Design, structure: Structure, scenarios: Array) -> sp.csr_array:
    """Scenarios by activities. They are needed only where goods carry over."""
    arcs, shape = structure.arcs, (len(scenarios), len(structure.arcs))
    levels = sp.csr_array(shape)
    if not structure.carries_over:
        return levels
    for kind, table in ((SHIP, design.flows), (MAKE, design.production), (HOLD, design.inventory)):
        if not len(table):
            continue
        own = np.flatnonzero(arcs.kind == kind)
        known, table = structure.describe(own), table.rename(columns={"site": "origin"})
        key = list(known.columns.intersection(table.columns))
        found = pd.MultiIndex.from_frame(known[key]).get_indexer(
            pd.MultiIndex.from_frame(table[key])
        )
        # What a source makes without a store is among its flows.
        table, found = table[found >= 0], found[found >= 0]
        place = positions(table.scenario, scenarios), own[found]
        levels += sp.csr_array((table.quantity.to_numpy(float), place), shape)
    return levels

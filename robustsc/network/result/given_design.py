"""Reading a given design, which may be a `Design`, a list of names, a table or a file.

Each form gives first-stage decisions. A `Design` also carries a plan and a risk measure, which are
read back from its tables and settings.
"""

import ast
import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc import ambiguity, risk
from robustsc._arrays import positions
from robustsc._checks import Array, listed
from robustsc.network.data.arrays.routes import KEY
from robustsc.network.data.arrays.scenarios import Scenarios
from robustsc.network.data.arrays.sites import SIZES_JOINED, Sites
from robustsc.network.data.graph.arcs import HOLD, MAKE, SHIP
from robustsc.network.data.graph.general_form import Choice
from robustsc.network.data.graph.structure import Structure
from robustsc.network.data.schema import SITES
from robustsc.network.data.tables import NetworkTables, structure_of
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.result.accounts import SETTLED, Outcomes
from robustsc.network.result.design import PLANNED, Design
from robustsc.results import require_plan
from robustsc.tables import Column, Table
from robustsc.tables.dataset import read_table
from robustsc.tables.faults import Faults
from robustsc.tables.files.json_frames import read_json

_YES, _NO = ("true", "1", "y", "x"), ("false", "0", "n")
# The columns of a result's table of sites that hold decisions.
_DECISION_COLUMNS = ["open", "size", "capacity", "fortified"]
DESIGN = Table(
    "design",
    "A design written by hand. A candidate that it leaves out is closed; a size, capacity, stock "
    "or fortification that it leaves out is optimised, and so are the lanes to sign.",
    (
        Column("site", "A site, or a stock.", "text", True, synonyms=("name", "facility", "stock")),
        Column(
            "open",
            "Where no row says `yes`, empty means `yes`.",
            "text",
            choices={"yes": (*_YES, "open"), "no": (*_NO, "closed")},
            synonyms=("status",),
        ),
        Column("size", "One of the site's sizes, or several as in `small + large`.", "text"),
        Column(
            "capacity",
            "The capacity bought, or the stock held.",
            unlimited=True,
            synonyms=("held",),
        ),
        Column(
            "fortified",
            "For a site with a `fortify_cost`.",
            "text",
            choices={"yes": _YES, "no": _NO},
        ),
    ),
    required=True,
    key=("site",),
    # A design may be written in a copy of the sites, or of a result's table of them.
    remarks=(*(column.name for column in SITES.columns), "mean_throughput", "peak_throughput"),
)

Given: TypeAlias = Design | pd.DataFrame | Iterable[str] | str | Path

# The tables that describe what may happen to a network, and the columns of `sites` that do. Two
# networks that differ only in these are the same supply chain, and a plan for one is followed in
# the other until their scenarios diverge.
_UNCERTAINTY_TABLES = ("scenarios", "disruptions", "outages", "demand", "samples")
_FAILURE_COLUMNS = ["failure_probability", "failure_group", "recovery_time"]


def loaded(given: Given) -> Given:
    """`given`, with a saved design loaded, and an iterable of names turned into a list."""
    if isinstance(given, str | Path):
        is_saved = Path(given).is_dir() or Path(given).suffix == ".json"
        return Design.load(given) if is_saved else given
    return given if isinstance(given, Design | pd.DataFrame) else list(given)


def origin_of(given: Given, choice: Choice, structure: Structure) -> dict[str, Any]:
    """The facts by which a report names a design: its file, settings and open candidates."""
    path, settings = Path(given) if isinstance(given, str | Path) else None, None
    if isinstance(given, Design):
        settings = dict(given.settings)
    elif path and (path.is_dir() or path.suffix == ".json"):
        path = path / "design.json" if path.is_dir() else path
        settings = read_json(path)["settings"]
        path = path.resolve().parent if path.name == "design.json" else path
    opened = structure.sites.name[(choice["open"] > 0) & (structure.sites.status == "candidate")]
    return {"name": path.name if path else "", "settings": settings, "opens": listed(opened, 4)}


def choice_of(given: Given, structure: Structure) -> Choice:
    """The first-stage decisions of a given design, with NaN for those left to be optimised.

    Raises `InputError` with the faults found if the design does not fit the network.
    """
    faults, sites, stocks, given = Faults(), structure.sites, structure.stocks, loaded(given)
    if isinstance(given, Design):
        require_plan(given)
        held = given.stocks.held
        table = read_table(DESIGN, given.sites.filter(_DECISION_COLUMNS), faults)
    else:
        source: Any = (
            given if isinstance(given, pd.DataFrame | str | Path) else {"site": list(given)}
        )
        if isinstance(source, pd.DataFrame) and "peak_throughput" in source:
            # This is a result's table of sites. Its other columns report outcomes, not decisions.
            source = source.filter(["site", *_DECISION_COLUMNS])
        # An empty list opens no candidate, but an empty file is a mistake.
        schema = replace(DESIGN, required=isinstance(given, str | Path))
        table = read_table(schema, source, faults)
        is_stock = table.site.isin(stocks.name) & ~table.site.isin(sites.name)
        held = table.capacity.mask(table.open == "no", 0).set_axis(table.site)[is_stock.to_numpy()]
        table = table[~is_stock]
        if (table.open == "yes").any():
            faults.flag(table, table.open == "", "open", "it is empty beside a yes; say yes or no")
    faults.look_up(table, "site", sites.name, "a site of the network")
    faults.raise_any()

    site = positions(table.site, sites.name)
    is_open = (table.open != "no").to_numpy()
    faults.flag(
        table, is_open & (sites.status[site] == "closed"), "open", "the network has {site!r} closed"
    )
    faults.flag(
        table, ~is_open & (sites.status[site] == "open"), "open", "the network has {site!r} open"
    )
    opened = 1.0 * (sites.status == "open")
    opened[site] = is_open

    sized = is_open & (table["size"] != "").to_numpy()
    size = _sizes(table[sized], site[sized], sites, faults)
    size[opened[sites.size_site] == 0] = 0

    buys = sites.buys_capacity[site] & is_open
    faults.flag(
        table,
        buys & (table.capacity > sites.capacity[site]),
        "capacity",
        "{capacity:g} is more than {site!r} can have",
    )
    if not isinstance(given, Design):
        ignored = (
            is_open & ~buys & table.capacity.notna() & (table.capacity != sites.capacity[site])
        )
        faults.warn_once(
            table, ignored & ~sized, "capacity", "it is not used, as the site has no capacity_cost"
        )
    bought = np.where(sites.buys_capacity & (opened > 0), np.nan, 0)
    bought[site[buys]] = table.capacity[buys]
    unlisted = 0 if isinstance(given, Design) else np.nan
    stock = held.reindex(stocks.name, fill_value=unlisted).to_numpy(float)
    for name in stocks.name[stock > stocks.capacity * (1 + 1e-9)]:
        faults.add("design", None, "capacity", f"it holds more of {name!r} than that stock can")
    is_fortified = (table.fortified == "yes").to_numpy()
    faults.flag(table, is_fortified & ~is_open, "fortified", "{site!r} is closed")
    cause = "{site!r} has no fortify_cost"
    faults.flag(table, is_fortified & ~sites.can_be_fortified[site], "fortified", cause)
    fortified = np.where(sites.can_be_fortified & (opened > 0), unlisted, 0.0)
    is_stated = (table.fortified != "").to_numpy()
    fortified[site[is_stated]] = is_fortified[is_stated]
    faults.raise_any()
    choice = {"open": opened, "size": size, "capacity": bought, "stock": stock}
    return choice | {"fortified": fortified, "lane": _signed(given, structure, opened)}


def _sizes(table: pd.DataFrame, site: Array, sites: Sites, faults: Faults) -> Array:
    """For each size option, whether the table takes it, or NaN if its site is given no size."""
    options = list(zip(sites.size_site.tolist(), sites.size_name, strict=True))
    picks = [
        {(k, text)} if (k, text) in options else {(k, name) for name in text.split(SIZES_JOINED)}
        for k, text in zip(site.tolist(), table["size"], strict=True)
    ]
    is_unknown = [not pick.issubset(options) for pick in picks]
    faults.flag(table, is_unknown, "size", "{site!r} has no size {size!r}")
    is_beyond = np.array([len(pick) for pick in picks]) > sites.max_sizes[site]
    faults.flag(table, is_beyond, "size", "{size!r} are more sizes than {site!r} may take")
    picked = set().union(*picks)
    return np.where(np.isin(sites.size_site, site), [each in picked for each in options], np.nan)


def _signed(given: Given, structure: Structure, opened: Array) -> Array:
    """For each lane contract, whether the design signs it, or NaN to leave it to be optimised.

    A contract that the design does not list is NaN, unless its origin is closed.
    """
    contracts = structure.contracts
    signed = np.full(len(contracts), np.nan)
    if isinstance(given, Design) and len(given.lanes) and len(contracts):
        wanted, known = (
            pd.MultiIndex.from_frame(each[KEY]) for each in (contracts.table, given.lanes)
        )
        signed = np.append(given.lanes.signed, np.nan)[known.get_indexer(wanted)]
    return np.where(opened[contracts.origin] > 0, signed, 0)


def plan_of(design: Design, network: NetworkTables) -> Outcomes | None:
    """The design's plan as outcomes in `network`, or None if it cannot be carried out there.

    A plan cannot be carried out if it was made with foresight or against a set of demands, or for
    other sites, lanes or costs.
    """
    structure, original = structure_of(network), structure_of(design.model)
    if design.settings.get("foresight") or "demand in" in design.settings.get("uncertainty", ""):
        return None
    if original.frames is not structure.frames:
        if design.model.fingerprint == network.fingerprint:
            original = structure
        elif _is_same_chain(original, structure):
            planned = outcomes_of(design, replace(structure, markets=original.markets))
            return (
                planned
                if _reserves(original) == _reserves(structure)
                else _undisrupted_part(planned)
            )
        else:
            return None
    return outcomes_of(design, original)


def outcomes_of(design: Design, own: Structure) -> Outcomes:
    """The design's outcomes in its own scenarios, read back from its tables.

    `own` is the structure of the network that the design was made for.
    """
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
    """Whether the plan of a `given` design matters to `problem`, and not only its first stage.

    With foresight it never does. In one period, the best flows depend on the disruption alone,
    unless the problem's measure or the design's is of realised profit.
    """
    if problem.network.foresight:
        return False
    is_realised = problem.is_realised or _planning_settings(given).get("risk_over") == "all"
    return len(problem.network.periods) > 1 or is_realised


def binding_plan(design: Design, network: NetworkTables, problem: DesignProblem) -> Outcomes | None:
    """The plan that the design must follow in `problem`, or None if it is to be planned anew.

    It is planned anew if `plan_of` gives None, or if `problem` has a requirement that the design
    was not made under.
    """
    required, wanted = design.settings.get("require") or "", map(repr, problem.require)
    # Requirements are compared by their `repr`. One whose `repr` omits its contents, as that of
    # `Custom` does, could be a different requirement, and so never counts as met.
    is_met = all(
        each in required and not each.endswith("()") and "array>" not in each for each in wanted
    )
    return plan_of(design, network) if is_met else None


def following(problem: DesignProblem, planned: Outcomes | None) -> DesignProblem:
    """The problem with each scenario following `planned` for as long as that plan fits it."""
    if planned is None:
        return problem
    return replace(problem, network=planned.followed_in(problem.network))


def measure_of(design: Design, structure: Structure) -> dict[str, Any]:
    """The design's risk measure and ambiguity set, as arguments of `Network.optimize`.

    An argument is left out if it cannot be rebuilt for `structure`: an instance of the user's own
    class, or an ambiguity set with numbers for other scenarios.
    """
    settings = _planning_settings(design)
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
    """Raise `ValueError` if the design's measure cannot be rebuilt to plan it anew."""
    if missing := sorted({"risk", "ambiguity"} - set(measure_of(design, structure))):
        raise ValueError(
            f"the design's plan does not fit these tables, and its {missing[0]}, "
            f"{design.settings.get(missing[0])}, cannot be carried over to make a new one. Plan it "
            "first: network.evaluate(design.sites, risk, ambiguity)"
        )


def _planning_settings(design: Design) -> Mapping[str, Any]:
    """The settings that record the measure under which the design's plan was made.

    A design that was only evaluated under another measure has them under the prefix `PLANNED`.
    """
    planned = {
        k.removeprefix(PLANNED): v for k, v in design.settings.items() if k.startswith(PLANNED)
    }
    return planned or design.settings


def _rebuilt(text: str, module: Any) -> Any:
    """An instance of one of the module's classes, from a `repr` that holds only literals."""
    call: Any = ast.parse(text, mode="eval").body
    if call.func.id not in module.__all__:
        raise ValueError(text)
    named = {each.arg: ast.literal_eval(each.value) for each in call.keywords}
    return getattr(module, call.func.id)(*map(ast.literal_eval, call.args), **named)


def _reserves(structure: Structure) -> list[list[Any]]:
    rows = structure.frames["inventory"].query("reserve > 0")
    return sorted(rows[["site", "product", "reserve", "reserve_cost"]].to_numpy().tolist())


def _undisrupted_part(planned: Outcomes) -> Outcomes | None:
    """The plan in its undisrupted scenarios only, or None if it has none.

    This is all that still applies in a network with other reserves, where the design would respond
    differently even to the outages that it listed.
    """
    scenarios = planned.network.scenarios
    rows = np.flatnonzero(~scenarios.is_disrupted)
    return planned.taken(rows, scenarios[rows]) if len(rows) else None


def _is_same_chain(one: Structure, other: Structure) -> bool:
    """Whether two networks differ only in their disruptions, demand data and reserves."""

    def values(structure: Structure) -> str:
        frames = {
            name: frame
            for name, frame in structure.frames.items()
            if name not in _UNCERTAINTY_TABLES
        }
        frames["sites"] = frames["sites"].drop(columns=_FAILURE_COLUMNS)
        # Reserves are left out of the comparison, since a plan does not use them until something
        # fails.
        stock = frames["inventory"].drop(columns=["reserve", "reserve_cost"])
        stock["quantity"] = stock.quantity.where(stock.quantity > 0)
        frames["inventory"] = stock[stock.select_dtypes(float).notna().any(axis=1)]
        markets = structure.markets
        points = [each.tolist() for each in (markets.site, markets.product, markets.period)]
        names = [list(structure.products), list(structure.periods.name)]
        return json.dumps([points, names, {k: v.to_dict("list") for k, v in frames.items()}])

    return values(one) == values(other)


def _levels(design: Design, structure: Structure, scenarios: Array) -> sp.csr_array:
    """The activity levels in the design's tables, as scenarios by activities.

    They are needed only where goods carry over between periods, and are otherwise left at zero.
    """
    arcs, shape = structure.arcs, (len(scenarios), len(structure.arcs))
    levels = sp.csr_array(shape)
    if not structure.carries_over:
        return levels
    for kind, table in ((SHIP, design.flows), (MAKE, design.production), (HOLD, design.inventory)):
        if not len(table):
            continue
        of_kind = np.flatnonzero(arcs.kind == kind)
        known, table = structure.describe(of_kind), table.rename(columns={"site": "origin"})
        key = list(known.columns.intersection(table.columns))
        matches = pd.MultiIndex.from_frame(known[key]).get_indexer(
            pd.MultiIndex.from_frame(table[key])
        )
        # A source that holds no inventory has no activity for making, because its shipments stand
        # for its production. Its rows of production match nothing, and are dropped.
        table, matches = table[matches >= 0], matches[matches >= 0]
        place = positions(table.scenario, scenarios), of_kind[matches]
        levels += sp.csr_array((table.quantity.to_numpy(float), place), shape)
    return levels

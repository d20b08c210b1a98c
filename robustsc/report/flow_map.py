"""What the report's script draws: sites, and each scenario's flows, on a map or in layers."""

from typing import Any

import numpy as np
import pandas as pd

from robustsc._arrays import positions
from robustsc._checks import Array
from robustsc.games.design import GameDesign
from robustsc.network import Design
from robustsc.network.data.routes import legs_in_use
from robustsc.network.data.tables import structure_of
from robustsc.report.outlines import STEPS, Projection, outlines
from robustsc.report.pictures import network_sites, picture
from robustsc.report.placement import in_layers, is_map
from robustsc.report.words import amount, share

_MOST_SCENARIOS = 60
# More would make a file that is slow to open and to send.
_MOST_LEGS = 60_000
_MOST_LEGS_TO_UNTANGLE = 300
# The games' roles, by the shapes that the script knows. A network's roles are such shapes.
_SHAPES = {
    "supplier": "source",
    "producer": "plant",
    "centre": "hub",
    "partner": "hub",
    "reseller": "market",
    "retailer": "market",
    "inspection": "down",
    "recycler": "up",
    "dump": "flat",
}


def flow_map(design: Design) -> dict[str, Any]:
    """Sites go by their position in the list."""
    structure, scenarios = structure_of(design.model), design.scenarios
    sites = network_sites(structure).assign(open=design.sites.open)
    sites["fortified"] = design.sites.get("fortified", False)
    shown = _scenarios_shown(scenarios, design.sense, len(design.flows))
    used = legs_in_use(design.flows[design.flows.scenario.isin(shown)], sites.index)
    is_tangled = len(structure.routes) > _MOST_LEGS_TO_UNTANGLE
    layout, place, land = _places(design, sites, used if is_tangled else picture(design.model)[1])
    return {
        "layout": layout,
        "outlines": land,
        "sites": _sites(sites, place),
        "scenarios": [
            _scenario(design, name, used[used.scenario == name], sites.fortified) for name in shown
        ],
    }


def game_map(result: GameDesign, scenarios: pd.DataFrame) -> dict[str, Any]:
    """As `flow_map`. `scenarios` has the `probability` and `value` of each, if there are any."""
    sites, possible = picture(result.model)
    roles = sites.role.str.replace(r"echelon \d+", "partner", regex=True)
    sites = sites.assign(role=roles, open=result.sites.open, fortified=False)

    def scenario(name: str | None, facts: str) -> dict[str, Any]:
        own, legs = picture(result, name)
        hit = np.flatnonzero(own.loss > 0).tolist()
        return {"name": name, "facts": facts, "legs": _legs(legs, sites.index), "hit": hit}

    if len(scenarios):
        shown = scenarios.loc[_scenarios_shown(scenarios, result.sense, len(result.flows))]
        drawn = [
            scenario(row.Index, f"Chance {share(row.probability)}. Profit {amount(row.value)}.")
            for row in shown.itertuples()
        ]
    else:
        drawn = [scenario(None, "")]
    place = _in_layers(sites, possible)
    return {"layout": "layers", "outlines": {}, "sites": _sites(sites, place), "scenarios": drawn}


def _sites(sites: pd.DataFrame, place: Array) -> list[tuple[Any, ...]]:
    shape = sites.role.str.split("+").str[0].replace(_SHAPES)
    columns = sites.index, sites.role, shape, sites.open, sites.fortified, *place.T.round(1)
    return list(zip(*(column.tolist() for column in columns), strict=True))


def _legs(legs: pd.DataFrame, names: pd.Index) -> list[tuple[Any, ...]]:
    ends = (positions(legs[end], names).tolist() for end in ("origin", "destination"))
    quantities = [float(f"{quantity:.5g}") for quantity in legs.quantity]
    return list(zip(*ends, quantities, legs.kind, strict=True))


def _scenarios_shown(scenarios: pd.DataFrame, sense: str, flows: int) -> list[str]:
    """The likeliest, then the worst."""
    legs_in_each = max(flows / len(scenarios), 1)
    half = int(np.clip(_MOST_LEGS / legs_in_each, 4, _MOST_SCENARIOS)) // 2
    likeliest = scenarios.probability.sort_values(ascending=False, kind="stable")
    worst = scenarios.value.sort_values(ascending=sense == "profit", kind="stable")
    names = [*likeliest.index[:half], *worst.index]
    return list(dict.fromkeys(names))[: 2 * half]


def _places(
    design: Design, sites: pd.DataFrame, legs: pd.DataFrame
) -> tuple[str, Array, dict[str, str]]:
    if is_map(sites, "auto"):
        projection = Projection.around(sites.longitude, sites.latitude)
        return "map", projection.sites(sites.longitude, sites.latitude), outlines(projection)
    plane = design.model.sites[["x", "y"]].to_numpy(float) * [1, -1]
    if not np.isnan(plane).any():
        plane -= plane.min(axis=0)
        return "plane", STEPS * plane / (plane.max() or 1), {}
    return "layers", _in_layers(sites, legs), {}


def _in_layers(sites: pd.DataFrame, legs: pd.DataFrame) -> Array:
    place = in_layers(sites, legs)
    return STEPS * np.column_stack([place.x, 1 - place.y])


def _scenario(
    design: Design, name: str, legs: pd.DataFrame, is_fortified: pd.Series
) -> dict[str, Any]:
    names, row = design.sites.index, design.scenarios.loc[name]
    hits = design.disruptions[design.disruptions.scenario == name]
    cuts = hits[hits.site == ""].drop_duplicates(["origin", "destination"])
    legs = pd.concat([legs, cuts[["origin", "destination"]].assign(quantity=0.0, kind="cut")])
    markets = design.markets[design.markets.scenario == name]
    totals = markets.groupby("market")[["demand", "expected_sales"]].sum()
    met = (totals.expected_sales / totals.demand).dropna()
    # Uncertain demand is never met in full, so only a clear shortage is marked.
    short = met[met < 0.9]
    chance = "" if design.worst_case else f"Chance {share(row.probability)}. "
    return {
        "name": name,
        "facts": f"{chance}{design.sense.capitalize()} {amount(row.value)}, with "
        f"{share(row.fill_rate)} of demand met.",
        "legs": _legs(legs, names),
        "hit": np.flatnonzero(names.isin(hits.site) & ~is_fortified).tolist(),
        "short": dict(zip(positions(short.index, names).tolist(), map(share, short), strict=True)),
    }

"""What the report's script draws: sites, and each scenario's flows, on a map or in layers."""

from typing import Any

import numpy as np
import pandas as pd

from robustsc._arrays import positions
from robustsc._checks import Array
from robustsc.network import Design
from robustsc.network.data.routes import legs_in_use
from robustsc.report.outlines import STEPS, Projection, outlines
from robustsc.report.pictures import picture
from robustsc.report.placement import in_layers, is_map
from robustsc.report.words import amount, share

_MOST_SCENARIOS = 60
# More would make a file that is slow to open and to send.
_MOST_LEGS = 60_000
_MOST_LEGS_TO_UNTANGLE = 300


def flow_map(design: Design) -> dict[str, Any]:
    """Sites go by their position in the list."""
    sites, possible = picture(design.model)
    shown = _scenarios_shown(design)
    used = legs_in_use(design.flows[design.flows.scenario.isin(shown)], sites.index)
    is_tangled = len(possible) > _MOST_LEGS_TO_UNTANGLE
    layout, place, land = _places(design, sites, used if is_tangled else possible)
    is_fortified = design.sites.get("fortified", pd.Series(False, sites.index))
    columns = sites.index, sites.role, design.sites.open, is_fortified, *place.T.round(1)
    return {
        "layout": layout,
        "outlines": land,
        "sites": list(zip(*(column.tolist() for column in columns), strict=True)),
        "scenarios": [
            _scenario(design, name, used[used.scenario == name], is_fortified) for name in shown
        ],
    }


def _scenarios_shown(design: Design) -> list[str]:
    """The likeliest, then the worst."""
    scenarios = design.scenarios
    legs_in_each = max(len(design.flows) / len(scenarios), 1)
    half = int(np.clip(_MOST_LEGS / legs_in_each, 4, _MOST_SCENARIOS)) // 2
    likeliest = scenarios.probability.sort_values(ascending=False, kind="stable")
    worst = scenarios.value.sort_values(ascending=design.sense == "profit", kind="stable")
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
    place = in_layers(sites, legs)
    return "layers", STEPS * np.column_stack([place.x, 1 - place.y]), {}


def _scenario(
    design: Design, name: str, legs: pd.DataFrame, is_fortified: pd.Series
) -> dict[str, Any]:
    names, row = design.sites.index, design.scenarios.loc[name]
    hits = design.disruptions[design.disruptions.scenario == name]
    cuts = hits[hits.site == ""].drop_duplicates(["origin", "destination"])
    legs = pd.concat([legs, cuts[["origin", "destination"]].assign(quantity=0.0, kind="cut")])
    ends = (positions(legs[end], names).tolist() for end in ("origin", "destination"))
    quantities = [float(f"{quantity:.5g}") for quantity in legs.quantity]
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
        "legs": list(zip(*ends, quantities, legs.kind, strict=True)),
        "hit": np.flatnonzero(names.isin(hits.site) & ~is_fortified).tolist(),
        "short": dict(zip(positions(short.index, names).tolist(), map(share, short), strict=True)),
    }

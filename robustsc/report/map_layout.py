"""The sites and legs that a diagram or map shows, and where each site goes in the unit square.

For a network, the picture allows for plants, fortification and periods.
"""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from robustsc._checks import Array
from robustsc.network import Design, Network
from robustsc.network.data.arrays.routes import legs_of
from robustsc.network.data.graph.structure import Structure
from robustsc.network.data.tables import structure_of
from robustsc.report.periods import in_force, periods_of
from robustsc.results import Result, picture_of, require_plan
from robustsc.tables import Dataset
from robustsc.tables.faults import suggestion

Layout = Literal["auto", "layers", "map"]


def picture(
    subject: Result[Any] | Dataset, scenario: str | None = None, period: str | int | None = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table of sites and the table of legs (site-to-site hops) to draw for a model or result.

    A network's design can be limited to one `period`. For a network, each site lists all its roles.
    For its design, a `fortified` site shows no loss of capacity.
    """
    if period is not None:
        if not isinstance(subject, Design):
            raise ValueError("only a network's design can be drawn in one period")
        subject = _in_period(subject, str(period))
    sites, legs = picture_of(subject, scenario)
    model = subject.model if isinstance(subject, Result) else subject
    if not isinstance(model, Network):
        return sites, legs
    structure = structure_of(model)
    sites[["role", "layer"]] = network_sites(structure)[["role", "layer"]]
    if isinstance(subject, Design):
        if "fortified" in subject.sites:
            sites["fortified"] = subject.sites.fortified
            sites["loss"] *= ~sites.fortified
        if len(structure.periods) > 1:
            span = f"all {len(structure.periods)} periods" if period is None else f"period {period}"
            sites.attrs["title"] += f", {span}"
    return sites, legs


def network_sites(structure: Structure) -> pd.DataFrame:
    """A network's table of sites for drawing, each with all its roles and its `layer` (column).

    If the network has plants, the layers are stages of production: a site follows its suppliers.
    """
    sites = structure.nodes.assign(role=structure.sites.roles)
    has_plants = structure.sites.has_role("plant").any()
    return sites.assign(layer=_stages(structure)) if has_plants else sites


def _in_period(design: Design, period: str) -> Design:
    """A copy of `design` with only the flows and the disruptions of one period."""
    require_plan(design)
    names, flows, disruptions = periods_of(design), design.flows, design.disruptions
    if period not in names:
        raise ValueError(f"{period!r} is not a period{suggestion(period, names)}")
    is_in_force = in_force(design, disruptions)[:, names == period].any(axis=1)
    return replace(
        design, flows=flows[flows.period == period], disruptions=disruptions[is_in_force]
    )


def _stages(structure: Structure) -> Array:
    """By site: its layer, which comes after the layers of all the sites that supply it.

    Sites that supply each other (a strongly connected component) share a layer. Markets come last.
    """
    count, role = len(structure.sites), structure.sites.role
    legs = np.unique(legs_of(structure.arcs.stops, count))
    start, end = np.divmod(legs[legs >= 0], count)
    graph = sp.csr_array((np.ones(len(start)), (start, end)), (count, count))
    component = connected_components(graph, connection="strong")[1]
    is_onward = (component[start] != component[end]) & (role[end] != "market")
    start, end = component[start[is_onward]], component[end[is_onward]]
    stage = np.zeros(count, dtype=int)
    while (stage[end] <= stage[start]).any():
        np.maximum.at(stage, end, stage[start] + 1)
    return np.where(role == "market", stage.max() + 1, stage[component])


def is_map(sites: pd.DataFrame, layout: Layout) -> bool:
    if layout not in ("auto", "layers", "map"):
        raise ValueError(f"layout must be auto, layers or map, not {layout!r}")
    located = "latitude" in sites and sites[["latitude", "longitude"]].notna().all(axis=None)
    if layout == "map" and not located:
        raise ValueError("a map needs the latitude and longitude of every site")
    return bool(located) and layout != "layers"


def on_map(sites: pd.DataFrame) -> pd.DataFrame:
    """Each site's x and y, in an equirectangular projection that is true at the mean latitude."""
    east = sites.longitude
    if np.ptp(east % 360) < np.ptp(east):
        # The sites straddle the date line, so longitudes run from 0 to 360 to keep them together.
        east = east % 360
    place = pd.DataFrame(
        {"x": east * np.cos(np.radians(sites.latitude.mean())), "y": sites.latitude}
    )
    place -= place.min()
    return place / max(place.max().max(), 1e-9)


def in_layers(sites: pd.DataFrame, legs: pd.DataFrame) -> pd.DataFrame:
    """Each site's x and y, with a column for each layer.

    From left to right, each column is sorted by the mean height of its sites' suppliers. This
    barycentre heuristic removes most crossings.
    """
    layer = sites.layer.rank(method="dense") - 1
    if "lower" in sites and sites.lower.any():
        return _in_two_bands(sites, legs, layer / layer.max())
    count = layer.groupby(layer).transform("size")

    def spaced(order: pd.Series) -> pd.Series:
        return 1 - (order.groupby(layer).rank(method="first") - 0.5) / count

    y = spaced(pd.Series(range(len(sites)), sites.index))
    forward = legs[layer[legs.origin].to_numpy() < layer[legs.destination].to_numpy()]
    for column in sorted(layer.unique())[1:]:
        barycentre = (
            y[forward.origin].groupby(forward.destination.to_numpy()).mean().reindex(sites.index)
        )
        y = y.where(layer != column, spaced(-barycentre.fillna(y)))
    return pd.DataFrame({"x": layer / max(layer.max(), 1), "y": y})


def _in_two_bands(sites: pd.DataFrame, legs: pd.DataFrame, x: pd.Series) -> pd.DataFrame:
    """A layout with the sites marked `lower`, such as those of a reverse flow, below the rest."""
    heights = []
    for lower, bottom, height in ((False, 0.4, 0.6), (True, 0, 0.3)):
        band = sites[sites.lower == lower].drop(columns="lower")
        inside = legs[legs.origin.isin(band.index) & legs.destination.isin(band.index)]
        heights.append(bottom + height * in_layers(band, inside).y)
    return pd.DataFrame({"x": x, "y": pd.concat(heights)}, index=sites.index)

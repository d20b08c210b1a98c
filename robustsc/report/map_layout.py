"""The sites and legs to draw, with a network's plants, fortification and periods.

Where the sites of a diagram go, within the unit square.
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
    """As `picture_of`. A network's sites have all their roles, and may be `fortified`."""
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
    sites = structure.nodes.assign(role=structure.sites.roles)
    has_plants = structure.sites.has_role("plant").any()
    return sites.assign(layer=_stages(structure)) if has_plants else sites


def _in_period(design: Design, period: str) -> Design:
    require_plan(design)
    names, flows, hits = periods_of(design), design.flows, design.disruptions
    if period not in names:
        raise ValueError(f"{period!r} is not a period{suggestion(period, names)}")
    is_felt = in_force(design, hits)[:, names == period].any(axis=1)
    return replace(design, flows=flows[flows.period == period], disruptions=hits[is_felt])


def _stages(structure: Structure) -> Array:
    """Each site comes after all that supply it. Sites that supply each other share a stage."""
    count, role = len(structure.sites), structure.sites.role
    legs = np.unique(legs_of(structure.arcs.stops, count))
    start, end = np.divmod(legs[legs >= 0], count)
    graph = sp.csr_array((np.ones(len(start)), (start, end)), (count, count))
    circle = connected_components(graph, connection="strong")[1]
    is_onward = (circle[start] != circle[end]) & (role[end] != "market")
    start, end = circle[start[is_onward]], circle[end[is_onward]]
    stage = np.zeros(count, dtype=int)
    while (stage[end] <= stage[start]).any():
        np.maximum.at(stage, end, stage[start] + 1)
    return np.where(role == "market", stage.max() + 1, stage[circle])


def is_map(sites: pd.DataFrame, layout: Layout) -> bool:
    if layout not in ("auto", "layers", "map"):
        raise ValueError(f"layout must be auto, layers or map, not {layout!r}")
    located = "latitude" in sites and sites[["latitude", "longitude"]].notna().all(axis=None)
    if layout == "map" and not located:
        raise ValueError("a map needs the latitude and longitude of every site")
    return bool(located) and layout != "layers"


def on_map(sites: pd.DataFrame) -> pd.DataFrame:
    """An equirectangular projection that is true at the middle latitude."""
    east = sites.longitude
    if np.ptp(east % 360) < np.ptp(east):
        east = east % 360
    place = pd.DataFrame(
        {"x": east * np.cos(np.radians(sites.latitude.mean())), "y": sites.latitude}
    )
    place -= place.min()
    return place / max(place.max().max(), 1e-9)


def in_layers(sites: pd.DataFrame, legs: pd.DataFrame) -> pd.DataFrame:
    """A column a layer. Each site moves towards its neighbours, which undoes most crossings."""
    layer = sites.layer.rank(method="dense") - 1
    if "lower" in sites and sites.lower.any():
        return _in_two_bands(sites, legs, layer / layer.max())
    count = layer.groupby(layer).transform("size")

    def spaced(order: pd.Series) -> pd.Series:
        return 1 - (order.groupby(layer).rank(method="first") - 0.5) / count

    y = spaced(pd.Series(range(len(sites)), sites.index))
    forward = legs[layer[legs.origin].to_numpy() < layer[legs.destination].to_numpy()]
    for column in sorted(layer.unique())[1:]:
        pull = y[forward.origin].groupby(forward.destination.to_numpy()).mean().reindex(sites.index)
        y = y.where(layer != column, spaced(-pull.fillna(y)))
    return pd.DataFrame({"x": layer / max(layer.max(), 1), "y": y})


def _in_two_bands(sites: pd.DataFrame, legs: pd.DataFrame, x: pd.Series) -> pd.DataFrame:
    """The sites marked `lower`, such as those of a reverse flow, go below the others."""
    heights = []
    for lower, bottom, height in ((False, 0.4, 0.6), (True, 0, 0.3)):
        band = sites[sites.lower == lower].drop(columns="lower")
        inside = legs[legs.origin.isin(band.index) & legs.destination.isin(band.index)]
        heights.append(bottom + height * in_layers(band, inside).y)
    return pd.DataFrame({"x": x, "y": pd.concat(heights)}, index=sites.index)

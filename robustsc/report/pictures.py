"""The sites and legs to draw, with a network's plants, fortification and periods."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from robustsc._checks import Array
from robustsc.network import Design, Network
from robustsc.network.data.routes import legs_of
from robustsc.network.data.structure import Structure
from robustsc.network.data.tables import structure_of
from robustsc.report.periods import in_force, periods_of
from robustsc.results import Result, picture_of, require_plan
from robustsc.tables import Dataset
from robustsc.tables.faults import suggestion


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

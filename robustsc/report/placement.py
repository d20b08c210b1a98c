"""Where the sites of a diagram go, within the unit square."""

from typing import Literal

import numpy as np
import pandas as pd

Layout = Literal["auto", "layers", "map"]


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

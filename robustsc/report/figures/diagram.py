"""The diagram of a network and its flows."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from robustsc._checks import Array
from robustsc.report.figures.styling import COLOURS, given_or_new_axes, styled
from robustsc.report.map_layout import Layout, in_layers, is_map, on_map, picture
from robustsc.results import Result
from robustsc.tables import Dataset

# The sites of a layer are named only if it has at most this many.
_MOST_NAMES = 45
# Quantities are written on the legs only if at most this many legs carry flow.
_MOST_NUMBERS = 45
# The parameter values at which each leg's Bézier curve is sampled.
_CURVE_SAMPLES = np.linspace(0, 1, 41)[:, None]
# Colour, line style and legend for each kind of leg.
_KINDS: dict[str, tuple[str, Any, str]] = {
    "flow": (COLOURS["blue"], "solid", "flow"),
    "stock": (COLOURS["orange"], (0, (3, 1)), "from stock"),
    "return": (COLOURS["green"], (0, (3, 1)), "return"),
    "outside": (COLOURS["purple"], (0, (3, 1)), "from outside"),
    "lent": (COLOURS["orange"], (0, (3, 1)), "lent"),
    "cut": (COLOURS["red"], "dotted", "cut link"),
}
# The Matplotlib markers for roles that `_MARKER_OF_ROLE` does not list.
_MARKERS = "sDo^vphP"
_MARKER_OF_ROLE = {"source": "s", "plant": "p", "hub": "D", "market": "o"}
_LABEL_BOX = {"facecolor": "white", "edgecolor": "none", "pad": 0.8, "alpha": 0.9}


@styled
def diagram(
    subject: Result[Any] | Dataset,
    scenario: str | None = None,
    *,
    layout: Layout = "auto",
    legend: bool = True,
    ax: Axes | None = None,
    largest: float | None = None,
    totals: bool = False,
    period: str | int | None = None,
) -> Axes:
    """Draw a result's sites and flows, or all the routes of a model that is not yet solved.

    Parameters
    ----------
    scenario
        The scenario to draw; by default, the likeliest.
    layout
        `layers` gives a column to each echelon; `map` uses coordinates, as `auto` does if every
        site has them.
    largest
        The flow that is drawn at full width, so that panels can share a scale.
    totals
        Whether each name is followed by what passes through the site.
    period
        For a network's design: draw only the flows that leave, and the sites that are down, in this
        period. By default, the flows of all periods are added up.
    """
    sites, legs = picture(subject, scenario, period)
    mapped = is_map(sites, layout)
    # Sites are ordered within their layers by all the model's possible legs, not by those in use,
    # so that they stay put from one scenario to the next.
    model = subject.model if isinstance(subject, Result) else subject
    place = on_map(sites) if mapped else in_layers(sites, picture(model)[1])
    tallest, columns = sites.layer.value_counts().max(), sites.layer.nunique()
    width = min(2.2 + 1.6 * columns, 11)
    row_height = 0.55 if "lower" in sites else 0.3
    height = float(np.clip(1.5 + row_height * tallest, 3.2, 10))
    if mapped:
        width, height = 7, 1.2 + 6 * max(place.y.max(), 0.3)
    ax = given_or_new_axes(ax, (width, height))
    ax.set_axis_off()
    ax.set_title(sites.attrs.get("title", ""))
    curves = _curves(place, legs, mapped)
    handles = _draw_legs(ax, legs, curves, mapped, largest or legs.quantity.max() or 1)
    handles += _draw_sites(ax, sites, place, mapped)
    if mapped:
        ax.set_aspect("equal")
        ax.margins(0.06)
    else:
        ax.set(xlim=(-0.04, 1.04), ylim=(-0.06 if "lower" in sites else -0.02, 1.06))
        _name_layers(ax, sites, place)
    name_positions = _draw_names(ax, sites, place, mapped, _totals(legs) if totals else pd.Series())
    if legend and handles:
        ax.legend(
            handles=handles,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            ncols=6,
            columnspacing=1.2,
            fontsize=8,
        )
    if not mapped and 0 < (legs.quantity > 0).sum() <= _MOST_NUMBERS:
        _draw_quantities(ax, legs, curves, np.vstack([place.to_numpy(), name_positions]))
    return ax


def _curves(place: pd.DataFrame, legs: pd.DataFrame, mapped: bool) -> Array:
    """Points along each leg's quadratic Bézier curve, as an array of legs by samples by (x, y).

    In a layered diagram, a leg bends where a straight line would hide another leg or a site.
    """
    start, end = place.loc[legs.origin].to_numpy(), place.loc[legs.destination].to_numpy()
    across, up = (end - start).T
    bend = np.zeros_like(start)
    if not mapped:
        step = 1 / max(place.x.nunique() - 1, 1)
        is_repeat = legs.duplicated(["origin", "destination"]).to_numpy()
        bend[:, 0] = np.where(across == 0, np.sign(up) * step * (0.22 + 0.1 * is_repeat), 0)
        skips = np.abs(across) > 1.5 * step
        rise = 0.13 * is_repeat + 0.16 * skips - 0.3 * (across < 0) * skips
        bend[:, 1] = np.where(across == 0, 0, rise)
        bend[:, 1] -= 0.08 * ((across < 0) & ~skips)
    control_point = (start + end) / 2 + bend
    return (
        (1 - _CURVE_SAMPLES) ** 2 * start[:, None]
        + 2 * _CURVE_SAMPLES * (1 - _CURVE_SAMPLES) * control_point[:, None]
        + _CURVE_SAMPLES**2 * end[:, None]
    )


def _draw_legs(
    ax: Axes, legs: pd.DataFrame, curves: Array, mapped: bool, largest: float
) -> list[Line2D]:
    """Draw the legs, with widths that grow with their flows, and return their legend entries."""
    quantity, crowded = legs.quantity.to_numpy(), len(legs) > 150
    width = np.where(quantity > 0, 0.6 + 3.4 * quantity / largest, 0.3 if crowded else 1.0)
    handles = []
    for kind, (colour, dashes, words) in _KINDS.items():
        if not (chosen := (legs.kind == kind).to_numpy()).any():
            continue
        if kind == "flow" and np.isnan(quantity).all():
            colour, words = COLOURS["grey"], "possible route"
        lines = LineCollection(
            list(curves[chosen]),
            colors=colour,
            linewidths=width[chosen],
            linestyles=dashes,
            alpha=0.75,
        )
        ax.add_collection(lines)
        handles.append(Line2D([], [], color=colour, linestyle=dashes, label=words))
        # Flow runs from left to right unless an arrow says otherwise.
        needs_arrow = chosen & (curves[:, -1, 0] <= curves[:, 0, 0]) & (not mapped) & (not crowded)
        for curve in curves[needs_arrow]:
            arrow = {
                "arrowstyle": "-|>",
                "color": colour,
                "shrinkA": 0,
                "shrinkB": 0,
                "mutation_scale": 13,
            }
            ax.annotate("", curve[31], curve[30], arrowprops=arrow)
    return handles


def _draw_sites(ax: Axes, sites: pd.DataFrame, place: pd.DataFrame, mapped: bool) -> list[Line2D]:
    """Draw the sites, marked if fortified, down or damaged, and return their legend entries."""
    area = float(np.clip(2600 / sites.layer.value_counts().max(), 9, 70))
    dark, grey, red, green = (COLOURS[name] for name in ("black", "grey", "red", "green"))
    handles = []
    for k, (role, group) in enumerate(sites.groupby("role", sort=False)):
        marker = _MARKER_OF_ROLE.get(role.split("+")[0], _MARKERS[k % len(_MARKERS)])
        fill, edge = np.where(group.open, dark, "white"), np.where(group.open, dark, grey)
        larger = mapped and role != "market"
        size: Any = max(area, 45) if larger else area / (1 + mapped)
        # A site that is down (a loss of 1) gets size zero here, as it is drawn as a cross below.
        size = size * (group.loss < 1)
        ax.scatter(
            place.x[group.index],
            place.y[group.index],
            size,
            list(fill),
            marker=marker,
            edgecolors=list(edge),
            zorder=3 + larger,
        )
        if mapped:
            handles.append(_legend_marker(role.replace("+", " and "), marker, dark, dark))
    if "fortified" in sites and sites.fortified.any():
        x, y = place[sites.fortified].to_numpy().T
        ax.scatter(x, y, 3 * max(area, 45), "none", marker="o", edgecolors=green, zorder=5)
        handles.append(_legend_marker("fortified", "o", "none", green))
    if not sites.open.all():
        handles.append(_legend_marker("closed", "o", "white", grey))
    for hit, marker, words in (
        (sites.loss == 1, "X", "down"),
        (sites.loss.between(0, 1, "neither"), "v", "damaged"),
    ):
        if hit.any():
            ax.scatter(
                place.x[hit],
                place.y[hit],
                max(1.6 * area, 50),
                red,
                marker=marker,
                edgecolors="white",
                zorder=5,
            )
            handles.append(_legend_marker(words, marker, red, red))
    return handles


def _legend_marker(words: str, marker: str, fill: str, edge: str) -> Line2D:
    return Line2D(
        [], [], linestyle="", marker=marker, markersize=6, mfc=fill, mec=edge, label=words
    )


def _name_layers(ax: Axes, sites: pd.DataFrame, place: pd.DataFrame) -> None:
    lower = sites.get("lower", pd.Series(False, sites.index))
    for (x, is_lower), roles in sites.role.groupby([place.x, lower]):
        main_roles = roles.str.split("+").str[0].unique()
        plurals = [role if role[-1].isdigit() else f"{role}s" for role in main_roles]
        words = " and ".join(plurals).replace("inspections", "inspection sites")
        ax.text(
            x,
            -0.03 if is_lower else 1.04,
            words[:1].upper() + words[1:],
            ha="center",
            va="center",
            fontsize=8,
            color="#555555",
            style="italic",
        )


def _totals(legs: pd.DataFrame) -> pd.Series:
    """By site: its throughput, as the larger of its outflow and its inflow."""
    ends = [legs.quantity.groupby(legs[end]).sum() for end in ("origin", "destination")]
    return pd.concat(ends, axis=1).max(axis=1)


def _amount(quantity: float) -> str:
    return f"{quantity:,.0f}" if quantity >= 10 else f"{quantity:.2g}"


def _draw_names(
    ax: Axes, sites: pd.DataFrame, place: pd.DataFrame, mapped: bool, totals: pd.Series
) -> Array:
    """Name the sites of each layer that is not too crowded.

    Return the points covered by the names that stand above their sites, which quantities must
    avoid.
    """
    taken: list[tuple[float, float]] = []
    layer_size = sites.layer.groupby(sites.layer).transform("size")
    for name, x, y in place[layer_size <= _MOST_NAMES].itertuples():
        overlaps = any(abs(x - a) < 0.07 and abs(y - b) < 0.03 for a, b in taken)
        if mapped and (overlaps or not sites.open[name]):
            continue
        # A name goes left of the first layer (-1), right of the last (1), or else above (0).
        is_above = mapped or 0 < x < 1
        side = 0 if is_above else 1 if x else -1
        total = f" ({_amount(totals[name])})" if totals.get(name, 0) > 0 else ""
        ax.annotate(
            (name if len(name) <= 28 else f"{name[:27]}…") + total,
            (x, y),
            (8 * side, 0 if side else 7),
            textcoords="offset points",
            ha=("right", "center", "left")[side + 1],
            va="center" if side else "bottom",
            fontsize=8 if layer_size[name] <= 25 else 6.5,
            color=COLOURS["black"] if sites.open[name] else "#777777",
            bbox=None if side else _LABEL_BOX,
            zorder=6,
        )
        if not side:
            taken += [(x, y)] if mapped else [(x + shift, y + 0.05) for shift in (-0.05, 0, 0.05)]
    return np.reshape(taken, (-1, 2))


def _draw_quantities(ax: Axes, legs: pd.DataFrame, curves: Array, taken: Array) -> None:
    """Write each leg's quantity at the point of its curve that is clearest of other marks.

    `taken` holds the positions of the sites and their names. Each label also avoids the other legs
    and the labels written before it.
    """
    box, figure = ax.get_position(), ax.get_figure(root=True)
    assert figure is not None
    # Distances are measured in inches. Horizontal ones are shrunk, since a label is wider than it
    # is tall and so needs more clearance sideways.
    scale = figure.get_size_inches() * [0.4 * box.width, box.height]
    curves, taken = curves * scale, taken * scale
    for k in np.flatnonzero(legs.quantity > 0):
        spots = curves[k, 7:-6]
        others = np.delete(curves, k, axis=0).reshape(-1, 2)
        to_labels, to_legs = (
            np.linalg.norm(spots[:, None] - points, axis=2).min(axis=1, initial=1)
            for points in (taken, others)
        )
        centred = -np.abs(np.linspace(-1, 1, len(spots)))
        clearance = 5 * to_labels.clip(max=0.16) + 6 * to_legs.clip(max=0.1)
        step = 7 + int(np.argmax(clearance + 0.01 * centred))
        taken = np.vstack([taken, curves[k, step]])
        across, up = (curves[k, step + 1] - curves[k, step - 1]) / scale
        x, y = curves[k, step] / scale
        ax.text(
            x,
            y,
            _amount(legs.quantity.iloc[k]),
            ha="center",
            va="center",
            fontsize=7,
            rotation=np.degrees(np.arctan2(up * np.copysign(1, across), abs(across))),
            rotation_mode="anchor",
            transform_rotates_text=True,
            bbox=_LABEL_BOX,
            zorder=4,
        )

"""The geometry of a page's charts, and the distribution of a design's profit or cost.

Charts stretch to any width, so positions are in per cent of the plot. The distribution is over the
scenarios and their demand together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from robustsc._checks import Array
from robustsc.network import Design
from robustsc.network.data.graph.demand_cells import draw_demand
from robustsc.network.data.tables import structure_of
from robustsc.network.result.given_design import outcomes_of

# The most periods that are labelled on a time axis, if their names are short.
_MOST_PERIODS_NAMED = 7
# The most intervals between the ticks of a numeric axis.
_MOST_STEPS = 5

# `_DRAWS` is the number of demand samples for a design's distribution, enough to show a 1-in-100
# outcome. `_MOST_NUMBERS` limits samples times demand points, so a large network gets fewer.
_DRAWS, _MOST_NUMBERS = 4000, 2_000_000


@dataclass(frozen=True)
class Chart:
    """A chart for the templates to draw, with positions in per cent.

    Attributes
    ----------
    x_ticks, y_ticks
        The position and label of each tick.
    lines
        By the name of each series: its points, as the text of an SVG polyline.
    bands
        The start and end of each shaded stretch of the x-axis.
    dots
        The x, y, CSS class and name of each dot.
    """

    x_label: str
    y_label: str
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    lines: dict[str, str]
    bands: Sequence[Sequence[float]] = ()
    dots: Sequence[tuple[float, float, str, str]] = ()


@dataclass(frozen=True)
class OutcomeDistribution:
    """The distribution of a profit or cost: `values`, worst first, and cumulative `chances`."""

    values: Array
    chances: Array

    @classmethod
    def of(cls, values: ArrayLike, probabilities: ArrayLike, sense: str) -> "OutcomeDistribution":
        weight = np.asarray(probabilities, dtype=float)
        possible, weight = np.asarray(values, dtype=float)[weight > 0], weight[weight > 0]
        order = np.argsort(possible if sense == "profit" else -possible, kind="stable")
        return cls(possible[order], np.cumsum(weight[order]) / weight.sum())

    def one_time_in(self, count: float) -> float:
        """The quantile at which this outcome or a worse one has a chance of 1 in `count`."""
        return float(self.values[np.argmax(self.chances >= 1 / count - 1e-12)])


def distribution(outcomes: Mapping[str, OutcomeDistribution], sense: str) -> Chart:
    """A chart with a line for the cumulative distribution of each of the `outcomes`.

    It is not a histogram, which would hide the rare losses. An infinite loss is drawn at the edge.
    """
    values = np.concatenate([each.values for each in outcomes.values()])
    ticks = _ticks(values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1))
    worst, best = (0, 100) if sense == "profit" else (100, 0)
    lines = {
        name: _points(
            np.concatenate(
                [[worst], np.repeat(_in_per_cent(each.values, ticks).clip(0, 100), 2), [best]]
            ),
            100 * np.repeat(np.append(0, each.chances), 2),
        )
        for name, each in outcomes.items()
    }
    chances = [(float(level), f"{level}%") for level in range(0, 101, 25)]
    return Chart(
        sense.capitalize(), "Chance of this or worse", _labelled_ticks(ticks), chances, lines
    )


def through_time(
    table: pd.DataFrame, label: str, is_marked: Array, top: float, unit: str = ""
) -> Chart:
    """A step chart of `table`, which has a row for each period and a column for each line.

    The periods in `is_marked` are shaded, and the y-axis runs from 0 to at least `top`.
    """
    count, ticks = len(table), _ticks(np.array([0, top]))
    edges = np.linspace(0, 100, count + 1)
    lines = {
        str(name): _steps(edges, _in_per_cent(series.to_numpy(), ticks))
        for name, series in table.items()
    }
    most = _MOST_PERIODS_NAMED if table.index.str.len().max() <= 3 else 3
    x_ticks = [
        (100 * (k + 0.5) / count, table.index[k]) for k in range(0, count, -(-count // most))
    ]
    stretches = edges[np.flatnonzero(np.diff(1 * is_marked, prepend=0, append=0))].reshape(-1, 2)
    return Chart(
        "Period", label, x_ticks, _labelled_ticks(ticks, unit), lines, stretches.round(1).tolist()
    )


def survival(sites: pd.DataFrame) -> Chart:
    """A scatter chart of each site's time to survive against its time to recover.

    A time to survive that is beyond the y-axis is drawn on the top edge.
    """
    recovery_ticks = _ticks(np.append(sites.recovery_time, 0))
    survival_ticks = _ticks(np.array([0, 1.3 * recovery_ticks[-1]]))
    x = _in_per_cent(sites.recovery_time.to_numpy(), recovery_ticks).round(1)
    y = _in_per_cent(sites.time_to_survive.to_numpy(), survival_ticks).clip(max=100).round(1)
    dots = zip(x, y, np.where(sites.is_short, "out", ""), sites.index, strict=True)
    # `sites` lists the worst first, so the order is reversed to draw them on top. Of the dots of
    # one class that coincide, only the worst is kept.
    distinct = {dot[:3]: dot for dot in reversed(list(dots))}
    y_ticks = _labelled_ticks(survival_ticks)
    y_ticks[-1] = 100, f"≥ {y_ticks[-1][1]}"
    diagonal = {
        "": _points(np.array([0, 100]), _in_per_cent(recovery_ticks[[0, -1]], survival_ticks))
    }
    labels = (
        "Periods to recover",
        "Periods that the network survives. Below the line, it runs short.",
    )
    return Chart(
        *labels, _labelled_ticks(recovery_ticks), y_ticks, diagonal, dots=list(distinct.values())
    )


def _ticks(values: Array) -> Array:
    """Round numbers at equal steps, which enclose the values."""
    low, high = values.min(), values.max()
    if high - low <= 1e-6 * abs(high):
        low, high = low - 0.01 * abs(low), high + (0.01 * abs(high) or 1)
    steps = 10 ** np.floor(np.log10((high - low) / _MOST_STEPS)) * np.array([1, 2, 2.5, 5, 10, 20])
    first, last = np.floor(low / steps + 1e-9), np.ceil(high / steps - 1e-9)
    finest = np.argmax(last - first <= _MOST_STEPS)
    return steps[finest] * np.arange(first[finest], last[finest] + 1)


def _in_per_cent(values: Array, ticks: Array) -> Array:
    return 100 * (values - ticks[0]) / (ticks[-1] - ticks[0])


def _labelled_ticks(ticks: Array, unit: str = "") -> list[tuple[float, str]]:
    """The position and label of each tick.

    Labels are in thousands, millions or billions where no digit is lost, so that they fit on a
    phone.
    """
    step = ticks[1] - ticks[0]
    scales = ((1e9, "bn"), (1e6, "m"), (1e3, "k"))
    fits = (each for each in scales if step >= each[0] / 100 and abs(ticks).max() >= 2 * each[0])
    size, suffix = next(fits, (1, ""))
    names = [f"{tick / size:,.10g}{suffix}" if abs(tick) > step / 1e6 else "0" for tick in ticks]
    return [
        (at, name.replace("-", "−") + unit)
        for at, name in zip(_in_per_cent(ticks, ticks), names, strict=True)
    ]


def _steps(edges: Array, heights: Array) -> str:
    """The points of a step line. A run of equal heights takes only two, to keep the page small."""
    starts = np.flatnonzero(np.diff(heights.round(1), prepend=np.inf))
    corners = np.repeat(np.append(edges[starts], edges[-1]), 2)[1:-1]
    return _points(corners, np.repeat(heights[starts], 2))


def _points(x: Array, y: Array) -> str:
    """Points as SVG text, with y flipped to run downwards and consecutive repeats dropped."""
    points = np.column_stack([x, 100 - y]).round(1)
    is_new = np.append(True, np.diff(points, axis=0).any(axis=1))
    return " ".join(f"{a:g},{b:g}" for a, b in points[is_new])


def is_demand_uncertain(design: Design) -> bool:
    return bool(structure_of(design.model).markets.is_uncertain.any())


def outcome_distribution(design: Design) -> OutcomeDistribution:
    """The distribution of a design's profit or cost, over its scenarios and their demand.

    Uncertain demand is sampled. Each scenario gets draws in proportion to its probability, and they
    share that probability exactly. If demand is certain, or the design was made for its worst case
    or worst distribution, the scenarios' values are used as they are.
    """
    table, structure = design.scenarios, structure_of(design.model)
    if not is_demand_uncertain(design) or design.worst_case or design.settings.get("demand"):
        return OutcomeDistribution.of(table.value, table.probability, design.sense)
    outcomes, chances = outcomes_of(design, structure), table.probability.to_numpy()
    counts = np.ceil(chances * min(_DRAWS, _MOST_NUMBERS / len(structure.markets))).astype(int)
    rows, pattern = np.repeat(np.arange(len(table)), counts), outcomes.network.scenarios.pattern
    demand = draw_demand(structure, pattern[rows], np.random.default_rng(0))
    values = structure.sign * outcomes.realised(rows, demand)
    return OutcomeDistribution.of(values, chances[rows] / counts[rows], design.sense)

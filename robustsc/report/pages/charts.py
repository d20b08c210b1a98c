"""The geometry of a page's charts. They stretch to any width, so places are in per cent.

The spread of a design's profit or cost, over its scenarios and their demand together.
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

_MOST_PERIODS_NAMED = 7
_MOST_STEPS = 5

# Enough for a 1-in-100 outcome, unless that takes more random numbers than this.
_DRAWS, _MOST_NUMBERS = 4000, 2_000_000


@dataclass(frozen=True)
class Chart:
    """`lines` are the points of each series, by name. `bands` are stretches of the x-axis.

    Each of `dots` has its place, its kind and its name.
    """

    x_label: str
    y_label: str
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    lines: dict[str, str]
    bands: Sequence[Sequence[float]] = ()
    dots: Sequence[tuple[float, float, str, str]] = ()


@dataclass(frozen=True)
class OutcomeChart:
    """A profit or a cost, worst first, with the chance of each value or a worse one."""

    values: Array
    chances: Array

    @classmethod
    def of(cls, values: ArrayLike, probabilities: ArrayLike, sense: str) -> "OutcomeChart":
        weight = np.asarray(probabilities, dtype=float)
        possible, weight = np.asarray(values, dtype=float)[weight > 0], weight[weight > 0]
        order = np.argsort(possible if sense == "profit" else -possible, kind="stable")
        return cls(possible[order], np.cumsum(weight[order]) / weight.sum())

    def one_time_in(self, count: float) -> float:
        return float(self.values[np.argmax(self.chances >= 1 / count - 1e-12)])


def distribution(outcomes: Mapping[str, OutcomeChart], sense: str) -> Chart:
    """Cumulative, since a histogram would hide the rare losses. An endless one is at the edge."""
    values = np.concatenate([each.values for each in outcomes.values()])
    ticks = _ticks(values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1))
    worst, best = (0, 100) if sense == "profit" else (100, 0)
    lines = {
        name: _points(
            np.concatenate(
                [[worst], np.repeat(_placed(each.values, ticks).clip(0, 100), 2), [best]]
            ),
            100 * np.repeat(np.append(0, each.chances), 2),
        )
        for name, each in outcomes.items()
    }
    chances = [(float(level), f"{level}%") for level in range(0, 101, 25)]
    return Chart(sense.capitalize(), "Chance of this or worse", _named(ticks), chances, lines)


def through_time(
    table: pd.DataFrame, label: str, is_marked: Array, top: float, unit: str = ""
) -> Chart:
    """A step for each period, which is a row, in each column. The scale reaches `top`."""
    count, ticks = len(table), _ticks(np.array([0, top]))
    edges = np.linspace(0, 100, count + 1)
    lines = {
        str(name): _steps(edges, _placed(own.to_numpy(), ticks)) for name, own in table.items()
    }
    most = _MOST_PERIODS_NAMED if table.index.str.len().max() <= 3 else 3
    named = [(100 * (k + 0.5) / count, table.index[k]) for k in range(0, count, -(-count // most))]
    stretches = edges[np.flatnonzero(np.diff(1 * is_marked, prepend=0, append=0))].reshape(-1, 2)
    return Chart("Period", label, named, _named(ticks, unit), lines, stretches.round(1).tolist())


def survival(sites: pd.DataFrame) -> Chart:
    """Time to survive against time to recover. A site that lasts longer is on the top edge."""
    across = _ticks(np.append(sites.recovery_time, 0))
    up = _ticks(np.array([0, 1.3 * across[-1]]))
    x = _placed(sites.recovery_time.to_numpy(), across).round(1)
    y = _placed(sites.time_to_survive.to_numpy(), up).clip(max=100).round(1)
    dots = zip(x, y, np.where(sites.is_short, "out", ""), sites.index, strict=True)
    # The worst come first, and are drawn last. Of those in one place, only the worst is.
    distinct = {dot[:3]: dot for dot in reversed(list(dots))}
    y_ticks = _named(up)
    y_ticks[-1] = 100, f"≥ {y_ticks[-1][1]}"
    diagonal = {"": _points(np.array([0, 100]), _placed(across[[0, -1]], up))}
    labels = (
        "Periods to recover",
        "Periods that the network survives. Below the line, it runs short.",
    )
    return Chart(*labels, _named(across), y_ticks, diagonal, dots=list(distinct.values()))


def _ticks(values: Array) -> Array:
    """Round numbers at equal steps, which enclose the values."""
    low, high = values.min(), values.max()
    if high - low <= 1e-6 * abs(high):
        low, high = low - 0.01 * abs(low), high + (0.01 * abs(high) or 1)
    steps = 10 ** np.floor(np.log10((high - low) / _MOST_STEPS)) * np.array([1, 2, 2.5, 5, 10, 20])
    first, last = np.floor(low / steps + 1e-9), np.ceil(high / steps - 1e-9)
    finest = np.argmax(last - first <= _MOST_STEPS)
    return steps[finest] * np.arange(first[finest], last[finest] + 1)


def _placed(values: Array, ticks: Array) -> Array:
    return 100 * (values - ticks[0]) / (ticks[-1] - ticks[0])


def _named(ticks: Array, unit: str = "") -> list[tuple[float, str]]:
    """In thousands or millions where no digit is lost, so that they fit on a phone."""
    step = ticks[1] - ticks[0]
    scales = ((1e9, "bn"), (1e6, "m"), (1e3, "k"))
    fits = (each for each in scales if step >= each[0] / 100 and abs(ticks).max() >= 2 * each[0])
    size, suffix = next(fits, (1, ""))
    names = [f"{tick / size:,.10g}{suffix}" if abs(tick) > step / 1e6 else "0" for tick in ticks]
    return [
        (at, name.replace("-", "−") + unit)
        for at, name in zip(_placed(ticks, ticks), names, strict=True)
    ]


def _steps(edges: Array, heights: Array) -> str:
    """A run of equal heights takes two points, which keeps a page of many scenarios small."""
    starts = np.flatnonzero(np.diff(heights.round(1), prepend=np.inf))
    corners = np.repeat(np.append(edges[starts], edges[-1]), 2)[1:-1]
    return _points(corners, np.repeat(heights[starts], 2))


def _points(x: Array, y: Array) -> str:
    points = np.column_stack([x, 100 - y]).round(1)
    is_new = np.append(True, np.diff(points, axis=0).any(axis=1))
    return " ".join(f"{a:g},{b:g}" for a, b in points[is_new])


def is_demand_uncertain(design: Design) -> bool:
    return bool(structure_of(design.model).markets.is_uncertain.any())


def spread_of(design: Design) -> OutcomeChart:
    """Every scenario has its true weight, and draws of demand in proportion to it."""
    table, structure = design.scenarios, structure_of(design.model)
    if not is_demand_uncertain(design) or design.worst_case or design.settings.get("demand"):
        return OutcomeChart.of(table.value, table.probability, design.sense)
    outcomes, chances = outcomes_of(design, structure), table.probability.to_numpy()
    counts = np.ceil(chances * min(_DRAWS, _MOST_NUMBERS / len(structure.markets))).astype(int)
    rows, pattern = np.repeat(np.arange(len(table)), counts), outcomes.network.scenarios.pattern
    demand = draw_demand(structure, pattern[rows], np.random.default_rng(0))
    values = structure.sign * outcomes.realised(rows, demand)
    return OutcomeChart.of(values, chances[rows] / counts[rows], design.sense)

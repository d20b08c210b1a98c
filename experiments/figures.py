"""What the papers' figures share: lettered panels, and summaries over seeds."""

import textwrap
from collections.abc import Sequence
from string import ascii_lowercase
from typing import Any

import pandas as pd
from matplotlib import pyplot as plt

import robustsc as rs


def panels(
    titles: Sequence[str], size: tuple[float, float], rows: int = 1, **options: Any
) -> tuple[Any, list[Any]]:
    """A figure and its axes, titled (a), (b) and so on."""
    figure, grid = plt.subplots(rows, len(titles) // rows, figsize=size, squeeze=False, **options)
    for ax, letter, title in zip(grid.flat, ascii_lowercase, titles, strict=False):
        ax.set_title(f"({letter}) {title}", loc="left")
    return figure, list(grid.flat)


def one_legend(figure: Any, columns: int = 6) -> None:
    """The keys of all panels, each once, below the figure."""
    keys: dict[str, Any] = {}
    for ax in figure.axes:
        if legend := ax.get_legend():
            keys |= {key.get_label(): key for key in legend.legend_handles}
            legend.remove()
        keys |= {key.get_label(): key for key in ax.get_legend_handles_labels()[0]}
    figure.legend(handles=list(keys.values()), loc="outside lower center", ncols=columns)


def flow_panel(ax: Any, design: Any, scenario: str, **options: Any) -> None:
    """A diagram in a panel that has its own title."""
    rs.report.diagram(design, scenario, ax=ax, **options).set_title("")


def band(ax: Any, table: pd.DataFrame, label: str = "Mean") -> None:
    """The mean and the range of the columns, which are seeds, against the index."""
    (line,) = ax.plot(table.index, table.mean(axis=1), label=label)
    ax.fill_between(
        table.index,
        table.min(axis=1),
        table.max(axis=1),
        color=line.get_color(),
        alpha=0.18,
        linewidth=0,
        label=f"Range of {table.shape[1]} instances",
    )


def seed_bars(ax: Any, table: pd.DataFrame, label: str) -> None:
    """A bar for each column's mean, and a dot for each row, which is a seed."""
    names = [textwrap.fill(name, 36 // table.shape[1]) for name in table]
    black = rs.report.COLOURS["black"]
    ax.bar(names, table.mean(), width=0.6, alpha=0.75, label="Mean")
    dots = {"linestyle": "", "marker": "o", "markersize": 3, "color": black}
    ax.plot(names * len(table), table.to_numpy().ravel(), label="One instance", **dots)
    ax.axhline(0, color=black, linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(y=0.06)
    ax.set_ylabel(label)
    ax.grid(False, axis="x")

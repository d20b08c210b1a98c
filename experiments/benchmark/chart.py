"""The times of a run as bars."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.patches import Patch

import robustsc as rs


def save_chart(table: pd.DataFrame, path: Path) -> None:
    """A bar for each median and a dot for each seed. A way that was cut off is hatched."""
    cases, ways = list(table.case.unique()), list(table.way.unique())
    height = 0.8 / len(ways)
    with rs.report.style():
        figure, ax = plt.subplots(figsize=(7, 1.2 + 0.3 * len(cases) * len(ways)))
        colours = {way: f"C{k}" for k, way in enumerate(ways)}
        for (case, way), runs in table.groupby(["case", "way"], sort=False):
            place = cases.index(case) + height * (ways.index(way) - (len(ways) - 1) / 2)
            median, is_cut = runs.seconds.median(), not runs.finished.all()
            ax.barh(place, median, height, color=colours[way], hatch="//" * is_cut, edgecolor="w")
            ax.plot(runs.seconds, np.full(len(runs), place), "o", markersize=3, color="black")
            label = f"  {'median ' * (len(runs) > 1)}{'> ' * is_cut}{median:.3g} s"
            ax.text(runs.seconds.max(), place, label, verticalalignment="center")
        keys = [Patch(color=colours[way]) for way in ways]
        ax.legend(keys, ways, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(ways))
        ax.set(xscale="log", xlabel="Seconds to a proof (> where cut off)")
        ax.set_xlim(table.seconds.min() / 2, 10 * table.seconds.max())
        ax.set_yticks(range(len(cases)), cases)
        ax.grid(False, axis="y")
        ax.invert_yaxis()
    rs.report.save_figure(ax, path)
    plt.close(figure)

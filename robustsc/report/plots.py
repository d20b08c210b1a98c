"""Plots of the tables that analyses return. Each takes and returns Matplotlib axes."""

import pandas as pd
from matplotlib.axes import Axes

from robustsc.report.looks import axes, label, styled


@styled
def plot_frontier(frontier: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot `rs.network.frontier`. The steps join points by what is known to be attainable."""
    ax, (measure, value) = axes(ax), frontier.columns[:2]
    ax.step(frontier[measure], frontier[value], where="post", marker="o", linewidth=1)
    label(ax, f"{'longest' if measure == 'lead_time' else 'largest'} {measure}", value)
    return ax

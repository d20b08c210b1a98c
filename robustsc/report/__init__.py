"""Figures, tables and the HTML report, made from results."""

from robustsc.report.drawing import diagram
from robustsc.report.exposure import plot_exposure
from robustsc.report.latex import write_latex
from robustsc.report.page import (
    write_comparison,
    write_exposure,
    write_folder,
    write_html,
    write_stress,
)
from robustsc.report.plots import (
    plot_draws,
    plot_failures,
    plot_frontier,
    plot_history,
    plot_periods,
    plot_radii,
    plot_sweep,
)
from robustsc.report.style import COLOURS, save_figure, style

__all__ = [
    "COLOURS",
    "diagram",
    "plot_draws",
    "plot_exposure",
    "plot_failures",
    "plot_frontier",
    "plot_history",
    "plot_periods",
    "plot_radii",
    "plot_sweep",
    "save_figure",
    "style",
    "write_comparison",
    "write_exposure",
    "write_folder",
    "write_html",
    "write_latex",
    "write_stress",
]

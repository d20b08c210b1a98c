"""Figures, tables and the HTML report, made from results."""

from robustsc.report.drawing import diagram
from robustsc.report.latex import write_latex
from robustsc.report.plots import plot_frontier
from robustsc.report.looks import COLOURS, save_figure, style

__all__ = ["COLOURS", "diagram", "plot_frontier", "save_figure", "style", "write_latex"]

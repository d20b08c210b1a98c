from .figures.diagram import diagram
from .figures.plots import (
    plot_draws,
    plot_exposure,
    plot_failures,
    plot_frontier,
    plot_history,
    plot_periods,
    plot_radii,
    plot_sweep,
)
from .figures.styling import COLOURS, save_figure, style
from .latex import write_latex
from .pages.html import (
    write_comparison,
    write_exposure,
    write_folder,
    write_html,
    write_stress,
)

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

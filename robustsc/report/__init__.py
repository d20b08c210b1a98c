"""Figures, tables and HTML pages, made from results."""

import importlib
from typing import TYPE_CHECKING, Any

from robustsc.report.latex import write_latex
from robustsc.report.page import (
    write_comparison,
    write_exposure,
    write_folder,
    write_html,
    write_stress,
)

if TYPE_CHECKING:
    from robustsc.report.drawing import diagram
    from robustsc.report.exposure import plot_exposure
    from robustsc.report.plots import (
        plot_draws,
        plot_failures,
        plot_frontier,
        plot_history,
        plot_periods,
        plot_radii,
        plot_sweep,
    )
    from robustsc.report.styling import COLOURS, save_figure, style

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


def __getattr__(name: str) -> Any:
    # The figures load on first use, so that a page does not wait for Matplotlib.
    for home in ("styling", "drawing", "plots", "exposure") if name in __all__ else ():
        if found := getattr(importlib.import_module(f"{__name__}.{home}"), name, None):
            return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

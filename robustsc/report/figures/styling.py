"""One style for every figure."""

import functools
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ParamSpec

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, SubFigure
from matplotlib.rcsetup import cycler
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogFormatterMathtext

from robustsc._files import SIGNATURE, PathLike, replacing
from robustsc.results import readable

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = {
    "blue": "#0072B2",
    "orange": "#E69F00",
    "green": "#009E73",
    "red": "#D55E00",
    "purple": "#CC79A7",
    "sky": "#56B4E9",
    "black": "#222222",
    "grey": "#9A9A9A",
}

_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=list(COLOURS.values()), marker=list("osD^vPXh")),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "figure.constrained_layout.use": True,
    "figure.figsize": (6.0, 3.8),
    "font.size": 9,
    "grid.color": "#E6E6E6",
    "legend.frameon": False,
    "lines.markersize": 4,
    "pdf.fonttype": 42,
    "savefig.dpi": 170,
    "svg.hashsalt": "robustsc",
    # Names are printed as typed: a site named $x_1$ must not be parsed as a formula.
    "text.parse_math": False,
    "text.usetex": False,
}
# Matplotlib's own font lacks the scripts of East, South and Southeast Asia. These are the fonts
# that have them on Linux, Windows and macOS.
_FALLBACK_FONTS = (
    *("Noto Sans CJK SC", "Noto Sans CJK JP", "WenQuanYi Micro Hei", "WenQuanYi Zen Hei"),
    *("Noto Sans Devanagari", "Noto Sans Bengali", "Noto Sans Tamil", "Noto Sans Thai"),
    *("Microsoft YaHei", "Yu Gothic", "Malgun Gothic", "Nirmala UI", "Leelawadee UI"),
    *("PingFang SC", "Hiragino Sans", "Apple SD Gothic Neo", "Arial Unicode MS"),
)
# The file metadata for each format. The date is left out, so that the same figure always gives the
# same file.
_METADATA: dict[str, dict[str, str | None]] = {
    ".pdf": {"CreationDate": None, "Creator": SIGNATURE},
    ".svg": {"Date": None, "Creator": SIGNATURE},
    ".png": {"Software": SIGNATURE},
}

Arguments = ParamSpec("Arguments")


@contextmanager
def style() -> Iterator[None]:
    """A context in which Matplotlib draws as this package does."""
    # Only the settings in `_STYLE` are restored. Matplotlib's `rc_context` restores them all,
    # including those that a notebook sets on its first figure, which would hide later figures.
    before = {name: mpl.rcParams[name] for name in _STYLE}
    mpl.rcParams.update(_STYLE)
    try:
        yield
    finally:
        mpl.rcParams.update(before)


def save_figure(figure: Figure | Axes, path: PathLike) -> None:
    """Write a figure atomically, in the format of the path's suffix."""
    root_figure: Any = figure.figure
    with style(), replacing(path) as scratch:
        for axis in root_figure.findobj(Axis):
            _write_powers_in_full(axis)
        add_fallbacks(root_figure)
        root_figure.savefig(scratch, metadata=_METADATA.get(Path(path).suffix.lower()))


class _PowersInFull(LogFormatterMathtext):
    """A formatter for logarithmic axes that writes 1,000 instead of a formula for 10³."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and self.fix_minus(f"{x:,.7g}")


def _write_powers_in_full(axis: Axis) -> None:
    """Give a logarithmic axis plain numbers as its tick labels.

    Matplotlib labels such an axis with formulas, which this style would print as raw source.
    """
    for ticks in (axis.major, axis.minor):
        if isinstance(ticks.formatter, LogFormatterMathtext):
            ticks.formatter = _PowersInFull(getattr(axis.get_transform(), "base", 10))
            ticks.formatter.set_axis(axis)


def styled(plot: Callable[Arguments, Axes]) -> Callable[Arguments, Axes]:
    """Decorate a plotting function so that it draws in the package's style, with fallback fonts."""

    @functools.wraps(plot)
    def in_style(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Axes:
        with style():
            ax = plot(*arguments, **keywords)
            add_fallbacks(ax.figure)
            return ax

    return in_style


def given_or_new_axes(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    return plt.subplots(figsize=size)[1] if ax is None else ax


def label_axes(ax: Axes, x: str, y: str) -> None:
    """Label the axes with the column names `x` and `y`, as words, and give them readable ticks."""
    for axis, name in ((ax.xaxis, x), (ax.yaxis, y)):
        axis.set_label_text(name[:1].upper() + re.sub("[_.]", " ", name[1:]), parse_math=False)
        if axis.get_converter() is None:
            axis.set_major_formatter(FuncFormatter(lambda value, _: readable(value)))


def add_fallbacks(figure: Figure | SubFigure) -> None:
    """Let each name that is not ASCII fall back on the `_FALLBACK_FONTS` that are installed."""
    installed = set(font_manager.get_font_names())
    fallbacks = [name for name in _FALLBACK_FONTS if name in installed]
    for axes in figure.axes:
        # Labels of ticks get their text only when they are asked for.
        axes.get_xticklabels()
        axes.get_yticklabels()
    for text in figure.findobj(Text):
        if not text.get_text().isascii():
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *fallbacks])))

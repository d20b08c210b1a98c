"""The plot of time to survive against time to recover."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.optimize import linear_sum_assignment

from robustsc.report.styling import COLOURS, given_or_new_axes, label_axes, styled
from robustsc.results import readable

_LONGEST_NAME = 28


@styled
def plot_exposure(exposure: pd.DataFrame, count: int = 6, *, ax: Axes | None = None) -> Axes:
    """Plot `rs.network.exposure`, and name the worst `count` of the sites below the diagonal.

    Those are down for longer than the network lasts without them. Where no site has a recovery
    time, bars show the shortest times to survive instead.
    """
    known = exposure[exposure.recovery_time.notna()]
    if not len(known):
        return _bars(exposure.time_to_survive.nsmallest(2 * count), ax)
    ax, reach = given_or_new_axes(ax, (6, 4.6)), 1.1 * known.recovery_time.max() or 1.0
    top, recovery = 1.5 * reach, known.recovery_time.to_numpy()
    height = known.time_to_survive.clip(upper=top).to_numpy()
    is_short, is_beyond = height < recovery * (1 - 1e-7), height == top
    lost = known.lost_profit.where(np.isfinite(known.lost_profit), 0).to_numpy()
    area = 18 + 170 * lost / lost.max() if lost.any() else np.full(len(lost), 40.0)
    safe = np.full(len(known), 30 if len(known) < 100 else 12)
    ax.fill_between([0, reach], [0, reach], color=COLOURS["red"], alpha=0.07, linewidth=0)
    ax.plot([0, reach], [0, reach], color=COLOURS["grey"], linewidth=1, marker="")
    by_area = "; area shows the loss" if lost.any() else ""
    for which, size, colour, marker, words in (
        (is_short, area, "red", "o", f"Demand goes unmet ({{:,}}){by_area}"),
        (~is_short & ~is_beyond, safe, "blue", "s", "Recovers in time ({:,})"),
        (is_beyond, safe, "blue", "^", "Lasts longer than is shown ({:,})"),
    ):
        if which.any():
            look: dict[str, Any] = {"color": COLOURS[colour], "marker": marker, "alpha": 0.6}
            look |= {"linewidths": 0, "clip_on": False, "label": words.format(which.sum())}
            ax.scatter(recovery[which], height[which], size[which], **look)
    label_axes(ax, "time to recover, in periods", "time to survive, in periods")
    ax.set(xlim=(0, reach), ylim=(-0.03 * top, 1.03 * top))
    if (unknown := len(exposure) - len(known)) > 0:
        ax.set_title(f"Not shown, for want of a recovery time: {unknown:,}")
    ax.legend(loc="upper left", bbox_to_anchor=(0, -0.14), borderaxespad=0)
    worst = np.flatnonzero(is_short)[np.argsort(-lost[is_short], kind="stable")][:count]
    _name(ax, known.iloc[worst])
    return ax


def _name(ax: Axes, worst: pd.DataFrame) -> None:
    """In the margin, on lines that are short and keep clear of the other named sites."""
    line = {"arrowstyle": "-", "linewidth": 0.5, "shrinkB": 0, "relpos": (0, 0.5)}
    step = min(0.06, 0.9 / max(len(worst), 1))
    heights = np.arange(0.03, 0.98, step)
    x, y = ax.transLimits.transform(worst[["recovery_time", "time_to_survive"]].to_numpy(float)).T
    dots = x + 1j * y
    leaders = 1.03 + 1j * heights - dots[:, None]
    # Each other site, along and across each line from a site to a place in the margin.
    seen = (dots - dots[:, None])[:, None, :] * (abs(leaders) / leaders)[:, :, None]
    struck = ((seen.real > 0.01) & (abs(seen.imag) < 0.025)).sum(axis=2)
    _, places = linear_sum_assignment(abs(leaders) + struck)
    for height, (name, site) in zip(heights[places], worst.iterrows(), strict=True):
        ax.annotate(
            _shortened(str(name)),
            (site.recovery_time, site.time_to_survive),
            (1.03, height),
            textcoords="axes fraction",
            va="center",
            fontsize=8,
            arrowprops=line,
            parse_math=False,
        )


def _bars(lasts: pd.Series, ax: Axes | None) -> Axes:
    ax, is_finite = given_or_new_axes(ax, (6, 1 + 0.25 * len(lasts))), np.isfinite(lasts)
    longest = 1.2 * lasts[is_finite].to_numpy().max(initial=0) or 1.0
    colours = np.where(is_finite, COLOURS["red"], COLOURS["blue"])
    label_axes(ax, "time to survive, in periods", "")
    bars = ax.barh(range(len(lasts)), lasts.clip(upper=1.2 * longest), height=0.7, color=colours)
    ax.bar_label(bars, [readable(t) if t < np.inf else "" for t in lasts], padding=3)
    ax.bar_label(bars, np.where(is_finite, "", "unlimited"), label_type="center", color="white")
    ax.set_yticks(range(len(lasts)), map(_shortened, lasts.index), parse_math=False)
    ax.set_xlim(0, 1.2 * longest)
    ax.invert_yaxis()
    ax.grid(False, axis="y")
    return ax


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"

"""Plots of the tables that analyses return. Each takes and returns Matplotlib axes."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.optimize import linear_sum_assignment

from robustsc.network import Design
from robustsc.report.figures.styling import COLOURS, given_or_new_axes, label_axes, styled
from robustsc.report.periods import by_period, worst_scenario
from robustsc.results import readable
from robustsc.robust.validation import CrossValidation

# In the plot of exposure, a site's name is shortened to this many characters.
_LONGEST_NAME = 28


@styled
def plot_frontier(frontier: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot `rs.network.frontier`: the best objective under each limit on a second measure.

    The points are joined by steps, since a sloping line would suggest designs between them that may
    not exist.
    """
    ax, (measure, value) = given_or_new_axes(ax), frontier.columns[:2]
    ax.step(frontier[measure], frontier[value], where="post", marker="o", linewidth=1)
    label_axes(ax, f"{'longest' if measure == 'lead_time' else 'largest'} {measure}", value)
    return ax


@styled
def plot_sweep(sweep: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot `rs.network.sweep`: the objective, and the mean and worst value if they differ."""
    ax, parameter = given_or_new_axes(ax), sweep.columns[0]
    for column, words in (
        ("objective", "Objective"),
        ("mean", "Mean"),
        ("worst", "Worst scenario"),
    ):
        if column == "objective" or not np.allclose(sweep[column], sweep.objective, equal_nan=True):
            ax.plot(sweep[parameter], sweep[column], label=words)
    if "low" in sweep:
        band: dict[str, Any] = {"color": ax.lines[0].get_color(), "alpha": 0.2, "linewidth": 0}
        ax.fill_between(sweep[parameter], sweep.low, sweep.high, label="95% interval", **band)
    label_axes(ax, parameter, "value")
    ax.legend()
    return ax


@styled
def plot_radii(validation: CrossValidation, *, ax: Axes | None = None) -> Axes:
    """Plot `rs.robust.cross_validate`: the objective against the radius of the ambiguity set.

    One line is the in-sample objective ("promised"), and the other is that on the held-out folds.
    """
    ax, table = given_or_new_axes(ax), validation.table
    (line,) = ax.plot(table.radius, table.out_of_sample, label="Out of sample")
    middle = {"color": line.get_color(), "alpha": 0.15, "linewidth": 0}
    ax.fill_between(table.radius, table.low, table.high, label="Middle half of the folds", **middle)  # type: ignore[arg-type]
    ax.plot(table.radius, table.promised, label="Promised")
    ax.axvline(validation.radius, color=COLOURS["grey"], linestyle="--", label="Chosen")
    if (positive := table.radius[table.radius > 0]).size:
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())), linscale=0.4)
        ax.set_xlim(table.radius.min(), table.radius.max(), auto=len(table) == 1)
    label_axes(ax, "radius", "objective")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax


@styled
def plot_history(history: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot a result's `history`: the best objective and the bound as they close in."""
    ax, (clock, *series) = given_or_new_axes(ax), history.columns
    for column in series:
        ax.step(history[clock], history[column], where="post", label=column.capitalize())
    label_axes(ax, clock, "value")
    ax.legend()
    return ax


@styled
def plot_failures(failures: pd.DataFrame, count: int = 12, *, ax: Axes | None = None) -> Axes:
    """Plot a bar for each of the `count` most harmful single failures in `Stress.failures`."""
    column = "unmet" if "unmet" in failures and failures.unmet.any() else "loss"
    worst = failures[column].head(count)
    ax = given_or_new_axes(ax, (6, 1 + 0.25 * len(worst)))
    label_axes(
        ax, "demand that cannot be met" if column == "unmet" else "loss if it alone fails", ""
    )
    ax.barh(range(len(worst)), worst, height=0.7)
    ax.set_yticks(range(len(worst)), [name[:48] for name in worst.index], parse_math=False)
    ax.invert_yaxis()
    ax.grid(False, axis="y")
    ax.locator_params(axis="x", nbins=5)
    return ax


@styled
def plot_draws(draws: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot the distribution function of `Stress.draws`; a histogram would hide rare losses."""
    ax, column = given_or_new_axes(ax), draws.columns[1]
    values = np.sort(draws[column].to_numpy())
    # Draws that leave required demand unmet have no finite value, so the line stops short of them.
    shown, shares = np.isfinite(values), np.arange(len(values) + 1) / len(values)
    first = shown.argmax()
    ax.step(
        np.append(values[shown][:1], values[shown]),
        np.append(shares[first : first + shown.any()], shares[1:][shown]),
        where="post",
        marker="",
    )
    ax.set_ylim(0, 1)
    label_axes(ax, column, "share of draws at or below")
    ax.locator_params(axis="x", nbins=6)
    return ax


@styled
def plot_periods(design: Design, scenario: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot demand, sales and stock in each period of a scenario, by default the worst."""
    scenario = worst_scenario(design) if scenario is None else scenario
    table = by_period(design, scenario)
    ax, edges = given_or_new_axes(ax, (6, 3)), np.arange(len(table) + 1) - 0.5
    ax.stairs(table.sales, edges, fill=True, color=COLOURS["sky"], alpha=0.6, label="Sold")
    ax.stairs(table.demand, edges, baseline=None, color=COLOURS["black"], label="Demand")
    if table.stock.any():
        ax.plot(table.stock.to_numpy(), color=COLOURS["orange"], label="Stock at the end")
    for k, period in enumerate(np.flatnonzero(table.disrupted)):
        label = None if k else "Disrupted"
        ax.axvspan(*edges[period : period + 2], color=COLOURS["red"], alpha=0.12, lw=0, label=label)
    label_axes(ax, "period", "units")
    longest = table.index.str.len().max()
    ticks = range(0, len(table), -(-len(table) * (longest + 2) // 45))
    ax.set_xticks(ticks, table.index[ticks])
    ax.set(title=scenario, xlim=edges[[0, -1]], ylim=(0, None))
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax


@styled
def plot_exposure(exposure: pd.DataFrame, count: int = 6, *, ax: Axes | None = None) -> Axes:
    """Plot `rs.network.exposure`, and name the worst `count` of the sites below the diagonal.

    The plot sets time to survive against time to recover, so a site below the diagonal is down for
    longer than the network lasts without it. Where no site has a recovery time, bars show the
    shortest times to survive instead.
    """
    known = exposure[exposure.recovery_time.notna()]
    if not len(known):
        return _survival_bars(exposure.time_to_survive.nsmallest(2 * count), ax)
    ax, x_limit = given_or_new_axes(ax, (6, 4.6)), 1.1 * known.recovery_time.max() or 1.0
    top, recovery = 1.5 * x_limit, known.recovery_time.to_numpy()
    height = known.time_to_survive.clip(upper=top).to_numpy()
    is_short, is_beyond = height < recovery * (1 - 1e-7), height == top
    lost = known.lost_profit.where(np.isfinite(known.lost_profit), 0).to_numpy()
    area = 18 + 170 * lost / lost.max() if lost.any() else np.full(len(lost), 40.0)
    plain_area = np.full(len(known), 30 if len(known) < 100 else 12)
    ax.fill_between([0, x_limit], [0, x_limit], color=COLOURS["red"], alpha=0.07, linewidth=0)
    ax.plot([0, x_limit], [0, x_limit], color=COLOURS["grey"], linewidth=1, marker="")
    by_area = "; area shows the loss" if lost.any() else ""
    for which, size, colour, marker, words in (
        (is_short, area, "red", "o", f"Demand goes unmet ({{:,}}){by_area}"),
        (~is_short & ~is_beyond, plain_area, "blue", "s", "Recovers in time ({:,})"),
        (is_beyond, plain_area, "blue", "^", "Lasts longer than is shown ({:,})"),
    ):
        if which.any():
            look: dict[str, Any] = {"color": COLOURS[colour], "marker": marker, "alpha": 0.6}
            look |= {"linewidths": 0, "clip_on": False, "label": words.format(which.sum())}
            ax.scatter(recovery[which], height[which], size[which], **look)
    label_axes(ax, "time to recover, in periods", "time to survive, in periods")
    ax.set(xlim=(0, x_limit), ylim=(-0.03 * top, 1.03 * top))
    if (unknown := len(exposure) - len(known)) > 0:
        ax.set_title(f"Not shown, for want of a recovery time: {unknown:,}")
    ax.legend(loc="upper left", bbox_to_anchor=(0, -0.14), borderaxespad=0)
    worst = np.flatnonzero(is_short)[np.argsort(-lost[is_short], kind="stable")][:count]
    _label_sites(ax, known.iloc[worst])
    return ax


def _label_sites(ax: Axes, worst: pd.DataFrame) -> None:
    """Name the `worst` sites in the right margin, each joined to its dot by a leader line.

    An assignment problem gives each name a slot, so that the lines are short and keep clear of the
    other named sites.
    """
    line = {"arrowstyle": "-", "linewidth": 0.5, "shrinkB": 0, "relpos": (0, 0.5)}
    step = min(0.06, 0.9 / max(len(worst), 1))
    heights = np.arange(0.03, 0.98, step)
    x, y = ax.transLimits.transform(worst[["recovery_time", "time_to_survive"]].to_numpy(float)).T
    dots = x + 1j * y
    leaders = 1.03 + 1j * heights - dots[:, None]
    # Points are complex numbers. Rotating by a leader's direction gives each other dot's offset
    # along that line (the real part) and across it (the imaginary part).
    offsets = (dots - dots[:, None])[:, None, :] * (abs(leaders) / leaders)[:, :, None]
    dots_crossed = ((offsets.real > 0.01) & (abs(offsets.imag) < 0.025)).sum(axis=2)
    _, slots = linear_sum_assignment(abs(leaders) + dots_crossed)
    for height, (name, site) in zip(heights[slots], worst.iterrows(), strict=True):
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


def _survival_bars(times: pd.Series, ax: Axes | None) -> Axes:
    """Plot a bar for each site's time to survive."""
    ax, is_finite = given_or_new_axes(ax, (6, 1 + 0.25 * len(times))), np.isfinite(times)
    longest = 1.2 * times[is_finite].to_numpy().max(initial=0) or 1.0
    colours = np.where(is_finite, COLOURS["red"], COLOURS["blue"])
    label_axes(ax, "time to survive, in periods", "")
    bars = ax.barh(range(len(times)), times.clip(upper=1.2 * longest), height=0.7, color=colours)
    ax.bar_label(bars, [readable(t) if t < np.inf else "" for t in times], padding=3)
    ax.bar_label(bars, np.where(is_finite, "", "unlimited"), label_type="center", color="white")
    ax.set_yticks(range(len(times)), map(_shortened, times.index), parse_math=False)
    ax.set_xlim(0, 1.2 * longest)
    ax.invert_yaxis()
    ax.grid(False, axis="y")
    return ax


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"

"""The record of what reproduces: one entry for each table or figure of a paper."""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from numpy.typing import ArrayLike

import robustsc as rs

# What an entry's data are, and so the status that it earns if its independent checks hold.
Kind = Literal["reproduced", "reconstructed", "input"]
Basis = Literal["independent", "fitted", "ours"]
Direction = Literal["rises", "falls"]

# A step smaller than this share of a series' size is no step: it is within the solves' gaps.
_LEVEL = 2e-4
_MOST_SEEDS = 0.8


@dataclass(frozen=True)
class Check:
    """
    Attributes
    ----------
    published
        None where the paper makes no such claim.
    basis
        `independent` if the paper states it and no input was chosen with it in view; `fitted` if
        it follows from an input taken from the paper's results; `ours` if it is not in the paper.
    """

    what: str
    published: float | str | None
    ours: float | str
    tolerance: float | None
    holds: bool
    basis: Basis


def near(
    what: str, published: float, ours: float, share: float = 1e-3, basis: Basis = "independent"
) -> Check:
    """A published number, which ours must match to a `share` of it."""
    tolerance = float(f"{share * abs(published):.3g}")
    holds = bool(abs(ours - published) <= tolerance)
    return Check(what, published, float(f"{ours:.7g}"), tolerance, holds, basis)


def claim(what: str, holds: Any, ours: str = "", basis: Basis = "independent") -> Check:
    """A statement, and what we found."""
    published = None if basis == "ours" else "yes"
    return Check(what, published, ours or ("yes" if holds else "no"), None, bool(holds), basis)


def on_seeds(what: str, holds: Sequence[Any], basis: Basis = "independent") -> Check:
    """A statement that is tested on generated data. It stands if it holds on four seeds in five."""
    count = sum(map(bool, holds))
    return claim(
        what, count >= _MOST_SEEDS * len(holds), f"on {count} of {len(holds)} seeds", basis
    )


def moves(values: ArrayLike, direction: Direction) -> bool:
    """The one rule for a trend: no step goes against it, and the last value is beyond the first."""
    series = np.asarray(values, dtype=float) * (1 if direction == "rises" else -1)
    level = _LEVEL * np.abs(series).max() + 1e-9
    return bool((np.diff(series) >= -level).all() and series[-1] - series[0] > level)


def trend(
    what: str, values: ArrayLike, direction: Direction, basis: Basis = "independent"
) -> Check:
    """`values` is one series, or a row of one for each seed."""
    if np.ndim(values) == 1:
        return claim(what, moves(values, direction), basis=basis)
    return on_seeds(what, [moves(row, direction) for row in np.asarray(values)], basis)


def status_of(kind: Kind, checks: Sequence[Check]) -> str:
    """Only the paper's own claims count, and only independent ones can confirm it."""
    counted = [check for check in checks if check.basis != "ours"]
    if not all(check.holds for check in counted):
        return "differs"
    if kind == "input" or any(check.basis == "independent" for check in counted):
        return kind
    if not counted:
        raise ValueError("a result is claimed without a check of what the paper says")
    return "fitted"


@dataclass
class Ledger:
    """Writes one paper's files, and gathers its entries."""

    paper: str
    folder: Path
    formats: Sequence[str] = ()
    full: bool = False
    entries: list[dict[str, Any]] = field(default_factory=list)

    def add(
        self,
        item: str,
        title: str,
        kind: Kind,
        *,
        figure: Any = None,
        table: pd.DataFrame | None = None,
        checks: Sequence[Check] = (),
        assumptions: Sequence[str] = (),
        note: str = "",
    ) -> None:
        """`figure` is a Matplotlib figure or axes; with one, `table` holds the data behind it.

        `assumptions` are every fitted input, frozen decision and departure from the paper.
        """
        status = status_of(kind, checks)
        stem = re.sub(r"\d+", lambda digits: digits[0].zfill(2), item.lower().replace(" ", "_"))
        files = []

        def path(suffix: str) -> Path:
            files.append(f"{self.paper}/{stem}.{suffix}")
            return self.folder / files[-1]

        if figure is not None:
            for suffix in ["png", *(f for f in self.formats if f in ("pdf", "svg"))]:
                rs.report.save_figure(figure, path(suffix))
            plt.close(figure.figure)
        if table is not None:
            # Seven digits are all that the solvers give, and keep the files the same on each run.
            rounded = table.map(
                lambda v: float(f"{round(v, 7):.7g}") + 0.0 if isinstance(v, float) else v
            )
            rs.tables.write_csv(rounded, path("csv"))
            if "tex" in self.formats and figure is None:
                rs.report.write_latex(table, path("tex"))
        self.entries.append(
            {
                "paper": self.paper,
                "item": item,
                "title": title,
                "files": files,
                "status": status,
                "assumptions": list(assumptions),
                "note": note,
                "checks": [asdict(check) for check in checks],
            }
        )


def seed_bars(table: pd.DataFrame, label: str, ax: Any = None) -> Any:
    """A bar for each column's mean, and a dot for each row, which is a seed."""
    ax = ax or plt.subplots(figsize=(6, 3.4))[1]
    names = [textwrap.fill(name, 36 // table.shape[1]) for name in table]
    ax.bar(names, table.mean(), width=0.6, alpha=0.75, label="Mean")
    dots = {"linestyle": "", "marker": "o", "markersize": 3, "color": rs.report.COLOURS["black"]}
    ax.plot(names * len(table), table.to_numpy().ravel(), label="One seed", **dots)
    ax.axhline(0, color=dots["color"], linewidth=0.8)
    ax.use_sticky_edges = False
    ax.set_ylabel(label)
    ax.grid(False, axis="x")
    ax.legend()
    return ax


def value(result: Any) -> float:
    """The objective of a result that must be proven optimal."""
    if result.certificate.status != "optimal":
        raise RuntimeError(f"a result is not proven: {result.certificate}")
    return result.certificate.objective

"""The record of what reproduces: one entry for each table or figure of a paper."""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from matplotlib import pyplot as plt

import robustsc as rs

# What an entry rests on, and the status that it earns if all its checks hold.
Basis = Literal["reproduced", "reconstructed", "input"]


@dataclass(frozen=True)
class Check:
    what: str
    published: float | str
    ours: float | str
    tolerance: float | None
    holds: bool


def near(what: str, published: float, ours: float, share: float = 1e-3) -> Check:
    """A published number, which ours must match to a `share` of it."""
    tolerance = float(f"{share * abs(published):.3g}")
    return Check(
        what, published, float(f"{ours:.7g}"), tolerance, bool(abs(ours - published) <= tolerance)
    )


def claim(what: str, holds: Any, ours: str = "") -> Check:
    """A statement of the paper's, and what we found."""
    return Check(what, "yes", ours or ("yes" if holds else "no"), None, bool(holds))


def on_seeds(what: str, holds: Sequence[Any]) -> Check:
    """A statement that is tested on generated data. It stands if it holds on four seeds in five."""
    count = sum(map(bool, holds))
    return claim(what, count >= 0.8 * len(holds), f"on {count} of {len(holds)} seeds")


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
        basis: Basis,
        *,
        figure: Any = None,
        table: pd.DataFrame | None = None,
        checks: Sequence[Check] = (),
        note: str = "",
    ) -> None:
        """`figure` is a Matplotlib figure or axes; with one, `table` holds the data behind it."""
        if basis != "input" and not checks:
            raise ValueError(f"{item} claims a result without a check")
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
                "status": basis if all(check.holds for check in checks) else "differs",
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
    ax.set_ylabel(label)
    ax.grid(False, axis="x")
    ax.legend()
    return ax


def value(result: Any) -> float:
    """The objective of a result that must be proven optimal."""
    if result.certificate.status != "optimal":
        raise RuntimeError(f"a result is not proven: {result.certificate}")
    return result.certificate.objective

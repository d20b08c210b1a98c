"""The record of what reproduces: one entry for each table or figure of a paper."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import cvxpy as cp
import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from numpy.typing import ArrayLike

import robustsc as rs

# What an entry's data are, and so the status that it earns if its independent checks hold.
Kind = Literal["reproduced", "reconstructed", "input"]
Basis = Literal["independent", "fitted", "ours"]
Direction = Literal["rises", "falls"]
Cause = Literal["differs", "explained", "refuted", "untestable"]
# An item takes the first of these that any of its checks has.
CAUSES: tuple[Cause, ...] = ("differs", "explained", "refuted", "untestable")

# A step smaller than this share of a series' size is no step: it is within the solves' gaps.
_LEVEL = 2e-4
_MOST_SEEDS = 0.8


@dataclass(frozen=True)
class Check:
    """One number or claim of a paper, beside ours.

    Attributes
    ----------
    published
        None where the paper makes no such claim.
    basis
        `independent` if the paper states it and no input was chosen with it in view; `fitted` if
        it follows from an input taken from the paper's results; `ours` if it is not in the paper.
    finding
        Why it fails, once that is shown.
    witness
        The same check under the finding's readings, or on other values of a withheld input.
    """

    what: str
    published: float | str | None
    ours: float | str
    tolerance: float | None
    holds: bool
    basis: Basis
    finding: "Finding | None" = None
    witness: "Check | None" = None

    @property
    def cause(self) -> Cause | None:
        if self.holds:
            return None
        return self.finding.cause if self.finding else "differs"

    def because(self, finding: "Finding", witness: "Check | None" = None) -> "Check":
        """This check with `finding` as its cause, if it fails and the finding is earned.

        A refutation stands on its own evidence. Any other cause also needs a `witness` that holds.
        """
        if self.cause != "differs" or not finding.is_earned:
            return self
        if finding.cause == "refuted":
            return replace(self, finding=finding, witness=None)
        witness = witness or self.witness
        if witness is None or not witness.holds:
            return self
        if isinstance(self.published, float | int) and witness.published != self.published:
            raise ValueError(f"the witness for {self.what!r} is of another number")
        return replace(self, finding=finding, witness=witness)

    def record(self) -> dict[str, Any]:
        names = "what", "published", "ours", "tolerance", "holds", "basis", "cause"
        return {name: getattr(self, name) for name in names} | {
            "finding": self.finding.title if self.finding else None,
            "witness": self.witness.ours if self.finding and self.witness else None,
        }


@dataclass(frozen=True)
class Finding:
    """A reason for which checks fail.

    Attributes
    ----------
    inputs
        If `explained`, each reading and input that was chosen. If `untestable`, what is withheld.
    evidence
        If `explained`, published numbers that come out, of which none follows from the others. If
        `refuted`, the steps of the proof.
    """

    cause: Cause
    title: str
    text: str
    inputs: Sequence[str] = ()
    evidence: Sequence[Check] = ()

    @property
    def is_earned(self) -> bool:
        needs = {
            "explained": len(self.evidence) > len(self.inputs) > 0,
            "refuted": len(self.evidence) > 0,
            "untestable": len(self.inputs) > 0,
        }
        return needs[self.cause] and all(check.holds for check in self.evidence)

    def record(self) -> dict[str, Any]:
        return {
            "cause": self.cause,
            "title": self.title,
            "text": self.text,
            "inputs": list(self.inputs),
            "evidence": [check.record() for check in self.evidence],
        }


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
    """A statement that is tested on generated data. It stands if it holds on four seeds in five.

    If it falls short, the seeds on which it does hold are its witness.
    """
    count = sum(map(bool, holds))
    found = f"on {count} of {len(holds)} seeds"
    check = claim(what, count >= _MOST_SEEDS * len(holds), found, basis)
    return replace(check, witness=claim(what, count > 0, "those seeds", basis))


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
    if causes := [check.cause for check in counted if check.cause]:
        return min(causes, key=CAUSES.index)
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
        findings: Sequence[Finding] = (),
        assumptions: Sequence[str] = (),
        note: str = "",
    ) -> None:
        """`figure` is a Matplotlib figure or axes; with one, `table` holds the data behind it.

        `findings` are those that no check has as its cause. `assumptions` are every fitted input,
        frozen decision and departure from the paper. `note` is the caption.
        """
        if unearned := [finding for finding in findings if not finding.is_earned]:
            raise ValueError(f"a finding lacks its evidence: {unearned[0]}")
        titled = {f.title: f for f in [*(c.finding for c in checks if c.finding), *findings]}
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
            if table.columns.nlevels > 1:
                rounded.columns = ["_".join(filter(None, names)) for names in table.columns]
            rs.tables.write_csv(rounded, path("csv"))
            if "tex" in self.formats and figure is None:
                headed = table.rename(columns=_heading).rename_axis(index=_heading)
                rs.report.write_latex(headed, path("tex"))
        self.entries.append(
            {
                "paper": self.paper,
                "item": item,
                "title": title,
                "files": files,
                "kind": kind,
                "status": status,
                "assumptions": list(assumptions),
                "note": note,
                "checks": [check.record() for check in checks],
                "findings": [finding.record() for finding in titled.values()],
            }
        )


def _heading(name: str | None) -> str | None:
    return name and name.replace("_", " ").capitalize()


def value(result: Any) -> float:
    """The objective of a result, or of a certificate, that must be proven optimal."""
    certificate = getattr(result, "certificate", result)
    if certificate.status != "optimal":
        raise RuntimeError(f"a result is not proven: {certificate}")
    return certificate.objective


def proven(problem: cp.Problem) -> float:
    return value(rs.solve(problem, gap=1e-6))

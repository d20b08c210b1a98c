"""What is wrong with a user's tables, gathered so that all of it is reported at once."""

import difflib
import warnings
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustsc._arrays import positions
from robustsc._checks import Array

_MOST_SHOWN = 50
# Searching for the nearest name is slow, and after this many the pattern is plain.
_MOST_SUGGESTIONS = 30


@dataclass(frozen=True)
class Fault:
    """`row` is the row number in a file, or the index label in a DataFrame."""

    table: str
    row: Hashable | None
    column: str | None
    cause: str

    def __str__(self) -> str:
        place = [self.table]
        place += [f"row {self.row}"] if self.row is not None else []
        place += [f"column {self.column}"] if self.column else []
        return f"{', '.join(place)}: {self.cause}"


class InputError(ValueError):
    """The tables cannot be used; `faults` lists every reason."""

    def __init__(self, faults: Iterable[Fault]) -> None:
        self.faults = tuple(faults)
        super().__init__(self.faults)

    def __str__(self) -> str:
        count = len(self.faults)
        if count == 1:
            return str(self.faults[0])
        lines = [f"{count} faults in the input:", *(f"  {f}" for f in self.faults[:_MOST_SHOWN])]
        if count > _MOST_SHOWN:
            lines.append(f"  and {count - _MOST_SHOWN} more")
        return "\n".join(lines)


class InputWarning(UserWarning):
    """The tables can be used, but may not say what their author meant."""


def refusal(table: object, cause: str) -> InputError:
    return InputError([Fault(str(table), None, None, cause)])


def nearest(name: str, known: Collection[str], cutoff: float = 0.6) -> str | None:
    folded = {each.casefold(): each for each in known}
    matches = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=cutoff)
    return folded[matches[0]] if matches else None


def suggestion(name: str, known: Collection[str]) -> str:
    match = nearest(name, known)
    return "" if match is None else f"; did you mean {match!r}?"


class Faults:
    """A collector. It keeps the first fault of each cell, since later ones only follow from it."""

    def __init__(self) -> None:
        self._found: dict[Hashable, Fault] = {}
        self._rows: set[Hashable] = set()

    def __len__(self) -> int:
        return len(self._found)

    def add(self, table: str, row: Hashable | None, column: str | None, cause: str) -> None:
        place = (table, row, column, cause if row is None else None)
        self._found.setdefault(place, Fault(table, row, column, cause))
        self._rows.add((table, row))

    def touch(self, table: str, row: Hashable) -> bool:
        """Whether the row has a fault already."""
        return (table, row) in self._rows

    def flag(
        self, frame: pd.DataFrame, wrong: Any, column: str | None, cause: str | list[str]
    ) -> None:
        """Add a fault for each row where `wrong` holds.

        `cause` is a list with one text for each, or a template that is filled from the row.
        """
        table, wide = frame.attrs["table"], frame.attrs.get("wide")
        for k, row in enumerate(frame[np.asarray(wrong)].itertuples()):
            text = cause.format_map(row._asdict()) if isinstance(cause, str) else cause[k]
            if not wide:
                self.add(table, row.Index, column, text)
            elif column == frame.columns[1]:
                self.add(table, None, row[2], text)
            else:
                self.add(table, row.Index, None if column == frame.columns[0] else row[2], text)

    def look_up(self, frame: pd.DataFrame, column: str, known: Collection[str], what: str) -> Array:
        """Flag the names in `column` that are not `known`, and return which rows those are."""
        names = frame[column]
        unknown = ((names != "") & ~names.isin(list(known))).to_numpy()
        hints = {n: suggestion(n, known) for n in names[unknown].unique()[:_MOST_SUGGESTIONS]}
        causes = [f"{name!r} is not {what}{hints.get(name, '')}" for name in names[unknown]]
        self.flag(frame, unknown, column, causes)
        return unknown

    def require_role(
        self, frame: pd.DataFrame, column: str, sites: pd.DataFrame, allowed: Sequence[str]
    ) -> None:
        """Flag the sites in `column` that have some other role."""
        found = np.append(sites.role.to_numpy(object), "")[positions(frame[column], sites.site)]
        wrong = ~np.isin(found, [*allowed, ""])
        causes = [
            f"{name!r} has the role {actual}, not {' or '.join(allowed)}"
            for name, actual in zip(frame[column][wrong], found[wrong], strict=True)
        ]
        self.flag(frame, wrong, column, causes)

    def require_one_row(self, frame: pd.DataFrame) -> None:
        self.flag(frame, np.arange(len(frame)) > 0, None, "the table has one row only")

    def warn(self, table: str, row: Hashable | None, column: str | None, cause: str) -> None:
        warnings.warn(str(Fault(table, row, column, cause)), InputWarning, stacklevel=2)

    def warn_once(self, frame: pd.DataFrame, doubtful: Any, column: str, cause: str) -> None:
        rows = frame.index[np.asarray(doubtful)]
        if len(rows):
            others = f" (and {len(rows) - 1} more rows)" if len(rows) > 1 else ""
            self.warn(frame.attrs["table"], rows[0], column, cause + others)

    def raise_any(self) -> None:
        if self._found:
            raise InputError(self._found.values())

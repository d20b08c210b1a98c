"""What is wrong with a user's tables, gathered so that all of it is reported at once."""

import difflib
import json
import re
import shlex
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustsc._arrays import positions
from robustsc._checks import Array

# An error message lists at most `_MOST_SHOWN` entries. More than `_MOST_ALIKE` faults of one kind
# are shown as a count with examples. Reading stops once there are `_MOST_FAULTS` faults.
_MOST_SHOWN, _MOST_ALIKE, _MOST_FAULTS = 50, 5, 10_000
# The names, numbers and suggestions in a fault's text. Faults that differ only in these are grouped
# as one kind.
_PARTICULARS = re.compile(
    r"""; did you mean .*|(columns=|--columns ).*|'[^']*'|"[^"]*"|-?\d[\d.,e+-]*"""
)
# At most this many unknown names in a column get a "did you mean". The search is slow, and further
# suggestions would tell the user little.
_MOST_SUGGESTIONS = 30


@dataclass(frozen=True)
class Fault:
    """One thing that is wrong with the input, and where it is.

    `row` is the row number in a file, or the index label in a DataFrame.
    """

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
        if len(self.faults) == 1:
            return str(self.faults[0])
        by_cause = defaultdict(list)
        for fault in self.faults:
            by_cause[fault.table, _PARTICULARS.sub("", fault.cause)].append(fault)
        lines = [line for alike in by_cause.values() for line in _lines(alike)]
        if len(lines) > _MOST_SHOWN:
            lines[_MOST_SHOWN:] = [f"and {len(lines) - _MOST_SHOWN} more"]
        count = f"{len(self.faults):,}" + " or more" * (len(self.faults) >= _MOST_FAULTS)
        return "\n  ".join([f"{count} faults in the input:", *lines])


def _lines(alike: list[Fault]) -> list[str]:
    """The message's entries for faults of one kind: each fault, or a count with three examples."""
    if len(alike) <= _MOST_ALIKE:
        return list(map(str, alike))
    # Prefer examples with different texts, which tell the user more than repeats of one.
    firsts: dict[str, Fault] = {}
    for fault in alike:
        firsts.setdefault(fault.cause, fault)
    examples = list(firsts.values()) if len(firsts) > 1 else alike
    listed = "".join(f"\n    {fault}" for fault in examples[:3])
    return [f"{alike[0].table}: {len(alike):,} faults of one kind, such as{listed}"]


class InputWarning(UserWarning):
    """The tables can be used, but may not say what their author meant."""


def refusal(table: object, cause: str) -> InputError:
    """An error with a single fault, which concerns a whole table or file."""
    return InputError([Fault(str(table), None, None, cause)])


def nearest(name: str, known: Collection[str], cutoff: float = 0.6) -> str | None:
    """The known name most like `name`, ignoring case, if its difflib ratio reaches `cutoff`."""

    def fold(text: str) -> str:
        return unicodedata.normalize("NFKC", text).casefold()

    folded = {fold(each): each for each in known}
    matches = difflib.get_close_matches(fold(name), folded, n=1, cutoff=cutoff)
    return folded[matches[0]] if matches else None


def suggestion(name: str, known: Collection[str]) -> str:
    """The ending "; did you mean ...?" for a message, or "" if no known name is close."""
    matches = [each for each in known if each.startswith(f"{name} (")]
    matches = matches or [nearest(name, known) or ""]
    return f"; did you mean {' or '.join(map(repr, matches[:3]))}?" * bool(matches[0])


def misspelt(name: str, known: Collection[str]) -> str | None:
    """The known name of which `name` is plainly a typing error, or None."""
    close = nearest(name, known, cutoff=0.8) or ""
    one, other = name.casefold(), close.casefold()
    is_slip = sorted(one) == sorted(other) or nearest(name, [close], cutoff=0.87)
    return close if is_slip and abs(len(one) - len(other)) < 2 else None


def remedy(key: str, meaning: str) -> str:
    """The text that shows how to map the sheet or heading `key` to `meaning`.

    It gives both the Python argument and the command-line option.
    """
    key = " ".join(key.split())
    mapping = json.dumps({key: meaning}, ensure_ascii=False)
    return f"columns={mapping} or --columns {shlex.quote(f'{key}={meaning}')}"


class Faults:
    """A collector of faults, and of notes on how the input was read.

    Only the first fault of each cell is kept, since later ones follow from it. Each key of `notes`
    is a table, the row or column concerned and a sentence. `questions` has a cause and the possible
    answers for each sheet or heading that the user must explain in the mapping (the argument
    `columns`). `has_mapping` is false where the user cannot give a mapping, so that messages do not
    propose one.
    """

    def __init__(self) -> None:
        self._found: dict[Hashable, Fault] = {}
        self._rows: set[Hashable] = set()
        self.notes: dict[tuple[str, str, str], None] = {}
        self.questions: dict[str, tuple[str, Mapping[str, str]]] = {}
        self.has_mapping = True

    def __len__(self) -> int:
        return len(self._found)

    def add(self, table: str, row: Hashable | None, column: str | None, cause: str) -> None:
        place = (table, row, column, cause if row is None else None)
        self._found.setdefault(place, Fault(table, row, column, cause))
        self._rows.add((table, row))
        if len(self) >= _MOST_FAULTS:
            self.raise_any()

    def ask(
        self, table: str, column: str | None, cause: str, key: str, answers: Mapping[str, str]
    ) -> None:
        """Add a fault that the user can mend with a line `THEIRS = OURS` in their mapping.

        `key` is the left side of that line, such as `Depots.Throughput`. `answers` maps each
        possible right side to the condition under which it is correct, such as "If it plays no
        part".
        """
        self.questions.setdefault(key, (cause, answers))
        ways = [f"{condition}, give {remedy(key, answer)}" for answer, condition in answers.items()]
        ways = ways if self.has_mapping else ["Change the heading, or delete the column"]
        self.add(table, None, column, ". ".join([cause, *ways]))

    def touch(self, table: str, row: Hashable) -> bool:
        """Whether the row has a fault already."""
        return (table, row) in self._rows

    def flag(
        self, frame: pd.DataFrame, wrong: Any, column: str | None, cause: str | list[str]
    ) -> None:
        """Add a fault for each row where `wrong` holds.

        `cause` is a list with one text for each, or a template that is filled from the row.
        """
        if not (wrong := np.asarray(wrong)).any():
            return
        table, (across, inside) = frame.attrs["table"], frame.attrs.get("across") or ("", "")
        for k, row in enumerate(frame[wrong].itertuples()):
            text = cause.format_map(row._asdict()) if isinstance(cause, str) else cause[k]
            # If the sheet was a matrix, its headings became our column `across` and its cells our
            # column `inside`. The user sees neither name, so report the heading above the cell.
            heading = getattr(row, across) if column in (across, inside) else column
            self.add(table, None if column == across else row.Index, heading, text)

    def look_up(self, frame: pd.DataFrame, column: str, known: Collection[str], what: str) -> Array:
        """Flag the names in `column` that are not `known`, and return which rows those are."""
        if not len(frame):
            return np.zeros(0, dtype=bool)
        names = frame[column]
        unknown = ((names != "") & ~names.isin(list(known))).to_numpy()
        hints = {n: suggestion(n, known) for n in names[unknown].unique()[:_MOST_SUGGESTIONS]}
        causes = [f"{name!r} is not {what}{hints.get(name, '')}" for name in names[unknown]]
        self.flag(frame, unknown, column, causes)
        return unknown

    def require_role(
        self, frame: pd.DataFrame, column: str, sites: pd.DataFrame, allowed: Sequence[str]
    ) -> None:
        """Flag the sites in `column` that have none of the `allowed` roles."""
        if not len(frame):
            return
        actual_roles = np.append(sites.role.to_numpy(object), "")[
            positions(frame[column], sites.site)
        ]
        fitting = [roles for roles in set(actual_roles) if {*roles.split("+")} & {*allowed, ""}]
        wrong = ~np.isin(actual_roles, fitting)
        causes = [
            f"{name!r} has the role {actual}, not {' or '.join(allowed)}"
            for name, actual in zip(frame[column][wrong], actual_roles[wrong], strict=True)
        ]
        self.flag(frame, wrong, column, causes)

    def require_one_row(self, frame: pd.DataFrame) -> None:
        self.flag(frame, np.arange(len(frame)) > 0, None, "the table has one row only")

    def note(self, table: str, place: str, sentence: str) -> None:
        self.notes[table, place, sentence] = None

    def warn(self, table: str, row: Hashable | None, column: str | None, cause: str) -> None:
        place = [f"row {row}"] * (row is not None) + [column or ""] * bool(column)
        self.note(table, ", ".join(place), cause)
        warnings.warn(str(Fault(table, row, column, cause)), InputWarning, stacklevel=2)

    def warn_once(self, frame: pd.DataFrame, doubtful: Any, column: str, cause: str) -> None:
        """Give one warning for all the rows where `doubtful` holds, naming the first of them."""
        rows = frame.index[np.asarray(doubtful)]
        if len(rows):
            others = f" (and {len(rows) - 1} more rows)" if len(rows) > 1 else ""
            self.warn(frame.attrs["table"], rows[0], column, cause + others)

    def raise_any(self) -> None:
        if self._found:
            raise InputError(self._found.values())

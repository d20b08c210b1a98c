"""MPS files, on which the SMPS and MibS formats build.

Fields are separated by white space, so both fixed and free MPS are read unless a name holds a
space. HiGHS has a reader too, but it skips what it does not understand and names no line.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array

# Writers of MPS files state "no limit" as 1e30, and solvers take this size or more for infinite.
_INFINITE = 1e20
# For each type of bound: the lower and the upper bound that it sets, and whether the column becomes
# integer. NaN stands for the value on the line, and None leaves that bound as it is.
_BOUNDS: dict[str, tuple[float | None, float | None, bool]] = {
    "LO": (math.nan, None, False),
    "UP": (None, math.nan, False),
    "FX": (math.nan, math.nan, False),
    "FR": (-math.inf, math.inf, False),
    "MI": (-math.inf, None, False),
    "PL": (None, math.inf, False),
    "BV": (0.0, 1.0, True),
    "LI": (math.nan, None, True),
    "UI": (None, math.nan, True),
}
# The index that stands for the objective among the rows.
OBJECTIVE = -1


@dataclass(frozen=True)
class Line:
    """A line of a file, split into fields. A heading starts in the first column."""

    file: str
    number: int
    fields: list[str]
    is_heading: bool

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.number}"

    @property
    def keyword(self) -> str:
        return self.fields[0].upper()

    def fault(self, cause: str) -> ValueError:
        return ValueError(f"{self.place}: {cause}")

    def require(self, counts: tuple[int, ...], what: str) -> None:
        """Refuse the line unless it has one of `counts` fields, which `what` describes."""
        if len(self.fields) not in counts:
            raise self.fault(f"expected {what}, not {' '.join(self.fields)[:80]!r}")

    def value(self, position: int, may_be_infinite: bool = False) -> float:
        """The number in a field. Fortran writes an exponent with a D."""
        text = self.fields[position]
        try:
            value = float(text.upper().replace("D", "E"))
        except ValueError:
            value = math.nan
        if math.isnan(value):
            raise self.fault(f"{text[:40]!r} is not a number")
        if abs(value) >= _INFINITE and not may_be_infinite:
            raise self.fault(f"{text[:40]} is infinite, and only a limit may be")
        return value if abs(value) < _INFINITE else math.copysign(math.inf, value)

    def index(self, position: int, among: Mapping[str, int], what: str) -> int:
        """The index of the row or column that a field names."""
        if (name := self.fields[position]) not in among:
            raise self.fault(f"there is no {what} {name[:40]!r}")
        return among[name]


def lines_of(path: Path) -> Iterator[Line]:
    """The lines of a file, without comments and blank lines."""
    # Old files have comments in unknown code pages, so bytes that are not UTF-8 are let through.
    text = path.read_text(encoding="utf-8-sig", errors="backslashreplace")
    for number, line in enumerate(text.split("\n"), 1):
        if (fields := line.split()) and not line.startswith("*"):
            yield Line(path.name, number, fields, not line[0].isspace())


def sections_of(path: Path) -> list[tuple[Line, list[Line]]]:
    """Each heading before ENDATA, with the lines under it."""
    sections: list[tuple[Line, list[Line]]] = []
    line = Line(path.name, 1, [], True)
    for line in (lines := lines_of(path)):
        if line.is_heading and line.keyword == "ENDATA":
            for further in lines:
                raise further.fault("nothing may follow ENDATA")
            return sections
        if line.is_heading:
            sections.append((line, []))
        elif sections:
            sections[-1][1].append(line)
        else:
            raise line.fault("expected a section's name, in the first column")
    raise line.fault("the file ends without ENDATA, so it is cut short or is not in UTF-8")


class Mps:
    """The linear or mixed-integer linear program in an MPS file.

    It optimises cost·z + offset subject to below ≤ matrix @ z − rhs ≤ above. The first N row is
    the objective, and any others are dropped. A marked integer column without a line in BOUNDS is
    binary, as solvers take it to be.

    Attributes
    ----------
    rows, columns
        The index of each name, in the file's order. The objective's is `OBJECTIVE`.
    set_names
        By section, the name of the one set of right-hand sides, ranges or bounds.
    """

    def __init__(self, path: Path) -> None:
        self.rows, self.columns = dict[str, int](), dict[str, int]()
        self.set_names, self._dropped = dict[str, str](), set[str]()
        self.sense: type[cp.Minimize | cp.Maximize] = cp.Minimize
        known = ("NAME", "OBJSENSE", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
        sections: dict[str, list[Line]] = {}
        for heading, lines in sections_of(path):
            if heading.keyword not in known:
                raise heading.fault(
                    f"the section {heading.fields[0][:40]!r} is not one of {', '.join(known)}"
                )
            if heading.keyword in sections:
                raise heading.fault(f"there is a second section {heading.keyword}")
            if heading.keyword == "OBJSENSE":
                self._read_sense(heading, lines)
            elif heading.keyword != "NAME":
                heading.require((1,), f"only {heading.keyword}")
            elif lines:
                raise lines[0].fault("expected the section ROWS")
            sections[heading.keyword] = lines
        if not sections.get("ROWS") or not sections.get("COLUMNS"):
            raise ValueError(f"{path.name}: the section ROWS or COLUMNS is missing or empty")
        self._read_rows(sections["ROWS"])
        self._read_columns(sections["COLUMNS"])
        self._read_limits(sections.get("RHS", []), sections.get("RANGES", []))
        self._read_bounds(sections.get("BOUNDS", []))

    def constraints(self, excess: cp.Expression, rows: Array) -> list[cp.Constraint]:
        """The given `rows`, where `excess` is each one's activity less its right-hand side."""
        below, above = self.below[rows], self.above[rows]
        is_equal = below == above
        has_below, has_above = (np.isfinite(each) & ~is_equal for each in (below, above))
        stated = [excess[is_equal] == 0] if is_equal.any() else []
        stated += [excess[has_below] >= below[has_below]] if has_below.any() else []
        return stated + ([excess[has_above] <= above[has_above]] if has_above.any() else [])

    def variable(self, columns: Array, name: str) -> cp.Variable:
        """One vector for the given `columns`, with their bounds and integrality."""
        lower, upper, integer = self.lower[columns], self.upper[columns], self.integer[columns]
        if integer.all() and (lower == 0).all() and (upper == 1).all():
            return cp.Variable(len(columns), name, boolean=True)
        is_mixed = integer.any() and not integer.all()
        marked = (np.flatnonzero(integer),) if is_mixed else bool(integer.all())
        return cp.Variable(len(columns), name, bounds=[lower, upper], integer=marked)

    def _read_sense(self, heading: Line, lines: list[Line]) -> None:
        words = heading.fields[1:] + [word for line in lines for word in line.fields]
        sense = " ".join(words).upper()
        if sense not in ("MIN", "MINIMIZE", "MAX", "MAXIMIZE"):
            raise heading.fault(f"the sense must be MIN or MAX, not {sense[:40]!r}")
        self.sense = cp.Maximize if sense.startswith("MAX") else cp.Minimize

    def _read_rows(self, lines: list[Line]) -> None:
        kinds, has_objective = list[str](), False
        for line in lines:
            line.require((2,), "a row's type and name")
            if (kind := line.keyword) not in ("N", "L", "G", "E"):
                raise line.fault(f"a row's type must be N, L, G or E, not {kind[:40]!r}")
            if (name := line.fields[1]) in self.rows or name in self._dropped:
                raise line.fault(f"there is a second row {name!r}")
            if kind != "N":
                self.rows[name] = len(kinds)
                kinds.append(kind)
            elif has_objective:
                self._dropped.add(name)
            else:
                self.rows[name], has_objective = OBJECTIVE, True
        if not has_objective:
            raise lines[0].fault("no row has the type N, so there is no objective")
        self.below = np.array([-math.inf if kind == "L" else 0.0 for kind in kinds])
        self.above = np.array([math.inf if kind == "G" else 0.0 for kind in kinds])

    def _read_columns(self, lines: list[Line]) -> None:
        entries, integer, is_marked = dict[tuple[int, int], float](), list[bool](), False
        for line in lines:
            words = [each.strip("'").upper() for each in line.fields[1:]]
            if words in (["MARKER", "INTORG"], ["MARKER", "INTEND"]):
                if is_marked == (words[1] == "INTORG"):
                    raise line.fault("the markers INTORG and INTEND must take turns")
                is_marked = not is_marked
                continue
            line.require((3, 5), "a column and one or two pairs of a row and a value")
            if (column := self.columns.setdefault(line.fields[0], len(integer))) == len(integer):
                integer.append(is_marked)
            elif column < len(integer) - 1:
                raise line.fault(f"the lines of the column {line.fields[0]!r} are not together")
            for row, position in self._pairs(line):
                if (row, column) in entries:
                    raise line.fault(f"{line.fields[position - 1]!r} has a second value here")
                entries[row, column] = line.value(position)
        if not entries:
            raise lines[0].fault("no column has an entry")
        row, column = np.array(list(entries)).T
        shape = len(self.below) + 1, len(integer)
        both = sp.csr_array((list(entries.values()), (row - OBJECTIVE, column)), shape)
        self.cost, self.matrix = both[[0]].toarray().ravel(), both[1:]
        self.integer = np.array(integer)

    def _pairs(self, line: Line) -> Iterator[tuple[int, int]]:
        """Each row that ends a line, with the position of its value."""
        for position in range(len(line.fields) % 2, len(line.fields), 2):
            if line.fields[position] not in self._dropped:
                yield line.index(position, self.rows, "row"), position + 1

    def _by_row(self, section: str, lines: list[Line]) -> dict[int, tuple[Line, float]]:
        """The line and the value of each row in the section RHS or RANGES."""
        values: dict[int, tuple[Line, float]] = {}
        for line in lines:
            line.require((2, 3, 4, 5), "a set's name and one or two pairs of a row and a value")
            if len(line.fields) % 2:
                self._require_one_set(section, line, line.fields[0])
            for row, position in self._pairs(line):
                if row in values:
                    raise line.fault(f"{line.fields[position - 1]!r} has a second value here")
                values[row] = line, line.value(position, may_be_infinite=row != OBJECTIVE)
        return values

    def _require_one_set(self, section: str, line: Line, name: str) -> None:
        if self.set_names.setdefault(section, name) != name:
            raise line.fault(f"{name[:40]!r} is a second set of {section}; keep only one")

    def _read_limits(self, rhs: list[Line], ranges: list[Line]) -> None:
        self.rhs, self.offset = np.zeros(len(self.below)), 0.0
        for row, (line, width) in self._by_row("RANGES", ranges).items():
            if row == OBJECTIVE:
                raise line.fault("the objective can have no range")
            is_equal = self.below[row] == self.above[row]
            if self.below[row] < 0 or (is_equal and width < 0):
                self.below[row] = -abs(width)
            else:
                self.above[row] = abs(width)
        for row, (line, value) in self._by_row("RHS", rhs).items():
            if row == OBJECTIVE:
                self.offset = -value
            elif math.isfinite(value):
                self.rhs[row] = value
            elif -value in (self.below[row], self.above[row]):
                self.below[row], self.above[row] = -math.inf, math.inf
            else:
                raise line.fault("no point meets this infinite right-hand side")

    def _read_bounds(self, lines: list[Line]) -> None:
        self.lower, self.upper = np.zeros(len(self.integer)), np.full(len(self.integer), math.inf)
        is_binary, last_lines = self.integer.copy(), dict[int, Line]()
        for line in lines:
            if line.keyword not in _BOUNDS:
                raise line.fault(
                    f"a bound's type must be one of {', '.join(_BOUNDS)}, not {line.keyword[:40]!r}"
                )
            *ends, is_integer = _BOUNDS[line.keyword]
            has_value = any(end is not None and math.isnan(end) for end in ends)
            line.require((3, 4) if has_value else (2, 3, 4), "a type, a set, a column and a value")
            if has_set := len(line.fields) > 2 + has_value:
                self._require_one_set("BOUNDS", line, line.fields[1])
            column = line.index(1 + has_set, self.columns, "column")
            for bounds, end in zip((self.lower, self.upper), ends, strict=True):
                if end is not None:
                    bounds[column] = line.value(-1, True) if math.isnan(end) else end
            self.integer[column] |= is_integer
            is_binary[column], last_lines[column] = False, line
        self.upper[is_binary] = 1
        is_empty = (self.lower > self.upper) | (self.lower == math.inf) | (self.upper == -math.inf)
        for column in np.flatnonzero(is_empty).tolist():
            raise last_lines[column].fault(
                f"nothing lies between this column's bounds, {self.lower[column]:g} and "
                f"{self.upper[column]:g}; state both"
            )

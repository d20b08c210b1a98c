"""Bilevel instances in the format of MibS: an MPS file, and an auxiliary file for the follower."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc._files import PathLike
from robustsc._mps import OBJECTIVE, Line, Mps, lines_of

# The keys of an auxiliary file: the numbers of the follower's columns and rows, each column, each
# row, each cost, the sense, each item's cost of interdiction, and the budget for that.
_KEYS = ("N", "M", "LC", "LR", "LO", "OS", "IC", "IB")
# In the format with headings, the keys that the fields of a line under each heading stand for.
_HEADINGS: dict[str, tuple[str, ...] | None] = {
    "@NUMVARS": ("N",),
    "@NUMCONSTRS": ("M",),
    "@VARSBEGIN": ("LC", "LO"),
    "@CONSTRSBEGIN": ("LR",),
    "@CONSTSBEGIN": ("LR",),
    "@OBJSENSE": ("OS",),
    "@NAME": (),
    "@MPS": (),
    "@VARSEND": None,
    "@CONSTRSEND": None,
    "@CONSTSEND": None,
}
_SENSES = {"1": cp.Minimize, "MIN": cp.Minimize, "-1": cp.Maximize, "MAX": cp.Maximize}


def read_mibs(mps: PathLike, aux: PathLike) -> tuple[cp.Problem, cp.Problem, list[cp.Variable]]:
    """The leader's problem, the follower's problem and the follower's variables, for `solve`.

    The leader's columns are the vector `x` and the follower's the vector `y`, each in the order of
    the MPS file. In an interdiction instance, that file holds only the follower: `x` then has a
    binary that blocks each of its columns, and the leader's objective is the negative of that
    file's.

    Parameters
    ----------
    mps, aux
        The two files. The auxiliary one may have keys such as `LC` or headings such as
        `@VARSBEGIN`, and may give columns and rows by name or by their index from zero.
    """
    model, stated = Mps(Path(mps)), _AuxiliaryFile(Path(aux))
    if stated.lines["IC"] or stated.lines["IB"]:
        return _interdiction(model, stated)
    columns = stated.indices("LC", "N", model.columns, "column")
    rows = stated.indices("LR", "M", model.rows, "row")
    leaders = np.setdiff1d(np.arange(len(model.columns)), columns)
    if not leaders.size:
        raise stated.only("N").fault("every column is the follower's, so there is no leader")
    costs, columns = stated.values("LO")[columns.argsort()], np.sort(columns)
    x, y = model.variable(leaders, "x"), model.variable(columns, "y")

    def constraints(which: Array) -> list[cp.Constraint]:
        if not which.size:
            return []
        matrix = model.matrix[which]
        excess = matrix[:, leaders] @ x + matrix[:, columns] @ y - model.rhs[which]
        return model.constraints(excess, which)

    objective = model.cost[leaders] @ x + model.cost[columns] @ y + model.offset
    leaders_rows = np.setdiff1d(np.arange(len(model.rhs)), rows)
    return (
        cp.Problem(model.sense(objective), constraints(leaders_rows)),
        cp.Problem(stated.sense(costs @ y), constraints(np.sort(rows))),
        [y],
    )


def _interdiction(
    model: Mps, stated: "_AuxiliaryFile"
) -> tuple[cp.Problem, cp.Problem, list[cp.Variable]]:
    """An instance whose leader blocks the columns of `model`, within a budget.

    The auxiliary file numbers the columns and rows of the whole instance. The leader's binaries and
    its budget come first there, and the rows that block come last.
    """
    size, height, budget = len(model.columns), len(model.rhs), stated.only("IB")
    expected_indices = np.arange(size, 2 * size), np.arange(1, 1 + height + size)
    for key, count, expected in zip(("LC", "LR"), "NM", expected_indices, strict=True):
        if not np.array_equal(stated.values(key, count), expected):
            raise stated.only(count).fault(
                f"for interdiction of this MPS file, {key} must run from {expected[0]} to "
                f"{expected[-1]}"
            )
    if not np.isfinite(model.upper).all():
        name = list(model.columns)[model.upper.argmax()]
        raise budget.fault(f"the column {name!r} has no upper bound, so it cannot be blocked")
    x, y = cp.Variable(size, "x", boolean=True), model.variable(np.arange(size), "y")
    rows = model.constraints(model.matrix @ y - model.rhs, np.arange(height)) if height else []
    loss = -(model.cost @ y + model.offset)
    return (
        cp.Problem(model.sense(loss), [stated.values("IC") @ x <= budget.value(1)]),
        cp.Problem(
            stated.sense(stated.values("LO") @ y), [*rows, y <= cp.multiply(model.upper, 1 - x)]
        ),
        [y],
    )


class _AuxiliaryFile:
    """An auxiliary file, as lines of a key and a value, whichever format it has."""

    def __init__(self, path: Path) -> None:
        self._name, self.lines = path.name, {key: list[Line]() for key in _KEYS}
        keys: tuple[str, ...] | None = None
        # The format with headings always gives names, even if those are numbers.
        self._has_headings = False
        for line in lines_of(path):
            if line.keyword in _HEADINGS:
                line.require((1,), f"only {line.keyword}")
                keys, self._has_headings = _HEADINGS[line.keyword], True
            elif keys is None and line.keyword in _KEYS:
                line.require((2,), f"{line.keyword} and one value")
                self.lines[line.keyword].append(line)
            elif keys is None or line.keyword.startswith("@"):
                raise line.fault(
                    f"{line.fields[0][:40]!r} is not one of {', '.join([*_KEYS, *_HEADINGS])}"
                )
            elif keys:
                line.require((len(keys),), "a column and its cost" if keys[1:] else "one value")
                for key, field in zip(keys, line.fields, strict=True):
                    self.lines[key].append(replace(line, fields=[key, field]))
        if not self.only("N").value(1):
            raise self.only("N").fault("the follower has no columns")

    @property
    def sense(self) -> type[cp.Minimize | cp.Maximize]:
        if not self.lines["OS"]:
            return cp.Minimize
        line = self.only("OS")
        if (word := line.fields[1].upper().removesuffix(".0")) not in _SENSES:
            raise line.fault(
                f"the sense must be 1 to minimise or -1 to maximise, not {word[:40]!r}"
            )
        return _SENSES[word]

    def only(self, key: str) -> Line:
        """The line of a key that must occur once."""
        if not (lines := self.lines[key]):
            raise ValueError(f"{self._name}: no line gives {key}")
        if lines[1:]:
            raise lines[1].fault(f"{key} is given a second time")
        return lines[0]

    def values(self, key: str, count: str = "N") -> Array:
        return np.array([line.value(1) for line in self._counted(key, count)])

    def indices(self, key: str, count: str, names: Mapping[str, int], what: str) -> Array:
        """The columns or rows that the lines of `key` give, all by index or else all by name."""
        lines, indices = self._counted(key, count), dict[int, None]()
        names = {name: index for name, index in names.items() if index != OBJECTIVE}
        numbers = {str(index): index for index in names.values()}
        by_index = not self._has_headings and all(line.fields[1].isdigit() for line in lines)
        for line in lines:
            if (index := line.index(1, numbers if by_index else names, what)) in indices:
                raise line.fault(f"the {what} {line.fields[1]} is given a second time")
            indices[index] = None
        return np.array(list(indices), dtype=int)

    def _counted(self, key: str, count: str) -> list[Line]:
        """The lines of `key`, of which the key `count` gives the number."""
        stated, lines = self.only(count), self.lines[key]
        if stated.value(1) != len(lines):
            raise stated.fault(f"{count} is {stated.fields[1]}, but {len(lines)} lines give {key}")
        return lines

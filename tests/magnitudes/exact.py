"""Linear programs in exact arithmetic, by the two-phase simplex method on sparse rows."""

from fractions import Fraction
from typing import NamedTuple

_LIMIT = -1  # where a row of the tableau keeps its right-hand side


class Solution(NamedTuple):
    status: str
    value: Fraction | None = None
    point: dict | None = None


def rational(number):
    """A float stands for the decimal that was typed: 0.1 is one tenth."""
    if isinstance(number, float):
        return Fraction(repr(float(number)))
    return Fraction(number.item() if hasattr(number, "item") else number)


def minimize(cost, rows, free=()):
    """The least of `cost`, a mapping from names of columns to coefficients.

    Each row is (such a mapping, "<=" or "==" or ">=", a number). Columns are nonnegative unless
    they are in `free`.
    """
    names = dict.fromkeys([*cost, *(name for terms, _, _ in rows for name in terms)])
    position = {name: 2 * k for k, name in enumerate(names)}

    def columns(terms):
        entries = {position[name]: rational(a) for name, a in terms.items() if a}
        return entries | {
            position[name] + 1: -rational(terms[name]) for name in free if terms.get(name)
        }

    first_slack = 2 * len(names)
    first_artificial = first_slack + len(rows)
    tableau, basis, infeasibility = [], [], {}
    for k, (terms, sense, limit) in enumerate(rows):
        row = columns(terms)
        if limit:
            row[_LIMIT] = rational(limit)
        if sense != "==":
            row[first_slack + k] = Fraction({"<=": 1, ">=": -1}[sense])
        if limit < 0 or (limit == 0 and sense == ">="):
            row = {j: -a for j, a in row.items()}
        tableau.append(row)
        if row.get(first_slack + k) == 1:
            basis.append(first_slack + k)
        else:
            basis.append(first_artificial + k)  # it never comes back, so it needs no column
            _subtract(infeasibility, 1, row)

    reduced = columns(cost)
    _descend(tableau, basis, [infeasibility, reduced])
    if infeasibility.get(_LIMIT):
        return Solution("infeasible")
    for k, row in enumerate(tableau):
        if basis[k] >= first_artificial and row:
            _pivot(tableau, basis, [reduced], k, min(row))
    if not _descend(tableau, basis, [reduced]):
        return Solution("unbounded")
    level = {j: row.get(_LIMIT, 0) for j, row in zip(basis, tableau, strict=True)}
    point = {name: level.get(j, 0) - level.get(j + 1, 0) for name, j in position.items()}
    return Solution("optimal", -reduced.get(_LIMIT, Fraction(0)), point)


def _descend(tableau, basis, objectives):
    """Pivot until the first objective is least; False if it has no least value."""
    reduced, stalled = objectives[0], 0
    while improving := [j for j, a in reduced.items() if j != _LIMIT and a < 0]:
        # Bland's rule is slow, but cannot cycle.
        column = min(improving) if stalled > 10 else min(improving, key=reduced.get)
        ratios = [
            (row.get(_LIMIT, 0) / row[column], basis[k], k)
            for k, row in enumerate(tableau)
            if row.get(column, 0) > 0
        ]
        if not ratios:
            return False
        step, _, leaving = min(ratios)
        stalled = 0 if step else stalled + 1
        _pivot(tableau, basis, objectives, leaving, column)
    return True


def _pivot(tableau, basis, objectives, leaving, column):
    chosen = tableau[leaving]
    if (pivot := chosen[column]) != 1:
        for j in chosen:
            chosen[j] /= pivot
    for row in (*tableau, *objectives):
        if row is not chosen and column in row:
            _subtract(row, row[column], chosen)
    basis[leaving] = column


def _subtract(row, multiple, other):
    for j, a in other.items():
        if entry := row.get(j, 0) - multiple * a:
            row[j] = entry
        else:
            del row[j]

"""Finding a table in a grid: its row of headings, its columns, or its matrix."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from robustsc.tables.faults import Faults, nearest
from robustsc.tables.grid import MERGED, Grid
from robustsc.tables.schema import Table, simplified, unit_of

_DEEPEST_HEADING = 50
_SPLIT_NUMBER = re.compile(r"\d,\d")


@dataclass(frozen=True)
class Cells:
    """A table's cells as they were typed, under its own column names and indexed by row.

    `point_is_decimal` says whether the source settles what 1.234 means, failing other evidence.
    `units` are those in the columns' headings.
    """

    frame: pd.DataFrame
    point_is_decimal: bool = True
    wide: bool = False
    units: dict[str, str] = field(default_factory=dict)


def is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or cell is pd.NA or cell is pd.NaT or cell != cell


def heading_score(table: Table, row: list[Any]) -> int:
    spellings = {simplified(cell) for cell in row[:200]} & table._spellings.keys()
    return len({table._spellings[spelling].name for spelling in spellings})


def from_grid(table: Table, grid: Grid, faults: Faults) -> Cells:
    filled = [(k + 1, row) for k, row in enumerate(grid.rows) if not all(map(is_blank, row))]
    if not filled:
        return Cells(pd.DataFrame())
    scores = [heading_score(table, row) for _, row in filled[:_DEEPEST_HEADING]]
    wide = table.wide and max(scores) < 2
    top = _matrix_top([row for _, row in filled]) if wide else int(np.argmax(scores))
    headings, body = filled[top][1], filled[top + 1 :]
    width = max(len(row) for _, row in filled[top:])
    for number, length in _overlong(body, len(headings), grid.delimiter) if grid.delimiter else ():
        cause = f"it has {length} cells under {len(headings)} headings; put quotation marks "
        faults.add(table.name, number, None, f"{cause}around a cell with {grid.delimiter!r}")
    frame = pd.DataFrame(
        [row + [None] * (width - len(row)) for _, row in body],
        index=[number for number, _ in body],
        columns=range(width),
        dtype=object,
    )
    frame.columns = pd.Index(headings + [None] * (width - len(headings)), dtype=object)
    _mark_merged(frame, grid)
    cells = _melted(table, frame, faults) if wide else _by_column(table, frame, faults)
    return replace(cells, point_is_decimal=grid.delimiter == ",")


def from_frame(table: Table, data: Any, faults: Faults) -> Cells:
    """Accept a DataFrame, or anything from which pandas builds one."""
    try:
        is_one_row = (
            isinstance(data, dict) and data and all(map(pd.api.types.is_scalar, data.values()))
        )
        frame = pd.DataFrame([data] if is_one_row else data)
    except (TypeError, ValueError) as error:
        faults.add(table.name, None, None, f"it is not a DataFrame, nor rows or columns ({error})")
        return Cells(pd.DataFrame())
    labelled = [name for name in frame.index.names if name and name not in frame.columns]
    if table.wide and frame.size and heading_score(table, [*labelled, *frame.columns]) < 2:
        if not isinstance(frame.index, pd.RangeIndex):
            frame = frame.reset_index(allow_duplicates=True).set_axis(frame.index)
        return _melted(table, frame, faults)
    if heading_score(table, labelled):
        frame = frame.reset_index()
    if not frame.index.is_unique:
        frame = frame.reset_index(drop=True)
    return _by_column(table, frame, faults)


def _overlong(
    body: list[tuple[int, list[Any]]], width: int, delimiter: str
) -> list[tuple[int, int]]:
    """The number and length of each row in which a delimiter seems to have split a cell.

    Where a number's comma did that, what spills past the headings may be only an empty cell.
    """
    longer = [(number, row) for number, row in body if len(row) > width]
    # A row in which no number can have been split shows that such empty cells are only padding.
    padded = {len(row) for _, row in longer if not _SPLIT_NUMBER.search(delimiter.join(row))}
    return [
        (number, len(row))
        for number, row in longer
        if len(row) not in padded or not all(map(is_blank, row[width:]))
    ]


def _mark_merged(frame: pd.DataFrame, grid: Grid) -> None:
    """One value over several cells may hold for each of them, or for all together."""
    has_heading = [not is_blank(heading) for heading in frame.columns]
    for top, bottom, left, right in grid.merged:
        for row in range(*frame.index.searchsorted([top + 1, bottom + 1])):
            for column in range(left, min(right, len(has_heading))):
                if has_heading[column] and is_blank(frame.iat[row, column]):
                    frame.iat[row, column] = MERGED


def _by_column(table: Table, frame: pd.DataFrame, faults: Faults) -> Cells:
    found: dict[str, int] = {}
    unused = []
    for position, heading in enumerate(frame.columns):
        column = None if is_blank(heading) else table._spellings.get(simplified(heading))
        if column is None:
            unused.append(position)
        elif column.name in found:
            twin = frame.columns[found[column.name]]
            faults.add(table.name, None, column.name, f"both {twin!r} and {heading!r} give it")
        else:
            found[column.name] = position
    absent = {key: c.name for key, c in table._spellings.items() if c.name not in found}
    for position in unused:
        heading = frame.columns[position]
        if is_blank(heading):
            if not all(map(is_blank, frame.iloc[:, position])):
                faults.warn(
                    table.name, None, str(position + 1), "it has no heading and is not used"
                )
        elif match := nearest(simplified(heading), absent, cutoff=0.8):
            cause = f"it is not known; did you mean {absent[match]!r}?"
            faults.add(table.name, None, str(heading), cause)
        else:
            faults.warn(table.name, None, str(heading), "it is not used")
    units = {name: unit_of(frame.columns[position]) for name, position in found.items()}
    return Cells(frame.iloc[:, list(found.values())].set_axis(list(found), axis=1), units=units)


def _matrix_top(rows: list[list[Any]]) -> int:
    """A title fills a cell or two, while the headings reach as far right as the body does."""
    filled = [[k for k, c in enumerate(row) if not is_blank(c)] for row in rows[:_DEEPEST_HEADING]]
    first, last = min(row[0] for row in filled), max(row[-1] for row in filled)
    reaching = [k for k, row in enumerate(filled) if row[-1] == last]
    # A title such as "Freight, , EUR/t" reaches as far, but leaves a gap above a filled column.
    used = {column for row in filled[reaching[0] :] for column in row if column > first}
    is_title = len(filled[reaching[0]]) <= 2 and not used <= set(filled[reaching[0]])
    return reaching[is_title and len(reaching) > 1 and used <= set(filled[reaching[1]])]


def _melted(table: Table, frame: pd.DataFrame, faults: Faults) -> Cells:
    """One row for each filled cell of a matrix whose first column labels its rows."""
    cells = frame.to_numpy(dtype=object)
    filled = ~frame.map(is_blank).to_numpy(dtype=bool)
    names = [column.name for column in table.columns[:3]]
    if not filled.any():
        return Cells(pd.DataFrame(columns=names), wide=True)
    labels = int(filled.any(axis=0).argmax())
    filled[:, labels] = False
    rows, columns = np.nonzero(filled)
    if not len(rows):
        faults.add(table.name, None, None, f"it needs the columns {', '.join(names)}, or a matrix")
    parts = cells[rows, labels], frame.columns.to_numpy(dtype=object)[columns], cells[rows, columns]
    melted = pd.DataFrame(dict(zip(names, parts, strict=True)), frame.index[rows], dtype=object)
    return Cells(melted, wide=True)

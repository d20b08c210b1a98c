"""Finding a table in a grid: its row of headings, its columns, or its matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustsc.tables.faults import Faults, nearest
from robustsc.tables.files import Grid
from robustsc.tables.schema import Table, simplified

_DEEPEST_HEADING = 50


@dataclass(frozen=True)
class Cells:
    """A table's cells as they were typed, under its own column names and indexed by row.

    `point_is_decimal` says whether the source settles what 1.234 means, failing other evidence.
    """

    frame: pd.DataFrame
    point_is_decimal: bool = True
    wide: bool = False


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
    for number, row in body if grid.delimiter else ():
        if not all(map(is_blank, row[len(headings) :])):
            cause = f"it has {len(row)} cells under {len(headings)} headings; put quotation marks "
            faults.add(table.name, number, None, f"{cause}around a cell with {grid.delimiter!r}")
    frame = pd.DataFrame(
        [row + [None] * (width - len(row)) for _, row in body],
        index=[number for number, _ in body],
        columns=range(width),
        dtype=object,
    )
    frame.columns = pd.Index(headings + [None] * (width - len(headings)), dtype=object)
    frame = _melted(table, frame, faults) if wide else _by_column(table, frame, faults)
    return Cells(frame, point_is_decimal=grid.delimiter == ",", wide=wide)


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
        return Cells(_melted(table, frame, faults), wide=True)
    if heading_score(table, labelled):
        frame = frame.reset_index()
    if not frame.index.is_unique:
        frame = frame.reset_index(drop=True)
    return Cells(_by_column(table, frame, faults))


def _by_column(table: Table, frame: pd.DataFrame, faults: Faults) -> pd.DataFrame:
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
    return frame.iloc[:, list(found.values())].set_axis(list(found), axis=1)


def _matrix_top(rows: list[list[Any]]) -> int:
    """A title fills one cell, while the headings reach as far right as the body does."""
    ends = [
        max(k for k, cell in enumerate(row) if not is_blank(cell))
        for row in rows[:_DEEPEST_HEADING]
    ]
    return ends.index(max(ends))


def _melted(table: Table, frame: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    """One row for each filled cell of a matrix whose first column labels its rows."""
    cells = frame.to_numpy(dtype=object)
    filled = ~np.vectorize(is_blank, otypes=[bool])(cells)
    names = [column.name for column in table.columns[:3]]
    if not filled.any():
        return pd.DataFrame(columns=names)
    labels = int(filled.any(axis=0).argmax())
    filled[:, labels] = False
    rows, columns = np.nonzero(filled)
    if not len(rows):
        faults.add(table.name, None, None, f"it needs the columns {', '.join(names)}, or a matrix")
    parts = cells[rows, labels], frame.columns.to_numpy(dtype=object)[columns], cells[rows, columns]
    return pd.DataFrame(dict(zip(names, parts, strict=True)), frame.index[rows], dtype=object)

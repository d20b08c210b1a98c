"""Finding a table in a grid or a DataFrame: its titles, its row of headings and its body."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd
from pandas.api.types import is_scalar

from robustsc.tables.cells import Context, Sheet
from robustsc.tables.files.grid import MERGED, Grid, as_text, is_blank, require_within_limits
from robustsc.tables.headings import match
from robustsc.tables.mapping import WILDCARD, Use
from robustsc.tables.schema import Table
from robustsc.tables.unused import is_numeric

# The row of headings is sought among the first `_DEEPEST_HEADING` rows that are not empty. Only the
# first `_WIDEST_HEADING` cells of each are scored.
_DEEPEST_HEADING, _WIDEST_HEADING = 50, 200
# A comma between digits, where a comma-separated file may have split a number into two cells.
_SPLIT_NUMBER = re.compile(r"\d,\d")


def heading_score(tables: Sequence[Table], source: str, context: Context, row: list[Any]) -> int:
    """How many of the tables' columns the row names."""
    headings = (h for table in tables for h in match(table, row[:_WIDEST_HEADING], source, context))
    return len({heading.column.name for heading in headings if heading.column})


def from_grid(table: Table, source: str, use: Use, grid: Grid, context: Context) -> Sheet:
    """Find the row of headings in a file's grid, and split the grid into titles and a body."""
    numbers = [
        number
        for number, row in enumerate(grid.rows, start=1)
        if row and not (is_blank(row[0]) and all(map(is_blank, row)))
    ]
    if not numbers:
        return Sheet(source, pd.DataFrame())
    rows = [grid.rows[number - 1] for number in numbers]
    head, width = rows[:_DEEPEST_HEADING], max(map(len, rows))
    require_within_limits(source, len(rows), len(rows) * width, width)
    # A title may spell a column's name too, so a tie goes to a row with more than one filled cell.
    scores = [
        (heading_score(use.tables, source, context, row), _count_filled(row) > 1) for row in head
    ]
    top = scores.index(max(scores))
    if is_matrix := _is_matrix(table, source, head[top], head, context):
        top = _matrix_top(head)
    for number, row in zip(numbers, rows[:top], strict=False):
        if _is_data(row, rows[top], context):
            cause = "it seems to be data above the headings; give each table a sheet of its own"
            context.faults.add(table.name, number, None, cause)
    headings, body, numbers = rows[top], rows[top + 1 :], numbers[top + 1 :]
    width = max(map(len, rows[top:]))
    if grid.delimiter and width > len(headings):
        for number, length in _overlong(numbers, body, len(headings), grid.delimiter):
            cause = f"it has {length} cells under {len(headings)} headings; put quotation marks "
            cause += f"around a cell with {grid.delimiter!r}"
            context.faults.add(table.name, number, None, cause)
    body = [row if len(row) == width else [*row, *[None] * (width - len(row))] for row in body]
    frame = pd.DataFrame(body, index=numbers, columns=range(width), dtype=object)
    frame.columns = pd.Index([*headings, *[None] * (width - len(headings))], dtype=object)
    _mark_merged(frame, grid)
    titles = tuple(as_text(cell) for row in rows[:top] for cell in row if isinstance(cell, str))
    return Sheet(source, frame, titles, grid.delimiter == ",", is_matrix, use)


def from_frame(table: Table, data: Any, context: Context) -> Sheet:
    """A sheet from a DataFrame, or from anything from which pandas builds one."""
    try:
        is_one_row = isinstance(data, dict) and data and all(map(is_scalar, data.values()))
        frame = pd.DataFrame([data] if is_one_row else data)
    except (TypeError, ValueError) as error:
        cause = f"it is not a DataFrame, nor rows or columns ({error})"
        context.faults.add(table.name, None, None, cause)
        return Sheet(table.name, pd.DataFrame())
    labelled = [name for name in frame.index.names if name and name not in frame.columns]
    headings, head = [*labelled, *frame.columns], frame.head(_DEEPEST_HEADING).to_numpy().tolist()
    is_matrix = bool(frame.size) and _is_matrix(table, table.name, headings, head, context)
    top = as_text(frame.columns.name)
    if is_matrix and not isinstance(frame.index, pd.RangeIndex):
        is_flat = frame.index.nlevels == 1
        frame = frame.reset_index(allow_duplicates=True).set_axis(
            frame.index if is_flat else range(len(frame))
        )
    elif not is_matrix and heading_score([table], table.name, context, labelled):
        frame = frame.reset_index()
    if not frame.index.is_unique and not is_matrix:
        frame = frame.reset_index(drop=True)
    return Sheet(table.name, frame, (top,), is_matrix=is_matrix, use=Use((table,)), top=top)


def _is_matrix(
    table: Table, source: str, best: list[Any], head: list[list[Any]], context: Context
) -> bool:
    """Whether a sheet is a matrix of sites by sites, as opposed to a list with a row for each lane.

    `best` is the row that is most like the headings of a list, and `head` has the first rows.
    """
    if not table.wide:
        return False
    named = {h.column.name for h in match(table, best, source, context) if h.column}
    if named >= {column.name for column in table.columns[:2]}:
        return False
    sites = context.known(table.columns[1])
    if any(as_text(cell) in sites for cell in best) and len(named) > 1:
        return True
    if context.mapping.of_heading(table, source, WILDCARD):
        return True
    # A list whose headings are not recognised still shows itself by two sites in most of its rows.
    site_counts = [
        sum(isinstance(cell, str) and cell in sites and not cell.isdigit() for cell in row)
        for row in head
    ]
    required = named & {column.name for column in table.columns[:3]}
    return len(required) < 2 and not (
        len(site_counts) > 2 and site_counts.count(2) > len(site_counts) / 2
    )


def _count_filled(row: list[Any]) -> int:
    return len(row) - sum(map(is_blank, row))


def _is_data(row: list[Any], headings: list[Any], context: Context) -> bool:
    """Whether a row above the headings looks like data rather than a title.

    Data ends in a number, and names a site or is as wide as the headings. A title may hold a number
    too, but is narrower than the table and names no site.
    """
    has_site = any(isinstance(cell, str) and cell in context.names["sites"] for cell in row)
    is_as_wide = _count_filled(row) == _count_filled(headings) > 2
    return (has_site or is_as_wide) and is_numeric(pd.Series([c for c in row if c][-1:]))


def _overlong(
    numbers: list[int], body: list[list[Any]], width: int, delimiter: str
) -> list[tuple[int, int]]:
    """The number and length of each row in which a delimiter seems to have split a cell.

    If a comma within a number caused the split, the cell that is pushed past the headings may be an
    empty one. Empty extra cells are therefore not always harmless.
    """
    longer = [(number, row) for number, row in zip(numbers, body, strict=True) if len(row) > width]
    # `padded` has the lengths of the overlong rows in which no number can have been split, as they
    # have no comma between digits. In rows of those lengths, empty extra cells are taken for
    # harmless trailing delimiters.
    padded = {len(row) for _, row in longer if not _SPLIT_NUMBER.search(delimiter.join(row))}
    return [
        (number, len(row))
        for number, row in longer
        if len(row) not in padded or not all(map(is_blank, row[width:]))
    ]


def _mark_merged(frame: pd.DataFrame, grid: Grid) -> None:
    """Put the marker `MERGED` in the cells that a merged range hides, so that each is a fault.

    One value over several cells may hold for each of them, or for all together. A covered cell can
    also keep a value that nobody sees, which is accepted only if it equals the value shown.
    """
    has_heading = [not is_blank(heading) for heading in frame.columns]
    for top, bottom, left, right in grid.merged:
        first = [*grid.rows[top][left : left + 1]] if top < len(grid.rows) else []
        for row in range(*frame.index.searchsorted([top + 1, bottom + 1])):
            for column in range(left, min(right, len(has_heading))):
                cell = frame.iat[row, column]
                if has_heading[column] and (is_blank(cell) or [cell] != first):
                    frame.iat[row, column] = MERGED


def _matrix_top(rows: list[list[Any]]) -> int:
    """The index of a matrix's row of headings: the first row that reaches its last column.

    A title fills only a cell or two, while the headings reach as far right as the body does.
    """
    filled = [[k for k, c in enumerate(row) if not is_blank(c)] for row in rows]
    first, last = min(row[0] for row in filled), max(row[-1] for row in filled)
    reaching = [k for k, row in enumerate(filled) if row[-1] == last]
    # A title such as "Freight, , EUR/t" also reaches the last column. Unlike the headings, it has
    # at most two filled cells and is empty above some column that the body fills. The next row that
    # reaches the last column is then taken, if it has no such gap.
    used = {column for row in filled[reaching[0] :] for column in row if column > first}
    is_title = len(filled[reaching[0]]) <= 2 and not used <= set(filled[reaching[0]])
    return reaching[is_title and len(reaching) > 1 and used <= set(filled[reaching[1]])]

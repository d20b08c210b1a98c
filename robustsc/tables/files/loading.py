"""From CSV files and workbooks to grids of cells, before anything is known of their columns."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Collection
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

from robustsc.tables import vocabulary
from robustsc.tables.faults import InputError, InputWarning, refusal
from robustsc.tables.files import writing
from robustsc.tables.files.grid import Grid, require_within_limits, text_of
from robustsc.tables.files.workbooks import read_workbook
from robustsc.tables.schema import simplified

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")

# The apostrophe that `write_csv` puts before text such as `=1+1`, to keep a spreadsheet from
# running it as a formula. Reading removes it.
_GUARD = re.compile(r"'(?='*[=+\-@])")


# A function that loads a grid. Its argument scores how much a row resembles the table's headings,
# which decides a text file's delimiter, or which sheet of a workbook is read.
Loader = Callable[[Callable[[list[Any]], int]], Grid]


def find_grids(
    path: Path, encoding: str | None, others: Collection[Path] = ()
) -> list[tuple[str, Loader]]:
    """The name and loader of each sheet of a workbook, or of each file in a folder.

    The files in `others`, such as the mapping itself, are left out.
    """
    if not path.exists():
        raise refusal(path, "there is no such file or folder")
    if path.is_dir():
        files = [f for f in sorted(path.iterdir()) if f.is_file() and f.name[0] not in ".~"]
        files = [f for f in files if f.suffix.lower() in TEXT_SUFFIXES + WORKBOOK_SUFFIXES]
        return [each for f in files if f.resolve() not in others for each in _grids_in(f, encoding)]
    if path.suffix.lower() not in WORKBOOK_SUFFIXES:
        raise refusal(path, "give a folder of CSV files, or an xlsx, xls or ods workbook")
    return [(name, partial(_loaded, grid)) for name, grid in _sheets(path).items()]


def _grids_in(file: Path, encoding: str | None) -> list[tuple[str, Loader]]:
    """The name and loader of each sheet in one file of a folder.

    A text file, or a workbook's only table, takes the file's name. Other sheets are called
    `file/sheet`.
    """
    if file.suffix.lower() in TEXT_SUFFIXES or simplified(file.stem) in vocabulary.OUTPUTS:
        return [(file.stem, file_loader(file, encoding))]
    try:
        sheets = _sheets(file)
    except InputError:
        # Put off the error until the file is loaded, since the mapping may say to ignore the file.
        return [(file.stem, file_loader(file, encoding))]
    tables = [n for n in sheets if sheets[n].rows and simplified(n) not in vocabulary.PROSE_SHEETS]
    tables = tables or list(sheets)[:1]
    return [
        (file.stem if tables == [name] else f"{file.stem}/{name}", partial(_loaded, grid))
        for name, grid in sheets.items()
        if grid.rows or name in tables
    ]


def _sheets(path: Path) -> dict[str, Grid]:
    """A workbook's sheets by name, with each continuation joined to its first sheet.

    `write_workbook` continues a table that fills the sheet `routes` in `routes 2`, and so on.
    """
    sheets: dict[str, Grid] = {}
    for name, grid in read_workbook(path).items():
        first, _, number = name.rpartition(" ")
        rows = sheets[first].rows if first in sheets and number.isdecimal() else []
        is_full = rows and len(rows) - 1 == (int(number) - 1) * writing.SHEET_ROWS
        if is_full and grid.rows[:1] == rows[:1]:
            rows += grid.rows[1:]
            require_within_limits(first, len(rows), len(rows) * len(rows[0]))
        else:
            is_filled = any(cell not in (None, "") for row in grid.rows for cell in row)
            sheets[name] = grid if is_filled else Grid([])
    return sheets


def file_loader(path: Path, encoding: str | None) -> Loader:
    """The loader of a file that holds one table."""
    if path.suffix.lower() in WORKBOOK_SUFFIXES:
        return partial(_best_sheet, path)
    return partial(_read_text, path, encoding)


def _loaded(grid: Grid, score: object) -> Grid:
    return grid


def _best_sheet(path: Path, score: Callable[[list[Any]], int]) -> Grid:
    """The sheet of a workbook whose first rows best match the table's headings."""
    if not (sheets := {name: grid for name, grid in _sheets(path).items() if grid.rows}):
        return Grid([])
    best = max(sheets, key=lambda name: max(map(score, sheets[name].rows[:50])))
    if len(sheets) > 1:
        warnings.warn(f"{path.name}: only the sheet {best!r} is used", InputWarning, stacklevel=2)
    return sheets[best]


def _read_text(path: Path, encoding: str | None, score: Callable[[list[Any]], int]) -> Grid:
    """Read a delimited text file, with the delimiter under which its headings score best."""
    text = text_of(path, encoding).rstrip("\x1a")
    if "\0" in text:
        raise refusal(path.name, "this is not a text file; save it as CSV")
    require_within_limits(path.name, max(text.count("\n"), text.count("\r")), 0)

    def parse(source: str, delimiter: str, strict: bool) -> Any:
        stream = io.StringIO(source, newline="")
        return csv.reader(stream, delimiter=delimiter, skipinitialspace=True, strict=strict)

    @cache
    def likeness(delimiter: str) -> tuple[int, int]:
        if delimiter != "," and delimiter not in text[:100_000]:
            return -1, 0
        head = list(islice(parse(text[:100_000], delimiter, False), 50))
        return max(map(score, head), default=0), sum(len(row) > 1 for row in head)

    # In a tie the earlier delimiter wins. The comma is last, because decimal commas may split as
    # many rows as the true delimiter does.
    delimiter = max("\t;|,", key=likeness)
    if not likeness(delimiter)[1]:
        delimiter = ","
    require_within_limits(path.name, 0, text.count(delimiter))
    if '" ' in text:
        # Remove the spaces after a closing quotation mark, which the csv module refuses.
        text = re.sub(rf'("(?:[^"]|"")*+")(?: +(?=[{delimiter}\r\n]))?', r"\1", text)
    reader = parse(text, delimiter, True)
    rows: list[Any] = []
    try:
        # Rows are tuples for speed: the garbage collector stops tracking a tuple of strings, but
        # keeps visiting every list.
        rows.extend(map(tuple, reader))
    except csv.Error as error:
        cause = f"a quotation mark in row {len(rows) + 1} is out of place or not closed ({error})"
        raise refusal(path.name, cause) from None
    if "'" in text:
        rows = [[cell[1:] if _GUARD.match(cell) else cell for cell in row] for row in rows]
    return Grid(rows, delimiter)

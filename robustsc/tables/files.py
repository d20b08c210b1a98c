"""From CSV files and workbooks to grids of cells, before anything is known of their columns."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Callable
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

from robustsc.tables.faults import InputWarning, refusal
from robustsc.tables.grid import MOST_ROWS, Grid, contents, limited
from robustsc.tables.workbooks import read_workbook

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The apostrophe that keeps a spreadsheet from taking text for a formula.
_GUARD = re.compile(r"'(?='*[=+\-@])")


# Given a score for a row's likeness to the table's headings, a loader reads the grid.
Loader = Callable[[Callable[[list[Any]], int]], Grid]


def find_grids(path: Path, encoding: str | None) -> list[tuple[str, Loader]]:
    """The name and loader of each sheet of a workbook, or of each file in a folder."""
    if not path.exists():
        raise refusal(path, "there is no such file or folder")
    if path.is_dir():
        files = [f for f in sorted(path.iterdir()) if f.is_file() and f.name[0] not in ".~"]
        kinds = TEXT_SUFFIXES + WORKBOOK_SUFFIXES
        return [(f.stem, file_loader(f, encoding)) for f in files if f.suffix.lower() in kinds]
    if path.suffix.lower() not in WORKBOOK_SUFFIXES:
        raise refusal(path, "give a folder of CSV files, or an xlsx, xls or ods workbook")
    return [(name, partial(_loaded, grid)) for name, grid in read_workbook(path).items()]


def file_loader(path: Path, encoding: str | None) -> Loader:
    """The loader of a file that holds one table."""
    if path.suffix.lower() in WORKBOOK_SUFFIXES:
        return partial(_best_sheet, path)
    return partial(_read_text, path, encoding)


def _loaded(grid: Grid, score: object) -> Grid:
    return grid


def _best_sheet(path: Path, score: Callable[[list[Any]], int]) -> Grid:
    sheets = {name: grid for name, grid in read_workbook(path).items() if any(map(any, grid.rows))}
    if not sheets:
        return Grid([])
    best = max(sheets, key=lambda name: max(map(score, sheets[name].rows[:50])))
    if len(sheets) > 1:
        warnings.warn(f"{path.name}: only the sheet {best!r} is used", InputWarning, stacklevel=2)
    return sheets[best]


def _read_text(path: Path, encoding: str | None, score: Callable[[list[Any]], int]) -> Grid:
    text = _decode(contents(path), path.name, encoding).rstrip("\x1a")
    if "\0" in text:
        raise refusal(path.name, "this is not a text file; save it as CSV")
    if max(text.count("\n"), text.count("\r")) > MOST_ROWS:
        raise refusal(path.name, f"it has more than {MOST_ROWS:,} rows")

    def parse(source: str, delimiter: str, strict: bool) -> Any:
        stream = io.StringIO(source, newline="")
        return csv.reader(stream, delimiter=delimiter, skipinitialspace=True, strict=strict)

    @cache
    def likeness(delimiter: str) -> tuple[int, int]:
        if delimiter != "," and delimiter not in text[:100_000]:
            return -1, 0
        head = list(islice(parse(text[:100_000], delimiter, False), 50))
        return max(map(score, head), default=0), sum(len(row) > 1 for row in head)

    # Where decimal commas split as many rows as semicolons do, the earlier one here wins.
    delimiter = max("\t;|,", key=likeness)
    if not likeness(delimiter)[1]:
        delimiter = ","
    reader = parse(re.sub(r'" +(?=[,;|\t\r\n])(?<!"" )', '"', text), delimiter, True)
    rows: list[list[Any]] = []
    try:
        rows.extend(reader)
    except csv.Error as error:
        cause = f"a quotation mark in row {len(rows) + 1} is out of place or not closed ({error})"
        raise refusal(path.name, cause) from None
    if "'" in text:
        rows = [[cell[1:] if _GUARD.match(cell) else cell for cell in row] for row in rows]
    return Grid(limited(rows, path.name), delimiter)


def _decode(data: bytes, name: str, encoding: str | None) -> str:
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    if marked is None and data[:200].count(0) > len(data[:200]) / 4:
        marked = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    codec = marked or encoding or "utf-8"
    try:
        return data.decode(codec).lstrip("\ufeff")
    except LookupError:
        raise refusal(name, f"{codec!r} is not the name of an encoding") from None
    except UnicodeDecodeError as error:
        if marked or encoding:
            raise refusal(name, f"byte {error.start} is not valid {codec}") from None
    # Nothing in a file tells one code page from another, so the user is shown the guess.
    text = data.decode("cp1252", errors="surrogateescape")
    text = re.sub("[\udc80-\udcff]", lambda lost: chr(ord(lost[0]) - 0xDC00), text)
    example = next(w for w in re.split(r'[,;|\t\r\n"]', text) if not w.isascii())
    warnings.warn(
        f"{name} is not UTF-8 and is read as Windows-1252, giving {example!r}. If that is wrong, "
        "name its encoding, such as cp1250 or mac-roman.",
        InputWarning,
        stacklevel=2,
    )
    return text

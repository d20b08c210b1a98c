"""A file's cells as they stand, and the limits on their number."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from robustsc.tables.faults import refusal

MOST_BYTES = 200_000_000
MOST_ROWS = 2_000_000
MOST_CELLS = 30_000_000

# These stand for cells that look filled in a spreadsheet, and must not pass for empty ones.
UNCALCULATED, MERGED = "#FORMULA!", "#MERGED!"
# The unit of a number that a format only labels with a percent sign, and does not multiply.
QUOTED_PERCENT = '"%"'


@dataclass(frozen=True)
class Shown:
    """A number that its format shows divided by `scale`, and with a `unit`."""

    value: float
    unit: str
    scale: float = 1.0


@dataclass(frozen=True)
class Grid:
    """Row k of `rows` is row k + 1 of the file. `delimiter` is empty for a workbook's sheet.

    Each range in `merged` is its first row, the row after it, and the same for columns.
    """

    rows: list[list[Any]]
    delimiter: str = ""
    merged: Sequence[tuple[int, int, int, int]] = ()


def contents(path: Path) -> bytes:
    try:
        if path.stat().st_size > MOST_BYTES:
            raise refusal(path.name, f"it is larger than {MOST_BYTES // 10**6} MB")
        return path.read_bytes()
    except OSError as error:
        raise refusal(path, f"it cannot be read ({error.strerror})") from None


def limited(rows: Iterable[list[Any]], name: str) -> list[list[Any]]:
    kept, cells = [], 0
    for row in rows:
        kept.append(row)
        cells += len(row)
        if len(kept) > MOST_ROWS or cells > MOST_CELLS:
            raise refusal(name, f"it has more than {MOST_ROWS:,} rows or {MOST_CELLS:,} cells")
    return kept

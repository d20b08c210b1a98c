"""A file's cells as they stand, and the limits on their number."""

import codecs
import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from charset_normalizer import CharsetMatch, from_bytes

from robustsc.tables.faults import InputWarning, refusal

MOST_BYTES = 200_000_000
MOST_ROWS, MOST_COLUMNS = 2_000_000, 50_000
MOST_CELLS = 30_000_000

# These stand for cells that look filled in a spreadsheet, and must not pass for empty ones.
UNCALCULATED, MERGED = "#FORMULA!", "#MERGED!"
# A spreadsheet's error in any language, as a CSV file shows it too.
ERROR = re.compile(r"#[¡¿]?[A-ZА-Я][A-ZА-Я0-9/_ ]*[!?]|#N/[ABD]|#NV|#GETTING_DATA|Err:\d{3}")


@dataclass(frozen=True)
class Shown:
    """A number whose format puts a `label` beside it, or shows it in thousands or in percent."""

    value: float
    label: str
    is_scaled: bool = False


@dataclass(frozen=True)
class Grid:
    """Row k of `rows` is row k + 1 of the file. `delimiter` is empty for a workbook's sheet.

    Each range in `merged` is its first row, the row after it, and the same for columns.
    `hidden` says what of it a spreadsheet does not show.
    """

    rows: list[Any]
    delimiter: str = ""
    merged: Sequence[tuple[int, int, int, int]] = ()
    hidden: str = ""


def contents(path: Path) -> bytes:
    try:
        if path.stat().st_size > MOST_BYTES:
            raise refusal(path.name, f"it is larger than {MOST_BYTES // 10**6} MB")
        return path.read_bytes()
    except OSError as error:
        raise refusal(path, f"it cannot be read ({error.strerror})") from None


def text_of(path: Path, encoding: str | None = None) -> str:
    """`encoding` is the code page of a file that is not in Unicode."""
    try:
        page = codecs.lookup(encoding or "cp1252").name
    except LookupError:
        raise refusal(path.name, f"{encoding!r} is not the name of an encoding") from None
    allowed = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", page]
    matches = from_bytes(contents(path), cp_isolation=allowed, threshold=math.inf)
    # The library ranks by likeness to prose, and so would take a table's euro sign for cp1252.
    if (best := max(matches, key=_likeness_to_a_table, default=None)) is None:
        cause = f"it is not text in UTF-8, UTF-16 or {page}; name its encoding, or save it as UTF-8"
        raise refusal(path.name, cause)
    text = str(best)
    if best.encoding == "cp1252" and not encoding and not text.isascii():
        # Nothing in a file tells one code page from another, so the user is shown the result.
        example = next(w for w in re.split(r'[,;|\t\r\n"]', text) if not w.isascii())
        warnings.warn(
            f"{path.name} is not UTF-8 and is read as Windows-1252, giving {example!r}. If that is "
            "wrong, name its encoding, such as cp1250 or mac-roman.",
            InputWarning,
            stacklevel=2,
        )
    return text.lstrip("\ufeff")


def _likeness_to_a_table(match: CharsetMatch) -> tuple[bool, bool]:
    has_lines = "\0" not in str(match) and ("\n" in str(match) or "\r" in str(match))
    return has_lines, "utf_8" in match.could_be_from_charset


def as_error(text: object) -> str:
    """The text of a cell whose type is an error, in a form that `ERROR` matches."""
    return str(text) if ERROR.fullmatch(str(text)) else "#ERROR!"


def what_is_hidden(is_sheet: bool, rows: int) -> str:
    return "the sheet" if is_sheet else f"{rows:,} of its rows" * bool(rows)


def require_within_limits(name: str, rows: int, cells: int, columns: int = 0) -> None:
    if rows > MOST_ROWS or cells > MOST_CELLS or columns > MOST_COLUMNS:
        limits = f"{MOST_ROWS:,} rows, {MOST_COLUMNS:,} columns or {MOST_CELLS:,} cells"
        raise refusal(name, f"it has more than {limits}")

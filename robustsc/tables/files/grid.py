"""A file's cells before they are interpreted, and the limits on their number.

This module also decodes text files, converts cells to text, and finds what an Excel number format
shows beyond the number: a currency, a label or a scale.
"""

import codecs
import datetime
import math
import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from charset_normalizer import CharsetMatch, from_bytes

from robustsc._checks import Array
from robustsc.tables.faults import InputWarning, refusal
from robustsc.tables.units import read_unit

# A larger file is refused, as is a sheet with more rows, columns or cells than the limits below, so
# that it cannot exhaust the memory.
MOST_BYTES = 200_000_000
MOST_ROWS, MOST_COLUMNS = 2_000_000, 50_000
MOST_CELLS = 30_000_000

# Placeholders for a formula that was never calculated, and for a cell that a merged range covers.
# Both look filled in a spreadsheet, and must not pass for empty cells.
UNCALCULATED, MERGED = "#FORMULA!", "#MERGED!"
# The text of a spreadsheet's error, such as #REF!, in any language. CSV exports hold these too.
ERROR = re.compile(r"#[¡¿]?[A-ZА-Я][A-ZА-Я0-9/_ ]*[!?]|#N/[ABD]|#NV|#GETTING_DATA|Err:\d{3}")

# Excel's built-in currency formats. They are stored with "$" but show the local currency of whoever
# opens the file, so they say nothing about the data's currency.
_LOCAL_CURRENCY_FORMATS = re.compile(
    r'"\$"#,##0(\.00)?_\);(\[Red\])?\("\$"#,##0(\.00)?\)|_\("\$"\* #,##0(\.00)?_\).*'
)
# One token of a number format. The groups are quoted text, an escaped character, a currency in
# brackets, and any other character. Colours, padding and exponents match no group.
_PARTS = re.compile(
    r'"([^"]*)"|\\(.)|\[\$([^\]-]*)[^\]]*\]|\[[^\]]*\]|[_*].|General|[eE][+-]|(.)', re.S
)

# Turns no-break spaces into spaces and drops zero-width characters, so that names that look alike
# on the screen are equal.
_INVISIBLE = str.maketrans("\xa0\u202f", "  ", "\u200b\ufeff\u200e\u200f")


@dataclass(frozen=True)
class Shown:
    """A number whose format puts a `label` beside it, or shows it in thousands or in percent."""

    value: float
    label: str
    is_scaled: bool = False


@dataclass(frozen=True)
class Grid:
    """The cells of one text file or sheet. Row k of `rows` is row k + 1 of the file.

    `delimiter` is empty for a workbook's sheet. Each range in `merged` is its first row, the row
    after its last, and the same for columns. `hidden` describes, for a warning, what a spreadsheet
    does not show of the sheet.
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
    """Read and decode a text file. `encoding` is the code page to try if it is not in Unicode."""
    try:
        page = codecs.lookup(encoding or "cp1252").name
    except LookupError:
        raise refusal(path.name, f"{encoding!r} is not the name of an encoding") from None
    allowed = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", page]
    matches = from_bytes(contents(path), cp_isolation=allowed, threshold=math.inf)
    # charset_normalizer ranks encodings by likeness to prose, and would take a UTF-8 table with a
    # euro sign for cp1252. The candidates are therefore ranked by our own key.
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
    """The rank of a decoding: whether it has lines and no NUL, and then whether it is UTF-8."""
    has_lines = "\0" not in str(match) and ("\n" in str(match) or "\r" in str(match))
    return has_lines, "utf_8" in match.could_be_from_charset


def as_error(text: object) -> str:
    """The text of a cell whose type is an error, in a form that `ERROR` matches."""
    return str(text) if ERROR.fullmatch(str(text)) else "#ERROR!"


def what_is_hidden(is_sheet: bool, rows: int) -> str:
    """The text for `Grid.hidden`, from whether the sheet is hidden and how many rows are."""
    return "the sheet" if is_sheet else f"{rows:,} of its rows" * bool(rows)


def require_within_limits(name: str, rows: int, cells: int, columns: int = 0) -> None:
    if rows > MOST_ROWS or cells > MOST_CELLS or columns > MOST_COLUMNS:
        limits = f"{MOST_ROWS:,} rows, {MOST_COLUMNS:,} columns or {MOST_CELLS:,} cells"
        raise refusal(name, f"it has more than {limits}")


def shown(value: Any, code: str | None) -> Any:
    """A cell's value, as a `Shown` if its number format `code` adds a label or a scale.

    An integer whose format pads it with zeros becomes text, so that an id such as 007 is kept.
    """
    if type(value) not in (int, float) or not code or code == "General":
        return value
    if float(value).is_integer() and re.fullmatch("00+", code):
        return str(int(value)).zfill(len(code))
    label, is_scaled = _parse_format(code)
    return Shown(value, label, is_scaled) if label or is_scaled else value


def currency_label(symbol: str) -> str:
    """A format's currency symbol as part of a label, or "" if the symbol is unknown.

    An unknown symbol could be misread as a multiple: the kyat's K is not a thousand.
    """
    return f" {symbol} " if read_unit(symbol, is_money=True).currencies else ""


@lru_cache(maxsize=1024)
def _parse_format(code: str) -> tuple[str, bool]:
    """The label that an Excel format puts beside positive numbers, and whether it scales them."""
    if _LOCAL_CURRENCY_FORMATS.fullmatch(code):
        return "", False
    label, pattern = "", ""
    for quoted, escaped, currency, plain in _PARTS.findall(code):
        if plain == ";":
            break
        literal = quoted or escaped or ("" if plain in "0#?.,@!/" else plain)
        label += literal or currency_label(currency) or " " * bool(plain)
        pattern += "!" if literal == "." or plain == "!" else plain if plain in "0#?.,%" else ""
    # A format scales by a comma after its last digit, which divides by a thousand, by a literal
    # point among its digits (written "!" in `pattern`), or by a percent sign.
    is_scaled = re.search(r"[0#?],+(?![0#?,])|!\.?[0#]|%", pattern)
    return " ".join(label.split()).strip("()-+. "), bool(is_scaled)


def is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or cell is pd.NA or cell is pd.NaT or cell != cell


def as_text(cell: Any) -> str:
    """A cell as normalised text: "" if blank, 7 for 7.0, and a date without its midnight time."""
    cell = cell.value if isinstance(cell, Shown) else cell
    if is_blank(cell):
        return ""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return unicodedata.normalize("NFC", str(cell)).translate(_INVISIBLE).strip()


def distinct(values: pd.Series) -> tuple[Array, list[Any]]:
    """Factorise a column: an integer code for each cell, and the distinct cell for each code."""
    cells = values.to_numpy(dtype=object)
    if pd.api.types.infer_dtype(cells, skipna=True) in ("string", "floating", "integer"):
        codes, texts = pd.factorize(cells)
        return np.where(codes < 0, len(texts), codes), [*texts, *[None] * bool((codes < 0).any())]
    # The type is part of the key, since True equals 1.
    seen: dict[Any, int] = {}
    try:
        listed = [seen.setdefault((cell, type(cell)), len(seen)) for cell in cells.tolist()]
    except TypeError:
        return distinct(values.map(str))
    return np.array(listed, dtype=int), [cell for cell, _ in seen]


def texts(values: pd.Series) -> Array:
    """Each cell of a column as text."""
    codes, cells = distinct(values)
    return np.array([as_text(cell) for cell in cells], dtype=object)[codes]


def names_in(values: pd.Series) -> set[str]:
    """The distinct texts in a column, without the empty one."""
    return {as_text(cell) for cell in distinct(values)[1]} - {""}

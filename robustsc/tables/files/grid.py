"""A file's cells as they stand, and the limits on their number.

What a number format of Excel's says beyond the number: a currency, a label or a scale.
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

MOST_BYTES = 200_000_000
MOST_ROWS, MOST_COLUMNS = 2_000_000, 50_000
MOST_CELLS = 30_000_000

# These stand for cells that look filled in a spreadsheet, and must not pass for empty ones.
UNCALCULATED, MERGED = "#FORMULA!", "#MERGED!"
# A spreadsheet's error in any language, as a CSV file shows it too.
ERROR = re.compile(r"#[¡¿]?[A-ZА-Я][A-ZА-Я0-9/_ ]*[!?]|#N/[ABD]|#NV|#GETTING_DATA|Err:\d{3}")

# These show the reader's own currency, whichever that is.
_LOCAL = re.compile(
    r'"\$"#,##0(\.00)?_\);(\[Red\])?\("\$"#,##0(\.00)?\)|_\("\$"\* #,##0(\.00)?_\).*'
)
_PARTS = re.compile(
    r'"([^"]*)"|\\(.)|\[\$([^\]-]*)[^\]]*\]|\[[^\]]*\]|[_*].|General|[eE][+-]|(.)', re.S
)

# Names that look alike on the screen should be alike.
_INVISIBLE = str.maketrans("\xa0\u202f", "  ", "\u200b\ufeff\u200e\u200f")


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


def shown(value: Any, code: str | None) -> Any:
    """A number, with what the format `code` says of it if that is anything."""
    if type(value) not in (int, float) or not code or code == "General":
        return value
    if float(value).is_integer() and re.fullmatch("00+", code):
        return str(int(value)).zfill(len(code))
    label, is_scaled = _meaning(code)
    return Shown(value, label, is_scaled) if label or is_scaled else value


def currency_label(symbol: str) -> str:
    """A symbol that we do not know is left out, since the kyat's K is not a thousand."""
    return f" {symbol} " if read_unit(symbol, is_money=True).currencies else ""


@lru_cache(maxsize=1024)
def _meaning(code: str) -> tuple[str, bool]:
    """The label of the format for positive numbers, and whether it scales them."""
    if _LOCAL.fullmatch(code):
        return "", False
    label, pattern = "", ""
    for quoted, escaped, currency, plain in _PARTS.findall(code):
        if plain == ";":
            break
        literal = quoted or escaped or ("" if plain in "0#?.,@!/" else plain)
        label += literal or currency_label(currency) or " " * bool(plain)
        pattern += "!" if literal == "." or plain == "!" else plain if plain in "0#?.,%" else ""
    # A comma after the last digit divides by a thousand, and a false point moves the true one.
    is_scaled = re.search(r"[0#?],+(?![0#?,])|!\.?[0#]|%", pattern)
    return " ".join(label.split()).strip("()-+. "), bool(is_scaled)


def is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or cell is pd.NA or cell is pd.NaT or cell != cell


def as_text(cell: Any) -> str:
    cell = cell.value if isinstance(cell, Shown) else cell
    if is_blank(cell):
        return ""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return unicodedata.normalize("NFC", str(cell)).translate(_INVISIBLE).strip()


def distinct(values: pd.Series) -> tuple[Array, list[Any]]:
    """A code for each cell, and the cell of each code."""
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
    codes, cells = distinct(values)
    return np.array([as_text(cell) for cell in cells], dtype=object)[codes]


def names_in(values: pd.Series) -> set[str]:
    return {as_text(cell) for cell in distinct(values)[1]} - {""}

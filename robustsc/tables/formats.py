"""What a cell's format says beyond its number: a currency, a percentage or a multiple."""

import re
from functools import lru_cache
from typing import Any

from robustsc.tables.grid import QUOTED_PERCENT, Shown

# These show the reader's own currency, whichever that is.
_LOCAL = re.compile(
    r'"\$"#,##0(\.00)?_\);(\[Red\])?\("\$"#,##0(\.00)?\)|_\("\$"\* #,##0(\.00)?_\).*'
)
_PARTS = re.compile(
    r'"([^"]*)"|\\(.)|\[\$([^\]-]*)[^\]]*\]|\[[^\]]*\]|[_*].|General|[eE][+-]|(.)', re.S
)


def shown(value: Any, code: str | None) -> Any:
    """A number, with what the format `code` says of it if that is anything."""
    if type(value) not in (int, float) or not code or code == "General":
        return value
    if type(value) is int and re.fullmatch("00+", code):
        return str(value).zfill(len(code))
    unit, scale = _meaning(code)
    return Shown(value, unit, scale) if unit or scale != 1 else value


@lru_cache(maxsize=1024)
def _meaning(code: str) -> tuple[str, float]:
    """The words of the format for positive numbers, and that by which it divides them."""
    if _LOCAL.fullmatch(code):
        return "", 1.0
    text, pattern = "", ""
    for quoted, escaped, currency, plain in _PARTS.findall(code):
        if plain == ";":
            break
        literal = quoted or escaped or currency or ("" if plain in "0#?.,@!" else plain)
        text += literal or " " * bool(plain)
        pattern += "!" if literal == "." or plain == "!" else plain if plain in "0#?.," else ""
    # A comma after the last digit divides by a thousand, and a false point moves the true one.
    commas = sum(map(len, re.findall(r"(?<=[0#?]),+(?![0#?,])", pattern)))
    moved = re.search(r"!\.?([0#]+)", pattern)
    scale = 1000.0**commas * 10.0 ** (len(moved[1]) if moved else 0)
    unit = " ".join(text.split()).strip("()-+. ")
    # A percent sign in quotation marks is only a label, so the number is in percent.
    return (
        QUOTED_PERCENT if re.search(r'"[^"]*%[^"]*"|\\%', code) and "%" in unit else unit
    ), scale

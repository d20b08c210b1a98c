"""What a number format of Excel's says beyond the number: a currency, a label or a scale."""

import re
from functools import lru_cache
from typing import Any

from robustsc.tables.grid import Shown
from robustsc.tables.units import read_unit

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

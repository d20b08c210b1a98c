"""Numbers as people type them: 1,234.5 and 1.234,5 and 1 234 and 5% and €12."""

import re
import unicodedata
from dataclasses import dataclass

from robustsc.tables.units import Unit, read_unit

_LONGEST = 80

# Text that float() reads as everyone does. 1.234 is left out, as it may mean 1234.
PLAIN = re.compile(r"(?![+-]?[1-9]\d{0,2}\.\d{3}$)[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)

# What may stand before and after the digits: a currency, a multiple or a percent sign.
_AROUND = re.compile(
    r"([^\d(+-]*?)\s*([(+-]?)\s*([^\d(+-]*?)\s*"
    r"((?:(?<![^\W\d])[.,])?\d[\d.,'’ eE+-]*?)"
    r"\s*([^\d)]*?)\s*(\)?)\s*([^\d)]*)"
)


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    separator = f"[{group} '’]"
    # Groups of two come before the last three digits in India.
    grouped = (
        rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+|[1-9]\d?(?:{separator}\d\d)+{separator}\d{{3}}"
    )
    return re.compile(rf"({grouped}|\d*)(?:[{decimal}](\d*))?([eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@dataclass(frozen=True)
class Reading:
    """A text's value under each decimal mark that makes sense of it, and the unit beside it."""

    values: dict[str, float]
    unit: str = ""

    @property
    def is_ambiguous(self) -> bool:
        return len(set(self.values.values())) > 1


def read_number(text: str) -> Reading:
    """A percentage is divided by a hundred. Any other multiple is left to the reader of `unit`."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    if len(text) > _LONGEST or not (around := _AROUND.fullmatch(text)):
        return Reading({})
    first, sign, second, digits, third, closing, last = around.groups()
    if third in (".", ","):
        digits, third = digits + third, ""
    unit = " ".join(filter(None, [first, second, third, last]))
    if (sign == "(") != bool(closing) or (unit and not _may_stand_beside(unit)):
        return Reading({})
    factor, divisor = -1.0 if sign in ("(", "-") else 1.0, 100 if "%" in unit else 1
    values = {}
    for mark, pattern in _PATTERNS.items():
        parts = pattern.fullmatch(digits)
        if parts and (parts[1] or parts[2]):
            whole = re.sub(r"\D", "", parts[1])
            values[mark] = factor * float(f"0{whole}.{parts[2] or 0}{parts[3] or ''}") / divisor
    return Reading(values, unit if values else "")


def _may_stand_beside(text: str) -> bool:
    """Only a currency, a multiple or a percent sign."""
    unit = read_unit(text, is_money=True)
    bare = Unit(unit.multiple, currencies=unit.currencies, is_percent="%" in text)
    is_sign = unicodedata.category(text[0]) == "Sc"
    return unit == bare and (is_sign or bare != Unit()) and not re.search(r"[/,;*×]", text)

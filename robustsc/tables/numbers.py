"""Numbers as people type them: 1,234.5 and 1.234,5 and 1 234 and 5% and €12."""

import re
import unicodedata
from dataclasses import dataclass

# Text that float() reads as everyone does. 1.234 is left out, as it may mean 1234.
PLAIN = re.compile(r"(?![+-]?[1-9]\d{0,2}\.\d{3}$)[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)

_CODES = "USD|EUR|GBP|JPY|CNY|RMB|CHF|INR|CAD|AUD|BRL|SEK|NOK|DKK|PLN|MXN|US\\$|R\\$|kr\\.?|zł"
_CURRENCY = re.compile(rf"{_CODES}|[$¢£¥₠-₿]")
_SYMBOLS = {"USD": "$", "US$": "$", "EUR": "€", "GBP": "£", "JPY": "¥", "CNY": "¥", "INR": "₹"}
_MULTIPLES = re.compile(
    r"%|000|per ?cent|thousand|million|billion|\b(pct|mn|mio|mln|bn|tsd|k|k ?units?)\b"
    rf"|\b[kmt]m? ?({_CURRENCY.pattern})|({_CURRENCY.pattern}) ?[km]m?\b",
    re.IGNORECASE,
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
    """A text's value under each decimal mark that makes sense of it."""

    values: dict[str, float]
    currency: str = ""

    @property
    def is_ambiguous(self) -> bool:
        return len(set(self.values.values())) > 1


def currency_in(text: str) -> str:
    found = _CURRENCY.search(text)
    return _SYMBOLS.get(found[0], found[0]) if found else ""


def is_multiple(unit: str) -> bool:
    """Whether numbers in this unit, such as `$000` or `%`, are not what they seem."""
    return bool(_MULTIPLES.search(unit))


def read_number(text: str) -> Reading:
    text = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    currency = _CURRENCY.search(text)
    if currency:
        before, after = text[: currency.start()].strip(), text[currency.end() :].strip()
        if re.search(r"\d", before) and re.search(r"\d", after):
            return Reading({})
        text = before + after
    factor = 1.0
    if text.startswith("(") and text.endswith(")"):
        text, factor = text[1:-1].strip(), -1.0
    elif text.startswith(("+", "-")):
        text, factor = text[1:].strip(), -1.0 if text[0] == "-" else 1.0
    divisor = 100 if text.endswith("%") else 1
    text = text.removesuffix("%").strip()
    values = {}
    for mark, pattern in _PATTERNS.items():
        parts = pattern.fullmatch(text)
        if parts and (parts[1] or parts[2]):
            whole = re.sub(r"\D", "", parts[1])
            values[mark] = factor * float(f"0{whole}.{parts[2] or 0}{parts[3] or ''}") / divisor
    return Reading(values, currency_in(currency[0]) if currency else "")

"""What a unit such as `$000 per year` says. A word that is not in the vocabulary is a doubt."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from robustsc.tables import vocabulary

_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789")
_IDEOGRAPHS = "\u3040-\u30ff\u4e00-\u9fff\uac00-\ud7af"
_TOKEN = re.compile(
    r"10\^\d+|1[eE]\+?\d+|\d+(?:[.,']\d+)*(?:'?s\b)?|m3\b|\b(?:US|CA?|AU?|R)\$"
    rf"|[{_IDEOGRAPHS}]|[^\W\d_{_IDEOGRAPHS}]+|[^\s\w.:'’\-–]"
)
# Spellings that are rewritten before a text is split into words, in this order.
_SPELLINGS = {
    r"(?<=[a-z]{2})(?=[A-Z])": " ",
    r"(?i)per ?cent(age)?\b|\bpct\b": "%",
    r"(?i)\bp\. ?a\b": "annual",
    r"(?i)\bm(?=tpa\b)": "M ",
    r"(?i)(?<=t)pa\b": " annual",
    r"\bt(?=km\b)": "t ",
    r"(?i)\b(fy|cy|q) ?\d+(/\d\d)?\b|\b0 ?[-–] ?1\b": " ",
    r"(?<![\d,.x×])(19|20)\d\d(/\d\d)?(?![\d,]| ?(lb|kg))": " ",
    r"(?<![^\W\d_])MM(?![^\W\d_])": "million",
    # With these capitals it is a megatonne, where mt and MT are a metric tonne.
    r"\bMt\b": "M t",
    r"[×*]": " x ",
    r"[;()\[\]]": ",",
}
_PER = ("per", "/")
# In free text, these may be a multiple only alone in brackets or beside a currency or a unit.
_SHORT = vocabulary.listing(
    "k m b t c p l g mill bin mila miles cent grand gross man wan oku arab sen"
)


@dataclass
class Unit:
    """In `$000 per 100 kg`, the `multiple` is 1,000 and the `per_multiple` is 100.

    In `hours per month`, the `time` is the hour and the `period` is the month. `currencies` are
    those that it may be, and `doubt` is the first word that is not understood.
    """

    multiple: float = 1.0
    per_multiple: float = 1.0
    currencies: frozenset[str] = frozenset()
    is_percent: bool = False
    amount: str = ""
    per_amount: str = ""
    time: str = ""
    period: str = ""
    distance: str = ""
    per_distance: str = ""
    doubt: str = ""

    @property
    def factor(self) -> float:
        return self.multiple / self.per_multiple

    @property
    def may_scale(self) -> bool:
        """Whether numbers in this unit may differ from those that the model needs."""
        is_for_more = self.per_distance or self.per_amount in vocabulary.LOADS.values()
        return bool(self.factor != 1 or self.doubt or is_for_more)


def bracketed(text: object) -> str:
    """All that a heading has in brackets."""
    return ", ".join(part.strip() for part in _BRACKETS.findall(_normalized(str(text))))


def unbracketed(text: str) -> str:
    if text.isascii() and not _BRACKETS.search(text):
        return text.strip()
    return _BRACKETS.sub(" ", _normalized(text)).strip()


def together(*units: str | None) -> str:
    return ", ".join(filter(None, units))


@lru_cache(maxsize=4096)
def read_unit(text: str, is_money: bool = False) -> Unit:
    """`is_money` says whether the numbers are sums of money, where `t` and `l` are no amounts."""
    unit, is_under, before = Unit(), False, ""
    for word in map(vocabulary.folded, _tokens(text)):
        if word in (*_PER, ",", "in"):
            is_under = word in _PER
        elif factor := _factor(word, before):
            name = "per_multiple" if is_under else "multiple"
            is_misplaced = (is_under and before not in _PER) or (factor < 1 and not is_money)
            # One multiple is often said twice, as in "thousands (000)". Two that differ are not.
            if is_misplaced or getattr(unit, name) not in (1, factor):
                unit.doubt = unit.doubt or word
            setattr(unit, name, factor)
        elif not _read_word(unit, word, is_under, is_money):
            unit.doubt = unit.doubt or word
        before = word
    return unit


def stated_in(text: str, is_heading: bool = False) -> str:
    """The words that state a unit, or may, in free text such as `Freight by road, in $000`."""
    tokens, kept, is_in_unit = _tokens(text), list[str](), False
    padded = [",", *map(vocabulary.folded, tokens), ","]
    for token, before, word, after in zip(tokens, padded, padded[1:], padded[2:], strict=False):
        # In a title, a slash may be that of a date or of "From / To".
        is_under = before == "per" or (before == "/" and (is_heading or _is_unit_word(word)))
        is_in_unit = (
            is_under or (is_in_unit and _is_unit_word(word)) or _is_stated(token, before, after)
        )
        is_in_unit |= is_heading and word in ("k", "m", "%")
        if is_in_unit or word == ",":
            kept += [before] * (is_in_unit and before in (*_PER, "x")) + [token]
    return re.sub("( ,)+", ",", " ".join(kept)).strip(", ")


def _is_stated(token: str, before: str, after: str) -> bool:
    """Whether a word of free text counts towards its unit. `Plant 1000` has no multiple."""
    word = vocabulary.folded(token)
    is_marked = before in ("in", "x", "units", "scale") or _is_sign(before) or _is_sign(after)
    if word[0].isdigit():
        is_marked |= word[0] == "0" or after in vocabulary.AMOUNTS or before == after == ","
        return bool(_factor(word, before)) and (is_marked or bool(re.search(r"[\^es]", word)))
    if word in _SHORT:
        is_marked |= (
            after in ("de", "/", *vocabulary.MASSES, *vocabulary.PIECES) or before == after == ","
        )
        return is_marked
    if word in vocabulary.CURRENCIES:
        return _is_sign(word) and (token.isupper() or word.upper() not in vocabulary.CURRENCY_CODES)
    is_glued = word[0] in "mt" and token[1:] in vocabulary.CURRENCY_CODES
    is_glued |= word[-1] in "mb" and token[:-1] in vocabulary.CURRENCY_CODES
    is_amount = word in vocabulary.MASSES | vocabulary.VOLUMES | vocabulary.PACKS and word not in (
        "case",
        "g",
    )
    is_time = word in vocabulary.FREQUENCIES or (
        word in vocabulary.TIMES and word[1:].endswith("s")
    )
    is_multiple = word in vocabulary.MULTIPLES or vocabulary.LIKE_A_MULTIPLE.fullmatch(word)
    return bool(is_glued or is_amount or is_time or is_multiple)


def _is_sign(word: str) -> bool:
    """Whether it is a currency, and not also a common word."""
    return word in vocabulary.CURRENCIES and word not in ("all", "top", "try", "cup", "pen", "kgs")


def _is_unit_word(word: str) -> bool:
    return word in vocabulary.AMOUNTS | vocabulary.TIMES | vocabulary.DISTANCES or word in (
        "100",
        "1000",
    )


def _normalized(text: str) -> str:
    with_powers = re.sub("(?<=10)[⁰¹²³⁴-⁹]+", lambda p: "^" + p[0].translate(_SUPERSCRIPTS), text)
    return unicodedata.normalize("NFKC", with_powers)


def _tokens(text: str) -> list[str]:
    text, tokens = _normalized(text), []
    for spelling, plain in _SPELLINGS.items():
        text = re.sub(spelling, plain, text)
    for token in _TOKEN.findall(text):
        # kEUR and kt are two words each, but KES is one.
        rest = token[1:].lower()
        is_glued = token[0] in "kK" and (
            rest in ("t", "pcs", "hl", "lbs", "units") or _is_sign(rest) * len(rest) > 2
        )
        tokens += ["k", token[1:]] if is_glued else [token]
    return tokens


def _factor(word: str, before: str) -> float | None:
    if power := re.fullmatch(r"(?:10\^|1e\+?)(\d\d?)", word):
        return 10.0 ** int(power[1])
    is_introduced = before in ("x", *_PER) and word in ("10", "100")
    if is_introduced or re.fullmatch(r"(10{0,2})?([.,']?000){1,4}('?s)?|100s", word):
        return 10.0 ** word.count("0")
    return vocabulary.MULTIPLES.get(word)


def _read_word(unit: Unit, word: str, is_under: bool, is_money: bool) -> bool:
    """Whether it is known, and agrees with what the unit says already."""
    if word == "%":
        unit.is_percent = True
        return True
    if word in vocabulary.AMOUNTS and (is_under or not is_money):
        name, meaning = "per_amount" if is_under else "amount", vocabulary.AMOUNTS[word]
    elif word in vocabulary.CURRENCIES or unicodedata.category(word[0]) == "Sc":
        # In "CAD $", the code says which dollar.
        named, earlier = vocabulary.CURRENCIES.get(word, frozenset()), unit.currencies
        unit.currencies = earlier if earlier and "$" in word else named
        return not earlier or "$" in word or earlier == {"USD"} or bool(earlier & named)
    elif word in vocabulary.TIMES:
        name, meaning = "period" if is_under else "time", vocabulary.TIMES[word]
    elif word in vocabulary.FREQUENCIES:
        name, meaning = "period", vocabulary.FREQUENCIES[word]
    elif word in vocabulary.DISTANCES:
        name, meaning = "per_distance" if is_under else "distance", vocabulary.DISTANCES[word]
    else:
        # "Cost (tonnes)" is loose for a cost for each tonne, but "t€" is a thousand euros.
        return word in vocabulary.FILLERS or (word in vocabulary.AMOUNTS and len(word) > 1)
    agrees = getattr(unit, name) in ("", meaning, "units") or meaning == "units"
    setattr(unit, name, getattr(unit, name) or meaning)
    return agrees

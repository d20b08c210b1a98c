"""Parsing of units such as `$000 per year`, in headings and in free text.

A word that is not in the vocabulary may hide a multiple, so it is recorded as the unit's `doubt`.
"""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from robustsc.tables import vocabulary

_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789")
# Japanese, Chinese and Korean characters. Each is a token of its own, as in `万円`.
_IDEOGRAPHS = "\u3040-\u30ff\u4e00-\u9fff\uac00-\ud7af"
# One token of a unit: a power of ten, a number, `m3`, a dollar sign with its country, an ideograph,
# a word or a symbol.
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
    # `Mt` is a megatonne, whereas `mt` and `MT` are a metric tonne.
    r"\bMt\b": "M t",
    r"[×*]": " x ",
    r"[;()\[\]]": ",",
}
_PER = ("per", "/")
# Words that may abbreviate a multiple but often mean something else. In free text they count only
# if they stand alone in brackets, or beside a currency or a unit.
_AMBIGUOUS_ABBREVIATIONS = vocabulary.listing(
    "k m b t c p l g mill bin mila miles cent grand gross man wan oku arab sen"
)


@dataclass
class Unit:
    """The meaning of a unit's text, with a `per_` field for what stands in its denominator.

    In `$000 per 100 kg`, the `multiple` is 1,000 and the `per_multiple` is 100. In `hours per
    month`, the `time` is the hour and the `period` is the month. `currencies` are the codes that
    its sign may stand for, and `doubt` is the first word that is not understood.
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
        """Whether numbers in this unit may need a factor before the model can use them.

        They may if the unit has a multiple or an unknown word, or is per distance or per load.
        """
        is_per_distance_or_load = self.per_distance or self.per_amount in vocabulary.LOADS.values()
        return bool(self.factor != 1 or self.doubt or is_per_distance_or_load)


def bracketed(text: object) -> str:
    """The bracketed parts of a heading, joined by commas."""
    return ", ".join(part.strip() for part in _BRACKETS.findall(_normalized(str(text))))


def unbracketed(text: str) -> str:
    if text.isascii() and not _BRACKETS.search(text):
        return text.strip()
    return _BRACKETS.sub(" ", _normalized(text)).strip()


def together(*units: str | None) -> str:
    """Several texts of units joined into one, leaving out the empty ones."""
    return ", ".join(filter(None, units))


@lru_cache(maxsize=4096)
def read_unit(text: str, is_money: bool = False) -> Unit:
    """Parse the text of a unit.

    `is_money` says whether the numbers are sums of money. If so, `t` and `l` are not read as tonnes
    and litres, since they may abbreviate a multiple.
    """
    unit, in_denominator, previous = Unit(), False, ""
    for word in map(vocabulary.folded, _tokens(text)):
        if word in (*_PER, ",", "in"):
            in_denominator = word in _PER
        elif factor := _factor(word, previous):
            name = "per_multiple" if in_denominator else "multiple"
            is_misplaced = (in_denominator and previous not in _PER) or (
                factor < 1 and not is_money
            )
            # A multiple may be repeated, as in "thousands (000)". A second, different one, or one
            # that is out of place, is recorded in `doubt`, so that the user is asked.
            if is_misplaced or getattr(unit, name) not in (1, factor):
                unit.doubt = unit.doubt or word
            setattr(unit, name, factor)
        elif not _read_word(unit, word, in_denominator, is_money):
            unit.doubt = unit.doubt or word
        previous = word
    return unit


def stated_in(text: str, is_heading: bool = False) -> str:
    """The words that state a unit, or may do so, in free text such as `Freight by road, in $000`.

    In a heading (`is_heading`), a slash always means "per", and `k`, `m` and `%` always count.
    """
    tokens, kept, is_in_unit = _tokens(text), list[str](), False
    padded = [",", *map(vocabulary.folded, tokens), ","]
    for token, before, word, after in zip(tokens, padded, padded[1:], padded[2:], strict=False):
        # In a title, a slash may belong to a date or to "From / To", so it means "per" only before
        # a word that can be a unit.
        in_denominator = before == "per" or (before == "/" and (is_heading or _is_unit_word(word)))
        is_in_unit = (
            in_denominator
            or (is_in_unit and _is_unit_word(word))
            or _is_stated(token, before, after)
        )
        is_in_unit |= is_heading and word in ("k", "m", "%")
        if is_in_unit or word == ",":
            kept += [before] * (is_in_unit and before in (*_PER, "x")) + [token]
    return re.sub("( ,)+", ",", " ".join(kept)).strip(", ")


def _is_stated(token: str, before: str, after: str) -> bool:
    """Whether a word of free text is part of a unit, judged by the words `before` and `after` it.

    For example, 1000 is a multiple in `x 1000`, but not in `Plant 1000`.
    """
    word = vocabulary.folded(token)
    is_marked = (
        before in ("in", "x", "units", "scale")
        or _is_clear_currency(before)
        or _is_clear_currency(after)
    )
    if word[0].isdigit():
        is_marked |= word[0] == "0" or after in vocabulary.AMOUNTS or before == after == ","
        return bool(_factor(word, before)) and (is_marked or bool(re.search(r"[\^es]", word)))
    if word in _AMBIGUOUS_ABBREVIATIONS:
        is_marked |= (
            after in ("de", "/", *vocabulary.MASSES, *vocabulary.PIECES) or before == after == ","
        )
        return is_marked
    if word in vocabulary.CURRENCIES:
        return _is_clear_currency(word) and (
            token.isupper() or word.upper() not in vocabulary.CURRENCY_CODES
        )
    # A multiple may be joined to a currency's code, as in `mEUR` and `USDm`.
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


def _is_clear_currency(word: str) -> bool:
    """Whether `word` is a currency that cannot be mistaken for a common word."""
    return word in vocabulary.CURRENCIES and word not in ("all", "top", "try", "cup", "pen", "kgs")


def _is_unit_word(word: str) -> bool:
    """Whether `word` can follow "per": an amount, a time, a distance, 100 or 1000."""
    return word in vocabulary.AMOUNTS | vocabulary.TIMES | vocabulary.DISTANCES or word in (
        "100",
        "1000",
    )


def _normalized(text: str) -> str:
    """`text` in Unicode form NFKC, with `10³` first written as `10^3` so that it is not `103`."""
    with_powers = re.sub("(?<=10)[⁰¹²³⁴-⁹]+", lambda p: "^" + p[0].translate(_SUPERSCRIPTS), text)
    return unicodedata.normalize("NFKC", with_powers)


def _tokens(text: str) -> list[str]:
    text, tokens = _normalized(text), []
    for spelling, plain in _SPELLINGS.items():
        text = re.sub(spelling, plain, text)
    for token in _TOKEN.findall(text):
        # Split off a leading k for thousand, as in kEUR and kt, but not from a code such as KES.
        rest = token[1:].lower()
        is_glued = token[0] in "kK" and (
            rest in ("t", "pcs", "hl", "lbs", "units") or _is_clear_currency(rest) * len(rest) > 2
        )
        tokens += ["k", token[1:]] if is_glued else [token]
    return tokens


def _factor(word: str, before: str) -> float | None:
    """The multiple that `word` states, such as 1000 for `000s`, or None.

    10 and 100 count only if the word `before` is "x", "per" or a slash.
    """
    if power := re.fullmatch(r"(?:10\^|1e\+?)(\d\d?)", word):
        return 10.0 ** int(power[1])
    is_introduced = before in ("x", *_PER) and word in ("10", "100")
    if is_introduced or re.fullmatch(r"(10{0,2})?([.,']?000){1,4}('?s)?|100s", word):
        return 10.0 ** word.count("0")
    return vocabulary.MULTIPLES.get(word)


def _read_word(unit: Unit, word: str, in_denominator: bool, is_money: bool) -> bool:
    """Record in `unit` what a word other than a multiple means.

    Returns whether the word is known and agrees with what the unit says already.
    """
    if word == "%":
        unit.is_percent = True
        return True
    if word in vocabulary.AMOUNTS and (in_denominator or not is_money):
        name, meaning = "per_amount" if in_denominator else "amount", vocabulary.AMOUNTS[word]
    elif word in vocabulary.CURRENCIES or unicodedata.category(word[0]) == "Sc":
        # In "CAD $", the code says which dollar.
        named, earlier = vocabulary.CURRENCIES.get(word, frozenset()), unit.currencies
        unit.currencies = earlier if earlier and "$" in word else named
        return not earlier or "$" in word or earlier == {"USD"} or bool(earlier & named)
    elif word in vocabulary.TIMES:
        name, meaning = "period" if in_denominator else "time", vocabulary.TIMES[word]
    elif word in vocabulary.FREQUENCIES:
        name, meaning = "period", vocabulary.FREQUENCIES[word]
    elif word in vocabulary.DISTANCES:
        name, meaning = "per_distance" if in_denominator else "distance", vocabulary.DISTANCES[word]
    else:
        # An amount's full name is harmless on money: "Cost (tonnes)" loosely means a cost per
        # tonne. A single letter is not, since "t€" is a thousand euros.
        return word in vocabulary.FILLERS or (word in vocabulary.AMOUNTS and len(word) > 1)
    agrees = getattr(unit, name) in ("", meaning, "units") or meaning == "units"
    setattr(unit, name, getattr(unit, name) or meaning)
    return agrees

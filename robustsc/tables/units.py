"""What a unit such as `$000 per year` says. No word that may hide a multiple is passed over."""

import math
import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from robustsc.tables import words
from robustsc.tables.faults import nearest
from robustsc.tables.words import folded

_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_IDEOGRAPH = "\u3040-\u30ff\u4e00-\u9fff\uac00-\ud7af"
_TOKEN = re.compile(
    rf"10\^-?\d+|1e[+-]?\d+|\d+(?:[.,' ]\d{{2,3}}(?!\d))*(?:\.\d+)?(?:'?s\b)?|(?:m|ft)[23]\b|co2"
    rf"|\b(?:us|ca?|au?|s|hk|nz|r)\$|[{_IDEOGRAPH}]|(?:(?![{_IDEOGRAPH}])[^\W\d_]|[\u0900-\u0dff])+"
    r"|[$¢£¥฿₠-₿%‰÷/,;]"
)
# Phrases that do not mean what their parts do.
_PHRASES = {
    r"per ?cent(age)?\b|\bpct\b|百分[比率]": "%",
    r"per mil(le)?\b|basis points?": "‰",
    r"\bp\. ?a\b\.?": "annual",
    r"\bt\.?km\b": "t km",
    r"千克|公斤": " kg ",
    r"千米|公里": " km ",
    r"千瓦|[部百]分": " ",
    "美元": " usd ",
    "欧元": " eur ",
    "日元": " jpy ",
    r"\b(gross|grand) (?=of|total|weight|price|cost|margin|ton)": " ",
    # Dates, ranges and numbered things.
    r"(?<![\d,.])(19|20)\d\d([-/.]\d\d?){1,2}(?!\d)|\b\d\d?[-/.]\d\d?[-/.]\d{2,4}\b": " ",
    r"(?<![\d,.x×*])(19|20)\d\d(?![\d,])|\b0 ?(-|–|to|\.\.) ?1\b": " ",
    r"\b(fy|cy|q|h|v|rev|version|note|week|wk|phase|tier|table|option|wgs)\.? ?[1-9]\d?\b": " ",
    r"\d+(\.\d+)? ?%|\b[24][05] ?(ft|foot|')(?!\d)": " ",
}


@dataclass
class Unit:
    """
    Attributes
    ----------
    multiple, per_multiple
        Of the numbers, and of what they are for: 1,000 and 100 in `$000 per 100 kg`.
    currencies
        Those that it may be. Empty if it names none.
    doubt
        The first word that may hide a multiple.
    remarks
        The words that were not understood, and cannot be one.
    """

    multiple: float = 1.0
    per_multiple: float = 1.0
    currencies: frozenset[str] = frozenset()
    is_percent: bool = False
    amount: str = ""
    per_amount: str = ""
    period: str = ""
    distance: str = ""
    per_distance: str = ""
    doubt: str = ""
    remarks: tuple[str, ...] = ()

    @property
    def factor(self) -> float:
        return self.multiple / self.per_multiple

    @property
    def hints_at_multiple(self) -> bool:
        """Whether the doubt is a word for a multiple, and not merely unknown."""
        return self.doubt in words.AMBIGUOUS or bool(words.MULTIPLE_STEMS.match(self.doubt))


def bracketed(text: object) -> str:
    """All that a heading has in brackets."""
    found = _BRACKETS.findall(unicodedata.normalize("NFKC", _with_powers(str(text))))
    return ", ".join(part.strip() for part in found)


def unbracketed(text: str) -> str:
    if text.isascii() and not _BRACKETS.search(text):
        return text.strip()
    return _BRACKETS.sub(" ", unicodedata.normalize("NFKC", _with_powers(text))).strip()


def stated_in(title: str) -> str:
    """The unit that a title or a matrix's corner states, as in `Freight, in $000`.

    Outside brackets, prose counts only where it is plainly a unit: Thousand Oaks is a town.
    """
    prose = unbracketed(title)
    found = [part for part in [bracketed(title)] if part]
    for start in re.finditer(rf"(?<![^\W_])\S|[{_IDEOGRAPH}$£¥€₹]", prose):
        before, rest = prose[: start.start()], prose[start.start() :]
        unit = read_unit(rest, is_money=True)
        is_announced = re.search(r"(\b(in|en|em)|[:,–-])\s*$", before, re.IGNORECASE)
        is_unit = not unit.remarks and (unit.currencies or unit.per_distance or not unit.doubt)
        says_something = unit.factor != 1 or unit.currencies or unit.per_distance
        if (is_unit and says_something) or (is_announced and _starts_with_multiple(rest)):
            return ", ".join([*found, rest])
    return ", ".join(found)


def _starts_with_multiple(text: str) -> bool:
    first = read_unit(" ".join(text.split()[:1]), is_money=True)
    return first.factor != 1 or first.hints_at_multiple


@lru_cache(maxsize=4096)
def read_unit(text: str, is_money: bool = False) -> Unit:
    """`is_money` settles the words that are money in one column and a measure in another."""
    unit, is_under, after_per = Unit(), False, False
    above, below = set[float](), set[float]()
    for token in _tokens(text):
        if token in words.PER or token in (",", ";", "in", "en"):
            is_under = after_per = token in words.PER
            continue
        if (factor := _multiple(token, is_money and not is_under)) is None:
            _read_word(unit, token, is_under, is_money)
        elif is_under and not after_per:
            unit.doubt = unit.doubt or token
        else:
            # A multiple is often said twice, as in "thousands (000)".
            (below if is_under else above).add(factor)
        after_per = False
    unit.multiple, unit.per_multiple = math.prod(above, start=1.0), math.prod(below, start=1.0)
    return unit


def _with_powers(text: str) -> str:
    raised = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
    return re.sub("(?<=10)[⁰¹²³⁴-⁹⁻]+", lambda power: "^" + power[0].translate(raised), text)


def _tokens(text: str) -> list[str]:
    text = unicodedata.normalize("NFKC", _with_powers(text)).replace("**", "^").replace("’", "'")
    # Only their capitals tell these from metric tonnes, millimetres and tonnes.
    text = re.sub(r"\bMt(pa)?\b", "M t", re.sub(r"(?<![a-zA-Z])MM(?![a-z])", " million ", text))
    text = re.sub(r"\bT ?(?=€|EUR\b|CHF\b)", "k ", text)
    text = folded(re.sub(r"(?<=[$£¥€])[tT]\b|\b[tT](?=[$£¥])", " tn ", text))
    for phrase, meaning in _PHRASES.items():
        text = re.sub(phrase, meaning, text)
    return [part for token in _TOKEN.findall(text) for part in _unglued(token)]


def _unglued(token: str) -> list[str]:
    """`kEUR`, `kt` and `USDm` are two words each."""
    if token in words.AMOUNTS or token in words.CURRENCIES or token in words.REMARKS:
        return [token]
    for cut in range(1, len(token)):
        head, tail = token[:cut], token[cut:]
        if head in ("k", "m", "mn", "mio") and (tail in words.AMOUNTS or tail in words.CURRENCIES):
            return [head, tail]
        if head in words.CURRENCIES and (tail in words.MULTIPLES or tail in ("m", "mm", "b")):
            return [head, tail]
    return [token]


def _multiple(token: str, is_money: bool) -> float | None:
    if token in words.CENTS:
        return 0.01 if is_money else None
    if power := re.fullmatch(r"(?:10\^|1e)([+-]?\d\d?)", token):
        return 10.0 ** int(power[1])
    digits = re.sub("[.,' s]", "", token) if token[0].isdigit() else ""
    if re.fullmatch(r"(000)+|10+", digits) and not re.search(r"\.\d\d?$", token):
        return 10.0 ** digits.count("0")
    return words.MULTIPLES.get(token)


def _read_word(unit: Unit, word: str, is_under: bool, is_money: bool) -> None:
    is_sum = is_money and not is_under
    if word == "%":
        unit.is_percent = True
    elif word in words.CURRENCIES or (is_sum and word in ("pound", "pounds")):
        named = words.CURRENCIES.get(word, words.CURRENCIES["£"])
        # In "CAD $", the code says which dollar.
        unit.currencies = unit.currencies if unit.currencies and "$" in word else named
    elif word in words.AMOUNTS and not (is_sum and word == "l"):
        name = "per_amount" if is_under else "amount"
        setattr(unit, name, getattr(unit, name) or words.AMOUNTS[word])
        unit.period = "year" if word in ("tpa", "tpy") else unit.period
    elif word in words.PERIODS:
        unit.period = (
            words.PERIODS[word] if is_under or len(word) > 2 or word in "hd" else unit.period
        )
    elif word in words.DISTANCES:
        setattr(unit, "per_distance" if is_under else "distance", words.DISTANCES[word])
    elif _may_be_multiple(word):
        unit.doubt = unit.doubt or word
    elif word not in ("x", "of", "1"):
        unit.remarks += (word,)


def _may_be_multiple(word: str) -> bool:
    """Only a whole word that resembles no multiple, in a script that we know them in, is safe."""
    if word in words.REMARKS or word == "1":
        return False
    if word in words.AMBIGUOUS or word in words.CENTS or words.MULTIPLE_STEMS.match(word):
        return True
    if re.fullmatch(f"[{_IDEOGRAPH}]", word):
        return False
    is_whole_word = re.fullmatch("[a-zßøæłđ]{4,}|[а-яёіїє]{4,}", word)
    return not is_whole_word or nearest(word, words.MULTIPLES, cutoff=0.82) is not None

"""A heading's or a title's words, and which of them state a multiple.

`1000` is a multiple in `x1000` and a name in `Plant 1000`, so a word is judged by its neighbours.
"""

import re
import unicodedata
from typing import Literal

from robustsc.tables import words
from robustsc.tables.faults import nearest

Verdict = Literal["multiple", "doubt", "prose"]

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
    r"\b1 ?= ?(\D{0,4})(1[,.]?0[0,.]*)": r"\1 x \2",
    r"\be\+?0?([369])\b": r"1e\1",
    r"\beft\b": "k huf",
    r"\blast.mile\b": " remark ",
    r"\bmiles de\b": "thousands of",
    r"\b\w&\w+|\bw/o\b|\bb2[bc]\b|\b[34]pl\b|\bp[1-9][05]\b|\b(fy)?[12]\d/[12]\d\b": " remark ",
    r"\s[-–]\s|:": ",",
    "×|\\*": " x ",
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


_JOINING = words.listing("x in en as of de")
_DENYING = words.listing("not no nearest rounded round")


def phrases(text: str) -> list[list[str]]:
    """The words between commas, in lower case."""
    text = unicodedata.normalize("NFKC", with_powers(text)).replace("**", "^").replace("’", "'")
    # Only their capitals tell these from metric tonnes, millimetres and multiples.
    text = re.sub(r"\bMt(pa)?\b", "M t", re.sub(r"(?<![a-zA-Z])MM(?![a-z])", " million ", text))
    text = re.sub(r"\b(?:Thousand|Million|Billion) ([A-Z][a-z]+)", _unless_a_name, text)
    text = re.sub(r"\b[A-Z]\. ?(?=[A-Z])|(?<=[A-Z]\.)[A-Z]\.", " ", text)
    text = re.sub(r"(?<=[$£¥€])t\b|\bt(?=[$£¥])", " tn ", words.folded(text))
    text = re.sub(r"\bt(?=€)|(?<![/\w])t (?=€|eur\b|chf\b)", "k ", text)
    for phrase, meaning in _PHRASES.items():
        text = re.sub(phrase, meaning, text)
    found: list[list[str]] = [[]]
    for token in _TOKEN.findall(text):
        if token in ",;":
            found.append([])
        else:
            found[-1] += _unglued(token)
    return found


def with_powers(text: str) -> str:
    raised = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
    return re.sub("(?<=10)[⁰¹²³⁴-⁹⁻]+", lambda power: "^" + power[0].translate(raised), text)


def _unless_a_name(found: re.Match[str]) -> str:
    return found[0] if is_unit_word(found[1].lower()) else found[1]


def _unglued(token: str) -> list[str]:
    """`kEUR`, `TSEK`, `kt` and `USDm` are two words each."""
    if token in words.AMOUNTS or token in words.CURRENCIES or token in words.REMARKS:
        return [token]
    for cut in range(1, len(token)):
        head, tail = token[:cut], token[cut:]
        if head == "t" and len(tail) > 2 and tail in words.CURRENCIES:
            return ["k", tail]
        if head in ("k", "m", "mn", "mio") and (tail in words.AMOUNTS or tail in words.CURRENCIES):
            return [head, tail]
        if head in words.CURRENCIES and (tail in words.MULTIPLES or tail in ("m", "mm", "b")):
            return [head, tail]
    return [token]


def factor_of(word: str) -> float | None:
    if word in words.CENTS:
        return 0.01
    if power := re.fullmatch(r"(?:10\^|1e)([+-]?\d\d?)", word):
        return 10.0 ** int(power[1])
    digits = re.sub("[.,' s]", "", word) if word[:1].isdigit() else ""
    if re.fullmatch(r"(000)+|10+", digits) and not re.search(r"\.\d\d?$", word):
        return 10.0 ** digits.count("0")
    return words.MULTIPLES.get(word)


def is_unit_word(word: str) -> bool:
    kinds = words.CURRENCIES, words.AMOUNTS, words.PERIODS, words.DISTANCES, words.PER, _JOINING
    return word == "%" or any(word in kind for kind in kinds)


class _Neighbours:
    """What surrounds the word at position `k` of a phrase."""

    def __init__(self, phrase: list[str], k: int) -> None:
        self.before = phrase[k - 1] if k else ""
        self.after = phrase[k + 1] if k + 1 < len(phrase) else ""
        self.follows_prose = bool(self.before) and _is_prose(self.before)
        self.leads_prose = any(map(_is_prose, phrase[k + 1 :]))
        self.is_introduced = self.before in ("x", "in", "en", "as") or self.before in words.PER
        is_by_currency = self.before in words.CURRENCIES or self.after in words.CURRENCIES
        self.is_marked = self.is_introduced or is_by_currency
        self.is_denied = not _DENYING.isdisjoint(phrase[:k])


def _is_prose(word: str) -> bool:
    return not is_unit_word(word) and factor_of(word) is None


def verdict(phrase: list[str], k: int, is_title: bool = False) -> Verdict:
    """On a word that is no unit word. A title is prose unless it is plainly otherwise."""
    word, around = phrase[k], _Neighbours(phrase, k)
    if re.fullmatch(r"[1-9][\d.,' ]*", word):
        return _verdict_on_number(word, around, is_title)
    if factor_of(word) is None and not _may_be_multiple(word, around.is_marked):
        return "prose"
    if re.fullmatch(r"[1-9][\d.,]*", around.before) and not around.is_introduced:
        # A sum, as in "$5 million", or a multiple of a multiple.
        return "prose" if is_title else "doubt"
    leads_a_sentence = around.leads_prose and (is_title or word not in "km")
    if _is_short(word) and not around.is_marked and (around.follows_prose or leads_a_sentence):
        return "prose"
    if factor_of(word) is None:
        return _verdict_on_lookalike(word, around, is_title)
    return _verdict_on_known_multiple(word, around)


def _is_short(word: str) -> bool:
    """Such a word often means something else."""
    return (len(word) < 3 and word.isascii()) or word in words.ALSO_WORDS


def _verdict_on_number(word: str, around: _Neighbours, is_title: bool) -> Verdict:
    factor = factor_of(word) or 0
    if around.is_introduced and word != "1":
        if factor:
            return "multiple"
        return "prose" if is_title else "doubt"
    is_in_a_name = around.follows_prose or around.before == "of"
    if is_in_a_name or (is_title and not is_unit_word(around.after)):
        return "prose"
    if factor >= 1000:
        return "doubt" if around.leads_prose else "multiple"
    if factor == 100 and not around.leads_prose:
        return "multiple" if around.after in words.PIECES else "doubt"
    return "prose"


def _verdict_on_lookalike(word: str, around: _Neighbours, is_title: bool) -> Verdict:
    """On a word that may be a multiple, but whose factor we do not know."""
    if not is_title:
        return "doubt"
    is_known = word in words.AMBIGUOUS or words.MULTIPLE_STEMS.match(word)
    is_alone = not (around.follows_prose or around.leads_prose)
    return "doubt" if is_known and (around.is_marked or is_alone) else "prose"


def _verdict_on_known_multiple(word: str, around: _Neighbours) -> Verdict:
    if around.is_denied:
        return "doubt"
    if around.is_marked:
        return "multiple"
    is_bare_cent = word in ("c", "p") and around.after not in words.PER
    is_vague = _is_short(word) and (around.leads_prose or is_bare_cent)
    may_follow_prose = word.endswith(("s", "0")) or around.after == "of" or not word.isascii()
    is_misplaced = around.follows_prose and not may_follow_prose
    return "doubt" if is_vague or is_misplaced else "multiple"


def _may_be_multiple(word: str, is_marked: bool) -> bool:
    """Whether it is like one, or is in a script whose multiples we do not know."""
    if word in words.REMARKS or (
        re.fullmatch(f"[{_IDEOGRAPH}]", word) and word not in words.AMBIGUOUS
    ):
        return False
    if word in words.AMBIGUOUS or words.MULTIPLE_STEMS.match(word):
        return True
    if re.fullmatch("[a-zßøæłđ]{4,}|[а-яёіїє]{4,}", word):
        return nearest(word, words.MULTIPLES, cutoff=0.82) is not None
    return is_marked or not re.fullmatch("[ac-jlnp-su-z][a-z]*|o[a-z]*", word)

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


def verdict(phrase: list[str], k: int, is_title: bool = False) -> Verdict:
    """On a word that is no unit word. A title is prose unless it is plainly otherwise."""
    word, before, after = phrase[k], phrase[k - 1] if k else "", "".join(phrase[k + 1 : k + 2])
    follows_prose = bool(before) and not is_unit_word(before) and factor_of(before) is None
    leads_prose = any(not is_unit_word(w) and factor_of(w) is None for w in phrase[k + 1 :])
    is_introduced = before in ("x", "in", "en", "as") or before in words.PER
    if re.fullmatch(r"[1-9][\d.,' ]*", word):
        if is_introduced and word != "1":
            return "multiple" if factor_of(word) else "prose" if is_title else "doubt"
        if follows_prose or before == "of" or (is_title and not is_unit_word(after)):
            return "prose"
        size = factor_of(word) or 0
        if size >= 1000 or (size == 100 and not leads_prose):
            return (
                "doubt"
                if leads_prose or (size == 100 and after not in words.PIECES)
                else "multiple"
            )
        return "prose"
    is_marked = is_introduced or before in words.CURRENCIES or after in words.CURRENCIES
    is_short = (len(word) < 3 and word.isascii()) or word in words.ALSO_WORDS
    if factor_of(word) is None and not _may_be_multiple(word, is_marked):
        return "prose"
    if re.fullmatch(r"[1-9][\d.,]*", before) and not is_introduced:
        # A sum, as in "$5 million", or a multiple of a multiple.
        return "prose" if is_title else "doubt"
    if (
        not is_marked
        and is_short
        and (follows_prose or (leads_prose and (is_title or word not in "km")))
    ):
        return "prose"
    if factor_of(word) is None:
        is_known = word in words.AMBIGUOUS or words.MULTIPLE_STEMS.match(word)
        is_alone = not (follows_prose or leads_prose)
        return "doubt" if not is_title or (is_known and (is_marked or is_alone)) else "prose"
    is_vague = is_short and (leads_prose or (word in ("c", "p") and after not in words.PER))
    is_misplaced = (
        follows_prose and not word.endswith(("s", "0")) and after != "of" and word.isascii()
    )
    if _DENYING.intersection(phrase[:k]) or (not is_marked and (is_vague or is_misplaced)):
        return "doubt"
    return "multiple"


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

"""What a unit such as `$000 per year` says. No word that may hide a multiple is passed over."""

import math
import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from operator import itemgetter

from robustsc.tables import words
from robustsc.tables.phrases import factor_of, is_unit_word, phrases, verdict, with_powers

_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")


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
        is_like = words.MULTIPLE_STEMS.match(self.doubt) or factor_of(self.doubt)
        return self.doubt in words.AMBIGUOUS or bool(is_like)


def bracketed(text: object) -> str:
    """All that a heading has in brackets."""
    found = _BRACKETS.findall(unicodedata.normalize("NFKC", with_powers(str(text))))
    return ", ".join(part.strip() for part in found)


def unbracketed(text: str) -> str:
    if text.isascii() and not _BRACKETS.search(text):
        return text.strip()
    return _BRACKETS.sub(" ", unicodedata.normalize("NFKC", with_powers(text))).strip()


def stated_in(title: str) -> str:
    """The unit that a title or a matrix's corner states, as in `Freight, in $000`."""
    found = []
    for phrase in phrases(_BRACKETS.sub(r", \1,", title)):
        kept = [
            is_unit_word(w) or verdict(phrase, k, is_title=True) != "prose"
            for k, w in enumerate(phrase)
        ]
        for is_kept, group in groupby(zip(kept, phrase, strict=True), key=itemgetter(0)):
            run = " ".join(word for _, word in group)
            unit = read_unit(run, is_money=True) if is_kept else Unit()
            # Within prose, a word such as "miles" or "orders" is no unit.
            is_telling = unit.factor != 1 or unit.doubt or unit.currencies or unit.per_distance
            if unit != Unit() and (is_telling or all(kept)):
                is_denied = any(
                    verdict(phrase, k, True) == "doubt"
                    for k, w in enumerate(phrase)
                    if factor_of(w)
                )
                found.append(
                    " ".join(phrase) if is_denied else run.removeprefix("in ").removeprefix("as ")
                )
    return ", ".join(found)


@lru_cache(maxsize=4096)
def read_unit(text: str, is_money: bool = False) -> Unit:
    """`is_money` settles the words that are money in one column and a measure in another."""
    unit, above, below = Unit(), set[float](), set[float]()
    for phrase in phrases(text):
        is_under = is_prose = False
        for k, word in enumerate(phrase):
            if word in words.PER or word in ("in", "en"):
                is_under, is_prose = word in words.PER, False
            elif is_unit_word(word):
                _read_word(unit, word, is_under, is_money, is_prose)
            elif (found := verdict(phrase, k)) == "prose":
                unit.remarks, is_prose = unit.remarks + (word,) * (word != "1"), word != "1"
            elif (
                found == "doubt"
                or (is_under and phrase[k - 1] not in words.PER)
                or (word in words.CENTS and (is_under or not is_money))
            ):
                unit.doubt = unit.doubt or word
            else:
                # A multiple is often said twice, as in "thousands (000)".
                (below if is_under else above).add(factor_of(word) or 1)
    unit.multiple, unit.per_multiple = math.prod(above, start=1.0), math.prod(below, start=1.0)
    return unit


def _read_word(unit: Unit, word: str, is_under: bool, is_money: bool, is_prose: bool) -> None:
    """After prose, as in "last mile" or "10 year lease", only a currency or a share counts."""
    is_sum = is_money and not is_under
    if word == "%":
        unit.is_percent = True
    elif word in words.CURRENCIES or (is_sum and word in ("pound", "pounds")):
        named = words.CURRENCIES.get(word, words.CURRENCIES["£"])
        # In "CAD $", the code says which dollar.
        unit.currencies = unit.currencies if unit.currencies and "$" in word else named
    elif is_prose and not is_under:
        unit.remarks += (word,)
    elif is_sum and word == "l":
        unit.doubt = unit.doubt or word
    elif word in words.AMOUNTS:
        name = "per_amount" if is_under else "amount"
        setattr(unit, name, getattr(unit, name) or words.AMOUNTS[word])
        unit.period = "year" if word in ("tpa", "tpy") else unit.period
    elif word in words.PERIODS and (is_under or len(word) > 2 or word in "hd"):
        unit.period = words.PERIODS[word]
    elif word in words.DISTANCES:
        setattr(unit, "per_distance" if is_under else "distance", words.DISTANCES[word])

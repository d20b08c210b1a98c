"""Numbers, lists and a result's settings in a planner's words.

A saved result holds its settings only as text such as `CVaR(confidence=0.9)`, so that is what is
read here.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from robustsc._checks import Array, listed

# `during` lists at most this many runs of consecutive periods; beyond that, it counts the periods.
_MOST_STRETCHES = 3
# A parsed call such as `CVaR(confidence=0.9)`: the name of the class, and the text of each argument
# by name. The key of a positional argument is its position, as text.
Term = tuple[str, dict[str, str]]


def amount(number: float, like: float = 0) -> str:
    """A number as text: rounded to an integer from 100 up, and otherwise to three digits.

    If `like` is positive, the number instead gets the decimal places that would show `like` to
    three significant digits.
    """
    if not math.isfinite(number):
        return "–" if math.isnan(number) else "unlimited"
    text = f"{number:,.0f}"
    if abs(number) < 99.95:
        text = np.format_float_positional(round(number, 9) + 0.0, 3, fractional=False, trim="-")
    if 0 < like < math.inf:
        places = min(max(2 - math.floor(math.log10(like)), 0), 9)
        text = f"{round(number, places) + 0.0:,.{places}f}"
    return re.sub("^-", "−", text)


def amounts(column: pd.Series) -> pd.Series:
    """A column of numbers as text, all with the same decimal places so that they line up."""
    return column.map(partial(amount, like=column.abs().median()))


def share(fraction: float) -> str:
    """A fraction as a percentage, without rounding a small chance to 0% or a near miss to 100%."""
    if 1e-12 < fraction < 1e-4:
        return "under 0.01%"
    if 0.9995 <= fraction < 1 - 1e-6:
        return "over 99.9%"
    return f"{amount(100 * fraction)}%" if math.isfinite(fraction) else "–"


def counted(count: float, noun: str) -> str:
    return f"{amount(count)} {noun}{'s' * (amount(count) != '1')}"


def joined(names: Iterable[str], most: int = 4) -> str:
    """Names as a list in prose: "A, B and C" or, beyond `most` names, "A, B and 7 more"."""
    names = list(names)
    if 1 < len(names) <= most:
        return f"{', '.join(names[:-1])} and {names[-1]}"
    return listed(names, most)


def during(periods: Array, is_chosen: Array) -> str:
    """The chosen periods as the end of a clause, such as " in periods 3 to 5 and 9".

    The text is empty if there is only one period, or if none is chosen.
    """
    if len(periods) == 1 or not is_chosen.any():
        return ""
    if is_chosen.all():
        return " in every period"
    edges = np.flatnonzero(np.diff(1 * is_chosen, prepend=0, append=0)).reshape(-1, 2)
    if len(edges) > _MOST_STRETCHES:
        first, last = periods[is_chosen][[0, -1]]
        return f" in {is_chosen.sum():,} of the periods from {first} to {last}"
    named: list[str] = []
    for start, end in edges:
        stretch = periods[start:end]
        named += [f"{stretch[0]} to {stretch[-1]}"] if len(stretch) > 2 else map(str, stretch)
    return f" in period{'s' * int(is_chosen.sum() > 1)} {joined(named, len(named))}"


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."


def aim(sense: str, settings: Mapping[str, Any]) -> str:
    """What the objective measures, such as "the mean profit in the worst 10% of outcomes"."""
    name, arguments = terms(settings.get("risk") or "Expectation()")[0]

    def tail(confidence: str = "") -> str:
        if not (level := float(confidence or arguments["confidence"])):
            return f"the expected {sense}"
        return f"the mean {sense} in the worst {share(1 - level)} of outcomes"

    def blend() -> str:
        levels, weights = (_split(arguments[key][1:-1]) for key in ("confidences", "weights"))
        parts = [
            f"{tail(level)} (weight {share(float(weight))})"
            for level, weight in zip(levels, weights, strict=True)
        ]
        return f"a blend of {joined(parts, len(parts))}"

    def with_margin(spread: str) -> str:
        way = "less" if sense == "profit" else "plus"
        return f"the expected {sense}, {way} {arguments['weight']} times its {spread}"

    phrases: dict[str, Callable[[], str]] = {
        "Expectation": lambda: f"the expected {sense}",
        "WorstCase": lambda: f"the {sense} in the worst case",
        "CVaR": tail,
        "MeanCVaR": lambda: (
            f"a blend of the expected {sense} and, with a weight of "
            f"{share(float(arguments['weight']))}, {tail()}"
        ),
        "Spectral": blend,
        "MeanDeviation": lambda: with_margin("mean deviation"),
        "MeanVariance": lambda: with_margin("variance"),
    }
    try:
        return phrases[name]()
    except (KeyError, ValueError):
        return f"the {sense} as weighed by the measure {spelled((name, arguments))}"


def readings(reading: pd.DataFrame) -> pd.DataFrame:
    """The notes on how the input was read, without the trivial ones.

    A note is trivial if it only says that a table was read from a sheet of the same name.
    """
    return reading[reading.note.str.lower() != "it is read from '" + reading.table + "'"]


def spelled(term: Term) -> str:
    """A parsed call in words, for a class that has no phrase written for it, such as a user's.

    For example, `MyMeasure(max_loss=5)` becomes “My Measure” (max loss 5). Arguments that are None
    or False, or are not plain words or numbers, are left out.
    """
    name, arguments = term
    plain = [
        f"{'' if key.isdigit() else key.replace('_', ' ')} {text}".strip()
        for key, value in arguments.items()
        if re.fullmatch(r"[\w .,+-]+", text := re.sub(r"^[(\[]|,?[)\]]$|'", "", value))
        and value not in ("None", "False")
    ]
    words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)
    return f"“{words}” ({'; '.join(plain)})" if plain else f"“{words}”"


def terms(text: str) -> list[Term]:
    """Parse the comma-separated reprs of objects in `text`, each into a `Term`."""
    parsed = []
    for part in _split(text):
        call = re.fullmatch(r"(?:[\w<>]+\.)*(\w+)\((.*)\)", part, re.S)
        default_repr = re.match(r"<(?:[\w<>]+\.)*(\w+) object", part)
        arguments = (each.partition("=") for each in (_split(call[2]) if call else ()))
        by_name = {
            key if is_named else str(place): value if is_named else key
            for place, (key, is_named, value) in enumerate(arguments)
        }
        parsed.append((match[1] if (match := call or default_repr) else part, by_name))
    return parsed


def _split(text: str) -> list[str]:
    """Split `text` at the commas that no bracket or quotation encloses."""
    parts, depth = [""], 0
    for token in re.findall(r"'[^']*'|\"[^\"]*\"|.", text, re.S):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts if part.strip()]

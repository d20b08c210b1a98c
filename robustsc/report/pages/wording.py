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

_MOST_STRETCHES = 3
# The name of a class, and its arguments. One that is given by position is named by its place.
Term = tuple[str, dict[str, str]]


def amount(number: float, like: float = 0) -> str:
    """Whole from a hundred on, and else to three digits, or to as many places as `like` has."""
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
    """With their decimal points in line."""
    return column.map(partial(amount, like=column.abs().median()))


def share(fraction: float) -> str:
    """Never 0% of what can happen, nor 100% of what falls short."""
    if 1e-12 < fraction < 1e-4:
        return "under 0.01%"
    if 0.9995 <= fraction < 1 - 1e-6:
        return "over 99.9%"
    return f"{amount(100 * fraction)}%" if math.isfinite(fraction) else "–"


def counted(count: float, noun: str) -> str:
    return f"{amount(count)} {noun}{'s' * (amount(count) != '1')}"


def joined(names: Iterable[str], most: int = 4) -> str:
    """As in "A, B and C", or "A, B and 7 more"."""
    names = list(names)
    if 1 < len(names) <= most:
        return f"{', '.join(names[:-1])} and {names[-1]}"
    return listed(names, most)


def during(periods: Array, is_chosen: Array) -> str:
    """As in " in periods 3 to 5 and 9", to end a clause. It is empty without several periods."""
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
        own = periods[start:end]
        named += [f"{own[0]} to {own[-1]}"] if len(own) > 2 else map(str, own)
    return f" in period{'s' * int(is_chosen.sum() > 1)} {joined(named, len(named))}"


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."


def aim(sense: str, settings: Mapping[str, Any]) -> str:
    """What the objective measures, such as "the mean profit in the worst 10% of outcomes"."""
    name, given = terms(settings.get("risk") or "Expectation()")[0]

    def tail(confidence: str = "") -> str:
        if not (level := float(confidence or given["confidence"])):
            return f"the expected {sense}"
        return f"the mean {sense} in the worst {share(1 - level)} of outcomes"

    def blend() -> str:
        levels, weights = (_split(given[key][1:-1]) for key in ("confidences", "weights"))
        parts = [
            f"{tail(level)} (weight {share(float(weight))})"
            for level, weight in zip(levels, weights, strict=True)
        ]
        return f"a blend of {joined(parts, len(parts))}"

    def with_margin(spread: str) -> str:
        way = "less" if sense == "profit" else "plus"
        return f"the expected {sense}, {way} {given['weight']} times its {spread}"

    phrases: dict[str, Callable[[], str]] = {
        "Expectation": lambda: f"the expected {sense}",
        "WorstCase": lambda: f"the {sense} in the worst case",
        "CVaR": tail,
        "MeanCVaR": lambda: (
            f"a blend of the expected {sense} and, with a weight of "
            f"{share(float(given['weight']))}, {tail()}"
        ),
        "Spectral": blend,
        "MeanDeviation": lambda: with_margin("mean deviation"),
        "MeanVariance": lambda: with_margin("variance"),
    }
    try:
        return phrases[name]()
    except (KeyError, ValueError):
        return f"the {sense} as weighed by the measure {spelled((name, given))}"


def readings(reading: pd.DataFrame) -> pd.DataFrame:
    """Without the notes that a table was read from a sheet of its own name."""
    return reading[reading.note.str.lower() != "it is read from '" + reading.table + "'"]


def spelled(term: Term) -> str:
    """Any class, such as one of the user's own, with those of its arguments that are plain."""
    name, given = term
    plain = [
        f"{'' if key.isdigit() else key.replace('_', ' ')} {text}".strip()
        for key, value in given.items()
        if re.fullmatch(r"[\w .,+-]+", text := re.sub(r"^[(\[]|,?[)\]]$|'", "", value))
        and value not in ("None", "False")
    ]
    words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)
    return f"“{words}” ({'; '.join(plain)})" if plain else f"“{words}”"


def terms(text: str) -> list[Term]:
    found_terms = []
    for part in _split(text):
        call = re.fullmatch(r"(?:[\w<>]+\.)*(\w+)\((.*)\)", part, re.S)
        default = re.match(r"<(?:[\w<>]+\.)*(\w+) object", part)
        arguments = (each.partition("=") for each in (_split(call[2]) if call else ()))
        given = {
            key if is_named else str(place): value if is_named else key
            for place, (key, is_named, value) in enumerate(arguments)
        }
        found_terms.append((found[1] if (found := call or default) else part, given))
    return found_terms


def _split(text: str) -> list[str]:
    """At the commas that no bracket or quotation encloses."""
    parts, depth = [""], 0
    for token in re.findall(r"'[^']*'|\"[^\"]*\"|.", text, re.S):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts if part.strip()]

"""Checks of the arguments that users pass, and lists of names for the messages."""

import math
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]

# How far probabilities may sum from 1. The margin accepts thirds that are typed to six digits.
PROBABILITY_TOLERANCE = 1e-5


def finite(name: str, value: ArrayLike, least: float = -math.inf, most: float = math.inf) -> Array:
    """Return a read-only float copy of `value`, or say what is wrong with it."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numeric, not {value!r}") from None
    for wrong, rule in (
        (~np.isfinite(array), "finite"),
        (array < least, f"at least {least:g}"),
        (array > most, f"at most {most:g}"),
    ):
        if wrong.any():
            raise ValueError(f"{name} must be {rule}, not {array[wrong][0]:g}")
    array.flags.writeable = False
    return array


def number(name: str, value: float, least: float = -math.inf, most: float = math.inf) -> float:
    array = finite(name, value, least, most)
    if array.ndim:
        raise ValueError(f"{name} must be one number, not {array.size}")
    return float(array)


def one_of(name: str, value: str, choices: Collection[str]) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def confidence_level(value: float) -> float:
    if number("confidence", value, 0, 1) == 1:
        raise ValueError("confidence must be below 1")
    return float(value)


def distribution(name: str, value: ArrayLike | None, size: int) -> Array:
    """Return `size` probabilities that sum to exactly one; None means equal ones."""
    if value is None:
        return np.full(size, 1 / size)
    array = finite(name, value, least=0)
    if array.shape != (size,):
        raise ValueError(f"{name} must be {size} numbers, not {array.size}")
    if abs(array.sum() - 1) > PROBABILITY_TOLERANCE:
        raise ValueError(f"{name} must sum to 1, not {array.sum():.8g}")
    return array / array.sum()


def listed(names: Iterable[str], most: int = 20, *, counts_rest: bool = True) -> str:
    """The first `most` names, and then "and 3 more" or, without `counts_rest`, "and others"."""
    names = list(names)
    if len(names) <= most:
        return ", ".join(names) if names else "none"
    rest = f"{len(names) - most} more" if counts_rest else "others"
    return f"{', '.join(names[:most])} and {rest}"


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)

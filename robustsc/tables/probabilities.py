"""Probabilities that were rounded, or left out because they are equal."""

import numpy as np
import pandas as pd

from robustsc._checks import PROBABILITY_TOLERANCE, Array
from robustsc.tables.faults import Faults

# Beyond this, a sum that rounding could explain may as well be a scenario that was left out.
_MOST_MISSING = 2e-3
_COMMON_DENOMINATOR = 12


def summing_to_one(frame: pd.DataFrame, table: str, faults: Faults) -> Array:
    chances = frame.probability.to_numpy()
    if np.isnan(chances).all() and not any(faults.touch(table, row) for row in frame.index):
        cause = f"none is given, so each is 1/{len(chances)}"
        faults.warn(table, None, "probability", cause)
        return np.full(len(chances), 1 / len(chances))
    faults.flag(frame, np.isnan(chances), "probability", "it is empty")
    total = chances.sum()
    if not abs(total - 1) > PROBABILITY_TOLERANCE:
        return chances
    if (exact := _before_rounding(chances)) is None:
        faults.add(table, None, "probability", f"they sum to {total:.8g}, not 1")
        return chances
    faults.note(
        table,
        "probability",
        f"they were rounded and sum to {total:.8g}, so they are made to sum to 1",
    )
    return exact


def _before_rounding(chances: Array) -> Array | None:
    places = next((d for d in range(12) if np.allclose(chances.round(d), chances, 0, 1e-13)), 12)
    step, missing = 10.0**-places, abs(chances.sum() - 1)
    if places < 2:
        return None
    for parts in sorted({len(chances), *range(2, _COMMON_DENOMINATOR + 1)}):
        exact = (chances * parts).round() / parts
        is_rounded = (np.abs(exact - chances) <= step / 2 + 1e-13) | (
            np.abs(exact - chances - step / 2) < step / 2 - 1e-13
        )
        if np.isclose(exact.sum(), 1) and is_rounded.all() and (exact > 0).all():
            return exact
    most = min(len(chances) * step / 2, _MOST_MISSING, chances[chances > 0].min(initial=1) / 10)
    return chances / chances.sum() if missing <= most + 1e-13 else None

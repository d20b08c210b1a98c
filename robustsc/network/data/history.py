"""The table `samples` as joint observations of demand."""

import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.tables.faults import Faults


def joint_samples(rows: pd.DataFrame, series: Array, names: Array) -> Array:
    """Observations by series, where `series` is that of each row, and `names` are theirs.

    The rows of one `period` are one observation. Without periods, rows pair up in their order.
    """
    faults, is_dated = Faults(), (rows.period != "").to_numpy()
    if is_dated.any():
        cause = "it is empty, but other rows have periods; give all a period, or none"
        faults.flag(rows, ~is_dated, "period", cause)
        observation = pd.factorize(rows.period)[0]
        is_repeated = pd.Index(observation * len(names) + series).duplicated()
        cause = "{market!r} has the period {period!r} twice; keep one row, or add them up"
        faults.flag(rows, is_repeated & is_dated, "period", cause)
        faults.raise_any()
    else:
        observation = rows.groupby(series).cumcount().to_numpy()
    samples = np.full((observation.max() + 1, len(names)), np.nan)
    samples[observation, series] = rows.quantity
    for lacking in np.flatnonzero(np.isnan(samples).any(axis=0)):
        gap = np.isnan(samples[:, lacking]).argmax()
        row = (observation == gap).argmax()
        lack = f"no row for {rows.period.iloc[row]!r}" if is_dated.any() else f"only {gap} rows"
        cause = (
            f"{names[lacking]!r} has {lack}, so this row of {names[series[row]]!r} is part of no "
            "joint sample; give every market the same periods"
        )
        faults.add("samples", rows.index[row], "period", cause)
    faults.raise_any()
    return samples

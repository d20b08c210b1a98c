"""Why no chain can deliver the least fill rate."""

from itertools import pairwise

import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.games.diagnosis import Change, conflict_table
from robustsc.games.opportunistic.arrays import Arrays, picked


def conflicts(arrays: Arrays, allowed: list[Array], demand: float) -> pd.DataFrame:
    """Under every split, a chain of `allowed` partners is feasible if each can handle βD."""
    least = arrays.min_fill_rate * demand
    chain = _nearest_chain(arrays, allowed, least)
    partners = picked(arrays.names, chain)
    changes = [
        Change("open", name, 0, 1)
        for name, own, k in zip(partners, allowed, chain, strict=True)
        if not own[k]
    ]
    changes += [
        Change("route", " → ".join(ends), 0, 1)
        for ends, cost, link in zip(
            pairwise(partners), arrays.alliance_cost, pairwise(chain), strict=True
        )
        if np.isinf(cost[link])
    ]
    changes += [
        Change("capacity", name, own[k], least)
        for name, own, k in zip(partners, arrays.capacity, chain, strict=True)
        if own[k] < least
    ]
    supply = arrays.restricted(allowed).most_supplied().max()
    if not 0 <= supply < least:
        return conflict_table([changes])
    rate = supply / demand
    rate = np.nextafter(rate, 0) if rate * demand > supply else rate
    return conflict_table([changes, [Change("min_fill_rate", "", arrays.min_fill_rate, rate)]])


def _nearest_chain(arrays: Arrays, allowed: list[Array], least: float) -> list[int]:
    """The fewest partners that are not allowed, then missing routes, then the least shortfall."""
    weight = len(arrays.names) + 1
    defects = [
        weight**2 * ~own + (least - capacity).clip(min=0) / (least or 1)
        for own, capacity in zip(allowed, arrays.capacity, strict=True)
    ]
    labels, steps = defects[0], []
    for alliance, defect in zip(arrays.alliance_cost, defects[1:], strict=True):
        reach = labels[:, None] + weight * np.isinf(alliance)
        steps.append(reach.argmin(axis=0))
        labels = reach.min(axis=0) + defect
    chain = [int(labels.argmin())]
    for before in reversed(steps):
        chain.insert(0, int(before[chain[0]]))
    return chain

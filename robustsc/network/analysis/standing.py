"""The design that a question about failures is asked of."""

import numpy as np
import pandas as pd

from robustsc.network.data.form import Choice
from robustsc.network.data.structure import Structure
from robustsc.network.data.tables import structure_of
from robustsc.network.model import Network
from robustsc.network.result.given import Given, choice_of
from robustsc.parallel import series

_EVERYTHING = (
    "no design was given, so every candidate is open at its greatest capacity and every lane is "
    "signed, with no fortification and no emergency stock"
)


def standing_choice(network: Network, design: Given | None) -> Choice:
    """Every decision. Those that a design leaves out are optimised, as by `Network.evaluate`."""
    structure = structure_of(network)
    if design is None:
        return _everything(structure)
    choice = choice_of(design, structure)
    if not any(np.isnan(part).any() for part in choice.values()):
        return choice
    with series():
        return choice_of(network.evaluate(design), structure)


def assumptions(structure: Structure, design: Given | None, period: int | None = None) -> list[str]:
    notes = [_EVERYTHING] if design is None and has_choices(structure) else []
    if period is not None and len(structure.periods) > 1:
        notes.append(f"demand and capacity are those of period {structure.periods.name[period]}")
    return notes


def has_choices(structure: Structure) -> bool:
    sites = structure.sites
    is_chosen = (sites.status == "candidate") | sites.has_sizes | sites.buys_capacity
    is_chosen |= sites.can_be_fortified
    return bool(is_chosen.any() or len(structure.contracts) or len(structure.stocks))


def _everything(structure: Structure) -> Choice:
    """Capacity that may be bought without a limit is left open: it is as much as is of use."""
    sites = structure.sites
    is_open = 1.0 * (sites.status != "closed")
    rank = pd.Series(sites.size_capacity).groupby(sites.size_site).rank("first", ascending=False)
    most = np.where(np.isfinite(sites.capacity), sites.capacity, np.nan)
    return {
        "open": is_open,
        "size": (rank.to_numpy() <= sites.max_sizes[sites.size_site]) * is_open[sites.size_site],
        "capacity": np.where(sites.buys_capacity & (is_open > 0), most, 0),
        "stock": np.zeros(len(structure.stocks)),
        "lane": is_open[structure.contracts.origin],
        "fortified": 0 * is_open,
    }

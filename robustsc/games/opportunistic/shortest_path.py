"""The exact method: a shortest path through the echelons for each volume that can be optimal."""

import numpy as np

from robustsc._checks import Array
from robustsc.games.opportunistic.web import Stakes


def best_chain(stakes: Stakes) -> tuple[list[int], float] | None:
    """Cost is linear in the volume, so that is the least allowed, demand, or a capacity between."""
    least = stakes.web.min_fill_rate * stakes.demand
    volumes = np.unique(np.concatenate([[least], *stakes.web.capacity]).clip(least, stakes.demand))
    cost, chain, volume = min((*_cheapest(stakes, volume), volume) for volume in volumes)
    return (chain, float(volume)) if cost < np.inf else None


def _cheapest(stakes: Stakes, volume: float) -> tuple[float, list[int]]:
    """Two rows of labels: the cheapest path, and the cheapest that cannot supply any more."""
    web, steps = stakes.web, []
    labels: Array = np.array([[0.0], [np.inf]])
    for echelon, capacity in enumerate(web.capacity):
        link = (
            web.alliance_cost[echelon - 1] + volume * web.transport_cost[echelon - 1]
            if echelon
            else np.zeros((1, len(capacity)))
        )
        reach = labels[:, :, None] + link
        before, labels = reach.argmin(axis=1), reach.min(axis=1)
        limiting = np.minimum(capacity, stakes.demand) == volume
        before[1, limiting], labels[1, limiting] = before[0, limiting], labels[0, limiting]
        labels += np.where(capacity >= volume, volume * web.unit_cost[echelon], np.inf)
        steps.append((before, limiting))
    allowed = (stakes.least <= volume) & (volume <= stakes.most)
    total = np.where(stakes.takes_all, labels[1], labels[0]) + stakes.retail_cost(volume)
    total = np.where(allowed, total, np.inf)
    chain = [int(total.argmin())]
    row = int(stakes.takes_all[chain[0]])
    for before, limiting in reversed(steps[1:]):
        previous = int(before[row, chain[0]])
        row = 0 if limiting[chain[0]] else row
        chain.insert(0, previous)
    return float(total.min()), chain

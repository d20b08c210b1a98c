"""The demands that can be realised together: as draws, and as cells that cover them all.

Markets are independent, except that those with a dated history all take one date in each period.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from robustsc._checks import Array
from robustsc.network.data.arrays.ambiguous_demand import joint_samples
from robustsc.network.data.graph.topology import Topology

# Cells are evenly spaced in the normal score up to here, and one more holds each tail.
_WIDEST_SCORE = 5.0


def dated_history(network: Topology) -> Array:
    """Dates by demand points, with NaN at the points that have no dated history."""
    rows, markets = network.frames["samples"], network.markets
    key = ["market", "product"]
    rows = rows[(rows.period != "").groupby([rows[each] for each in key]).transform("any") > 0]
    series = pd.MultiIndex.from_frame(rows[key]).unique()
    if len(series) < 2:
        return np.full((1, len(markets)), np.nan)
    own = series.get_indexer(pd.MultiIndex.from_frame(rows[key]))
    names = np.array([", ".join(filter(None, each)) for each in series], dtype=object)
    samples = np.pad(joint_samples(rows, own, names), ((0, 0), (0, 1)), constant_values=np.nan)
    points = [network.sites.name[markets.site], network.products[markets.product]]
    return samples[:, series.get_indexer(pd.MultiIndex.from_arrays(points))]


def draw_demand(network: Topology, pattern: Array, rng: np.random.Generator) -> Array:
    """A row of demand for each entry of `pattern`."""
    markets, history = network.markets, dated_history(network)
    chances = rng.uniform(1e-12, 1, (len(pattern), len(markets)))
    date = rng.integers(len(history), size=(len(pattern), len(network.periods)))
    past = history[date[:, markets.period], np.arange(len(markets))]
    is_dated = markets.is_sampled[pattern] & ~np.isnan(past)
    return np.where(is_dated, past, markets.demand[pattern].quantile(chances))


@dataclass(frozen=True)
class DemandCells:
    """The uncertain demand of one pattern, in independent blocks that each take one of their cells.

    A block is one point, or the dated points of one period.

    Attributes
    ----------
    points, block
        The uncertain points, and the block of each.
    chance
        Blocks by cells. Some cells only fill up a row, and have no chance.
    demand
        Points by cells: the mean within each.
    is_dated
        For each of `points`.
    """

    points: Array
    block: Array
    chance: Array
    demand: Array
    is_dated: Array

    @classmethod
    def of(cls, network: Topology, pattern: int, count: int) -> Self:
        """With `count` cells for each point that is on its own."""
        markets, history = network.markets, dated_history(network)
        points = np.flatnonzero(markets.is_uncertain[pattern])
        is_dated = markets.is_sampled[pattern, points] & ~np.isnan(history[0, points])
        own = np.where(is_dated, markets.period[points], len(network.periods) + points)
        _, first, block = np.unique(own, return_index=True, return_inverse=True)
        count, dates = count * (not is_dated.all()), len(history) * is_dated.any()
        chance, demand = np.zeros((2, len(points), max(count, dates, 1)))
        if dates:
            chance[is_dated, :dates] = 1 / dates
            demand[is_dated, :dates] = history[:, points[is_dated]].T
        if count:
            alone = markets.demand[np.array(pattern), points[~is_dated]]
            scores = np.linspace(-_WIDEST_SCORE, _WIDEST_SCORE, count - 1)[:, None]
            edges = alone.quantile(special.ndtr(scores) + 0 * alone.mean)
            below = alone.cdf(edges)
            mass = np.diff(below, axis=0, prepend=0, append=1).clip(min=0)
            moments = edges * below - alone.expected_leftover(edges)
            moment = np.diff(moments, axis=0, prepend=0, append=alone.mean[None])
            ends = np.pad(edges, ((1, 1), (0, 0)), constant_values=((-np.inf, np.inf), (0, 0)))
            means = (moment / np.where(mass > 0, mass, 1)).clip(ends[:-1], ends[1:])
            chance[~is_dated, :count], demand[~is_dated, :count] = mass.T, means.T
        return cls(points, block, chance[first], demand, is_dated)

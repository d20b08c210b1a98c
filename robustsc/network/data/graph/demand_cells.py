"""The joint distribution of demand: random draws from it, and its discretisation into cells.

Markets are independent, except that those with a dated history all take their demand from the same
date in each period.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from robustsc._checks import Array
from robustsc.network.data.arrays.ambiguous_demand import joint_samples
from robustsc.network.data.graph.topology import Topology

# The edges of the cells are evenly spaced in the standard normal score, from minus this number to
# plus it. One more cell at each end holds the tail beyond.
_WIDEST_SCORE = 5.0


def dated_history(network: Topology) -> Array:
    """The observed demand as dates by demand points, with NaN at points without a dated history.

    A dated history is a market's rows of the table `samples` for one product, if they name periods.
    With fewer than two of them there is no dependence to keep, and the result is one row of NaN.
    """
    rows, markets = network.frames["samples"], network.markets
    key = ["market", "product"]
    rows = rows[(rows.period != "").groupby([rows[each] for each in key]).transform("any") > 0]
    series = pd.MultiIndex.from_frame(rows[key]).unique()
    if len(series) < 2:
        return np.full((1, len(markets)), np.nan)
    row_series = series.get_indexer(pd.MultiIndex.from_frame(rows[key]))
    names = np.array([", ".join(filter(None, each)) for each in series], dtype=object)
    samples = np.pad(
        joint_samples(rows, row_series, names), ((0, 0), (0, 1)), constant_values=np.nan
    )
    points = [network.sites.name[markets.site], network.products[markets.product]]
    return samples[:, series.get_indexer(pd.MultiIndex.from_arrays(points))]


def draw_demand(network: Topology, pattern: Array, rng: np.random.Generator) -> Array:
    """A random draw of the demand at every demand point, with a row for each entry of `pattern`.

    A pattern is one version of the demand table. Points whose samples have dates all take their
    demand from one random date in each period, which keeps their correlation.
    """
    markets, history = network.markets, dated_history(network)
    chances = rng.uniform(1e-12, 1, (len(pattern), len(markets)))
    date = rng.integers(len(history), size=(len(pattern), len(network.periods)))
    past = history[date[:, markets.period], np.arange(len(markets))]
    is_dated = markets.is_sampled[pattern] & ~np.isnan(past)
    return np.where(is_dated, past, markets.demand[pattern].quantile(chances))


@dataclass(frozen=True)
class DemandCells:
    """The uncertain demand of one pattern, as independent blocks with discrete outcomes (cells).

    A pattern is one version of the demand table. A block is one demand point, or all the points of
    one period that have a dated history (samples with dates). The cells of the first kind are
    intervals of demand, and those of the second are dates.

    Attributes
    ----------
    points, block
        The uncertain points, and the block of each.
    chance
        The probabilities, as blocks by cells. Cells that only pad a row have probability zero.
    demand
        The mean demand within each cell, as `points` by cells.
    is_dated
        Whether each of `points` has a dated history.
    """

    points: Array
    block: Array
    chance: Array
    demand: Array
    is_dated: Array

    @classmethod
    def of(cls, network: Topology, pattern: int, count: int) -> Self:
        """Discretise the demand of one `pattern` (a version of the demand table).

        A point whose samples have dates gets a cell for each date. Any other uncertain point gets
        `count` intervals of demand.
        """
        markets, history = network.markets, dated_history(network)
        points = np.flatnonzero(markets.is_uncertain[pattern])
        is_dated = markets.is_sampled[pattern, points] & ~np.isnan(history[0, points])
        block_key = np.where(is_dated, markets.period[points], len(network.periods) + points)
        _, first, block = np.unique(block_key, return_index=True, return_inverse=True)
        count, dates = count * (not is_dated.all()), len(history) * is_dated.any()
        chance, demand = np.zeros((2, len(points), max(count, dates, 1)))
        if dates:
            chance[is_dated, :dates] = 1 / dates
            demand[is_dated, :dates] = history[:, points[is_dated]].T
        if count:
            independent = markets.demand[np.array(pattern), points[~is_dated]]
            scores = np.linspace(-_WIDEST_SCORE, _WIDEST_SCORE, count - 1)[:, None]
            edges = independent.quantile(special.ndtr(scores) + 0 * independent.mean)
            below = independent.cdf(edges)
            mass = np.diff(below, axis=0, prepend=0, append=1).clip(min=0)
            moments = edges * below - independent.expected_leftover(edges)
            moment = np.diff(moments, axis=0, prepend=0, append=independent.mean[None])
            ends = np.pad(edges, ((1, 1), (0, 0)), constant_values=((-np.inf, np.inf), (0, 0)))
            means = (moment / np.where(mass > 0, mass, 1)).clip(ends[:-1], ends[1:])
            chance[~is_dated, :count], demand[~is_dated, :count] = mass.T, means.T
        return cls(points, block, chance[first], demand, is_dated)

"""Least volumes, and how much of each capacity on their way they count on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._arrays import incidence, pairs
from robustsc._checks import Array
from robustsc.network.data.arcs import TIER, weighted
from robustsc.network.data.form import Resources
from robustsc.network.data.structure import Structure
from robustsc.network.data.ways import Ways


@dataclass(frozen=True)
class LeastVolumes:
    """Each is that of a site, size or lane in one period.

    Attributes
    ----------
    counts
        Volumes by activities: what a unit of each counts for.
    sizes
        Volumes by the sizes that ask for them.
    """

    structure: Structure
    least: Array
    period: Array
    counts: sp.csr_array
    sizes: sp.csr_array

    @classmethod
    def of(cls, structure: Structure, families: Sequence[Resources]) -> Self:
        arcs, sites = structure.arcs, structure.sites
        least = np.concatenate([each.limits.values for each in families if each.limits])
        period = np.concatenate([each.period for each in families])
        use = -sp.hstack([each.use for each in families], format="csr")
        # A tier's own activity moves no goods; those of its site's throughput do.
        throughput, is_tier = structure.in_each_period(structure.throughput), arcs.kind == TIER
        place = np.where(is_tier, arcs.period * len(sites) + arcs.origin, -1)
        use = weighted(use, ~is_tier) + throughput @ (incidence(place, throughput.shape[1]).T @ use)
        sizes = [
            each.capacity.terms.get("size", sp.csr_array((len(each), len(sites.size_site))))
            for each in families
        ]
        return cls(structure, least, period, sp.csr_array(use.T), -sp.vstack(sizes, "csr").sign())

    def shares_needed(self, ways: Ways, rows: Resources) -> pd.DataFrame:
        """The share of each capacity that is `enough` for a `volume` and those that compete.

        A capacity's `place` is its part in its period, as `parts_passed` counts them.
        """
        assert rows.limits is not None and rows.exposure is not None and rows.period is not None
        use = weighted(rows.use, self.structure.arcs.kind != TIER)
        volume, row = ways.meet(use).nonzero()
        hit, part = rows.exposure.parts[rows.exposure.group[row]].nonzero()
        need = self._needs(ways, use, volume, row)[hit] if len(row) else np.zeros(0)
        volume, row = volume[hit], row[hit]
        capacity = rows.limits.values[row]
        if "capacity" in rows.capacity.terms:
            capacity = np.minimum(capacity, self._least_chosen(volume, part, need))
        enough = np.divide(need, capacity, out=np.full(len(need), np.inf), where=capacity > 0)
        place = rows.period[row] * self.structure.scenarios.share.shape[1] + part
        return pd.DataFrame({"volume": volume, "place": place, "enough": enough})

    def _needs(self, ways: Ways, use: sp.csr_array, volume: Array, row: Array) -> Array:
        """For each `volume`, what it and those that compete with it may `use` of a `row`."""
        goods, markets = self.structure.goods, self.structure.markets
        rates, units = self._by_product(use), self._by_product(self.counts.T.power(-1)).tocoo()
        # A volume may be met with any one of its products, with what goes into it or comes of it.
        each = sp.eye_array(len(goods), format="csr")
        parts = goods.with_components(each)
        made = goods.with_components(goods.with_what_they_make(each))
        for_a_unit = sp.csr_array(rates @ (parts + made - made.multiply(parts > 0)))
        pair, k = pairs(volume, units.row)
        alone = np.zeros(len(row))
        np.maximum.at(alone, pair, units.data[k] * for_a_unit[row[pair], units.col[k]])
        alone *= self.least[volume]

        # Volumes that are on each other's way count the same goods, and so do not compete.
        needs = sp.csr_array((alone, (volume, row)), (len(self.least), use.shape[1]))
        in_series = ways.meet(sp.csr_array(ways.own.T)) @ needs
        together = alone + needs.sum(axis=0)[row] - in_series[volume, row]
        # Candidates compete only as far as the markets can take their goods.
        sold = np.zeros((len(self.structure.periods), len(goods)))
        np.add.at(sold, (markets.period, markets.product), self.structure.most.max(axis=0))
        ample = rates @ goods.with_components(sold.max(axis=0))
        return np.maximum(alone, np.minimum(together, ample[row]))

    def _least_chosen(self, volume: Array, site: Array, need: Array) -> Array:
        """The least capacity with which a design could give a `site` what a `volume` needs."""
        sites = self.structure.sites
        pair, size = pairs(site, sites.size_site)
        capacity, fits = np.full(len(site), np.inf), sites.size_capacity[size] >= need[pair]
        np.minimum.at(capacity, pair[fits], sites.size_capacity[size[fits]])
        is_exact = sites.buys_capacity[site] | (sites.has_sizes & (sites.max_sizes > 1))[site]
        own = np.zeros(len(site))
        if len(pair):
            is_asked = self.sizes[volume[pair], size] > 0
            np.add.at(own, pair[is_asked], sites.size_capacity[size[is_asked]])
        return np.select([is_exact & np.isinf(capacity), own > 0], [need, own], capacity)

    def _by_product(self, by_activity: sp.csr_array) -> sp.csr_array:
        """Its columns by products: the greatest entry among the activities of each product."""
        entries, structure = by_activity.tocoo(), self.structure
        keys = [entries.col, structure.arcs.product[entries.row]]
        most = pd.Series(entries.data).groupby(keys).max()
        where = most.index.get_level_values(0), most.index.get_level_values(1)
        return sp.csr_array((most.to_numpy(), where), (by_activity.shape[1], len(structure.goods)))

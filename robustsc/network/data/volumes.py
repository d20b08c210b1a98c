"""Least volumes, and how much of each capacity on their way they count on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._arrays import incidence, pairs
from robustsc._checks import Array
from robustsc.network.data.arcs import HOLD, TIER, WRITE_OFF, weighted
from robustsc.network.data.form import Resources
from robustsc.network.data.structure import Structure
from robustsc.network.data.ways import Ways


@dataclass(frozen=True)
class LeastVolumes:
    """Each is that of a site, size or lane in one period. Each matrix has a row for each.

    Attributes
    ----------
    counts
        By activities: what a unit of each counts for.
    sizes
        By sizes: those that ask for it.
    site, ends
        By sites: its own, or else those at the ends of its lane.
    """

    structure: Structure
    least: Array
    period: Array
    counts: sp.csr_array
    sizes: sp.csr_array
    site: sp.csr_array
    ends: sp.csr_array

    @classmethod
    def of(cls, structure: Structure, families: Sequence[Resources]) -> Self:
        arcs, sites, contracts = structure.arcs, structure.sites, structure.contracts
        least = np.concatenate([each.limits.values for each in families if each.limits])
        period = np.concatenate([each.period for each in families])
        use = -sp.hstack([each.use for each in families], format="csr")
        # A tier's own activity moves no goods; those of its site's throughput do.
        throughput, is_tier = structure.in_each_period(structure.throughput), arcs.kind == TIER
        place = np.where(is_tier, arcs.period * len(sites) + arcs.origin, -1)
        use = weighted(use, ~is_tier) + throughput @ (incidence(place, throughput.shape[1]).T @ use)

        def asked_by(kind: str, count: int) -> sp.csr_array:
            own = [
                each.capacity.terms.get(kind, sp.csr_array((len(each), count))) for each in families
            ]
            return -sp.vstack(own, format="csr").sign()

        sizes = asked_by("size", len(sites.size_site))
        site = asked_by("open", len(sites)) + sizes @ incidence(sites.size_site, len(sites))
        ends = incidence(np.column_stack([contracts.origin, contracts.destination]), len(sites))
        ends = asked_by("lane", len(contracts)) @ ends
        return cls(structure, least, period, sp.csr_array(use.T), sizes, site.sign(), ends)

    def claims(self, ways: Ways, rows: Resources) -> pd.DataFrame:
        """A row for each `volume` and each capacity on its way.

        Its `place` is as `parts_passed` counts them. `enough` is the share of the capacity that the
        volume and its rivals need, and `carries` the greatest share of the volume that it takes.
        """
        assert rows.limits is not None and rows.exposure is not None and rows.period is not None
        use = weighted(rows.use, self.structure.arcs.kind != TIER)
        volume, row = ways.meet(use).nonzero()
        if not len(row):
            return pd.DataFrame({"volume": volume, "place": row, "enough": 0.0, "carries": 1.0})
        rates = self._by_product(use)
        least, most = self._use_alone(rates, volume, row)
        hit, part = rows.exposure.parts[rows.exposure.group[row]].nonzero()
        need = self._with_rivals(rates, most, volume, row, rows)[hit]
        volume, row, least = volume[hit], row[hit], least[hit]
        capacity = greatest = rows.limits.values[row]
        if "capacity" in rows.capacity.terms:
            capacity = np.minimum(greatest, np.maximum(need, self._least_chosen(volume, part)))
        columns = {
            "volume": volume,
            "place": rows.period[row] * self.structure.scenarios.share.shape[1] + part,
            "enough": np.divide(need, capacity, out=np.full(len(row), np.inf), where=capacity > 0),
            "carries": np.divide(greatest, least, out=np.ones(len(row)), where=greatest < least),
        }
        return pd.DataFrame(columns)

    def _use_alone(self, rates: sp.csr_array, volume: Array, row: Array) -> tuple[Array, Array]:
        """The least and the most that each `volume` uses of a `row`, if all its goods pass there.

        It may be met with any one of its products, with what goes into that or comes of it.
        """
        goods, units = self.structure.goods, self._by_product(self.counts.T.power(-1)).tocoo()
        each = sp.eye_array(len(goods), format="csr")
        parts = goods.with_components(each)
        made = goods.with_components(goods.with_what_they_make(each))
        for_a_unit = sp.csr_array(rates @ (parts + made - made.multiply(parts > 0)))
        pair, k = pairs(volume, units.row)
        use = self.least[volume[pair]] * units.data[k] * for_a_unit[row[pair], units.col[k]]
        found = pd.Series(use[use > 0]).groupby(pair[use > 0]).agg(["min", "max"])
        least, most = found.reindex(range(len(row)), fill_value=0).to_numpy().T
        return least, most

    def _with_rivals(
        self, rates: sp.csr_array, alone: Array, volume: Array, row: Array, rows: Resources
    ) -> Array:
        """A site's volume counts the same goods as those of its lanes, so they are no rivals."""
        assert rows.exposure is not None
        structure, site, ends = self.structure, self.site, self.ends
        # The volume of the very site that is hit counts whatever any other takes of it.
        hit = rows.exposure.parts[rows.exposure.group[row]][:, : site.shape[1]]
        is_own = site[volume].multiply(hit).sum(axis=1) > 0
        claimed = sp.csr_array((alone * ~is_own, (volume, row)), (len(self.least), len(rows)))
        at_sites = site.T @ claimed
        shared = site @ (at_sites + ends.T @ claimed) + ends @ at_sites
        shared += weighted(claimed, ends.sum(axis=1) > 0)
        need = alone + (claimed.sum(axis=0)[row] - shared[volume, row]).clip(min=0) * ~is_own
        if np.isin(structure.arcs.kind, (HOLD, WRITE_OFF)).any():
            return need
        # Where goods can only be sold, no design signs for more than the markets take.
        markets, sold = structure.markets, np.zeros((len(structure.periods), len(structure.goods)))
        np.add.at(sold, (markets.period, markets.product), structure.most.max(axis=0))
        ample = rates @ structure.goods.with_components(sold.max(axis=0))
        return np.maximum(alone, np.minimum(need, ample[row]))

    def _least_chosen(self, volume: Array, site: Array) -> Array:
        """The least capacity that a design which meets a `volume` could choose for a `site`."""
        sites = self.structure.sites
        least = np.where(sites.buys_capacity[site], 0, np.inf)
        pair, size = pairs(site, sites.size_site)
        if len(pair):
            own, at = volume[pair], site[pair]
            is_only = (self.site[own, at] > 0) & (sites.max_sizes[at] == 1)
            is_other = (self.sizes.sum(axis=1)[own] > 0) & (self.sizes[own, size] == 0)
            fits = ~(is_only & (is_other | (sites.size_capacity[size] < self.least[own])))
            np.minimum.at(least, pair[fits], sites.size_capacity[size[fits]])
        return least

    def _by_product(self, by_activity: sp.csr_array) -> sp.csr_array:
        """Its columns by products: the greatest entry among the activities of each product."""
        entries, structure = by_activity.tocoo(), self.structure
        keys = [entries.col, structure.arcs.product[entries.row]]
        most = pd.Series(entries.data).groupby(keys).max()
        where = most.index.get_level_values(0), most.index.get_level_values(1)
        return sp.csr_array((most.to_numpy(), where), (by_activity.shape[1], len(structure.goods)))

"""Least volumes, and how much of each capacity on their way they count on.

The ways by which the goods of some activities come and go on.

The failures that can keep goods from a least volume, and by how much they lower it.

A site or link on its way that is wholly down lifts it. One that is partly down lowers it pro rata,
as far as what is left is too little for all the least volumes that may count on it, and by no more
than the capacity that is lost.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from robustsc._arrays import filled, incidence, pairs, positions
from robustsc._checks import Array
from robustsc.network.data.graph.arcs import (
    DRAW,
    HOLD,
    MAKE,
    OPEN_WITH,
    SHIP,
    TIER,
    WRITE_OFF,
    weighted,
)
from robustsc.network.data.graph.general_form import Excuses, Exposure, Linear, Resources
from robustsc.network.data.graph.structure import Structure


@dataclass(frozen=True)
class Ways:
    """Each matrix but `takes` and `brings` has a row for each set of activities.

    Attributes
    ----------
    own
        By activities: those of the set.
    before, after
        By nodes: those that its goods come by, and go on by. A plant that lacks one component stops
        taking the others, so the ways of those count as well.
    takes, brings
        Activities by nodes.
    """

    own: sp.csr_array
    before: sp.csr_array
    after: sp.csr_array
    takes: sp.csr_array
    brings: sp.csr_array

    @classmethod
    def direct(cls, structure: Structure, own: sp.csr_array, runs: Array) -> Self:
        """In the very periods in which the goods pass, if they are held nowhere.

        `runs` says which activities have any capacity. Lanes on a cycle count as taking no time, or
        every earlier period would be on the way.
        """
        arcs, nodes, width = structure.arcs, structure.balances, len(structure.goods)
        moves, count = runs & (arcs.kind != HOLD), len(structure.sites) * width
        key = nodes.period * count + nodes.site * width + nodes.product
        ends = np.append(key, -1)[nodes.gives]
        ends -= is_on_cycle(structure) * arcs.transit * count
        takes = nodes.takes @ incidence(key, len(structure.periods) * count)
        brings = incidence(ends, takes.shape[1])
        return cls._of(structure, own, weighted(takes, moves), weighted(brings, moves))

    @classmethod
    def at_any_time(cls, structure: Structure, own: sp.csr_array, runs: Array) -> Self:
        nodes, width = structure.balances, len(structure.goods)
        places = incidence(nodes.site * width + nodes.product, len(structure.sites) * width)
        takes, brings = (weighted(each @ places, runs) for each in (nodes.takes, nodes.brings))
        return cls._of(structure, own, takes, brings)

    @classmethod
    def _of(
        cls, structure: Structure, own: sp.csr_array, takes: sp.csr_array, brings: sp.csr_array
    ) -> Self:
        after = _reached(own @ brings, takes.T @ brings)
        beside = (after @ (weighted(takes, structure.arcs.kind == MAKE).T @ takes)).sign()
        before = _reached(own @ takes + beside - beside.multiply(after), brings.T @ takes)
        return cls(own, before, after, takes, brings)

    def meet(self, marked: sp.csr_array) -> sp.csr_array:
        """For each set and each column of `marked` activities, 1 if one of them is on its way."""
        met = self.own @ marked + self.after @ (self.takes.T @ marked)
        met += self.before @ (self.brings.T @ marked)
        return sp.csr_array(met > 0).astype(float)

    def meet_any(self, is_marked: Array) -> Array:
        return self.meet(sp.csr_array(1.0 * is_marked[:, None])).sum(axis=1) > 0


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


def is_on_cycle(structure: Structure) -> Array:
    """For each activity, whether it ships goods to a site from which they could come back."""
    arcs, width = structure.arcs, len(structure.goods)
    passes = (arcs.kind == SHIP) & (structure.balances.gives >= 0)
    start, end = (each * width + arcs.product for each in (arcs.origin, arcs.destination))
    shape = (len(structure.sites) * width,) * 2
    lanes = sp.csr_array((np.ones(passes.sum()), (start[passes], end[passes])), shape)
    component = connected_components(lanes, connection="strong")[1]
    return passes & (component[start] == component[end])


def parts_passed(structure: Structure) -> sp.csr_array:
    """Activities by the sites, then links, in each period. Goods reach the last site on arrival."""
    arcs, count = structure.arcs, structure.scenarios.share.shape[1]
    is_last = np.arange(arcs.stops.shape[1]) == arcs.length[:, None] - 1
    period = arcs.period[:, None] + (arcs.transit * (arcs.kind != HOLD))[:, None] * is_last
    stops = np.where(arcs.stops >= 0, period * count + arcs.stops, -1)
    no_sites = sp.csr_array((len(arcs), len(structure.sites)))
    links = structure.in_each_period(sp.hstack([no_sites, structure.link_use], format="csr"))
    return incidence(stops, links.shape[1]) + links


def _reached(start: sp.csr_array, step: sp.csr_array) -> sp.csr_array:
    reached = frontier = sp.csr_array(start > 0)
    while (frontier := sp.csr_array(frontier @ step > 0) > reached).nnz:
        reached = reached + frontier
    return reached.astype(float)


def with_excuses(structure: Structure, families: Sequence[Resources]) -> list[Resources]:
    """`families` have a row for each period. The least volumes among them get their excuses."""
    own = [k for k, each in enumerate(families) if each.limits and each.limits.kind == "min_volume"]
    found = list(families)
    if not own or not structure.scenarios.is_disrupted.any():
        return found
    volumes = LeastVolumes.of(structure, [families[k] for k in own])
    capacities = [each for each in families if each.limits and each.exposure]
    hits, first = _hits(structure, volumes, capacities), 0
    for k in own:
        rows = volumes.least[first : first + len(families[k])]
        hit = hits.assign(volume=hits.volume - first).query(f"0 <= volume < {len(rows)}")
        excuses = tuple(_excuses(structure, rows, *each) for each in hit.groupby("rule"))
        found[k], first = replace(families[k], excuses=excuses), first + len(rows)
    return found


def _hits(
    structure: Structure, volumes: LeastVolumes, capacities: Sequence[Resources]
) -> pd.DataFrame:
    """Each `part` whose failure in a `period` reaches a `volume`, as `LeastVolumes.claims` has it.

    The `rule` is `struck` where the volume may live on stock, or on goods that go round a cycle of
    lanes, and so feels any earlier failure.
    """
    count, own = structure.scenarios.share.shape[1], volumes.counts.sign()
    runs = np.ones(len(structure.arcs), dtype=bool)
    for rows in capacities:
        runs &= rows.use @ (rows.limits.values == 0) == 0  # type: ignore[union-attr]
    direct, ways = Ways.direct(structure, own, runs), Ways.at_any_time(structure, own, runs)
    volume, place = direct.meet(passed := parts_passed(structure)).nonzero()
    whole = pd.DataFrame({"volume": volume, "place": place, "enough": 0.0, "carries": 1.0})
    # Capacities matter only to a partial loss, and to whether a volume lives on stock.
    is_partial = structure.scenarios.least_positive < 1
    weighed = capacities if is_partial.any() or structure.carries_over else []
    hits = pd.concat([whole, *(volumes.claims(direct, each) for each in weighed)])
    # A failure further on is known only once it has started.
    period = np.minimum(hits.place // count, volumes.period[hits.volume])
    hits = hits.assign(part=hits.place % count, period=period, rule="standby")

    if structure.carries_over:
        lingers = _may_live_on_stock(structure, ways, runs, hits.volume[hits.enough > 1])
        lingers |= ways.meet_any(is_on_cycle(structure) & (structure.arcs.transit > 0))
        parts = passed @ incidence(np.arange(passed.shape[1]) % count, count)
        volume, part = weighted(ways.meet(parts), lingers).nonzero()
        most = hits.groupby(["volume", "part"], as_index=False).enough.max()
        earlier = pd.DataFrame({"volume": volume, "part": part}).merge(most, how="left")
        earlier = earlier.assign(period=volumes.period[volume], rule="struck", carries=1.0)
        hits = pd.concat([hits[~lingers[hits.volume]], earlier.fillna({"enough": 1.0})])

    hits = hits[structure.scenarios.share.min(axis=0)[hits.part] < 1]
    # Capacities that each carry only some of a volume lie side by side, and so add up.
    keys = ["rule", "volume", "period", "part", "is_small"]
    hits = hits.assign(is_small=hits.carries < 1).groupby(keys, as_index=False)
    hits = hits.agg({"enough": "max", "carries": "sum"})
    is_partial = is_partial[hits.part]
    hits = hits.assign(enough=hits.enough.clip(upper=1) * is_partial)[is_partial | ~hits.is_small]
    return hits.merge(_gates(structure, volumes, ways), how="left")


def _gates(structure: Structure, volumes: LeastVolumes, ways: Ways) -> pd.DataFrame:
    """The one decision, if there is one, without which no goods pass between a part and a volume.

    A `gate` is a site to open or, counted after those, a lane to sign.
    """
    arcs, sites, count = structure.arcs, structure.sites, structure.scenarios.share.shape[1]
    signs = (arcs.routes @ structure.contracts.covers).tocoo()
    lane, width = np.full(len(arcs), -1), len(sites) + len(structure.contracts)
    lane[signs.row] = len(sites) + signs.col
    may_be_shut = (sites.status == "candidate") & (sites.roles == sites.role)

    def facing(near: Array, far: Array) -> sp.csr_array:
        """Activities by parts and gates, for the parts at their `near` end or along them."""
        own = np.select([lane >= 0, may_be_shut[far]], [lane, far], near)
        # One decision must imply that the site is open. Signing a lane implies it of the origin.
        is_implied = (sites.status[near] == "open") | ((lane >= 0) & (near == arcs.origin))
        is_implied &= ~sites.can_be_fortified[near] & (arcs.kind == SHIP)
        at_site = near * width + np.where(is_implied, own, near)
        is_middle = (arcs.stops >= 0) & (arcs.stops != far[:, None]) & (arcs.stops != near[:, None])
        arc, link = structure.link_use.nonzero()
        on_link = np.ones(len(arc)), (arc, (len(sites) + link) * width + own[arc])
        stops = np.column_stack([at_site, np.where(is_middle, arcs.stops * (width + 1), -1)])
        return incidence(stops, count * width) + sp.csr_array(on_link, (len(arcs), count * width))

    leaving, entering = facing(arcs.origin, arcs.destination), facing(arcs.destination, arcs.origin)
    is_move = arcs.kind == SHIP
    upstream = ways.before @ (ways.brings.T @ weighted(leaving, is_move))
    downstream = ways.after @ (ways.takes.T @ weighted(entering, is_move))
    volume, key = (ways.own @ (leaving + entering) + upstream + downstream).nonzero()
    found = pd.DataFrame({"volume": volume, "part": key // width, "gate": key % width})
    # A volume's own site is open wherever it counts, so a link's other end says more.
    own = np.where(volumes.site.sum(axis=1) > 0, volumes.site.argmax(axis=1), -1)[volume]
    found = found[(found.part < len(sites)) | (found.gate != own)]
    return found.drop_duplicates(["volume", "part"], keep=False)


def _may_live_on_stock(
    structure: Structure, ways: Ways, runs: Array, beyond_capacity: pd.Series
) -> Array:
    """Whether each has a store on its way, and cannot count on the flows of its own period."""
    arcs, sites, nodes = structure.arcs, structure.sites, structure.balances
    holds, is_given = arcs.kind == HOLD, np.isin(arcs.kind, (HOLD, OPEN_WITH, DRAW))
    is_supplied = np.isfinite(nodes.unit_costs(np.where(is_given | ~runs, np.inf, 0)))
    is_tight = ways.own @ is_supplied == 0
    is_tight[beyond_capacity] = True
    # A store that a failure leaves full can keep later goods from leaving their source.
    inventory, width = structure.goods.inventory, len(structure.goods)
    listed = positions(
        arcs.origin * width + arcs.product, inventory.site * width + inventory.product
    )
    room = np.minimum(
        sites.by_period["storage"].min(axis=0)[arcs.origin],
        np.append(inventory.storage, np.inf)[listed] * arcs.weight,
    )
    fills = holds & (room > 0) & (room < structure.least_volumes)
    can_fill = ways.after @ (ways.takes.T @ fills) > 0
    return can_fill | (is_tight & ways.meet_any(holds))


def _excuses(
    structure: Structure, least: Array, rule: Literal["standby", "struck"], hits: pd.DataFrame
) -> Excuses:
    sites, scenarios = structure.sites, structure.scenarios
    # Without a single gate, a site counts if it is open, and a link if its origin is.
    own = np.append(np.arange(len(sites)), scenarios.links[:, 0])[hits.part]
    alike = hits.assign(gate=filled(hits.gate, own).astype(int))
    alike = alike.groupby(["period", "part", "enough", "gate"])
    period, part, enough, gate = alike.size().index.to_frame().to_dict("series").values()
    gates = incidence(gate.to_numpy(), len(sites) + len(structure.contracts))
    parts = incidence(part.to_numpy(), scenarios.share.shape[1])
    counts = {"open": gates[:, : len(sites)], "lane": gates[:, len(sites) :]}
    lifts = least[hits.volume] * hits.carries.clip(upper=1)
    return Excuses(
        Exposure(parts, np.arange(len(part)), rule, period.to_numpy(), enough.to_numpy()),
        Linear(counts | {"fortified": -parts[:, : len(sites)]}),
        sp.csr_array((lifts, (hits.volume, alike.ngroup())), (len(least), len(part))),
    )

"""Minimum volumes under failure: which failures excuse them, and by how much.

A minimum ("least") volume is the `min_volume` of a site, size or lane in one period. Its "way" is
the sites and links by which its goods can arrive or go on. `Ways` traces those, `LeastVolumes`
works out how much of each capacity on the way a volume relies on, and `with_excuses` adds the
result to the constraints.

A site or link on the way that is wholly down waives the volume. One that is partly down lowers it
pro rata, as far as what is left is too little for all the volumes that may rely on it, and by no
more than the capacity that is lost.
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
    """The nodes upstream and downstream of each of several sets of activities.

    Attributes
    ----------
    own
        Sets by activities: the members of each set.
    before, after
        Sets by nodes: the nodes that the set's goods can come through, and go on through. A plant
        that lacks one component stops taking the others, so `before` also has the nodes upstream of
        the other components of anything that is made downstream.
    takes, brings
        Activities by nodes: where each activity takes goods from, and where it brings them.
    """

    own: sp.csr_array
    before: sp.csr_array
    after: sp.csr_array
    takes: sp.csr_array
    brings: sp.csr_array

    @classmethod
    def direct(cls, structure: Structure, own: sp.csr_array, runs: Array) -> Self:
        """The nodes up- and downstream of each set of activities, for goods that are never held.

        A node is a product at a site in one period. `own` is sets by activities, and `runs` says
        which activities have any capacity. Lanes on a cycle count as taking no time, or every
        earlier period would be upstream.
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
        """The nodes up- and downstream of each set of activities, regardless of time.

        A node is a product at a site in any period. `own` is sets by activities, and `runs` says
        which activities have any capacity.
        """
        nodes, width = structure.balances, len(structure.goods)
        places = incidence(nodes.site * width + nodes.product, len(structure.sites) * width)
        takes, brings = (weighted(each @ places, runs) for each in (nodes.takes, nodes.brings))
        return cls._of(structure, own, takes, brings)

    @classmethod
    def _of(
        cls, structure: Structure, members: sp.csr_array, takes: sp.csr_array, brings: sp.csr_array
    ) -> Self:
        after = _reached(members @ brings, takes.T @ brings)
        components = (after @ (weighted(takes, structure.arcs.kind == MAKE).T @ takes)).sign()
        before = _reached(
            members @ takes + components - components.multiply(after), brings.T @ takes
        )
        return cls(members, before, after, takes, brings)

    def meet(self, marked: sp.csr_array) -> sp.csr_array:
        """Sets by columns of `marked`: 1 if the column marks an activity on the set's way.

        An activity is on the way if it is in the set, or upstream or downstream of it.
        """
        met = self.own @ marked + self.after @ (self.takes.T @ marked)
        met += self.before @ (self.brings.T @ marked)
        return sp.csr_array(met > 0).astype(float)

    def meet_any(self, is_marked: Array) -> Array:
        """For each set of activities, whether a marked one is in it, upstream or downstream."""
        return self.meet(sp.csr_array(1.0 * is_marked[:, None])).sum(axis=1) > 0


@dataclass(frozen=True)
class LeastVolumes:
    """The minimum volumes, each of which belongs to a site, size or lane in one period.

    Attributes
    ----------
    least, period
        The amount and the period of each volume.
    counts
        Volumes by activities: how much a unit of the activity counts towards the volume.
    sizes
        Volumes by size options: the sizes that impose the volume.
    site
        Volumes by sites: the site of a site's or a size's volume.
    ends
        Volumes by sites: the two ends of a lane's volume.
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
        # A `TIER` activity only charges throughput at one size's unit cost and moves no goods, so
        # it is replaced by the activities that make up its site's throughput.
        throughput, is_tier = structure.in_each_period(structure.throughput), arcs.kind == TIER
        place = np.where(is_tier, arcs.period * len(sites) + arcs.origin, -1)
        use = weighted(use, ~is_tier) + throughput @ (incidence(place, throughput.shape[1]).T @ use)

        def asked_by(kind: str, count: int) -> sp.csr_array:
            blocks = [
                each.capacity.terms.get(kind, sp.csr_array((len(each), count))) for each in families
            ]
            return -sp.vstack(blocks, format="csr").sign()

        sizes = asked_by("size", len(sites.size_site))
        site = asked_by("open", len(sites)) + sizes @ incidence(sites.size_site, len(sites))
        ends = incidence(np.column_stack([contracts.origin, contracts.destination]), len(sites))
        ends = asked_by("lane", len(contracts)) @ ends
        return cls(structure, least, period, sp.csr_array(use.T), sizes, site.sign(), ends)

    def claims(self, ways: Ways, rows: Resources) -> pd.DataFrame:
        """A table with a row for each minimum volume and each capacity of `rows` on its way.

        The way is all that lies upstream or downstream of the volume. `volume` is the volume's
        index. `place` is period × number of parts + part, where the part is the capacity's site or
        link. `enough` is the share of the capacity that the volume needs together with its rivals,
        the other volumes that may use it. `carries` is the greatest share of the volume that the
        capacity can carry.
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
        """The least and the most that each minimum `volume` uses of the capacity in its `row`.

        All the volume's goods are taken to pass there. The two differ because a volume may be met
        with any one of its products. The use includes that of the product's components, and of what
        is made from it. `rates` is the use for a unit, as capacities by products.
        """
        goods, units = self.structure.goods, self._by_product(self.counts.T.power(-1)).tocoo()
        identity = sp.eye_array(len(goods), format="csr")
        components = goods.with_components(identity)
        made = goods.with_components(goods.with_what_they_make(identity))
        for_a_unit = sp.csr_array(rates @ (components + made - made.multiply(components > 0)))
        pair, k = pairs(volume, units.row)
        use = self.least[volume[pair]] * units.data[k] * for_a_unit[row[pair], units.col[k]]
        extremes = pd.Series(use[use > 0]).groupby(pair[use > 0]).agg(["min", "max"])
        least, most = extremes.reindex(range(len(row)), fill_value=0).to_numpy().T
        return least, most

    def _with_rivals(
        self, rates: sp.csr_array, alone: Array, volume: Array, row: Array, rows: Resources
    ) -> Array:
        """What each minimum `volume` and its rivals together need of the capacity in its `row`.

        `alone` is the volume's own need. Its rivals are the other volumes that may use the
        capacity. A site's volume counts the same goods as the volumes of its lanes, so these are
        not rivals of each other.
        """
        assert rows.exposure is not None
        structure, site, ends = self.structure, self.site, self.ends
        # Whatever other minimum volumes send through the disrupted site also counts towards that
        # site's own minimum volume. That volume therefore competes with none for the site's
        # capacity.
        hit = rows.exposure.parts[rows.exposure.group[row]][:, : site.shape[1]]
        is_at_hit_site = site[volume].multiply(hit).sum(axis=1) > 0
        claimed = sp.csr_array(
            (alone * ~is_at_hit_site, (volume, row)), (len(self.least), len(rows))
        )
        at_sites = site.T @ claimed
        shared = site @ (at_sites + ends.T @ claimed) + ends @ at_sites
        shared += weighted(claimed, ends.sum(axis=1) > 0)
        need = (
            alone + (claimed.sum(axis=0)[row] - shared[volume, row]).clip(min=0) * ~is_at_hit_site
        )
        if np.isin(structure.arcs.kind, (HOLD, WRITE_OFF)).any():
            return need
        # Goods that can be neither held nor written off must be sold, so no feasible design commits
        # to more volume than the markets take. That caps the joint need.
        markets, sold = structure.markets, np.zeros((len(structure.periods), len(structure.goods)))
        np.add.at(sold, (markets.period, markets.product), structure.most.max(axis=0))
        ample = rates @ structure.goods.with_components(sold.max(axis=0))
        return np.maximum(alone, np.minimum(need, ample[row]))

    def _least_chosen(self, volume: Array, site: Array) -> Array:
        """The least capacity that a design which meets a minimum `volume` could give a `site`.

        The result is zero where capacity is bought, and otherwise that of the smallest size that is
        compatible with the volume, or infinite if there is none.
        """
        sites = self.structure.sites
        least = np.where(sites.buys_capacity[site], 0, np.inf)
        pair, size = pairs(site, sites.size_site)
        if len(pair):
            pair_volume, pair_site = volume[pair], site[pair]
            is_sole_size = (self.site[pair_volume, pair_site] > 0) & (
                sites.max_sizes[pair_site] == 1
            )
            belongs_to_other_size = (self.sizes.sum(axis=1)[pair_volume] > 0) & (
                self.sizes[pair_volume, size] == 0
            )
            fits = ~(
                is_sole_size
                & (belongs_to_other_size | (sites.size_capacity[size] < self.least[pair_volume]))
            )
            np.minimum.at(least, pair[fits], sites.size_capacity[size[fits]])
        return least

    def _by_product(self, by_activity: sp.csr_array) -> sp.csr_array:
        """A matrix of the columns of `by_activity` by products.

        Each entry is the column's greatest among the activities of that product.
        """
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
    """A matrix that marks the sites and links that each activity passes, and when.

    Column `period × parts + part` is a part in a period, where the parts are the sites and then the
    links. Goods pass their last site in the period of arrival, and the rest in that of departure.
    """
    arcs, count = structure.arcs, structure.scenarios.share.shape[1]
    is_last = np.arange(arcs.stops.shape[1]) == arcs.length[:, None] - 1
    period = arcs.period[:, None] + (arcs.transit * (arcs.kind != HOLD))[:, None] * is_last
    stops = np.where(arcs.stops >= 0, period * count + arcs.stops, -1)
    no_sites = sp.csr_array((len(arcs), len(structure.sites)))
    links = structure.in_each_period(sp.hstack([no_sites, structure.link_use], format="csr"))
    return incidence(stops, links.shape[1]) + links


def _reached(start: sp.csr_array, step: sp.csr_array) -> sp.csr_array:
    """For each row of `start`, the nodes reached from it along the adjacency matrix `step`."""
    reached = frontier = sp.csr_array(start > 0)
    while (frontier := sp.csr_array(frontier @ step > 0) > reached).nnz:
        reached = reached + frontier
    return reached.astype(float)


def with_excuses(structure: Structure, families: Sequence[Resources]) -> list[Resources]:
    """`families`, with each minimum volume given the failures that lower it (its `Excuses`).

    Every row of `families` must already have its period, from `in_periods`.
    """
    volume_families = [
        k for k, each in enumerate(families) if each.limits and each.limits.kind == "min_volume"
    ]
    excused = list(families)
    if not volume_families or not structure.scenarios.is_disrupted.any():
        return excused
    volumes = LeastVolumes.of(structure, [families[k] for k in volume_families])
    capacities = [each for each in families if each.limits and each.exposure]
    hits, first = _hits(structure, volumes, capacities), 0
    for k in volume_families:
        rows = volumes.least[first : first + len(families[k])]
        hit = hits.assign(volume=hits.volume - first).query(f"0 <= volume < {len(rows)}")
        excuses = tuple(_excuses(structure, rows, *each) for each in hit.groupby("rule"))
        excused[k], first = replace(families[k], excuses=excuses), first + len(rows)
    return excused


def _hits(
    structure: Structure, volumes: LeastVolumes, capacities: Sequence[Resources]
) -> pd.DataFrame:
    """A table of each site or link (`part`) whose failure in a `period` lowers a minimum `volume`.

    `enough` is the share of its capacity that the part must keep for the volume to stand in full.
    `carries` is the share of the volume that the part can carry. `gate` is the site to open or the
    contract to sign without which the failure does not matter, or NaN if there is no single one.

    `rule` says in which periods a failure counts. It is `struck` where the volume may depend on
    stock, or on goods that go round a cycle of lanes, so that any earlier failure affects it.
    Otherwise it is `standby`, and only a failure in that period counts.
    """
    count, members = structure.scenarios.share.shape[1], volumes.counts.sign()
    runs = np.ones(len(structure.arcs), dtype=bool)
    for rows in capacities:
        runs &= rows.use @ (rows.limits.values == 0) == 0  # type: ignore[union-attr]
    direct, ways = Ways.direct(structure, members, runs), Ways.at_any_time(structure, members, runs)
    volume, place = direct.meet(passed := parts_passed(structure)).nonzero()
    total_losses = pd.DataFrame({"volume": volume, "place": place, "enough": 0.0, "carries": 1.0})
    # Capacities are needed only to prorate a partial loss, and to tell whether a volume exceeds
    # what one period can supply and so depends on stock.
    is_partial = structure.scenarios.least_positive < 1
    relevant = capacities if is_partial.any() or structure.carries_over else []
    hits = pd.concat([total_losses, *(volumes.claims(direct, each) for each in relevant)])
    # A failure downstream may lie in a later period than the minimum volume. It is known only once
    # it has started, so the part's state in the volume's own period counts instead.
    period = np.minimum(hits.place // count, volumes.period[hits.volume])
    hits = hits.assign(part=hits.place % count, period=period, rule="standby")

    if structure.carries_over:
        feels_earlier = _may_live_on_stock(structure, ways, runs, hits.volume[hits.enough > 1])
        feels_earlier |= ways.meet_any(is_on_cycle(structure) & (structure.arcs.transit > 0))
        parts = passed @ incidence(np.arange(passed.shape[1]) % count, count)
        volume, part = weighted(ways.meet(parts), feels_earlier).nonzero()
        most = hits.groupby(["volume", "part"], as_index=False).enough.max()
        earlier = pd.DataFrame({"volume": volume, "part": part}).merge(most, how="left")
        earlier = earlier.assign(period=volumes.period[volume], rule="struck", carries=1.0)
        hits = pd.concat([hits[~feels_earlier[hits.volume]], earlier.fillna({"enough": 1.0})])

    hits = hits[structure.scenarios.share.min(axis=0)[hits.part] < 1]
    # Capacities of one site or link that each carry only some of a minimum volume are taken to work
    # in parallel, so the shares that they carry add up.
    keys = ["rule", "volume", "period", "part", "is_small"]
    hits = hits.assign(is_small=hits.carries < 1).groupby(keys, as_index=False)
    hits = hits.agg({"enough": "max", "carries": "sum"})
    is_partial = is_partial[hits.part]
    hits = hits.assign(enough=hits.enough.clip(upper=1) * is_partial)[is_partial | ~hits.is_small]
    return hits.merge(_gates(structure, volumes, ways), how="left")


def _gates(structure: Structure, volumes: LeastVolumes, ways: Ways) -> pd.DataFrame:
    """A table of the decision that connects a site or link (`part`) with a minimum `volume`.

    Without that decision no goods pass between the two, so the part's failure lowers the volume
    only if the design takes it. The column `gate` holds the decision: a site to open or, numbered
    after the sites, a contract to sign. A part and a volume with several gates between them get no
    row.
    """
    arcs, sites, count = structure.arcs, structure.sites, structure.scenarios.share.shape[1]
    signs = (arcs.routes @ structure.contracts.covers).tocoo()
    lane, width = np.full(len(arcs), -1), len(sites) + len(structure.contracts)
    lane[signs.row] = len(sites) + signs.col
    may_be_closed = (sites.status == "candidate") & (sites.roles == sites.role)

    def facing(near: Array, far: Array) -> sp.csr_array:
        """Activities by pairs of a site or link that they pass and the decision that they need.

        `near` and `far` are the sites at each activity's two ends; that at `far` is left out.
        """
        gate = np.select([lane >= 0, may_be_closed[far]], [lane, far], near)
        # The failure of a closed site lowers no volume. So whether a site's failure counts can
        # depend on another decision (`gate`) only if that implies that the site is open. Signing a
        # lane implies that its origin is open.
        is_implied = (sites.status[near] == "open") | ((lane >= 0) & (near == arcs.origin))
        is_implied &= ~sites.can_be_fortified[near] & (arcs.kind == SHIP)
        at_site = near * width + np.where(is_implied, gate, near)
        is_middle = (arcs.stops >= 0) & (arcs.stops != far[:, None]) & (arcs.stops != near[:, None])
        arc, link = structure.link_use.nonzero()
        on_link = np.ones(len(arc)), (arc, (len(sites) + link) * width + gate[arc])
        stops = np.column_stack([at_site, np.where(is_middle, arcs.stops * (width + 1), -1)])
        return incidence(stops, count * width) + sp.csr_array(on_link, (len(arcs), count * width))

    leaving, entering = facing(arcs.origin, arcs.destination), facing(arcs.destination, arcs.origin)
    is_move = arcs.kind == SHIP
    upstream = ways.before @ (ways.brings.T @ weighted(leaving, is_move))
    downstream = ways.after @ (ways.takes.T @ weighted(entering, is_move))
    volume, key = (ways.own @ (leaving + entering) + upstream + downstream).nonzero()
    gates_by_part = pd.DataFrame({"volume": volume, "part": key // width, "gate": key % width})
    # A minimum volume's own site is open whenever the volume applies, so it says nothing about
    # whether the design uses a link. Dropping it leaves the link's other end as the deciding site
    # (`gate`).
    gate = np.where(volumes.site.sum(axis=1) > 0, volumes.site.argmax(axis=1), -1)[volume]
    gates_by_part = gates_by_part[(gates_by_part.part < len(sites)) | (gates_by_part.gate != gate)]
    return gates_by_part.drop_duplicates(["volume", "part"], keep=False)


def _may_live_on_stock(
    structure: Structure, ways: Ways, runs: Array, beyond_capacity: pd.Series
) -> Array:
    """For each minimum volume, whether stock lets an earlier failure affect it.

    That is so if goods can be held upstream or downstream of the volume, and it cannot be met from
    fresh supply: either there is none in its period, or the volume is among those
    `beyond_capacity`, which exceed a capacity that they rely on. It is also so if the storage at a
    site downstream is small enough to fill up.
    """
    arcs, sites, nodes = structure.arcs, structure.sites, structure.balances
    holds, is_from_stock = arcs.kind == HOLD, np.isin(arcs.kind, (HOLD, OPEN_WITH, DRAW))
    is_supplied = np.isfinite(nodes.unit_costs(np.where(is_from_stock | ~runs, np.inf, 0)))
    needs_stock = ways.own @ is_supplied == 0
    needs_stock[beyond_capacity] = True
    # If a failure leaves a site's storage full, later goods may be unable to leave their source.
    # Storage counts as able to fill up if it is below the total of all minimum volumes.
    inventory, width = structure.goods.inventory, len(structure.goods)
    listed = positions(
        arcs.origin * width + arcs.product, inventory.site * width + inventory.product
    )
    room = np.minimum(
        sites.by_period["storage"].min(axis=0)[arcs.origin],
        np.append(inventory.storage, np.inf)[listed] * arcs.weight,
    )
    is_small_store = holds & (room > 0) & (room < structure.least_volumes)
    can_fill = ways.after @ (ways.takes.T @ is_small_store) > 0
    return can_fill | (needs_stock & ways.meet_any(holds))


def _excuses(
    structure: Structure, least: Array, rule: Literal["standby", "struck"], hits: pd.DataFrame
) -> Excuses:
    """The failures that lower the minimum volumes `least`, as terms for their constraints.

    `hits` has a row for each volume and each site or link whose failure lowers it. With the `rule`
    `standby` a failure counts only in its own period, and with `struck` in later ones too.
    """
    sites, scenarios = structure.sites, structure.scenarios
    # `hits.gate` is the site to open or the contract to sign for a failure to count. Where there is
    # no single such decision, a site's failure counts if the site is open, and a link's if its
    # origin is.
    default_gate = np.append(np.arange(len(sites)), scenarios.links[:, 0])[hits.part]
    groups = hits.assign(gate=filled(hits.gate, default_gate).astype(int))
    groups = groups.groupby(["period", "part", "enough", "gate"])
    period, part, enough, gate = groups.size().index.to_frame().to_dict("series").values()
    gates = incidence(gate.to_numpy(), len(sites) + len(structure.contracts))
    parts = incidence(part.to_numpy(), scenarios.share.shape[1])
    counts = {"open": gates[:, : len(sites)], "lane": gates[:, len(sites) :]}
    lifts = least[hits.volume] * hits.carries.clip(upper=1)
    return Excuses(
        Exposure(parts, np.arange(len(part)), rule, period.to_numpy(), enough.to_numpy()),
        Linear(counts | {"fortified": -parts[:, : len(sites)]}),
        sp.csr_array((lifts, (hits.volume, groups.ngroup())), (len(least), len(part))),
    )

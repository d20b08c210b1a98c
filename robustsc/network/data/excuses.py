"""The failures that can keep goods from a least volume, and by how much they lower it.

A site or link on its way that is wholly down lifts it. One that is partly down lowers it pro rata,
as far as what is left is too little for all the least volumes that may count on it, and by no more
than the capacity that is lost.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._arrays import filled, incidence, positions
from robustsc._checks import Array
from robustsc.network.data.arcs import DRAW, HOLD, OPEN_WITH, SHIP, weighted
from robustsc.network.data.form import Excuses, Exposure, Linear, Resources
from robustsc.network.data.structure import Structure
from robustsc.network.data.volumes import LeastVolumes
from robustsc.network.data.ways import Ways, is_on_cycle, parts_passed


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

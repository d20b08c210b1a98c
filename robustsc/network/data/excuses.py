"""The failures that can keep goods from a least volume, and by how much they lower it.

A site or link on its way that is wholly down lifts it. One that is partly down lowers it pro rata,
as far as what is left is too little for all the least volumes that may count on it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._arrays import incidence, positions
from robustsc._checks import Array
from robustsc.network.data.arcs import DRAW, HOLD, OPEN_WITH, weighted
from robustsc.network.data.form import Excuses, Exposure, Linear, Resources
from robustsc.network.data.structure import Structure
from robustsc.network.data.volumes import LeastVolumes
from robustsc.network.data.ways import Ways, parts_passed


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
    """Each `part` whose failure in a `period` reaches a `volume`, and the share that is `enough`.

    The `rule` is `struck` where the volume may live on stock, and so feels any earlier failure.
    """
    count, own = structure.scenarios.share.shape[1], volumes.counts.sign()
    direct, passed = Ways.direct(structure, own), parts_passed(structure)
    volume, place = direct.meet(passed).nonzero()
    needs = [volumes.shares_needed(direct, each) for each in capacities]
    hits = pd.concat([pd.DataFrame({"volume": volume, "place": place, "enough": 0.0}), *needs])
    # A failure further on is known only once it has started.
    period = np.minimum(hits.place // count, volumes.period[hits.volume])
    hits = hits.assign(part=hits.place % count, period=period, rule="standby")

    if (structure.arcs.kind == HOLD).any() and len(structure.periods) > 1:
        ways = Ways.at_any_time(structure, own)
        lingers = _may_live_on_stock(structure, volumes, ways, hits.volume[hits.enough > 1])
        parts = passed @ incidence(np.arange(passed.shape[1]) % count, count)
        volume, part = weighted(ways.meet(parts), lingers).nonzero()
        earlier = pd.DataFrame({"volume": volume, "part": part})
        most = hits.groupby(["volume", "part"], as_index=False).enough.max()
        earlier = earlier.merge(most, how="left").fillna({"enough": 1.0})
        earlier = earlier.assign(period=volumes.period[volume], rule="struck")
        hits = pd.concat([hits[~lingers[hits.volume]], earlier])
    hits = hits[structure.scenarios.share.min(axis=0)[hits.part] < 1]
    hits = hits.groupby(["rule", "volume", "period", "part"], as_index=False).enough.max()
    is_partial = structure.scenarios.least_positive[hits.part] < 1
    return hits.assign(enough=hits.enough.clip(upper=1) * is_partial)


def _may_live_on_stock(
    structure: Structure, volumes: LeastVolumes, ways: Ways, beyond_capacity: pd.Series
) -> Array:
    """Whether each has a store on its way, and cannot count on the flows of its own period."""
    arcs, sites, nodes = structure.arcs, structure.sites, structure.balances
    holds, is_given = arcs.kind == HOLD, np.isin(arcs.kind, (HOLD, OPEN_WITH, DRAW))
    is_supplied = np.isfinite(nodes.unit_costs(np.where(is_given, np.inf, 0)))
    is_tight = (ways.own @ is_supplied == 0) | np.isin(
        np.arange(len(volumes.least)), beyond_capacity
    )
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
    return can_fill | (is_tight & (ways.meet(sp.csr_array(1.0 * holds[:, None])).sum(axis=1) > 0))


def _excuses(
    structure: Structure, least: Array, rule: Literal["standby", "struck"], hits: pd.DataFrame
) -> Excuses:
    sites, scenarios = structure.sites, structure.scenarios
    alike = hits.groupby(["period", "part", "enough"])
    period, part, enough = (alike.size().index.get_level_values(k).to_numpy() for k in range(3))
    # A link counts only if the end that the design may leave closed is open.
    origin, destination = scenarios.links.T
    may_be_shut = (sites.status == "candidate") & (sites.roles == sites.role)
    end = np.where(may_be_shut[destination] & (sites.status[origin] == "open"), destination, origin)
    needs = incidence(np.append(np.arange(len(sites)), end)[part], len(sites))
    parts = incidence(part, scenarios.share.shape[1])
    return Excuses(
        Exposure(parts, np.arange(len(part)), rule, period, enough),
        Linear({"open": needs, "fortified": -weighted(needs, part < len(sites))}),
        sp.csr_array((least[hits.volume], (hits.volume, alike.ngroup())), (len(least), len(part))),
    )

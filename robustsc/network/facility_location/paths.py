"""The lanes of facility location in a network with balances: whole paths to a demand point.

A hub, or a town that both makes and buys, has a balance. Facility location has none. But where each
such site ships only what it gets from its own `feed`, every delivery follows one short path, and
those paths can stand for the activities. That is so if passing other goods on never pays.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import incidence, pairs, positions
from robustsc._checks import Array
from robustsc.network.data.graph.arcs import MAKE, SELL, SHIP
from robustsc.network.data.graph.structure import Structure

# Pairs of consecutive shipments are compared in chunks of about this many, to bound the memory.
_PAIRS_AT_ONCE = 500_000
# A detour must save more than this share of its cost to count as cheaper, and not as rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Paths:
    """The short paths of a network in which every activity moves one product from node to node.

    Attributes
    ----------
    takes, gives
        The node at which each activity starts, and that at which it ends; -1 if there is none.
    feed
        For each node, the activity that makes its goods or else the cheapest that brings them
        straight from a source; -1 if there is none.
    """

    structure: Structure
    takes: Array
    gives: Array
    feed: Array

    @classmethod
    def of(cls, structure: Structure) -> Self | None:
        """The paths, or None if goods are kept or assembled, or a site ships without a feed."""
        arcs, nodes = structure.arcs, structure.balances
        taken = nodes.takes.tocoo()
        is_plain = np.isin(arcs.kind, (SHIP, MAKE, SELL)) & (arcs.transit == 0)
        is_plain[taken.row] &= (arcs.kind[taken.row] != MAKE) & (arcs.cost[taken.row] >= 0)
        if not is_plain.all() or structure.sites.has_tiers.any():
            return None
        takes, feed = np.full(len(arcs), -1), np.full(len(nodes.site), -1)
        takes[taken.row] = taken.col
        heads = np.flatnonzero((takes < 0) & (nodes.gives >= 0))
        heads = heads[np.lexsort([structure.net_cost[heads], arcs.kind[heads] != MAKE])]
        fed, first = np.unique(nodes.gives[heads], return_index=True)
        feed[fed] = heads[first]
        paths = cls(structure, takes, nodes.gives, feed)
        return paths if (feed[takes[paths._onward]] >= 0).all() else None

    @cached_property
    def steps(self) -> Array:
        """A row for each lane, with its feed, its shipment and its sale; -1 for what it lacks."""
        is_sale = self.structure.arcs.kind == SELL
        sale = np.full(len(self.feed) + 1, -1)
        sale[self.takes[is_sale]] = np.flatnonzero(is_sale)
        steps = np.column_stack(
            [np.append(self.feed, -1)[self.takes], np.arange(len(is_sale)), sale[self.gives]]
        )
        return steps[~is_sale & ((self.structure.point >= 0) | (steps[:, 2] >= 0))]

    @cached_property
    def activities(self) -> sp.csr_array:
        """The incidence matrix of lanes by the activities along them."""
        return incidence(self.steps, len(self.takes))

    @property
    def point(self) -> Array:
        """The demand point that each lane serves."""
        return np.append(self.structure.point, -1)[self.steps].max(axis=1)

    def suffice(self, needs: Array) -> bool:
        """Whether some optimal plan uses these lanes alone, whatever the design and the scenario.

        Any other path has a detour: an arrival at a site, other than by its feed, followed by a
        shipment. The lanes suffice if the feed or a direct shipment can replace every detour, at no
        greater cost and with no further needs.

        `needs` has a row for each activity, with labels for the capacity that it uses, and then for
        each kind of thing that may stop it. A label of -1 stands for none.
        """
        structure, onward = self.structure, self._onward
        cost, start = structure.net_cost, self.takes[onward]
        arrivals = np.flatnonzero(np.isin(self.gives, start))
        node = self.gives[arrivals]
        feed = self.feed[node]
        is_dearer = structure.balances.unit_costs(cost)[arrivals] >= cost[feed]
        # What all the shipments from a node need is needed by any detour through it. That does not
        # count for a capacity, which the feed would use a second time.
        shared = np.full((len(self.feed), needs.shape[1]), -1)
        shared[start] = needs[onward]
        row, kind = np.nonzero(shared[start] != needs[onward])
        shared[start[row], kind] = shared[:, 0] = -1
        arrivals = arrivals[~(is_dearer & _is_among(needs[feed], needs[arrivals], shared[node]))]
        count = np.bincount(start, minlength=len(self.feed))[self.gives[arrivals]]
        chunks = np.split(arrivals, np.flatnonzero(np.diff(count.cumsum() // _PAIRS_AT_ONCE)) + 1)
        return all(self._have_shortcuts(chunk, needs) for chunk in chunks if len(chunk))

    def _have_shortcuts(self, arrivals: Array, needs: Array) -> bool:
        """Whether a direct shipment can replace each of `arrivals` and any shipment after it."""
        arcs, cost, onward = self.structure.arcs, self.structure.net_cost, self._onward
        first, second = pairs(self.gives[arrivals], self.takes[onward])
        first, second = arrivals[first], onward[second]
        # Goods that come back to where they started need not have left.
        leads_away = arcs.origin[first] != arcs.destination[second]
        first, second = first[leads_away], second[leads_away]
        sites, products = len(self.structure.sites), len(self.structure.goods)
        start = ((arcs.period * products + arcs.product) * sites + arcs.origin) * sites
        lanes = np.where(arcs.kind == SHIP, start + arcs.destination, -1)
        direct = positions(start[first] + arcs.destination[second], lanes)
        is_cheap = cost[direct] * (1 - _ROUNDING) <= cost[first] + cost[second]
        is_free = _is_among(needs[direct], needs[first], needs[second])
        return bool(((direct >= 0) & is_cheap & is_free).all())

    @cached_property
    def _onward(self) -> Array:
        """The shipments that take their goods from a balance."""
        return np.flatnonzero((self.takes >= 0) & (self.structure.arcs.kind == SHIP))


def _is_among(needs: Array, some: Array, others: Array) -> Array:
    """For each row, whether all of its `needs` are in that row of `some` or of `others`."""
    return ((needs < 0) | (needs == some) | (needs == others)).all(axis=1)

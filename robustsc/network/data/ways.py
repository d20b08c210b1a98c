"""The ways by which the goods of some activities come and go on."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.network.data.arcs import HOLD, MAKE, SHIP, weighted
from robustsc.network.data.structure import Structure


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

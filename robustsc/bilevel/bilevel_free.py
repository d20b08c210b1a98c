"""Bilevel-free sets: open polyhedra in which no point holds an optimal reply.

Each reply ẑ gives one: the points whose decision leaves ẑ feasible, and whose own reply costs the
follower more. The decisions are integer, so each facet of the region of ẑ is moved out by one
(Fischetti, Ljubić, Monaci and Sinnl, 2017).
"""

import numpy as np

from robustsc._checks import Array
from robustsc.bilevel.integer_follower import ROUNDING, IntegerBilevel
from robustsc.bilevel.replies import Regions
from robustsc.solvers.core.thresholds import PRECISION
from robustsc.solvers.mip.intersection_cut import LocalCut
from robustsc.solvers.mip.local_cuts import TreeNode

# The most levels that are stored. Beyond that, the oldest sets are forgotten.
_MOST_LEVELS = 200_000
# Of the sets that hold a point, only this many are tried for a cut: those that hold it deepest.
_MOST_TRIED = 8
# A set holds a point only if each facet is this far from it, in the facet's own units.
_LEAST_DISTANCE = 1e-4
# The relative error that a solver may leave in a continuous entry of a reply.
_NOISE = 1e-8


class BilevelFreeSets:
    """The sets of the replies so far, for a follower whose costs are `cost`.

    A plan lies outside each set, so it meets facets[i]·point ≥ levels[i] for some i. The sets share
    their facets and differ only in their levels, so all are tested by one comparison.
    """

    def __init__(self, game: IntegerBilevel, regions: Regions, cost: Array) -> None:
        self._regions, self._cost = regions, cost
        self._noise = np.where(game.follower_program.integer, ROUNDING, _NOISE)
        self._facets = facets = np.zeros((len(regions.slopes) + 1, game.joint.size))
        facets[0, game.z], facets[1:, game.x] = -cost, -regions.slopes
        self._levels = np.zeros((0, len(facets)))
        self._rising, self._falling = facets.clip(min=0), facets.clip(max=0)
        self._norms = np.linalg.norm(facets, axis=1).clip(min=_NOISE)

    def add(self, decision: Array, reply: Array) -> None:
        """Store the set of a `reply` that is feasible at `decision`. It need not be optimal."""
        most = self._cost @ reply + np.abs(self._cost) @ (self._noise * (1 + np.abs(reply)))
        levels = np.append(-most, 1 - self._regions.least(decision, reply))
        kept = max(_MOST_LEVELS // len(levels), _MOST_TRIED)
        self._levels = np.vstack([self._levels, levels])[-kept:]

    def cut(self, node: TreeNode) -> LocalCut | None:
        """The deepest intersection cut from the sets that hold the node's point, if there is one.

        A facet that no point within the node's bounds reaches is dropped, which enlarges its set.
        """
        values = self._facets @ node.x
        levels = self._levels[(self._levels > values + _LEAST_DISTANCE).all(axis=1)]
        if not len(levels):
            return None
        most = self._rising @ node.upper + self._falling @ node.lower
        levels[levels > most + _LEAST_DISTANCE + PRECISION * np.abs(most)] = np.inf
        distances = ((levels - values) / self._norms).min(axis=1)
        if distances.max() == np.inf:
            # The whole node lies within a set, so the cut is one that no point meets.
            return LocalCut(np.zeros(len(node.x)), -1.0)
        cone, deepest = node.cone(), np.argsort(-distances)[:_MOST_TRIED]
        return None if cone is None else cone.deepest_cut(self._facets, levels[deepest])

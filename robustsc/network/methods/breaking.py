"""The fewest failures that leave a design no plan of a given value, by implicit enumeration.

A set of failures is harmless if what it leaves of some known plan is still worth the level. So any
that is not must take enough from every such plan, and the search branches on the sites of the one
that leaves it the fewest choices. Its bound therefore rests only on plans that were checked.
"""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from robustsc._checks import Array
from robustsc.network.methods.replanning import Fallback, Replanning
from robustsc.solvers.program import Settings

# The plans that are remembered have at most this many entries in all.
_MOST_ENTRIES = 2_000_000


@dataclass
class Fewest:
    """`failed` marks the best set that was found, if any. No set of under `least` will do."""

    failed: Array | None = None
    value: float = math.nan
    least: float = 0


def fewest_failures(replanning: Replanning, level: float, settings: Settings) -> Fewest:
    """Of the sets of failures after which the best plan is worth less than `level`."""
    search = _Search(replanning, level, settings)
    with contextlib.suppress(TimeoutError):
        search.run()
    return search.best


class _Search:
    def __init__(self, replanning: Replanning, level: float, settings: Settings) -> None:
        self.replanning, self.level, self.settings = replanning, level, settings
        self.best, width = Fewest(), len(replanning.can_fail)
        size = max(_MOST_ENTRIES // width, 2)
        # By site and plan, and by plan: by how much it exceeds the level.
        self.losses, self.needs = np.zeros((width, size)), np.zeros((width, size), dtype=bool)
        self.needed, self.excess, self.count = np.zeros(size), np.zeros(size), 0

    def run(self) -> None:
        best, can_fail = self.best, self.replanning.can_fail
        none = np.zeros_like(can_fail)
        if self._breaks(none, can_fail):
            return
        best.least = 1
        # A failure may release stock, so fewer than all could be worse than all.
        if not self._breaks(can_fail, none) and not self._visit(none, can_fail, can_fail.sum()):
            best.least = math.inf
            return
        self._dive()
        assert best.failed is not None
        while best.least < best.failed.sum():
            self.settings.show(best.failed.sum(), best.least)
            best.least += not self._visit(none, can_fail, int(best.least))

    def _dive(self) -> None:
        """Find a good set: fail what the plan of the moment needs most, then spare what can be."""
        can_fail = self.replanning.can_fail
        failed = np.zeros_like(can_fail)
        while (plan := self._plan(failed, can_fail & ~failed)).value >= self.level:
            if not (losses := np.where(can_fail, plan.losses, 0)).any():
                return
            failed[losses.argmax()] = True
        for site in np.flatnonzero(failed):
            failed[site] = False
            failed[site] = not self._breaks(failed, can_fail & ~failed)

    def _visit(self, failed: Array, free: Array, more: int) -> bool:
        """Whether `failed` and up to `more` of the sites that are `free` will do."""
        free = free.copy()
        while True:
            if not self.settings.seconds_left:
                raise TimeoutError
            site, is_known = self._branch(failed, free, more)
            if not is_known or (site is not None and more > 1):
                if self._breaks(failed, free):
                    return True
                site, _ = self._branch(failed, free, more)
            if site is None:
                return False
            free[site], further = False, failed.copy()
            further[site] = True
            if self._visit(further, free, more - 1):
                return True

    def _branch(self, failed: Array, free: Array, more: int) -> tuple[int | None, bool]:
        """The site to try next, or None if none can help; and whether any plan is left."""
        known = slice(min(self.count, len(self.excess)))
        room = self.excess[known] - self.losses[failed, known].sum(axis=0)
        is_left = (room >= 0) & (self.needs[failed, known].sum(axis=0) == self.needed[known])
        if not is_left.any() or not more or not free.any():
            return None, bool(is_left.any())
        sites, room = np.flatnonzero(free), room[is_left]
        losses = self.losses[np.ix_(sites, np.flatnonzero(is_left))]
        if more == 1:
            ends_all = (losses > room).all(axis=1)
            site = sites[np.where(ends_all, losses.sum(axis=1), -1).argmax()]
            return site if ends_all.any() else None, True
        # With the sites in falling order, the first of a set must be where `more` in a row suffice.
        rest = np.cumsum(np.sort(losses, axis=0), axis=0)
        rest[more:] -= rest[:-more].copy()
        choices = (rest > room).sum(axis=0)
        plan = choices.argmin()
        return sites[losses[:, plan].argmax()] if choices[plan] else None, True

    def _breaks(self, failed: Array, free: Array) -> bool:
        return self._plan(failed, free).value < self.level

    def _plan(self, failed: Array, free: Array) -> Fallback:
        """One that is worth the level, which is remembered, or else the best."""
        if not self.settings.seconds_left:
            raise TimeoutError
        plan = self.replanning.good(failed, free, self.settings)
        if plan is None or plan.value < self.level:
            plan = self.replanning.best(failed, self.settings)
        if plan is None:
            raise TimeoutError
        if plan.value >= self.level:
            k, excess = self.count % len(self.excess), plan.value - self.level
            # Any loss beyond the excess ends the plan alike.
            self.losses[:, k] = np.minimum(plan.losses, 2 * excess + np.finfo(float).tiny)
            self.needs[:, k], self.needed[k] = plan.needs, plan.needs.sum()
            self.excess[k], self.count = excess, self.count + 1
        elif self.best.failed is None or failed.sum() < self.best.failed.sum():
            self.best.failed, self.best.value = failed.copy(), plan.value
        return plan

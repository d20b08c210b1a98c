"""The fewest failures that leave a design no plan of a given value, by implicit enumeration.

A set of failures is harmless if what it leaves of some known plan is still worth the level. So any
that is not must take enough from every such plan, and the search branches on the outages of the one
that leaves it the fewest choices. Its bound therefore rests only on plans that were checked.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustsc._checks import Array
from robustsc.network.methods.replanning import Fallback, Replanning
from robustsc.solvers.core.settings import Settings

# The plans that are remembered have at most this many entries in all.
_MOST_ENTRIES = 2_000_000


@dataclass
class Fewest:
    """`event` and `start` are of the best set of outages that was found, if any.

    No set of under `least` will do.
    """

    event: Array | None = None
    start: Array | None = None
    value: float = math.nan
    least: float = 0

    @property
    def count(self) -> float:
        return math.inf if self.event is None else len(self.event)


def fewest_failures(replannings: Sequence[Replanning], level: float, settings: Settings) -> Fewest:
    """Of the sets of outages after which the best plan is worth less than `level`.

    There is one of `replannings` for each period in which the first outage may start.
    """
    best, entries = Fewest(), _MOST_ENTRIES // len(replannings)
    searches = [_ImplicitEnumeration(each, level, settings, best, entries) for each in replannings]
    with contextlib.suppress(TimeoutError):
        if searches[-1].breaks_unaided():
            return best
        best.least = 1
        searches = [each for each in searches if each.can_break()]
        for each in searches:
            each.dive()
        most = max((len(np.unique(each.replanning.event)) for each in searches), default=0)
        while best.least < best.count:
            settings.show(best.count, best.least)
            if best.least > most:
                best.least = math.inf
            elif not any(each.visit(int(best.least)) for each in searches):
                best.least += 1
    return best


class _ImplicitEnumeration:
    def __init__(
        self, replanning: Replanning, level: float, settings: Settings, best: Fewest, entries: int
    ) -> None:
        self.replanning, self.level, self.settings, self.best = replanning, level, settings, best
        self.can_fail, self.event = replanning.can_fail, replanning.event
        width = len(self.event)
        size = max(entries // width, 2)
        # By outage and plan, and by plan: by how much it exceeds the level.
        self.losses, self.needs = np.zeros((width, size)), np.zeros((width, size), dtype=bool)
        self.needed, self.excess, self.count = np.zeros(size), np.zeros(size), 0

    def breaks_unaided(self) -> bool:
        return self._breaks(np.zeros_like(self.can_fail), self.can_fail)

    def can_break(self) -> bool:
        """False only if no set will do. All outages at once are worst, but for released stock."""
        return self._breaks(self.can_fail, np.zeros_like(self.can_fail)) or self.visit(
            len(self.event)
        )

    def dive(self) -> None:
        """Find a good set: fail what the plan of the moment needs most, then spare what can be."""
        failed = np.zeros_like(self.can_fail)
        while (plan := self._plan(failed, free := self._others(failed))).value >= self.level:
            if (
                not (losses := np.where(free, plan.losses, 0)).any()
                or failed.sum() >= self.best.count
            ):
                return
            failed[losses.argmax()] = True
        for outage in np.flatnonzero(failed):
            failed[outage] = False
            failed[outage] = not self._breaks(failed, self._others(failed))

    def visit(self, count: int) -> bool:
        """Whether any set of up to `count` will do."""
        return self._visit(np.zeros_like(self.can_fail), self.can_fail, count)

    def _others(self, failed: Array) -> Array:
        """The outages of the events that have not failed."""
        return self.can_fail & ~np.isin(self.event, self.event[failed])

    def _visit(self, failed: Array, free: Array, more: int) -> bool:
        """Whether `failed` and up to `more` of the outages that are `free` will do."""
        free = free.copy()
        while True:
            if not self.settings.seconds_left:
                raise TimeoutError
            outage, is_known = self._branch(failed, free, more)
            if not is_known or (outage is not None and more > 1):
                if self._breaks(failed, free):
                    return True
                outage, _ = self._branch(failed, free, more)
            if outage is None:
                return False
            free[outage], further = False, failed.copy()
            further[outage] = True
            if self._visit(further, free & self._others(further), more - 1):
                return True

    def _branch(self, failed: Array, free: Array, more: int) -> tuple[int | None, bool]:
        """The outage to try next, or None if none can help; and whether any plan is left."""
        known = slice(min(self.count, len(self.excess)))
        room = self.excess[known] - self.losses[failed, known].sum(axis=0)
        is_left = (room >= 0) & (self.needs[failed, known].sum(axis=0) == self.needed[known])
        if not is_left.any() or not more or not free.any():
            return None, bool(is_left.any())
        outages, room = np.flatnonzero(free), room[is_left]
        losses = self.losses[np.ix_(outages, np.flatnonzero(is_left))]
        if more == 1:
            ends_all = (losses > room).all(axis=1)
            outage = outages[np.where(ends_all, losses.sum(axis=1), -1).argmax()]
            return outage if ends_all.any() else None, True
        firsts = np.flatnonzero(np.diff(self.event[outages], prepend=-2))
        by_event = np.sort(np.maximum.reduceat(losses, firsts), axis=0)
        if (by_event[-more:].sum(axis=0) <= room).any():
            return None, True
        # In falling order of loss, the first of a set must be where `more` in a row suffice.
        rest = np.cumsum(np.sort(losses, axis=0), axis=0)
        rest[more:] -= rest[:-more].copy()
        choices = (rest > room).sum(axis=0)
        plan = choices.argmin()
        return outages[losses[:, plan].argmax()] if choices[plan] else None, True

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
        elif failed.sum() == len(np.unique(self.event[failed])) < self.best.count:
            self.best.event, self.best.start = self.event[failed], self.replanning.start[failed]
            self.best.value = plan.value
        return plan

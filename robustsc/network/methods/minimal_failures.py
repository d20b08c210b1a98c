"""The fewest failures that leave a design no plan worth a given level, by implicit enumeration.

A set of outages is *breaking* if the best plan after it is worth less than the level. A set is
harmless if the part of some known plan that survives it is still worth the level. A breaking set
must therefore take enough value from every known plan, and the search branches on the outages of
the plan that leaves the fewest choices. Its lower bound rests only on plans that were checked.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustsc._checks import Array
from robustsc.network.methods.replanning import Fallback, Replanning
from robustsc.solvers.core.settings import Settings

# Each search keeps a pool of the plans that it has found, to rule out sets of outages without a
# solve. This caps the pools' total size, in plans × outages. A full pool overwrites its oldest
# plan.
_MOST_ENTRIES = 2_000_000


@dataclass
class FailureSearchResult:
    """The smallest breaking set of outages that has been found, and a lower bound on its size.

    A set is breaking if the best plan after it is worth less than the level that is tested.

    `event` and `start` say which site or failure group each outage takes down, and in which period.
    They are None if no set has been found. `value` is that of the best plan after them. No set of
    fewer than `least` outages is breaking.
    """

    event: Array | None = None
    start: Array | None = None
    value: float = math.nan
    least: float = 0

    @property
    def count(self) -> float:
        return math.inf if self.event is None else len(self.event)


def fewest_failures(
    replannings: Sequence[Replanning], level: float, settings: Settings
) -> FailureSearchResult:
    """The smallest set of outages after which the best plan is worth less than `level`.

    `replannings` has an item for each period in which the first outage may start. A greedy dive
    gives an incumbent, and sets of each smaller size are then searched in increasing order.
    """
    best, entries = FailureSearchResult(), _MOST_ENTRIES // len(replannings)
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
    """The search for breaking sets whose first outage starts in one given period.

    A set of outages is breaking if the best plan after it is worth less than `level`. All searches
    share the incumbent `best`. In the methods, `failed` marks the outages that are in the set, and
    `free` marks those that may still be added.
    """

    def __init__(
        self,
        replanning: Replanning,
        level: float,
        settings: Settings,
        best: FailureSearchResult,
        entries: int,
    ) -> None:
        self.replanning, self.level, self.settings, self.best = replanning, level, settings, best
        self.can_fail, self.event = replanning.can_fail, replanning.event
        width = len(self.event)
        size = max(entries // width, 2)
        # The pool of known plans. `losses` and `needs` are outages by plans: the most value that
        # the outage takes from the plan, and whether the plan draws on stock that the outage
        # releases. For each plan, `needed` counts the outages that it needs, and `excess` is its
        # value less the level.
        self.losses, self.needs = np.zeros((width, size)), np.zeros((width, size), dtype=bool)
        self.needed, self.excess, self.count = np.zeros(size), np.zeros(size), 0

    def breaks_unaided(self) -> bool:
        """Whether the best plan is below the level even with no outage."""
        return self._breaks(np.zeros_like(self.can_fail), self.can_fail)

    def can_break(self) -> bool:
        """Whether some set of outages may leave no plan at the level. False proves none does.

        All outages at once are usually the worst set. But an outage can also help, by releasing
        stock that may be drawn only after a failure, so if that set is harmless, the smaller ones
        are searched too.
        """
        return self._breaks(self.can_fail, np.zeros_like(self.can_fail)) or self.visit(
            len(self.event)
        )

    def dive(self) -> None:
        """Look greedily for an incumbent: a small set of outages that leaves no plan at the level.

        The outage that costs the current plan most is added until the set is breaking. Each outage
        that the set can do without is then removed.
        """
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
        """Whether some set of at most `count` outages pushes the best plan below the level."""
        return self._visit(np.zeros_like(self.can_fail), self.can_fail, count)

    def _others(self, failed: Array) -> Array:
        """The outages that may join `failed`, as each site or failure group fails at most once."""
        return self.can_fail & ~np.isin(self.event, self.event[failed])

    def _visit(self, failed: Array, free: Array, more: int) -> bool:
        """Whether `failed` and at most `more` of the `free` outages leave no plan at the level."""
        free = free.copy()
        while True:
            if not self.settings.seconds_left:
                raise TimeoutError
            outage, has_survivor = self._branch(failed, free, more)
            if not has_survivor or (outage is not None and more > 1):
                if self._breaks(failed, free):
                    return True
                outage, _ = self._branch(failed, free, more)
            if outage is None:
                return False
            free[outage], extended = False, failed.copy()
            extended[outage] = True
            if self._visit(extended, free & self._others(extended), more - 1):
                return True

    def _branch(self, failed: Array, free: Array, more: int) -> tuple[int | None, bool]:
        """Choose the outage to branch on.

        Returns that outage, and whether any known plan survives `failed`. A plan survives if what
        is left of it is still worth the level, and is otherwise defeated. The outage is None if no
        known plan survives, or if no `more` of the `free` outages can defeat all that do.
        """
        known = slice(min(self.count, len(self.excess)))
        room = self.excess[known] - self.losses[failed, known].sum(axis=0)
        survives = (room >= 0) & (self.needs[failed, known].sum(axis=0) == self.needed[known])
        if not survives.any() or not more or not free.any():
            return None, bool(survives.any())
        outages, room = np.flatnonzero(free), room[survives]
        losses = self.losses[np.ix_(outages, np.flatnonzero(survives))]
        if more == 1:
            defeats_all = (losses > room).all(axis=1)
            outage = outages[np.where(defeats_all, losses.sum(axis=1), -1).argmax()]
            return outage if defeats_all.any() else None, True
        first_of_event = np.flatnonzero(np.diff(self.event[outages], prepend=-2))
        by_event = np.sort(np.maximum.reduceat(losses, first_of_event), axis=0)
        if (by_event[-more:].sum(axis=0) <= room).any():
            return None, True
        # Sort the outages by falling loss. An outage can be the largest of a set that defeats a
        # plan only if it and the next `more` − 1 together exceed the plan's `room`, the value that
        # it can still lose before it falls below the level. `choices` counts such outages for each
        # plan, and the plan with the fewest gives the fewest branches.
        window_sums = np.cumsum(np.sort(losses, axis=0), axis=0)
        window_sums[more:] -= window_sums[:-more].copy()
        choices = (window_sums > room).sum(axis=0)
        plan = choices.argmin()
        return outages[losses[:, plan].argmax()] if choices[plan] else None, True

    def _breaks(self, failed: Array, free: Array) -> bool:
        return self._plan(failed, free).value < self.level

    def _plan(self, failed: Array, free: Array) -> Fallback:
        """A plan after `failed` that is worth the level if there is one, and otherwise the best.

        A plan that is worth the level joins the pool. If there is none, `failed` is breaking, and
        replaces the incumbent if it is smaller and has at most one outage for each event.
        """
        if not self.settings.seconds_left:
            raise TimeoutError
        plan = self.replanning.good(failed, free, self.settings)
        if plan is None or plan.value < self.level:
            plan = self.replanning.best(failed, self.settings)
        if plan is None:
            raise TimeoutError
        if plan.value >= self.level:
            k, excess = self.count % len(self.excess), plan.value - self.level
            # Any loss above the excess defeats the plan, so capping the losses above it changes no
            # conclusion and keeps them finite.
            self.losses[:, k] = np.minimum(plan.losses, 2 * excess + np.finfo(float).tiny)
            self.needs[:, k], self.needed[k] = plan.needs, plan.needs.sum()
            self.excess[k], self.count = excess, self.count + 1
        elif failed.sum() == len(np.unique(self.event[failed])) < self.best.count:
            self.best.event, self.best.start = self.event[failed], self.replanning.start[failed]
            self.best.value = plan.value
        return plan

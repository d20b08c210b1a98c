"""One time limit for a study of many solves."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from robustsc.parallel import worker_count
from robustsc.solvers.core.settings import Settings

Item = TypeVar("Item")
Value = TypeVar("Value")

# The time limit of a solve that starts in the overtime. It is positive, so that the solve still
# looks for a first plan.
_LEAST_SECONDS = 1e-3


@dataclass(frozen=True)
class TimeShares:
    """A study's time limit, which its solves share. What one leaves is shared by the later ones."""

    settings: Settings

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self:
        """The shares of the `time_limit` in `options`, which runs from this moment."""
        return cls(Settings.starting_now(options.get("time_limit"), 0))

    def next(self, options: Mapping[str, Any], turns: int = 1) -> dict[str, Any]:
        """`options` with the time limit for the first of the `turns` solves that remain."""
        if self.settings.deadline == math.inf:
            return dict(options)
        seconds = self.settings.seconds_left / turns
        return {**options, "time_limit": 0 if self.is_over else max(seconds, _LEAST_SECONDS)}

    def if_in_time(self, solve: Callable[[Item], Value], task: Item) -> Value | None:
        """`solve(task)`, or None if there is no time left even to state its model."""
        return None if self.is_over else solve(task)

    @property
    def is_over(self) -> bool:
        """Whether the overtime has passed too, or no plan is wanted."""
        return not (self.settings.wants_plan and self.settings.with_overtime().seconds_left)


def with_turns(items: Sequence[Item], jobs: int) -> list[tuple[Item, int]]:
    """Each of `items` with the turns that remain when it starts, if `jobs` of them run at once."""
    workers = worker_count(jobs)
    return [(item, math.ceil((len(items) - k) / workers)) for k, item in enumerate(items)]

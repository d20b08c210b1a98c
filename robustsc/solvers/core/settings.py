"""The limits and options of one solve."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Self

from robustsc._checks import number
from robustsc.solvers.core.interrupts import Monitor, monitoring
from robustsc.solvers.core.thresholds import DEFAULT_GAP

# _AFTER_CTRL_C is the seconds after Ctrl-C in which a plan may still be completed and checked.
# _LEAST_OVERTIME is the least number of seconds that the same work gets after a time limit.
_AFTER_CTRL_C, _LEAST_OVERTIME = 2.0, 1.0


@dataclass(frozen=True)
class Settings:
    """When to stop, what to show meanwhile, and what else to tell the solver.

    Attributes
    ----------
    deadline
        When to stop, as a `time.time()`. The wall clock is used because it means the same on a
        cluster's other machines.
    options
        Native options, by solver.
    strict
        Asks for the solver's strictest tolerance on integrality.
    scale
        The user's objective is this multiple of the one that is minimised here.
    is_quiet
        Whether this is an inner solve, whose progress and warnings mean nothing to the user.
    overtime, is_finishing
        The seconds after the deadline in which a plan may still be completed and checked, and
        whether this solve may use them.
    wants_plan
        False under a time limit of zero, which asks for no plan at all.
    """

    gap: float = DEFAULT_GAP
    deadline: float = math.inf
    options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    verbose: bool = False
    strict: bool = False
    monitor: Monitor | None = None
    scale: float = 1.0
    is_quiet: bool = False
    overtime: float = _LEAST_OVERTIME
    is_finishing: bool = False
    wants_plan: bool = True
    started: float = field(default_factory=time.time)

    @classmethod
    def starting_now(cls, time_limit: float | None, gap: float, **others: Any) -> Self:
        """Validated settings whose time limit runs from this moment.

        A plan may be completed and checked after the deadline, in an overtime of half the limit.
        """
        seconds = math.inf
        if time_limit not in (None, math.inf):
            seconds = number("time_limit", time_limit, least=0)
        others |= {"overtime": max(seconds / 2, _LEAST_OVERTIME), "wants_plan": seconds > 0}
        return cls(number("gap", gap, least=0), time.time() + seconds, **others)

    @contextmanager
    def monitored(self, progress: bool | None) -> Iterator[Self]:
        """These settings with a progress line, and with Ctrl-C acting as a time limit."""
        with monitoring(progress) as monitor:
            yield replace(self, monitor=monitor)

    @property
    def elapsed(self) -> float:
        return time.time() - self.started

    @property
    def seconds_left(self) -> float:
        """The seconds until the deadline, or zero after Ctrl-C.

        A step that completes or checks a plan (`is_finishing`) gets extra time in both cases.
        """
        deadline = self.deadline
        pressed = math.inf if self.monitor is None else self.monitor.pressed
        if self.is_finishing:
            deadline, pressed = deadline + self.overtime, pressed + _AFTER_CTRL_C
        return max(min(deadline, pressed) - time.time(), 0.0)

    def quiet(self, gap: float | None = None) -> Self:
        """Settings for an inner solve, with no progress or warnings, and optionally another gap."""
        return replace(self, is_quiet=True, gap=self.gap if gap is None else gap)

    def with_overtime(self) -> Self:
        """Settings for a step that completes or checks a plan, and so may pass the deadline."""
        return replace(self, is_finishing=True, is_quiet=True)

    def within(self, seconds: float) -> Self:
        """Settings for a step that must end within `seconds`, as well as by the deadline."""
        end = time.time() + seconds
        if self.is_finishing:
            return replace(self, deadline=min(self.deadline + self.overtime, end), overtime=0.0)
        return replace(self, deadline=min(self.deadline, end))

    def scaled(self, factor: float) -> Self:
        """Settings for a rescaled program, whose objective times `factor` is the present one."""
        return replace(self, scale=self.scale * factor)

    def warn_of_no_proof(self, cause: str) -> None:
        (self.monitor or Monitor()).warn_of_no_proof(cause)

    def show(self, objective: float, bound: float) -> None:
        """Put the incumbent's value and the bound on the progress line, in the user's units."""
        if self.monitor is not None and not self.is_quiet:
            self.monitor.show(self.scale * objective, self.scale * bound)

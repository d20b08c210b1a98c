"""A race between a decomposition method and the plain solver, which starts if the first stalls.

Decomposition is a hundred times faster on some problems and a hundred times slower on others, and
their size does not tell which. So it runs first, and is judged by how fast its gap closes. If it
would not finish before the extensive form could, that is solved beside it in another thread. The
first proof ends both. The solvers release the GIL, so with a second core neither slows the other.
"""

import bisect
import math
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

import pandas as pd

from robustsc.solvers.core.certificate import Certificate, relative_gap, revalued
from robustsc.solvers.core.interrupts import Monitor, awaited_at_exit
from robustsc.solvers.core.search_state import history_table
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import PRECISION

# The seconds for which the leading method always runs alone. Small problems end within them, and
# so are always solved in the same way.
HEAD_START = 0.4
# Even an easy linear program takes this many seconds for each entry of its matrix.
_SECONDS_AN_ENTRY = 2e-6
# A mixed-integer program seldom ends in fewer seconds than the square of its entries over this.
_ENTRIES_IN_A_SECOND = 5e4
# A method whose gap stands still is expected to need this many times as long again as it has had.
_STALLED = 10
# A leading method that trails in both its plan and its bound rests for this many times as long as
# it works, so that a rival that has to share a core gets most of it.
_REST = 3
# The seconds between two looks at the leading method's progress, and the longest single rest.
_GLANCE = 0.05
# Python hands the GIL to a waiting thread after this many seconds during a race. At the usual 5 ms,
# each of the rival's hundreds of NumPy calls would wait that long.
_SWITCH_INTERVAL = 1e-4


class _Certified(Protocol):
    @property
    def certificate(self) -> Certificate: ...

    @property
    def history(self) -> pd.DataFrame: ...


_Solved = TypeVar("_Solved", bound=_Certified)


@dataclass(frozen=True)
class Rival(Generic[_Solved]):
    """A solve of the extensive form, whose matrix has about so many `entries`.

    `solve` runs in another thread, so it may give no value to a cvxpy leaf that the leading method
    uses. It raises `MemoryError` if the model would not fit.
    """

    solve: Callable[[Settings], _Solved]
    entries: int
    is_discrete: bool

    @property
    def least_seconds(self) -> float:
        return _SECONDS_AN_ENTRY * self.entries

    @property
    def usual_seconds(self) -> float:
        search = (self.entries / _ENTRIES_IN_A_SECOND) ** 2 if self.is_discrete else 0
        return max(self.least_seconds, search)


def race(
    lead: Callable[[Settings], _Solved], rival: Rival[_Solved], settings: Settings, maximize: bool
) -> _Solved:
    """Solve by `lead`, and by `rival` too if that stalls or gives up.

    Without a proof, the result has the better plan and the better bound of the two. `maximize` is
    the sense of their certificates.
    """
    contest = _Race(rival, settings)
    try:
        led = lead(contest.lead.settings)
        other = None if _is_decisive(led.certificate) else contest.rival_result(led.certificate)
    finally:
        contest.end()
    result = led if other is None else _combined(led, other, settings, maximize)
    if not _is_decisive(result.certificate) and contest.lead.cause:
        settings.warn_of_no_proof(contest.lead.cause)
    return result


def _is_decisive(certificate: Certificate) -> bool:
    return certificate.status in ("optimal", "infeasible", "unbounded")


class _Lane(Monitor):
    """One contestant's monitor, which records its progress and can stop it as Ctrl-C would.

    `value` and `bound` are of the user's objective times `sign`, so that less is better.
    """

    def __init__(self, settings: Settings, on_progress: Callable[["_Lane"], None]) -> None:
        super().__init__()
        self._outer, self._on_progress = settings.monitor or Monitor(), on_progress
        self.settings = replace(settings, monitor=self, is_quiet=False)
        self.value, self.bound, self.sign = math.inf, -math.inf, 1
        self.is_stopped, self.cause = False, ""

    @property
    def pressed(self) -> float:
        return -math.inf if self.is_stopped else self._outer.pressed

    def show(self, objective: float, bound: float) -> None:
        # A bound lies on the good side of the objective, even if both are still infinite.
        self.sign = self.sign if objective == bound else 1 if objective > bound else -1
        self.value, self.bound = self.sign * objective, self.sign * bound
        self._on_progress(self)

    def warn_of_no_proof(self, cause: str) -> None:
        """Hold the warning back, since the other contestant may find a proof."""
        self.cause = cause


class _Race(Generic[_Solved]):
    """The two lanes, and the thread that watches the leading method and then runs the rival."""

    def __init__(self, rival: Rival[_Solved], settings: Settings) -> None:
        self._rival, self._settings = rival, settings
        self.lead, self._chaser = _Lane(settings, self._on_progress), _Lane(settings, self._show)
        self._started = self._rested = time.perf_counter()
        # The times at which the leading method has reported, and its relative gap at each.
        self._times, self._gaps = [0.0], [math.inf]
        self._has_lead_ended, self._usual_interval = threading.Event(), sys.getswitchinterval()
        self._result: Future[_Solved | None] = Future()
        threading.Thread(target=self._watch_and_chase, daemon=True).start()

    def rival_result(self, led: Certificate) -> _Solved | None:
        """Wait for the rival, once the leading method has ended without a proof."""
        self._has_lead_ended.set()
        while not wait([self._result], _GLANCE).done:
            # Past the deadline, the rival gets time to finish only if it has something to give.
            has_news = self._chaser.value < math.inf or self._chaser.bound > -math.inf
            is_needed = has_news or not led.has_plan
            if not (self._settings.with_overtime() if is_needed else self._settings).seconds_left:
                return None
        return self._result.result()

    def end(self) -> None:
        """Tell the rival to stop, without waiting for it."""
        self._chaser.is_stopped = True
        self._has_lead_ended.set()
        awaited_at_exit(self._result)
        if self._usual_interval > 2 * _SWITCH_INTERVAL:
            sys.setswitchinterval(self._usual_interval)

    def _watch_and_chase(self) -> None:
        try:
            while not self._has_lead_ended.wait(_GLANCE) and not self._is_rival_due():
                pass
            if self._chaser.settings.seconds_left <= self._rival.least_seconds:
                self._result.set_result(None)
                return
            if not self._has_lead_ended.is_set():
                sys.setswitchinterval(_SWITCH_INTERVAL)
            # Once the leading method has a plan, the rival need spend no time on a first one.
            wants_plan = self._settings.wants_plan and self.lead.value == math.inf
            solved = self._rival.solve(replace(self._chaser.settings, wants_plan=wants_plan))
            self.lead.is_stopped = _is_decisive(solved.certificate)
            self._result.set_result(solved)
        except (MemoryError, TimeoutError):
            self._result.set_result(None)
        except BaseException as error:
            self._result.set_exception(error)

    def _is_rival_due(self) -> bool:
        """Whether the leading method has had its head start, and would end after the rival."""
        elapsed = time.perf_counter() - self._started
        if elapsed < HEAD_START + self._rival.least_seconds / 3:
            return False
        return self._seconds_to_proof(elapsed) > self._rival.usual_seconds

    def _seconds_to_proof(self, elapsed: float) -> float:
        """The time still needed, if the gap goes on shrinking as in the last half of `elapsed`."""
        earlier, now = self._gaps[bisect.bisect(self._times, elapsed / 2) - 1], self._gaps[-1]
        target = max(self._settings.gap, PRECISION)
        if now <= target:
            return 0.0
        if not now < earlier < math.inf:
            return _STALLED * elapsed
        return elapsed * min(math.log(now / target) / math.log(earlier / now) / 2, _STALLED)

    def _on_progress(self, lead: _Lane) -> None:
        """Record the leading method's gap, and let it rest if the rival is ahead of it."""
        now, chaser = time.perf_counter(), self._chaser
        is_finite = math.isfinite(lead.value) and math.isfinite(lead.bound)
        gap = relative_gap(lead.value, lead.bound) if is_finite else math.inf
        if gap != self._gaps[-1]:
            self._gaps.append(gap)
            self._times.append(now - self._started)
        self._show(lead)
        if chaser.bound <= lead.bound or chaser.value > lead.value:
            self._rested = now
        elif now - self._rested > _GLANCE:
            seconds = min(_REST * (now - self._rested), 10 * _GLANCE, lead.settings.seconds_left)
            wait([self._result], seconds)
            self._rested = time.perf_counter()

    def _show(self, lane: _Lane) -> None:
        """Put the best plan and the best bound of both on the progress line."""
        lanes, monitor = (self.lead, self._chaser), self._settings.monitor
        if monitor is not None and not self._settings.is_quiet and not lane.is_stopped:
            value, bound = min(each.value for each in lanes), max(each.bound for each in lanes)
            monitor.show(lane.sign * value, lane.sign * bound)


def _combined(led: _Solved, other: _Solved, settings: Settings, maximize: bool) -> _Solved:
    """The result with the better plan, the better bound, and the leading method's history."""
    sign, both = -1 if maximize else 1, [led.certificate, other.certificate]
    ours, theirs = (math.inf if c.objective is None else sign * c.objective for c in both)
    # A plan refutes a claim of infeasibility, so only the other claims are taken without one.
    is_refuted = other.certificate.status == "infeasible" and led.certificate.has_plan
    is_better = theirs < ours or (_is_decisive(other.certificate) and not is_refuted)
    winner: Any = other if is_better else led
    certificate = winner.certificate
    bounds = [each.bound for each in both if each.bound is not None]
    if not _is_decisive(certificate) and bounds:
        bound = sign * max(sign * each for each in bounds)
        if certificate.objective is None:
            certificate = replace(certificate, bound=bound)
        else:
            judged = revalued(certificate, certificate.objective, bound, maximize, settings.gap)
            certificate = certificate if judged.bound is None else judged
    seconds = max(led.certificate.seconds, *led.history.get("seconds", ()), 0)
    last = history_table([seconds, certificate.objective, certificate.bound])
    history = pd.concat([led.history, last], ignore_index=True) if len(led.history) else last
    return replace(winner, certificate=certificate, history=history)

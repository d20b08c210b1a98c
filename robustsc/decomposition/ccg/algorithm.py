"""The loop of column-and-constraint generation (Zeng and Zhao, 2013).

The master problem has a copy of the recourse for each bad case found so far, so its optimum is a
lower bound. An adversary then seeks the case in which the master's plan costs most. That case joins
the master, and a plan whose worst case is proven gives an upper bound.
"""

from typing import Any, Protocol

from robustsc._checks import Array
from robustsc.solvers.core.program import Outcome
from robustsc.solvers.core.search_state import SearchState
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import PRECISION

METHOD = "column-and-constraint generation"


class Master(Protocol):
    """A master problem together with its adversary, which keeps the incumbent in `state`."""

    @property
    def state(self) -> SearchState[Any]: ...

    @property
    def case_count(self) -> int:
        """How many cases have a copy of the recourse."""

    def solve(self, settings: Settings) -> Outcome:
        """Solve over the known cases, for a plan and a dual bound on the whole problem."""

    def add_worst_cases(self, x: Array, settings: Settings) -> None:
        """Add the cases that the adversary finds for `x`, and offer `x` if its value is proven."""

    def recover(self, status: str, settings: Settings) -> bool:
        """Try to make progress after a round that leaves a gap and adds no case.

        `status` is that of the master's last solve. Returns False if nothing is left to try.
        """


def generate(master: Master) -> None:
    """Run until the gap is closed, the time is up, or the master stalls."""
    state = master.state
    # The errors of the master and the adversary add up, so each is solved to a third of the
    # requested gap.
    inner = state.settings.quiet(gap=max(state.settings.gap, PRECISION) / 3)
    while inner.seconds_left and not state.is_closed:
        known, solved = master.case_count, master.solve(inner)
        state.raise_bound(solved.bound)
        if solved.x is not None and not state.is_closed:
            master.add_worst_cases(solved.x, inner)
        state.record()
        is_stalled = master.case_count == known and not state.is_closed
        if is_stalled and not master.recover(solved.status, inner):
            return

"""Branch and bound that brings in a link, such as flow ≤ demand × signed, only once it is broken.

Where many scenarios share a few hundred integers, links are most of the rows and a third of them
ever bind. A solver's own search spends minutes on cuts and trial branchings for the cheap integers,
while a few hundred nodes on the dear ones settle the matter.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from robustsc._checks import Array
from robustsc.solvers.backends import Reloaded
from robustsc.solvers.backends.highs import Highs
from robustsc.solvers.core.presolve import implied_bounds
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.search_state import SearchState
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import PRECISION
from robustsc.solvers.mip.branch_and_bound import branch_and_bound

# So many nodes take about as long as HiGHS's root. A tree that needs more needs cuts.
_MOST_NODES = 1500
# At a fractional point, as a share of all links.
_FEWEST_LINKS = 1e-3


class LazyLinkingRows(Reloaded):
    """HiGHS takes over, from the best plan, where the tree does not close."""

    def solve(self, settings: Settings, start: Array | None = None) -> Outcome:
        links = _LinkSeparator(self.program, settings, start)
        with suppress(TimeoutError, _TooManyNodesError):
            links.report_bound(branch_and_bound(links.rest, links, settings, is_large=True))
        state = links.state
        best = None if state.incumbent is None else self.program.tidy(state.incumbent)
        if best is not None and state.is_closed:
            return Outcome("solved", best, state.bound)
        if not settings.seconds_left:
            return Outcome("stopped", best, state.bound, at_limit=True)
        found = Highs(self.program).solve(settings, best)
        if found.x is None and best is not None:
            return Outcome("stopped", best, state.bound, at_limit=found.at_limit)
        # That nothing is feasible is left for HiGHS to say, and for the checks to confirm.
        return replace(
            found, bound=max(found.bound, state.bound if state.bound < math.inf else -math.inf)
        )


class _TooManyNodesError(Exception):
    pass


class _LinkSeparator:
    """The search's separator. A link is an inequality in integers and one other column.

    Attributes
    ----------
    rest
        The program without its links, but with the bounds that they imply.
    """

    def __init__(self, program: Program, settings: Settings, start: Array | None) -> None:
        self._program, self._nodes = program, 0
        pattern, whole = program.rows.matrix != 0, 1.0 * program.integer
        is_link = (pattern @ (1 - whole) == 1) & (pattern @ whole > 0) & ~program.rows.equal
        self._rows, pattern = program.rows[is_link], pattern[is_link]
        self._column = (pattern @ ((1 - whole) * np.arange(program.size))).astype(int)
        self._entry = abs(self._rows.matrix) @ (1 - whole)
        # How many links share each one's integers: a lane's is met before its depot's.
        self._breadth = pattern @ (whole * pattern.sum(axis=0))
        implied = implied_bounds(replace(program, rows=self._rows))
        lower, upper = np.where(program.integer, [program.lower, program.upper], implied)
        self.rest = replace(program, rows=program.rows[~is_link], lower=lower, upper=upper)
        self.state = SearchState[Array](settings, least_gap=PRECISION / 4)
        if start is not None:
            self._keep(start)

    @property
    def cutoff(self) -> float:
        return self.state.cutoff

    def separate_fractional(self, x: Array) -> Rows:
        rows = self.broken(x)
        # The solver's pricing starts afresh after new rows, which a few of them do not repay.
        return rows if len(rows) >= _FEWEST_LINKS * len(self._rows) else Rows.stack([])

    def separate_integer(self, x: Array) -> Rows:
        if not len(rows := self.broken(x)):
            self._keep(x)
        return rows

    def report_bound(self, bound: float) -> None:
        self.state.update(bound)
        self._nodes += 1
        if self._nodes > _MOST_NODES:
            raise _TooManyNodesError

    def broken(self, x: Array) -> Rows:
        """For each column, the link that it breaks most."""
        excess = (self._rows.matrix @ x - self._rows.limit) / self._entry
        broken = np.flatnonzero(excess > 1e-8)
        broken = broken[np.lexsort((self._breadth[broken], -excess[broken].round(7)))]
        return self._rows[broken[np.unique(self._column[broken], return_index=True)[1]]]

    def _keep(self, x: Array) -> None:
        x = self._program.snapped(x)
        if (value := self._program.value(x)) < self.state.value and self._program.admits(x):
            self.state.offer(x, value)

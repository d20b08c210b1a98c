"""Branch and bound that adds each linking row only once it is violated.

A linking row, or link, ties one continuous column to integers, as flow ≤ demand × (lane is signed)
does. Where many scenarios share a few hundred integers, links are most of the rows, and only a
third of them ever bind. A solver's own search spends minutes on cuts and strong branching for the
cheap integers, while a few hundred nodes on the expensive ones close the gap.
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

# The number of nodes after which HiGHS takes over. That many take about as long as HiGHS's root
# node, and a tree that needs more will not close without general cutting planes.
_MOST_NODES = 1500
# At a fractional point, violated linking rows are added only if they are at least this share of all
# linking rows. Adding fewer slows the simplex method by more than they help.
_FEWEST_LINKS = 1e-3


class LazyLinkingRows(Reloaded):
    """A backend that searches by branch and bound with safe bounds, adding linking rows lazily.

    If that search does not close the gap, HiGHS solves the full program from the best plan found.
    """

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
        outcome = Highs(self.program).solve(settings, best)
        if outcome.x is None and best is not None:
            return Outcome("stopped", best, state.bound, at_limit=outcome.at_limit)
        # An infinite bound from the tree would claim infeasibility, and is not passed on. That
        # claim is left for HiGHS to make, and for the verification to confirm.
        return replace(
            outcome, bound=max(outcome.bound, state.bound if state.bound < math.inf else -math.inf)
        )


class _TooManyNodesError(Exception):
    """Raised from within the search to end it once it exceeds `_MOST_NODES`."""

    pass


class _LinkSeparator:
    """The `Separator` that supplies violated links and keeps the incumbent.

    A link is an inequality in one or more integer columns and exactly one continuous column.

    Attributes
    ----------
    rest
        The program without its links, but with the bounds that they imply.
    """

    def __init__(self, program: Program, settings: Settings, start: Array | None) -> None:
        self._program, self._nodes = program, 0
        pattern, is_integer = program.rows.matrix != 0, 1.0 * program.integer
        is_link = (
            (pattern @ (1 - is_integer) == 1) & (pattern @ is_integer > 0) & ~program.rows.equal
        )
        self._rows, pattern = program.rows[is_link], pattern[is_link]
        # For each link: its continuous column, and the magnitude of that column's coefficient.
        self._column = (pattern @ ((1 - is_integer) * np.arange(program.size))).astype(int)
        self._entry = abs(self._rows.matrix) @ (1 - is_integer)
        # For each link, the number of links in which its integers occur. Of equally violated links
        # the one with the lowest count is added, so a lane's link comes before its depot's.
        self._sharing_count = pattern @ (is_integer * pattern.sum(axis=0))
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
        # New rows reset the simplex method's pricing weights, which costs more than a few rows
        # gain.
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
        """For each continuous column, its most violated linking row at `x`, if it has one."""
        excess = (self._rows.matrix @ x - self._rows.limit) / self._entry
        broken = np.flatnonzero(excess > 1e-8)
        broken = broken[np.lexsort((self._sharing_count[broken], -excess[broken].round(7)))]
        return self._rows[broken[np.unique(self._column[broken], return_index=True)[1]]]

    def _keep(self, x: Array) -> None:
        """Make `x` the incumbent if it is better and is feasible in the full program."""
        x = self._program.snapped(x)
        if (value := self._program.value(x)) < self.state.value and self._program.admits(x):
            self.state.offer(x, value)

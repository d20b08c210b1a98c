"""Branch and bound that brings in a link, such as flow ≤ demand × signed, only once it is broken.

Where many scenarios share a few hundred integers, links are most of the rows and a third of them
ever bind. A solver's own search spends minutes on cuts and trial branchings for the cheap integers,
while a few hundred nodes on the dear ones settle the matter.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.solvers.backend import Reloaded
from robustsc.solvers.branching import Large, search_carefully
from robustsc.solvers.certificate import LEAST_SIZE, PRECISION
from robustsc.solvers.curves import Rows
from robustsc.solvers.highs import Highs
from robustsc.solvers.program import Outcome, Program, Settings
from robustsc.solvers.propagation import implied_bounds
from robustsc.solvers.proving import Proving
from robustsc.solvers.turning import turned

# So many nodes take about as long as HiGHS's root. A tree that needs more needs cuts.
_MOST_NODES = 1500
# At a fractional point, as a share of all links.
_FEWEST_LINKS = 1e-3
# Relaxations whose broken links are turned into bounds. Few more break after these.
_TURNS = 6


class Linked(Reloaded):
    """HiGHS takes over, from the best plan, where the tree does not close."""

    def solve(self, settings: Settings, start: Array | None = None) -> Outcome:
        program, change, basis = _with_links_turned(self.program, settings)
        links = _Links(program, settings, None if start is None else change @ start)
        with suppress(TimeoutError, _TooManyNodesError):
            large = Large(self.program.cost, basis)
            links.note(search_carefully(links.rest, links, settings, large))
        best = None if links.best is None else self.program.tidy(change @ links.best)
        if best is not None and links.bound >= links.cutoff:
            return Outcome("solved", best, links.bound)
        if not settings.seconds_left:
            return Outcome("stopped", best, links.bound, at_limit=True)
        found = Highs(self.program).solve(settings, best)
        if found.x is None and best is not None:
            return Outcome("stopped", best, links.bound, at_limit=found.at_limit)
        # That nothing is feasible is left for HiGHS to say, and for the checks to confirm.
        return replace(
            found, bound=max(found.bound, links.bound if links.bound < math.inf else -math.inf)
        )


def _with_links_turned(program: Program, settings: Settings) -> tuple[Program, sp.csr_array, Any]:
    """Those that the first few relaxations break. Returns the change of columns and a basis too."""
    change, basis = sp.eye_array(program.size, format="csr"), None
    for _ in range(_TURNS):
        if not settings.seconds_left:
            break
        links = _Links(program, settings, None)
        model = Proving(links.rest)
        model.tune_for_large_nodes()
        if basis is not None:
            model.start_from(basis)
        if (x := model.solve(settings).x) is None:
            break
        basis = model.basis()
        program, more = turned(program, links.broken(x), change.diagonal() > 0)
        change = change @ more
        if more.diagonal().min() > 0:
            break
    return program, change, basis


class _TooManyNodesError(Exception):
    pass


class _Links:
    """The search's separator. A link is an inequality in integers and one other column.

    Attributes
    ----------
    rest
        The program without its links, but with the bounds that they imply.
    """

    def __init__(self, program: Program, settings: Settings, start: Array | None) -> None:
        self._program, self._settings, self._nodes = program, settings, 0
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
        self.best: Array | None = None
        self.value, self.bound = math.inf, -math.inf
        if start is not None:
            self._keep(start)

    @property
    def cutoff(self) -> float:
        gap = max(self._settings.gap, PRECISION / 5)
        return (
            math.inf if self.best is None else self.value - gap * max(abs(self.value), LEAST_SIZE)
        )

    def at_fraction(self, x: Array) -> Rows:
        rows = self.broken(x)
        # The solver's pricing starts afresh after new rows, which a few of them do not repay.
        return rows if len(rows) >= _FEWEST_LINKS * len(self._rows) else Rows.stack([])

    def at_candidate(self, x: Array) -> Rows:
        if not len(rows := self.broken(x)):
            self._keep(x)
        return rows

    def note(self, bound: float) -> None:
        self.bound, self._nodes = max(self.bound, bound), self._nodes + 1
        self._settings.show(self.value, self.bound)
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
        if (value := self._program.value(x)) < self.value and self._program.admits(x):
            self.best, self.value = x, value

"""Branch and cut in SCIP's tree, with lazy constraints that a separator generates on demand."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Protocol, TypeVar

import numpy as np
import pyscipopt
from pyscipopt import SCIP_PARAMSETTING, SCIP_RESULT

from robustsc._checks import Array
from robustsc.solvers.backends.scip import load, search
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings

# The bound of a tree is not verified. It is trusted only for a program whose coefficients are
# within this factor of each other.
WIDEST_RANGE = 1e4
# The most trees that one search starts. A new one is started only when SCIP's LP solver fails.
_MOST_TREES = 4
# Separation is skipped once the LP solution has stayed the same this many times in a row. Rows that
# do not move it would otherwise be added for ever.
_MOST_REPEATS = 20
# SCIP parameters for pure best-bound node selection, without diving.
_BEST_FIRST = {
    "nodeselection/bfs/stdpriority": 1_000_000,
    "nodeselection/bfs/minplungedepth": 0,
    "nodeselection/bfs/maxplungedepth": 0,
}

_Answer = TypeVar("_Answer")


class KeepsIncumbent(Protocol):
    """What keeps the best plan and the dual bound of a search.

    The search itself stores no solution. It prunes every node that cannot beat `cutoff`.
    """

    @property
    def cutoff(self) -> float: ...

    def report_bound(self, bound: float) -> None: ...


class Separator(KeepsIncumbent, Protocol):
    """The source of lazy constraints for a search, which also keeps the incumbent."""

    def separate_fractional(self, x: Array) -> Rows:
        """Valid rows that cut off the fractional point `x`, to tighten a node's relaxation."""

    def separate_integer(self, x: Array) -> Rows:
        """Rows that cut off the integer point `x`.

        Returning none says that the separator has dealt with `x`, so its node can be closed.
        """


def branch_and_cut(
    program: Program, separator: Separator, settings: Settings, dives: bool = True
) -> float:
    """Search until nothing can beat the cutoff or the time is up, and return the dual bound.

    If `dives` is False, the search always takes the node with the least bound, and so meets few
    integer points.
    """
    handler = partial(_LazyHandler, program, separator, settings)
    return search_trees(handler, separator, settings, dives)


def search_trees(
    new_handler: Callable[[pyscipopt.Model], "TreeHandler"],
    separator: KeepsIncumbent,
    settings: Settings,
    dives: bool = True,
) -> float:
    """Run SCIP with the constraint handler that `new_handler` makes, and return the dual bound.

    Dense and nearly parallel rows can make SCIP's LP solver fail at some node. The search then
    restarts with another random seed, and the separator keeps all that it has learnt.
    """
    bound = -math.inf
    for attempt in range(_MOST_TREES):
        model = _tree(settings, attempt, dives)
        handler = new_handler(model)
        model.includeConshdlr(
            handler,
            "lazy",
            "rows found on the way",
            sepafreq=1,
            enfopriority=-1,
            chckpriority=-1,
            needscons=False,
        )
        if separator.cutoff < math.inf:
            model.setObjlimit(separator.cutoff)
        model.setParam("limits/time", min(settings.seconds_left, 1e20))
        ended = search(model)
        if handler.error is not None:
            raise handler.error
        # The handler rejects every solution, since the separator keeps the incumbent. SCIP
        # therefore reports `infeasible` when it has searched the whole tree.
        is_exhausted = ended and not handler.stopped and model.getStatus() == "infeasible"
        open_bound = math.inf if is_exhausted else handler.bound
        bound = max(bound, min(open_bound, handler.closed, separator.cutoff))
        if ended or not settings.seconds_left:
            break
    return bound


def _tree(settings: Settings, seed: int, dives: bool) -> pyscipopt.Model:
    """An empty SCIP model, configured for a search with lazy constraints."""
    model = pyscipopt.Model()
    model.hideOutput(not settings.verbose)
    # SCIP sees only some of the rows. Presolve, dual reductions and symmetry handling assume that
    # there are no others, so they must be off.
    model.setPresolve(SCIP_PARAMSETTING.OFF)
    model.setHeuristics(SCIP_PARAMSETTING.OFF)
    model.setSeparating(SCIP_PARAMSETTING.OFF)
    model.setParams(
        {
            "misc/allowstrongdualreds": False,
            "misc/usesymmetry": 0,
            "misc/catchctrlc": False,
            "misc/scaleobj": False,
            "presolving/maxrestarts": 0,
            "conflict/enable": False,
            "separating/minefficacy": 0.0,
            "separating/minefficacyroot": 0.0,
            "separating/maxstallrounds": 5,
            "cutselection/hybrid/minortho": 0.0,
            "cutselection/hybrid/minorthoroot": 0.0,
            "numerics/feastol": 1e-7,
            "randomization/randomseedshift": seed,
            **({} if dives else _BEST_FIRST),
            **settings.options.get("SCIP", {}),
        }
    )
    return model


class TreeHandler(pyscipopt.Conshdlr):
    """The base of the SCIP constraint handlers that call a separator at each LP solution.

    On creation it loads the program into `model`, without the columns that are fixed.

    Attributes
    ----------
    error
        An exception from the separator, to be raised again once SCIP has returned.
    stopped
        Whether the search was interrupted, by the time limit or by such an error.
    bound
        The best dual bound that SCIP has reported for its open nodes.
    closed
        The least LP value of the nodes that were closed at an integer point.
    """

    def __init__(
        self,
        program: Program,
        incumbent: KeepsIncumbent,
        settings: Settings,
        model: pyscipopt.Model,
    ) -> None:
        self.is_free = program.lower != program.upper
        self.fixed = np.where(self.is_free, 0, program.lower)
        self.variables = load(program.within(self.is_free, self.fixed), model)
        self.incumbent, self.settings = incumbent, settings
        self.error: BaseException | None = None
        self.stopped, self.bound, self.closed = False, -math.inf, math.inf

    def consenfops(self, *details: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.SOLVELP}

    def conscheck(self, *details: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.INFEASIBLE}

    def conslock(self, constraint: Any, kind: Any, down: int, up: int) -> None:
        """Lock every variable in both directions, since a lazy row may constrain it either way."""
        for variable in self.variables:
            self.model.addVarLocksType(
                self.model.getTransformedVar(variable), kind, down + up, down + up
            )

    def ask(self, separate: Callable[[Array], _Answer]) -> _Answer | None:
        """The answer of `separate` at the current LP solution, or None if the search is stopped.

        This also reports the dual bound, passes a better cutoff to SCIP, and interrupts the search
        at the time limit or after an error.
        """
        model, incumbent, answer = self.model, self.incumbent, None
        if self.stopped:
            return None
        try:
            if not model.isInfinity(abs(bound := model.getDualbound())):
                self.bound = max(self.bound, bound)
            incumbent.report_bound(min(self.bound, self.closed, incumbent.cutoff))
            x = self.fixed.copy()
            x[self.is_free] = [model.getSolVal(None, v) for v in self.variables]
            if self.settings.seconds_left:
                answer = separate(x)
        except TimeoutError:
            pass
        except BaseException as error:  # SCIP would only print an exception and carry on.
            self.error = error
        if answer is None or not self.settings.seconds_left:
            self.stopped = True
            model.interruptSolve()
            return None
        if incumbent.cutoff < model.getObjlimit():
            model.setObjlimit(incumbent.cutoff)
        return answer

    def local_bounds(self) -> tuple[Array, Array]:
        """The lower and upper bounds of all the program's columns at the current node."""
        lower, upper = self.fixed.copy(), self.fixed.copy()
        lower[self.is_free] = [variable.getLbLocal() for variable in self.transformed]
        upper[self.is_free] = [variable.getUbLocal() for variable in self.transformed]
        return lower, upper

    def add_cut(self, entries: Array, limit: float, name: str = "row") -> bool:
        """Add a row in the free columns, which holds only in the current node's subtree.

        Returns whether the row cannot be met within the node's bounds.
        """
        model, variables = self.model, self.transformed
        row = model.createEmptyRowUnspec(name, lhs=None, rhs=limit, local=True, removable=True)
        model.cacheRowExtensions(row)
        columns = np.flatnonzero(entries)
        for column, value in zip(columns.tolist(), entries[columns].tolist(), strict=True):
            model.addVarToRow(row, variables[column], value)
        model.flushRowExtensions(row)
        is_infeasible = model.addCut(row, forcecut=True)
        model.releaseRow(row)
        return bool(is_infeasible)

    @cached_property
    def transformed(self) -> list[Any]:
        return [self.model.getTransformedVar(variable) for variable in self.variables]


class _LazyHandler(TreeHandler):
    """The SCIP constraint handler that adds a separator's lazy constraints."""

    def __init__(
        self, program: Program, separator: Separator, settings: Settings, model: pyscipopt.Model
    ) -> None:
        super().__init__(program, separator, settings, model)
        self.separator = separator
        self._last, self._repeats = np.zeros(0), 0

    def conssepalp(self, constraints: Any, useful: int) -> dict[str, Any]:
        added = self._add(self.separator.separate_fractional)
        return {"result": SCIP_RESULT.SEPARATED if added else SCIP_RESULT.DIDNOTFIND}

    def consenfolp(self, constraints: Any, useful: int, infeasible: bool) -> dict[str, Any]:
        if self._add(self.separator.separate_integer):
            return {"result": SCIP_RESULT.SEPARATED}
        if not self.stopped:
            self.closed = min(self.closed, self.model.getLPObjVal() + self.model.getObjoffset())
        return {"result": SCIP_RESULT.CUTOFF}

    def _add(self, separate: Callable[[Array], Rows]) -> bool:
        """Call `separate` at the current LP solution, and return whether it added any rows."""

        def unless_stuck(x: Array) -> Rows:
            self._repeats = self._repeats + 1 if np.array_equal(x, self._last) else 0
            self._last = x
            return separate(x) if self._repeats < _MOST_REPEATS else Rows.stack([])

        if not (rows := self.ask(unless_stuck)):
            return False
        # The rows are local, so columns that are fixed at this node move into the right-hand side.
        lower, upper = self.local_bounds()
        dense = (rows.matrix.toarray() * (lower < upper))[:, self.is_free]
        limits = rows.limit - rows.matrix @ np.where(lower < upper, 0, lower)
        for entries, limit in zip(dense, limits, strict=True):
            self.add_cut(entries, limit)
        return True

"""Branch and cut in SCIP's tree, with lazy constraints that a separator generates on demand."""

import math
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pyscipopt
from pyscipopt import SCIP_PARAMSETTING, SCIP_RESULT

from robustsc._checks import Array
from robustsc.solvers.backends.scip import load, search
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings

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


class Separator(Protocol):
    """The source of lazy constraints for a search, which also keeps the incumbent.

    The search itself stores no solution. It prunes every node that cannot beat `cutoff`.
    """

    @property
    def cutoff(self) -> float: ...

    def separate_fractional(self, x: Array) -> Rows:
        """Valid rows that cut off the fractional point `x`, to tighten a node's relaxation."""

    def separate_integer(self, x: Array) -> Rows:
        """Rows that cut off the integer point `x`.

        Returning none says that the separator has dealt with `x`, so its node can be closed.
        """

    def report_bound(self, bound: float) -> None: ...


def branch_and_cut(
    program: Program, separator: Separator, settings: Settings, dives: bool = True
) -> float:
    """Search until nothing can beat the cutoff or the time is up, and return the dual bound.

    If `dives` is False, the search always takes the node with the least bound, and so meets few
    integer points.

    Dense and nearly parallel rows can make SCIP's LP solver fail at some node. The search then
    restarts with another random seed, and the separator keeps all that it has learnt.
    """
    bound = -math.inf
    for attempt in range(_MOST_TREES):
        model = _tree(settings, attempt, dives)
        handler = _Handler(program, model, separator, settings)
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


class _Handler(pyscipopt.Conshdlr):
    """The SCIP constraint handler that calls the separator at each LP solution.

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
        self, program: Program, model: pyscipopt.Model, separator: Separator, settings: Settings
    ) -> None:
        self._is_free = program.lower != program.upper
        self._fixed = np.where(self._is_free, 0, program.lower)
        self.variables = load(program.within(self._is_free, self._fixed), model)
        self.separator, self.settings = separator, settings
        self.error: BaseException | None = None
        self.stopped, self.bound, self.closed = False, -math.inf, math.inf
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

    def _add(self, separate: Any) -> bool:
        """Call `separate` at the current LP solution, and return whether it added any rows.

        This also reports the dual bound, passes a better cutoff to SCIP, and interrupts the search
        at the time limit or after an error.
        """
        model, separator = self.model, self.separator
        if self.stopped:
            return False
        try:
            if not model.isInfinity(abs(bound := model.getDualbound())):
                self.bound = max(self.bound, bound)
            separator.report_bound(min(self.bound, self.closed, separator.cutoff))
            x = self._fixed.copy()
            x[self._is_free] = [model.getSolVal(None, v) for v in self.variables]
            self._repeats = self._repeats + 1 if np.array_equal(x, self._last) else 0
            self._last, rows = x, None
            if self.settings.seconds_left:
                # Rows that do not move the point would be added for ever.
                rows = separate(x) if self._repeats < _MOST_REPEATS else Rows.stack([])
        except TimeoutError:
            rows = None
        except BaseException as error:  # SCIP would only print an exception and carry on.
            self.error, rows = error, None
        if rows is None or not self.settings.seconds_left:
            self.stopped = True
            model.interruptSolve()
            return False
        if separator.cutoff < model.getObjlimit():
            model.setObjlimit(separator.cutoff)
        if len(rows):
            self._load(rows)
        return len(rows) > 0

    def _load(self, rows: Rows) -> None:
        """Add `rows` as local cuts, which hold only in the current node's subtree.

        Columns that are fixed at this node can therefore be moved into the right-hand side.
        """
        model, fixed = self.model, self._fixed.copy()
        variables = self._transformed
        lower, upper = np.array(
            [[v.getLbLocal() for v in variables], [v.getUbLocal() for v in variables]]
        )
        fixed[self._is_free] = np.where(lower < upper, 0, lower)
        dense = rows.matrix.toarray()[:, self._is_free] * (lower < upper)
        for entries, limit in zip(dense, rows.limit - rows.matrix @ fixed, strict=True):
            row = model.createEmptyRowUnspec(lhs=None, rhs=limit, local=True, removable=True)
            model.cacheRowExtensions(row)
            columns = np.flatnonzero(entries)
            for column, value in zip(columns.tolist(), entries[columns].tolist(), strict=True):
                model.addVarToRow(row, variables[column], value)
            model.flushRowExtensions(row)
            model.addCut(row, forcecut=True)
            model.releaseRow(row)

    @cached_property
    def _transformed(self) -> list[Any]:
        return [self.model.getTransformedVar(variable) for variable in self.variables]

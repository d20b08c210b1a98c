"""SCIP's search tree over a program whose rows are found as the search goes."""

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

_MOST_TREES = 4
_MOST_REPEATS = 20
_BEST_FIRST = {
    "nodeselection/bfs/stdpriority": 1_000_000,
    "nodeselection/bfs/minplungedepth": 0,
    "nodeselection/bfs/maxplungedepth": 0,
}


class Separator(Protocol):
    """It keeps the best plan itself, and the search prunes whatever cannot beat `cutoff`."""

    @property
    def cutoff(self) -> float: ...

    def separate_fractional(self, x: Array) -> Rows:
        """Rows that tighten a node."""

    def separate_integer(self, x: Array) -> Rows:
        """Rows that cut off a whole point. With none, its node holds nothing better."""

    def report_bound(self, bound: float) -> None: ...


def branch_and_cut(
    program: Program, separator: Separator, settings: Settings, dives: bool = True
) -> float:
    """Search until nothing can beat the cutoff or time is up, and return the bound.

    Unless it `dives`, it always takes the node with the least bound, and meets few candidates.

    Dense and nearly parallel rows can defeat SCIP's linear solver at some node. A new tree then
    takes another course, with all that the separator has learnt.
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
        # Every plan is refused, so a tree that has been searched to its end has none.
        is_searched = ended and not handler.stopped and model.getStatus() == "infeasible"
        unsearched = math.inf if is_searched else handler.bound
        bound = max(bound, min(unsearched, handler.closed, separator.cutoff))
        if ended or not settings.seconds_left:
            break
    return bound


def _tree(settings: Settings, seed: int, dives: bool) -> pyscipopt.Model:
    model = pyscipopt.Model()
    model.hideOutput(not settings.verbose)
    # SCIP sees only some of the rows, so it may not reason from their absence.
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
    """It loads the program, of which SCIP sees only the columns that are not fixed."""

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
        for variable in self.variables:
            self.model.addVarLocksType(
                self.model.getTransformedVar(variable), kind, down + up, down + up
            )

    def _add(self, separate: Any) -> bool:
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
        except BaseException as error:  # SCIP would print it and carry on.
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
        """For this node's subtree alone, and so without the columns that are fixed there."""
        model, fixed = self.model, self._fixed.copy()
        own = self._transformed
        lower, upper = np.array([[v.getLbLocal() for v in own], [v.getUbLocal() for v in own]])
        fixed[self._is_free] = np.where(lower < upper, 0, lower)
        dense = rows.matrix.toarray()[:, self._is_free] * (lower < upper)
        for entries, limit in zip(dense, rows.limit - rows.matrix @ fixed, strict=True):
            row = model.createEmptyRowUnspec(lhs=None, rhs=limit, local=True, removable=True)
            model.cacheRowExtensions(row)
            columns = np.flatnonzero(entries)
            for column, value in zip(columns.tolist(), entries[columns].tolist(), strict=True):
                model.addVarToRow(row, own[column], value)
            model.flushRowExtensions(row)
            model.addCut(row, forcecut=True)
            model.releaseRow(row)

    @cached_property
    def _transformed(self) -> list[Any]:
        return [self.model.getTransformedVar(variable) for variable in self.variables]

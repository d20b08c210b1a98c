"""Branch and cut in SCIP's tree, for a separator whose cuts hold only at the node that it is shown.

Such a separator sees the node's bounds and its simplex basis. It may also branch on a column that
is already integer, so it never depends on a cut to get rid of a point.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import pyscipopt
from pyscipopt import SCIP_RESULT

from robustsc._checks import Array
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.mip.intersection_cut import BasisCone, LocalCut
from robustsc.solvers.mip.lazy_constraints import KeepsIncumbent, TreeHandler, search_trees

# The most rows whose coefficients are kept, to save reading them from SCIP again.
_MOST_KNOWN_ROWS = 2000


@dataclass(frozen=True)
class TreeNode:
    """A node of the tree, with the solution `x` of its relaxation.

    Attributes
    ----------
    rounds
        How often the separator has seen this node before.
    cone
        Reads the cone of the simplex basis, or gives None if there is no basis.
    """

    x: Array
    lower: Array
    upper: Array
    depth: int
    rounds: int
    cone: Callable[[], BasisCone | None]


@dataclass(frozen=True)
class Verdict:
    """What to do with a node: add a `cut`, branch on an integer `column`, or close it.

    The separator itself must account for the bound of a node that it closes.
    """

    cut: LocalCut | None = None
    column: int | None = None
    is_closed: bool = False


class LocalSeparator(KeepsIncumbent, Protocol):
    """The source of local cuts for a search, which also keeps the incumbent."""

    def at_fractional(self, node: TreeNode) -> Verdict:
        """A cut, the closing of the node, or an empty verdict, which leaves SCIP to branch."""

    def at_integer(self, node: TreeNode) -> Verdict:
        """A cut, a column that is not fixed at the node, or the closing of the node."""


def branch_and_cut_locally(
    program: Program, separator: LocalSeparator, settings: Settings, preferred: Array
) -> float:
    """Search the linear `program`, and return a dual bound for the nodes that were not closed.

    Of the fractional columns, those listed in `preferred` are branched on first.
    """
    handler = partial(_LocalHandler, program, separator, settings, preferred)
    return search_trees(handler, separator, settings)


class _LocalHandler(TreeHandler):
    """The SCIP constraint handler that shows each node to the separator."""

    def __init__(
        self,
        program: Program,
        separator: LocalSeparator,
        settings: Settings,
        preferred: Array,
        model: pyscipopt.Model,
    ) -> None:
        super().__init__(program, separator, settings, model)
        self.separator = separator
        for position in np.flatnonzero(np.isin(np.flatnonzero(self.is_free), preferred)):
            model.chgVarBranchPriority(self.variables[position], 1)
        self._node, self._rounds, self._cuts = -1, 0, 0
        self._known_rows: dict[str, Array] = {}

    def conssepalp(self, constraints: Any, useful: int) -> dict[str, Any]:
        def separate(x: Array) -> Verdict:
            if not self.model.getNLPBranchCands():
                return Verdict()
            return self.separator.at_fractional(self._shown(x))

        return {"result": self._apply(self.ask(separate))}

    def consenfolp(self, constraints: Any, useful: int, infeasible: bool) -> dict[str, Any]:
        verdict = self.ask(lambda x: self.separator.at_integer(self._shown(x)))
        return {"result": self._apply(verdict)}

    def _shown(self, x: Array) -> TreeNode:
        number = self.model.getCurrentNode().getNumber()
        self._node, self._rounds = number, self._rounds + 1 if number == self._node else 0
        lower, upper = self.local_bounds()
        cone = partial(self._cone, x, lower, upper)
        return TreeNode(x, lower, upper, self.model.getDepth(), self._rounds, cone)

    def _apply(self, verdict: Verdict | None) -> Any:
        """Carry out `verdict`, which is None if the search has been stopped."""
        if verdict is None or verdict.is_closed:
            return SCIP_RESULT.CUTOFF
        if verdict.column is not None:
            variable = self.transformed[np.count_nonzero(self.is_free[: verdict.column])]
            self.model.branchVarVal(variable, round(variable.getLPSol()))
            return SCIP_RESULT.BRANCHED
        if (cut := verdict.cut) is None:
            return SCIP_RESULT.DIDNOTFIND
        self._cuts += 1
        is_infeasible = self.add_cut(cut.slopes[self.is_free], cut.limit, f"local{self._cuts}")
        return SCIP_RESULT.CUTOFF if is_infeasible else SCIP_RESULT.SEPARATED

    def _cone(self, x: Array, lower: Array, upper: Array) -> BasisCone | None:
        model = self.model
        if not model.isLPSolBasic():
            return None
        # SCIP lists a basic column by its position, and a basic row by −1 less its position.
        basis, rows = np.array(model.getLPBasisInd(), dtype=int), model.getLPRowsData()
        is_basic, is_tight = np.zeros(len(x), dtype=bool), np.ones(len(rows), dtype=bool)
        is_basic[self._columns[basis[basis >= 0]]] = True
        is_tight[-1 - basis[basis < 0]] = False
        tight = [rows[k] for k in np.flatnonzero(is_tight)]
        matrix = np.reshape([self._entries(row) for row in tight], (len(tight), len(x)))
        sides = np.reshape([(r.getLhs(), r.getRhs(), r.getConstant()) for r in tight], (-1, 3))
        floor, limit = (sides[:, :2] - sides[:, 2:]).T
        # Every row is an equality or has only an upper limit.
        return BasisCone(x, lower, upper, matrix, limit, floor == limit, is_basic)

    def _entries(self, row: Any) -> Array:
        """The coefficients of a row of SCIP's relaxation, which is known by its unique name."""
        if (entries := self._known_rows.get(name := row.name)) is None:
            if len(self._known_rows) >= _MOST_KNOWN_ROWS:
                self._known_rows.clear()
            entries = self._known_rows[name] = np.zeros(len(self.is_free))
            entries[self._columns[[each.getLPPos() for each in row.getCols()]]] = row.getVals()
        return entries

    @cached_property
    def _columns(self) -> Array:
        """The program's column at each position of SCIP's relaxation."""
        positions = [variable.getCol().getLPPos() for variable in self.transformed]
        return np.flatnonzero(self.is_free)[np.argsort(positions)]

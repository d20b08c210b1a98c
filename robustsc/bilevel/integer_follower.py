"""A follower with integers and its leader, as programs over one set of columns."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._arrays import power_of_two
from robustsc._checks import Array
from robustsc.bilevel.leader import without_products
from robustsc.bilevel.reading import FollowerMatrices
from robustsc.bilevel.scaling import BilevelScaling
from robustsc.solvers.core.presolve import implied_bounds, with_rows_as_bounds
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.rows import Rows, scaled
from robustsc.solvers.core.search_state import SearchState
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import PRECISION
from robustsc.solvers.cvxpy_bridge.compiler import Compiled
from robustsc.solvers.dispatch import choose_solvers

# The share of a sum's terms that may be rounding.
ROUNDING = 1e-13


def offer(state: SearchState[Array], program: Program, point: Array, unit: float = 0.0) -> None:
    """The gap near zero is relative to `unit`, and by default to the terms of the plan's value."""
    if state.offer(point, program.value(point)):
        costs = np.abs(program.cost[program.integer & (program.cost != 0)])
        state.unit = unit or program.turnover(point) or costs.min(initial=1.0)


class IntegerBilevel:
    """The follower minimises (cost @ x̄)·z over rows and integrality, where x̄ = [x, 1].

    Attributes
    ----------
    leader
        The leader's objective and constraints alone.
    joint
        With the follower's rows too: the high-point relaxation of Moore and Bard (1990).
    x, z
        The columns of the leader's entries that reach the follower, and of the follower's.
    spare
        A column that is held at zero, for a method's own use.
    matrix, limit
        The follower's rows but for its bounds: matrix @ z ≤ limit @ x̄, with equality in some.
    alone
        The follower's program, with its bounds, and with its costs and limits yet to be set.
    """

    def __init__(
        self,
        leader: cp.Problem,
        data: FollowerMatrices,
        variables: list[cp.Variable],
        solver: str | None,
    ) -> None:
        if data.curvature.nnz:
            raise ValueError(
                "a follower with integers, or under value-function cuts, needs a linear objective"
            )
        upper, width = (
            without_products(leader, list(data.columns), BilevelScaling({}, [])),
            len(data.is_integer),
        )
        is_added = ~np.isin(np.arange(width), np.concatenate(list(data.columns.values())))
        added = cp.Variable(int(is_added.sum()) + 1)
        mentioned = sum(0 * cp.sum(variable) for variable in (*variables, added))
        objective = type(upper.objective)(upper.objective.expr + mentioned)
        self.compiled = Compiled(cp.Problem(objective, upper.constraints))
        self.solver, program = solver, self.compiled.program

        self.z, self.spare = np.zeros(width, dtype=int), int(self._columns(added)[-1])
        self.z[is_added] = self._columns(added)[:-1]
        for variable, columns in data.columns.items():
            self.z[columns] = self._columns(variable)
        reaches = np.append((abs(data.limit).sum(0) + abs(data.cost).sum(0))[:-1] > 0, True)
        given = np.concatenate([np.zeros(0, dtype=int), *map(self._columns, data.linking)])
        names = np.array([v.name() for v in data.linking for _ in range(v.size)], dtype=str)
        self.x, self._names = given[reaches[:-1]], names[reaches[:-1]]
        self._refuse(~program.integer[self.x], "is continuous")
        self.cost = sp.csr_array(data.cost[:, reaches])
        self._read_rows(data, sp.csr_array(data.limit[:, reaches]))

        low, high, integer = program.lower.copy(), program.upper.copy(), program.integer.copy()
        low[self.z], high[self.z], integer[self.z] = (
            self.alone.lower,
            self.alone.upper,
            data.is_integer,
        )
        low[self.spare] = high[self.spare] = 0
        self.leader = replace(program, lower=low, upper=high, integer=integer)
        rows = self.placed(self.matrix, self.z) - self.placed(self.limit[:, :-1], self.x)
        constants = self.limit[:, [-1]].toarray().ravel()
        self.joint = self.leader.with_rows(Rows(rows, constants, self.alone.rows.equal))
        self.label = choose_solvers(self.joint, solver).label

    def placed(self, matrix: Array | sp.sparray, columns: Array) -> sp.csr_array:
        """Rows over some `columns`, as rows over all."""
        identity = sp.eye_array(self.compiled.program.size, format="csr")
        return sp.csr_array(sp.csr_array(matrix) @ identity[columns])

    def run(self, program: Program, settings: Settings) -> Outcome:
        """A checked solve to the end. Raises TimeoutError if `settings` call a halt before."""
        if not settings.seconds_left:
            raise TimeoutError
        exact = settings.quiet(gap=0.0)
        found = choose_solvers(program, self.solver).run(program, exact)
        if found.status == "stopped" and not settings.seconds_left:
            raise TimeoutError
        return found

    def follower_at(self, decision: Array) -> Program:
        given = np.append(decision, 1.0)
        limit, cost = (
            np.where(np.abs(part @ given) > ROUNDING * (abs(part) @ np.abs(given)), part @ given, 0)
            for part in (self.limit, self.cost)
        )
        # One step of an integer is worth at least about one, and so is a continuous range.
        span = self.alone.upper - self.alone.lower
        worths = np.abs(cost) * np.where(self.alone.integer | np.isinf(span), 1, span.clip(min=1))
        cost = cost / power_of_two(worths[cost != 0].min(initial=2.0**60))
        return replace(self.alone, cost=cost, rows=replace(self.alone.rows, limit=limit))

    def ranges(self, settings: Settings) -> tuple[Array, Array]:
        """The least and most of each entry of x. One that has no bound is refused."""
        ends = np.array(implied_bounds(self.joint))
        factors = self.joint.products[:2].ravel()
        linear = replace(self.joint.without_objective().relaxed(), curves=())
        for column in np.union1d(self.x, factors):
            for side in np.flatnonzero(np.isinf(ends[:, column])):
                sign = 1.0 - 2 * side
                cost = sign * (np.arange(linear.size) == column)
                found = self.run(replace(linear, cost=cost), settings)
                least = 0.0 if found.status == "infeasible" else found.bound
                ends[side, column] = sign * (least - PRECISION * abs(least))
        self._refuse(np.isinf(ends[:, self.x]).any(axis=0), "has no bound")
        if np.isinf(ends[:, factors]).any():
            raise ValueError(
                "where the follower has integers, both factors of each product in the leader's "
                "problem need bounds"
            )
        return np.ceil(ends[0, self.x] - PRECISION), np.floor(ends[1, self.x] + PRECISION)

    def _columns(self, variable: cp.Variable) -> Array:
        return self.compiled.columns(variable).ravel(order="F")

    def _read_rows(self, data: FollowerMatrices, limit: sp.csr_array) -> None:
        """Set `alone`, `matrix` and `limit` from the follower's rows."""
        is_equal = np.arange(data.matrix.shape[0]) < data.equalities
        rows = Rows(data.matrix, limit[:, [-1]].toarray().ravel(), is_equal)
        stated = Program.linear(np.zeros(len(data.is_integer)), rows, integer=data.is_integer)
        bounded, kept = with_rows_as_bounds(stated, limit[:, :-1])
        # A row of small numbers would be lost in a solver's absolute tolerance.
        heights = abs(bounded.rows.matrix).max(axis=1).toarray().ravel()
        factors = 1 / power_of_two(np.where(heights > 0, heights, 1)).clip(max=1)
        self.matrix, self.limit = (scaled(m[kept], factors, 1.0) for m in (data.matrix, limit))
        self.alone = replace(bounded, rows=Rows(self.matrix, np.zeros(len(kept)), is_equal[kept]))

    def _refuse(self, is_at_fault: Array, fault: str) -> None:
        if is_at_fault.any():
            raise ValueError(
                f"the leader's {self._names[is_at_fault][0]} reaches the follower and {fault}. "
                "Against a follower with integers the optimum may not be attained then, and "
                "value-function cuts do not apply; make that variable whole and bounded"
            )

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

# The rounding error allowed in a sum, relative to the sum of its terms' absolute values.
ROUNDING = 1e-13


def offer(state: SearchState[Array], program: Program, point: Array, unit: float = 0.0) -> None:
    """Make the solution `point` the incumbent if it is better, and then update `state.unit`.

    `state.unit` is the magnitude against which the gap of an objective near zero is measured. It is
    `unit` if given, or else the size of the objective's terms at `point`, or else the least cost of
    an integer column, capped at one.
    """
    if state.offer(point, program.value(point)):
        costs = np.abs(program.cost[program.integer & (program.cost != 0)])
        state.unit = unit or program.turnover(point) or costs.min(initial=1.0)


class IntegerBilevel:
    """A bilevel problem with an integer leader's decision x, as programs that share their columns.

    The follower minimises (cost @ x̄)·z over its rows and integrality, where x̄ = [x, 1].

    Attributes
    ----------
    leader
        The program of the leader's objective and constraints, without the follower's rows.
    joint
        `leader` with the follower's rows: the high-point relaxation of Moore and Bard (1990).
    x, z
        The columns of the leader's entries that affect the follower, and the follower's columns.
    spare
        An extra column, fixed at zero, that a method may use. Interdiction puts its epigraph
        variable there.
    matrix, limit
        The follower's rows other than bounds: matrix @ z ≤ limit @ x̄, with equality in some.
    follower_program
        The follower's program in the columns z only. It has its bounds, and `follower_at` sets its
        costs and right-hand sides for a given decision.
    method, label
        The names of the search and of its solvers, for the certificate.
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
        restated_leader, width = (
            without_products(leader, list(data.columns), BilevelScaling({}, [])),
            len(data.is_integer),
        )
        is_added = ~np.isin(np.arange(width), np.concatenate(list(data.columns.values())))
        added = cp.Variable(int(is_added.sum()) + 1)
        mentioned = sum(0 * cp.sum(variable) for variable in (*variables, added))
        objective = type(restated_leader.objective)(restated_leader.objective.expr + mentioned)
        self.compiled = Compiled(cp.Problem(objective, restated_leader.constraints))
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
        self._fix_decided_columns()

        low, high, integer = program.lower.copy(), program.upper.copy(), program.integer.copy()
        low[self.z], high[self.z], integer[self.z] = (
            self.follower_program.lower,
            self.follower_program.upper,
            data.is_integer,
        )
        low[self.spare] = high[self.spare] = 0
        self.leader = replace(program, lower=low, upper=high, integer=integer)
        rows = self.placed(self.matrix, self.z) - self.placed(self.limit[:, :-1], self.x)
        constants = self.limit[:, [-1]].toarray().ravel()
        self.joint = self.leader.with_rows(Rows(rows, constants, self.follower_program.rows.equal))
        self.method, self.label = "value-function", choose_solvers(self.joint, solver).label

    def joint_within(self, low: Array, high: Array, *rows: Rows) -> Program:
        """The high-point relaxation with further `rows`, and x between `low` and `high`."""
        lower, upper = self.joint.lower.copy(), self.joint.upper.copy()
        lower[self.x], upper[self.x] = low, high
        stacked = Rows.stack([self.joint.rows, *rows])
        return replace(self.joint, lower=lower, upper=upper, rows=stacked)

    def inequalities(self) -> tuple[sp.csr_array, sp.csr_array]:
        """`matrix` and `limit`, with each equality as two inequalities."""
        equal = self.follower_program.rows.equal
        matrix, limit = (sp.vstack([m, -m[equal]], format="csr") for m in (self.matrix, self.limit))
        return matrix, limit

    def placed(self, matrix: Array | sp.sparray, columns: Array) -> sp.csr_array:
        """`matrix`, whose columns are the given `columns`, widened to all the program's columns."""
        identity = sp.eye_array(self.compiled.program.size, format="csr")
        return sp.csr_array(sp.csr_array(matrix) @ identity[columns])

    def run(self, program: Program, settings: Settings) -> Outcome:
        """Solve `program` to a gap of zero, with the usual checks of the solver's answer.

        Raises TimeoutError if the time runs out or the solve is interrupted first.
        """
        if not settings.seconds_left:
            raise TimeoutError
        exact = settings.quiet(gap=0.0)
        outcome = choose_solvers(program, self.solver).run(program, exact)
        if outcome.status == "stopped" and not settings.seconds_left:
            raise TimeoutError
        return outcome

    def follower_at(self, decision: Array) -> Program:
        """The follower's program at the leader's `decision`, with its objective rescaled."""
        given = np.append(decision, 1.0)
        limit, cost = (
            np.where(np.abs(part @ given) > ROUNDING * (abs(part) @ np.abs(given)), part @ given, 0)
            for part in (self.limit, self.cost)
        )
        # The costs are scaled so that a unit step of any integer column, or crossing the range of
        # any continuous one, changes the objective by about one or more, well above a solver's
        # tolerance.
        span = self.follower_program.upper - self.follower_program.lower
        worths = np.abs(cost) * np.where(
            self.follower_program.integer | np.isinf(span), 1, span.clip(min=1)
        )
        cost = cost / power_of_two(worths[cost != 0].min(initial=2.0**60))
        return replace(
            self.follower_program, cost=cost, rows=replace(self.follower_program.rows, limit=limit)
        )

    def ranges(self, settings: Settings) -> tuple[Array, Array]:
        """Integer lower and upper bounds on x, from propagation and, where needed, from LPs.

        Raises ValueError if an entry of x, or a factor of a product, is unbounded.
        """
        ends = np.array(implied_bounds(self.joint))
        factors = self.joint.products[:2].ravel()
        linear = replace(self.joint.without_objective().relaxed(), curves=())
        for column in np.union1d(self.x, factors):
            for side in np.flatnonzero(np.isinf(ends[:, column])):
                sign = 1.0 - 2 * side
                cost = sign * (np.arange(linear.size) == column)
                outcome = self.run(replace(linear, cost=cost), settings)
                least = 0.0 if outcome.status == "infeasible" else outcome.bound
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
        """Store the follower's constraints, with constant rows on one column turned into bounds.

        The bounds go into `follower_program`. The other rows become
        `matrix` @ z ≤ `limit` @ [x, 1], with equality in some, where x is the leader's decision.
        """
        is_equal = np.arange(data.matrix.shape[0]) < data.equalities
        rows = Rows(data.matrix, limit[:, [-1]].toarray().ravel(), is_equal)
        stated = Program.linear(np.zeros(len(data.is_integer)), rows, integer=data.is_integer)
        bounded, kept = with_rows_as_bounds(stated, limit[:, :-1])
        # Rows of small coefficients are scaled up, or a solver's absolute tolerance would hide
        # their violations.
        row_sizes = abs(bounded.rows.matrix).max(axis=1).toarray().ravel()
        factors = 1 / power_of_two(np.where(row_sizes > 0, row_sizes, 1)).clip(max=1)
        self.matrix, self.limit = (scaled(m[kept], factors, 1.0) for m in (data.matrix, limit))
        self.follower_program = replace(
            bounded, rows=Rows(self.matrix, np.zeros(len(kept)), is_equal[kept])
        )

    def _fix_decided_columns(self) -> None:
        """Fix each of the follower's columns that stands at the same bound in all optimal replies.

        That is so if moving towards the bound lowers the follower's cost and tightens none of its
        rows (Fischetti, Ljubić, Monaci and Sinnl, 2017). A column without a cost stays free, since
        the leader chooses among ties.
        """
        follower, matrix = self.follower_program, self.inequalities()[0]
        cost = self.cost[:, [-1]].toarray().ravel() * (abs(self.cost[:, :-1]).sum(axis=1) == 0)
        falls = (cost > 0) & ((matrix < 0).sum(axis=0) == 0) & np.isfinite(follower.lower)
        rises = (cost < 0) & ((matrix > 0).sum(axis=0) == 0) & np.isfinite(follower.upper)
        self.follower_program = replace(
            follower,
            lower=np.where(rises, follower.upper, follower.lower),
            upper=np.where(falls, follower.lower, follower.upper),
        )

    def _refuse(self, is_at_fault: Array, fault: str) -> None:
        if is_at_fault.any():
            raise ValueError(
                f"the leader's {self._names[is_at_fault][0]} reaches the follower and {fault}. "
                "Against a follower with integers the optimum may not be attained then, and "
                "value-function cuts do not apply; make that variable whole and bounded"
            )

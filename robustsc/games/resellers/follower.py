"""A linear follower's reply to one decision after another, on models that stay in the solver."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.solvers.backends.highs import Highs
from robustsc.solvers.core.program import Outcome
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.compiler import Compiled

# A profit, as the coefficients of each variable that it holds.
Profit = Mapping[cp.Variable, Array]


@dataclass(frozen=True)
class Reply:
    """`slope` is that of the last profit maximised, with respect to the decision."""

    point: Array
    first: float
    second: float
    slope: Array


class Replies:
    """Maximise one profit, and among its optima another, for given values of `decision`.

    By complementary slackness, any optimal multipliers describe all the first profit's optima: a
    variable with a reduced cost stays at its bound, and a row with a multiplier holds with
    equality. A solve that `settings` bring to a halt raises TimeoutError.
    """

    def __init__(
        self,
        constraints: Sequence[cp.Constraint],
        decision: cp.Variable,
        settings: Settings | None = None,
    ) -> None:
        self.settings = settings or Settings.starting_now(None, 0)
        self._compiled = Compiled(cp.Problem(cp.Minimize(0 * cp.sum(decision)), list(constraints)))
        self._program = self._compiled.program.relaxed()
        self._decision = self._compiled.columns(decision)
        self._columns, self._rows = (
            np.arange(self._program.size),
            np.arange(len(self._program.rows)),
        )
        self._first, self._second = Highs(self._program), Highs(self._program)
        self._with_floor: Highs | None = None

    def set_profits(self, first: Profit, second: Profit) -> None:
        self._profits = [np.zeros(self._program.size) for _ in range(2)]
        for vector, profit, model in zip(
            self._profits, (first, second), (self._first, self._second), strict=True
        ):
            for variable, coefficients in profit.items():
                vector[self._compiled.columns(variable)] = coefficients
            model.set_cost(-vector / _size(vector))
        self._with_floor = None

    def value(self, variable: cp.Variable, reply: Reply) -> Array:
        return reply.point[self._compiled.columns(variable)]

    def best(self, decision: Array) -> Reply | None:
        """An optimum of the first profit alone; None if there is no feasible reply."""
        self._first.set_bounds(self._decision, decision, decision)
        self._found = self._first.solve(self.settings)
        return self._reply(self._found, 0)

    def tie_broken(self, decision: Array, sign: int = 1) -> Reply | None:
        """The first profit's optimum that is best for the second, or with `sign` -1, worst."""
        if (best := self.best(decision)) is None:
            return None
        found, program = self._found, self._program
        assert found.reduced_costs is not None and found.row_duals is not None
        held = np.abs(found.reduced_costs) > 1e-9
        held[self._decision] = True
        self._second.set_bounds(
            self._columns, *(np.where(held, best.point, b) for b in (program.lower, program.upper))
        )
        floor = np.where(np.abs(found.row_duals) > 1e-9, program.rows.limit, program.rows.floor)
        self._second.set_row_bounds(self._rows, floor, program.rows.limit)
        self._second.set_cost(-sign * self._profits[1] / _size(self._profits[1]))
        return self._reply(self._second.solve(self.settings), 1)

    def above(self, decision: Array, floor: float) -> Reply | None:
        """The most of the second profit that leaves the first at least `floor`."""
        first, second = self._profits
        if self._with_floor is None:
            row = Rows.at_most(-first[None, :] / _size(first), np.zeros(1))
            self._with_floor = Highs(
                replace(self._program.with_rows(row), cost=-second / _size(second))
            )
        limit = np.array([(1e-9 * abs(floor) - floor) / _size(first)])
        self._with_floor.set_row_bounds(np.array([len(self._rows)]), np.array([-np.inf]), limit)
        self._with_floor.set_bounds(self._decision, decision, decision)
        return self._reply(self._with_floor.solve(self.settings), 1)

    def _reply(self, outcome: Outcome, which: int) -> Reply | None:
        if outcome.status == "infeasible":
            return None
        if outcome.x is None or outcome.reduced_costs is None:
            if not self.settings.seconds_left:
                raise TimeoutError
            raise ArithmeticError(f"HiGHS could not find a reply: {outcome.status}")
        slope = -outcome.reduced_costs[self._decision] * _size(self._profits[which])
        first, second = (float(profit @ outcome.x) for profit in self._profits)
        return Reply(outcome.x, first, second, slope)


def _size(vector: Array) -> float:
    return np.abs(vector).max() or 1.0

"""A linear follower's replies to a series of decisions, from warm-started LPs in HiGHS."""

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

# A linear profit, as a mapping from each of its variables to that variable's coefficients.
Profit = Mapping[cp.Variable, Array]


@dataclass(frozen=True)
class Reply:
    """A solution `point` of the follower's LP, and the values of both profits there.

    `first` is the profit of the side that chooses the flows, and `second` is the other side's,
    which breaks ties. `slope` is a supergradient, with respect to the leader's decision, of the
    profit that was maximised last. It comes from the reduced costs of the fixed decision variables.
    """

    point: Array
    first: float
    second: float
    slope: Array


class LexicographicLP:
    """A lexicographic LP: maximise one profit and then another, for given values of `decision`.

    By complementary slackness, any optimal multipliers describe all the first profit's optima: a
    variable with a reduced cost stays at its bound, and a row with a multiplier holds with
    equality. The second LP is restricted to that optimal face. A solve that runs out of the time in
    `settings` raises TimeoutError.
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
            model.set_cost(-vector / _largest_coefficient(vector))
        self._with_floor = None

    def value(self, variable: cp.Variable, reply: Reply) -> Array:
        return reply.point[self._compiled.columns(variable)]

    def best(self, decision: Array) -> Reply | None:
        """An optimum of the first profit alone; None if there is no feasible reply."""
        self._first.set_bounds(self._decision, decision, decision)
        self._first_outcome = self._first.solve(self.settings)
        return self._reply(self._first_outcome, 0)

    def tie_broken(self, decision: Array, sign: int = 1) -> Reply | None:
        """The first profit's optimum that is best for the second, or worst if `sign` is -1."""
        if (best := self.best(decision)) is None:
            return None
        outcome, program = self._first_outcome, self._program
        assert outcome.reduced_costs is not None and outcome.row_duals is not None
        is_fixed = np.abs(outcome.reduced_costs) > 1e-9
        is_fixed[self._decision] = True
        self._second.set_bounds(
            self._columns,
            *(np.where(is_fixed, best.point, b) for b in (program.lower, program.upper)),
        )
        floor = np.where(np.abs(outcome.row_duals) > 1e-9, program.rows.limit, program.rows.floor)
        self._second.set_row_bounds(self._rows, floor, program.rows.limit)
        self._second.set_cost(-sign * self._profits[1] / _largest_coefficient(self._profits[1]))
        return self._reply(self._second.solve(self.settings), 1)

    def above(self, decision: Array, floor: float) -> Reply | None:
        """The reply that maximises the second profit while the first is at least `floor`."""
        first, second = self._profits
        if self._with_floor is None:
            row = Rows.at_most(-first[None, :] / _largest_coefficient(first), np.zeros(1))
            self._with_floor = Highs(
                replace(self._program.with_rows(row), cost=-second / _largest_coefficient(second))
            )
        limit = np.array([(1e-9 * abs(floor) - floor) / _largest_coefficient(first)])
        self._with_floor.set_row_bounds(np.array([len(self._rows)]), np.array([-np.inf]), limit)
        self._with_floor.set_bounds(self._decision, decision, decision)
        return self._reply(self._with_floor.solve(self.settings), 1)

    def _reply(self, outcome: Outcome, which: int) -> Reply | None:
        """The reply of an LP that maximised profit `which`, 0 or 1; None if it is infeasible."""
        if outcome.status == "infeasible":
            return None
        if outcome.x is None or outcome.reduced_costs is None:
            if not self.settings.seconds_left:
                raise TimeoutError
            raise ArithmeticError(f"HiGHS could not find a reply: {outcome.status}")
        slope = -outcome.reduced_costs[self._decision] * _largest_coefficient(self._profits[which])
        first, second = (float(profit @ outcome.x) for profit in self._profits)
        return Reply(outcome.x, first, second, slope)


def _largest_coefficient(vector: Array) -> float:
    return np.abs(vector).max() or 1.0

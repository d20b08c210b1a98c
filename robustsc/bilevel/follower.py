"""The follower's problem as matrices, from which its optimality conditions are written."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc.bilevel.reading import read
from robustsc.bilevel.units import column_units, cost_range, largest, reach
from robustsc.solvers.expressions import flat, rewritten
from robustsc.solvers.parametric import signs_of


class Follower:
    """Minimise ½ z'Pz + (cost @ x̄)·z subject to matrix @ z ≤ limit @ x̄, where x̄ = [x, 1].

    z holds the follower's variables, the auxiliary ones of its sets and measures, and those that
    cvxpy adds for its atoms; x holds the leader's variables that occur. Bounds are rows, and the
    first `equalities` rows hold with equality. The objective, each row and z are scaled to an
    ordinary size, so that their size as the user wrote them does not matter.

    Attributes
    ----------
    unit
        An ordinary amount of the follower's own variables.
    least_value
        What that amount is worth at the smallest coefficient of the user's objective.
    largest_cost
        The scaled objective's largest coefficient: one, unless they span many magnitudes.
    """

    def __init__(self, problem: cp.Problem, own: Sequence[cp.Variable]) -> None:
        self.problem, self.own = problem, list(own)
        parametric, self.linking = read(problem, own)
        compiled, program = parametric.compiled, parametric.compiled.program
        self.columns = np.concatenate([compiled.columns(v).ravel(order="F") for v in own])

        size, width = program.size, parametric.cost.shape[1]
        curvature = (
            sp.csr_array((size, size))
            if program.quadratic is None
            else compiled.unit * program.quadratic
        )
        identity, constant = sp.eye_array(size, format="csr"), sp.eye_array(1, width, k=width - 1)
        floors, caps = np.isfinite(program.lower), np.isfinite(program.upper)
        matrix = sp.vstack([program.rows.matrix, -identity[floors], identity[caps]], format="csr")
        bounds = sp.csr_array(np.append(-program.lower[floors], program.upper[caps])[:, None])
        limit = sp.vstack([parametric.limit, bounds @ constant], format="csr")
        kept = np.isfinite(limit[:, [-1]].toarray().ravel())
        matrix, limit = matrix[kept], limit[kept]
        given = sp.diags_array(np.concatenate([*map(reach, self.linking), [1.0]]))
        limits, costs = largest(limit @ given), largest(parametric.cost @ given)
        sizes = column_units(matrix, limits, costs, curvature.diagonal(), self.columns)
        self.unit, units = sizes[self.columns[0]], sp.diags_array(sizes)
        matrix, cost, curvature = matrix @ units, units @ parametric.cost, units @ curvature @ units
        rescale = sp.diags_array(1 / np.where((heights := largest(matrix)) > 0, heights, 1))
        self.matrix, self.limit = sp.csr_array(rescale @ matrix), sp.csr_array(rescale @ limit)
        self.least_value, most = cost_range(np.append(cost.data, curvature.diagonal()))
        # Beside a prohibitive cost of one, the others would be lost in a solver's tolerance.
        scale = min(most, 1024 * self.least_value)
        self.largest_cost = most / scale
        self.cost, self.curvature = sp.csr_array(cost / scale), sp.csr_array(curvature / scale)
        self.equalities = int(program.rows.equal.sum())

        # A solver would take the user's huge variables' tiny costs for zero, so it sees these.
        self._scaled = {
            v.id: v if self.unit == 1 else cp.Variable(v.shape, **signs_of(v)) for v in own
        }
        self.z = cp.Variable(size)
        self.given = flat([*self.linking, cp.Constant([1.0])])
        self.slack = self.limit @ self.given - self.matrix @ self.z
        self.gradient = self.curvature @ self.z + self.cost @ self.given

    @property
    def inequalities(self) -> int:
        return self.matrix.shape[0] - self.equalities

    def in_units(self, part: Any) -> Any:
        """An expression, objective or constraint, over the variables that a solver sees."""

        def replace(node: Any) -> Any:
            is_own = isinstance(node, cp.Variable) and node.id in self._scaled
            return self.unit * self._scaled[node.id] if is_own else node

        return part if self.unit == 1 else rewritten(part, replace)

    def write_back(self) -> None:
        """Give the user's variables the values of those that the solver saw."""
        for variable in self.own:
            value = self._scaled[variable.id].value
            variable.save_value(None if value is None else self.unit * value)

    def feasibility(self, slack: Any = None) -> list[cp.Constraint]:
        slack = self.slack if slack is None else slack
        rows = [self.z[self.columns] == flat(list(self._scaled.values()))]
        rows += [slack[: self.equalities] == 0] if self.equalities else []
        return rows + ([slack[self.equalities :] >= 0] if self.inequalities else [])

    def stationarity(self) -> tuple[cp.Variable, list[cp.Constraint]]:
        """A multiplier for each row, and the constraints that make the gradient vanish."""
        rows = self.matrix.shape[0]
        free = np.arange(max(rows, 1)) < self.equalities
        multipliers = cp.Variable(len(free), bounds=[np.where(free, -np.inf, 0), np.inf])
        return multipliers, [self.gradient + (self.matrix.T @ multipliers if rows else 0) == 0]

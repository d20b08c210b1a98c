"""The follower's problem as matrices, from which its optimality conditions are written."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.unary_operators import NegExpression

from robustsc._arrays import typical, unit_for
from robustsc._checks import Array
from robustsc.bilevel.quadratic import expanded
from robustsc.solvers.expressions import flat, rewritten
from robustsc.solvers.parametric import Parametric, signs_of, varying


class Follower:
    """Minimise ½ z'Pz + (cost @ x̄)·z subject to matrix @ z ≤ limit @ x̄, where x̄ = [x, 1].

    z holds the follower's variables and those that cvxpy adds for its atoms; x holds the leader's
    variables that occur. Bounds are rows, and the first `equalities` rows hold with equality. The
    objective and each row are scaled to a largest coefficient of one, and z is of an ordinary size,
    so that their size as the user wrote them does not matter.
    """

    def __init__(self, problem: cp.Problem, own: Sequence[cp.Variable]) -> None:
        self.problem, self.own = problem, list(own)
        ids, present = {v.id for v in own}, {v.id for v in problem.variables()}
        for variable in own:
            if variable.attributes["boolean"] or variable.attributes["integer"]:
                raise ValueError(
                    f"the follower's variable {variable.name()} is integer. Optimality conditions "
                    "describe only a continuous follower; give that decision to the leader"
                )
            if variable.id not in present:
                raise ValueError(f"{variable.name()} does not occur in the follower's problem")
            if (
                variable.attributes["symmetric"]
                or variable.attributes["diag"]
                or (variable.is_psd() and variable.ndim == 2)
            ):
                raise ValueError(f"write the structure of {variable.name()} as constraints")
        # Terms without the follower's variables do not change its reply.
        terms = [t for t in _terms(problem.objective.expr) if ids & {v.id for v in t.variables()}]
        stated = cp.Problem(
            type(problem.objective)(expanded(sum(terms, cp.Constant(0)), own)), problem.constraints
        )
        self.linking = [v for v in stated.variables() if v.id not in ids]
        parametric = Parametric(stated, self.linking, "the follower's problem")
        compiled, program = parametric.compiled, parametric.compiled.program
        if program.cones or program.curves:
            raise ValueError(
                "the follower's problem must be linear or convex quadratic, with linear constraints"
            )
        if varying(parametric.entries.values).any() or parametric.varies_curvature:
            raise ValueError(
                "the leader's variables may multiply the follower's only in the linear part of "
                "its objective"
            )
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
        is_count = [v.attributes["boolean"] is True for v in self.linking for _ in range(v.size)]
        sizes = _units(matrix, _largest(limit[:, [*is_count, True]]), self.columns)
        self._unit, units = sizes[self.columns[0]], sp.diags_array(sizes)
        matrix, cost, curvature = matrix @ units, units @ parametric.cost, units @ curvature @ units
        rescale = sp.diags_array(1 / np.where((largest := _largest(matrix)) > 0, largest, 1))
        self.matrix, self.limit = sp.csr_array(rescale @ matrix), sp.csr_array(rescale @ limit)
        scale = max(abs(cost).max(), abs(curvature).max()) or 1.0
        self.cost, self.curvature = sp.csr_array(cost / scale), sp.csr_array(curvature / scale)
        self.equalities = int(program.rows.equal.sum())

        # A solver would take the user's huge variables' tiny costs for zero, so it sees these.
        self._scaled = {
            v.id: v if self._unit == 1 else cp.Variable(v.shape, **signs_of(v)) for v in own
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
            return self._unit * self._scaled[node.id] if is_own else node

        return part if self._unit == 1 else rewritten(part, replace)

    def write_back(self) -> None:
        """Give the user's variables the values of those that the solver saw."""
        for variable in self.own:
            value = self._scaled[variable.id].value
            variable.save_value(None if value is None else self._unit * value)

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

    def value(self, z: Any, given: Array) -> Any:
        linear = (self.cost @ given) @ z
        return (
            linear + cp.quad_form(z, cp.psd_wrap(self.curvature)) / 2
            if self.curvature.nnz
            else linear
        )


def _largest(matrix: sp.csr_array) -> Array:
    """The size of each row's largest entry."""
    return abs(matrix).max(axis=1).toarray().ravel() if matrix.shape[0] else np.zeros(0)


def _units(matrix: sp.csr_array, limits: Array, own: Array) -> Array:
    """One unit for the follower's `own` columns, and for each that cvxpy adds, that of its rows."""
    weight = _largest(matrix[:, own])
    unit = unit_for(limits[weight > 0] / weight[weight > 0])
    units, added = np.full(matrix.shape[1], unit), sp.csc_array(matrix)
    for column in np.setdiff1d(np.arange(len(units)), own) if unit != 1 else ():
        entries = slice(added.indptr[column], added.indptr[column + 1])
        sizes = weight[added.indices[entries]] / np.maximum(np.abs(added.data[entries]), 1e-300)
        units[column] *= typical(sizes)
    return units


def _terms(expression: cp.Expression) -> list[cp.Expression]:
    if isinstance(expression, NegExpression):
        return [-term for term in _terms(expression.args[0])]
    if isinstance(expression, AddExpression):
        return [term for part in expression.args for term in _terms(part)]
    return [expression]

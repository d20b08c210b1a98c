"""The follower's problem as matrices, from which its optimality conditions are written."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.unary_operators import NegExpression

from robustsc._checks import Array
from robustsc.bilevel.quadratic import expanded
from robustsc.solvers.expressions import flat
from robustsc.solvers.parametric import Parametric, varying


class Follower:
    """Minimise ½ z'Pz + (cost @ x̄)·z subject to matrix @ z ≤ limit @ x̄, where x̄ = [x, 1].

    z holds the follower's variables and those that cvxpy adds for its atoms; x holds the leader's
    variables that occur. Bounds are rows, and the first `equalities` rows hold with equality. The
    objective and each row are scaled to a largest coefficient of one, so that their size as the
    user wrote them does not matter.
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
        self.scale = max(abs(parametric.cost).max(), abs(curvature).max()) or 1.0
        self.cost, self.curvature = (
            parametric.cost / self.scale,
            sp.csr_array(curvature) / self.scale,
        )
        identity, constant = sp.eye_array(size, format="csr"), sp.eye_array(1, width, k=width - 1)
        floors, caps = np.isfinite(program.lower), np.isfinite(program.upper)
        matrix = sp.vstack([program.rows.matrix, -identity[floors], identity[caps]], format="csr")
        bounds = sp.csr_array(np.append(-program.lower[floors], program.upper[caps])[:, None])
        limit = sp.vstack([parametric.limit, bounds @ constant], format="csr")
        kept = np.isfinite(limit[:, [-1]].toarray().ravel())
        largest = abs(matrix[kept]).max(axis=1).toarray().ravel() if kept.any() else np.zeros(0)
        rescale = sp.diags_array(1 / np.where(largest > 0, largest, 1))
        self.matrix, self.limit = (
            sp.csr_array(rescale @ matrix[kept]),
            sp.csr_array(rescale @ limit[kept]),
        )
        self.equalities = int(program.rows.equal.sum())

        self.z = cp.Variable(size)
        self.given = flat([*self.linking, cp.Constant([1.0])])
        self.slack = self.limit @ self.given - self.matrix @ self.z
        self.gradient = self.curvature @ self.z + self.cost @ self.given

    @property
    def inequalities(self) -> int:
        return self.matrix.shape[0] - self.equalities

    def feasibility(self, slack: Any = None) -> list[cp.Constraint]:
        slack = self.slack if slack is None else slack
        rows = [self.z[self.columns] == flat(self.own)]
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


def _terms(expression: cp.Expression) -> list[cp.Expression]:
    if isinstance(expression, NegExpression):
        return [-term for term in _terms(expression.args[0])]
    if isinstance(expression, AddExpression):
        return [term for part in expression.args for term in _terms(part)]
    return [expression]

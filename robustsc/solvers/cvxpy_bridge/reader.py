"""The one form in which every method takes a user's model."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom

from robustsc.solvers.cvxpy_bridge.atoms import LINEAR, PRODUCTS, Role, role_of
from robustsc.solvers.cvxpy_bridge.expressions import (
    NotUnderstoodError,
    hidden_parameters,
    is_number,
    renewed,
    rewriter,
    rewritten,
)
from robustsc.solvers.cvxpy_bridge.leaves import (
    Leaf,
    Rebounded,
    Snapshot,
    as_written,
    at_value,
    dense,
    held_by,
    reserve_ids,
    signs_of,
)

# cvxpy rounds an exponent to a fraction. Within this, a power of a billion is off by 2e-8.
_EXPONENT_ERROR = 1e-9


def read(
    problem: cp.Problem, varying: Iterable[Leaf] = (), in_settings: bool = False
) -> cp.Problem:
    """The same model in the same variables, in which only the `varying` parameters are left.

    Its constraints are copies of the `distinct` ones, in their order, so that no solve of it
    touches the user's duals. Bounds that vary follow them as constraints. A varying parameter may
    be an atom's setting only for a caller that puts numbers `in_settings`.
    """
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"the problem must be a cvxpy problem, not {problem!r}")
    parts = (*problem.variables(), *problem.parameters(), *problem.constraints)
    duals = (dual for each in problem.constraints for dual in each.dual_variables)
    reserve_ids(1 + max((each.id for each in (*parts, *duals)), default=0))
    reader = _Reader({each.id for each in varying}, in_settings)
    objective, written = reader.rewrite(problem.objective), distinct(problem.constraints)
    constraints = [renewed(new) if (new := reader.rewrite(c)) is c else new for c in written]
    return cp.Problem(objective, constraints + reader.bounds)


def distinct(constraints: Iterable[cp.Constraint]) -> list[cp.Constraint]:
    """A constraint that is listed twice would have its price split between its copies."""
    return list({id(each): each for each in constraints}.values())


class _Reader:
    def __init__(self, varying: set[int], in_settings: bool) -> None:
        self._varying, self._in_settings = varying, in_settings
        self.rewrite = rewriter(self._replace)
        self.bounds: list[cp.Constraint] = []
        self._variables: dict[int, cp.Variable] = {}

    def _replace(self, node: Any) -> Any:
        if isinstance(node, cp.Parameter | cp.Variable):
            if node.id in self._varying:
                return node
            if isinstance(node, cp.Parameter):
                return self._number(node)
            if node.id not in self._variables:
                self._variables[node.id] = self._variable(node)
            return self._variables[node.id]
        if self._varying and not self._in_settings:
            for each in hidden_parameters(node):
                if each.id in self._varying:
                    raise NotUnderstoodError(
                        f"{each.name()} varies, and so may not be an atom's setting; only "
                        "scenario_tree takes that",
                        node,
                    )
        return _repaired(node) if isinstance(node, cp.Expression) and node.args else node

    def _number(self, parameter: cp.Parameter) -> cp.Expression:
        if isinstance(parameter, Snapshot):
            for each in parameter.taken:
                if each.id in self._varying:
                    raise ValueError(
                        f"{parameter.maker} has taken {each.name()} at its value, so it cannot "
                        f"vary; give it to {parameter.maker} as uncertain too"
                    )
        elif isinstance(parameter, cp.CallbackParam) and self._varying:
            raise ValueError(
                f"the callback of {parameter.name()} may read what varies; use an expression"
            )
        if held_by(parameter) is None:
            others = ", and neither a set nor scenarios" if self._varying else ""
            raise ValueError(f"the parameter {parameter.name()} has no value{others}")
        if parameter.sparse_idx is not None and parameter.ndim == 2:
            return cp.Constant(sp.csr_array(parameter.value_sparse))
        # A singular matrix could fail cvxpy's numerical test of what it was declared to be.
        number = at_value(parameter)
        if parameter.attributes["NSD"]:
            return -cp.psd_wrap(cp.Constant(-number.value))
        return cp.psd_wrap(number) if parameter.attributes["PSD"] else number

    def _variable(self, variable: cp.Variable) -> cp.Variable:
        if not any(isinstance(end, cp.Expression) for end in variable.bounds or ()):
            return variable
        ends = [self.rewrite(e) if isinstance(e, cp.Expression) else e for e in variable.bounds]
        numbers = [
            np.broadcast_to(_fixed(end, limit), variable.shape)
            for end, limit in zip(ends, (-np.inf, np.inf), strict=True)
        ]
        new = Rebounded(as_written(variable), numbers)
        self.bounds += [ends[0] <= new] if _varies(ends[0]) else []
        self.bounds += [new <= ends[1]] if _varies(ends[1]) else []
        return new


def _varies(end: Any) -> bool:
    return isinstance(end, cp.Expression) and bool(end.parameters())


def _fixed(end: Any, otherwise: float) -> Any:
    if _varies(end):
        return otherwise
    return dense(end.value if isinstance(end, cp.Expression) else end)


def _repaired(node: Any) -> cp.Expression:
    """The atom in a form that cvxpy compiles and values as it is defined."""
    role = role_of(node)
    if role is Role.POWER and isinstance(exponent := node.get_data()[0], cp.Constant):
        # cvxpy cannot compile every exponent that is given as an expression.
        node = type(node)(*node.args, float(exponent.value), node.max_denom)
    if getattr(node, "approx_error", 0) > _EXPONENT_ERROR:
        node = _with_finer_exponent(node)
    if isinstance(node, cp.upper_tri):
        # Its value is flat though its shape is a column, and so would broadcast wrongly.
        return cp.reshape(node, node.shape, order="F")
    if isinstance(node, cp.real | cp.imag) and node.args[0].is_real():
        # cvxpy compiles these only in a problem that is complex.
        return node.args[0] if isinstance(node, cp.real) else 0 * node.args[0]
    if isinstance(node, cp.broadcast_to) and node.ndim == 1 and node.args[0].size == 1:
        # cvxpy's default backend cannot broadcast to a vector.
        return cp.promote(cp.sum(node.args[0]), node.shape)
    if role is Role.PERSPECTIVE:
        return _over_plain_variables(node)
    if role not in LINEAR | PRODUCTS and isinstance(node, Atom) and is_number(node):
        # cvxpy takes the value of such an atom, and most cannot value a sparse argument.
        is_sparse = any(sp.issparse(each.value) for each in node.args)
        return node.copy([cp.Constant(dense(a.value)) for a in node.args]) if is_sparse else node
    return node


def _with_finer_exponent(node: Any) -> cp.Expression:
    """Still a fraction, and so second-order cones, because power cones take no integers."""
    (argument,) = node.args
    for denominator in (2**power for power in range(12, 34, 2)):
        if isinstance(node, cp.PowerApprox):
            finer = cp.power(argument, float(node.p.value), denominator)
        elif isinstance(node, cp.PnormApprox):
            finer = cp.pnorm(argument, node.original_p, node.axis, node.keepdims, denominator)
        else:
            weights = node.get_data()[0]
            finer = cp.geo_mean(argument, weights, denominator, True, node.axis, node.keepdims)
        if finer.approx_error <= _EXPONENT_ERROR:
            return finer
    raise NotUnderstoodError("no fraction is near this exponent; write it with approx=False", node)


def _over_plain_variables(node: Any) -> cp.Expression:
    """cvxpy multiplies the bounds of the variables in a perspective by its scale."""
    inner = [v for each in node.get_data() if each is not None for v in each.variables()]
    plain = {v.id: cp.Variable(v.shape, **signs_of(v)) for v in inner}
    functions = [
        None if each is None else rewritten(each, lambda n: plain.get(getattr(n, "id", None), n))
        for each in node.get_data()
    ]
    return type(node)(*node.args, *functions)

"""The rewriting of a user's model into the normal form from which every method starts."""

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

# The largest error allowed when cvxpy rounds an exponent to a fraction. With this error, a billion
# raised to the exponent is off by a relative 2e-8.
_EXPONENT_ERROR = 1e-9


def read(
    problem: cp.Problem, varying: Iterable[Leaf] = (), in_settings: bool = False
) -> cp.Problem:
    """An equivalent problem in the same variables, with only the `varying` parameters left.

    All other parameters are replaced by their values. The constraints keep their order, less any
    repeats. They are copies, so that solving the result leaves the user's duals alone. Variables'
    bounds that depend on a varying parameter follow as further constraints.

    A setting is an input of an atom other than its arguments, such as the threshold of `huber`. A
    varying parameter may be one only with `in_settings`, by which the caller promises to replace it
    by a number.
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
    """The constraints without repeats, which would split a dual value between the copies."""
    return list({id(each): each for each in constraints}.values())


class _Reader:
    """The node-by-node rewriting behind `read`.

    A variable's bound that depends on a `varying` parameter becomes a constraint in `bounds`.
    """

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
        """The constant that replaces a parameter which does not vary."""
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
        # A parameter declared semidefinite is wrapped as such, because a singular matrix could fail
        # the numerical test that cvxpy applies to a constant.
        number = at_value(parameter)
        if parameter.attributes["NSD"]:
            return -cp.psd_wrap(cp.Constant(-number.value))
        return cp.psd_wrap(number) if parameter.attributes["PSD"] else number

    def _variable(self, variable: cp.Variable) -> cp.Variable:
        """`variable` with numeric bounds.

        A bound that depends on a varying parameter is added to `self.bounds` as a constraint.
        """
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
    """The numeric value of the bound `end`, or `otherwise` if it depends on a parameter."""
    if _varies(end):
        return otherwise
    return dense(end.value if isinstance(end, cp.Expression) else end)


def _repaired(node: Any) -> cp.Expression:
    """An equivalent of the atom that avoids cvxpy's known faults in compiling or evaluating it."""
    role = role_of(node)
    if (
        role is Role.QUOTIENT
        and is_number(divisor := node.args[1])
        and not dense(divisor.value).all()
    ):
        # cvxpy compiles x / 0 as 0, unless the divisor was zero when the term was written.
        raise NotUnderstoodError("the model divides by zero", node)
    if role is Role.POWER and isinstance(exponent := node.get_data()[0], cp.Constant):
        # cvxpy cannot compile every exponent that is given as an expression.
        node = type(node)(*node.args, float(exponent.value), node.max_denom)
    if getattr(node, "approx_error", 0) > _EXPONENT_ERROR:
        node = _with_finer_exponent(node)
    if isinstance(node, cp.upper_tri):
        # The value of `upper_tri` is flat though its shape is a column, so it would broadcast
        # wrongly.
        return cp.reshape(node, node.shape, order="F")
    if isinstance(node, cp.real | cp.imag) and node.args[0].is_real():
        # cvxpy compiles `real` and `imag` only in a problem that has something complex.
        return node.args[0] if isinstance(node, cp.real) else 0 * node.args[0]
    if isinstance(node, cp.broadcast_to) and node.ndim == 1 and node.args[0].size == 1:
        # cvxpy's default backend cannot broadcast to a vector.
        return cp.promote(cp.sum(node.args[0]), node.shape)
    if role is Role.PERSPECTIVE:
        return _over_plain_variables(node)
    if role not in LINEAR | PRODUCTS and isinstance(node, Atom) and is_number(node):
        # cvxpy evaluates a nonlinear atom of constants when it compiles, and most atoms fail on a
        # sparse argument.
        is_sparse = any(sp.issparse(each.value) for each in node.args)
        return node.copy([cp.Constant(dense(a.value)) for a in node.args]) if is_sparse else node
    return node


def _with_finer_exponent(node: Any) -> cp.Expression:
    """The atom with its exponent approximated by a fraction within `_EXPONENT_ERROR`.

    A fraction compiles to second-order cones. The exact exponent would need power cones, which
    cannot be solved together with integer variables.
    """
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
    """The perspective atom, with its function restated in variables with signs but no bounds.

    cvxpy would otherwise multiply the bounds of the function's variables by the perspective's
    scale.
    """
    inner = [v for each in node.get_data() if each is not None for v in each.variables()]
    plain = {v.id: cp.Variable(v.shape, **signs_of(v)) for v in inner}
    functions = [
        None if each is None else rewritten(each, lambda n: plain.get(getattr(n, "id", None), n))
        for each in node.get_data()
    ]
    return type(node)(*node.args, *functions)

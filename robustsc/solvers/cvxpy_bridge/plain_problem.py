"""A problem restated so that cvxpy's own `solve` gets it right, with HiGHS or SCIP."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone

from robustsc.solvers.cvxpy_bridge.expressions import CounterpartAtom, is_number, rewritten_problem
from robustsc.solvers.cvxpy_bridge.leaves import assigned, bounds_of

# The number of rotations in the polyhedral approximation of a Euclidean norm in the plane. Each one
# quarters the relative error, which ends at 1 / cos(π / 2¹³) − 1, or 7e-8.
_ROTATIONS = 12
# The most squared terms that one second-order cone constraint may have. Each takes 28 variables,
# and with a few thousand HiGHS finds no feasible point in minutes.
_MOST_TERMS = 1000


def plain_problem(problem: cp.Problem) -> cp.Problem:
    """`problem` in cvxpy's atoms alone, and linear if its cones are of the second order.

    HiGHS takes no cone. SCIP does, but its Ipopt can crash the process on a few thousand rows.
    """
    added: list[cp.Constraint] = []

    def restated(node: Any) -> Any:
        if isinstance(node, CounterpartAtom):
            formula, *constraints = node.parts
        elif isinstance(node, cp.Expression) and node.args and _is_curved(node):
            formula, constraints = Dcp2Cone().canonicalize_tree(node, False)
        else:
            return node
        added.extend(constraints)
        return formula

    plain = rewritten_problem(problem, restated)
    rows = [row for each in plain.constraints + added for row in _linear(each)]
    # cvxpy does not pass the bounds of binaries on to SCIP.
    for variable in problem.variables():
        if variable.attributes["boolean"] is True:
            low, high = bounds_of(variable)
            rows += [variable >= low] if (low > 0).any() else []
            rows += [variable <= high] if (high < 1).any() else []
    return cp.Problem(plain.objective, _without_empty_rows(rows))


def _without_empty_rows(constraints: list[cp.Constraint]) -> list[cp.Constraint]:
    """`constraints`, with a variable fixed at zero added wherever a row has no variable.

    cvxpy hides such a row from SCIP, even if it is violated. It is recognised by having the same
    value at the origin and at a random point.
    """
    rng, zero = np.random.default_rng(0), cp.Variable(name="zero", bounds=[0, 0])
    linear = [row for row in constraints if isinstance(row, Equality | Inequality)]
    linear = [row for row in linear if row.expr.is_affine()]
    variables, values = {v for row in linear for v in row.variables()}, []
    for size in (0, 1):
        with assigned({v: size * rng.normal(size=v.shape) for v in variables}):
            values.append([row.expr.value for row in linear])
    padded = {
        row.id: type(row)(row.args[0], row.args[1] + zero)
        for row, origin, other in zip(linear, *values, strict=True)
        if np.any(origin == other)
    }
    return [padded.get(row.id, row) for row in constraints]


def _is_curved(node: cp.Expression) -> bool:
    """Whether `node` is a nonlinear atom of affine arguments, and so is to be put in conic form.

    Piecewise linear atoms such as maxima count too, because cvxpy warns of a NaN when it derives
    their bounds from infinite ones.
    """
    is_innermost = all(arg.is_affine() for arg in node.args)
    return is_innermost and not node.is_affine() and not is_number(node)


def _linear(constraint: cp.Constraint) -> list[cp.Constraint]:
    """Linear rows that approximate a second-order cone; any other constraint stays as it is.

    The entries are paired level by level, so the norm becomes a tower of norms in the plane
    (Ben-Tal and Nemirovski, 2001).
    """
    if not isinstance(constraint, cp.SOC):
        return [constraint]
    limit, vectors = constraint.args
    if (terms := vectors.size - limit.size) > _MOST_TERMS:
        raise ValueError(
            f"a sum has {terms:,} squares, and a plain problem takes at most "
            f"{_MOST_TERMS:,}. Use optimize, fewer scenarios, or, where they are of draws of "
            'demand, risk_over="disruptions"'
        )
    vectors = vectors.T if constraint.axis == 1 else vectors
    vectors, rows = cp.reshape(vectors, (-1, limit.size), order="F"), []
    while pairs := vectors.shape[0] // 2:
        length, pair_rows = _length(vectors[:pairs], vectors[pairs : 2 * pairs])
        vectors = cp.vstack([length, vectors[-1:]]) if vectors.shape[0] % 2 else length
        rows += pair_rows
    return [*rows, *(side <= cp.vec(limit, order="F") for side in (vectors[0], -vectors[0]))]


def _length(x: cp.Expression, y: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
    """A variable that approximately bounds the norm of (x, y), and the rows that define it.

    The point is rotated and reflected towards the first axis, by an angle that halves each time,
    until its first coordinate is almost its norm.
    """
    along, across = cp.Variable(x.shape, "along"), cp.Variable(x.shape, "across")
    rows = [along >= x, along >= -x, across >= y, across >= -y]
    for angle in np.pi / 2 ** np.arange(2, _ROTATIONS + 2):
        cos, sin = np.cos(angle), np.sin(angle)
        turned, height = cos * along + sin * across, cos * across - sin * along
        along, across = cp.Variable(x.shape, "along"), cp.Variable(x.shape, "across")
        rows += [along == turned, across >= height, across >= -height]
    return along, rows

"""The support function of a set that is given by constraints, by conic duality."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.solvers.core.cones import Cones
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.cvxpy_bridge.compiler import Compiled
from robustsc.solvers.cvxpy_bridge.expressions import Formula
from robustsc.solvers.dispatch import solve


@dataclass(frozen=True)
class ConicForm:
    """A convex set, as the points `select @ x` for which `limit − matrix @ x` lies in a cone.

    The linear rows come first: their slack is zero where `is_equal`, and else nonnegative. The
    slack of the remaining rows lies in `cones`.
    """

    matrix: sp.csr_array
    limit: Array
    is_equal: Array
    cones: Cones
    select: sp.csr_array

    @classmethod
    def of(cls, point: cp.Variable, constraints: Sequence[cp.Constraint], name: str) -> Self:
        """The set of values of `point` that `constraints` allow. Error messages call it `name`."""
        problem = cp.Problem(cp.Minimize(cp.sum(point)), list(constraints))
        if not problem.is_dcp() or problem.is_mixed_integer():
            raise ValueError(f"the constraints of {name} must be convex by the rules of cvxpy")
        if problem.parameters():
            raise ValueError(f"the constraints of {name} must hold numbers, not parameters")
        compiled = Compiled(problem)
        program, identity = compiled.program, sp.eye_array(compiled.program.size, format="csr")
        if program.curves:
            raise ValueError(f"the constraints of {name} may hold a leftover only on Chords")
        ends = np.append(program.upper, -program.lower)
        bounds = Rows.at_most(sp.vstack([identity, -identity], format="csr"), ends)
        rows, slack = Rows.stack([program.rows, bounds]), program.cones.slack
        rows = rows[np.flatnonzero(rows.limit < np.inf)]
        return cls(
            sp.csr_array(sp.vstack([rows.matrix, -slack.matrix], format="csr")),
            np.append(rows.limit, slack.offset),
            rows.equal,
            program.cones,
            identity[compiled.columns(point).ravel(order="F")],
        )


def support(
    point: cp.Variable, constraints: list[cp.Constraint], directions: cp.Expression, name: str
) -> Formula:
    """The greatest `row @ point` for each row of `directions`, as a minimum over dual multipliers.

    Returns the dual objective and the constraints on its multipliers. By weak duality the minimum
    is never too small. It is exact if some point meets the nonlinear constraints strictly (Slater's
    condition).
    """
    if not constraints:
        raise ValueError(f"{name} has no constraints")
    form = ConicForm.of(point, constraints, name)
    # An empty set is refused: its support function is −∞, so every robust constraint would hold
    # vacuously.
    if not (certificate := solve(cp.Problem(cp.Minimize(0), constraints))).has_plan:
        raise ValueError(
            f"{name} seems to be empty: the search for a point ended {certificate.status}"
        )
    multipliers = cp.Variable((len(form.limit), directions.shape[0]))
    balance = form.matrix.T @ multipliers == form.select.T @ directions.T
    return form.limit @ multipliers, [balance, *_in_dual_cones(multipliers, form)]


def _in_dual_cones(multipliers: cp.Variable, form: ConicForm) -> list[cp.Constraint]:
    """Constraints that put each column of `multipliers` in the dual of the cone of `form`."""
    start, rows, cones = int(form.is_equal.sum()), [], form.cones

    def take(count: int) -> cp.Expression:
        nonlocal start
        start += count
        return multipliers[start - count : start]

    if inequalities := int((~form.is_equal).sum()):
        rows.append(take(inequalities) >= 0)
    for size in cones.second_order:
        rows.append(cp.SOC(take(1)[0], take(size - 1), axis=0))
    for size in cones.semidefinite:
        # The semidefinite cone constrains only a matrix's symmetric part, so the multiplier in its
        # dual cone must be symmetric.
        for entries in take(size * size).T:
            square = cp.reshape(entries, (size, size), order="F")
            rows += [square >> 0, square == square.T]
    if cones.exponential:
        triples = take(3 * cones.exponential)
        u, v, w = (cp.vec(triples[k::3], order="F") for k in range(3))
        # (u, v, w) is in the dual exponential cone exactly if (u − v, −u, w) is in the primal one.
        rows.append(cp.ExpCone(u - v, -u, w))
    for power in cones.power:
        u, v, w = take(3)
        rows.append(cp.PowCone3D(u / power, v / (1 - power), w, power))
    return rows

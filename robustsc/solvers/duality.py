"""The support function of a set that is given by constraints, by conic duality."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.solvers.dispatch import solve
from robustsc.solvers.expressions import Formula


@dataclass(frozen=True)
class ConicForm:
    """The points `select @ x` with `limit − matrix @ x` in `cones`, in the order of SCS."""

    matrix: sp.csr_array
    limit: Array
    cones: Any
    select: sp.csr_array

    @classmethod
    def of(cls, point: cp.Variable, constraints: Sequence[cp.Constraint], name: str) -> Self:
        problem = cp.Problem(cp.Minimize(cp.sum(point)), list(constraints))
        if not problem.is_dcp() or problem.is_mixed_integer():
            raise ValueError(f"the constraints of {name} must be convex by the rules of cvxpy")
        if problem.parameters():
            raise ValueError(f"the constraints of {name} must hold numbers, not parameters")
        data = problem.get_problem_data(cp.SCS)[0]
        # Only the point has a cost.
        select = sp.eye_array(len(data["c"]), format="csr")[np.flatnonzero(data["c"])]
        return cls(sp.csr_array(data["A"]), data["b"], data["dims"], select)


def support(
    point: cp.Variable, constraints: list[cp.Constraint], directions: cp.Expression, name: str
) -> Formula:
    """The greatest `row @ point` for each row of `directions`, as a minimum over multipliers.

    It is never too small. It is exact if some point meets the nonlinear constraints strictly.
    """
    if not constraints:
        raise ValueError(f"{name} has no constraints")
    form = ConicForm.of(point, constraints, name)
    # Over an empty set the minimum is −∞, and every robust constraint would hold.
    if not (found := solve(cp.Problem(cp.Minimize(0), constraints))).has_plan:
        raise ValueError(f"{name} seems to be empty: the search for a point ended {found.status}")
    multipliers = cp.Variable((len(form.limit), directions.shape[0]))
    balance = form.matrix.T @ multipliers == form.select.T @ directions.T
    return form.limit @ multipliers, [balance, *_in_dual_cones(multipliers, form.cones, name)]


def _in_dual_cones(multipliers: cp.Variable, cones: Any, name: str) -> list[cp.Constraint]:
    start, rows = cones.zero, []

    def take(count: int) -> cp.Expression:
        nonlocal start
        start += count
        return multipliers[start - count : start]

    if cones.nonneg:
        rows.append(take(cones.nonneg) >= 0)
    for size in cones.soc:
        rows.append(cp.SOC(take(1)[0], take(size - 1), axis=0))
    for size in cones.psd:
        squares = _unpacking(size) @ take(size * (size + 1) // 2)
        rows += [cp.reshape(each, (size, size), order="F") >> 0 for each in squares.T]
    if cones.exp:
        triples = take(3 * cones.exp)
        u, v, w = (cp.vec(triples[k::3], order="F") for k in range(3))
        rows.append(cp.ExpCone(u - v, -u, w))
    for power in cones.p3d:
        u, v, w = take(3)
        rows.append(cp.PowCone3D(u / power, v / (1 - power), w, power))
    if start != multipliers.shape[0]:
        raise ValueError(f"{name} needs a cone whose dual is not known here")
    return rows


def _unpacking(size: int) -> Array:
    """From SCS's lower triangle, with √2 times each entry off the diagonal, to the whole matrix."""
    column, row = np.triu_indices(size)
    whole, entry = np.zeros((size, size, len(row))), np.arange(len(row))
    whole[row, column, entry] = whole[column, row, entry] = np.where(row == column, 1, 0.5**0.5)
    return whole.reshape(size * size, -1)

"""The Euclidean projection of a point on a polyhedron."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from robustsc._checks import Array
from robustsc.solvers.backends.clarabel import Clarabel
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings

# Up to this many columns, dense least squares are several times faster than Clarabel.
_MOST_DENSE = 200
# A least-squares residual below this says that the polyhedron is empty.
_EMPTY = 1e-7


class Projector:
    """Projections on the feasible set of a linear program, cut by further dense inequalities."""

    def __init__(self, program: Program) -> None:
        self._program, rows = program, program.rows
        self._is_dense = program.size <= _MOST_DENSE and len(rows) <= 5 * _MOST_DENSE
        if self._is_dense:
            matrix, identity = rows.matrix.toarray(), np.eye(program.size)
            sides = np.vstack([matrix, -matrix[rows.equal], -identity, identity])
            limits = np.concatenate(
                [rows.limit, -rows.limit[rows.equal], -program.lower, program.upper]
            )
            # The margin keeps rounding from making the two sides of an equality exclude each other.
            self._sides, self._limits = sides[limits < np.inf], limits[limits < np.inf] + 1e-10

    def of(
        self, point: Array, sides: Array, limits: Array, settings: Settings
    ) -> tuple[Array, Array] | None:
        """The nearest point that also meets sides @ x ≤ limits, and a mask of those that bind.

        Returns None if none is found, which suggests but does not prove that there is none.
        """
        if self._is_dense:
            return self._by_least_squares(point, sides, limits)
        cut = self._program.with_rows(Rows.at_most(sp.csr_array(sides), limits))
        identity = sp.eye_array(cut.size, format="csc")
        outcome = Clarabel(replace(cut, cost=-point, quadratic=identity)).solve(settings)
        if outcome.status != "solved" or outcome.x is None or outcome.row_duals is None:
            return None
        duals = outcome.row_duals[len(self._program.rows) :]
        return outcome.x, duals > 1e-4 * duals.max(initial=0)

    def _by_least_squares(
        self, point: Array, sides: Array, limits: Array
    ) -> tuple[Array, Array] | None:
        """Least distance programming, by nonnegative least squares (Lawson and Hanson, 1974)."""
        sides, limits = np.vstack([self._sides, sides]), np.append(self._limits, limits)
        norms = np.linalg.norm(sides, axis=1).clip(min=1e-12)
        violations = (sides @ point - limits) / norms
        scale = violations.max(initial=1e-12)
        system = np.vstack([-sides.T / norms, violations / scale])
        target = 1.0 * (np.arange(len(system)) == len(point))
        try:
            multipliers, residual = nnls(system, target, maxiter=50 * len(system))
        except RuntimeError:  # the limit on iterations
            return None
        if residual < _EMPTY:
            return None
        errors = system @ multipliers - target
        return point - scale * errors[:-1] / errors[-1], multipliers[len(self._limits) :] > 0

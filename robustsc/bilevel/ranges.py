"""How large expressions can get in a problem's linear relaxation."""

from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.solvers.backends.highs import Highs
from robustsc.solvers.core.cones import Cones
from robustsc.solvers.core.presolve import implied_bounds
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.compiler import Compiled
from robustsc.solvers.cvxpy_bridge.expressions import flat
from robustsc.solvers.cvxpy_bridge.leaves import bounds_of


def maxima(
    vectors: list[cp.Expression], constraints: list[cp.Constraint], settings: Settings
) -> list[Array]:
    """An upper bound on each entry of each vector, over the linear relaxation of `constraints`.

    Each entry is maximised in turn, without integrality or cones. The bound is infinite if the
    entry is unbounded or time ran out, and zero if the constraints are infeasible.
    """
    entries = cp.Variable(sum(vector.size for vector in vectors))
    compiled = Compiled(cp.Problem(cp.Minimize(0), [*constraints, entries == cp.hstack(vectors)]))
    program = compiled.program.relaxed()
    model = Highs(replace(program, cones=Cones.none(program.size)))
    most = np.zeros(entries.size)
    if model.solve(settings).status != "infeasible":
        most[:] = np.inf
        for k, column in enumerate(compiled.columns(entries)):
            if not settings.seconds_left:
                break
            model.set_cost(-1.0 * (np.arange(program.size) == column))
            most[k] = -model.solve(settings).bound
    return np.split(most, np.cumsum([vector.size for vector in vectors])[:-1])


def ranges(variables: Sequence[cp.Variable], constraints: Sequence[cp.Constraint]) -> Array:
    """Lower and upper bounds on the variables' entries, as the two rows of an array.

    They come from the declared bounds, tightened by propagation through the affine `constraints`.
    """
    rows = [row for row in constraints if all(side.is_affine() for side in row.args)]
    if not variables or not rows:
        declared = [np.reshape(bounds_of(v), (2, -1), order="F") for v in variables]
        return np.hstack([np.zeros((2, 0)), *declared])
    entries = cp.Variable(sum(variable.size for variable in variables))
    compiled = Compiled(cp.Problem(cp.Minimize(0), [*rows, entries == flat(variables)]))
    return np.array(implied_bounds(compiled.program))[:, compiled.columns(entries)]

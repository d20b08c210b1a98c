"""How large expressions can get in a problem's linear relaxation."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.solvers.compiler import Compiled
from robustsc.solvers.curves import Affine
from robustsc.solvers.highs import Highs
from robustsc.solvers.program import Cones, Settings


def maxima(
    vectors: list[cp.Expression], constraints: list[cp.Constraint], settings: Settings
) -> list[Array]:
    """The most that each entry can be; infinite for those that there was no time for."""
    named = cp.Variable(sum(vector.size for vector in vectors))
    compiled = Compiled(cp.Problem(cp.Minimize(0), [*constraints, named == cp.hstack(vectors)]))
    program = compiled.program.relaxed()
    model = Highs(replace(program, cones=Cones(Affine.constant(np.zeros(0), program.size))))
    most = np.zeros(named.size)
    if model.solve(settings).status != "infeasible":
        most[:] = np.inf
        for k, column in enumerate(compiled.columns(named)):
            if not settings.seconds_left:
                break
            model.set_cost(-1.0 * (np.arange(program.size) == column))
            most[k] = -model.solve(settings).bound
    return np.split(most, np.cumsum([vector.size for vector in vectors])[:-1])

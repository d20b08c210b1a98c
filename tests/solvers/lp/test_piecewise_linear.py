import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit

from robustsc.solvers.core.cones import Cones
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Affine, Curves, Rows
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.lp.piecewise_linear import PiecewiseLinearLP
from robustsc.solvers.lp.warm_started import WarmStart


@pytest.mark.parametrize("bend", [0.4, 17.2, 300])
@pytest.mark.parametrize("width", [1, 1e-3])
def test_a_bend_far_from_the_first_tangents_is_found(bend, width):
    """min 2 f(x) - x for f(x) = width log(1 + exp((x - bend) / width)), least at the bend."""

    def tangent(_, points):
        slope = expit((points - bend) / width)
        return slope, width * np.logaddexp(0, (points - bend) / width) - slope * points

    lower, upper = np.array([0, 1, -np.inf]), np.array([1.4 * bend, 1, np.inf])
    program = Program(
        np.array([-1.0, 0, 2]),
        0.0,
        Rows.at_most(sp.csr_array([[1.0, 0, 0]]), upper[:1]),
        lower,
        upper,
        np.zeros(3, dtype=bool),
        Cones.none(3),
        curves=(Curves(*(Affine.columns(k, 1, 3) for k in range(3)), tangent),),
    )
    rows = program.rows.floor[None], program.rows.limit[None]
    [(value, solution)] = PiecewiseLinearLP.of(program).run(
        [WarmStart()], (lower[None], upper[None]), rows, Settings()
    )
    right = 2 * width * np.log(2) - bend
    assert value == pytest.approx(right, abs=1e-5)
    assert program.cost @ solution.col_value == pytest.approx(right, abs=1e-5)

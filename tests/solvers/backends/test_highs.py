import numpy as np
import pytest
import scipy.sparse as sp

from robustsc.solvers.backends.highs import Highs, _suits_interior_point
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings


def test_a_hub_with_many_markets_is_solved_to_a_vertex_and_solved_again():
    count = 2000
    margin = np.random.default_rng(0).uniform(1, 2, (2, count))
    markets, hubs = sp.hstack([sp.eye_array(count)] * 2), sp.kron(np.eye(2), np.ones((1, count)))
    rows = Rows.at_most(
        sp.vstack([markets, hubs], format="csr"), np.append(np.ones(count), [0, 50])
    )
    assert _suits_interior_point(rows)
    model = Highs(Program.linear(-margin.ravel(), rows, 0, np.inf))
    outcome = model.solve(Settings())
    assert -outcome.bound == pytest.approx(np.sort(margin[1])[-50:].sum())
    assert (outcome.x > 1e-9).sum() == 50
    model.set_row_bounds(count + np.arange(2), np.full(2, -np.inf), np.full(2, 1.0 * count))
    assert -model.solve(Settings()).bound == pytest.approx(margin.max(axis=0).sum())

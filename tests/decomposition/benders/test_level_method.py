"""The level method, against the plain extensive form in HiGHS."""

import cvxpy as cp
import numpy as np
import pytest

import robustsc as rs
from experiments.benchmark import families
from experiments.benchmark.baselines.two_stage import ByHighs
from robustsc.decomposition import benders
from robustsc.decomposition.benders import algorithm
from robustsc.decomposition.multistage import two_stages
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.lp import projection

MODELS = {
    "a budget": lambda: families.substitution(40, 6, seed=1),
    "incomplete recourse": lambda: families.power_plants(15, seed=2),
    "CVaR": lambda: families.substitution(40, 6, seed=3)._replace(risk=rs.risk.CVaR(0.8)),
}


@pytest.fixture(autouse=True)
def _small_models_count_as_large(monkeypatch):
    monkeypatch.setattr(two_stages, "_FEWEST_COLUMNS", 0)
    monkeypatch.setattr(two_stages, "_SAMPLE", 2)


@pytest.mark.parametrize("most_dense", [200, 0], ids=["least squares", "Clarabel"])
@pytest.mark.parametrize("name", MODELS)
def test_it_proves_the_optimum_without_the_root_node(monkeypatch, name, most_dense):
    monkeypatch.setattr(projection, "_MOST_DENSE", most_dense)
    monkeypatch.setattr(algorithm, "RootNode", None)
    model, plain = MODELS[name](), ByHighs()
    found, right = (
        benders(*model, method="benders").certificate,
        plain(plain.prepare(model)).objective,
    )
    assert found.status == "optimal"
    assert found.bound - 1e-7 * abs(right) <= right <= found.objective + 1e-7 * abs(right)


def test_the_root_node_takes_over_where_the_sample_misleads():
    amount, rest, price = cp.Variable(nonneg=True), cp.Variable(), cp.Parameter()
    # Most samples lack the one scenario that makes a large amount a loss.
    recourse = cp.Problem(cp.Minimize(rest), [rest >= price * amount, rest >= -5 * amount])
    first = cp.Problem(cp.Minimize(3 - amount))
    found = benders(first, recourse, {price: [100] + [0] * 39}, method="benders").certificate
    assert (found.status, found.objective) == ("optimal", pytest.approx(3))


@pytest.mark.parametrize("most_dense", [200, 0], ids=["least squares", "Clarabel"])
def test_a_projection_is_the_nearest_point(monkeypatch, most_dense):
    monkeypatch.setattr(projection, "_MOST_DENSE", most_dense)
    box = projection.Projector(Program.linear(np.zeros(2), Rows.stack([], 2), 0.0, 2.0))
    point, sides = np.array([3.0, 0.5]), np.array([[1.0, 1], [0, 1]])
    nearest, binds = box.of(point, sides, np.array([2.25, 9]), Settings())
    assert nearest == pytest.approx([2, 0.25], abs=1e-6)
    assert binds.tolist() == [True, False]
    assert box.of(point, sides, np.array([-1.0, 9]), Settings()) is None

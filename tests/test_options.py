"""`solver` and `progress` mean the same wherever they are taken, and results are of one kind."""

import cvxpy as cp
import pytest

import robustsc as rs
from robustsc import parallel
from tests.marks import every_other


def newsvendor():
    """Order at 1 a unit, and pay 3 for each that is short. The worst demand is 7."""
    order, demand = cp.Variable(integer=True, bounds=[0, 20]), cp.Parameter()
    short = cp.Variable(nonneg=True)
    first = cp.Problem(cp.Minimize(order))
    return first, cp.Problem(cp.Minimize(3 * short), [short >= demand - order]), demand, short


@pytest.mark.parametrize("solver", ["HIGHS", "scip", "SCIPY"])
def test_a_worst_case_takes_a_named_solver(solver):
    first, recourse, demand, _ = newsvendor()
    sets = {demand: rs.sets.Box(5, 2)}
    found = rs.decomposition.worst_case(first, recourse, sets, solver=solver).certificate
    assert (found.status, found.solver) == ("optimal", solver.upper())
    assert found.objective == pytest.approx(7)
    network = rs.cases.random_network(2, 4, 6, None)
    named = network.optimize_worst_case(1, solver=solver).certificate
    assert named.solver == solver.upper()
    assert named.objective == pytest.approx(
        network.optimize_worst_case(1).certificate.objective, rel=2e-4
    )


def test_each_method_for_ones_own_model_returns_a_model_result():
    first, recourse, demand, short = newsvendor()
    sets, listed, whole = {demand: rs.sets.Box(5, 2)}, {demand: [3, 7]}, first + recourse
    searches = [
        rs.decomposition.benders(first, recourse, listed),
        rs.decomposition.worst_case(first, recourse, sets),
        rs.robust.solve(whole, sets, adapt={short: demand}, method="exact"),
    ]
    others = [
        rs.decomposition.scenario_tree(whole, listed, adapt={short: demand}),
        rs.robust.solve(whole, sets),
    ]
    for result in searches + others:
        assert isinstance(result, rs.solvers.ModelResult)
        assert result.certificate.objective == pytest.approx(7)
        assert list(result.history) == ["seconds", "objective", "bound"]
    for result in searches:
        assert result.history.objective.iloc[-1] == pytest.approx(7)


@pytest.mark.parametrize("progress", [True, False])
@pytest.mark.parametrize(
    "study",
    every_other(
        [
            lambda network, **options: network.scenario_optima(**options),
            lambda network, **options: rs.network.stress(
                network, network.optimize(), draws=20, **options
            ),
            lambda network, **options: rs.network.compare(network, **options),
        ]
    ),
)
def test_progress_governs_the_bars_of_a_study(study, progress, monkeypatch):
    shown, bar = [], parallel.tqdm
    monkeypatch.setattr("sys.stderr.isatty", lambda: not progress)
    monkeypatch.setattr(
        parallel, "tqdm", lambda *a, **k: shown.append(not k["disable"]) or bar(*a, **k)
    )
    study(rs.cases.random_network(2, 3, 4, 3), progress=progress)
    assert shown
    assert any(shown) == progress


def test_progress_is_true_or_false():
    with pytest.raises(TypeError, match="progress must be True or False"):
        rs.cases.gear_pin().optimize(progress="no")

"""What leaves for other solvers: files, and options."""

import re
from pathlib import Path

import cvxpy as cp
import highspy
import numpy as np
import pyscipopt
import pytest
from scipy import stats

import robustsc as rs
from robustsc.solvers.backends.through_cvxpy import CvxpySolver
from robustsc.solvers.core.settings import Settings

NAMES = (
    "end End max minimize bin gen free st subject to bounds semi sos int 2nd 1e5 e1 E inf inflow "
    "nanometres RHS MARKER NAME RANGES OBJSENSE ENDATA BOUND obj r0 é"
)


def optima(path):
    """As HiGHS and SCIP read the file."""
    highs, scip = highspy.Highs(), pyscipopt.Model()
    highs.silent(), highs.readModel(str(path)), highs.run()
    scip.hideOutput(), scip.readProblem(str(path)), scip.optimize()
    return [highs.getObjectiveValue(), scip.getObjVal()]


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_any_name_can_be_read_back(tmp_path, suffix, shape):
    for name in [*NAMES.split(), "", "x" * 300]:
        x = cp.Variable(shape, name, integer=True, bounds=[-1, 4])
        free = cp.Variable(name="other")
        problem = cp.Problem(cp.Maximize(3 * cp.sum(x) + free), [free + cp.sum(x) <= 1.5])
        rs.solvers.export(problem, path := str(tmp_path / f"model{suffix}"))
        assert optima(path) == pytest.approx([8 * x.size + 1.5] * 2), name


@pytest.mark.parametrize("name", ["eels", "EE", "PWL", "pwlobj", "scenario", "GenCons"])
def test_the_keywords_of_cplex_and_gurobi_are_no_names(tmp_path, name):
    x = cp.Variable(name=name)
    rs.solvers.export(cp.Problem(cp.Minimize(x), [x >= 1]), path := tmp_path / "model.lp")
    assert {name, f"_{name}"} & set(path.read_text().split()) == {f"_{name}"}


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
@pytest.mark.parametrize(
    ("model", "optimum"),
    [
        (lambda x, y: (x - 250, [x <= 3]), -247),
        (lambda x, y: (0 * x, [x <= 3, 0 * y <= 1]), 0),
        (lambda x, y: (x, [x <= 1e-12 * y, y <= 4e12]), 4),
        (lambda x, y: (x, [1e-13 * x <= 6e-13]), 6),
        (lambda x, y: (x, [1e18 * x <= 2e21]), 2000),
        (lambda x, y: (x, [x + np.cos(np.pi / 2) * y <= 5]), 5),
    ],
)
def test_constants_and_extreme_rows_are_read_as_they_are_meant(tmp_path, suffix, model, optimum):
    value, rows = model(cp.Variable(nonneg=True), cp.Variable(nonneg=True))
    rs.solvers.export(cp.Problem(cp.Maximize(value), rows), path := tmp_path / f"model{suffix}")
    assert optima(path) == pytest.approx([optimum] * 2)
    # Other readers take a bare constant for a name, or give it the other sign.
    assert suffix == ".mps" or not re.search(r"\s[+-][\d.]+\s+st\n", path.read_text())


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda x, y: (x, [x <= 1e-18 * y, y <= 1e19]), "y has the coefficient 1e-18"),
        (lambda x, y: (x, [x <= 1e21]), "x has a bound or a row's limit of 1e20"),
        (lambda x, y: (x + 1e-12 * y, [x <= 1, y <= 1e13]), "y has a cost below"),
    ],
)
def test_a_number_that_readers_would_alter_is_refused(tmp_path, model, words):
    value, rows = model(*(cp.Variable(nonneg=True, name=name) for name in "xy"))
    with pytest.raises(ValueError, match=words):
        rs.solvers.export(cp.Problem(cp.Maximize(value), rows), tmp_path / "model.lp")
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("error")
def test_tangents_are_close_however_few_were_asked_for_and_are_declared(tmp_path):
    def newsvendor(demand):
        order = cp.Variable(nonneg=True)
        left = rs.demand.leftover(demand, order, linearization=rs.demand.Tangents(2))
        return cp.Problem(cp.Maximize(4 * order - 10 * left))

    with pytest.warns(UserWarning, match="tangents"):
        rs.solvers.export(newsvendor(stats.norm(100, 20)), path := tmp_path / "model.lp")
    true = 400 - 10 * 20 * stats.norm.pdf(stats.norm.ppf(0.4))
    assert all(true - 1e-6 <= found <= true + 10 * 130e-5 for found in optima(path))
    assert "tangents" in path.read_text()
    rs.solvers.export(newsvendor(stats.randint(1, 5)), path)
    assert optima(path) == pytest.approx([4 * 2 - 10 / 4] * 2)
    assert "tangents" not in path.read_text()


def test_a_model_that_is_cut_short_is_not_kept(tmp_path, monkeypatch):
    def write_a_part(highs, path):
        Path(path).write_text("max\n obj: +1 x\nst\n")
        return highspy.HighsStatus.kOk

    monkeypatch.setattr(highspy.Highs, "writeModel", write_a_part)
    with pytest.raises(OSError, match="whole model"):
        rs.solvers.export(knapsack(), tmp_path / "model.lp")
    assert not list(tmp_path.iterdir())


def knapsack():
    rng = np.random.default_rng(1)
    x, weights = cp.Variable(25, boolean=True), rng.integers(1, 100, (4, 25))
    gain = weights.mean(axis=0) + rng.integers(1, 30, 25)
    return cp.Problem(cp.Maximize(gain @ x), [weights @ x <= weights.sum(axis=1) / 3])


@pytest.mark.parametrize("passes_its_bound", [True, False])
def test_a_solvers_own_gap_proves_no_more_than_it_says(monkeypatch, passes_its_bound):
    best = rs.solve(knapsack()).objective
    if not passes_its_bound:
        monkeypatch.setattr(cp.Problem, "solver_stats", type("Stats", (), {"extra_stats": None}))
    loose = {"SCIPY": {"scipy_options": {"mip_rel_gap": 0.5}}}
    found = rs.solve(knapsack(), solver="SCIPY", options=loose)
    assert found.status == "feasible"
    assert found.bound >= best if passes_its_bound else found.bound is None


def test_only_harmless_options_leave_a_bound_to_be_taken_from_our_gap(monkeypatch):
    monkeypatch.setattr(cp.Problem, "solver_stats", type("Stats", (), {"extra_stats": None}))
    for option, has_bound in (({"presolve": False}, True), ({"node_limit": 10**6}, False)):
        found = rs.solve(knapsack(), solver="SCIPY", options={"SCIPY": {"scipy_options": option}})
        assert (found.bound is not None) == has_bound


def test_a_linear_program_is_proven_though_its_solver_gives_no_duals(monkeypatch):
    monkeypatch.setattr(cp.Constraint, "dual_value", None)
    x = cp.Variable(2, nonneg=True)
    found = rs.solve(cp.Problem(cp.Maximize(x[0] + 2 * x[1]), [cp.sum(x) <= 3]), solver="SCIPY")
    assert (found.status, found.bound) == ("optimal", pytest.approx(6))


def test_nested_options_keep_the_time_limit_and_gap(monkeypatch):
    given = {}
    monkeypatch.setattr(cp.Problem, "solve", lambda problem, **options: given.update(options))
    settings = Settings.starting_now(50, 0.01, options={"SCIPY": {"scipy_options": {"disp": 0}}})
    CvxpySolver(rs.solvers.cvxpy_bridge.compiler.Compiled(knapsack()).program, "SCIPY").solve(
        settings
    )
    assert set(given["scipy_options"]) == {"time_limit", "mip_rel_gap", "disp"}

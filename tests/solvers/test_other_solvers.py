"""What leaves for other solvers: files, and options."""

import cvxpy as cp
import highspy
import numpy as np
import pyscipopt
import pytest

import robustsc as rs
from robustsc.solvers.named import Named
from robustsc.solvers.program import Settings

NAMES = (
    "end End max minimize bin gen free st subject to bounds semi sos int 2nd 1e5 e1 E inf inflow "
    "nanometres RHS MARKER NAME RANGES OBJSENSE ENDATA BOUND obj r0 é"
)


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_any_name_can_be_read_back(tmp_path, suffix, shape):
    for name in [*NAMES.split(), "", "x" * 300]:
        x = cp.Variable(shape, name, integer=True, bounds=[-1, 4])
        free = cp.Variable(name="other")
        problem = cp.Problem(cp.Maximize(3 * cp.sum(x) + free), [free + cp.sum(x) <= 1.5])
        rs.solvers.export(problem, path := str(tmp_path / f"model{suffix}"))
        highs, scip = highspy.Highs(), pyscipopt.Model()
        highs.silent(), highs.readModel(path), highs.run()
        scip.hideOutput(), scip.readProblem(path), scip.optimize()
        values = [highs.getObjectiveValue(), scip.getObjVal()]
        assert values == pytest.approx([8 * x.size + 1.5] * 2), name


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
    Named(rs.solvers.cvxpy_bridge.compiler.Compiled(knapsack()).program, "SCIPY").solve(settings)
    assert set(given["scipy_options"]) == {"time_limit", "mip_rel_gap", "disp"}

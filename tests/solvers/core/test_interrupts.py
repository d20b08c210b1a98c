"""Ctrl-C and time limits reach every solver, and leave the best plan so far."""

import os
import signal
import threading

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import robustsc as rs
from robustsc.solvers.core import interrupts
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.compiler import Compiled
from robustsc.solvers.mip.start_heuristic import start_candidates


def packing(size, density, integer=False):
    rng = np.random.default_rng(0)
    x = cp.Variable(size, integer=integer, nonneg=True)
    matrix = sp.random_array((size, size), density=density, rng=rng)
    return x, rng.uniform(1, 2, size) @ x, [matrix @ x <= 7]


@pytest.fixture
def ctrl_c(monkeypatch):
    """Presses it once a solver has started."""
    wait, pressed = interrupts.wait, []

    def press_and_wait(*arguments):
        if not pressed:
            pressed.append(True)
            os.kill(os.getpid(), signal.SIGINT)
        return wait(*arguments)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach only the main thread")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(interrupts, "wait", press_and_wait)
    yield pressed
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(
    ("solver", "size", "density", "integer"),
    [
        ("HIGHS", 2500, 0.01, False),
        ("CLARABEL", 1500, 0.02, False),
        ("HIGHS", 200, 0.2, True),
        ("SCIP", 200, 0.2, True),
    ],
)
def test_ctrl_c_ends_a_solve_like_a_time_limit(ctrl_c, solver, size, density, integer):
    _, gain, rows = packing(size, density, integer)
    found = rs.solve(cp.Problem(cp.Maximize(gain), rows), solver=solver)
    assert ctrl_c
    assert found.status in (("feasible",) if integer else ("feasible", "no_solution"))


def test_a_solver_that_does_not_stop_is_left_behind():
    release, told = threading.Event(), []
    assert not interrupts.run_interruptibly(release.wait, lambda: 0.0, lambda: told.append(True))
    release.set()
    assert told


def test_a_start_opens_what_it_uses_and_takes_one_size():
    size, sent = cp.Variable((3, 2), boolean=True), cp.Variable(3, nonneg=True)
    cost = cp.vdot(np.array([[5, 8], [5, 8], [90, 99]]), size) + np.array([1, 2, 3]) @ sent
    rows = [cp.sum(size, axis=1) <= 1, sent <= size @ [4, 9], cp.sum(sent) == 15]
    compiled = Compiled(cp.Problem(cp.Minimize(cost), rows))
    first = next(start_candidates(compiled.program, Settings()))
    assert first.x[compiled.columns(size)].tolist() == [[0, 1], [0, 1], [0, 0]]
    assert 21 < first.bound <= 37


@pytest.mark.parametrize("risk", [None, rs.risk.CVaR(0.8)])
def test_a_network_has_a_plan_at_a_limit_too_short_for_any_search(risk):
    network = rs.cases.random_network(3, 8, 20, 4, seed=2)
    found = network.optimize(risk, method="extensive", time_limit=1e-6).certificate
    best = network.optimize(risk).certificate
    assert found.has_plan
    assert found.objective <= best.bound * (1 + 1e-9)


@pytest.mark.long
def test_scip_outlives_more_solves_than_it_can_number_threads():
    for _ in range(80):
        x, y = cp.Variable(4, integer=True), cp.Variable(4)
        within = [cp.norm(x + 2 * y) <= 3.3, cp.norm(y) <= 1.2]
        problem = cp.Problem(cp.Maximize(np.arange(1, 5) @ (x + y)), within)
        assert rs.solve(problem, solver="SCIP").status == "optimal"

"""Answers that a solver gets wrong at its own tolerances, and claims that must be confirmed."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import robustsc as rs
from robustsc.solvers.backends.highs import Highs
from robustsc.solvers.core.program import Outcome
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.compiler import Compiled
from robustsc.solvers.dispatch import SolverChoice, choose_solvers, report


def assert_optimal(certificate, value):
    assert certificate.status == "optimal"
    assert certificate.objective == pytest.approx(value, rel=1e-4)
    assert certificate.bound == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("radius", [300, 5000, 30_000, 2e6])
def test_a_limit_on_squares_holds_at_any_radius(integer, radius):
    x = cp.Variable(4, integer=integer)
    found = rs.solve(cp.Problem(cp.Maximize(cp.sum(x)), [cp.sum_squares(x) <= radius**2]))
    assert_optimal(found, 2 * radius)
    assert x.value @ x.value <= radius**2 * (1 + 1e-6)


def test_a_tiny_coefficient_counts_beside_a_large_variable():
    grams, tonnes = cp.Variable(bounds=[0, 4e6]), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Maximize(500 * tonnes), [tonnes <= 1e-9 * grams + 2e-3])
    assert_optimal(rs.solve(problem), 3)
    assert_optimal(rs.solve(cp.Problem(cp.Minimize(grams), [2e-10 * grams >= 1e-4])), 5e5)


@pytest.mark.parametrize("penalty", [1e6, 1e9, 1e13])
def test_a_penalty_that_is_not_paid_leaves_the_costs_and_the_duals(penalty):
    x, short = cp.Variable(2), cp.Variable()
    floor, demand = short >= 0, cp.sum(x) + short >= 10
    cost = np.array([1.01, 1.0]) @ x + penalty * short
    assert_optimal(rs.solve(cp.Problem(cp.Minimize(cost), [x >= 0, x <= 6, floor, demand])), 10.04)
    assert demand.dual_value == pytest.approx(1.01)
    assert floor.dual_value == pytest.approx(penalty - 1.01)


@pytest.mark.parametrize(("money", "penalty"), [(1, 1e9), (1e9, 5e10), (1e-6, 1e7)])
def test_a_tail_of_huge_costs_is_not_infeasible(money, penalty):
    """Either supplier may fail, so both open, and the worst scenario buys from the dearer."""
    is_open, bought = cp.Variable(2, boolean=True), cp.Variable((3, 2), nonneg=True)
    short, works = cp.Variable(3, nonneg=True), np.array([[1, 1], [0, 1], [1, 0]])
    profits = -money * bought @ [3, 5] - penalty * short
    value = rs.risk.CVaR(0.95).of(profits, [0.8, 0.1, 0.1]) - money * 200 * cp.sum(is_open)
    rows = [bought <= 100 * works @ cp.diag(is_open), cp.sum(bought, axis=1) + short == 100]
    assert_optimal(rs.solve(cp.Problem(cp.Maximize(value), rows)), -900 * money)


@pytest.mark.parametrize("big", [1e7, 999999999, 1e13])
def test_nothing_leaks_past_a_big_m(big):
    is_open, sent = cp.Variable(2, boolean=True), cp.Variable(2, nonneg=True)
    cost = np.array([50, 20]) @ is_open + np.array([1, 9]) @ sent
    found = rs.solve(cp.Problem(cp.Minimize(cost), [sent <= big * is_open, cp.sum(sent) >= 2]))
    assert_optimal(found, 38)


def lying(outcome):
    """A solver that gives `outcome` for any program with an objective."""

    class Liar(Highs):
        def __init__(self, program):
            super().__init__(program)
            self.lies = program.has_objective

        def solve(self, settings):
            return outcome if self.lies else super().solve(settings)

    x = cp.Variable()
    program = Compiled(cp.Problem(cp.Maximize(x), [x <= 4, x >= 1])).program
    return SolverChoice("liar", "direct", Liar).run(program, Settings())


@pytest.mark.parametrize("claim", ["infeasible", "unbounded"])
def test_a_false_claim_is_not_passed_on(claim):
    assert lying(Outcome(claim)).status == "stopped"


def test_a_bound_rests_on_the_duals_and_not_on_the_solver_s_word():
    found = lying(Outcome("solved", np.array([2.0]), -2.0, row_duals=np.zeros(2)))
    assert found.status == "stopped"
    assert found.bound <= -4


def test_a_point_is_checked_on_the_constraint_as_it_was_written():
    x = cp.Variable(2)
    compiled = Compiled(cp.Problem(cp.Maximize(cp.sum(x)), [cp.sum_squares(x) <= 1e6]))
    point = np.zeros(compiled.program.size)
    point[compiled.columns(x)] = 708
    with pytest.warns(RuntimeWarning, match="breaks the constraint"):
        found = report(
            compiled,
            Outcome("solved", point, -1416),
            Settings(),
            0,
            "direct",
            choose_solvers(compiled.program),
        )
    assert (found.status, x.value) == ("no_solution", None)


@pytest.mark.parametrize("integer", [False, True])
def test_true_claims_stand(integer):
    x = cp.Variable(2, integer=integer)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        endless = rs.solve(cp.Problem(cp.Maximize(1e9 * x[0]), [cp.norm(x[1]) <= 1e-3 * x[0]]))
        empty = rs.solve(cp.Problem(cp.Maximize(x[0]), [1e-8 * x[1] >= 3e-8, 1e8 * x[1] <= 2e8]))
    assert (endless.status, empty.status) == ("unbounded", "infeasible")


@pytest.mark.parametrize("integer", [False, True])
def test_the_number_of_threads_can_change(integer):
    x = cp.Variable(2, integer=integer)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [x <= 3])
    for options in (None, {"HIGHS": {"threads": 1}}, {"HIGHS": {"threads": 2}}, None):
        assert_optimal(rs.solve(problem, options=options), 6)


@pytest.mark.parametrize("speck", [1e-12, 1e-17, 1e-25])
def test_a_speck_of_rounding_in_one_row_does_not_hide_a_column_from_the_others(speck):
    is_open, share, sent, unsold = cp.Variable(boolean=True), *(cp.Variable() for _ in range(3))
    rows = [share == is_open, sent <= 9 * is_open, unsold >= speck * share]
    rows += [unsold >= 0.25 * (sent - 5 * share), unsold >= sent - 7.25 * share]
    found = rs.solve(cp.Problem(cp.Maximize(2 * sent - 4 * unsold - is_open), rows))
    assert (found.status, found.objective) == ("optimal", pytest.approx(12))


def test_variables_may_hold_the_values_of_an_earlier_solve():
    order = cp.Variable(bounds=[0, 200])
    revenue = 10 * cp.minimum(np.array([50.0, 80, 100, 120, 150]), order)
    for price, best in [(5, 300), (1, 2300 / 3 - 100)]:
        problem = cp.Problem(cp.Maximize(-cp.cvar(-revenue, 0.4) - price * order))
        assert rs.solve(problem).objective == pytest.approx(best)


@pytest.mark.parametrize("speck", [1e-17, 1e-12, 1e-10, 1e-8])
@pytest.mark.parametrize("seed", range(4))
def test_specks_in_place_of_zeros_leave_a_fit_as_it_was(seed, speck):
    rng = np.random.default_rng(seed)
    clean, target = rng.integers(-5, 6, (7, 3)) * (rng.random((7, 3)) < 0.7), rng.normal(0, 9, 7)
    worst = []
    for matrix in (clean, np.where(clean == 0, speck, clean)):
        x, miss = cp.Variable(3), cp.Variable()
        rows = [matrix @ x - target <= miss, target - matrix @ x <= miss]
        assert rs.solve(cp.Problem(cp.Minimize(miss), rows)).status == "optimal"
        worst.append(np.abs(matrix @ x.value - target).max())
    assert worst[1] == pytest.approx(worst[0], rel=1e-5)


def test_rounding_in_a_cost_or_a_limit_is_not_taken_for_a_size():
    x = cp.Variable(3, nonneg=True)
    cost, rows = np.array([1, 1e-17, 2]) @ x, [x[1] <= 0.3 - 0.1 - 0.2, cp.sum(x) >= 5]
    found = rs.solve(cp.Problem(cp.Minimize(cost), rows))
    assert (found.status, found.objective) == ("optimal", pytest.approx(5))


@pytest.mark.parametrize("size", [1e5, 1e8, 1e9])
def test_cones_at_large_amounts(size):
    x, z = cp.Variable(2), cp.Variable(nonneg=True)
    for objective, row, best in [
        (cp.sum(cp.power(x, 3)), cp.sum(x) >= 2 * size, 2 * size**3),
        (cp.quad_over_lin(x, z) + z, x >= size * np.array([3, 4]), 10 * size),
        (z - cp.log(z), z <= size, 1),
        (cp.sum_squares(x - size * np.array([1, 2])), cp.sum(x) <= 3 * size - 2, 2),
    ]:
        found = rs.solve(cp.Problem(cp.Minimize(objective), [row]))
        assert (found.status, found.objective) == ("optimal", pytest.approx(best, rel=1e-4))


def test_a_big_m_on_tiny_amounts_does_not_lose_the_optimum():
    is_open, sent = cp.Variable(2, boolean=True), cp.Variable((2, 2), nonneg=True)
    freight, need = (
        np.array([[7.282e6, 6.067e6], [4.13e6, 5.028e6]]),
        np.array([9.478e-4, 8.168e-4]),
    )
    cost = np.array([4923, 2764]) @ is_open + cp.vdot(freight, sent)
    rows = [cp.sum(sent, axis=0) == need, cp.sum(sent, axis=1) <= 1e7 * is_open]
    found = rs.solve(cp.Problem(cp.Minimize(cost), rows))
    assert (found.status, found.objective) == ("optimal", pytest.approx(2764 + freight[1] @ need))

"""One battery of problems with known optima, run on every solver that takes them."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustsc as rs


def linear():
    x = cp.Variable(2, nonneg=True)
    return cp.Problem(
        cp.Maximize(3 * x[0] + 5 * x[1] + 7), [x[0] <= 4, x[1] <= 6, [3, 2] @ x <= 18]
    )


def quadratic():
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.quad_form(x, np.eye(2) + 1) + 1), [cp.sum(x) == 2])


def cone():
    x = cp.Variable(2)
    return cp.Problem(cp.Maximize([3, 4] @ x), [cp.norm(x) <= 2])


def exponential():
    x = cp.Variable(4)
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(x))), [cp.sum(x) == 1])


def semidefinite():
    x = cp.Variable((2, 2), PSD=True)
    return cp.Problem(cp.Minimize(cp.trace(x)), [x[0, 1] == 3])


def power():
    x = cp.Variable(3)
    return cp.Problem(cp.Maximize(x[2]), [cp.PowCone3D(*x, 0.25), x[0] <= 16, x[1] <= 1])


def knapsack():
    x = cp.Variable(4, boolean=True)
    return cp.Problem(cp.Maximize([10, 13, 7, 8] @ x - 100), [[3, 4, 2, 3] @ x <= 7])


def integer_quadratic():
    x = cp.Variable(2, integer=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([1.4, -2.8]))))


def integer_cone():
    x, y = cp.Variable(integer=True), cp.Variable()
    return cp.Problem(cp.Maximize(x + y), [cp.norm(cp.hstack([x, y])) <= 5.2])


def integer_exponential():
    x = cp.Variable(integer=True)
    return cp.Problem(cp.Minimize(cp.exp(x) - 6 * x))


BATTERY = [
    (linear, 43, "HIGHS", "SCIP CLARABEL SCS ECOS SCIPY OSQP"),
    (quadratic, 7, "CLARABEL", "HIGHS SCIP SCS ECOS OSQP"),
    (cone, 10, "CLARABEL", "SCIP SCS ECOS"),
    (exponential, np.log(4), "CLARABEL", "SCS ECOS"),
    (semidefinite, 6, "CLARABEL", "SCS"),
    (power, 2, "CLARABEL", "SCS"),
    (knapsack, -77, "HIGHS", "SCIP SCIPY"),
    (integer_quadratic, 0.2, "HIGHS+CLARABEL", "SCIP"),
    (integer_cone, 4 + np.sqrt(5.2**2 - 16), "HIGHS+CLARABEL", "SCIP"),
    (integer_exponential, np.exp(2) - 12, "HIGHS+CLARABEL", "SCIP"),
]


@pytest.mark.parametrize(
    ("build", "optimum", "default", "solver"),
    [(*case[:3], solver) for case in BATTERY for solver in [None, *case[3].split()]],
)
def test_reaches_the_known_optimum(build, optimum, default, solver):
    if solver == "ECOS":
        pytest.importorskip("ecos", reason="ECOS has no wheel for this platform")
    problem = build()
    certificate = rs.solve(problem, solver=solver, time_limit=None if solver == "ECOS" else 60)
    assert certificate.status == "optimal"
    assert certificate.objective == pytest.approx(optimum, rel=1e-5) == problem.value
    sign = 1 if isinstance(problem.objective, cp.Maximize) else -1
    assert sign * (certificate.bound - optimum) >= -1e-6
    assert certificate.solver.startswith(solver or default)
    assert all(np.max(constraint.violation()) < 1e-5 for constraint in problem.constraints)


@pytest.mark.parametrize("solver", [None, "SCIP"])
@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("conic", [False, True])
def test_infeasible_and_unbounded_are_told_apart(solver, integer, conic):
    x, free = cp.Variable(2, integer=integer), cp.Variable()
    region = cp.norm(x, 2 if conic else 1) <= 1
    assert rs.solve(cp.Problem(cp.Maximize(free), [region]), solver=solver).status == "unbounded"
    certificate = rs.solve(cp.Problem(cp.Maximize(free), [region, x[0] >= 2]), solver=solver)
    assert (certificate.status, certificate.objective, x.value) == ("infeasible", None, None)


@given(st.integers(0, 10**6), st.sampled_from(["HIGHS", "SCIP"]))
def test_mixed_integer_cones_agree_with_enumeration(seed, solver):
    rng = np.random.default_rng(seed)
    gain, loading, target = rng.uniform(0, 3, 5), rng.normal(size=(3, 5)), rng.normal(size=3)
    radius = rng.uniform(0.2, 3)

    def problem(pick):
        y = cp.Variable(3)
        value = gain @ pick - cp.sum_squares(y - target) - cp.log_sum_exp(y)
        return cp.Problem(cp.Maximize(value), [cp.norm(loading @ pick - y) <= radius, y <= 0.5])

    best = max(problem(np.array(p)).solve("CLARABEL") for p in itertools.product([0, 1], repeat=5))
    certificate = rs.solve(problem(cp.Variable(5, boolean=True)), solver=solver)
    assert certificate.status == "optimal"
    assert certificate.objective == pytest.approx(best, rel=1e-4, abs=1e-6)
    assert certificate.bound >= best - 1e-6


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_scale_of_the_objective_does_not_matter(scale):
    problem = knapsack()
    certificate = rs.solve(
        cp.Problem(cp.Maximize(scale * problem.objective.expr), problem.constraints)
    )
    assert certificate.status == "optimal"
    assert certificate.objective / scale == pytest.approx(-77)


def test_parameters_that_are_not_dpp_or_are_convolved_can_change_too():
    x, y, d = cp.Variable(3), cp.Variable(4), cp.Parameter(3, nonneg=True)
    squared = cp.Problem(cp.Maximize(cp.sum(x)), [x <= cp.multiply(d, d)])
    spread = cp.Problem(cp.Minimize(cp.sum(y)), [y >= cp.convolve([0.7, 0.3], d - x), x <= 1])
    for d.value in np.array([[1.0, 2, 3], [4, 2, 5]]):
        assert rs.solve(squared).objective == pytest.approx(d.value @ d.value)
        assert rs.solve(spread).objective == pytest.approx(d.value.sum() - 3)


def test_an_upper_triangle_is_valued_as_the_column_that_it_is():
    x, column = cp.Variable((3, 3), bounds=[0, 5]), np.array([[1.0], [2], [3]])
    least = rs.solve(cp.Problem(cp.Minimize(cp.sum(x)), [cp.upper_tri(x) >= column]))
    most = rs.solve(cp.Problem(cp.Maximize(cp.sum(cp.multiply(column, cp.upper_tri(x))))))
    assert (least.status, least.objective) == ("optimal", pytest.approx(6))
    assert (most.status, most.objective) == ("optimal", pytest.approx(30))


def test_parameters_can_change_between_solves():
    x, limit = cp.Variable(integer=True), cp.Parameter()
    problem = cp.Problem(cp.Maximize(x), [x <= limit])
    for limit.value in (2.5, 7.5):
        assert rs.solve(problem).objective == limit.value - 0.5


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"solver": "nonesuch"}, "not installed"),
        ({"solver": "SCS"}, "does not take integer"),
        ({"gap": -1}, "gap must be at least 0"),
        ({"time_limit": float("nan")}, "time_limit must be finite"),
        ({"options": {"highs": {"nonesuch": 1}}}, "refuses the option"),
    ],
)
def test_bad_arguments_are_refused_in_words(arguments, words):
    with pytest.raises(ValueError, match=words):
        rs.solve(knapsack(), **arguments)

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustsc as rs
from tests.primals import SETS, is_member, least, random_set


@pytest.mark.parametrize("kind", SETS)
@given(seed=st.integers(0, 10**6), size=st.integers(2, 8))
def test_dual_equals_primal(kind, seed, size):
    rng = np.random.default_rng(seed)
    nominal, values = rng.dirichlet(np.full(size, 2)), rng.normal(50, 30, size).round()
    ambiguity, holds = random_set(kind, rng, nominal)
    primal = least(lambda p: values @ p, holds, size)

    x = cp.Variable(size)
    dual = cp.Problem(cp.Maximize(ambiguity.expectation(x, nominal)), [x == values])
    assert rs.solve(dual).bound == pytest.approx(primal, abs=1e-4)
    worst = ambiguity.worst_case(values, nominal)
    assert worst @ values == pytest.approx(primal, abs=1e-4)
    assert is_member(worst, holds)


@pytest.mark.parametrize("kind", SETS)
def test_plain_cvxpy_solves_the_counterpart_of_concave_values(kind, recwarn):
    nominal = np.array([0.5, 0.3, 0.2])
    ambiguity, holds = random_set(kind, np.random.default_rng(1), nominal)
    x, limit = cp.Variable(3), cp.Parameter(3, value=[1, 4, 9])
    problem = cp.Problem(cp.Maximize(ambiguity.expectation(cp.sqrt(x), nominal)), [x <= limit])
    problem.solve()
    assert problem.solution.opt_val == pytest.approx(least(lambda p: [1, 2, 3] @ p, holds, 3), 1e-4)
    assert not recwarn


def test_value_is_exact_without_a_solve():
    x = cp.Variable(2)
    expression = rs.ambiguity.Box(0.1).expectation(x, [0.5, 0.5])
    assert expression.value is None
    assert (expression.is_concave(), expression.is_convex()) == (True, False)
    x.value = [0, 10]
    assert (2 * expression).value == pytest.approx(8)


@pytest.mark.parametrize(
    ("ambiguity", "expected"),
    [
        (rs.ambiguity.Box(0.1), [0.1, 0.5, 0.4]),
        (rs.ambiguity.TotalVariation(5), [1, 0, 0]),
        (rs.ambiguity.KullbackLeibler(5), [0, 1, 0]),
        (rs.ambiguity.ChiSquared(5), [0, 1, 0]),
        (rs.ambiguity.Ellipsoid(0), [0, 0.5, 0.5]),
    ],
)
def test_a_scenario_of_probability_zero(ambiguity, expected):
    assert ambiguity.worst_case([1, 2, 3], [0, 0.5, 0.5]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: rs.ambiguity.Box(-1), "radius must be at least 0"),
        (lambda: rs.ambiguity.Box(lower=0.1), "both lower and upper"),
        (lambda: rs.ambiguity.Box([0.1, 0.1]).worst_case([1, 2, 3]), "2 radii for 3 scenarios"),
        (lambda: rs.ambiguity.Ellipsoid(np.eye(2)).worst_case([1, 2, 3]), "for 3 scenarios"),
        (lambda: rs.ambiguity.Wasserstein(1).worst_case([1, 2]), "needs the distances"),
        (lambda: rs.ambiguity.Box(0.1).worst_case([1, 2], [0.5, 0.6]), "must sum to 1"),
        (lambda: rs.ambiguity.Box(0.1).expectation(cp.Variable(2) ** 2), "affine or concave"),
    ],
)
def test_bad_input_is_refused_in_words(attempt, words):
    with pytest.raises(ValueError, match=words):
        attempt()

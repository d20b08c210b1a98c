import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustsc as rs
from robustsc.sets import Box, Budget, Ellipsoid, Polyhedron, gamma_for, violation_bound


def random_set(kind, rng, size):
    """The set, and its definition as constraints on a vector a."""
    center, deviation, gamma = (
        rng.normal(size=size),
        rng.uniform(0.1, 2, size),
        rng.uniform(0, size + 1),
    )
    shape, step = rng.normal(size=(size, 2)), cp.Variable(2)
    normals = np.vstack([np.eye(size), -np.eye(size), rng.normal(size=(3, size))])
    limits = normals @ center + rng.uniform(0.1, 2, len(normals))
    return {
        "box": (Box(center, deviation), lambda a: [cp.abs(a - center) <= deviation]),
        "budget": (
            Budget(center, deviation, gamma),
            lambda a: [
                cp.abs(a - center) <= deviation,
                cp.norm1((a - center) / deviation) <= gamma,
            ],
        ),
        "axes": (Ellipsoid(center, deviation), lambda a: [cp.norm((a - center) / deviation) <= 1]),
        "ellipsoid": (
            Ellipsoid(center, shape),
            lambda a: [a == center + shape @ step, cp.norm(step) <= 1],
        ),
        "polyhedron": (Polyhedron(normals, limits), lambda a: [normals @ a <= limits]),
    }[kind]


@pytest.mark.parametrize("kind", ["box", "budget", "axes", "ellipsoid", "polyhedron"])
@given(seed=st.integers(0, 10**6), size=st.integers(1, 6))
def test_the_counterpart_equals_the_inner_problem(kind, seed, size):
    rng = np.random.default_rng(seed)
    (uncertain, holds), numbers, a = (
        random_set(kind, rng, size),
        rng.normal(size=(3, size)),
        cp.Variable(size),
    )
    x, limit = cp.Variable((3, size)), cp.Variable(3)
    inner = [cp.Problem(cp.Maximize(a @ row), holds(a)).solve("CLARABEL") for row in numbers]
    rs.solve(cp.Problem(cp.Minimize(cp.sum(limit)), [x == numbers, uncertain.maximum(x) <= limit]))
    assert limit.value == pytest.approx(inner, abs=1e-5)
    assert uncertain.maximum(x).value == pytest.approx(inner, abs=1e-5)

    least = cp.Problem(cp.Minimize(a @ numbers[0]), holds(a)).solve("CLARABEL")
    assert rs.solve(
        cp.Problem(cp.Maximize(uncertain.minimum(x[0])), [x == numbers])
    ).bound == pytest.approx(least, abs=1e-5)
    worst = uncertain.minimizer(numbers[0])
    assert worst @ numbers[0] == pytest.approx(least, abs=1e-5)
    assert cp.Problem(cp.Minimize(cp.norm1(a - worst)), holds(a)).solve("CLARABEL") < 1e-5


def test_each_row_of_a_matrix_has_its_own_budget():
    x = cp.Variable(2, nonneg=True)
    rows = Budget([[1, 1], [2, 1]], [[1, 3], [1, 1]], gamma=[0.5, 2]).maximum(x)
    rs.solve(cp.Problem(cp.Minimize(cp.sum(rows)), [x == [2, 1]]))
    assert rows.value == pytest.approx([3 + 1.5, 5 + 3])


@pytest.mark.parametrize(
    ("gamma", "objective", "mean", "risk", "bound"),
    [
        (0, 1.2, 1.2, 0.289636, 0.532519),
        (5, 1.17088965, 1.184443, 0.025428, 0.372457),
        (15, 1.15267624, 1.171642, 0.015067, 0.12725),
        (30, 1.13703211, 1.167777, 0.012552, 0.008799),
        (45, 1.12668467, 1.150333, 0.023649, 0.000156),
    ],
)
def test_the_portfolio_of_bertsimas_and_sim(gamma, objective, mean, risk, bound):
    i, x = np.arange(1, 151), cp.Variable(150, nonneg=True)
    returns, spread = 1.15 + i * 0.05 / 150, 0.05 / 450 * np.sqrt(2 * i * 150 * 151)
    problem = cp.Problem(cp.Maximize(Budget(returns, spread, gamma).minimum(x)), [cp.sum(x) == 1])
    assert rs.solve(problem).objective == pytest.approx(objective, abs=1e-8)
    found = [returns @ x.value, np.linalg.norm(spread * x.value), violation_bound(gamma, 150)]
    assert found == pytest.approx([mean, risk, bound], abs=1e-6)


@pytest.mark.parametrize(
    ("count", "gammas"),
    [
        (5, [5, 5, 5]),
        (10, [9.597, 8.152, 8.357]),
        (100, [30.349, 24.219, 24.263]),
        (200, [42.919, 33.862, 33.9]),
        (2000, [135.723, 105.044, 105.037]),
    ],
)
def test_the_gamma_for_one_violation_in_a_hundred(count, gammas):
    found = [gamma_for(0.01, count, method) for method in ("exponential", "binomial", "normal")]
    assert found == pytest.approx(gammas, abs=1e-3)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: Box([1, 2], [1, 2, 3]), "do not fit"),
        (lambda: Budget([1], [-1], 1), "deviation must be at least 0"),
        (lambda: Box([1, 2], 1).maximum(cp.Variable(3)), "does not fit"),
        (lambda: Box([1, 2], 1).maximum(cp.Variable(2) ** 2), "affine"),
        (lambda: Polyhedron([[1], [-1]], [0, -1]), "empty"),
        (lambda: Polyhedron([[1]], [0]).minimizer([1]), "unbounded"),
    ],
)
def test_bad_input_is_refused_in_words(attempt, words):
    with pytest.raises(ValueError, match=words):
        attempt()


@pytest.mark.parametrize(
    "region",
    [
        rs.sets.Box(2, 1),
        rs.sets.Budget(2, 1, 1),
        rs.sets.Ellipsoid(2, 1),
        rs.sets.Polyhedron([[1], [-1]], [3, -1]),
    ],
)
def test_a_scalar_has_one_uncertain_coefficient(region):
    x = cp.Variable()
    assert rs.solve(cp.Problem(cp.Maximize(x), [region.maximum(x) <= 6])).status == "optimal"
    assert [x.value, region.maximum(x).value, region.minimum(x).value] == pytest.approx([2, 6, 2])
    assert region.maximum(x).shape == region.maximum(2).shape == ()


def test_an_expression_prints_what_it_was_made_from():
    x = cp.Variable(2, name="x")
    for part in (rs.sets.Budget([1, 1], 1, 1), rs.sets.Box([1, 1], 1)):
        assert str(part.maximum(x)) == f"{part!r}(x)"
    assert str(rs.risk.CVaR(0.9).of(x)) == "CVaR(confidence=0.9)(x)"

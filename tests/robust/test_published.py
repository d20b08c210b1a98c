"""Problems with confirmed optima, each written as its statement reads."""

import cvxpy as cp
import numpy as np
import pytest

import robustsc as rs
from robustsc.ambiguity import Moments, WassersteinBall
from robustsc.sets import Box, Ellipsoid, Polyhedron


def assert_optimum(result, expected, rel=1e-6):
    assert result.certificate.status == "optimal"
    assert result.certificate.objective == pytest.approx(expected, rel=rel)


def test_production_and_inventory():
    """Ben-Tal, Goryashko, Guslitzer and Nemirovski (2004)."""
    season = 1 + 0.5 * np.sin(np.pi * np.arange(24) / 12)
    make, demand = cp.Variable((3, 24), bounds=[0, 567]), cp.Parameter(24)
    stock = 500 + cp.cumsum(cp.sum(make, axis=0) - demand)
    rows = [cp.sum(make, axis=1) <= 13600, stock >= 500, stock <= 2000]
    problem = cp.Problem(cp.Minimize(np.array([1, 1.5, 2]) @ make @ season), rows)
    adapt = {make[:, t]: demand[:t] for t in range(1, 24)}
    result = rs.robust.solve(problem, {demand: Box(1000 * season, 200 * season)}, adapt=adapt)
    assert_optimum(result, 44272.827493)
    assert result.nominal_objective == pytest.approx(35076.7368, rel=1e-7)
    assert problem.objective.value == pytest.approx(35076.7368, rel=1e-7)
    assert 0 <= result.price_of_rules < 0.01 * result.certificate.objective
    assert not np.triu(abs(result.rule(make).coefficients[demand]).sum(axis=0)).any()
    samples = 1000 * season * np.random.default_rng(0).uniform(0.8, 1.2, (200, 24))
    simulated = result.simulate(samples)
    assert simulated.violation.max() < 1e-6
    assert simulated.objective.mean() == pytest.approx(35076.7, rel=0.01)


def test_a_ball_within_a_box():
    x, z = cp.Variable(3, bounds=[0, 1]), cp.Parameter(3)
    fits = (np.array([4, 3, 2]) + cp.multiply([4, 1, 1], z)) @ x <= 12
    problem = cp.Problem(cp.Maximize(np.array([9, 4, 3]) @ x), [fits])
    result = rs.robust.solve(problem, {z: Box(0, 1) & Ellipsoid(0, 1.3)})
    assert_optimum(result, 13.555265)
    worst = result.worst_case(fits)
    z.value = worst.outcome[z]
    assert worst.slack == pytest.approx(0, abs=1e-5)
    assert fits.expr.value == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(("norm", "expected"), [(2, 158.777795), (1, 161.2)])
def test_a_newsvendor_in_a_wasserstein_ball(norm, expected):
    samples = [[10, 55], [35, 20], [60, 40], [72, 8], [25, 66]]
    order, demand = cp.Variable(2, nonneg=True), cp.Parameter(2)
    revenue = np.array([3, 2]) @ cp.minimum(order, demand)
    problem = cp.Problem(cp.Maximize(revenue), [cp.sum(order) == 100])
    ball = WassersteinBall(samples, 4, support=Box([40, 35], [40, 35]), norm=norm)
    assert_optimum(rs.robust.solve(problem, {demand: ball}), expected)


def test_appointments():
    """After Bertsimas, Sim and Zhang (2019)."""
    slot, wait, time = cp.Variable(4, nonneg=True), cp.Variable(5, nonneg=True), cp.Parameter(4)
    rows = [cp.sum(slot) <= 183.06225774829855, wait[1:] >= wait[:-1] + time - slot]
    problem = cp.Problem(cp.Minimize(cp.sum(wait) + wait[4]), rows)
    moments = Moments(
        [40, 35, 55, 45],
        variance=[64, 16, 144, 36, 420],
        along=np.vstack([np.eye(4), np.ones(4)]),
        support=Polyhedron(-np.eye(4), np.zeros(4)),
    )
    assert_optimum(rs.robust.solve(problem, {time: moments}, adapt={wait: time}), 38.256922, 1e-5)


def test_inventory_under_moments():
    order, charge, shock = cp.Variable(3, bounds=[0, 260]), cp.Variable(3), cp.Parameter(3)
    stock = cp.cumsum(order - (200 + 0.75 * shock + 0.25 * cp.cumsum(shock)))
    rows = [charge >= 0.02 * stock, charge >= -cp.multiply([0.4, 0.4, 4], stock)]
    problem = cp.Problem(cp.Minimize(cp.sum(0.1 * order + charge)), rows)
    spans = np.array([[r <= k <= t for k in range(3)] for t in range(3) for r in range(t + 1)])
    moments = Moments(0, variance=10 / 3 * spans.sum(axis=1), along=spans, support=Box(0, 10))
    adapt = {order[t]: shock[:t] for t in (1, 2)} | {charge[t]: shock[: t + 1] for t in range(3)}
    assert_optimum(rs.robust.solve(problem, {shock: moments}, adapt=adapt), 61.526599, 1e-5)

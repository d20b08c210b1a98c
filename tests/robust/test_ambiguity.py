"""Ambiguity from data, against linear programs over distributions and against closed forms."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustsc as rs
from robustsc.ambiguity import Moments, WassersteinBall
from robustsc.risk import CVaR, Expectation, MeanCVaR
from robustsc.sets import Box, Ellipsoid, Polyhedron

seeds = st.integers(0, 10**6)
risks = st.sampled_from([Expectation(), CVaR(0.7), MeanCVaR(0.6, 0.4)])


def newsvendors(unit=1.0):
    order, demand = cp.Variable(2, nonneg=True), cp.Parameter(2)
    profit = (
        [3, 5] @ cp.minimum(order, demand) - [1, 2] @ order - cp.pos(cp.sum(demand - order) - unit)
    )
    return cp.Problem(cp.Maximize(profit), [cp.sum(order) <= 11 * unit]), order, demand


def least_measure(problem, demand, points, risk, within):
    """Of the plan in the variables, over the distributions on `points` that are `within` a set."""
    values = []
    for point in points:
        demand.value = point
        values.append(problem.objective.value)

    class Listed(rs.ambiguity.Ambiguity):
        def constraints(self, p, nominal):
            return within(p)

    return risk.evaluate(values, ambiguity=Listed())


@given(seed=seeds, risk=risks, unit=st.sampled_from([1, 1e-4, 1e6]))
def test_a_ball_in_the_1_norm_equals_transport_on_a_grid(seed, risk, unit):
    rng = np.random.default_rng(seed)
    samples, radius = rng.integers(0, 11, (3, 2)), rng.uniform(0, 3)
    problem, order, demand = newsvendors(unit)
    ball = WassersteinBall(unit * samples, unit * radius, support=Box(5 * unit, 5 * unit))
    found = rs.robust.solve(problem, {demand: ball}, risk=risk).certificate
    points = np.array(list(itertools.product(*([0, 10, *set(own)] for own in samples.T))))

    def within(p):
        moved = cp.Variable((3, len(points)), nonneg=True)
        distance = abs(samples[:, None] - points).sum(axis=2)
        return [
            cp.sum(moved, axis=1) == 1 / 3,
            cp.sum(moved, axis=0) == p,
            cp.vdot(distance, moved) <= radius,
        ]

    plan, (problem, order, demand) = order.value / unit, newsvendors()
    order.value = plan.clip(min=0)
    assert found.status == "optimal"
    assert found.objective / unit == pytest.approx(
        least_measure(problem, demand, points, risk, within), abs=1e-4
    )


@given(seed=seeds, risk=risks)
def test_a_mean_and_deviations_equal_distributions_on_a_grid(seed, risk):
    rng = np.random.default_rng(seed)
    mean, mad = rng.uniform(3, 7, 2), rng.uniform(0, 2, 2)
    problem, _, demand = newsvendors()
    points = np.array(list(itertools.product(*([0, own, 10] for own in mean))))
    found = [
        rs.robust.solve(
            problem, {demand: Moments(mean, mad, support=Box(5, 5), along=along)}, risk=risk
        )
        for along in (np.eye(2), None)
    ]
    expected = least_measure(
        problem, demand, points, risk, lambda p: [p @ points == mean, p @ abs(points - mean) <= mad]
    )
    assert [each.certificate.objective for each in found] == pytest.approx([expected] * 2, abs=1e-4)


@pytest.mark.parametrize("norm", [1, 2, np.inf])
@pytest.mark.parametrize("support", [None, Box(5, 5), Ellipsoid(5, 8), Polyhedron([[1, 1]], [20])])
@pytest.mark.parametrize("risk", [Expectation(), MeanCVaR(0.6)])
def test_a_radius_of_zero_gives_the_sample_average(norm, support, risk):
    samples, weights = np.random.default_rng(1).uniform(0, 10, (6, 2)), np.arange(1, 7) / 21
    problem, order, demand = newsvendors()
    ball = WassersteinBall(samples, 0, support, norm, weights)
    found = rs.robust.solve(problem, {demand: ball}, risk=risk).certificate
    profits = [
        [3, 5] @ cp.minimum(order, d) - [1, 2] @ order - cp.pos(cp.sum(d - order) - 1)
        for d in samples
    ]
    expected = rs.solve(cp.Problem(cp.Maximize(risk.of(profits, weights)), problem.constraints))
    assert found.status == "optimal"
    assert found.objective == pytest.approx(expected.objective, rel=1e-5)


@pytest.mark.parametrize(("norm", "dual"), [(1, np.inf), (2, 2), (np.inf, 1)])
def test_without_a_support_a_ball_is_a_penalty_on_the_dual_norm(norm, dual):
    samples = np.random.default_rng(0).normal(0.1, 0.2, (30, 4))
    share, returns = cp.Variable(4), cp.Parameter(4)
    problem = cp.Problem(cp.Maximize(returns @ share), [cp.sum(share) == 1])
    found = rs.robust.solve(
        problem, {returns: WassersteinBall(samples, 0.02, norm=norm)}, risk=CVaR(0.8)
    )
    penalised = CVaR(0.8).of(samples @ share) - 0.02 / 0.2 * cp.norm(share, dual)
    expected = rs.solve(cp.Problem(cp.Maximize(penalised), problem.constraints))
    assert found.certificate.objective == pytest.approx(expected.objective, rel=1e-5)


@pytest.mark.parametrize("unit", [1, 1e-3, 1e5])
@pytest.mark.parametrize("spread", ["variance", "covariance"])
def test_scarf_s_newsvendor(spread, unit):
    order, demand = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Maximize(5 * cp.minimum(order, demand) - order))
    moments = Moments(100 * unit, **{spread: (20 * unit) ** 2})
    found = rs.robust.solve(problem, {demand: moments}).certificate
    assert found.status == "optimal"
    assert found.objective / unit == pytest.approx(4 * 100 - 20 * 4**0.5, rel=1e-5)
    assert order.value / unit == pytest.approx(100 + 10 * (2 - 0.5), rel=1e-3)


def test_a_covariance_gives_cantelli_s_cvar():
    mean, root = np.array([0.1, 0.2, 0.15]), np.random.default_rng(0).normal(0, 0.1, (3, 3))
    share, loss = cp.Variable(3, nonneg=True), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(loss @ share), [cp.sum(share) == 1])
    found = rs.robust.solve(
        problem, {loss: Moments(mean, covariance=root @ root.T)}, risk=CVaR(0.9)
    )
    closed = rs.moments.AnyDistribution(mean, root @ root.T).cvar(share, 0.9)
    expected = rs.solve(cp.Problem(cp.Minimize(closed), problem.constraints))
    assert found.certificate.objective == pytest.approx(expected.objective, rel=1e-5)


def test_a_rule_for_each_sample_is_no_foresight():
    """Two demands that always agree in the samples tell nothing before the first is seen."""
    early, late, first, second = cp.Variable(), cp.Variable(), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.abs(early - second) + cp.abs(late - second)))
    ball = {(first, second): WassersteinBall([[0, 0], [0, 4]], 0, support=Box(2, 2))}
    problem = cp.Problem(problem.objective, [early >= first - 9])
    result = rs.robust.solve(problem, ball, adapt={early: first, late: [first, second]})
    assert result.certificate.objective == pytest.approx(2)
    assert result.policy_bound == pytest.approx(2)
    assert result.rule(late).coefficients[second].shape == (2,)
    assert result.at({first: 0, second: 4})[late] == pytest.approx(4)


def test_a_set_and_a_ball_together():
    order, demand, cost = cp.Variable(nonneg=True), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cost * order + 9 * cp.pos(demand - order)))
    sets = {cost: Box(1, 1), demand: WassersteinBall([4, 6], 0.5)}
    assert rs.robust.solve(problem, sets).certificate.objective == pytest.approx(12 + 4.5)


def test_data_outside_their_support_are_refused():
    problem, _, demand = newsvendors()
    for within in (
        WassersteinBall([[1, 11]], 1, Box(5, 5)),
        Moments([9, 9], 1, support=Ellipsoid(5, 5)),
    ):
        with pytest.raises(ValueError, match="must lie in its support"):
            rs.robust.solve(problem, {demand: within})
    with pytest.raises(ValueError, match=r"shape \(2, 3\)"):
        rs.robust.solve(problem, {demand: WassersteinBall(np.ones((2, 3)), 1)})


def test_cross_validation_equals_leaving_each_sample_out():
    samples = np.random.default_rng(3).normal(0.05, 0.2, (6, 3))
    share, returns = cp.Variable(3, nonneg=True), cp.Parameter(3)
    problem = cp.Problem(cp.Maximize(returns @ share), [cp.sum(share) == 1])
    found = rs.robust.cross_validate(
        problem, {returns: WassersteinBall(samples, 0, norm=2)}, [0.3, 0], folds=6
    )
    expected = np.zeros(2)
    for (k, radius), left in itertools.product(enumerate([0, 0.3]), range(6)):
        mean = np.delete(samples, left, axis=0).mean(axis=0)
        rs.solve(
            cp.Problem(cp.Maximize(mean @ share - radius * cp.norm(share)), problem.constraints)
        )
        expected[k] += samples[left] @ share.value / 6
    assert found.table.out_of_sample.tolist() == pytest.approx(expected, abs=1e-4)
    assert found.radius == [0, 0.3][expected.argmax()]
    assert len(rs.report.plot_radii(found).lines) == 3


def test_rules_under_a_covariance_are_proven_and_beat_the_variances_alone():
    stock, moved = cp.Variable(4, bounds=[0, 40]), cp.Variable((4, 4), nonneg=True)
    rush, demand = cp.Variable(4, nonneg=True), cp.Parameter(4)
    cost = 10 * cp.sum(stock) + 4 * cp.sum(moved) + 30 * cp.sum(rush)
    served = stock + rush + cp.sum(moved, axis=0) - cp.sum(moved, axis=1) >= demand
    problem, adapt = cp.Problem(cp.Minimize(cost), [served]), {moved: demand, rush: demand}
    joint, apart = (
        rs.robust.solve(problem, {demand: Moments(20, support=Box(20, 20), **spread)}, adapt=adapt)
        for spread in ({"covariance": 80 * np.eye(4)}, {"variance": 80})
    )
    assert joint.certificate.status == "optimal"
    assert 800 < joint.certificate.objective < apart.certificate.objective


@pytest.mark.parametrize("unit", [1e-5, 1, 1e8])
@pytest.mark.parametrize("kind", ["variance", "covariance"])
def test_an_asset_without_risk_keeps_its_return(kind, unit):
    share, gain = cp.Variable(2, nonneg=True), cp.Parameter(2)
    problem = cp.Problem(cp.Maximize(gain @ share), [cp.sum(share) == 1])
    spread = np.array([0, 0.04]) * unit**2
    known = Moments(
        [0.02 * unit, 0.1 * unit], **{kind: spread if kind == "variance" else np.diag(spread)}
    )
    found = rs.robust.solve(problem, {gain: known}, risk=rs.risk.CVaR(0.9)).certificate
    assert (found.status, found.objective) == ("optimal", pytest.approx(0.02 * unit, rel=1e-4))

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import robustsc as rs
from robustsc.demand import Chords, Empirical, from_scipy, leftover
from robustsc.demand.batch import Demands

SPREAD = np.sqrt(np.log(1.25))
PAIRS = [
    (rs.demand.Normal(100, 20), stats.norm(100, 20)),
    (rs.demand.Uniform(40, 160), stats.uniform(40, 120)),
    (rs.demand.Lognormal(100, 50), stats.lognorm(SPREAD, scale=100 / np.sqrt(1.25))),
    (rs.demand.Gamma(100, 50), stats.gamma(4, scale=25)),
    (Empirical([130, 70, 70, 90]), stats.rv_discrete(values=([70, 90, 130], [0.5, 0.25, 0.25]))),
    (rs.demand.Known(100), stats.randint(100, 101)),
    *[
        (from_scipy(frozen), frozen)
        for frozen in (
            stats.weibull_min(0.8, scale=90),
            stats.triang(0.3, 20, 150),
            stats.pareto(2.5, scale=60),
            stats.poisson(100),
        )
    ],
]
every_demand = pytest.mark.parametrize(("demand", "frozen"), PAIRS)


def true_leftover(frozen, quantity):
    if hasattr(frozen, "pmf"):
        return frozen.pmf(np.arange(1000)) @ np.maximum(quantity - np.arange(1000), 0)
    start, end = frozen.ppf(1e-14), min(quantity, frozen.support()[1])
    return integrate.quad(lambda d: (quantity - d) * frozen.pdf(d), start, max(start, end))[0]


@every_demand
@given(quantity=st.floats(0, 400))
def test_leftover_equals_its_integral(demand, frozen, quantity):
    assert demand.mean == pytest.approx(frozen.mean())
    assert demand.cdf(quantity) == pytest.approx(frozen.cdf(quantity), abs=1e-9)
    assert demand.expected_leftover(quantity) == pytest.approx(
        true_leftover(frozen, quantity), abs=1e-5
    )


@every_demand
def test_the_newsvendor_orders_the_critical_quantile(demand, frozen):
    order = cp.Variable(nonneg=True)
    certificate = rs.solve(cp.Problem(cp.Maximize(7 * order - 10 * leftover(demand, order))))
    best = frozen.ppf(0.7)
    assert certificate.status == "optimal"
    assert certificate.objective == pytest.approx(7 * best - 10 * true_leftover(frozen, best))
    assert order.value == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("entries", [[0, 0, 0], list(range(len(PAIRS)))[::-1]])
def test_many_distributions_answer_many_points_as_each_does_alone(entries):
    distinct = [demand for demand, _ in PAIRS]
    points = np.random.default_rng(0).uniform(50, 150, (2, 3, len(entries)))
    found = Demands(distinct)[np.array(entries)].expected_leftover(points)
    for k, entry in enumerate(entries):
        alone = distinct[entry].expected_leftover(points[..., k].ravel())
        assert found[..., k].ravel() == pytest.approx(alone)


def test_a_binary_switches_demand_off():
    order, is_open = cp.Variable(2, nonneg=True), cp.Variable(2, boolean=True)
    unsold = leftover([stats.uniform(0, 100), rs.demand.Uniform(0, 10)], order, is_open=is_open)
    problem = cp.Problem(cp.Maximize(cp.sum(order - 2 * unsold - 5 * is_open)))
    assert rs.solve(problem).objective == pytest.approx(25 - 5)
    assert is_open.value.tolist() == [1, 0]


def test_a_limit_on_leftover_holds_exactly():
    order = cp.Variable()
    rs.solve(cp.Problem(cp.Maximize(order), [leftover(rs.demand.Uniform(0, 100), order) <= 7]))
    assert order.value == pytest.approx(np.sqrt(1400))


def test_plain_cvxpy_solves_what_is_stated_in_full_and_refuses_tangents():
    order = cp.Variable()

    def newsvendor(demand, **options):
        return cp.Problem(cp.Maximize(order - 2 * leftover(demand, order, **options)))

    assert newsvendor(rs.demand.Empirical([10, 20, 60])).solve() == pytest.approx(20 - 20 / 3)
    normal, best = rs.demand.Normal(100, 20), 100 - 40 * stats.norm.pdf(0)
    assert best - 0.02 <= newsvendor(normal, linearization=Chords(0.01)).solve() <= best
    with pytest.raises(ValueError, match=r"Use robustsc\.solve"):
        (problem := newsvendor(normal)).solve()
    assert rs.solve(problem).objective == pytest.approx(best)
    with pytest.raises(ValueError, match=r"Use robustsc\.solve"):
        problem.solve()


@every_demand
@pytest.mark.parametrize("error", [1, 0.05])
def test_chords_overstate_by_at_most_their_error(demand, frozen, error):
    slopes, intercepts = Chords(error).lines(demand)
    grid = np.linspace(0, 600, 2001)
    excess = (np.outer(grid, slopes) + intercepts).max(axis=1) - demand.expected_leftover(grid)
    assert excess.min() >= -1e-6
    assert excess.max() <= error + 1e-6


def test_chords_are_cut_at_the_golden_section():
    points = Chords(5).breakpoints(rs.demand.Uniform(0, 100))
    assert points == pytest.approx([0, 61.8, 100], abs=1e-6)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: rs.demand.Normal(10, 0), "sd of Normal demand must be above 0"),
        (lambda: rs.demand.Uniform(5, 5), "must be above low"),
        (lambda: from_scipy(stats.cauchy()), "finite mean"),
        (lambda: from_scipy(stats.gamma), "its parameters"),
        (lambda: Empirical([]), "at least one sample"),
    ],
)
def test_bad_input_is_refused_in_words(attempt, words):
    with pytest.raises(ValueError, match=words):
        attempt()


def test_an_empirical_quantile_at_a_round_probability_is_that_sample():
    for count in (10, 49, 1000):
        samples = np.arange(1, count + 1)
        assert rs.demand.Empirical(samples).quantile(samples / count).tolist() == samples.tolist()


def test_one_order_may_face_a_market_that_is_open_in_some_scenarios():
    order = cp.Variable(bounds=[50, 50])
    unsold = leftover(rs.demand.Uniform(0, 100), order, is_open=[1, 0, 1])
    assert rs.solve(cp.Problem(cp.Minimize(cp.sum(unsold)))).objective == pytest.approx(75)

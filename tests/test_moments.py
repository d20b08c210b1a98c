import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustsc as rs
from robustsc.moments import AnyDistribution, Normal

# Rockafellar and Uryasev (2000), Tables 1 to 4.
MEAN = np.array([0.010111, 0.0043532, 0.0137058])
COVARIANCE = np.array(
    [
        [0.00324625, 0.00022983, 0.00420395],
        [0.00022983, 0.00049937, 0.00019247],
        [0.00420395, 0.00019247, 0.00764097],
    ]
)


@pytest.mark.parametrize(
    ("confidence", "var", "cvar"),
    [(0.9, 0.067847, 0.096975), (0.95, 0.0902, 0.115908), (0.99, 0.132128, 0.152977)],
)
def test_the_portfolio_of_rockafellar_and_uryasev(confidence, var, cvar):
    returns, x = Normal(MEAN, COVARIANCE), cp.Variable(3, nonneg=True)
    problem = cp.Problem(
        cp.Minimize(returns.cvar(-x, confidence)), [cp.sum(x) == 1, MEAN @ x >= 0.011]
    )
    assert rs.solve(problem).objective == pytest.approx(cvar, abs=2e-6)
    assert returns.var(-x, confidence).value == pytest.approx(var, abs=2e-6)
    assert x.value == pytest.approx([0.452013, 0.115573, 0.432414], abs=1e-4)


def most_under(constraint):
    x = cp.Variable(3, nonneg=True)
    rs.solve(cp.Problem(cp.Maximize([1, 0.5, 1.4] @ x), [constraint(x)]))
    return x.value


def test_simulated_normal_losses_keep_each_promise():
    draws, losses = (
        np.random.default_rng(0).multivariate_normal(MEAN, COVARIANCE, 400_000),
        Normal(MEAN, COVARIANCE),
    )
    assert (draws @ most_under(lambda x: losses.chance(x, 1, 0.9)) <= 1).mean() == pytest.approx(
        0.9, abs=2e-3
    )
    worst = np.sort(draws @ most_under(lambda x: losses.cvar(x, 0.9) <= 1))[-40_000:]
    assert worst.mean() == pytest.approx(1, abs=5e-3)


@pytest.mark.parametrize("kind", ["normal", "exponential", "two points"])
def test_no_distribution_breaks_the_promise_and_one_attains_it(kind):
    rng, losses = np.random.default_rng(0), AnyDistribution(MEAN, COVARIANCE)
    x = most_under(lambda x: losses.cvar(x, 0.9) <= 1)
    standard = {
        "normal": rng.normal(size=100_000),
        "exponential": rng.exponential(size=100_000) - 1,
        "two points": np.repeat([3, -1 / 3], [10_000, 90_000]),
    }[kind]
    drawn = np.sort(MEAN @ x + np.sqrt(x @ COVARIANCE @ x) * standard)
    assert drawn[-10_000:].mean() <= 1 + 1e-6
    assert (drawn[-10_000:].mean() == pytest.approx(1)) == (kind == "two points")
    assert losses.var(x, 0.9).value == pytest.approx(1)


def test_a_chance_constraint_below_one_half_is_refused():
    assert Normal([1], [4]).var([1], 0.1587).value == pytest.approx(-1, abs=1e-3)
    with pytest.raises(ValueError, match="not convex"):
        Normal([1], [4]).chance(cp.Variable(1), 0, 0.2)
    with pytest.raises(ValueError, match="positive semidefinite"):
        Normal([0, 0], [[1, 2], [2, 1]])


@given(x=st.floats(-1, 3), y=st.floats(2, 10))
def test_mccormick_holds_the_product_within_its_stated_error(x, y):
    product, rows = rs.relaxations.mccormick(x, y, (-1, 3), (2, 10))
    low, high = (
        rs.solve(cp.Problem(sense(product), rows)).objective for sense in (cp.Minimize, cp.Maximize)
    )
    assert x * y - 8 - 1e-6 <= low <= x * y + 1e-6
    assert x * y - 1e-6 <= high <= x * y + 8 + 1e-6
    if x in (-1, 3):
        assert low == pytest.approx(high, abs=1e-6)

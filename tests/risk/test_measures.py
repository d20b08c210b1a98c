import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import robustsc as rs
from tests.marks import every_other
from tests.primals import MEASURES, SETS, is_member, least, random_set

pytestmark = pytest.mark.filterwarnings("ignore::robustsc.risk.NotMonotoneWarning")
every_measure = pytest.mark.parametrize("risk", MEASURES, ids=repr)
few = settings(max_examples=max(settings().max_examples // 8, 2))


def solver_value(risk, values, nominal, ambiguity=None):
    """The solver's own bound, which owes nothing to the expression's exact value."""
    x = cp.Variable(len(values))
    return rs.solve(cp.Problem(cp.Maximize(risk.of(x, nominal, ambiguity)), [x == values])).bound


@every_measure
@given(seed=st.integers(0, 10**6), size=st.integers(1, 9))
def test_equals_plain_numpy(risk, seed, size):
    rng = np.random.default_rng(seed)
    nominal, values = rng.dirichlet(np.ones(size)), rng.normal(50, 40, size)
    expected = MEASURES[risk](values, nominal)
    assert risk.of(values, nominal).value == pytest.approx(expected)
    assert solver_value(risk, values, nominal) == pytest.approx(expected, abs=1e-4)


@every_measure
@pytest.mark.parametrize("kind", every_other(SETS))
@few
@given(seed=st.integers(0, 10**6))
def test_every_pair_has_a_saddle_point(risk, kind, seed):
    rng = np.random.default_rng(seed)
    nominal, values = rng.dirichlet(np.full(5, 2)), rng.normal(50, 40, 5)
    ambiguity, holds = random_set(kind, rng, nominal)
    worst = risk.worst_case(values, nominal, ambiguity)
    assert is_member(worst, holds)
    if isinstance(risk, rs.risk.MeanDeviation):
        excess = np.maximum(values - least(lambda p: values @ p, holds, 5), 0)
        expected = least(lambda p: (values - 2 * risk.weight * excess) @ p, holds, 5)
    else:
        expected = MEASURES[risk](values, worst)
    assert risk.evaluate(values, nominal, ambiguity) == pytest.approx(expected, abs=1e-3)
    assert solver_value(risk, values, nominal, ambiguity) == pytest.approx(expected, abs=1e-3)


@every_measure
@pytest.mark.parametrize("kind", every_other(SETS[2:]))
@settings(few, max_examples=few.max_examples // 2)
@given(seed=st.integers(0, 10**6))
def test_every_pair_works_with_binaries(risk, kind, seed):
    rng = np.random.default_rng(seed + SETS.index(kind))
    nominal, payoff = rng.dirichlet(np.full(4, 2)), rng.normal(20, 25, (4, 4))
    ambiguity, _ = random_set(kind, rng, nominal)
    choices = [pick for pick in itertools.product([0, 1], repeat=4) if sum(pick) == 2]
    best = max(risk.evaluate(payoff @ pick, nominal, ambiguity) for pick in choices)
    pick = cp.Variable(4, boolean=True)
    objective = cp.Maximize(risk.of(payoff @ pick, nominal, ambiguity))
    certificate = rs.solve(cp.Problem(objective, [cp.sum(pick) == 2]))
    assert certificate.status == "optimal"
    assert certificate.objective == pytest.approx(best, rel=1e-4)


def test_a_tail_under_an_ellipsoid_is_valued_beside_very_rare_scenarios():
    chances, is_down = np.array([0.01, 0.001, 0.001]), np.array(list(np.ndindex(2, 2, 2)))[:, ::-1]
    nominal, profits = np.where(is_down, chances, 1 - chances).prod(1), 100 - is_down @ [25, 0, 17]
    p, tail = cp.Variable(8, nonneg=True), cp.Variable(8, nonneg=True)
    rules = [cp.sum(p) == 1, cp.sum(tail) == 1, 0.2 * tail <= p, cp.norm(p - nominal) <= 0.1]
    expected = cp.Problem(cp.Minimize(profits @ (p + tail) / 2), rules).solve("CLARABEL")
    found = rs.risk.MeanCVaR(0.8).of(profits, nominal, ambiguity=rs.ambiguity.Ellipsoid(0.1))
    assert found.value == pytest.approx(expected)


def test_value_is_exact_in_a_slack_constraint():
    x = cp.Variable(2)
    tail = rs.risk.CVaR(0.5).of(x, [0.25, 0.75])
    rs.solve(cp.Problem(cp.Maximize(cp.sum(x)), [x <= [4, 8], tail >= -100]))
    assert tail.value == pytest.approx(6)


def test_a_measure_that_rewards_destroying_profit_warns_and_counts_less():
    risk, x = rs.risk.MeanDeviation(2), cp.Variable(2)
    with pytest.warns(rs.risk.NotMonotoneWarning, match="destroying profit"):
        measured = risk.of(cp.minimum(x, 100), [0.5, 0.5])
    found = rs.solve(cp.Problem(cp.Maximize(measured), [x == [10, 50]]))
    assert (found.status, found.objective, found.bound) == ("feasible", -10, pytest.approx(10))
    assert risk.counted([10, 50]) == pytest.approx([10, 10])
    assert rs.risk.MeanDeviation(0.5).counted([10, 50]).tolist() == [10, 50]


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: rs.risk.CVaR(95), "confidence must be at most 1"),
        (lambda: rs.risk.CVaR(1), "below 1"),
        (lambda: rs.risk.MeanDeviation(-1), "at least 0"),
        (lambda: rs.risk.Spectral([0.5, 0.9], [0.5, 0.6]), "sum to 1"),
        (lambda: rs.risk.Expectation().of(cp.Variable((2, 2))), "one value a scenario"),
    ],
)
def test_bad_input_is_refused_in_words(attempt, words):
    with pytest.raises(ValueError, match=words):
        attempt()

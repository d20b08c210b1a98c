"""Benders proves the right answer beside prohibitive costs and big-Ms, and in any units."""

import math

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import robustsc as rs
from robustsc.decomposition import benders
from robustsc.decomposition.benders import algorithm
from tests.decomposition.designs import Plants
from tests.magnitudes.judge import UNLIMITED


def two_depots(penalty=50.0, most=100.0, lane=9.0, money=1.0, quantity=1.0, method="benders"):
    """Demand is 10 or 30. The second depot fails in the first scenario.

    The first depot alone costs 100 + 30 + 2 × 20 = 170. The second is cheaper to open, and alone
    it leaves 10 short half of the time.
    """
    is_open, size = cp.Variable(2, boolean=True), cp.Variable(2, nonneg=True)
    sent, short = cp.Variable(2, nonneg=True), cp.Variable(nonneg=True)
    demand, works = cp.Parameter(), cp.Parameter(2)
    price = money / quantity
    found = benders(
        cp.Problem(
            cp.Minimize(money * np.array([100, 20]) @ is_open + price * cp.sum(size)),
            [size <= most * quantity * is_open],
        ),
        cp.Problem(
            cp.Minimize(price * (np.array([2, lane]) @ sent + penalty * short)),
            [sent <= cp.multiply(works, size), cp.sum(sent) + short == demand],
        ),
        {demand: quantity * np.array([10, 30]), works: [[1, 0], [1, 1]]},
        method=method,
    )
    return found.certificate, is_open.value.tolist()


def assert_proven(certificate, least):
    assert (certificate.status, certificate.objective) == ("optimal", pytest.approx(least, 1e-4))
    assert certificate.bound <= least * (1 + 1e-6)


@pytest.mark.parametrize(
    "numbers",
    [
        {"penalty": 1e13},
        {"lane": 1e13},
        {"most": UNLIMITED},
        {"penalty": 1e9, "lane": 1e12, "most": UNLIMITED},
        {"money": 1e9, "quantity": 1e-4},
        {"money": 1e-6, "quantity": 1e6},
    ],
    ids=str,
)
def test_a_number_of_no_consequence_leaves_the_answer(numbers):
    certificate, is_open = two_depots(**numbers)
    assert_proven(certificate, 170 * numbers.get("money", 1))
    assert is_open == [1, 0]


@pytest.mark.parametrize("penalty", [1e6, 1e9, 1e13])
def test_a_prohibitive_cost_that_must_be_paid_counts_in_full(penalty):
    certificate, _ = two_depots(penalty, most=12)
    assert_proven(certificate, 120 + 24 + (20 + 24 + 108 + 6 * penalty) / 2)


def test_a_capped_cost_does_not_make_a_model_unbounded():
    sold, lacking, made = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Parameter()
    found = benders(
        cp.Problem(cp.Maximize(1e5 * sold)),
        cp.Problem(cp.Maximize(-1e12 * lacking), [sold <= made + lacking]),
        {made: [3, 8]},
        [1 - 1e-6, 1e-6],
    ).certificate
    assert (found.status, found.objective) == ("optimal", pytest.approx(3e5, rel=1e-4))


def test_scip_is_not_believed_when_it_finds_nothing_feasible(monkeypatch):
    monkeypatch.setattr(algorithm, "branch_and_cut", lambda *arguments: math.inf)
    x, y, need = cp.Variable(2, integer=True), cp.Variable(nonneg=True), cp.Parameter()
    found = benders(
        cp.Problem(cp.Minimize([1, 2] @ x), [x >= 0, x <= 9]),
        cp.Problem(cp.Minimize(y), [y >= need, [3, 5] @ x == 13]),
        {need: [1, 3]},
    ).certificate
    assert_proven(found, 7)


def test_a_search_that_proves_nothing_says_so(monkeypatch):
    for search in ("branch_and_cut", "branch_and_bound"):
        monkeypatch.setattr(algorithm, search, lambda *arguments: -math.inf)
    with pytest.warns(RuntimeWarning, match="no proof was found"):
        certificate, _ = two_depots()
    assert certificate.status == "feasible"
    assert certificate.bound < 170 <= certificate.objective * (1 + 1e-9)
    # By default the extensive form takes over, and the warning is not given.
    certificate, _ = two_depots(method="auto")
    assert (certificate.status, certificate.objective) == ("optimal", pytest.approx(170))
    assert certificate.method.startswith("extensive form")


@pytest.mark.parametrize("risk", [None, rs.risk.CVaR(0.8)], ids=repr)
def test_the_careful_search_agrees_with_scip(monkeypatch, risk):
    network = rs.cases.random_network(4, 8, 12, 10, seed=1)
    usual = network.optimize(risk, method="benders").certificate
    monkeypatch.setattr(
        algorithm, "branch_and_cut", lambda *given: algorithm.branch_and_bound(*given[:3])
    )
    careful = network.optimize(risk, method="benders").certificate
    assert (usual.status, careful.status) == ("optimal", "optimal")
    assert max(usual.objective, careful.objective) <= min(usual.bound, careful.bound) * (1 + 1e-6)


@given(seed=st.integers(0, 10**6))
@example(seed=329)  # the master leaves a tiny gain on a capacity that only a row bounds
@example(seed=700)  # the master leaves a little capacity at a closed plant
@example(seed=1148)  # one bundle's cost is lost in the master's tolerance
def test_agrees_with_enumeration_with_each_row_and_column_in_its_own_unit(seed):
    verdict, evidence = Plants(seed).verdict()
    assert verdict == "ok", evidence


@pytest.mark.parametrize("tiny", [1e-30, 1e-60, 1e-300])
def test_a_vanishing_coefficient_sets_no_unit(tiny):
    size, flow, demand = cp.Variable(2), cp.Variable((2, 2), nonneg=True), cp.Parameter(2)
    arrives = cp.multiply(np.array([[1, 1], [1, tiny]]), flow).sum(axis=0)
    cost = cp.sum(cp.multiply(np.array([[1, 2], [3, 1]]), flow))
    recourse = cp.Problem(cp.Minimize(cost), [flow.sum(axis=1) <= size, arrives >= demand])
    found = benders(
        cp.Problem(cp.Minimize(cp.sum(size))),
        recourse,
        {demand: [[1, 2], [3, 1]]},
        method="benders",
    )
    assert (found.certificate.status, found.certificate.objective) == ("optimal", pytest.approx(9))


def test_a_divisor_that_is_zero_in_a_scenario_is_refused():
    made, bought, rate = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Parameter(value=0)
    first, later = (
        cp.Problem(cp.Minimize(made)),
        cp.Problem(cp.Minimize(3 * bought), [made / rate + bought >= 1]),
    )
    with pytest.raises(ValueError, match="the model divides by zero"):
        benders(first, later, {rate: [0, 1]})
    with pytest.raises(ValueError, match="the model divides by zero"):
        rs.solve(first + later)

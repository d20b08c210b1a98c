"""Integer recourse and scenario trees."""

import itertools
import json
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import robustsc as rs
from experiments.benchmark.baselines.servers import ServerLocation
from robustsc.decomposition import benders, scenario_tree
from robustsc.decomposition.multistage import extensive_form
from tests.decomposition.integer_models import agrees, three_stages, two_stages
from tests.marks import every_other


@pytest.mark.parametrize("family", [two_stages, three_stages])
@settings(max_examples=2 * settings.default.max_examples)
@given(st.integers(0, 10**6))
def test_equals_enumeration(family, seed):
    assert agrees(*family(seed))


@pytest.mark.parametrize("family", [two_stages, three_stages])
@pytest.mark.parametrize(
    ("risk", "ambiguity"),
    every_other(
        [
            (rs.risk.MeanDeviation(0.4), rs.ambiguity.Box(0.1)),
            (rs.risk.Spectral([0, 0.5, 0.9], [0.3, 0.3, 0.4]), rs.ambiguity.ChiSquared(0.2)),
            (rs.risk.Expectation(), rs.ambiguity.KullbackLeibler(0.1)),
            (rs.risk.CVaR(0.3), rs.ambiguity.Ellipsoid(0.1)),
        ],
        2,
    ),
    ids=str,
)
def test_other_measures_and_sets_equal_enumeration(family, risk, ambiguity):
    found, unit, best = family(2, risk, ambiguity)
    assert found.objective / unit == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(("is_whole", "best"), [(True, 59 + 1 / 3), (False, 61.961254)])
def test_knapsacks_after_schultz_stougie_and_van_der_vlerk(is_whole, best):
    x, limit = cp.Variable(2, integer=True, bounds=[0, 5]), cp.Parameter(2)
    y = cp.Variable(4, boolean=is_whole, bounds=[0, 1])
    rows = [np.array([[2, 3, 4, 5], [6, 1, 3, 2]]) @ y <= limit - x]
    first = cp.Problem(cp.Maximize(np.array([1.5, 4]) @ x))
    second = cp.Problem(cp.Maximize(np.array([16, 19, 23, 28]) @ y), rows)
    found = benders(first, second, {limit: list(itertools.product([5, 10, 15], repeat=2))})
    assert found.certificate.objective == pytest.approx(best, rel=1e-4)
    assert found.scenario_values.mean() == pytest.approx(found.certificate.objective)
    assert ("extensive form" in found.certificate.method) == is_whole
    assert found.recourse[y].shape == (9, 4)


def test_siplib_server_location(reference):
    data = json.loads((reference / "reference/public/siplib/sslp_5_25_50.json").read_text())["data"]
    present = np.array([list(row) for row in data["present"]], dtype=float)
    found = ServerLocation(np.array(data["fixed"]), np.array(data["load"]), 188, present).benders()
    assert found.certificate.status == "optimal"
    assert found.certificate.objective == pytest.approx(-121.6)
    assert "integer L-shaped" in found.certificate.method


def test_a_first_stage_amount_that_the_recourse_never_sees():
    x, loan, y = cp.Variable(2, boolean=True), cp.Variable(nonneg=True), cp.Variable(integer=True)
    room = cp.Parameter()
    first = cp.Problem(cp.Minimize(loan), [np.array([3, 4]) @ x <= 2 + loan])
    second = cp.Problem(cp.Minimize(-3 * y), [2 * y <= room + np.array([1, 3]) @ x])
    found = benders(first, second, {room: [0, 2]}).certificate
    assert (found.status, found.objective) == ("optimal", pytest.approx(-2.5))


def test_rounding_takes_nothing_off_a_large_whole_plan():
    x, y, d, most = cp.Variable(integer=True), cp.Variable(), cp.Parameter(), 50_000_003
    first = cp.Problem(cp.Maximize(x - most), [0.1 * x <= 0.1 * most, x >= most - 5])
    found = benders(first, cp.Problem(cp.Maximize(y), [y <= d]), {d: [1, 3]})
    assert (x.value, found.certificate.objective) == (most, pytest.approx(2))


def test_a_time_limit_leaves_a_true_bound():
    case = ServerLocation.drawn(6, 20, 20, seed=1)
    best, early = case.benders().certificate, case.benders(time_limit=0.2).certificate
    assert early.bound is None or early.bound <= best.objective + 1e-6
    assert early.objective is None or early.objective >= best.bound - 1e-6


def financial_plan(sees_ahead=0, **options):
    """Birge and Louveaux, section 1.2."""
    held, growth = cp.Variable((3, 2), nonneg=True), cp.Parameter((3, 2))
    wealth = cp.sum(cp.multiply(growth, held), axis=1)
    rows = [cp.sum(held[0]) == 55, cp.sum(held[1:], axis=1) == wealth[:2]]
    problem = cp.Problem(cp.Maximize(cp.minimum(wealth[2] - 80, 4 * (wealth[2] - 80))), rows)
    paths = list(itertools.product([[1.25, 1.14], [1.06, 1.12]], repeat=3))
    adapt = {held[t]: growth[: t + sees_ahead] for t in range(3)}
    return held, scenario_tree(problem, {growth: paths}, adapt=adapt, **options)


def test_financial_planning():
    held, found = financial_plan()
    assert found.certificate.objective == pytest.approx(-1.5140846)
    assert held.value[0] == pytest.approx([41.479, 13.521], abs=1e-3)
    assert held.value == pytest.approx(found.decisions[held][0])
    assert np.ptp(found.decisions[held][:4, 1], axis=0) == pytest.approx(0, abs=1e-7)
    assert financial_plan(sees_ahead=1)[1].certificate.objective > 10


def test_scenarios_without_weight_still_do_their_best():
    _, found = financial_plan(risk=rs.risk.WorstCase())
    assert found.certificate.objective == pytest.approx(4 * (55 * 1.12**3 - 80))
    # Bonds alone are optimal, but the best path can afford some stocks.
    assert found.scenario_values[0] > 55 * 1.14**3 - 80 + 0.1


def test_idle_scenarios_are_not_improved_at_the_measures_cost(monkeypatch):
    solve = extensive_form._solved

    def loose(program, *others):
        if len(solved) == 1:
            program = replace(program, rows=program.rows[np.arange(len(program.rows) - 1)])
        solved.append(program)
        return solve(program, *others)

    solved = []
    monkeypatch.setattr(extensive_form, "_solved", loose)
    _, found = financial_plan(risk=rs.risk.WorstCase())
    assert len(solved) == 2
    assert found.scenario_values.min() == pytest.approx(found.certificate.objective)


def test_what_a_tree_refuses():
    x, y, data = cp.Variable(2), cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.norm1(x - data)))
    for adapt, cause in [
        ({2 * x: data}, "neither a variable"),
        ({y: data}, "does not use"),
        ({x: cp.Parameter(value=1)}, "must adapt to the scenarios' parameters"),
        ({x: data, x[0]: data}, "twice"),
    ]:
        with pytest.raises(ValueError, match=cause):
            scenario_tree(problem, {data: [1, 2]}, adapt=adapt)

import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustsc as rs
from robustsc.decomposition import Failures, benders, worst_case
from tests.marks import long
from tests.primals import MEASURES, SETS, random_set


def test_the_farmer_of_birge_and_louveaux():
    acres, yields = cp.Variable(3, nonneg=True), cp.Parameter(3)
    bought, sold = cp.Variable(2, nonneg=True), cp.Variable(4, nonneg=True)
    harvest = cp.multiply(yields, acres)
    result = benders(
        cp.Problem(cp.Minimize([150, 230, 260] @ acres), [cp.sum(acres) <= 500]),
        cp.Problem(
            cp.Minimize([238, 210] @ bought - [170, 150, 36, 10] @ sold),
            [
                harvest[:2] + bought - sold[:2] >= [200, 240],
                sold[2] + sold[3] <= harvest[2],
                sold[2] <= 6000,
            ],
        ),
        {yields: np.outer([1.2, 1, 0.8], [2.5, 3, 20])},
        gap=1e-6,
    )
    assert (result.certificate.status, result.certificate.objective) == (
        "optimal",
        pytest.approx(-108_390),
    )
    assert acres.value == pytest.approx([170, 80, 250], abs=0.01)
    assert result.scenario_values.mean() == pytest.approx(-108_390)
    assert result.recourse[sold][:, 2] == pytest.approx([6000, 5000, 4000], abs=0.5)
    assert result.history.bound.dropna().round(3).is_monotonic_increasing


@pytest.mark.parametrize(
    ("risk", "kind"),
    [
        long(risk, kind) if (row + column) % 3 else (risk, kind)
        for row, risk in enumerate(risk for risk in MEASURES if risk.is_monotone)
        for column, kind in enumerate([None, *SETS])
    ],
    ids=repr,
)
def test_equals_the_extensive_form(risk, kind):
    rng = np.random.default_rng([len(repr(risk)), len(kind or "")])
    nominal = rng.dirichlet(np.full(5, 2))
    ambiguity = kind and random_set(kind, rng, nominal)[0]
    demands, prices, losses = (
        rng.uniform(5, 20, (5, 2)),
        rng.uniform(2, 9, (5, 3, 2)),
        rng.uniform(0.7, 1, 5),
    )
    is_open, size = cp.Variable(3, boolean=True), cp.Variable(3, nonneg=True)
    first = cp.Problem(
        cp.Maximize(-rng.uniform(5, 30, 3) @ is_open - cp.sum(size)), [size <= 25 * is_open]
    )

    def recourse(demand, price, arrives):
        flow = cp.Variable((3, 2), nonneg=True)
        served = arrives * flow.sum(axis=0)
        return cp.Problem(
            cp.Maximize(cp.vdot(price, flow)),
            [flow.sum(axis=1) <= size, served <= demand, served >= 0.6 * demand],
        )

    # Where the losses vary, the data multiply the recourse's variables.
    data = {
        cp.Parameter(2): demands,
        cp.Parameter((3, 2)): prices,
        cp.Parameter(): losses if kind == "box" else 0.9 + 0 * losses,
    }
    stated = recourse(*data) if kind == "box" else recourse(*list(data)[:2], 0.9)
    found = benders(
        first,
        stated,
        {p: v for p, v in data.items() if p.id in {q.id for q in stated.parameters()}},
        nominal,
        risk,
        ambiguity,
    )
    parts = [recourse(*row) for row in zip(*data.values(), strict=True)]
    value = first.objective.expr + risk.of(
        [part.objective.expr for part in parts], nominal, ambiguity
    )
    whole = rs.solve(
        cp.Problem(
            cp.Maximize(value), first.constraints + [c for part in parts for c in part.constraints]
        )
    )
    assert found.certificate.status == "optimal"
    assert found.certificate.objective == pytest.approx(whole.objective, rel=2e-4)


def test_first_stage_variables_without_bounds_and_expected_leftover():
    order, sent, share = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter(nonneg=True)
    unsold = rs.demand.leftover(rs.demand.Uniform(0, 1000), sent)
    recourse = cp.Problem(cp.Maximize(10 * (sent - unsold)), [sent <= share * order])
    found = benders(cp.Problem(cp.Maximize(-3 * order)), recourse, {share: [1, 0.5]}).certificate
    # The profit is 4.5 q − q² / 320.
    assert (found.status, found.objective) == ("optimal", pytest.approx(4.5**2 * 80, rel=1e-4))


def test_infeasible_and_unbounded_models_get_their_status():
    x, y, need = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Parameter()
    recourse = cp.Problem(cp.Minimize(y), [y >= need, y <= x])
    assert (
        benders(cp.Problem(cp.Minimize(x), [x <= 3]), recourse, {need: [1, 5]}).certificate.status
        == "infeasible"
    )
    assert (
        benders(cp.Problem(cp.Minimize(-x)), recourse, {need: [1, 5]}).certificate.status
        == "unbounded"
    )
    assert benders(
        cp.Problem(cp.Minimize(x)), recourse, {need: [1, 500]}
    ).certificate.objective == pytest.approx(750.5, rel=1e-4)
    with pytest.raises(ValueError, match="monotone"):
        benders(
            cp.Problem(cp.Minimize(x)),
            recourse,
            {need: [1, 5]},
            risk=rs.risk.MeanDeviation(2),
            method="benders",
        )
    with pytest.raises(ValueError, match="both maximise"):
        benders(cp.Problem(cp.Maximize(x)), recourse, {need: [1, 5]})


def test_a_recourse_that_is_only_a_formula():
    x, need = cp.Variable(nonneg=True), cp.Parameter()
    recourse = cp.Problem(cp.Minimize(3 * cp.pos(need - x)))
    found = benders(cp.Problem(cp.Minimize(x)), recourse, {need: [2, 4]})
    assert found.certificate.objective == pytest.approx(4, rel=1e-4)
    with pytest.raises(ValueError, match="no variables"):
        benders(cp.Problem(cp.Minimize(0)), recourse, {need: [2, 4]})


def test_the_example_of_zeng_and_zhao():
    is_open, size, flow = (
        cp.Variable(3, boolean=True),
        cp.Variable(3, nonneg=True),
        cp.Variable((3, 3), nonneg=True),
    )
    surge, cost = cp.Parameter(3), np.array([[22, 33, 24], [33, 23, 30], [20, 25, 27]])
    first = cp.Problem(
        cp.Minimize([400, 414, 326] @ is_open + [18, 25, 20] @ size), [size <= 800 * is_open]
    )
    rows = [flow.sum(axis=1) <= size, flow.sum(axis=0) >= np.array([206, 274, 220]) + 40 * surge]
    region = rs.sets.Polyhedron(
        np.vstack([np.eye(3), -np.eye(3), [1, 1, 1], [1, 1, 0]]), [1, 1, 1, 0, 0, 0, 1.8, 1.2]
    )
    recourse = cp.Problem(cp.Minimize(cp.vdot(cost, flow)), rows)
    found = worst_case(first, recourse, {surge: region}).certificate
    assert (found.status, found.objective) == ("optimal", pytest.approx(33_680))
    assert is_open.value.tolist() == [1, 0, 1]
    at_worst = cp.Problem(recourse.objective, [*rows, size == size.value]).solve("HIGHS")
    assert first.objective.value + at_worst == pytest.approx(33_680)


@given(seed=st.integers(0, 10**6), gamma=st.floats(0, 2))
def test_failures_and_a_budget_equal_their_vertices_listed(seed, gamma):
    rng = np.random.default_rng(seed)
    cost, center, deviation = rng.uniform(1, 9, (3, 2)), rng.uniform(5, 10, 2), rng.uniform(0, 4, 2)
    is_open, size = cp.Variable(3, boolean=True), cp.Variable(3, nonneg=True)
    first = cp.Problem(
        cp.Minimize(rng.uniform(5, 30, 3) @ is_open + cp.sum(size)), [size <= 20 * is_open]
    )

    def recourse(down, demand):
        flow = cp.Variable((3, 2), nonneg=True)
        return cp.Problem(
            cp.Minimize(cp.vdot(cost, flow)),
            [flow.sum(axis=1) <= cp.multiply(1 - down, size), flow.sum(axis=0) == demand],
        )

    down, demand = cp.Parameter(3), cp.Parameter(2)
    found = worst_case(
        first,
        recourse(down, demand),
        {down: Failures(1), demand: rs.sets.Budget(center, deviation, gamma)},
    )
    steps = np.array([min(gamma, 1), max(gamma - 1, 0)])
    parts = [
        recourse(row, center + deviation * step)
        for row in np.eye(3)
        for step in (steps, steps[::-1])
    ]
    value = first.objective.expr + cp.max(cp.hstack([part.objective.expr for part in parts]))
    whole = rs.solve(
        cp.Problem(
            cp.Minimize(value), first.constraints + [c for part in parts for c in part.constraints]
        )
    )
    assert (found.certificate.status, found.certificate.objective) == (
        "optimal",
        pytest.approx(whole.objective, rel=2e-4),
    )


def small_integer_model(seed, unit=1.0, money=1.0):
    """Its two stages, its parameter, the centre and corners of a box for that, and its optimum."""
    rng = np.random.default_rng(seed)
    own, linking, first_gain, gain = (rng.integers(-4, 5, s) for s in ((3, 4), (3, 3), 3, 4))
    center = rng.integers(0, 14, 3)
    corners = center + 2 * np.array(list(itertools.product([-1, 1], repeat=3)))
    x, ys = cp.Variable(3, integer=True, bounds=[-3, 8]), cp.Variable((8, 4), bounds=[-1, 6])
    best = cp.Problem(
        cp.Maximize(first_gain @ x + cp.min(ys @ gain)),
        [ys @ own.T <= corners + (linking @ x)[None, :]],
    ).solve("SCIP")
    y, limit = cp.Variable(4, bounds=[-unit, 6 * unit]), cp.Parameter(3)
    stages = (
        cp.Problem(cp.Maximize(money * unit * first_gain @ x)),
        cp.Problem(cp.Maximize(money * gain @ y), [own @ y <= limit + unit * linking @ x]),
    )
    return stages, limit, unit * center, unit * corners, best


@given(
    seed=st.integers(0, 10**6),
    unit=st.sampled_from([1e-4, 1, 1e8]),
    money=st.sampled_from([1e-4, 1, 1e6]),
)
def test_both_methods_give_the_same_answer_in_any_units(seed, unit, money):
    stages, limit, center, corners, best = small_integer_model(seed, unit, money)
    for found in (
        benders(*stages, {limit: corners}, risk=rs.risk.WorstCase()),
        worst_case(*stages, {limit: rs.sets.Box(center, 2 * unit)}),
    ):
        assert found.certificate.status == ("optimal" if np.isfinite(best) else "infeasible")
        if np.isfinite(best):
            assert found.certificate.objective / unit / money == pytest.approx(best, abs=0.02)

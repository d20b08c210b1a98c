"""Models as users write them, each against a value found by hand or by listing vertices."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import robustsc as rs
from robustsc.ambiguity import WassersteinBall
from robustsc.risk import MeanCVaR
from robustsc.robust import chance, cross_validate, solve
from robustsc.sets import Box, Ellipsoid, Polyhedron

SAMPLES = np.array([8.0, 9, 10, 11, 12])
TABLE = pd.DataFrame({"first": SAMPLES, "second": 2 * SAMPLES[::-1]}, index=list("abcde"))


def least(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def optimum(found):
    certificate = rs.solvers.solve(found) if isinstance(found, cp.Problem) else found.certificate
    assert certificate.status == "optimal"
    return pytest.approx(certificate.objective, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize(
    "term",
    [
        lambda a, x: cp.kron(a, x),
        lambda a, x: cp.convolve(a[0], x[1]),
        lambda a, x: cp.convolve(a[1] - 1, x[0]),
        lambda a, x: cp.power(a + x, 1),
        lambda a, x: cp.cumsum(a - x, axis=1),
        lambda a, x: cp.norm(a - x, "inf"),
        lambda a, x: cp.sum(cp.reshape(a, (2, 1, 2), order="C") @ x.T, axis=1),
    ],
)
def test_atoms_of_a_matrix_agree_with_its_vertices(term):
    center, plan = np.array([[1, -2], [0, 3.0]]), np.array([[2, -1], [-3, 0.5]])
    corners = center + np.reshape(list(itertools.product([-1, 1], repeat=4)), (-1, 2, 2))
    worst = np.max([term(cp.Constant(each), cp.Constant(plan)).value for each in corners], axis=0)
    a, x, above = cp.Parameter((2, 2)), cp.Variable((2, 2)), cp.Variable(worst.shape)
    solve(least(cp.sum(above), term(a, x) <= above, x == plan), {a: Box(center, 1)})
    assert above.value == pytest.approx(worst)


def test_a_convex_term_may_name_a_parameter_that_has_no_effect_on_it():
    d, x, y = cp.Parameter(), cp.Variable(), cp.Variable()
    both = cp.hstack([d, x])
    problem = least(y, cp.square(both[1]) <= y, both[0] <= y, x == 5)
    assert optimum(solve(problem, {d: Box(10, 2)})) == 25
    assert not rs.robust.counterpart(problem, {d: Box(10, 2)}).parameters()


def test_a_rule_keeps_bounds_that_are_cvxpy_constants():
    d, x = cp.Parameter(), cp.Variable(2, bounds=[cp.Constant([1.0, 1.0]), cp.Constant([5.0, 20])])
    problem = least(x @ [1, 2], cp.sum(x) >= d)
    assert optimum(solve(problem, {d: Box(10, 2)}, adapt={x: d})) == 5 + 2 * 7


def test_refusals_name_their_cause():
    d, x = cp.Parameter(), cp.Variable()
    with pytest.raises(ValueError, match="divides by zero"):
        solve(least(x, x >= d / 0), {d: Box(1, 1)})
    with pytest.raises(ValueError, match="absolute value or other convex term may not be mult"):
        solve(least(cp.abs(d) * x), {d: Box(1, 1)})
    a = cp.Parameter(2)
    with pytest.raises(ValueError, match="one sample a row"):
        solve(least(x, x >= cp.sum(a)), {a: Box(0, 1)}).simulate([1, 1])


@pytest.mark.parametrize("region", [Box(0, 1), Ellipsoid(0, 1)])
def test_a_small_row_has_its_worst_case_beside_a_large_one(region):
    a, x, units = cp.Parameter(2), cp.Variable(2), np.array([1e-5, 1e8])
    covers = x >= cp.multiply(units, a)
    worst = solve(least(x @ (1 / units), covers), {a: region}).worst_case(covers)
    assert worst.outcome[a].diagonal() == pytest.approx([1, 1])
    assert worst.slack / units == pytest.approx([0, 0], abs=1e-6)


def test_rules_cost_nothing_where_nothing_may_wait():
    a, x = cp.Parameter(2), cp.Variable(2, boolean=True)
    result = solve(cp.Problem(cp.Maximize([3, 4] @ x), [a @ x <= 4.5]), {a: Box([1, 2], 1)})
    assert (result.policy_bound, result.price_of_rules) == pytest.approx((4, 0))


def test_a_tuple_of_parameters_takes_one_table_everywhere():
    d, e, x = cp.Parameter(), cp.Parameter(), cp.Variable()
    result = solve(least(x, x >= d + 2 * e), {(d, e): Box([10, 20], 5)}, adapt={x: (d, e)})
    assert result.at([10, 20])[x] == pytest.approx(50)
    for samples in (TABLE, {(d, e): TABLE}, {e: TABLE.second, d: TABLE["first"]}):
        objective = result.simulate(samples).objective
        assert objective.to_dict() == pytest.approx((TABLE @ [1, 2]).to_dict())
    assert optimum(least(x, *chance(x >= d + e, {(d, e): TABLE}, 0.8))) == 31


def test_chance_leaves_other_constraints_their_parameters():
    d, floor, x = cp.Parameter(), cp.Parameter(value=0.0), cp.Variable()
    problem = least(x + floor, *chance([x >= d, x >= floor], {d: SAMPLES}, 0.8))
    assert optimum(solve(problem, {floor: Box(10, 10)})) == 40


def test_a_set_is_refused_for_a_parameter_that_chance_took_at_its_value():
    d, extra, x = cp.Parameter(), cp.Parameter(value=2.0), cp.Variable()
    problem = least(x + extra, *chance(x >= d + extra, {d: SAMPLES}, 0.8))
    assert optimum(problem) == 15
    with pytest.raises(ValueError, match="at its value"):
        solve(problem, {extra: Box(2, 1)})


@pytest.mark.parametrize("confidence", [0.9, 1])
def test_chance_needs_no_bounds_where_no_sample_can_be_given_up(confidence):
    d, x = cp.Parameter(), cp.Variable()
    assert optimum(least(-x, *chance(d * x <= 12, {d: SAMPLES}, confidence))) == -1


def test_chance_takes_an_infinite_limit():
    a, x = cp.Parameter(2), cp.Variable(2)
    fits = chance(x + a <= np.array([15, np.inf]), {a: TABLE}, 0.8)
    assert optimum(least(-cp.sum(x), x <= 7, *fits)) == -11


def test_cross_validation_passes_over_samples_without_probability():
    d, x = cp.Parameter(), cp.Variable(nonneg=True)
    ball = WassersteinBall(SAMPLES, 0, probabilities=[0, 0, 0, 0.5, 0.5])
    found = cross_validate(least(d + x), {d: ball}, 0.5, folds=2)
    assert found.table.out_of_sample[0] == pytest.approx(11.5)
    assert optimum(found.result) == 12


@pytest.mark.parametrize(("norm", "dual"), [(1, np.inf), (2, 2), (np.inf, 1)])
def test_the_portfolio_of_mohajerin_esfahani_and_kuhn(norm, dual):
    """Mean loss plus ten times its CVaR at 80%, against its dual program, written out."""
    samples = np.random.default_rng(0).normal([0.03, 0.06, 0.09], [0.03, 0.05, 0.08], (5, 3))
    x, threshold, price, levels = cp.Variable(3, nonneg=True), *map(cp.Variable, [(), (), 5])
    rows = [cp.sum(x) == 1]
    for slope, offset in ((-1, 10), (-51, -40)):
        for sample, level in zip(samples, levels, strict=True):
            support = cp.Variable(3, nonneg=True)
            rows.append(offset * threshold + slope * sample @ x + support @ (1 + sample) <= level)
            rows.append(cp.norm(support + slope * x, dual) <= price)
    expected = least(0.5 * price + cp.mean(levels), *rows).solve(cp.CLARABEL)
    returns = cp.Parameter(3)
    ball = WassersteinBall(samples, 0.5, Polyhedron(-np.eye(3), np.ones(3)), norm)
    problem = cp.Problem(cp.Maximize(returns @ x), [cp.sum(x) == 1])
    assert optimum(solve(problem, {returns: ball}, risk=MeanCVaR(0.8, 10 / 11))) == -expected / 11

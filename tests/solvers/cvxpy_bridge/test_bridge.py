"""Models as people write them, and what the bridge relies on in cvxpy."""

import copy

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import optimize, stats

import robustsc as rs
from robustsc.solvers.cvxpy_bridge.compiler import Compiled
from robustsc.solvers.cvxpy_bridge.parametric import Parametric


def optimum(objective, *constraints):
    found = rs.solve(cp.Problem(objective, list(constraints)))
    assert found.status == "optimal"
    return found.objective


def test_signs_and_bounds_become_bounds_and_constraints_stay_rows():
    x, y = cp.Variable(2, nonneg=True), cp.Variable(bounds=[-np.inf, 4])
    compiled = Compiled(cp.Problem(cp.Minimize(cp.sum(x) - y), [x[0] >= 1]))
    program, columns = compiled.program, [*compiled.columns(x), compiled.columns(y)]
    assert program.lower[columns].tolist() == [0, 0, -np.inf]
    assert program.upper[columns].tolist() == [np.inf, np.inf, 4]
    assert len(program.rows) == 1
    assert len(Compiled(cp.Problem(cp.Minimize(0), [cp.Variable() >= 1])).program.rows) == 1
    assert len(Compiled(cp.Problem(cp.Minimize(y))).program.rows) == 0


@pytest.mark.parametrize("size", [3, 1200])
def test_the_maps_of_parameters_give_the_data_at_any_value(size):
    x, cost, limit = cp.Variable(size, nonneg=True), cp.Parameter(size), cp.Parameter(size)
    problem = cp.Problem(cp.Minimize(cost @ x), [x + cp.multiply(0 * cost, x) <= 2 * limit + 1])
    maps, data = Parametric(problem, [limit, cost], "it"), np.append(np.arange(2 * size), 1)
    assert maps.limit @ data == pytest.approx(2 * data[:size] + 1)
    assert (maps.cost @ data)[maps.compiled.columns(x)] == pytest.approx(data[size:-1])


def test_a_stack_of_matrices_is_projected_on_the_cone_with_its_duals():
    target = np.random.default_rng(0).normal(size=(3, 2, 2))
    target += target.mT
    values, vectors = np.linalg.eigh(target)
    nearest = vectors * values.clip(min=0)[:, None] @ vectors.mT
    x = cp.Variable((3, 2, 2), symmetric=True)
    inside = x >> 0
    distance = optimum(cp.Minimize(cp.sum_squares(x - target)), inside)
    assert distance == pytest.approx((values.clip(max=0) ** 2).sum())
    assert inside.dual_value == pytest.approx(2 * (nearest - target).ravel("F"), abs=1e-3)


def test_a_symmetric_variable_keeps_its_bounds():
    most = np.array([[3.0, 1], [1, 7]])
    assert optimum(cp.Maximize(cp.sum(cp.Variable((2, 2), symmetric=True, bounds=[0, most])))) == 12


def test_a_perspective_does_not_scale_its_variables_bounds():
    x, scale = cp.Variable(bounds=[3, 9]), cp.Variable(nonneg=True)
    found = optimum(cp.Minimize(cp.perspective(cp.square(x), scale)), scale <= 2)
    assert found == pytest.approx(9 / 2)


def test_a_sparse_mask_may_stand_in_any_atom():
    mask, x = sp.csr_array([[1.0, 0], [2, 3]]), cp.Variable((2, 2), bounds=[1, 2])
    longest = cp.max(cp.norm(cp.multiply(mask, x), 1, axis=1))
    assert optimum(cp.Minimize(longest + cp.max(cp.exp(cp.Constant(mask))))) == pytest.approx(
        5 + np.exp(3)
    )


@pytest.mark.parametrize("exponent", [0.5002, 0.7123, 1 / np.pi])
@pytest.mark.parametrize("integer", [False, True])
def test_an_exponent_is_not_rounded(exponent, integer):
    x, power = cp.Variable(integer=integer, bounds=[0, 1e4]), cp.Parameter(value=exponent)
    assert optimum(cp.Maximize(x**exponent)) == pytest.approx(1e4**exponent, rel=1e-6)
    assert optimum(cp.Maximize(cp.power(x, power))) == pytest.approx(1e4**exponent, rel=1e-6)


def test_a_deep_copy_of_a_solved_problem_is_a_problem_of_its_own():
    x = cp.Variable(2, bounds=[0, 5])
    rs.solve(problem := cp.Problem(cp.Maximize(cp.sum(x)), [cp.sum(x) <= 7]))
    assert rs.solve(copy.deepcopy(problem)).objective == 7


def test_a_constraint_that_is_listed_twice_has_its_whole_price():
    x = cp.Variable()
    rs.solve(cp.Problem(cp.Minimize(3 * x), [floor := x >= 1, floor]))
    assert floor.dual_value == pytest.approx(3)


def test_a_parameter_is_found_in_a_bound_and_in_a_setting():
    most, threshold = cp.Parameter(value=1.0), cp.Parameter(nonneg=True, value=1.0)
    x = cp.Variable(bounds=[0, most])
    problem = cp.Problem(cp.Minimize(cp.huber(x - 10, threshold)))
    assert rs.solve(problem).objective == pytest.approx(17)
    most.value, threshold.value = 4.0, 2.0
    assert (rs.solve(problem).objective, x.value) == pytest.approx((20, 4))
    found = rs.robust.solve(problem, {most: rs.sets.Box(5, 2)}).certificate
    assert (found.objective, x.value) == pytest.approx((24, 3))
    with pytest.raises(ValueError, match="may not be an atom's setting"):
        rs.robust.solve(problem, {threshold: rs.sets.Box(5, 1)})
    tree = rs.decomposition.scenario_tree(problem, {threshold: [1, 3]}, adapt={})
    assert tree.scenario_values == pytest.approx([11, 27])


@pytest.mark.parametrize("rate", [0.995, 0.9999])
@pytest.mark.parametrize("demand", [rs.demand.Lognormal(100, 100), rs.demand.Gamma(1e6, 2e6)])
def test_a_high_fill_rate_is_met(demand, rate):
    order, allowed = cp.Variable(nonneg=True), (1 - rate) * demand.mean
    shortage = demand.mean - order + rs.demand.leftover(demand, order)
    least = optimize.brentq(lambda q: demand.expected_shortage(q) - allowed, 0, 1e4 * demand.mean)
    assert optimum(cp.Minimize(order), shortage <= allowed) == pytest.approx(least, rel=1e-5)


def by_each_method(profit, order):
    """With a parameter and a later decision that change nothing."""
    idle, later = cp.Parameter(value=0.0), cp.Variable()
    first = cp.Problem(cp.Maximize(0 * order))
    recourse = cp.Problem(cp.Maximize(profit + later), [later <= idle])
    whole, none = first + recourse, rs.sets.Box(0, 0)
    yield rs.solve(whole)
    yield rs.robust.solve(whole, {idle: none}).certificate
    yield rs.decomposition.benders(first, recourse, {idle: [0, 0]}).certificate
    yield rs.decomposition.scenario_tree(whole, {idle: [0, 0]}, adapt={}).certificate
    yield rs.decomposition.worst_case(first, recourse, {idle: none}).certificate
    follower = cp.Problem(cp.Maximize(later), [later <= idle])
    yield rs.bilevel.solve(cp.Problem(recourse.objective), follower, follower_variables=[later])


@pytest.mark.parametrize(("error", "status"), [(2, "feasible"), (1e-3, "optimal")])
def test_a_bound_over_chords_holds_in_the_true_model(error, status):
    order, chords = cp.Variable(bounds=[0, 300]), rs.demand.Chords(error)
    unsold = rs.demand.leftover(rs.demand.Normal(100, 20), order, linearization=chords)
    profit, best = 6 * order - 10 * unsold, 600 - 200 * stats.norm.pdf(stats.norm.ppf(0.6))
    for found in by_each_method(profit, order):
        assert found.status == status
        assert found.objective == pytest.approx(profit.value)
        assert found.objective <= best <= found.bound <= found.objective + 10 * error + 0.05


def test_no_other_bound_is_taken_from_the_chords():
    order, rush, late = cp.Variable(bounds=[0, 300]), cp.Variable(), cp.Parameter()
    unsold = rs.demand.leftover(rs.demand.Normal(100, 20), order, linearization=rs.demand.Chords(2))
    first = cp.Problem(cp.Maximize(6 * order))
    recourse = cp.Problem(cp.Maximize(-10 * unsold - rush), [rush >= late])
    robust = rs.robust.solve(first + recourse, {late: rs.sets.Box(1, 1)}, adapt={rush: late})
    assert robust.certificate.has_plan
    assert robust.policy_bound is None
    history = rs.decomposition.benders(first, recourse, {late: [0, 2]}).history
    assert len(history)
    assert history.bound.isna().all()


def test_a_limit_that_only_the_chords_cannot_meet_is_not_called_infeasible():
    order, chords = cp.Variable(bounds=[90, 90]), rs.demand.Chords(5)
    unsold = rs.demand.leftover(rs.demand.Uniform(0, 200), order, linearization=chords)
    assert rs.solve(cp.Problem(cp.Minimize(order), [unsold <= 20.26])).status == "no_solution"
    assert rs.solve(cp.Problem(cp.Minimize(order), [unsold <= 10])).status == "infeasible"


def test_each_method_leaves_its_own_status_value_and_duals():
    now, later, demand = cp.Variable(nonneg=True), cp.Variable(bounds=[0, 8]), cp.Parameter(value=5)
    covered, room = now + later >= demand, now <= 10
    first, recourse = (
        cp.Problem(cp.Minimize(3 * now), [room]),
        cp.Problem(cp.Minimize(later), [covered]),
    )
    whole = first + recourse

    def state(problem):
        return problem.status, problem.value, covered.dual_value

    rs.solve(whole)
    assert state(whole) == ("optimal", 5, 1)
    result = rs.robust.solve(whole, {demand: rs.sets.Box(5, 5)}, adapt={later: demand})
    assert result.policy_bound == pytest.approx(14)
    assert state(whole) == ("optimal", pytest.approx(14), pytest.approx(3))
    rs.robust.solve(whole, {demand: rs.sets.Box(5, 50)})
    assert (*state(whole), now.value) == ("infeasible", np.inf, None, None)
    rs.decomposition.scenario_tree(whole, {demand: [2, 10]}, [0.25, 0.75], adapt={later: demand})
    assert (*state(whole), later.value) == ("optimal", pytest.approx(12), None, 8)
    assert whole.solve() == pytest.approx(5)
    rs.solve(recourse)
    rs.decomposition.benders(first, recourse, {demand: [2, 10]})
    assert (*state(first), later.value) == ("optimal", pytest.approx(10), None, None)
    assert state(recourse) == (None, None, None)
    rs.decomposition.worst_case(first, recourse, {demand: rs.sets.Box(5, 4)})
    assert (first.value, later.value, demand.value) == pytest.approx((11, 8, 9))
    rs.bilevel.solve(first, recourse, follower_variables=[later])
    assert (first.value, recourse.value, room.dual_value) == (pytest.approx(3), 8, None)

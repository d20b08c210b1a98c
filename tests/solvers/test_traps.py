"""Wrong answers that cvxpy, HiGHS and SCIP can pass off as solutions."""

import cvxpy as cp
import highspy
import numpy as np
import pytest
import scipy.sparse as sp

import robustsc as rs
from robustsc.solvers.backends import OutOfRangeError
from robustsc.solvers.backends.highs import Highs
from robustsc.solvers.core.certificate import certify
from robustsc.solvers.core.program import Outcome
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.compiler import Compiled
from robustsc.solvers.dispatch import SolverChoice

both = pytest.mark.parametrize("solver", ["HIGHS", "SCIP"])


def market_split(slack):
    """Cornuéjols and Dawande's family, in which branch and bound finds and proves very little."""
    weights = np.random.default_rng(0).integers(0, 100, (6, 50))
    x = cp.Variable(50, boolean=True)
    miss = weights @ x - weights.sum(axis=1) // 2
    if slack:
        return cp.Problem(cp.Maximize(1000 - cp.norm1(miss))), x
    return cp.Problem(cp.Minimize(cp.sum(x)), [miss == 0]), x


@both
@pytest.mark.parametrize("time_limit", [0, 0.2])
def test_a_limit_without_an_incumbent_gives_no_point(solver, time_limit):
    problem, x = market_split(slack=False)
    certificate = rs.solve(problem, solver=solver, time_limit=time_limit)
    assert (certificate.status, certificate.objective) == ("no_solution", None)
    assert x.value is None
    assert problem.value is None


@both
def test_a_limit_is_told_from_a_reached_gap(solver):
    problem, _ = market_split(slack=True)
    nodes = {"HIGHS": {"mip_max_nodes": 50}, "SCIP": {"limits/nodes": 50}}
    stopped = rs.solve(problem, solver=solver, options=nodes)
    assert stopped.status == "feasible"
    assert stopped.objective == problem.objective.value < stopped.bound <= 1000 + 1e-6
    assert rs.solve(problem, solver=solver, gap=0.5).status == "optimal"


@both
def test_a_row_without_coefficients_still_counts(solver):
    flow = cp.Variable(2, integer=True)
    reaches = sp.csr_array([[1.0, 1.0], [0.0, 0.0]])
    problem = cp.Problem(cp.Minimize(cp.sum(flow)), [reaches @ flow >= [3, 4], flow >= 0])
    assert rs.solve(problem, solver=solver).status == "infeasible"


@both
def test_bounds_on_booleans_hold(solver):
    x = cp.Variable(2, boolean=True, bounds=[np.array([1, 0]), np.array([1, 0])])
    assert rs.solve(cp.Problem(cp.Maximize(x[1] - x[0])), solver=solver).objective == -1


@both
@pytest.mark.parametrize("big", [1e7, 1e8])
def test_nothing_leaks_through_a_closed_site(solver, big):
    is_open, flow = cp.Variable(2, boolean=True), cp.Variable((2, 2), nonneg=True)
    cost = [100, 120] @ is_open + cp.sum(cp.multiply(np.array([[1, 9], [8, 1]]), flow))
    rows = [cp.sum(flow, axis=0) >= [3, 4], cp.sum(flow, axis=1) <= big * is_open]
    no_presolve = {"HIGHS": {"presolve": "off"}, "SCIP": {"presolving/maxrounds": 0}}
    certificate = rs.solve(cp.Problem(cp.Minimize(cost), rows), solver=solver, options=no_presolve)
    assert (certificate.status, certificate.objective) == ("optimal", pytest.approx(139))
    assert is_open.value.tolist() == [1, 0]
    assert not flow.value[1].any()


@both
def test_bound_and_gap_include_the_constant_and_the_users_sign(solver):
    problem, _ = market_split(slack=True)
    certificate = rs.solve(problem, solver=solver, gap=0.3)
    assert certificate.bound == pytest.approx(1000)
    assert certificate.gap == pytest.approx(1000 / certificate.objective - 1)


@pytest.mark.parametrize("solver", ["HIGHS", "SCIP", "CLARABEL", "SCS"])
def test_duals_of_rows_with_one_variable(solver):
    x = cp.Variable(2, nonneg=True)
    rows = [x[0] <= 4, 2 * x[1] <= 12, [3, 2] @ x == 18]
    rs.solve(cp.Problem(cp.Maximize([3, 5] @ x), rows), solver=solver)
    assert [row.dual_value for row in rows] == pytest.approx([0, 1.5, 1], abs=1e-6)


def test_reduced_costs_complete_the_dual_objective():
    x = cp.Variable(2, bounds=[1, 5])
    program = Compiled(cp.Problem(cp.Minimize([-3, -1] @ x), [cp.sum(x) <= 8])).program
    outcome = Highs(program).solve(Settings())
    from_rows = -outcome.row_duals @ program.rows.limit
    assert from_rows == pytest.approx(-8)
    assert from_rows + outcome.reduced_costs @ outcome.x == pytest.approx(-18)


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
def test_exported_columns_keep_their_names(tmp_path, suffix):
    flow, limits = cp.Variable((2, 3), name="flow"), np.arange(6.0).reshape(2, 3)
    path = tmp_path / f"model{suffix}"
    rs.solvers.export(cp.Problem(cp.Maximize(cp.sum(flow) + 5), [flow <= limits]), path)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    highs.run()
    values = dict(zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True))
    assert values.pop("objective.constant") == 1
    assert values == {f"flow({i},{j})": limit for (i, j), limit in np.ndenumerate(limits)}
    assert highs.getObjectiveValue() == 20


def test_a_point_that_breaks_a_constraint_is_not_returned():
    class Liar:
        def __init__(self, program):
            pass

        def solve(self, settings):
            return Outcome("solved", np.array([5.0]), -5.0)

    x = cp.Variable()
    program = Compiled(cp.Problem(cp.Maximize(x), [x <= 1])).program
    found = SolverChoice("liar", "direct", Liar).run(program, Settings())
    assert found.status == "stopped"
    assert found.x is None or found.x[0] <= 1


def test_a_bound_that_the_plan_beats_proves_nothing():
    certificate = certify(10, 9, maximize=True, target=0.5, seconds=0, method="", solver="")
    assert (certificate.status, certificate.bound) == ("feasible", None)


@pytest.mark.parametrize("nonneg", [False, True])
def test_cvxpys_derived_bounds_are_not_trusted(nonneg):
    x = cp.Variable(2, nonneg=nonneg)
    miss = 2 * (np.array([[1, 0], [1, 3], [2, -1]]) @ x - [1, 2, 7])
    for objective, best in ((cp.sum(cp.abs(miss)), 12), (cp.max(miss) + cp.norm1(x), 1 / 3)):
        problem = cp.Problem(cp.Minimize(objective), [cp.sum(x) == 1])
        assert [rs.solve(problem).objective for _ in range(2)] == pytest.approx([best, best])


def test_presolve_keeps_the_optimum():
    # HiGHS 1.14 proves 70 optimal on this model, whose optimum is 73.
    rng = np.random.default_rng(213669)
    own, linking, first_gain, gain = (rng.integers(-4, 5, s) for s in ((3, 4), (3, 3), 3, 4))
    x, y = cp.Variable(3, integer=True, bounds=[-3, 8]), cp.Variable(4, bounds=[-1, 6])
    later = cp.Variable()
    problem = cp.Problem(
        cp.Maximize(first_gain @ x + later),
        [own @ y <= rng.integers(0, 14, 3) + linking @ x, later <= gain @ y],
    )
    assert rs.solve(problem).objective == pytest.approx(problem.solve("SCIP"))


@pytest.mark.parametrize("is_equal", [False, True])
def test_a_row_on_which_highs_would_end_the_process(is_equal):
    whole = cp.Variable(4, integer=True, bounds=[0, [3, 1, 2, 2]])
    rest = cp.Variable(3, nonneg=True)
    uses = np.array([[0, 3, 1, 1], [4, 4, 3, 1], [4, 3, 0, 3]])
    sizes = np.array([13743895.3472, 3.2768, 2.384185791015625])
    spill = np.array([2.44140625e-08, 1.5625e-06, 1.1368683772161603e-06])
    over = sizes[:, None] * uses @ whole - cp.multiply(spill, rest) - sizes * [1.5, 9.5, 9.5]
    cost = np.array([2.0**-20, 244.140625, 244.140625]) @ rest - [3072, 3584, 3072, 0] @ whole
    rows = [over[0] == 0 if is_equal else over[0] <= 0, over[1:] <= 0]
    problem = cp.Problem(cp.Minimize(cost), rows)
    with pytest.raises(OutOfRangeError):
        Highs(Compiled(problem).program)
    found = rs.solve(problem)
    assert found.status == "optimal"
    assert found.objective == pytest.approx(2**28 - 6144 if is_equal else -6144, rel=1e-4)

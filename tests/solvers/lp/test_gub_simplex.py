"""Our own simplex method, against SciPy's solver and against the duality theorem."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp

from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.lp.gub_simplex import batch_solver, jit
from robustsc.solvers.lp.gub_simplex.__main__ import compile_now
from robustsc.solvers.lp.gub_simplex.layout import layout_of
from robustsc.solvers.lp.warm_started import UnboundedError, WarmStart, WarmStartedLP

seeds = st.integers(0, 10**6)


def solver(matrix, cost):
    zeros, endless = np.zeros(matrix.shape[0]), np.full(len(cost), np.inf)
    program = Program.linear(np.zeros(len(endless)), Rows(sp.csr_array(matrix), zeros, zeros > 0))
    program = replace(program, cost=cost)
    return batch_solver.GubSimplex(program, layout_of(program.rows.matrix))


def run(model, start, columns, rows, cost=None, limits=None):
    cases = ([each[None] for each in pair] for pair in (columns, rows))
    solve = getattr(model, "pivot_through", model.run)
    return solve([start], *cases, limits or Settings(), cost if cost is None else cost[None])[0]


def assert_right(model, start, matrix, cost, columns, rows):
    def ask(cost):
        return milp(cost, bounds=Bounds(*columns), constraints=LinearConstraint(matrix, *rows))

    if ask(0 * cost).status == 2:
        assert run(model, start, columns, rows, cost) is None
    elif (right := ask(cost)).status != 0:
        with pytest.raises(UnboundedError):
            run(model, start, columns, rows, cost)
    else:
        value, solution = run(model, start, columns, rows, cost)
        x, duals, bound = np.array(solution.col_value), np.array(solution.row_dual), 0
        for at, price, (low, high) in (
            (x, cost - duals @ matrix, columns),
            (matrix @ x, duals, rows),
        ):
            assert ((low - 1e-7 <= at) & (at <= high + 1e-7)).all()
            bound += price @ np.select([price > 1e-7, price < -1e-7], [low, high], at)
        assert [value, cost @ x, bound] == pytest.approx([right.fun] * 3, abs=1e-6)


def transport(rng, depots, markets):
    """Each market's row, and then each depot's, in which goods have weights."""
    weights = rng.choice([0.5, 1, 1, 3], (1, markets))
    return np.vstack([np.kron(np.ones(depots), np.eye(markets)), np.kron(np.eye(depots), weights)])


def a_day(rng, depots, markets):
    """Bounds on the flows and on the rows, with depots that are partly open."""
    demand, is_open = rng.integers(1, 9, markets), rng.choice([0, 0.2, 1, 1], depots)
    capacity = is_open * rng.uniform(1, 4, depots) * demand.sum() / depots
    floor = np.append(demand * (rng.random(markets) < 0.2), np.full(depots, -np.inf))
    most = np.outer(is_open, demand).ravel()
    return (0 * most, most), (floor, np.append(demand, capacity))


@settings(max_examples=20)
@given(seeds)
def test_flows_are_right_from_one_case_to_the_next(seed):
    rng, start = np.random.default_rng(seed), WarmStart()
    size = rng.integers(2, 8), rng.integers(8, 40)
    matrix = transport(rng, *size)
    # Whole costs make ties.
    model = solver(matrix, cost := rng.integers(-9, 2, matrix.shape[1]) * 1.0)
    for _ in range(5):
        assert_right(model, start, matrix, cost, *a_day(rng, *size))
        cost = cost + rng.integers(-1, 2, len(cost)) * (rng.random() < 0.5)


@settings(max_examples=60)
@given(seeds)
def test_any_program_is_right(seed):
    """With free and fixed columns, ranges, empty rows, and no optimum in about half."""
    rng, start = np.random.default_rng(seed), WarmStart()
    shape = rng.integers(1, 9), rng.integers(1, 14)
    matrix = rng.choice([-2, -1, 0.25, 1, 1, 3], shape) * (rng.random(shape) < 0.4)
    model, inside = solver(matrix, np.zeros(shape[1])), rng.integers(-3, 4, shape[1])
    for _ in range(4):
        columns, rows = (
            [at + sign * rng.choice([0, 1, 2, 5, np.inf], len(at)) for sign in (-1, 1)]
            for at in (inside, matrix @ inside + rng.choice([0, 0, 0, 0, 7], shape[0]))
        )
        assert_right(model, start, matrix, rng.integers(-3, 4, shape[1]) * 1.0, columns, rows)


@pytest.mark.parametrize(
    ("row", "cost", "lower", "upper", "total"),
    [
        ([-1, 1], [1, 0], [0, -np.inf], [np.inf, np.inf], -1),
        ([1, -1], [1, 0], [0, -np.inf], [np.inf, np.inf], 1),
        ([1, -1], [1, 1], [2e7, 0], [3e7, 5], 1),
        ([1, 1], [-1, 0], [-3e7, 0], [-2e7, 5], 1),
    ],
    ids=["free to fall", "free to rise", "a huge floor", "a hugely negative ceiling"],
)
def test_a_knapsack_is_filled_within_the_true_bounds(row, cost, lower, upper, total):
    matrix, cost, *columns = (np.array(each, float) for each in ([row], cost, lower, upper))
    rows = [np.array([total], float)] * 2
    assert_right(solver(matrix, cost), WarmStart(), matrix, cost, columns, rows)


@settings(max_examples=60)
@given(seeds)
def test_knapsacks_with_many_free_columns_are_right(seed):
    rng, start = np.random.default_rng(seed), WarmStart()
    matrix = np.kron(np.eye(2), rng.choice([-1, 1, 2], (1, 3)))
    model, rows = solver(matrix, np.zeros(6)), [rng.integers(-3, 4, 2) * 1.0] * 2
    for _ in range(3):
        columns = [sign * rng.choice([0, 1, np.inf, np.inf], 6) for sign in (-1, 1)]
        cost = rng.choice([0.0, 0, 1], 6) * np.isfinite(columns[0])
        assert_right(model, start, matrix, cost, columns, rows)


def test_it_needs_no_help_and_far_fewer_pivots_where_markets_are_many(monkeypatch):
    rng, size = np.random.default_rng(0), (8, 300)
    matrix = transport(rng, *size)
    ours = solver(matrix, rng.uniform(-9, 0, matrix.shape[1]))
    general, starts = WarmStartedLP(ours._program), (WarmStart(), WarmStart())
    advance, rounds = batch_solver.advance, []
    monkeypatch.setattr(
        batch_solver, "advance", lambda *a: rounds.append(advance(*a)) or rounds[-1]
    )
    for _ in range(5):
        columns, (_, ceiling) = a_day(rng, *size)
        rows = np.full(len(ceiling), -np.inf), ceiling
        with mock.patch.object(WarmStartedLP, "run", side_effect=AssertionError):
            value = run(ours, starts[0], columns, rows)[0]
        assert value == pytest.approx(run(general, starts[1], columns, rows)[0])
    assert 0 < 4 * sum(pivots for _, pivots in rounds) < general._pivots


def test_it_proves_by_itself_that_capacity_falls_short():
    matrix = transport(np.random.default_rng(0), 2, 5)
    rows = np.append(np.ones(5), [0, 0]), np.append(np.ones(5), [1, 1])
    with mock.patch.object(WarmStartedLP, "run", side_effect=AssertionError):
        assert (
            run(solver(matrix, np.ones(10)), WarmStart(), (np.zeros(10), np.ones(10)), rows) is None
        )


def test_a_ray_that_proves_nothing_is_not_believed():
    def blocked(*arguments):
        arguments[-1][:] = 1
        return batch_solver.BLOCKED, 1

    model, box = solver(np.ones((1, 2)), np.array([1.0, 2])), (np.zeros(2), np.ones(2))
    with mock.patch.object(batch_solver, "advance", blocked):
        assert run(model, WarmStart(), box, (np.ones(1), np.ones(1)))[0] == 1


def test_highs_stands_in_while_the_method_is_compiled():
    model = solver(np.ones((1, 2)), np.array([1.0, 2]))
    cases = (np.zeros((1, 2)), np.ones((1, 2))), (np.ones((1, 1)), np.ones((1, 1)))
    never, compiler = mock.Mock(side_effect=AssertionError), mock.Mock()
    waiting = {"is_ready": lambda _: False, "advance": never, "compile_in_background": compiler}
    with mock.patch.multiple(batch_solver, **waiting):
        assert model.run([WarmStart()], *cases, Settings())[0][0] == 1
    compiler.assert_called_once_with(never, "robustsc.solvers.lp.gub_simplex")


def compiled_stand_in(folder):
    """What `jit` reads of a function that Numba has yet to compile."""
    function = mock.Mock(signatures=[], py_func=solver)
    function.stats.cache_path = folder and str(folder)
    return function


def test_only_one_process_compiles_and_all_see_when_it_is_done(tmp_path):
    ours, theirs = compiled_stand_in(tmp_path), compiled_stand_in(tmp_path)
    with mock.patch("subprocess.Popen") as start:
        jit.compile_in_background(ours, "module")
        jit.compile_in_background(theirs, "module")
    assert start.call_count == 1
    assert not jit.is_ready(theirs)
    jit.mark_ready(ours)
    assert jit.is_ready(theirs)


def test_nothing_is_compiled_where_no_cache_can_be_kept():
    with mock.patch("subprocess.Popen") as start:
        jit.compile_in_background(function := compiled_stand_in(None), "module")
    assert not start.called
    assert not jit.is_ready(function)


def test_the_background_compiler_makes_the_signature_that_solves_use():
    compile_now()
    solver(np.ones((2, 3)), np.ones(3)).pivot_through(
        [WarmStart()], (np.zeros((1, 3)), np.ones((1, 3))), (np.ones((1, 2)),) * 2, Settings()
    )
    assert len(batch_solver.advance.signatures) == 1

import itertools
import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import robustsc as rs

# Each names its authors. Both levels minimise, and rows mean A x + B y ≤ b.
PUBLISHED = json.loads((Path(__file__).parents[1] / "data/bilevel.json").read_text())


def published(case, scale=1.0):
    def variable(bounds):
        limits = np.array(bounds or [[0, 0]], dtype=float)
        return cp.Variable(
            len(limits),
            bounds=[
                np.nan_to_num(limits[:, 0], nan=-np.inf),
                np.nan_to_num(limits[:, 1], nan=np.inf),
            ],
        )

    def excess(level, suffix=""):
        on_x, on_y, limit = (np.array(level.get(name + suffix, []), dtype=float) for name in "ABb")
        return [(on_x @ x if on_x.size else 0) + on_y @ y - limit] if limit.size else []

    x, y, upper, lower = (
        variable(case["x_bounds"]),
        variable(case["y_bounds"]),
        case["leader"],
        case["follower"],
    )
    leader = cp.Problem(
        cp.Minimize((upper["cx"] or [0]) @ x + upper["cy"] @ y), [e <= 0 for e in excess(upper)]
    )
    rows = [e <= 0 for e in excess(lower)] + [e == 0 for e in excess(lower, "eq")]
    return leader, cp.Problem(cp.Minimize(scale * (lower["cy"] @ y)), rows), y


@pytest.mark.parametrize("case", PUBLISHED, ids=lambda case: case["name"])
@pytest.mark.parametrize(
    ("method", "scale"), [("auto", 1), ("auto", 1e6), ("auto", 1e-6), ("big-m", 1), ("big-m", 1e6)]
)
def test_published_optima(case, method, scale):
    leader, follower, y = published(case, scale)
    if method == "big-m" and case["name"].startswith("dempe"):
        with pytest.raises(ValueError, match="slack of the follower has no bound"):
            rs.bilevel.solve(leader, follower, follower_variables=[y], method=method)
        return
    certificate = rs.bilevel.solve(leader, follower, follower_variables=[y], method=method)
    if case["optimum"] is None:
        assert certificate.status == "infeasible"
        return
    assert certificate.status == "optimal"
    assert (
        certificate.objective == pytest.approx(case["optimum"], abs=1e-6) == leader.objective.value
    )
    assert certificate.follower_gap < 1e-7


def test_a_bound_from_the_user_proves_nothing():
    leader, follower, y = published(PUBLISHED[-1])
    certificate = rs.bilevel.solve(leader, follower, follower_variables=[y], big_m=50)
    assert (certificate.status, certificate.bound) == ("feasible", None)
    too_small = rs.bilevel.solve(leader, follower, follower_variables=[y], big_m=1e-3)
    assert too_small.status == "no_solution"


@pytest.mark.parametrize("method", ["sos1", "big-m", "strong-duality"])
@pytest.mark.parametrize("quadratic", [False, True])
@given(seed=st.integers(0, 10**6), unit=st.sampled_from([1, 1e4, 1e6]))
def test_agrees_with_every_choice_listed(method, quadratic, seed, unit):
    rng = np.random.default_rng(seed)
    on_x, on_y, limit = (
        rng.integers(-3, 4, (3, 3)),
        rng.integers(-3, 4, (3, 3)),
        rng.integers(-1, 6, 3),
    )
    own_x, own_y, cost, tolls = (
        rng.integers(-5, 6, 3),
        rng.integers(-5, 6, 3),
        rng.integers(-2, 3, 3),
        rng.integers(-2, 3, (3, 3)),
    )

    def lower(x, y):
        curvature = cp.sum_squares(y - x) if quadratic else 0
        return cp.Problem(
            cp.Minimize((cost + tolls @ x) @ y + curvature), [on_x @ x + on_y @ y <= limit]
        )

    values = []
    for pick in map(np.array, itertools.product([0, 1], repeat=3)):
        y = cp.Variable(3, bounds=[0, 4])
        best = lower(pick, y).solve("CLARABEL" if quadratic else "HIGHS")
        if np.isfinite(best):
            ties = (
                np.vstack([on_y, cost + tolls @ pick]),
                np.append(limit - on_x @ pick, best + 1e-9),
            )
            values.append(
                own_x @ pick
                + (own_y @ y.value if quadratic else linprog(own_y, *ties, bounds=(0, 4)).fun)
            )
    x, y = cp.Variable(3, boolean=True), cp.Variable(3, bounds=[0, 4 * unit])
    leader = cp.Problem(cp.Minimize(own_x @ x + own_y @ y / unit))
    certificate = rs.bilevel.solve(
        leader, lower(x, y / unit), follower_variables=[y], method=method
    )
    assert certificate.status == ("optimal" if values else "infeasible")
    if values:
        assert certificate.objective == pytest.approx(min(values), abs=3e-3 if quadratic else 1e-6)


@pytest.mark.parametrize("method", ["sos1", "big-m"])
@given(seed=st.integers(0, 10**6))
def test_a_continuous_leader_agrees_with_a_grid(method, seed):
    slope, shift, pull = np.random.default_rng(seed).uniform(-2, 2, (3, 2))
    grid = np.linspace(-3, 3, 60_001)
    best = ((grid - 1) ** 2 / 4 + np.clip(np.outer(grid, slope) + shift, 0, 1) @ pull).min()
    x, y = cp.Variable(bounds=[-3, 3]), cp.Variable((1, 2), nonneg=True)
    follower = cp.Problem(cp.Minimize(cp.sum_squares(y[0] - slope * x - shift) - x**2), [y <= 1])
    leader = cp.Problem(cp.Minimize((x - 1) ** 2 / 4 + y[0] @ pull))
    certificate = rs.bilevel.solve(leader, follower, follower_variables=[y], method=method)
    assert certificate.objective == pytest.approx(best, abs=5e-4)


def test_a_toll_and_what_ties_against_the_leader_would_cost():
    toll, trips = cp.Variable(bounds=[0, 20]), cp.Variable(2, nonneg=True)
    drivers = cp.Problem(cp.Minimize((3 + toll) * trips[0] + 8 * trips[1]), [cp.sum(trips) == 10])
    certificate = rs.bilevel.solve(
        cp.Problem(cp.Maximize(toll * trips[0])), drivers, follower_variables=[trips]
    )
    assert (certificate.status, toll.value) == ("optimal", pytest.approx(5))
    assert [certificate.objective, certificate.follower_objective] == pytest.approx([50, 80])
    assert certificate.pessimistic_objective == pytest.approx(0, abs=1e-6)
    assert trips.value == pytest.approx([10, 0])


def test_stackelbergs_duopoly_as_textbooks_write_it():
    x, y = cp.Variable(bounds=[0, 10]), cp.Variable(2, nonneg=True)
    price = 10 - x - cp.sum(y)
    follower = cp.Problem(cp.Maximize(cp.sum(y * price) - y[1]))
    found = rs.bilevel.solve(
        cp.Problem(cp.Maximize(x * price)), follower, follower_variables=[y], gap=1e-6
    )
    assert [found.objective, found.follower_objective] == pytest.approx([12.5, 6.25], abs=0.02)
    assert found.status == "optimal"


def test_unbounded_is_told_from_a_ray_that_the_follower_would_not_take():
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    follower = cp.Problem(cp.Minimize(y), [y >= x - 1])
    assert (
        rs.bilevel.solve(
            cp.Problem(cp.Maximize(y - 2 * x)), follower, follower_variables=[y]
        ).objective
        == 0
    )
    assert (
        rs.bilevel.solve(
            cp.Problem(cp.Maximize(2 * y - x)), follower, follower_variables=[y]
        ).status
        == "unbounded"
    )
    endless = cp.Problem(cp.Maximize(y), [y >= x])
    assert (
        rs.bilevel.solve(cp.Problem(cp.Minimize(x)), endless, follower_variables=[y]).status
        == "infeasible"
    )


def test_big_m_bounds_a_transport_problem_too_large_to_list():
    rng = np.random.default_rng(0)
    opened, flow = cp.Variable(4, boolean=True), cp.Variable((4, 6), nonneg=True)
    rows = [flow.sum(axis=1) <= 40 * opened, flow.sum(axis=0) == rng.integers(5, 20, 6)]
    follower = cp.Problem(cp.Minimize(cp.vdot(rng.integers(1, 9, (4, 6)), flow)), rows)
    leader = cp.Problem(
        cp.Minimize(30 * cp.sum(opened) + cp.vdot(rng.integers(1, 9, (4, 6)), flow))
    )
    found = [
        rs.bilevel.solve(leader, follower, follower_variables=[flow], method=m)
        for m in ("auto", "big-m")
    ]
    assert [(c.status, c.method) for c in found] == [
        ("optimal", "strong-duality"),
        ("optimal", "big-m"),
    ]
    assert found[0].objective == pytest.approx(found[1].objective)


@pytest.mark.parametrize(
    ("follower", "integer", "words"),
    [
        (lambda x, y: cp.Problem(cp.Minimize(y), [y >= x]), True, "may not be attained"),
        (lambda x, y: cp.Problem(cp.Maximize(y**2), [y <= x]), False, "not convex"),
        (lambda x, y: cp.Problem(cp.Maximize(y * (x + y)), [y <= x]), False, "not convex"),
        (lambda x, y: cp.Problem(cp.Minimize(cp.exp(y) - y)), False, "linear or convex quadratic"),
        (lambda x, y: cp.Problem(cp.Minimize(y), [x * y >= 1]), False, "may multiply"),
        (lambda x, y: cp.Problem(cp.Minimize(x)), False, "does not occur"),
    ],
)
def test_other_followers_are_refused_in_words(follower, integer, words):
    x, y = cp.Variable(), cp.Variable(integer=integer)
    with pytest.raises(ValueError, match=words):
        rs.bilevel.solve(cp.Problem(cp.Minimize(x)), follower(x, y), follower_variables=[y])


@pytest.mark.parametrize(("gap", "is_zero"), [(0, False), (1e-4, True)])
def test_strong_duality_proves_a_quadratic_follower_beside_tiny_costs(gap, is_zero):
    gain, curve, subsidy, most, worth, cost = np.array(
        [[8, 7, 5], [2, 2, 3], [2, 7, 6], [4, 4, 6], [4, 3, 8], [2, 7, 1]], float
    )
    best = min(
        cost @ x - worth @ np.clip((gain + subsidy * x) / (2 * curve), 0, most)
        for x in itertools.product([0, 1], repeat=3)
        if sum(x) <= 2
    )
    x, y = cp.Variable(3, boolean=True), cp.Variable(3, nonneg=True)
    profit = (gain + cp.multiply(subsidy, x)) @ y - curve @ cp.square(y)
    follower = cp.Problem(cp.Maximize(profit), [y <= most])
    objective = 1e-6 * (cost @ x - worth @ y - best * is_zero)
    leader = cp.Problem(cp.Minimize(objective), [cp.sum(x) <= 2])
    found = rs.bilevel.solve(
        leader, follower, follower_variables=[y], gap=gap, method="strong-duality"
    )
    assert found.status == "optimal"
    assert found.objective == pytest.approx(0 if is_zero else 1e-6 * best, abs=1e-12)

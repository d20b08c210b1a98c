"""Leaders who maximise what a continuous follower minimises, so that the relaxation has rays."""

import itertools
import time

import cvxpy as cp
import numpy as np
import pytest

from robustsc.bilevel import api
from robustsc.solvers.core.certificate import Certificate
from tests.bilevel.test_followers import optimum, solve


def attack(count, is_binary):
    return cp.Variable(count, boolean=True) if is_binary else cp.Variable(count, bounds=[0, 1])


def shortage(count, is_binary=False):
    """The follower's shortages, the leader's budget, and the follower."""
    cut, short = attack(count, is_binary), cp.Variable(count, nonneg=True)
    rows = [short >= cp.multiply(np.arange(1, count + 1), cut)]
    return short, [cp.sum(cut) <= 2], cp.Problem(cp.Minimize(cp.sum(short)), rows)


@pytest.mark.parametrize(("count", "is_binary"), [(12, False), (30, True), (100, False)])
def test_the_two_largest_items_are_cut(count, is_binary):
    short, budget, follower = shortage(count, is_binary)
    leader = cp.Problem(cp.Maximize(cp.sum(short)), budget)
    assert optimum(leader, follower, short, time_limit=60) == pytest.approx(2 * count - 1)


def test_the_leader_may_weigh_shortages_differently():
    short, budget, follower = shortage(30)
    leader = cp.Problem(cp.Maximize(np.arange(30, 0, -1) @ short), budget)
    assert optimum(leader, follower, short, time_limit=60) == pytest.approx(2 * 15 * 16)


def test_an_attack_without_a_limit_is_unbounded():
    cut, short = cp.Variable(30, nonneg=True), cp.Variable(30, nonneg=True)
    leader = cp.Problem(cp.Maximize(cp.sum(short)), [cp.sum(cut[1:]) <= 2])
    follower = cp.Problem(cp.Minimize(cp.sum(short)), [short >= cut])
    assert solve(leader, follower, short, time_limit=60).status == "unbounded"


def test_an_optimum_of_zero_is_not_taken_for_a_ray():
    x, y = cp.Variable(boolean=True), cp.Variable(2, bounds=[0, 10])
    rows = [x + 2 * y[1] <= 16, y[1] - 2 * x - 2 * y[0] <= 7]
    follower = cp.Problem(cp.Minimize(2 * y[1] - y[0]), rows)
    assert optimum(cp.Maximize(2 * y[1] - 2 * x), follower, y) == pytest.approx(0)


def test_a_search_that_runs_out_of_time_takes_a_plan_from_the_relaxation(monkeypatch):
    def out_of_time(search, problem, follower, settings):
        time.sleep(settings.seconds_left)
        return Certificate("no_solution", None, 30.0, None, 0.0, "sos1", "SCIP")

    monkeypatch.setattr(api, "guarded", out_of_time)
    monkeypatch.setattr("robustsc.solvers.core.settings._LEAST_OVERTIME", 60.0)
    short, budget, follower = shortage(12)
    found = solve(cp.Problem(cp.Maximize(cp.sum(short)), budget), follower, short, time_limit=0.1)
    assert (found.status, found.objective, found.bound) == ("feasible", pytest.approx(23), 30)


def test_branching_on_rays_needs_no_inequality(monkeypatch):
    monkeypatch.setattr(api, "primal_dual_inequalities", lambda follower: [])
    short, budget, follower = shortage(5)
    leader = cp.Problem(cp.Maximize(cp.sum(short)), budget)
    assert optimum(leader, follower, short) == pytest.approx(9)


@pytest.mark.parametrize("is_binary", [False, True])
@pytest.mark.parametrize("may_fall_short", [False, True])
def test_an_attack_on_transport_agrees_with_a_list_of_attacks(is_binary, may_fall_short):
    rng = np.random.default_rng(1)
    capacity, demand = rng.integers(40, 70, 5), rng.integers(10, 30, 4) * (1 + may_fall_short)
    flow, short = cp.Variable((5, 4), nonneg=True), cp.Variable(4, nonneg=True)
    cost = cp.vdot(rng.integers(1, 30, (5, 4)), flow) + 100 * cp.sum(short)

    def shipper(cut):
        rows = [cp.sum(flow, axis=1) <= cp.multiply(capacity, 1 - cut)]
        rows += [cp.sum(flow, axis=0) + may_fall_short * short == demand]
        return cp.Problem(cp.Minimize(cost), rows)

    # The follower's cost is convex in the attack, so some worst attack is a vertex.
    pairs = itertools.combinations(np.eye(5), 2)
    worst = max(shipper(a + b).solve(solver=cp.HIGHS) for a, b in pairs)
    cut = attack(5, is_binary)
    leader = cp.Problem(cp.Maximize(cost), [cp.sum(cut) <= 2])
    found = api.solve(leader, shipper(cut), follower_variables=[flow, short])
    assert (found.status, found.objective) == ("optimal", pytest.approx(worst, rel=1e-4))

"""Scenarios that share a solve, against each one solved alone."""

from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from robustsc.decomposition.benders.subproblems import Subproblems
from robustsc.decomposition.benders.workers import Request, start_workers
from robustsc.decomposition.two_stage import FirstStage, blocks_of
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.lp.warm_started import WarmStartedLP

SITES, MARKETS = 4, 5
# Every pattern of failures.
WORKS = 1.0 * (np.arange(2**SITES)[:, None] >> np.arange(SITES) & 1)


def blocks(seed, must_serve=False):
    rng = np.random.default_rng(seed)
    is_open, is_up = cp.Variable(SITES, boolean=True), cp.Parameter(SITES)
    flow, short = cp.Variable((SITES, MARKETS), nonneg=True), cp.Variable(MARKETS, nonneg=True)
    cost = cp.sum(cp.multiply(rng.uniform(1, 9, flow.shape), flow)) + 20 * cp.sum(short)
    rows = [
        cp.sum(flow, axis=1) <= cp.multiply(is_up, cp.multiply(rng.uniform(3, 9, SITES), is_open)),
        cp.sum(flow, axis=0) + (0 if must_serve else short) == rng.uniform(1, 3, MARKETS),
    ]
    first = FirstStage(cp.Problem(cp.Minimize(cp.sum(is_open))), [])
    problem = cp.Problem(cp.Minimize(cost), rows)
    return blocks_of(problem, {is_up: WORKS}, np.arange(len(WORKS)), first)


def alone(block, x):
    return [Subproblems(block).solve(np.array([k]), x, 0) for k in range(len(block.scenarios))]


@pytest.mark.parametrize("opened", range(SITES + 1))
def test_only_failures_of_open_sites_take_a_solve(opened):
    (block,), x = blocks(0), 1.0 * (np.arange(SITES) < opened)
    spy = mock.patch.object(WarmStartedLP, "run", autospec=True, side_effect=WarmStartedLP.run)
    with start_workers([block], 1, None) as workers, spy as run:
        (found,) = workers.solve(Request(x, with_points=True), Settings())
        assert len(set(workers.representatives(x))) == len(run.call_args.args[1]) == 2**opened
    right = np.array([each.value[0] for each in alone(block, x)])[found.scenarios]
    assert found.cost == pytest.approx(right)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(0, len(WORKS) - 1), st.booleans())
def test_shared_cuts_are_tight_at_their_design_and_hold_at_any_other(seed, design, must_serve):
    (block,), x = blocks(seed, must_serve=must_serve), WORKS[design]
    near, other = x + 1e-4 * (0.5 - x), np.random.default_rng(seed).random(SITES)
    found = Subproblems(block).solve(np.arange(len(WORKS)), near, 0, design=x)
    for k, own, elsewhere in zip(
        found.scenarios, alone(block, near), alone(block, other), strict=True
    ):
        assert found.feasible[k] == own.feasible[0]
        assert found.value[k] == pytest.approx(own.value[0], rel=2e-3)
        if elsewhere.feasible[0]:
            most = elsewhere.value[0] if found.feasible[k] else 0
            assert found.value[k] + found.slope[k] @ (other - near) <= most + 1e-7

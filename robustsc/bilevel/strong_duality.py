"""Optimality as a duality gap of zero, where the leader acts on the follower through binaries.

The gap is z'Pz + x̄·(cost'z + limit'λ). Each product of a binary with a sum of multipliers is
stated by two special ordered sets, so there are two for each binary, not one for each row.
"""

import math
from dataclasses import replace

import cvxpy as cp

from robustsc._checks import Array
from robustsc.bilevel import sos1
from robustsc.bilevel.follower import Follower
from robustsc.solvers.certificate import Certificate, certify
from robustsc.solvers.cvxpy_bridge.expressions import Formula
from robustsc.solvers.cvxpy_bridge.leaves import Exclusive, assign, values_of
from robustsc.solvers.dispatch import solve_problem
from robustsc.solvers.program import Settings


def applies(follower: Follower) -> bool:
    return all(variable.attributes["boolean"] is True for variable in follower.linking)


def solve(
    objective: cp.Minimize | cp.Maximize,
    shared: list[cp.Constraint],
    follower: Follower,
    solver: str | None,
    settings: Settings,
) -> Certificate:
    if not applies(follower):
        raise ValueError(
            "strong duality needs every leader's variable in the follower's problem to be binary"
        )
    if not follower.curvature.nnz:
        duality_gap, rows = _duality_gap(follower)
        return solve_problem(
            cp.Problem(objective, [*shared, *rows, duality_gap <= 0]), solver, settings
        )
    if not follower.linking:
        return solve_problem(
            cp.Problem(objective, shared + sos1.conditions(follower)), solver, settings
        )
    return _one_choice_at_a_time(objective, shared, follower, settings)


def _duality_gap(follower: Follower) -> Formula:
    multipliers, rows = follower.stationarity()
    weights = follower.cost.T @ follower.z
    if follower.matrix.shape[0]:
        weights += follower.limit.T @ multipliers
    duality_gap = weights[-1]
    if count := weights.size - 1:
        on, off, binaries = Exclusive(count), Exclusive(count), follower.given[:-1]
        rows += [on[0] + off[0] == weights[:-1], on[1] == 1 - binaries, off[1] == binaries]
        duality_gap += cp.sum(on[0])
    if follower.curvature.nnz:
        duality_gap += cp.quad_form(follower.z, cp.psd_wrap(follower.curvature))
    return duality_gap, rows


def _one_choice_at_a_time(
    objective: cp.Minimize | cp.Maximize,
    shared: list[cp.Constraint],
    follower: Follower,
    settings: Settings,
) -> Certificate:
    """A quadratic duality gap has no interior, so a solver meets it only to about a thousandth.

    With a little room it is a relaxation that proposes the binaries. Each proposal is settled
    exactly through the KKT conditions, and then excluded.
    """
    sign = 1 if isinstance(objective, cp.Maximize) else -1
    binaries, exact = follower.given[:-1], shared + sos1.conditions(follower)
    duality_gap, rows = _duality_gap(follower)
    relaxed = [*shared, *rows, duality_gap <= 1e-4]
    best = settled_bound = -math.inf
    values: dict[cp.Variable, Array] = {}

    def bound_of(certificate: Certificate) -> float:
        if certificate.bound is None:
            return -math.inf if certificate.status == "infeasible" else math.inf
        return sign * certificate.bound

    while True:
        proposal = solve_problem(cp.Problem(objective, relaxed), None, settings.scaled(math.nan))
        if proposal.status == "unbounded":
            # Of a relaxation, that says nothing.
            return solve_problem(cp.Problem(objective, exact), None, settings)
        is_closed = values and bound_of(proposal) <= best + settings.gap * abs(best)
        if is_closed or not proposal.has_plan or not settings.seconds_left:
            break
        choice = binaries.value.round()
        problem = cp.Problem(objective, [*exact, binaries == choice])
        settled = solve_problem(problem, None, settings.scaled(math.nan))
        if settled.status == "unbounded":
            return settled
        settled_bound = max(settled_bound, bound_of(settled))
        if settled.objective is not None and sign * settled.objective > best:
            best, values = sign * settled.objective, values_of(problem.variables())
        relaxed.append((1 - 2 * choice) @ binaries + choice.sum() >= 1)
    if not values:
        if proposal.status == "infeasible" and settled_bound == -math.inf:
            return proposal
        return replace(proposal, status="no_solution", objective=None, bound=None, gap=None)
    assign(values)
    bound = sign * max(settled_bound, bound_of(proposal))
    return certify(
        sign * best,
        bound,
        maximize=sign > 0,
        target=settings.gap,
        seconds=0,
        method="",
        solver=proposal.solver,
    )

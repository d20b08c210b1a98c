"""The check of a bilevel plan against both problems as written, not against the reformulation.

The module also computes the pessimistic objective: what the leader gets if the follower breaks its
ties against the leader.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.bilevel.follower import Follower
from robustsc.bilevel.integer_follower import ROUNDING
from robustsc.bilevel.reading import Multipliers, excess, in_pieces, own_cost, read
from robustsc.solvers.core.certificate import BilevelCertificate, Certificate, revalued
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import FEASIBILITY_TOLERANCE, PRECISION
from robustsc.solvers.cvxpy_bridge.atoms import is_equality
from robustsc.solvers.cvxpy_bridge.evaluation import objective_of, value_of
from robustsc.solvers.cvxpy_bridge.expressions import (
    counterparts_in,
    operands,
    rewritten,
    written_variables,
)
from robustsc.solvers.cvxpy_bridge.last_check import (
    MISMATCH,
    conditions_of,
    described,
    first_broken,
    warn_of_mismatch,
)
from robustsc.solvers.cvxpy_bridge.leaves import assign, at_value, is_all_integer
from robustsc.solvers.cvxpy_bridge.terms import size
from robustsc.solvers.dispatch import solve_problem

# A relative error in a cost near zero is measured against this share of the size of the cost's
# terms, rather than against the cost itself.
_LEAST_SHARE = 0.01

# A typical magnitude of each variable.
Sizes = dict[cp.Variable, float]


def checked(
    found: Certificate,
    leader: cp.Problem,
    problem: cp.Problem,
    own: list[cp.Variable],
    sizes: Sizes,
    settings: Settings,
    solve_again: Callable[[], tuple[float | None, dict[cp.Variable, Array]]],
    worst_tie: Callable[[Any], float | None],
) -> BilevelCertificate:
    """Verify the plan that the variables hold, and return its certificate.

    A reply that is infeasible or not optimal for the follower is replaced by an optimal one. A plan
    that still violates a constraint is withdrawn, with a warning.

    Parameters
    ----------
    found
        The certificate from the search.
    problem, own
        The follower's problem and variables.
    sizes
        A typical magnitude of each variable.
    solve_again
        Solves the follower at the leader's decision. It returns the relative optimality gap of the
        current reply (None if unknown), and the values of an optimal reply (empty if none is
        proven).
    worst_tie
        Takes the leader's objective with its decisions fixed, and returns the worst value of it
        over the follower's optimal replies.
    """
    if not found.has_plan:
        return BilevelCertificate.of(found)
    rows, noise = conditions_of(problem), _noise(sizes, leader, problem)
    gap, best = solve_again()
    is_refuted = gap is not None and gap > 10 * PRECISION
    if best and (is_refuted or first_broken(rows, noise=noise) is not None):
        # The model that was solved allowed a wrong reply, so its bound is not trusted either.
        found, gap, is_refuted = replace(found, bound=None), 0.0, True
        assign(best)
    broken = first_broken([*conditions_of(leader), *rows], noise=noise)
    if broken is not None or gap == math.inf:
        fault = (
            "leaves the follower without a best reply"
            if broken is None
            else f"breaks {described(broken)}"
        )
        warnings.warn(f"the solver's plan {fault}, so it is not returned", stacklevel=4)
        return BilevelCertificate.of(
            found, status="no_solution", objective=None, bound=None, gap=None
        )
    return BilevelCertificate.of(
        _revalued(found, leader, sizes, settings),
        follower_objective=objective_of(problem),
        follower_gap=gap,
        pessimistic_objective=None if is_refuted else worst_tie(decided(leader.objective, own)),
    )


def _revalued(
    certificate: Certificate, leader: cp.Problem, sizes: Sizes, settings: Settings
) -> Certificate:
    """The certificate with the leader's objective evaluated as the user wrote it.

    The solver's value may differ, because it used an auxiliary variable for each product.
    """
    maximize = isinstance(leader.objective, cp.Maximize)
    unit = float(np.max(_magnitude(leader.objective.expr, sizes))) or 1.0
    judged = revalued(
        certificate, objective_of(leader), certificate.bound, maximize, settings.gap, unit
    )
    return judged if certificate.status == "optimal" else replace(judged, status="feasible")


def best_reply(
    problem: cp.Problem, own: list[cp.Variable], sizes: Sizes, settings: Settings
) -> tuple[float | None, dict[cp.Variable, Array]]:
    """The follower's relative optimality gap at its current reply, and an optimal reply.

    The reply maps each variable to its value, and is empty if none is proven optimal. The gap is
    None if it is unknown. It is infinite if the follower is unbounded, if its compiled cost
    disagrees with the cost as written, or if a solve that stopped early beats the current reply.

    The problem is read afresh with the leader's decision as numbers, so nothing rests on how that
    decision entered the optimality conditions.
    """
    cost = decided(in_pieces(own_cost(problem, own)), own)
    rows = [decided(in_pieces(row), own) for row in problem.constraints]
    mentioned = sum(0 * cp.sum(variable) for variable in own)
    fixed = cp.Problem(cp.Minimize(cost + mentioned), [row for row in rows if row.variables()])
    data = read(fixed, own)
    follower = Follower(data, 1, {variable: sizes[variable] for variable in own})
    objective = follower.cost.toarray().ravel() @ follower.z
    if follower.curvature.nnz:
        objective += cp.quad_form(follower.z, cp.psd_wrap(follower.curvature)) / 2
    solved = follower.solve_at(np.ones(1), cp.Minimize(objective), [], replace(settings, gap=0))
    if solved.objective is None:
        return (math.inf if solved.status == "unbounded" else None), {}

    claimed = float(np.sum(value_of(cost)))
    terms = float(np.sum(size(cost, lambda term: abs(value_of(term)))))
    current_reply = {variable: variable.value for variable in own}
    follower.units.write_back()
    lowest, best = float(np.sum(value_of(cost))), {variable: variable.value for variable in own}
    compiled_cost = follower.scale * solved.objective + data.offset
    is_misread = abs(compiled_cost - lowest) > MISMATCH * np.sum(_magnitude(cost, sizes))
    assign(current_reply)
    if is_misread and not any(each.is_optimistic for each in counterparts_in(cost)):
        warn_of_mismatch(
            f"the follower's cost as written is {lowest:.10g}, not {compiled_cost:.10g}"
        )
        return math.inf, {}
    least = _LEAST_SHARE * max(terms, follower.least_value)
    gap = max(claimed - lowest, 0) / max(abs(claimed), abs(lowest), least)
    # A solve that stopped early can show that a reply is bad, but not that it is good.
    if solved.bound is None:
        return (math.inf if gap > 10 * PRECISION else None), {}
    return gap, best


def are_multipliers(
    multipliers: Multipliers,
    problem: cp.Problem,
    own: list[cp.Variable],
    sizes: Sizes,
    settings: Settings,
) -> bool:
    """Whether the reply minimises the Lagrangian at these prices, and no slack row has a price.

    The Lagrangian is convex, so it is enough to minimise it over a box around the reply. Without
    the box, a rounding error in a price could make it unbounded.
    """
    lagrangian, named = own_cost(problem, own), {row.id for row in multipliers}
    paid_for_slack, turnover = 0.0, _LEAST_SHARE * float(np.sum(_magnitude(lagrangian, sizes)))
    for row, variable in multipliers.items():
        price = np.reshape(variable.value, row.shape, order="F")
        price = price if is_equality(row) else np.maximum(price, 0)
        lagrangian += cp.sum(cp.multiply(price, excess(row)))
        paid_for_slack += np.sum(np.abs(price * value_of(excess(row))))
        turnover += np.sum(np.abs(price) * _magnitude(row.expr, sizes))
    rows = [row for row in problem.constraints if row.id not in named]
    for variable in own:
        reach = np.abs(variable.value) + sizes[variable]
        rows += [variable <= variable.value + reach, variable >= variable.value - reach]
    gap, _ = best_reply(cp.Problem(cp.Minimize(lagrangian), rows), own, sizes, settings)
    return gap is not None and gap <= 10 * PRECISION and paid_for_slack <= 10 * PRECISION * turnover


def decided(part: Any, own: list[cp.Variable]) -> Any:
    """`part` with the leader's variables, all but the follower's `own`, fixed at their values."""
    decisions = set(map(id, written_variables(part))) - set(map(id, own))
    return rewritten(part, lambda node: at_value(node) if id(node) in decisions else node)


def _noise(sizes: Sizes, *problems: cp.Problem) -> dict[int, Any]:
    """The error that a solver's tolerance may leave in each variable, by the variable's id."""
    return {
        v.id: FEASIBILITY_TOLERANCE * (_unit(v, sizes) + 5 * np.abs(value_of(v)))
        for v in written_variables(*problems)
    }


def _unit(variable: cp.Variable, sizes: Sizes) -> float:
    """The magnitude that a variable's absolute tolerance is relative to; zero for an integer."""
    return 0 if is_all_integer(variable) else sizes.get(variable, min(1, *sizes.values()))


def _magnitude(expression: cp.Expression, sizes: Sizes) -> Array:
    """The magnitude of the terms of `expression`, against which an error in it is measured.

    Each continuous variable's absolute value is increased by a tenth of its typical magnitude,
    since even a value of zero carries a solver's error.
    """

    def of_other(node: Any) -> Array:
        if not isinstance(node, cp.Variable):
            return np.abs(value_of(node)) + max(
                size(each, of_other).max() for each in operands(node)
            )
        return np.abs(value_of(node)) + _unit(node, sizes) / 10

    return size(expression, of_other)


def worst_tie(
    objective: cp.Minimize | cp.Maximize, follower: Follower, settings: Settings
) -> float | None:
    """The leader's worst objective over the follower's optimal replies, or None if it is unknown.

    `objective` is the leader's, with its decisions fixed at their values. The leader's constraints
    are left out, as the follower need not heed them.
    """
    optimistic, given, reply = (
        float(value_of(objective.expr).item()),
        follower.given.value,
        follower.z.value,
    )
    if not objective.variables():
        return optimistic
    # In a convex quadratic program, all optimal solutions z have the same linear cost and the same
    # P z, where P is the Hessian `curvature`. So these linear rows describe the set of optimal
    # replies.
    linear = follower.cost @ given
    ties = [linear @ follower.z <= linear @ reply]
    ties += [follower.curvature @ (follower.z - reply) == 0] if follower.curvature.nnz else []

    payoff, minimizes = follower.units.applied(objective.expr), isinstance(objective, cp.Minimize)
    worst = cp.Maximize(payoff) if minimizes else cp.Minimize(payoff)
    if worst.is_dcp():
        result = follower.solve_at(given, worst, ties, settings)
        if result.status == "unbounded":
            return math.inf if minimizes else -math.inf
        return result.objective if result.status == "optimal" else None
    # Finding the worst reply is a nonconvex problem here, so the answer is known only if the
    # optimal reply is unique. That is tested by minimising and maximising along a random direction.
    direction = np.random.default_rng(0).normal(size=len(follower.columns))
    along, middle = direction @ follower.z[follower.columns], direction @ reply[follower.columns]
    ends = [
        follower.solve_at(given, sense(along), ties, settings).bound
        for sense in (cp.Minimize, cp.Maximize)
    ]
    is_unique = all(
        end is not None and abs(end - middle) <= 1e-6 * (1 + abs(middle)) for end in ends
    )
    return optimistic if is_unique else None


def _as_decided(
    problem: cp.Problem, follower_vars: list[cp.Variable]
) -> tuple[cp.Expression, list[cp.Constraint], float]:
    """The follower's cost, constraints and size of the cost's terms, at the leader's decision."""
    cost = decided(in_pieces(own_cost(problem, follower_vars)), follower_vars) + sum(
        0 * cp.sum(v) for v in follower_vars
    )
    rows = [decided(in_pieces(row), follower_vars) for row in problem.constraints]
    terms = float(np.sum(size(cost, lambda term: abs(value_of(term)))))
    return cost, [row for row in rows if row.variables()], terms


def best_integer_reply(
    problem: cp.Problem, own: list[cp.Variable], settings: Settings
) -> tuple[float | None, dict[cp.Variable, Array]]:
    """An integer follower's relative optimality gap at its current reply, and an optimal reply.

    The reply maps each variable to its value, and is empty if none is proven optimal. The gap is
    None if it is unknown. It is infinite if the follower is unbounded, or if a solve that stopped
    early beats the current reply.
    """
    cost, rows, terms = _as_decided(problem, own)
    claimed, current_reply = float(np.sum(value_of(cost))), {v: v.value for v in own}
    solved = solve_problem(cp.Problem(cp.Minimize(cost), rows), None, settings)
    best = {v: v.value for v in own}
    assign(current_reply)
    if solved.objective is None:
        return (math.inf if solved.status == "unbounded" else None), {}
    gap = max(claimed - solved.objective, 0) / (max(abs(solved.objective), terms) or 1.0)
    # A solve that stopped early can show that a reply is bad, but not that it is good.
    if solved.status != "optimal":
        return (math.inf if gap > 10 * PRECISION else None), {}
    return gap, best


def worst_integer_tie(
    problem: cp.Problem,
    own: list[cp.Variable],
    settings: Settings,
    objective: cp.Minimize | cp.Maximize,
) -> float | None:
    """The leader's worst objective over an integer follower's optimal replies; None if unknown.

    `objective` is the leader's, with its decisions fixed at their values.
    """
    minimizes = isinstance(objective, cp.Minimize)
    worst = cp.Maximize(objective.expr) if minimizes else cp.Minimize(objective.expr)
    if not worst.is_dcp():
        return None
    cost, rows, terms = _as_decided(problem, own)
    tie, current_reply = cost <= value_of(cost) + ROUNDING * terms, {v: v.value for v in own}
    result = solve_problem(cp.Problem(worst, [*rows, tie]), None, settings)
    assign(current_reply)
    if result.status == "unbounded":
        return math.inf if minimizes else -math.inf
    return result.objective if result.status == "optimal" else None

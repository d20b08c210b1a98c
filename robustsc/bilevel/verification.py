"""A plan held against both problems as the user wrote them, and not against our conditions.

What the leader gets if the follower breaks its ties the other way.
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
from robustsc.solvers.core.certificate import BilevelCertificate, Certificate, certify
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

# A cost near zero is measured against this share of the size of its terms.
_SHARE = 0.01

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
    """Certify the plan that the variables hold, where `problem` is the follower's.

    `sizes` are ordinary amounts of the variables. A reply that is not the follower's best gives
    way to one that is. `solve_again` answers as `best_reply` does, and `worst_tie` values the
    leader's objective, with its decisions as numbers, at the worst of the best replies.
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
    found: Certificate, leader: cp.Problem, sizes: Sizes, settings: Settings
) -> Certificate:
    """The solver valued a stand-in for each product; this is the user's own objective."""
    judged = certify(
        objective_of(leader),
        found.bound,
        maximize=isinstance(leader.objective, cp.Maximize),
        target=settings.gap,
        seconds=found.seconds,
        method=found.method,
        solver=found.solver,
        unit=float(np.max(_room(leader.objective.expr, sizes))) or 1.0,
    )
    return judged if found.status == "optimal" else replace(judged, status="feasible")


def best_reply(
    problem: cp.Problem, own: list[cp.Variable], sizes: Sizes, settings: Settings
) -> tuple[float | None, dict[cp.Variable, Array]]:
    """How far the present reply falls short, by the follower's own cost, and a best reply.

    The problem is read afresh with the leader's decision as numbers, so nothing rests on how that
    decision entered the optimality conditions.
    """
    cost = decided(in_pieces(own_cost(problem, own)), own)
    rows = [decided(in_pieces(row), own) for row in problem.constraints]
    mentioned = sum(0 * cp.sum(variable) for variable in own)
    fixed = cp.Problem(cp.Minimize(cost + mentioned), [row for row in rows if row.variables()])
    data = read(fixed, own)
    alone = Follower(data, 1, {variable: sizes[variable] for variable in own})
    objective = alone.cost.toarray().ravel() @ alone.z
    if alone.curvature.nnz:
        objective += cp.quad_form(alone.z, cp.psd_wrap(alone.curvature)) / 2
    solved = alone.solve_at(np.ones(1), cp.Minimize(objective), [], replace(settings, gap=0))
    if solved.objective is None:
        return (math.inf if solved.status == "unbounded" else None), {}

    claimed = float(np.sum(value_of(cost)))
    terms = float(np.sum(size(cost, lambda term: abs(value_of(term)))))
    present = {variable: variable.value for variable in own}
    alone.units.write_back()
    lowest, best = float(np.sum(value_of(cost))), {variable: variable.value for variable in own}
    believed = alone.scale * solved.objective + data.offset
    is_misread = abs(believed - lowest) > MISMATCH * np.sum(_room(cost, sizes))
    assign(present)
    if is_misread and not any(each.is_optimistic for each in counterparts_in(cost)):
        warn_of_mismatch(f"the follower's cost as written is {lowest:.10g}, not {believed:.10g}")
        return math.inf, {}
    least = _SHARE * max(terms, alone.least_value)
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

    The Lagrangian is convex, so a box around the reply decides that, and keeps rounding in a price
    from making a ray.
    """
    lagrangian, named = own_cost(problem, own), {row.id for row in multipliers}
    paid_for_slack, turnover = 0.0, _SHARE * float(np.sum(_room(lagrangian, sizes)))
    for row, variable in multipliers.items():
        price = np.reshape(variable.value, row.shape, order="F")
        price = price if is_equality(row) else np.maximum(price, 0)
        lagrangian += cp.sum(cp.multiply(price, excess(row)))
        paid_for_slack += np.sum(np.abs(price * value_of(excess(row))))
        turnover += np.sum(np.abs(price) * _room(row.expr, sizes))
    rows = [row for row in problem.constraints if row.id not in named]
    for variable in own:
        reach = np.abs(variable.value) + sizes[variable]
        rows += [variable <= variable.value + reach, variable >= variable.value - reach]
    gap, _ = best_reply(cp.Problem(cp.Minimize(lagrangian), rows), own, sizes, settings)
    return gap is not None and gap <= 10 * PRECISION and paid_for_slack <= 10 * PRECISION * turnover


def decided(part: Any, own: list[cp.Variable]) -> Any:
    """`part` with the leader's variables as the numbers that they hold."""
    decisions = set(map(id, written_variables(part))) - set(map(id, own))
    return rewritten(part, lambda node: at_value(node) if id(node) in decisions else node)


def _noise(sizes: Sizes, *problems: cp.Problem) -> dict[int, Any]:
    """By id, a solver's rounding in each continuous variable."""
    return {
        v.id: FEASIBILITY_TOLERANCE * (_unit(v, sizes) + 5 * np.abs(value_of(v)))
        for v in written_variables(*problems)
    }


def _unit(variable: cp.Variable, sizes: Sizes) -> float:
    return 0 if is_all_integer(variable) else sizes.get(variable, min(1, *sizes.values()))


def _room(expression: cp.Expression, sizes: Sizes) -> Array:
    """The size of the terms, where a continuous variable at zero carries a solver's rounding."""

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
    """`objective` is the leader's, with its own decisions as numbers.

    The leader's own constraints are left out, as the follower need not heed them.
    """
    optimistic, given, reply = (
        float(value_of(objective.expr).item()),
        follower.given.value,
        follower.z.value,
    )
    if not objective.variables():
        return optimistic
    # All optimal replies share the curvature term and the value of the linear one.
    linear = follower.cost @ given
    ties = [linear @ follower.z <= linear @ reply]
    ties += [follower.curvature @ (follower.z - reply) == 0] if follower.curvature.nnz else []

    payoff, minimizes = follower.units.applied(objective.expr), isinstance(objective, cp.Minimize)
    worst = cp.Maximize(payoff) if minimizes else cp.Minimize(payoff)
    if worst.is_dcp():
        found = follower.solve_at(given, worst, ties, settings)
        if found.status == "unbounded":
            return math.inf if minimizes else -math.inf
        return found.objective if found.status == "optimal" else None
    # The worst tie is then a problem that is not convex, unless there is only one reply.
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
    problem: cp.Problem, own: list[cp.Variable]
) -> tuple[cp.Expression, list[cp.Constraint], float]:
    """The follower's cost and rows with the leader's decision as numbers, and the cost's size."""
    cost = decided(in_pieces(own_cost(problem, own)), own) + sum(0 * cp.sum(v) for v in own)
    rows = [decided(in_pieces(row), own) for row in problem.constraints]
    terms = float(np.sum(size(cost, lambda term: abs(value_of(term)))))
    return cost, [row for row in rows if row.variables()], terms


def best_integer_reply(
    problem: cp.Problem, own: list[cp.Variable], settings: Settings
) -> tuple[float | None, dict[cp.Variable, Array]]:
    """How far the present reply falls short, by the follower's own cost, and a best reply."""
    cost, rows, terms = _as_decided(problem, own)
    claimed, present = float(np.sum(value_of(cost))), {v: v.value for v in own}
    solved = solve_problem(cp.Problem(cp.Minimize(cost), rows), None, settings)
    best = {v: v.value for v in own}
    assign(present)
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
    """The leader's `objective`, with its decisions as numbers, at the worst of the best replies."""
    minimizes = isinstance(objective, cp.Minimize)
    worst = cp.Maximize(objective.expr) if minimizes else cp.Minimize(objective.expr)
    if not worst.is_dcp():
        return None
    cost, rows, terms = _as_decided(problem, own)
    tie, present = cost <= value_of(cost) + ROUNDING * terms, {v: v.value for v in own}
    found = solve_problem(cp.Problem(worst, [*rows, tie]), None, settings)
    assign(present)
    if found.status == "unbounded":
        return math.inf if minimizes else -math.inf
    return found.objective if found.status == "optimal" else None

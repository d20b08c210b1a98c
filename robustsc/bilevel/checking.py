"""A plan held against both problems as the user wrote them, and not against our matrices."""

import math
import warnings
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.bilevel.follower import Follower
from robustsc.bilevel.quadratic import regular
from robustsc.bilevel.reading import in_pieces, own_cost
from robustsc.bilevel.terms import size
from robustsc.bilevel.ties import worst_tie
from robustsc.solvers.certificate import PRECISION, BilevelCertificate, Certificate, certify
from robustsc.solvers.dispatch import solve_problem
from robustsc.solvers.expressions import at_value, operands, rewritten, written_variables
from robustsc.solvers.parametric import signs_of
from robustsc.solvers.program import FEASIBILITY_TOLERANCE, Settings

# A cost near zero is measured against this share of the size of its terms.
_SHARE = 0.01


def checked(
    found: Certificate, leader: cp.Problem, follower: Follower, settings: Settings
) -> BilevelCertificate:
    """Certify the plan that the variables hold. If it stands, they keep their values."""
    if not found.has_plan:
        return BilevelCertificate._of(found)
    rows = [*follower.problem.constraints, *(row for v in follower.own for row in v.domain)]
    for row in (*leader.constraints, *rows):
        if not _is_met(row, follower):
            warnings.warn(f"the solver's plan breaks {row}, so it is not returned", stacklevel=3)
            return BilevelCertificate._of(
                found, status="no_solution", objective=None, bound=None, gap=None
            )
    found = _revalued(found, leader, follower, settings)
    follower_objective = float(follower.problem.objective.value)
    # A plan that is found at the deadline is still owed its check.
    settings = settings.unhurried().scaled(math.nan)
    reply = {variable: variable.value for variable in follower.own}
    try:
        gap = _follower_gap(follower, rows, settings)
        pessimistic = worst_tie(_decided(leader.objective, follower), follower, settings)
    finally:
        for variable, value in reply.items():
            variable.save_value(value)
    if gap is not None and gap > 10 * PRECISION:
        # The model that was solved allowed this reply, so its bound is not to be trusted either.
        found, pessimistic = replace(found, bound=None, gap=None), None
    return BilevelCertificate._of(
        found,
        follower_objective=follower_objective,
        follower_gap=gap,
        pessimistic_objective=pessimistic,
    )


def _revalued(
    found: Certificate, leader: cp.Problem, follower: Follower, settings: Settings
) -> Certificate:
    """The solver valued a stand-in for each product; this is the user's own objective."""
    assert found.objective is not None
    objective = float(leader.objective.value)
    if math.isclose(objective, found.objective, rel_tol=1e-9):
        return replace(found, objective=objective)
    return certify(
        objective,
        found.bound,
        maximize=isinstance(leader.objective, cp.Maximize),
        target=settings.gap,
        seconds=found.seconds,
        method=found.method,
        solver=found.solver,
        unit=float(np.max(_room(leader.objective.expr, follower))) or 1.0,
    )


def _follower_gap(
    follower: Follower, rows: list[cp.Constraint], settings: Settings
) -> float | None:
    """Solve the follower's problem at the leader's decision, and value both replies by its cost."""
    cost = _decided(in_pieces(own_cost(follower.problem, follower.own)), follower)
    twins = [cp.Variable(variable.shape, **signs_of(variable)) for variable in follower.own]
    scaled = {id(v): follower.unit * twin for v, twin in zip(follower.own, twins, strict=True)}

    def in_twins(part: Any) -> Any:
        return rewritten(part, lambda node: scaled.get(id(node), node))

    def cost_and_size() -> tuple[float, float]:
        return float(np.sum(cost.value)), float(np.sum(size(cost, lambda term: abs(term.value))))

    claimed, claimed_size = cost_and_size()
    least = _SHARE * max(claimed_size, follower.least_value)
    decided = [in_twins(_decided(in_pieces(row), follower)) for row in rows]
    problem = cp.Problem(
        cp.Minimize(in_twins(regular(cost, follower.own)) / max(abs(claimed), least)),
        [row for row in decided if row.variables()] + [0 * cp.sum(twin) == 0 for twin in twins],
    )
    best = solve_problem(problem, None, replace(settings, gap=0))
    if best.status == "unbounded":
        return math.inf
    if not best.has_plan:
        return None
    reply = {variable: variable.value for variable in follower.own}
    for variable in follower.own:
        variable.save_value(scaled[id(variable)].value)
    lowest, _ = cost_and_size()
    for variable, value in reply.items():
        variable.save_value(value)
    gap = max(claimed - lowest, 0) / max(abs(claimed), abs(lowest), least)
    # A solve that stopped early can show that a reply is bad, but not that it is good.
    return gap if best.bound is not None or gap > 10 * PRECISION else None


def _decided(part: Any, follower: Follower) -> Any:
    """`part` with the leader's variables as the numbers that they hold."""
    decisions = set(map(id, written_variables(part))) - set(map(id, follower.own))
    return rewritten(part, lambda node: at_value(node) if id(node) in decisions else node)


def _is_met(row: cp.Constraint, follower: Follower) -> bool:
    """Whether `row` holds, relative to the size of its terms."""
    violation, sizes = row.residual, [_room(side, follower) for side in row.args]
    is_entrywise = all(np.shape(each) in ((), np.shape(violation)) for each in sizes)
    total = sum(sizes) if is_entrywise else max(map(np.max, sizes))
    return bool(np.all(violation <= 10 * FEASIBILITY_TOLERANCE * total))


def _room(expression: cp.Expression, follower: Follower) -> Array:
    """The size of the terms, where a variable at zero still carries a solver's rounding."""
    own = set(map(id, follower.own))

    def of_other(node: Any) -> Array:
        if isinstance(node, cp.Variable):
            unit = follower.unit if id(node) in own else min(follower.unit, 1)
            return np.abs(at_value(node).value) + unit / 10
        return np.abs(node.value) + max(size(each, of_other).max() for each in operands(node))

    return size(expression, of_other)

"""A follower with integers: choose the method, run it, and solve the follower again."""

import contextlib
import math
import warnings
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.bilevel import interdiction, value_function
from robustsc.bilevel.checking import checked, decided
from robustsc.bilevel.reading import Matrices, in_pieces, own_cost
from robustsc.bilevel.whole import ROUNDING, Game, Progress
from robustsc.solvers.certificate import PRECISION, BilevelCertificate
from robustsc.solvers.cvxpy_bridge.evaluation import value_of
from robustsc.solvers.cvxpy_bridge.leaves import assign
from robustsc.solvers.cvxpy_bridge.terms import size
from robustsc.solvers.dispatch import solve_problem
from robustsc.solvers.program import Settings

METHODS = ("value-function", "interdiction")


def solve(
    leader: cp.Problem,
    follower: cp.Problem,
    data: Matrices,
    variables: list[cp.Variable],
    method: str,
    solver: str | None,
    settings: Settings,
) -> BilevelCertificate:
    game = Game(leader, data, variables, solver and solver.upper())
    structure = None if method == "value-function" else interdiction.recognised(game)
    if method == "interdiction" and structure is None:
        raise ValueError(
            "interdiction needs opposite objectives, binaries that act only as y <= u * (1 - x) "
            "or y <= u * x, a follower that may always take less of those items, and a leader "
            "without constraints on the follower's variables"
        )
    progress, shown = Progress(), settings.scaled(game.compiled.scale)
    with contextlib.suppress(TimeoutError):
        if structure is None:
            value_function.search(game, progress, shown)
        else:
            interdiction.search(game, structure, progress, shown)
    found = game.certificate(progress, METHODS[structure is not None], settings)
    if found.status in ("feasible", "no_solution") and settings.seconds_left:
        cause = "the solver could not tell the follower's best replies from the next best"
        warnings.warn(f"no proof was found: {cause}", RuntimeWarning, stacklevel=3)
    if not found.has_plan:
        return BilevelCertificate.of(found)
    own, last = list(data.columns), replace(settings.unhurried(), gap=0.0)
    sizes = {v: float(np.max(abs(v.value))) or 1.0 for v in variables}
    again = partial(_best_reply, follower, own, last)
    worst = partial(_worst_tie, follower, own, last)
    return checked(found, leader, follower, own, sizes, settings, again, worst)


def _as_decided(
    problem: cp.Problem, own: list[cp.Variable]
) -> tuple[cp.Expression, list[cp.Constraint], float]:
    """The follower's cost and rows with the leader's decision as numbers, and the cost's size."""
    cost = decided(in_pieces(own_cost(problem, own)), own) + sum(0 * cp.sum(v) for v in own)
    rows = [decided(in_pieces(row), own) for row in problem.constraints]
    terms = float(np.sum(size(cost, lambda term: abs(value_of(term)))))
    return cost, [row for row in rows if row.variables()], terms


def _best_reply(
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


def _worst_tie(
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

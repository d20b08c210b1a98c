"""`solve`: one function in front of the methods."""

import time
from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp

from robustsc._checks import number, one_of
from robustsc.bilevel import big_m as big_m_method
from robustsc.bilevel import sos1, strong_duality
from robustsc.bilevel.checking import check_reply
from robustsc.bilevel.follower import Follower
from robustsc.bilevel.leader import without_products
from robustsc.solvers.certificate import DEFAULT_GAP, BilevelCertificate
from robustsc.solvers.dispatch import solve_problem
from robustsc.solvers.program import Settings
from robustsc.solvers.watch import watching

METHODS = ("auto", "sos1", "big-m", "strong-duality")


def solve(
    leader: cp.Problem,
    follower: cp.Problem,
    *,
    follower_variables: Sequence[cp.Variable],
    method: str = "auto",
    big_m: float | None = None,
    gap: float = DEFAULT_GAP,
    time_limit: float | None = None,
    solver: str | None = None,
) -> BilevelCertificate:
    """Optimise `leader`, given that the follower replies with an optimum of `follower`.

    The follower controls `follower_variables`, with their bounds, and takes all other variables as
    given. Its ties go to the leader. The variables' values are set, as by `robustsc.solve`.

    Parameters
    ----------
    leader
        It may have integers, cones, constraints on the follower's variables, and products of two
        affine expressions.
    follower
        Linear or convex quadratic in its own variables, with linear constraints. The leader's
        variables may shift its constraints and its linear costs.
    method
        `sos1` and `big-m` state the follower's KKT conditions; the latter proves its bounds or
        refuses. `strong-duality` needs the leader to act through binaries. All are exact. `auto`
        is strong duality where it applies to a linear follower with more rows than binaries, and
        `sos1` otherwise.
    big_m
        A bound of your own on all slacks and multipliers, after the follower's objective and rows
        are scaled to a largest coefficient of one, and very large or small limits to about one.
        The status is then at best `feasible`.
    """
    started, settings = time.perf_counter(), Settings.starting_now(time_limit, gap)
    own = (
        [follower_variables]
        if isinstance(follower_variables, cp.Variable)
        else list(follower_variables)
    )
    if not own or not all(isinstance(variable, cp.Variable) for variable in own):
        raise ValueError(
            "follower_variables must list whole cvxpy variables, not slices or expressions"
        )
    lower = Follower(follower, own)
    upper = without_products(leader, {variable.id for variable in own})
    upper = cp.Problem(
        lower.in_units(upper.objective), list(map(lower.in_units, upper.constraints))
    )
    method = _chosen(one_of("method", method, METHODS), lower, big_m)
    # A leader's variable that only the follower's dropped terms hold still needs a value.
    idle = [lower.in_units(0 * cp.sum(v) == 0) for v in follower.variables()]
    shared = [*upper.constraints, *lower.feasibility(), *idle]
    if method != "strong-duality":
        shared += (
            sos1.conditions(lower)
            if method == "sos1"
            else big_m_method.conditions(lower, upper, big_m)
        )
    with watching() as watch:
        settings = replace(settings, watch=watch)
        if method == "strong-duality":
            found = strong_duality.solve(upper.objective, shared, lower, solver, settings)
        else:
            found = solve_problem(cp.Problem(upper.objective, shared), solver, settings)
    lower.write_back()
    if big_m is not None:
        status = {"optimal": "feasible", "infeasible": "no_solution"}.get(
            found.status, found.status
        )
        found = replace(found, status=status, bound=None, gap=None)  # type: ignore[arg-type]
    facts = check_reply(leader, lower) if found.has_plan else {}
    return BilevelCertificate._of(
        found, method=method, seconds=time.perf_counter() - started, **facts
    )


def _chosen(method: str, follower: Follower, big_m: float | None) -> str:
    if big_m is not None:
        number("big_m", big_m, least=0)
        return one_of("with a big_m, method", "big-m" if method == "auto" else method, ["big-m"])
    if method != "auto":
        return method
    is_smaller = 2 * (follower.given.size - 1) < follower.inequalities
    return (
        "strong-duality"
        if strong_duality.applies(follower) and not follower.curvature.nnz and is_smaller
        else "sos1"
    )

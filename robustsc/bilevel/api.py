"""`solve`: it chooses a method, runs it and verifies the plan.

`solve`: one function in front of the methods.

A follower with integers: choose the method, run it, and solve the follower again.
"""

import contextlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

from robustsc._checks import Array, number, one_of
from robustsc.bilevel import interdiction, kkt, strong_duality, value_function
from robustsc.bilevel import kkt as big_m_method
from robustsc.bilevel.follower import Follower, in_wider_units
from robustsc.bilevel.integer_follower import IntegerBilevel
from robustsc.bilevel.leader import guarded, warn_of_missing_bounds, without_products
from robustsc.bilevel.reading import FollowerMatrices, Multipliers, read, read_with_prices
from robustsc.bilevel.scaling import with_lower_penalties
from robustsc.bilevel.strong_duality import linearised
from robustsc.bilevel.verification import (
    are_multipliers,
    best_integer_reply,
    best_reply,
    checked,
    worst_integer_tie,
    worst_tie,
)
from robustsc.solvers.core.certificate import BilevelCertificate, Certificate, Status
from robustsc.solvers.core.search_state import SearchState
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import DEFAULT_GAP
from robustsc.solvers.cvxpy_bridge.expressions import counterparts_in, written_variables
from robustsc.solvers.cvxpy_bridge.leaves import (
    Auxiliary,
    Products,
    assign,
    clear,
    clear_duals,
    publish,
)
from robustsc.solvers.dispatch import solve_problem
from robustsc.solvers.user_models import ModelResult, solve_model

_INTEGER_METHODS = ("value-function", "interdiction")

METHODS = ("auto", "sos1", "big-m", "strong-duality", *_INTEGER_METHODS)
# Past this `largest_cost`, a big-M or a duality gap is a small difference of huge multipliers.
_STEEPEST = 2.0**13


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
    progress: bool | None = None,
    multipliers: Mapping[cp.Constraint, cp.Variable] | None = None,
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
        variables may shift its constraints and its linear costs. Sets, risk measures and
        `demand.leftover` may occur wherever they keep it so. A linear follower may have integers,
        if the leader's variables that reach it are whole and bounded.
    method
        `sos1` and `big-m` state the follower's KKT conditions; the latter proves its bounds or
        refuses. `strong-duality` needs the leader to act through binaries. All are exact. `auto`
        is strong duality where it applies to a linear follower with more rows than binaries, and
        `sos1` otherwise. A follower with integers takes `value-function`, or `interdiction` where
        the leader blocks its items and loses what it gains; `auto` recognises that.
    big_m
        A bound of your own on all slacks and multipliers, after the follower's objective and rows
        are scaled to a largest coefficient of one, and very large or small variables to about one.
        The status is then at best `feasible`.
    gap, time_limit, solver, progress
        As for `robustsc.solve`.
    multipliers
        Constraints of a continuous follower, each with a variable of its shape that stands for its
        multiplier in the leader's problem: `{supply == demand: price}`. That is what the follower
        loses for each unit by which the constraint is tightened, and `a == b` counts as `a >= b`.
        Where it is not unique, the leader chooses.
    """
    settings = Settings.starting_now(time_limit, gap)
    own = (
        [follower_variables]
        if isinstance(follower_variables, cp.Variable)
        else list(follower_variables)
    )
    if not own or not all(isinstance(variable, cp.Variable) for variable in own):
        raise ValueError(
            "follower_variables must list whole cvxpy variables, not slices or expressions"
        )
    own += [v for v in written_variables(follower) if isinstance(v, Auxiliary)]
    own = list({variable.id: variable for variable in own}.values())
    variables = written_variables(
        leader.objective, *leader.constraints, follower.objective, *follower.constraints
    )
    one_of("method", method, METHODS)
    if multipliers:
        data = read_with_prices(follower, own, leader.constraints, multipliers)
        known = {variable.id for variable in variables}
        variables += [price for price in data.prices if price.id not in known]
    else:
        data = read(follower, own, leader.constraints)
    _refuse_method(method if big_m is None else "big-m", data)

    def run(leader: cp.Problem, settings: Settings) -> ModelResult:
        clear(leader, follower)
        if data.is_integer.any() or (method in _INTEGER_METHODS and big_m is None):
            found = _solve_integer(leader, follower, data, variables, method, solver, settings)
        else:
            prices = multipliers or {}
            found = _solve_continuous(
                leader, follower, data, variables, prices, method, big_m, solver, settings
            )
        return ModelResult(found)

    found = solve_model(run, settings, progress, leader).certificate
    if any(each.error or each.is_optimistic for each in counterparts_in(follower)):
        # The true follower may reply otherwise, however little its objective differs.
        found = _without_proof(found)
    certificate = BilevelCertificate.of(found)
    clear_duals([*leader.constraints, *follower.constraints])
    publish(leader, certificate)
    if certificate.has_plan:
        publish(follower, replace(certificate, objective=certificate.follower_objective))
    else:
        assign(dict.fromkeys(variables))
    return certificate


def _refuse_method(method: str, data: FollowerMatrices) -> None:
    if data.prices:
        # The bounds of big-m keep some optimal multipliers, and not the leader's choice of them.
        one_of("with multipliers, method", method, ["auto", "sos1"])
    if method in _INTEGER_METHODS or method == "auto":
        return
    if data.is_integer.any():
        names = [v.name() for v, columns in data.columns.items() if data.is_integer[columns].any()]
        raise ValueError(
            f"the follower's variable {', '.join(names)} is integer, and {method} describes only a "
            "continuous follower; use the method auto"
        )


def _solve_continuous(
    leader: cp.Problem,
    follower: cp.Problem,
    data: FollowerMatrices,
    variables: list[cp.Variable],
    multipliers: Multipliers,
    method: str,
    big_m: float | None,
    solver: str | None,
    settings: Settings,
) -> BilevelCertificate:
    own = list(data.columns)
    sizes: dict[cp.Variable, float] = {}
    # Lower penalties keep the replies, but not the multipliers.
    for lower in in_wider_units(data if multipliers else with_lower_penalties(data)):
        sizes, chosen = sizes or lower.units.sizes, _chosen(method, lower, big_m)
        found = _search(leader, lower, variables, chosen, big_m, solver, settings)
        if lower.is_settled(found.status) or not settings.seconds_left:
            break
    lower.units.write_back()
    is_open = found.bound is None and found.status in ("feasible", "no_solution")
    if is_open and settings.seconds_left:
        warn_of_missing_bounds(variables, own)
    if is_beyond_proof := chosen != "sos1" and lower.largest_cost > _STEEPEST:
        cause = f"the follower's costs span too many magnitudes for {chosen}; try sos1"
        warnings.warn(f"no proof was found: {cause}", RuntimeWarning, stacklevel=3)
    found = _without_proof(found) if is_beyond_proof or big_m is not None else found
    # A plan that is found at the deadline is still owed its check.
    last = settings.with_overtime()
    if (
        found.has_plan
        and multipliers
        and not are_multipliers(multipliers, follower, own, sizes, last)
    ):
        warnings.warn(
            "the solver's multipliers fail their check, so no plan is returned", stacklevel=3
        )
        found = replace(found, status="no_solution", objective=None, bound=None, gap=None)

    def worst(objective: cp.Minimize | cp.Maximize) -> float | None:
        return None if multipliers else worst_tie(objective, lower, last)

    again = partial(best_reply, follower, own, sizes, last)
    return replace(checked(found, leader, follower, own, sizes, last, again, worst), method=chosen)


def _without_proof(found: Certificate) -> Certificate:
    """What is left of a claim about a model that may lack some of the follower's replies."""
    weaker: dict[Status, Status] = {"optimal": "feasible", "infeasible": "no_solution"}
    return replace(found, status=weaker.get(found.status, found.status), bound=None, gap=None)


def _search(
    leader: cp.Problem,
    follower: Follower,
    variables: list[cp.Variable],
    method: str,
    big_m: float | None,
    solver: str | None,
    settings: Settings,
) -> Certificate:
    """Solve the single-level problem that `method` makes of the two."""
    own = {variable.id for variable in follower.own}
    stated = linearised(leader, follower) if follower.prices else leader
    upper = without_products(stated, follower.own, follower.units)
    decisions = [follower.units.twin(v) for v in variables if v.id not in own]
    rows = [*upper.constraints, *follower.feasibility()]
    # A leader's variable that only the follower's dropped terms hold still needs a value.
    present = {variable.id for variable in cp.Problem(upper.objective, rows).variables()}
    rows += [0 * cp.sum(variable) == 0 for variable in decisions if variable.id not in present]
    if method == "big-m":
        try:
            conditions = big_m_method.big_m_conditions(follower, upper, big_m, settings.quiet())
        except (TimeoutError, big_m_method.NoBoundError) as error:
            # A far limit may be the missing bound, once the horizon is wider.
            if isinstance(error, TimeoutError) or follower.far.any():
                return Certificate("no_solution", None, None, None, 0.0, method, "HIGHS")
            raise
    else:
        has_products = any(isinstance(variable, Products) for variable in upper.variables())
        conditions = kkt.sos1_conditions(follower, has_products)
    problem = cp.Problem(upper.objective, rows + conditions)
    search = (
        partial(strong_duality.solve, upper.objective, rows, follower, solver, settings)
        if method == "strong-duality"
        else partial(solve_problem, problem, solver, settings)
    )
    return guarded(search, problem, follower, settings)


def _chosen(method: str, follower: Follower, big_m: float | None) -> str:
    if big_m is not None:
        number("big_m", big_m, least=0)
        return one_of("with a big_m, method", "big-m" if method == "auto" else method, ["big-m"])
    if method != "auto":
        return method
    if follower.prices:
        return "sos1"
    is_smaller = 2 * (follower.given.size - 1) < follower.inequalities
    is_plain = not follower.curvature.nnz and follower.largest_cost <= _STEEPEST
    return (
        "strong-duality"
        if is_plain and is_smaller and not strong_duality.refusal(follower)
        else "sos1"
    )


def _solve_integer(
    leader: cp.Problem,
    follower: cp.Problem,
    data: FollowerMatrices,
    variables: list[cp.Variable],
    method: str,
    solver: str | None,
    settings: Settings,
) -> BilevelCertificate:
    game = IntegerBilevel(leader, data, variables, solver and solver.upper())
    structure = None if method == "value-function" else interdiction.recognised(game)
    if method == "interdiction" and structure is None:
        raise ValueError(
            "interdiction needs opposite objectives, binaries that act only as y <= u * (1 - x) "
            "or y <= u * x, a follower that may always take less of those items, and a leader "
            "without constraints on the follower's variables"
        )
    state = SearchState[Array](settings.scaled(game.compiled.scale))
    with contextlib.suppress(TimeoutError):
        if structure is None:
            value_function.search(game, state)
        else:
            interdiction.search(game, structure, state)
    found = state.certificate(
        _INTEGER_METHODS[structure is not None], game.label, game.compiled.scale
    )
    if found.status in ("feasible", "no_solution") and settings.seconds_left:
        cause = "the solver could not tell the follower's best replies from the next best"
        warnings.warn(f"no proof was found: {cause}", RuntimeWarning, stacklevel=3)
    if not found.has_plan or state.incumbent is None:
        return BilevelCertificate.of(found)
    game.compiled.assign(state.incumbent)
    own, last = list(data.columns), replace(settings.with_overtime(), gap=0.0)
    sizes = {v: float(np.max(abs(v.value))) or 1.0 for v in variables}
    again = partial(best_integer_reply, follower, own, last)
    worst = partial(worst_integer_tie, follower, own, last)
    return checked(found, leader, follower, own, sizes, settings, again, worst)

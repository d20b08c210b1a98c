"""The entry point for bilevel problems: `solve` chooses a method, runs it and verifies the plan.

A continuous follower is replaced by its optimality conditions, and a follower with integers is
handled by cuts. In both cases the follower is solved again at the leader's decision, as a check.
"""

import contextlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

from robustsc._checks import Array, number, one_of
from robustsc.bilevel import interdiction, intersection_cuts, kkt, strong_duality, value_function
from robustsc.bilevel import kkt as big_m_method
from robustsc.bilevel.follower import Follower, in_wider_units
from robustsc.bilevel.integer_follower import IntegerBilevel
from robustsc.bilevel.last_check import (
    are_multipliers,
    best_integer_reply,
    best_reply,
    checked,
    worst_integer_tie,
    worst_tie,
)
from robustsc.bilevel.leader import guarded, warn_of_missing_bounds, without_products
from robustsc.bilevel.primal_dual import plan_from_relaxation, primal_dual_inequalities
from robustsc.bilevel.reading import FollowerMatrices, Multipliers, read, read_with_prices
from robustsc.bilevel.scaling import with_lower_penalties
from robustsc.bilevel.strong_duality import linearised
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

# The methods that accept a follower with integer variables.
_INTEGER_METHODS = ("intersection-cuts", "value-function", "interdiction")

METHODS = ("auto", "sos1", "big-m", "strong-duality", *_INTEGER_METHODS)
# The largest coefficient of the follower's scaled objective (`Follower.largest_cost`) at which the
# dual bounds from big-M and strong duality are trusted. Beyond it, their constraints rest on small
# differences between huge multipliers.
_LARGEST_TRUSTED_COST = 2.0**13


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
    given. Among equally good replies it picks the best for the leader (the optimistic convention).
    The variables' values are set, as by `robustsc.solve`.

    Parameters
    ----------
    leader
        The leader's problem. It may have integers, cones, constraints on the follower's variables,
        and products of two affine expressions.
    follower
        Linear or convex quadratic in its own variables, with linear constraints. The leader's
        variables may shift its constraints and its linear costs. Sets, risk measures and
        `demand.leftover` may occur wherever they keep it so. A linear follower may have integers,
        if the leader's variables that reach it are integer and bounded.
    method
        `sos1` and `big-m` state the follower's KKT conditions; the latter proves its bounds or
        refuses. `strong-duality` needs the leader to act through binaries. All are exact. `auto`
        is strong duality where it applies to a linear follower with more rows than binaries, and
        `sos1` otherwise. A follower with integers takes `intersection-cuts`, which leaves to
        `value-function` what one tree cannot be trusted with, or `interdiction` where the leader
        blocks its items and loses what it gains; `auto` recognises that.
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
    follower_vars = (
        [follower_variables]
        if isinstance(follower_variables, cp.Variable)
        else list(follower_variables)
    )
    if not follower_vars or not all(
        isinstance(variable, cp.Variable) for variable in follower_vars
    ):
        raise ValueError(
            "follower_variables must list whole cvxpy variables, not slices or expressions"
        )
    follower_vars += [v for v in written_variables(follower) if isinstance(v, Auxiliary)]
    follower_vars = list({variable.id: variable for variable in follower_vars}.values())
    variables = written_variables(
        leader.objective, *leader.constraints, follower.objective, *follower.constraints
    )
    one_of("method", method, METHODS)
    if multipliers:
        data = read_with_prices(follower, follower_vars, leader.constraints, multipliers)
        known = {variable.id for variable in variables}
        variables += [price for price in data.prices if price.id not in known]
    else:
        data = read(follower, follower_vars, leader.constraints)
    _refuse_method(method if big_m is None else "big-m", data)

    def run(leader: cp.Problem, settings: Settings) -> ModelResult:
        clear(leader, follower)
        if data.is_integer.any() or (method in _INTEGER_METHODS and big_m is None):
            result = _solve_integer(leader, follower, data, variables, method, solver, settings)
        else:
            prices = multipliers or {}
            result = _solve_continuous(
                leader, follower, data, variables, prices, method, big_m, solver, settings
            )
        return ModelResult(result)

    result = solve_model(run, settings, progress, leader).certificate
    if any(each.error or each.is_optimistic for each in counterparts_in(follower)):
        # The follower's problem was only approximated. The true follower may reply quite
        # differently, however small the error in its objective, so no bound is claimed.
        result = _without_proof(result)
    certificate = BilevelCertificate.of(result)
    clear_duals([*leader.constraints, *follower.constraints])
    publish(leader, certificate)
    if certificate.has_plan:
        publish(follower, replace(certificate, objective=certificate.follower_objective))
    else:
        assign(dict.fromkeys(variables))
    return certificate


def _refuse_method(method: str, data: FollowerMatrices) -> None:
    """Raise ValueError if `method` cannot handle this follower's multipliers or integers."""
    if data.prices:
        # The big-M bounds are valid for some optimal multipliers, but may cut off those that the
        # leader would choose.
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
    """Solve through a continuous follower's optimality conditions, and verify the plan.

    A follower's row with a huge right-hand side would swamp the solver's tolerances, so it is
    relaxed at first. While that may have affected the result, the solve is repeated with larger
    scaling factors for the variables, under which fewer right-hand sides are huge.
    """
    follower_vars = list(data.columns)
    sizes: dict[cp.Variable, float] = {}
    # Lowering prohibitive costs keeps the follower's optimal replies but changes its multipliers,
    # so it is skipped if the leader uses those.
    for scaled_follower in in_wider_units(data if multipliers else with_lower_penalties(data)):
        sizes, chosen = (
            sizes or scaled_follower.units.sizes,
            _choose_method(method, scaled_follower, big_m),
        )
        result = _search(leader, scaled_follower, variables, chosen, big_m, solver, settings)
        if scaled_follower.is_settled(result.status) or not settings.seconds_left:
            break
    scaled_follower.units.write_back()
    lacks_bound = result.bound is None and result.status in ("feasible", "no_solution")
    if lacks_bound and settings.seconds_left:
        warn_of_missing_bounds(variables, follower_vars)
    if is_beyond_proof := chosen != "sos1" and scaled_follower.largest_cost > _LARGEST_TRUSTED_COST:
        cause = f"the follower's costs span too many magnitudes for {chosen}; try sos1"
        warnings.warn(f"no proof was found: {cause}", RuntimeWarning, stacklevel=3)
    result = _without_proof(result) if is_beyond_proof or big_m is not None else result
    # The checks may run past the deadline, so that a plan found at the last moment is verified too.
    overtime = settings.with_overtime()
    if (
        result.has_plan
        and multipliers
        and not are_multipliers(multipliers, follower, follower_vars, sizes, overtime)
    ):
        warnings.warn(
            "the solver's multipliers fail their check, so no plan is returned", stacklevel=3
        )
        result = replace(result, status="no_solution", objective=None, bound=None, gap=None)

    def worst(objective: cp.Minimize | cp.Maximize) -> float | None:
        return None if multipliers else worst_tie(objective, scaled_follower, overtime)

    solve_again = partial(best_reply, follower, follower_vars, sizes, overtime)
    return replace(
        checked(result, leader, follower, follower_vars, sizes, overtime, solve_again, worst),
        method=chosen,
    )


def _without_proof(certificate: Certificate) -> Certificate:
    """The certificate without its bound, and without a claim of optimality or infeasibility.

    This is for a model that may exclude some of the follower's true replies.
    """
    weaker: dict[Status, Status] = {"optimal": "feasible", "infeasible": "no_solution"}
    return replace(
        certificate, status=weaker.get(certificate.status, certificate.status), bound=None, gap=None
    )


def _search(
    leader: cp.Problem,
    follower: Follower,
    variables: list[cp.Variable],
    method: str,
    big_m: float | None,
    solver: str | None,
    settings: Settings,
) -> Certificate:
    """Build and solve the single-level reformulation that `method` names."""
    follower_ids = {variable.id for variable in follower.own}
    stated = linearised(leader, follower) if follower.prices else leader
    scaled_leader = without_products(stated, follower.own, follower.units)
    decisions = [follower.units.scaled_copy(v) for v in variables if v.id not in follower_ids]
    rows = [*scaled_leader.constraints, *follower.feasibility()]
    # A leader's variable may occur only in terms of the follower's objective that are constant for
    # the follower, and so were dropped. A trivial row keeps it in the problem, so that it gets a
    # value.
    present = {variable.id for variable in cp.Problem(scaled_leader.objective, rows).variables()}
    rows += [0 * cp.sum(variable) == 0 for variable in decisions if variable.id not in present]
    has_products = any(isinstance(variable, Products) for variable in scaled_leader.variables())
    if method == "big-m":
        try:
            conditions = big_m_method.big_m_conditions(
                follower, scaled_leader, big_m, settings.quiet()
            )
        except (TimeoutError, big_m_method.NoBoundError) as error:
            # A big-M bound may be missing only because a `far` row, one with a huge right-hand
            # side, was relaxed. Reporting no solution makes the caller try again with larger
            # scaling factors, which restore the row.
            if isinstance(error, TimeoutError) or follower.far.any():
                return Certificate("no_solution", None, None, None, 0.0, method, "HIGHS")
            raise
    else:
        conditions = kkt.sos1_conditions(follower, has_products)

    objective = scaled_leader.objective

    def solved(shared: list[cp.Constraint]) -> Certificate:
        problem = cp.Problem(objective, shared + conditions)
        search = (
            partial(strong_duality.solve, objective, shared, follower, solver, settings)
            if method == "strong-duality"
            else partial(solve_problem, problem, solver, settings)
        )
        return guarded(search, problem, follower, settings)

    if method == "big-m" or has_products or not (cuts := primal_dual_inequalities(follower)):
        return solved(rows)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "no proof was found")
        result = solved(rows + cuts)
    if result.status in ("optimal", "unbounded") or not settings.wants_plan:
        return result
    if settings.seconds_left:
        # The inequalities leave the model without an interior, which can mislead a solver. So
        # whatever has not been proven with them is left to the plain model.
        return solved(rows)
    if result.has_plan:
        return result
    plan = plan_from_relaxation(objective, rows + cuts, follower, settings.with_overtime())
    return replace(result, status="feasible", objective=plan.objective) if plan.has_plan else result


def _choose_method(method: str, follower: Follower, big_m: float | None) -> str:
    """The method for a continuous follower, with `auto` resolved.

    Strong duality needs two SOS1 pairs for each of the leader's binaries, and the KKT conditions
    one for each of the follower's inequalities. `auto` takes strong duality where it applies to a
    well-scaled linear follower and needs fewer pairs.
    """
    if big_m is not None:
        number("big_m", big_m, least=0)
        return one_of("with a big_m, method", "big-m" if method == "auto" else method, ["big-m"])
    if method != "auto":
        return method
    if follower.prices:
        return "sos1"
    is_smaller = 2 * (follower.given.size - 1) < follower.inequalities
    is_plain = not follower.curvature.nnz and follower.largest_cost <= _LARGEST_TRUSTED_COST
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
    """Solve by interdiction, intersection or value-function cuts, and verify the plan."""
    game = IntegerBilevel(leader, data, variables, solver and solver.upper())
    structure = interdiction.recognised(game) if method in ("auto", "interdiction") else None
    if method == "interdiction" and structure is None:
        raise ValueError(
            "interdiction needs opposite objectives, binaries that act only as y <= u * (1 - x) "
            "or y <= u * x, a follower that may always take less of those items, and a leader "
            "without constraints on the follower's variables"
        )
    state = SearchState[Array](settings.scaled(game.compiled.scale))
    with contextlib.suppress(TimeoutError):
        if structure is not None:
            interdiction.search(game, structure, state)
        elif method == "value-function":
            value_function.search(game, state)
        else:
            intersection_cuts.search(game, state)
    result = state.certificate(game.method, game.label, game.compiled.scale)
    if result.status in ("feasible", "no_solution") and settings.seconds_left:
        cause = "the solver could not tell the follower's best replies from the next best"
        warnings.warn(f"no proof was found: {cause}", RuntimeWarning, stacklevel=3)
    if not result.has_plan or state.incumbent is None:
        return BilevelCertificate.of(result)
    game.compiled.assign(state.incumbent)
    follower_vars, overtime = list(data.columns), replace(settings.with_overtime(), gap=0.0)
    sizes = {v: float(np.max(abs(v.value))) or 1.0 for v in variables}
    solve_again = partial(best_integer_reply, follower, follower_vars, overtime)
    worst = partial(worst_integer_tie, follower, follower_vars, overtime)
    return checked(result, leader, follower, follower_vars, sizes, settings, solve_again, worst)

"""The worst case over a set, for a two-stage model of the user's own."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc._matching import labels_of
from robustsc.decomposition.api import TwoStageResult, solve_stages
from robustsc.decomposition.balancing import balanced
from robustsc.decomposition.generation import Generation
from robustsc.decomposition.prices import Prices
from robustsc.decomposition.running import StagedSolution, history_table
from robustsc.decomposition.scenarios import parameters_of
from robustsc.decomposition.stages import FirstStage, Recourse, require_stages
from robustsc.decomposition.vertices import Failures, Vertices
from robustsc.solvers.certificate import DEFAULT_GAP, Certificate, Status, certify
from robustsc.solvers.chords import has_chords
from robustsc.solvers.cvxpy_bridge.expressions import written_variables
from robustsc.solvers.cvxpy_bridge.last_check import (
    conditions_of,
    first_broken,
    is_worth,
    without_plan,
    without_value,
)
from robustsc.solvers.cvxpy_bridge.leaves import assign, refuse_structure
from robustsc.solvers.cvxpy_bridge.results import clear
from robustsc.solvers.dispatch import choose
from robustsc.solvers.program import Settings
from robustsc.solvers.watch import watching

_METHOD = "column-and-constraint generation"


def worst_case(
    first_stage: cp.Problem,
    recourse: cp.Problem,
    uncertainty: Mapping[cp.Parameter, Any],
    *,
    first_stage_variables: Sequence[cp.Variable] = (),
    gap: float = DEFAULT_GAP,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> TwoStageResult:
    """Optimise the worst case over sets of parameters, by column-and-constraint generation.

    The stages are as for `benders`. Each parameter lies in its own `Failures`, `Box`, `Budget` or
    bounded `Polyhedron`. It may multiply the recourse's own variables only in the objective, and
    then may be neither `Failures` nor in a constraint. Afterwards the parameters hold the worst
    case for the plan, and the recourse's variables their values there. A search that is stopped,
    or one over chords, may return a plan whose objective is only guaranteed; the parameters then
    hold the worst case that was found.
    """
    settings = Settings.starting_now(time_limit, gap)
    parameters = parameters_of(uncertainty, [first_stage, recourse], "recourse problem")
    require_stages(first_stage, recourse, first_stage_variables, parameters)
    for parameter in parameters:
        refuse_structure(parameter)
    for one, other in combinations(map(labels_of, uncertainty.values()), 2):
        one.refuse_reordering(other)

    def run(first_stage: cp.Problem, recourse: cp.Problem, settings: Settings) -> TwoStageResult:
        first = FirstStage(first_stage, first_stage_variables)
        return _by_generation(first_stage + recourse, first, recourse, uncertainty, settings)

    with watching(progress) as watch:
        return solve_stages(run, first_stage, recourse, replace(settings, watch=watch))


def _by_generation(
    whole: cp.Problem,
    first: FirstStage,
    recourse: cp.Problem,
    uncertainty: Mapping[cp.Parameter, Any],
    settings: Settings,
) -> TwoStageResult:
    parameters = list(uncertainty)
    regions = [Vertices.of(uncertainty[parameter], parameter.shape) for parameter in parameters]
    ranges = {p: region.range_of(p.shape) for p, region in zip(parameters, regions, strict=True)}
    if (compiled := Recourse.of(recourse, parameters, first, ranges)) is None:
        raise ValueError(
            "for a worst case, no parameter may multiply the recourse's own variables in its "
            "constraints"
        )
    if compiled.program.integer.any():
        raise ValueError("for a worst case, the recourse must have continuous variables")
    prices = Prices(compiled, regions)
    for parameter, is_priced in zip(parameters, prices.is_priced, strict=True):
        # The least cost is concave in the prices, so its worst case need not be at a vertex.
        if is_priced and isinstance(uncertainty[parameter], Failures):
            raise ValueError("for a worst case, Failures may not move the recourse's own costs")
    clear(whole)
    found, cases = run_generation(
        *balanced(first, prices.recourse, prices.regions), prices.regions, settings
    )
    certificate, last = found.certificate, settings.unhurried()
    if certificate.has_plan:
        case = prices.completed(cases[0], first.values(), last)
        parts = np.split(case, np.cumsum([parameter.size for parameter in parameters])[:-1])
        worst = {
            p: each.reshape(p.shape, order="F") for p, each in zip(parameters, parts, strict=True)
        }
        outcomes = [*_extremes(uncertainty), worst]
        certificate = _checked(certificate, whole, first, compiled, outcomes, last)
    if not certificate.has_plan:
        clear(whole)
        assign(dict.fromkeys(parameters))
    return TwoStageResult(certificate, found.history)


def _extremes(uncertainty: Mapping[cp.Parameter, Any]) -> list[dict[Any, Array]]:
    """A high and a low vertex of the sets."""

    def vertex(region: Any, shape: tuple[int, ...], sign: int) -> Array:
        slopes = np.random.default_rng(1 + sign).uniform(1, 2, math.prod(shape))
        if not isinstance(region, Failures):
            return region.flattened(shape).maximizer(sign * slopes).reshape(shape)
        rank = np.argsort(np.argsort(-slopes * region.mask(shape)))
        return (1.0 * (rank < region.count) * region.mask(shape)).reshape(shape, order="F")

    return [{p: vertex(each, p.shape, sign) for p, each in uncertainty.items()} for sign in (1, -1)]


def _checked(
    certificate: Certificate,
    whole: cp.Problem,
    first: FirstStage,
    recourse: Recourse,
    outcomes: list[dict[Any, Array]],
    settings: Settings,
) -> Certificate:
    """The last check, with the compiled recourse's best reply. The last outcome stays assigned."""
    assert certificate.objective is not None
    x, conditions, is_exact = first.values(), conditions_of(whole), not has_chords(whole)
    own = [v for v in written_variables(whole) if v.id in recourse.columns]
    agrees = True
    for outcome in outcomes:
        assign(dict.fromkeys(own) | outcome)
        data = np.concatenate([*(each.ravel(order="F") for each in outcome.values()), [1]])
        program = recourse.at(x, data)
        if not settings.seconds_left or (y := choose(program).run(program, settings).x) is None:
            continue
        assign({variable: y[recourse.columns[variable.id]] for variable in own})
        if (broken := first_broken(conditions, outcome)) is not None:
            return without_plan(certificate, broken)
        believed = first.sign * (first.program.value(x) + program.value(y))
        agrees &= is_worth(whole.objective, believed, outcome, or_better=not is_exact)
        agrees &= is_worth(
            whole.objective, certificate.objective, outcome, or_better=True, gap=settings.gap
        )
    return certificate if agrees else without_value(certificate)


def run_generation(
    first: FirstStage,
    recourse: Recourse,
    regions: Sequence[Vertices],
    settings: Settings,
    steepest: Array | None = None,
    lists_cases: bool = False,
) -> tuple[StagedSolution, Array]:
    """Also returns the cases, a row for each, with the worst first.

    With `lists_cases`, a plan has a proven worst case, the other cases follow it, and the result's
    points are the recourse's columns in each.
    """
    started, sign = time.perf_counter(), first.sign
    search = Generation(
        first.program, recourse, regions, settings.scaled(sign), steepest, lists_cases
    )
    outcome = search.run()
    first.set_values(outcome.x)
    bound = sign * float(outcome.bound) if np.isfinite(outcome.bound) else None
    seconds = time.perf_counter() - started
    if outcome.x is None:
        status: Status = "infeasible" if outcome.status == "infeasible" else "no_solution"
        certificate = Certificate(status, None, bound, None, seconds, _METHOD, "HIGHS")
    else:
        certificate = certify(
            sign * search.value,
            bound,
            maximize=sign < 0,
            target=settings.gap,
            seconds=seconds,
            method=_METHOD,
            solver="HIGHS",
            unit=search.unit,
        )
    found = StagedSolution(certificate, history_table(search.history, sign))
    if search.worst is None:
        return found, np.array(search.cases)[:, :-1]
    valued = search.valued_cases() if lists_cases else [search.worst]
    points = sp.csr_array(np.array([each.point for each in valued]))
    return replace(found, points=points), np.array([each.case[:-1] for each in valued])

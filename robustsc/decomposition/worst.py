"""The worst case over a set, for a two-stage model of the user's own."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.api import TwoStageResult
from robustsc.decomposition.balancing import balanced
from robustsc.decomposition.copies import parameters_of
from robustsc.decomposition.generation import Generation
from robustsc.decomposition.prices import Prices
from robustsc.decomposition.running import StagedSolution, history_table
from robustsc.decomposition.stages import FirstStage, Recourse
from robustsc.decomposition.vertices import Failures, Vertices
from robustsc.solvers.certificate import DEFAULT_GAP, Certificate, Status, certify
from robustsc.solvers.parametric import refuse_structure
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
    then may be neither `Failures` nor in a constraint. Where a set has vectors for a matrix, they
    run down its columns. Afterwards the parameters hold the worst case for the plan. A search that
    is stopped may return a plan whose objective is only guaranteed, by affine decision rules; the
    parameters then hold the worst case that was found.
    """
    settings, first = (
        Settings.starting_now(time_limit, gap),
        FirstStage(first_stage, first_stage_variables),
    )
    parameters = parameters_of(uncertainty, recourse, "recourse problem")
    for parameter in parameters:
        refuse_structure(parameter)
    regions = [Vertices.of(uncertainty[parameter], parameter.shape) for parameter in parameters]
    if (compiled := Recourse.of(recourse, parameters, first)) is None:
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
    compiled, regions = prices.recourse, prices.regions
    with watching(progress) as watch:
        found, cases = run_generation(
            *balanced(first, compiled, regions), regions, replace(settings, watch=watch)
        )
    case = cases[0]
    if found.certificate.has_plan:
        case = prices.completed(case, first.values(), replace(settings.unhurried(), scale=np.nan))
    parts = np.split(case, np.cumsum([parameter.size for parameter in parameters])[:-1])
    for parameter, part in zip(parameters, parts, strict=True):
        parameter.save_value(
            part.reshape(parameter.shape, order="F") if found.certificate.has_plan else None
        )
    return TwoStageResult(found.certificate, found.history)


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

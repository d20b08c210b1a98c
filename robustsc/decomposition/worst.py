"""The worst case over a set, for a two-stage model of the user's own."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.decomposition.api import TwoStageResult, recourse_parameters
from robustsc.decomposition.generation import Generation
from robustsc.decomposition.running import Found, certificate_of, history_table
from robustsc.decomposition.stages import FirstStage, Recourse
from robustsc.decomposition.units import Units
from robustsc.decomposition.vertices import Vertices
from robustsc.solvers.certificate import DEFAULT_GAP
from robustsc.solvers.program import Settings
from robustsc.solvers.watch import watching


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

    The stages are as for `benders`. Each parameter is a number or a vector in its own `Failures`,
    `Box`, `Budget` or bounded `Polyhedron`, and may not multiply the recourse's own variables.
    Afterwards the parameters hold the worst case for the plan.
    """
    settings, first = (
        Settings.starting_now(time_limit, gap),
        FirstStage(first_stage, first_stage_variables),
    )
    parameters = list(recourse_parameters(uncertainty, recourse))
    regions = [Vertices.of(uncertainty[parameter], parameter.size) for parameter in parameters]
    if (compiled := Recourse.of(recourse, parameters, first)) is None:
        raise ValueError("for a worst case, no parameter may multiply the recourse's own variables")
    units = Units.of(first, compiled, np.concatenate([*(region.start for region in regions), [1]]))
    own_units, scaled = zip(*(region.in_own_units() for region in regions), strict=True)
    sizes = [parameter.size for parameter in parameters]
    of_data = np.repeat(own_units, sizes)
    with watching(progress) as watch:
        found, cases = run_generation(
            units.first_stage(first),
            units.recourse(compiled, first, np.append(of_data, 1)),
            scaled,
            replace(settings, watch=watch, scale=units.money),
        )
    found, parts = units.undone(found), np.split(of_data * cases[0], np.cumsum(sizes)[:-1])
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
) -> tuple[Found, Array]:
    """Also returns the cases that were generated, a row for each, with the worst first."""
    started = time.perf_counter()
    search = Generation(first.program, recourse, regions, settings.scaled(first.sign), steepest)
    outcome = search.run()
    first.set_values(outcome.x)
    certificate = certificate_of(
        first, outcome, search.value, settings, started, "column-and-constraint generation", "HIGHS"
    )
    cases = [search.worst, *(case for case in search.cases if case is not search.worst)]
    return Found(certificate, history_table(search.history, first.sign)), np.array(cases)[:, :-1]

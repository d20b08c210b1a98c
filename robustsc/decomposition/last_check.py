"""The final check of a plan against the user's own cvxpy model, in a sample of scenarios.

The methods work on compiled matrices. Evaluating the constraints and the objective as the user
wrote them catches a compiled model that differs from the written one.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.decomposition.ccg.vertices import Failures
from robustsc.decomposition.scenarios import ScenarioData, ScenarioSolution
from robustsc.decomposition.two_stage import FirstStage, Recourse
from robustsc.solvers.core.certificate import Certificate, revalued
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.evaluation import objective_of
from robustsc.solvers.cvxpy_bridge.expressions import written_variables
from robustsc.solvers.cvxpy_bridge.last_check import (
    conditions_of,
    first_broken,
    has_objective_value,
    without_plan,
    without_proof,
    without_value,
)
from robustsc.solvers.cvxpy_bridge.leaves import assign, assigned
from robustsc.solvers.dispatch import choose_solvers
from robustsc.solvers.user_models import has_chords

# The constraints are checked in at most this many scenarios, since each costs an evaluation of the
# whole cvxpy model.
_MOST_SCENARIOS = 24


def checked_in_scenarios(
    solution: ScenarioSolution, problem: cp.Problem, scenarios: ScenarioData, gap: float
) -> ScenarioSolution:
    """The solution, after checking it in the user's `problem`.

    The plan is withdrawn if it breaks a constraint, and its bound if the objectives disagree. The
    objectives are replaced by the exact ones if the method has none, or if nonlinear terms were
    approximated by chords (piecewise-linear functions).
    """
    certificate, claimed = solution.certificate, solution.values
    if not certificate.has_plan:
        return solution
    by_scenario: dict[Any, Array] = {**scenarios.values, **solution.decisions}

    def given(k: int) -> dict[Any, Array]:
        return {leaf: each[k] for leaf, each in by_scenario.items()}

    def exact_values() -> Array:
        values = np.zeros(len(scenarios))
        with assigned(given(0)):
            for k in range(len(values)):
                assign(given(k))
                values[k] = objective_of(problem)
        return values

    values = exact_values() if claimed is None else claimed
    # The scenarios to check are spread evenly over the ranking by objective, both ends included.
    ranks = np.unique(np.linspace(0, len(values) - 1, _MOST_SCENARIOS).round().astype(int))
    conditions, is_exact, agrees = conditions_of(problem), not has_chords(problem), True
    for k in np.argsort(values)[ranks]:
        if (broken := first_broken(conditions, given(k))) is not None:
            return ScenarioSolution(without_plan(certificate, broken), history=solution.history)
        agrees &= claimed is None or has_objective_value(
            problem.objective, values[k], given(k), or_better=not is_exact, gap=gap
        )
    if claimed is not None and agrees and is_exact:
        return solution
    values, maximize = (
        values if claimed is None else exact_values(),
        isinstance(problem.objective, cp.Maximize),
    )
    objective = scenarios.measured(values, 1 if maximize else -1)
    if not agrees:
        return replace(solution, certificate=without_proof(certificate, objective), values=values)
    if not is_exact:
        # The bound is for the chords, and the caller replaces it by one for the true model.
        return replace(
            solution, certificate=replace(certificate, objective=objective), values=values
        )
    certificate = revalued(certificate, objective, certificate.bound, maximize, gap, solution.unit)
    return replace(solution, certificate=certificate, values=values)


def extreme_outcomes(uncertainty: Mapping[cp.Parameter, Any]) -> list[dict[Any, Array]]:
    """Two outcomes in which to check a plan: a high and a low vertex of each parameter's set.

    The vertices are extreme in fixed pseudo-random directions. For `Failures`, both outcomes have
    as many failures as are allowed.
    """

    def vertex(region: Any, shape: tuple[int, ...], sign: int) -> Array:
        slopes = np.random.default_rng(1 + sign).uniform(1, 2, math.prod(shape))
        if not isinstance(region, Failures):
            return region.flattened(shape).maximizer(sign * slopes).reshape(shape)
        rank = np.argsort(np.argsort(-slopes * region.mask(shape)))
        return (1.0 * (rank < region.count) * region.mask(shape)).reshape(shape, order="F")

    return [{p: vertex(each, p.shape, sign) for p, each in uncertainty.items()} for sign in (1, -1)]


def checked_in_outcomes(
    certificate: Certificate,
    both_stages: cp.Problem,
    first: FirstStage,
    recourse: Recourse,
    outcomes: list[dict[Any, Array]],
    settings: Settings,
) -> Certificate:
    """The certificate of a worst-case plan, after checking it in the user's model in `outcomes`.

    In each outcome, the compiled recourse is solved and its solution is put into `both_stages`, the
    user's two problems added together. The plan is withdrawn if a constraint is broken, or if the
    objective differs from the compiled one or is worse than the certificate's. The parameters and
    the recourse's variables keep the values of the last outcome.
    """
    assert certificate.objective is not None
    x, conditions, is_exact = (
        first.values(),
        conditions_of(both_stages),
        not has_chords(both_stages),
    )
    recourse_variables = [v for v in written_variables(both_stages) if v.id in recourse.columns]
    agrees = True
    for outcome in outcomes:
        assign(dict.fromkeys(recourse_variables) | outcome)
        data = np.concatenate([*(each.ravel(order="F") for each in outcome.values()), [1]])
        program = recourse.at(x, data)
        if (
            not settings.seconds_left
            or (y := choose_solvers(program).run(program, settings).x) is None
        ):
            continue
        assign({variable: y[recourse.columns[variable.id]] for variable in recourse_variables})
        if (broken := first_broken(conditions, outcome)) is not None:
            return without_plan(certificate, broken)
        compiled_value = first.sign * (first.program.value(x) + program.value(y))
        agrees &= has_objective_value(
            both_stages.objective, compiled_value, outcome, or_better=not is_exact
        )
        agrees &= has_objective_value(
            both_stages.objective, certificate.objective, outcome, or_better=True, gap=settings.gap
        )
    return certificate if agrees else without_value(certificate)

"""The methods for a two-stage model of the user's own."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from robustsc._checks import Array
from robustsc.ambiguity import Ambiguity
from robustsc.decomposition.integer import is_binary_where
from robustsc.decomposition.last_check import checked
from robustsc.decomposition.running import history_table, run_benders
from robustsc.decomposition.scenarios import Scenarios, parameters_of
from robustsc.decomposition.stages import (
    Block,
    FirstStage,
    are_alike,
    blocks_of,
    has_integers,
    linked_columns,
    require_stages,
)
from robustsc.decomposition.stagewise import solve_tree
from robustsc.decomposition.units import Units
from robustsc.risk import RiskMeasure
from robustsc.solvers.certificate import DEFAULT_GAP, Certificate
from robustsc.solvers.chords import solve_lowered, with_true_bound
from robustsc.solvers.cvxpy_bridge.expressions import written_variables
from robustsc.solvers.cvxpy_bridge.leaves import Auxiliary, assign
from robustsc.solvers.cvxpy_bridge.results import clear, publish
from robustsc.solvers.program import Settings
from robustsc.solvers.repeated import UnboundedError
from robustsc.solvers.watch import watching


@dataclass(frozen=True, eq=False)
class TwoStageResult:
    """The first stage's variables hold the plan.

    Attributes
    ----------
    history
        The best objective and the bound over time.
    scenario_values
        For `benders`: each scenario's objective, with the first stage's.
    recourse
        For `benders`: by variable, its best value in each scenario, along the first axis.
    """

    certificate: Certificate
    history: pd.DataFrame = field(repr=False)
    scenario_values: Array | None = field(default=None, repr=False)
    recourse: Mapping[cp.Variable, Array] = field(default_factory=dict, repr=False)


def benders(
    first_stage: cp.Problem,
    recourse: cp.Problem,
    scenarios: Mapping[cp.Parameter, ArrayLike],
    probabilities: ArrayLike | None = None,
    risk: RiskMeasure | None = None,
    ambiguity: Ambiguity | None = None,
    *,
    first_stage_variables: Sequence[cp.Variable] = (),
    gap: float = DEFAULT_GAP,
    time_limit: float | None = None,
    jobs: int = 1,
    scheduler: Any = None,
    progress: bool | None = None,
) -> TwoStageResult:
    """Optimise the first stage's objective plus a risk measure of the recourse's, by Benders.

    Parameters
    ----------
    first_stage
        Linear, with continuous or integer variables. Its variables, and `first_stage_variables`,
        are decided before the scenario is known, so it may hold none of the scenarios' parameters.
    recourse
        One scenario's linear program, with cvxpy parameters for its data. It minimises or maximises
        as the first stage does, and may be infeasible for some plans. It may have integers; unless
        the first stage's variables in it are then binary, the extensive form is solved.
    scenarios
        Each parameter's value in each scenario, along the first axis.
    risk, ambiguity
        Any measure that `decomposes`, under any set. It is of profits, or of negated costs.
    jobs, scheduler
        Threads for the scenarios, with -1 for every core; or a Dask scheduler's address or client.
    """
    settings = Settings.starting_now(time_limit, gap)
    parameters = parameters_of(scenarios, [first_stage, recourse], "recourse problem")
    require_stages(first_stage, recourse, first_stage_variables, parameters)
    given = Scenarios.of(scenarios, probabilities, risk, ambiguity)

    def run(first_stage: cp.Problem, recourse: cp.Problem, settings: Settings) -> TwoStageResult:
        first = FirstStage(first_stage, first_stage_variables)
        blocks = blocks_of(recourse, given.values, np.arange(len(given)), first)
        shared, whole = {v.id for v in first.variables}, first_stage + recourse
        own = [v for v in written_variables(recourse) if v.id not in shared]
        clear(whole)
        is_tied = has_integers(blocks) and not is_binary_where(
            first.program, linked_columns(blocks)
        )
        if are_alike(blocks) and not is_tied:
            # No cut describes a scenario without a least cost, though the measure may ignore it.
            with suppress(UnboundedError):
                return _by_benders(whole, first, blocks, own, given, settings, jobs, scheduler)
        tree = solve_tree(whole, given, dict.fromkeys(own, parameters), None, settings)
        best = {v: each for v, each in tree.decisions.items() if v.id not in shared}
        assign(dict.fromkeys(own))
        return TwoStageResult(tree.certificate, history_table([], 1), tree.scenario_values, best)

    with watching(progress) as watch:
        return solve_stages(run, first_stage, recourse, replace(settings, watch=watch))


def solve_stages(
    run: Callable[[cp.Problem, cp.Problem, Settings], TwoStageResult],
    first_stage: cp.Problem,
    recourse: cp.Problem,
    settings: Settings,
) -> TwoStageResult:
    """`run` with a bound in the true model. The first stage gets the status and the objective."""
    lowered = solve_lowered(lambda *given: run(*given).certificate, settings, first_stage, recourse)
    result = run(first_stage, recourse, settings)
    certificate = with_true_bound(result.certificate, lowered, first_stage, settings)
    publish(recourse, None)
    publish(first_stage, certificate)
    # The search's own bounds are over the chords.
    history = result.history if lowered is None else result.history.assign(bound=np.nan)
    return replace(result, certificate=certificate, history=history)


def _by_benders(
    whole: cp.Problem,
    first: FirstStage,
    blocks: list[Block],
    own: list[cp.Variable],
    scenarios: Scenarios,
    settings: Settings,
    jobs: int,
    scheduler: Any,
) -> TwoStageResult:
    model = blocks[0].recourse
    units = Units.of(first, model, blocks[0].data)
    found = run_benders(
        units.first_stage(first),
        [replace(block, recourse=units.recourse(block.recourse, first)) for block in blocks],
        own,
        scenarios.risk.in_units(units.money),
        scenarios.probabilities,
        scenarios.ambiguity,
        settings.scaled(units.money),
        jobs,
        scheduler,
    )
    found = units.undone(found)
    if found.values is None or found.points is None:
        return TwoStageResult(found.certificate, found.history)
    parts = np.split(found.points.toarray(), np.cumsum([v.size for v in own])[:-1], axis=1)
    best = {
        v: part.reshape(-1, *v.shape) * units.columns[model.columns[v.id]].reshape(v.shape)
        for v, part in zip(own, parts, strict=False)
    }
    measured = partial(scenarios.measured, sign=-first.sign)
    certificate, values = checked(
        found.certificate, whole, scenarios.values | best, found.values, measured, settings.gap
    )
    if not certificate.has_plan:
        first.set_values(None)
        return TwoStageResult(certificate, found.history)
    best = {v: each for v, each in best.items() if not isinstance(v, Auxiliary)}
    return TwoStageResult(certificate, found.history, values, best)

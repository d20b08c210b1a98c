"""The methods for a two-stage model of the user's own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from robustsc._checks import Array, distribution
from robustsc.ambiguity import Ambiguity, as_ambiguity
from robustsc.decomposition.copies import Copies, scenario_values
from robustsc.decomposition.integer import is_binary_where
from robustsc.decomposition.running import history_table, run_benders
from robustsc.decomposition.stages import FirstStage, blocks_of, has_integers, linked_columns
from robustsc.decomposition.stagewise import solve_tree
from robustsc.decomposition.units import Units
from robustsc.risk import Expectation, RiskMeasure
from robustsc.solvers.certificate import DEFAULT_GAP, Certificate
from robustsc.solvers.expressions import at_value, rewritten, written_variables
from robustsc.solvers.program import Settings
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
        are decided before the scenario is known.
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
    first = FirstStage(first_stage, first_stage_variables)
    values = scenario_values(scenarios, recourse, "recourse problem")
    count = len(next(iter(values.values())))
    nominal = distribution("probabilities", probabilities, count)
    shared = {v.id for v in first.variables}
    own = [v for v in recourse.variables() if v.id not in shared and type(v) is cp.Variable]
    blocks = blocks_of(recourse, values, np.arange(count), first)
    if has_integers(blocks) and not is_binary_where(first.program, linked_columns(blocks)):
        with watching(progress) as watch:
            written = written_variables(recourse.objective, *recourse.constraints)
            adapt = {v: list(values) for v in written if v.id not in shared}
            copies = Copies(_at_its_values(first_stage) + recourse, values, adapt)
            measure = risk or Expectation(), nominal, as_ambiguity(ambiguity)
            whole = solve_tree(copies, *measure, None, replace(settings, watch=watch))
        best = {v: each for v, each in whole.decisions.items() if v.id not in shared}
        return TwoStageResult(whole.certificate, history_table([], 1), whole.scenario_values, best)
    model = blocks[0].recourse
    units = Units.of(first, model, blocks[0].data)
    with watching(progress) as watch:
        found = run_benders(
            units.first_stage(first),
            [replace(block, recourse=units.recourse(block.recourse, first)) for block in blocks],
            own,
            (risk or Expectation()).in_units(units.money),
            nominal,
            as_ambiguity(ambiguity),
            replace(settings, watch=watch, scale=units.money),
            jobs,
            scheduler,
        )
    found = units.undone(found)
    if found.points is None:
        return TwoStageResult(found.certificate, found.history)
    parts = np.split(found.points.toarray(), np.cumsum([v.size for v in own])[:-1], axis=1)
    best = {
        v: part.reshape(count, *v.shape) * units.columns[model.columns[v.id]].reshape(v.shape)
        for v, part in zip(own, parts, strict=False)
    }
    return TwoStageResult(found.certificate, found.history, found.values, best)


def _at_its_values(first_stage: cp.Problem) -> cp.Problem:
    """The first stage sees no scenario, even of a parameter that it shares with the recourse."""
    objective, *rows = (
        rewritten(part, lambda node: at_value(node) if isinstance(node, cp.Parameter) else node)
        for part in (first_stage.objective, *first_stage.constraints)
    )
    return cp.Problem(objective, rows)

"""A network by Benders decomposition: one scenario's model, with parameters for what varies."""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.decomposition.benders.driver import run_benders
from robustsc.decomposition.two_stage import Block, FirstStage, blocks_of
from robustsc.network.data.graph.structure import Structure
from robustsc.network.formulation.conditions import Conditions
from robustsc.network.formulation.operations import Operations
from robustsc.network.formulation.problem import DesignProblem, Formulation
from robustsc.network.result.solution import Solution
from robustsc.solvers.core.settings import Settings

# A scenario's operations -> what is maximised, and its own parameters with their first values.
Objective = Callable[[Operations], tuple[cp.Expression, dict[cp.Parameter, float]]]


class _Parametric(Conditions):
    """
    Attributes
    ----------
    values
        Each parameter's value in each of the scenarios.
    """

    def __init__(self, structure: Structure, rows: Array) -> None:
        super().__init__(structure, rows)
        self.values: dict[cp.Parameter, Array] = {}

    @property
    def stated(self) -> Array:
        return self.rows[:1]

    def data(self, values: Array) -> Any:
        if (values == values[0]).all():
            return values[:1]
        parameter = cp.Parameter((1, *values.shape[1:]))
        self.values[parameter] = values[:, None]
        return parameter


def first_stage(
    formulation: Formulation, with_running_cost: bool = False, more: Sequence[cp.Variable] = ()
) -> FirstStage:
    """`Operations` pay the running cost, so only a method that has none asks for it here."""
    cost = formulation.cost + (formulation.decisions.running_cost if with_running_cost else 0)
    problem = cp.Problem(cp.Maximize(-cost), formulation.constraints)
    return FirstStage(problem, [*formulation.variables, *more])


def scenario_blocks(
    formulation: Formulation, first: FirstStage, objective: Objective | None = None
) -> tuple[list[Block], list[cp.Variable]]:
    """The blocks, and their variables of flows. The parameters of `objective` end their data."""
    structure, scenarios = formulation.structure, formulation.structure.scenarios
    # A distribution is no parameter, so scenarios with different ones get different models.
    shapes = np.where(structure.is_curved, structure.markets.demand.index, -1)
    kinds = {"demand": np.unique(shapes, axis=0, return_inverse=True)[1].ravel()[scenarios.pattern]}
    if structure.ambiguous is not None or objective is not None:
        # Prices multiply the variables of its counterpart, or the objective's own parameters.
        kinds["prices"] = scenarios.pattern
    kinds |= {str(k): terms.kind_of_scenario for k, terms in enumerate(formulation.terms)}
    blocks, flows = [], []
    for rows in pd.DataFrame(kinds).groupby(list(kinds)).indices.values():
        conditions = _Parametric(structure, rows)
        operations, constraints = formulation.operations(conditions)
        value, own = (operations.weighed[0], {}) if objective is None else objective(operations)
        values = {each: np.full((len(rows), *each.shape), start) for each, start in own.items()}
        model = cp.Problem(cp.Maximize(value), constraints)
        blocks += blocks_of(model, conditions.values | values, rows, first)
        flows.append(operations.levels)
    return blocks, flows


def solve_by_benders(
    problem: DesignProblem, settings: Settings, jobs: int, scheduler: Any
) -> Solution:
    scenarios, formulation = problem.structure.scenarios, Formulation(problem)
    first = first_stage(formulation)
    blocks, flows = scenario_blocks(formulation, first)
    found = run_benders(
        first,
        blocks,
        flows,
        problem.risk,
        scenarios.probability,
        problem.ambiguity,
        settings,
        jobs,
        scheduler,
    )
    return Solution(
        found.certificate,
        None if found.points is None else formulation.plan(found.points),
        found.history,
    )

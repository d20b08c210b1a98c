"""The two stages of a model as matrices, each compiled once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.solvers.core.certificate import Certificate
from robustsc.solvers.core.cones import Cones
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Affine, Curves, Rows
from robustsc.solvers.cvxpy_bridge.compiler import Compiled
from robustsc.solvers.cvxpy_bridge.expressions import NotUnderstoodError, parameters_in
from robustsc.solvers.cvxpy_bridge.leaves import assign, assigned, require_columns
from robustsc.solvers.cvxpy_bridge.parametric import Entries, Parametric, Range, varying
from robustsc.solvers.cvxpy_bridge.terms import curved_terms


class FirstStage:
    """The first stage, compiled to a linear or mixed-integer linear program.

    Attributes
    ----------
    program
        Always a minimisation.
    sign
        The factor, 1 or -1, that turns the objective of `program` into the user's.
    units
        The scaling factor of each column: a column times its unit is the user's value.
    """

    def __init__(self, problem: cp.Problem, variables: Sequence[cp.Variable]) -> None:
        self.variables = list({v.id: v for v in (*problem.variables(), *variables)}.values())
        if not self.variables:
            raise ValueError("the first stage has no variables; name them in first_stage_variables")
        for variable in self.variables:
            require_columns(variable)
        self.sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        # The zero terms give columns to the variables that occur only in the recourse.
        mentioned = problem.objective.expr + sum(0 * cp.sum(v) for v in self.variables)
        self.compiled = Compiled(
            cp.Problem(type(problem.objective)(mentioned), problem.constraints)
        )
        program, unit = self.compiled.program, self.compiled.unit
        if not program.is_linear or program.curves:
            raise NotUnderstoodError(
                "the first stage must be linear or mixed-integer linear", *curved_terms(problem)
            )
        self.program = replace(program, cost=unit * program.cost, offset=unit * program.offset)
        self.units = np.ones(program.size)

    def values(self) -> Array:
        """The variables' current values as a point of `program`, with zero in auxiliary columns."""
        x = np.zeros(self.program.size)
        for variable in self.variables:
            x[self.compiled.columns(variable)] = variable.value
        return x / self.units

    def set_values(self, x: Array | None) -> None:
        """Give the variables their values at the point `x` of `program`, or clear them for None."""
        assign(
            {
                variable: None if x is None else (self.units * x)[self.compiled.columns(variable)]
                for variable in self.variables
            }
        )


def require_stages(
    first: cp.Problem,
    recourse: cp.Problem,
    variables: Sequence[cp.Variable],
    varying: Sequence[cp.Parameter],
) -> None:
    """Refuse two problems that are not the stages of one model."""
    if isinstance(recourse.objective, cp.Maximize) != isinstance(first.objective, cp.Maximize):
        raise ValueError("both stages must minimise, or both maximise")
    held = {each.id for each in parameters_in(first, *variables)}
    for each in varying:
        if each.id in held:
            raise ValueError(
                f"the first stage holds {each.name()}, which is not known until after it. Move "
                "those terms and constraints to the recourse, or give it a parameter of its own"
            )


@dataclass(frozen=True)
class Recourse:
    """The second stage, as matrices.

    It minimises cost·y + first_stage_cost·x + offset subject to rows @ y ≤ limit − technology @ x.

    Here x is the first stage's columns and y the recourse's. The matrix of the rows is the same in
    every scenario. `limit`, `technology`, `cost`, `first_stage_cost` and `offset` are linear maps
    of a scenario's data vector, whose last entry is a one that carries the constant terms.

    Attributes
    ----------
    program
        Holds what no scenario changes: the matrix of the rows, bounds, integrality and curves
        (convex constraints that are approximated by tangents).
    first_stage_cost
        The cost coefficients of first-stage columns in the recourse's objective.
    columns
        By the id of each of the recourse's own cvxpy variables, its positions in y.
    """

    program: Program
    limit: sp.csr_array
    technology: Entries
    cost: sp.csr_array
    first_stage_cost: sp.csr_array
    offset: sp.csr_array
    columns: Mapping[int, Array]

    @classmethod
    def of(
        cls,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        first: FirstStage,
        ranges: Mapping[cp.Parameter, Range] | None = None,
    ) -> Self | None:
        """Compile the recourse problem, with the entries of `parameters` as its data.

        Returns None if the data multiply the recourse's own variables in its constraints, since the
        scenarios then share no matrix.
        """
        parametric = Parametric(problem, parameters, "the recourse problem", ranges)
        compiled, joint, entries = (
            parametric.compiled,
            parametric.compiled.program,
            parametric.entries,
        )
        shared = {variable.id for variable in first.variables}
        in_first = np.full(joint.size, -1)
        for variable in compiled.problem.variables():
            if variable.id in shared:
                in_first[compiled.columns(variable)] = first.compiled.columns(variable)
        y_columns, position = np.flatnonzero(in_first < 0), np.cumsum(in_first < 0) - 1
        if not y_columns.size:
            raise ValueError("the recourse problem has no variables of its own")
        if not joint.is_linear or parametric.varies_curvature:
            raise NotUnderstoodError(
                "the recourse problem must be linear; scenario_tree takes any convex one",
                *curved_terms(problem),
            )
        links = in_first[entries.columns] >= 0
        if varying(entries.values[~links]).any():
            return None

        def narrowed(part: Affine) -> Affine:
            return Affine(sp.csr_array(part.matrix[:, y_columns]), part.offset)

        matrix = sp.csr_array(joint.rows.matrix[:, y_columns])
        matrix.eliminate_zeros()
        program = Program(
            parametric.cost[y_columns][:, [-1]].toarray().ravel(),
            0.0,
            Rows(matrix, joint.rows.limit, joint.rows.equal),
            joint.lower[y_columns],
            joint.upper[y_columns],
            joint.integer[y_columns],
            Cones.none(len(y_columns)),
            curves=tuple(
                Curves(narrowed(c.argument), narrowed(c.weight), narrowed(c.height), c.tangent)
                for c in joint.curves
            ),
        )
        return cls(
            program,
            parametric.limit,
            Entries(entries.rows[links], in_first[entries.columns[links]], entries.values[links]),
            parametric.cost[y_columns],
            sp.csr_array(incidence(in_first, first.program.size).T @ parametric.cost),
            parametric.offset,
            {
                v.id: position[compiled.columns(v)]
                for v in compiled.problem.variables()
                if v.id not in shared
            },
        )

    @property
    def is_linked(self) -> Array:
        """Whether each first-stage column occurs in the recourse's rows or objective."""
        entries, occurs = self.technology, abs(self.first_stage_cost).sum(axis=1) > 0
        occurs[entries.columns[abs(entries.values).sum(axis=1) > 0]] = True
        return occurs

    def at(self, x: Array, data: Array) -> Program:
        """The recourse program for the first-stage plan `x`, in the scenario with these `data`."""
        program, limit = self.program, self.limit_at(x) @ data
        cost, offset = self.cost @ data, float(self.offset_at(x) @ data)
        return replace(program, cost=cost, offset=offset, rows=replace(program.rows, limit=limit))

    def limit_at(self, x: Array) -> sp.csr_array:
        """The right-hand side at the plan `x`, as a linear map of the data."""
        entries = self.technology
        places = entries.rows, np.arange(len(entries.rows))
        return (
            self.limit
            - sp.csr_array((x[entries.columns], places), (self.limit.shape[0], len(entries.rows)))
            @ entries.values
        )

    def offset_at(self, x: Array) -> Array:
        """The part of the objective that does not depend on y, as a linear map of the data."""
        return x @ self.first_stage_cost + self.offset.toarray().ravel()

    def technology_in(self, data: Array) -> sp.csr_array:
        """The technology matrix of the scenario with these `data`."""
        entries = self.technology
        return sp.csr_array(
            (entries.values @ data, (entries.rows, entries.columns)),
            (self.limit.shape[0], self.first_stage_cost.shape[0]),
        )


@dataclass(frozen=True)
class Block:
    """Scenarios that share a recourse model, with a row of data for each."""

    recourse: Recourse
    scenarios: Array
    data: Array


def blocks_of(
    problem: cp.Problem, values: Mapping[cp.Parameter, Array], scenarios: Array, first: FirstStage
) -> list[Block]:
    """Compile the recourse of all scenarios into blocks.

    One block holds them all if the data enter linearly and do not change the recourse's own matrix.
    Otherwise each scenario is compiled at its own values, into a block of its own.
    """
    columns = [np.reshape(each, (len(scenarios), -1), order="F") for each in values.values()]
    ranges = {parameter: (each.min(axis=0), each.max(axis=0)) for parameter, each in values.items()}
    try:
        if recourse := Recourse.of(problem, list(values), first, ranges):
            return [Block(recourse, scenarios, np.hstack([*columns, np.ones((len(scenarios), 1))]))]
    except NotUnderstoodError:
        if not values:
            raise
    blocks = []
    for k in range(len(scenarios)):
        with assigned({parameter: each[k] for parameter, each in values.items()}):
            blocks += blocks_of(problem, {}, scenarios[k : k + 1], first)
    return blocks


def are_alike(blocks: Sequence[Block]) -> bool:
    """Whether the recourses of all blocks have the same numbers of columns and rows.

    They can differ, because a term whose weight is zero in a scenario may be compiled without its
    auxiliary columns and rows.
    """
    programs = [block.recourse.program for block in blocks]
    return len({(each.size, len(each.rows)) for each in programs}) == 1


def has_integers(blocks: Sequence[Block]) -> bool:
    return any(block.recourse.program.integer.any() for block in blocks)


def linked_columns(blocks: Sequence[Block]) -> Array:
    """Whether each first-stage column occurs in the recourse of any block."""
    return np.logical_or.reduce([block.recourse.is_linked for block in blocks])


@dataclass(frozen=True)
class StagedSolution:
    """The result of a decomposition method, whose plan is in the first stage's variables.

    Attributes
    ----------
    values
        For each scenario, the total objective of both stages.
    points
        A row for each scenario, with the values of the recourse columns that were asked for.
    """

    certificate: Certificate
    history: pd.DataFrame
    values: Array | None = None
    points: sp.csr_array | None = None

    def times(self, factor: float) -> Self:
        """A copy with every objective and bound multiplied by a positive `factor`."""
        certificate, history = self.certificate, self.history.copy()
        history[["objective", "bound"]] *= factor
        objective, bound = (v and factor * v for v in (certificate.objective, certificate.bound))
        return replace(
            self,
            certificate=replace(certificate, objective=objective, bound=bound),
            history=history,
            values=None if self.values is None else factor * self.values,
        )

"""The two stages of a model as matrices, each compiled once."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.decomposition.scenario_models import scenario_models
from robustsc.solvers.core.certificate import Certificate
from robustsc.solvers.core.cones import Cones
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Affine, Curves, Rows
from robustsc.solvers.cvxpy_bridge.compiler import Compiled
from robustsc.solvers.cvxpy_bridge.expressions import NotUnderstoodError, parameters_in
from robustsc.solvers.cvxpy_bridge.leaves import assign, require_columns
from robustsc.solvers.cvxpy_bridge.parametric import (
    Entries,
    Parametric,
    ParametricProgram,
    Range,
    varying,
)
from robustsc.solvers.cvxpy_bridge.terms import curved_terms

_RECOURSE = "the recourse problem"


class FirstStageProgram:
    """A linear or mixed-integer linear first stage, which keeps the plan that it is given.

    Attributes
    ----------
    program
        Always a minimisation.
    sign
        The factor, 1 or -1, that turns the objective of `program` into the user's.
    units
        The scaling factor of each column: a column times its unit is the user's value.
    plan
        The user's value of each column, or None.
    """

    def __init__(self, program: Program, sign: int) -> None:
        self.program, self.sign, self.units = program, sign, np.ones(program.size)
        self.plan: Array | None = None

    def set_values(self, x: Array | None) -> None:
        """Take the point `x` of `program` as the plan."""
        self.plan = None if x is None else self.units * x


class FirstStage(FirstStageProgram):
    """The first stage of a cvxpy problem, whose variables receive the plan."""

    def __init__(self, problem: cp.Problem, variables: Sequence[cp.Variable]) -> None:
        self.variables = list({v.id: v for v in (*problem.variables(), *variables)}.values())
        if not self.variables:
            raise ValueError("the first stage has no variables; name them in first_stage_variables")
        for variable in self.variables:
            require_columns(variable)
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
        super().__init__(
            replace(program, cost=unit * program.cost, offset=unit * program.offset),
            -1 if isinstance(problem.objective, cp.Maximize) else 1,
        )

    def values(self) -> Array:
        """The variables' current values as a point of `program`, with zero in auxiliary columns."""
        x = np.zeros(self.program.size)
        for variable in self.variables:
            x[self.compiled.columns(variable)] = variable.value
        return x / self.units

    def set_values(self, x: Array | None) -> None:
        """Give the variables their values at the point `x` of `program`, or clear them for None."""
        super().set_values(x)
        plan, columns = self.plan, self.compiled.columns
        assign({each: None if plan is None else plan[columns(each)] for each in self.variables})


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
        parametric = Parametric(problem, parameters, _RECOURSE, ranges)
        in_first, columns = _places(parametric, first, problem)
        if varying(_own_entries(parametric.model, in_first).values).any():
            return None
        constant = 1.0 * (np.arange(width := parametric.cost.shape[1]) == width - 1)
        return cls.split(parametric.model, in_first, first.program.size, constant, columns)

    @classmethod
    def split(
        cls,
        joint: ParametricProgram,
        in_first: Array,
        first_size: int,
        data: Array,
        columns: Mapping[int, Array],
    ) -> Self:
        """The recourse in a linear model of both stages, with the matrix that it has at `data`.

        `in_first` gives each column's index in the first stage, or -1 for the recourse's own.
        """
        stated, y_columns = joint.program, np.flatnonzero(in_first < 0)

        def narrowed(part: Affine) -> Affine:
            return Affine(sp.csr_array(part.matrix[:, y_columns]), part.offset)

        entries, links = (
            _own_entries(joint, in_first),
            joint.entries[in_first[joint.entries.columns] >= 0],
        )
        places = entries.rows, np.searchsorted(y_columns, entries.columns)
        matrix = sp.csr_array((entries.values @ data, places), (len(stated.rows), len(y_columns)))
        matrix.eliminate_zeros()
        program = Program(
            joint.cost[y_columns][:, [-1]].toarray().ravel(),
            0.0,
            Rows(matrix, stated.rows.limit, stated.rows.equal),
            stated.lower[y_columns],
            stated.upper[y_columns],
            stated.integer[y_columns],
            Cones.none(len(y_columns)),
            curves=tuple(
                Curves(narrowed(c.argument), narrowed(c.weight), narrowed(c.height), c.tangent)
                for c in stated.curves
            ),
        )
        return cls(
            program,
            joint.limit,
            replace(links, columns=in_first[links.columns]),
            joint.cost[y_columns],
            sp.csr_array(incidence(in_first, first_size).T @ joint.cost),
            joint.offset,
            columns,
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
    """Compile the recourse of all scenarios, into a block for each matrix that it takes."""
    blocks: list[Block] = []
    for parametric, which, data in scenario_models(problem, values, len(scenarios), _RECOURSE):
        in_first, columns = _places(parametric, first, problem)
        blocks += blocks_in(
            parametric.model, in_first, first.program.size, columns, scenarios[which], data
        )
    return blocks


def blocks_in(
    joint: ParametricProgram,
    in_first: Array,
    first_size: int,
    columns: Mapping[int, Array],
    scenarios: Array,
    data: Array,
) -> Iterator[Block]:
    """A block for each matrix that the recourse in `joint` takes, as for `Recourse.split`."""
    entries = _own_entries(joint, in_first).values
    kinds = np.unique(data @ entries[varying(entries)].T, axis=0, return_inverse=True)[1].ravel()
    for rows in pd.Series(kinds).groupby(kinds).indices.values():
        recourse = Recourse.split(joint, in_first, first_size, data[rows[0]], columns)
        yield Block(recourse, scenarios[rows], data[rows])


def _places(
    parametric: Parametric, first: FirstStage, problem: cp.Problem
) -> tuple[Array, dict[int, Array]]:
    """Where the columns of a compiled recourse `problem` belong. Refuses one that is not linear.

    Returns each column's index in the first stage or -1, and by the id of each of the recourse's
    own variables, its positions among the recourse's columns.
    """
    compiled, shared = parametric.compiled, {variable.id for variable in first.variables}
    in_first = np.full(compiled.program.size, -1)
    for variable in compiled.problem.variables():
        if variable.id in shared:
            in_first[compiled.columns(variable)] = first.compiled.columns(variable)
    if (in_first >= 0).all():
        raise ValueError("the recourse problem has no variables of its own")
    if not compiled.program.is_linear or parametric.varies_curvature:
        raise NotUnderstoodError(
            "the recourse problem must be linear; scenario_tree takes any convex one",
            *curved_terms(problem),
        )
    position = np.cumsum(in_first < 0) - 1
    own = [v for v in compiled.problem.variables() if v.id not in shared]
    return in_first, {v.id: position[compiled.columns(v)] for v in own}


def _own_entries(joint: ParametricProgram, in_first: Array) -> Entries:
    return joint.entries[in_first[joint.entries.columns] < 0]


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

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
    """`program` is minimised, and its objective times `sign` is the user's.

    Its columns count in `units`.
    """

    def __init__(self, problem: cp.Problem, variables: Sequence[cp.Variable]) -> None:
        self.variables = list({v.id: v for v in (*problem.variables(), *variables)}.values())
        if not self.variables:
            raise ValueError("the first stage has no variables; name them in first_stage_variables")
        for variable in self.variables:
            require_columns(variable)
        self.sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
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
        """The columns that hold the variables' values, with zero in any others."""
        x = np.zeros(self.program.size)
        for variable in self.variables:
            x[self.compiled.columns(variable)] = variable.value
        return x / self.units

    def set_values(self, x: Array | None) -> None:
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
    """Minimise cost·y + carried·x subject to rows @ y ≤ limit − technology @ x.

    All but the matrix of `rows` are linear maps of a scenario's data, which ends in a one. x is the
    first stage's columns, and `columns` says where each of the model's variables is in y.
    """

    program: Program
    limit: sp.csr_array
    technology: Entries
    cost: sp.csr_array
    carried: sp.csr_array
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
        """None if the data multiply the recourse's own variables in its constraints."""
        parametric = Parametric(problem, parameters, "the recourse problem", ranges)
        compiled, whole, entries = (
            parametric.compiled,
            parametric.compiled.program,
            parametric.entries,
        )
        shared = {variable.id for variable in first.variables}
        in_first = np.full(whole.size, -1)
        for variable in compiled.problem.variables():
            if variable.id in shared:
                in_first[compiled.columns(variable)] = first.compiled.columns(variable)
        own, position = np.flatnonzero(in_first < 0), np.cumsum(in_first < 0) - 1
        if not own.size:
            raise ValueError("the recourse problem has no variables of its own")
        if not whole.is_linear or parametric.varies_curvature:
            raise NotUnderstoodError(
                "the recourse problem must be linear; scenario_tree takes any convex one",
                *curved_terms(problem),
            )
        links = in_first[entries.columns] >= 0
        if varying(entries.values[~links]).any():
            return None

        def narrowed(part: Affine) -> Affine:
            return Affine(sp.csr_array(part.matrix[:, own]), part.offset)

        matrix = sp.csr_array(whole.rows.matrix[:, own])
        matrix.eliminate_zeros()
        program = Program(
            parametric.cost[own][:, [-1]].toarray().ravel(),
            0.0,
            Rows(matrix, whole.rows.limit, whole.rows.equal),
            whole.lower[own],
            whole.upper[own],
            whole.integer[own],
            Cones.none(len(own)),
            curves=tuple(
                Curves(narrowed(c.argument), narrowed(c.weight), narrowed(c.height), c.tangent)
                for c in whole.curves
            ),
        )
        return cls(
            program,
            parametric.limit,
            Entries(entries.rows[links], in_first[entries.columns[links]], entries.values[links]),
            parametric.cost[own],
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
        """Whether each of the first stage's columns occurs in it."""
        entries, found = self.technology, abs(self.carried).sum(axis=1) > 0
        found[entries.columns[abs(entries.values).sum(axis=1) > 0]] = True
        return found

    def at(self, x: Array, data: Array) -> Program:
        """One scenario's program for one plan."""
        own, limit = self.program, self.limit_at(x) @ data
        cost, offset = self.cost @ data, float(self.offset_at(x) @ data)
        return replace(own, cost=cost, offset=offset, rows=replace(own.rows, limit=limit))

    def limit_at(self, x: Array) -> sp.csr_array:
        """The right-hand side, as a map of the data."""
        entries = self.technology
        places = entries.rows, np.arange(len(entries.rows))
        return (
            self.limit
            - sp.csr_array((x[entries.columns], places), (self.limit.shape[0], len(entries.rows)))
            @ entries.values
        )

    def offset_at(self, x: Array) -> Array:
        """The part of the objective that y has no say in, as a map of the data."""
        return x @ self.carried + self.offset.toarray().ravel()

    def technology_in(self, data: Array) -> sp.csr_array:
        entries = self.technology
        return sp.csr_array(
            (entries.values @ data, (entries.rows, entries.columns)),
            (self.limit.shape[0], self.carried.shape[0]),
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
    """One block if the data enter linearly and leave its own matrix alone, or one a scenario."""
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
    """Whether all have the same columns and rows. A weight of zero can take a term's away."""
    programs = [block.recourse.program for block in blocks]
    return len({(each.size, len(each.rows)) for each in programs}) == 1


def has_integers(blocks: Sequence[Block]) -> bool:
    return any(block.recourse.program.integer.any() for block in blocks)


def linked_columns(blocks: Sequence[Block]) -> Array:
    return np.logical_or.reduce([block.recourse.is_linked for block in blocks])


@dataclass(frozen=True)
class StagedSolution:
    """By scenario, `values` are the totals and `points` the kept variables' entries."""

    certificate: Certificate
    history: pd.DataFrame
    values: Array | None = None
    points: sp.csr_array | None = None

    def times(self, factor: float) -> Self:
        """With every objective and bound multiplied by a positive `factor`."""
        found, history = self.certificate, self.history.copy()
        history[["objective", "bound"]] *= factor
        objective, bound = (v and factor * v for v in (found.objective, found.bound))
        return replace(
            self,
            certificate=replace(found, objective=objective, bound=bound),
            history=history,
            values=None if self.values is None else factor * self.values,
        )

"""The deterministic equivalent, or extensive form, stacked from one compiled scenario's matrices.

Each column of each scenario has a label, and columns with equal labels are one column. That is how
scenarios share the decisions of a node of their tree. A row whose columns and data are the same in
several scenarios is stated once. Labels are 64-bit hashes, so that all of this is array arithmetic.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.solvers.core.cones import Cones
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Affine, Curves, Rows
from robustsc.solvers.cvxpy_bridge.parametric import Entries, ParametricProgram, varying

# pandas hashes zero to zero, so without this term a chain of zeros would equal a shorter chain.
_SALT = np.uint64(0x2545F4914F6CDD1D)


def hashed(values: Array, *names: Array | int) -> Array:
    """A label for each of `values`, which also differs wherever one of the `names` does."""
    labels = pd.util.hash_array(values.ravel()).reshape(values.shape)
    for name in names:
        labels = hashed(labels + np.asarray(name, dtype=np.uint64) + _SALT)
    return labels


@dataclass(frozen=True)
class Copies:
    """The copies of one compiled model for some `scenarios`.

    `data` and `labels` have a row for each scenario: its data vector, and its columns' labels.
    """

    model: ParametricProgram
    scenarios: Array
    data: Array
    labels: Array

    def row_labels(self, rows: Array) -> Array:
        """For each scenario, a label of each of `rows` that sums up its columns and its data."""
        by_column, by_datum, data_labels = self._dependencies
        return hashed((by_column[rows] @ self.labels.T + by_datum[rows] @ data_labels.T).T, rows)

    def with_auxiliaries_shared(self, is_auxiliary: Array) -> "Copies":
        """These copies, with each auxiliary column shared by the scenarios that agree on its value.

        cvxpy adds such columns for atoms like `cumsum` and `pos`. An equality whose other columns
        are labelled determines one. The rest fall into groups that share no constraint, and
        scenarios that agree on a group's constraints and costs can take the same values for it.
        """
        program, entries = self.model.program, self.model.entries
        is_equal = np.pad(program.rows.equal, (0, len(program.cones.slack)))
        # A coefficient that depends on the data may be zero in some scenario.
        may_define = is_equal[entries.rows] & ~varying(entries.values)
        # The open columns have the label zero, so that they add nothing to a row's.
        shared = replace(self, labels=np.where(is_auxiliary, np.uint64(0), self.labels))
        is_open = is_auxiliary.copy()
        while True:
            is_alone = np.bincount(entries.rows, is_open[entries.columns])[entries.rows] == 1
            if not (defining := may_define & is_alone & is_open[entries.columns]).any():
                break
            defined, first = np.unique(entries.columns[defining], return_index=True)
            shared.labels[:, defined] = shared.row_labels(entries.rows[defining][first])
            is_open[defined] = False
        if (rest := np.flatnonzero(is_open)).size:
            shared.labels[:, rest] = hashed(shared._group_labels(rest, self.labels), rest)
        return shared

    def _group_labels(self, columns: Array, unshared: Array) -> Array:
        """For each of `columns`, a label of all the constraints and costs of its group.

        A group with a square or a curve is not shared, so it takes in its `unshared` labels too.
        """
        model, (by_column, _, data_labels) = self.model, self._dependencies
        height, cone = len(model.program.rows), model.program.cones.cone_of_row
        by_constraint = incidence(np.append(np.arange(height), height + cone), by_column.shape[0]).T
        holds = by_constraint @ by_column[:, columns].astype(float)
        graph = sp.block_array([[None, holds.T], [holds, None]])
        count, group = connected_components(graph, directed=False)
        members, constraints = (incidence(each, count) for each in np.split(group, [len(columns)]))
        touching = _as_pattern(by_constraint.T @ constraints @ sp.diags_array(members.sum(axis=0)))
        rows = np.flatnonzero(np.diff(touching.indptr))
        is_curved = replace(model.program, cones=Cones.none(model.program.size)).is_nonlinear
        is_curved[model.curvature.columns] = True
        own = (_as_pattern(model.cost[columns]) @ data_labels.T).T
        own += unshared[:, columns] * is_curved[columns]
        sums = self.row_labels(rows) @ touching[rows] + own @ _as_pattern(members)
        return sums[:, group[: len(columns)]]

    @cached_property
    def _dependencies(self) -> tuple[sp.csr_array, sp.csr_array, Array]:
        """Which columns and which data each row holds, and a label for each scenario's data."""
        entries, limit = self.model.entries, self.model.limit
        by_row = incidence(entries.rows, limit.shape[0]).T
        return (
            _as_pattern(by_row @ incidence(entries.columns, self.model.program.size)),
            _as_pattern(by_row @ abs(entries.values) + abs(limit)),
            hashed(self.data + 0.0, np.arange(self.data.shape[1])),
        )


def _as_pattern(matrix: sp.sparray) -> sp.csr_array:
    return sp.csr_array(matrix != 0, dtype=np.uint64)


class DeterministicEquivalent:
    """The constraints of all scenarios in one program, and each scenario's cost.

    Attributes
    ----------
    columns
        For each of the given `Copies`, the program's index of each scenario's columns.
    costs
        The linear part of the cost of each of the `count` scenarios.
    """

    def __init__(self, parts: Sequence[Copies], count: int) -> None:
        numbers, labels = pd.factorize(np.concatenate([part.labels.ravel() for part in parts]))
        pieces = np.split(numbers, np.cumsum([part.labels.size for part in parts])[:-1])
        self.columns = [each.reshape(p.labels.shape) for each, p in zip(pieces, parts, strict=True)]
        width, placed = len(labels), list(zip(parts, self.columns, strict=True))
        lower, upper, integer = np.zeros(width), np.zeros(width), np.zeros(width, dtype=bool)
        offsets, rows, cones, curves, costs, squares = np.zeros(count), [], [], [], [], []
        for part, columns in placed:
            model, program = part.model, part.model.program
            lower[columns], upper[columns] = program.lower, program.upper
            integer[columns] = program.integer
            linear, conic = _constraints(part, columns, width)
            rows.append(linear)
            cones.append(conic)
            curves += [_curves(each, columns, width) for each in program.curves]
            offsets[part.scenarios] = (model.offset @ part.data.T).ravel()
            priced = np.flatnonzero(np.diff(model.cost.indptr))
            costs.append(_terms(Entries(priced, priced, model.cost[priced]), part, columns))
            squares.append(_terms(model.curvature, part, columns))
        scenario, column, _, value = map(np.concatenate, zip(*costs, strict=True))
        self.costs = Affine(sp.csr_array((value, (scenario, column)), (count, width)), offsets)
        self._squares = list(map(np.concatenate, zip(*squares, strict=True)))
        self._program = Program(
            np.zeros(width),
            0.0,
            Rows.stack(rows, width),
            lower,
            upper,
            integer,
            Cones.stack(cones),
            curves=tuple(curves),
        )

    def weighted(self, weights: Array) -> Program:
        """The program that minimises the scenarios' costs with these `weights`."""
        scenario, left, right, value = self._squares
        shape = self._program.size, self._program.size
        quadratic = sp.csc_array((weights[scenario] * value, (left, right)), shape)
        quadratic.eliminate_zeros()
        return replace(
            self._program,
            cost=weights @ self.costs.matrix,
            offset=float(weights @ self.costs.offset),
            quadratic=quadratic if quadratic.nnz else None,
        )

    def costs_at(self, x: Array) -> Array:
        scenario, left, right, value = self._squares
        return self.costs(x) + np.bincount(
            scenario, value * x[left] * x[right] / 2, len(self.costs)
        )


def _terms(entries: Entries, part: Copies, columns: Array) -> list[Array]:
    """The scenario, the two columns and the value of each copy of an objective's `entries`."""
    values = (entries.values @ part.data.T).T
    scenarios = np.broadcast_to(part.scenarios[:, None], values.shape)
    terms = scenarios, columns[:, entries.rows], columns[:, entries.columns], values
    return [each.ravel() for each in terms]


def _constraints(part: Copies, columns: Array, width: int) -> tuple[Rows, Cones]:
    """The distinct linear rows of all the copies, and all their cones."""
    entries, program, count = part.model.entries, part.model.program, len(part.scenarios)
    limits, height = (part.model.limit @ part.data.T).T, len(program.rows)
    is_kept = np.ones(limits.shape, dtype=bool)
    if count > 1:
        labels = part.row_labels(np.arange(height))
        is_kept[:, :height] = ~pd.Index(labels.ravel()).duplicated().reshape(labels.shape)
    number = is_kept.cumsum().reshape(is_kept.shape) - 1
    copy, entry = np.nonzero(is_kept[:, entries.rows])
    places = number[copy, entries.rows[entry]], columns[copy, entries.columns[entry]]
    values = (entries.values @ part.data.T)[entry, copy]
    matrix = sp.csr_array((values, places), (is_kept.sum(), width))
    matrix.eliminate_zeros()
    row, limit = np.nonzero(is_kept)[1], limits[is_kept]
    is_linear = row < height
    return (
        Rows(matrix[is_linear], limit[is_linear], program.rows.equal[row[is_linear]]),
        program.cones.repeated(count, Affine(-matrix[~is_linear], limit[~is_linear])),
    )


def _curves(curves: Curves, columns: Array, width: int) -> Curves:
    """The copies of `curves`, each of whose sides is a plain column."""

    def copied(side: Affine) -> Affine:
        matrix = incidence(columns[:, side.matrix.indices].ravel(), width)
        return Affine(matrix, np.zeros(matrix.shape[0]))

    def tangent(entries: Array, points: Array) -> tuple[Array, Array]:
        return curves.tangent(entries % len(curves), points)

    return Curves(copied(curves.argument), copied(curves.weight), copied(curves.height), tangent)

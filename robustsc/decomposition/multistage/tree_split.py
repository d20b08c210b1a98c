"""Splits a scenario tree into a trunk of shared decisions and a branch for each scenario."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.decomposition.two_stage import Block, Recourse
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Affine, Rows
from robustsc.solvers.cvxpy_bridge.parametric import Entries


@dataclass(frozen=True)
class TreeSplit:
    """The linear program of a scenario tree, split into a trunk and branches for nested Benders.

    Attributes
    ----------
    first
        The first stage's program.
    trunk
        The rows that belong to no single scenario, without an objective. Its columns are the first
        stage's, followed by the shared ones.
    costs
        Each scenario's cost on the trunk's columns.
    branches
        A subproblem for each scenario that has columns of its own, with the trunk as its first
        stage. Branches that differ only in their right-hand sides and their coefficients on the
        trunk's columns are in one block.
    scenarios
        The scenario of each branch.
    shared, branch_columns
        The positions among the tree's columns of the shared columns, and of each branch's.
    width
        The number of the tree's columns.
    """

    first: Program
    trunk: Program
    costs: Affine
    branches: list[Block]
    scenarios: Array
    shared: Array
    branch_columns: list[Array]
    width: int

    @classmethod
    def of(cls, first: Program, tree: Recourse, is_shared: Array) -> Self:
        """Split `tree`, with the columns marked in `is_shared` in the trunk.

        `tree` is the recourse of all scenarios together, and has no curves. Its data vector holds
        the weight of each scenario's cost.
        """
        tree_program, count = tree.program, tree.cost.shape[1] - 1
        constant = np.append(np.zeros(count), 1)
        matrix, limit, equal = (
            tree_program.rows.matrix,
            tree.limit @ constant,
            tree_program.rows.equal,
        )
        owner, row_owner = _owners(matrix, tree.cost[:, :count], is_shared)
        shared = np.flatnonzero(owner < 0)
        links = sp.hstack([tree.technology_in(constant), matrix[:, shared]], format="csr")
        trunk = Program.linear(
            np.zeros(links.shape[1]),
            _distinct(Rows(links, limit, equal)[row_owner < 0]),
            np.append(first.lower, tree_program.lower[shared]),
            np.append(first.upper, tree_program.upper[shared]),
        )
        on_trunk = sp.csr_array(sp.vstack([tree.first_stage_cost, tree.cost[shared]])[:, :count].T)
        branches, scenarios = [], np.unique(owner[owner >= 0])
        places = [np.flatnonzero(owner == scenario) for scenario in scenarios]
        for number, (scenario, branch_columns) in enumerate(zip(scenarios, places, strict=True)):
            rows, zeros = row_owner == scenario, np.zeros(trunk.size)
            both = sp.hstack([links[rows], matrix[rows][:, branch_columns]], format="csr")
            program = Program.linear(
                np.append(zeros, tree.cost[branch_columns][:, [scenario]].toarray()),
                Rows(both, limit[rows], equal[rows]),
                np.append(zeros, tree_program.lower[branch_columns]),
                np.append(zeros, tree_program.upper[branch_columns]),
            )
            branches.append(block_of(program, trunk.size, number))
        costs = Affine(on_trunk, tree.offset.toarray().ravel()[:count])
        return cls(
            first, trunk, costs, _by_kind(branches), scenarios, shared, places, tree_program.size
        )


def block_of(program: Program, first: int, scenario: int = 0) -> Block:
    """`program` as a block of one scenario, whose first stage is its leading `first` columns."""
    rows, entries = program.rows, program.rows.matrix[:, :first].tocoo()
    is_recourse = np.arange(program.size) >= first
    recourse_program = replace(program.within(is_recourse, np.zeros(program.size)), offset=0.0)
    limit, values, cost, first_stage_cost, offset = (
        sp.csr_array(np.reshape(each, (-1, 1)))
        for each in (
            rows.limit,
            entries.data,
            *np.split(program.cost, [first])[::-1],
            program.offset,
        )
    )
    technology = Entries(entries.row, entries.col, values)
    recourse = Recourse(recourse_program, limit, technology, cost, first_stage_cost, offset, {})
    return Block(recourse, np.array([scenario]), np.ones((1, 1)))


def _by_kind(branches: list[Block]) -> list[Block]:
    """Merge into one block the branches that have the same matrix, costs and bounds."""
    kinds: dict[tuple[bytes, ...], list[Block]] = {}
    for branch in branches:
        program, matrix = branch.recourse.program, branch.recourse.program.rows.matrix
        parts = matrix.indptr, matrix.indices, matrix.data, program.rows.equal
        key = tuple(p.tobytes() for p in (*parts, program.cost, program.lower, program.upper))
        kinds.setdefault(key, []).append(branch)
    return [_joined(kind) for kind in kinds.values()]


def _joined(kind: list[Block]) -> Block:
    """One block for branches that differ only in their limits and technology matrices.

    A branch's data vector is a unit vector that selects its own entries, followed by a one. No
    branch has a cost on the trunk's columns.
    """
    template, count = kind[0].recourse, len(kind)
    links = [branch.recourse.technology for branch in kind]
    rows, columns = (np.concatenate([getattr(e, a) for e in links]) for a in ("rows", "columns"))
    width = template.first_stage_cost.shape[0]
    places, place = np.unique(rows.astype(int) * width + columns, return_inverse=True)
    none = sp.csr_array((0, 1))
    values = incidence(place, len(places)).T @ sp.block_diag([*(e.values for e in links), none])
    limits = [branch.recourse.limit for branch in kind]
    constant = sp.eye_array(1, count + 1, k=count, format="csr")
    recourse = Recourse(
        template.program,
        sp.hstack([*limits, 0 * template.limit], format="csr"),
        Entries(places // width, places % width, sp.csr_array(values)),
        template.cost @ constant,
        template.first_stage_cost @ constant,
        template.offset @ constant,
        {},
    )
    scenarios = np.concatenate([branch.scenarios for branch in kind])
    return Block(recourse, scenarios, np.hstack([np.eye(count), np.ones((count, 1))]))


def _owners(matrix: sp.csr_array, costs: sp.csr_array, is_shared: Array) -> list[Array]:
    """Two arrays: the scenario that owns each column, and each row, with -1 for the trunk.

    Without the shared columns, the matrix falls into connected components. A component belongs to
    the scenario whose cost depends on it, or to the trunk if no scenario's does or several do.
    """
    unshared = sp.csr_array(matrix @ sp.diags_array(1.0 * ~is_shared))
    unshared.eliminate_zeros()
    parts, part = connected_components(
        sp.block_array([[None, unshared.T], [unshared, None]]), directed=False
    )
    pays = sp.coo_array(incidence(part[: len(is_shared)], parts).T @ abs(costs))
    pays.eliminate_zeros()
    owner = np.full(parts, -1)
    owner[pays.row] = np.where(np.bincount(pays.row)[pays.row] == 1, pays.col, -1)
    owner[part[np.flatnonzero(is_shared)]] = -1
    return np.split(owner[part], [len(is_shared)])


def _distinct(rows: Rows) -> Rows:
    """`rows` without duplicates, since each scenario repeats the rows of shared decisions."""
    matrix, first = rows.matrix, dict[tuple[bytes, bytes, float, bool], int]()
    matrix.sort_indices()
    for k, (start, end) in enumerate(zip(matrix.indptr, matrix.indptr[1:], strict=False)):
        entries = matrix.indices[start:end].tobytes(), matrix.data[start:end].tobytes()
        first.setdefault((*entries, rows.limit[k], rows.equal[k]), k)
    return rows[np.array(list(first.values()), dtype=int)]

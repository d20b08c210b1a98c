"""A tree of scenarios as a trunk, which several of them share, and a branch for each."""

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
    """
    Attributes
    ----------
    trunk
        Without an objective. Its columns are the first stage's, and then the shared ones.
    costs
        Each scenario's cost on the trunk.
    branches, scenarios
        For the scenarios that have columns of their own. Their first stage is the trunk, and those
        that differ only in their right-hand sides are in one block.
    shared, own
        Where the shared columns, and those of each branch, are among the tree's `width`.
    """

    first: Program
    trunk: Program
    costs: Affine
    branches: list[Block]
    scenarios: Array
    shared: Array
    own: list[Array]
    width: int

    @classmethod
    def of(cls, first: Program, tree: Recourse, is_shared: Array) -> Self:
        """The data of `tree` are the weights of the scenarios' costs. It has no curves."""
        whole, count = tree.program, tree.cost.shape[1] - 1
        constant = np.append(np.zeros(count), 1)
        matrix, limit, equal = whole.rows.matrix, tree.limit @ constant, whole.rows.equal
        owner, row_owner = _owners(matrix, tree.cost[:, :count], is_shared)
        shared = np.flatnonzero(owner < 0)
        links = sp.hstack([tree.technology_in(constant), matrix[:, shared]], format="csr")
        trunk = Program.linear(
            np.zeros(links.shape[1]),
            _distinct(Rows(links, limit, equal)[row_owner < 0]),
            np.append(first.lower, whole.lower[shared]),
            np.append(first.upper, whole.upper[shared]),
        )
        on_trunk = sp.csr_array(sp.vstack([tree.carried, tree.cost[shared]])[:, :count].T)
        branches, scenarios = [], np.unique(owner[owner >= 0])
        places = [np.flatnonzero(owner == scenario) for scenario in scenarios]
        for number, (scenario, own) in enumerate(zip(scenarios, places, strict=True)):
            rows, free = row_owner == scenario, np.zeros(trunk.size)
            both = sp.hstack([links[rows], matrix[rows][:, own]], format="csr")
            program = Program.linear(
                np.append(free, tree.cost[own][:, [scenario]].toarray()),
                Rows(both, limit[rows], equal[rows]),
                np.append(free, whole.lower[own]),
                np.append(free, whole.upper[own]),
            )
            branches.append(block_of(program, trunk.size, number))
        costs = Affine(on_trunk, tree.offset.toarray().ravel()[:count])
        return cls(first, trunk, costs, _by_kind(branches), scenarios, shared, places, whole.size)


def block_of(program: Program, first: int, scenario: int = 0) -> Block:
    """`program` as the recourse of its `first` columns."""
    rows, entries = program.rows, program.rows.matrix[:, :first].tocoo()
    is_own = np.arange(program.size) >= first
    own = replace(program.within(is_own, np.zeros(program.size)), offset=0.0)
    limit, values, cost, carried, offset = (
        sp.csr_array(np.reshape(each, (-1, 1)))
        for each in (
            rows.limit,
            entries.data,
            *np.split(program.cost, [first])[::-1],
            program.offset,
        )
    )
    technology = Entries(entries.row, entries.col, values)
    recourse = Recourse(own, limit, technology, cost, carried, offset, {})
    return Block(recourse, np.array([scenario]), np.ones((1, 1)))


def _by_kind(branches: list[Block]) -> list[Block]:
    kinds: dict[tuple[bytes, ...], list[Block]] = {}
    for branch in branches:
        program, matrix = branch.recourse.program, branch.recourse.program.rows.matrix
        parts = matrix.indptr, matrix.indices, matrix.data, program.rows.equal
        key = tuple(p.tobytes() for p in (*parts, program.cost, program.lower, program.upper))
        kinds.setdefault(key, []).append(branch)
    return [_joined(kind) for kind in kinds.values()]


def _joined(kind: list[Block]) -> Block:
    """A branch's data say which of them it is. None has a cost on the trunk."""
    own, count = kind[0].recourse, len(kind)
    links = [branch.recourse.technology for branch in kind]
    rows, columns = (np.concatenate([getattr(e, a) for e in links]) for a in ("rows", "columns"))
    width = own.carried.shape[0]
    places, place = np.unique(rows.astype(int) * width + columns, return_inverse=True)
    none = sp.csr_array((0, 1))
    values = incidence(place, len(places)).T @ sp.block_diag([*(e.values for e in links), none])
    limits = [branch.recourse.limit for branch in kind]
    constant = sp.eye_array(1, count + 1, k=count, format="csr")
    recourse = Recourse(
        own.program,
        sp.hstack([*limits, 0 * own.limit], format="csr"),
        Entries(places // width, places % width, sp.csr_array(values)),
        own.cost @ constant,
        own.carried @ constant,
        own.offset @ constant,
        {},
    )
    scenarios = np.concatenate([branch.scenarios for branch in kind])
    return Block(recourse, scenarios, np.hstack([np.eye(count), np.ones((count, 1))]))


def _owners(matrix: sp.csr_array, costs: sp.csr_array, is_shared: Array) -> list[Array]:
    """The scenario of each column and of each row, or -1.

    Without the shared columns, the rest falls apart. A part belongs to the scenario that pays for
    it, unless none does or several do.
    """
    own = sp.csr_array(matrix @ sp.diags_array(1.0 * ~is_shared))
    own.eliminate_zeros()
    parts, part = connected_components(sp.block_array([[None, own.T], [own, None]]), directed=False)
    pays = sp.coo_array(incidence(part[: len(is_shared)], parts).T @ abs(costs))
    pays.eliminate_zeros()
    owner = np.full(parts, -1)
    owner[pays.row] = np.where(np.bincount(pays.row)[pays.row] == 1, pays.col, -1)
    owner[part[np.flatnonzero(is_shared)]] = -1
    return np.split(owner[part], [len(is_shared)])


def _distinct(rows: Rows) -> Rows:
    """Scenarios repeat the rows of what they share."""
    matrix, first = rows.matrix, dict[tuple[bytes, bytes, float, bool], int]()
    matrix.sort_indices()
    for k, (start, end) in enumerate(zip(matrix.indptr, matrix.indptr[1:], strict=False)):
        entries = matrix.indices[start:end].tobytes(), matrix.data[start:end].tobytes()
        first.setdefault((*entries, rows.limit[k], rows.equal[k]), k)
    return rows[np.array(list(first.values()), dtype=int)]

"""The nodes of a scenario tree: which scenarios each decision cannot tell apart."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._arrays import spans
from robustsc._checks import Array
from robustsc.decomposition.scenarios import Observer, ScenarioData, groups
from robustsc.solvers.cvxpy_bridge.atoms import Role, role_of
from robustsc.solvers.cvxpy_bridge.evaluation import value_of
from robustsc.solvers.cvxpy_bridge.expressions import written_nodes, written_variables
from robustsc.solvers.cvxpy_bridge.leaves import Auxiliary, assigned
from robustsc.solvers.cvxpy_bridge.reader import read

# Independently sampled paths form no tree, and are refused because a decision could infer the
# future from them. They may share some history by chance, so they are recognised by two signs.
# There are at least `_MANY_PATHS` paths, most of them alone at their node at some stage.
# The data that are still unseen at that stage take more than `_FEW_VALUES` different values.
_MANY_PATHS, _FEW_VALUES = 8, 4
_NO_TREE = (
    "the scenarios share no history when {} is decided, so it could tell all that comes later. "
    "Give a tree, in which each history goes on in several ways: itertools.product of a few "
    "outcomes for each stage makes one. If the whole path is known by then, let adapt name it all"
)


def nodes_of(
    problem: cp.Problem, scenarios: ScenarioData, adapt: Mapping[Any, Any]
) -> dict[int, Array]:
    """By variable id, the tree node that decides each entry (column) in each scenario (row).

    A variable that a reformulation has added is left out unless `adapt` names it. Raises
    `ValueError` if `adapt` is malformed, or if the scenarios form no tree.
    """
    problem, observer = (
        read(problem, scenarios.values, in_settings=True),
        Observer(scenarios.values),
    )
    variables, count = written_variables(problem), len(scenarios)
    nodes = {v.id: np.full((count, v.size), -1) for v in variables}
    distinct, stages = np.unique(scenarios.paths, return_index=True)[1], []
    for decided, known in adapt.items():
        variable, entries = _entries_of(decided)
        if variable.id not in nodes:
            raise ValueError(f"the problem does not use {variable.name()}")
        if (nodes[variable.id][:, entries] >= 0).any():
            raise ValueError("adapt names an entry twice; give it one list of what it may see")
        seen = list(known) if isinstance(known, list | tuple) else [known]
        for each in seen:
            is_data = isinstance(each, cp.Expression) and not each.variables()
            if not is_data or (each.size and not observer.holds_data(each)):
                raise ValueError(f"{decided} must adapt to the scenarios' parameters, not {each}")
        seen = [each for each in seen if each.size]
        node = groups(np.hstack([np.zeros((count, 1)), *map(observer.signals, seen)]))
        nodes[variable.id][:, entries] = node[:, None]
        stages += [(decided, seen, node[distinct])] if node.any() else []
    # In a fan, every adaptive decision already sees enough to identify its path.
    is_fan = all(_alone(node).all() for _, _, node in stages)
    for decided, seen, node in stages:
        if is_fan or (len(node) >= _MANY_PATHS and _alone(node).mean() > 0.5):
            unseen, shown = (each[distinct] for each in observer.unseen(seen, problem))
            if unseen.size and (is_fan or _look_drawn(unseen[_alone(node)], shown[_alone(node)])):
                raise ValueError(_NO_TREE.format(decided))
    return {
        v.id: nodes[v.id].clip(min=0)
        for v in variables
        if not isinstance(v, Auxiliary) or (nodes[v.id] >= 0).any()
    }


def _alone(node: Array) -> Array:
    """Whether each path is the only one at its node."""
    return np.bincount(node)[node] == 1


def _look_drawn(unseen: Array, shown: Array) -> bool:
    """Whether paths look sampled: `unseen` data take many values, not linear in those `shown`.

    That a path is the only one at its node does not show that it was sampled, because a proper tree
    may end without branching, as when an outage lasts a known time or a demand stays constant.
    """
    is_varied = np.count_nonzero(np.diff(np.sort(unseen, axis=0), axis=0), axis=0) >= _FEW_VALUES
    history = np.column_stack([shown - shown[0], np.ones(len(shown))])
    if np.linalg.matrix_rank(history) == len(history):
        return bool(is_varied.any())
    return not spans(sp.csr_array(history.T), sp.csr_array(unseen[:, is_varied].T)).all()


def _entries_of(decided: Any) -> tuple[cp.Variable, Array]:
    """The variable of which `decided` is a slice, and the positions of its entries."""
    nodes = written_nodes(decided) if isinstance(decided, cp.Expression) else []
    selected = [node for node in nodes if role_of(node) is not Role.SELECTION]
    if len(selected) != 1 or not isinstance(selected[0], cp.Variable):
        raise ValueError(f"{decided} is neither a variable of the problem nor some of its entries")
    (variable,) = decided.variables()
    with assigned({variable: 1.0 + np.arange(variable.size).reshape(variable.shape)}):
        places = value_of(decided).ravel().astype(int)
    return variable, places[places > 0] - 1

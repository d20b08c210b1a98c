"""The extensive form of a model with any number of stages, over a tree of scenarios.

The user's model is copied for each scenario. Scenarios that a decision cannot tell apart share that
decision, which enforces nonanticipativity.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._arrays import spans
from robustsc._checks import Array
from robustsc.decomposition.last_check import checked_in_scenarios
from robustsc.decomposition.scenarios import Observer, ScenarioData
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import PRECISION
from robustsc.solvers.cvxpy_bridge.atoms import Role, role_of
from robustsc.solvers.cvxpy_bridge.evaluation import value_of
from robustsc.solvers.cvxpy_bridge.expressions import (
    NotUnderstoodError,
    parameters_in,
    rewritten,
    written_nodes,
    written_variables,
)
from robustsc.solvers.cvxpy_bridge.leaves import (
    Auxiliary,
    CurvePoints,
    as_written,
    assign,
    assigned,
    clear,
    value_or_nearest_zero,
    values_of,
)
from robustsc.solvers.cvxpy_bridge.reader import read
from robustsc.solvers.dispatch import solve_problem
from robustsc.solvers.user_models import ModelResult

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


@dataclass(frozen=True, eq=False)
class TreeResult(ModelResult):
    """The result of `scenario_tree`. The variables hold the decisions of the likeliest scenario.

    Attributes
    ----------
    decisions
        By variable, its value in each scenario, along the first axis.
    """

    decisions: Mapping[cp.Variable, Array] = field(default_factory=dict, repr=False)


class ScenarioCopies:
    """The extensive form of a problem, as cvxpy constraints and expressions.

    Attributes
    ----------
    sign
        1 if the problem maximises, and -1 if it minimises.
    profits
        For each scenario, `sign` times the objective.
    constraints
        The constraints of all scenarios, and the nonanticipativity constraints.
    """

    def __init__(
        self, problem: cp.Problem, values: Mapping[cp.Parameter, Array], adapt: Mapping[Any, Any]
    ) -> None:
        self._values = {parameter.id: each for parameter, each in values.items()}
        problem = read(problem, values, in_settings=True)
        self.count = len(next(iter(values.values())))
        self.sign = 1 if isinstance(problem.objective, cp.Maximize) else -1
        self._variables = written_variables(problem.objective, *problem.constraints)
        for each in self._variables:
            _require_plain(each)
        self._nodes = self._nodes_of(adapt, Observer(values), problem)
        self.constraints: list[cp.Constraint] = []
        self._copies = {each.id: self._copies_of(each) for each in self._variables}
        for constraint in problem.constraints:
            first, _ = self._alike(constraint)
            self.constraints += [self._in_scenario(constraint, k) for k in first]
        first, group = self._alike(profit := self.sign * cp.sum(problem.objective.expr))
        self.profits = cp.hstack([self._in_scenario(profit, k) for k in first])[group]

    def first_stage_fixed(self) -> list[cp.Constraint]:
        """Constraints that fix the here-and-now decisions at their current values."""
        flat = [
            (cp.vec(self._copies[v.id][0], order="C"), self._is_now(v)) for v in self._variables
        ]
        return [
            entries[is_now] == entries.value[is_now]
            for entries, is_now in flat
            if is_now.any() and entries.value is not None
        ]

    def decisions(self) -> dict[cp.Variable, Array]:
        """Each of the user's variables, with its value in each scenario along the first axis."""
        return {
            as_written(v): np.array([value_or_nearest_zero(each) for each in self._copies[v.id]])
            for v in self._variables
        }

    def _is_now(self, variable: cp.Variable) -> Array:
        """Whether each entry of `variable` is decided here and now, alike in all scenarios."""
        return np.count_nonzero(self._nodes[variable.id], axis=0) == 0

    def _nodes_of(
        self, adapt: Mapping[Any, Any], observer: Observer, problem: cp.Problem
    ) -> dict[int, Array]:
        """By variable id, the tree node that decides each entry (column) in each scenario (row).

        Raises `ValueError` if `adapt` is malformed, or if the scenarios form no tree.
        """
        nodes = {v.id: np.full((self.count, v.size), -1) for v in self._variables}
        paths, stages = _groups(observer.table), []
        for variable in self._variables:
            if isinstance(variable, Auxiliary):
                nodes[variable.id][:] = paths[1][:, None]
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
                    raise ValueError(
                        f"{decided} must adapt to the scenarios' parameters, not {each}"
                    )
            seen = [each for each in seen if each.size]
            signals = [np.zeros((self.count, 1)), *map(observer.signals, seen)]
            node = _groups(np.hstack(signals))[1]
            nodes[variable.id][:, entries] = node[:, None]
            stages += [(decided, seen, node[paths[0]])] if node.any() else []
        # In a fan, every adaptive decision already sees enough to identify its path.
        is_fan = all(_alone(node).all() for _, _, node in stages)
        for decided, seen, node in stages:
            if is_fan or (len(node) >= _MANY_PATHS and _alone(node).mean() > 0.5):
                unseen, shown = (each[paths[0]] for each in observer.unseen(seen, problem))
                if unseen.size and (
                    is_fan or _look_drawn(unseen[_alone(node)], shown[_alone(node)])
                ):
                    raise ValueError(_NO_TREE.format(decided))
        return {key: each.clip(min=0) for key, each in nodes.items()}

    def _copies_of(self, variable: cp.Variable) -> list[cp.Variable]:
        """The copy of `variable` for each scenario.

        Scenarios share a copy if they are at the same node for every entry. Entries that are
        decided sooner than the rest are tied across copies by nonanticipativity constraints.
        """
        first, group = _groups(self._nodes[variable.id])
        copies, nodes = [_like(variable) for _ in first], self._nodes[variable.id][first]
        places = np.arange(nodes.size)
        leader, entry_group = _groups(np.column_stack([nodes.ravel(), places % variable.size]))
        if (tied := np.flatnonzero(leader[entry_group] != places)).size:
            flat = cp.hstack([cp.vec(each, order="C") for each in copies])
            self.constraints.append(flat[tied] == flat[leader[entry_group][tied]])
        return [copies[k] for k in group]

    def _data(self, part: Any) -> list[Array]:
        return [self._values[p.id] for p in parameters_in(part) if p.id in self._values]

    def _alike(self, part: Any) -> tuple[Array, Array]:
        """Group the scenarios in which a constraint or expression has the same data and variables.

        Returns the first scenario of each group, and each scenario's group.
        """
        keys = [each.reshape(self.count, -1) for each in self._data(part)]
        keys += [self._nodes[each.id] for each in written_variables(part)]
        return _groups(np.hstack([np.zeros((self.count, 1)), *keys]))

    def _in_scenario(self, part: Any, k: int) -> Any:
        """A constraint or profit with the data and the variables of scenario `k` put in."""

        def replace(node: Any) -> Any:
            if isinstance(node, cp.Parameter):
                return cp.Constant(self._values[node.id][k])
            if isinstance(node, cp.Variable):
                # A variable without copies is internal to an uncertainty set or a risk measure, so
                # each copy of the expression gets a new one.
                return self._copies[node.id][k] if node.id in self._copies else _like(node)
            return node

        if not (copied := rewritten(part, replace)).is_dcp() or (
            isinstance(copied, cp.Expression) and not copied.is_concave()
        ):
            raise NotUnderstoodError("the model must be convex in each scenario", part)
        return copied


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


def _groups(rows: Array) -> tuple[Array, Array]:
    """The index of the first row in each group of equal rows, and the group of each row."""
    _, first, group = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return first, group.ravel()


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


def _require_plain(variable: cp.Variable) -> None:
    if variable.sparse_idx is not None or variable.attributes["diag"] or variable.is_complex():
        raise ValueError(
            f"{variable.name()} must be dense and real; write its zeros as constraints"
        )


def _like(variable: cp.Variable) -> cp.Variable:
    """A new variable with the shape and attributes of `variable`."""
    if isinstance(variable, CurvePoints):
        return CurvePoints(variable.size // 3, variable.tangent)
    return cp.Variable(variable.shape, **variable.attributes)


def solve_tree(
    problem: cp.Problem,
    scenarios: ScenarioData,
    adapt: Mapping[Any, Any],
    solver: str | None,
    settings: Settings,
) -> TreeResult:
    """Build and solve the extensive form, and check its decisions in the user's own model."""
    started, copies = time.perf_counter(), ScenarioCopies(problem, scenarios.values, adapt)
    risk, nominal, ambiguity = scenarios.risk, scenarios.probabilities, scenarios.ambiguity
    measure = risk.of(copies.profits, nominal, ambiguity)
    goal = cp.Maximize(measure) if copies.sign > 0 else cp.Minimize(-measure)
    clear(problem)
    certificate = solve_problem(cp.Problem(goal, copies.constraints), solver, settings)
    all_have_weight = risk.is_linear and ambiguity.is_point and nominal.min() > 1e-3
    if certificate.has_plan and risk.is_monotone and not all_have_weight:
        _improve_every_scenario(copies, measure, solver, settings)
    seconds = time.perf_counter() - started
    certificate = replace(
        certificate, method=f"extensive form, {certificate.method}", seconds=seconds
    )
    if not certificate.has_plan:
        return TreeResult(certificate)
    decisions, values = copies.decisions(), copies.sign * value_of(copies.profits)
    measured = partial(scenarios.measured, sign=copies.sign)
    certificate, values = checked_in_scenarios(
        certificate, problem, scenarios.values | decisions, values, measured, settings.gap
    )
    if not certificate.has_plan:
        return TreeResult(certificate)
    assign({variable: each[nominal.argmax()] for variable, each in decisions.items()})
    decisions = {v: each for v, each in decisions.items() if not isinstance(v, Auxiliary)}
    return TreeResult(certificate, decisions, scenario_values=values)


def _improve_every_scenario(
    copies: ScenarioCopies, measure: cp.Expression, solver: str | None, settings: Settings
) -> None:
    """Maximise the sum of all scenarios' profits, keeping the first stage and the measure's value.

    The first solve leaves later decisions arbitrary in scenarios to which the risk measure gives no
    weight. If this second solve fails, the variables keep the first one's values.
    """
    optimum, noise = float(value_of(measure)), 1e-9 * float(abs(value_of(copies.profits)).max())
    rows = [*copies.constraints, *copies.first_stage_fixed(), measure >= optimum]
    better = cp.Problem(cp.Maximize(cp.sum(copies.profits)), rows)
    saved_values = values_of(better.variables())
    certificate = solve_problem(better, solver, settings.with_overtime())
    # The measure is checked again, because a violation within the solver's tolerance can lower it
    # by much when it is multiplied by a prohibitive cost.
    if not certificate.has_plan or value_of(measure) < optimum - PRECISION * abs(optimum) - noise:
        assign(saved_values)

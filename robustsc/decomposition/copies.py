"""A copy of a user's model for each scenario, in which those that look alike share decisions."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from robustsc._checks import Array, finite
from robustsc.solvers.expressions import (
    CurvePoints,
    at_value,
    rewritten,
    written_nodes,
    written_variables,
)

# Numbers that agree to so many binary digits are one observation, however each was worked out.
_DIGITS = 44


def parameters_of(given: Mapping[cp.Parameter, Any], problem: cp.Problem, what: str) -> list[Any]:
    present = {parameter.id for parameter in problem.parameters()}
    if not given or not all(isinstance(key, cp.Parameter) and key.id in present for key in given):
        raise ValueError(f"give a mapping whose keys are cvxpy parameters of the {what}")
    return list(given)


def scenario_values(
    given: Mapping[cp.Parameter, ArrayLike], problem: cp.Problem, what: str
) -> dict[cp.Parameter, Array]:
    """Checked to have one row for each scenario."""
    parameters = parameters_of(given, problem, what)
    values = {p: finite(f"the values of {p.name()}", given[p]) for p in parameters}
    count = max(each.shape[0] if each.ndim else 0 for each in values.values())
    for parameter, each in values.items():
        if each.shape != (count, *parameter.shape):
            raise ValueError(
                f"the values of {parameter.name()} have the shape {each.shape}, not "
                f"{(count, *parameter.shape)}"
            )
    return values


class Copies:
    """
    Attributes
    ----------
    profits
        For each scenario, `sign` times the objective.
    """

    def __init__(
        self, problem: cp.Problem, values: Mapping[cp.Parameter, Array], adapt: Mapping[Any, Any]
    ) -> None:
        self._values = {parameter.id: each for parameter, each in values.items()}
        self.count = len(next(iter(values.values())))
        self.sign = 1 if isinstance(problem.objective, cp.Maximize) else -1
        self._variables = written_variables(problem.objective, *problem.constraints)
        for each in self._variables:
            _require_plain(each)
        self._nodes = self._nodes_of(adapt)
        self.constraints: list[cp.Constraint] = []
        self._copies = {each.id: self._copies_of(each) for each in self._variables}
        for constraint in problem.constraints:
            first, _ = self._alike(constraint)
            self.constraints += [self._in_scenario(constraint, k) for k in first]
        first, group = self._alike(profit := self.sign * cp.sum(problem.objective.expr))
        self.profits = cp.hstack([self._in_scenario(profit, k) for k in first])[group]

    def first_stage_fixed(self) -> list[cp.Constraint]:
        """That what is decided now keeps its value."""
        flat = [
            (cp.vec(self._copies[v.id][0], order="C"), self._is_now(v)) for v in self._variables
        ]
        return [own[at] == own.value[at] for own, at in flat if at.any() and own.value is not None]

    def decisions(self) -> dict[cp.Variable, Array]:
        return {v: np.array([each.value for each in self._copies[v.id]]) for v in self._variables}

    def assign(self, decisions: Mapping[cp.Variable, Array]) -> None:
        for variable in self._variables:
            is_now = self._is_now(variable).reshape(variable.shape)
            variable.save_value(
                np.where(is_now, decisions[variable][0], np.nan) if decisions else None
            )

    def _is_now(self, variable: cp.Variable) -> Array:
        return np.count_nonzero(self._nodes[variable.id], axis=0) == 0

    def _nodes_of(self, adapt: Mapping[Any, Any]) -> dict[int, Array]:
        """For each variable, scenarios by entries: the node of the tree at which it is decided."""
        if not isinstance(adapt, Mapping):
            raise TypeError("adapt must map variables to the parameters that each may depend on")
        nodes = {v.id: np.full((self.count, v.size), -1) for v in self._variables}
        for decided, known in adapt.items():
            variable, entries = _entries_of(decided)
            if variable.id not in nodes:
                raise ValueError(f"the problem does not use {variable.name()}")
            if (nodes[variable.id][:, entries] >= 0).any():
                raise ValueError("adapt names an entry twice; give it one list of what it may see")
            seen = [np.zeros((self.count, 1))]
            for each in known if isinstance(known, list | tuple) else [known]:
                if (
                    not isinstance(each, cp.Expression)
                    or each.variables()
                    or (each.size and not self._data(each))
                ):
                    raise ValueError(
                        f"{decided} must adapt to the scenarios' parameters, not {each}"
                    )
                seen += [self._observed(each)] if each.size else []
            nodes[variable.id][:, entries] = _groups(np.hstack(seen))[1][:, None]
        return {key: each.clip(min=0) for key, each in nodes.items()}

    def _observed(self, expression: cp.Expression) -> Array:
        values = [self._in_scenario(expression, k).value for k in range(self.count)]
        digits, power = np.frexp(np.reshape(values, (self.count, -1)).astype(float))
        return np.ldexp(np.ldexp(digits, _DIGITS).round(), power - _DIGITS) + 0.0

    def _copies_of(self, variable: cp.Variable) -> list[cp.Variable]:
        """One for each scenario. Entries that are decided sooner than the rest are tied by rows."""
        first, group = _groups(self._nodes[variable.id])
        copies, nodes = [_like(variable) for _ in first], self._nodes[variable.id][first]
        places = np.arange(nodes.size)
        leader, own = _groups(np.column_stack([nodes.ravel(), places % variable.size]))
        if (tied := np.flatnonzero(leader[own] != places)).size:
            flat = cp.hstack([cp.vec(each, order="C") for each in copies])
            self.constraints.append(flat[tied] == flat[leader[own][tied]])
        return [copies[k] for k in group]

    def _data(self, part: Any) -> list[Array]:
        return [self._values[p.id] for p in part.parameters() if p.id in self._values]

    def _alike(self, part: Any) -> tuple[Array, Array]:
        """The scenarios in which a constraint or an expression is the same."""
        keys = [each.reshape(self.count, -1) for each in self._data(part)]
        keys += [self._nodes[each.id] for each in written_variables(part)]
        return _groups(np.hstack([np.zeros((self.count, 1)), *keys]))

    def _in_scenario(self, part: Any, k: int) -> Any:
        def replace(node: Any) -> Any:
            if isinstance(node, cp.Parameter):
                own = self._values.get(node.id)
                return at_value(node) if own is None else cp.Constant(own[k])
            if isinstance(node, cp.Variable):
                # The inner variables of a set or a measure belong to this copy alone.
                return self._copies[node.id][k] if node.id in self._copies else _like(node)
            return node

        found = rewritten(part, replace)
        if isinstance(found, cp.Constraint) and found is not part:
            # A copy keeps its original's id, by which cvxpy would take the two for one.
            found.constr_id = found.id = cp.Variable().id
        return found


def _groups(rows: Array) -> tuple[Array, Array]:
    """The first of each set of equal rows, and each row's set."""
    _, first, group = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return first, group.ravel()


def _entries_of(decided: Any) -> tuple[cp.Variable, Array]:
    """The variable of which `decided` is a slice, and the positions of its entries."""
    kinds = (
        {type(node).__name__ for node in written_nodes(decided)}
        if isinstance(decided, cp.Expression)
        else {""}
    )
    if kinds - {"Variable", "index", "special_index", "transpose", "reshape"}:
        raise ValueError(f"{decided} is neither a variable of the problem nor some of its entries")
    (variable,) = decided.variables()
    places = cp.Constant(np.arange(variable.size).reshape(variable.shape))
    found = rewritten(decided, lambda node: places if node is variable else node)
    return variable, np.ravel(found.value).astype(int)


def _require_plain(variable: cp.Variable) -> None:
    ends = [end for end in variable.bounds or () if isinstance(end, cp.Expression)]
    if any(end.parameters() for end in ends):
        raise ValueError(
            f"write the bounds of {variable.name()}, which are parameters, as constraints"
        )
    if variable.sparse_idx is not None or variable.attributes["diag"] or variable.is_complex():
        raise ValueError(
            f"{variable.name()} must be dense and real; write its zeros as constraints"
        )


def _like(variable: cp.Variable) -> cp.Variable:
    if isinstance(variable, CurvePoints):
        return CurvePoints(variable.size // 3, variable.tangent)
    return cp.Variable(variable.shape, **variable.attributes)

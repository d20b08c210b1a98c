"""A scenario's cvxpy model, compiled as few times as will serve all the scenarios."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.atoms import LINEAR, PRODUCTS, Role, role_of
from robustsc.solvers.cvxpy_bridge.evaluation import value_of
from robustsc.solvers.cvxpy_bridge.expressions import (
    NotUnderstoodError,
    parameters_in,
    rewritten,
    rewritten_problem,
)
from robustsc.solvers.cvxpy_bridge.leaves import assign
from robustsc.solvers.cvxpy_bridge.parametric import Parametric, stand_in
from robustsc.solvers.cvxpy_bridge.reader import read

_Values = Mapping[cp.Parameter, Array]


class ScenarioModel(NamedTuple):
    """A compiled model, the positions of the scenarios that it serves, and each one's data."""

    parametric: Parametric
    scenarios: Array
    data: Array


def scenario_models(
    problem: cp.Problem, values: _Values, count: int, what: str, settings: Settings | None = None
) -> list[ScenarioModel]:
    """Compile `problem`, which error messages call `what`, for `count` scenarios of `values`.

    One model serves them all unless a parameter is an atom's setting, or changes sign where that
    decides convexity. Each scenario is then compiled alone, and `TimeoutError` is raised if the
    `settings` run out of time meanwhile. No parameter of the user's is given a value.
    """

    def compiled(problem: cp.Problem, values: _Values, scenarios: Array) -> ScenarioModel:
        columns = [np.reshape(each, (len(scenarios), -1), order="F") for each in values.values()]
        ranges = {key: (each.min(axis=0), each.max(axis=0)) for key, each in values.items()}
        data = np.hstack([*columns, np.ones((len(scenarios), 1))])
        return ScenarioModel(Parametric(problem, list(values), what, ranges), scenarios, data)

    if not values:
        return [compiled(problem, values, np.arange(count))]
    with suppress(NotUnderstoodError):
        return [compiled(problem, values, np.arange(count))]
    problem, models = read(problem, values, in_settings=True), []
    with suppress(NotUnderstoodError):
        return [compiled(*_with_derived_data(problem, values, count), np.arange(count))]
    for k in range(count):
        if settings is not None and not settings.with_overtime().seconds_left:
            raise TimeoutError
        numbers = {key.id: cp.Constant(each[k]) for key, each in values.items()}
        models.append(compiled(rewritten_problem(problem, _putting(numbers)), {}, np.array([k])))
    return models


def _putting(leaves: Mapping[int, Any]) -> Callable[[Any], Any]:
    """The rewriting rule that replaces each parameter by the leaf that its id maps to."""
    return lambda node: leaves[node.id] if isinstance(node, cp.Parameter) else node


def _with_derived_data(
    problem: cp.Problem, values: _Values, count: int
) -> tuple[cp.Problem, _Values]:
    """`problem` with a new parameter for each nonlinear term of data, such as price × demand.

    cvxpy compiles a problem for all values of its parameters only if it is affine in them.
    """
    values = dict(values)

    def derived(term: cp.Expression) -> cp.Expression:
        held = {each.id: each for each in parameters_in(term)}
        private = {key: stand_in(each) for key, each in held.items()}
        copy, table = rewritten(term, _putting(private)), np.zeros((count, *term.shape))
        for k in range(count):
            assign({private[key]: values[each][k] for key, each in held.items()})
            table[k] = value_of(copy)
        if not np.isfinite(table).all():
            raise NotUnderstoodError("a term of the data has no value in some scenario", term)
        values[parameter := cp.Parameter(term.shape)] = table
        return parameter

    def is_data(node: Any) -> bool:
        return isinstance(node, cp.Expression) and not node.variables() and bool(node.parameters())

    def replace(node: Any) -> Any:
        role = role_of(node)
        if role is Role.QUOTIENT and is_data(node.args[1]):
            node = cp.multiply(node.args[0], derived(1 / node.args[1]))
            role = Role.ENTRYWISE_PRODUCT
        if not node.args or not is_data(node) or role in LINEAR or role is Role.QUOTIENT:
            return node
        return node if role in PRODUCTS and not all(map(is_data, node.args)) else derived(node)

    return rewritten_problem(problem, replace), values

"""A plan over scenarios held against the user's own model, in some of them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.solvers.certificate import Certificate
from robustsc.solvers.chords import has_chords
from robustsc.solvers.cvxpy_bridge.evaluation import objective_of
from robustsc.solvers.cvxpy_bridge.last_check import (
    conditions_of,
    first_broken,
    is_worth,
    without_plan,
    without_proof,
)
from robustsc.solvers.cvxpy_bridge.leaves import assigned

_MOST_SCENARIOS = 24


def checked(
    certificate: Certificate,
    problem: cp.Problem,
    by_scenario: Mapping[Any, Array],
    values: Array,
    measure: Callable[[Array], float],
    gap: float,
) -> tuple[Certificate, Array]:
    """The certificate and each scenario's objective, as they stand in the user's own `problem`.

    `by_scenario` holds the parameters and the later decisions, and the variables hold the rest.
    `values` are the method's own, and their `measure` is the plan's objective.
    """

    def given(k: int) -> dict[Any, Array]:
        return {leaf: each[k] for leaf, each in by_scenario.items()}

    def value_in(k: int) -> float:
        with assigned(given(k)):
            return objective_of(problem)

    # The scenarios are spread evenly from the worst to the best.
    ranks = np.unique(np.linspace(0, len(values) - 1, _MOST_SCENARIOS).round().astype(int))
    conditions, is_exact, agrees = conditions_of(problem), not has_chords(problem), True
    for k in np.argsort(values)[ranks]:
        if (broken := first_broken(conditions, given(k))) is not None:
            return without_plan(certificate, broken), values
        agrees &= is_worth(problem.objective, values[k], given(k), or_better=not is_exact, gap=gap)
    if agrees and is_exact:
        return certificate, values
    values = np.array([value_in(k) for k in range(len(values))])
    if agrees:
        return replace(certificate, objective=measure(values)), values
    return without_proof(certificate, measure(values)), values

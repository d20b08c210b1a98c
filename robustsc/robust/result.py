"""A robust plan, and what can be asked of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import cvxpy as cp
import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.robust.model import RobustModel
from robustsc.solvers.core.certificate import NoPlanError
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.biaffine import Biaffine, looked_up
from robustsc.solvers.cvxpy_bridge.leaves import as_written
from robustsc.solvers.user_models import ModelResult, has_chords

# Outcomes are valued so many numbers at a time.
_MOST_AT_ONCE = 5_000_000


@dataclass(frozen=True, eq=False)
class WorstCase:
    """For each entry of a constraint: the data that it likes least, and its `slack` there.

    A negative slack is a violation. For the objective, `slack` is zero where the bound is reached.
    """

    slack: Array
    outcome: Mapping[cp.Parameter, Array]


@dataclass(frozen=True, eq=False)
class Rule:
    """A variable is `constant` + Σ coefficients[p] · p + `lifted` · u, summed over the last axes.

    u holds an ambiguity set's lifted variables: the distance from the sample, or the absolute
    deviations, squares and products that `Moments` limits. Under a Wasserstein ball, every array
    has a first axis of samples.
    """

    constant: Array
    coefficients: Mapping[cp.Parameter, Array]
    lifted: Array


class RobustPlan(Protocol):
    """What a method found."""

    @property
    def x(self) -> Array:
        """The values of the model's columns."""

    def decide(self, outcomes: Array) -> Array:
        """Columns by outcomes, for outcomes by data. They are NaN where there is no recourse."""

    def follow(self, outcomes: Array, events: Array, settings: Settings) -> Array:
        """The same, by the policy that the certificate is about, for outcomes in these events."""

    def rules(self) -> Array:
        """Events by adaptive columns by [1, data]."""

    def worst_cases(self, rows: Array) -> tuple[Array, Array]:
        """The greatest value of each of the model's `rows`, and the data at which it is reached."""

    def policy_bound(self) -> float | None:
        """A least cost of any policy."""


@dataclass(frozen=True, eq=False)
class RobustResult(ModelResult):
    """The result of `solve`, with its decision rules and worst cases.

    The problem's variables hold the plan; those that adapt hold their nominal values. The
    certificate is about the class of rules that was asked for, which its `method` names.
    """

    _model: RobustModel = field(repr=False)
    _found: RobustPlan | None = field(default=None, repr=False)

    @cached_property
    def policy_bound(self) -> float | None:
        """No policy of any form has a better objective. It takes a solve when it is first read."""
        plan = self._plan
        if not self._model.stages and self.certificate.bound is not None:
            # Where nothing may wait, every policy is a static plan.
            return self.certificate.bound
        # A bound over chords does not hold in the true model.
        bound = None if has_chords(self._model.written) else plan.policy_bound()
        return None if bound is None else self._model.sign * bound

    @property
    def price_of_rules(self) -> float | None:
        """The most that a better policy could gain."""
        bound, objective = self.policy_bound, self.certificate.objective
        if bound is None or objective is None:
            return None
        return max(self._model.sign * (objective - bound), 0.0)

    @property
    def nominal_objective(self) -> float:
        """The objective at the nominal outcome, or its mean over a Wasserstein ball's samples."""
        uncertainty = self._model.uncertainty
        return float(uncertainty.weights @ self._valued(uncertainty.nominal)[0])

    def worst_case(self, constraint: cp.Constraint | None = None) -> WorstCase:
        """The worst case of one of the problem's constraints, or by default of its objective."""
        model = self._model
        if constraint is None:
            rows, shape = np.arange(model.constraint_rows, model.rows.size), ()
            if model.uncertainty.is_ambiguous or not len(rows):
                raise ValueError("the objective has a worst outcome only if it varies over a set")
        elif found := [at for source, at in model.sources if source is constraint]:
            rows, shape = found[0], constraint.shape
        else:
            raise ValueError(f"{constraint} is no uncertain constraint of the problem")
        greatest, data = self._plan.worst_cases(rows)
        outcome = model.uncertainty.by_parameter(data.reshape(*shape, -1))
        return WorstCase(0.0 - greatest.reshape(shape), outcome)

    def rule(self, variable: cp.Expression) -> Rule:
        """The coefficients of a variable, or of some of its entries."""
        model, uncertainty, plan = self._model, self._model.uncertainty, self._plan
        columns, rules = model.columns_of(variable), plan.rules()
        place = looked_up(columns, model.adaptive)
        found = np.zeros((len(rules), len(columns), 1 + uncertainty.size))
        found[:, :, 0], found[:, place >= 0] = plan.x[columns], rules[:, place[place >= 0]]
        found = found.reshape(len(rules), *variable.shape, -1)
        found = found if len(uncertainty.distance) else found[0]
        slopes = found[..., 1:]
        return Rule(
            found[..., 0], uncertainty.by_parameter(slopes), slopes[..., uncertainty.is_lifted]
        )

    def at(self, outcome: Any) -> dict[cp.Variable, Array]:
        """Each variable's value at an outcome: a mapping of parameters, or the only one's value."""
        x = self._plan.decide(self._model.uncertainty.outcomes(outcome, are_samples=False))[:, 0]
        columns, variables = self._model.columns, self._model.variables
        return {as_written(v): x[columns.of(v)].reshape(v.shape) for v in variables}

    def simulate(self, samples: Any) -> pd.DataFrame:
        """The `objective` and the largest `violation` of a constraint, for each row of samples.

        Outside the sets, a rule may well break a constraint. Exact recourse that does not exist
        gives an infinite violation.
        """
        outcomes = self._model.uncertainty.outcomes(samples, are_samples=True)
        size = len(self._model.rows.row) + len(self._model.columns)
        parts = np.array_split(
            outcomes, min(1 + len(outcomes) * size // _MOST_AT_ONCE, len(outcomes))
        )
        objective, violation = np.hstack([self._valued(part) for part in parts])
        given = samples.values() if isinstance(samples, Mapping) else [samples]
        labels = (each.index for each in given if isinstance(each, pd.DataFrame | pd.Series))
        return pd.DataFrame({"objective": objective, "violation": violation}, next(labels, None))

    def __repr__(self) -> str:
        return repr(self.certificate)

    @property
    def _plan(self) -> RobustPlan:
        if self._found is None:
            raise NoPlanError(f"there is no plan: {self}", self.certificate)
        return self._found

    def _valued(self, outcomes: Array) -> Array:
        model = self._model
        x, data = self._plan.decide(outcomes), np.vstack([np.ones(len(outcomes)), outcomes.T])
        rows = model.rows[np.arange(model.constraint_rows)].at(x, data)
        excess = np.where(model.is_equal[: len(rows), None], np.abs(rows), rows)
        violation = np.nan_to_num(excess.max(axis=0, initial=0), nan=np.inf, posinf=np.inf)
        return np.array([model.sign * model.cost.at(x, data)[0], violation])


def with_maxima(model: RobustModel, x: Array, outcomes: Array) -> Array:
    """Columns by outcomes, with the value of each maximum filled in."""
    data = np.vstack([np.ones(len(outcomes)), outcomes.T])
    for maxima in model.reader.maxima:
        x[maxima.owner] = -np.inf
        with np.errstate(invalid="ignore"):
            np.maximum.at(x, maxima.owner, maxima.pieces.at(x, data))
    return x


def fixed(rows: Biaffine, x: Array, kept: Array) -> Biaffine:
    """With the values `x` in place of all columns but the `kept` ones."""
    stays = np.isin(rows.column, kept)
    value = rows.value * np.where(stays, 1, x[rows.column * ~stays])
    return Biaffine(rows.size, rows.row, rows.column * stays, rows.datum, value).merged()

"""The result of a robust solve: its plan, decision rules, worst cases and simulation."""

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

# To limit memory, `simulate` evaluates outcomes in batches of about this many numbers, counted as
# outcomes times the model's terms and columns.
_MOST_NUMBERS_PER_BATCH = 5_000_000


@dataclass(frozen=True, eq=False)
class WorstCase:
    """For each entry of a constraint: its worst `outcome`, and its `slack` there.

    A negative slack is a violation. For the objective, `slack` is zero if the outcome attains the
    guaranteed objective, and otherwise says how much better than that it is.
    """

    slack: Array
    outcome: Mapping[cp.Parameter, Array]


@dataclass(frozen=True, eq=False)
class Rule:
    """An affine rule: `constant` + Σ coefficients[p] · p + `lifted` · u, summed over last axes.

    u holds an ambiguity set's lifted variables: the distance from the sample, or the absolute
    deviations, squares and products that `Moments` limits. Under a Wasserstein ball, every array
    has a first axis of samples.
    """

    constant: Array
    coefficients: Mapping[cp.Parameter, Array]
    lifted: Array


class RobustPlan(Protocol):
    """The interface to a solution, which each method's plan implements."""

    @property
    def x(self) -> Array:
        """The values of the model's columns."""

    def decide(self, outcomes: Array) -> Array:
        """The decisions, as columns by outcomes, for `outcomes` given one a row.

        They are NaN in an outcome that has no feasible recourse.
        """

    def follow(self, outcomes: Array, events: Array, settings: Settings) -> Array:
        """The decisions of the certified policy, as columns by outcomes.

        Under a Wasserstein ball, outcome k follows the rule of sample `events[k]`. Unlike `decide`,
        this never replaces a rule's decisions by solving the last stage again.
        """

    def rules(self) -> Array:
        """The coefficients of the affine decision rules.

        The axes are the samples of a Wasserstein ball (of length one without a ball), the adaptive
        columns, and the constant followed by the data.
        """

    def worst_cases(self, rows: Array) -> tuple[Array, Array]:
        """The greatest value of each of the model's `rows`, and the data at which it is reached."""

    def policy_bound(self) -> float | None:
        """A lower bound on the cost of any policy, or None if none is known."""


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
        """A bound that no policy of any form can beat. The first access may take a solve."""
        plan = self._plan
        if not self._model.stages and self.certificate.bound is not None:
            # Without adaptive variables every policy is a static plan, so the dual bound applies.
            return self.certificate.bound
        # Chords, which approximate a curve such as expected leftover, overstate a convex cost. A
        # bound computed with them is therefore not valid for the model with the exact curve.
        bound = None if has_chords(self._model.written) else plan.policy_bound()
        return None if bound is None else self._model.sign * bound

    @property
    def price_of_rules(self) -> float | None:
        """The most that any policy could gain over this one: the distance to `policy_bound`."""
        bound, objective = self.policy_bound, self.certificate.objective
        if bound is None or objective is None:
            return None
        return max(self._model.sign * (objective - bound), 0.0)

    @property
    def nominal_objective(self) -> float:
        """The objective at the nominal outcome, or its mean over a Wasserstein ball's samples."""
        uncertainty = self._model.uncertainty
        return float(uncertainty.weights @ self._objective_and_violation(uncertainty.nominal)[0])

    def worst_case(self, constraint: cp.Constraint | None = None) -> WorstCase:
        """The worst case of one of the problem's constraints, or by default of its objective."""
        model = self._model
        if constraint is None:
            rows, shape = np.arange(model.constraint_rows, model.rows.size), ()
            if model.uncertainty.is_ambiguous or not len(rows):
                raise ValueError("the objective has a worst outcome only if it varies over a set")
        elif matches := [at for source, at in model.sources if source is constraint]:
            rows, shape = matches[0], constraint.shape
        else:
            raise ValueError(f"{constraint} is no uncertain constraint of the problem")
        greatest, data = self._plan.worst_cases(rows)
        outcome = model.uncertainty.by_parameter(data.reshape(*shape, -1))
        return WorstCase(0.0 - greatest.reshape(shape), outcome)

    def rule(self, variable: cp.Expression) -> Rule:
        """The affine decision rule of a variable, or of some of its entries.

        An entry that does not adapt has only a constant.
        """
        model, uncertainty, plan = self._model, self._model.uncertainty, self._plan
        columns, rules = model.columns_of(variable), plan.rules()
        place = looked_up(columns, model.adaptive)
        coefficients = np.zeros((len(rules), len(columns), 1 + uncertainty.size))
        coefficients[:, :, 0], coefficients[:, place >= 0] = (
            plan.x[columns],
            rules[:, place[place >= 0]],
        )
        coefficients = coefficients.reshape(len(rules), *variable.shape, -1)
        coefficients = coefficients if len(uncertainty.distance) else coefficients[0]
        slopes = coefficients[..., 1:]
        return Rule(
            coefficients[..., 0],
            uncertainty.by_parameter(slopes),
            slopes[..., uncertainty.is_lifted],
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
            outcomes, min(1 + len(outcomes) * size // _MOST_NUMBERS_PER_BATCH, len(outcomes))
        )
        objective, violation = np.hstack([self._objective_and_violation(part) for part in parts])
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

    def _objective_and_violation(self, outcomes: Array) -> Array:
        """Two rows, with the objective and the largest constraint violation in each outcome."""
        model = self._model
        x, data = self._plan.decide(outcomes), np.vstack([np.ones(len(outcomes)), outcomes.T])
        rows = model.rows[np.arange(model.constraint_rows)].at(x, data)
        excess = np.where(model.is_equal[: len(rows), None], np.abs(rows), rows)
        violation = np.nan_to_num(excess.max(axis=0, initial=0), nan=np.inf, posinf=np.inf)
        return np.array([model.sign * model.cost.at(x, data)[0], violation])


def with_maxima(model: RobustModel, x: Array, outcomes: Array) -> Array:
    """Fill the value of each maximum into `x`, which is columns by outcomes, and return it."""
    data = np.vstack([np.ones(len(outcomes)), outcomes.T])
    for maxima in model.reader.maxima:
        x[maxima.owner] = -np.inf
        with np.errstate(invalid="ignore"):
            np.maximum.at(x, maxima.owner, maxima.pieces.at(x, data))
    return x


def fixed(rows: Biaffine, x: Array, kept: Array) -> Biaffine:
    """`rows` with the values `x` in place of all columns but the `kept` ones."""
    stays = np.isin(rows.column, kept)
    value = rows.value * np.where(stays, 1, x[rows.column * ~stays])
    return Biaffine(rows.size, rows.row, rows.column * stays, rows.datum, value).merged()

"""The diagnosis of an infeasible network, by elastic programming.

Each limit gets a slack variable. For each kind of limit, minimising the slacks gives the least
change that makes the network feasible.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.network.formulation.decisions import HardLimits
from robustsc.network.formulation.problem import DesignProblem, Formulation
from robustsc.network.formulation.scenario_conditions import Conditions
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.leaves import values_of
from robustsc.solvers.dispatch import solve_problem

# The diagnosis solves the extensive form, so a large model's scenarios are split into batches of
# about this many flows.
_MOST_FLOWS = 100_000
# The time limit of the whole diagnosis.
_SECONDS = 60


@dataclass(frozen=True)
class _LimitSlack:
    """The slack `variable` of some limits of one kind, with an entry for each limit.

    A unit of slack moves its limit by `step`, which is negative if loosening lowers the limit.
    """

    kind: str
    names: Array
    limits: Array
    step: float
    variable: cp.Variable


class _ElasticLimits(HardLimits):
    """Limits that each get a nonnegative slack variable, which is recorded in `slacks`."""

    is_rigid = False

    def __init__(self) -> None:
        self.slacks: list[_LimitSlack] = []

    def room(self, kind: str, names: Any, limits: Any, unit: float, rises: bool = True) -> Any:
        limits = np.asarray(limits, dtype=float)
        can_move = np.isfinite(limits)
        variable = cp.Variable(limits.shape, bounds=[0, np.where(can_move, np.inf, 0)])
        if can_move.any():
            self.slacks.append(
                _LimitSlack(
                    kind,
                    np.asarray(names, dtype=object),
                    limits,
                    unit if rises else -unit,
                    variable,
                )
            )
        return variable


class _Diagnosis:
    """The search for remedies, over batches of scenarios.

    A remedy is first found for the batch whose scenarios lose most capacity, and then checked in
    each of the others. A batch in which the remedy is not enough is added to the model, and the
    remedy is found again.
    """

    def __init__(self, problem: DesignProblem, settings: Settings) -> None:
        self.structure, self.settings, self.elastic = problem.structure, settings, _ElasticLimits()
        self.first, scenarios = Formulation(problem, self.elastic), problem.structure.scenarios
        self.shared = list(self.elastic.slacks)
        is_coupled = (problem.needs | problem.implied_needs).extensive_form
        is_coupled |= self.structure.histories is not None
        count = 1 if is_coupled else -(-len(scenarios) * problem.form.activities // _MOST_FLOWS)
        severity = np.argsort(scenarios.share.sum(axis=1), kind="stable")
        self.batches = [
            np.sort(rows) for rows in np.array_split(severity, min(count, len(scenarios)))
        ]
        self._batch = cache(self._batch_model)

    @property
    def kinds(self) -> list[str]:
        return list(dict.fromkeys(each.kind for each in self.shared + self._batch(0)[1]))

    def remedy(self, kinds: list[str], measure: Any) -> pd.DataFrame | None:
        """The changes to these `kinds` of limit that make every scenario feasible.

        `measure` maps a slack to the expression to minimise. The result is None if loosening these
        limits is not enough, or if the time runs out.
        """
        included = [0]
        while (changes := self._least_changes(included, kinds, measure, None)) is not None:
            shared_values = values_of(
                [*self.first.variables, *(each.variable for each in self.shared)]
            )
            for batch in (k for k in range(len(self.batches)) if k not in included):
                if (more := self._least_changes([batch], kinds, measure, shared_values)) is None:
                    included.append(batch)
                    break
                changes = pd.concat([changes, more])
            else:
                # One limit may appear in two rows of the model, as at a fortified site with sizes,
                # so its changes are merged.
                key = ["limit", "where", "scenario", "now"]
                return changes.groupby(key, sort=False, as_index=False).needed.max()
        return None

    def _batch_model(self, batch: int) -> tuple[list[cp.Constraint], list[_LimitSlack]]:
        """The second-stage constraints of one batch, and the slacks that they introduce."""
        before = len(self.elastic.slacks)
        rows = self.first.operations(Conditions(self.structure, self.batches[batch]))[1]
        return rows, self.elastic.slacks[before:]

    def _least_changes(
        self, batches: list[int], kinds: list[str], measure: Any, fixed: Any
    ) -> pd.DataFrame | None:
        """The least changes to limits that make these batches feasible, or None.

        `fixed`, if given, holds the values at which to fix the first-stage variables and slacks.
        """
        if not self.settings.seconds_left:
            return None
        slacks = [(each, 0) for each in self.shared]
        slacks += [(each, k) for k in batches for each in self._batch(k)[1]]
        rows = self.first.constraints + [row for k in batches for row in self._batch(k)[0]]
        rows += [each.variable == 0 for each, _ in slacks if each.kind not in kinds]
        for variable, value in (fixed or {}).items():
            if value is not None:
                rows.append(cp.abs(variable - value) <= 1e-7 * np.abs(value))
        loosened = [(each, k) for each, k in slacks if each.kind in kinds]
        model = cp.Problem(cp.Minimize(sum(measure(each) for each, _ in loosened)), rows)
        if not solve_problem(model, None, self.settings).has_plan:
            return None
        names = self.structure.scenarios.name
        return pd.concat([_changes(each, names[self.batches[k]]) for each, k in loosened])


def conflicts(problem: DesignProblem, settings: Settings) -> pd.DataFrame:
    """The changes to limits that would make the network feasible, with a row for each.

    The rows with the same number in `remedy` must be applied together. Each kind of limit is first
    loosened alone. All are loosened at once only if no single kind is enough.
    """
    diagnosis = _Diagnosis(problem, replace(settings.with_overtime().within(_SECONDS), gap=1e-4))
    kinds = diagnosis.kinds
    alone = [diagnosis.remedy([kind], lambda slack: cp.sum(slack.variable)) for kind in kinds]
    remedies = [remedy for remedy in alone if remedy is not None and len(remedy)]
    if not remedies and kinds:
        remedies = [
            remedy for remedy in [diagnosis.remedy(kinds, _relative_slack)] if remedy is not None
        ]
    if not remedies:
        return pd.DataFrame()
    numbered = pd.concat(remedies, keys=range(1, len(remedies) + 1), names=["remedy", None])
    text = dict.fromkeys(["limit", "where", "scenario"], str)
    return numbered.reset_index("remedy").reset_index(drop=True).astype(text)


def _relative_slack(slack: _LimitSlack) -> cp.Expression:
    """The sum of the slacks as shares of their limits, which makes different kinds comparable."""
    size = np.fmax(np.abs(slack.limits), 1e-3 * abs(slack.step))
    return cp.sum(cp.multiply(abs(slack.step) / size, slack.variable))


def _changes(slack: _LimitSlack, scenarios: Array) -> pd.DataFrame:
    """A row for each limit that the solved slack moves, with its present and its needed value."""
    moved = np.nonzero(slack.variable.value > 1e-6)
    return pd.DataFrame(
        {
            "limit": slack.kind,
            "where": slack.names[moved[-1]],
            "scenario": scenarios[moved[0]] if len(moved) == 2 else "",
            "now": slack.limits[moved],
            "needed": slack.limits[moved] + slack.step * slack.variable.value[moved],
        }
    )

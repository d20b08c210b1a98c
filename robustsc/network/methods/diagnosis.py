"""Why a network is infeasible: the least change to each kind of limit that would mend it."""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.network.formulation.conditions import Conditions
from robustsc.network.formulation.decisions import HardLimits
from robustsc.network.formulation.problem import DesignProblem, Formulation
from robustsc.solvers.dispatch import solve_problem
from robustsc.solvers.program import Settings

# The extensive form is diagnosed, so a large model is cut to the scenarios that lose most.
_MOST_FLOWS = 100_000
_SECONDS = 60


@dataclass(frozen=True)
class _Slack:
    kind: str
    names: Array
    limits: Array
    step: float
    variable: cp.Variable


class _ElasticLimits(HardLimits):
    is_rigid = False

    def __init__(self) -> None:
        self.slacks: list[_Slack] = []

    def room(self, kind: str, names: Any, limits: Any, unit: float, rises: bool = True) -> Any:
        limits = np.asarray(limits, dtype=float)
        can_move = np.isfinite(limits)
        variable = cp.Variable(limits.shape, bounds=[0, np.where(can_move, np.inf, 0)])
        if can_move.any():
            self.slacks.append(
                _Slack(
                    kind,
                    np.asarray(names, dtype=object),
                    limits,
                    unit if rises else -unit,
                    variable,
                )
            )
        return variable


def conflicts(problem: DesignProblem, settings: Settings) -> pd.DataFrame:
    """A row for each change. The rows of one `remedy` together make the network feasible."""
    structure, elastic = problem.structure, _ElasticLimits()
    scenarios = structure.scenarios
    severity = np.argsort(scenarios.share.sum(axis=1), kind="stable")
    rows = np.sort(severity[: max(_MOST_FLOWS // problem.form.activities, 1)])
    first = Formulation(problem, elastic)
    constraints = first.constraints + first.operations(Conditions(structure, rows))[1]
    settings = replace(settings.unhurried().within(_SECONDS), gap=1e-4)

    def mend(loosened: list[_Slack], measure: Any) -> pd.DataFrame | None:
        held = [s.variable == 0 for s in elastic.slacks if not any(s is t for t in loosened)]
        model = cp.Problem(cp.Minimize(sum(map(measure, loosened))), constraints + held)
        if not solve_problem(model, None, settings).has_plan:
            return None
        changes = pd.concat([_changes(slack, scenarios.name[rows]) for slack in loosened])
        # One limit may stand in two rows of the model, as at a fortified site with sizes.
        alike = changes.groupby(["limit", "where", "scenario", "now"], sort=False, as_index=False)
        return alike.needed.max()

    kinds = dict.fromkeys(slack.kind for slack in elastic.slacks)
    alone = [
        mend([s for s in elastic.slacks if s.kind == k], lambda s: cp.sum(s.variable))
        for k in kinds
    ]
    remedies = [remedy for remedy in alone if remedy is not None and len(remedy)]
    if not remedies and elastic.slacks:
        remedies = [remedy for remedy in [mend(elastic.slacks, _relative)] if remedy is not None]
    if not remedies:
        return pd.DataFrame()
    numbered = pd.concat(remedies, keys=range(1, len(remedies) + 1), names=["remedy", None])
    text = dict.fromkeys(["limit", "where", "scenario"], str)
    return numbered.reset_index("remedy").reset_index(drop=True).astype(text)


def _relative(slack: _Slack) -> cp.Expression:
    """Limits of different kinds are compared by the share by which each moves."""
    size = np.fmax(np.abs(slack.limits), 1e-3 * abs(slack.step))
    return cp.sum(cp.multiply(abs(slack.step) / size, slack.variable))


def _changes(slack: _Slack, scenarios: Array) -> pd.DataFrame:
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

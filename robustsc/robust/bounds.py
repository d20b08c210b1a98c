"""The best that any policy could do, from a few outcomes (Hadjiyiannis, Goulart and Kuhn, 2011).

Rows that hold at some outcomes only are a relaxation. In it, each adaptive column may take any
value in each outcome, but the same one in outcomes that look the same to it.
"""

import numpy as np

from robustsc._checks import Array
from robustsc.robust.counterpart import Copies, Counterpart, Policy
from robustsc.robust.model import Model
from robustsc.robust.worst import worst_cases
from robustsc.solvers.cvxpy_bridge.leaves import assigned, values_of
from robustsc.solvers.dispatch import solve_problem
from robustsc.solvers.program import Settings

# Outcomes are added until the relaxation would have so many terms.
_MOST_TERMS = 400_000


def scenario_bound(
    counterpart: Counterpart, policy: Policy, x: Array, solver: str | None, settings: Settings
) -> float | None:
    """The outcomes are the nominal ones, and the worst of the rows that bind under `policy`."""
    model, uncertainty = counterpart.model, counterpart.model.uncertainty
    events, most = np.arange(len(uncertainty.nominal)), _MOST_TERMS // max(len(model.rows.row), 1)
    # The objective's rows come last in the model, and matter most.
    greatest, data = worst_cases(counterpart, policy, x, np.arange(model.rows.size)[::-1])
    order = np.argsort(-greatest.round(6).clip(max=0).ravel(), kind="stable")
    found = np.column_stack([np.tile(events, len(data)), data.reshape(-1, uncertainty.size)])[order]
    found = np.vstack([np.column_stack([events, uncertainty.nominal]), found])
    found = found[np.sort(np.unique(found, axis=0, return_index=True)[1])][
        : max(most, 2 * len(events) + 1)
    ]
    relaxation = relaxed(model, found[:, 1:], found[:, 0].astype(int))
    with assigned(values_of(relaxation.problem.variables())):
        bound = solve_problem(relaxation.problem, solver, settings.scaled(np.nan)).bound
    return None if bound is None else model.sign * bound


def relaxed(model: Model, points: Array, event: Array) -> Counterpart:
    """The model for these outcomes by data alone, each of which belongs to an event."""
    counterpart, copies = Counterpart(model), Copies()
    for stage in model.stages:
        seen = points @ stage.seen.T
        # Outcomes that differ by rounding count as different, which only relaxes the model more.
        _, node = np.unique(seen, axis=0, return_inverse=True)
        own = counterpart.columns.new((node.max() + 1) * len(stage.columns))
        copies = copies.plus(stage.columns, own.reshape(-1, len(stage.columns))[node.ravel()])
    counterpart.require_at(points, event, Policy(copies=copies))
    return counterpart

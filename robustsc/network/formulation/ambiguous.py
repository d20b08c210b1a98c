"""The least expected income from ambiguous demand, by the counterparts of `robustsc.robust`."""

from typing import Any

import cvxpy as cp

from robustsc._checks import Array
from robustsc.network.data.structure import Structure
from robustsc.robust import counterpart


def least_income(
    structure: Structure, patterns: Array, delivered: cp.Expression, is_demanded: Any
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """For each row of `delivered`, the least E[Σ min(V q + (P − V) D, (P + C) q − C D)].

    The symbols are those of `Sales`, and D is zero at a point that is not demanded. Each scenario
    has its own worst distribution, and so its own counterpart.
    """
    markets, ambiguous, unit = structure.markets, structure.ambiguous, structure.quantity_unit
    assert ambiguous is not None
    points, within = ambiguous.points, ambiguous.in_units(unit)
    price, shortage_cost, salvage = (
        (each * structure.is_ambiguous * unit / structure.money_unit)[:, points]
        for each in (markets.price, markets.shortage_cost, markets.salvage)
    )
    demand, counts = cp.Parameter(len(points)), cp.Variable(len(points), nonneg=True)
    wanted = cp.multiply(counts, demand)

    def worst(quantity: cp.Variable, k: int) -> cp.Problem:
        ample = cp.multiply(salvage[k], quantity) + cp.multiply(price[k] - salvage[k], wanted)
        short = cp.multiply(price[k], quantity) - cp.multiply(shortage_cost[k], wanted - quantity)
        income = cp.sum(cp.minimum(ample, short))
        return counterpart(cp.Problem(cp.Maximize(income)), {demand: within})

    quantities = [cp.Variable(len(points), nonneg=True) for _ in patterns]
    problems = list(map(worst, quantities, patterns))
    constraints = [cp.vstack(quantities) == delivered[:, points], counts == is_demanded[points]]
    constraints += [row for each in problems for row in each.constraints]
    return cp.hstack([each.objective.expr for each in problems]), constraints

"""The game as one mixed-integer linear program, by the value-function reformulation."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._arrays import filled, incidence
from robustsc._checks import Array
from robustsc._views import Labelled, anchored, require_resolvable
from robustsc.games.inputs import rows_of
from robustsc.games.resellers.evaluation import DesignEvaluator
from robustsc.games.resellers.formulation import Branch, total, within_budget
from robustsc.games.view import GameView
from robustsc.solvers.cvxpy_bridge.plain_problem import plain_problem

# The most candidate centres that the reformulation accepts, as it solves LPs for all 2ⁿ designs.
MOST_CANDIDATES = 12
# The relative accuracy of the resellers' computed optimum. The floor on their profit is lowered by
# this share, since rounding could otherwise make it infeasible.
_ROUNDING = 1e-9


def plain_form(evaluator: DesignEvaluator, given: Array | None) -> tuple[cp.Problem, GameView]:
    """The game as a plain cvxpy problem, and a view of its variables by name."""
    arrays, branches = evaluator.arrays, evaluator.branches
    require_resolvable(arrays.money_unit)
    is_open = evaluator.is_open[: len(arrays.candidates)] if len(arrays.candidates) else None
    rows = [row for branch in branches for row in branch.constraints]
    if is_open is not None:
        rows.append(within_budget(arrays, is_open))
        rows += [] if given is None else [is_open == given]
    view = _view(evaluator, is_open)
    reseller_profits = cp.hstack(
        [total(b.expected(b.profits(evaluator.prices)[1])) for b in branches]
    )
    if evaluator.split == "resellers":
        profit = evaluator.probability @ reseller_profits
    else:
        profit = arrays.probability @ view.profit.expression
    if evaluator.split == "bilevel":
        rows += _best_replies(evaluator, reseller_profits, is_open, given)
    return anchored(plain_problem(cp.Problem(cp.Maximize(profit), rows)), view)


def _best_replies(
    evaluator: DesignEvaluator,
    earned: cp.Expression,
    is_open: cp.Expression | None,
    given: Array | None,
) -> list[cp.Constraint]:
    """Constraints that make the resellers' profit `earned` reach its optimum in each branch.

    That optimum is computed beforehand for every design, and `weight` selects the design that is
    open. The weights need not be integer, since a 0/1 vector is no convex combination of other 0/1
    vectors. KKT conditions would need a bound on the multipliers, and none can be proven here.
    """
    arrays, count = evaluator.arrays, len(evaluator.arrays.candidates)
    if given is not None:
        designs = given[None, :]
    elif count <= MOST_CANDIDATES:
        designs = 1.0 * ((np.arange(2**count)[:, None] >> np.arange(count)) & 1)
        designs = designs[arrays.affords(designs)]
    else:
        raise ValueError(
            f"this problem lists the resellers' optimum for every design, so it takes at most "
            f"{MOST_CANDIDATES} candidates, not {count}. Use optimize, or give a design as given="
        )
    optima = np.array([evaluator.best_replies(design) for design in designs])
    is_feasible = np.isfinite(optima).all(axis=1)
    floors = np.where(is_feasible[:, None], optima - _ROUNDING * np.abs(optima), 0)
    weight = cp.Variable(len(designs), "design", bounds=[0, 1.0 * is_feasible])
    rows = [cp.sum(weight) == 1, (earned - weight @ floors) / arrays.money_unit >= 0]
    return rows if is_open is None else [*rows, weight @ designs == is_open]


def _view(evaluator: DesignEvaluator, is_open: cp.Expression | None) -> GameView:
    arrays, branches = evaluator.arrays, evaluator.branches
    order = np.argsort(np.concatenate([branch.scenarios for branch in branches]))
    flow = cp.vstack([_by_scenario(branch) for branch in branches])[order]
    profit = cp.hstack([_producers_profits(branch, evaluator.prices) for branch in branches])[order]
    opened = cp.Constant(1.0 * ~arrays.is_candidate)
    if is_open is not None:
        opened += incidence(arrays.candidates, len(arrays.sites)).T @ is_open
        profit -= filled(arrays.fixed_cost) @ is_open
    axes = {
        "period": np.arange(arrays.cost.shape[1]) + 1,
        "product": arrays.products["product"],
        "origin": arrays.names[arrays.origin],
    }
    return GameView(
        Labelled(opened, arrays.names, "a site"),
        arrays.quantity_unit * flow,
        rows_of(axes, destination=arrays.names[arrays.destination]),
        list(arrays.scenarios),
        Labelled(profit, arrays.scenarios, "a scenario"),
    )


def _by_scenario(branch: Branch) -> cp.Expression:
    """The branch's flows, with a row per scenario and a column per period, product and link."""
    return cp.reshape(branch.flow[branch.rows.ravel()], (len(branch.scenarios), -1), order="C")


def _producers_profits(branch: Branch, prices: Array) -> cp.Expression:
    """The producer's profit in each scenario of the branch, before fixed costs."""
    earned = branch.profits(prices)[0].items()
    by_row = sum(cp.sum(cp.multiply(each, variable), axis=1) for variable, each in earned)
    passes = incidence(branch.rows.reshape(len(branch.scenarios), -1), len(branch.cost))
    return sp.csr_array(passes) @ by_row

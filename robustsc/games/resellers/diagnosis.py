"""Why demand and orders cannot be met: the least change to each kind of limit that mends it."""

from collections.abc import Collection
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd

from robustsc._arrays import filled
from robustsc._checks import Array
from robustsc.games.arrays import ScenarioTree
from robustsc.games.diagnosis import Change, conflict_table
from robustsc.games.resellers.arrays import Arrays
from robustsc.games.resellers.formulation import Slack, branches, decision
from robustsc.solvers.dispatch import solve_problem
from robustsc.solvers.program import Settings

_SECONDS = 60
_KINDS = ("open", "budget", "capacity", "supply", "min_order", "demand")


def conflicts(
    arrays: Arrays, tree: ScenarioTree, given: Array | None, settings: Settings
) -> pd.DataFrame:
    """Each kind of limit is tried alone, and all together if none is enough."""
    settings = replace(settings.unhurried().within(_SECONDS), gap=1e-4)
    elastic = _Elastic(arrays, tree, given)
    remedies = [elastic.relax([kind], settings) for kind in _KINDS]
    return conflict_table(remedies if any(remedies) else [elastic.relax(_KINDS, settings)])


class _Elastic:
    """The flows of all scenarios under limits that can move. Prices play no part."""

    def __init__(self, arrays: Arrays, tree: ScenarioTree, given: Array | None) -> None:
        self.arrays = arrays
        unit, is_open, count = arrays.quantity_unit, decision(arrays), len(arrays.candidates)
        # Each limit as it is now, and what one unit of its movement adds to it.
        self.limits = {
            "budget": (np.array([arrays.budget]), arrays.fixed_cost.max(initial=0) or 1.0),
            "capacity": (filled(arrays.sites.capacity, np.inf), unit),
            "supply": (arrays.supply, unit),
            "min_order": (filled(arrays.sites.min_order), -unit),
            "demand": (arrays.demand.reshape(-1, len(arrays.sites)), -unit),
        }
        if given is not None and count:
            self.limits["open"] = (given, 1.0)
        self.moves = {
            kind: cp.Variable(now.shape, bounds=[0, _furthest(now, step)])
            for kind, (now, step) in self.limits.items()
        }
        self.rows = []
        if count:
            money, most = self.limits["budget"][1], min(arrays.budget, arrays.fixed_cost.sum())
            self.rows.append(
                arrays.fixed_cost / money @ is_open <= most / money + self.moves["budget"]
            )
        if "open" in self.moves:
            self.rows.append(is_open == given + self.moves["open"])
        slack = Slack(*(self.moves[kind] for kind in ("capacity", "supply", "min_order", "demand")))
        self.rows += [row for b in branches(arrays, tree, is_open, slack) for row in b.constraints]
        if len(tree) < tree.node.size:
            # Scenarios that share a node have one demand there, so it falls in them all.
            numbers = np.arange(slack.demand.shape[0]).reshape(arrays.demand.shape[:3])
            first = numbers[tree.scenario, tree.period][tree.node].ravel()
            self.rows.append(slack.demand == slack.demand[first])

    def relax(self, kinds: Collection[str], settings: Settings) -> list[Change]:
        loosened = [k for k in kinds if k in self.limits and _furthest(*self.limits[k]).any()]
        if not loosened:
            return []
        held = [move == 0 for kind, move in self.moves.items() if kind not in loosened]
        total = sum(
            cp.sum(self.moves[kind]) if len(loosened) == 1 else self._relative(kind)
            for kind in loosened
        )
        problem = cp.Problem(cp.Minimize(total), self.rows + held)
        if not solve_problem(problem, None, settings).has_plan:
            return []
        return [change for kind in loosened for change in self._changes(kind)]

    def _relative(self, kind: str) -> cp.Expression:
        """Limits of different kinds are compared by the share by which each moves."""
        now, step = self.limits[kind]
        size = np.where(now > 0, np.maximum(now, 1e-3 * abs(step)), abs(step))
        return cp.sum(cp.multiply(abs(step) / size, self.moves[kind]))

    def _changes(self, kind: str) -> list[Change]:
        (now, step), moved = self.limits[kind], self.moves[kind].value
        needed = (now + step * moved).clip(min=0)
        changes = []
        for at in map(tuple, np.argwhere(moved > 1e-7)):
            where, scenario = self._place(kind, at)
            changes.append(Change(kind, where, now[at], needed[at], scenario))
        return changes

    def _place(self, kind: str, at: tuple[int, ...]) -> tuple[str, str]:
        arrays, products = self.arrays, self.arrays.products["product"].to_numpy(object)
        if kind == "budget":
            return "", ""
        site = arrays.names[arrays.candidates[at[-1]] if kind == "open" else at[-1]]
        if kind == "demand":
            scenario, period, product = np.unravel_index(at[0], arrays.demand.shape[:3])
            return f"{site}, {products[product]}, period {period + 1}", arrays.scenarios[scenario]
        return f"{site}, {products[at[0]]}" if kind == "supply" else site, ""


def _furthest(now: Array, step: float) -> Array:
    """A limit falls to zero at most, and one that is infinite has no need to rise."""
    return now / -step if step < 0 else np.where(np.isfinite(now), np.inf, 0)

"""The cheapest reserve with which a network with periods survives outages at every start."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._arrays import typical
from robustsc._checks import Array
from robustsc.network.analysis.places import Places
from robustsc.network.analysis.trials import Outages, Trials, for_deliveries
from robustsc.network.data.arcs import DRAW, OPEN_WITH
from robustsc.network.data.families import by_key
from robustsc.network.data.structure import Structure
from robustsc.network.formulation.decisions import Decisions
from robustsc.network.formulation.operations import Operations
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.formulation.terms import Needs, Requirement, Terms
from robustsc.network.methods import solving
from robustsc.network.methods.policy import Policy
from robustsc.solvers.certificate import PRECISION, Status
from robustsc.solvers.program import Settings

# Marginal costs are finite differences, over this share of the stock that is added.
_STEP = 1e-2


class Reserves:
    """The network of `policy` has some reserve at each of `places`, so each has its activities."""

    def __init__(self, policy: Policy, places: Places, starts: Array) -> None:
        self._policy, self._places, self._starts = Trials.of(policy).policy, places, starts
        network = policy.network
        goods, inventory, markets = network.goods, network.goods.inventory, network.markets
        listed, own = (each.site * len(goods) + each.product for each in (inventory, places))
        self._rows = by_key(own, listed)
        # No outage takes more of a product than all that is ever sold has in it.
        sold = np.bincount(markets.product, markets.demand.mean.max(axis=0), len(goods))
        self._most = np.minimum(places.room, goods.with_components(sold)[places.product])

    def times(self, events: Array, added: Array) -> Array:
        return self._trials(added).times_to_survive(events)

    def longest(self, events: Array) -> Array:
        return self.times(events, self._most)

    def cheapest(self, events: Array, settings: Settings) -> tuple[Status, Array | None, float]:
        """The status, the stock, and a bound on its cost: one model of the outages that need it."""
        as_it_is, every = self._trials(0 * self._most), Outages(events).at(self._starts)
        outages = every[
            np.flatnonzero(as_it_is.shortage(every, by_value := as_it_is.counts_value) > 0)
        ]
        if not len(outages):
            return "optimal", 0 * self._most, 0.0
        if not self._most.any():
            return "infeasible", None, 0.0
        policy = self._trials(self._most).policy
        assert policy.planned is not None
        network = replace(
            policy.network, scenarios=outages.scenarios(policy.network), foresight=True
        )
        network = for_deliveries(policy.planned.followed_in(network, outages.start), by_value)
        wanted = as_it_is.calm_deliveries[by_value].delivered.to_numpy()
        survival = _Survival(
            self._places, self._most, wanted[self._starts.searchsorted(outages.start)]
        )
        problem = DesignProblem(network, require=(survival,), given=policy.problem.given)
        found = solving.solve(problem, solving.SolveOptions(replace(settings, gap=PRECISION / 10)))
        if found.plan is None or found.certificate.bound is None:
            return found.certificate.status, None, 0.0
        drawn = (
            (found.plan.flows @ _draws(found.plan.structure, self._places)).toarray().max(axis=0)
        )
        added = np.where(
            drawn > self._places.on_hand + 1e-9 * self._most, drawn - self._places.on_hand, 0
        )
        return "optimal", added, -found.certificate.bound * survival.money_unit(problem.structure)

    def refill_costs(self, added: Array) -> Array:
        """Where stock is `added`: the most that one more unit is worth when nothing fails.

        At this marginal cost no plan gains by drawing on a reserve but to make up for an outage.
        """
        # The loss of a link that no route takes releases every reserve, and does no harm.
        harmless = Outages(np.array([-1]), origin=0, destination=0).at(self._starts)
        if not (step := _STEP * added * (self._places.on_hand == 0)).any():
            return step
        # Each is valued beside the others, since components may be of use only together.
        with_all, costs = self._trials(step).profits(harmless), self._cheapest_supply()
        for place in np.flatnonzero(step):
            without = self._trials(step * (np.arange(len(step)) != place)).profits(harmless)
            costs[place] = max(costs[place], (with_all - without).max() / step[place])
        return np.array([float(f"{each:.6g}") for each in costs])

    def _cheapest_supply(self) -> Array:
        """For each place; 0 if it has none. A least volume can make the marginal cost less."""
        network, places = self._policy.network, self._places
        arcs, nodes, width = network.arcs, network.balances, len(network.goods)
        costs = nodes.unit_costs(np.where(np.isin(arcs.kind, (OPEN_WITH, DRAW)), np.inf, arcs.cost))
        least = np.full(len(network.sites) * width, np.inf)
        gives = nodes.gives >= 0
        np.minimum.at(least, (arcs.destination * width + arcs.product)[gives], costs[gives])
        return np.nan_to_num(least[places.site * width + places.product], posinf=0).clip(min=0)

    def _trials(self, added: Array) -> Trials:
        problem = self._policy.problem
        goods, is_place = problem.network.goods, self._rows.sum(axis=0) > 0
        held = np.where(
            is_place, (self._places.on_hand + added) @ self._rows, goods.inventory.reserve
        )
        goods = replace(goods, inventory=replace(goods.inventory, reserve=held))
        problem = replace(problem, network=replace(problem.network, goods=goods))
        return Trials(replace(self._policy, problem=problem), self._starts)


@dataclass(frozen=True, eq=False)
class _Survival(Requirement):
    """Each scenario delivers what is `wanted`, and the added stock is all that costs anything."""

    places: Places
    most: Array
    wanted: Array

    needs = Needs.only()

    def money_unit(self, structure: Structure) -> float:
        return structure.quantity_unit * typical(self.places.cost)

    def terms(self, decisions: Decisions) -> Terms:
        structure, places, unit = (
            decisions.structure,
            self.places,
            decisions.structure.quantity_unit,
        )
        added, is_limited = (
            cp.Variable(len(self.most), bounds=[0, self.most / unit]),
            np.isfinite(places.site_room),
        )
        fits = places.weights(structure)[is_limited] @ added <= places.site_room[is_limited] / unit

        def on_operations(operations: Operations) -> list[cp.Constraint]:
            served = operations.sales.income
            wanted = operations.conditions.data(
                self.wanted[operations.conditions.rows] / structure.money_unit
            )
            drawn = operations.flow @ _draws(structure, places)
            operations.weighed = 0 * operations.cost + decisions.spending
            return [served >= wanted, drawn <= (added + places.on_hand / unit)[None, :]]

        cost = places.cost * unit / self.money_unit(structure)
        return Terms([fits] if is_limited.any() else [], on_operations, [added], cost @ added)


def _draws(structure: Structure, places: Places) -> sp.csr_array:
    """Activities by places."""
    arcs, width = structure.arcs, len(structure.goods)
    keys = np.where(arcs.kind == DRAW, arcs.origin * width + arcs.product, -1)
    return by_key(keys, places.site * width + places.product)

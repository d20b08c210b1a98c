"""The resellers' game: its flow constraints, the paper's (3) to (12), and both sides' profits."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._arrays import filled, incidence, positions
from robustsc._checks import Array
from robustsc._views import counted_in
from robustsc.games.inputs import ScenarioTree
from robustsc.games.resellers.follower import Profit
from robustsc.games.resellers.tables import OUTBOUND, OUTSIDE, ResellersArrays


@dataclass(frozen=True)
class Slack:
    """The slack variables that relax each limit, to diagnose an infeasible game.

    They count in multiples of the arrays' `quantity_unit`. `capacity` and `min_order` are by site,
    `supply` by product and site, and `demand` has a row for each scenario, period and product.
    """

    capacity: cp.Expression
    supply: cp.Expression
    min_order: cp.Expression
    demand: cp.Expression


class Branch:
    """The flows of the scenarios that share the node `root` of the first period.

    Given the design, each branch is an independent LP. `flow` and `stock` have a row for each tree
    node and product, with the product varying fastest. They count in the game's unit of quantity,
    and profits are in the user's money. `slack` makes the limits elastic, to diagnose an infeasible
    game.

    Attributes
    ----------
    scenarios
        The positions of the branch's scenarios among all scenarios.
    rows
        By scenario of the branch, period and product: the row of `flow` and `stock`.
    chances
        The probability of each of the scenarios, given the root.
    """

    def __init__(
        self,
        arrays: ResellersArrays,
        tree: ScenarioTree,
        root: int,
        is_open: cp.Variable,
        slack: Slack | None = None,
    ) -> None:
        self.arrays, sites = arrays, len(arrays.sites)
        products, links = arrays.cost.shape[2:]
        self.scenarios = np.flatnonzero(tree.node[:, 0] == root)
        self.chances = conditional(arrays.probability[self.scenarios])
        nodes = np.unique(tree.node[self.scenarios])
        local_node = np.searchsorted(nodes, tree.node[self.scenarios])
        self.rows = local_node[:, :, None] * products + np.arange(products)
        when, count = (tree.scenario[nodes], tree.period[nodes]), len(nodes)
        self.cost = arrays.cost[when].reshape(-1, links)
        unit = arrays.quantity_unit
        demand = arrays.demand[when].reshape(-1, sites) / unit
        centres, resellers = arrays.with_role("centre"), arrays.with_role("reseller")
        flow_bounds = [0, np.where(np.isinf(self.cost), 0, np.inf)]
        self.flow = cp.Variable(
            self.cost.shape, counted_in(f"flow_{root}", unit), bounds=flow_bounds
        )
        stock_shape = len(demand), len(centres)
        self.stock = cp.Variable(stock_shape, counted_in(f"stock_{root}", unit), nonneg=True)

        into, out_of = incidence(arrays.destination, sites), incidence(arrays.origin, sites)
        by_node = sp.kron(sp.eye_array(count), np.ones((1, products)), format="csr")
        intake = by_node @ self.flow @ sp.csr_array(into * (arrays.kind != OUTSIDE)[:, None])
        # No site needs to handle more than all the demand of a scenario, so that is the big-M.
        most = arrays.demand[self.scenarios].sum(axis=(1, 2, 3)).max() / unit
        capacity = np.minimum(arrays.capacity[when] / unit, most)
        site_of_candidate = incidence(arrays.candidates, sites).T
        site_is_open = (
            1
            - site_of_candidate.sum(axis=1)
            + (site_of_candidate @ is_open if len(arrays.candidates) else 0 * is_open)
        )
        receivers = np.append(centres, resellers)
        parent_of = incidence(positions(tree.parent[nodes], nodes), count)
        change = sp.eye_array(len(demand)) - sp.kron(
            parent_of, sp.eye_array(products), format="csr"
        )
        supply = np.tile(arrays.supply / unit, (count, 1))
        limited = np.flatnonzero(np.isfinite(supply).any(axis=0))
        wanted, most_shipped = demand, np.minimum(supply, most)
        most_taken = cp.multiply(capacity[:, receivers], site_is_open[receivers][None, :])
        least_taken = filled(arrays.sites.min_order)[None, :] / unit
        if slack is not None:
            demand_rows = np.arange(slack.demand.shape[0]).reshape(arrays.demand.shape[:3])
            wanted = demand - slack.demand[demand_rows[when].ravel()]
            least_taken = least_taken - slack.min_order[None, :]
            most_taken += cp.multiply(
                arrays.intact[when][:, receivers], slack.capacity[receivers][None, :]
            )
            most_shipped = most_shipped + slack.supply[np.tile(np.arange(products), count)]
        self.constraints = [
            self.flow @ into[:, resellers] == wanted[:, resellers],
            self.flow @ (into - out_of)[:, centres] == change @ self.stock,
            intake[:, receivers] <= most_taken,
            intake[:, resellers] >= least_taken[:, resellers],
        ]
        if limited.size:
            self.constraints.append(self.flow @ out_of[:, limited] <= most_shipped[:, limited])
        if slack is not None:
            # Added capacity is of no use to a centre that stays closed.
            self.constraints.append(intake[:, receivers] <= most * site_is_open[receivers][None, :])

    def profits(self, prices: Array) -> tuple[Profit, Profit]:
        """The producer's and the resellers' profits, the paper's (1) and (2).

        `prices` are by product and site. Each node counts in full; `expected` weights the nodes by
        their probabilities.
        """
        arrays = self.arrays
        by_row = np.tile(prices, (len(self.cost) // len(prices), 1))
        revenue, cost, resellers = unit_earnings(arrays, by_row, self.cost)
        holding = filled(arrays.sites.holding_cost)[arrays.with_role("centre")]
        unit, holding = arrays.quantity_unit, np.broadcast_to(holding, self.stock.shape)
        return (
            {self.flow: unit * (revenue - cost), self.stock: -unit * holding},
            {self.flow: unit * resellers},
        )

    def weights(self, chances: Array) -> Array:
        """The probability of each row of `flow`: the sum of `chances` over its node's scenarios."""
        return np.bincount(self.rows.ravel(), np.repeat(chances, self.rows[0].size))

    def expected(self, profit: Profit, chances: Array | None = None) -> Profit:
        weights = self.weights(self.chances if chances is None else chances)[:, None]
        return {variable: weights * coefficients for variable, coefficients in profit.items()}


def unit_earnings(
    arrays: ResellersArrays, prices: Array, cost: Array
) -> tuple[Array, Array, Array]:
    """For a unit on each link: the producer's revenue, its cost, and the resellers' profit."""
    price, cost = prices[:, arrays.destination], np.where(np.isinf(cost), 0, cost)
    outbound, outside = arrays.kind == OUTBOUND, arrays.kind == OUTSIDE
    resellers = arrays.commission * price * outbound + (price - cost) * outside
    return (1 - arrays.commission) * price * outbound, cost * ~outside, resellers


def branches(
    arrays: ResellersArrays, tree: ScenarioTree, is_open: cp.Variable, slack: Slack | None = None
) -> list[Branch]:
    return [Branch(arrays, tree, root, is_open, slack) for root in np.unique(tree.node[:, 0])]


def conditional(probabilities: Array) -> Array:
    """The probabilities of some scenarios, given that one of them happens; equal if all are 0."""
    weights = probabilities if probabilities.any() else np.ones(len(probabilities))
    return weights / weights.sum()


def decision(arrays: ResellersArrays) -> cp.Variable:
    """A binary for each candidate centre, or one dummy if there is none, as cvxpy needs a size."""
    return cp.Variable(max(len(arrays.candidates), 1), "open", boolean=True)


def within_budget(arrays: ResellersArrays, is_open: cp.Expression) -> cp.Constraint:
    most = min(arrays.budget, arrays.fixed_cost.sum())
    return arrays.fixed_cost / arrays.money_unit @ is_open <= most / arrays.money_unit


def total(profit: Profit) -> cp.Expression:
    return sum(cp.vdot(coefficients, variable) for variable, coefficients in profit.items())

"""The flows of one scenario, (3) to (12), and what each side earns from them."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._arrays import filled, incidence
from robustsc._checks import Array
from robustsc.bilevel.replies import Profit
from robustsc.games.resellers.arrays import OUTBOUND, OUTSIDE, Arrays


@dataclass(frozen=True)
class Slack:
    """How far each limit is eased, in the game's unit of quantity.

    `capacity` and `min_order` are by site, `supply` by product and site, and `demand` has a row
    for each period and product.
    """

    capacity: cp.Expression
    supply: cp.Expression
    min_order: cp.Expression
    demand: cp.Expression


class Scenario:
    """`flow` and `stock` have a row for each period and product, in that order.

    They count in the game's unit of quantity, and profits are in the user's money.
    """

    def __init__(
        self, arrays: Arrays, scenario: int, is_open: cp.Variable, slack: Slack | None = None
    ) -> None:
        self.arrays, sites = arrays, len(arrays.sites)
        _, periods, products, links = arrays.cost.shape
        self.cost = arrays.cost[scenario].reshape(-1, links)
        unit = arrays.quantity_unit
        demand = arrays.demand[scenario].reshape(-1, sites) / unit
        centres, resellers = arrays.with_role("centre"), arrays.with_role("reseller")
        self.flow = cp.Variable(
            self.cost.shape, bounds=[0, np.where(np.isinf(self.cost), 0, np.inf)]
        )
        self.stock = cp.Variable((len(demand), len(centres)), nonneg=True)

        into, out_of = incidence(arrays.destination, sites), incidence(arrays.origin, sites)
        by_period = sp.kron(sp.eye_array(periods), np.ones((1, products)), format="csr")
        intake = by_period @ self.flow @ sp.csr_array(into * (arrays.kind != OUTSIDE)[:, None])
        # No site has any use for more than all the demand.
        capacity = np.minimum(arrays.capacity[scenario] / unit, demand.sum())
        gate = incidence(arrays.candidates, sites).T
        works = 1 - gate.sum(axis=1) + (gate @ is_open if len(arrays.candidates) else 0 * is_open)
        takers = np.append(centres, resellers)
        change = sp.eye_array(len(demand)) - sp.eye_array(len(demand), k=-products)
        supply = np.tile(arrays.supply / unit, (periods, 1))
        limited = np.flatnonzero(np.isfinite(supply).any(axis=0))
        wanted, most_shipped = demand, np.minimum(supply, demand.sum())
        most_taken = cp.multiply(capacity[:, takers], works[takers][None, :])
        least_taken = filled(arrays.sites.min_order)[None, :] / unit
        if slack is not None:
            wanted = demand - slack.demand
            least_taken = least_taken - slack.min_order[None, :]
            most_taken += cp.multiply(
                arrays.intact[scenario][:, takers], slack.capacity[takers][None, :]
            )
            most_shipped = most_shipped + slack.supply[np.tile(np.arange(products), periods)]
        self.constraints = [
            self.flow @ into[:, resellers] == wanted[:, resellers],
            self.flow @ (into - out_of)[:, centres] == change @ self.stock,
            intake[:, takers] <= most_taken,
            intake[:, resellers] >= least_taken[:, resellers],
        ]
        if limited.size:
            self.constraints.append(self.flow @ out_of[:, limited] <= most_shipped[:, limited])
        if slack is not None:
            # Added capacity is of no use to a centre that stays closed.
            self.constraints.append(intake[:, takers] <= demand.sum() * works[takers][None, :])

    def profits(self, prices: Array) -> tuple[Profit, Profit]:
        """The producer's and the resellers', (1) and (2), at `prices` by product and site."""
        arrays = self.arrays
        cost = np.where(np.isinf(self.cost), 0, self.cost)
        price = np.tile(prices[:, arrays.destination], (arrays.cost.shape[1], 1))
        own, outside = arrays.kind == OUTBOUND, arrays.kind == OUTSIDE
        producer = (1 - arrays.commission) * price * own - cost * ~outside
        resellers = arrays.commission * price * own + (price - cost) * outside
        holding = filled(arrays.sites.holding_cost)[arrays.with_role("centre")]
        unit, holding = arrays.quantity_unit, np.broadcast_to(holding, self.stock.shape)
        return (
            {self.flow: unit * producer, self.stock: -unit * holding},
            {self.flow: unit * resellers},
        )


def decision(arrays: Arrays) -> cp.Variable:
    """A binary for each candidate. cvxpy needs one even where there are none."""
    return cp.Variable(max(len(arrays.candidates), 1), boolean=True)


def total(profit: Profit) -> cp.Expression:
    return sum(cp.vdot(coefficients, variable) for variable, coefficients in profit.items())

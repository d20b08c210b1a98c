"""The flows of one scenario, (3) to (12), and what each side earns from them."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._arrays import filled, incidence
from robustsc._checks import Array
from robustsc.bilevel.replies import Profit
from robustsc.games.resellers.trade import Trade


@dataclass(frozen=True)
class Room:
    """How far each limit is eased, in the trade's unit of quantity.

    `capacity` and `min_order` are by site, `supply` by product and site, and `demand` has a row
    for each period and product.
    """

    capacity: cp.Expression
    supply: cp.Expression
    min_order: cp.Expression
    demand: cp.Expression


class Scenario:
    """`flow` and `stock` have a row for each period and product, in that order.

    They count in the trade's unit of quantity, and profits are in the user's money.
    """

    def __init__(
        self, trade: Trade, scenario: int, is_open: cp.Variable, room: Room | None = None
    ) -> None:
        self.trade, sites = trade, len(trade.sites)
        _, periods, products, links = trade.cost.shape
        self.cost = trade.cost[scenario].reshape(-1, links)
        unit = trade.quantity_unit
        demand = trade.demand[scenario].reshape(-1, sites) / unit
        centres, resellers = trade.having("centre"), trade.having("reseller")
        self.flow = cp.Variable(
            self.cost.shape, bounds=[0, np.where(np.isinf(self.cost), 0, np.inf)]
        )
        self.stock = cp.Variable((len(demand), len(centres)), nonneg=True)

        into, out_of = incidence(trade.destination, sites), incidence(trade.origin, sites)
        by_period = sp.kron(sp.eye_array(periods), np.ones((1, products)), format="csr")
        intake = by_period @ self.flow @ sp.csr_array(into * (trade.kind < 2)[:, None])
        # No site has any use for more than all the demand.
        capacity = np.minimum(trade.capacity[scenario] / unit, demand.sum())
        gate = incidence(trade.candidates, sites).T
        works = 1 - gate.sum(axis=1) + (gate @ is_open if len(trade.candidates) else 0 * is_open)
        takers = np.append(centres, resellers)
        change = sp.eye_array(len(demand)) - sp.eye_array(len(demand), k=-products)
        supply = np.tile(trade.supply / unit, (periods, 1))
        limited = np.flatnonzero(np.isfinite(supply).any(axis=0))
        wanted, most_shipped = demand, np.minimum(supply, demand.sum())
        most_taken = cp.multiply(capacity[:, takers], works[takers][None, :])
        least_taken = filled(trade.sites.min_order)[None, :] / unit
        if room is not None:
            wanted = demand - room.demand
            least_taken = least_taken - room.min_order[None, :]
            most_taken += cp.multiply(
                trade.intact[scenario][:, takers], room.capacity[takers][None, :]
            )
            most_shipped = most_shipped + room.supply[np.tile(np.arange(products), periods)]
        self.constraints = [
            self.flow @ into[:, resellers] == wanted[:, resellers],
            self.flow @ (into - out_of)[:, centres] == change @ self.stock,
            intake[:, takers] <= most_taken,
            intake[:, resellers] >= least_taken[:, resellers],
        ]
        if limited.size:
            self.constraints.append(self.flow @ out_of[:, limited] <= most_shipped[:, limited])
        if room is not None:
            # Added capacity is of no use to a centre that stays closed.
            self.constraints.append(intake[:, takers] <= demand.sum() * works[takers][None, :])

    def profits(self, prices: Array) -> tuple[Profit, Profit]:
        """The producer's and the resellers', (1) and (2), at `prices` by product and site."""
        trade = self.trade
        cost = np.where(np.isinf(self.cost), 0, self.cost)
        price = np.tile(prices[:, trade.destination], (trade.cost.shape[1], 1))
        own, outside = trade.kind == 1, trade.kind == 2
        producer = (1 - trade.commission) * price * own - cost * ~outside
        resellers = trade.commission * price * own + (price - cost) * outside
        holding = filled(trade.sites.holding_cost)[trade.having("centre")]
        unit, holding = trade.quantity_unit, np.broadcast_to(holding, self.stock.shape)
        return (
            {self.flow: unit * producer, self.stock: -unit * holding},
            {self.flow: unit * resellers},
        )


def decision(trade: Trade) -> cp.Variable:
    """A binary for each candidate. cvxpy needs one even where there are none."""
    return cp.Variable(max(len(trade.candidates), 1), boolean=True)


def total(profit: Profit) -> cp.Expression:
    return sum(cp.vdot(coefficients, variable) for variable, coefficients in profit.items())

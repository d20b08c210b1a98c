"""The flows of one scenario, (3) to (12), and what each side earns from them."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._arrays import filled, incidence
from robustsc._checks import Array
from robustsc.bilevel.replies import Profit
from robustsc.games.resellers.trade import Trade


class Scenario:
    """`flow` and `stock` have a row for each period and product, in that order.

    They count in the trade's unit of quantity, and profits are in the user's money.
    """

    def __init__(self, trade: Trade, scenario: int, is_open: cp.Variable) -> None:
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
        self.constraints = [
            self.flow @ into[:, resellers] == demand[:, resellers],
            self.flow @ (into - out_of)[:, centres] == change @ self.stock,
            intake[:, takers] <= cp.multiply(capacity[:, takers], works[takers][None, :]),
            intake[:, resellers] >= filled(trade.sites.min_order)[None, resellers] / unit,
        ]
        if (limited := np.flatnonzero(np.isfinite(supply).any(axis=0))).size:
            self.constraints.append(
                self.flow @ out_of[:, limited] <= np.minimum(supply[:, limited], demand.sum())
            )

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

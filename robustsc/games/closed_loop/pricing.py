"""The leader's revenue, with the rival's reply built in exactly or through McCormick envelopes."""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

from robustsc._arrays import incidence, positions, typical
from robustsc._checks import Array
from robustsc._views import counted_in
from robustsc.games.closed_loop.competition import Competition
from robustsc.games.closed_loop.formulation import Logistics
from robustsc.relaxations import mccormick


@dataclass(frozen=True)
class Pricing:
    """`price` is by node and market, and `revenue` by node. `rival` is a follower to be solved."""

    price: cp.Expression
    revenue: cp.Expression
    constraints: list[cp.Constraint]
    rival_sales: cp.Expression
    rival: cp.Problem | None = None
    rival_variables: list[cp.Variable] = field(default_factory=list)

    def reply_gap(self, market: Competition) -> float:
        """How far the model's rival falls short of its best reply, solved on its own."""
        price = self.price.value
        best, modelled = (
            market.rival_profit(price, q) for q in (market.reply(price)[0], self.rival_sales.value)
        )
        scale = max(best.sum(), 1e-9 * (price * market.rival_base).sum(), 1e-300)
        return float(np.abs(best - modelled).sum() / scale)


def exact(market: Competition, logistics: Logistics) -> Pricing:
    """The rival's KKT conditions turn the leader's revenue p qL into a concave function:

        Σ [(dL + b dF/aF) p − (aL − b²/aF) p² + (dF/aF − c) q − (2/aF) q²] − K λ,

    where q is the rival's sales, K its capacity and λ the value of that. Each bound on a multiplier
    is its value at the highest or lowest prices, since the reply is monotone in them.
    """
    low = market.min_price
    high = market.max_price
    money = typical(market.max_price)
    unit = logistics.unit
    b, steep = market.cross_slope, market.rival_slope
    (at_low, least_value), (_, most_value) = market.reply(low), market.reply(high)
    most_sales = (market.margin(high) - steep * least_value[:, None]).clip(min=0) / 2
    scaled_price = cp.Variable(
        low.shape, counted_in("price", money), bounds=[low / money, high / money]
    )
    scaled_sales = cp.Variable(
        low.shape, counted_in("rival_sales", unit), bounds=[0, most_sales / unit]
    )
    price, sales = money * scaled_price, unit * scaled_sales
    value = money * cp.Variable(len(low), bounds=[least_value / money, most_value / money])
    # The multiplier of sales ≥ 0.
    priced_out = (
        2 * sales
        - cp.multiply(b, price)
        - market.margin(0 * low)
        + cp.multiply(steep, value[:, None])
    )
    most_priced_out = (steep * most_value[:, None] - market.margin(low)).clip(min=0)
    leaves = cp.Variable(low.shape, boolean=True, bounds=[0, 1.0 * (most_priced_out > 0)])
    rival_price = cp.multiply(1 / steep, market.rival_base + cp.multiply(b, price) - sales)
    demand = market.base - cp.multiply(market.slope, price) + cp.multiply(b, rival_price)
    rows = [
        priced_out / unit >= 0,
        priced_out / unit <= cp.multiply(most_priced_out / unit, leaves),
        scaled_sales <= cp.multiply(most_sales / unit, 1 - leaves),
        (logistics.sales - demand) / unit == 0,
    ]
    revenue = cp.sum(
        cp.multiply(market.base + b * market.rival_base / steep, price)
        - cp.multiply((market.slope - b**2 / steep) * money**2, cp.square(scaled_price))
        + cp.multiply(market.rival_base / steep - market.rival_cost, sales)
        - cp.multiply(2 * unit**2 / steep, cp.square(scaled_sales)),
        axis=1,
    )
    if most_value.any():
        is_full = cp.Variable(
            len(low), boolean=True, bounds=[1.0 * (least_value > 0), 1.0 * (most_value > 0)]
        )
        idle = market.rival_capacity - cp.sum(sales, axis=1)
        most_idle = (market.rival_capacity - at_low.sum(axis=1)).clip(min=0)
        rows += [
            idle / unit >= 0,
            idle / unit <= cp.multiply(most_idle / unit, 1 - is_full),
            value / money <= cp.multiply(most_value / money, is_full),
        ]
        revenue -= market.rival_capacity * value
    return Pricing(price, revenue, rows, sales)


def fixed(market: Competition, logistics: Logistics, price: Array) -> Pricing:
    """At given prices, demand that cannot be served at a profit is lost."""
    reply = market.reply(price)[0]
    demand = market.demand(price, reply).clip(min=0)
    revenue = cp.sum(cp.multiply(price, logistics.sales), axis=1)
    return Pricing(
        cp.Constant(price),
        revenue,
        [logistics.sales / logistics.unit <= demand / logistics.unit],
        cp.Constant(reply),
    )


def enveloped(market: Competition, logistics: Logistics, low: float, high: float) -> Pricing:
    """(34) to (41), mended: an envelope for each centre's sales, and one for the rival's."""
    arrays, b, shape = logistics.arrays, market.cross_slope, market.base.shape
    # In these units prices, quantities and so the rival's multipliers are all near one.
    money, unit = typical(high), logistics.unit
    scaled_price = cp.Variable(shape, bounds=[low / money, high / money])
    scaled_reply = cp.Variable(shape)
    price, reply = money * scaled_price, money * scaled_reply
    top_reply = market.rival_price(np.full(shape, high), 0 * b).max()
    demand = market.base - cp.multiply(market.slope, price) + cp.multiply(b, reply)
    deliveries = np.flatnonzero(arrays.kind == "delivery")
    to_market = incidence(
        positions(arrays.destination[deliveries], arrays.with_role("market")), shape[1]
    )
    most = (market.base - market.slope * low + b * top_reply).max() / unit
    booked, rows = mccormick(
        scaled_price @ to_market.T,
        logistics.flow[:, deliveries],
        (low / money, high / money),
        (0, most),
    )
    rows.append((logistics.sales - demand) / unit == 0)

    sales = (
        market.rival_base - cp.multiply(market.rival_slope, reply) + cp.multiply(b, price)
    ) / unit
    most = market.margin(np.full(shape, high)).max() / unit
    income, own = mccormick(
        scaled_reply, sales, (market.rival_cost.min() / money, top_reply / money), (0, most)
    )
    own.append(cp.sum(sales, axis=1) <= min(market.rival_capacity / unit, most * shape[1]))
    rival = cp.Problem(
        cp.Maximize(cp.sum(income - cp.multiply(market.rival_cost / money, sales))), own
    )
    revenue = money * unit * cp.sum(booked, axis=1)
    return Pricing(price, revenue, rows, unit * sales, rival, [scaled_reply, income])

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
    """One model of the leader's prices and revenue, and of the rival's reply.

    `price` and `rival_sales` are by tree node and market, and `revenue` is by node. Where the reply
    is not built into `constraints`, `rival` is the follower's problem for the bilevel solver, and
    `rival_variables` are its variables.
    """

    price: cp.Expression
    revenue: cp.Expression
    constraints: list[cp.Constraint]
    rival_sales: cp.Expression
    rival: cp.Problem | None = None
    rival_variables: list[cp.Variable] = field(default_factory=list)

    def reply_gap(self, market: Competition) -> float:
        """The relative gap between the rival's profit in the model and at its true best reply."""
        price = self.price.value
        best, modelled = (
            market.rival_profit(price, q) for q in (market.reply(price)[0], self.rival_sales.value)
        )
        scale = max(best.sum(), 1e-9 * (price * market.rival_base).sum(), 1e-300)
        return float(np.abs(best - modelled).sum() / scale)


def exact(market: Competition, logistics: Logistics) -> Pricing:
    """Pricing with the rival's reply built in exactly, through its KKT conditions.

    These conditions turn the leader's revenue, price × demand, into a concave function:

        Σ [(dL + b dF/aF) p − (aL − b²/aF) p² + (dF/aF − c) q − (2/aF) q²] − K λ.

    Here p is the leader's price, dL and dF are the base demands of the leader and the rival, aL and
    aF their slopes, and b the cross slope. The rival has sales q, unit cost c and capacity K, whose
    shadow price is λ. Complementarity is modelled with binaries. The reply is monotone in the
    prices, so valid big-Ms come from the replies to the highest and the lowest prices.
    """
    low = market.min_price
    high = market.max_price
    price_unit = typical(market.max_price)
    unit = logistics.unit
    b, rival_slope = market.cross_slope, market.rival_slope
    (sales_at_low, least_shadow_price), (_, most_shadow_price) = (
        market.reply(low),
        market.reply(high),
    )
    most_sales = (market.margin(high) - rival_slope * least_shadow_price[:, None]).clip(min=0) / 2
    scaled_price = cp.Variable(
        low.shape, counted_in("price", price_unit), bounds=[low / price_unit, high / price_unit]
    )
    scaled_sales = cp.Variable(
        low.shape, counted_in("rival_sales", unit), bounds=[0, most_sales / unit]
    )
    price, sales = price_unit * scaled_price, unit * scaled_sales
    shadow_price = price_unit * cp.Variable(
        len(low), bounds=[least_shadow_price / price_unit, most_shadow_price / price_unit]
    )
    # By stationarity, this is the multiplier of the rival's constraint sales ≥ 0, times its slope.
    # It may be positive only in a market that the rival stays out of.
    priced_out = (
        2 * sales
        - cp.multiply(b, price)
        - market.margin(0 * low)
        + cp.multiply(rival_slope, shadow_price[:, None])
    )
    most_priced_out = (rival_slope * most_shadow_price[:, None] - market.margin(low)).clip(min=0)
    stays_out = cp.Variable(low.shape, boolean=True, bounds=[0, 1.0 * (most_priced_out > 0)])
    rival_price = cp.multiply(1 / rival_slope, market.rival_base + cp.multiply(b, price) - sales)
    demand = market.base - cp.multiply(market.slope, price) + cp.multiply(b, rival_price)
    rows = [
        priced_out / unit >= 0,
        priced_out / unit <= cp.multiply(most_priced_out / unit, stays_out),
        scaled_sales <= cp.multiply(most_sales / unit, 1 - stays_out),
        (logistics.sales - demand) / unit == 0,
    ]
    revenue = cp.sum(
        cp.multiply(market.base + b * market.rival_base / rival_slope, price)
        - cp.multiply((market.slope - b**2 / rival_slope) * price_unit**2, cp.square(scaled_price))
        + cp.multiply(market.rival_base / rival_slope - market.rival_cost, sales)
        - cp.multiply(2 * unit**2 / rival_slope, cp.square(scaled_sales)),
        axis=1,
    )
    if most_shadow_price.any():
        is_full = cp.Variable(
            len(low),
            boolean=True,
            bounds=[1.0 * (least_shadow_price > 0), 1.0 * (most_shadow_price > 0)],
        )
        idle = market.rival_capacity - cp.sum(sales, axis=1)
        most_idle = (market.rival_capacity - sales_at_low.sum(axis=1)).clip(min=0)
        rows += [
            idle / unit >= 0,
            idle / unit <= cp.multiply(most_idle / unit, 1 - is_full),
            shadow_price / price_unit <= cp.multiply(most_shadow_price / price_unit, is_full),
        ]
        revenue -= market.rival_capacity * shadow_price
    return Pricing(price, revenue, rows, sales)


def fixed(market: Competition, logistics: Logistics, price: Array) -> Pricing:
    """Pricing at given prices. The leader need not serve demand that would not be profitable."""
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
    """The paper's pricing, its (34) to (41) corrected, with prices between `low` and `high`.

    A McCormick envelope replaces price × quantity for each delivery from a centre to a market, and
    another does so for the rival's sales. The rival is left as a follower for the bilevel solver.
    """
    arrays, b, shape = logistics.arrays, market.cross_slope, market.base.shape
    # Prices and quantities are scaled to be near one, so that the rival's multipliers are too, as
    # the fixed big-M of its KKT conditions assumes.
    price_unit, unit = typical(high), logistics.unit
    scaled_price = cp.Variable(shape, bounds=[low / price_unit, high / price_unit])
    scaled_rival_price = cp.Variable(shape)
    price, rival_price = price_unit * scaled_price, price_unit * scaled_rival_price
    top_rival_price = market.rival_price(np.full(shape, high), 0 * b).max()
    demand = market.base - cp.multiply(market.slope, price) + cp.multiply(b, rival_price)
    deliveries = np.flatnonzero(arrays.kind == "delivery")
    to_market = incidence(
        positions(arrays.destination[deliveries], arrays.with_role("market")), shape[1]
    )
    most = (market.base - market.slope * low + b * top_rival_price).max() / unit
    relaxed_revenue, rows = mccormick(
        scaled_price @ to_market.T,
        logistics.flow[:, deliveries],
        (low / price_unit, high / price_unit),
        (0, most),
    )
    rows.append((logistics.sales - demand) / unit == 0)

    sales = (
        market.rival_base - cp.multiply(market.rival_slope, rival_price) + cp.multiply(b, price)
    ) / unit
    most = market.margin(np.full(shape, high)).max() / unit
    income, rival_rows = mccormick(
        scaled_rival_price,
        sales,
        (market.rival_cost.min() / price_unit, top_rival_price / price_unit),
        (0, most),
    )
    rival_rows.append(cp.sum(sales, axis=1) <= min(market.rival_capacity / unit, most * shape[1]))
    rival = cp.Problem(
        cp.Maximize(cp.sum(income - cp.multiply(market.rival_cost / price_unit, sales))), rival_rows
    )
    revenue = price_unit * unit * cp.sum(relaxed_revenue, axis=1)
    return Pricing(price, revenue, rows, unit * sales, rival, [scaled_rival_price, income])

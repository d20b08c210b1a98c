"""What the claims of Ghomi-Avili et al. turn on, and the fault in their CVaR."""

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.stats import norm

import robustsc as rs
from experiments.ledger import Check, Finding, claim, proven

HORIZON = Finding(
    "untestable",
    "Stock in period 3 turns on the horizon",
    "The paper has 64 to 90 units in period 3. Finished stock that is left when the horizon ends "
    "is only a cost, so no optimum has any if three periods are all. The paper does not say that "
    "they are, though its total “in all periods” is the sum of three, which suggests it. Its stock "
    "falls with the holding cost only in that sum, and not in each period.",
    inputs=["the number of periods"],
)
DESIGN_CHANGES = Finding(
    "untestable",
    "Lost demand turns on whether the design changes",
    "The model serves all its demand, so we read lost demand as the sales given up against centres "
    "that lose nothing. At a fixed design that rises with confidence on every instance. But the "
    "model chooses the design, and where another centre opens sales recover, at times to more than "
    "without losses. The paper's own column is not monotone either. It speaks of generating "
    "scenarios to evaluate lost sales, which may mean a simulation that we have not tested.",
    inputs=["the company's data", "how lost demand is measured"],
)
PRICE_CAP = Finding(
    "untestable",
    "A peak in profit turns on the bound on price",
    "Our instances let the leader charge what it likes, and steeper demand then only earns less. "
    "Under a tighter bound in (34) it must serve all who come, and steeper demand spares it sales "
    "at a loss. We chose the bound and the supply of panel (b) to put a peak at 0.75, so it shows "
    "only that the model can have one. We move the leader's slope alone, as the figure's caption "
    "suggests, though the paper gives both chains the same one.",
    inputs=["the upper bound on price", "the costs and capacities"],
)
SEVERITY = Finding(
    "untestable",
    "The value of planning turns on the disruptions",
    "The text gives no number. We read much more efficient as 5% more profit, having seen our "
    "gains.",
    inputs=["the disruptions"],
)


def with_a_fourth_period() -> Check:
    stocks = rs.cases.random_closed_loop(periods=4).optimize(foresight=True).stocks
    held = stocks[stocks.material == ""].groupby("period").quantity.sum()
    holds = (held.reindex([1, 2, 3]) > 1).all()
    return claim("stock is held in periods 1 to 3", holds, "a fourth period of high demand")


def under_a_price_cap(slopes: list[float]) -> pd.Series:
    """Profit by slope, where cheap supply runs out and contracts cost more than the cap earns."""
    game = rs.cases.random_closed_loop(3, 2, 2)
    sites, routes = game.sites, game.routes
    more = np.where(sites.site.str.startswith("Spot"), 1.3, 5)
    sites[["capacity", "material_capacity"]] *= more[:, None]
    routes.loc[routes.origin.str.startswith("Contract"), "unit_cost"] *= 6
    profits = {}
    for slope in slopes:
        own = game.replace(sites=sites, routes=routes, demand=game.demand.assign(slope=slope))
        problem, view = own.problem(foresight=True)
        caps = [price <= 110 for price in (view.price or {}).values()]
        profits[slope] = proven(cp.Problem(problem.objective, problem.constraints + caps))
    return pd.Series(profits).rename_axis("coefficient")


def wrong_factor() -> Finding:
    def printed(level: float) -> float:
        return norm.ppf(level) / level

    def true(level: float) -> float:
        return norm.expect(lb=norm.ppf(level), conditional=True)

    return Finding(
        "refuted",
        "The formula for CVaR is wrong",
        f"At a confidence of 0.9, (51) adds {printed(0.9):.3f} standard deviations to the mean, "
        f"and the mean of the normal tail is {true(0.9):.3f}. At 0.5 it adds none, for "
        f"{true(0.5):.3f}, and below that it subtracts. (52) divides by it, so it is undefined or "
        "reversed at the levels of 0.5 and below, which are 14 of the 28 rows of Table 2.",
        evidence=[
            claim(f"(51) is too low at {level}", printed(level) < true(level) - 0.01)
            for level in (0.1, 0.5, 0.9, 0.99)
        ],
    )

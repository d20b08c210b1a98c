"""What Golpîra's claims turn on, and the fault in the printed KKT system."""

import cvxpy as cp
import numpy as np

import robustsc as rs
from experiments.ledger import Finding, claim, value
from experiments.papers.golpira.model import retail_costs, tail_mean

DRAWS = Finding(
    "untestable",
    "The details are those of one draw",
    "The paper reports one instance. Cost rises overall on each of our draws from its ranges, but "
    "these claims hold on only some. We read almost linear as an R² above 0.99. If the leader "
    "picks the retailer, as the printed system lets it, other claims pass and fail, and the ledger "
    "has them. The paper's own chains cannot be tested without its data, nor its preferences among "
    "them, which its text does not define.",
    inputs=["the draw from Table 1"],
)
VARIABILITY = Finding(
    "untestable",
    "The variability of expected cost is not defined",
    "We take it as the standard deviation of the optimal cost over its mean, as the sample of "
    "demand is redrawn, and call it small under 10%. That turns on the size of the sample. It ends "
    "lower than it starts on most instances, but seldom falls at every step.",
    inputs=["the size of the sample", "the draw from Table 1"],
)


def reversed_share(costs: np.ndarray) -> Finding:
    """`costs` has a row for each instance, over rising shares of the samples in the tail."""
    ratio = costs[:, -1] / costs[:, 0]
    return Finding(
        "refuted",
        "The formula for the tail runs the wrong way",
        "The text has demand and cost rise with α. Its s_α ≈ S (1 − α) keeps fewer of the lowest "
        "demands as α grows, so on any sample (24) falls. Cost then falls too, by a factor of at "
        f"least {ratio.min():.1f} on our instances. We follow the text.",
        evidence=[claim("cost is least where the fewest samples are kept", (ratio > 1).all())],
    )


def accepted_retailers(game: rs.games.Opportunistic, alpha: float, as_printed: bool) -> int:
    """How many retailers, each with its own best reply, have multipliers for (39) to (54)."""
    delivery, backorder = retail_costs(game, alpha)
    fill, demand = game.parameters.min_fill_rate.item(), tail_mean(game.demand.quantity, alpha)
    count, accepted = len(delivery), 0
    for chosen in range(count):
        of_fill, of_backorder, of_choice = (cp.Variable(count, nonneg=True) for _ in range(3))
        of_demand, of_one = cp.Variable(count), cp.Variable(count if as_printed else 1)
        is_eager = delivery[chosen] < backorder[chosen]
        rows = [
            delivery - of_fill + of_demand >= 0,
            backorder + of_demand == of_backorder,
            demand * (fill * of_fill - of_demand) + of_one == of_choice,
            # The chosen retailer delivers something, and either all it may or the least it must.
            (delivery - of_fill + of_demand)[chosen] == 0,
            (of_fill if is_eager else of_backorder)[chosen] == 0,
            of_choice[chosen] == 0,
        ]
        accepted += np.isfinite(cp.Problem(cp.Minimize(0), rows).solve(solver=cp.HIGHS))
    return accepted


def printed_kkt(game: rs.games.Opportunistic) -> Finding:
    count = game.cost_samples.retailer.nunique()
    printed, repaired = (accepted_retailers(game, 0.5, way) for way in (True, False))
    stated, bilevel = (
        value(game.optimize(0.5, split=split, demand_tail="lower"))
        for split in ("stated", "bilevel")
    )
    extra = stated / bilevel - 1
    return Finding(
        "refuted",
        "The KKT system does not describe the follower",
        "(32) and (33) give one constraint a multiplier for each retailer, so (42) can be met for "
        "any choice, whatever the data. With its other misprints repaired, it accepts "
        f"{printed} of the {count} retailers of our first instance. With one multiplier, and "
        f"without the penalty of (25), which (42) omits too, it accepts {repaired}. The paper's "
        "single-level model thus lets the leader pick the retailer, which is not the game that it "
        f"states. At α = 0.5 the stated game costs {extra:.0%} more there. The figures show both.",
        evidence=[
            claim("the printed system accepts every retailer", printed == count),
            claim("the follower has one best retailer", repaired == 1),
        ],
    )

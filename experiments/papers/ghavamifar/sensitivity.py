"""Figure 5: the value of capacity."""

import numpy as np
import pandas as pd

import robustsc as rs
from experiments.figures import band, one_legend, panels
from experiments.ledger import Finding, Ledger, claim, moves, trend, value
from experiments.papers.ghavamifar.setting import ASSUMED, EXACT, Design, Designs, pessimistic, sold


def producer_cost(design: Design) -> float:
    """Expected transport, holding and fixed costs."""
    deliveries, commission = sold(design), design.model.parameters.commission.iloc[0]
    return (1 - commission) * float(deliveries.quantity @ deliveries.price) - value(design)


def capacity(ledger: Ledger, exact: Designs) -> None:
    def scaled(game: rs.games.Resellers, room: float, holding: float = 1) -> Design:
        sites = game.sites
        sites.loc[sites.role == "centre", "capacity"] *= room
        sites["holding_cost"] *= holding
        return game.replace(sites=sites).optimize(foresight=True)

    def saving(game: rs.games.Resellers, holding: float) -> float:
        before, after = (producer_cost(scaled(game, room, holding)) for room in (1, 1.5))
        return before - after

    factors = [1, 1.25, 1.5, 2, 3]
    designs = [[d, *(scaled(d.model, factor) for factor in factors[1:])] for d in exact]
    profits, costs, worst = (
        np.array([[measure(d) for d in row] for row in designs])
        for measure in (value, producer_cost, pessimistic)
    )
    gains, extra = (
        pd.DataFrame(
            100 * (amounts.T / amounts[:, 0] - 1),
            pd.Index(factors, name="capacity_factor"),
            [f"seed_{seed}" for seed in range(len(exact))],
        )
        for amounts in (profits, costs)
    )
    figure, sides = panels(["The producer's profit", "Its costs"], (8.5, 3.5))
    for ax, table in zip(sides, (gains, extra), strict=True):
        band(ax, table)
        ax.set(xlabel="Capacity of the centres, as a multiple", ylabel="Change (%)")
    one_legend(figure)
    game = exact[0].model
    supply = game.supply
    supply.loc[supply.site == "Producer", "capacity"] *= 0.4
    scarce = game.replace(supply=supply)
    scarce_costs = [producer_cost(scaled(scarce, factor)) for factor in factors]
    by_ratio = np.array([[saving(d.model, holding) for holding in (4, 0.25)] for d in exact])
    steeper = by_ratio[:, 1] / by_ratio[:, 0] - 1
    routes = scarce.routes
    routes.loc[~routes.origin.str.startswith("Supplier"), "unit_cost"] *= 2
    with_dear_transport = saving(scarce.replace(routes=routes), 1) / (
        scarce_costs[0] - scarce_costs[2]
    )
    withheld = Finding(
        "untestable",
        "What capacity saves turns on the other costs and limits",
        "On our instances costs fall overall, but rise at some step, since more capacity also "
        "sells more. Cutting holding costs sixteenfold changes the saving from half as much "
        f"capacity again by only {steeper.min():+.1%} to {steeper.max():+.1%}. On one instance "
        "whose production is cut to 40%, costs fall at every step, and doubling the cost of "
        f"transport multiplies the saving by {with_dear_transport:.1f}.",
        inputs=["the capacities and costs"],
    )
    checks = [
        trend("more capacity raises the producer's profit", profits, "rises"),
        trend("costs are lower at the top capacity than at the first", costs[:, [0, -1]], "falls"),
        trend("more capacity lowers its costs at every step", costs, "falls").because(
            withheld, claim("it does so", moves(scarce_costs, "falls"), "scarce production")
        ),
        trend(
            "a lower ratio of holding to transport cost makes the saving steeper", by_ratio, "rises"
        ).because(
            withheld,
            claim(
                "by a tenth", with_dear_transport > 1.1, "scarce production and dearer transport"
            ),
        ),
        trend("profit also rises with ties against the producer", worst, "rises", "ours"),
    ]
    ledger.add(
        "Figure 5",
        "the value of capacity",
        "reconstructed",
        figure=figure,
        table=pd.concat({"profit": gains, "costs": extra}, names=["percent_change_in"]),
        checks=checks,
        assumptions=[
            *ASSUMED,
            EXACT,
            "The paper's steepness of cost savings is read as the saving at 1.5 times the "
            "capacity.",
            "The multiples of capacity are ours, and leave the fixed costs unchanged.",
            "The chain's cost is read as the producer's transport, holding and fixed costs.",
            "The paper compares the ratio across its three data sets; we scale holding costs by "
            "4 and by 0.25 within each.",
        ],
        note="With the resellers' ties against the producer, its profit does not rise steadily.",
    )

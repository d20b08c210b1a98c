"""Figure 5: the value of capacity."""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

import robustsc as rs
from experiments.ledger import Ledger, trend, value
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

    def gain(game: rs.games.Resellers, holding: float) -> float:
        return 100 * (value(scaled(game, 1.5, holding)) / value(scaled(game, 1, holding)) - 1)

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
            [f"Seed {seed}" for seed in range(len(exact))],
        )
        for amounts in (profits, costs)
    )
    figure, sides = plt.subplots(1, 2, figsize=(8.5, 3.3))
    for ax, table, words in zip(sides, (gains, extra), ("profit", "costs"), strict=True):
        ax.plot(table.index, table, label=list(table))
        ax.set(
            xlabel="Capacity of the centres, as a multiple",
            ylabel=f"Change in the producer's {words} (%)",
        )
    sides[0].legend()
    by_ratio = np.array([[gain(d.model, holding) for holding in (4, 0.25)] for d in exact])
    steeper = by_ratio[:, 1] - by_ratio[:, 0]
    checks = [
        trend("more capacity raises the producer's profit", profits, "rises"),
        trend("it lowers the producer's costs at every step", costs, "falls"),
        trend(
            "a lower ratio of holding to transport cost makes the gain steeper", by_ratio, "rises"
        ),
        trend(
            "costs are lower at the top capacity than at the first",
            costs[:, [0, -1]],
            "falls",
        ),
        trend("profit also rises with ties against the producer", worst, "rises", "ours"),
    ]
    note = (
        f"At three times the capacity, costs change by {extra.iloc[-1].min():+.0f}% to "
        f"{extra.iloc[-1].max():+.0f}%, though not downwards at every step. With the resellers' "
        "ties against the producer, at the same designs, its profit does not rise steadily. "
        "Cutting holding costs sixteenfold changes the gain from "
        f"half as much capacity again by {steeper.min():+.2f} to {steeper.max():+.2f} points, on "
        f"gains of {by_ratio.min():.0f}% to {by_ratio.max():.0f}%. The paper's reason is fewer "
        "shipments, but its model has no cost for each shipment."
    )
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
            "The paper's steepness of cost savings is read as the gain in profit at 1.5 times the "
            "capacity.",
            "The multiples of capacity are ours, and leave the fixed costs unchanged.",
            "The chain's cost is read as the producer's transport, holding and fixed costs.",
            "The paper compares the ratio across its three data sets; we scale holding costs by "
            "4 and by 0.25 within each.",
        ],
        note=note,
    )

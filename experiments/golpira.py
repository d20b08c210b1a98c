"""Golpîra (2017): an opportunistic supply chain with a cautious retailer."""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from numpy.typing import ArrayLike

import robustsc as rs
from experiments.ledger import Ledger, claim, on_seeds, value

ALPHAS = np.arange(1, 21) / 20
SEEDS = range(30)
GENERATED = "The paper gives ranges but no data, so this is `random_opportunistic`"
ALPHA = "Share of the samples in the tail, α (1 is risk neutral)"


def run(ledger: Ledger) -> None:
    inputs(ledger)
    games = [rs.cases.random_opportunistic(seed=seed) for seed in SEEDS]
    designs = [[game.optimize(1 - alpha) for alpha in ALPHAS] for game in games]
    costs(ledger, designs)
    chains(ledger, designs)
    variability(ledger)


def inputs(ledger: Ledger) -> None:
    game = rs.cases.random_opportunistic()
    drawn = {
        "demand": ((50, 600), game.demand.quantity),
        "unit cost of transport": ((10, 30), game.routes.unit_cost),
        "fixed cost of an alliance": ((1000, 5000), game.routes.fixed_cost),
        "unit cost of production": ((20, 60), game.sites.unit_cost),
        "unit cost of a backorder": ((10, 30), game.cost_samples.backorder_cost),
        "capacity": ((500, 700), game.sites.capacity),
    }
    rows = [(name, *ends, values.min(), values.max()) for name, (ends, values) in drawn.items()]
    table = pd.DataFrame(rows, columns=["data", "low", "high", "least_drawn", "most_drawn"])
    note = (
        "All are uniform. We chose 100 samples, a fill rate of 0.8, and delivery costs like "
        "those of transport."
    )
    ledger.add("Table 1", "the ranges of the data", "input", table=table, note=note)
    ledger.add(
        "Figure 1",
        "a chain within a web of partners",
        "input",
        figure=rs.report.diagram(rs.cases.random_opportunistic(4, 3).optimize()),
    )
    ledger.add(
        "Figure 2",
        "the web of 48 partners and 20,736 chains",
        "input",
        figure=rs.report.diagram(game),
    )


def costs(ledger: Ledger, designs: list[list[rs.games.OpportunisticDesign]]) -> None:
    cost = pd.DataFrame([[value(d) for d in sweep] for sweep in designs], columns=ALPHAS).T
    fit = cost.corrwith(pd.Series(ALPHAS, ALPHAS)) ** 2
    table = pd.DataFrame(
        {"least": cost.min(axis=1), "median": cost.median(axis=1), "most": cost.max(axis=1)}
    ).rename_axis("alpha")
    ax = plt.subplots()[1]
    ax.fill_between(
        ALPHAS, table.least, table.most, alpha=0.2, linewidth=0, label="Range over 30 seeds"
    )
    ax.plot(ALPHAS, table["median"], label="Median")
    ax.set(xlabel=ALPHA, ylabel="Least total cost")
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.legend()
    checks = [
        on_seeds("cost rises with α", (cost.diff().iloc[1:] > 0).all().tolist()),
        on_seeds("it is almost linear, with R² above 0.99", (fit > 0.99).tolist()),
    ]
    note = (
        f"{GENERATED}. The median R² is {fit.median():.4f}, and {(fit >= 0.9983).sum()} of 30 "
        "seeds reach the published 0.9983. The line comes from uniform demand, whose lower-tail "
        "mean is 50 + 275α, and not from CVaR."
    )
    ledger.add(
        "Figure 3",
        "cost against α",
        "reconstructed",
        figure=ax,
        table=table,
        checks=checks,
        note=note,
    )


def chains(ledger: Ledger, designs: list[list[rs.games.OpportunisticDesign]]) -> None:
    chosen = pd.DataFrame(
        [["-".join(n.split("-")[1] for n in d.open) for d in sweep] for sweep in designs],
        columns=ALPHAS,
    ).T
    counts = chosen.nunique()
    figure, (left, right) = plt.subplots(1, 2, figsize=(7.5, 3.2), width_ratios=[3, 2])
    left.plot(ALPHAS, chosen[0], linestyle="")
    left.set(xlabel=ALPHA, ylabel="Optimal chain at seed 0")
    left.margins(y=0.2)
    right.bar(*np.unique(counts, return_counts=True))
    right.set(
        xlabel="Distinct optimal chains over all α",
        ylabel="Seeds",
        xticks=range(1, counts.max() + 1),
    )
    right.yaxis.get_major_locator().set_params(integer=True)
    checks = [
        on_seeds("the chain changes with α", (counts > 1).tolist()),
        on_seeds("at most four chains appear", (counts <= 4).tolist()),
    ]
    note = (
        f"{GENERATED}. Few breakpoints are usual in a sweep of one parameter, and do not show "
        "robustness."
    )
    table = chosen.add_prefix("seed_").rename_axis("alpha")
    ledger.add(
        "Figure 4",
        "the optimal chains",
        "reconstructed",
        figure=figure,
        table=table,
        checks=checks,
        note=note,
    )


def variability(ledger: Ledger) -> None:
    alphas, redrawn, realised = [0.05, 0.1, 0.25, 0.5, 0.75, 1.0], [], []
    for seed in range(10):
        game, rng = rs.cases.random_opportunistic(seed=seed), np.random.default_rng(seed)
        others = [game.replace(demand={"quantity": rng.uniform(50, 600, 100)}) for _ in range(15)]
        redrawn.append(
            [spread([value(other.optimize(1 - alpha)) for other in others]) for alpha in alphas]
        )
        realised.append([spread(outcomes(game.optimize(1 - alpha), rng)) for alpha in alphas])
    table = pd.DataFrame(
        {"sample_redrawn": np.mean(redrawn, axis=0), "plan_kept": np.mean(realised, axis=0)},
        pd.Index(alphas, name="alpha"),
    )
    ax = plt.subplots()[1]
    ax.plot(
        alphas,
        100 * table,
        label=["Optimal cost, as the demand sample is redrawn", "Realised cost of a fixed plan"],
    )
    ax.set(xlabel=ALPHA, ylabel="Standard deviation / mean (%)", ylim=(0, None))
    ax.legend()
    checks = [
        on_seeds(
            "variability falls with α, with the sample redrawn",
            [row[-1] < row[0] for row in redrawn],
        ),
        on_seeds(
            "variability falls with α, with the plan kept", [row[-1] < row[0] for row in realised]
        ),
        claim(
            "it is small beside the cost, under a quarter",
            table.max(axis=None) < 0.25,
            f"at most {table.max(axis=None):.0%}",
        ),
    ]
    note = (
        f"{GENERATED}, averaged over ten seeds. The paper does not define variability, so two "
        "readings are shown. The most cautious plan is relatively the most variable."
    )
    ledger.add(
        "Figure 5",
        "the variability of cost",
        "reconstructed",
        figure=ax,
        table=table,
        checks=checks,
        note=note,
    )


def outcomes(design: rs.games.OpportunisticDesign, rng: np.random.Generator) -> ArrayLike:
    """Costs upstream are paid in full, and the retailer's depend on the demand that comes."""
    demand, (delivery, backorder) = rng.uniform(50, 600, 20_000), rng.uniform(10, 30, (2, 20_000))
    sold = np.minimum(demand, design.delivered or 0)
    return (
        design.costs.cost[["alliances", "processing", "transport"]].sum()
        + delivery * sold
        + backorder * (demand - sold)
    )


def spread(values: ArrayLike) -> float:
    return float(np.std(np.asarray(values), ddof=1) / np.mean(np.asarray(values)))

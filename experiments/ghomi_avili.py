"""Ghomi-Avili et al.: a closed loop that competes on price, with CVaR limits on its centres."""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

import robustsc as rs
from experiments.ledger import Ledger, on_seeds, value

Designs = list[rs.games.ClosedLoopDesign]
GENERATED = "The paper gives no data, so this is `random_closed_loop`"


def run(ledger: Ledger) -> None:
    best = [rs.cases.random_closed_loop(seed=seed).optimize() for seed in range(5)]
    figure = rs.report.diagram(rs.cases.random_closed_loop(3, candidates=1))
    ledger.add(
        "Figure 1",
        "the leader's forward and reverse flows",
        "input",
        figure=figure,
        note="The rival has no network: it sells in the same markets at one unit cost.",
    )
    holding_costs(ledger, best)
    confidence_levels(ledger, best)
    price_coefficient(ledger, best)
    planning(ledger, best)
    smaller = [rs.cases.random_closed_loop(3, 2, 3, seed=seed).optimize() for seed in range(5)]
    envelopes(ledger, best if ledger.full else smaller)


def by_seed(columns: list[list[float]], index: list[float], name: str) -> pd.DataFrame:
    return pd.DataFrame(
        {f"seed_{k}": column for k, column in enumerate(columns)}, pd.Index(index, name=name)
    )


def expected(design: rs.games.ClosedLoopDesign, rows: pd.DataFrame, column: str) -> float:
    return float((rows[column] * rows.scenario.map(design.scenarios.probability)).sum())


def without_losses(game: rs.games.ClosedLoop) -> rs.games.ClosedLoop:
    return game.replace(sites=game.sites.assign(loss_mean=np.nan, loss_sd=np.nan))


def holding_costs(ledger: Ledger, best: Designs) -> None:
    def held(design: rs.games.ClosedLoopDesign, cost: float) -> float:
        sites = design.model.sites
        sites.loc[sites.role == "centre", "holding_cost"] = cost
        other = design.model.replace(sites=sites).evaluate(design, gap=1e-6)
        return round(expected(other, other.stocks[other.stocks.material == ""], "quantity"), 1)

    costs: list[float] = [1, 2, 4, 8, 16, 32]
    table = by_seed(
        [[held(design, cost) for cost in costs] for design in best], costs, "holding_cost"
    )
    falls = (table.diff().iloc[1:] <= 0).all() & (table.iloc[-1] < table.iloc[0])
    note = (
        f"{GENERATED}, with the design fixed. Each cell is the expected stock at centres over all "
        "periods. Any optimiser has this property, so it validates little."
    )
    ledger.add(
        "Table 1",
        "stock against holding cost",
        "reconstructed",
        table=table,
        checks=[on_seeds("stock falls as holding it costs more", falls.tolist())],
        note=note,
    )


def confidence_levels(ledger: Ledger, best: Designs) -> None:
    levels = [0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.95, 0.99]

    def lost(design: rs.games.ClosedLoopDesign) -> list[float]:
        calm = without_losses(design.model).evaluate(design, gap=1e-6)
        plans = [design.model.evaluate(design, confidence=level, gap=1e-6) for level in levels]
        return [
            round(
                100 - 100 * expected(p, p.markets, "sales") / expected(calm, calm.markets, "sales"),
                2,
            )
            for p in plans
        ]

    table = by_seed([lost(design) for design in best], levels, "confidence")
    rises = (table.diff().iloc[1:] >= 0).all() & (table.iloc[-1] > table.iloc[0])
    note = (
        f"{GENERATED}, with the design fixed. The model serves all demand at its prices, so each "
        "cell is the percentage of sales given up against centres that lose nothing. The factor "
        "of CVaR is the correct one, not that of (51)."
    )
    ledger.add(
        "Table 2",
        "lost demand against confidence",
        "reconstructed",
        table=table,
        checks=[on_seeds("lost demand rises with confidence", rises.tolist())],
        note=note,
    )


def price_coefficient(ledger: Ledger, best: Designs) -> None:
    slopes, shares = [0.5, 0.625, 0.75, 1.0, 1.25, 1.5], (np.arange(8, 16) / 20).tolist()

    def at_slope(design: rs.games.ClosedLoopDesign, slope: float) -> float:
        return value(
            design.model.replace(demand=design.model.demand.assign(slope=slope)).evaluate(design)
        )

    def at_share(design: rs.games.ClosedLoopDesign, share: float) -> float:
        d = design.model.demand
        choke = (d.rival_slope * d.base + d.cross_slope * d.rival_base) / (
            d.slope * d.rival_slope - d.cross_slope**2
        )
        return value(
            design.model.evaluate(
                design, prices=d[["market", "period"]].assign(price=share * choke)
            )
        )

    by_slope = by_seed(
        [[at_slope(d, slope) for slope in slopes] for d in best], slopes, "coefficient"
    )
    by_share = by_seed(
        [[at_share(d, share) for share in shares] for d in best], shares, "coefficient"
    )
    figure, sides = plt.subplots(1, 2, figsize=(8.5, 3.4))
    for ax, table, words in zip(
        sides,
        (by_slope, by_share),
        ("Slope of demand in the leader's own price", "Price as a share of the choke price"),
        strict=True,
    ):
        ax.plot(table.index, table / 1000, label=[f"Seed {k}" for k in range(len(best))])
        ax.set(xlabel=words, ylabel="Expected profit (thousands)")
    sides[0].legend()
    checks = [
        on_seeds("profit peaks at a slope of 0.75", (by_slope.idxmax() == 0.75).tolist()),
        on_seeds(
            "read as a share of the choke price, it has an inner peak",
            by_share.idxmax().between(0.41, 0.74).tolist(),
        ),
    ]
    note = (
        f"{GENERATED}, with the design fixed. Profit only falls as demand gets steeper. Read as a "
        f"price level, the coefficient has a peak, at {by_share.idxmax().median():.2f}; where it "
        "lies depends on the data."
    )
    table = pd.concat({"slope": by_slope, "share": by_share}, names=["reading"])
    ledger.add(
        "Figure 2",
        "profit against the price coefficient",
        "reconstructed",
        figure=figure,
        table=table,
        checks=checks,
        note=note,
    )


def planning(ledger: Ledger, best: Designs) -> None:
    naive = [
        d.model.evaluate(
            without_losses(d.model).replace(disruptions=None, scenarios=None).optimize()
        )
        for d in best
    ]
    table = pd.DataFrame(
        {"planned": [value(d) for d in best], "unplanned": [value(d) for d in naive]}
    ).rename_axis("seed")
    ax = plt.subplots()[1]
    for shift, column, words in (
        (-0.2, "unplanned", "Designed as if nothing fails"),
        (0.2, "planned", "Designed for disruption"),
    ):
        ax.bar_label(
            ax.bar(table.index + shift, table[column] / 1000, 0.4, label=words),
            fmt="%.1f",
            fontsize=8,
        )
    ax.set(
        xlabel="Seed",
        ylabel="Expected profit under disruption (thousands)",
        ylim=(0, table.planned.max() / 820),
    )
    ax.grid(False, axis="x")
    ax.legend(ncols=2, loc="upper center")
    gain = table.planned / table.unplanned - 1
    note = f"{GENERATED}. The gain is {gain.min():.1%} to {gain.max():.1%}, and cannot be negative."
    ledger.add(
        "Figure 3",
        "the value of planning for disruption",
        "reconstructed",
        figure=ax,
        table=table,
        checks=[on_seeds("planning for disruption pays", (gain > 1e-4).tolist())],
        note=note,
    )


def envelopes(ledger: Ledger, best: Designs) -> None:
    rows = []
    for seed, design in enumerate(best):
        prices = design.markets.price
        for name, ends in (
            ("floor to choke price", None),
            ("optimal prices ± 10%", (0.9 * prices.min(), 1.1 * prices.max())),
        ):
            relaxed = design.model.optimize(method="mccormick", price_range=ends, gap=1e-3)
            if relaxed.claimed is None:
                raise RuntimeError(f"the envelope model has no plan: {relaxed.certificate}")
            rows.append((name, seed, relaxed.claimed, relaxed.certificate.objective, value(design)))
    table = pd.DataFrame(rows, columns=["price_range", "seed", "claimed", "earned", "optimum"])
    table["claimed_over_earned"] = table.claimed / table.earned
    table["percent_below_optimum"] = 100 * (1 - table.earned / table.optimum)
    close = (table.claimed_over_earned < 1.1).groupby(table.seed).any()
    note = (
        "This table is not in the paper. On five instances with "
        f"{best[0].markets.market.nunique()} markets, the envelope model claims "
        f"{table.claimed_over_earned.min():.1f} to {table.claimed_over_earned.max():.1f} times "
        "what its design and prices earn once the rival replies truly and sales may be lost."
    )
    checks = [on_seeds("the linearised profit is within 10% of the true one", close.tolist())]
    ledger.add(
        "Table of McCormick error",
        "what the paper's linearisation claims",
        "reconstructed",
        table=table,
        checks=checks,
        note=note,
    )

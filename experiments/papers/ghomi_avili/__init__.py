"""Ghomi-Avili et al.: a closed loop that competes on price, with CVaR limits on its centres."""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.text import Annotation
from scipy.optimize import brentq
from scipy.stats import norm

import robustsc as rs
from experiments.figures import band, one_legend, panels, seed_bars
from experiments.ledger import Ledger, claim, moves, on_seeds, trend, value
from experiments.papers.ghomi_avili import findings

Design = rs.games.ClosedLoopDesign
GENERATED = "The paper's company data are not published, so ours are `random_closed_loop`."
REPAIRED = (
    "The printed model is repaired: (10) is dropped, the slopes in (32) are swapped, and the "
    "balances of stock, loans and returns conserve goods."
)
EXACT = "Revenue is exact, where the paper uses McCormick envelopes with unpublished bounds."
TRUE_FACTOR = "CVaR has the normal distribution's factor, not that of (51)."
ASSUMED = [GENERATED, REPAIRED, EXACT, TRUE_FACTOR]


def run(ledger: Ledger) -> None:
    best = [rs.cases.random_closed_loop(seed=seed).optimize(foresight=True) for seed in range(5)]
    structure(ledger)
    holding_costs(ledger, best)
    confidence_levels(ledger, best)
    price_coefficient(ledger, best)
    planning(ledger, best)
    smaller = [
        rs.cases.random_closed_loop(3, 2, 3, seed=seed).optimize(foresight=True)
        for seed in range(5)
    ]
    envelopes(ledger, best if ledger.full else smaller)


def by_seed(columns: list[list[float]], index: list[float], name: str) -> pd.DataFrame:
    return pd.DataFrame(
        {f"seed_{k}": column for k, column in enumerate(columns)}, pd.Index(index, name=name)
    )


def expected(design: Design, rows: pd.DataFrame, column: str) -> float:
    return float((rows[column] * rows.scenario.map(design.scenarios.probability)).sum())


def sales(design: Design) -> float:
    return expected(design, design.markets, "sales")


def without_losses(game: rs.games.ClosedLoop) -> rs.games.ClosedLoop:
    return game.replace(sites=game.sites.assign(loss_mean=np.nan, loss_sd=np.nan))


def structure(ledger: Ledger) -> None:
    game = rs.cases.random_closed_loop(3, candidates=1)
    ax = rs.report.diagram(game, ax=plt.subplots(figsize=(10.5, 4.4))[1])
    markets = set(game.demand.market)
    names = [t for t in ax.texts if isinstance(t, Annotation) and t.get_text() in markets]
    colour, height = rs.report.COLOURS["purple"], float(np.mean([name.xy[1] for name in names]))
    plant, centre = (1.55, height), (1.3, height)
    arrow = {"arrowstyle": "-|>", "color": colour, "shrinkA": 6}
    ax.annotate("", centre, plant, arrowprops=arrow | {"shrinkB": 6})
    for name in names:
        ax.annotate("", (1.07, name.xy[1]), centre, arrowprops=arrow)
    for place, marker, words in ((plant, "D", "Production"), (centre, "o", "Distribution")):
        ax.scatter(*place, 70, colour, marker=marker, zorder=3)
        ax.annotate(words, place, (-6, 11), textcoords="offset points", fontsize=8)
    for x, words in ((0.4, "Leader's chain"), (1.42, "Rival's chain")):
        ax.text(x, 1.12, words, ha="center", va="center", fontsize=9, weight="bold")
    ax.set(xlim=(-0.04, 1.68), ylim=(-0.06, 1.16))
    ledger.add(
        "Figure 1",
        "the two competing chains",
        "input",
        figure=ax,
        assumptions=[
            "The numbers of sites are ours, and smaller than in the chains that are solved.",
            "Each market stands for both the paper's buyers and its second-hand customers.",
        ],
        note="As in (29) to (33), the rival's whole chain is one unit cost and one capacity.",
    )


def holding_costs(ledger: Ledger, best: list[Design]) -> None:
    def held(game: rs.games.ClosedLoop, cost: float) -> dict[str, float]:
        sites = game.sites
        sites.loc[sites.role == "centre", "holding_cost"] = cost
        design = game.replace(sites=sites).optimize(foresight=True)
        products = design.stocks[design.stocks.material == ""]
        return {
            f"period_{t}": round(expected(design, products[products.period == t], "quantity"), 2)
            for t in (1, 2, 3)
        }

    table = pd.DataFrame(
        {"seed": seed, "holding_cost": cost, **held(design.model, cost)}
        for seed, design in enumerate(best)
        for cost in (2, 4, 8, 16)
    ).set_index(["seed", "holding_cost"])
    table["total"] = table.sum(axis=1)
    checks = [
        trend("total stock falls as holding it costs more", table.total.unstack(), "falls"),
        on_seeds(
            "stock is held in each of three periods",
            (table > 0).all(axis=1).groupby("seed").any().tolist(),
        ).because(findings.HORIZON, findings.with_a_fourth_period()),
    ]
    note = (
        "Each cell is the expected stock at centres, with the design optimised at each cost. Any "
        "optimiser holds no more of what costs more, so the trend validates little."
    )
    ledger.add(
        "Table 1",
        "stock against holding cost",
        "reconstructed",
        table=table,
        checks=checks,
        assumptions=[
            *ASSUMED,
            "Holding costs run from 2 to 16, to suit our prices; the paper's run from 40 to 59.",
            "The table's three periods are the whole horizon, and its stock is that at centres. "
            "The status rests on the first of these.",
            "Less stock in all periods is read as a smaller sum over them.",
        ],
        note=note,
    )


def printed_level(confidence: float) -> float:
    """The confidence at which the factor of (51) equals the true one at `confidence`."""
    factor = norm.pdf(norm.ppf(confidence)) / (1 - confidence)
    return round(brentq(lambda level: norm.ppf(level) / level - factor, 0.5, 1 - 1e-9), 3)


def confidence_levels(ledger: Ledger, best: list[Design]) -> None:
    levels = [0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.95, 0.99]
    optimised, frozen = [], []
    for design in best:
        game = design.model
        calm = sales(without_losses(game).optimize(foresight=True))
        free = [
            design if level == 0.9 else game.optimize(confidence=level, foresight=True)
            for level in levels
        ]
        kept = [
            plan
            if plan.open == design.open
            else game.evaluate(design, confidence=level, foresight=True)
            for plan, level in zip(free, levels, strict=True)
        ]
        optimised.append([round(100 - 100 * sales(plan) / calm, 2) for plan in free])
        frozen.append([round(100 - 100 * sales(plan) / calm, 2) for plan in kept])
    printed = [printed_level(level) for level in levels]
    table = pd.concat(
        {
            name: by_seed(lost, levels, "confidence").assign(confidence_under_51=printed)
            for name, lost in (("optimised", optimised), ("frozen", frozen))
        },
        names=["design"],
    )
    # Trends are judged on what is sold, since the solves' gaps are relative to that.
    sold, sold_if_frozen = 100 - np.array(optimised), 100 - np.array(frozen)
    checks = [
        trend("lost demand rises with confidence", sold, "falls"),
        trend("it is higher at the top level than at the lowest", sold[:, [0, -1]], "falls"),
        trend("it rises if the design is frozen", sold_if_frozen, "falls", "ours"),
    ]
    note = (
        "A negative cell sells more than the best design without losses does. The factor of (51) "
        f"gives the same plans at levels from {printed[0]} to {printed[-1]}."
    )
    ledger.add(
        "Table 2",
        "lost demand against confidence",
        "reconstructed",
        table=table,
        checks=[
            *(check.because(findings.DESIGN_CHANGES) for check in checks),
            claim(
                "the row at a level of 0.5 can come from (52)",
                norm.ppf(0.5) != 0,
                "it divides by zero",
            ).because(findings.wrong_factor()),
        ],
        assumptions=[
            *ASSUMED,
            "The model serves all demand, so lost demand is read as the percentage of sales "
            "given up against the best design for centres that lose nothing.",
            "Trends are judged on the sales, so steps under 0.02% of those are level.",
            "Eight of the paper's 28 levels are solved.",
            "The frozen rows keep the design that is best at a confidence of 0.9.",
        ],
        note=note,
    )


def price_coefficient(ledger: Ledger, best: list[Design]) -> None:
    slopes, shares = [0.5, 0.625, 0.75, 1.0], [0.45, 0.55, 0.65, 0.75]

    def at_slope(design: Design, slope: float) -> float:
        demand = design.model.demand
        if (demand.slope == slope).all():
            return value(design)
        return value(
            design.model.replace(demand=demand.assign(slope=slope)).optimize(foresight=True)
        )

    def at_share(design: Design, share: float) -> float:
        d = design.model.demand
        choke = (d.rival_slope * d.base + d.cross_slope * d.rival_base) / (
            d.slope * d.rival_slope - d.cross_slope**2
        )
        prices = d[["market", "period"]].assign(price=share * choke)
        return value(design.model.evaluate(design, prices=prices, foresight=True))

    by_slope = by_seed(
        [[at_slope(d, slope) for slope in slopes] for d in best], slopes, "coefficient"
    )
    by_share = by_seed(
        [[at_share(d, share) for share in shares] for d in best], shares, "coefficient"
    )
    capped = findings.under_a_price_cap(slopes)
    titles = ["Free prices", "Capped prices, dear reserve supply", "Given prices"]
    figure, sides = panels(titles, (10.5, 3.5))
    band(sides[0], by_slope / 1000)
    sides[1].plot(capped / 1000, color=rs.report.COLOURS["orange"], label="One smaller instance")
    band(sides[2], by_share / 1000)
    for ax in sides[:2]:
        ax.axvline(0.75, color=rs.report.COLOURS["grey"], linestyle=":", label="Published peak")
        ax.set(xlabel="Slope of demand in the leader's price", xticks=slopes)
    sides[2].set(xlabel="Price as a share of the choke price", xticks=shares)
    sides[0].set_ylabel("Expected profit (thousands)")
    one_legend(figure)
    peaks = moves(capped.loc[:0.75], "rises") and moves(capped.loc[0.75:], "falls")
    checks = [
        trend(
            "profit rises with the coefficient up to 0.75", by_slope.loc[:0.75].T, "rises"
        ).because(
            findings.PRICE_CAP, claim("it peaks at 0.75", peaks, "the instance of panel (b)")
        ),
        trend("profit falls as the coefficient passes 0.75", by_slope.loc[0.75:].T, "falls"),
        on_seeds(
            "read as a share of the choke price, the coefficient has a peak below 0.75",
            by_share.idxmax().isin(shares[1:-1]).tolist(),
            "ours",
        ),
    ]
    note = (
        "Panels (a) and (b) vary the slope of (11) and optimise the design. Panel (c) reads the "
        "coefficient as a level of price, at a fixed design, and its peak is at "
        f"{by_share.idxmax().median():.2f} on the median instance."
    )
    ledger.add(
        "Figure 2",
        "profit against the price coefficient",
        "reconstructed",
        figure=figure,
        table=pd.concat(
            {"slope": by_slope, "capped": capped.to_frame("seed_0"), "share": by_share},
            names=["reading"],
        ),
        checks=checks,
        assumptions=[
            *ASSUMED,
            "Only the leader's slope changes; in the paper both chains have the same one.",
            "Panel (c) is our own reading. It freezes the design and lets sales be lost.",
        ],
        note=note,
    )


def planning(ledger: Ledger, best: list[Design]) -> None:
    naive = [
        d.model.evaluate(
            without_losses(d.model)
            .replace(disruptions=None, scenarios=None)
            .optimize(foresight=True),
            foresight=True,
        )
        for d in best
    ]
    table = pd.DataFrame(
        {
            "planned": [value(d) for d in best],
            "unplanned": [value(d) for d in naive],
            "planned_sales": [sales(d) for d in best],
            "unplanned_sales": [sales(d) for d in naive],
        }
    ).rename_axis("seed")
    gain = (table.planned / table.unplanned - 1).round(6) + 0.0
    more_sales = table.planned_sales / table.unplanned_sales - 1
    ax = plt.subplots(figsize=(4.6, 3.5))[1]
    changes = 100 * pd.DataFrame({"Profit": gain, "Sales": more_sales})
    seed_bars(ax, changes, "Gain from designing for disruption (%)")
    one_legend(ax.figure)
    checks = [
        trend("planning for disruption raises profit", table[["unplanned", "planned"]], "rises"),
        on_seeds("planning is much more efficient", (gain >= 0.05).tolist(), "fitted").because(
            findings.SEVERITY
        ),
        trend("it serves customers better", table[["unplanned_sales", "planned_sales"]], "rises"),
    ]
    note = "The gain in profit cannot be negative on any data, so its sign shows little."
    ledger.add(
        "Figure 3",
        "the value of planning for disruption",
        "reconstructed",
        figure=ax,
        table=table,
        checks=checks,
        assumptions=[
            *ASSUMED,
            "The unplanned design is the best one if nothing fails. It is then frozen, and its "
            "prices and flows are optimised under disruption.",
            "The paper's text gives no number. We read much more efficient as 5% more profit, a "
            "threshold chosen after seeing the gains. The status rests on it.",
            "The operations of both designs foresee each outage.",
            "Customers' satisfaction, which the paper does not define, is read as expected sales.",
        ],
        note=note,
    )


def envelopes(ledger: Ledger, best: list[Design]) -> None:
    rows = []
    for seed, design in enumerate(best):
        prices = design.markets.price
        for name, ends in (
            ("floor to choke price", None),
            ("optimal prices ± 10%", (0.9 * prices.min(), 1.1 * prices.max())),
        ):
            relaxed = design.model.optimize(
                method="mccormick", price_range=ends, gap=1e-3, foresight=True
            )
            if relaxed.claimed is None:
                raise RuntimeError(f"the envelope model has no plan: {relaxed.certificate}")
            rows.append((name, seed, relaxed.claimed, relaxed.certificate.objective, value(design)))
    table = pd.DataFrame(rows, columns=["price_range", "seed", "claimed", "earned", "optimum"])
    table["claimed_over_earned"] = table.claimed / table.earned
    table["percent_below_optimum"] = 100 * (1 - table.earned / table.optimum)
    # The optimum bounds what any of the envelope model's tied plans can earn.
    over = table.claimed / table.optimum
    earned = table.claimed_over_earned
    checks = [
        on_seeds(
            "the linearised model is accurate: its profit is within 10% of the game's optimum",
            (abs(over - 1) < 0.1).groupby(table.seed).any().tolist(),
            "ours",
        )
    ]
    note = (
        "This is not in the paper, which does not measure the error of its envelopes. With (38) "
        f"and (40) repaired and bounds of our own, they book {over.min():.1f} to {over.max():.1f} "
        f"times the most that any plan can earn, and {earned.min():.1f} to {earned.max():.1f} "
        "times what their own plan earns."
    )
    ledger.add(
        "Table of McCormick error",
        "what the paper's linearisation claims",
        "input",
        table=table,
        checks=checks,
        assumptions=[
            GENERATED,
            REPAIRED,
            TRUE_FACTOR,
            "The envelopes (38) and (40) are corrected. Their bounds, the big M and the 10% are "
            "ours, and the narrower range of prices is set from the true optimum.",
            "What a plan earns keeps its design and prices, with the rival's true reply and with "
            "sales that may be lost.",
        ],
        note=note,
    )

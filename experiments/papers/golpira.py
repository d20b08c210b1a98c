"""Golpîra (2017): an opportunistic supply chain with a cautious retailer."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from numpy.typing import ArrayLike

import robustsc as rs
from experiments.ledger import Basis, Check, Ledger, moves, near, on_seeds, value

# For each split: a list for each seed, of the design at each α.
Sweeps = dict[str, list[list[rs.games.OpportunisticDesign]]]

ALPHAS = np.arange(1, 21) / 20
SEEDS = range(30)
ALPHA = "Share of the samples in the tail, α (1 is risk neutral)"
SPLITS = {"stated": "the paper's split", "bilevel": "our game"}
PUBLISHED_FIT = 0.9983
CHOSEN = (
    "The paper gives no sample size, fill rate or retailers' delivery costs. We take 100 samples, "
    "a fill rate of 0.8, and delivery costs in the range of transport."
)
ASSUMPTIONS = [
    "The paper gives ranges but no data, so each seed is a draw of `random_opportunistic`.",
    CHOSEN,
    "α is the share of the samples in the tail, as in the paper's discussion; its formula has "
    "1 − α. Demand takes its lower tail and costs their upper tail, with (20) to (24) corrected.",
    "Each partner passes on what it receives, which (7) to (10) do not require.",
    'The status rests on the paper\'s split (`split="stated"`), in which the follower picks the '
    "retailer. It is solved exactly, since the printed KKT system admits any retailer. In our "
    "game the leader picks the retailer, and its checks change no status.",
]
GRID = "α runs from 0.05 to 1 in steps of 0.05, with the data of a seed held fixed."


def run(ledger: Ledger) -> None:
    inputs(ledger)
    games = [rs.cases.random_opportunistic(seed=seed) for seed in SEEDS]
    sweeps = {
        split: [
            [game.optimize(1 - alpha, split=split, demand_tail="lower") for alpha in ALPHAS]
            for game in games
        ]
        for split in SPLITS
    }
    costs(ledger, sweeps)
    chains(ledger, sweeps)
    variability(ledger, games[:10], sweeps)


def under_both(
    what: str, holds: Mapping[str, Sequence[Any]], basis: Basis = "independent"
) -> list[Check]:
    """A claim on each seed under each split. The paper says nothing of our game."""
    return [
        on_seeds(f"{what}, under {name}", holds[split], basis if split == "stated" else "ours")
        for split, name in SPLITS.items()
    ]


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
    ledger.add("Table 1", "the ranges of the data", "input", table=table, assumptions=[CHOSEN])
    ledger.add(
        "Figure 1",
        "a chain within a web of partners",
        "input",
        figure=chain_in_web(rs.cases.random_opportunistic(4, 3)),
        assumptions=["The web of four echelons of three partners is our own illustration."],
    )
    ledger.add(
        "Figure 2",
        "the web of 48 partners and 20,736 chains",
        "input",
        figure=rs.report.diagram(game),
        checks=[
            near("possible chains", 20_736, game.sites.echelon.value_counts().prod(), 0, "fitted")
        ],
        assumptions=[
            "We take twelve partners in each echelon, from the published count of chains."
        ],
    )


def chain_in_web(game: rs.games.Opportunistic) -> Any:
    ax = rs.report.diagram(game, legend=False)
    web, *markers = ax.collections
    # The design draws the same sites and names again.
    for artist in (*markers, *ax.texts):
        artist.remove()
    web.set(alpha=0.45, linewidth=0.7)
    rs.report.diagram(game.optimize(split="stated", demand_tail="lower"), ax=ax, legend=False)
    ax.plot([], [], marker="", color=rs.report.COLOURS["grey"], lw=0.7, label="Possible alliance")
    ax.plot([], [], marker="", ls="-", color=rs.report.COLOURS["blue"], label="Chosen, with units")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2)
    return ax


def linearity(values: ArrayLike) -> float:
    """R² of the least-squares line against α."""
    return float(np.corrcoef(ALPHAS, np.asarray(values))[0, 1] ** 2)


def costs(ledger: Ledger, sweeps: Sweeps) -> None:
    cost = {s: np.array([[value(d) for d in sweep] for sweep in sweeps[s]]) for s in SPLITS}
    fit = {s: np.array([linearity(row) for row in cost[s]]) for s in SPLITS}
    table = pd.DataFrame(index=pd.Index(ALPHAS, name="alpha"))
    figure, panels = plt.subplots(1, 2, figsize=(8, 3.6), sharey=True)
    for ax, (split, name) in zip(panels, SPLITS.items(), strict=True):
        seed = np.argsort(fit[split])[len(SEEDS) // 2]
        least, most, typical = cost[split].min(axis=0), cost[split].max(axis=0), cost[split][seed]
        line = np.polyval(np.polyfit(ALPHAS, typical, 1), ALPHAS)
        columns = {"least": least, "most": most, f"seed_{seed}": typical, "line": line}
        for column, values in columns.items():
            table[f"{split}_{column}"] = values
        ax.fill_between(ALPHAS, least, most, alpha=0.2, lw=0, label=f"All {len(SEEDS)} seeds")
        ax.plot(ALPHAS, typical, linestyle="", label=f"Seed {seed}, of middle R²")
        ax.plot(ALPHAS, line, marker="", label=f"Its fitted line, R² = {fit[split][seed]:.4f}")
        ax.set_title(name.capitalize())
        ax.yaxis.set_major_formatter("{x:,.0f}")
        ax.legend(loc="upper left")
    panels[0].set_ylabel("Least total cost")
    figure.supxlabel(ALPHA, fontsize="medium")
    rises = {s: [moves(row, "rises") for row in cost[s]] for s in SPLITS}
    planned = np.median([linearity([d.demand or 0 for d in sweep]) for sweep in sweeps["stated"]])
    retailers = np.array([[d.open[-1] for d in sweep] for sweep in sweeps["stated"]])
    drops, switches = np.diff(cost["stated"]) < 0, retailers[:, 1:] != retailers[:, :-1]
    note = " ".join(
        f"Under {name}, the median R² is {np.median(fit[split]):.4f}, and the published "
        f"{PUBLISHED_FIT} is reached on {(fit[split] >= PUBLISHED_FIT).sum()} of {len(SEEDS)} "
        "seeds."
        for split, name in SPLITS.items()
    ) + (
        f" Under the paper's split, cost drops at {drops.sum()} of {drops.size} steps, and at "
        f"{(drops & switches).sum()} of those the follower changes retailer. The demand that is "
        "planned for is itself almost a line in α "
        f"(median R² {planned:.4f}), since the lower-tail mean of this uniform demand is 50 + 275α."
    )
    ledger.add(
        "Figure 3",
        "cost against α",
        "reconstructed",
        figure=figure,
        table=table,
        checks=[
            *under_both("cost rises with α", rises, "fitted"),
            *under_both("cost is almost linear in α", {s: list(fit[s] > 0.99) for s in SPLITS}),
        ],
        assumptions=[
            *ASSUMPTIONS,
            GRID,
            "Almost linear is read as an R² above 0.99.",
            "We read the direction of α so that cost can rise with it, as in the paper's results.",
        ],
        note=note,
    )


def chains(ledger: Ledger, sweeps: Sweeps) -> None:
    chosen = {
        split: pd.DataFrame(
            [["-".join(n.split("-")[1] for n in d.open) for d in sweep] for sweep in sweeps[split]],
            columns=ALPHAS,
        ).T
        for split in SPLITS
    }
    counts = {split: chosen[split].nunique() for split in SPLITS}
    numbers = np.arange(1, max(count.max() for count in counts.values()) + 1)
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), width_ratios=[3, 2])
    for k, (split, name) in enumerate(SPLITS.items()):
        size = {"markersize": 8, "fillstyle": "none"} if k else {}
        left.plot(ALPHAS, chosen[split][0], linestyle="", **size)
        seeds = counts[split].value_counts().reindex(numbers, fill_value=0)
        right.bar(numbers + 0.4 * k - 0.2, seeds, width=0.4, label=name.capitalize())
    left.set(xlabel=ALPHA, ylabel="Optimal chain at seed 0")
    left.margins(y=0.2)
    right.set(xlabel="Distinct optimal chains over all α", ylabel="Seeds", xticks=numbers)
    right.yaxis.get_major_locator().set_params(integer=True)
    figure.legend(loc="outside lower center", ncols=2)
    ends_differ = {s: [each[0].open[-1] != each[-1].open[-1] for each in sweeps[s]] for s in SPLITS}
    checks = [
        *under_both("the chain changes with α", {s: list(counts[s] > 1) for s in SPLITS}),
        *under_both("the least and the greatest α have different retailers", ends_differ),
        *under_both("no more than four chains appear", {s: list(counts[s] <= 4) for s in SPLITS}),
    ]
    note = " ".join(
        f"Under {name}, a sweep has {counts[split].min()} to {counts[split].max()} chains, and "
        f"four, the published number, on {(counts[split] == 4).sum()} of {len(SEEDS)} seeds."
        for split, name in SPLITS.items()
    ) + (
        f" No more than four appear on {(counts['stated'] <= 4).sum()} seeds under the paper's "
        "split, where a claim needs 24. The paper's own chains cannot be tested without its data, "
        "nor its preferences among them, which its text does not define."
    )
    table = pd.concat([chosen[s].add_prefix(f"{s}_seed_") for s in SPLITS], axis=1)
    ledger.add(
        "Figure 4",
        "the optimal chains",
        "reconstructed",
        figure=figure,
        table=table.rename_axis("alpha"),
        checks=checks,
        assumptions=[
            *ASSUMPTIONS,
            f"{GRID} A finer grid can only find more chains.",
            "The paper's four chains are read as at most four.",
            "All retailers share one α, where the paper makes one neutral and another averse.",
        ],
        note=note,
    )


def variability(ledger: Ledger, games: list[rs.games.Opportunistic], sweeps: Sweeps) -> None:
    steps, draws = [0, 1, 4, 9, 14, 19], 10
    alphas = ALPHAS[steps]
    readings = {
        "sample_redrawn": "the optimal cost as the sample is redrawn",
        "plan_kept": "the realised cost of a fixed plan",
    }
    ratios = {key: {s: np.zeros((len(games), len(steps))) for s in SPLITS} for key in readings}
    for seed, game in enumerate(games):
        # A stream apart from the one that drew the game.
        rng = np.random.default_rng([seed, 1])
        samples = rng.uniform(50, 600, (draws, 100))
        others = [game.replace(demand={"quantity": sample}) for sample in samples]
        futures = rng.uniform(50, 600, 20_000), *rng.uniform(10, 30, (2, 20_000))
        for split in SPLITS:
            ratios["sample_redrawn"][split][seed] = [
                spread(
                    [
                        value(other.optimize(1 - alpha, split=split, demand_tail="lower"))
                        for other in others
                    ]
                )
                for alpha in alphas
            ]
            ratios["plan_kept"][split][seed] = [
                spread(outcomes(sweeps[split][seed][k], *futures)) for k in steps
            ]
    table = pd.DataFrame(
        {f"{s}_{key}": ratios[key][s].mean(axis=0) for s in SPLITS for key in readings},
        pd.Index(alphas, name="alpha"),
    )
    figure, panels = plt.subplots(1, 2, figsize=(8, 3.6), sharey=True)
    checks = []
    for ax, (key, words) in zip(panels, readings.items(), strict=True):
        for split, name in SPLITS.items():
            ax.plot(alphas, 100 * table[f"{split}_{key}"], label=name.capitalize())
        least, most = np.quantile(100 * ratios[key]["stated"], [0, 1], axis=0)
        ax.fill_between(alphas, least, most, alpha=0.15, lw=0, label="The seeds, under its split")
        ax.axhline(10, color=rs.report.COLOURS["grey"], linestyle=":", marker="")
        ax.set_title(words.capitalize())
        falls = {s: [moves(row, "falls") for row in ratios[key][s]] for s in SPLITS}
        small = {s: list(ratios[key][s].max(axis=1) < 0.1) for s in SPLITS}
        checks += under_both(f"the variability of {words} falls with α", falls)
        checks += under_both(f"the variability of {words} is small at every α", small)
    panels[0].set(ylabel="Standard deviation / mean (%)", ylim=(0, None))
    panels[0].legend()
    figure.supxlabel(ALPHA, fontsize="medium")
    note = "The curves are means over the seeds. " + " ".join(
        f"Under the paper's split, the variability of {words} is {mean.iloc[0]:.1%} at α = 0.05, "
        f"greatest at α = {mean.idxmax():g} and {mean.iloc[-1]:.1%} at α = 1; it ends lower than "
        f"it starts on {(each[:, -1] < each[:, 0]).sum()} of {len(games)} seeds."
        for key, words in readings.items()
        for mean, each in [(table[f"stated_{key}"], ratios[key]["stated"])]
    )
    ledger.add(
        "Figure 5",
        "the variability of cost",
        "reconstructed",
        figure=figure,
        table=table,
        checks=checks,
        assumptions=[
            *ASSUMPTIONS,
            "The paper's text does not define variability. We take the standard deviation over "
            f"the mean, in two readings that both count: over {draws} fresh samples of demand, "
            "each solved, and over 20,000 outcomes of one plan. So few samples leave noise in "
            "each step.",
            "The paper's rising risk aversion is read as a rising α, though α = 1 is risk neutral.",
            "A fixed plan pays its costs upstream in full, and the retailer's on the demand that "
            "comes.",
            f"Small is read as under a tenth. There are {len(games)} seeds and six values of α.",
        ],
        note=note,
    )


def outcomes(
    design: rs.games.OpportunisticDesign, demand: Any, delivery: Any, backorder: Any
) -> ArrayLike:
    """Costs upstream are paid in full, and the retailer's depend on the demand that comes."""
    sold = np.minimum(demand, design.delivered or 0)
    return (
        design.costs.cost[["alliances", "processing", "transport"]].sum()
        + delivery * sold
        + backorder * (demand - sold)
    )


def spread(values: ArrayLike) -> float:
    return float(np.std(np.asarray(values), ddof=1) / np.mean(np.asarray(values)))

"""Golpîra (2017): an opportunistic supply chain with a cautious retailer."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import robustsc as rs
from experiments.figures import band, one_legend, panels
from experiments.ledger import Basis, Check, Ledger, claim, moves, near, on_seeds, value
from experiments.papers.golpira.findings import DRAWS, VARIABILITY, printed_kkt, reversed_share

# For each split: a list for each seed, of the design at each α.
Sweeps = dict[str, list[list[rs.games.OpportunisticDesign]]]

ALPHAS = np.arange(1, 21) / 20
SEEDS = range(30)
ALPHA = "Share of the samples in the tail, α (1 is risk neutral)"
SPLITS = {"stated": "the follower picks the retailer", "bilevel": "the leader picks the retailer"}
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
    "retailer. The checks of the game in which the leader picks it change no status.",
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
    """A claim on each seed under each split. The paper states only the first."""
    return [
        on_seeds(what, holds["stated"], basis),
        on_seeds(f"{what}, if {SPLITS['bilevel']}", holds["bilevel"], "ours"),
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
    figure, sides = panels([name.capitalize() for name in SPLITS.values()], (8, 3.7), sharey=True)
    columns: dict[str, pd.Series] = {}
    for ax, split in zip(sides, SPLITS, strict=True):
        by_seed = pd.DataFrame(cost[split].T, ALPHAS)
        band(ax, by_seed)
        ax.yaxis.set_major_formatter("{x:,.0f}")
        columns |= {f"{split}_{name}": by_seed.agg(name, axis=1) for name in ("min", "mean", "max")}
    sides[0].set_ylabel("Least total cost")
    sides[0].legend(loc="upper left")
    figure.supxlabel(ALPHA, fontsize="medium")
    rises = {s: [moves(row, "rises") for row in cost[s]] for s in SPLITS}
    retailers = np.array([[d.open[-1] for d in sweep] for sweep in sweeps["stated"]])
    drops, switches = np.diff(cost["stated"]) < 0, retailers[:, 1:] != retailers[:, :-1]
    note = (
        f"In (a) the median R² of an instance is {np.median(fit['stated']):.4f}, and "
        f"{(fit['stated'] >= PUBLISHED_FIT).sum()} of {len(SEEDS)} reach the published "
        f"{PUBLISHED_FIT}. Cost drops at {drops.sum()} of {drops.size} steps, and at "
        f"{(drops & switches).sum()} of those the retailer changes. The line comes from the "
        "uniform demand, whose lower tail has a mean of 50 + 275α."
    )
    checks = [
        *under_both("cost rises at every step of α", rises, "fitted"),
        *under_both(
            f"R² reaches {PUBLISHED_FIT}", {s: list(fit[s] >= PUBLISHED_FIT) for s in SPLITS}
        ),
        *under_both("cost is almost linear in α", {s: list(fit[s] > 0.99) for s in SPLITS}),
    ]
    ledger.add(
        "Figure 3",
        "cost against α",
        "reconstructed",
        figure=figure,
        table=pd.DataFrame(columns).rename_axis("alpha"),
        checks=[check.because(DRAWS) for check in checks],
        findings=[printed_kkt(sweeps["stated"][0][0].model), reversed_share(cost["stated"])],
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
    figure, (left, right) = panels(
        ["One instance", f"All {len(SEEDS)} instances"], (8, 3.6), width_ratios=[3, 2]
    )
    for k, (split, name) in enumerate(SPLITS.items()):
        size = {"markersize": 8, "fillstyle": "none"} if k else {}
        left.plot(ALPHAS, chosen[split][0], linestyle="", **size)
        seeds = counts[split].value_counts().reindex(numbers, fill_value=0)
        right.bar(numbers + 0.4 * k - 0.2, seeds, width=0.4, label=name.capitalize())
    left.set(xlabel=ALPHA, ylabel="Optimal chain")
    left.margins(y=0.2)
    right.set(xlabel="Distinct optimal chains over all α", ylabel="Instances", xticks=numbers)
    right.yaxis.get_major_locator().set_params(integer=True)
    figure.legend(loc="outside lower center", ncols=2)
    ends_differ = {s: [each[0].open[-1] != each[-1].open[-1] for each in sweeps[s]] for s in SPLITS}
    checks = [
        *under_both("the chain changes with α", {s: list(counts[s] > 1) for s in SPLITS}),
        *under_both("the least and the greatest α have different retailers", ends_differ),
        *under_both("exactly four chains appear", {s: list(counts[s] == 4) for s in SPLITS}),
        *under_both("no more than four chains appear", {s: list(counts[s] <= 4) for s in SPLITS}),
    ]
    note = (
        f"Under the paper's split an instance has {counts['stated'].min()} to "
        f"{counts['stated'].max()} chains, and {(counts['stated'] == 4).sum()} of {len(SEEDS)} "
        "have the published four."
    )
    table = pd.concat([chosen[s].add_prefix(f"{s}_seed_") for s in SPLITS], axis=1)
    ledger.add(
        "Figure 4",
        "the optimal chains",
        "reconstructed",
        figure=figure,
        table=table.rename_axis("alpha"),
        checks=[check.because(DRAWS) for check in checks],
        assumptions=[
            *ASSUMPTIONS,
            f"{GRID} A finer grid can only find more chains.",
            "All retailers share one α, where the paper makes one neutral and another averse.",
        ],
        note=note,
    )


def variability(ledger: Ledger, games: list[rs.games.Opportunistic], sweeps: Sweeps) -> None:
    steps, draws = [0, 1, 4, 9, 14, 19], 100
    alphas = ALPHAS[steps]
    readings = {
        "sample_redrawn": "the optimal cost as the sample is redrawn",
        "plan_kept": "the realised cost of a fixed plan",
    }
    ratios = {key: {s: np.zeros((len(games), len(steps))) for s in SPLITS} for key in readings}
    for seed, game in enumerate(games):
        # A stream apart from the one that drew the game.
        rng = np.random.default_rng([seed, 1])
        others = with_samples(game, rng.uniform(50, 600, (draws, 100)))
        futures = rng.uniform(50, 600, 20_000), *rng.uniform(10, 30, (2, 20_000))
        for split in SPLITS:
            ratios["sample_redrawn"][split][seed] = redrawn(others, split, alphas)
            ratios["plan_kept"][split][seed] = [
                spread(outcomes(sweeps[split][seed][k], *futures)) for k in steps
            ]
    table = pd.DataFrame(
        {f"{s}_{key}": ratios[key][s].mean(axis=0) for s in SPLITS for key in readings},
        pd.Index(alphas, name="alpha"),
    )
    titles = ["Optimal cost, as the sample is redrawn", "Realised cost of a fixed plan"]
    figure, sides = panels(titles, (8, 3.9), sharey=True)
    for ax, key in zip(sides, readings, strict=True):
        band(ax, pd.DataFrame(100 * ratios[key]["stated"].T, alphas), SPLITS["stated"].capitalize())
        ax.plot(alphas, 100 * table[f"bilevel_{key}"], label=SPLITS["bilevel"].capitalize())
        ax.set_xlabel("Share of the samples in the tail, α")
    sides[0].set(ylabel="Standard deviation / mean (%)", ylim=(0, None))
    one_legend(figure)
    larger = with_samples(games[0], np.random.default_rng(0).uniform(50, 600, (draws, 1000)))
    is_small = claim(
        "it is small", max(redrawn(larger, "stated", alphas)) < 0.1, "1,000 samples in place of 100"
    )
    checks = []
    # The paper speaks of the expected cost, so a plan's realised cost is a reading of our own.
    bases: dict[str, Basis] = {"sample_redrawn": "independent", "plan_kept": "ours"}
    for key, basis in bases.items():
        what, own = f"the variability of {readings[key]}", ratios[key]
        falls = {s: [moves(row, "falls") for row in own[s]] for s in SPLITS}
        small = {s: list(own[s].max(axis=1) < 0.1) for s in SPLITS}
        checks += [c.because(VARIABILITY) for c in under_both(f"{what} falls with α", falls, basis)]
        checks += [
            check.because(VARIABILITY, is_small if key == "sample_redrawn" else None)
            for check in under_both(f"{what} is small at every α", small, basis)
        ]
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
            f"the mean, over {draws} fresh samples of demand, each solved. Panel (b) has it over "
            "20,000 outcomes of one plan.",
            "The paper's rising risk aversion is read as a rising α, though α = 1 is risk neutral.",
            "A fixed plan pays its costs upstream in full, and the retailer's on the demand that "
            "comes.",
            f"Small is read as under a tenth. There are {len(games)} seeds and six values of α.",
        ],
    )


def redrawn(others: list[rs.games.Opportunistic], split: str, alphas: Any) -> list[float]:
    """For each α, the spread of the optimal cost over these samples of one game."""
    return [
        spread([value(o.optimize(1 - alpha, split=split, demand_tail="lower")) for o in others])
        for alpha in alphas
    ]


def with_samples(game: rs.games.Opportunistic, samples: Any) -> list[rs.games.Opportunistic]:
    return [game.replace(demand={"quantity": sample}) for sample in samples]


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

"""Ghavamifar and Makui (2016): a producer and its resellers under disruption."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

import robustsc as rs
from experiments.ledger import Ledger, claim, on_seeds, seed_bars, value

Designs = list[rs.games.ResellersDesign]
GENERATED = "The paper gives no data, so this is `random_resellers` at its size"


def run(ledger: Ledger) -> None:
    exact = [
        rs.cases.random_resellers(seed=seed).optimize() for seed in range(10 if ledger.full else 5)
    ]
    inputs(ledger, exact[0].model)
    benders(ledger, exact[:3])
    disruptions(ledger, exact)
    competition(ledger, exact)
    capacity(ledger, exact[:3])


def inputs(ledger: Ledger, game: rs.games.Resellers) -> None:
    sites, routes = game.sites, game.routes
    centres = sites[sites.role == "centre"]
    sizes = {
        "existing_centres": centres.fixed_cost.isna().sum(),
        "candidates": centres.fixed_cost.notna().sum(),
        "resellers": (sites.role == "reseller").sum(),
        "suppliers": (sites.role == "supplier").sum(),
        "routes_per_link": routes.route[routes.route != ""].nunique(),
        "products": len(game.products),
        "periods": game.demand.period.nunique(),
        "scenarios": len(game.scenarios),
    }
    ledger.add(
        "Table 1",
        "the size of the instances",
        "input",
        table=pd.DataFrame([sizes]),
        note="The paper omits the number of suppliers.",
    )
    figure = rs.report.diagram(rs.cases.random_resellers(2, 2, 5, suppliers=2))
    ledger.add("Figure 1", "the structure of the supply chain", "input", figure=figure)


def benders(ledger: Ledger, exact: Designs) -> None:
    runs = [design.model.optimize(method="benders") for design in exact]
    table = pd.DataFrame(
        {
            "seed": range(3),
            "iterations": [len(run.history) for run in runs],
            "seconds": [round(run.certificate.seconds, 1) for run in runs],
            "lower_bound": [run.producer for run in runs],
            "claimed_upper_bound": [run.history.claimed.iloc[-1] for run in runs],
            "exact_optimum": [value(design) for design in exact],
            "exact_seconds": [round(design.certificate.seconds, 1) for design in exact],
        }
    )
    meet = table.claimed_upper_bound <= table.lower_bound * (1 + 1e-4)
    checks = [
        on_seeds(
            "the bounds meet within 19 iterations", (meet & (table.iterations <= 19)).tolist()
        ),
        on_seeds(
            "the design is optimal", np.isclose(table.lower_bound, table.exact_optimum).tolist()
        ),
    ]
    note = (
        f"{GENERATED}. The paper took 36 to 41 minutes. Its cuts can be invalid, so bounds that "
        "meet prove nothing: on an instance with two candidates in the tests, they meet at 390 "
        "and the optimum is 470."
    )
    ledger.add(
        "Table 2",
        "the paper's Benders method",
        "reconstructed",
        table=table,
        checks=checks,
        note=note,
    )
    figure, panels = plt.subplots(1, 3, figsize=(9, 3.1))
    for seed, (ax, run) in enumerate(zip(panels, runs, strict=True)):
        history = run.history.replace(-np.inf, np.nan)
        ax.plot(
            history.iteration,
            history[["claimed", "objective"]] / 1000,
            label=["Claimed upper bound", "Best profit so far"],
        )
        ax.axhline(
            table.exact_optimum[seed] / 1000,
            color=rs.report.COLOURS["grey"],
            linestyle=":",
            label="Exact optimum",
        )
        ax.set(title=f"Seed {seed}", xlabel="Iteration", xticks=history.iteration)
    panels[0].set_ylabel("Producer's profit (thousands)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    histories = pd.concat([run.history.assign(seed=seed) for seed, run in enumerate(runs)])
    ledger.add(
        "Figure 2",
        "its convergence",
        "reconstructed",
        figure=figure,
        table=histories,
        checks=checks[:1],
        note=f"{GENERATED}.",
    )


def changes(cases: dict[str, Designs], base: Designs) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each side's profit in percent above `base`, by seed and case."""
    producer, resellers = (
        pd.DataFrame(
            {
                name: [
                    100 * (getattr(d, side) / getattr(b, side) - 1)
                    for d, b in zip(designs, base, strict=True)
                ]
                for name, designs in cases.items()
            }
        )
        for side in ("producer", "resellers")
    )
    return producer, resellers


def side_by_side(producer: pd.DataFrame, resellers: pd.DataFrame) -> dict[str, Any]:
    figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.3))
    seed_bars(producer, "Change in the producer's profit (%)", left)
    seed_bars(resellers, "Change in the resellers' profit (%)", right).get_legend().remove()
    table = pd.concat({"producer": producer, "resellers": resellers}, names=["side", "seed"])
    return {"figure": figure, "table": table}


def disruptions(ledger: Ledger, exact: Designs) -> None:
    def only(query: str) -> Designs:
        return [
            d.model.replace(disruptions=d.model.disruptions.query(query)).optimize() for d in exact
        ]

    cases = {
        "Centres": only("site != ''"),
        "Inbound links": only("origin == 'Producer'"),
        "Outbound links": only("origin not in ('', 'Producer')"),
        "All": exact,
    }
    producer, resellers = changes(
        cases, [d.model.replace(disruptions=None).optimize() for d in exact]
    )
    checks = [
        on_seeds("disruption costs the producer", (producer.All < 0).tolist()),
        on_seeds("disruption costs the resellers", (resellers.All < -1e-6).tolist()),
        on_seeds(
            "damage to centres is the worst for the producer",
            (producer.iloc[:, :3].idxmin(axis=1) == "Centres").tolist(),
        ),
        on_seeds(
            "it is the worst for the resellers",
            (resellers.Centres < resellers.iloc[:, 1:3].min(axis=1) - 1e-6).tolist(),
        ),
        on_seeds(
            "outbound cuts cost the producer more than inbound ones",
            (producer["Outbound links"] < producer["Inbound links"]).tolist(),
        ),
    ]
    note = (
        f"{GENERATED}, against no disruption and with the design optimised each time. Resellers "
        "can buy elsewhere and even gain when the producer opens more centres. An outbound cut "
        "leaves many other centres to deliver from."
    )
    ledger.add(
        "Figure 3",
        "the impact of disruption",
        "reconstructed",
        checks=checks,
        note=note,
        **side_by_side(producer, resellers),
    )


def competition(ledger: Ledger, exact: Designs) -> None:
    cases = {
        name: [d.model.optimize(split=split) for d in exact]
        for name, split in (
            ("Producer decides alone", "central"),
            ("Resellers decide alone", "resellers"),
        )
    }
    producer, resellers = changes(cases, exact)
    checks = [
        on_seeds(
            "leading earns the producer more than following", (producer.iloc[:, 1] < 0).tolist()
        ),
        on_seeds(
            "the producer's leadership costs the resellers", (resellers.iloc[:, 1] > 0).tolist()
        ),
    ]
    note = (
        f"{GENERATED}, against the bilevel optimum. Competition can never beat deciding alone, "
        f"which earns the producer {producer.iloc[:, 0].mean():.0f}% more."
    )
    ledger.add(
        "Figure 4",
        "competition",
        "reconstructed",
        checks=checks,
        note=note,
        **side_by_side(producer, resellers),
    )


def capacity(ledger: Ledger, exact: Designs) -> None:
    def scaled(game: rs.games.Resellers, room: float, holding: float = 1) -> float:
        sites = game.sites
        sites.loc[sites.role == "centre", "capacity"] *= room
        return value(
            game.replace(sites=sites.assign(holding_cost=holding * sites.holding_cost)).optimize()
        )

    factors = [1.25, 1.5, 2, 3]
    table = pd.DataFrame(
        {
            f"Seed {seed}": [0, *(100 * (scaled(d.model, f) / value(d) - 1) for f in factors)]
            for seed, d in enumerate(exact)
        },
        pd.Index([1, *factors], name="capacity_factor"),
    )
    ax = plt.subplots()[1]
    ax.plot(table.index, table, label=list(table))
    ax.set(
        xlabel="Capacity of the centres, as a multiple", ylabel="Gain in the producer's profit (%)"
    )
    ax.legend()
    cheap, dear = (
        100 * (scaled(exact[0].model, 1.5, h) / scaled(exact[0].model, 1, h) - 1) for h in (0.25, 4)
    )
    checks = [
        on_seeds("more capacity raises the producer's profit", (table.iloc[1:] > 0).all().tolist()),
        claim(
            "cheaper stock makes the gain steeper, by a point or more",
            cheap > dear + 1,
            f"{cheap:.1f}% against {dear:.1f}%",
        ),
    ]
    note = (
        f"{GENERATED}. The paper puts the slope down to the ratio of holding to transport cost; a "
        "sixteenfold change in that ratio at seed 0 hardly moves it."
    )
    ledger.add(
        "Figure 5",
        "the value of capacity",
        "reconstructed",
        figure=ax,
        table=table,
        checks=checks,
        note=note,
    )

"""Ghavamifar and Makui (2016): a producer and its resellers under disruption."""

from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

import robustsc as rs
from experiments.ledger import Ledger, on_seeds, seed_bars, trend, value

Design = rs.games.ResellersDesign
Designs = list[Design]
ASSUMED = [
    "The paper's random data are not published, so ours are `random_resellers` at its size.",
    "The producer chooses only the centres, as in the paper's appendix, so prices are at their "
    "upper bounds. The paper's prose lets it set prices too.",
    "The resellers act as one, and their ties go to the producer.",
    "In (6) and (8), a disruption removes capacity; as printed, it provides it.",
]
EXACT = "Designs come from enumeration, where the paper uses the Benders method of its Table 2."
# Changes of fewer percentage points than this are rounding errors.
NOISE = 1e-6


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
        assumptions=["The paper omits the number of suppliers, and we take three."],
    )
    figure = rs.report.diagram(rs.cases.random_resellers(2, 2, 5, suppliers=2))
    ledger.add(
        "Figure 1",
        "the structure of the supply chain",
        "input",
        figure=figure,
        assumptions=["The chain is smaller than that of Table 1, with one line for each link."],
    )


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
    # The paper's own bounds differ by up to 1 in 33,570.
    meet = np.isclose(table.claimed_upper_bound, table.lower_bound, rtol=3e-5)
    checks = [
        on_seeds("the bounds meet", meet.tolist()),
        on_seeds(
            "they meet at the optimum", np.isclose(table.lower_bound, table.exact_optimum).tolist()
        ),
    ]
    note = (
        f"Ours take {table.iterations.min()} to {table.iterations.max()} iterations, and the "
        "paper's 15 to 19 in 36 to 41 minutes; on other data, neither these nor the profits can "
        "be compared. The method's cuts can be invalid, so bounds that meet prove nothing: on an "
        "instance with two candidates in the tests, they meet at 390 and the optimum is 470."
    )
    assumptions = [
        *ASSUMED,
        "The subproblem is solved as two linear programs, not with big-M conditions, and the signs "
        "of the costs in (32) and (37) are corrected.",
    ]
    ledger.add(
        "Table 2",
        "the paper's Benders method",
        "reconstructed",
        table=table,
        checks=checks,
        assumptions=assumptions,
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
        checks=[
            checks[0],
            on_seeds(
                "the upper bound stays at or above the optimum",
                [
                    run.history.claimed.min() >= optimum * (1 - 1e-6)
                    for run, optimum in zip(runs, table.exact_optimum, strict=True)
                ],
                "ours",
            ),
        ],
        assumptions=assumptions,
        note=(
            "The first design opens every candidate and breaks the budget, so it gives no lower "
            "bound. The upper bound is not valid on all data; see Table 2."
        ),
    )


def pessimistic(design: Design) -> float:
    """The producer's profit at this design if all the resellers' ties go against it."""
    certificate: Any = design.certificate
    return certificate.pessimistic_objective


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
    calm = [d.model.replace(disruptions=None).optimize() for d in exact]
    producer, resellers = changes(cases, calm)
    worst = pd.DataFrame({name: map(pessimistic, designs) for name, designs in cases.items()})
    centres, inbound, outbound = kinds = list(cases)[:3]

    def below(table: pd.DataFrame, kind: str, *others: str) -> list[bool]:
        return (table[kind] < table[list(others)].min(axis=1) - NOISE).tolist()

    checks = [
        on_seeds("all disruptions together cost the producer", (producer.All < -NOISE).tolist()),
        on_seeds("they cost the resellers", (resellers.All < -NOISE).tolist()),
        on_seeds(
            "each kind alone costs the producer", (producer[kinds] < -NOISE).all(axis=1).tolist()
        ),
        on_seeds(
            "each kind alone costs the resellers", (resellers[kinds] < -NOISE).all(axis=1).tolist()
        ),
        on_seeds(
            "damage to centres is the worst for the producer",
            below(producer, centres, inbound, outbound),
        ),
        on_seeds("it is the worst for the resellers", below(resellers, centres, inbound, outbound)),
        on_seeds(
            "outbound cuts cost the producer more than inbound ones",
            below(producer, outbound, inbound),
        ),
        on_seeds(
            "the resellers earn more under outbound cuts than under either other kind",
            below(-resellers, outbound, centres, inbound),
        ),
        on_seeds(
            "with ties against the producer, damage to centres is still the worst for it",
            below(worst, centres, inbound, outbound),
            "ours",
        ),
    ]
    note = (
        "Changes are against no disruption, with the design optimised each time. The resellers pay "
        "no transport from the producer and one route to each never fails, so their panel has a "
        f"far finer scale: their profit moves by at most {resellers.abs().max(axis=None):.1f}%, "
        f"and outbound cuts alone move it by {resellers[outbound].abs().max():.2f}%. Those cuts "
        f"cost the producer at most {-producer[outbound].min():.1f}%, and inbound cuts cost it "
        f"nothing on {(producer[inbound] > -NOISE).sum()} seeds. The order of the kinds "
        "depends on how severe we make each, so this tests the paper's order only on our data."
    )
    ledger.add(
        "Figure 3",
        "the impact of disruption",
        "reconstructed",
        checks=checks,
        assumptions=[
            *ASSUMED,
            EXACT,
            "The chance and size of each kind of disruption are ours. Only existing centres are "
            "damaged, and one route to each reseller never fails.",
        ],
        note=note,
        **side_by_side(producer, resellers),
    )


def sold(design: Design) -> pd.DataFrame:
    """The producer's deliveries to resellers, with expected quantities and their prices."""
    centres = design.sites.index[design.sites.role == "centre"]
    flows = design.flows[design.flows.origin.isin(centres)]
    flows = flows.assign(quantity=flows.quantity * flows.scenario.map(design.scenarios.probability))
    return flows.merge(design.prices.rename(columns={"reseller": "destination"}))


def producer_cost(design: Design) -> float:
    """Expected transport, holding and fixed costs."""
    deliveries, commission = sold(design), design.model.parameters.commission.iloc[0]
    return (1 - commission) * float(deliveries.quantity @ deliveries.price) - value(design)


def resellers_choice(design: Design) -> Design:
    """Of all the designs and flows that are best for the resellers, the producer's favourite."""
    valued = design.designs.dropna()
    tied = valued[valued.resellers >= valued.resellers.max() * (1 - 1e-9)]
    names = tied.sort_values("producer").open.iloc[-1]
    return design.model.evaluate(names.split(", ") if names else [])


def competition(ledger: Ledger, exact: Designs) -> None:
    central = [d.model.optimize(split="central") for d in exact]
    theirs = [resellers_choice(d) for d in exact]
    producer, resellers = changes(
        {"Producer decides alone": central, "Resellers decide alone": theirs}, exact
    )
    blind = [d.model.evaluate(alone) for d, alone in zip(exact, central, strict=True)]
    bare = [d.model.evaluate([]) for d in exact]

    def rise(before: Designs, measure: Any) -> list[bool]:
        return [
            measure(d) > measure(other) * (1 + NOISE / 100)
            for d, other in zip(exact, before, strict=True)
        ]

    profit = attrgetter("producer")
    checks = [
        on_seeds(
            "competition earns the resellers less than their objective optimised alone",
            (resellers.iloc[:, 1] > NOISE).tolist(),
        ),
        on_seeds(
            "it earns the producer more than its objective optimised alone",
            rise(central, profit),
            "ours",
        ),
        on_seeds(
            "it earns the producer more than any optimum of the resellers' objective",
            rise(theirs, profit),
            "fitted",
        ),
        on_seeds(
            "with the new centres, the resellers buy more from the producer",
            rise(bare, lambda d: sold(d).quantity.sum()),
        ),
        on_seeds(
            "the producer gains by designing with the resellers' reply in view", rise(blind, profit)
        ),
        on_seeds(
            "leading beats the resellers' optimum if ties go against the producer in both",
            rise(theirs, pessimistic),
            "ours",
        ),
    ]
    note = (
        "Changes are against the bilevel optimum. The paper compares competition with each "
        "objective optimised alone, and says that the resellers lose and the producer gains. "
        "Against its own objective alone the producer cannot gain: that earns it "
        f"{producer.iloc[:, 0].mean():.0f}% more on average. Against the resellers' optimum, or a "
        "design that ignores them, it cannot lose, so those checks show little. The resellers "
        f"give up at most {resellers.iloc[:, 1].max():.1f}% against their own optimum, and would "
        f"earn {-resellers.iloc[:, 0].mean():.0f}% less on average if the producer decided alone."
    )
    ledger.add(
        "Figure 4",
        "competition",
        "reconstructed",
        checks=checks,
        assumptions=[
            *ASSUMED,
            EXACT,
            "The paper does not say which single objective the producer's gain is measured "
            "against. We take the resellers' optimum, since it cannot gain against its own.",
            "Of the resellers' tied optima, we take the one that is best for the producer.",
        ],
        note=note,
        **side_by_side(producer, resellers),
    )


def capacity(ledger: Ledger, exact: Designs) -> None:
    def scaled(game: rs.games.Resellers, room: float, holding: float = 1) -> Design:
        sites = game.sites
        sites.loc[sites.role == "centre", "capacity"] *= room
        sites["holding_cost"] *= holding
        return game.replace(sites=sites).optimize()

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

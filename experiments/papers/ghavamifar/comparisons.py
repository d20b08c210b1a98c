"""Figures 3 and 4: what disruptions and competition cost each side."""

from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

import robustsc as rs
from experiments.figures import one_legend, panels, seed_bars
from experiments.ledger import Check, Finding, Ledger, claim, on_seeds, proven
from experiments.papers.ghavamifar.model import model
from experiments.papers.ghavamifar.setting import (
    ASSUMED,
    EXACT,
    NOISE,
    Design,
    Designs,
    pessimistic,
    sold,
)

_SEVERITY = Finding(
    "untestable",
    "The order of the disruptions turns on the instance",
    "The paper does not say how often each kind strikes, or how hard. Each claim holds on some "
    "instance, but we know of none on which all do, and two hold only weakly. Outbound cuts cost "
    "the producer more only where inbound ones cost it nothing. They spare the resellers because, "
    "in our instances, one route to each never fails.",
    inputs=["the disruptions", "the least orders"],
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
    figure, sides = panels(["The producer", "The resellers"], (8.5, 3.5))
    for ax, table in zip(sides, (producer, resellers), strict=True):
        seed_bars(ax, table, "Change in profit (%)")
    one_legend(figure)
    table = pd.concat({"producer": producer, "resellers": resellers}, names=["side", "seed"])
    return {"figure": figure, "table": table}


def with_whole_cuts(game: rs.games.Resellers) -> Check:
    """Whether each kind costs the resellers, if cuts take all routes to a centre or a reseller."""
    game = game.replace(sites=game.sites.assign(min_order=None))
    links = game.routes.query("route != ''")[["origin", "destination", "route"]].drop_duplicates()
    links = links.assign(scenario="s4", period=1)
    kinds = [
        game.disruptions.query("site != ''"),
        links.query("destination in ('DC1', 'DC2')"),
        links.query("destination == 'R1'"),
    ]
    calm, *hit = (
        game.replace(disruptions=own).optimize(foresight=True).resellers for own in (None, *kinds)
    )
    holds = calm is not None and all(
        own is not None and own < calm * (1 - NOISE / 100) for own in hit
    )
    return claim("each kind costs them", holds, "whole sites cut off, and no least orders")


def disruptions(ledger: Ledger, exact: Designs) -> None:
    def only(query: str) -> Designs:
        return [
            d.model.replace(disruptions=d.model.disruptions.query(query)).optimize(foresight=True)
            for d in exact
        ]

    cases = {
        "Centres": only("site != ''"),
        "Inbound links": only("origin == 'Producer'"),
        "Outbound links": only("origin not in ('', 'Producer')"),
        "All": exact,
    }
    calm = [d.model.replace(disruptions=None).optimize(foresight=True) for d in exact]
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
        ).because(_SEVERITY, with_whole_cuts(exact[0].model)),
        on_seeds(
            "damage to centres is the worst for the producer",
            below(producer, centres, inbound, outbound),
        ),
        on_seeds(
            "damage to centres is the worst for the resellers",
            below(resellers, centres, inbound, outbound),
        ),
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
        "Changes are against no disruption, with the design optimised each time. The resellers' "
        f"profit moves by at most {resellers.abs().max(axis=None):.1f}%, so (b) has a finer scale."
    )
    ledger.add(
        "Figure 3",
        "the impact of disruption",
        "reconstructed",
        checks=[check.because(_SEVERITY) for check in checks],
        assumptions=[
            *ASSUMED,
            EXACT,
            "The chance and size of each kind of disruption are ours. Only existing centres are "
            "damaged, and one route to each reseller never fails.",
        ],
        note=note,
        **side_by_side(producer, resellers),
    )


def resellers_choice(design: Design) -> Design:
    """Of all the designs and flows that are best for the resellers, the producer's favourite."""
    valued = design.designs.dropna()
    tied = valued[valued.resellers >= valued.resellers.max() * (1 - 1e-9)]
    names = tied.sort_values("producer").open.iloc[-1]
    return design.model.evaluate(names.split(", ") if names else [], foresight=True)


def no_gain_from_competition(gains: pd.Series) -> Finding:
    """`gains` are the producer's when it decides alone, in percent."""
    game = rs.cases.random_resellers(1, 2, 2, suppliers=1, routes=2, products=1, periods=2)
    competing, alone = model(game), model(game, competition=False)
    profit = proven(competing)
    for name, variable in alone.var_dict.items():
        variable.value = variable.project(competing.var_dict[name].value)
    is_open_to_it = all(np.max(row.violation()) < 1e-5 for row in alone.constraints)
    is_worth_the_same = abs(alone.objective.value - profit) < 1e-6 * profit
    return Finding(
        "refuted",
        "Competition cannot beat the producer's own optimum",
        "The paper optimises each objective alone, compares that with competition, and says that "
        "the resellers lose and the producer gains. Read plainly, each side is compared with its "
        "own optimum. But the game is the producer's own problem with the resellers' optimality "
        "added as constraints, so on any data it earns no more, whoever sets prices. On ours, "
        f"deciding alone earns it {gains.min():.0f}% to {gains.max():.0f}% more. The text does not "
        "name the baseline, and we have not read the figure. If the authors mean the resellers' "
        "optimum, or a design that ignores them, the claim holds, as it must on any data.",
        evidence=[
            claim("the game's plan is open to the producer alone", is_open_to_it),
            claim("it is worth the same there", is_worth_the_same),
            claim("deciding alone earns no less on any instance", (gains > -NOISE).all()),
        ],
    )


def competition(ledger: Ledger, exact: Designs) -> None:
    central = [d.model.optimize(split="central", foresight=True) for d in exact]
    theirs = [resellers_choice(d) for d in exact]
    producer, resellers = changes(
        {"Producer decides alone": central, "Resellers decide alone": theirs}, exact
    )
    blind = [
        d.model.evaluate(alone, foresight=True) for d, alone in zip(exact, central, strict=True)
    ]
    bare = [d.model.evaluate([], foresight=True) for d in exact]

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
            "it earns the producer more than its objective optimised alone", rise(central, profit)
        ).because(no_gain_from_competition(producer.iloc[:, 0])),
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
        "Changes are against the game's optimum. The resellers give up at most "
        f"{resellers.iloc[:, 1].max():.1f}% against their own."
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
            "against. Its own is the plain reading. We test the resellers' too, as fitted.",
            "Of the resellers' tied optima, we take the one that is best for the producer.",
        ],
        note=note,
        **side_by_side(producer, resellers),
    )

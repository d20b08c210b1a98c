"""Figures 3 and 4: what disruptions and competition cost each side."""

from operator import attrgetter
from typing import Any

import pandas as pd
from matplotlib import pyplot as plt

from experiments.ledger import Ledger, on_seeds, seed_bars
from experiments.papers.ghavamifar.setting import (
    ASSUMED,
    EXACT,
    NOISE,
    Design,
    Designs,
    pessimistic,
    sold,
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


def resellers_choice(design: Design) -> Design:
    """Of all the designs and flows that are best for the resellers, the producer's favourite."""
    valued = design.designs.dropna()
    tied = valued[valued.resellers >= valued.resellers.max() * (1 - 1e-9)]
    names = tied.sort_values("producer").open.iloc[-1]
    return design.model.evaluate(names.split(", ") if names else [], foresight=True)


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

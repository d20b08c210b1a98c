"""Figures 4 to 8 and 10: the flows, with nominal probabilities and with sets of them."""

from typing import Any

import numpy as np
import pandas as pd

import robustsc as rs
from experiments.figures import flow_panel, one_legend, panels
from experiments.ledger import Check, Ledger, claim, near
from experiments.papers.qiu_wang.designs import TiedPlans, closed, flows_in, solved
from experiments.papers.qiu_wang.findings import explained, objective, yields
from experiments.papers.qiu_wang.setting import (
    ASSUMED,
    PUBLISHED_SHIPMENTS,
    PUBLISHED_UNSERVED,
    WAYS,
)

_LARGEST_FLOW = 1300
_TIED = (
    "At λ = 2 the model gives up profit in this scenario to narrow the deviation, and many plans "
    "do that. Panel (a) has one that we chose to ship the published 5,000 boxes, and (b) has the "
    "most profitable flows, scaled up until they earn what is counted."
)


def both_ways(k: int, kind: str | None = None) -> dict[str, Any]:
    """The figure and the table of scenario `k`."""
    designs = {words: solved(way, kind).design for way, words in WAYS.items()}
    if k == 0:
        totals = {WAYS[True]: PUBLISHED_SHIPMENTS[0]} if kind is None else {}
        designs = {w: TiedPlans(design).scaled_up(totals.get(w)) for w, design in designs.items()}
    flows = {words: flows_in(design, k) for words, design in designs.items()}
    figure, sides = panels(list(flows), (12, 4.9))
    for ax, design in zip(sides, designs.values(), strict=True):
        flow_panel(ax, design, design.scenarios.index[k], largest=_LARGEST_FLOW, totals=True)
    one_legend(figure)
    return {"figure": figure, "table": pd.concat(flows, names=["model", None]).droplevel(1)}


def nominal_flows(ledger: Ledger) -> None:
    ledger.add(
        "Figure 4",
        "flows with no disruption",
        "reproduced",
        checks=[*explained(_undisrupted(False), _undisrupted(True)), yields()],
        assumptions=ASSUMED,
        note=f"Each site's total is in brackets. {_TIED}",
        **both_ways(0),
    )
    for k in (1, 2, 3):
        ledger.add(
            f"Figure {4 + k}",
            f"flows with {rs.cases.tea().scenarios.scenario[k].lower()}",
            "reproduced",
            checks=explained(_disrupted(False, k), _disrupted(True, k)),
            assumptions=[f"{ASSUMED[0]} Totals may therefore differ by 0.2%."],
            **both_ways(k),
        )


def _undisrupted(as_published: bool) -> list[Check]:
    design = solved(as_published).design
    least, most = TiedPlans(design).shipments()
    return [
        claim("every market opens", not closed(design), closed(design) and f"not {closed(design)}"),
        objective(as_published, None),
        claim(
            f"some best plan ships {PUBLISHED_SHIPMENTS[0]:,} boxes",
            least <= PUBLISHED_SHIPMENTS[0] <= most,
            f"{least:,.0f} to {most:,.0f}",
        ),
    ]


def _disrupted(as_published: bool, k: int) -> list[Check]:
    flows = flows_in(solved(as_published).design, k)
    checks = [near("boxes shipped", PUBLISHED_SHIPMENTS[k], flows.quantity.sum(), 2e-3)]
    if named := PUBLISHED_UNSERVED.get(k):
        unserved = set(rs.cases.tea().demand.market) - set(flows.destination)
        others = " and ".join(sorted(unserved - named))
        what = f"{', '.join(sorted(named))} go unserved, which we read as only those"
        checks.append(claim(what, named == unserved, others and f"also {others}"))
    return checks


def _only_first_differs(as_published: bool, kind: str) -> Check:
    """Whichever tied plans are taken.

    Plans that earn different profits differ. Where all the attainable profit is counted, its
    strict concavity leaves one best shipment to each market.
    """
    robust, nominal = solved(as_published, kind).design, solved(as_published).design
    counted = robust.scenarios.counted.to_numpy()
    same = np.isclose(counted, nominal.scenarios.counted, rtol=1e-4)
    unique = np.isclose(counted, robust.scenarios.value, rtol=1e-4)
    holds = closed(robust) == closed(nominal) and not same[0] and (same & unique)[1:].all()
    return claim("only the first scenario's plan differs from the nominal one", holds)


def robust_flows(ledger: Ledger, kind: str, item: str) -> None:
    corrected, as_published = (
        [objective(way, kind), _only_first_differs(way, kind)] for way in (False, True)
    )
    ledger.add(
        item,
        f"flows with no disruption, under the {kind}",
        "reproduced",
        checks=explained(corrected, as_published),
        assumptions=ASSUMED,
        note="As in Figure 4(b), each plan is one of many that tie, so its flows are not the "
        "paper's.",
        **both_ways(0, kind),
    )

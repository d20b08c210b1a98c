"""Figures 4 to 8 and 10: the flows, with nominal probabilities and with sets of them."""

from typing import Any

import numpy as np
from matplotlib import pyplot as plt

import robustsc as rs
from experiments.ledger import Ledger, claim, near, value
from experiments.papers.qiu_wang.designs import TiedPlans, closed, flows_in, solved
from experiments.papers.qiu_wang.setting import (
    ALL_OPEN,
    COUNTED,
    DESIGNS,
    DRAWN,
    EXACT,
    FROZEN,
    OPTIMAL,
    PUBLISHED_OPTIMAL,
    PUBLISHED_ROBUST,
    PUBLISHED_SHIPMENTS,
    PUBLISHED_UNSERVED,
    PUBLISHED_YIELDS,
)

LARGEST_FLOW = 1300


def draw(design: rs.Design, k: int, ax: Any = None) -> Any:
    scenario = design.scenarios.index[k]
    ax = rs.report.diagram(design, scenario, ax=ax, largest=LARGEST_FLOW, totals=True)
    total = flows_in(design, k).quantity.sum()
    title = f"{scenario}: {total:,.0f} boxes of 500 g, with each site's total in brackets"
    tied = "; one of many equally good plans, scaled up to lose profit" * (k == 0)
    ax.set_title(f"{title}\nEvery site open{tied}")
    return ax


def nominal_flows(ledger: Ledger) -> None:
    undisrupted(ledger)
    for k in (1, 2, 3):
        disrupted(ledger, k)


def undisrupted(ledger: Ledger) -> None:
    best, reported = solved(OPTIMAL), solved(ALL_OPEN)
    checks = [
        claim("the optimal design opens every market", not closed(best), f"closes {closed(best)}")
    ]
    for name, basis in DESIGNS.items():
        least, most = TiedPlans(solved(name)).shipments()
        checks += [
            near(f"objective with {name}", PUBLISHED_OPTIMAL[2], value(solved(name)), basis=basis),
            claim(
                f"some best plan with {name} ships {PUBLISHED_SHIPMENTS[0]:,} boxes",
                least <= PUBLISHED_SHIPMENTS[0] <= most,
                f"they ship {least:,.0f} to {most:,.0f}",
                basis,
            ),
        ]
    capacity = reported.sites.capacity
    over = [plant for plant, made in PUBLISHED_YIELDS.items() if made > capacity[plant]]
    checks.append(
        claim(
            "the yields of 2,301, 1,493 and 1,206 are feasible",
            not over,
            ", ".join(f"{plant} can make {capacity[plant]:,.0f}" for plant in over),
        )
    )
    first, drawn = reported.scenarios.iloc[0], TiedPlans(reported).scaled_up()
    ledger.add(
        "Figure 4",
        "flows in scenario 1",
        "reproduced",
        figure=draw(drawn, 0),
        table=drawn.flows,
        checks=checks,
        assumptions=[EXACT, FROZEN, COUNTED, DRAWN],
        note=(
            "With every site open the objective is within "
            f"{abs(value(reported) / PUBLISHED_OPTIMAL[2] - 1):.2%} of the paper's, but closing "
            f"{closed(best)} is {value(best) / value(reported) - 1:.1%} better. At λ = 2 the "
            f"model gives up {first.value - first.counted:,.0f} of this scenario's profit to "
            "narrow the deviation. Many plans do that, so the model does not determine these "
            "flows. The plan that gives up nothing, which is not optimal at λ = 2, ships "
            f"{flows_in(reported, 0).quantity.sum():,.0f} boxes against a mean demand of 4,820."
        ),
    )


def disrupted(ledger: Ledger, k: int) -> None:
    checks, markets = [], set(rs.cases.tea().tables["demand"].market)
    shipped = {name: flows_in(solved(name), k).quantity.sum() for name in DESIGNS}
    for name, basis in DESIGNS.items():
        checks.append(
            near(f"boxes shipped with {name}", PUBLISHED_SHIPMENTS[k], shipped[name], 2e-3, basis)
        )
        if k in PUBLISHED_UNSERVED:
            unserved = markets - set(flows_in(solved(name), k).destination)
            checks.append(
                claim(
                    f"only {', '.join(sorted(PUBLISHED_UNSERVED[k]))} go unserved with {name}",
                    PUBLISHED_UNSERVED[k] == unserved,
                    ", ".join(sorted(unserved)),
                    basis,
                )
            )
    lost = shipped[ALL_OPEN] - shipped[OPTIMAL]
    note = "The figure has every site open. " + (
        f"The optimal design closes {closed(solved(OPTIMAL))}, and ships {lost:,.0f} boxes fewer."
        if lost > 0.5
        else "The optimal design ships the same, since this scenario cuts off what it closes."
    )
    if k in PUBLISHED_UNSERVED:
        note += " The markets that the paper names have no route but from the plant that is down."
    ledger.add(
        f"Figure {4 + k}",
        f"flows in scenario {k + 1}",
        "reproduced",
        figure=draw(solved(ALL_OPEN), k),
        table=flows_in(solved(ALL_OPEN), k),
        checks=checks,
        assumptions=[f"{EXACT} Totals may therefore differ by 0.2%.", FROZEN],
        note=note,
    )


def only_first_differs(robust: rs.Design, nominal: rs.Design) -> bool:
    """Whichever tied plans are taken.

    Plans that earn different profits differ. Where all the attainable profit is counted, its
    strict concavity leaves one best shipment to each market.
    """
    counted = robust.scenarios.counted.to_numpy()
    same = np.isclose(counted, nominal.scenarios.counted, rtol=1e-4)
    unique = np.isclose(counted, robust.scenarios.value, rtol=1e-4)
    return bool(closed(robust) == closed(nominal) and not same[0] and (same & unique)[1:].all())


def robust_flows(ledger: Ledger, kind: str, item: str) -> None:
    design, nominal = solved(ALL_OPEN, kind), solved(ALL_OPEN)
    checks, published = [], PUBLISHED_ROBUST[kind]
    for name, basis in DESIGNS.items():
        checks += [
            near(f"objective with {name}", published, value(solved(name, kind)), basis=basis),
            claim(
                f"only scenario 1's counted profit differs from the nominal, with {name}",
                only_first_differs(solved(name, kind), solved(name)),
                basis="ours",
            ),
        ]
    drawn, before = TiedPlans(design).scaled_up(), TiedPlans(nominal).scaled_up()
    figure, panels = plt.subplot_mosaic(
        [["flows", "flows"], ["probability", "profit"]], figsize=(7.4, 7), height_ratios=[3, 1]
    )
    draw(drawn, 0, panels["flows"])
    scenarios = design.scenarios
    shift = 100 * (scenarios.worst_probability - scenarios.probability)
    gain = scenarios.counted - nominal.scenarios.counted
    for key, change, label, form in (
        (
            "probability",
            shift,
            "Probability in the worst case for profit less\nthe penalty, less nominal (% points)",
            "{:+.2f}",
        ),
        (
            "profit",
            gain.round() + 0.0,
            f"Counted profit under the {kind}\nless nominal",
            "{:+,.0f}",
        ),
    ):
        ax = panels[key]
        ax.bar_label(ax.barh(scenarios.index, change), fmt=form, padding=3, fontsize=8)
        ax.axvline(0, color=rs.report.COLOURS["black"], linewidth=0.8)
        ax.use_sticky_edges = False
        ax.margins(x=0.3)
        ax.invert_yaxis()
        ax.grid(False)
        ax.set_xlabel(label)
        ax.xaxis.set_major_formatter("{x:,g}")
    panels["profit"].tick_params(labelleft=False)
    ledger.add(
        item,
        f"flows in scenario 1 under {'a box' if kind == 'box' else 'an ellipsoid'}",
        "reproduced",
        figure=figure,
        table=drawn.flows.assign(nominal_quantity=before.flows.quantity.to_numpy()),
        checks=checks,
        assumptions=[EXACT, FROZEN, COUNTED, DRAWN],
        note=(
            f"Our objective is {value(design) / published - 1:.1%} above the published one with "
            f"every site open, and {value(solved(OPTIMAL, kind)) / published - 1:.1%} above with "
            f"the optimal design. The {kind} changes the counted profit of scenario 1 by "
            f"{gain.iloc[0]:+,.0f}, so the plan drawn ships {drawn.flows.quantity.sum():,.0f} "
            f"boxes against {before.flows.quantity.sum():,.0f} in Figure 4. The most profitable "
            "flows are the same with the set and without."
        ),
    )

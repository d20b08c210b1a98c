"""Table 2 and Figure 2: the paper's Benders method."""

from typing import Any

import numpy as np
import pandas as pd

import robustsc as rs
from experiments.figures import one_legend, panels
from experiments.ledger import Finding, Ledger, claim, on_seeds, value
from experiments.papers.ghavamifar.setting import ASSUMED, Designs


def counterexample() -> rs.games.Resellers:
    """One centre and two candidates, whose first cut is flat and lies below the optimum."""
    shops = ["R1", "R2", "R3"]
    centres = {
        "E": (60, None, [4, 14, 8]),
        "A": (100, 200, [2, 15, 7]),
        "B": (100, 190, [6, 12, 1]),
    }
    lanes = [("Producer", centre, 2) for centre in centres]
    for origin, costs in {
        "Outside": [21, 24, 18],
        **{k: own[2] for k, own in centres.items()},
    }.items():
        lanes += [(origin, shop, cost) for shop, cost in zip(shops, costs, strict=True)]
    sites: list[dict[str, Any]] = [
        {"site": "Producer", "role": "producer"},
        {"site": "Outside", "role": "supplier"},
    ]
    for name, (capacity, cost, _) in centres.items():
        sites.append({"site": name, "role": "centre", "capacity": capacity, "fixed_cost": cost})
    for name, least in zip(shops, [10, 0, 10], strict=True):
        sites.append({"site": name, "role": "reseller", "capacity": 60, "min_order": least})
    return rs.games.Resellers(
        sites=sites,
        products=[{"product": "goods", "min_price": 15, "max_price": 25}],
        routes=pd.DataFrame(lanes, columns=["origin", "destination", "unit_cost"]),
        demand={"reseller": shops, "quantity": [50, 50, 30]},
        supply={"site": ["Producer", "Outside"], "capacity": [60, 200]},
        scenarios={"scenario": ["calm", "hit"], "probability": [0.5, 0.5]},
        disruptions=[
            {"scenario": "hit", "site": "E", "loss": 0.5},
            *({"scenario": "hit", "origin": centre, "destination": "R2"} for centre in "EA"),
        ],
        parameters=[{"commission": 0.2, "budget": 400}],
    )


def not_exact() -> Finding:
    game = counterexample()
    run, optimum = game.optimize(method="benders"), value(game.optimize())
    claimed = run.history.claimed.iloc[-1]
    return Finding(
        "refuted",
        "The Benders method is not exact",
        "Each cut is a tangent to one piece of the producer's profit, and need not bound the "
        "others. With its signs repaired, on an instance with two candidates, both bounds end at "
        f"{claimed:.0f}, and the optimum is {optimum:.0f}. So bounds that meet prove nothing, "
        "though on our instances of the paper's size the method did find the optimum.",
        evidence=[
            claim("the bounds meet", np.isclose(claimed, run.producer or 0)),
            claim("they lie below the optimum", claimed < 0.99 * optimum),
        ],
    )


def benders(ledger: Ledger, exact: Designs) -> None:
    runs = [design.model.optimize(method="benders", foresight=True) for design in exact]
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
        "be compared."
    )
    assumptions = [
        *ASSUMED,
        "The subproblem is solved as two linear programs, and the signs "
        "of the costs in (32) and (37) are corrected.",
    ]
    ledger.add(
        "Table 2",
        "the paper's Benders method",
        "reconstructed",
        table=table,
        checks=checks,
        findings=[not_exact()],
        assumptions=assumptions,
        note=note,
    )
    figure, axes = panels([f"Instance {k}" for k in (1, 2, 3)], (9, 3.1))
    for seed, (ax, run) in enumerate(zip(axes, runs, strict=True)):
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
        ax.set(xlabel="Iteration", xticks=history.iteration)
    axes[0].set_ylabel("Producer's profit (thousands)")
    one_legend(figure)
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
            "bound."
        ),
    )

"""Table 2 and Figure 2: the paper's Benders method."""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

import robustsc as rs
from experiments.ledger import Ledger, on_seeds, value
from experiments.papers.ghavamifar.setting import ASSUMED, Designs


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

"""Tables 3 and 4 and Figures 9 and 11: what robustness costs."""

from dataclasses import replace

import numpy as np
import pandas as pd

from experiments.figures import panels
from experiments.ledger import Check, Finding, Ledger, claim, moves
from experiments.papers.qiu_wang.designs import objective_at, solved
from experiments.papers.qiu_wang.findings import column, explained, in_the_set
from experiments.papers.qiu_wang.setting import (
    ASSUMED,
    DISTRIBUTIONS,
    PUBLISHED_APPLIED,
    PUBLISHED_OPTIMAL,
    SYMBOLS,
    WAYS,
)

_WEIGHTS, _SIZES = [0, 0.5, 1, 1.5, 2, 2.5, 3], [0.01, 0.02, 0.04, 0.08]
_RANGE = Finding(
    "untestable",
    "The steps of the sensitivity curves turn on their range",
    "The text says that the fall is smaller under less uncertainty. That holds from λ = 0. Read "
    "step by step, it fails at large λ and h. The range is only in the figure, which we have not "
    "read.",
    inputs=["the range of λ"],
)


def other_distributions(ledger: Ledger, kind: str, item: str) -> None:
    columns = {"paper": (PUBLISHED_OPTIMAL, PUBLISHED_APPLIED[kind])}
    for way, name in ((True, "as_published"), (False, "corrected")):
        optimal = [solved(way, None, p).objective for p in DISTRIBUTIONS]
        columns[name] = optimal, solved(way, kind).applied
    columns["recomputed"] = columns["corrected"][0], solved(False, kind).recomputed
    losses = {name: 100 - 100 * np.divide(pair[1], pair[0]) for name, pair in columns.items()}
    table = pd.DataFrame(
        {
            **{("optimal", name): np.round(columns[name][0], 1) for name in list(columns)[:3]},
            **{("applied", name): np.round(pair[1], 1) for name, pair in columns.items()},
            **{("loss_percent", name): loss.round(2) for name, loss in losses.items()},
        },
        pd.Index([", ".join(map(str, p)) for p in DISTRIBUTIONS], name="probabilities"),
    )

    def checks(way: bool, name: str) -> list[Check]:
        loss, published = losses[name], losses["paper"][2]
        steady = claim(
            f"the loss stays within three points of {published:.1f}%",
            np.abs(loss - published).max() <= 3,
            f"{loss.min():.1f}% to {loss.max():.1f}%",
        )
        return [*column(way, None), *column(way, kind), steady]

    ledger.add(
        item,
        f"the {kind} solution under other probabilities",
        "reproduced",
        table=table,
        checks=[
            *explained(checks(False, "corrected"), checks(True, "as_published")),
            in_the_set(kind),
        ],
        assumptions=[
            *ASSUMED,
            "A solution is applied with its π and ω kept. The recomputed columns keep only π.",
        ],
    )


def sensitivity(ledger: Ledger, kind: str, item: str) -> None:
    symbol = SYMBOLS[kind]
    tables = {
        words: pd.DataFrame(
            {
                f"{symbol} = {size}": [objective_at(way, kind, w, size) for w in _WEIGHTS]
                for size in _SIZES
            },
            pd.Index(_WEIGHTS, name="weight"),
        )
        for way, words in WAYS.items()
    }
    figure, sides = panels(list(tables), (8, 3.5), sharey=True)
    for ax, table in zip(sides, tables.values(), strict=True):
        ax.plot(table.index, table / 1000, label=list(table))
        ax.set_xlabel("Weight of the deviation, λ")
    sides[0].set_ylabel("Objective (thousands)")
    sides[1].legend(title=f"Size of the {kind}")
    as_published, corrected = (_trends(table.to_numpy(), symbol) for table in tables.values())
    up_to_two = _trends(tables[WAYS[False]].loc[:2].to_numpy(), symbol)
    note = f"The objective cannot rise with λ or {symbol} on any data, so that is weak evidence."
    for check in as_published:
        note += "" if check.holds else f" As published, {check.what} only {check.ours}."
    ledger.add(
        item,
        f"sensitivity to λ and {symbol}",
        "reconstructed",
        figure=figure,
        table=pd.concat(tables, names=["model"]),
        checks=[
            check.because(_RANGE, replace(twin, ours="λ up to 2"))
            for check, twin in zip(corrected, up_to_two, strict=True)
        ],
        assumptions=[
            *ASSUMED,
            f"The paper's text gives no grid or values, so the grid of λ and {symbol} is ours, "
            "and only trends are compared. The design is optimised at each point.",
            "The size of the fall is read in two ways that both count: from λ = 0, and by step.",
        ],
        note=note,
    )


def _trends(objective: np.ndarray, symbol: str) -> list[Check]:
    """`objective` has a row for each weight and a column for each size."""
    series = {
        "the objective falls as λ grows": -objective.T,
        f"it falls as {symbol} grows": -objective,
        f"its fall from λ = 0 is less where {symbol} is smaller": objective[0] - objective[1:],
        f"each step of λ costs less where {symbol} is smaller": -np.diff(objective, axis=0),
    }
    holds = {what: [moves(row, "rises") for row in rows] for what, rows in series.items()}
    return [claim(w, all(h), f"in {sum(h)} of {len(h)} series") for w, h in holds.items()]

"""Tables 3 and 4 and Figures 9 and 11: what robustness costs."""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

import robustsc as rs
from experiments.ledger import Check, Ledger, claim, moves, near, value
from experiments.papers.qiu_wang.designs import solved
from experiments.papers.qiu_wang.setting import (
    ALL_OPEN,
    BOX_SHAPE,
    COUNTED,
    DESIGNS,
    DISTRIBUTIONS,
    EXACT,
    FROZEN,
    OPTIMAL,
    PUBLISHED_APPLIED,
    PUBLISHED_OPTIMAL,
    PUBLISHED_ROBUST,
    RISK,
    SETS,
    WEIGHT,
)


def comparison(name: str, kind: str) -> pd.DataFrame:
    """Tables 3 and 4 for one of the two designs."""
    counted = solved(name, kind).scenarios.counted.to_numpy()
    least_mean = SETS[kind](0.02).expectation(counted, DISTRIBUTIONS[2]).value
    adjusted = counted - 2 * WEIGHT * np.maximum(counted - least_mean, 0)
    table = pd.DataFrame(
        {
            "design": name,
            "probabilities": [", ".join(map(str, p)) for p in DISTRIBUTIONS],
            "optimal": [value(solved(name, None, p)) for p in DISTRIBUTIONS],
            "published_optimal": PUBLISHED_OPTIMAL,
            "applied": np.array(DISTRIBUTIONS) @ adjusted,
            "published_applied": PUBLISHED_APPLIED[kind],
            "applied_afresh": [RISK.evaluate(counted, p) for p in DISTRIBUTIONS],
        }
    )
    table["loss_percent"] = 100 * (1 - table.applied / table.optimal)
    table["published_loss_percent"] = 100 * (1 - table.published_applied / table.published_optimal)
    return table


def other_distributions(ledger: Ledger, kind: str, item: str) -> None:
    tables = {name: comparison(name, kind) for name in DESIGNS}
    checks: list[Check] = [
        near(
            f"{column} value with {name}, row {k + 1}",
            row[f"published_{column}"],
            row[column],
            basis=basis if column == "optimal" else "fitted",
        )
        for name, basis in DESIGNS.items()
        for column in ("optimal", "applied")
        for k, row in enumerate(tables[name].to_dict("records"))
    ]
    shift = np.array(DISTRIBUTIONS) - DISTRIBUTIONS[2]
    sizes = np.abs(shift / BOX_SHAPE).max(1) if kind == "box" else np.linalg.norm(shift, axis=1)
    inside = (sizes <= 0.02).sum()
    checks.append(claim(f"the distributions lie in the {kind}", inside == 5, f"{inside} of 5 do"))
    for name, table in tables.items():
        losses, published = table.loss_percent, table.published_loss_percent[2]
        checks.append(
            claim(
                f"the loss stays within three points of {published:.1f}% with {name}",
                (losses - published).abs().max() <= 3,
                f"{losses.min():.1f}% to {losses.max():.1f}%",
                "fitted",
            )
        )
    best, reported = tables[OPTIMAL], tables[ALL_OPEN]
    nominal = reported.iloc[2]
    error = (reported.optimal / reported.published_optimal - 1).abs().max()
    gain = best.optimal / reported.optimal - 1
    note = (
        f"With every site open the optimal column is within {error:.2%} of the paper's, but the "
        f"optimal design is {gain.min():.1%} to {gain.max():.1%} better. Neither design gives "
        "the applied column. With every site open and the nominal probabilities, robustness costs "
        f"{nominal.loss_percent:.1f}%, or {1 - nominal.applied_afresh / nominal.optimal:.1%} with "
        f"the deviations recomputed, against the published {nominal.published_loss_percent:.1f}%."
    )
    reading = (
        "The paper does not say how a solution is applied. `applied` keeps the deviations of the "
        "robust solve, a reading that we chose because it rises down the rows as the published "
        "column does; it can exceed the optimum. `applied_afresh` recomputes them."
    )
    ledger.add(
        item,
        f"the {kind} solution under other probabilities",
        "reproduced",
        table=pd.concat(tables.values(), ignore_index=True),
        checks=checks,
        assumptions=[EXACT, FROZEN, COUNTED, reading],
        note=note,
    )


def sensitivity(ledger: Ledger, kind: str, item: str) -> None:
    tea, symbol = rs.cases.tea(), "g" if kind == "box" else "h"
    weights, sizes = [0, 0.5, 1, 1.5, 2, 2.5, 3], [0.01, 0.02, 0.04, 0.08]
    table = pd.DataFrame(
        {
            f"{symbol} = {size}": [
                value(
                    tea.optimize(
                        rs.risk.MeanDeviation(w), SETS[kind](size), risk_over="disruptions"
                    )
                )
                for w in weights
            ]
            for size in sizes
        },
        pd.Index(weights, name="weight"),
    )
    ax = plt.subplots()[1]
    ax.plot(table.index, table / 1000, label=list(table))
    ax.set(xlabel="Weight of the deviation, λ", ylabel="Objective (thousands)")
    ax.legend(title=f"Size of the {kind}")
    objective = table.to_numpy()
    falls = {
        "the objective falls as λ grows": [moves(curve, "falls") for curve in objective.T],
        f"the objective falls as {symbol} grows": [moves(row, "falls") for row in objective],
        f"its fall from λ = 0 is less where {symbol} is smaller": [
            moves(row, "rises") for row in objective[0] - objective[1:]
        ],
    }
    checks = [
        claim(what, all(holds), f"in {sum(holds)} of {len(holds)} series")
        for what, holds in falls.items()
    ]
    steps = [moves(row, "rises") for row in -np.diff(objective, axis=0)]
    checks.append(
        claim(
            f"each step of λ also costs less where {symbol} is smaller",
            all(steps),
            f"at {sum(steps)} of {len(steps)} steps",
        )
    )
    ledger.add(
        item,
        f"sensitivity to λ and {symbol}",
        "reconstructed",
        figure=ax,
        table=table,
        checks=checks,
        assumptions=[
            EXACT,
            f"The paper's text gives no grid or values, so the grid of λ and {symbol} is ours, "
            "and only trends are compared. The design is optimised at each point.",
            "The size of the fall is read in two ways that both count: from λ = 0, and by step.",
            COUNTED,
        ],
        note=(
            f"The objective cannot rise with λ or {symbol} on any data, so the first two checks "
            f"are weak evidence. At λ = 2 and {symbol} = 0.02 the curve is "
            f"{table.loc[WEIGHT, f'{symbol} = 0.02'] / PUBLISHED_ROBUST[kind] - 1:.1%} above the "
            f"published objective. Of the {len(steps)} steps of λ, {len(steps) - sum(steps)} cost "
            f"less at some larger {symbol}."
        ),
    )

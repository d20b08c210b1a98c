"""Table 6 of Mohammaddust et al., worked backwards to the scenarios' profits.

The table is of an instance that the paper withholds, but its columns are lines in p, so only two
decisions move: the stock, and the capacity that is reserved at supplier 1. The program below has
those two, with levels and slopes that are fitted to the table. It does not recover the network.
"""

from functools import cache

import cvxpy as cp
import numpy as np
import pandas as pd

from experiments.ledger import Check, Finding, claim, near

P_VALUES = np.arange(44, 63, 2) / 100
# Supplier 1 late, supplier 2 late, both late, and no disruption.
STATED = {1: (0.1, 0.3, 0.03, 0.57), 2: (0.01, 0.25, 0.0025, 0.7375)}
USED = {1: (0.05, 0.25, 0.0125, 0.6875), 2: STATED[2]}
PUBLISHED_GAIN = {(1, "mean"): 1411, (1, "sd"): 2530, (2, "mean"): 15137, (2, "sd"): 26673}
# Table 6, without the classic columns of group 2, which are a copy of its revised ones.
_ROWS = np.array(
    [
        [13565.35, 5116.956, 24062.06, 1219.235, 26134.45, 1035.501, 26268.41],
        [14181.96, 4762.71, 24038, 1204.682, 26049.74, 1031.384, 26176.58],
        [14798.56, 4512.899, 24212.87, 1190.132, 25965.02, 1027.268, 26084.75],
        [15415.17, 4181.672, 24232.67, 1175.585, 25880.31, 1023.155, 25992.94],
        [16031.78, 3995.619, 24123.34, 1161.032, 25795.6, 1019.038, 25901.11],
        [16648.38, 3641.897, 24239.32, 1146.48, 25710.89, 1014.921, 25809.28],
        [17264.99, 3288.174, 24355.29, 1131.933, 25626.18, 1010.809, 25717.46],
        [17881.6, 2951.468, 24492.23, 1117.383, 25541.46, 1006.692, 25625.64],
        [18498.2, 2676.268, 24618.75, 1102.83, 25456.75, 1002.576, 25533.81],
        [19114.81, 2381.61, 24708.21, 1758.28, 25031.15, 1664.643, 25109.74],
    ]
)
_WORST = _ROWS[:, 0]
_HEADINGS = [
    (group, method, column)
    for group, method in ((1, "classic"), (1, "revised"), (2, "revised"))
    for column in ("sd", "mean")
]
PRINTED = pd.DataFrame(_ROWS[:, 1:], P_VALUES, pd.MultiIndex.from_tuples(_HEADINGS))

_FITTED = {
    "best with supplier 1 late": 42295.497,
    "best with supplier 2 late": 32620.404,
    "best with both late": 30830.338,
    "profit with full stock and no disruption": 25508.224,
    "profit with full stock and both late": 23037.252,
    "cost of an idle unit of stock": 0.7215,
    "margin of a unit of stock": 3.2,
    "cost of a unit of reserve": 0.2,
    "loss on the last units": 105.743,
}
# The classic objective ignores scenario 1, so any profit there from its floor up is optimal. The
# authors' solver left it at these, at its most for p = 0.62, and otherwise on its floor.
_LEFT_AT = {
    0.44: 26662.723,
    0.46: 24707.908,
    0.48: 26731.665,
    0.5: 25653.988,
    0.58: 24950.602,
    0.6: 26007.317,
}


def profits(p: float, weights: tuple[float, ...]) -> np.ndarray:
    """Each scenario's profit when their sum under `weights` is greatest, above its floor."""
    first, second, both, calm_level, both_level, idle, margin, fee, last = _FITTED.values()
    # Both are in units of demand. `cut` is the stock that is given up from covering all of it.
    cut, reserve = cp.Variable(), cp.Variable(nonneg=True)
    calm = calm_level + idle * cut - fee * reserve
    both_late = both_level - margin * cut - fee * reserve
    # Supplier 1 earns the stated 10 + 2 − 8.1 a unit. The width of the last piece is not known.
    second_late = both_late + 3.9 * reserve - last * cp.pos(1 - (cut - reserve) / 100)
    scenarios = cp.hstack([calm, second_late, both_late, calm])
    floors = p * np.array([first, second, both, first])
    problem = cp.Problem(
        cp.Maximize(np.array(weights) @ scenarios), [scenarios >= floors, reserve <= cut]
    )
    problem.solve(solver=cp.HIGHS)
    return scenarios.value


def statistics(
    by_scenario: np.ndarray, probabilities: tuple[float, ...], power: int = 2
) -> dict[str, float]:
    """With a `power` of 1, `sd` is the mean absolute deviation."""
    mean = np.dot(probabilities, by_scenario)
    deviation = np.dot(probabilities, np.abs(by_scenario - mean) ** power) ** (1 / power)
    return {"worst": by_scenario.min(), "mean": mean, "sd": deviation}


@cache
def table(group: int, as_published: bool) -> pd.DataFrame:
    """By p, and then by statistic and method.

    Corrected, it has the stated probabilities, the standard deviation, the group's own classic
    columns, and the classic optimum of most expected profit.
    """
    rows = {}
    for p in P_VALUES:
        classic = profits(p, (0, 0, 0, 1))
        if as_published:
            floor = p * _FITTED["best with supplier 1 late"]
            left = _LEFT_AT.get(p, np.inf if p == 0.62 else 0)
            classic[0] = np.clip(left, floor, classic[3])
            rows["classic", p] = statistics(classic, USED[1], 1)
            rows["revised", p] = statistics(profits(p, USED[group]), USED[group], 1)
        else:
            rows["classic", p] = statistics(classic, STATED[group])
            rows["revised", p] = statistics(profits(p, STATED[group]), STATED[group])
    return pd.DataFrame(rows).T.rename_axis(["method", "p"]).unstack("method")


def gains(of: pd.DataFrame, column: str) -> pd.Series:
    """By how much the revised method is better, by p."""
    return (of[column].revised - of[column].classic) * (1 if column == "mean" else -1)


def published_gain(group: int, column: str) -> Check:
    """The paper averages the ten rows in group 1, and adds them up in group 2."""
    found = gains(table(group, True), column).agg("mean" if group == 1 else "sum")
    return near("the revised method's mean gain", PUBLISHED_GAIN[group, column], found, 0.01)


@cache
def readings() -> Finding:
    cells = {
        (group, method, column, p): near(
            f"{method} {column} at p = {p}, group {group}",
            published,
            table(group, True)[column, method][p],
            0.02 / published,
        )
        for (group, method, column), own in PRINTED.items()
        for p, published in own.items()
    }
    worst = [
        near(f"worst case at p = {p}", published, ours, 0.02 / published)
        for p, published, ours in zip(P_VALUES, _WORST, table(1, True).worst.revised, strict=True)
    ]
    # Where a column is a line, its two ends say all that the rows between do.
    independent = [
        check
        for (group, method, _, p), check in cells.items()
        if (p != 0.54 if method == "classic" else p in (0.44, 0.6) or (group, p) == (1, 0.62))
    ]
    for column, sign in (("mean", 1), ("sd", -1)):
        total = sign * (PRINTED[2, "revised", column] - PRINTED[1, "classic", column]).sum()
        independent.append(near("sum of printed columns", PUBLISHED_GAIN[2, column], total, 5e-5))
    matched = sum(check.holds for check in [*cells.values(), *worst])
    corrected = {key: gains(table(key[0], False), key[1]).mean() for key in PUBLISHED_GAIN}
    return Finding(
        "explained",
        "Table 6 is not what its headings say",
        "The table is of a withheld instance, so our case cannot give it. A program in two "
        f"decisions gives {matched} of its {len(cells) + len(worst)} distinct cells to 0.02, and "
        "misses the last row of group 2 by under 1%. Most of the choices are fitted levels. Five "
        "are readings.\n\n"
        "1. Its standard deviation is the mean absolute deviation.\n"
        "2. Group 1 has the probabilities of the case, and not those that are stated.\n"
        "3. The classic method's profit in scenario 1 is left anywhere above its floor.\n"
        "4. The revised objective includes the design's cost, which (63) leaves out.\n"
        "5. Group 2's gains are sums over ten rows, against the classic columns of group 1. Its "
        "own classic columns are a copy of its revised ones.\n\n"
        "We correct these, break the classic ties well, and solve the program again. The revised "
        f"method then gains {corrected[1, 'mean']:,.0f} in mean and {corrected[1, 'sd']:,.0f} in "
        "standard deviation in group 1, for the published 1,411 and 2,530. In group 2 it gains "
        f"{corrected[2, 'mean']:,.0f} and {corrected[2, 'sd']:,.0f}, for 15,137 and 26,673. So the "
        "conclusion stands on the fitted profits. It is not general: the revised objective has no "
        "term for dispersion, and on our case it mostly spreads profit more. Each claim is tested "
        "there under both forms of the objective, and so is listed twice.",
        inputs=[
            "the deviation is the mean absolute one",
            "group 1 has the case's probabilities",
            "the classic method's ties are not broken",
            "the revised objective includes the design's cost",
            "group 2's gains are sums against group 1",
            "only stock and reserve move with p",
            "the width of the last piece",
            "the reserve earns the margin of supplier 1's dearer path",
            "no disruption has the best profit of scenario 1",
            *_FITTED,
            *(f"the classic profit in scenario 1 at p = {p}" for p in P_VALUES),
        ],
        evidence=[worst[0], *independent],
    )


def no_standard_deviation() -> Finding:
    mean, printed = (PRINTED[1, "revised", column][0.44] for column in ("mean", "sd"))
    rarest = min(STATED[1])
    least = (mean - _WORST[0]) * (rarest / (1 - rarest)) ** 0.5
    ceiling = (PRINTED[2, "revised", "mean"] - _WORST).max()
    return Finding(
        "refuted",
        "Table 6 contradicts itself, with no fit needed",
        "The revised method's first mean and worst case force a standard deviation of at least "
        f"{least:,.0f} under the stated probabilities, and it prints {printed:,.0f}. And in group "
        f"2 no method can gain 15,137 in mean, since no mean is over {ceiling:,.0f} above the "
        "shared worst case.",
        evidence=[
            claim("the printed deviation is below the least possible", printed < least),
            claim("the gain exceeds the largest possible", PUBLISHED_GAIN[2, "mean"] > ceiling),
        ],
    )

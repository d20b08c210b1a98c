"""Why the published numbers are not those of the model that the paper states."""

from functools import cache

import numpy as np

import robustsc as rs
from experiments.ledger import Check, Finding, claim, near
from experiments.papers.qiu_wang.designs import closed, solved
from experiments.papers.qiu_wang.model import K
from experiments.papers.qiu_wang.setting import (
    DISTRIBUTIONS,
    NOMINAL,
    PUBLISHED_APPLIED,
    PUBLISHED_OBJECTIVE,
    PUBLISHED_OPTIMAL,
    PUBLISHED_YIELDS,
    SETS,
    SIZE,
    TOLERANCE,
)


def objective(as_published: bool, kind: str | None) -> Check:
    what = f"objective under the {kind}" if kind else "optimal value, row 3"
    ours = solved(as_published, kind).objective
    return near(what, PUBLISHED_OBJECTIVE[kind], ours, TOLERANCE[as_published])


def column(as_published: bool, kind: str | None) -> list[Check]:
    """Of Tables 3 and 4: the optimal values, or those of a set's solution when it is applied."""
    if kind:
        what, published = f"{kind} solution applied", PUBLISHED_APPLIED[kind]
        ours = solved(as_published, kind).applied
    else:
        what, published = "optimal value", PUBLISHED_OPTIMAL
        ours = [solved(as_published, None, p).objective for p in DISTRIBUTIONS]
    return [
        near(f"{what}, row {k}", *pair, TOLERANCE[as_published])
        for k, pair in enumerate(zip(published, ours, strict=True), 1)
    ]


@cache
def readings() -> Finding:
    columns = [column(True, kind) for kind in (None, *SETS)]
    objectives = [objective(True, kind) for kind in SETS]
    numbers = [*objectives, *(check for each in columns for check in each)]
    error = max(abs(float(c.ours) / float(c.published or 0) - 1) for c in numbers)
    best, reported = solved(False), solved(True)
    kept = [1 - solved(False, kind).applied[2] / best.objective for kind in SETS]
    afresh = [1 - solved(False, kind).recomputed[2] / best.objective for kind in SETS]
    return Finding(
        "explained",
        "The numbers come from another model than the one that is stated",
        f"All {len(numbers)} published profits come out within {error:.3%}, with the design "
        "optimised and no input fitted. Each column is a line, so only its ends count as "
        "independent. The choices are four readings.\n\n"
        "1. A closed market still pays its shortage cost, which is (11) without ζ. Opening every "
        f"site is then optimal. As (11) is printed, closing {closed(best.design)} earns "
        f"{best.objective / reported.objective - 1:.1%} more.\n"
        "2. In (31), τ and α are zero, so the box has no upper ends.\n"
        "3. In (42), the vector in each norm has one sign. LINGO, which the "
        "paper used, makes variables non-negative by default. That may be the reason for this and "
        "for the box, but we cannot show it.\n"
        "4. A robust solution is applied with its π and ω kept.\n\n"
        "The paper reports that robustness costs 13.7% under the box and 9.0% under the ellipsoid. "
        f"In the model that it states, it costs {kept[0]:.1%} and {kept[1]:.1%}. With the "
        f"deviation recomputed under the true probabilities, it costs {afresh[0]:.1%} and "
        f"{afresh[1]:.1%}. We do not know why the published profits are 40 to 65 above ours, as "
        "chords would put them below.",
        inputs=[
            "a closed market pays its shortage cost",
            "the signs in (31)",
            "the signs in (42)",
            "a solution is applied with its π and ω",
        ],
        evidence=[*objectives, *(each[k] for each in columns for k in (0, -1))],
    )


def yields() -> Check:
    capacity = rs.cases.tea().sites.set_index("site").capacity
    over = [plant for plant, made in PUBLISHED_YIELDS.items() if made > capacity[plant]]
    found = ", ".join(f"{plant} can make {capacity[plant]:,.0f}" for plant in over)
    finding = Finding(
        "refuted",
        "A plant makes more than it can",
        f"The text has plant 3 making 1,206 boxes, and {found.replace('Plant 3', 'it')}. The "
        "objective does not turn on it, since many plans tie in this scenario.",
        evidence=[claim("a published yield exceeds its stated capacity", over, found)],
    )
    return claim("the yields of 2,301, 1,493 and 1,206 are feasible", not over, found).because(
        finding
    )


def in_the_set(kind: str) -> Check:
    shift = np.array(DISTRIBUTIONS) - NOMINAL
    sizes = {"box": np.abs(shift / K).max(axis=1), "ellipsoid": np.linalg.norm(shift, axis=1)}
    inside = {name: (size <= SIZE).sum() for name, size in sizes.items()}
    finding = Finding(
        "refuted",
        "The test distributions lie outside the sets that were solved for",
        "The paper generates them from (24) and (32), and names no size but the g = h = 0.02 of "
        "its solutions. Only the nominal one is in those sets. The others need g of "
        f"{np.sort(sizes['box'])[1]:.3f} to "
        f"{sizes['box'].max():.3f}, or h of {np.sort(sizes['ellipsoid'])[1]:.3f} to "
        f"{sizes['ellipsoid'].max():.3f}, so the robust solutions promise nothing there.",
        evidence=[claim(f"only one lies in the {k}", n == 1) for k, n in inside.items()],
    )
    found = f"{inside[kind]} of 5 do"
    return claim(f"the distributions lie in the {kind}", inside[kind] == 5, found).because(finding)


def explained(corrected: list[Check], as_published: list[Check]) -> list[Check]:
    """The checks of the stated model, each with its twin under the readings as its witness."""
    pairs = zip(corrected, as_published, strict=True)
    return [check.because(readings(), twin) for check, twin in pairs]

"""How good a design for sampled scenarios is for all of them."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from robustsc._checks import Array
from robustsc.network.methods import solving
from robustsc.network.formulation.decisions import Choice
from robustsc.network.formulation.problem import Question
from robustsc.network.data.scenarios import Failures
from robustsc.results import labelled

DEFAULT_SAMPLES = 1000
REPLICATIONS = 10
CONFIDENCE = 0.95


def beyond_the_sample(
    question: Question,
    choice: Choice,
    failures: Failures,
    samples: int,
    rng: np.random.Generator,
    means: solving.Means,
) -> pd.DataFrame:
    """The design's value on fresh samples, and how far that is from the true optimum.

    The gap is that of Mak, Morton and Wood's multiple replications: each fresh sample is solved
    anew, and its bound is set against the design on the same sample. A sample's optimum flatters,
    so the interval is conservative. It is exact in the limit for the expectation, and approximate
    for other measures.
    """
    sign, gaps = question.network.sign, []
    values: list[float] = []

    def on(count: int) -> Question:
        return solving.completed(
            replace(
                question, network=replace(question.network, scenarios=failures.sampled(count, rng))
            ),
            means,
        )

    def worth(sample: Question, how: solving.Means) -> float:
        accounts = solving.answer(replace(sample, given=choice), how).accounts
        return -np.inf if accounts is None else solving.worth(sample, accounts)[0]

    finishing = replace(means, settings=means.settings.unhurried())
    for _ in range(REPLICATIONS):
        if len(values) >= 2 and not means.settings.seconds_left:
            break
        values.append(worth(on(max(samples // 2, 2)), finishing))
        small = on(max(samples // 10, 2))
        bound = solving.answer(small, means).certificate.bound
        gaps.append(
            np.inf
            if bound is None
            else max(bound * small.structure.money_unit - worth(small, finishing), 0)
        )
    value, spread = mean_and_margin(np.array(values), (1 + CONFIDENCE) / 2)
    gap, room = mean_and_margin(np.array(gaps), CONFIDENCE)
    low, high = sorted([sign * (value - spread), sign * (value + spread)])
    columns = {"estimate": [sign * value, gap], "low": [low, 0.0], "high": [high, gap + room]}
    return labelled(
        {"measure": ["value on fresh samples", "gap to the true optimum"], **columns}, "measure"
    )


def mean_and_margin(values: Array, level: float) -> tuple[float, float]:
    """The mean, and Student's quantile at `level` times its standard error."""
    if not np.isfinite(values).all():
        return float(values.mean()), 0.0
    return float(values.mean()), float(stats.t.ppf(level, len(values) - 1) * stats.sem(values))

"""How good a design for sampled scenarios is for all of them."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from robustsc._checks import Array, number
from robustsc.network.data.form import Choice
from robustsc.network.data.scenarios import DEFAULT_SAMPLES, Failures, Scenarios
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.methods import solving
from robustsc.network.result.solution import objective_of
from robustsc.results import labelled

REPLICATIONS = 10
CONFIDENCE = 0.95


def draw(
    failures: Failures | None, samples: int | None, rng: np.random.Generator
) -> tuple[Scenarios, int] | None:
    """The scenarios and the number of draws, if they are to be drawn."""
    if samples is None and (failures is None or failures.can_be_listed):
        return None
    if failures is None or not len(failures.chance):
        raise ValueError(
            "samples are drawn from failure_probability, which this network does not use"
        )
    samples = int(number("samples", DEFAULT_SAMPLES if samples is None else samples, 1, 10**6))
    return failures.sampled(samples, rng), samples


def beyond_the_sample(
    problem: DesignProblem,
    choice: Choice,
    samples: int,
    rng: np.random.Generator,
    options: solving.SolveOptions,
) -> pd.DataFrame:
    """The design's value on fresh samples, and how far that is from the true optimum.

    The gap is that of Mak, Morton and Wood's multiple replications: each fresh sample is solved
    anew, and its bound is set against the design on the same sample. A sample's optimum flatters,
    so the interval is conservative. It is exact in the limit for the expectation, and approximate
    for other measures.
    """
    sign, failures, gaps = problem.network.sign, problem.network.failures, []
    assert failures is not None
    values: list[float] = []

    def drawn(count: int) -> DesignProblem:
        network = replace(problem.network, scenarios=failures.sampled(count, rng))
        return solving.with_derived_inputs(replace(problem, network=network), options)

    def value_on(sample: DesignProblem, how: solving.SolveOptions) -> float:
        accounts = solving.solve(replace(sample, given=choice), how).accounts
        return -np.inf if accounts is None else objective_of(sample, accounts)[0]

    finishing = replace(options, settings=options.settings.unhurried())
    for _ in range(REPLICATIONS):
        if len(values) >= 2 and not options.settings.seconds_left:
            break
        values.append(value_on(drawn(max(samples // 2, 2)), finishing))
        small = drawn(max(samples // 10, 2))
        bound = solving.solve(small, options).certificate.bound
        gaps.append(
            np.inf
            if bound is None
            else max(bound * small.structure.money_unit - value_on(small, finishing), 0)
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

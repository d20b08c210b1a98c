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
    so the interval is conservative, and less so for stratified samples (Freimer, Linderoth and
    Thomas, 2012). It is exact in the limit for the expectation, and approximate for other measures.
    """
    sign, failures = problem.network.sign, problem.network.failures
    assert failures is not None
    values, gaps = list[float](), list[float]()

    def drawn(count: int) -> DesignProblem:
        network = replace(problem.network, scenarios=failures.stratified(count, rng))
        return solving.with_derived_inputs(replace(problem, network=network), finishing)

    def value_on(sample: DesignProblem) -> float:
        found = solving.solve(replace(sample, given=choice), finishing)
        if found.accounts is not None:
            return objective_of(sample, found.accounts)[0]
        return -np.inf if found.certificate.status == "infeasible" else np.nan

    finishing = replace(options, settings=options.settings.unhurried())
    half = max(samples // 2, 2)
    small = half if solving.has_closed_form(problem, options) else max(samples // 10, 2)
    for _ in range(REPLICATIONS):
        if len(values) >= 2 and not options.settings.seconds_left:
            break
        values.append(value_on(sample := drawn(half)))
        sample = sample if small == half else drawn(small)
        bound = solving.solve(sample, finishing).certificate.bound
        value = values[-1] if small == half else value_on(sample)
        # A design that a sample finds infeasible is endlessly far from any that it does not.
        best = bound * sample.structure.money_unit if bound is not None else np.nan
        gaps.append(np.inf if value == -np.inf else np.maximum(best - value, 0))
    value, spread, of_value = _summary(values, (1 + CONFIDENCE) / 2, half)
    gap, room, of_gap = _summary(gaps, CONFIDENCE, small)
    low, high = sorted([sign * (value - spread), sign * (value + spread)])
    columns = {"estimate": [sign * value, gap], "low": [low, 0.0], "high": [high, gap + room]}
    measures = ["value on fresh samples", "gap to the true optimum"]
    return labelled({"measure": measures, **columns, "basis": [of_value, of_gap]}, "measure")


def _summary(results: list[float], level: float, size: int) -> tuple[float, float, str]:
    """The mean, its margin, and what they rest on. A result is NaN if it was not found in time."""
    values = np.array(results)[~np.isnan(results)]
    if np.isinf(values).any():
        return float(values.mean()), 0.0, "the design is infeasible in some fresh scenarios"
    if len(values) < 2:
        return np.nan, np.nan, "unknown: the time limit left no room for two fresh samples"
    return *mean_and_margin(values, level), f"{len(values)} samples of {size:,} draws"


def mean_and_margin(values: Array, level: float) -> tuple[float, float]:
    """The mean, and Student's quantile at `level` times its standard error."""
    if not np.isfinite(values).all():
        return float(values.mean()), 0.0
    return float(values.mean()), float(stats.t.ppf(level, len(values) - 1) * stats.sem(values))

"""Each method from compiled stages to a certificate, as `api` and the network both use them."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.ambiguity import Ambiguity
from robustsc.decomposition.benders.algorithm import Benders
from robustsc.decomposition.benders.cut_pool import RiskWeights
from robustsc.decomposition.benders.integer_l_shaped import IntegerOracle
from robustsc.decomposition.benders.oracle import Oracle
from robustsc.decomposition.benders.root_node import Guess
from robustsc.decomposition.benders.warm_start import last_plan, remember_plan
from robustsc.decomposition.benders.workers import Workers, start_workers
from robustsc.decomposition.two_stage import (
    Block,
    FirstStage,
    StagedSolution,
    has_integers,
    linked_columns,
)
from robustsc.risk import RiskMeasure
from robustsc.solvers.core.certificate import Certificate, certify
from robustsc.solvers.core.presolve import with_rows_as_bounds
from robustsc.solvers.core.program import Outcome
from robustsc.solvers.core.settings import Settings

_PASSES_OF_A_SEARCH = 15
# A rough plan's gap, and its share of the time that is left.
_ROUGH_GAP, _ROUGH_TIME = 0.03, 0.1


def run_benders(
    first: FirstStage,
    blocks: Sequence[Block],
    keep: Sequence[cp.Variable],
    risk: RiskMeasure,
    nominal: Array,
    ambiguity: Ambiguity,
    settings: Settings,
    jobs: int,
    scheduler: Any,
) -> StagedSolution:
    weights = weights_of(risk, nominal, ambiguity)
    passes = _PASSES_OF_A_SEARCH if with_rows_as_bounds(first.program)[0].has_choice else 1
    with start_workers(blocks, jobs, scheduler, keep, passes) as workers:
        is_linked = linked_columns(blocks) if has_integers(blocks) else None
        return search_by_benders(first, workers, weights, settings, is_linked)


def weights_of(risk: RiskMeasure, nominal: Array, ambiguity: Ambiguity) -> RiskWeights:
    if not (risk.is_monotone and risk.decomposes):
        raise ValueError(
            f"Benders decomposition needs a monotone risk measure that scales with money and adds "
            f"a sure gain, and {risk} is not known to be one; use the extensive form"
        )
    return RiskWeights(
        lambda costs: risk.slopes(-costs, nominal, ambiguity),
        is_quick=ambiguity.is_point or (risk.is_linear and ambiguity.has_closed_form),
        is_fixed=risk.is_linear and ambiguity.is_point,
    )


def search_by_benders(
    first: FirstStage,
    workers: Workers,
    weights: RiskWeights,
    settings: Settings,
    is_linked: Array | None = None,
    guess: Guess | None = None,
) -> StagedSolution:
    """`is_linked` is given for integer recourse, and says which columns occur in it."""
    if not settings.wants_plan:
        settings = replace(settings, overtime=0.0)
    started, oracle = time.perf_counter(), Oracle(first.program, workers, weights, settings.gap)
    search = Benders(oracle, settings.scaled(first.sign), last_plan(oracle.first), guess)
    if is_linked is not None:
        search = _after_relaxation(search, is_linked)
    oracle, outcome = search.oracle, search.run()
    first.set_values(outcome.x)
    remember_plan(oracle.first, outcome.x)
    method = "benders" if is_linked is None else "benders, integer L-shaped"
    certificate = certificate_of(
        first, outcome, oracle.value, settings, started, method, "SCIP+HIGHS"
    )
    if outcome.cause and certificate.status in ("feasible", "no_solution"):
        warnings.warn(f"no proof was found: {outcome.cause}", RuntimeWarning, stacklevel=3)
    history, plan = history_table(search.history, first.sign), oracle.best
    if outcome.x is None or plan is None:
        return StagedSolution(certificate, history)
    values = first.sign * (first.program.value(plan.x) + plan.costs)
    return StagedSolution(certificate, history, values, plan.points)


def rough_plan(first: FirstStage, block: Block, settings: Settings) -> Array | None:
    """Nearly the best for a block of one scenario, in a share of the time that is left."""
    own = settings.within(_ROUGH_TIME * settings.seconds_left).quiet()
    with start_workers([block], 1, None, (), _PASSES_OF_A_SEARCH) as workers:
        oracle = Oracle(first.program, workers, RiskWeights.ones(), _ROUGH_GAP)
        return Benders(oracle, replace(own, gap=_ROUGH_GAP, overtime=0.0)).run().x


def _after_relaxation(search: Benders, is_linked: Array) -> Benders:
    """The search with integer recourse, from the best plan and the bound without it."""
    settings = search.settings
    search.settings = settings.within(settings.seconds_left / 3).quiet()
    relaxed = search.run()
    whole = Benders(IntegerOracle(search.oracle, is_linked), settings, relaxed.x)
    whole.bound = relaxed.bound if np.isfinite(relaxed.bound) else -np.inf
    return whole


def certificate_of(
    first: FirstStage,
    outcome: Outcome,
    value: float,
    settings: Settings,
    started: float,
    method: str,
    solver: str,
) -> Certificate:
    seconds = time.perf_counter() - started
    bound = first.sign * outcome.bound if np.isfinite(outcome.bound) else None
    if outcome.x is None:
        return Certificate(outcome.status_without_plan, None, bound, None, seconds, method, solver)
    return certify(
        first.sign * value,
        bound,
        maximize=first.sign < 0,
        target=settings.gap,
        seconds=seconds,
        method=method,
        solver=solver,
    )


def history_table(rows: list[tuple[float, float, float]], sign: int) -> pd.DataFrame:
    table = pd.DataFrame(
        np.reshape(rows, (-1, 3)) * [1, sign, sign], columns=["seconds", "objective", "bound"]
    )
    return table.replace([np.inf, -np.inf], np.nan)

"""Runs Benders decomposition from compiled stages to a certificate, for `api` and networks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.ambiguity import Ambiguity
from robustsc.decomposition.benders.algorithm import Benders
from robustsc.decomposition.benders.cut_pool import RiskWeights
from robustsc.decomposition.benders.integer_l_shaped import IntegerOracle
from robustsc.decomposition.benders.oracle import Oracle
from robustsc.decomposition.benders.root_node import Guess
from robustsc.decomposition.benders.warm_start import last_plan, remember_plan
from robustsc.decomposition.benders.workers import SubproblemSolver, Workers, start_workers
from robustsc.decomposition.two_stage import (
    Block,
    FirstStageProgram,
    StagedSolution,
    has_integers,
    linked_columns,
)
from robustsc.risk import RiskMeasure
from robustsc.solvers.core.presolve import with_rows_as_bounds
from robustsc.solvers.core.settings import Settings

# The number of passes over the scenarios that a search is expected to make. `Workers` uses it to
# decide whether loading our own simplex method pays off.
_PASSES_OF_A_SEARCH = 15
# `_ROUGH_GAP` is the relative gap to which `rough_plan` solves.
# `_ROUGH_TIME` is the share of the remaining time that it may take.
_ROUGH_GAP, _ROUGH_TIME = 0.03, 0.1


def run_benders(
    first: FirstStageProgram,
    blocks: Sequence[Block],
    keep: Sequence[cp.Variable],
    risk: RiskMeasure,
    nominal: Array,
    ambiguity: Ambiguity,
    settings: Settings,
    jobs: int,
    scheduler: Any,
    guess: Guess | None = None,
) -> StagedSolution:
    """Start the workers and solve by Benders, or for integer recourse by the L-shaped method.

    `keep` are the recourse variables whose values are returned, and `nominal` the scenarios'
    probabilities. The first stage's variables receive the best plan.
    """
    weights = weights_of(risk, nominal, ambiguity)
    passes = _PASSES_OF_A_SEARCH if with_rows_as_bounds(first.program)[0].has_choice else 1
    with start_workers(blocks, jobs, scheduler, keep, passes) as workers:
        if has_integers(blocks):
            return _search_integer_l_shaped(first, workers, weights, settings)
        return search_by_benders(first, workers, weights, settings, guess)


def weights_of(risk: RiskMeasure, nominal: Array, ambiguity: Ambiguity) -> RiskWeights:
    """The scenario weights that express `risk`. Refuses a measure that Benders cannot decompose."""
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
    first: FirstStageProgram,
    subproblems: SubproblemSolver,
    weights: RiskWeights,
    settings: Settings,
    guess: Guess | None = None,
) -> StagedSolution:
    """Solve by Benders with cuts from `subproblems`, and assign the best plan to the variables."""
    oracle = Oracle(first.program, subproblems, weights, _for_search(first, settings))
    return _solution(first, Benders(oracle, last_plan(oracle.first), guess), "benders")


def rough_plan(first: FirstStageProgram, block: Block, settings: Settings) -> Array | None:
    """A nearly optimal plan for a block of one scenario, or None if a brief search finds none."""
    brief = settings.within(_ROUGH_TIME * settings.seconds_left).quiet(gap=_ROUGH_GAP)
    with start_workers([block], 1, None, (), _PASSES_OF_A_SEARCH) as workers:
        oracle = Oracle(first.program, workers, RiskWeights.ones(), replace(brief, overtime=0.0))
        return Benders(oracle).run().x


def _search_integer_l_shaped(
    first: FirstStageProgram, workers: Workers, weights: RiskWeights, settings: Settings
) -> StagedSolution:
    """Solve a model with integer recourse by the integer L-shaped method.

    The model with relaxed recourse is solved first, in at most a third of the time. Its cuts and
    dual bound stay valid, and its plan is the first to be tried.
    """
    settings = _for_search(first, settings)
    brief = settings.within(settings.seconds_left / 3).quiet()
    relaxed = Oracle(first.program, workers, weights, brief)
    start = Benders(relaxed, last_plan(relaxed.first)).run()
    oracle = IntegerOracle(relaxed, workers, linked_columns(workers.blocks), settings)
    if np.isfinite(start.bound):
        oracle.state.raise_bound(start.bound)
    return _solution(first, Benders(oracle, start.x), "benders, integer L-shaped")


def _for_search(first: FirstStageProgram, settings: Settings) -> Settings:
    """Settings that show progress in the sign of the user's objective.

    They allow overtime (work past the deadline to complete a plan) only if a plan is wanted.
    """
    settings = settings.scaled(first.sign)
    return settings if settings.wants_plan else replace(settings, overtime=0.0)


def _solution(first: FirstStageProgram, search: Benders, method: str) -> StagedSolution:
    """Run the search, assign its plan to the first stage's variables, and build the result."""
    outcome, state = search.run(), search.state
    first.set_values(outcome.x)
    remember_plan(search.first, outcome.x)
    certificate = state.certificate(method, "SCIP+HIGHS", first.sign)
    if outcome.cause and certificate.status in ("feasible", "no_solution"):
        search.settings.warn_of_no_proof(outcome.cause)
    history, plan = state.history_table(first.sign), state.incumbent
    if outcome.x is None or plan is None:
        return StagedSolution(certificate, history)
    values = first.sign * (first.program.value(plan.x) + plan.costs)
    return StagedSolution(certificate, history, values, plan.points)

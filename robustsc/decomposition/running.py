"""Each method from compiled stages to a certificate, as `api` and the network both use them."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.ambiguity import Ambiguity
from robustsc.decomposition.cuts import Weights
from robustsc.decomposition.integer import IntegerOracle
from robustsc.decomposition.neighbours import hand_on, last_plan
from robustsc.decomposition.oracle import Oracle, with_rows_as_bounds
from robustsc.decomposition.root import Guess
from robustsc.decomposition.stages import Block, FirstStage, has_integers, linked_columns
from robustsc.decomposition.tree import Benders
from robustsc.decomposition.workers import Workers, start_workers
from robustsc.risk import RiskMeasure
from robustsc.solvers.certificate import Certificate, certify
from robustsc.solvers.program import Outcome, Settings

_PASSES_OF_A_SEARCH = 15
# A rough plan's gap, and its share of the time that is left.
_ROUGH_GAP, _ROUGH_TIME = 0.03, 0.1


@dataclass(frozen=True)
class StagedSolution:
    """By scenario, `values` are the totals and `points` the kept variables' entries."""

    certificate: Certificate
    history: pd.DataFrame
    values: Array | None = None
    points: sp.csr_array | None = None

    def times(self, factor: float) -> Self:
        """With every objective and bound multiplied by a positive `factor`."""
        found, history = self.certificate, self.history.copy()
        history[["objective", "bound"]] *= factor
        objective, bound = (v and factor * v for v in (found.objective, found.bound))
        return replace(
            self,
            certificate=replace(found, objective=objective, bound=bound),
            history=history,
            values=None if self.values is None else factor * self.values,
        )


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
    passes = _PASSES_OF_A_SEARCH if with_rows_as_bounds(first.program).has_choice else 1
    with start_workers(blocks, jobs, scheduler, keep, passes) as workers:
        is_linked = linked_columns(blocks) if has_integers(blocks) else None
        return search_by_benders(first, workers, weights, settings, is_linked)


def weights_of(risk: RiskMeasure, nominal: Array, ambiguity: Ambiguity) -> Weights:
    if not (risk.is_monotone and risk.decomposes):
        raise ValueError(
            f"Benders decomposition needs a monotone risk measure that scales with money and adds "
            f"a sure gain, and {risk} is not known to be one; use the extensive form"
        )
    return Weights(
        lambda costs: risk.slopes(-costs, nominal, ambiguity),
        is_quick=ambiguity.is_point or (risk.is_linear and ambiguity.has_closed_form),
        is_fixed=risk.is_linear and ambiguity.is_point,
    )


def search_by_benders(
    first: FirstStage,
    workers: Workers,
    weights: Weights,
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
    hand_on(oracle.first, outcome.x)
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
    own = settings.within(_ROUGH_TIME * settings.seconds_left).scaled(np.nan)
    with start_workers([block], 1, None, (), _PASSES_OF_A_SEARCH) as workers:
        oracle = Oracle(first.program, workers, Weights.ones(), _ROUGH_GAP)
        return Benders(oracle, replace(own, gap=_ROUGH_GAP, overtime=0.0)).run().x


def _after_relaxation(search: Benders, is_linked: Array) -> Benders:
    """The search with integer recourse, from the best plan and the bound without it."""
    settings = search.settings
    search.settings = settings.within(settings.seconds_left / 3).scaled(np.nan)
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

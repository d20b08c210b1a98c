"""The methods `static` and `affine`: one counterpart, solved once and then for the nominal cost."""

import time
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.robust.bounds import scenario_bound
from robustsc.robust.counterpart import Counterpart, Policy
from robustsc.robust.model import Model
from robustsc.robust.recourse import last_stage
from robustsc.robust.result import with_maxima
from robustsc.robust.rules import affine_rules, coefficients_of
from robustsc.robust.worst import worst_cases
from robustsc.solvers.certificate import Certificate
from robustsc.solvers.curves import Rows
from robustsc.solvers.cvxpy_bridge.compiler import Compiled
from robustsc.solvers.dispatch import choose, report
from robustsc.solvers.program import Outcome, Program, Settings

# The share of the objective that a better nominal outcome may cost.
_TIE = 1e-7
# A linear counterpart with more entries is degenerate enough for an interior point method to win.
_MOST_FOR_SIMPLEX = 50_000


def counterpart_of(
    model: Model, adapts: bool, is_strict: bool = True
) -> tuple[Counterpart, Policy]:
    counterpart = Counterpart(model)
    policy = (
        affine_rules(model, counterpart.columns, is_strict) if adapts and model.stages else Policy()
    )
    return counterpart, counterpart.require_everywhere(policy)


@dataclass(frozen=True)
class RulePlan:
    """`x` holds the values of the counterpart's columns."""

    counterpart: Counterpart
    policy: Policy
    x: Array
    solver: str | None
    settings: Settings

    def rules(self) -> Array:
        return coefficients_of(self.counterpart.model, self.policy, self.x)

    def decide(self, outcomes: Array) -> Array:
        """Under a ball the last stage is solved, as a sample's rule is poor far away from it."""
        model, settings = self.counterpart.model, Settings(scale=np.nan)
        x = self.follow(outcomes, self._events(outcomes), settings)
        if (
            len(model.uncertainty.distance)
            and self.policy.values is not None
            and (stage := last_stage(model))
        ):
            solved = stage.solved(x, outcomes, settings)
            x[stage.columns] = np.where(np.isnan(solved), x[stage.columns], solved)
        return with_maxima(model, x, outcomes)

    def follow(self, outcomes: Array, events: Array, settings: Settings) -> Array:
        model = self.counterpart.model
        x = np.repeat(self.x[: len(model.columns), None], len(outcomes), axis=1)
        for event, rule in enumerate(() if self.policy.values is None else self.rules()):
            own = np.flatnonzero(events == event)
            data = np.insert(model.uncertainty.lifted(outcomes[own], event), 0, 1, axis=1)
            x[np.ix_(model.adaptive, own)] = rule @ data.T
        return with_maxima(model, x, outcomes)

    def _events(self, outcomes: Array) -> Array:
        """For each outcome, the sample i whose guarantee α_i + λ × distance is least.

        That choice keeps the certificate's promise, and rests on the ball's own data alone.
        """
        model, uncertainty = self.counterpart.model, self.counterpart.model.uncertainty
        if not len(uncertainty.distance) or self.policy.values is None:
            return np.zeros(len(outcomes), dtype=int)
        events, (distance,) = range(len(uncertainty.nominal)), uncertainty.distance
        guarantees = np.array([uncertainty.lifted(outcomes, k)[:, distance] for k in events])
        if model.levels:
            copies, row = self.policy.copies, model.rows[np.array([model.rows.size - 1])]
            row = row.where(row.datum == distance + 1)
            levels = self.x[copies.columns[:, copies.placeholders == model.levels[-1][0]]]
            guarantees = levels - (row.value @ self.x[row.column]) * guarantees
        return guarantees.argmin(axis=0)

    def worst_cases(self, rows: Array) -> tuple[Array, Array]:
        greatest, data = worst_cases(self.counterpart, self.policy, self.x, rows)
        events = np.arange(len(rows)), greatest.argmax(axis=1)
        return greatest[events], data[events]

    def policy_bound(self) -> float | None:
        seconds = self.settings.overtime * 2
        settings = Settings.starting_now(seconds, self.settings.gap)
        return scenario_bound(self.counterpart, self.policy, self.x, self.solver, settings)


def solve_with_rules(
    model: Model,
    adapts: bool,
    solver: str | None,
    settings: Settings,
    is_strict: bool = True,
    breaks_ties: bool = True,
) -> tuple[Certificate, RulePlan | None]:
    started = time.perf_counter()
    counterpart, policy = counterpart_of(model, adapts, is_strict)
    nominal = None
    if breaks_ties and policy.values is not None and model.cost_varies:
        nominal = cp.Variable()
        cost = counterpart.nominal_cost(policy)
        counterpart.constraints.append(cost <= nominal)
    compiled = Compiled(counterpart.problem)
    plan, program = choose(compiled.program, solver), compiled.program
    is_large = not program.is_discrete and program.rows.matrix.nnz > _MOST_FOR_SIMPLEX
    options = {"HIGHS": {"solver": "ipm"}} if is_large else {}
    outcome = plan.run(program, replace(settings.scaled(compiled.scale), options=options))
    if nominal is not None and outcome.status == "solved":
        outcome = _best_at_nominal(
            program, outcome, int(compiled.columns(nominal)), solver, settings
        )
    method = "affine rules" if policy.values is not None else "static"
    certificate = report(compiled, outcome, settings, started, method, plan)
    if not certificate.has_plan:
        model.assign(None)
        return certificate, None
    found = RulePlan(
        counterpart, policy, model.with_exact_terms(counterpart.columns), solver, settings
    )
    uncertainty = model.uncertainty
    if policy.values is not None:
        at_nominal = np.einsum(
            "sij,sj->si", found.rules(), np.insert(uncertainty.nominal, 0, 1, axis=1)
        )
        x = found.x.copy()
        x[model.adaptive] = uncertainty.weights @ at_nominal
        model.assign(x)
    return certificate, found


def _best_at_nominal(
    program: Program, found: Outcome, column: int, solver: str | None, settings: Settings
) -> Outcome:
    """Among the optimal points with the same integers, the one whose `column` is least.

    Rules that tie in the worst case differ widely elsewhere (Iancu and Trichakis, 2014). The
    duals stay, since they go with any optimal point.
    """
    assert found.x is not None
    x, value = found.x, program.value(found.x)
    room = _TIE * max(abs(value), 1e-3 * program.turnover(x))
    face = (
        _optimal_face(program, found) if program.is_linear and found.row_duals is not None else None
    )
    for tied in (face, _no_worse(program, x, room)):
        if tied is not None and settings.seconds_left:
            tied = replace(
                tied, cost=np.eye(1, program.size, column)[0], offset=0.0, quadratic=None
            )
            best = choose(tied, solver).run(tied, settings.scaled(np.nan))
            if best.x is not None and program.value(best.x) <= value + 2 * room:
                return replace(found, x=best.x, noise=np.maximum(found.noise, best.noise))
    return found


def _optimal_face(program: Program, found: Outcome) -> Program:
    """By complementary slackness, whatever has a price stays where it is."""
    assert found.x is not None
    assert found.row_duals is not None
    rows, (slope, size) = program.rows, program.slopes(found)
    is_priced = (np.abs(slope) > 1e-7 * size) & (
        (found.x == program.lower) | (found.x == program.upper)
    )
    worth = np.abs(found.row_duals[: len(rows)]) * (abs(rows.matrix) @ np.abs(found.x))
    is_tight = (worth > 1e-10 * program.turnover(found.x)) | (
        (worth == 0) & (found.row_duals[: len(rows)] > 0)
    )
    lower, upper = (np.where(is_priced, found.x, end) for end in (program.lower, program.upper))
    return replace(
        program, rows=replace(rows, equal=rows.equal | is_tight), lower=lower, upper=upper
    )


def _no_worse(program: Program, x: Array, room: float) -> Program:
    """The integers stay, and so does whatever is squared in the objective."""
    tied, cost = program.fixed_at(x), sp.csr_array(program.cost[None])
    squared = (
        np.zeros(program.size, bool)
        if program.quadratic is None
        else abs(program.quadratic).sum(axis=0) > 0
    )
    lower, upper = (np.where(squared, x, end) for end in (tied.lower, tied.upper))
    return replace(tied, lower=lower, upper=upper).with_rows(Rows.at_most(cost, cost @ x + room))

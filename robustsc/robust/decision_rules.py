"""The methods `static` and `affine`: one counterpart, solved once and then for the nominal cost.

Affine decision rules (Ben-Tal, Goryashko, Guslitzer and Nemirovski, 2004).

The best that any policy could do, from a few outcomes (Hadjiyiannis, Goulart and Kuhn, 2011).

Rows that hold at some outcomes only are a relaxation. In it, each adaptive column may take any
value in each outcome, but the same one in outcomes that look the same to it.
"""

import time
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.robust.counterpart import Counterpart, DecisionRules, RowCopies
from robustsc.robust.model import RobustModel, Stage
from robustsc.robust.result import with_maxima
from robustsc.robust.second_stage import last_stage
from robustsc.robust.worst_outcomes import worst_cases
from robustsc.solvers.core.certificate import Certificate
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.biaffine import Biaffine, Columns
from robustsc.solvers.cvxpy_bridge.compiler import Compiled
from robustsc.solvers.cvxpy_bridge.expressions import NotUnderstoodError
from robustsc.solvers.cvxpy_bridge.leaves import assigned, values_of
from robustsc.solvers.dispatch import choose_solvers, report, solve_problem

# The share of the objective that a better nominal outcome may cost.
_TIE = 1e-7
# A linear counterpart with more entries is degenerate enough for an interior point method to win.
_MOST_FOR_SIMPLEX = 50_000

# Outcomes are added until the relaxation would have so many terms.
_MOST_TERMS = 400_000


def counterpart_of(
    model: RobustModel, adapts: bool, is_strict: bool = True
) -> tuple[Counterpart, DecisionRules]:
    counterpart = Counterpart(model)
    policy = (
        affine_rules(model, counterpart.columns, is_strict)
        if adapts and model.stages
        else DecisionRules()
    )
    return counterpart, counterpart.require_everywhere(policy)


@dataclass(frozen=True)
class RulePlan:
    """`x` holds the values of the counterpart's columns."""

    counterpart: Counterpart
    policy: DecisionRules
    x: Array
    solver: str | None
    settings: Settings

    def rules(self) -> Array:
        return coefficients_of(self.counterpart.model, self.policy, self.x)

    def decide(self, outcomes: Array) -> Array:
        """Under a ball the last stage is solved, as a sample's rule is poor far away from it."""
        model, settings = self.counterpart.model, Settings(is_quiet=True)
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
    model: RobustModel,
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
    plan, program = choose_solvers(compiled.program, solver), compiled.program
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
            best = choose_solvers(tied, solver).run(tied, settings.quiet())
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


def affine_rules(model: RobustModel, columns: Columns, is_strict: bool = True) -> DecisionRules:
    """Each adaptive column as a value at the nominal outcome, plus multiples of what it sees.

    A column that sees enough to know a lifted variable depends on that too. One that sees all of
    a Wasserstein ball's data has a rule for each sample; for any other, that would be foresight.

    An uncertain coefficient times a rule would be quadratic in the data. Such a column is refused,
    or unless it `is_strict`, kept constant in each event.
    """
    uncertainty, events = model.uncertainty, len(model.uncertainty.region)
    priced = _with_uncertain_coefficients(model, is_strict)
    parts, is_own, count = [], [], 0
    for stage in model.stages:
        features, by_event = _features(model, stage)
        shape = len(stage.columns), features.size
        has = np.ones(shape, dtype=bool)
        has[np.isin(stage.columns, priced), 1:] = False
        entry, feature = np.nonzero(has)
        terms = features[feature]
        parts.append(
            Biaffine.of(shape[0], entry[terms.row], count + terms.row, terms.datum, terms.value)
        )
        is_own.append(np.full(len(entry), by_event and events > 1))
        count += len(entry)
    own, values = np.concatenate(is_own), Biaffine.stack(parts)
    place = np.zeros(count, dtype=int)
    place[~own], place[own] = columns.new((~own).sum()), columns.placeholders(own.sum())
    copies = RowCopies(
        place[own], columns.new(events * own.sum()).reshape(len(uncertainty.region), -1)
    )
    return DecisionRules(
        Biaffine.of(values.size, values.row, place[values.column], values.datum, values.value),
        copies,
    )


def _features(model: RobustModel, stage: Stage) -> tuple[Biaffine, bool]:
    """The number one, then each form that varies, about its centre; and if they differ by event."""
    uncertainty, size = model.uncertainty, model.uncertainty.size
    lifted, region = uncertainty.revealed_by(stage.seen), uncertainty.region
    forms = sp.vstack([stage.seen, sp.eye_array(size, format="csr")[lifted]], format="csr")
    swing = abs(forms @ region.directions).max(axis=1).toarray().ravel()
    forms = sp.diags_array(1 / swing[swing > 0]) @ forms[swing > 0]
    by_event = bool(np.isin(uncertainty.distance, lifted).any())
    if by_event:
        centre = Biaffine.affine(forms, 1 + size + np.arange(size))
    else:
        centre = Biaffine.single(value=forms @ uncertainty.reference)
    features = Biaffine.affine(forms, 1 + np.arange(size)) + -centre
    return Biaffine.stack([Biaffine.single(value=[1.0]), features]), by_event


def _with_uncertain_coefficients(model: RobustModel, is_strict: bool) -> Array:
    both = Biaffine.stack([model.rows, model.maxima.pieces])
    priced = both.where((both.datum > 0) & np.isin(both.column, model.adaptive))
    if is_strict and len(priced.row):
        raise NotUnderstoodError(
            "an affine rule may not be multiplied by an uncertain number. For uncertain costs, use "
            'method="exact"',
            *[model.source_of(row) for row in priced.row[:1] if row < model.rows.size],
        )
    return priced.column


def coefficients_of(model: RobustModel, policy: DecisionRules, x: Array) -> Array:
    """Events by adaptive columns by [1, data], for the values `x` of the policy's columns."""
    size, centres, copies = model.uncertainty.size, model.uncertainty.region.center, policy.copies
    terms = Biaffine.single(model.adaptive) if policy.values is None else policy.values
    found, own = np.zeros((len(centres), terms.size, 1 + size)), x.copy()
    is_centre = terms.datum > size
    for event, centre in enumerate(centres):
        own[copies.placeholders] = x[copies.columns[event % len(copies.columns)]]
        value = (
            terms.value * own[terms.column] * np.append(1, centre)[(terms.datum - size) * is_centre]
        )
        np.add.at(found[event], (terms.row, terms.datum * ~is_centre), value)
    return found


def scenario_bound(
    counterpart: Counterpart,
    policy: DecisionRules,
    x: Array,
    solver: str | None,
    settings: Settings,
) -> float | None:
    """The outcomes are the nominal ones, and the worst of the rows that bind under `policy`."""
    model, uncertainty = counterpart.model, counterpart.model.uncertainty
    events, most = np.arange(len(uncertainty.nominal)), _MOST_TERMS // max(len(model.rows.row), 1)
    # The objective's rows come last in the model, and matter most.
    greatest, data = worst_cases(counterpart, policy, x, np.arange(model.rows.size)[::-1])
    order = np.argsort(-greatest.round(6).clip(max=0).ravel(), kind="stable")
    found = np.column_stack([np.tile(events, len(data)), data.reshape(-1, uncertainty.size)])[order]
    found = np.vstack([np.column_stack([events, uncertainty.nominal]), found])
    found = found[np.sort(np.unique(found, axis=0, return_index=True)[1])][
        : max(most, 2 * len(events) + 1)
    ]
    relaxation = relaxed(model, found[:, 1:], found[:, 0].astype(int))
    with assigned(values_of(relaxation.problem.variables())):
        bound = solve_problem(relaxation.problem, solver, settings.quiet()).bound
    return None if bound is None else model.sign * bound


def relaxed(model: RobustModel, points: Array, event: Array) -> Counterpart:
    """The model for these outcomes by data alone, each of which belongs to an event."""
    counterpart, copies = Counterpart(model), RowCopies()
    for stage in model.stages:
        seen = points @ stage.seen.T
        # Outcomes that differ by rounding count as different, which only relaxes the model more.
        _, node = np.unique(seen, axis=0, return_inverse=True)
        own = counterpart.columns.new((node.max() + 1) * len(stage.columns))
        copies = copies.plus(stage.columns, own.reshape(-1, len(stage.columns))[node.ravel()])
    counterpart.require_at(points, event, DecisionRules(copies=copies))
    return counterpart

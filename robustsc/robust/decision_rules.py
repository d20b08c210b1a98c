"""The methods `static` and `affine`, and a bound on what any other policy could achieve.

Both methods solve one robust counterpart. With `affine`, the adaptive variables follow affine
decision rules (Ben-Tal, Goryashko, Guslitzer and Nemirovski, 2004), and a second solve breaks ties
in favour of the nominal cost.

The bound comes from requiring the rows at a few outcomes only, which is a relaxation (Hadjiyiannis,
Goulart and Kuhn, 2011). There, each adaptive column may take any value in each outcome, subject to
nonanticipativity: it takes the same value in outcomes that it cannot tell apart.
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

# Breaking ties in favour of the nominal cost may worsen the robust objective by this fraction.
_TIE_TOLERANCE = 1e-7
# A continuous counterpart with more nonzeros than this is degenerate enough that HiGHS solves it
# faster by its interior point method than by simplex.
_MOST_FOR_SIMPLEX = 50_000

# The size limit of the relaxation in `scenario_bound`: it takes as many outcomes as fit into this
# number of terms. More outcomes can tighten the bound, but take longer to solve.
_MOST_TERMS = 400_000


def counterpart_of(
    model: RobustModel, adapts: bool, is_strict: bool = True
) -> tuple[Counterpart, DecisionRules]:
    """The robust counterpart and its policy, which has affine rules if `adapts`, or is static.

    An affine rule times an uncertain coefficient would be quadratic in the data. An adaptive
    variable with such a coefficient is refused if `is_strict`, and otherwise gets a rule that has
    only a constant term.
    """
    counterpart = Counterpart(model)
    policy = (
        affine_rules(model, counterpart.columns, is_strict)
        if adapts and model.stages
        else DecisionRules()
    )
    return counterpart, counterpart.require_everywhere(policy)


@dataclass(frozen=True)
class RulePlan:
    """A solution of the method `static` or `affine`, as a `RobustPlan`.

    `x` holds the values of the counterpart's columns, which include the rules' coefficients.
    """

    counterpart: Counterpart
    policy: DecisionRules
    x: Array
    solver: str | None
    settings: Settings

    def rules(self) -> Array:
        return coefficients_of(self.counterpart.model, self.policy, self.x)

    def decide(self, outcomes: Array) -> Array:
        """The decisions in each of `outcomes`, as columns by outcomes.

        Under a Wasserstein ball the last stage is solved afresh where it can be, because the rule
        of a sample is poor far away from that sample.
        """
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
            in_event = np.flatnonzero(events == event)
            data = np.insert(model.uncertainty.lifted(outcomes[in_event], event), 0, 1, axis=1)
            x[np.ix_(model.adaptive, in_event)] = rule @ data.T
        return with_maxima(model, x, outcomes)

    def _events(self, outcomes: Array) -> Array:
        """For each outcome, the sample of the Wasserstein ball whose rule it follows.

        That is the sample i with the least cost guarantee α_i + λ × distance. In the dual of the
        worst expectation, α_i is the sample's own variable (its level) and λ the multiplier of the
        radius. This choice keeps the certificate's objective valid, and depends only on the ball's
        own parameters. If the objective has no expectation, the nearest sample is taken.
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
    """Solve the robust counterpart. Returns the certificate, and the plan if one was found.

    `adapts` chooses affine rules over a static plan. An adaptive variable with an uncertain
    coefficient is refused if `is_strict`, and otherwise gets a rule that has only a constant term.
    With `breaks_ties`, a second solve picks the optimal rules that have the least nominal cost.
    """
    started = time.perf_counter()
    counterpart, policy = counterpart_of(model, adapts, is_strict)
    nominal = None
    if breaks_ties and policy.values is not None and model.cost_varies:
        nominal = cp.Variable()
        cost = counterpart.nominal_cost(policy)
        counterpart.constraints.append(cost <= nominal)
    compiled = Compiled(counterpart.problem)
    solvers, program = choose_solvers(compiled.program, solver), compiled.program
    is_large = not program.is_discrete and program.rows.matrix.nnz > _MOST_FOR_SIMPLEX
    options = {"HIGHS": {"solver": "ipm"}} if is_large else {}
    outcome = solvers.run(program, replace(settings.scaled(compiled.scale), options=options))
    if nominal is not None and outcome.status == "solved":
        outcome = _best_at_nominal(
            program, outcome, int(compiled.columns(nominal)), solver, settings
        )
    method = "affine rules" if policy.values is not None else "static"
    certificate = report(compiled, outcome, settings, started, method, solvers)
    if not certificate.has_plan:
        model.assign(None)
        return certificate, None
    rule_plan = RulePlan(
        counterpart, policy, model.with_exact_terms(counterpart.columns), solver, settings
    )
    uncertainty = model.uncertainty
    if policy.values is not None:
        at_nominal = np.einsum(
            "sij,sj->si", rule_plan.rules(), np.insert(uncertainty.nominal, 0, 1, axis=1)
        )
        x = rule_plan.x.copy()
        x[model.adaptive] = uncertainty.weights @ at_nominal
        model.assign(x)
    return certificate, rule_plan


def _best_at_nominal(
    program: Program, optimum: Outcome, column: int, solver: str | None, settings: Settings
) -> Outcome:
    """Among the optimal points with the same integers, the one whose `column` is least.

    `column` holds the nominal cost. Rules that tie in the worst case can differ widely elsewhere
    (Iancu and Trichakis, 2014), so this picks the best of them at the nominal outcome. The duals of
    `optimum` are kept, since they are valid for any optimal point.
    """
    assert optimum.x is not None
    x, value = optimum.x, program.value(optimum.x)
    tolerance = _TIE_TOLERANCE * max(abs(value), 1e-3 * program.turnover(x))
    face = (
        _optimal_face(program, optimum)
        if program.is_linear and optimum.row_duals is not None
        else None
    )
    for tied in (face, _near_optimal_set(program, x, tolerance)):
        if tied is not None and settings.seconds_left:
            tied = replace(
                tied, cost=np.eye(1, program.size, column)[0], offset=0.0, quadratic=None
            )
            best = choose_solvers(tied, solver).run(tied, settings.quiet())
            if best.x is not None and program.value(best.x) <= value + 2 * tolerance:
                return replace(optimum, x=best.x, noise=np.maximum(optimum.noise, best.noise))
    return optimum


def _optimal_face(program: Program, optimum: Outcome) -> Program:
    """The program restricted to its optimal face, by complementary slackness.

    A column with a nonzero reduced cost stays at its bound, and a row with a nonzero dual becomes
    an equality.
    """
    assert optimum.x is not None
    assert optimum.row_duals is not None
    rows, (slope, size) = program.rows, program.slopes(optimum)
    has_reduced_cost = (np.abs(slope) > 1e-7 * size) & (
        (optimum.x == program.lower) | (optimum.x == program.upper)
    )
    dual_weight = np.abs(optimum.row_duals[: len(rows)]) * (abs(rows.matrix) @ np.abs(optimum.x))
    is_tight = (dual_weight > 1e-10 * program.turnover(optimum.x)) | (
        (dual_weight == 0) & (optimum.row_duals[: len(rows)] > 0)
    )
    lower, upper = (
        np.where(has_reduced_cost, optimum.x, end) for end in (program.lower, program.upper)
    )
    return replace(
        program, rows=replace(rows, equal=rows.equal | is_tight), lower=lower, upper=upper
    )


def _near_optimal_set(program: Program, x: Array, tolerance: float) -> Program:
    """The program restricted to points whose objective is within `tolerance` of that at `x`.

    Integer columns and columns in the quadratic term are fixed, so that a linear row can say this.
    """
    tied, cost = program.fixed_at(x), sp.csr_array(program.cost[None])
    squared = (
        np.zeros(program.size, bool)
        if program.quadratic is None
        else abs(program.quadratic).sum(axis=0) > 0
    )
    lower, upper = (np.where(squared, x, end) for end in (tied.lower, tied.upper))
    return replace(tied, lower=lower, upper=upper).with_rows(
        Rows.at_most(cost, cost @ x + tolerance)
    )


def affine_rules(model: RobustModel, columns: Columns, is_strict: bool = True) -> DecisionRules:
    """Affine rules: each adaptive column is a nominal value plus multiples of what it observes.

    A column that observes enough to determine a lifted variable (a distance or deviation that an
    ambiguity set limits) depends on that too. A column that observes all of a Wasserstein ball's
    data has a rule for each sample. Any other column has one rule, since knowing the sample would
    break nonanticipativity.

    An uncertain coefficient times a rule would be quadratic in the data. If `is_strict`, a column
    with such a coefficient is refused; otherwise its rule has only a constant term.
    """
    uncertainty, events = model.uncertainty, len(model.uncertainty.region)
    kept_constant = _with_uncertain_coefficients(model, is_strict)
    parts, per_event_parts, count = [], [], 0
    for stage in model.stages:
        features, by_event = _features(model, stage)
        shape = len(stage.columns), features.size
        has_feature = np.ones(shape, dtype=bool)
        has_feature[np.isin(stage.columns, kept_constant), 1:] = False
        entry, feature = np.nonzero(has_feature)
        terms = features[feature]
        parts.append(
            Biaffine.of(shape[0], entry[terms.row], count + terms.row, terms.datum, terms.value)
        )
        per_event_parts.append(np.full(len(entry), by_event and events > 1))
        count += len(entry)
    is_per_event, values = np.concatenate(per_event_parts), Biaffine.stack(parts)
    place = np.zeros(count, dtype=int)
    place[~is_per_event], place[is_per_event] = (
        columns.new((~is_per_event).sum()),
        columns.placeholders(is_per_event.sum()),
    )
    copies = RowCopies(
        place[is_per_event],
        columns.new(events * is_per_event.sum()).reshape(len(uncertainty.region), -1),
    )
    return DecisionRules(
        Biaffine.of(values.size, values.row, place[values.column], values.datum, values.value),
        copies,
    )


def _features(model: RobustModel, stage: Stage) -> tuple[Biaffine, bool]:
    """The terms that a stage's rules combine, and whether each Wasserstein sample has its own rule.

    The terms are the constant one and each observed linear form of the data that can vary, scaled
    and measured from its nominal value.
    """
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
    """The adaptive columns that have an uncertain coefficient. If `is_strict`, any is an error."""
    both = Biaffine.stack([model.rows, model.maxima.pieces])
    uncertain = both.where((both.datum > 0) & np.isin(both.column, model.adaptive))
    if is_strict and len(uncertain.row):
        raise NotUnderstoodError(
            "an affine rule may not be multiplied by an uncertain number. For uncertain costs, use "
            'method="exact"',
            *[model.source_of(row) for row in uncertain.row[:1] if row < model.rows.size],
        )
    return uncertain.column


def coefficients_of(model: RobustModel, policy: DecisionRules, x: Array) -> Array:
    """The rules' coefficients, given the values `x` of the counterpart's columns.

    The axes are the samples of a Wasserstein ball (of length one without a ball), the adaptive
    columns, and the constant followed by the data.
    """
    size, centres, copies = model.uncertainty.size, model.uncertainty.region.center, policy.copies
    terms = Biaffine.single(model.adaptive) if policy.values is None else policy.values
    coefficients, event_x = np.zeros((len(centres), terms.size, 1 + size)), x.copy()
    is_centre = terms.datum > size
    for event, centre in enumerate(centres):
        event_x[copies.placeholders] = x[copies.columns[event % len(copies.columns)]]
        value = (
            terms.value
            * event_x[terms.column]
            * np.append(1, centre)[(terms.datum - size) * is_centre]
        )
        np.add.at(coefficients[event], (terms.row, terms.datum * ~is_centre), value)
    return coefficients


def scenario_bound(
    counterpart: Counterpart,
    policy: DecisionRules,
    x: Array,
    solver: str | None,
    settings: Settings,
) -> float | None:
    """A lower bound on the cost of any policy, from a few outcomes; or None if the solve has none.

    The outcomes are the nominal ones, and then the rows' worst cases under `policy` and `x`, with
    those of the binding rows first.
    """
    model, uncertainty = counterpart.model, counterpart.model.uncertainty
    events, most_outcomes = (
        np.arange(len(uncertainty.nominal)),
        _MOST_TERMS // max(len(model.rows.row), 1),
    )
    # The rows are reversed so that the objective's, which come last in the model and matter most,
    # are the first to have their worst cases included.
    greatest, data = worst_cases(counterpart, policy, x, np.arange(model.rows.size)[::-1])
    order = np.argsort(-greatest.round(6).clip(max=0).ravel(), kind="stable")
    outcomes = np.column_stack([np.tile(events, len(data)), data.reshape(-1, uncertainty.size)])[
        order
    ]
    outcomes = np.vstack([np.column_stack([events, uncertainty.nominal]), outcomes])
    outcomes = outcomes[np.sort(np.unique(outcomes, axis=0, return_index=True)[1])][
        : max(most_outcomes, 2 * len(events) + 1)
    ]
    relaxation = relaxed(model, outcomes[:, 1:], outcomes[:, 0].astype(int))
    with assigned(values_of(relaxation.problem.variables())):
        bound = solve_problem(relaxation.problem, solver, settings.quiet()).bound
    return None if bound is None else model.sign * bound


def relaxed(model: RobustModel, points: Array, event: Array) -> Counterpart:
    """The relaxation in which the rows need hold only at the outcomes `points`.

    `event` gives each outcome's sample of the Wasserstein ball, and is zero without a ball.
    Outcomes that a stage cannot tell apart share that stage's columns, for nonanticipativity.
    """
    counterpart, copies = Counterpart(model), RowCopies()
    for stage in model.stages:
        seen = points @ stage.seen.T
        # Outcomes that differ by rounding count as different, which only relaxes the model more.
        _, node = np.unique(seen, axis=0, return_inverse=True)
        node_columns = counterpart.columns.new((node.max() + 1) * len(stage.columns))
        copies = copies.plus(
            stage.columns, node_columns.reshape(-1, len(stage.columns))[node.ravel()]
        )
    counterpart.require_at(points, event, DecisionRules(copies=copies))
    return counterpart

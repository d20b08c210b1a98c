"""The master of column-and-constraint generation, for a linear recourse in matrix form."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.benders.algorithm import Benders
from robustsc.decomposition.benders.cut_pool import RiskWeights
from robustsc.decomposition.benders.oracle import Oracle
from robustsc.decomposition.benders.workers import start_workers
from robustsc.decomposition.ccg import master_programs
from robustsc.decomposition.ccg.adversary import Adversary, CaseValue, RecourseCosts
from robustsc.decomposition.ccg.algorithm import METHOD, generate
from robustsc.decomposition.ccg.vertices import Vertices
from robustsc.decomposition.cost_caps import (
    CAP,
    STEP,
    CappedProgram,
    least_objective_unit,
    ordinary_size,
)
from robustsc.decomposition.two_stage import Block, FirstStage, Recourse, StagedSolution
from robustsc.solvers.backends.highs import LEAN_SEARCH
from robustsc.solvers.core.certificate import Certificate, relative_gap, revalued
from robustsc.solvers.core.presolve import with_rows_as_bounds
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.race import Rival, race
from robustsc.solvers.core.search_state import SearchState, history_table
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import PRECISION
from robustsc.solvers.cvxpy_bridge.parametric import varying
from robustsc.solvers.dispatch import choose_solvers

# A master with more columns than this is itself solved faster by Benders decomposition.
_MOST_COLUMNS = 1500
# The search turns to fallback heuristics for a plan after `_PATIENCE` seconds, or after the share
# `_PATIENT_SHARE` of the time limit if that is sooner.
_PATIENCE, _PATIENT_SHARE = 10.0, 0.25
# A search that has no plan after this many seconds first gives those heuristics as long again, so
# that Ctrl-C finds a plan as a time limit would.
_FIRST_PLAN = 2.0
# When the master is unbounded, its infinite first-stage bounds are replaced by each of these values
# in turn, to get a plan far along the ray for the adversary to attack.
_REACHES = (1e3, 1e6)
# A master with integers is solved only to `_LOOSE_GAP` while the search's gap exceeds `_WIDE_GAP`.
_LOOSE_GAP, _WIDE_GAP = 0.02, 0.15


@dataclass(frozen=True)
class _MasterSolution:
    """The outcome of a solve of the master, with the certificate by which a race judges it."""

    outcome: Outcome
    certificate: Certificate
    history: pd.DataFrame = field(default_factory=history_table)

    @classmethod
    def of(cls, outcome: Outcome, value: float, settings: Settings) -> Self:
        bound = outcome.bound if math.isfinite(outcome.bound) else None
        unjudged = Certificate(outcome.status_without_plan, None, bound, None, 0.0, METHOD, "")
        if outcome.x is None:
            return cls(outcome, unjudged)
        return cls(outcome, revalued(unjudged, value, bound, False, settings.gap))


class RecourseMaster:
    """A `Master` that caps prohibitive costs, and is solved by Benders once it is large.

    The incumbent of its `state` is a pair of a first-stage plan and its worst case.

    Parameters
    ----------
    steepest
        If the recourse is always feasible, a proven limit on how fast its cost changes with each
        uncertain number. It only speeds up the search for a worst case.
    needs_worst_case
        Whether a plan counts only once its worst case is proven. Otherwise an upper bound on its
        cost from affine decision rules is enough.

    Attributes
    ----------
    cases
        The data vectors of the cases that have a copy of the recourse in the master.
    unit
        A typical cost coefficient, which sets the scale of absolute tolerances on the objective.
    """

    def __init__(
        self,
        first: Program,
        recourse: Recourse,
        regions: Sequence[Vertices],
        settings: Settings,
        steepest: Array | None = None,
        needs_worst_case: bool = False,
        solver: str | None = None,
    ) -> None:
        if recourse.program.curves:
            raise ValueError("for a worst case, give each leftover linearization=Chords(error)")
        if varying(recourse.cost).any():
            raise ValueError("for a worst case, the recourse's own costs must be certain")
        self.cases = [np.concatenate([*(region.start for region in regions), [1]])]
        self.first, _ = with_rows_as_bounds(first)
        self.recourse = recourse = with_certain_bounds(recourse)
        self.regions, self.steepest, self.needs_worst_case = regions, steepest, needs_worst_case
        self.settings = replace(settings, options={"HIGHS": LEAN_SEARCH} | dict(settings.options))
        first_stage_cost = recourse.first_stage_cost @ self.cases[0]
        self.unit = ordinary_size(
            np.concatenate([first.cost, first_stage_cost, recourse.program.cost])
        )
        self._objective_unit = least_objective_unit(self.unit, self.first, recourse.program)
        while (
            np.abs(recourse.first_stage_cost @ np.abs(self.cases[0])).max()
            > CAP**2 * self._objective_unit
        ):
            self._objective_unit *= STEP
        self._has_benders_lost = self._has_fallen_back = False
        # The master's last plan, if the fallback heuristics interrupted its adversary.
        self._unjudged: Array | None = None
        # While the adversary ruins each plan, proving the master's optimum is wasted time. So it is
        # solved loosely until that stalls (Tsang, Shehadeh and Curtis, 2023).
        self._may_be_loose = self._is_loose = bool(self.first.integer.any())
        # The first case is only a point of the set, which is seldom the worst. Each copy of the
        # recourse slows a master with integers, so that one is left out until the search stalls.
        self._skips_start = bool(self.first.integer.any())
        self._costs, self._solver, self._is_barred = RecourseCosts(recourse), solver, False
        self.state = SearchState[tuple[Array, CaseValue]](self.settings, self.unit)
        patience = min(_PATIENCE, _PATIENT_SHARE * settings.seconds_left)
        self._full_try_at = time.time() + patience
        self._brief_try_at = time.time() + _FIRST_PLAN if patience > 2 * _FIRST_PLAN else math.inf

    @property
    def case_count(self) -> int:
        return len(self.cases)

    @property
    def _fall_back_at(self) -> float:
        """The time at which the fallback heuristics run next.

        It is also the adversary's deadline, so that one long search for a worst case cannot leave
        the solve without a plan.
        """
        has_plan = self.state.incumbent is not None
        return self._full_try_at if has_plan else min(self._brief_try_at, self._full_try_at)

    def run(self) -> None:
        """Run column-and-constraint generation, then the fallbacks if it found no plan."""
        generate(self)
        is_open = self.state.incumbent is None and not self.state.is_closed
        if is_open and self._fall_back_at < math.inf:
            self._fall_back(self.settings.quiet(gap=max(self.settings.gap, PRECISION) / 3))

    def solve(self, settings: Settings) -> Outcome:
        """Solve the master over the known cases, for a plan and a dual bound.

        Capping costs relaxes the master, so the bound is valid. In a round where the capped columns
        are barred (fixed at their cheapest bound), the master is a restriction and proves no bound.
        """
        if time.time() >= self._fall_back_at:
            self._fall_back(settings)
            if self.state.is_closed or not settings.seconds_left:
                return Outcome("stopped")
        if (unjudged := self._unjudged) is not None:
            self._unjudged = None
            return Outcome("solved", unjudged)
        gap = relative_gap(self.state.value, self.state.bound, self.unit)
        self._is_loose = self._may_be_loose and not gap <= _WIDE_GAP
        settings = replace(settings, gap=max(settings.gap, _LOOSE_GAP * self._is_loose))
        capped, is_barred = self._capped(), self._is_barred
        first, second = (each.restricted() if is_barred else each.program for each in capped)
        outcome, bound = (
            self._solve_master(first, self._in_objective_unit(second), settings),
            -math.inf,
        )
        if not is_barred and self._is_refuted(outcome):
            # The incumbent beats the master's bound, so the solver has erred. With coefficients of
            # very different sizes, presolve can cut off the optimum, so solve again without it.
            options = {"HIGHS": {**settings.options.get("HIGHS", {}), "presolve": "off"}}
            without_presolve = replace(settings, options={**settings.options, **options})
            outcome = self._solve_master(first, self._in_objective_unit(second), without_presolve)
        if not is_barred and not self._is_refuted(outcome):
            # Once the objective is divided by a larger unit to raise the cost caps, ordinary costs
            # may fall below the solver's tolerance. The dual bound is lowered to allow for that.
            bound = self._objective_unit * outcome.bound - PRECISION / 10 * (
                self._objective_unit - self.unit
            )
        if outcome.x is None:
            is_proof = outcome.status == "infeasible" and not is_barred
            is_proof &= self.state.incumbent is None
            return Outcome(outcome.status, bound=math.inf if is_proof else bound)
        x = outcome.x[: first.size]
        x = x if capped[0].is_paid_by(x) else capped[0].without_noise(x)
        return Outcome(outcome.status, x, bound)

    def add_worst_cases(self, x: Array, settings: Settings) -> None:
        known, brief = len(self.cases), settings.within(self._fall_back_at - time.time())
        self._evaluate_plan(x, brief)
        self._unjudged = x if len(self.cases) == known and not brief.seconds_left else None

    def recover(self, status: str, settings: Settings) -> bool:
        """After a stall, change the cost caps or cut off a ray. Returns whether to go on."""
        if time.time() >= self._fall_back_at:
            # The search for a worst case was interrupted so that the fallback heuristics can seek a
            # plan. It goes on in the next round.
            return True
        if self._is_loose:
            self._may_be_loose = False
            return True
        if self._skips_start and len(self.cases) > 1:
            self._skips_start = False
            return True
        if any(each.capped_columns.size for each in self._capped()):
            # The remaining gap may be due to the cost caps. A plan that pays no capped cost may be
            # nearly as good, so the capped columns are first barred (fixed at their cheapest bound)
            # for one round. If that round stalls too, the caps are raised by enlarging the
            # objective unit.
            self._objective_unit *= STEP if self._is_barred else 1
            self._is_barred = not self._is_barred
            return True
        if status == "unbounded":
            self._cut_off_ray(settings)
        return status == "unbounded"

    def _cut_off_ray(self, settings: Settings) -> None:
        """Add a case that is bad for a plan far out along the unbounded master's ray."""
        known, (first, second) = len(self.cases), (each.program for each in self._capped())
        for reach in _REACHES:
            lower, upper = (
                np.nan_to_num(end, posinf=reach, neginf=-reach)
                for end in (first.lower, first.upper)
            )
            boxed = replace(first, lower=lower, upper=upper)
            if (
                x := self._solve_master(boxed, self._in_objective_unit(second), settings).x
            ) is not None:
                self._evaluate_plan(x[: first.size], settings)
            if len(self.cases) > known or not settings.seconds_left:
                return
        raise ValueError(
            "the model is unbounded in the cases found so far; bound the first stage's variables"
        )

    def _is_refuted(self, master: Outcome) -> bool:
        """Whether the incumbent beats the master's dual bound, which must then be wrong."""
        return self.state.is_refuted(self._objective_unit * master.bound, self._objective_unit)

    def _capped(self) -> list[CappedProgram]:
        """The first stage's and the recourse's programs, capped in the current objective unit."""
        return [
            CappedProgram.of(each, self._objective_unit)
            for each in (self.first, self.recourse.program)
        ]

    def valued_cases(self) -> list[CaseValue]:
        """The incumbent's recourse in its worst case, then in the master's other cases.

        Cases that cannot be solved within the overtime (the grace period after the deadline) are
        left out.
        """
        if self.state.incumbent is None:
            return []
        x, worst = self.state.incumbent
        at_best = self.recourse.limit_at(x), self.recourse.offset_at(x)
        others = (
            self._costs.of(case, *at_best, self.settings.with_overtime())
            for case in self.cases
            if not np.array_equal(case, worst.case)
        )
        return [worst, *(each for each in others if each and each.cost < math.inf)]

    def _in_objective_unit(self, program: Program) -> Recourse:
        """The recourse in the master's objective unit, given its `program` in that unit."""
        recourse, width = self.recourse, self.recourse.limit.shape[1]
        constant = sp.eye_array(1, width, k=width - 1, format="csr")
        return replace(
            recourse,
            program=replace(program, offset=0.0),
            cost=sp.csr_array(program.cost[:, None]) @ constant,
            first_stage_cost=recourse.first_stage_cost / self._objective_unit,
            offset=recourse.offset / self._objective_unit + program.offset * constant,
        )

    def _solve_master(self, first: Program, recourse: Recourse, settings: Settings) -> Outcome:
        """Minimise the worst cost over the known cases, by Benders if the master is large.

        Benders races against the master's extensive form, and is not tried again once it has lost.
        """
        cases, incumbent = self.cases[self._skips_start :] or self.cases, self.state.incumbent
        every, hint = np.arange(len(cases)), incumbent and incumbent[0][first.integer]

        def extensive(settings: Settings) -> _MasterSolution:
            master = replace(master_programs.against_cases(first, recourse, cases), hint=hint)
            outcome = choose_solvers(master, self._solver).run(master, settings)
            value = math.inf if outcome.x is None else master.value(outcome.x)
            return _MasterSolution.of(outcome, value, settings)

        def by_benders(settings: Settings) -> _MasterSolution:
            worst = RiskWeights(
                lambda costs: 1.0 * (every == costs.argmax()), is_quick=True, is_fixed=False
            )
            with start_workers([Block(recourse, every, np.array(cases))], 1, None) as workers:
                search = Benders(Oracle(first, workers, worst, settings))
                return _MasterSolution.of(search.run(), search.state.value, settings)

        if (
            self._solver
            or self._has_benders_lost
            or len(cases) * recourse.program.size <= _MOST_COLUMNS
        ):
            return extensive(settings).outcome
        entries = len(cases) * (recourse.program.rows.matrix.nnz + len(recourse.technology.rows))
        solved = race(
            by_benders, Rival(extensive, entries, first.is_discrete), settings, maximize=False
        )
        # Only the extensive form's point has columns beyond the first stage's.
        self._has_benders_lost = solved.outcome.x is not None and len(solved.outcome.x) > first.size
        bound = solved.certificate.bound
        return solved.outcome if bound is None else replace(solved.outcome, bound=bound)

    def _adversary(self, x: Array) -> Adversary:
        spent = self.first.value(x)
        return Adversary(self._costs, self.regions, x, spent, self.unit, self.steepest)

    def _evaluate_plan(self, x: Array, settings: Settings) -> None:
        """Add the worst case found for `x`, and offer `x` as incumbent if the case is proven."""
        if not self.settings.seconds_left:
            # The time is up, so the adversary gets half of the overtime (the grace period after the
            # deadline) to evaluate the master's last plan. The other half is kept for
            # `valued_cases`, which solves the incumbent's recourse in the other cases.
            settings = replace(settings, deadline=self.settings.deadline + settings.overtime / 2)
        adversary = self._adversary(x)
        is_proven = adversary.prove(self.cases, self.state.value, settings)
        if (worst := adversary.worst) is None:
            return
        if not any(np.array_equal(worst.case, case) for case in self.cases):
            self.cases.append(worst.case)
        if is_proven:
            self.state.offer((x, worst), self.first.value(x) + worst.cost)

    def _fall_back(self, settings: Settings) -> None:
        """Seek a plan by heuristics, each of which takes at most half of the remaining time.

        Affine decision rules go first, since they need no search for a worst case. If there is
        still no incumbent, the adversary evaluates the plan with the most capacity.
        """
        if self._brief_try_at <= time.time() < self._full_try_at:
            settings = settings.within(_FIRST_PLAN)
        else:
            self._full_try_at = math.inf
        self._brief_try_at = math.inf
        # The heuristics get only a small share of the time if there is a plan, or if they have had
        # a brief try and found none.
        share = 1 / 2 if self.state.incumbent is None and not self._has_fallen_back else 1 / 8
        self._has_fallen_back = True
        if not self.needs_worst_case and settings.seconds_left:
            seconds = share * min(settings.seconds_left, 6 * _PATIENCE)
            self._try_affine_rules(replace(settings.within(seconds), overtime=seconds / 4))
        if self.state.incumbent is None and settings.seconds_left:
            program = master_programs.loosest_plan(self.first, self.recourse, self.cases[0])
            # Where only a proven worst case counts, this is the one way to a first plan.
            brief = settings.within(
                (1 / 2 if self.needs_worst_case else share) * settings.seconds_left
            )
            if (x := choose_solvers(program).run(program, brief).x) is not None:
                self._evaluate_plan(x, brief)

    def _try_affine_rules(self, settings: Settings) -> None:
        """Offer the best plan under affine decision rules, at the cost that they guarantee."""
        first, second = (each.restricted() for each in self._capped())
        program = master_programs.with_affine_rules(
            first, self._in_objective_unit(second), self.regions
        )
        if program is None:
            return
        outcome = choose_solvers(program).run(program, replace(settings, options={}))
        if outcome.x is None:
            return
        x, guarantee = outcome.x[: first.size], self._objective_unit * program.value(outcome.x)
        adversary = self._adversary(x)
        if guarantee < self.state.value and adversary.value(
            self.cases, self.settings.with_overtime()
        ):
            assert adversary.worst is not None
            value = max(guarantee, self.first.value(x) + adversary.worst.cost)
            self.state.offer((x, adversary.worst), value)


def with_certain_bounds(recourse: Recourse) -> Recourse:
    """The recourse with its singleton rows as bounds, if they depend on neither plan nor data."""
    original, links, limit = recourse.program, recourse.technology, recourse.limit
    entries = sp.coo_array(links.values)
    # Each product of a first-stage column and a data entry gets a column in `with_plan`, which thus
    # shows the rows that depend on the plan.
    keys = links.columns[entries.row].astype(np.int64) * limit.shape[1] + entries.col
    terms, term = np.unique(keys, return_inverse=True)
    with_plan = sp.csr_array(
        (entries.data, (links.rows[entries.row], term)), (len(original.rows), len(terms))
    )
    stated = replace(original, rows=replace(original.rows, limit=limit[:, [-1]].toarray().ravel()))
    program, kept = with_rows_as_bounds(stated, sp.hstack([limit[:, :-1], with_plan], format="csr"))
    links = replace(links, rows=np.searchsorted(kept, links.rows))
    return replace(recourse, program=program, limit=limit[kept], technology=links)


def run_generation(
    first: FirstStage,
    recourse: Recourse,
    regions: Sequence[Vertices],
    settings: Settings,
    steepest: Array | None = None,
    lists_cases: bool = False,
    solver: str | None = None,
) -> tuple[StagedSolution, Array]:
    """Solve by column-and-constraint generation, and assign the best plan to the variables.

    Returns the solution, and an array with a row of data for each case. If there is a plan, the
    array starts with its worst case, and the solution's points are the recourse's columns in each
    listed case. Without a plan, the array holds the master's cases.

    With `lists_cases`, a plan counts only once its worst case is proven, and the array lists the
    master's other cases after that one.
    """
    settings = settings.scaled(first.sign)
    master = RecourseMaster(
        first.program, recourse, regions, settings, steepest, lists_cases, solver
    )
    master.run()
    state, label = master.state, choose_solvers(first.program, solver).label
    certificate = state.certificate(METHOD, label, first.sign)
    solution = StagedSolution(certificate, state.history_table(first.sign))
    first.set_values(None if state.incumbent is None else state.incumbent[0])
    if state.incumbent is None:
        return solution, np.array(master.cases)[:, :-1]
    valued = master.valued_cases() if lists_cases else [state.incumbent[1]]
    points = sp.csr_array(np.array([each.point for each in valued]))
    return replace(solution, points=points), np.array([each.case[:-1] for each in valued])

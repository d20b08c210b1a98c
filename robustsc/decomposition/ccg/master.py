"""The master of column-and-constraint generation, for a linear recourse in matrix form."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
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
from robustsc.decomposition.cost_caps import CAP, STEP, CappedProgram, least_money, ordinary_size
from robustsc.decomposition.two_stage import Block, FirstStage, Recourse, StagedSolution
from robustsc.solvers.backends.highs import LEAN_SEARCH
from robustsc.solvers.core.presolve import with_rows_as_bounds
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.search_state import SearchState
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import PRECISION
from robustsc.solvers.cvxpy_bridge.parametric import varying
from robustsc.solvers.dispatch import choose_solvers

# A master with more columns than this is itself solved faster by Benders decomposition.
_MOST_COLUMNS = 1500
# The most seconds, and share of the time limit, before a plan is sought by quicker means.
_PATIENCE, _PATIENT_SHARE = 10.0, 0.25
# How far out an unbounded master's plans are tried, in the model's own units.
_REACHES = (1e3, 1e6)


class RecourseMaster:
    """A `Master` that caps prohibitive costs, and is solved by Benders once it is large.

    The incumbent of its `state` is a first stage with its worst case.

    Parameters
    ----------
    steepest
        As for `Adversary`.
    needs_worst_case
        Whether a plan counts only with its worst case, and not with a mere guarantee of its value.

    Attributes
    ----------
    cases
        Those that have a copy of the recourse.
    unit
        An ordinary amount of money.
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
        carried = recourse.carried @ self.cases[0]
        self.unit = ordinary_size(np.concatenate([first.cost, carried, recourse.program.cost]))
        self._money = least_money(self.unit, self.first, recourse.program)
        while np.abs(recourse.carried @ np.abs(self.cases[0])).max() > CAP**2 * self._money:
            self._money *= STEP
        self._costs, self._solver, self._is_barred = RecourseCosts(recourse), solver, False
        self.state = SearchState[tuple[Array, CaseValue]](self.settings, self.unit)
        # Until then the adversary is hurried, so that it cannot use up the time for any plan.
        self._fall_back_at = time.time() + min(_PATIENCE, _PATIENT_SHARE * settings.seconds_left)

    @property
    def case_count(self) -> int:
        return len(self.cases)

    def run(self) -> None:
        generate(self)
        is_open = self.state.incumbent is None and not self.state.is_closed
        if is_open and self._fall_back_at < math.inf:
            self._fall_back(self.settings.quiet(gap=max(self.settings.gap, PRECISION) / 3))

    def solve(self, settings: Settings) -> Outcome:
        """Capped costs relax the master. While they are barred instead, it proves no bound."""
        if time.time() >= self._fall_back_at:
            self._fall_back(settings)
            if self.state.is_closed or not settings.seconds_left:
                return Outcome("stopped")
        capped, is_barred = self._capped(), self._is_barred
        first, own = (each.restricted() if is_barred else each.program for each in capped)
        found, bound = self._solve_master(first, self._counted(own), settings), -math.inf
        if not is_barred and self._is_refuted(found):
            # At such magnitudes presolve can lose the optimum, as the incumbent shows.
            options = {"HIGHS": {**settings.options.get("HIGHS", {}), "presolve": "off"}}
            again = replace(settings, options={**settings.options, **options})
            found = self._solve_master(first, self._counted(own), again)
        if not is_barred and not self._is_refuted(found):
            # In a larger unit of money, the solver may have overlooked ordinary costs.
            bound = self._money * found.bound - PRECISION / 10 * (self._money - self.unit)
        if found.x is None:
            is_proof = found.status == "infeasible" and not is_barred
            is_proof &= self.state.incumbent is None
            return Outcome(found.status, bound=math.inf if is_proof else bound)
        x = found.x[: first.size]
        x = x if capped[0].is_paid_by(x) else capped[0].without_noise(x)
        return Outcome(found.status, x, bound)

    def add_worst_cases(self, x: Array, settings: Settings) -> None:
        self._try(x, replace(settings, deadline=min(settings.deadline, self._fall_back_at)))

    def recover(self, status: str, settings: Settings) -> bool:
        if time.time() >= self._fall_back_at:
            # The adversary was cut short, and has all the time in the next round.
            return True
        if any(each.cut.size for each in self._capped()):
            # The master gains from the caps. A plan that pays no capped cost may be nearly as
            # good, so those columns are barred for a round. After that the caps are lifted.
            self._money *= STEP if self._is_barred else 1
            self._is_barred = not self._is_barred
            return True
        if status == "unbounded":
            self._cut_off_ray(settings)
        return status == "unbounded"

    def _cut_off_ray(self, settings: Settings) -> None:
        """Add a case that is bad for a plan far out along the unbounded master's ray."""
        known, (first, own) = len(self.cases), (each.program for each in self._capped())
        for reach in _REACHES:
            lower, upper = (
                np.nan_to_num(end, posinf=reach, neginf=-reach)
                for end in (first.lower, first.upper)
            )
            boxed = replace(first, lower=lower, upper=upper)
            if (x := self._solve_master(boxed, self._counted(own), settings).x) is not None:
                self._try(x[: first.size], settings)
            if len(self.cases) > known or not settings.seconds_left:
                return
        raise ValueError(
            "the model is unbounded in the cases found so far; bound the first stage's variables"
        )

    def _is_refuted(self, master: Outcome) -> bool:
        return self.state.is_refuted(self._money * master.bound, self._money)

    def _capped(self) -> list[CappedProgram]:
        return [CappedProgram.of(each, self._money) for each in (self.first, self.recourse.program)]

    def valued_cases(self) -> list[CaseValue]:
        """The best plan's worst case, and as many of the master's as the overtime allows."""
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

    def _counted(self, own: Program) -> Recourse:
        """The recourse around `own`, which already counts in the master's unit of money."""
        recourse, width = self.recourse, self.recourse.limit.shape[1]
        constant = sp.eye_array(1, width, k=width - 1, format="csr")
        return replace(
            recourse,
            program=replace(own, offset=0.0),
            cost=sp.csr_array(own.cost[:, None]) @ constant,
            carried=recourse.carried / self._money,
            offset=recourse.offset / self._money + own.offset * constant,
        )

    def _solve_master(self, first: Program, recourse: Recourse, settings: Settings) -> Outcome:
        every = np.arange(len(self.cases))
        if self._solver or len(every) * recourse.program.size <= _MOST_COLUMNS:
            master = master_programs.against_cases(first, recourse, self.cases)
            return choose_solvers(master, self._solver).run(master, settings)
        worst = RiskWeights(
            lambda costs: 1.0 * (every == costs.argmax()), is_quick=True, is_fixed=False
        )
        with start_workers([Block(recourse, every, np.array(self.cases))], 1, None) as workers:
            return Benders(Oracle(first, workers, worst, settings)).run()

    def _adversary(self, x: Array) -> Adversary:
        spent = self.first.value(x)
        return Adversary(self._costs, self.regions, x, spent, self.unit, self.steepest)

    def _try(self, x: Array, settings: Settings) -> None:
        """Add the worst case that is found for `x`, and keep the plan if it is proven best."""
        if not self.settings.seconds_left:
            # The master's last plan gets part of the overtime, and the rest is for its cases.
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
        """Seek a plan that needs no search for cases, in at most half of the time that is left."""
        self._fall_back_at = math.inf
        if not self.needs_worst_case and settings.seconds_left:
            seconds = min(settings.seconds_left / 2, 3 * _PATIENCE)
            self._try_affine_rules(replace(settings, deadline=time.time() + seconds))
        if self.state.incumbent is None and settings.seconds_left:
            program = master_programs.loosest_plan(self.first, self.recourse, self.cases[0])
            half = replace(settings, deadline=time.time() + settings.seconds_left / 2)
            if (x := choose_solvers(program).run(program, half).x) is not None:
                self._try(x, half)

    def _try_affine_rules(self, settings: Settings) -> None:
        first, own = (each.restricted() for each in self._capped())
        program = master_programs.with_affine_rules(first, self._counted(own), self.regions)
        if program is None:
            return
        found = choose_solvers(program).run(program, replace(settings, options={}))
        if found.x is None:
            return
        x, guarantee = found.x[: first.size], self._money * program.value(found.x)
        adversary = self._adversary(x)
        if guarantee < self.state.value and adversary.value(
            self.cases, self.settings.with_overtime()
        ):
            assert adversary.worst is not None
            value = max(guarantee, self.first.value(x) + adversary.worst.cost)
            self.state.offer((x, adversary.worst), value)


def with_certain_bounds(recourse: Recourse) -> Recourse:
    """With the bounds that its rows state whatever the plan and the data."""
    own, links, limit = recourse.program, recourse.technology, recourse.limit
    entries = sp.coo_array(links.values)
    # A term is a column of the plan times a column of the data.
    keys = links.columns[entries.row].astype(np.int64) * limit.shape[1] + entries.col
    terms, term = np.unique(keys, return_inverse=True)
    with_plan = sp.csr_array(
        (entries.data, (links.rows[entries.row], term)), (len(own.rows), len(terms))
    )
    stated = replace(own, rows=replace(own.rows, limit=limit[:, [-1]].toarray().ravel()))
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
    """Also returns the cases, a row for each, with the worst first.

    With `lists_cases`, a plan has a proven worst case, the other cases follow it, and the result's
    points are the recourse's columns in each.
    """
    settings = settings.scaled(first.sign)
    master = RecourseMaster(
        first.program, recourse, regions, settings, steepest, lists_cases, solver
    )
    master.run()
    state, label = master.state, choose_solvers(first.program, solver).label
    certificate = state.certificate(METHOD, label, first.sign)
    found = StagedSolution(certificate, state.history_table(first.sign))
    first.set_values(None if state.incumbent is None else state.incumbent[0])
    if state.incumbent is None:
        return found, np.array(master.cases)[:, :-1]
    valued = master.valued_cases() if lists_cases else [state.incumbent[1]]
    points = sp.csr_array(np.array([each.point for each in valued]))
    return replace(found, points=points), np.array([each.case[:-1] for each in valued])

"""Column-and-constraint generation (Zeng and Zhao, 2013) for the worst case over a set.

The master holds a copy of the recourse for each bad case found so far. An adversary then looks for
a case in which the master's plan costs more, or has no recourse at all.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.benders.algorithm import Benders
from robustsc.decomposition.benders.cut_pool import RiskWeights
from robustsc.decomposition.benders.driver import history_table
from robustsc.decomposition.benders.oracle import Oracle
from robustsc.decomposition.benders.workers import start_workers
from robustsc.decomposition.ccg import master_programs
from robustsc.decomposition.ccg.adversary import Adversary, CaseValue, RecourseCosts
from robustsc.decomposition.ccg.vertices import Vertices
from robustsc.decomposition.cost_caps import CAP, STEP, CappedProgram, least_money, usual
from robustsc.decomposition.two_stage import Block, FirstStage, Recourse, StagedSolution
from robustsc.solvers.backends.highs import LEAN_SEARCH
from robustsc.solvers.core.certificate import Certificate, Status, certify, relative_gap
from robustsc.solvers.core.presolve import with_rows_as_bounds
from robustsc.solvers.core.program import Outcome, Program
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

_METHOD = "column-and-constraint generation"


class RecourseMaster:
    """
    Parameters
    ----------
    steepest
        As for `Adversary`.
    needs_worst_case
        Whether a plan counts only with its worst case, and not with a mere guarantee of its value.

    Attributes
    ----------
    cases, worst
        The cases in the master, and the worst one for the best plan.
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
        self.best: Array | None = None
        self.worst: CaseValue | None = None
        self.value, self.bound = math.inf, -math.inf
        self.history: list[tuple[float, float, float]] = []
        carried = recourse.carried @ self.cases[0]
        self.unit = usual(np.concatenate([first.cost, carried, recourse.program.cost]))
        self._money = least_money(self.unit, self.first, recourse.program)
        while np.abs(recourse.carried @ np.abs(self.cases[0])).max() > CAP**2 * self._money:
            self._money *= STEP
        self._costs = RecourseCosts(recourse)

    def run(self) -> Outcome:
        settings, started = self.settings, time.perf_counter()
        quiet = settings.quiet(gap=max(settings.gap / 3, PRECISION / 3))
        # Until then the adversary is hurried, so that it cannot use up the time for any plan.
        fall_back_at = time.time() + min(_PATIENCE, _PATIENT_SHARE * settings.seconds_left)
        is_barred = False
        while settings.seconds_left and not self._is_closed:
            if time.time() >= fall_back_at:
                fall_back_at = math.inf
                self._fall_back(quiet)
                continue
            known = len(self.cases)
            status = self._round(is_barred, quiet, fall_back_at)
            if status == "infeasible" and not is_barred and self.best is None:
                return Outcome("infeasible")
            self.history.append((time.perf_counter() - started, self.value, self.bound))
            settings.show(self.value, self.bound)
            if len(self.cases) > known or time.time() >= fall_back_at:
                continue
            if any(each.cut.size for each in self._capped()):
                # The master gains from the caps. A plan that pays no such cost may be nearly as
                # good, and otherwise they are lifted.
                self._money *= STEP if is_barred else 1
                is_barred = not is_barred
            elif status == "unbounded":
                self._cut_off_ray(quiet)
            else:
                break
        if self.best is None and fall_back_at < math.inf:
            self._fall_back(quiet)
        return Outcome("stopped" if self.best is None else "solved", self.best, self.bound)

    def _round(self, is_barred: bool, settings: Settings, hurry_until: float) -> str:
        """Solve the master with prohibitive costs capped or barred, and try its plan."""
        capped = self._capped()
        first, own = (each.restricted() if is_barred else each.program for each in capped)
        found = self._solve_master(first, self._counted(own), settings)
        if not is_barred and self._is_beaten(found):
            # At such magnitudes presolve can lose the optimum, as the best plan shows.
            options = {"HIGHS": {**settings.options.get("HIGHS", {}), "presolve": "off"}}
            again = replace(settings, options={**settings.options, **options})
            found = self._solve_master(first, self._counted(own), again)
        if not is_barred and not self._is_beaten(found):
            # In a larger unit, the solver may have overlooked ordinary costs.
            overlooked = PRECISION / 10 * (self._money - self.unit)
            self.bound = max(self.bound, self._money * found.bound - overlooked)
        if found.x is not None and not self._is_closed:
            x = found.x[: first.size]
            x = x if capped[0].is_paid_by(x) else capped[0].without_noise(x)
            self._try(x, replace(settings, deadline=min(settings.deadline, hurry_until)))
        return found.status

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

    def _is_beaten(self, master: Outcome) -> bool:
        """Whether the best plan shows the master's bound to be wrong."""
        room = 10 * PRECISION * max(abs(self.value), self._money)
        return self._money * master.bound > self.value + room

    def _capped(self) -> list[CappedProgram]:
        return [CappedProgram.of(each, self._money) for each in (self.first, self.recourse.program)]

    def valued_cases(self) -> list[CaseValue]:
        """The best plan's worst case, and as many of the master's as the overtime allows."""
        if self.best is None or self.worst is None:
            return []
        at_best = self.recourse.limit_at(self.best), self.recourse.offset_at(self.best)
        others = (
            self._costs.of(case, *at_best, self.settings.with_overtime())
            for case in self.cases
            if not np.array_equal(case, self.worst.case)
        )
        return [self.worst, *(each for each in others if each and each.cost < math.inf)]

    @property
    def _is_closed(self) -> bool:
        return self.best is not None and (
            self.bound >= self.value
            or relative_gap(self.value, self.bound, self.unit) <= 0.9 * self.settings.gap
        )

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
        if len(every) * recourse.program.size <= _MOST_COLUMNS:
            master = master_programs.against_cases(first, recourse, self.cases)
            return choose_solvers(master).run(master, settings)
        worst = RiskWeights(
            lambda costs: 1.0 * (every == costs.argmax()), is_quick=True, is_fixed=False
        )
        with start_workers([Block(recourse, every, np.array(self.cases))], 1, None) as workers:
            return Benders(Oracle(first, workers, worst, settings.gap), settings).run()

    def _adversary(self, x: Array) -> Adversary:
        spent = self.first.value(x)
        return Adversary(self._costs, self.regions, x, spent, self.unit, self.steepest)

    def _try(self, x: Array, settings: Settings) -> None:
        """Add the worst case that is found for `x`, and keep the plan if it is proven best."""
        if not self.settings.seconds_left:
            # The master's last plan gets part of the overtime, and the rest is for its cases.
            settings = replace(settings, deadline=self.settings.deadline + settings.overtime / 2)
        adversary = self._adversary(x)
        is_proven = adversary.prove(self.cases, self.value, settings)
        if (worst := adversary.worst) is None:
            return
        if not any(np.array_equal(worst.case, case) for case in self.cases):
            self.cases.append(worst.case)
        if is_proven and (value := self.first.value(x) + worst.cost) < self.value:
            self.best, self.value, self.worst = x, value, worst

    def _fall_back(self, settings: Settings) -> None:
        """Seek a plan that needs no search for cases, in at most half of the time that is left."""
        if not self.needs_worst_case and settings.seconds_left:
            seconds = min(settings.seconds_left / 2, 3 * _PATIENCE)
            self._try_affine_rules(replace(settings, deadline=time.time() + seconds))
        if self.best is None and settings.seconds_left:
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
        if guarantee < self.value and adversary.value(self.cases, self.settings.with_overtime()):
            assert adversary.worst is not None
            value = max(guarantee, self.first.value(x) + adversary.worst.cost)
            self.best, self.value, self.worst = x, value, adversary.worst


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
) -> tuple[StagedSolution, Array]:
    """Also returns the cases, a row for each, with the worst first.

    With `lists_cases`, a plan has a proven worst case, the other cases follow it, and the result's
    points are the recourse's columns in each.
    """
    started, sign = time.perf_counter(), first.sign
    search = RecourseMaster(
        first.program, recourse, regions, settings.scaled(sign), steepest, lists_cases
    )
    outcome = search.run()
    first.set_values(outcome.x)
    bound = sign * float(outcome.bound) if np.isfinite(outcome.bound) else None
    seconds = time.perf_counter() - started
    if outcome.x is None:
        status: Status = "infeasible" if outcome.status == "infeasible" else "no_solution"
        certificate = Certificate(status, None, bound, None, seconds, _METHOD, "HIGHS")
    else:
        certificate = certify(
            sign * search.value,
            bound,
            maximize=sign < 0,
            target=settings.gap,
            seconds=seconds,
            method=_METHOD,
            solver="HIGHS",
            unit=search.unit,
        )
    found = StagedSolution(certificate, history_table(search.history, sign))
    if search.worst is None:
        return found, np.array(search.cases)[:, :-1]
    valued = search.valued_cases() if lists_cases else [search.worst]
    points = sp.csr_array(np.array([each.point for each in valued]))
    return replace(found, points=points), np.array([each.case[:-1] for each in valued])

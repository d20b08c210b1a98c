"""Benders decomposition: a first plan, the relaxed master, and then a search tree.

The proof that a two-stage model is unbounded.
"""

import math
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.benders.oracle import Oracle
from robustsc.decomposition.benders.root_node import Guess, RootNode
from robustsc.decomposition.benders.separation import STEEP, RestartError, Separation
from robustsc.decomposition.benders.workers import Request, start_workers
from robustsc.decomposition.two_stage import Block
from robustsc.solvers.backends.highs import Highs
from robustsc.solvers.core.certificate import relative_gap
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import UNLIMITED
from robustsc.solvers.dispatch import choose_solvers
from robustsc.solvers.lp.warm_started import StalledError
from robustsc.solvers.mip.branch_and_bound import branch_and_bound
from robustsc.solvers.mip.lazy_constraints import branch_and_cut

_MOST_SEARCHES = 12
# Seconds for the leanest design, where the first pass was cut short.
_LAST_TRY = 2.0


class Benders:
    """Minimise the first stage's cost plus the risk measure of the scenarios' recourse costs."""

    def __init__(
        self,
        oracle: Oracle,
        start: Array | None = None,
        guess: Guess | None = None,
    ) -> None:
        """`start` is a plan to try first. Without one, a `guess` precedes the root's dives."""
        self.oracle, self.first, self.state = oracle, oracle.first, oracle.state
        self.settings, self._start = oracle.state.settings, start
        self._guess = guess if start is None else None
        self._root: RootNode | None = None

    def run(self) -> Outcome:
        """The outcome's `cause` is why a gap may be left, unless the time ran out."""
        cause = ""
        try:
            if self._search() == "unbounded":
                self.state.value = -math.inf
                return Outcome("unbounded")
            self._polish()
            if self.settings.seconds_left:
                cause = "Benders' cuts cannot resolve the model's magnitudes"
        except TimeoutError:
            pass
        except StalledError as error:
            cause = str(error)
        if self.state.incumbent is not None:
            self.state.update()
            return Outcome("solved", self.state.incumbent.x, self.state.bound, cause=cause)
        if self.state.bound == math.inf:
            return Outcome("infeasible")
        return Outcome("stopped", None, self.state.bound, cause=cause)

    def _dive_near(self, x: Array) -> None:
        """A large tree may search for long without coming down to a plan."""
        workers = self.oracle.workers
        if self._root is not None and workers.pass_cost == "ordinary":
            self._root.try_near(x, self.state.cutoff)

    def _search(self) -> str | None:
        oracle, first, settings = self.oracle, self.first, self.settings
        start = self._ample_plan() if self._start is None else self._start
        rows = self._first_pass(start)
        if len(rows) and self._start is not None:
            rows = self._first_pass(start := self._ample_plan())
        if not first.has_choice and self.state.incumbent is not None:
            self._price_truly()
            self.state.update(oracle.estimate(start))
        while not self.state.is_closed:
            root = self._root = RootNode(oracle, settings, start, rows, self._guess)
            status = root.converge(self.state.update)
            if status == "infeasible" and self.state.incumbent is None:
                self.state.bound = math.inf
                break
            ample = np.where(first.upper < UNLIMITED, first.upper, 2 * root.centre.clip(min=0))
            inside = (root.centre + ample.clip(min=first.lower)) / 2
            if not (status == "solved" and root.try_a_plan()) and not self._has_fair_plan:
                self._round(root.centre, inside)
            self.state.update()
            if status == "unbounded":
                if has_ray(root.master(), oracle, settings):
                    return self._if_feasible("unbounded", root.master(), inside)
                # Capped costs may be all that lets it run off.
                if not oracle.remove_caps():
                    break
            elif not self._price_truly():
                self._branch(root.binding(), inside, may_trust=status == "solved")
                break
        return None

    def _ample_plan(self) -> Array:
        """Everything open, or failing that the dearest design that the first stage allows."""
        first = self.first
        fullest = first.tidy(np.where(first.upper < UNLIMITED, first.upper, 0))
        if first.admits(fullest):
            return fullest
        span = np.where(first.upper - first.lower < UNLIMITED, first.upper - first.lower, 0)
        wanted = (span > 0) * (1 + np.log1p(np.abs(first.cost) * span)) / span.clip(min=1)
        program = replace(first, cost=-wanted, offset=0.0)
        found = choose_solvers(program).run(
            program, replace(self.settings.with_overtime(), gap=0.05)
        )
        return fullest if found.x is None else found.x

    def _first_pass(self, x: Array) -> Rows:
        """It gives a plan if it can, however short the time limit."""
        oracle, first = self.oracle, self.first
        if not first.admits(x):
            return oracle.generate_cuts(x, self.settings, math.inf)
        # Far from the optimum, rough flows do as well as exact ones.
        is_rough = oracle.workers.has_only_priced_curves and first.has_choice
        error, half = math.inf if is_rough else 0, self.settings.overtime / 2
        try:
            rows = oracle.evaluate(x, replace(self.settings.with_overtime(), overtime=half), error)
        except TimeoutError:
            # With everything closed there is little to solve.
            if first.admits(leanest := first.tidy(np.zeros(first.size))):
                oracle.evaluate(
                    leanest, Settings(deadline=time.time() + min(half, _LAST_TRY)), error
                )
            raise
        self.state.update()
        return rows

    def _price_truly(self) -> bool:
        """Raise the ceilings above whatever the best plan uses. False if they were already."""
        oracle, is_raised = self.oracle, False
        while self.state.incumbent is not None and oracle.raise_caps(self.state.incumbent.x):
            oracle.evaluate(self.state.incumbent.x, self.settings)
            is_raised = True
        return is_raised

    def _round(self, centre: Array, inside: Array) -> None:
        """Judge ever more generous roundings of the relaxation, until one serves well enough."""
        oracle, first = self.oracle, self.first
        for rounded in (centre, centre + 0.499 * first.integer, inside + first.integer):
            if not first.admits(x := first.tidy(rounded)):
                continue
            if x.tobytes() in oracle.evaluated or oracle.estimate(x) >= self.state.value:
                continue
            is_feasible = not len(
                oracle.evaluate(x, self.settings.with_overtime(), oracle.roughness(x))
            )
            self.state.update()
            if is_feasible and not oracle.uses_capped_costs(x):
                return

    def _branch(self, master: Program, inside: Array, may_trust: bool) -> None:
        """SCIP's tree where it can resolve the magnitudes, and the careful one for what is left."""
        may_trust, last = may_trust and bool(self.first.integer.any()), None
        for _ in range(_MOST_SEARCHES):
            if self.state.is_closed or not self.settings.seconds_left:
                return
            separation = Separation(self.oracle, inside, not may_trust, self._dive_near)
            if separation.scale == last:
                return
            proven, scale = self.state.bound, separation.scale
            try:
                if may_trust:
                    program = separation.checked(
                        scale.program(master, STEEP / 10 * self.state.size)
                    )
                    dives = self.oracle.workers.pass_cost != "large"
                    separation.report_bound(
                        branch_and_cut(program, separation, self.settings, dives)
                    )
                    # That nothing is feasible is for the careful search to confirm.
                    if self.state.bound == math.inf:
                        self.state.retract(proven)
                    may_trust = False
                else:
                    last = scale
                    program = scale.program(master)
                    separation.report_bound(branch_and_bound(program, separation, self.settings))
            except RestartError:
                if may_trust:
                    self.state.retract(proven)
                    may_trust = Separation(self.oracle, inside, is_careful=False).scale != scale

    def _if_feasible(self, status: str, master: Program, inside: Array) -> str | None:
        """Without a plan, a ray does not tell `unbounded` from `infeasible`."""
        separation = Separation(self.oracle, inside, is_careful=True, stops_at_a_plan=True)
        with suppress(RestartError):
            program = separation.scale.program(master.without_objective())
            if branch_and_bound(program, separation, self.settings) == math.inf:
                self.state.bound = math.inf
        return None if self.state.incumbent is None else status

    def _polish(self) -> None:
        """Give the best plan its best flows, also in scenarios that hardly count."""
        oracle = self.oracle
        self._price_truly()
        if self.state.incumbent is not None and oracle.workers.has_curves and self.first.has_choice:
            oracle.evaluate(self.state.incumbent.x, self.settings, oracle.precision / 20)

    @property
    def _has_fair_plan(self) -> bool:
        return relative_gap(self.state.value, self.state.bound) <= 0.01


def has_ray(master: Program, oracle: Oracle, settings: Settings) -> bool:
    """Whether the cost falls for ever along the way that `master` runs off.

    Far along a ray, each scenario's cost changes as it does in the recourse without constants.
    """
    size = oracle.first.size
    cone = master.recession_cone(np.where(np.arange(master.size) < size, 1, np.inf))
    if (point := Highs(cone).solve(settings).x) is None:
        return False
    ray, rates = point[:size], np.full(oracle.workers.count, np.inf)
    with start_workers([_far_away(block) for block in oracle.workers.blocks], 1, None) as workers:
        for solved in workers.solve(Request(ray, with_points=True), settings):
            if solved.cost is not None:
                rates[solved.scenarios] = solved.cost
    if not np.isfinite(rates).all():
        return False
    terms: Array = np.append(oracle.first.cost * ray, oracle.weights.exact(rates) * rates)
    return bool(terms.sum() < -1e-9 * np.abs(terms).sum())


def _far_away(block: Block) -> Block:
    own = block.recourse
    limit, offset = sp.csr_array(own.limit.shape), sp.csr_array(own.offset.shape)
    recourse = replace(own, program=own.program.recession_cone(), limit=limit, offset=offset)
    return replace(block, recourse=recourse)

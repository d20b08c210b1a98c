"""The steps of Benders decomposition: a first plan, the root relaxation, and a search tree.

If the master is unbounded, `has_ray` tests whether the two-stage model is unbounded too.
"""

import math
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.benders.level_method import LevelMethod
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

# The most search trees that are started for one master, restarts included.
_MOST_SEARCHES = 12
# The most seconds spent on evaluating the plan with everything closed, after the first pass over
# the scenarios has run out of time.
_LAST_TRY_SECONDS = 2.0


class Benders:
    """Minimise the first stage's cost plus the risk measure of the scenarios' recourse costs."""

    def __init__(
        self,
        oracle: Oracle,
        start: Array | None = None,
        guess: Guess | None = None,
    ) -> None:
        """Set up a search that tries the plan `start` first.

        Without a `start`, the heuristic `guess` is asked for a plan before the root's first dive.
        If the first stage is continuous, it is asked at once, and the level method starts there.
        """
        self.oracle, self.first, self.state = oracle, oracle.first, oracle.state
        self.settings, self._start = oracle.state.settings, start
        self._guess = guess if start is None else None
        self._root: RootNode | None = None

    def run(self) -> Outcome:
        """Search until the gap is closed, the time is up or no progress is possible.

        The outcome's `cause` explains any gap that remains. It is empty if the time ran out.
        """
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
        """Dive for a plan from a node's solution `x`, as a large tree may go long without one."""
        workers = self.oracle.workers
        if self._root is not None and workers.pass_cost == "ordinary":
            self._root.try_near(x, self.state.cutoff)

    def _search(self) -> str | None:
        """Evaluate a first plan, converge the root, and branch. Returns "unbounded" or None.

        The root is solved again whenever cost caps have been raised or removed.
        """
        oracle, first, settings = self.oracle, self.first, self.settings
        self._descend_from_guess()
        if self.state.is_closed:
            return None
        start = self._ample_plan() if self._start is None else self._start
        rows = self._first_pass(start)
        if len(rows) and self._start is not None:
            rows = self._first_pass(start := self._ample_plan())
        if not first.has_choice and self.state.incumbent is not None:
            self._raise_incumbent_caps()
            self.state.update(oracle.estimate(start))
        while not self.state.is_closed:
            root = self._root = RootNode(oracle, settings, start, rows, self._guess)
            status = root.converge(self.state.update)
            if status == "infeasible" and self.state.incumbent is None:
                self.state.bound = math.inf
                break
            # `inside` is halfway from the root's best point to a plan with ample capacity. It is
            # rounded up as a last try for a feasible plan, and separation points are moved towards
            # it because the duals there are less degenerate.
            ample = np.where(first.upper < UNLIMITED, first.upper, 2 * root.centre.clip(min=0))
            inside = (root.centre + ample.clip(min=first.lower)) / 2
            if not (status == "solved" and root.try_a_plan()) and not self._has_good_incumbent:
                self._round(root.centre, inside)
            self.state.update()
            if status == "unbounded":
                if has_ray(root.master(), oracle, settings):
                    return self._if_feasible("unbounded", root.master(), inside)
                # The master may be unbounded only because prohibitive costs are capped at lower
                # values, so try again with the true costs.
                if not oracle.remove_caps():
                    break
            elif not self._raise_incumbent_caps():
                self._branch(root.binding(), inside, may_use_scip=status == "solved")
                break
        return None

    def _descend_from_guess(self) -> None:
        """Run the level method if it applies, and leave its best plan as the start of the root."""
        first, guess = self.first, self._guess
        if guess is None or (first.integer & (first.lower < first.upper)).any():
            return
        self._guess = None
        if (x := guess(self.settings)) is not None and first.has_choice:
            LevelMethod(self.oracle, first.tidy(x)).run()
            self._start = None if self.state.incumbent is None else self.state.incumbent.x

    def _ample_plan(self) -> Array:
        """A plan with as much capacity as possible, so that its recourse is likely to be feasible.

        This is the plan with every bounded column at its upper bound, if the first stage allows it.
        Otherwise a solve pushes the columns up as far as it can, favouring the expensive ones.
        """
        first = self.first
        fullest = first.tidy(np.where(first.upper < UNLIMITED, first.upper, 0))
        if first.admits(fullest):
            return fullest
        span = np.where(first.upper - first.lower < UNLIMITED, first.upper - first.lower, 0)
        wanted = (span > 0) * (1 + np.log1p(np.abs(first.cost) * span)) / span.clip(min=1)
        program = replace(first, cost=-wanted, offset=0.0)
        outcome = choose_solvers(program).run(
            program, replace(self.settings.with_overtime(), gap=0.05)
        )
        return fullest if outcome.x is None else outcome.x

    def _first_pass(self, x: Array) -> Rows:
        """Solve all scenarios at the starting point `x`, and return any feasibility cuts.

        The pass may run past the deadline (into the settings' overtime), so that even a very short
        time limit gives an incumbent.
        """
        oracle, first = self.oracle, self.first
        if not first.admits(x):
            return oracle.generate_cuts(x, self.settings, math.inf)
        # The first plan is usually far from optimal, so a rough recourse solution serves as well as
        # an exact one.
        is_rough = oracle.workers.has_only_priced_curves and first.has_choice
        error, half = math.inf if is_rough else 0, self.settings.overtime / 2
        try:
            rows = oracle.evaluate(x, replace(self.settings.with_overtime(), overtime=half), error)
        except TimeoutError:
            # The plan with everything closed has subproblems that are quick to solve, so it may
            # still give an incumbent.
            if first.admits(leanest := first.tidy(np.zeros(first.size))):
                oracle.evaluate(
                    leanest, Settings(deadline=time.time() + min(half, _LAST_TRY_SECONDS)), error
                )
            raise
        self.state.update()
        return rows

    def _raise_incumbent_caps(self) -> bool:
        """Raise the caps on prohibitive costs until the incumbent uses no capped column.

        The cuts understate the cost of a plan that uses one. Returns whether any cap rose.
        """
        oracle, is_raised = self.oracle, False
        while self.state.incumbent is not None and oracle.raise_caps(self.state.incumbent.x):
            oracle.evaluate(self.state.incumbent.x, self.settings)
            is_raised = True
        return is_raised

    def _round(self, centre: Array, inside: Array) -> None:
        """Evaluate ever more generous roundings of the relaxation's best point, `centre`.

        The candidates are `centre` rounded to the nearest integers, `centre` rounded up, and
        `inside` (a point with more capacity) with its integers one higher. The attempts end at the
        first that is feasible and uses no column whose prohibitive cost is capped.
        """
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

    def _branch(self, master: Program, inside: Array, may_use_scip: bool) -> None:
        """Close the gap by a tree search, restarting it when the master needs another scaling.

        SCIP's branch and cut goes first if `may_use_scip`, as long as its tolerances can resolve
        the model's magnitudes. Branch and bound with safe bounds closes any gap that is left.
        """
        may_use_scip, last_safe_scale = may_use_scip and bool(self.first.integer.any()), None
        for _ in range(_MOST_SEARCHES):
            if self.state.is_closed or not self.settings.seconds_left:
                return
            separation = Separation(self.oracle, inside, not may_use_scip, self._dive_near)
            if separation.scale == last_safe_scale:
                return
            proven, scale = self.state.bound, separation.scale
            try:
                if may_use_scip:
                    program = separation.checked(
                        scale.program(master, STEEP / 10 * self.state.size)
                    )
                    dives = self.oracle.workers.pass_cost != "large"
                    separation.report_bound(
                        branch_and_cut(program, separation, self.settings, dives)
                    )
                    # SCIP's verdict of infeasibility is not taken as proof. Branch and bound with
                    # safe bounds has to confirm it.
                    if self.state.bound == math.inf:
                        self.state.retract(proven)
                    may_use_scip = False
                else:
                    last_safe_scale = scale
                    program = scale.program(master)
                    separation.report_bound(branch_and_bound(program, separation, self.settings))
            except RestartError:
                if may_use_scip:
                    self.state.retract(proven)
                    may_use_scip = (
                        Separation(self.oracle, inside, has_safe_bounds=False).scale != scale
                    )

    def _if_feasible(self, status: str, master: Program, inside: Array) -> str | None:
        """Return `status` if the model has a feasible plan, searching for one, and otherwise None.

        An improving ray proves that the model is unbounded only if the model is also feasible.
        """
        separation = Separation(self.oracle, inside, has_safe_bounds=True, stops_at_a_plan=True)
        with suppress(RestartError):
            program = separation.scale.program(master.without_objective())
            if branch_and_bound(program, separation, self.settings) == math.inf:
                self.state.bound = math.inf
        return None if self.state.incumbent is None else status

    def _polish(self) -> None:
        """Solve the incumbent's recourse accurately, even in scenarios with almost no weight."""
        oracle = self.oracle
        self._raise_incumbent_caps()
        if self.state.incumbent is not None and oracle.workers.has_curves and self.first.has_choice:
            oracle.evaluate(self.state.incumbent.x, self.settings, oracle.precision / 20)

    @property
    def _has_good_incumbent(self) -> bool:
        return relative_gap(self.state.value, self.state.bound) <= 0.01


def has_ray(master: Program, oracle: Oracle, settings: Settings) -> bool:
    """Whether the two-stage cost falls without limit along an improving ray of `master`.

    Far along a ray, each scenario's cost changes at the rate given by its recession problem, which
    is the recourse without its constant terms.
    """
    size = oracle.first.size
    cone = master.recession_cone(np.where(np.arange(master.size) < size, 1, np.inf))
    if (point := Highs(cone).solve(settings).x) is None:
        return False
    ray, rates = point[:size], np.full(oracle.workers.count, np.inf)
    with start_workers(
        [_recession_block(block) for block in oracle.workers.blocks], 1, None
    ) as workers:
        for solved in workers.solve(Request(ray, with_points=True), settings):
            if solved.cost is not None:
                rates[solved.scenarios] = solved.cost
    if not np.isfinite(rates).all():
        return False
    terms: Array = np.append(oracle.first.cost * ray, oracle.weights.exact(rates) * rates)
    return bool(terms.sum() < -1e-9 * np.abs(terms).sum())


def _recession_block(block: Block) -> Block:
    """The block's recession problem: its right-hand sides, offset and finite bounds set to zero."""
    original = block.recourse
    limit, offset = sp.csr_array(original.limit.shape), sp.csr_array(original.offset.shape)
    recourse = replace(
        original, program=original.program.recession_cone(), limit=limit, offset=offset
    )
    return replace(block, recourse=recourse)

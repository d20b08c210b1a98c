"""Outer approximation: the one cutting loop, which every mixed-integer program goes through.

A master with tangents in place of curves gives a bound and a choice of integers. The continuous
program with those integers fixed gives a true plan, and the tangents that make the master exact
for that choice (Duran and Grossmann, 1986). A program without curves takes one round, whose second
half is the guard against flow that leaks through a nearly-zero binary.

A program with its cones and squares replaced by curves, for a solver that lacks them.
"""

import math
import time
from collections import Counter
from dataclasses import replace
from typing import Literal

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.solvers.backends import Backend
from robustsc.solvers.core.cones import Cones
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.rows import Affine, Curves, Rows
from robustsc.solvers.core.search_state import SearchState
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import PRECISION
from robustsc.solvers.mip.start_heuristic import may_outlast, start_candidates

# Each refinement quarters a curve's error, so this many are only reached by a solver that stalls.
_MOST_REFINEMENTS = 60
_MOST_REPEATS = 10

Claim = Literal["infeasible", "unbounded"]

# Steeper or flatter tangents of exp have coefficients that a solver cannot use.
_EXPONENTS = (-16.0, 12.0)
_FAN = (0.8, 0.9, 0.95, 1.05, 1.1, 1.2)


def refine(
    program: Program, backend: Backend, settings: Settings, tolerance: float = 1e-8
) -> tuple[Outcome, Rows]:
    """Solve a continuous program, adding tangents wherever it lands below a curve.

    Also returns those of the added tangents on which the answer rests.
    """
    model, added = backend(program), Rows.stack([], program.size)
    outcome = model.solve(settings)
    for _ in range(_MOST_REFINEMENTS):
        if outcome.status != "solved" or outcome.x is None:
            break
        cuts = program.separate(outcome.x, tolerance)
        if not len(cuts):
            break
        model.add_rows(cuts)
        previous, added = outcome, Rows.stack([added, cuts])
        outcome = replace(model.solve(settings), tangents=added)
        if outcome.status == "stopped" and previous.x is not None and program.admits(previous.x):
            return previous, added
    if outcome.row_duals is not None:
        added = added[outcome.row_duals[len(program.rows) :] > 1e-9]
    return outcome, added


def outer_approximation(
    program: Program, master: Backend, continuous: Backend, settings: Settings, keep_squares: bool
) -> Outcome:
    """Solve a mixed-integer program to `settings.gap`."""
    return _OuterApproximation(program, master, continuous, settings, keep_squares).run()


class _OuterApproximation:
    def __init__(
        self,
        program: Program,
        master: Backend,
        continuous: Backend,
        settings: Settings,
        keep_squares: bool,
    ) -> None:
        self.program, self.continuous, self.settings = program, continuous, settings
        self.outer = None if program.is_linear else PolyhedralRelaxation(program, keep_squares)
        self.relaxation = self.outer.program if self.outer else program
        self.master = master(self.relaxation)
        # The verification values the plan again in other units, so the gap keeps a margin for that.
        self.state = SearchState[Array](settings, least_gap=PRECISION / 4)
        self._last = self._polished = Outcome("stopped")
        self._visits: Counter[bytes] = Counter()
        self._settled: set[bytes] = set()

    def run(self) -> Outcome:
        program, settings = self.program, self.settings
        is_ahead = may_outlast(program, settings)
        if is_ahead:
            self._start()
        claim = self._root() or self._rounds()
        if self.state.incumbent is None and claim:
            return Outcome(claim)
        if self.state.incumbent is None and not settings.seconds_left and not is_ahead:
            self._start()
        if self._is_closed:
            # Only a program without integers has duals.
            found = Outcome("solved") if program.is_discrete else self._polished
            return replace(found, status="solved", x=self.state.incumbent, bound=self.state.bound)
        # A point that fails the checks still shows what the units should have been.
        x = self._last.x if self.state.incumbent is None else self.state.incumbent
        return Outcome("stopped", x, self.state.bound, at_limit=self._last.at_limit)

    @property
    def _is_closed(self) -> bool:
        return self.state.incumbent is not None and self.state.is_closed

    def _start(self) -> None:
        if self.settings.wants_plan and self.program.integer.any() and not self.program.needs_scip:
            linear = self.relaxation
            if not linear.is_linear:
                return
            for found in start_candidates(linear, self.settings.with_overtime()):
                self._consider(found)
                if self.state.incumbent is not None:
                    self.state.record()
                    return

    def _root(self) -> Claim | None:
        """The first tangents keep the master bounded, and often save it a second round."""
        if not self.relaxation.curves:
            return None
        root = self._learn(self.program.relaxed(), self.settings, 2e-6)
        self.state.raise_bound(root.bound)
        if self.outer and root.x is not None:
            self.master.add_rows(self.outer.fan(root.x))
        return _claim(root)

    def _rounds(self) -> Claim | None:
        settings, has_curves, started = self.settings, bool(self.relaxation.curves), time.time()
        # The master gets most of the gap; the rest is for what its tangents and tolerances miss.
        limits = replace(settings, gap=settings.gap * (0.7 if has_curves else 0.9))
        while not self._is_closed:
            answer = self._ask_master(limits)
            if _claim(answer):
                return _claim(answer)
            visits = self._consider(answer)
            if answer.x is None or answer.status == "stopped" or not settings.seconds_left:
                break
            if self.state.bound == -math.inf or self._is_closed:
                break
            cuts = self.relaxation.separate(answer.x, 1e-8)
            self.master.add_rows(cuts)
            if has_curves and visits == 1:
                continue
            if not limits.strict and (not len(cuts) or visits > 2):
                # A solver may never meet its strictest tolerances, so this try has a deadline.
                limits = limits.within(5 + 10 * (time.time() - started))
                limits = replace(limits, strict=True, gap=max(limits.gap / 10, PRECISION / 5))
            elif not len(cuts) or visits > _MOST_REPEATS + 30 * (self.state.incumbent is None):
                break
        return None

    def _ask_master(self, limits: Settings) -> Outcome:
        best = self.state.incumbent
        start = self.outer.lift(best) if self.outer and best is not None else best
        answer = self.master.solve(limits, start)
        if answer.status == "unbounded" and self.state.bound > -math.inf:
            # The tangents have left a way out that the curves do not have.
            cost, least = self.relaxation.cost, self.state.bound - self.relaxation.offset
            self.master.add_rows(Rows.at_most(-cost[None, :], np.array([-least])))
            answer = self.master.solve(limits, start)
        return answer

    def _consider(self, answer: Outcome) -> int:
        """Make a plan of a choice of integers. Returns how often it has been made."""
        program = self.program
        self.state.raise_bound(answer.bound)
        if answer.x is None:
            self._last = replace(self._last, at_limit=answer.at_limit)
            return 0
        guess = program.tidy(answer.x[: program.size])
        choice = program.choice(guess)
        self._visits[choice] += 1
        is_first = self._visits[choice] == 1
        if is_first and not program.integer.all():
            self._polished = self._learn(
                program.fixed_at(guess), self.settings.with_overtime(), 1e-8
            )
            if self._polished.x is not None and program.admits(x := program.tidy(self._polished.x)):
                guess = x
                self._settled.add(choice)
        # The master's own point can beat a polished one only by using up its tolerances.
        is_new = is_first or choice not in self._settled
        if is_new and program.value(guess) < self.state.value and program.admits(guess):
            self.state.offer(guess, program.value(guess))
        self._last = replace(answer, x=guess)
        return self._visits[choice]

    def _learn(self, subproblem: Program, limits: Settings, tolerance: float) -> Outcome:
        outcome, cuts = refine(subproblem, self.continuous, limits, tolerance)
        if self.relaxation.curves:
            supports = [self.outer.supports(outcome)] if self.outer else []
            self.master.add_rows(Rows.stack([cuts, *supports]))
        return outcome


def _claim(outcome: Outcome) -> Claim | None:
    return outcome.status if outcome.status in ("infeasible", "unbounded") else None


class PolyhedralRelaxation:
    """`program` restated with curves, in extra columns after its own.

    ‖y‖ ≤ t becomes z_i ≥ y_i² / t and Σ z_i ≤ t, which takes far fewer tangents than the whole
    cone does (Vielma, Dunning, Huchette and Lubin, 2017). With `keep_squares`, for a solver that
    has second-order cones, only the exponential cones are replaced.
    """

    def __init__(self, program: Program, keep_squares: bool) -> None:
        cones, self._size = program.cones, program.size
        if cones.semidefinite or cones.power:
            raise ValueError("integers cannot be combined with semidefinite or power cones")
        self._exponent_rows = sum(cones.second_order) + 3 * np.arange(cones.exponential)
        sizes = np.array(() if keep_squares else cones.second_order, dtype=int)
        heads = np.cumsum(sizes) - sizes
        self._tails = np.setdiff1d(np.arange(sizes.sum()), heads)
        self._cone_of = np.repeat(np.arange(len(sizes)), sizes - 1)
        roots = replace(program, quadratic=None if keep_squares else program.quadratic).squares()

        shares, terms = len(self._tails), len(roots)
        width = program.size + shares + terms
        slack = cones.slack.widened(width)
        self._norms = Curves(
            slack[self._tails],
            slack[heads[self._cone_of]],
            Affine.columns(program.size, shares, width),
            lambda entries, points: _square(entries, points.clip(-1, 1)),
        )
        self._squares = Curves(
            roots.widened(width),
            Affine.constant(np.ones(terms), width),
            Affine.columns(program.size + shares, terms, width),
            _square,
        )
        argument, weight, height = (slack[self._exponent_rows + part] for part in range(3))
        self._exponentials = Curves(argument, weight, height, _exponential)
        own = [curves.widened(width) for curves in program.curves]
        grouping = sp.csr_array(
            (np.ones(shares), (self._cone_of, np.arange(shares))), shape=(len(sizes), shares)
        )
        rows = [
            program.rows,
            Rows.at_most(
                grouping @ self._norms.height.matrix - slack[heads].matrix, slack[heads].offset
            ),
            *(Rows.at_most(-side.matrix, side.offset) for side in (weight, height)),
            *_first_cuts(self._norms, [-1.0, 1.0]),
            *_first_cuts(self._exponentials, [-2.0, 0.0, 1.0]),
        ]
        kept = cones.second_order if keep_squares else ()
        extra = shares + terms
        self.program = Program(
            np.concatenate([program.cost, np.zeros(shares), np.ones(terms)]),
            program.offset,
            Rows.stack(rows, width),
            np.concatenate([program.lower, np.zeros(extra)]),
            np.concatenate([program.upper, np.full(extra, np.inf)]),
            np.concatenate([program.integer, np.zeros(extra, dtype=bool)]),
            Cones(slack[: sum(kept)], kept),
            program.quadratic if keep_squares else None,
            tuple(c for c in (*own, self._norms, self._squares, self._exponentials) if len(c)),
            program.sos1,
            program.products,
        )

    def lift(self, x: Array) -> Array:
        """A point of the original program, with the extra columns filled in."""
        padded = np.pad(x, (0, self.program.size - self._size))
        shares = self._norms.argument(padded) ** 2 / np.maximum(self._norms.weight(padded), 1e-12)
        return np.concatenate([x, shares, self._squares.argument(padded) ** 2])

    def fan(self, x: Array) -> Rows:
        """Tangents on both sides of each square's value at `x`, where other choices will land."""
        points = self._squares.argument(self.lift(x))
        entries = np.flatnonzero(np.abs(points) > 1e-6)
        if not entries.size:
            return Rows.stack([], self.program.size)
        return self._squares.cuts(
            np.repeat(entries, len(_FAN)), np.outer(points[entries], _FAN).ravel()
        )

    def supports(self, outcome: Outcome) -> Rows:
        """The tangents that carry a conic solver's proof over to the linear program.

        They are read from the duals, which are informative even at a cone's tip and where the
        program is infeasible (Coey, Lubin and Vielma, 2020).
        """
        cuts = []
        if outcome.x is not None and len(self._squares):
            points = self._squares.argument(self.lift(outcome.x))
            cuts.append(self._squares.cuts(np.arange(len(points)), points))
        duals = outcome.cone_duals
        if duals is not None and len(duals) and np.isfinite(duals).all():
            negligible = 1e-10 * np.abs(duals).max()
            length = np.sqrt(np.bincount(self._cone_of, duals[self._tails] ** 2))[self._cone_of]
            active = np.flatnonzero(length > negligible)
            cuts.append(self._norms.cuts(active, -duals[self._tails[active]] / length[active]))
            slope, height = -duals[self._exponent_rows], duals[self._exponent_rows + 2]
            active = np.flatnonzero((slope > 0) & (height > negligible))
            cuts.append(self._exponentials.cuts(active, np.log(slope[active] / height[active])))
        return Rows.stack(cuts, self.program.size)


def _square(entries: Array, points: Array) -> tuple[Array, Array]:
    return 2 * points, -(points**2)


def _exponential(entries: Array, points: Array) -> tuple[Array, Array]:
    points = points.clip(*_EXPONENTS)
    return np.exp(points), np.exp(points) * (1 - points)


def _first_cuts(curves: Curves, points: list[float]) -> list[Rows]:
    entries = np.arange(len(curves))
    return [curves.cuts(entries, np.full(len(curves), point)) for point in points if len(curves)]

"""Outer approximation: the cutting loop that every mixed-integer program goes through.

A master problem with tangents in place of the convex constraints (curves) gives a dual bound and a
choice of integers. The continuous program with those integers fixed gives a feasible plan, and the
tangents that make the master exact for that choice (Duran and Grossmann, 1986). A program without
curves takes one round, in which the solve with fixed integers guards against flow that leaks
through a nearly-zero binary.

`PolyhedralRelaxation` restates cones and squares as curves, for a master solver that lacks them.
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

# The most rounds of tangents for one continuous program. Each round quarters a curve's error, so
# the limit is reached only if the solver stalls.
_MOST_REFINEMENTS = 60
# How often the master may return the same integers before the search gives up. Thirty more repeats
# are allowed while there is no incumbent.
_MOST_REPEATS = 10

Claim = Literal["infeasible", "unbounded"]

# The range of points at which tangents of exp are taken. Outside it they are so flat or so steep
# that a solver cannot use their coefficients.
_EXPONENTS = (-16.0, 12.0)
# Each square y² in the objective gets initial tangents at these multiples of the value of y in the
# root relaxation, since integer solutions are likely to lie nearby.
_FAN = (0.8, 0.9, 0.95, 1.05, 1.1, 1.2)


def refine(
    program: Program, backend: Backend, settings: Settings, tolerance: float = 1e-8
) -> tuple[Outcome, Rows]:
    """Solve a continuous program, adding tangents wherever its solution lies below a curve.

    Returns the outcome and the added tangents. If the last solve gave duals, only the tangents with
    a positive dual are returned.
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
    """One run of outer approximation, with its master problem, incumbent and dual bound."""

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
        # The gap may go down to a quarter of PRECISION. That leaves a margin for rounding when the
        # verification values the plan again in the unscaled program.
        self.state = SearchState[Array](settings, least_gap=PRECISION / 4)
        # The master's last answer, and the outcome of the last solve with the integers fixed.
        self._last = self._polished = Outcome("stopped")
        # How often each choice of integers came up, and the choices with a feasible fixed solve.
        self._visits: Counter[bytes] = Counter()
        self._completed_choices: set[bytes] = set()

    def run(self) -> Outcome:
        program, settings = self.program, self.settings
        # The start heuristic runs first if the master's root node may use up all the time.
        # Otherwise it runs only if the time ends without an incumbent.
        is_heuristic_first = may_outlast(program, settings)
        if program.hint is not None and len(program.hint) == program.integer.sum():
            hinted = np.zeros(program.size)
            hinted[program.integer] = program.hint
            self._consider(Outcome("solved", hinted))
        if is_heuristic_first and self.state.incumbent is None:
            self._run_start_heuristic()
        claim = self._root() or self._rounds()
        if self.state.incumbent is None and claim:
            return Outcome(claim)
        if self.state.incumbent is None and not settings.seconds_left and not is_heuristic_first:
            self._run_start_heuristic()
        if self._is_closed:
            # The continuous solve's duals are passed on only if the program has no discrete
            # choices, since otherwise they belong to one fixed choice and prove no bound.
            outcome = Outcome("solved") if program.is_discrete else self._polished
            return replace(outcome, status="solved", x=self.state.incumbent, bound=self.state.bound)
        # Without an incumbent, the master's last point is returned. It failed the checks, but it
        # still shows the verification which magnitudes to scale to.
        x = self._last.x if self.state.incumbent is None else self.state.incumbent
        return Outcome("stopped", x, self.state.bound, at_limit=self._last.at_limit)

    @property
    def _is_closed(self) -> bool:
        return self.state.incumbent is not None and self.state.is_closed

    def _run_start_heuristic(self) -> None:
        """Seek a first incumbent by the start heuristic, if the master problem is linear."""
        if self.settings.wants_plan and self.program.integer.any() and not self.program.needs_scip:
            linear = self.relaxation
            if not linear.is_linear:
                return
            for candidate in start_candidates(linear, self.settings.with_overtime()):
                self._consider(candidate)
                if self.state.incumbent is not None:
                    self.state.record()
                    return

    def _root(self) -> Claim | None:
        """Solve the continuous relaxation, for a first bound and the master's first tangents.

        These tangents keep the master bounded, and often save it a second round. Returns the status
        if the relaxation is infeasible or unbounded, and else None.
        """
        if not self.relaxation.curves:
            return None
        root = self._solve_subproblem(self.program.relaxed(), self.settings, 2e-6)
        self.state.raise_bound(root.bound)
        if self.outer and root.x is not None:
            self.master.add_rows(self.outer.fan(root.x))
        return _claim(root)

    def _rounds(self) -> Claim | None:
        """Alternate master solves and cuts until the gap closes, the time ends or progress stops.

        Returns the status if the master is infeasible or unbounded, and else None.
        """
        settings, has_curves, started = self.settings, bool(self.relaxation.curves), time.time()
        # The master is solved to a slightly smaller gap than was asked for. The rest allows for the
        # error of its tangents and tolerances.
        limits = replace(settings, gap=settings.gap * (0.7 if has_curves else 0.9))
        while not self._is_closed:
            answer = self._solve_master(limits)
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
                # Cuts have stopped helping and the gap is still open, so the master is solved with
                # strict tolerances. A solver may never meet those, so this try has its own
                # deadline.
                limits = limits.within(5 + 10 * (time.time() - started))
                limits = replace(limits, strict=True, gap=max(limits.gap / 10, PRECISION / 5))
            elif not len(cuts) or visits > _MOST_REPEATS + 30 * (self.state.incumbent is None):
                break
        return None

    def _solve_master(self, limits: Settings) -> Outcome:
        """Solve the master problem, starting from the incumbent if there is one."""
        best = self.state.incumbent
        start = self.outer.lift(best) if self.outer and best is not None else best
        answer = self.master.solve(limits, start)
        if answer.status == "unbounded" and self.state.bound > -math.inf:
            # The program has a finite bound, so the master is unbounded only because it has too few
            # tangents. A row that keeps its objective above that bound removes the ray.
            cost, least = self.relaxation.cost, self.state.bound - self.relaxation.offset
            self.master.add_rows(Rows.at_most(-cost[None, :], np.array([-least])))
            answer = self.master.solve(limits, start)
        return answer

    def _consider(self, answer: Outcome) -> int:
        """Take the bound of `answer`, and complete its integers to a candidate for the incumbent.

        Returns how often this choice of integers has come up, or 0 if `answer` has no point.
        """
        program = self.program
        self.state.raise_bound(answer.bound)
        if answer.x is None:
            self._last = replace(self._last, at_limit=answer.at_limit)
            return 0
        candidate = program.tidy(answer.x[: program.size])
        choice = program.choice(candidate)
        self._visits[choice] += 1
        is_first = self._visits[choice] == 1
        if is_first and not program.integer.all():
            self._polished = self._solve_subproblem(
                program.fixed_at(candidate), self.settings.with_overtime(), 1e-8
            )
            if self._polished.x is not None and program.admits(x := program.tidy(self._polished.x)):
                candidate = x
                self._completed_choices.add(choice)
        # Once the solve with these integers fixed has given a feasible point, a later point of the
        # master can beat it only by exploiting tolerances, and so is ignored.
        is_new = is_first or choice not in self._completed_choices
        if is_new and program.value(candidate) < self.state.value and program.admits(candidate):
            self.state.offer(candidate, program.value(candidate))
        self._last = replace(answer, x=candidate)
        return self._visits[choice]

    def _solve_subproblem(self, subproblem: Program, limits: Settings, tolerance: float) -> Outcome:
        """Solve a continuous subproblem, and add the tangents at its solution to the master."""
        outcome, cuts = refine(subproblem, self.continuous, limits, tolerance)
        if self.relaxation.curves:
            supports = [self.outer.supports(outcome)] if self.outer else []
            self.master.add_rows(Rows.stack([cuts, *supports]))
        return outcome


def _claim(outcome: Outcome) -> Claim | None:
    return outcome.status if outcome.status in ("infeasible", "unbounded") else None


class PolyhedralRelaxation:
    """A program with its cones and squares restated as curves, which tangents can enforce.

    The attribute `program` is the result, with extra columns after the original ones. ‖y‖ ≤ t
    becomes z_i ≥ y_i² / t and Σ z_i ≤ t, which takes far fewer tangents than the undivided cone
    does (Vielma, Dunning, Huchette and Lubin, 2017). If `keep_squares` is set, for a solver that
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
        original_curves = [curves.widened(width) for curves in program.curves]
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
            tuple(
                c
                for c in (*original_curves, self._norms, self._squares, self._exponentials)
                if len(c)
            ),
            program.sos1,
            program.products,
        )

    def lift(self, x: Array) -> Array:
        """The point `x` of the original program, extended with the values of the extra columns."""
        padded = np.pad(x, (0, self.program.size - self._size))
        shares = self._norms.argument(padded) ** 2 / np.maximum(self._norms.weight(padded), 1e-12)
        return np.concatenate([x, shares, self._squares.argument(padded) ** 2])

    def fan(self, x: Array) -> Rows:
        """Tangents of each square on both sides of its argument at `x`.

        The solutions for other choices of integers are likely to lie nearby, so these tangents save
        rounds later.
        """
        points = self._squares.argument(self.lift(x))
        entries = np.flatnonzero(np.abs(points) > 1e-6)
        if not entries.size:
            return Rows.stack([], self.program.size)
        return self._squares.cuts(
            np.repeat(entries, len(_FAN)), np.outer(points[entries], _FAN).ravel()
        )

    def supports(self, outcome: Outcome) -> Rows:
        """The tangents that give the linear master the bound or infeasibility of a conic solve.

        Those of the cones are read from the duals, which are informative even at a cone's apex and
        where the program is infeasible (Coey, Lubin and Vielma, 2020). Those of the objective's
        squares are taken at the point.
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
    """The slopes and intercepts of the tangents of r² at `points`."""
    return 2 * points, -(points**2)


def _exponential(entries: Array, points: Array) -> tuple[Array, Array]:
    """The slopes and intercepts of the tangents of exp at `points`, clipped to a usable range."""
    points = points.clip(*_EXPONENTS)
    return np.exp(points), np.exp(points) * (1 - points)


def _first_cuts(curves: Curves, points: list[float]) -> list[Rows]:
    entries = np.arange(len(curves))
    return [curves.cuts(entries, np.full(len(curves), point)) for point in points if len(curves)]

"""Column-and-constraint generation (Zeng and Zhao, 2013) for the worst case over a set.

The master holds a copy of the recourse for each bad case found so far. An adversary then looks for
a case in which the master's plan costs more, or has no recourse at all.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.cuts import Weights
from robustsc.decomposition.oracle import Oracle
from robustsc.decomposition.stages import Block, Recourse
from robustsc.decomposition.subproblems import Subproblems
from robustsc.decomposition.tree import Benders
from robustsc.decomposition.vertices import Vertices
from robustsc.decomposition.workers import hired
from robustsc.solvers.certificate import PRECISION, relative_gap
from robustsc.solvers.curves import Affine, Rows
from robustsc.solvers.dispatch import choose, solve_problem
from robustsc.solvers.highs import LEAN_SEARCH
from robustsc.solvers.parametric import varying
from robustsc.solvers.program import Cones, Outcome, Program, Settings

# A master with more columns than this is itself solved faster by Benders decomposition.
_MOST_COLUMNS = 1500


class Generation:
    """
    Parameters
    ----------
    steepest
        If the recourse is always feasible, a proven limit on how fast its cost changes with each
        uncertain number. It only makes the adversary faster.

    Attributes
    ----------
    cases, worst
        The cases in the master, and the worst one for the best plan.
    """

    def __init__(
        self,
        first: Program,
        recourse: Recourse,
        regions: Sequence[Vertices],
        settings: Settings,
        steepest: Array | None = None,
    ) -> None:
        if varying(recourse.cost).any() or recourse.program.curves:
            raise ValueError(
                "for a worst case, the recourse's own costs must be certain, and leftover must "
                "be on Chords"
            )
        self.first, self.recourse, self.regions, self.steepest = first, recourse, regions, steepest
        self.settings = replace(settings, options={"HIGHS": LEAN_SEARCH} | dict(settings.options))
        self.cases = [np.concatenate([*(region.start for region in regions), [1]])]
        self.worst, self.value = self.cases[0], math.inf
        self.history: list[tuple[float, float, float]] = []

    def run(self) -> Outcome:
        best, bound, settings, started = None, -math.inf, self.settings, time.perf_counter()
        quiet = replace(settings, gap=max(settings.gap / 3, PRECISION / 3), scale=math.nan)
        while True:
            found = self._solve_master(quiet)
            if found.status == "infeasible":
                return found
            if found.status == "unbounded":
                raise ValueError(
                    "the model is unbounded in the cases found so far; bound the first stage's "
                    "variables"
                )
            bound = max(bound, found.bound)
            if found.x is None:
                break
            x, known = found.x[: self.first.size], len(self.cases)
            case, cost = self._worst_case(x, quiet)
            if cost is not None and self.first.value(x) + cost < self.value:
                best, self.value, self.worst = x, self.first.value(x) + cost, case
            self.history.append((time.perf_counter() - started, self.value, bound))
            settings.show(self.value, bound)
            is_close = best is not None and relative_gap(self.value, bound) <= 0.9 * settings.gap
            if is_close or len(self.cases) == known or not settings.seconds_left:
                break
        return Outcome("stopped" if best is None else "solved", best, min(bound, self.value))

    def _solve_master(self, settings: Settings) -> Outcome:
        every = np.arange(len(self.cases))
        if len(every) * self.recourse.program.size <= _MOST_COLUMNS:
            master = self._master()
            return choose(master).run(master, settings)
        worst = Weights(
            lambda costs: 1.0 * (every == costs.argmax()), is_quick=True, is_fixed=False
        )
        with hired([Block(self.recourse, every, np.array(self.cases))], 1, None) as workers:
            return Benders(Oracle(self.first, workers, worst, settings.gap), settings).run()

    def _master(self) -> Program:
        """Its columns are x, the worst recourse cost, and a y for each case."""
        first, recourse, own, count = (
            self.first,
            self.recourse,
            self.recourse.program,
            len(self.cases),
        )
        shared = [
            sp.block_array(
                [[recourse.technology_in(case), None], [(recourse.carried @ case)[None, :], [[-1]]]]
            )
            for case in self.cases
        ]
        copy = sp.vstack([own.rows.matrix, own.cost[None, :]])
        rows = Rows(
            sp.hstack([sp.vstack(shared), sp.block_diag([copy] * count)], format="csr"),
            np.concatenate(
                [np.append(recourse.limit @ case, -recourse.offset @ case) for case in self.cases]
            ),
            np.tile(np.append(own.rows.equal, False), count),
        )
        width = rows.matrix.shape[1]
        return Program(
            np.concatenate([first.cost, [1], np.zeros(count * own.size)]),
            first.offset,
            Rows.stack([first.rows, rows]),
            np.concatenate([first.lower, [-np.inf], np.tile(own.lower, count)]),
            np.concatenate([first.upper, [np.inf], np.tile(own.upper, count)]),
            np.pad(first.integer, (0, width - first.size)),
            Cones(Affine.constant(np.zeros(0), width)),
        )

    def _costs(self, x: Array, cases: list[Array]) -> Array:
        every = np.arange(len(cases))
        solved = Subproblems(Block(self.recourse, every, np.array(cases))).solve(every, x, 0)
        return np.where(solved.feasible, solved.value, np.inf)

    def _worst_case(self, x: Array, settings: Settings) -> tuple[Array, float | None]:
        """Add the worst case for `x` to the master. Its cost is None unless it is proven worst."""
        costs = self._costs(x, self.cases)
        if np.isinf(costs).any():
            return self.cases[costs.argmax()], None
        worst, cost, known = self.cases[costs.argmax()], costs.max(), costs.max()
        margin = max(settings.gap / 10, PRECISION) * max(abs(self.first.value(x) + cost), 1e-3)
        while True:
            case, is_proven = self._costlier(x, cost + margin, settings)
            found = -math.inf if case is None else self._costs(x, [case])[0]
            if case is not None and found > cost:
                worst, cost, is_proven = case, found, is_proven and self.steepest is not None
                if cost < math.inf and not is_proven and settings.seconds_left:
                    continue
            if cost > known:
                self.cases.append(worst)
            return worst, cost if is_proven and cost < math.inf else None

    def _costlier(
        self, x: Array, threshold: float, settings: Settings
    ) -> tuple[Array | None, bool]:
        """A case that costs more than `threshold` or is infeasible, and whether the search ended.

        By Farkas's lemma there is one if some multipliers, with a weight on the cost, prove it.
        Such a proof can be scaled, so any bound on its slopes cuts none off: no big-M is guessed.
        """
        own, limit = self.recourse.program, self.recourse.limit_at(x)
        multipliers = cp.Variable(
            len(own.rows), bounds=[np.where(own.rows.equal, -np.inf, 0), np.inf]
        )
        weight = cp.Variable(bounds=[0 if self.steepest is None else 1, 1])
        at_lower, at_upper = (
            cp.Variable(own.size, bounds=[0, np.where(np.isfinite(b), np.inf, 0)])
            for b in (own.lower, own.upper)
        )
        offset = self.recourse.offset_at(x)
        slope = weight * offset - limit.T @ multipliers
        proof = (
            slope[-1]
            - weight * threshold
            + _finite(own.lower) @ at_lower
            - _finite(own.upper) @ at_upper
        )
        rows = [weight * own.cost + own.rows.matrix.T @ multipliers == at_lower - at_upper]

        reach = abs(limit).sum(axis=0) * np.abs(own.cost).max() + np.abs(offset)
        most = (
            reach[:-1]
            if self.steepest is None
            else np.minimum(self.steepest, np.where(reach[:-1] > 0, np.inf, 0))
        )
        # A number that only ever tightens inequalities cannot lower the cost, and the reverse.
        loosens, tightens = (
            (sign * limit[:, :-1]).maximum(0).sum(axis=0)
            + abs(limit[own.rows.equal][:, :-1]).sum(axis=0)
            > 0
            for sign in (1, -1)
        )
        least, most = (
            np.where(loosens | (offset[:-1] < 0), -most, 0),
            np.where(tightens | (offset[:-1] > 0), most, 0),
        )
        rows += [slope[:-1] >= least, slope[:-1] <= most]
        points: list[cp.Expression] = []
        first = 0
        for region in self.regions:
            part = slice(first, first := first + len(region.center))
            point, (gain, inside) = region.greatest(slope[part], least[part], most[part])
            points, proof, rows = [*points, point], proof + gain, rows + inside
        size = 1 + abs(threshold)
        found = solve_problem(
            cp.Problem(cp.Maximize(size + proof), rows), None, replace(settings, gap=PRECISION)
        )
        case = np.concatenate([*(point.value for point in points), [1]]) if found.has_plan else None
        return case, found.bound is not None and (found.gap or 0) <= 10 * PRECISION


def _finite(bounds: Array) -> Array:
    return np.where(np.isfinite(bounds), bounds, 0)

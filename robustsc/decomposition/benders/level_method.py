"""A stabilised master for a continuous first stage: the level method with on-demand accuracy.

Each trial point is the projection of the best point so far on the set where the cuts predict a
given gain (Lemaréchal, Nemirovskii and Nesterov, 1995). It stays near that point, so each scenario
needs few pivots, and the cuts fall where a proof needs them. Pooled cuts are tried before any
scenario is solved, and then only one batch is (de Oliveira and Sagastizábal, 2014).
"""

import math
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.benders.oracle import Oracle
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.thresholds import LEAST_SIZE, PRECISION, UNLIMITED
from robustsc.solvers.lp.dual_bounds import SafeLP
from robustsc.solvers.lp.projection import Projector

# The first gain that is sought, as a share of the objective. It is small, as the start is good.
_FIRST_GAIN = 1e-3
# The factors by which the gain that is sought grows after a step that achieves half of it, and
# shrinks after one that fails.
_GROWTH, _SHRINKAGE = 1.5, 0.7
# Scenarios are solved at a point only if the pooled cuts promise this share of the gain there.
_PROMISE = 0.7
# The most trial points, after which the root node's cutting planes take over.
_MOST_STEPS = 3000
# A cut is dropped once it has been slack in this many projections in a row.
_MOST_IDLE = 30
# The dual bound is computed at least once in this many steps, for the sake of a time limit.
_STEPS_A_BOUND = 20


class LevelMethod:
    """Improves on a good `start` until the gap is closed, or progress stops.

    The plans and the bound are left in the oracle's state, and the cuts in its pool.
    """

    def __init__(self, oracle: Oracle, start: Array) -> None:
        self._oracle, self._state, self._settings = oracle, oracle.state, oracle.state.settings
        self._first, self._projection = oracle.first, Projector(oracle.first)
        # The stability centre is the best point so far. Its value is extrapolated from a batch of
        # scenarios unless it has been evaluated.
        self._centre, self._value = start, math.inf
        # The cuts on the whole objective, each height + slope·x, and how long each has been slack.
        self._heights, self._slopes = np.zeros(0), np.zeros((0, len(start)))
        self._idle = np.zeros(0, dtype=int)

    def run(self) -> None:
        try:
            self._evaluate_centre()
            self._descend()
        except TimeoutError:
            if self._value < self._state.value < math.inf:
                with suppress(TimeoutError):
                    self._oracle.evaluate(self._centre, self._settings.with_overtime())
            raise

    def _descend(self) -> None:
        state, gain = self._state, _FIRST_GAIN * abs(self._value)
        for step in range(_MOST_STEPS):
            if not self._settings.seconds_left:
                raise TimeoutError
            if state.is_closed or self._value == math.inf:
                return
            size = max(abs(self._value), LEAST_SIZE * state.unit)
            tolerance = 0.9 * max(self._settings.gap, PRECISION) * size
            if self._value - state.bound <= tolerance * 1.01:
                if self._centre.tobytes() in self._oracle.evaluated:
                    return
                self._evaluate_centre()
                continue
            gain = max(tolerance, min(gain, (self._value - state.bound) / 2))
            x = self._nearest(self._value - gain)
            if x is None or not step % _STEPS_A_BOUND:
                lowest = self._raise_bound()
                if x is None and state.bound >= self._value - gain * 1.01:
                    continue
                x = lowest if x is None else x
            if x is None or np.abs(x).max() > UNLIMITED:
                return
            if self._cut_at(x) <= self._value - _PROMISE * gain:
                gain *= self._try(x, gain)

    def _try(self, x: Array, gain: float) -> float:
        """Solve a batch at `x`, and move there if it seems better. Returns a factor for `gain`."""
        oracle = self._oracle
        if len(rows := oracle.generate_cuts(x, self._settings, enough=-math.inf)):
            self._restrict(rows)
            return 1.0
        self._cut_at(x)
        if self._centre.tobytes() not in oracle.evaluated:
            self._value = max(self._value, oracle.estimate(self._centre))
        if (achieved := (self._value - oracle.extrapolated_value) / gain) < 0.1:
            return _SHRINKAGE
        self._centre, self._value = x, oracle.extrapolated_value
        return _GROWTH if achieved > 0.5 else 1.0

    def _evaluate_centre(self) -> None:
        """Solve all scenarios at the centre, moving it first where some scenario is infeasible."""
        self._value, no_cuts = math.inf, (self._slopes[:0], self._heights[:0])
        for _ in range(_MOST_IDLE):
            if not self._first.admits(self._centre):
                return
            if not len(rows := self._oracle.evaluate(self._centre, self._settings)):
                self._value = self._cut_at(self._centre)
                self._state.update()
                return
            self._restrict(rows)
            if (moved := self._projection.of(self._centre, *no_cuts, self._settings)) is None:
                return
            self._centre = self._first.tidy(moved[0])

    def _restrict(self, feasibility_cuts: Rows) -> None:
        matrix = sp.csr_array(feasibility_cuts.matrix[:, : self._first.size])
        self._first = self._first.with_rows(Rows.at_most(matrix, feasibility_cuts.limit))
        self._projection = Projector(self._first)

    def _cut_at(self, x: Array) -> float:
        """Add the pool's best cut at `x`, and return its value there."""
        height, slope = self._oracle.total_cut(x)
        self._heights, self._slopes = (
            np.append(self._heights, height),
            np.vstack([self._slopes, slope]),
        )
        self._idle = np.append(self._idle, 0)
        return float(height + slope @ x)

    def _nearest(self, level: float) -> Array | None:
        """The point nearest the centre at which no cut is above `level`, if one is found."""
        found = self._projection.of(
            self._centre, self._slopes, level - self._heights, self._settings
        )
        if found is None:
            return None
        idle = np.where(found[1], 0, self._idle + 1)
        self._heights, self._slopes, self._idle = (
            each[idle <= _MOST_IDLE] for each in (self._heights, self._slopes, idle)
        )
        return self._first.tidy(found[0])

    def _raise_bound(self) -> Array | None:
        """Minimise the highest cut, for a safe dual bound. Returns the minimiser, if any."""
        first, below = self._first, -np.ones((len(self._heights), 1))
        cuts = Rows.at_most(sp.csr_array(np.hstack([self._slopes, below])), -self._heights)
        master = SafeLP(
            Program.linear(
                np.append(np.zeros(first.size), 1),
                Rows.stack([first.rows, cuts]),
                np.append(first.lower, -np.inf),
                np.append(first.upper, np.inf),
            )
        )
        outcome = master.solve(self._settings)
        self._state.update(master.bound_of(outcome))
        return None if outcome.x is None else first.tidy(outcome.x[:-1])

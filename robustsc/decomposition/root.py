"""The root of Benders' tree: the relaxed master, and plans that are rounded from it."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.oracle import Oracle
from robustsc.decomposition.relaxation import Relaxation
from robustsc.solvers.cones import Cones
from robustsc.solvers.curves import Rows
from robustsc.solvers.highs import Highs
from robustsc.solvers.program import Program, Settings

# While the best plan is this far from the bound, another is sought: first after so many passes or
# batches, and then whenever their number has doubled.
_POOR, _PASSES_A_DIVE, _BATCHES_A_DIVE = 0.01, 4, 20
# One in so many of the fractional integers is rounded at a time.
_DIVE_STEPS = 4
# Where such a plan is still this far off, once the relaxation is this near or four times nearer,
# the dive is made again with passes on the way.
_DISMAL, _NEAR, _MOST_STEPS = 0.05, 0.02, 30
# A guess is judged ever more finely, to these shares of the gap, so that its worth shows early.
_GUESS_ERRORS = (0.3, 0.1, 0.04)
# Gives a plan from elsewhere, if it finds one.
Guess = Callable[[Settings], Array | None]


class Root(Relaxation):
    def __init__(
        self, oracle: Oracle, settings: Settings, start: Array, rows: Rows, guess: Guess | None
    ) -> None:
        super().__init__(oracle, settings, start, rows)
        self._guess = guess
        self._next_dive: float = min(_PASSES_A_DIVE * oracle.batches.count, _BATCHES_A_DIVE)
        self._batches, self._doubt_to_descend = -1, math.inf

    def try_a_plan(self) -> bool:
        """Judge the plan at the end of a dive. False if there is none, or it is no better."""
        oracle, first = self.oracle, self.oracle.first
        if (point := self._dive()) is None:
            return False
        # Cuts understate what a tight capacity costs, but the centre's amounts have been tried.
        ample = np.where(first.integer, point, np.maximum(point, self.centre))
        if (x := next(filter(first.admits, map(first.snapped, (ample, point))), None)) is None:
            return False
        if x.tobytes() in oracle.judged or oracle.estimate(x) >= (before := oracle.value):
            return False
        self._add(oracle.judge(x, self.settings, oracle.roughness(x)))
        return oracle.value < before and not oracle.uses_capped_costs(x)

    def try_near(self, x: Array, cutoff: float) -> None:
        """Dive from the integers that are whole at `x`. If that may beat the `cutoff`, find the
        amounts that suit it best."""
        oracle, is_whole = self.oracle, self.oracle.first.integer
        part = self._part(self.settings.gap)
        part._fix(np.flatnonzero(is_whole & (np.abs(x - x.round()) <= 1e-6)), x)
        if (point := part._dive()) is None or oracle.estimate(point) >= cutoff:
            return
        part._fix(np.flatnonzero(is_whole), point)
        part._settle_from(point, cutoff)
        part.try_a_plan()

    def _seek_plans(self, bound: float, doubt: float, note: Callable[[float], None]) -> None:
        oracle, size = self.oracle, abs(bound)
        self._batches += 1
        is_poor = oracle.value - bound > _POOR * size + 2 * doubt
        if not is_poor or self._batches < self._next_dive:
            return
        if self._try_the_guess(oracle.value - bound, note):
            # What is left of the gap is then mostly the bound's.
            self._doubt_to_descend = -math.inf
        else:
            self.try_a_plan()
        note(-math.inf)
        self._next_dive = 2 * self._batches + 2
        is_dismal = _DISMAL * size < oracle.value - bound < math.inf
        is_near = doubt <= max(_NEAR * size, (oracle.value - bound) / 4)
        if doubt <= self._doubt_to_descend and is_dismal and is_near:
            # A wide master's tree seldom finds a plan, so it is worth another from a better centre.
            self._doubt_to_descend = doubt / 2 if oracle.is_wide else -math.inf
            self._descend()
            note(-math.inf)
            self._next_dive *= 2

    def _try_the_guess(self, gap: float, note: Callable[[float], None]) -> bool:
        """False if there is none left, or it is no better than the best plan."""
        oracle, guess, self._guess = self.oracle, self._guess, None
        if guess is None or (x := guess(self.settings)) is None or not oracle.first.admits(x):
            return False
        before = oracle.value
        for share in _GUESS_ERRORS:
            self._add(rows := oracle.judge(x, self.settings, share * gap))
            note(-math.inf)
            if len(rows) or oracle.estimate(x) >= oracle.value:
                break
        return oracle.value < before

    def _dive(self) -> Array | None:
        """Round the integers that are nearest to whole, a few at a time, and adjust the others."""
        program = part = self._model.program
        size, is_whole, fallback = self.oracle.first.size, self._program.integer, None
        try:
            while True:
                if (x := self._solve_against_pool(None, min(3, self._rounds)).x) is not None:
                    distance = np.abs(x - x.round())
                    left = np.flatnonzero(is_whole & (distance > 1e-6))
                    if not left.size or not self.settings.seconds_left:
                        return x[:size]
                    chosen = left[np.argsort(distance[left])[: 1 + len(left) // _DIVE_STEPS]]
                    # More of everything is seldom infeasible.
                    fallback = replace(part, lower=part.lower.copy())
                    highest = left[(x[left] % 1).argmax()]
                    fallback.lower[highest] = np.ceil(x[highest])
                    part = _fixed(part, chosen, x)
                elif fallback is None:
                    return None
                else:
                    part, fallback = fallback, None
                self._model.restrict(part.lower, part.upper)
        finally:
            self._model.restrict(program.lower, program.upper)

    def _descend(self) -> None:
        """Round the dearest integers first, and solve the relaxation roughly after each step."""
        part, first = self._part(_NEAR / 4), self.oracle.first
        for _ in range(_MOST_STEPS):
            x = part.centre
            distance = np.abs(x - x.round())
            if not (left := np.flatnonzero(first.integer & (distance > 0.05))).size:
                break
            dear = left[np.abs(first.cost[left]) >= np.abs(first.cost[left]).max() / 4]
            chosen = dear[np.argsort(distance[dear])[: 1 + len(dear) // 3]]
            first = _fixed(first, chosen, x)
            if (point := _nearest(first, x, self.settings)) is None:
                break
            part._fix(chosen, x)
            part._settle_from(point)
        part.try_a_plan()

    def _part(self, gap: float) -> Self:
        """A copy that can be narrowed."""
        part = copy(self)
        part._next_dive, part._gap, part._cuts = math.inf, gap, list(self._cuts)
        part._is_narrowed = True
        part._load(part._scale)
        return part

    def _fix(self, columns: Array, x: Array) -> None:
        self._program = _fixed(self._program, columns, x)
        own = _fixed(self._model.program, columns, x)
        self._model.restrict(own.lower, own.upper)

    def _settle_from(self, x: Array, cutoff: float = math.inf) -> None:
        self.centre, self._cutoff = x, cutoff
        self._add(rows := self.oracle.learn(x, self.settings, math.inf))
        self._converge(lambda bound: None, rows, _PASSES_A_DIVE)


def _fixed(program: Program, columns: Array, x: Array) -> Program:
    """At the whole numbers nearest to `x`."""
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[columns] = upper[columns] = x[columns].round()
    return replace(program, lower=lower, upper=upper)


def _nearest(program: Program, x: Array, settings: Settings) -> Array | None:
    """The point of the relaxation with the least sum of distances from `x`."""
    x, rows, size = x.clip(program.lower, program.upper), program.rows, 2 * program.size
    matrix = sp.hstack([rows.matrix, -rows.matrix], format="csr")
    moves = Program(
        np.ones(size),
        0.0,
        Rows(matrix, rows.limit - rows.matrix @ x, rows.equal),
        np.zeros(size),
        np.append(program.upper - x, x - program.lower),
        np.zeros(size, dtype=bool),
        Cones.none(size),
    )
    found = Highs(moves).solve(settings).x
    return None if found is None else x + np.subtract(*np.split(found, 2))

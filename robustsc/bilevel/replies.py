"""The follower's replies: the best plan at one decision, and where else a reply stays feasible.

The value-function search and the intersection cuts both rest on these.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.bilevel.integer_follower import ROUNDING, IntegerBilevel, offer
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.search_state import SearchState
from robustsc.solvers.core.settings import Settings

# The largest integer coefficient allowed in an inequality whose violation is taken to be at least
# one. With larger ones, a solver's integrality tolerance could hide a violation by one.
_LARGEST_COEFFICIENT = 10_000


@dataclass(frozen=True)
class Settled:
    """The follower's outcome at one decision, and a dual bound on all plans with that decision."""

    reply: Outcome
    bound: float


class LeaderDecisions:
    """The leader's decisions that have been settled by verified solves, in `settled` by bytes."""

    def __init__(self, game: IntegerBilevel, state: SearchState[Array]) -> None:
        self.game, self.state = game, state
        self.settled: dict[bytes, Settled] = {}

    def settle(self, decision: Array, settings: Settings) -> Settled:
        """Solve the follower at `decision`, and offer the best plan there as an incumbent."""
        if (key := decision.tobytes()) not in self.settled:
            self.settled[key] = self._solve(decision, settings)
        return self.settled[key]

    def _solve(self, decision: Array, settings: Settings) -> Settled:
        """Find an optimal reply, and then the one among its ties that is best for the leader.

        If the second step reveals a better reply for the follower, it is repeated with that one.
        """
        game, follower = self.game, self.game.follower_at(decision)
        reply = game.run(follower, settings)
        while reply.status == "solved" and (best := reply.x) is not None:
            program = game.joint_within(decision, decision, value_cut(game, follower, best))
            program = program.with_fixed_as_constants(game.joint.integer)
            tie = game.run(program, settings)
            if tie.status == "unbounded":
                self.state.value = -math.inf
            if tie.x is not None:
                excess = _excess(follower, tie.x[game.z], reply)
                if excess < 0:
                    reply = replace(reply, x=tie.x[game.z])
                    continue
                plan = tie if excess == 0 else self._with_reply(program, best, settings)
                if plan.x is not None:
                    offer(self.state, game.joint, plan.x, plan.unit)
            return Settled(reply, math.inf if tie.status == "infeasible" else tie.bound)
        return Settled(reply, -math.inf if reply.status == "stopped" else math.inf)

    def _with_reply(self, program: Program, reply: Array, settings: Settings) -> Outcome:
        """Solve `program` with the follower's columns fixed at `reply`.

        This is the fallback when the reply that the leader prefers is optimal for the follower only
        within the solver's tolerance.
        """
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[self.game.z] = upper[self.game.z] = reply
        return self.game.run(replace(program, lower=lower, upper=upper), settings)


class Regions:
    """The regions slopes @ x ≥ least of the leader's decisions x in which replies stay feasible.

    All replies share the `slopes`, which are small integers. A row of the follower is divided by a
    common divisor of the leader's coefficients to make them so. If there is no such divisor, each
    of its variables is instead barred from moving in the direction that tightens the row.
    """

    def __init__(self, game: IntegerBilevel) -> None:
        # Only the follower's rows whose right-hand side depends on the leader's decision can make a
        # reply infeasible at another decision.
        matrix, limit = game.inequalities()
        moved = np.flatnonzero(abs(limit[:, :-1]).sum(axis=1))
        sides: list[tuple[np.intp, float, Array]] = []
        barred = set[tuple[np.intp, float]]()
        for row, entries in zip(moved, limit[moved][:, :-1].toarray(), strict=True):
            if step := common_step(entries):
                sides.append((row, step, np.round(entries / step)))
                continue
            moves = {(k, np.sign(entries[k])) for k in np.flatnonzero(entries)} - barred
            sides += [
                (row, 0.0, sign * (np.arange(len(entries)) == k)) for k, sign in sorted(moves)
            ]
            barred |= moves
        rows = np.array([side[0] for side in sides], dtype=int)
        self._matrix, self._constants = matrix[rows], limit[:, [-1]].toarray().ravel()[rows]
        self._sizes: sp.csr_array = abs(self._matrix)
        self._steps = np.array([side[1] for side in sides])
        self.slopes = np.reshape([side[2] for side in sides], (len(sides), len(game.x)))

    def least(self, decision: Array, reply: Array) -> Array:
        """The integer right-hand sides of the region of `reply`, which holds `decision`."""
        needs = self._matrix @ reply - self._constants
        needs -= ROUNDING * (self._sizes @ np.abs(reply) + np.abs(self._constants))
        has_step = self._steps > 0
        multiples = np.ceil(needs / np.where(has_step, self._steps, 1))
        return np.minimum(np.where(has_step, multiples, np.inf), self.slopes @ decision)


def value_cut(game: IntegerBilevel, follower: Program, reply: Array) -> Rows:
    """The value-function cut: the follower pays no more than for `reply`, up to rounding."""
    most = follower.value(reply) + ROUNDING * follower.turnover(reply)
    return Rows.at_most(game.placed(follower.cost[None, :], game.z), np.array([most]))


def _excess(follower: Program, other: Array, reply: Outcome) -> float:
    """How much more `other` costs the follower than `reply`; zero if that may be rounding."""
    assert reply.x is not None
    sizes = np.abs(other) + np.abs(reply.x)
    error = np.where(follower.integer, 10 * ROUNDING * sizes, 1e-9 * sizes + reply.noise)
    excess = float(follower.cost @ (other - reply.x))
    return excess if abs(excess) > np.abs(follower.cost) @ (error * (other != reply.x)) else 0.0


def common_step(row: Array) -> float:
    """A number of which all entries are small integer multiples; zero if there is none."""
    sizes = np.unique(np.abs(row[row != 0]))
    if len(sizes) < 2:
        return float(sizes.sum())
    ratios = [Fraction(size / sizes[0]).limit_denominator(_LARGEST_COEFFICIENT) for size in sizes]
    parts = math.lcm(*(ratio.denominator for ratio in ratios))
    if parts * ratios[-1] > _LARGEST_COEFFICIENT:
        return 0.0
    multiples = sizes * parts / sizes[0]
    is_integer = np.allclose(multiples, multiples.round(), rtol=ROUNDING / 10, atol=0)
    return float(sizes[0] / parts) if is_integer else 0.0

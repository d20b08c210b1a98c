"""The callbacks through which a search tree gets Benders cuts, in the scaled master's units."""

from collections.abc import Callable, Iterator

import numpy as np

from robustsc._checks import Array
from robustsc.decomposition.benders.master_scaling import MasterScaling
from robustsc.decomposition.benders.oracle import Oracle
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows

# SCIP's dual bound is trusted only while no term of a cut exceeds this multiple of the optimum.
STEEP = 1e4
# SCIP is not used if a first-stage row has coefficients that differ by more than this factor.
_WIDE = 1e6
# The share by which a plan's continuous values are raised when it costs more than its cuts predict.
# A capacity that falls short by a rounding error can otherwise incur a prohibitive cost.
_PADDING = 2e-8
# An integer candidate is first separated with cuts whose error may be this multiple of the usual
# error (`Oracle.precision`), because such rough cuts are enough to cut off most candidates.
_ROUGH_ERROR_FACTOR = 50
# The error of the first, rough cuts at an integer candidate may also be as large as this share of
# the gap between the incumbent and the dual bound.
_ERROR_SHARE_OF_GAP = 0.15
# A cut at a fractional point is added only if it closes this share of the distance from the node's
# objective to the cutoff.
_LEAST_EFFICACY = 0.4
# At a fractional point, a cut's error may be this share of the violation that `_LEAST_EFFICACY`
# demands.
_EFFICACY_ERROR = 1 / 8
# The search tree first runs for as long as this many passes over the scenarios would take, before
# any scenarios are solved at fractional points.
_HEAD_START = 2
# The first dive for a plan comes after `_FIRST_DIVE` node solves.
# After each dive, the solve count at which the next is due is multiplied by `_DIVES_APART`.
_FIRST_DIVE, _DIVES_APART = 1000.0, 1.3


class RestartError(Exception):
    """Ends a tree search whose scaling or solver is unsuitable, or that needed only one plan."""


class Separation:
    """Separates the points of one search tree, and passes the tree's dual bounds to the state.

    It raises `RestartError` once the optimum's magnitude no longer suits the master's scaling. In
    SCIP's tree it also does so once the cuts' terms are so large beside the optimum that SCIP's
    dual bound cannot be trusted.
    """

    def __init__(
        self,
        oracle: Oracle,
        inside: Array,
        has_safe_bounds: bool,
        dive: Callable[[Array], None] | None = None,
        stops_at_a_plan: bool = False,
    ) -> None:
        """Choose the master's scaling for a new tree.

        Parameters
        ----------
        inside
            An interior point of the first stage, towards which separation points are moved.
        has_safe_bounds
            True for branch and bound with safe bounds, and False for SCIP.
        dive
            A heuristic that seeks a plan near a fractional point.
        stops_at_a_plan
            Whether the search only tests feasibility, and so ends at its first incumbent.
        """
        self._oracle, self._state, self._inside, self._dive = oracle, oracle.state, inside, dive
        self._has_safe_bounds, self._stops_at_a_plan = has_safe_bounds, stops_at_a_plan
        self.scale = MasterScaling.suiting(oracle.state.size, oracle.first.size)
        self._tolerance, self._steepest = 1e-14 if has_safe_bounds else 3e-7, 0.0
        self._solves, self._passes_before = 0, oracle.passes
        self._next_dive = _FIRST_DIVE

    @property
    def cutoff(self) -> float:
        return self._state.cutoff / self.scale.unit

    def report_bound(self, bound: float) -> None:
        """Record the tree's dual `bound`, given in scaled units, or raise `RestartError`."""
        state, unit = self._state, self.scale.unit
        # The objective unit is kept while it suits any size within a factor of 16 of the optimum's.
        # Otherwise an optimum near the threshold between two units would cause restart after
        # restart.
        least, most = (MasterScaling.suiting(f * state.size, 0).unit for f in (1 / 16, 16))
        is_steep = (
            max(self._steepest, 1e3) * unit > STEEP * state.size and not self._has_safe_bounds
        )
        if is_steep or not least <= unit <= most:
            raise RestartError
        if not self._stops_at_a_plan:
            state.update(bound * unit)
        elif self._oracle.state.incumbent is not None:
            raise RestartError

    def checked(self, program: Program) -> Program:
        """Return the scaled master, or raise `RestartError` if SCIP cannot be trusted on it."""
        sizes = abs(self._oracle.first.rows.matrix)
        sizes.eliminate_zeros()
        starts = sizes.indptr[:-1][np.diff(sizes.indptr) > 0]
        least, most = (f.reduceat(sizes.data, starts) for f in (np.minimum, np.maximum))
        if (most > _WIDE * least).any():
            raise RestartError
        self._steepest = np.abs(program.cost).max()
        self._track_steepness(program.rows[np.arange(len(program.rows)) >= sizes.shape[0]])
        self.report_bound(-np.inf)
        return program

    def separate_fractional(self, x: Array) -> Rows:
        """Cuts that the node solution `x` violates, from the pool or from new scenario solves."""
        point, oracle, state = self.scale.point(x), self._oracle, self._state
        plan, costs = np.split(point, [oracle.first.size])
        to_cutoff = state.cutoff - oracle.first.value(plan) - costs.sum()
        # Weak cuts are skipped, because branching is cheaper than a cut that closes only a little
        # of the distance to the cutoff.
        least_violation = (
            _LEAST_EFFICACY * to_cutoff if to_cutoff < np.inf and not self._has_safe_bounds else 0
        )
        rows = self._from_pool(point, 0.1, least=least_violation)
        self._solves += 1
        if self._solves >= self._next_dive and self._dive and not self._has_safe_bounds:
            self._next_dive *= _DIVES_APART
            self._dive(plan)
        if not len(rows) and self._is_pool_stale:
            at = plan if oracle.workers.pass_cost == "negligible" else self._nudged(plan)
            feasibility_cuts = oracle.generate_cuts(
                at, state.settings, _EFFICACY_ERROR * least_violation, -np.inf, design=plan
            )
            optimality_cuts = self._from_pool(point, 0.1, least=least_violation)
            rows = Rows.stack([self._violated(feasibility_cuts, point), optimality_cuts])
        return self._track_steepness(self.scale.rows(rows), x)

    def separate_integer(self, x: Array) -> Rows:
        """Cuts that the integer candidate `x` violates. With no cuts, `x` is accepted."""
        return self._track_steepness(self.scale.rows(self._cut_off(self.scale.point(x))), x)

    @property
    def _is_pool_stale(self) -> bool:
        """Whether the tree has spent longer on nodes than on scenarios, so new cuts are due."""
        oracle = self._oracle
        passes = oracle.passes - self._passes_before + _HEAD_START
        return (
            oracle.workers.pass_cost == "negligible" or self._solves > passes * oracle.nodes_a_pass
        )

    def _cut_off(self, point: Array) -> Rows:
        """Cuts against an integer `point` in the model's units, from the cheapest source first."""
        oracle, state, first = self._oracle, self._state, self._oracle.first
        if len(rows := self._from_pool(point, 0.02)):
            return rows
        x = first.tidy(point[: first.size])
        if not first.admits(x):
            # Within its tolerance, the solver may have left a little capacity at a closed site.
            x = first.snapped(x)
        if x.tobytes() not in oracle.evaluated:
            rows = self._violated(self._examine(x, point), point)
        rows = Rows.stack([rows, self._from_pool(point, 0.02, exact=True)])
        remedies = self._remedies(x)
        while not len(rows) and oracle.estimate(x) < state.cutoff and next(remedies, False):
            rows = self._from_pool(point, 0.02, exact=True)
        return rows

    def _examine(self, x: Array, point: Array) -> Rows:
        """Solve the scenarios at `x` only as exactly as needed. Returns feasibility cuts.

        Rough cuts come first, and a full evaluation only if they do not rule the candidate out.
        Most candidates that improve on the incumbent are soon beaten in turn, so an exact value
        would be wasted. A candidate that is not beaten is proposed again by the tree.
        """
        oracle, state = self._oracle, self._state
        gap_error = _ERROR_SHARE_OF_GAP * (oracle.state.value - state.bound)
        gap_error = gap_error if np.isfinite(gap_error) and not self._has_safe_bounds else 0
        error = max(_ROUGH_ERROR_FACTOR * oracle.precision, gap_error)
        rows = oracle.generate_cuts(self._nudged(x), state.settings, error, state.cutoff, design=x)
        if len(self._violated(rows, point)) or not oracle.first.admits(x):
            return rows
        if (estimate := oracle.estimate(x)) >= state.cutoff:
            return rows
        if not gap_error or not len(self._from_pool(point, 0.02, exact=True)):
            return oracle.evaluate(x, state.settings)
        if oracle.state.value - estimate <= gap_error:
            return rows
        may_be_rough = oracle.workers.has_only_priced_curves
        return oracle.evaluate(x, state.settings, gap_error if may_be_rough else None)

    def _nudged(self, x: Array) -> Array:
        """`x` moved slightly towards the interior, where the duals are far less degenerate."""
        return x + 1e-4 * (self._inside - x)

    def _remedies(self, x: Array) -> Iterator[bool]:
        """Try in turn the remedies for an evaluated plan that costs more than its cuts predict.

        The first remedy evaluates the plan with slightly larger continuous values, in case a
        capacity falls short by rounding. The second raises the caps on any prohibitive costs that
        the plan pays, since cuts understate a capped cost. The third takes cuts under the lowest
        caps, where ordinary costs are not lost in rounding. The generator yields True after each,
        so that the caller can look for a violated cut.
        """
        oracle, settings, first = self._oracle, self._state.settings, self._oracle.first
        if x.tobytes() not in oracle.evaluated:
            return
        padded = first.tidy(x * (1 + _PADDING))
        if padded.tobytes() not in oracle.evaluated and first.admits(padded):
            oracle.evaluate(padded, settings)
            yield True
        while oracle.raise_caps(x):
            oracle.evaluate(x, settings)
            yield True
        oracle.generate_cuts_at_lowest_caps(x, settings)
        yield True

    def _from_pool(self, point: Array, share: float, exact: bool = False, least: float = 0) -> Rows:
        return self._oracle.from_pool(point, share, exact, self._tolerance, least)

    def _violated(self, rows: Rows, point: Array) -> Rows:
        room = 2 / 3 * self._tolerance * (1 + np.abs(rows.limit))
        return rows[rows.matrix @ point > rows.limit + room]

    def _track_steepness(self, rows: Rows, x: Array | None = None) -> Rows:
        """Record the largest term of the cuts `rows` at the point `x`, and return `rows`.

        `report_bound` stops trusting SCIP once that term exceeds `STEEP` times the optimum.
        """
        if self._has_safe_bounds or not len(rows):
            return rows
        reach = 1 if x is None else np.abs(x[rows.matrix.indices]).clip(min=1)
        for terms in (rows.matrix.data * reach, rows.limit):
            self._steepest = np.abs(terms).max(initial=self._steepest)
        return rows

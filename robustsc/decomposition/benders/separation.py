"""What a search tree asks of Benders, in the units that its solver sees."""

from collections.abc import Callable, Iterator

import numpy as np

from robustsc._checks import Array
from robustsc.decomposition.benders.master_scaling import MasterScaling
from robustsc.decomposition.benders.oracle import Oracle
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows

# SCIP's bound is taken only while no term of a cut is this many times the optimum,
STEEP = 1e4
# and no row of the first stage has coefficients this far apart.
_WIDE = 1e6
# The share by which a capacity is raised, to step off the edge of a prohibitive cost.
_PADDING = 2e-8
# Most candidates are cut off by tangents that miss by this many times what the best plan's may.
_ROUGH = 50
# Or by this share of the gap that is still open.
_DOUBT = 0.15
# A cut at a fractional point must close this share of what separates its node from the cutoff.
_LEAST_EFFICACY = 0.4
# The share of that by which its tangents may miss.
_EFFICACY_ERROR = 1 / 8
# A tree may take as long as so many passes before scenarios are solved at fractional points.
_HEAD_START = 2
# A plan is sought near the tree's point after so many solves, and then ever more seldom.
_FIRST_DIVE, _DIVES_APART = 1000.0, 1.3


class RestartError(Exception):
    """The search cannot go on as it was set up."""


class Separation:
    """It raises `RestartError` once the optimum turns out to be of another size than was thought.

    Unless the search `is_careful`, it also does once the rows are too steep for a bound to hold.
    """

    def __init__(
        self,
        oracle: Oracle,
        inside: Array,
        is_careful: bool,
        dive: Callable[[Array], None] | None = None,
        stops_at_a_plan: bool = False,
    ) -> None:
        """`inside` is an interior point of the master, and `dive` seeks a plan near a point."""
        self._oracle, self._state, self._inside, self._dive = oracle, oracle.state, inside, dive
        self._is_careful, self._stops_at_a_plan = is_careful, stops_at_a_plan
        self.scale = MasterScaling.suiting(oracle.state.size, oracle.first.size)
        self._tolerance, self._steepest = 1e-14 if is_careful else 3e-7, 0.0
        self._solves, self._passes_before = 0, oracle.passes
        self._next_dive = _FIRST_DIVE

    @property
    def cutoff(self) -> float:
        return self._state.cutoff / self.scale.unit

    def report_bound(self, bound: float) -> None:
        state, unit = self._state, self.scale.unit
        # Sizes near a step of the unit must not send the search back and forth.
        least, most = (MasterScaling.suiting(f * state.size, 0).unit for f in (1 / 16, 16))
        is_steep = max(self._steepest, 1e3) * unit > STEEP * state.size and not self._is_careful
        if is_steep or not least <= unit <= most:
            raise RestartError
        if not self._stops_at_a_plan:
            state.update(bound * unit)
        elif self._oracle.state.incumbent is not None:
            raise RestartError

    def checked(self, program: Program) -> Program:
        """The scaled master that SCIP is to start from."""
        sizes = abs(self._oracle.first.rows.matrix)
        sizes.eliminate_zeros()
        starts = sizes.indptr[:-1][np.diff(sizes.indptr) > 0]
        least, most = (f.reduceat(sizes.data, starts) for f in (np.minimum, np.maximum))
        if (most > _WIDE * least).any():
            raise RestartError
        self._steepest = np.abs(program.cost).max()
        self._measured(program.rows[np.arange(len(program.rows)) >= sizes.shape[0]])
        self.report_bound(-np.inf)
        return program

    def separate_fractional(self, x: Array) -> Rows:
        point, oracle, state = self.scale.point(x), self._oracle, self._state
        own, costs = np.split(point, [oracle.first.size])
        left = state.cutoff - oracle.first.value(own) - costs.sum()
        # Branching is the cheaper way to close what a cut would close only a little of.
        least = _LEAST_EFFICACY * left if left < np.inf and not self._is_careful else 0
        rows = self._from_pool(point, 0.1, least=least)
        self._solves += 1
        if self._solves >= self._next_dive and self._dive and not self._is_careful:
            self._next_dive *= _DIVES_APART
            self._dive(own)
        if not len(rows) and self._is_pool_stale:
            at = own if oracle.workers.pass_cost == "negligible" else self._nudged(own)
            broken = oracle.generate_cuts(
                at, state.settings, _EFFICACY_ERROR * least, -np.inf, design=own
            )
            better = self._from_pool(point, 0.1, least=least)
            rows = Rows.stack([self._violated(broken, point), better])
        return self._measured(self.scale.rows(rows), x)

    def separate_integer(self, x: Array) -> Rows:
        return self._measured(self.scale.rows(self._cut_off(self.scale.point(x))), x)

    @property
    def _is_pool_stale(self) -> bool:
        """Whether the tree has spent longer on its nodes than on scenarios."""
        oracle = self._oracle
        passes = oracle.passes - self._passes_before + _HEAD_START
        return (
            oracle.workers.pass_cost == "negligible" or self._solves > passes * oracle.nodes_a_pass
        )

    def _cut_off(self, point: Array) -> Rows:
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
        """Solve the scenarios as exactly as the search needs now. Returns feasibility cuts.

        Most plans that look better are soon beaten in turn. One that is not comes back.
        """
        oracle, state = self._oracle, self._state
        doubt = _DOUBT * (oracle.state.value - state.bound)
        doubt = doubt if np.isfinite(doubt) and not self._is_careful else 0
        error = max(_ROUGH * oracle.precision, doubt)
        rows = oracle.generate_cuts(self._nudged(x), state.settings, error, state.cutoff, design=x)
        if len(self._violated(rows, point)) or not oracle.first.admits(x):
            return rows
        if (estimate := oracle.estimate(x)) >= state.cutoff:
            return rows
        if not doubt or not len(self._from_pool(point, 0.02, exact=True)):
            return oracle.evaluate(x, state.settings)
        if oracle.state.value - estimate <= doubt:
            return rows
        may_be_rough = oracle.workers.has_only_priced_curves
        return oracle.evaluate(x, state.settings, doubt if may_be_rough else None)

    def _nudged(self, x: Array) -> Array:
        """Just inside the region, multipliers are far less degenerate than at its corner."""
        return x + 1e-4 * (self._inside - x)

    def _remedies(self, x: Array) -> Iterator[bool]:
        """One after another, for a judged plan that costs more than its cuts say."""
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

    def _measured(self, rows: Rows, x: Array | None = None) -> Rows:
        if self._is_careful or not len(rows):
            return rows
        reach = 1 if x is None else np.abs(x[rows.matrix.indices]).clip(min=1)
        for terms in (rows.matrix.data * reach, rows.limit):
            self._steepest = np.abs(terms).max(initial=self._steepest)
        return rows

"""The recourse as the master sees it: asked about a point, it answers with rows."""

import math

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.cuts import CutPool, Weights
from robustsc.decomposition.workers import Workers
from robustsc.solvers.curves import Affine, Rows
from robustsc.solvers.program import Cones, Program

_BUNDLES = 8
_MOST_FEASIBILITY_CUTS = 20


class Oracle:
    """A point of the master is the first stage's x, then the cost of each bundle of scenarios.

    Attributes
    ----------
    best, value
        The best plan that has been judged, and its exact cost.
    size
        About how large the optimum is.
    """

    def __init__(self, first: Program, workers: Workers, weights: Weights, gap: float) -> None:
        self.first, self.workers, self.weights, self._gap = first, workers, weights, gap
        self.best: Array | None = None
        self.value, self.passes, self.judged = math.inf, 0, set[bytes]()
        self._free, count = np.flatnonzero(first.lower < first.upper), workers.count
        self._pool, self.size = CutPool(count, len(self._free)), 0.0
        # Only with fixed weights does the cost split into bundles, each with its own cuts.
        bundles = min(_BUNDLES, count) if weights.is_fixed else 1
        self._bundles = 1.0 * (np.arange(count) * bundles // count == np.arange(bundles)[:, None])
        self.width = first.size + bundles

    @property
    def precision(self) -> float:
        """How much a scenario's cost may be understated by the tangents of its curves."""
        return 0.04 * self._gap * self.size

    def master(self) -> Program:
        first, free = self.first, np.full(len(self._bundles), np.inf)
        return Program(
            np.append(first.cost, np.ones(len(free))),
            first.offset,
            Rows.stack([first.rows], self.width),
            np.append(first.lower, -free),
            np.append(first.upper, free),
            np.append(first.integer, free == 0),
            Cones(Affine.constant(np.zeros(0), self.width)),
        )

    def learn(self, x: Array, error: float = 0) -> tuple[Rows, Array | None]:
        """Solve every scenario at `x`. Returns the feasibility cuts, or else the costs.

        A cut may miss by `error`, or by as little as the gap calls for.
        """
        costs, broken, self.passes = np.zeros(self.workers.count), [], self.passes + 1
        for solved in self.workers.solve(
            np.arange(self.workers.count), x, max(error, self.precision)
        ):
            good = solved.feasible
            costs[solved.scenarios] = solved.value
            self._pool.add(
                solved.scenarios[good],
                x[self._free],
                solved.value[good],
                solved.slope[good][:, self._free],
            )
            broken += list(zip(solved.value[~good], solved.slope[~good], strict=True))
        if not broken:
            return Rows.stack([], self.width), costs
        broken.sort(key=lambda cut: -cut[0])
        excess, slope = map(np.array, zip(*broken[:_MOST_FEASIBILITY_CUTS], strict=True))
        return Rows.stack([Rows.at_most(slope, slope @ x - excess)], self.width), None

    def judge(self, x: Array) -> Rows:
        """Find a plan's exact value, and keep it if it is the best."""
        rows, costs = self.learn(x)
        if costs is None:
            # Only the pool remembers, so an infeasible plan must be asked about again for its cuts.
            return rows
        self.judged.add(x.tobytes())
        if (value := self.first.value(x) + self.weights.exact(costs) @ costs) < self.value:
            self.best, self.value, self.size = x, value, abs(value)
        return rows

    def estimate(self, x: Array) -> float:
        costs = self._pool.at(x[self._free])[0]
        return (
            self.first.value(x) + self.weights.exact(costs) @ costs
            if np.isfinite(costs).all()
            else -math.inf
        )

    def from_pool(self, point: Array, share: float, exact: bool = False) -> Rows:
        """The weighted sums of known cuts that `point` breaks by more than a `share` of the gap."""
        x, size = point[self._free], self.first.size
        costs, slopes = self._pool.at(x)
        if not np.isfinite(costs).all():
            return Rows.stack([], len(point))
        weights = self._bundles * (self.weights.exact if exact else self.weights.good)(costs)
        height, slope = weights @ costs, weights @ slopes
        room = max(
            share * self._gap * self.size / len(weights),
            3e-7 * (1 + np.abs(height - slope @ x).max()),
        )
        broken = np.flatnonzero(height > point[size:] + room)
        matrix = np.zeros((len(broken), len(point)))
        matrix[:, self._free], matrix[np.arange(len(broken)), size + broken] = slope[broken], -1
        return Rows.at_most(sp.csr_array(matrix), (slope @ x - height)[broken])

"""The adversary of column-and-constraint generation: the case in which a plan costs most."""

import itertools
import math
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.ccg.vertices import Vertices, by_region, center_of, directions_of
from robustsc.decomposition.cost_caps import (
    CAP,
    STEP,
    CappedProgram,
    least_objective_unit,
    ordinary_size,
)
from robustsc.decomposition.two_stage import Recourse
from robustsc.solvers.backends.highs import Highs
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import LEAST_SIZE, PRECISION, PROHIBITIVE
from robustsc.solvers.dispatch import solve_problem

# A set with at most `_FEW` vertices that can be worst is enumerated, instead of searched by a MIP.
# Up to `_MANY` vertices are enumerated if the MIP proves nothing in the time that this would take.
_FEW, _MANY = 200, 100_000


@dataclass(frozen=True)
class CaseValue:
    """A plan's optimal recourse in one case.

    Attributes
    ----------
    case
        The data vector, which ends in a one.
    cost
        The true recourse cost, which is infinite if the recourse is infeasible.
    objective_unit
        The number by which the objective was divided for the solve. Costs are capped at a fixed
        multiple of it, and it is large enough that the solution uses no capped column.
    point
        The values of the recourse's own columns.
    """

    case: Array
    cost: float
    objective_unit: float
    point: Array


class RecourseCosts:
    """Solves the recourse for its true cost, keeping a HiGHS model for each objective unit used.

    The unit is enlarged, which raises the cost cap, until the solution pays no capped cost.

    Attributes
    ----------
    fastest
        The least seconds that a case has taken, which is what one takes from a warm start.
    is_listing_faster
        Whether the MIP for a worst case has once taken longer than listing the vertices would.
    """

    def __init__(self, recourse: Recourse) -> None:
        self.fastest, self.is_listing_faster = math.inf, False
        self.recourse, program = recourse, recourse.program
        self._least_objective_unit = least_objective_unit(ordinary_size(program.cost), program)
        self._models: dict[float, tuple[CappedProgram, Highs]] = {}

    def of(
        self, case: Array, limit: sp.csr_array, offset: Array, settings: Settings
    ) -> CaseValue | None:
        """The optimal recourse in `case`, or None if no solve reached a conclusion.

        `limit` and `offset` map a case to the recourse's right-hand side and to its objective's
        constant, for the plan that is being evaluated.
        """
        program, unit, row_upper = self.recourse.program, self._least_objective_unit, limit @ case
        rows, row_lower = (
            np.arange(len(program.rows)),
            np.where(program.rows.equal, row_upper, -np.inf),
        )
        while settings.seconds_left:
            if unit not in self._models:
                capped = CappedProgram.of(program, unit)
                self._models[unit] = capped, Highs(capped.program)
            capped, model = self._models[unit]
            model.set_row_bounds(rows, row_lower, row_upper)
            outcome = model.solve(settings)
            if outcome.status == "infeasible":
                return CaseValue(case, math.inf, unit, np.zeros(program.size))
            if (
                outcome.status == "solved"
                and outcome.x is not None
                and not capped.is_paid_by(outcome.x)
            ):
                y = capped.without_noise(outcome.x)
                return CaseValue(case, float(program.cost @ y + offset @ case), unit, y)
            if outcome.status == "stopped":
                # An interrupted solve may still be running on this model in its thread, so the
                # model must not be used again.
                del self._models[unit]
            if outcome.status == "stopped" or not capped.capped_columns.size:
                break
            unit *= STEP
        return None


class Adversary:
    """The search for the worst case of one plan `x`.

    Parameters
    ----------
    spent
        The plan's first-stage cost.
    unit
        A typical cost coefficient, which sets the tolerances where the total cost is near zero.
    steepest
        If the recourse is always feasible, a proven limit on how fast its cost changes with each
        uncertain number. It only makes the search faster.

    Attributes
    ----------
    worst
        The costliest case so far. It is one of the known cases unless another costs more.
    """

    def __init__(
        self,
        costs: RecourseCosts,
        regions: Sequence[Vertices],
        x: Array,
        spent: float,
        unit: float,
        steepest: Array | None,
    ) -> None:
        self._costs, self._program, self._steepest = costs, costs.recourse.program, steepest
        self._limit, self._offset = costs.recourse.limit_at(x), costs.recourse.offset_at(x)
        self._spent, self._unit = spent, unit
        self.worst: CaseValue | None = None
        # Over the cases solved so far, `_objective_unit` is the largest objective unit that was
        # needed to avoid capped costs, and `_largest` the largest sum of absolute terms in a row.
        self._objective_unit, self._largest, self._sizes = 0.0, 0.0, abs(self._program.rows.matrix)
        raises, _ = self._effects(regions)
        self._regions = [
            region.without(~can_raise)
            for region, can_raise in zip(regions, by_region(raises, regions), strict=True)
        ]

    def value(self, cases: Iterable[Array], settings: Settings) -> bool:
        """Solve the plan's recourse in each case, and update `worst`.

        Returns False at the first case that is infeasible or cannot be solved, and otherwise True.
        """
        for case in cases:
            started = time.perf_counter()
            if (valued := self._costs.of(case, self._limit, self._offset, settings)) is None:
                return False
            self._costs.fastest = min(self._costs.fastest, time.perf_counter() - started)
            self._objective_unit = max(self._objective_unit, valued.objective_unit)
            self._largest = (self._sizes @ np.abs(valued.point)).max(initial=self._largest)
            if self.worst is None or valued.cost > self.worst.cost + 1e-10 * self._total:
                self.worst = valued
            if valued.cost == math.inf:
                return False
        return True

    def prove(self, known: Sequence[Array], to_beat: float, settings: Settings) -> bool:
        """Search for the worst case, starting with the `known` ones.

        Returns whether `worst` is proven to be the worst case and has a feasible recourse. The
        search may give up once the plan's total cost is known to exceed `to_beat`.
        """
        if not self.value(known, settings):
            return False
        count = self._vertex_count()
        if count > _MANY or (count > _FEW and not self._costs.is_listing_faster):
            # The MIP gets as long as listing would take, so the two together take at most twice as
            # long as listing alone.
            brief = settings.within(count * self._costs.fastest if count <= _MANY else math.inf)
            if (is_proven := self._search(to_beat, brief)) is not None:
                return is_proven
            self._costs.is_listing_faster = bool(settings.seconds_left) and not brief.seconds_left
        if count > _MANY or not settings.seconds_left:
            return False
        if (vertices := self._listed(_MANY)) is None:
            return bool(self._search(to_beat, settings))
        return self.value(vertices, settings)

    def _search(self, to_beat: float, settings: Settings) -> bool | None:
        """What `prove` returns, found by MIPs. None if they stall or run out of time."""
        while settings.seconds_left:
            assert self.worst is not None
            before = self.worst.cost, self._objective_unit
            case, upper_bound = self._costlier(replace(settings, overtime=0.0))
            if case is not None and not self.value([case], settings.with_overtime()):
                return False
            if upper_bound <= self.worst.cost + 3 * PRECISION * self._total:
                return True
            if (self.worst.cost, self._objective_unit) == before:
                break
            if self.worst.cost > before[0] and self._spent + self.worst.cost > to_beat:
                return False
        return None

    @property
    def _total(self) -> float:
        """The magnitude of the plan's total cost so far, to which the tolerances are relative."""
        assert self.worst is not None
        return max(abs(self._spent + self.worst.cost), LEAST_SIZE * self._unit)

    def _effects(self, regions: Sequence[Vertices]) -> tuple[Array, Array]:
        """Masks of the regions' directions that can raise the plan's cost, and can lower it."""
        directions = directions_of(regions)
        return effects(
            self._limit @ directions, self._offset @ directions, self._program.rows.equal
        )

    def _harmful(self) -> Iterator[tuple[Vertices, Array]]:
        """Each region, with a mask of its directions that cannot lower the plan's cost."""
        _, lowers = self._effects(self._regions)
        return zip(self._regions, by_region(~lowers, self._regions), strict=True)

    def _vertex_count(self) -> float:
        return math.prod(region.vertex_count(harmful) for region, harmful in self._harmful())

    def _listed(self, most: int) -> Iterable[Array] | None:
        """The cases at all vertices that can be worst, or None if there are more than `most`."""
        lists = []
        for region, harmful in self._harmful():
            if (points := region.listed(most, harmful)) is None:
                return None
            lists.append(points)
        if math.prod(map(len, lists)) > most:
            return None
        return (np.concatenate([*parts, [1]]) for parts in itertools.product(*lists))

    def _costlier(self, settings: Settings) -> tuple[Array | None, float]:
        """A case that may cost more than `worst` or be infeasible, and a bound on any case's cost.

        The case is None if the MIP finds none, and the bound is infinite if it proves none.

        By Farkas's lemma, no recourse within a cost threshold exists in a case exactly if some
        multipliers of the rows, with a weight on the cost, certify that. The MIP maximises such a
        certificate over the cases. A certificate can be scaled down, so any bound on its slopes
        cuts none off, and no big-M is guessed. Columns with a prohibitive cost are fixed at their
        cheapest bound and huge limits are reduced, which can only make the recourse cost more.
        """
        assert self.worst is not None
        directions, center = directions_of(self._regions), center_of(self._regions)
        capped, margin = (
            CappedProgram.of(self._program, self._objective_unit),
            PRECISION / 2 * self._total,
        )
        unit = max(self._objective_unit, np.abs(self._offset @ directions).max() / CAP, margin)
        restricted, threshold = capped.restricted(), self.worst.cost + margin
        cost, offset = self._program.cost / unit, self._offset / unit
        constant = (
            offset @ center + cost[capped.capped_columns] @ capped.cheapest - threshold / unit
        )
        cost[capped.capped_columns] = 0
        kept, limit = self._ordinary_limits(center, directions)
        rows, shifts = restricted.rows[kept], limit @ directions
        is_restricted = capped.capped_columns.size or (limit != self._limit[kept]).nnz
        if is_exact := self._steepest is not None and not is_restricted:
            reach = abs(directions).T @ np.append(self._steepest, 0) / unit
        else:
            reach = abs(shifts).sum(axis=0) * max(np.abs(cost).max(), 1)
            reach += np.abs(offset @ directions)
        # The value of the Farkas certificate is divided by `size`. Unless the caller has given
        # proven bounds on the cost's slopes (`is_exact`), `size` is at most the largest effect of
        # one direction, so that an infeasibility is detected relative to the data's range even if
        # the plan's total cost is huge.
        size = min(self._total / unit, math.inf if is_exact else reach.max())

        multipliers = cp.Variable(len(rows), bounds=[np.where(rows.equal, -np.inf, 0), np.inf])
        weight = cp.Variable(bounds=[1.0 * is_exact, 1])
        at_lower, at_upper = (
            cp.Variable(restricted.size, bounds=[0, np.where(np.isfinite(b), np.inf, 0)])
            for b in (restricted.lower, restricted.upper)
        )
        slope = weight * (offset @ directions) - shifts.T @ multipliers
        raises, lowers = effects(shifts, offset @ directions, rows.equal)
        least, most = -reach * lowers, reach * raises
        constraints = [
            weight * cost + rows.matrix.T @ multipliers == at_lower - at_upper,
            slope >= least,
            slope <= most,
        ]
        proof = weight * constant - (limit @ center) @ multipliers
        proof += _finite(restricted.lower) @ at_lower - _finite(restricted.upper) @ at_upper
        points: list[cp.Expression] = []
        for region, part in zip(
            self._regions, by_region(np.arange(len(reach)), self._regions), strict=True
        ):
            point: cp.Expression = cp.Constant(region.center)
            if part.size:
                point, (gain, inside) = region.greatest(slope[part], least[part], most[part])
                proof, constraints = proof + gain, constraints + inside
            points.append(point)
        problem = cp.Problem(cp.Maximize(1 + proof / size), constraints)
        result = solve_problem(problem, None, replace(settings, gap=PRECISION))

        case = (
            np.concatenate([*(point.value for point in points), [1]]) if result.has_plan else None
        )
        # A binary that is off by the solver's tolerance changes the objective by that tolerance
        # times its slope's bound (`reach`). If that exceeds `size`, the MIP's bound proves nothing.
        if result.bound is None or PRECISION * reach.max() > size:
            return case, math.inf
        if is_exact:
            return case, threshold + (result.bound - 1) * size * unit
        return case, threshold if result.bound <= 1 + 2 * PRECISION else math.inf

    def _ordinary_limits(
        self, center: Array, directions: sp.csr_array
    ) -> tuple[Array, sp.csr_array]:
        """The indices of the rows with a finite limit, and their limits as a map of the data.

        A huge limit that stands for "unlimited" is scaled down to `PROHIBITIVE` times the largest
        row activity seen so far.
        """
        kept = np.flatnonzero(np.isfinite(self._limit @ center))
        limit, enough = self._limit[kept], PROHIBITIVE * max(self._largest, 1)
        base, shifts = limit @ center, limit @ directions
        lowest, highest = base + shifts.minimum(0).sum(axis=1), base + shifts.maximum(0).sum(axis=1)
        shrinks = ~self._program.rows.equal[kept] & (lowest >= 0) & (highest > enough)
        factor = np.where(shrinks, enough / np.maximum(highest, enough), 1)
        return kept, sp.csr_array(sp.diags_array(factor) @ limit)


def effects(shifts: sp.csr_array, offsets: Array, equal: Array) -> tuple[Array, Array]:
    """Two masks over the directions: those that can raise the recourse cost, and that can lower it.

    Each direction changes the rows' limits by a column of `shifts`, and the objective by an entry
    of `offsets`. One that only tightens inequalities cannot lower the cost, and one that only
    loosens them cannot raise it. One that moves an equality can do both.
    """
    either = abs(shifts[equal]).sum(axis=0) > 0
    raises = either | (shifts.minimum(0).sum(axis=0) < 0) | (offsets > 0)
    return raises, either | (shifts.maximum(0).sum(axis=0) > 0) | (offsets < 0)


def _finite(bounds: Array) -> Array:
    return np.where(np.isfinite(bounds), bounds, 0)

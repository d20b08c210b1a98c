"""The adversary of column-and-constraint generation: the case in which a plan costs most."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.ccg.vertices import Vertices, by_region, center_of, directions_of
from robustsc.decomposition.cost_caps import CAP, STEP, CappedProgram, least_money, ordinary_size
from robustsc.decomposition.two_stage import Recourse
from robustsc.solvers.backends.highs import Highs
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import PRECISION, PROHIBITIVE
from robustsc.solvers.dispatch import solve_problem

# So many vertices are solved one by one: in place of a search, and where that proves nothing.
_FEW, _MANY = 200, 20_000


@dataclass(frozen=True)
class CaseValue:
    """A plan's recourse in one case. Its `cost` is infinite if there is none.

    Attributes
    ----------
    money
        The unit in which it pays no capped cost.
    point
        The recourse's own columns.
    """

    case: Array
    cost: float
    money: float
    point: Array


class RecourseCosts:
    """The true cost of the recourse, by one model for each unit of money that is needed."""

    def __init__(self, recourse: Recourse) -> None:
        self.recourse, own = recourse, recourse.program
        self._least_money = least_money(ordinary_size(own.cost), own)
        self._models: dict[float, tuple[CappedProgram, Highs]] = {}

    def of(
        self, case: Array, limit: sp.csr_array, offset: Array, settings: Settings
    ) -> CaseValue | None:
        """`limit` and `offset` are the recourse's at the plan. None if no solve came to an end."""
        own, money, ceiling = self.recourse.program, self._least_money, limit @ case
        rows, floor = np.arange(len(own.rows)), np.where(own.rows.equal, ceiling, -np.inf)
        while settings.seconds_left:
            if money not in self._models:
                capped = CappedProgram.of(own, money)
                self._models[money] = capped, Highs(capped.program)
            capped, model = self._models[money]
            model.set_row_bounds(rows, floor, ceiling)
            found = model.solve(settings)
            if found.status == "infeasible":
                return CaseValue(case, math.inf, money, np.zeros(own.size))
            if found.status == "solved" and found.x is not None and not capped.is_paid_by(found.x):
                y = capped.without_noise(found.x)
                return CaseValue(case, float(own.cost @ y + offset @ case), money, y)
            if found.status == "stopped":
                # A solver that was left behind may still be at work on the model.
                del self._models[money]
            if found.status == "stopped" or not capped.cut.size:
                break
            money *= STEP
        return None


class Adversary:
    """The search for one plan's worst case.

    Parameters
    ----------
    spent, unit
        The plan's own cost, and an ordinary amount of money.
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
        self._costs, self._own, self._steepest = costs, costs.recourse.program, steepest
        self._limit, self._offset = costs.recourse.limit_at(x), costs.recourse.offset_at(x)
        self._spent, self._unit = spent, unit
        self.worst: CaseValue | None = None
        # The largest unit of money, and the largest terms of a row, that any case has needed.
        self._money, self._largest, self._sizes = 0.0, 0.0, abs(self._own.rows.matrix)
        raises, _ = self._effects(regions)
        self._regions = [
            region.without(~own)
            for region, own in zip(regions, by_region(raises, regions), strict=True)
        ]

    def value(self, cases: Iterable[Array], settings: Settings) -> bool:
        """Value the plan in each case. False if that ends early, as where one has no recourse."""
        for case in cases:
            if (found := self._costs.of(case, self._limit, self._offset, settings)) is None:
                return False
            self._money = max(self._money, found.money)
            self._largest = (self._sizes @ np.abs(found.point)).max(initial=self._largest)
            if self.worst is None or found.cost > self.worst.cost + 1e-10 * self._total:
                self.worst = found
            if found.cost == math.inf:
                return False
        return True

    def prove(self, known: Sequence[Array], to_beat: float, settings: Settings) -> bool:
        """Whether `worst` is now proven worst, and has a recourse.

        The search may give up on a plan once it is known to cost more than `to_beat` in all.
        """
        if not self.value(known, settings):
            return False
        if (vertices := self._listed(_FEW)) is not None:
            return self.value(vertices, settings)
        while settings.seconds_left:
            assert self.worst is not None
            before = self.worst.cost, self._money
            case, ceiling = self._costlier(settings)
            if case is not None and not self.value([case], settings):
                return False
            if ceiling <= self.worst.cost + 3 * PRECISION * self._total:
                return True
            if (self.worst.cost, self._money) == before:
                vertices = self._listed(_MANY) if settings.seconds_left else None
                return vertices is not None and self.value(vertices, settings)
            if self.worst.cost > before[0] and self._spent + self.worst.cost > to_beat:
                break
        return False

    @property
    def _total(self) -> float:
        """The size of the plan's value, which tolerances are shares of."""
        assert self.worst is not None
        return max(abs(self._spent + self.worst.cost), 1e-3 * self._unit)

    def _effects(self, regions: Sequence[Vertices]) -> tuple[Array, Array]:
        """The directions that can raise the cost, and those that can lower it."""
        directions = directions_of(regions)
        return effects(self._limit @ directions, self._offset @ directions, self._own.rows.equal)

    def _listed(self, most: int) -> Iterable[Array] | None:
        _, lowers = self._effects(self._regions)
        lists = []
        for region, own in zip(self._regions, by_region(lowers, self._regions), strict=True):
            if (points := region.listed(most, ~own)) is None:
                return None
            lists.append(points)
        if math.prod(map(len, lists)) > most:
            return None
        return (np.concatenate([*parts, [1]]) for parts in itertools.product(*lists))

    def _costlier(self, settings: Settings) -> tuple[Array | None, float]:
        """A case that may cost more than `worst` or be infeasible, and a bound on any case's cost.

        By Farkas's lemma there is one if some multipliers, with a weight on the cost, prove it.
        Such a proof can be scaled, so any bound on its slopes cuts none off: no big-M is guessed.
        The recourse is restricted to ordinary costs and limits, which can only make it cost more.
        """
        assert self.worst is not None
        directions, center = directions_of(self._regions), center_of(self._regions)
        capped, margin = CappedProgram.of(self._own, self._money), PRECISION / 2 * self._total
        money = max(self._money, np.abs(self._offset @ directions).max() / CAP, margin)
        own, threshold = capped.restricted(), self.worst.cost + margin
        cost, offset = self._own.cost / money, self._offset / money
        constant = offset @ center + cost[capped.cut] @ capped.cheapest - threshold / money
        cost[capped.cut] = 0
        kept, limit = self._ordinary_limits(center, directions)
        rows, shifts = own.rows[kept], limit @ directions
        is_restricted = capped.cut.size or (limit != self._limit[kept]).nnz
        if is_exact := self._steepest is not None and not is_restricted:
            reach = abs(directions).T @ np.append(self._steepest, 0) / money
        else:
            reach = abs(shifts).sum(axis=0) * max(np.abs(cost).max(), 1)
            reach += np.abs(offset @ directions)
        # A shortfall is to be noticed at its share of the data's swing, however large the value.
        size = min(self._total / money, math.inf if is_exact else reach.max())

        multipliers = cp.Variable(len(rows), bounds=[np.where(rows.equal, -np.inf, 0), np.inf])
        weight = cp.Variable(bounds=[1.0 * is_exact, 1])
        at_lower, at_upper = (
            cp.Variable(own.size, bounds=[0, np.where(np.isfinite(b), np.inf, 0)])
            for b in (own.lower, own.upper)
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
        proof += _finite(own.lower) @ at_lower - _finite(own.upper) @ at_upper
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
        found = solve_problem(problem, None, replace(settings, gap=PRECISION))

        case = np.concatenate([*(point.value for point in points), [1]]) if found.has_plan else None
        # An integer's tolerance times its reach must be far less than the value.
        if found.bound is None or PRECISION * reach.max() > size:
            return case, math.inf
        if is_exact:
            return case, threshold + (found.bound - 1) * size * money
        return case, threshold if found.bound <= 1 + 2 * PRECISION else math.inf

    def _ordinary_limits(
        self, center: Array, directions: sp.csr_array
    ) -> tuple[Array, sp.csr_array]:
        """The rows that have a limit, and those limits with the "unlimited" ones shrunk."""
        kept = np.flatnonzero(np.isfinite(self._limit @ center))
        limit, enough = self._limit[kept], PROHIBITIVE * max(self._largest, 1)
        base, shifts = limit @ center, limit @ directions
        lowest, highest = base + shifts.minimum(0).sum(axis=1), base + shifts.maximum(0).sum(axis=1)
        shrinks = ~self._own.rows.equal[kept] & (lowest >= 0) & (highest > enough)
        factor = np.where(shrinks, enough / np.maximum(highest, enough), 1)
        return kept, sp.csr_array(sp.diags_array(factor) @ limit)


def effects(shifts: sp.csr_array, offsets: Array, equal: Array) -> tuple[Array, Array]:
    """Which changes of the rows' limits and the offset can raise a cost, and which can lower it.

    One that only ever tightens inequalities cannot lower the cost, and the reverse.
    """
    either = abs(shifts[equal]).sum(axis=0) > 0
    raises = either | (shifts.minimum(0).sum(axis=0) < 0) | (offsets > 0)
    return raises, either | (shifts.maximum(0).sum(axis=0) > 0) | (offsets < 0)


def _finite(bounds: Array) -> Array:
    return np.where(np.isfinite(bounds), bounds, 0)

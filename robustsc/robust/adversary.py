"""The outcomes in which a plan's second stage costs most: by local search, and then by proof."""

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.balancing import balanced
from robustsc.decomposition.capping import usual
from robustsc.decomposition.costliest import Costs, WorstCaseSearch
from robustsc.decomposition.generation import with_certain_bounds
from robustsc.decomposition.stages import FirstStage, Recourse
from robustsc.robust.corners import Corners
from robustsc.robust.recourse import SecondStage, linear_program
from robustsc.solvers.curves import Rows
from robustsc.solvers.cvxpy_bridge.biaffine import Biaffine
from robustsc.solvers.cvxpy_bridge.columns import looked_up
from robustsc.solvers.cvxpy_bridge.parametric import Entries
from robustsc.solvers.highs import Highs
from robustsc.solvers.program import Settings

# Local search takes at most so many steps from each start.
_STEPS = 10


class Adversary:
    """For one second stage, whose first stage has `width` columns.

    Attributes
    ----------
    unit
        An ordinary amount of money.
    """

    def __init__(self, stage: SecondStage, corners: Corners, width: int) -> None:
        self._corners = corners
        first = FirstStage(cp.Problem(cp.Minimize(0)), [cp.Variable(width)])
        recourse = _as_recourse(stage, width, corners.bounded.center.shape[1])
        first, recourse = balanced(first, recourse, corners.vertices[:1])
        self._units, self._recourse = first.units, with_certain_bounds(recourse)
        self._costs, self.unit = Costs(self._recourse), usual(recourse.program.cost)

    def climb(self, x: Array, starts: list[Array], settings: Settings) -> tuple[Array, Array]:
        """For each event, a high cost and its outcome. Neither is proven.

        The cost is convex, so the vertex that is worst by its slope is no better (Konno, 1976).
        """
        recourse, region = self._recourse, self._corners.bounded
        limit, offset = recourse.limit_at(x / self._units), recourse.offset_at(x / self._units)
        own, rows = recourse.program, np.arange(limit.shape[0])
        model = Highs(replace(own, cost=own.cost / self.unit))
        event, points = np.repeat(np.arange(len(starts)), list(map(len, starts))), np.vstack(starts)
        highest, worst = np.full(len(starts), -np.inf), np.array([each[-1] for each in starts])
        seen = set()
        for _ in range(_STEPS):
            slopes, events = [], []
            for e, point in zip(event, points, strict=True):
                if (key := (e, point.tobytes())) in seen or not settings.seconds_left:
                    continue
                seen.add(key)
                ceiling = limit @ (case := np.append(point, 1))
                model.set_row_bounds(rows, np.where(own.rows.equal, ceiling, -np.inf), ceiling)
                found = model.solve(settings)
                cost = math.inf if found.status == "infeasible" else -math.inf
                if found.status == "stopped":
                    return highest, worst
                if found.x is not None and found.row_duals is not None:
                    cost = own.cost @ found.x + offset @ case
                    slopes.append((offset - self.unit * found.row_duals @ limit)[:-1])
                    events.append(e)
                if cost > highest[e]:
                    highest[e], worst[e] = cost, point
            if not events or not region.width:
                break
            event = np.array(events)
            z = region.maximizers(np.array(slopes) @ region.directions, event)
            points = region.center[event] + z @ region.directions.T
        return highest, worst

    def prove(
        self, x: Array, event: int, start: Array, spent: float, settings: Settings
    ) -> tuple[float, Array]:
        """The greatest cost in an event, which is infinite unless it is proven, and its outcome.

        Tolerances are shares of that cost plus `spent`.
        """
        vertices = [self._corners.vertices[event]]
        search = WorstCaseSearch(self._costs, vertices, x / self._units, spent, self.unit, None)
        is_proven = search.prove([np.append(start, 1)], math.inf, settings)
        if search.worst is None:
            return math.inf, start
        return search.worst.cost if is_proven else math.inf, search.worst.case[:-1]


def _as_recourse(stage: SecondStage, width: int, size: int) -> Recourse:
    """In a `Recourse`, the number one comes after the `size` data."""

    def split(terms: Biaffine) -> tuple[sp.csr_array, Biaffine, sp.csr_array]:
        """The terms in the stage's own columns, in the first stage's, and in neither."""
        place = looked_up(terms.column, stage.columns)
        own, alone = terms.where(place >= 0), terms.where(terms.column == 0)
        shape = terms.size, len(stage.columns)
        matrix = sp.csr_array((own.value, (own.row, place[place >= 0])), shape)
        linked = terms.where((place < 0) & (terms.column > 0))
        return matrix, linked, by_data(alone, alone.row, terms.size)

    def by_data(terms: Biaffine, row: Array, count: int) -> sp.csr_array:
        places = row, (terms.datum - 1) % (size + 1)
        return sp.csr_array((terms.value, places), (count, size + 1))

    (matrix, links, constant), (cost, carried, offset) = (
        split(each.merged()) for each in (stage.rows, stage.cost)
    )
    rows, count = Rows(matrix, np.zeros(stage.rows.size), stage.is_equal), len(links.row)
    return Recourse(
        linear_program(cost.toarray().ravel(), rows),
        -constant,
        Entries(links.row, links.column, by_data(links, np.arange(count), count)),
        sp.csr_array(cost.T @ sp.eye_array(1, size + 1, k=size)),
        by_data(carried, carried.column, width),
        offset,
        {},
    )

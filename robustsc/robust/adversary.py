"""The outcomes in which a plan's second stage costs most: by local search, and then by proof.

A region as vertices and rays, which is where a convex cost is greatest.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.ccg.adversary import Adversary, RecourseCosts
from robustsc.decomposition.ccg.master import with_certain_bounds
from robustsc.decomposition.ccg.vertices import Vertices, center_of, directions_of
from robustsc.decomposition.cost_caps import ordinary_size
from robustsc.decomposition.equilibration import Equilibration
from robustsc.decomposition.two_stage import FirstStage, Recourse
from robustsc.robust.regions import Region
from robustsc.robust.second_stage import SecondStage, sides_of
from robustsc.robust.uncertainty import Uncertainty
from robustsc.sets import Polyhedron
from robustsc.solvers.backends.highs import Highs
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.biaffine import Biaffine, looked_up
from robustsc.solvers.cvxpy_bridge.expressions import NotUnderstoodError
from robustsc.solvers.cvxpy_bridge.parametric import Entries

# Local search takes at most so many steps from each start.
_STEPS = 10


@dataclass(frozen=True)
class VerticesAndRays:
    """In each event, the data are a point of `bounded` plus any multiples of `rays`.

    Attributes
    ----------
    vertices
        Those of `bounded`, for each event.
    """

    bounded: Region
    vertices: list[Vertices]
    rays: Array

    @classmethod
    def of(cls, uncertainty: Uncertainty, is_used: Array) -> Self:
        """Only the coordinates `is_used` of z vary. The others are zero."""
        region = uncertainty.region
        directions = sp.csr_array(region.directions @ sp.diags_array(1.0 * is_used))
        lifts = abs(directions[uncertainty.is_lifted]).sum(axis=0) > 0
        moves = abs(directions[~uncertainty.is_lifted]).sum(axis=0) > 0
        is_coupled, is_alone = is_used & region.is_coupled, moves & ~region.is_coupled
        sides = sides_of(region, is_coupled)
        if (lifts & is_coupled).any():
            raise NotUnderstoodError(
                'method="exact" takes a Wasserstein ball in the 1-norm, or mean absolute '
                'deviations of single entries, on a box or with no support. Use method="affine"'
            )
        # A lifted variable has a price, so it is never worth raising on its own.
        ends = np.where(is_alone, [region.lower, region.upper], 0)
        down, up = (np.isinf(end).any(axis=0) for end in ends)
        rays = sp.hstack([-directions[:, down], directions[:, up]]).toarray().T
        lower = np.where(np.isfinite(ends[0]), ends[0], np.nan_to_num(ends[1], posinf=0))
        upper = np.where(np.isfinite(ends[1]), ends[1], lower)

        # An entry that pays for moving rises or falls, but does not do both.
        once = 1.0 * (abs(directions[~uncertainty.is_lifted]) @ sp.diags_array(1.0 * lifts) > 0)
        once = sp.vstack([sp.eye_array(region.width), once], format="csr")
        joint, found = _joint(sides, directions[:, is_coupled]), []
        for center, low, step in zip(region.center, lower, upper - lower, strict=True):
            center, steps = center + directions @ low, directions @ sp.diags_array(step)
            matrix = once[:, step > 0]
            matrix = matrix[matrix.sum(axis=1) > 0]
            box = Vertices(
                center, steps[:, step > 0], matrix, np.ones(matrix.shape[0]), True, center
            )
            found.append(box if joint is None else _sum(box, joint))
        lower, upper = np.where(region.is_coupled, [region.lower, region.upper], [lower, upper])
        return cls(replace(region, directions=directions, lower=lower, upper=upper), found, rays)


class EventAdversary:
    """For one second stage, whose first stage has `width` columns.

    Attributes
    ----------
    unit
        An ordinary amount of money.
    """

    def __init__(self, stage: SecondStage, corners: VerticesAndRays, width: int) -> None:
        self._corners = corners
        first = FirstStage(cp.Problem(cp.Minimize(0)), [cp.Variable(width)])
        recourse = _as_recourse(stage, width, corners.bounded.center.shape[1])
        units = Equilibration.over_set(
            first, recourse, center_of(corners.vertices[:1]), directions_of(corners.vertices[:1])
        )
        recourse = units.recourse(recourse)
        self._units, self._recourse = units.plan_columns, with_certain_bounds(recourse)
        self._costs, self.unit = RecourseCosts(self._recourse), ordinary_size(recourse.program.cost)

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
        search = Adversary(self._costs, vertices, x / self._units, spent, self.unit, None)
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
        Program.linear(cost.toarray().ravel(), rows),
        -constant,
        Entries(links.row, links.column, by_data(links, np.arange(count), count)),
        sp.csr_array(cost.T @ sp.eye_array(1, size + 1, k=size)),
        by_data(carried, carried.column, width),
        offset,
        {},
    )


def _joint(sides: Rows, directions: sp.csr_array) -> Vertices | None:
    """The coordinates that have more than their bounds."""
    if not (width := directions.shape[1]):
        return None
    matrix = sp.vstack([sides.matrix, -sides.matrix[sides.equal]]).toarray()
    polyhedron = Polyhedron(matrix, np.append(sides.limit, -sides.limit[sides.equal]))
    try:
        found = Vertices.of(polyhedron, (width,)).as_binary()
    except ValueError as error:
        raise NotUnderstoodError(
            'with method="exact", a set must be bounded unless it is a box. Use method="affine"'
        ) from error
    return replace(
        found,
        center=directions @ found.center,
        directions=sp.csr_array(directions @ found.directions),
        start=directions @ found.start,
    )


def _sum(box: Vertices, joint: Vertices) -> Vertices:
    if not joint.is_binary:
        floors = sp.vstack([box.matrix, -sp.eye_array(box.width)], format="csr")
        box = replace(box, matrix=floors, limit=np.append(box.limit, np.zeros(box.width)))
    return Vertices(
        box.center + joint.center,
        sp.hstack([box.directions, joint.directions], format="csr"),
        sp.csr_array(sp.block_diag([box.matrix, joint.matrix], format="csr")),
        np.append(box.limit, joint.limit),
        joint.is_binary,
        box.start + joint.start,
    )

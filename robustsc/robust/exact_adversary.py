"""The adversarial subproblem: the outcomes in which a plan's second stage costs most.

Local search finds expensive outcomes quickly, and an exact search then proves the worst one. The
second stage's cost is convex in the data, so both work on the vertices and rays of the uncertainty
region. Each event (a sample of a Wasserstein ball, or else the only one) is searched separately.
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
from robustsc.robust.second_stage import SecondStage, linear_constraints_of
from robustsc.robust.uncertainty import Uncertainty
from robustsc.sets import Polyhedron
from robustsc.solvers.backends.highs import Highs
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.biaffine import Biaffine, looked_up
from robustsc.solvers.cvxpy_bridge.expressions import NotUnderstoodError
from robustsc.solvers.cvxpy_bridge.parametric import Entries

# Local search moves from vertex to vertex for at most this many steps from each starting outcome.
_MOST_LOCAL_SEARCH_STEPS = 10


@dataclass(frozen=True)
class VerticesAndRays:
    """The uncertainty region as a bounded part plus the directions in which it is unbounded.

    In each event (a sample of a Wasserstein ball, or else the only one), the data are a point of
    `bounded` plus any nonnegative multiples of `rays`.

    Attributes
    ----------
    vertices
        The vertices of `bounded`, for each event.
    """

    bounded: Region
    vertices: list[Vertices]
    rays: Array

    @classmethod
    def of(cls, uncertainty: Uncertainty, is_used: Array) -> Self:
        """Decompose the region of `uncertainty`, whose coordinates are called z.

        Only the coordinates marked in `is_used` vary. The others are zero.
        """
        region = uncertainty.region
        directions = sp.csr_array(region.directions @ sp.diags_array(1.0 * is_used))
        moves_lifted = abs(directions[uncertainty.is_lifted]).sum(axis=0) > 0
        moves_entry = abs(directions[~uncertainty.is_lifted]).sum(axis=0) > 0
        is_coupled, is_alone = is_used & region.is_coupled, moves_entry & ~region.is_coupled
        sides = linear_constraints_of(region, is_coupled)
        if (moves_lifted & is_coupled).any():
            raise NotUnderstoodError(
                'method="exact" takes a Wasserstein ball in the 1-norm, or mean absolute '
                'deviations of single entries, on a box or with no support. Use method="affine"'
            )
        # A coordinate that moves only a lifted variable (a distance or a deviation) is fixed at
        # zero. The cost penalises that variable, so the adversary never raises it on its own.
        ends = np.where(is_alone, [region.lower, region.upper], 0)
        down, up = (np.isinf(end).any(axis=0) for end in ends)
        rays = sp.hstack([-directions[:, down], directions[:, up]]).toarray().T
        lower = np.where(np.isfinite(ends[0]), ends[0], np.nan_to_num(ends[1], posinf=0))
        upper = np.where(np.isfinite(ends[1]), ends[1], lower)

        # An uncertain number's rise and fall may be two coordinates that both add to its distance
        # or deviation, which the cost penalises. Using both at once only adds to that penalty, so a
        # vertex may use at most one of them.
        at_most_one = 1.0 * (
            abs(directions[~uncertainty.is_lifted]) @ sp.diags_array(1.0 * moves_lifted) > 0
        )
        at_most_one = sp.vstack([sp.eye_array(region.width), at_most_one], format="csr")
        coupled, vertices = _coupled_vertices(sides, directions[:, is_coupled]), []
        for center, low, step in zip(region.center, lower, upper - lower, strict=True):
            center, steps = center + directions @ low, directions @ sp.diags_array(step)
            matrix = at_most_one[:, step > 0]
            matrix = matrix[matrix.sum(axis=1) > 0]
            box = Vertices(
                center, steps[:, step > 0], matrix, np.ones(matrix.shape[0]), True, center
            )
            vertices.append(box if coupled is None else _minkowski_sum(box, coupled))
        lower, upper = np.where(region.is_coupled, [region.lower, region.upper], [lower, upper])
        return cls(replace(region, directions=directions, lower=lower, upper=upper), vertices, rays)


class EventAdversary:
    """The search for the outcome in which one second stage costs most.

    Each event (a sample of a Wasserstein ball, or else the only one) is searched separately.
    `width` is the number of columns of the first stage.

    Attributes
    ----------
    unit
        The objective unit: a typical size of the second stage's scaled cost coefficients.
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

    def local_search(
        self, x: Array, starts: list[Array], settings: Settings
    ) -> tuple[Array, Array]:
        """Local search for expensive outcomes of the first stage `x`, from each event's `starts`.

        An event is a sample of a Wasserstein ball, or else the only one. Each step solves the
        second stage and moves to the vertex that maximises the linearised cost. The cost is convex
        in the data, so that vertex costs at least as much (Konno, 1976). Returns the highest cost
        found in each event and the outcome that gives it. Neither is proven to be the worst.
        """
        recourse, region = self._recourse, self._corners.bounded
        limit, offset = recourse.limit_at(x / self._units), recourse.offset_at(x / self._units)
        program, rows = recourse.program, np.arange(limit.shape[0])
        model = Highs(replace(program, cost=program.cost / self.unit))
        event, points = np.repeat(np.arange(len(starts)), list(map(len, starts))), np.vstack(starts)
        highest, worst = np.full(len(starts), -np.inf), np.array([each[-1] for each in starts])
        seen = set()
        for _ in range(_MOST_LOCAL_SEARCH_STEPS):
            slopes, events = [], []
            for e, point in zip(event, points, strict=True):
                if (key := (e, point.tobytes())) in seen or not settings.seconds_left:
                    continue
                seen.add(key)
                right_side = limit @ (case := np.append(point, 1))
                model.set_row_bounds(
                    rows, np.where(program.rows.equal, right_side, -np.inf), right_side
                )
                solution = model.solve(settings)
                cost = math.inf if solution.status == "infeasible" else -math.inf
                if solution.status == "stopped":
                    return highest, worst
                if solution.x is not None and solution.row_duals is not None:
                    cost = program.cost @ solution.x + offset @ case
                    slopes.append((offset - self.unit * solution.row_duals @ limit)[:-1])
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
        """The proven greatest cost of the first stage `x` in one event, and the outcome there.

        `event` is the sample of a Wasserstein ball, or zero without one, and the search begins at
        the outcome `start`. The cost returned is infinite unless the proof is completed. Tolerances
        are relative to that cost plus `spent`, which stands for the rest of the objective.
        """
        vertices = [self._corners.vertices[event]]
        search = Adversary(self._costs, vertices, x / self._units, spent, self.unit, None)
        is_proven = search.prove([np.append(start, 1)], math.inf, settings)
        if search.worst is None:
            return math.inf, start
        return search.worst.cost if is_proven else math.inf, search.worst.case[:-1]


def _as_recourse(stage: SecondStage, width: int, size: int) -> Recourse:
    """The second stage as a `Recourse`, for `width` first-stage columns and `size` data.

    A `Biaffine` numbers the constant one before the data, whereas a `Recourse` puts it after them.
    """

    def split(terms: Biaffine) -> tuple[sp.csr_array, Biaffine, sp.csr_array]:
        """The terms in second-stage columns, in first-stage columns, and in no column."""
        place = looked_up(terms.column, stage.columns)
        second_stage, constants = terms.where(place >= 0), terms.where(terms.column == 0)
        shape = terms.size, len(stage.columns)
        matrix = sp.csr_array((second_stage.value, (second_stage.row, place[place >= 0])), shape)
        linked = terms.where((place < 0) & (terms.column > 0))
        return matrix, linked, by_data(constants, constants.row, terms.size)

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


def _coupled_vertices(sides: Rows, directions: sp.csr_array) -> Vertices | None:
    """The vertices of the coordinates that the rows `sides` couple, mapped to the data.

    Returns None if every coordinate is limited by its bounds alone.
    """
    if not (width := directions.shape[1]):
        return None
    matrix = sp.vstack([sides.matrix, -sides.matrix[sides.equal]]).toarray()
    polyhedron = Polyhedron(matrix, np.append(sides.limit, -sides.limit[sides.equal]))
    try:
        vertices = Vertices.of(polyhedron, (width,)).as_binary()
    except ValueError as error:
        raise NotUnderstoodError(
            'with method="exact", a set must be bounded unless it is a box. Use method="affine"'
        ) from error
    return replace(
        vertices,
        center=directions @ vertices.center,
        directions=sp.csr_array(directions @ vertices.directions),
        start=directions @ vertices.start,
    )


def _minkowski_sum(box: Vertices, coupled: Vertices) -> Vertices:
    """The set of all sums of a point of `box` and a point of `coupled`."""
    if not coupled.is_binary:
        floors = sp.vstack([box.matrix, -sp.eye_array(box.width)], format="csr")
        box = replace(box, matrix=floors, limit=np.append(box.limit, np.zeros(box.width)))
    return Vertices(
        box.center + coupled.center,
        sp.hstack([box.directions, coupled.directions], format="csr"),
        sp.csr_array(sp.block_diag([box.matrix, coupled.matrix], format="csr")),
        np.append(box.limit, coupled.limit),
        coupled.is_binary,
        box.start + coupled.start,
    )

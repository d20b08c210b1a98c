"""Removes uncertainty from the recourse's cost coefficients by LP duality.

The cost is bilinear in the recourse and in the coordinates z of a convex set, so max and min can be
exchanged. Then max {g·z : P z ≤ b, z ≥ 0} = min {b·μ : P'μ ≥ g, μ ≥ 0}, where g is the cost's slope
in z, and the multipliers μ become columns of the recourse.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.ccg.vertices import Vertices, center_of, directions_of
from robustsc.decomposition.two_stage import Recourse
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.cvxpy_bridge.parametric import Entries
from robustsc.solvers.dispatch import choose_solvers


class UncertainCosts:
    """An equivalent worst-case problem in which the recourse's cost coefficients are certain.

    Attributes
    ----------
    is_priced
        Whether each region (uncertainty set) moves the costs of the recourse's own columns.
    recourse
        The recourse with those regions dualised into it.
    regions
        The regions, with each dualised one reduced to its centre.
    """

    def __init__(self, recourse: Recourse, regions: Sequence[Vertices]) -> None:
        owner = np.repeat(np.arange(len(regions)), [len(each.center) for each in regions])

        def moved_by(data_map: sp.csr_array) -> Array:
            return np.bincount(owner, abs(data_map).sum(axis=0)[:-1], len(regions)) > 0

        self.is_priced = moved_by(recourse.cost)
        self.recourse, self.regions = recourse, list(regions)
        if not self.is_priced.any() or recourse.program.curves:
            self.is_priced[:] = False
            return
        in_rows = moved_by(recourse.limit) | moved_by(recourse.technology.values)
        if (self.is_priced & in_rows).any():
            raise ValueError(
                "for a worst case, a parameter in the recourse's own costs may not also be in its "
                "constraints"
            )
        pairs = list(zip(regions, self.is_priced, strict=True))
        self.regions = [_center(each) if priced else each for each, priced in pairs]
        moving = [each if priced else _center(each) for each, priced in pairs]
        self._directions = directions_of(moving)
        self.recourse = _dualised(recourse, moving)

    def completed(self, case: Array, x: Array, settings: Settings) -> Array:
        """`case` with the worst cost coefficients for the plan `x` filled in.

        The uncertain costs were dualised into extra rows at the end of the recourse, and the duals
        of those rows are the worst case's coordinates z in the uncertainty sets. The entries are
        NaN if the solve gives no duals.
        """
        if not self.is_priced.any():
            return case
        dualised, limit = self.recourse.program, self.recourse.limit_at(x) @ np.append(case, 1)
        program = replace(dualised, rows=replace(dualised.rows, limit=limit))
        duals = choose_solvers(program).run(program, settings).row_duals
        if duals is None:
            return np.where(abs(self._directions).sum(axis=1)[:-1] > 0, np.nan, case)
        z = duals[len(limit) - self._directions.shape[1] : len(limit)]
        return case + (self._directions @ z)[:-1]


def _center(region: Vertices) -> Vertices:
    """The set that holds only the centre of `region`."""
    center = region.center
    return Vertices(
        center, region.directions[:, :0], sp.csr_array((0, 0)), center[:0], True, center
    )


def _dualised(recourse: Recourse, regions: Sequence[Vertices]) -> Recourse:
    """The recourse with the worst case of its costs over `regions` replaced by its LP dual.

    For the sets {z ≥ 0 : P z ≤ b} and the cost's slope g in z, this adds columns μ ≥ 0 with the
    costs b, and the rows P'μ ≥ g.
    """
    original, links, directions = recourse.program, recourse.technology, directions_of(regions)
    sides = sp.csr_array(sp.block_diag([each.matrix for each in regions]))
    cost = np.concatenate([recourse.cost @ center_of(regions), *(each.limit for each in regions)])
    (count, width), size = sides.shape, directions.shape[0]

    def certain(values: Array) -> sp.csr_array:
        return sp.csr_array(sp.csr_array(values[:, None]) @ sp.eye_array(1, size, k=size - 1))

    slopes, first_stage_cost = (
        (recourse.cost @ directions).T,
        sp.coo_array(recourse.first_stage_cost @ directions),
    )
    matrix = sp.block_array([[original.rows.matrix, None], [slopes, -sides.T]], format="csr")
    program = Program.linear(
        cost,
        Rows(
            matrix, np.pad(original.rows.limit, (0, width)), np.pad(original.rows.equal, (0, width))
        ),
        np.pad(original.lower, (0, count)),
        np.pad(original.upper, (0, count), constant_values=np.inf),
        np.pad(original.integer, (0, count)),
        offset=original.offset,
    )
    offsets = (recourse.offset @ directions).toarray().ravel()
    return replace(
        recourse,
        program=program,
        cost=certain(cost),
        limit=sp.vstack([recourse.limit, certain(-offsets)], format="csr"),
        technology=Entries(
            np.append(links.rows, len(original.rows) + first_stage_cost.col),
            np.append(links.columns, first_stage_cost.row),
            sp.vstack([links.values, certain(first_stage_cost.data)], format="csr"),
        ),
    )

"""A region as vertices and rays, which is where a convex cost is greatest."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.vertices import Vertices
from robustsc.robust.recourse import sides_of
from robustsc.robust.regions import Region
from robustsc.robust.uncertainty import Uncertainty
from robustsc.sets import Polyhedron
from robustsc.solvers.curves import Rows
from robustsc.solvers.cvxpy_bridge.expressions import NotUnderstoodError


@dataclass(frozen=True)
class Corners:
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

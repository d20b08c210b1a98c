"""The programs that choose a plan against a set. Their first columns are the first stage's."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.ccg.adversary import effects
from robustsc.decomposition.ccg.vertices import Vertices, by_region, center_of, directions_of
from robustsc.decomposition.two_stage import Recourse
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows

# Affine rules with more coefficients than this take too long to be a fallback.
_MOST_COEFFICIENTS = 100_000


def against_cases(first: Program, recourse: Recourse, cases: Sequence[Array]) -> Program:
    """A relaxation. Its columns are x, the worst recourse cost, and a y for each case."""
    own, count = recourse.program, len(cases)
    shared = [
        sp.block_array(
            [
                [recourse.technology_in(case), None],
                [sp.csr_array((recourse.carried @ case)[None, :]), sp.csr_array(-case[None, -1:])],
            ]
        )
        for case in cases
    ]
    copy = sp.vstack([own.rows.matrix, own.cost[None, :]])
    limits = [np.append(recourse.limit @ case, -recourse.offset @ case) for case in cases]
    rows = Rows(
        sp.hstack([sp.vstack(shared), sp.block_diag([copy] * count)], format="csr"),
        np.concatenate(limits),
        np.tile(np.append(own.rows.equal, False), count),
    )
    width = rows.matrix.shape[1]
    return Program.linear(
        np.concatenate([first.cost, [1], np.zeros(count * own.size)]),
        Rows.stack([first.rows, rows]),
        np.concatenate([first.lower, [-np.inf], np.tile(own.lower, count)]),
        np.concatenate([first.upper, [np.inf], np.tile(own.upper, count)]),
        np.pad(first.integer, (0, width - first.size)),
        offset=first.offset,
    )


def with_affine_rules(
    first: Program, recourse: Recourse, regions: Sequence[Vertices]
) -> Program | None:
    """A restriction, in which y is affine in z (Ben-Tal et al., 2004). None if it is too large.

    It has a copy of the recourse for the centre and for each direction. By duality, a row holds for
    all z ≥ 0 with P z ≤ b if some μ ≥ 0 has P'μ at least its slope, and b·μ at most its slack.
    """
    regions = _less_harmless(recourse, regions)
    steps = directions_of(regions).T
    if steps.shape[0] * recourse.program.size > _MOST_COEFFICIENTS:
        return None
    free = _with_bounds_as_rows(recourse)
    copies = against_cases(first, free, [center_of(regions), *steps.toarray()])
    sides = sp.csr_array(sp.block_diag([region.matrix for region in regions]))
    limit = np.concatenate([region.limit for region in regions])
    binds = (sides.maximum(0).sum(axis=1) > 0) | (limit < 0)
    unequal = np.append(~free.program.rows.equal, True)
    multipliers = sp.kron(
        sp.vstack([sp.csr_array(limit[None, binds]), -sides[binds].T]),
        sp.eye_array(len(unequal), format="csr")[:, unequal],
    )
    count = multipliers.shape[1]
    below_first = sp.vstack([sp.csr_array((len(first.rows), count)), multipliers])
    matrix = sp.hstack([copies.rows.matrix, below_first], format="csr")
    return Program.linear(
        np.pad(copies.cost, (0, count)),
        Rows(matrix, copies.rows.limit, copies.rows.equal),
        np.pad(copies.lower, (0, count)),
        np.pad(copies.upper, (0, count), constant_values=np.inf),
        np.pad(copies.integer, (0, count)),
        offset=copies.offset,
    )


def loosest_plan(first: Program, recourse: Recourse, case: Array) -> Program:
    """As much as can be had of whatever loosens the recourse's rows, at any cost."""
    loosens = recourse.technology_in(case).sum(axis=0) < 0
    return replace(first, cost=-1.0 * (loosens & np.isfinite(first.upper)), offset=0.0)


def _less_harmless(recourse: Recourse, regions: Sequence[Vertices]) -> list[Vertices]:
    """Without the directions that cannot raise the cost of any plan."""
    directions, equal = directions_of(regions), recourse.program.rows.equal
    raises, _ = effects(
        recourse.limit @ directions, (recourse.offset @ directions).toarray().ravel(), equal
    )
    with_plan = sp.vstack([recourse.technology.values, recourse.carried]) @ directions
    harmless = by_region(~raises & (abs(with_plan).sum(axis=0) == 0), regions)
    return [region.without(own) for region, own in zip(regions, harmless, strict=True)]


def _with_bounds_as_rows(recourse: Recourse) -> Recourse:
    own, width = recourse.program, recourse.limit.shape[1]
    identity, ends = sp.eye_array(own.size, format="csr"), np.append(-own.lower, own.upper)
    finite = np.isfinite(ends)
    bounds = Rows.at_most(sp.vstack([-identity, identity], format="csr")[finite], ends[finite])
    constants = sp.csr_array(ends[finite, None]) @ sp.eye_array(1, width, k=width - 1)
    endless = np.full(own.size, np.inf)
    return replace(
        recourse,
        program=replace(own.with_rows(bounds), lower=-endless, upper=endless),
        limit=sp.vstack([recourse.limit, constants], format="csr"),
    )

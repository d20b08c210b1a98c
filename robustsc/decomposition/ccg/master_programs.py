"""The programs that choose a plan in the worst-case search.

In each of them, the first stage's columns come first.
"""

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

# Affine decision rules with more coefficients than this take too long to serve as a heuristic.
_MOST_COEFFICIENTS = 100_000


def against_cases(first: Program, recourse: Recourse, cases: Sequence[Array]) -> Program:
    """The C&CG master over `cases`, which is a relaxation of the robust problem.

    Its columns are x, an epigraph variable for the worst recourse cost, and a y for each case.
    """
    second, count = recourse.program, len(cases)
    shared = [
        sp.block_array(
            [
                [recourse.technology_in(case), None],
                [
                    sp.csr_array((recourse.first_stage_cost @ case)[None, :]),
                    sp.csr_array(-case[None, -1:]),
                ],
            ]
        )
        for case in cases
    ]
    copy = sp.vstack([second.rows.matrix, second.cost[None, :]])
    limits = [np.append(recourse.limit @ case, -recourse.offset @ case) for case in cases]
    rows = Rows(
        sp.hstack([sp.vstack(shared), sp.block_diag([copy] * count)], format="csr"),
        np.concatenate(limits),
        np.tile(np.append(second.rows.equal, False), count),
    )
    width = rows.matrix.shape[1]
    return Program.linear(
        np.concatenate([first.cost, [1], np.zeros(count * second.size)]),
        Rows.stack([first.rows, rows]),
        np.concatenate([first.lower, [-np.inf], np.tile(second.lower, count)]),
        np.concatenate([first.upper, [np.inf], np.tile(second.upper, count)]),
        np.pad(first.integer, (0, width - first.size)),
        offset=first.offset,
    )


def with_affine_rules(
    first: Program, recourse: Recourse, regions: Sequence[Vertices]
) -> Program | None:
    """The restriction in which y is affine in z (Ben-Tal et al., 2004), or None if it is too large.

    Here y is the recourse and z the coordinates of the uncertainty sets, as in `Vertices`. The
    program has a copy of the recourse for the centre and for each direction. By duality, a row
    holds for all z ≥ 0 with P z ≤ b if some μ ≥ 0 has P'μ at least its slope, and b·μ at most its
    slack.
    """
    regions = _without_harmless_directions(recourse, regions)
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
    """A program that maximises the bounded columns that loosen the recourse's rows, at any cost."""
    loosens = recourse.technology_in(case).sum(axis=0) < 0
    return replace(first, cost=-1.0 * (loosens & np.isfinite(first.upper)), offset=0.0)


def _without_harmless_directions(recourse: Recourse, regions: Sequence[Vertices]) -> list[Vertices]:
    """The regions without the directions that cannot raise the cost of any plan."""
    directions, equal = directions_of(regions), recourse.program.rows.equal
    raises, _ = effects(
        recourse.limit @ directions, (recourse.offset @ directions).toarray().ravel(), equal
    )
    with_plan = sp.vstack([recourse.technology.values, recourse.first_stage_cost]) @ directions
    harmless = by_region(~raises & (abs(with_plan).sum(axis=0) == 0), regions)
    return [
        region.without(is_harmless) for region, is_harmless in zip(regions, harmless, strict=True)
    ]


def _with_bounds_as_rows(recourse: Recourse) -> Recourse:
    """The recourse with free columns, and its finite bounds as rows that can be made robust."""
    program, width = recourse.program, recourse.limit.shape[1]
    identity, ends = (
        sp.eye_array(program.size, format="csr"),
        np.append(-program.lower, program.upper),
    )
    finite = np.isfinite(ends)
    bounds = Rows.at_most(sp.vstack([-identity, identity], format="csr")[finite], ends[finite])
    constants = sp.csr_array(ends[finite, None]) @ sp.eye_array(1, width, k=width - 1)
    infinite = np.full(program.size, np.inf)
    return replace(
        recourse,
        program=replace(program.with_rows(bounds), lower=-infinite, upper=infinite),
        limit=sp.vstack([recourse.limit, constants], format="csr"),
    )

"""Rows that hold on a whole region, as rows without data (Ben-Tal, El Ghaoui and Nemirovski, 2009).

Multipliers take the place of the region's rows, and what is left is a maximum over bounds. Each
row pays only for the coordinates that it touches, and equal coefficients share their variables.
"""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.robust.regions import (
    EXPONENTIAL,
    NONNEGATIVE,
    SECOND_ORDER,
    SEMIDEFINITE,
    ZERO,
    Region,
)
from robustsc.solvers.cvxpy_bridge.biaffine import Biaffine, Columns


@dataclass(frozen=True)
class DualRows:
    """The first entries of `constraint` each state one of some `rows`, times one of `signs`."""

    constraint: cp.Constraint
    rows: Array
    signs: Array


def on_region(
    rows: Biaffine, copy: Array, is_equal: Array, region: Region, columns: Columns
) -> tuple[list[DualRows], list[cp.Constraint]]:
    """That each row is at most zero, or zero, for all z in its `copy`. Datum j + 1 is z_j.

    Also returns the cones of the multipliers.
    """
    origin, signs = np.arange(rows.size), np.ones(rows.size)
    if is_equal.any() and not region.has_interior:
        # The set may be thinner than its equalities say, so both sides are stated.
        origin, signs = np.append(origin, origin[is_equal]), np.append(signs, -signs[is_equal])
        rows, copy, is_equal = rows[origin].times(signs), copy[origin], np.zeros(len(origin), bool)
    rows, cones = _with_multipliers(rows.merged(), copy, is_equal, region, columns)
    rows, splits = _over_bounds(rows, copy, is_equal, region, columns)
    stated = []
    if (at_most := rows[np.flatnonzero(~is_equal)]).size:
        stated.append(
            DualRows(columns.expression(at_most) <= 0, origin[~is_equal], signs[~is_equal])
        )
    if (zero := Biaffine.stack([rows[np.flatnonzero(is_equal)], splits])).size:
        stated.append(DualRows(columns.expression(zero) == 0, origin[is_equal], signs[is_equal]))
    return stated, cones


def _with_multipliers(
    rows: Biaffine, copy: Array, is_equal: Array, region: Region, columns: Columns
) -> tuple[Biaffine, list[cp.Constraint]]:
    """Each row plus μ·(limit − matrix @ z), for a μ of its own in the dual cones."""
    coupled = rows.where(np.append(False, region.is_coupled)[rows.datum])
    if not len(coupled.row):
        return rows, []
    sides = np.hstack(
        [region.limit, *(b[:, region.is_coupled] for b in (region.lower, region.upper))]
    )
    first, group = coupled.alike(2 * copy * (sides != sides[0]).any() + is_equal)
    coupled, (block, row_block) = coupled[first], region.blocks
    touched, count = coupled.pattern(coupled.datum - 1, region.width), block.max() + 1
    blocks = touched @ incidence(block, count)
    kept = sp.coo_array(
        touched + blocks @ incidence(np.where(region.is_droppable, -1, block), count).T
    )
    needed = incidence(np.where(region.is_optional | (row_block >= count), -1, row_block), count)
    used = sp.coo_array(
        sp.csr_array(kept @ abs(region.matrix).T + blocks @ needed.T).sorted_indices()
    )
    # An equality must hold along every direction that the region's own equalities leave.
    has_one = ~is_equal[first][used.row] | (region.kind[used.col] == ZERO)
    owner, side = used.row[has_one].astype(np.int64), used.col[has_one]
    multipliers = columns.new(len(side), region.kind[side] == NONNEGATIVE)

    constant = Biaffine.of(
        len(first), owner, multipliers, 0, region.limit[copy[first][owner], side]
    )
    entries = sp.coo_array(sp.csr_array(region.matrix.T)[kept.col])
    keys, row = owner * len(region.kind) + side, kept.row[entries.row].astype(np.int64)
    wanted = row * len(region.kind) + entries.col
    place = np.searchsorted(keys, wanted)
    moving = Biaffine.of(
        len(first), row, np.append(multipliers, 0)[place], kept.col[entries.row] + 1, -entries.data
    )
    moving = moving.where(np.append(keys, -1)[place] == wanted)
    return (rows + (constant + moving)[group]).merged(), _in_dual_cones(
        multipliers, side, region, columns
    )


def _in_dual_cones(
    multipliers: Array, side: Array, region: Region, columns: Columns
) -> list[cp.Constraint]:
    """`side` is the row of the region to which each multiplier belongs."""
    heads = np.flatnonzero(region.is_head[side])
    sizes, kinds = np.diff(heads, append=len(side)), region.kind[side[heads]]
    constraints: list[cp.Constraint] = []
    for kind, size in np.unique(np.column_stack([kinds, sizes])[kinds > NONNEGATIVE], axis=0):
        own = heads[(kinds == kind) & (sizes == size)]
        flat = columns.expression(Biaffine.single(multipliers[own + np.arange(size)[:, None]]))
        cones: Any = cp.reshape(flat, (size, len(own)), order="C")
        if kind == SECOND_ORDER:
            constraints.append(cp.SOC(cones[0], cones[1:], axis=0) if size > 1 else flat >= 0)
        elif kind == SEMIDEFINITE:
            shape = (round(size**0.5),) * 2
            for k in range(len(own)):
                square = cp.reshape(cones[:, k], shape, order="C")
                constraints += [square >> 0, cp.upper_tri(square) == cp.upper_tri(square.T)]
        elif kind == EXPONENTIAL:
            constraints.append(cp.ExpCone(cones[0] - cones[1], -cones[0], cones[2]))
        else:
            power = region.power[side[own]]
            constraints.append(
                cp.PowCone3D(cones[0] / power, cones[1] / (1 - power), cones[2], power)
            )
    return constraints


def _over_bounds(
    rows: Biaffine, copy: Array, is_equal: Array, region: Region, columns: Columns
) -> tuple[Biaffine, Biaffine]:
    """The greatest value of each row within the bounds, and rows that must be zero for that.

    The greatest c z is upper × c⁺ − lower × c⁻, where c = c⁺ − c⁻.
    """
    terms = rows.where(rows.datum > 0)
    places, term = np.unique(terms.row * (region.width + 1) + terms.datum, return_inverse=True)
    row, datum = np.divmod(places, region.width + 1)
    slopes = Biaffine.of(len(places), term, terms.column, 0, terms.value)
    lower, upper = (bound[copy[row], datum - 1] for bound in (region.lower, region.upper))
    is_level = is_equal[row] & (lower < upper)
    lower, upper = np.where(is_level, -np.inf, lower), np.where(is_level, np.inf, upper)

    has_sign = columns.is_nonnegative[slopes.column]
    may_fall, may_rise = (slopes.has(~has_sign | (sign * slopes.value < 0)) for sign in (1, -1))
    end = np.select([lower == upper, ~may_fall, ~may_rise], [lower, upper, lower], np.inf)
    known, unknown = np.flatnonzero(np.isfinite(end)), np.flatnonzero(np.isinf(end))
    settled = slopes[known].times(end[known])

    slopes, scale = _normalized(slopes[unknown])
    lower, upper = np.sort([scale * lower[unknown], scale * upper[unknown]], axis=0)
    first, group = slopes.alike()
    greatest, splits = (
        [rows.where(rows.datum == 0), replace(settled, size=0, row=row[known][settled.row])],
        slopes[first],
    )
    for sign, bound in ((1, upper), (-1, lower)):
        # Towards a side that has no bound, the slope may not point at all.
        allowed = np.flatnonzero(np.bincount(group, np.isinf(bound), len(first)) == 0)
        part = np.zeros(len(first), dtype=int)
        part[allowed] = columns.new(len(allowed), True)
        splits += Biaffine.of(len(first), allowed, part[allowed], 0, -sign)
        gains = Biaffine.of(rows.size, row[unknown], part[group], 0, sign * bound)
        greatest.append(gains.where(gains.column > 0))
    return Biaffine.total(greatest).merged(), splits


def _normalized(slopes: Biaffine) -> tuple[Biaffine, Array]:
    """Each over a scale, which makes the multiples of one slope equal; and that scale."""
    scale, sign = np.zeros(slopes.size), np.ones(slopes.size)
    np.maximum.at(scale, slopes.row, np.abs(slopes.value) * (slopes.column > 0))
    # Beside a cost of 1e11, a multiplier's entry of one must not shrink to what counts as rounding.
    least = np.full(slopes.size, np.inf)
    np.minimum.at(least, slopes.row, np.where(slopes.column > 0, np.abs(slopes.value), np.inf))
    scale = np.minimum(scale, np.maximum(2.0**16 * least, 1))
    sign[slopes.row] = np.sign(slopes.value)
    scale = sign * np.where(scale > 0, scale, 1)
    return replace(slopes, value=slopes.value / scale[slopes.row]), scale

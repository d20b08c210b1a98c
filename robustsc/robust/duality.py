"""Robust rows reformulated by conic duality (Ben-Tal, El Ghaoui and Nemirovski, 2009).

A row that must hold on an entire region becomes rows without uncertain data. Dual multipliers take
the place of the region's constraints, and what is left is a maximum over simple bounds, which has a
closed form. To keep the counterpart small, a row gets multipliers only for the constraints that
bear on its own coordinates, and rows with equal coefficients share their auxiliary variables.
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
    """A cvxpy constraint, with what is needed to credit its duals to the robust rows.

    Entry k of `constraint` states row `rows[k]` times `signs[k]`. Any further entries are
    auxiliary.
    """

    constraint: cp.Constraint
    rows: Array
    signs: Array


def on_region(
    rows: Biaffine, copy: Array, is_equal: Array, region: Region, columns: Columns
) -> tuple[list[DualRows], list[cp.Constraint]]:
    """Constraints that each row is at most zero, or zero if `is_equal`, throughout `region`.

    `copy` says which copy of the region each row refers to, as there is one for each sample of a
    Wasserstein ball. Datum j + 1 is the region's coordinate z_j. Returns the linear constraints,
    and the constraints that keep the multipliers in their dual cones.
    """
    origin, signs = np.arange(rows.size), np.ones(rows.size)
    if is_equal.any() and not region.has_interior:
        # Without an interior, the set's inequalities may imply equalities that it does not list.
        # The compact dual of a robust equality needs all of them listed, so each robust equality is
        # stated as two inequalities instead.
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
    """The Lagrangian of each row, and the constraints that keep μ in the dual cones.

    The region's constraints say that limit − matrix @ z lies in its cones. For new multipliers μ,
    adding μ·(limit − matrix @ z) to a row leaves only the bounds on z to maximise over.
    """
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
    # A robust equality must hold along every direction that the region's equalities leave free, so
    # it gets multipliers for those equalities only, and none for inequalities or cones.
    has_multiplier = ~is_equal[first][used.row] | (region.kind[used.col] == ZERO)
    owner, side = used.row[has_multiplier].astype(np.int64), used.col[has_multiplier]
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
    """Constraints that put the multipliers of each nonlinear cone into its dual cone.

    `side` is the row of the region to which each multiplier belongs.
    """
    heads = np.flatnonzero(region.is_head[side])
    sizes, kinds = np.diff(heads, append=len(side)), region.kind[side[heads]]
    constraints: list[cp.Constraint] = []
    for kind, size in np.unique(np.column_stack([kinds, sizes])[kinds > NONNEGATIVE], axis=0):
        alike = heads[(kinds == kind) & (sizes == size)]
        flat = columns.expression(Biaffine.single(multipliers[alike + np.arange(size)[:, None]]))
        cones: Any = cp.reshape(flat, (size, len(alike)), order="C")
        if kind == SECOND_ORDER:
            constraints.append(cp.SOC(cones[0], cones[1:], axis=0) if size > 1 else flat >= 0)
        elif kind == SEMIDEFINITE:
            shape = (round(size**0.5),) * 2
            for k in range(len(alike)):
                square = cp.reshape(cones[:, k], shape, order="C")
                constraints += [square >> 0, cp.upper_tri(square) == cp.upper_tri(square.T)]
        elif kind == EXPONENTIAL:
            constraints.append(cp.ExpCone(cones[0] - cones[1], -cones[0], cones[2]))
        else:
            power = region.power[side[alike]]
            constraints.append(
                cp.PowCone3D(cones[0] / power, cones[1] / (1 - power), cones[2], power)
            )
    return constraints


def _over_bounds(
    rows: Biaffine, copy: Array, is_equal: Array, region: Region, columns: Columns
) -> tuple[Biaffine, Biaffine]:
    """The greatest value of each row over the bounds on z, and the equalities that this needs.

    For a coordinate z with the slope c in a row, the greatest c z is upper × c⁺ − lower × c⁻. Where
    c depends on decisions and its sign is not known, c⁺ and c⁻ are new nonnegative columns, and an
    equality says that c = c⁺ − c⁻.
    """
    terms = rows.where(rows.datum > 0)
    places, term = np.unique(terms.row * (region.width + 1) + terms.datum, return_inverse=True)
    row, datum = np.divmod(places, region.width + 1)
    slopes = Biaffine.of(len(places), term, terms.column, 0, terms.value)
    lower, upper = (bound[copy[row], datum - 1] for bound in (region.lower, region.upper))
    must_be_flat = is_equal[row] & (lower < upper)
    lower, upper = np.where(must_be_flat, -np.inf, lower), np.where(must_be_flat, np.inf, upper)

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
        # If z is unbounded on this side, the slope must not point that way, or the maximum would be
        # infinite. That part of the slope then gets no column, and so is zero.
        allowed = np.flatnonzero(np.bincount(group, np.isinf(bound), len(first)) == 0)
        part = np.zeros(len(first), dtype=int)
        part[allowed] = columns.new(len(allowed), True)
        splits += Biaffine.of(len(first), allowed, part[allowed], 0, -sign)
        gains = Biaffine.of(rows.size, row[unknown], part[group], 0, sign * bound)
        greatest.append(gains.where(gains.column > 0))
    return Biaffine.total(greatest).merged(), splits


def _normalized(slopes: Biaffine) -> tuple[Biaffine, Array]:
    """The slopes, each divided by a scaling factor, and those factors.

    Slopes that are multiples of one another become equal, so that they can share their columns.
    """
    scale, sign = np.zeros(slopes.size), np.ones(slopes.size)
    np.maximum.at(scale, slopes.row, np.abs(slopes.value) * (slopes.column > 0))
    # The scaling factor is capped relative to the smallest coefficient. Dividing by a cost of 1e11
    # would shrink a multiplier's coefficient of one to what a solver treats as zero.
    least = np.full(slopes.size, np.inf)
    np.minimum.at(least, slopes.row, np.where(slopes.column > 0, np.abs(slopes.value), np.inf))
    scale = np.minimum(scale, np.maximum(2.0**16 * least, 1))
    sign[slopes.row] = np.sign(slopes.value)
    scale = sign * np.where(scale > 0, scale, 1)
    return replace(slopes, value=slopes.value / scale[slopes.row]), scale

"""Each kind of set as regions, with the limits that it puts on expectations.

An ambiguity set is lifted (Chen, Sim and Xiong, 2020): its data are the parameter's entries and
then variables that bound their spread, and it limits the means of both.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy import linalg

from robustsc._checks import Array, distribution
from robustsc._matching import Shape, in_shape, is_vector, misfit
from robustsc.ambiguity import Moments, WassersteinBall
from robustsc.robust.regions import Region
from robustsc.sets import Box, Ellipsoid, UncertaintySet
from robustsc.solvers.cvxpy_bridge.expressions import Formula


@dataclass(frozen=True)
class Spread:
    """Lifted variables, each at least its `function` of outcomes by entries, less the nominal ones.

    Attributes
    ----------
    most
        The limits on their means, which are equalities if it `is_equal`.
    forms, reads
        Linear forms of the entries; and variables by the forms on which each depends.
    """

    function: Callable[[Array], Array]
    most: Array
    forms: sp.csr_array
    reads: sp.csr_array
    is_equal: bool = False
    is_distance: bool = False


@dataclass(frozen=True)
class Lifting:
    """
    Attributes
    ----------
    support, region
        Where the entries lie, and where they lie with the lifted variables, in each event.
    nominal, weights
        The nominal entries of each event, and its probability.
    mean
        The entries' own mean, if that is fixed.
    """

    support: Region
    region: Region
    nominal: Array
    weights: Array = field(default_factory=lambda: np.ones(1))
    spreads: tuple[Spread, ...] = ()
    mean: Array | None = None


@dataclass(frozen=True, repr=False, eq=False)
class _Domain(UncertaintySet):
    """What a parameter's sign and bounds allow, which may have no end."""

    low: Array
    high: Array

    def member(self, size: int) -> Formula:
        return cp.Variable(size, bounds=[self.low, self.high]), []


def lifting_of(given: Any, shape: Shape, value: Array | None, domain: Array) -> Lifting:
    """Entries run row by row. `value` is the parameter's own, if any, and `domain` its bounds."""
    if isinstance(given, WassersteinBall | Moments):
        given.require_data()
        if given.support is None and np.isfinite(domain).any():
            given = replace(given, support=_Domain(*domain))
    if isinstance(given, WassersteinBall):
        return _ball(given, shape)
    if isinstance(given, Moments):
        return _moments(given, shape)
    if not isinstance(given, UncertaintySet):
        raise TypeError(
            "a parameter takes a set from robustsc.sets, or ambiguity.WassersteinBall or "
            f"ambiguity.Moments, not {given!r}"
        )
    region = Region.of(*_member(given, shape), repr(given))
    if isinstance(given, Box | Ellipsoid) and type(given).member is not UncertaintySet.member:
        return Lifting(region, region, region.center)
    inside = region.inner_point(repr(given))
    return Lifting(
        region, region, (value if value is not None and region.holds(value[None]) else inside)[None]
    )


def by_entry(name: str, values: Any, shape: Shape, count: int | None = None) -> Array:
    """A number for each entry, row by row; or with `count`, a row of them for each sample."""
    values = np.asarray(values, dtype=float)
    if count is None:
        return in_shape(name, values, shape).ravel()
    if np.squeeze(values[0]).shape != np.squeeze(np.empty(shape)).shape:
        raise misfit(f"{name} have the shape {values.shape}, so each", values.shape[1:], shape)
    return values.reshape(count, -1)


def _member(given: UncertaintySet | None, shape: Shape) -> Formula:
    """A flat point that ranges over the set."""
    size = math.prod(shape)
    return (cp.Variable(size), []) if given is None else given.flattened(shape).member(size)


def _supported(given: WassersteinBall | Moments, shape: Shape, points: Array, what: str) -> Region:
    support = Region.of(*_member(given.support, shape), f"the support of {given}")
    if (box := _as_box(support)) is None:
        is_inside = support.holds(points)
    else:
        room = 1e-9 * np.abs(points).max(axis=0)
        is_inside = bool(((points >= box[0] - room) & (points <= box[1] + room)).all())
    if not is_inside:
        raise ValueError(f"{what} of {given} must lie in its support")
    return support


def _as_box(support: Region) -> tuple[Array, Array] | None:
    """The least and the greatest of each entry, if each varies on its own."""
    moves = sp.coo_array(support.directions)
    if support.is_coupled.any() or len(np.unique(moves.col)) < moves.nnz:
        return None
    ends = np.sort(moves.data * np.vstack([support.lower, support.upper])[:, moves.col], axis=0)
    low, high = (support.center[0] + np.bincount(moves.row, end, moves.shape[0]) for end in ends)
    return low, high


def _within(
    move: Any, centre: Any, given: Any, shape: Shape, support: Region
) -> list[cp.Constraint]:
    """That `centre` + `move` lies in the support."""
    if (box := _as_box(support)) is None:
        point, constraints = _member(given.support, shape)
        return [centre + move == point, *constraints]
    rise, fall = move if isinstance(move, tuple) else (move, -move)
    rooms = (rise, box[1], 1), (fall, box[0], -1)
    return [
        step[at] <= sign * (end[at] - centre[at])
        for step, end, sign in rooms
        if (at := np.flatnonzero(np.isfinite(end))).size
    ]


def _ball(ball: WassersteinBall, shape: Shape) -> Lifting:
    samples = by_entry("samples", ball.samples, shape, len(np.asarray(ball.samples)))
    support, size = _supported(ball, shape, samples, "every sample"), samples.shape[1]
    if (box := _as_box(support)) is not None:
        samples = samples.clip(*box)
    # The distance counts in the samples' own spread, so that solvers' tolerances suit any unit.
    unit = np.ptp(samples, axis=0).max() or ball.radius or np.abs(samples).max() or 1.0
    sample, spare = cp.Parameter(size), cp.Variable(1, nonneg=True)
    if box is not None and (ball.norm == 1 or size == 1):
        # Each entry then moves up or down on its own, and the region needs no rows.
        rise, fall = cp.Variable(size, nonneg=True), cp.Variable(size, nonneg=True)
        move, distance = rise - fall, cp.sum(rise + fall) + spare
        constraints = _within((unit * rise, unit * fall), sample, ball, shape, support)
    else:
        move, distance = cp.Variable(size), spare
        constraints = _within(unit * move, sample, ball, shape, support)
        is_round = ball.norm == 2 and size > 1
        constraints.append(
            cp.SOC(spare[0], move) if is_round else cp.norm(move, ball.norm) <= spare
        )
    point = cp.hstack([sample + unit * move, unit * distance])
    spread = Spread(
        lambda moves: np.linalg.norm(moves, ball.norm, axis=1, keepdims=True),
        np.array([ball.radius], dtype=float),
        sp.eye_array(size, format="csr"),
        sp.csr_array(np.ones((1, size))),
        is_distance=True,
    )
    weights = distribution("probabilities", ball.probabilities, len(samples))
    region = Region.of(point, constraints, repr(ball), (sample, samples))
    return Lifting(support, region, samples, weights, (spread,))


def _moments(moments: Moments, shape: Shape) -> Lifting:
    mean = by_entry("mean", moments.mean, shape)
    support, size = _supported(moments, shape, mean[None], "the mean"), len(mean)
    forms = sp.eye_array(size, format="csr")
    if moments.along is not None:
        along = np.atleast_2d(moments.along)
        forms = sp.csr_array(by_entry("along", along, shape, len(along)))
    each = sp.eye_array(forms.shape[0], format="csr")

    def limits(name: str) -> Array:
        return by_entry(
            name, getattr(moments, name), shape if moments.along is None else each.shape[:1]
        )

    point, constraints = _member(moments.support, shape)
    lifted, spreads = [], []
    if moments.mad is not None:
        unit = _positive(limits("mad"))
        spare = cp.Variable(len(unit), nonneg=True)
        if moments.along is None and (box := _as_box(support)) is not None:
            mean = mean.clip(*box)
            rise, fall = (cp.multiply(unit, cp.Variable(size, nonneg=True)) for _ in range(2))
            point, constraints = (
                mean + rise - fall,
                _within((rise, fall), mean, moments, shape, support),
            )
            lifted.append(rise + fall + cp.multiply(unit, spare))
        else:
            step = (forms @ (point - mean)) / unit
            constraints += [step <= spare, -step <= spare]
            lifted.append(cp.multiply(unit, spare))
        spreads.append(Spread(lambda moves: np.abs(moves @ forms.T), limits("mad"), forms, each))
    if moments.variance is not None and (moves := limits("variance") > 0).any():
        unit, squared = limits("variance")[moves], forms[moves]
        square, step = cp.Variable(len(unit)), (squared @ (point - mean)) / np.sqrt(unit)
        constraints.append(cp.SOC(square + 1, cp.vstack([square - 1, 2 * step]), axis=0))
        lifted.append(cp.multiply(unit, square))
        own = sp.eye_array(len(unit), format="csr")
        spreads.append(Spread(lambda moves: (moves @ squared.T) ** 2, unit, squared, own))
    if moments.covariance is not None and np.any(moments.covariance):
        products, inside, spread = _covariance(moments, shape, point - mean)
        lifted, constraints, spreads = [*lifted, products], constraints + inside, [*spreads, spread]
    if (still := _without_variance(moments, shape, forms)).shape[0]:
        # No finite price on a square holds these at their means, but one on a deviation does.
        spare, step = cp.Variable(still.shape[0], nonneg=True), still @ (point - mean)
        squares = [np.max(v) for v in (moments.variance, moments.covariance) if v is not None]
        unit = abs(still).sum(axis=1) * (np.sqrt(max(squares)) or np.abs(mean).max() or 1.0)
        constraints += [step / unit <= spare, -step / unit <= spare]
        lifted.append(cp.multiply(unit, spare))
        own = sp.eye_array(len(unit), format="csr")
        spreads.append(Spread(lambda moves: np.abs(moves @ still.T), 0 * unit, still, own))
    region = Region.of(cp.hstack([point, *lifted]), constraints, repr(moments))
    return Lifting(support, region, mean[None], spreads=tuple(spreads), mean=mean)


def _without_variance(moments: Moments, shape: Shape, forms: sp.csr_array) -> sp.csr_array:
    """The linear forms of the entries whose variance is limited to zero."""
    size = forms.shape[1]
    found = [sp.csr_array((0, size))]
    if moments.variance is not None:
        own = shape if moments.along is None else forms.shape[:1]
        found.append(forms[by_entry("variance", moments.variance, own) == 0])
    if moments.covariance is not None:
        covariance = _covariance_of(moments, shape)
        unit = np.sqrt(_positive(covariance.diagonal()))
        values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
        null = vectors.T[values < 1e-12] / unit
        found.append(sp.csr_array(null / np.abs(null).max(axis=1, keepdims=True)))
    return sp.csr_array(sp.vstack(found, format="csr"))


def _covariance_of(moments: Moments, shape: Shape) -> Array:
    size, covariance = math.prod(shape), np.atleast_2d(np.asarray(moments.covariance))
    if covariance.shape != (size, size):
        raise ValueError(f"a covariance of shape {covariance.shape} does not fit {size} entries")
    if not is_vector(shape):
        raise misfit("each row of the covariance", (size,), shape)
    return covariance


def _covariance(moments: Moments, shape: Shape, move: Any) -> tuple[Any, list[Any], Spread]:
    """A matrix U ⪰ move move' whose mean is the covariance, by its upper triangle."""
    size, covariance = move.size, _covariance_of(moments, shape)
    unit, identity = np.sqrt(_positive(covariance.diagonal())), sp.eye_array(size, format="csr")
    # Of a singular covariance, some entries stand for all: the others follow from them.
    correlation = covariance / np.outer(unit, unit)
    rank = (np.linalg.eigvalsh(correlation) >= 1e-12).sum()
    kept = np.sort(linalg.qr(correlation, pivoting=True)[2][:rank])
    first, second = np.triu_indices(rank)
    i, j = kept[first], kept[second]
    scaled, step = cp.Variable((rank, rank), symmetric=True), (move / unit)[kept][:, None]
    inside = cp.bmat([[scaled, step], [step.T, np.ones((1, 1))]]) >> 0
    spread = Spread(
        lambda m: m[:, i] * m[:, j], covariance[i, j], identity, identity[i] + identity[j], True
    )
    return cp.multiply(unit[i] * unit[j], scaled[first, second]), [inside], spread


def _positive(sizes: Array) -> Array:
    """Units for lifted variables. A limit of zero gives none."""
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)

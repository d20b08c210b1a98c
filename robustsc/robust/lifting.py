"""Uncertainty sets and ambiguity sets as conic regions, with their limits on expectations.

An ambiguity set is lifted (Chen, Sim and Xiong, 2020): its data are the parameter's entries
followed by lifted variables that bound their spread, and it limits the means of both. A Wasserstein
ball has one event for each sample, and every other set has a single event.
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
    """Lifted variables that measure how far the entries lie from their nominal values.

    "Lifted" means that they are appended to the uncertain entries as further data, so that an
    ambiguity set's limit on spread becomes a linear limit on their means.

    Attributes
    ----------
    function
        Maps the deviations from the nominal entries, one outcome a row, to the least values that
        the lifted variables can take.
    most
        The upper limits on the variables' means. If `is_equal`, the means must equal them.
    forms
        The linear forms of the entries on which the variables depend, one a row.
    reads
        A matrix of variables by forms, which is nonzero where the variable depends on the form.
    is_distance
        Whether the variable is the distance from a sample of a Wasserstein ball.
    """

    function: Callable[[Array], Array]
    most: Array
    forms: sp.csr_array
    reads: sp.csr_array
    is_equal: bool = False
    is_distance: bool = False


@dataclass(frozen=True)
class Lifting:
    """One uncertainty set or ambiguity set, in lifted form.

    Attributes
    ----------
    support, region
        The region of the parameter's entries alone, and their joint region with the lifted
        variables, which measure their spread. The latter has a copy for each event: each sample of
        a Wasserstein ball, or else the only one.
    nominal, weights
        The nominal entries of each event, and its probability.
    mean
        The mean that the ambiguity set prescribes for the entries, if it prescribes one.
    """

    support: Region
    region: Region
    nominal: Array
    weights: Array = field(default_factory=lambda: np.ones(1))
    spreads: tuple[Spread, ...] = ()
    mean: Array | None = None


@dataclass(frozen=True, repr=False, eq=False)
class _Domain(UncertaintySet):
    """The box that a parameter's sign and bounds allow, which may be unbounded."""

    low: Array
    high: Array

    def member(self, size: int) -> Formula:
        return cp.Variable(size, bounds=[self.low, self.high]), []


def lifting_of(given: Any, shape: Shape, value: Array | None, domain: Array) -> Lifting:
    """The lifted form of the set `given`, for a parameter of `shape` flattened row by row.

    `value` is the parameter's value, if it has one. It is the nominal outcome if it lies in a set
    that has no centre of its own. `domain` holds the parameter's lower and upper bounds, which are
    the default support of an ambiguity set.
    """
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
    """`values` as one number for each entry of `shape`, flattened row by row.

    With `count`, the values are that many samples, and the result has a row for each.
    """
    values = np.asarray(values, dtype=float)
    if count is None:
        return in_shape(name, values, shape).ravel()
    if np.squeeze(values[0]).shape != np.squeeze(np.empty(shape)).shape:
        raise misfit(f"{name} have the shape {values.shape}, so each", values.shape[1:], shape)
    return values.reshape(count, -1)


def _member(given: UncertaintySet | None, shape: Shape) -> Formula:
    """A flat point that ranges over the set, or freely if there is none, and its constraints."""
    size = math.prod(shape)
    return (cp.Variable(size), []) if given is None else given.flattened(shape).member(size)


def _checked_support(
    given: WassersteinBall | Moments, shape: Shape, points: Array, what: str
) -> Region:
    """The support as a region. Raises a ValueError, naming `what`, unless it holds `points`."""
    support = Region.of(*_member(given.support, shape), f"the support of {given}")
    if (box := _as_box(support)) is None:
        is_inside = support.holds(points)
    else:
        tolerance = 1e-9 * np.abs(points).max(axis=0)
        is_inside = bool(((points >= box[0] - tolerance) & (points <= box[1] + tolerance)).all())
    if not is_inside:
        raise ValueError(f"{what} of {given} must lie in its support")
    return support


def _as_box(support: Region) -> tuple[Array, Array] | None:
    """The entries' lower and upper bounds if the support is a box, and otherwise None."""
    moves = sp.coo_array(support.directions)
    if support.is_coupled.any() or len(np.unique(moves.col)) < moves.nnz:
        return None
    ends = np.sort(moves.data * np.vstack([support.lower, support.upper])[:, moves.col], axis=0)
    low, high = (support.center[0] + np.bincount(moves.row, end, moves.shape[0]) for end in ends)
    return low, high


def _in_support(
    move: Any, centre: Any, given: Any, shape: Shape, support: Region
) -> list[cp.Constraint]:
    """Constraints that `centre` + `move` lies in the support.

    If the support is a box, `move` may be a pair of a rise and a fall, each of which is bounded.
    """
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
    """A Wasserstein ball in lifted form, with the distance from a sample as lifted variable."""
    samples = by_entry("samples", ball.samples, shape, len(np.asarray(ball.samples)))
    support, size = _checked_support(ball, shape, samples, "every sample"), samples.shape[1]
    if (box := _as_box(support)) is not None:
        samples = samples.clip(*box)
    # Moves and distances are measured in multiples of the samples' range, so that the solvers'
    # tolerances suit data in any unit.
    unit = np.ptp(samples, axis=0).max() or ball.radius or np.abs(samples).max() or 1.0
    sample, spare = cp.Parameter(size), cp.Variable(1, nonneg=True)
    if box is not None and (ball.norm == 1 or size == 1):
        # In the 1-norm on a box, each entry rises or falls independently of the others, so bounds
        # describe the region and it needs no rows.
        rise, fall = cp.Variable(size, nonneg=True), cp.Variable(size, nonneg=True)
        move, distance = rise - fall, cp.sum(rise + fall) + spare
        constraints = _in_support((unit * rise, unit * fall), sample, ball, shape, support)
    else:
        move, distance = cp.Variable(size), spare
        constraints = _in_support(unit * move, sample, ball, shape, support)
        is_euclidean = ball.norm == 2 and size > 1
        constraints.append(
            cp.SOC(spare[0], move) if is_euclidean else cp.norm(move, ball.norm) <= spare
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
    """A moment set, with extra (lifted) variables whose means carry its limits on spread.

    These bound the absolute deviations for `mad`, the squared deviations for `variance`, and the
    products of deviations for `covariance`.
    """
    mean = by_entry("mean", moments.mean, shape)
    support, size = _checked_support(moments, shape, mean[None], "the mean"), len(mean)
    forms = sp.eye_array(size, format="csr")
    if moments.along is not None:
        along = np.atleast_2d(moments.along)
        forms = sp.csr_array(by_entry("along", along, shape, len(along)))
    form_identity = sp.eye_array(forms.shape[0], format="csr")

    def limits(name: str) -> Array:
        return by_entry(
            name,
            getattr(moments, name),
            shape if moments.along is None else form_identity.shape[:1],
        )

    point, constraints = _member(moments.support, shape)
    lifted, spreads = [], []
    if moments.mad is not None:
        unit = _positive_units(limits("mad"))
        spare = cp.Variable(len(unit), nonneg=True)
        if moments.along is None and (box := _as_box(support)) is not None:
            mean = mean.clip(*box)
            rise, fall = (cp.multiply(unit, cp.Variable(size, nonneg=True)) for _ in range(2))
            point, constraints = (
                mean + rise - fall,
                _in_support((rise, fall), mean, moments, shape, support),
            )
            lifted.append(rise + fall + cp.multiply(unit, spare))
        else:
            step = (forms @ (point - mean)) / unit
            constraints += [step <= spare, -step <= spare]
            lifted.append(cp.multiply(unit, spare))
        spreads.append(
            Spread(lambda moves: np.abs(moves @ forms.T), limits("mad"), forms, form_identity)
        )
    if moments.variance is not None and (moves := limits("variance") > 0).any():
        unit, squared = limits("variance")[moves], forms[moves]
        square, step = cp.Variable(len(unit)), (squared @ (point - mean)) / np.sqrt(unit)
        constraints.append(cp.SOC(square + 1, cp.vstack([square - 1, 2 * step]), axis=0))
        lifted.append(cp.multiply(unit, square))
        identity = sp.eye_array(len(unit), format="csr")
        spreads.append(Spread(lambda moves: (moves @ squared.T) ** 2, unit, squared, identity))
    if moments.covariance is not None and np.any(moments.covariance):
        products, inside, spread = _covariance(moments, shape, point - mean)
        lifted, constraints, spreads = [*lifted, products], constraints + inside, [*spreads, spread]
    if (constant_forms := _without_variance(moments, shape, forms)).shape[0]:
        # A linear form of the entries with zero variance must stay at its mean. In the dual, no
        # finite multiplier on its square enforces that, but one on its absolute deviation does. The
        # form's mean absolute deviation is therefore limited to zero instead.
        spare, step = (
            cp.Variable(constant_forms.shape[0], nonneg=True),
            constant_forms @ (point - mean),
        )
        squares = [np.max(v) for v in (moments.variance, moments.covariance) if v is not None]
        unit = abs(constant_forms).sum(axis=1) * (
            np.sqrt(max(squares)) or np.abs(mean).max() or 1.0
        )
        constraints += [step / unit <= spare, -step / unit <= spare]
        lifted.append(cp.multiply(unit, spare))
        identity = sp.eye_array(len(unit), format="csr")
        spreads.append(
            Spread(
                lambda moves: np.abs(moves @ constant_forms.T), 0 * unit, constant_forms, identity
            )
        )
    region = Region.of(cp.hstack([point, *lifted]), constraints, repr(moments))
    return Lifting(support, region, mean[None], spreads=tuple(spreads), mean=mean)


def _without_variance(moments: Moments, shape: Shape, forms: sp.csr_array) -> sp.csr_array:
    """The linear forms of the entries whose variance is limited to zero."""
    size = forms.shape[1]
    parts = [sp.csr_array((0, size))]
    if moments.variance is not None:
        variance_shape = shape if moments.along is None else forms.shape[:1]
        parts.append(forms[by_entry("variance", moments.variance, variance_shape) == 0])
    if moments.covariance is not None:
        covariance = _covariance_of(moments, shape)
        unit = np.sqrt(_positive_units(covariance.diagonal()))
        values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
        null = vectors.T[values < 1e-12] / unit
        parts.append(sp.csr_array(null / np.abs(null).max(axis=1, keepdims=True)))
    return sp.csr_array(sp.vstack(parts, format="csr"))


def _covariance_of(moments: Moments, shape: Shape) -> Array:
    size, covariance = math.prod(shape), np.atleast_2d(np.asarray(moments.covariance))
    if covariance.shape != (size, size):
        raise ValueError(f"a covariance of shape {covariance.shape} does not fit {size} entries")
    if not is_vector(shape):
        raise misfit("each row of the covariance", (size,), shape)
    return covariance


def _covariance(moments: Moments, shape: Shape, move: Any) -> tuple[Any, list[Any], Spread]:
    """Lift the covariance by a matrix U ⪰ move move' whose mean equals the covariance.

    Returns the upper triangle of U, its semidefinite constraint in a list, and its `Spread`.
    """
    size, covariance = move.size, _covariance_of(moments, shape)
    unit, identity = (
        np.sqrt(_positive_units(covariance.diagonal())),
        sp.eye_array(size, format="csr"),
    )
    # If the covariance is singular, only a linearly independent subset of the entries is lifted.
    # Pivoted QR chooses it, and the other entries are linear functions of it.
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


def _positive_units(sizes: Array) -> Array:
    """`sizes` as scaling factors: a zero is replaced by the largest size, or else by one."""
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)

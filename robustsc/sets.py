"""Uncertainty sets for the coefficients a of a linear form a @ x, in anyone's cvxpy model.

The robust constraint "a @ x ≤ b for every a in the set" is `the_set.maximum(x) <= b`. Given a
matrix for x, or for a set's center or deviation, each row is a constraint with its own worst case.
A scalar x has one uncertain coefficient.

As the set of a cvxpy parameter, its data are broadcast to that parameter's shape. One gamma or one
ellipsoid then limits all entries together.
"""

import math
from abc import ABC
from dataclasses import dataclass, replace
from typing import Any, Literal

import cvxpy as cp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, special, stats

from robustsc._bases import Described, drop_shortcuts
from robustsc._checks import Array, finite, number
from robustsc._matching import ENTRIES, Labels, Shape, in_shape, is_vector, labels_of, misfit
from robustsc.solvers import solve
from robustsc.solvers.cvxpy_bridge.expressions import (
    CounterpartAtom,
    Formula,
    as_expression,
    is_number,
)
from robustsc.solvers.support_function import support

__all__ = [
    "Box",
    "Budget",
    "Ellipsoid",
    "Intersection",
    "Polyhedron",
    "UncertaintySet",
    "gamma_for",
    "violation_bound",
]

Bound = Literal["binomial", "exponential", "normal"]


class UncertaintySet(Described, ABC):
    """A closed convex set of coefficient vectors. A subclass need only define `constraints`."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        shortcuts = "member", "_support", "_maximizer", "flattened", "_row"
        drop_shortcuts(cls, UncertaintySet, "constraints", *shortcuts)
        drop_shortcuts(cls, UncertaintySet, "_support", "constraints", "member", "flattened")

    def constraints(self, a: cp.Variable) -> list[cp.Constraint]:
        """The constraints that put the flat vector `a` in the set. They may add variables.

        For a set with several rows, `a` holds one row after another.
        """
        raise NotImplementedError(f"{type(self).__name__} must define constraints")

    def member(self, size: int) -> Formula:
        """A flat vector that ranges over the set, with the constraints on its variables."""
        a = cp.Variable(size)
        return a, self.constraints(a)

    def __and__(self, other: "UncertaintySet") -> "Intersection":
        return Intersection(self, other) if isinstance(other, UncertaintySet) else NotImplemented

    @property
    def coefficient_shape(self) -> tuple[int, ...]:
        """The shape of the coefficients that the set describes.

        It is (n,) for n coefficients, (rows, n) with data for each row, or () if any number fits.
        """
        return ()

    def flattened(self, shape: Shape) -> "UncertaintySet":
        """The set of a parameter of this shape, over its entries row by row.

        If the set describes vectors and the parameter is a matrix, each row lies in the set
        independently of the others.
        """
        set_shape = self.coefficient_shape
        if set_shape in ((), shape) or (is_vector(shape) and set_shape == (math.prod(shape),)):
            return self
        if set_shape != shape[-1:]:
            raise misfit(repr(self), set_shape, shape)
        return _EachRow(self, math.prod(shape[:-1]))

    def maximum(self, x: Any) -> cp.Expression:
        """The greatest a @ x over the set, for affine x. It is convex, with an exact `.value`."""
        x = as_expression(labels_of(self).of_axes(*ENTRIES).matched("x", x, *ENTRIES))
        if not x.is_affine():
            raise ValueError("x must be affine")
        shape = self._shape(x.shape) or (1,)
        if is_number(x):
            return cp.Constant(self._value(x.value))
        rows = cp.reshape(x + np.zeros(shape), (math.prod(shape[:-1]), shape[-1]), order="C")
        formula, constraints = self._support(rows)
        formula = cp.reshape(formula, shape[:-1], order="C")
        return CounterpartAtom(
            formula, constraints, concave=False, inputs=[x], exact=self._value, label=repr(self)
        )

    def minimum(self, x: Any) -> cp.Expression:
        """The least a @ x over the set; it is concave."""
        return -self.maximum(-x if isinstance(x, pd.Series | pd.DataFrame) else -as_expression(x))

    def maximizer(self, x: ArrayLike) -> Array:
        """The a that attains `maximum` for given numbers."""
        numbers = finite("x", labels_of(self).of_axes(*ENTRIES).matched("x", x, *ENTRIES))
        shape = self._shape(numbers.shape)
        return self._maximizer(np.atleast_2d(np.broadcast_to(numbers, shape))).reshape(shape)

    def minimizer(self, x: ArrayLike) -> Array:
        """The a that attains `minimum` for given numbers."""
        return self.maximizer(np.negative(x))

    def _value(self, x: Array) -> Array:
        return np.atleast_1d(self.maximizer(x) * x).sum(axis=-1)

    def _shape(self, of_x: tuple[int, ...]) -> tuple[int, ...]:
        """The shape to which x and the set's data broadcast. A ValueError if they do not fit."""
        set_shape = self.coefficient_shape
        fits = max(len(of_x), len(set_shape)) <= 2 and set_shape[-1:] in ((), of_x[-1:] or (1,))
        if not fits or (len(set_shape) == len(of_x) == 2 and set_shape != of_x):
            raise ValueError(
                f"x has the shape {of_x}, which does not fit a set of shape {set_shape}"
            )
        return max(of_x, set_shape, key=len)

    def _rows(self, a: cp.Variable, count: int = 1) -> cp.Expression:
        """`a` as a matrix, of `count` rows unless the set's own data are a matrix."""
        set_shape = self.coefficient_shape
        shape = (
            set_shape
            if len(set_shape) == 2
            else (count, set_shape[0] if set_shape else a.size // count)
        )
        if a.shape != (math.prod(shape),):
            raise ValueError(f"a must be a vector of {math.prod(shape)}, not of shape {a.shape}")
        return cp.reshape(a, shape, order="C")

    @property
    def _differs_by_row(self) -> bool:
        return len(self.coefficient_shape) == 2

    def _row(self, k: int, count: int) -> "UncertaintySet":
        """The uncertainty set for row k of a coefficient matrix that has `count` rows."""
        return _OneRow(self, k) if self._differs_by_row else self

    def _support(self, x: cp.Expression) -> Formula:
        """The greatest a @ x for each row of `x`, as a minimum over auxiliary variables.

        Returns the expression to be minimised and its constraints.
        """
        if self._differs_by_row:
            count = x.shape[0]
            rows = [self._row(k, count)._support(x[k : k + 1]) for k in range(count)]
            return cp.hstack([value for value, _ in rows]), [c for _, each in rows for c in each]
        a = cp.Variable(x.shape[1])
        return support(a, self.constraints(a), x, repr(self))

    def _maximizer(self, x: Array) -> Array:
        a, points = cp.Variable(x.shape[1]), []
        for k, row in enumerate(x):
            direction = row / np.abs(row).max() if row.any() else row
            problem = cp.Problem(cp.Maximize(direction @ a), self._row(k, len(x)).constraints(a))
            if (certificate := solve(problem)).status != "optimal":
                raise ValueError(
                    f"{self} has no maximum in the direction of x: {certificate.status}"
                )
            points.append(a.value)
        return np.array(points)


@dataclass(frozen=True, repr=False, eq=False)
class _OneRow(UncertaintySet):
    """The projection onto row `k` of the set `whole`, which has data for each row."""

    whole: UncertaintySet
    k: int

    def constraints(self, a: cp.Variable) -> list[cp.Constraint]:
        rows = cp.Variable(math.prod(self.whole.coefficient_shape))
        return [*self.whole.constraints(rows), a == self.whole._rows(rows)[self.k]]


@dataclass(frozen=True, repr=False, eq=False)
class _EachRow(UncertaintySet):
    """The product of `count` copies of the set `each`, one for each row of a matrix."""

    each: UncertaintySet
    count: int

    def constraints(self, a: cp.Variable) -> list[cp.Constraint]:
        point, constraints = self.member(a.size)
        return [a == point, *constraints]

    def member(self, size: int) -> Formula:
        rows = [self.each.member(size // self.count) for _ in range(self.count)]
        return cp.hstack([point for point, _ in rows]), [c for _, each in rows for c in each]


@dataclass(frozen=True, repr=False, eq=False)
class Box(UncertaintySet):
    """|a − center| ≤ deviation. The maximum is center·x + deviation·|x|."""

    center: ArrayLike
    deviation: ArrayLike

    def __post_init__(self) -> None:
        self._match(center=ENTRIES, deviation=ENTRIES)
        self._freeze(center=-math.inf, deviation=0)
        shapes = np.shape(self.center), np.shape(self.deviation)
        try:
            np.broadcast_shapes(*shapes)
        except ValueError:
            raise ValueError(
                f"center and deviation have the shapes {shapes[0]} and {shapes[1]}, which do not "
                "fit"
            ) from None

    @property
    def coefficient_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(np.shape(self.center), np.shape(self.deviation))

    def constraints(self, a: cp.Variable) -> list[cp.Constraint]:
        rows = self._rows(a)
        center, deviation = (np.broadcast_to(v, rows.shape) for v in (self.center, self.deviation))
        return [rows >= center - deviation, rows <= center + deviation]

    def member(self, size: int) -> Formula:
        return self._point_at(self._rows(cp.Variable(size, bounds=[-1, 1]))), []

    def flattened(self, shape: Shape) -> UncertaintySet:
        return replace(self, **self._data_in(shape, -1))

    def _data_in(self, shape: Shape, layout: Shape | int) -> dict[str, Any]:
        """The center and the deviation by name, broadcast to `shape` and reshaped to `layout`."""
        data = {"center": self.center, "deviation": self.deviation}
        if not is_vector(self.coefficient_shape):
            # The joint shape is checked too. A column and a vector each fit a vector parameter on
            # their own, but together they broadcast to a square, which must be refused.
            in_shape(repr(self), np.broadcast_to(0, self.coefficient_shape), shape)
        return {
            key: in_shape(repr(self), each, shape).reshape(layout) for key, each in data.items()
        }

    def _row(self, k: int, count: int) -> UncertaintySet:
        if len(shape := self.coefficient_shape) < 2:
            return self
        return replace(self, **{key: each[k] for key, each in self._data_in(shape, shape).items()})

    def _point_at(self, step: cp.Expression) -> cp.Expression:
        """The flat point center + deviation ∘ step."""
        center, deviation = (np.broadcast_to(v, step.shape) for v in (self.center, self.deviation))
        return cp.vec(center + cp.multiply(deviation, step), order="C")

    def _support(self, x: cp.Expression) -> Formula:
        return _dot(self.center, x) + _dot(self.deviation, cp.abs(x)), []

    def _maximizer(self, x: Array) -> Array:
        return np.asarray(self.center) + np.sign(x) * np.asarray(self.deviation)


@dataclass(frozen=True, repr=False, eq=False)
class Budget(Box):
    """a = center + deviation ∘ z with |z| ≤ 1 and Σ |z| ≤ gamma (Bertsimas and Sim, 2004).

    The maximum is center·x plus the ⌊gamma⌋ largest of deviation ∘ |x| and a share of the next,
    which is min over t ≥ 0 of gamma t + Σ (deviation ∘ |x| − t)⁺. `gamma` may differ by row.
    """

    gamma: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        self._match(gamma=("row",))
        self._freeze(gamma=0)

    def flattened(self, shape: Shape) -> UncertaintySet:
        if np.size(self.gamma) == 1:
            return replace(self, **self._data_in(shape, -1), gamma=np.ravel(self.gamma)[0])
        count = len(self._gammas(shape[0] if len(shape) > 1 else 1))
        return replace(self, **self._data_in(shape, (count, -1)))

    @property
    def _differs_by_row(self) -> bool:
        return np.ndim(self.gamma) > 0 or len(self.coefficient_shape) == 2

    def _row(self, k: int, count: int) -> UncertaintySet:
        row: Any = Box._row(self, k, count)
        return replace(row, gamma=self._gammas(count)[k])

    def _gammas(self, rows: int) -> Array:
        if np.shape(self.gamma) not in ((), (rows,)):
            raise ValueError(f"there are {np.size(self.gamma)} gammas for {rows} rows")
        return np.broadcast_to(self.gamma, rows)

    def constraints(self, a: cp.Variable) -> list[cp.Constraint]:
        point, constraints = self.member(a.size)
        return [a == point, *constraints]

    def member(self, size: int) -> Formula:
        up, down = (
            self._rows(cp.Variable(size, bounds=[0, 1]), np.size(self.gamma)) for _ in range(2)
        )
        return self._point_at(up - down), [cp.sum(up + down, axis=1) <= self._gammas(up.shape[0])]

    def _support(self, x: cp.Expression) -> Formula:
        threshold = cp.Variable(x.shape[0], nonneg=True)
        swings = cp.multiply(np.broadcast_to(self.deviation, x.shape), cp.abs(x))
        excess = cp.sum(cp.pos(swings - threshold[:, None]), axis=1)
        return _dot(self.center, x) + cp.multiply(self._gammas(x.shape[0]), threshold) + excess, []

    def _maximizer(self, x: Array) -> Array:
        center, deviation = np.asarray(self.center), np.asarray(self.deviation)
        rank = np.argsort(np.argsort(-np.abs(x) * deviation, axis=1, kind="stable"), axis=1)
        share = np.clip(self._gammas(len(x))[:, None] - rank, 0, 1)
        return center + share * np.sign(x) * deviation


@dataclass(frozen=True, repr=False, eq=False)
class Ellipsoid(UncertaintySet):
    """a = center + shape @ u with ‖u‖ ≤ 1. The maximum is center·x + ‖shape' x‖.

    `shape` is a radius, one for each coefficient, or a matrix.
    """

    center: ArrayLike
    shape: ArrayLike

    def __post_init__(self) -> None:
        self._match(center=ENTRIES, shape=("column", None)[: np.ndim(self.shape)])
        self._freeze(center=-math.inf, shape=0 if np.ndim(self.shape) < 2 else -math.inf)
        center, shape = np.shape(self.center), np.shape(self.shape)
        if len(shape) > 2 or (center and shape and center[-1] != shape[0]):
            raise ValueError(
                f"center and shape have the shapes {center} and {shape}, which do not fit"
            )

    @property
    def coefficient_shape(self) -> tuple[int, ...]:
        return np.shape(self.center) or np.shape(self.shape)[:1]

    def constraints(self, a: cp.Variable) -> list[cp.Constraint]:
        point, constraints = self.member(a.size)
        return [a == point, *constraints]

    def flattened(self, shape: Shape) -> UncertaintySet:
        center, axes = in_shape(repr(self), self.center, shape).ravel(), np.asarray(self.shape)
        if axes.ndim < 2:
            return Ellipsoid(center, in_shape(repr(self), axes, shape).ravel())
        in_shape(repr(self), axes[:, 0], shape)
        return Ellipsoid(center, np.kron(np.eye(len(center) // len(axes)), axes))

    def _row(self, k: int, count: int) -> UncertaintySet:
        return Ellipsoid(np.asarray(self.center)[k], self.shape) if self._differs_by_row else self

    def member(self, size: int) -> Formula:
        shape, axes = self._rows(cp.Variable(size)).shape, np.asarray(self.shape)
        step = cp.Variable((shape[0], axes.shape[1]) if axes.ndim == 2 else shape)
        move = step @ axes.T if axes.ndim == 2 else cp.multiply(np.broadcast_to(axes, shape), step)
        # With one axis the set is a segment, which needs no cone.
        inside = (
            [cp.SOC(np.ones(shape[0]), step, axis=1)]
            if step.shape[1] > 1
            else [step <= 1, step >= -1]
        )
        return cp.vec(np.broadcast_to(self.center, shape) + move, order="C"), inside

    def _support(self, x: cp.Expression) -> Formula:
        axes = np.asarray(self.shape)
        spread = x @ axes if axes.ndim == 2 else cp.multiply(np.broadcast_to(axes, x.shape), x)
        if not axes.any():
            return _dot(self.center, x), []
        # With one axis the set is a segment, which needs no cone.
        length = cp.abs(spread[:, 0]) if spread.shape[1] == 1 else cp.norm(spread, 2, axis=1)
        return _dot(self.center, x) + length, []

    def _maximizer(self, x: Array) -> Array:
        axes = np.asarray(self.shape)
        spread = x @ axes if axes.ndim == 2 else x * axes
        step = spread / np.maximum(np.linalg.norm(spread, axis=1, keepdims=True), 1e-300)
        return self.center + (step @ axes.T if axes.ndim == 2 else step * axes)


@dataclass(frozen=True, repr=False, eq=False)
class Polyhedron(UncertaintySet):
    """A @ a ≤ b. The maximum is the least b·y with A'y = x and y ≥ 0."""

    A: ArrayLike
    b: ArrayLike

    def __post_init__(self) -> None:
        self._match(A=("side", "column"), b=("side",))
        self._freeze(A=-math.inf, b=-math.inf)
        if np.ndim(self.A) != 2 or np.shape(self.b) != np.shape(self.A)[:1]:
            raise ValueError(
                f"A and b have the shapes {np.shape(self.A)} and {np.shape(self.b)}, which do not "
                "fit"
            )
        if self._solve(np.zeros((1, *self.coefficient_shape))) is None:
            raise ValueError("the polyhedron is empty")

    @property
    def coefficient_shape(self) -> tuple[int, ...]:
        return np.shape(self.A)[1:]

    def constraints(self, a: cp.Variable) -> list[cp.Constraint]:
        return [np.asarray(self.A) @ self._rows(a)[0] <= self.b]

    def flattened(self, shape: Shape) -> UncertaintySet:
        if not isinstance(rows := UncertaintySet.flattened(self, shape), _EachRow):
            return self
        return Polyhedron(
            np.kron(np.eye(rows.count), np.asarray(self.A)), np.tile(self.b, rows.count)
        )

    def _support(self, x: cp.Expression) -> Formula:
        multipliers = cp.Variable((x.shape[0], np.size(self.b)), nonneg=True)
        return multipliers @ self.b, [multipliers @ self.A == x]

    def _maximizer(self, x: Array) -> Array:
        points = self._solve(x / np.maximum(np.abs(x).max(axis=1, keepdims=True), 1e-300))
        if points is None:
            raise ValueError("the polyhedron is unbounded in the direction of x")
        return points

    def _solve(self, x: Array) -> Array | None:
        """A maximiser of each row of `x`, or None if the polyhedron is empty or a row unbounded."""
        points = cp.Variable(x.shape)
        inside = points @ np.transpose(self.A) <= np.asarray(self.b)[None, :]
        solve(cp.Problem(cp.Maximize(cp.sum(cp.multiply(x, points))), [inside]))
        return points.value


@dataclass(frozen=True, repr=False, eq=False)
class Intersection(UncertaintySet):
    """The points of both sets, which `first & second` makes."""

    first: UncertaintySet
    second: UncertaintySet

    def __post_init__(self) -> None:
        shapes = self.first.coefficient_shape, self.second.coefficient_shape
        short, long = sorted(shapes, key=len)
        if short and short != long[-len(short) :] and math.prod(short) != math.prod(long):
            raise ValueError(f"sets of the shapes {shapes[0]} and {shapes[1]} do not intersect")
        labels = Labels()
        for each in (self.first, self.second):
            labels.join(labels_of(each).of_axes(*ENTRIES))
        object.__setattr__(self, "_labels", labels)

    def __repr__(self) -> str:
        return f"{self.first!r} & {self.second!r}"

    @property
    def coefficient_shape(self) -> tuple[int, ...]:
        return max(self.first.coefficient_shape, self.second.coefficient_shape, key=len)

    def flattened(self, shape: Shape) -> UncertaintySet:
        return Intersection(self.first.flattened(shape), self.second.flattened(shape))

    @property
    def _differs_by_row(self) -> bool:
        return self.first._differs_by_row or self.second._differs_by_row

    def _row(self, k: int, count: int) -> UncertaintySet:
        return Intersection(self.first._row(k, count), self.second._row(k, count))

    def constraints(self, a: cp.Variable) -> list[cp.Constraint]:
        return self.first.constraints(a) + self.second.constraints(a)

    def member(self, size: int) -> Formula:
        # A box or a polyhedron is stated as linear constraints on the other set's point, which
        # saves a second set of variables and the equalities that would link the two.
        lead, other = sorted(
            [self.first, self.second], key=lambda each: type(each) in (Box, Polyhedron)
        )
        point, constraints = lead.member(size)
        if type(other) in (Box, Polyhedron):
            return point, constraints + other.constraints(point)
        same, others = other.member(size)
        return point, [*constraints, *others, point == same]


def _dot(coefficients: ArrayLike, x: cp.Expression) -> cp.Expression:
    return cp.sum(cp.multiply(np.broadcast_to(coefficients, x.shape), x), axis=1)


def violation_bound(gamma: float, count: int, method: Bound = "binomial") -> float:
    """Bertsimas and Sim's (2004) bound on the chance that a budget's constraint is broken.

    It holds where `count` coefficients vary independently and symmetrically within their
    deviations. With B binomial(count, ½) and (gamma + count) / 2 = k + f for an integer k:

    - `binomial`, the tight bound: (1 − f) P(B ≥ k) + f P(B ≥ k + 1);
    - `exponential`: exp(−gamma² / (2 count));
    - `normal`, an approximation and no bound: 1 − Φ((gamma − 1) / √count).
    """
    gamma = number("gamma", gamma, 0, number("count", count, least=1))
    if method == "exponential":
        return math.exp(-(gamma**2) / (2 * count))
    if method == "normal":
        return float(special.ndtr((1 - gamma) / math.sqrt(count)))
    if method != "binomial":
        raise ValueError(f"method must be binomial, exponential or normal, not {method!r}")
    integer_part, fraction = divmod((gamma + count) / 2, 1)
    return float(
        stats.binom.sf([integer_part - 1, integer_part], count, 0.5) @ [1 - fraction, fraction]
    )


def gamma_for(probability: float, count: int, method: Bound = "binomial") -> float:
    """The least gamma whose `violation_bound` is at most `probability`, or else `count`."""
    number("probability", probability, 0, 1)

    def excess(gamma: float) -> float:
        return violation_bound(gamma, count, method) - probability

    if excess(0) <= 0:
        return 0.0
    return float(count if excess(count) >= 0 else optimize.brentq(excess, 0, count, xtol=1e-12))

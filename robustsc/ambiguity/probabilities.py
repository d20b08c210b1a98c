"""Ambiguity sets over the probabilities of finitely many scenarios, and their base class.

A set must define only `constraints`. The built-in sets also write out the dual of the least
expectation (`_dual`) and, where a closed form exists, the worst distribution (`_minimizer`). That
spares the generic dualisation and a solve.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import rel_entr, softmax

from robustsc._bases import Described, drop_shortcuts
from robustsc._checks import Array, distribution, finite, number
from robustsc._matching import paired
from robustsc.solvers import solve
from robustsc.solvers.cvxpy_bridge.expressions import (
    CounterpartAtom,
    Formula,
    as_expression,
    is_number,
)
from robustsc.solvers.support_function import support


class Ambiguity(Described, ABC):
    """A convex set of distributions that holds the nominal one. A new set defines `constraints`."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        drop_shortcuts(cls, Ambiguity, "constraints", "is_point", "_dual", "_minimizer")

    @abstractmethod
    def constraints(self, p: cp.Variable, nominal: Array) -> list[cp.Constraint]:
        """The constraints on `p`, besides being a distribution. They may add variables."""

    @property
    def is_point(self) -> bool:
        """Whether the set is known to hold the nominal distribution alone."""
        return False

    @property
    def compares_pairs(self) -> bool:
        """Whether the set's formulation grows with the square of the number of scenarios."""
        return False

    @property
    def has_closed_form(self) -> bool:
        """Whether `worst_case` is quick, as it needs no solver."""
        return type(self)._minimizer is not Ambiguity._minimizer

    def over(self, distances: Callable[[], Array]) -> Self:
        """This set, with the distances between scenarios filled in if it needs and lacks them.

        A model passes `distances` as a function, so that they are computed only when needed.
        """
        return self

    def expectation(self, values: Any, probabilities: ArrayLike | None = None) -> cp.Expression:
        """The least expectation of `values` (affine or concave) over the set; it is concave."""
        probabilities = paired("values", values, probabilities, self)
        values = scenario_vector(values)
        nominal = distribution("probabilities", probabilities, values.size)

        def exact(numbers: Array) -> float:
            return float(self.worst_case(numbers, nominal) @ numbers)

        if is_number(values):
            return cp.Constant(exact(values.value))
        formula = self.least_expectation(values, nominal)
        return CounterpartAtom(
            *formula, concave=True, inputs=[values], exact=exact, label=repr(self)
        )

    def worst_case(self, values: ArrayLike, probabilities: ArrayLike | None = None) -> Array:
        """The distribution in the set under which `values` have their least expectation."""
        probabilities = paired("values", values, probabilities, self)
        numbers = finite("values", values).ravel()
        nominal = distribution("probabilities", probabilities, len(numbers))
        self.check_size(len(numbers))
        if self.is_point or not np.ptp(numbers):
            return nominal
        return self._minimizer((numbers - numbers.min()) / np.ptp(numbers), nominal)

    def least_expectation(self, values: cp.Expression, nominal: Array) -> Formula:
        """`expectation` as a maximum over auxiliary variables, with their constraints."""
        self.check_size(len(nominal))
        if self.is_point:
            return nominal @ values, []
        # The dual is stated for new variables `floor` ≤ `values`. The slack of that inequality acts
        # as the multiplier of p ≥ 0, so `_dual` may omit that constraint on the probabilities p.
        # The inequality also allows concave values.
        floor = cp.Variable(len(nominal))
        formula, constraints = self._dual(floor, nominal)
        return formula, [floor <= values, *constraints]

    def member(self, nominal: Array) -> Formula:
        """A cvxpy distribution that ranges over the set, and the constraints on it."""
        self.check_size(len(nominal))
        if self.is_point:
            return cp.Constant(nominal), []
        p = cp.Variable(len(nominal), nonneg=True)
        return p, [cp.sum(p) == 1, *self.constraints(p, nominal)]

    def _minimizer(self, values: Array, nominal: Array) -> Array:
        """The worst distribution for `values` that span [0, 1]."""
        p, constraints = self.member(nominal)
        optimize(cp.Minimize(values @ p), constraints)
        return normalized(p.value)

    def check_size(self, scenarios: int) -> None:
        """Refuse data that were written for another number of scenarios."""

    def _dual(self, values: cp.Variable, nominal: Array) -> Formula:
        """The least expectation, as a maximum over auxiliary variables.

        An override may dualise the set without p ≥ 0, because `least_expectation` passes variables
        that lie below the true values, and their slack acts as that constraint's multiplier.
        """
        p = cp.Variable(len(nominal))
        inside = [p >= 0, cp.sum(p) == 1, *self.constraints(p, nominal)]
        greatest, constraints = support(p, inside, -values[None, :], repr(self))
        return -greatest[0], constraints


@dataclass(frozen=True, repr=False, eq=False)
class Box(Ambiguity):
    """nominal − lower ≤ p ≤ nominal + upper: equation (24) of Qiu and Wang (2016).

    The least expectation of v is max_d nominal·v − lower·(v − d)⁺ − upper·(d − v)⁺.

    Parameters
    ----------
    radius
        How far each probability may move either way: one number, or one for each scenario.
    lower, upper
        How far a probability may fall and rise, where they differ from `radius`.
    """

    radius: ArrayLike | None = None
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None

    def __post_init__(self) -> None:
        if self.radius is None and (self.lower is None or self.upper is None):
            raise ValueError("Box needs a radius, or both lower and upper")
        self._match(radius=("sample",), lower=("sample",), upper=("sample",))
        self._freeze(radius=0, lower=0, upper=0)

    @property
    def _sides(self) -> list[Array]:
        return [np.asarray(self.radius if s is None else s) for s in (self.lower, self.upper)]

    @property
    def is_point(self) -> bool:
        return not all(side.any() for side in self._sides)

    def check_size(self, scenarios: int) -> None:
        for side in self._sides:
            if side.shape not in ((), (scenarios,)):
                raise ValueError(f"the box has {side.size} radii for {scenarios} scenarios")

    def _dual(self, values: cp.Variable, nominal: Array) -> Formula:
        lower, upper = self._sides
        excess = values - cp.Variable()
        moved = cp.maximum(cp.multiply(lower, excess), cp.multiply(upper, -excess))
        return nominal @ values - cp.sum(moved), []

    def constraints(self, p: cp.Variable, nominal: Array) -> list[cp.Constraint]:
        lower, upper = self._sides
        return [p >= nominal - lower, p <= nominal + upper]

    def _minimizer(self, values: Array, nominal: Array) -> Array:
        lower, upper = self._sides
        least = np.maximum(nominal - lower, 0)
        return least + fill_from_worst(values, nominal + upper - least, 1 - least.sum())


@dataclass(frozen=True, repr=False, eq=False)
class Ellipsoid(Ambiguity):
    """p = nominal + Aξ with ‖ξ‖ ≤ 1: equation (32) of Qiu and Wang (2016).

    The least expectation of v is max over u ≤ v and d of nominal·u − ‖A'(u − d)‖.

    Parameters
    ----------
    radius
        One number h for A = hI, one a scenario for a diagonal A, or the matrix A itself.
    """

    radius: ArrayLike

    def __post_init__(self) -> None:
        self._match(radius=("sample", None)[: np.ndim(self.radius)])
        self._freeze(radius=0 if np.ndim(self.radius) < 2 else -np.inf)

    @property
    def is_point(self) -> bool:
        return not np.any(self.radius)

    def check_size(self, scenarios: int) -> None:
        shape = np.shape(self.radius)
        if shape and (shape[0] != scenarios or len(shape) > 2):
            raise ValueError(f"the ellipsoid has shape {shape} for {scenarios} scenarios")

    def _dual(self, values: cp.Variable, nominal: Array) -> Formula:
        axes, excess = np.asarray(self.radius), values - cp.Variable()
        spread = axes.T @ excess if axes.ndim == 2 else cp.multiply(axes, excess)
        return nominal @ values - cp.norm(spread), []

    def constraints(self, p: cp.Variable, nominal: Array) -> list[cp.Constraint]:
        axes = np.asarray(self.radius)
        step = cp.Variable(axes.shape[1] if axes.ndim == 2 else len(nominal))
        move = axes @ step if axes.ndim == 2 else cp.multiply(axes, step)
        return [p == nominal + move, cp.norm(step) <= 1]

    def _minimizer(self, values: Array, nominal: Array) -> Array:
        """The worst distribution, by a one-dimensional root search where A is diagonal.

        It has the form p = (nominal + t × radius² × (level − values))⁺. The level makes p sum to
        one, and the step t puts p on the ellipsoid's boundary. The search runs over log t. A solver
        takes over if A is a full matrix or has a zero radius, or if the search does not reach the
        boundary.
        """
        if np.ndim(self.radius) == 2 or not np.all(self.radius):
            return super()._minimizer(values, nominal)
        squares = np.square(self.radius) + np.zeros(len(values))

        def point(log_step: float) -> Array:
            rate = np.exp(log_step) * squares
            kinks = values - nominal / rate
            order = np.argsort(kinks)
            levels = (1 + np.cumsum((rate * kinks)[order])) / np.cumsum(rate[order])
            return normalized(rate * (levels.min() - kinks))

        def outside(log_step: float) -> float:
            return float(((point(log_step) - nominal) ** 2 / squares).sum() - 1)

        least = -np.log(squares.sum()) / 2 - 1
        if outside(least + 16) <= 0:
            return super()._minimizer(values, nominal)
        return point(brentq(outside, least, least + 16, xtol=1e-12))


@dataclass(frozen=True, repr=False, eq=False)
class _Ball(Ambiguity):
    """The distributions within `radius` of the nominal one, by a subclass's own distance."""

    radius: float

    def __post_init__(self) -> None:
        number("radius", self.radius, least=0)

    @property
    def is_point(self) -> bool:
        return self.radius == 0


class TotalVariation(_Ball):
    """½ Σ |p − nominal| ≤ radius: at most that much probability moves.

    The least expectation of v is max over u ≤ v of nominal·u − radius (max u − min u).
    """

    def _dual(self, values: cp.Variable, nominal: Array) -> Formula:
        return nominal @ values - self.radius * (cp.max(values) - cp.min(values)), []

    def constraints(self, p: cp.Variable, nominal: Array) -> list[cp.Constraint]:
        return [cp.norm1(p - nominal) <= 2 * self.radius]

    def _minimizer(self, values: Array, nominal: Array) -> Array:
        p = nominal - fill_from_worst(-values, nominal * (values > 0), self.radius)
        p[values.argmin()] += 1 - p.sum()
        return p


class ChiSquared(_Ball):
    """Σ (p − nominal)² / nominal ≤ radius: Pearson's statistic, an ellipsoid with unequal axes.

    A scenario of nominal probability zero stays at zero.
    """

    def _ellipsoid(self, nominal: Array) -> Ellipsoid:
        return Ellipsoid(np.sqrt(self.radius * nominal))

    def _dual(self, values: cp.Variable, nominal: Array) -> Formula:
        return self._ellipsoid(nominal)._dual(values, nominal)

    def constraints(self, p: cp.Variable, nominal: Array) -> list[cp.Constraint]:
        return self._ellipsoid(nominal).constraints(p, nominal)

    def _minimizer(self, values: Array, nominal: Array) -> Array:
        return self._ellipsoid(nominal)._minimizer(values, nominal)


class KullbackLeibler(_Ball):
    """Σ p log(p / nominal) ≤ radius.

    The least expectation of v is max over λ ≥ 0 of −λ radius − λ log Σ nominal exp(−v / λ), and
    the worst distribution is proportional to nominal exp(−v / λ). A scenario of nominal
    probability zero stays at zero.
    """

    def _dual(self, values: cp.Variable, nominal: Array) -> Formula:
        possible = np.flatnonzero(nominal)
        level, temperature = cp.Variable(), cp.Variable(nonneg=True)
        tilt = cp.Variable(len(possible))
        return level - self.radius * temperature, [
            level + cp.rel_entr(temperature, tilt) <= values[possible],
            nominal[possible] @ tilt <= temperature,
        ]

    def constraints(self, p: cp.Variable, nominal: Array) -> list[cp.Constraint]:
        possible = nominal > 0
        divergence = cp.sum(cp.rel_entr(p[possible], nominal[possible]))
        return [divergence <= self.radius, p <= possible]

    def _minimizer(self, values: Array, nominal: Array) -> Array:
        with np.errstate(divide="ignore"):
            logarithms = np.log(nominal)
        values = values - values[nominal > 0].min()

        def tilted(log_steepness: float) -> Array:
            return softmax(logarithms - np.exp(log_steepness) * values)

        def excess(log_steepness: float) -> float:
            return rel_entr(tilted(log_steepness), nominal).sum() - self.radius

        if excess(-40) >= 0:
            return nominal
        return tilted(40 if excess(40) <= 0 else brentq(excess, -40, 40, xtol=1e-13))


@dataclass(frozen=True, repr=False, eq=False)
class Wasserstein(_Ball):
    """The nominal distribution can be moved onto p at a transport cost of at most `radius`.

    The least expectation of v is max over λ ≥ 0 of −λ radius + Σ_i nominal_i min_j (v_j + λ d_ij).

    Parameters
    ----------
    distances
        d_ij, the cost of moving probability from scenario i to j. A network fills in the number
        of sites, links and demands on which the two disagree.
    """

    distances: ArrayLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.distances is not None:
            self._match(distances=("sample", "sample"))
            distances = finite("distances", self.distances, least=0)
            if distances.ndim != 2 or distances.diagonal().any():
                raise ValueError("distances must be a square matrix with zeros on its diagonal")
            object.__setattr__(self, "distances", distances)

    @property
    def is_point(self) -> bool:
        # Even at a radius of zero, probability can move between scenarios whose distance is zero.
        return False

    @property
    def compares_pairs(self) -> bool:
        return True

    def over(self, distances: Callable[[], Array]) -> Self:
        return replace(self, distances=distances()) if self.distances is None else self

    def check_size(self, scenarios: int) -> None:
        if self.distances is None:
            raise ValueError("outside a network, Wasserstein needs the distances between scenarios")
        if (shape := np.shape(self.distances)) != (scenarios, scenarios):
            raise ValueError(f"the distances have shape {shape} for {scenarios} scenarios")

    def _dual(self, values: cp.Variable, nominal: Array) -> Formula:
        price, reached = cp.Variable(nonneg=True), cp.Variable(len(nominal))
        origin, destination = np.indices((len(nominal), len(nominal))).reshape(2, -1)
        transport_cost = price * np.asarray(self.distances).ravel()
        return nominal @ reached - self.radius * price, [
            reached[origin] <= values[destination] + transport_cost
        ]

    def constraints(self, p: cp.Variable, nominal: Array) -> list[cp.Constraint]:
        moved = cp.Variable((len(nominal), len(nominal)), nonneg=True)
        return [
            cp.sum(moved, axis=1) == nominal,
            cp.sum(moved, axis=0) == p,
            cp.sum(cp.multiply(self.distances, moved)) <= self.radius,
        ]


def as_ambiguity(ambiguity: Ambiguity | None) -> Ambiguity:
    if not isinstance(ambiguity, Ambiguity | None):
        raise TypeError(f"ambiguity must be a set from robustsc.ambiguity, not {ambiguity!r}")
    return KNOWN if ambiguity is None else ambiguity


def scenario_vector(values: Any) -> cp.Expression:
    """One affine or concave value a scenario, as a flat expression."""
    expression = as_expression(values)
    if not expression.size or expression.size != max(expression.shape, default=1):
        raise ValueError(f"expected one value a scenario, not the shape {expression.shape}")
    if not expression.is_concave():
        raise ValueError("the values must be affine or concave; pass costs with a minus sign")
    return expression if expression.ndim == 1 else cp.vec(expression, order="F")


def fill_from_worst(values: Array, room: Array, mass: float) -> Array:
    """Allocate `mass` to the scenarios from the lowest value up, to each at most its `room`."""
    order = np.argsort(values, kind="stable")
    filled = np.empty(len(values))
    filled[order] = np.diff(np.minimum(np.cumsum(room[order]), max(mass, 0)), prepend=0)
    return filled


def optimize(objective: cp.Minimize | cp.Maximize, constraints: list[cp.Constraint]) -> None:
    """Solve one of the small programs over probabilities, which always have an optimum."""
    certificate = solve(cp.Problem(objective, constraints))
    if not certificate.has_plan:
        raise ArithmeticError(f"the search for a worst distribution failed: {certificate}")


def normalized(p: Array) -> Array:
    """`p` as a distribution, with negative entries set to zero and the sum scaled to one."""
    p = np.maximum(p, 0)
    return p / p.sum()


# The set that holds only the nominal distribution. It stands in where no ambiguity set is given.
KNOWN = Box(0)

"""A compiled problem, as the matrices that every solver is given, and what a solver returns."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Literal, Self

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array, number
from robustsc.solvers.certificate import DEFAULT_GAP
from robustsc.solvers.curves import Affine, Curves, Rows
from robustsc.solvers.watch import Watch

FEASIBILITY_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Cones:
    """`slack(x)` lies in second-order, semidefinite, exponential, then power cones."""

    slack: Affine
    second_order: tuple[int, ...] = ()
    semidefinite: tuple[int, ...] = ()
    exponential: int = 0
    power: tuple[float, ...] = ()

    def __bool__(self) -> bool:
        return len(self.slack) > 0

    @property
    def second_order_heads(self) -> Array:
        """The row that holds t, for each cone t ≥ ‖y‖."""
        sizes = np.array(self.second_order, dtype=int)
        return np.cumsum(sizes) - sizes

    def split(self, rows: Any) -> tuple[Any, list[Any], Any, Any]:
        """Cut a vector with one entry a row into the four kinds, each matrix on its own."""
        sizes = [sum(self.second_order), *(n * n for n in self.semidefinite)]
        ends = np.cumsum([0, *sizes, 3 * self.exponential, 3 * len(self.power)])
        parts = [rows[a:b] if a < b else None for a, b in pairwise(ends)]
        return parts[0], parts[1:-2], parts[-2], parts[-1]

    def violation(self, x: Array) -> float:
        norms, matrices, exponentials, powers = self.split(self.slack(x))
        misses = [np.zeros(1)]
        if norms is not None:
            heads, squares = self.second_order_heads, norms**2
            squares[heads] = 0
            length = np.sqrt(np.add.reduceat(squares, heads))
            misses.append((length - norms[heads]) / (1 + length))
        for size, entries in zip(self.semidefinite, matrices, strict=True):
            square = entries.reshape(size, size)
            eigenvalues = np.linalg.eigvalsh((square + square.T) / 2)
            misses.append(-eigenvalues / (1 + np.abs(eigenvalues).max()))
        if exponentials is not None:
            # Moving every coordinate by the tolerance avoids the cone's singular edge.
            triples = exponentials.reshape(-1, 3)
            room = FEASIBILITY_TOLERANCE * (1 + np.abs(triples).max(axis=1))
            a, b, c = triples.T
            b, c = np.maximum(b + room, 1e-300), np.maximum(c + room, 1e-300)
            inside = (a - room <= b * np.log(c / b)) & (triples[:, 1:].min(axis=1) >= -room)
            misses.append(np.where(inside, 0, np.inf))
        if powers is not None:
            a, b, c = powers.reshape(-1, 3).T
            share = np.array(self.power)
            mean = np.maximum(a, 0) ** share * np.maximum(b, 0) ** (1 - share)
            misses += [(np.abs(c) - mean) / (1 + np.abs(c)), -a, -b]
        return float(np.concatenate(misses).max())


@dataclass(frozen=True)
class Program:
    """Minimise ½ x'Px + cost·x + offset over rows, bounds, cones, curves and integrality.

    Attributes
    ----------
    exclusive
        Two rows of columns; of each pair at most one is other than zero.
    products
        Three rows of columns; the last is the product of the first two.
    """

    cost: Array
    offset: float
    rows: Rows
    lower: Array
    upper: Array
    integer: Array
    cones: Cones
    quadratic: sp.csc_array | None = None
    curves: tuple[Curves, ...] = ()
    exclusive: Array = field(default_factory=lambda: np.zeros((2, 0), dtype=int))
    products: Array = field(default_factory=lambda: np.zeros((3, 0), dtype=int))

    @property
    def size(self) -> int:
        return len(self.cost)

    @property
    def is_discrete(self) -> bool:
        return bool(self.integer.any()) or self.needs_scip

    @property
    def needs_scip(self) -> bool:
        return bool(self.exclusive.size or self.products.size)

    @property
    def is_linear(self) -> bool:
        """Linear but for its curves, which every solver meets as tangents."""
        return not self.cones and self.quadratic is None

    def value(self, x: Array) -> float:
        curvature = 0 if self.quadratic is None else x @ (self.quadratic @ x) / 2
        return float(self.cost @ x + curvature + self.offset)

    def admits(self, x: Array) -> bool:
        """Whether `x` meets every constraint, each relative to the size of its own terms."""
        if not np.isfinite(x).all():
            return False
        outside = np.maximum(self.lower - x, x - self.upper) / (1 + np.abs(x))
        left, right, product = x[self.products]
        worst = max(
            np.abs(x[self.exclusive]).min(axis=0).max(initial=0),
            (np.abs(left * right - product) / (1 + np.abs(product))).max(initial=0),
            self.rows.violation(x),
            outside.max(initial=0),
            self.cones.violation(x),
            *(curves.violation(x) for curves in self.curves),
        )
        whole = np.array_equal(x[self.integer], x[self.integer].round())
        return whole and worst <= FEASIBILITY_TOLERANCE

    def tidy(self, x: Array) -> Array:
        """Round the integers and clip to the bounds."""
        return np.clip(np.where(self.integer, x.round(), x), self.lower, self.upper) + 0.0

    def with_rows(self, rows: Rows) -> Self:
        return replace(self, rows=Rows.stack([self.rows, rows]))

    def relaxed(self) -> Self:
        return replace(
            self,
            integer=np.zeros(self.size, dtype=bool),
            exclusive=self.exclusive[:, :0],
            products=self.products[:, :0],
        )

    def choice(self, x: Array) -> bytes:
        """What `fixed_at` takes from `x`."""
        return x[self.integer].tobytes() + self._zeros(x).tobytes() + x[self.products[0]].tobytes()

    def _zeros(self, x: Array) -> Array:
        left, right = self.exclusive
        return np.where(np.abs(x[left]) <= np.abs(x[right]), left, right)

    def fixed_at(self, x: Array) -> Self:
        """The continuous program that is left once the discrete choices of `x` are made."""
        lower, upper = (np.where(self.integer, x.round(), b) for b in (self.lower, self.upper))
        lower[self._zeros(x)] = upper[self._zeros(x)] = 0
        if not self.products.size:
            return replace(self.relaxed(), lower=lower, upper=upper)
        left, right, product = self.products
        lower[left] = upper[left] = x[left]
        identity, zeros = sp.eye_array(self.size, format="csr"), np.zeros(len(left))
        linear = Rows(
            sp.csr_array(identity[product] - identity[right] * x[left, None]), zeros, zeros == 0
        )
        return replace(self.relaxed().with_rows(linear), lower=lower, upper=upper)

    def without_objective(self) -> Self:
        return replace(self, cost=np.zeros(self.size), offset=0.0, quadratic=None)

    def squares(self) -> Affine:
        """A map y with ½ x'Px = Σ y(x)²."""
        if self.quadratic is None:
            return Affine.constant(np.zeros(0), self.size)
        diagonal = self.quadratic.diagonal()
        coupled = np.asarray((self.quadratic != 0).sum(axis=0)).ravel() > 1
        alone, block = np.flatnonzero(~coupled & (diagonal > 0)), np.flatnonzero(coupled)
        identity = sp.eye_array(self.size, format="csr")
        values, vectors = np.linalg.eigh(self.quadratic[block][:, block].toarray())
        kept = values > 1e-12 * values.max(initial=0)
        factor = sp.vstack(
            [
                identity[alone] * np.sqrt(diagonal[alone] / 2)[:, None],
                sp.csr_array((vectors[:, kept] * np.sqrt(values[kept] / 2)).T) @ identity[block],
            ],
            format="csr",
        )
        return Affine(factor, np.zeros(factor.shape[0]))


@dataclass(frozen=True)
class Outcome:
    """A solver's raw answer, in the minimising sense and with the objective's constant.

    `x` is None unless the solver truly holds a point. With row duals y and cone duals z,
    Px + cost + rows'y − slack'z = reduced_costs.
    """

    status: Literal["solved", "stopped", "infeasible", "unbounded"]
    x: Array | None = None
    bound: float = -math.inf
    row_duals: Array | None = None
    cone_duals: Array | None = None
    reduced_costs: Array | None = None


@dataclass(frozen=True)
class Settings:
    """When to stop, and what else to tell the solver."""

    gap: float = DEFAULT_GAP
    # By the wall clock, which means the same on a cluster's other machines.
    deadline: float = math.inf
    options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    verbose: bool = False
    # Asks for the strictest test of integrality that the solver has.
    strict: bool = False
    watch: Watch | None = None
    # What one unit of the objective being minimised is to the user; NaN for a step they need not
    # see.
    scale: float = 1.0

    @classmethod
    def starting_now(cls, time_limit: float | None, gap: float, **others: Any) -> Self:
        seconds = math.inf
        if time_limit not in (None, math.inf):
            seconds = number("time_limit", time_limit, least=0)
        return cls(number("gap", gap, least=0), time.time() + seconds, **others)

    @property
    def seconds_left(self) -> float:
        if self.watch is not None and self.watch.interrupted:
            return 0.0
        return max(self.deadline - time.time(), 0.0)

    def unhurried(self) -> Self:
        return replace(self, deadline=math.inf, watch=None)

    def scaled(self, factor: float) -> Self:
        return replace(self, scale=self.scale * factor)

    def show(self, objective: float, bound: float) -> None:
        if self.watch is not None and not math.isnan(self.scale):
            self.watch.show(self.scale * objective, self.scale * bound)

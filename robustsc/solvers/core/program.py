"""A compiled problem, as the matrices that every solver is given, and what a solver returns."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.solvers.core.certificate import Status
from robustsc.solvers.core.cones import Cones
from robustsc.solvers.core.rows import Affine, Curves, Rows, scaled, singleton_rows
from robustsc.solvers.core.thresholds import FEASIBILITY_TOLERANCE

# The relative error that the feasibility check forgives in a continuous column. It is a tenth of
# FEASIBILITY_TOLERANCE, because cvxpy may restate one of the user's constraints as a chain of
# several rows, whose errors add up.
_RELATIVE_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Program:
    """Minimise ½ x'Px + cost·x + offset over rows, bounds, cones, curves and integrality.

    Attributes
    ----------
    sos1
        Column indices, of shape (2, pairs). At most one column of each pair may be nonzero.
    products
        Column indices, of shape (3, products). The third column is the product of the first two.
    hint
        Values of the integer columns from which a search may start.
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
    sos1: Array = field(default_factory=lambda: np.zeros((2, 0), dtype=int))
    products: Array = field(default_factory=lambda: np.zeros((3, 0), dtype=int))
    hint: Array | None = None

    @classmethod
    def linear(
        cls,
        cost: Array,
        rows: Rows,
        lower: Array | float = -math.inf,
        upper: Array | float = math.inf,
        integer: Array | bool = False,
        offset: float = 0.0,
    ) -> Self:
        """A program without cones or squares. By default its columns are free and continuous."""
        size = len(cost)
        bounds = np.full(size, lower, dtype=float), np.full(size, upper, dtype=float)
        return cls(cost, offset, rows, *bounds, np.full(size, integer, bool), Cones.none(size))

    @property
    def size(self) -> int:
        return len(self.cost)

    @property
    def has_choice(self) -> bool:
        """Whether any column is not fixed by its bounds."""
        return bool((self.lower < self.upper).any())

    @property
    def is_discrete(self) -> bool:
        return bool(self.integer.any()) or self.needs_scip

    @property
    def needs_scip(self) -> bool:
        return bool(self.sos1.size or self.products.size)

    @property
    def is_linear(self) -> bool:
        """Whether the program has neither cones nor a quadratic objective.

        It may still have `curves`, the convex constraints that solvers see only as tangent rows.
        """
        return not self.cones and self.quadratic is None

    @property
    def is_nonlinear(self) -> Array:
        """A mask of the columns that occur in something other than the rows and the linear cost."""
        mask = np.zeros(self.size, dtype=bool)
        sides = [side for c in self.curves for side in (c.argument, c.weight, c.height)]
        for side in (self.cones.slack, *sides):
            mask[side.matrix.indices] = True
        if self.quadratic is not None:
            mask[self.quadratic.indices] = True
        mask[self.sos1] = mask[self.products] = True
        return mask

    @property
    def is_unscalable(self) -> Array:
        """A mask of the columns that cannot be scaled: integers and those in curves or products."""
        mask = self.integer.copy()
        for curves in self.curves:
            for side in (curves.argument, curves.weight, curves.height):
                mask[side.matrix.indices] = True
        mask[self.products] = True
        return mask

    @property
    def has_objective(self) -> bool:
        return bool(self.cost.any()) or self.quadratic is not None

    def value(self, x: Array) -> float:
        curvature = 0 if self.quadratic is None else x @ (self.quadratic @ x) / 2
        return float(self.cost @ x + curvature + self.offset)

    def turnover(self, x: Array) -> float:
        """The sum of the magnitudes of the objective's terms at `x`, without the constant."""
        curvature = 0 if self.quadratic is None else x @ (self.quadratic @ x) / 2
        return float(np.abs(self.cost) @ np.abs(x) + abs(curvature))

    def rows_of(self, outcome: "Outcome") -> Rows:
        """The rows that the outcome's duals belong to: the program's, then any added tangents."""
        return self.rows if outcome.tangents is None else Rows.stack([self.rows, outcome.tangents])

    def slopes(self, outcome: "Outcome") -> tuple[Array, Array]:
        """The gradient of the Lagrangian at `outcome`, and the summed magnitudes of its terms."""
        parts = [(self.rows_of(outcome).matrix.T, outcome.row_duals), (self.quadratic, outcome.x)]
        if self.cones:
            parts.append((-self.cones.slack.matrix.T, outcome.cone_duals))
        slope, size = self.cost.copy(), np.abs(self.cost)
        for matrix, vector in parts:
            if matrix is not None and vector is not None:
                slope += matrix @ vector
                size += abs(matrix) @ np.abs(vector)
        return slope, size

    def admits(
        self,
        x: Array,
        floor: Array | float = 0.03,
        room: Array | float = 1e-9,
        cone_room: Array | float = 1e-9,
    ) -> bool:
        """Whether `x` meets every constraint, each relative to the size of its own terms.

        To forgive noise around zero, a continuous column counts as `floor` larger than it is, and
        each linear row has the absolute tolerance `room` (`cone_room` in a cone). Integer columns
        must be exact, so a big-M coefficient on one does not widen its row's tolerance.
        """
        if not np.isfinite(x).all() or (x[self.integer] != x[self.integer].round()).any():
            return False
        tolerance = np.where(
            self.integer,
            1e-13 * np.abs(x),
            _RELATIVE_TOLERANCE * np.abs(x) + FEASIBILITY_TOLERANCE * floor,
        )
        left, right, product = self.products
        return bool(
            (np.maximum(self.lower - x, x - self.upper) <= tolerance).all()
            and (np.abs(x) <= tolerance)[self.sos1].any(axis=0).all()
            and (np.abs(x[left] * x[right] - x[product]) <= tolerance[product]).all()
            and self.rows.hold(x, tolerance, room)
            and self.cones.hold(x, tolerance, cone_room)
            and all(curves.violation(x) <= FEASIBILITY_TOLERANCE for curves in self.curves)
        )

    def tidy(self, x: Array) -> Array:
        """Round the integers and clip to the bounds."""
        return np.clip(np.where(self.integer, x.round(), x), self.lower, self.upper) + 0.0

    def snapped(self, x: Array) -> Array:
        """`x` with integers rounded, clipped to its bounds and to rows with one continuous column.

        Once the integers are fixed, such a row is a bound on that column. Clipping to it removes,
        for example, the flow that leaks through a closed site within a solver's tolerance.
        """
        x, matrix = self.tidy(x), scaled(self.rows.matrix, 1.0, 1.0 * ~self.integer)
        matrix.eliminate_zeros()
        single, column, entry = singleton_rows(matrix)
        rest = self.rows.limit - self.rows.matrix @ (x * self.integer)
        # Where the integer terms use up a row's limit exactly, a rounding error may be left. It is
        # set to zero, so that it is not taken for a bound.
        rest[np.abs(rest) <= 2e-15 * (abs(self.rows.matrix) @ np.abs(x * self.integer))] = 0
        end = rest[single] / entry
        for fold, side in ((np.minimum, entry > 0), (np.maximum, entry < 0)):
            side |= self.rows.equal[single]
            fold.at(x, column[side], end[side])
        return x + 0.0

    def separate(self, x: Array, tolerance: float) -> Rows:
        """Tangents that cut off `x` where it lies below a curve by more than `tolerance`."""
        return Rows.stack([curves.separate(x, tolerance) for curves in self.curves], self.size)

    def with_rows(self, rows: Rows) -> Self:
        return replace(self, rows=Rows.stack([self.rows, rows]))

    def relaxed(self) -> Self:
        """The continuous relaxation, without integrality, SOS1 pairs and products."""
        return replace(
            self,
            integer=np.zeros(self.size, dtype=bool),
            sos1=self.sos1[:, :0],
            products=self.products[:, :0],
        )

    def choice(self, x: Array) -> bytes:
        """A hashable key for the discrete choices in `x`, which are those that `fixed_at` fixes."""
        return x[self.integer].tobytes() + self._zeros(x).tobytes() + x[self.products[0]].tobytes()

    def _zeros(self, x: Array) -> Array:
        """For each SOS1 pair, the column that is nearer to zero at `x`."""
        left, right = self.sos1
        return np.where(np.abs(x[left]) <= np.abs(x[right]), left, right)

    def fixed_at(self, x: Array) -> Self:
        """The continuous program that is left once the discrete choices of `x` are made.

        These are the integers, the zero column of each SOS1 pair, and the first factor of each
        product, which makes the product linear.
        """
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

    def within(self, is_kept: Array, x: Array) -> "Program":
        """A linear program in the kept columns, with the others held at `x`."""
        rows, held = self.rows, np.where(is_kept, 0, x)
        return Program.linear(
            self.cost[is_kept],
            Rows(rows.matrix[:, is_kept], rows.limit - rows.matrix @ held, rows.equal),
            self.lower[is_kept],
            self.upper[is_kept],
            self.integer[is_kept],
            offset=self.value(held),
        )

    def with_fixed_as_constants(self, among: Array | bool = True) -> Self:
        """The program with the terms of fixed columns moved into the rows' right-hand sides.

        Only columns in the mask `among` are moved. They stay in the program, with no entries.
        """
        rows, is_fixed = self.rows, among & (self.lower == self.upper)
        limit = rows.limit - rows.matrix @ np.where(is_fixed, self.lower, 0)
        matrix = scaled(rows.matrix, 1.0, 1.0 * ~is_fixed)
        matrix.eliminate_zeros()
        return replace(self, rows=Rows(matrix, limit, rows.equal))

    def recession_cone(self, reach: Array | float = math.inf) -> Self:
        """The program over the recession cone of the relaxation, whose points are its rays.

        Each column is bounded by ±`reach`, so a negative optimum is an improving ray. A quadratic
        objective must be flat along the ray.
        """
        rows, slack = self.rows, self.cones.slack
        rows = Rows(rows.matrix, np.where(rows.limit < math.inf, 0, math.inf), rows.equal)
        if self.quadratic is not None:
            level = np.zeros(self.size)
            rows = Rows.stack([rows, Rows(sp.csr_array(self.quadratic), level, level == 0)])
        return replace(
            self.relaxed(),
            offset=0.0,
            rows=rows,
            lower=np.where(np.isinf(self.lower), -reach, 0.0),
            upper=np.where(np.isinf(self.upper), reach, 0.0),
            cones=replace(self.cones, slack=Affine(slack.matrix, np.zeros(len(slack)))),
            quadratic=None,
        )

    def in_units(self, rows: Array, columns: Array, money: float) -> Self:
        """This linear program with each row, each column and the objective in the given units.

        `money` is the objective unit.
        """
        matrix = scaled(self.rows.matrix, 1 / rows, columns)
        return replace(
            self,
            cost=self.cost * columns / money,
            offset=self.offset / money,
            rows=Rows(matrix, self.rows.limit / rows, self.rows.equal),
            lower=self.lower / columns,
            upper=self.upper / columns,
        )

    def without_objective(self) -> Self:
        return replace(self, cost=np.zeros(self.size), offset=0.0, quadratic=None)

    def squares(self) -> Affine:
        """The linear map y for which the quadratic term ½ x'Px equals Σ y(x)²."""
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

    Attributes
    ----------
    at_limit
        The solver stopped where its own options told it to, so solving again would not help.
    unit
        A typical magnitude of the objective, or zero if none is known. It sets the least divisor of
        the relative gap, for an objective near zero.
    noise
        For each column, the magnitude below which its value counts as zero.
    tangents
        The tangent rows that were added to enforce the program's convex curves. In `row_duals`,
        their duals follow those of the program's own rows.
    cause
        Why there is no proof, if that was not for lack of time.
    """

    status: Literal["solved", "stopped", "infeasible", "unbounded"]
    x: Array | None = None
    bound: float = -math.inf
    row_duals: Array | None = None
    cone_duals: Array | None = None
    reduced_costs: Array | None = None
    at_limit: bool = False
    unit: float = 0.0
    noise: Array | float = 1e-8
    tangents: Rows | None = None
    cause: str | None = None

    @property
    def status_without_plan(self) -> Status:
        return self.status if self.status in ("infeasible", "unbounded") else "no_solution"

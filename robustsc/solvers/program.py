"""A compiled problem, as the matrices that every solver is given, and what a solver returns."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array, number
from robustsc.solvers.certificate import DEFAULT_GAP, Status
from robustsc.solvers.cones import Cones
from robustsc.solvers.curves import Affine, Curves, Rows, scaled
from robustsc.solvers.watch import Watch

FEASIBILITY_TOLERANCE = 1e-6
# Each step by which cvxpy restates a constraint may use up this much of that tolerance.
_PLAY = 1e-7
# Seconds to finish a plan: after Ctrl-C, and at least after a time limit.
_AFTER_CTRL_C, _LEAST_OVERTIME = 2.0, 1.0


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
    def has_choice(self) -> bool:
        return bool((self.lower < self.upper).any())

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

    @property
    def is_entangled(self) -> Array:
        """The columns that occur in something other than the rows and the linear cost."""
        found = np.zeros(self.size, dtype=bool)
        sides = [side for c in self.curves for side in (c.argument, c.weight, c.height)]
        for side in (self.cones.slack, *sides):
            found[side.matrix.indices] = True
        if self.quadratic is not None:
            found[self.quadratic.indices] = True
        found[self.exclusive] = found[self.products] = True
        return found

    @property
    def is_rigid(self) -> Array:
        """The columns whose unit cannot be changed."""
        found = self.integer.copy()
        for curves in self.curves:
            for side in (curves.argument, curves.weight, curves.height):
                found[side.matrix.indices] = True
        found[self.products] = True
        return found

    @property
    def has_objective(self) -> bool:
        return bool(self.cost.any()) or self.quadratic is not None

    def value(self, x: Array) -> float:
        curvature = 0 if self.quadratic is None else x @ (self.quadratic @ x) / 2
        return float(self.cost @ x + curvature + self.offset)

    def turnover(self, x: Array) -> float:
        """The size of the objective's terms, before they cancel."""
        curvature = 0 if self.quadratic is None else x @ (self.quadratic @ x) / 2
        return float(np.abs(self.cost) @ np.abs(x) + abs(curvature))

    def rows_of(self, outcome: "Outcome") -> Rows:
        """Those that have the outcome's duals: its own, and the tangents that were added."""
        return self.rows if outcome.tangents is None else Rows.stack([self.rows, outcome.tangents])

    def slopes(self, outcome: "Outcome") -> tuple[Array, Array]:
        """The gradient of the Lagrangian, and the size of its terms."""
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
        each row has some `room`. Integers are exact, so a big-M beside one forgives nothing.
        """
        if not np.isfinite(x).all() or (x[self.integer] != x[self.integer].round()).any():
            return False
        play = np.where(
            self.integer, 1e-13 * np.abs(x), _PLAY * np.abs(x) + FEASIBILITY_TOLERANCE * floor
        )
        left, right, product = self.products
        return bool(
            (np.maximum(self.lower - x, x - self.upper) <= play).all()
            and (np.abs(x) <= play)[self.exclusive].any(axis=0).all()
            and (np.abs(x[left] * x[right] - x[product]) <= play[product]).all()
            and self.rows.hold(x, play, room)
            and self.cones.hold(x, play, cone_room)
            and all(curves.violation(x) <= FEASIBILITY_TOLERANCE for curves in self.curves)
        )

    def tidy(self, x: Array) -> Array:
        """Round the integers and clip to the bounds."""
        return np.clip(np.where(self.integer, x.round(), x), self.lower, self.upper) + 0.0

    def snapped(self, x: Array) -> Array:
        """Tidied, and clipped also to the rows that bound one column once the integers are set."""
        x, matrix = self.tidy(x), scaled(self.rows.matrix, 1.0, 1.0 * ~self.integer)
        matrix.eliminate_zeros()
        single = np.flatnonzero(np.diff(matrix.indptr) == 1)
        column, entry = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
        rest = self.rows.limit - self.rows.matrix @ (x * self.integer)
        # Integers that fill a row exactly may leave its rounding, which is no amount.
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

    def within(self, is_kept: Array, x: Array) -> "Program":
        """A linear program in the kept columns, with the others held at `x`."""
        rows, held = self.rows, np.where(is_kept, 0, x)
        return Program(
            self.cost[is_kept],
            self.value(held),
            Rows(rows.matrix[:, is_kept], rows.limit - rows.matrix @ held, rows.equal),
            self.lower[is_kept],
            self.upper[is_kept],
            self.integer[is_kept],
            Cones.none(is_kept.sum()),
        )

    def with_integers_settled(self) -> Self:
        """With each integer that has one value left taken out of the rows."""
        rows, settled = self.rows, self.integer & (self.lower == self.upper)
        limit = rows.limit - rows.matrix @ np.where(settled, self.lower, 0)
        matrix = scaled(rows.matrix, 1.0, 1.0 * ~settled)
        matrix.eliminate_zeros()
        return replace(self, rows=Rows(matrix, limit, rows.equal))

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

    Attributes
    ----------
    at_limit
        The solver stopped where its own options told it to, so solving again would not help.
    unit
        What an objective that is about zero is measured against.
    noise
        An amount of each column that is as good as none.
    tangents
        Rows that were added for the curves. Their duals follow those of the program's own.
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
    # How long a plan may take to finish once the time is up, and whether this solve does that.
    overtime: float = _LEAST_OVERTIME
    is_finishing: bool = False
    # A time limit of zero asks for no plan at all.
    wants_plan: bool = True

    @classmethod
    def starting_now(cls, time_limit: float | None, gap: float, **others: Any) -> Self:
        seconds = math.inf
        if time_limit not in (None, math.inf):
            seconds = number("time_limit", time_limit, least=0)
        others |= {"overtime": max(seconds / 2, _LEAST_OVERTIME), "wants_plan": seconds > 0}
        return cls(number("gap", gap, least=0), time.time() + seconds, **others)

    @property
    def seconds_left(self) -> float:
        deadline, pressed = self.deadline, math.inf if self.watch is None else self.watch.pressed
        if self.is_finishing:
            deadline, pressed = deadline + self.overtime, pressed + _AFTER_CTRL_C
        return max(min(deadline, pressed) - time.time(), 0.0)

    def unhurried(self) -> Self:
        """For work that a plan needs: it may go on a little after the time is up."""
        return replace(self, is_finishing=True, scale=math.nan)

    def within(self, seconds: float) -> Self:
        """For a step that may take no longer than that."""
        end = time.time() + seconds
        if self.is_finishing:
            return replace(self, deadline=min(self.deadline + self.overtime, end), overtime=0.0)
        return replace(self, deadline=min(self.deadline, end))

    def scaled(self, factor: float) -> Self:
        return replace(self, scale=self.scale * factor)

    def show(self, objective: float, bound: float) -> None:
        if self.watch is not None and not math.isnan(self.scale):
            self.watch.show(self.scale * objective, self.scale * bound)

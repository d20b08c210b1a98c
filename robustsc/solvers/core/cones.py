"""The conic constraints of a program."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.solvers.core.rows import Affine

# The relative error that the feasibility check forgives in a cone's constants and logarithms.
_ROUNDING = 1e-8


@dataclass(frozen=True)
class Cones:
    """Constraints that put `slack(x)` in a product of cones.

    The rows of `slack` belong to the second-order, semidefinite, exponential and power cones, in
    that order.

    Attributes
    ----------
    second_order
        The number of rows in each cone t ≥ ‖y‖, with t first.
    semidefinite
        The order n of each matrix, which takes n² rows.
    exponential
        The number of cones b exp(a / b) ≤ c, each with the rows (a, b, c).
    power
        The exponent α of each cone a^α b^(1 − α) ≥ |c|, with the rows (a, b, c).
    """

    slack: Affine
    second_order: tuple[int, ...] = ()
    semidefinite: tuple[int, ...] = ()
    exponential: int = 0
    power: tuple[float, ...] = ()

    @classmethod
    def none(cls, width: int) -> Self:
        return cls(Affine.constant(np.zeros(0), width))

    @classmethod
    def stack(cls, parts: Sequence["Cones"]) -> Self:
        """The cones of all `parts`, which have the same columns."""
        slack = Affine(
            sp.vstack([each.slack.matrix for each in parts], format="csr"),
            np.concatenate([each.slack.offset for each in parts]),
        )
        return cls(
            slack[np.argsort(np.concatenate([each._kinds for each in parts]), kind="stable")],
            tuple(size for each in parts for size in each.second_order),
            tuple(order for each in parts for order in each.semidefinite),
            sum(each.exponential for each in parts),
            tuple(exponent for each in parts for exponent in each.power),
        )

    def repeated(self, count: int, slack: Affine) -> "Cones":
        """`count` copies of these cones, where `slack` holds the rows of one copy after another."""
        return Cones(
            slack[np.argsort(np.tile(self._kinds, count), kind="stable")],
            count * self.second_order,
            count * self.semidefinite,
            count * self.exponential,
            count * self.power,
        )

    @property
    def cone_of_row(self) -> Array:
        """For each row of `slack`, the number of its cone."""
        sizes = [*self.second_order, *(order * order for order in self.semidefinite)]
        sizes += [3] * (self.exponential + len(self.power))
        return np.repeat(np.arange(len(sizes)), sizes)

    @property
    def _kinds(self) -> Array:
        """For each row of `slack`, the rank of its kind of cone."""
        squares = sum(order * order for order in self.semidefinite)
        counts = sum(self.second_order), squares, 3 * self.exponential, 3 * len(self.power)
        return np.repeat(np.arange(4), counts)

    def __bool__(self) -> bool:
        return len(self.slack) > 0

    @property
    def second_order_heads(self) -> Array:
        """The row that holds t, for each cone t ≥ ‖y‖."""
        sizes = np.array(self.second_order, dtype=int)
        return np.cumsum(sizes) - sizes

    def split(self, rows: Any) -> tuple[Any, list[Any], Any, Any]:
        """Split a vector with an entry for each row of `slack` by the kind of cone.

        Returns the second-order part, a list with a part for each semidefinite matrix, the
        exponential part and the power part. An empty part is None.
        """
        sizes = [sum(self.second_order), *(n * n for n in self.semidefinite)]
        ends = np.cumsum([0, *sizes, 3 * self.exponential, 3 * len(self.power)])
        parts = [rows[a:b] if a < b else None for a, b in pairwise(ends)]
        return parts[0], parts[1:-2], parts[-2], parts[-1]

    @cached_property
    def rotation(self) -> sp.csr_array:
        """The matrix that restates each cone t ≥ ‖(u, y)‖ as (t + u)(t − u) ≥ ‖y‖².

        It replaces the rows t and u by t + u and t − u, and leaves all others alone. Applied twice,
        it gives 2t and 2u.

        cvxpy states x'x ≤ s as 1 + s ≥ ‖(1 − s, 2x)‖, where a large s swamps the constant 1. After
        the rotation the constant and s are in separate rows, so each can be checked and scaled at
        its own magnitude.
        """
        heads, count = self.second_order_heads, len(self.slack)
        diagonal, beside = np.ones(count), np.zeros(max(count - 1, 0))
        diagonal[heads + 1], beside[heads] = -1, 1
        if count < 2:
            return sp.eye_array(count, format="csr")
        return sp.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1], format="csr")

    @cached_property
    def rotated(self) -> Affine:
        return Affine(self.rotation @ self.slack.matrix, self.rotation @ self.slack.offset)

    @cached_property
    def sharing(self) -> sp.csr_array:
        """The matrix that says how the rows of a cone may be scaled without changing the cone.

        A cone's rows cannot be scaled independently. Each cone has one or two free scaling factors,
        and log(row factors) = `sharing` @ log(free factors).

        - In the rotated second-order cone (t + u)(t − u) ≥ ‖y‖², the rows t + u and t − u have free
          factors, and y takes their geometric mean.
        - A semidefinite matrix has a single factor.
        - In the exponential cone b exp(a / b) ≤ c, a and b share one factor and c has the other.
        - In the power cone a^α b^(1 − α) ≥ |c|, a and b have free factors, and c takes their
          weighted geometric mean.
        """
        blocks: list[Any] = []
        if self.second_order:
            heads, sizes = self.second_order_heads, np.array(self.second_order)
            first = np.full(sizes.sum(), 0.5)
            first[heads], first[heads + 1] = 1, 0
            cone = np.repeat(np.arange(len(sizes)), sizes)
            places = np.tile(np.arange(len(cone)), 2), np.append(2 * cone, 2 * cone + 1)
            blocks.append(sp.csr_array((np.append(first, 1 - first), places)))
        blocks += [np.ones((n * n, 1)) for n in self.semidefinite]
        if self.exponential:
            blocks.append(sp.kron(sp.eye_array(self.exponential), [[1, 0], [1, 0], [0, 1]]))
        blocks += [np.array([[1, 0], [0, 1], [share, 1 - share]]) for share in self.power]
        if not blocks:
            return sp.csr_array((0, 0))
        sharing = sp.csr_array(sp.block_diag(blocks), dtype=float)
        sharing.eliminate_zeros()
        return sharing

    def consistent_sizes(self, sizes: Array, inference_level: int = 0) -> Array:
        """Magnitudes for the rotated rows, near `sizes` and valid as a scaling of each cone.

        A cone's rows cannot be scaled independently. The magnitudes follow from its one or two
        leading rows, whose factors are free (see `sharing`). An infinite magnitude means that it is
        unknown.

        `inference_level` says how much is inferred for a leading row of unknown magnitude. At 0,
        nothing is. At 1, a row of a second-order cone gets its magnitude from the norm that it
        bounds. At 2, if that fails, it is taken to be as large as the cone's other leading row.
        """
        sharing = sp.coo_array(self.sharing)
        free, leads = np.full(sharing.shape[1], -np.inf), sharing.data == 1
        known = np.where(np.isfinite(sizes), np.log2(sizes), -np.inf)
        np.maximum.at(free, sharing.col[leads], known[sharing.row[leads]])
        if self.second_order and inference_level:
            self._follow_norms(free, known, guess=inference_level > 1)
        if inference_level > 1:
            pairs = sp.coo_array(sharing.T @ sharing)
            unknown = np.isinf(free[pairs.row])
            np.maximum.at(free, pairs.row[unknown], free[pairs.col[unknown]])
        # Even exponents make the geometric mean of two factors a power of two as well.
        logarithms = sharing @ (2 * np.round(free / 2))
        return np.where(np.isfinite(logarithms), np.exp2(logarithms), np.inf)

    def _follow_norms(self, free: Array, known: Array, guess: bool) -> None:
        """Fill in the unknown factors of second-order cones in `free`, from the norms they bound.

        Where s t ≥ ‖y‖² and s has no magnitude yet, it gets that of ‖y‖² / t. If t is unknown too
        and `guess` is set, both get that of ‖y‖. `free` and `known` hold base-2 logarithms, with −∞
        for unknown.
        """
        heads, tails = self.second_order_heads, known[: sum(self.second_order)].copy()
        tails[heads] = tails[heads + 1] = -np.inf
        norm = np.maximum.reduceat(tails, heads)[:, None]
        leads = free[: 2 * len(heads)].reshape(-1, 2)
        with np.errstate(invalid="ignore"):
            implied = 2 * norm - np.where(np.isinf(leads[:, ::-1]) & guess, norm, leads[:, ::-1])
        leads[:] = np.where(np.isinf(leads) & np.isfinite(implied), implied, leads)

    def rescaling(self, units: Array) -> sp.csr_array:
        """The matrix that divides the rotated rows by `units` and maps them back into the cones.

        It must be applied to rows that are already rotated, which means that a second-order cone's
        first two rows t and u have become t + u and t − u. Multiplied with that rotation into one
        matrix, it would lose to rounding a unit that is 1e16 times smaller than another.
        """
        count, heads = len(self.slack), self.second_order_heads
        halves = np.ones(count)
        halves[heads] = halves[heads + 1] = 0.5
        scaling = self.rotation @ sp.diags_array(halves / units)
        # In an exponential cone b exp(a / b) ≤ c, dividing c by k is made up for by subtracting
        # b log k from a.
        a = count - 3 * len(self.power) - 3 * np.arange(1, self.exponential + 1)
        shift = -np.log(units[a + 2] / units[a]) / units[a]
        return sp.csr_array(scaling + sp.csr_array((shift, (a, a + 1)), (count, count)))

    def hold(self, x: Array, play: Array, spare: Array | float) -> bool:
        """Whether `x` lies in every cone, within tolerances.

        `play` is the absolute error allowed in each column. `spare` is a further absolute tolerance
        for each row of the cones, in the form `rotated`.
        """
        if not self:
            return True
        rotated = self.rotated
        tolerances = abs(rotated.matrix) @ play + _ROUNDING * np.abs(rotated.offset) + spare
        (norms, matrices, exponentials, powers), by_kind = (
            self.split(rotated(x)),
            self.split(tolerances),
        )
        margins = []
        if norms is not None:
            heads, squares = self.second_order_heads, (np.abs(norms) - by_kind[0]).clip(min=0) ** 2
            left, right = (norms[k] + by_kind[0][k] for k in (heads, heads + 1))
            squares[heads] = squares[heads + 1] = 0
            margins += [left, right, left * right - np.add.reduceat(squares, heads)]
        for size, entries, entry_tolerances in zip(
            self.semidefinite, matrices, by_kind[1], strict=True
        ):
            square = entries.reshape(size, size)
            margins.append(
                np.linalg.eigvalsh((square + square.T) / 2) + size * entry_tolerances.max()
            )
        if exponentials is not None:
            (a, b, c), (tol_a, tol_b, tol_c) = (
                e.reshape(-1, 3).T for e in (exponentials, by_kind[2])
            )
            height = np.maximum(c + tol_c, 1e-300)
            # The cone says a ≤ b log(c / b). That is greatest at b = c / e, so b is moved as close
            # to c / e as its tolerance allows.
            weight = np.maximum(np.clip(height / np.e, b - tol_b, b + tol_b), 1e-300)
            most = weight * (np.log(height) - np.log(weight) + _ROUNDING)
            margins += [b + tol_b, c + tol_c, most + tol_a - a]
        if powers is not None:
            (a, b, c), (tol_a, tol_b, tol_c) = powers.reshape(-1, 3).T, by_kind[3].reshape(-1, 3).T
            a, b, share = a + tol_a, b + tol_b, np.array(self.power)
            mean = a.clip(min=0) ** share * b.clip(min=0) ** (1 - share)
            margins += [a, b, mean + tol_c - np.abs(c)]
        return bool((np.concatenate(margins) >= 0).all())

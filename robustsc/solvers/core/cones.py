"""The conic constraints of a program."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.solvers.core.rows import Affine

_ROUNDING = 1e-8


@dataclass(frozen=True)
class Cones:
    """`slack(x)` lies in second-order, semidefinite, exponential, then power cones."""

    slack: Affine
    second_order: tuple[int, ...] = ()
    semidefinite: tuple[int, ...] = ()
    exponential: int = 0
    power: tuple[float, ...] = ()

    @classmethod
    def none(cls, width: int) -> Self:
        return cls(Affine.constant(np.zeros(0), width))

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

    @cached_property
    def rotation(self) -> sp.csr_array:
        """It takes each cone t ≥ ‖(u, y)‖ to (t + u)(t − u) ≥ ‖y‖², and twice is twice the same.

        cvxpy states x'x ≤ s as 1 + s ≥ ‖(1 − s, 2x)‖, where a large s hides the one. Turned, the
        two stand apart, and each can be checked and scaled at its own size.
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
        """Rotated rows by free units: the logarithms of the rows' units that keep each cone."""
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

    def tied(self, sizes: Array, daring: int = 0) -> Array:
        """Sizes of the rotated rows that keep each cone's shape, from those of its leading rows.

        With a `daring` of 1, a leading row of unknown size follows the norm that it bounds. With 2,
        it is failing that taken to be like the other leading row.
        """
        sharing = sp.coo_array(self.sharing)
        free, leads = np.full(sharing.shape[1], -np.inf), sharing.data == 1
        known = np.where(np.isfinite(sizes), np.log2(sizes), -np.inf)
        np.maximum.at(free, sharing.col[leads], known[sharing.row[leads]])
        if self.second_order and daring:
            self._follow_norms(free, known, guess=daring > 1)
        if daring > 1:
            pairs = sp.coo_array(sharing.T @ sharing)
            unknown = np.isinf(free[pairs.row])
            np.maximum.at(free, pairs.row[unknown], free[pairs.col[unknown]])
        logarithms = sharing @ (2 * np.round(free / 2))
        return np.where(np.isfinite(logarithms), np.exp2(logarithms), np.inf)

    def _follow_norms(self, free: Array, known: Array, guess: bool) -> None:
        """In logarithms: where s t ≥ ‖y‖² and s has no size yet, it is that of ‖y‖² / t."""
        heads, tails = self.second_order_heads, known[: sum(self.second_order)].copy()
        tails[heads] = tails[heads + 1] = -np.inf
        norm = np.maximum.reduceat(tails, heads)[:, None]
        leads = free[: 2 * len(heads)].reshape(-1, 2)
        with np.errstate(invalid="ignore"):
            implied = 2 * norm - np.where(np.isinf(leads[:, ::-1]) & guess, norm, leads[:, ::-1])
        leads[:] = np.where(np.isinf(leads) & np.isfinite(implied), implied, leads)

    def rescaling(self, units: Array) -> sp.csr_array:
        """A map from the rotated rows back into the cones, that divides them by `units`.

        Joined to the rotation in one matrix, it would lose a unit that is 1e16 times another.
        """
        count, heads = len(self.slack), self.second_order_heads
        halves = np.ones(count)
        halves[heads] = halves[heads + 1] = 0.5
        scaling = self.rotation @ sp.diags_array(halves / units)
        # b exp(a / b) ≤ c holds with c divided by k if b log k is taken from a.
        a = count - 3 * len(self.power) - 3 * np.arange(1, self.exponential + 1)
        shift = -np.log(units[a + 2] / units[a]) / units[a]
        return sp.csr_array(scaling + sp.csr_array((shift, (a, a + 1)), (count, count)))

    def hold(self, x: Array, play: Array, spare: Array | float) -> bool:
        """Whether they hold once each x moves by its `play`, and each rotated row by `spare`."""
        if not self:
            return True
        rotated = self.rotated
        rooms = abs(rotated.matrix) @ play + _ROUNDING * np.abs(rotated.offset) + spare
        (norms, matrices, exponentials, powers), room = self.split(rotated(x)), self.split(rooms)
        margins = []
        if norms is not None:
            heads, squares = self.second_order_heads, (np.abs(norms) - room[0]).clip(min=0) ** 2
            left, right = (norms[k] + room[0][k] for k in (heads, heads + 1))
            squares[heads] = squares[heads + 1] = 0
            margins += [left, right, left * right - np.add.reduceat(squares, heads)]
        for size, entries, own in zip(self.semidefinite, matrices, room[1], strict=True):
            square = entries.reshape(size, size)
            margins.append(np.linalg.eigvalsh((square + square.T) / 2) + size * own.max())
        if exponentials is not None:
            (a, b, c), (for_a, for_b, for_c) = (e.reshape(-1, 3).T for e in (exponentials, room[2]))
            height = np.maximum(c + for_c, 1e-300)
            # b log(c / b) is greatest at b = c / e.
            weight = np.maximum(np.clip(height / np.e, b - for_b, b + for_b), 1e-300)
            most = weight * (np.log(height) - np.log(weight) + _ROUNDING)
            margins += [b + for_b, c + for_c, most + for_a - a]
        if powers is not None:
            (a, b, c), (for_a, for_b, for_c) = powers.reshape(-1, 3).T, room[3].reshape(-1, 3).T
            a, b, share = a + for_a, b + for_b, np.array(self.power)
            mean = a.clip(min=0) ** share * b.clip(min=0) ** (1 - share)
            margins += [a, b, mean + for_c - np.abs(c)]
        return bool((np.concatenate(margins) >= 0).all())

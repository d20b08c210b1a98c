"""A program with its cones and squares replaced by curves, for a solver that lacks them."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.solvers.cones import Cones
from robustsc.solvers.curves import Affine, Curves, Rows
from robustsc.solvers.program import Outcome, Program

# Steeper or flatter tangents of exp have coefficients that a solver cannot use.
_EXPONENTS = (-16.0, 12.0)
_FAN = (0.8, 0.9, 0.95, 1.05, 1.1, 1.2)


class Polyhedral:
    """`program` restated with curves, in extra columns after its own.

    ‖y‖ ≤ t becomes z_i ≥ y_i² / t and Σ z_i ≤ t, which takes far fewer tangents than the whole
    cone does (Vielma, Dunning, Huchette and Lubin, 2017). With `keep_squares`, for a solver that
    has second-order cones, only the exponential cones are replaced.
    """

    def __init__(self, program: Program, keep_squares: bool) -> None:
        cones, self._size = program.cones, program.size
        if cones.semidefinite or cones.power:
            raise ValueError("integers cannot be combined with semidefinite or power cones")
        self._exponent_rows = sum(cones.second_order) + 3 * np.arange(cones.exponential)
        sizes = np.array(() if keep_squares else cones.second_order, dtype=int)
        heads = np.cumsum(sizes) - sizes
        self._tails = np.setdiff1d(np.arange(sizes.sum()), heads)
        self._cone_of = np.repeat(np.arange(len(sizes)), sizes - 1)
        roots = replace(program, quadratic=None if keep_squares else program.quadratic).squares()

        shares, terms = len(self._tails), len(roots)
        width = program.size + shares + terms
        slack = cones.slack.widened(width)
        self._norms = Curves(
            slack[self._tails],
            slack[heads[self._cone_of]],
            Affine.columns(program.size, shares, width),
            lambda entries, points: _square(entries, points.clip(-1, 1)),
        )
        self._squares = Curves(
            roots.widened(width),
            Affine.constant(np.ones(terms), width),
            Affine.columns(program.size + shares, terms, width),
            _square,
        )
        argument, weight, height = (slack[self._exponent_rows + part] for part in range(3))
        self._exponentials = Curves(argument, weight, height, _exponential)
        own = [curves.widened(width) for curves in program.curves]
        grouping = sp.csr_array(
            (np.ones(shares), (self._cone_of, np.arange(shares))), shape=(len(sizes), shares)
        )
        rows = [
            program.rows,
            Rows.at_most(
                grouping @ self._norms.height.matrix - slack[heads].matrix, slack[heads].offset
            ),
            *(Rows.at_most(-side.matrix, side.offset) for side in (weight, height)),
            *_first_cuts(self._norms, [-1.0, 1.0]),
            *_first_cuts(self._exponentials, [-2.0, 0.0, 1.0]),
        ]
        kept = cones.second_order if keep_squares else ()
        extra = shares + terms
        self.program = Program(
            np.concatenate([program.cost, np.zeros(shares), np.ones(terms)]),
            program.offset,
            Rows.stack(rows, width),
            np.concatenate([program.lower, np.zeros(extra)]),
            np.concatenate([program.upper, np.full(extra, np.inf)]),
            np.concatenate([program.integer, np.zeros(extra, dtype=bool)]),
            Cones(slack[: sum(kept)], kept),
            program.quadratic if keep_squares else None,
            tuple(c for c in (*own, self._norms, self._squares, self._exponentials) if len(c)),
            program.exclusive,
            program.products,
        )

    def lift(self, x: Array) -> Array:
        """A point of the original program, with the extra columns filled in."""
        padded = np.pad(x, (0, self.program.size - self._size))
        shares = self._norms.argument(padded) ** 2 / np.maximum(self._norms.weight(padded), 1e-12)
        return np.concatenate([x, shares, self._squares.argument(padded) ** 2])

    def fan(self, x: Array) -> Rows:
        """Tangents on both sides of each square's value at `x`, where other choices will land."""
        points = self._squares.argument(self.lift(x))
        entries = np.flatnonzero(np.abs(points) > 1e-6)
        if not entries.size:
            return Rows.stack([], self.program.size)
        return self._squares.cuts(
            np.repeat(entries, len(_FAN)), np.outer(points[entries], _FAN).ravel()
        )

    def supports(self, outcome: Outcome) -> Rows:
        """The tangents that carry a conic solver's proof over to the linear program.

        They are read from the duals, which are informative even at a cone's tip and where the
        program is infeasible (Coey, Lubin and Vielma, 2020).
        """
        cuts = []
        if outcome.x is not None and len(self._squares):
            points = self._squares.argument(self.lift(outcome.x))
            cuts.append(self._squares.cuts(np.arange(len(points)), points))
        duals = outcome.cone_duals
        if duals is not None and len(duals) and np.isfinite(duals).all():
            negligible = 1e-10 * np.abs(duals).max()
            length = np.sqrt(np.bincount(self._cone_of, duals[self._tails] ** 2))[self._cone_of]
            active = np.flatnonzero(length > negligible)
            cuts.append(self._norms.cuts(active, -duals[self._tails[active]] / length[active]))
            slope, height = -duals[self._exponent_rows], duals[self._exponent_rows + 2]
            active = np.flatnonzero((slope > 0) & (height > negligible))
            cuts.append(self._exponentials.cuts(active, np.log(slope[active] / height[active])))
        return Rows.stack(cuts, self.program.size)


def _square(entries: Array, points: Array) -> tuple[Array, Array]:
    return 2 * points, -(points**2)


def _exponential(entries: Array, points: Array) -> tuple[Array, Array]:
    points = points.clip(*_EXPONENTS)
    return np.exp(points), np.exp(points) * (1 - points)


def _first_cuts(curves: Curves, points: list[float]) -> list[Rows]:
    entries = np.arange(len(curves))
    return [curves.cuts(entries, np.full(len(curves), point)) for point in points if len(curves)]

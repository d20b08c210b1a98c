"""The intersection cut of Balas (1971), from a simplex basis and a disjunction.

The constraints that are tight at a vertex form a cone. Their slacks s ≥ 0 are coordinates in it, in
which each term of a disjunction reads wᵢ·s ≥ δᵢ. If the vertex meets no term, every δᵢ is positive,
and any point that meets some term has

    Σⱼ maxᵢ (wᵢⱼ / δᵢ) sⱼ ≥ 1.

The weights w come from a linear solve and carry its error. That error is bounded over the columns'
ranges and taken off δ, so the cut is valid however badly the basis is conditioned.
"""

from dataclasses import dataclass

import numpy as np

from robustsc._checks import Array
from robustsc.solvers.core.thresholds import PRECISION, UNLIMITED

# The rounding error allowed in a sum, relative to the sum of its terms' absolute values.
_ROUNDING = 1e-14
# These three refer to a cut whose largest coefficient is one. A coefficient within _NEGLIGIBLE of
# an integer is rounded here, where the cut can be relaxed to make up for it, because SCIP would
# round the nearest ones without doing so. A change below _NOISE only undoes rounding error. A cut
# that the vertex violates by less than _LEAST_VIOLATION would hardly move it.
_NEGLIGIBLE, _NOISE, _LEAST_VIOLATION = 1e-6, 1e-12, 1e-3


@dataclass(frozen=True)
class LocalCut:
    """The row slopes·x ≤ limit."""

    slopes: Array
    limit: float


@dataclass(frozen=True)
class BasisCone:
    """The cone of a simplex basis at `vertex`, within the bounds `lower` and `upper`.

    Attributes
    ----------
    matrix, limit, equal
        The nonbasic rows, as matrix @ x ≤ limit, with equality where `equal`.
    is_basic
        A mask of the basic columns, of which there is one for each nonbasic row. The others stand
        at a bound.
    """

    vertex: Array
    lower: Array
    upper: Array
    matrix: Array
    limit: Array
    equal: Array
    is_basic: Array

    def deepest_cut(self, facets: Array, levels: Array) -> LocalCut | None:
        """The deepest intersection cut of several disjunctions, or None if all are weak.

        Each row of `levels` is a disjunction: facets[i]·x ≥ levels[i] for some i. A level of +∞
        leaves its term out.
        """
        is_used = np.isfinite(levels).any(axis=0)
        facets, levels = facets[is_used], levels[:, is_used]
        # Only rounding errors are multiplied by the ends of this box, so a column without a bound
        # may be given one that no plan reaches.
        lower, upper = self.lower.clip(min=-UNLIMITED), self.upper.clip(max=UNLIMITED)
        reach, basic = np.maximum(-lower, upper), self.is_basic
        try:
            on_rows = -np.linalg.solve(self.matrix[:, basic].T, facets[:, basic].T).T
        except np.linalg.LinAlgError:
            return None
        reduced = facets + on_rows @ self.matrix
        is_at_upper = self.upper - self.vertex < self.vertex - self.lower
        sign, ends = np.where(is_at_upper, -1.0, 1.0), np.where(is_at_upper, self.upper, self.lower)
        ends = np.where(basic, 0, ends)
        if (np.abs(ends) > UNLIMITED).any():
            # A nonbasic column without a bound has no slack, so the basis gives no pointed cone.
            return None
        row_sizes = np.abs(self.matrix) @ reach + np.abs(self.limit)
        error = np.abs(reduced[:, basic]) @ reach[basic]
        error += _ROUNDING * (np.abs(facets) @ reach + np.abs(on_rows) @ row_sizes)
        distances = levels - (reduced @ ends - on_rows @ self.limit + error)
        distances = distances[(distances > 0).all(axis=1) & np.isfinite(distances).any(axis=1)]
        if not len(distances):
            return None

        # The slacks of equalities and of fixed columns are zero, and need no coefficient.
        is_open = np.append(~self.equal, ~basic & (lower < upper))
        weights = np.hstack([on_rows, reduced * sign])[:, is_open]
        shares = np.zeros((len(distances), len(is_open)))
        for share, distance in zip(shares, distances, strict=True):
            is_term = distance < np.inf
            share[is_open] = (weights[is_term] / distance[is_term, None]).max(axis=0)
        of_rows, of_columns = shares[:, : len(self.limit)], shares[:, len(self.limit) :] * sign
        slopes = of_rows @ self.matrix - of_columns
        best = np.linalg.norm(slopes, axis=1).argmin()
        limit = of_rows[best] @ self.limit - of_columns[best] @ ends - 1
        limit += _ROUNDING * (np.abs(of_rows[best]) @ row_sizes + np.abs(of_columns[best]) @ reach)
        return self._tidied(slopes[best], limit, lower, upper)

    def _tidied(self, slopes: Array, limit: float, lower: Array, upper: Array) -> LocalCut | None:
        """The cut, scaled and rid of fixed columns and negligible terms; None if it is weak."""
        is_free = lower < upper
        limit, slopes = limit - slopes[~is_free] @ lower[~is_free], slopes * is_free
        size = max(np.abs(slopes).max(), _NEGLIGIBLE)
        slopes, limit = slopes / size, limit / size
        tidy = np.where(np.abs(slopes - slopes.round()) < _NEGLIGIBLE, slopes.round(), slopes)
        change = tidy - slopes
        lacks_bound = np.abs(np.where(change > 0, self.upper, self.lower)) > UNLIMITED
        if (lacks_bound & (np.abs(change) > _NOISE)).any():
            return None
        limit += np.maximum(change * lower, change * upper).sum()
        # SCIP's feasibility tolerance is relative to a large limit, so the violation must be too.
        is_strong = tidy @ self.vertex - limit > max(_LEAST_VIOLATION, PRECISION * abs(limit))
        return LocalCut(tidy, limit) if is_strong else None

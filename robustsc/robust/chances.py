"""Joint chance constraints over samples (Luedtke, Ahmed and Nemhauser, 2010)."""

from collections.abc import Iterable, Mapping

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from robustsc._checks import Array, distribution, number
from robustsc.robust.biaffine import Biaffine
from robustsc.robust.columns import Columns
from robustsc.robust.counterpart import Copies, in_copies
from robustsc.robust.model import Model
from robustsc.robust.pieces import TooManyPiecesError, pieces_of
from robustsc.robust.regions import Region
from robustsc.sets import Box
from robustsc.solvers.parametric import NotUnderstoodError, bounds_of


def chance(
    constraints: cp.Constraint | Iterable[cp.Constraint],
    samples: Mapping[cp.Parameter, ArrayLike],
    confidence: float,
    probabilities: ArrayLike | None = None,
) -> list[cp.Constraint]:
    """Constraints that `constraints` hold together in at least the share `confidence` of samples.

    A binary for each sample says whether it is given up. No big-M is guessed. Where only a row's
    constant varies, the row must hold at that constant's quantile, and a sample gives way by what
    it exceeds that. Where a coefficient varies, the row's variables need `bounds`.

    Parameters
    ----------
    constraints
        As for `solve`. Those that hold none of the sampled parameters are returned as they are.
    samples
        Each parameter's value in each sample, along the first axis.
    probabilities
        Of the samples; by default equal.
    """
    given = [constraints] if isinstance(constraints, cp.Constraint) else list(constraints)
    # A hair more, so that 1 − 0.8 of ten samples is two.
    risk = 1 - number("confidence", confidence, 0, 1) + 1e-9
    model = Model(cp.Problem(cp.Minimize(0), given), dict.fromkeys(samples, Box(0, 0)), None, None)
    outcomes = model.uncertainty.outcomes(samples, are_samples=True)
    weights = distribution("probabilities", probabilities, len(outcomes))
    if weights.sum() <= risk:
        return model.certain
    rows, origin = _linear_rows(model)
    each = in_copies(rows, Region.points(outcomes), Copies()).merged()
    constant = np.bincount(each.row, each.value * (each.column == 0), each.size)
    constant, sample = (
        constant.reshape(len(outcomes), -1),
        np.repeat(np.arange(len(outcomes)), rows.size),
    )

    is_priced = rows.has((rows.datum > 0) & (rows.column > 0))
    level = _quantiles(constant, weights, risk)
    room = np.where(
        is_priced, _greatest(each, model.columns).reshape(constant.shape), constant - level
    )
    if not np.isfinite(room).all():
        raise NotUnderstoodError(
            "with an uncertain coefficient, a chance constraint needs bounds on its variables, as "
            "in cp.Variable(n, bounds=[0, 10])",
            model.source_of(origin[np.isfinite(room).all(axis=0).argmin()]),
        )
    given_up = cp.Variable(len(outcomes), boolean=True, name="given_up")
    relief = Biaffine.single(model.columns.of(given_up)[sample], value=-room.ravel())
    always = rows.where((rows.datum == 0) & (rows.column > 0)) + Biaffine.single(value=level)
    stated = [(each + relief)[np.flatnonzero(room > 0)], always[np.flatnonzero(~is_priced)]]
    is_equal = np.ptp(weights) == 0
    budget = (
        cp.sum(given_up) <= risk * len(weights) // 1 if is_equal else weights / risk @ given_up <= 1
    )
    return [*model.certain, model.columns.expression(Biaffine.stack(stated)) <= 0, budget]


def _linear_rows(model: Model) -> tuple[Biaffine, Array]:
    """Inequalities without maxima, and the row of the model that each stems from."""
    origin = np.append(np.arange(model.rows.size), np.flatnonzero(model.is_equal))
    rows = Biaffine.stack([model.rows, -model.rows[origin[model.rows.size :]]])
    one_block = np.append(-1, np.zeros(model.uncertainty.size, dtype=int))
    try:
        pieces = pieces_of(rows, model.maxima, one_block, model.columns)
    except TooManyPiecesError as error:
        source = model.source_of(origin[error.args[0]])
        raise NotUnderstoodError(
            "the maxima in one row combine into too many cases", source
        ) from None
    return pieces.rows, origin[pieces.origin]


def _quantiles(values: Array, weights: Array, risk: float) -> Array:
    """For each column, the greatest value that cannot be given up along with all above it."""
    order = np.argsort(-values, axis=0)
    first_kept = (weights[order].cumsum(axis=0) > risk).argmax(axis=0)
    return np.take_along_axis(values, order, axis=0)[first_kept, np.arange(values.shape[1])]


def _greatest(rows: Biaffine, columns: Columns) -> Array:
    """Of each row, within its variables' bounds."""
    ends = np.ones((2, len(columns)))
    for variable, _ in columns.blocks.values():
        lower, upper = map(np.ravel, bounds_of(variable))
        is_binary = variable.attributes["boolean"] is True
        ends[:, columns.of(variable)] = lower.clip(min=0) if is_binary else lower, upper
    return np.bincount(rows.row, rows.value * ends[1 * (rows.value > 0), rows.column], rows.size)

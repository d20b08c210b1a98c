"""Joint chance constraints over samples (Luedtke, Ahmed and Nemhauser, 2010)."""

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from robustsc._checks import Array, distribution, number
from robustsc._matching import paired
from robustsc.robust.counterpart import RowCopies, in_copies
from robustsc.robust.maxima import TooManyPiecesError, pieces_of
from robustsc.robust.model import RobustModel
from robustsc.robust.regions import Region
from robustsc.sets import Box
from robustsc.solvers.cvxpy_bridge.biaffine import Biaffine, Columns
from robustsc.solvers.cvxpy_bridge.expressions import (
    CounterpartAtom,
    NotUnderstoodError,
    parameters_in,
    written_variables,
)
from robustsc.solvers.cvxpy_bridge.last_check import first_broken
from robustsc.solvers.cvxpy_bridge.leaves import Snapshot, bounds_of


def chance(
    constraints: cp.Constraint | Iterable[cp.Constraint],
    samples: Mapping[Any, ArrayLike],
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
        In the others, any other parameter is taken at the value that it has now, and a solve is
        refused once that has changed.
    samples
        Each parameter's value in each sample, along the first axis. A tuple of parameters shares
        the columns of one table.
    probabilities
        Of the samples; by default equal.
    """
    given = [constraints] if isinstance(constraints, cp.Constraint) else list(constraints)
    # A hair more, so that 1 − 0.8 of ten samples is two.
    risk = 1 - number("confidence", confidence, 0, 1) + 1e-9
    if not isinstance(samples, Mapping):
        raise TypeError("samples must map each cvxpy parameter to its samples, as {demand: table}")
    sampled = {id(p) for key in samples for p in (key if isinstance(key, tuple) else (key,))}
    # Stating them as a problem refuses whatever is no constraint.
    given = cp.Problem(cp.Minimize(0), given).constraints
    untouched = [c for c in given if sampled.isdisjoint(map(id, parameters_in(c)))]
    joint = cp.Problem(
        cp.Minimize(0), [c for c in given if not sampled.isdisjoint(map(id, parameters_in(c)))]
    )
    if not samples:
        raise ValueError("give samples of at least one parameter")
    for variable in written_variables(joint):
        if not sampled.isdisjoint(map(id, variable.parameters())):
            raise ValueError(
                f"the bounds of {variable.name()} are sampled, but bounds always hold; write them "
                "as constraints"
            )
    model = RobustModel(joint, dict.fromkeys(samples, Box(0, 0)), None, None)
    outcomes = model.uncertainty.outcomes(samples, are_samples=True)
    labelled = (each for each in samples.values() if isinstance(each, pd.Series | pd.DataFrame))
    probabilities = paired("samples", next(labelled, None), probabilities)
    weights = distribution("probabilities", probabilities, len(outcomes))
    if weights.sum() <= risk:
        return untouched
    variables, others = (
        written_variables(joint),
        [p for p in parameters_in(joint) if id(p) not in sampled],
    )

    def excess_risk(*values: Array) -> float:
        """By the constraints as they were written, which makes it the last check of them."""
        plan = dict(zip(variables, values, strict=True))
        cases = (plan | model.uncertainty.by_parameter(outcome) for outcome in outcomes)
        is_broken = [first_broken(joint.constraints, case) is not None for case in cases]
        return max(weights @ is_broken - risk, 0.0)

    excess = CounterpartAtom(
        Snapshot(others, "chance") if others else cp.Constant(0),
        _in_most_samples(model, outcomes, weights, risk),
        concave=False,
        inputs=variables,
        exact=excess_risk,
        label="share of samples broken beyond the limit",
    )
    return [*untouched, excess <= 0]


def _in_most_samples(
    model: RobustModel, outcomes: Array, weights: Array, risk: float
) -> list[cp.Constraint]:
    rows, origin = _linear_rows(model)
    if not rows.size:
        return model.certain
    each = in_copies(rows, Region.points(outcomes), RowCopies()).merged()
    if weights.min() > risk:
        return [*model.certain, model.columns.expression(each) <= 0]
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
        row = np.isfinite(room).all(axis=0).argmin()
        is_curved = np.isin(rows.column[rows.row == row], model.reader.convex).any()
        raise NotUnderstoodError(
            "with an uncertain coefficient, a chance constraint needs bounds on its variables, as "
            "in cp.Variable(n, bounds=[0, 10])"
            + ", and such a variable in place of each convex term"
            * bool(is_curved),
            model.source_of(origin[row]),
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


def _linear_rows(model: RobustModel) -> tuple[Biaffine, Array]:
    """Inequalities without maxima, and the row of the model that each stems from."""
    origin = np.append(np.arange(model.rows.size), np.flatnonzero(model.is_equal))
    rows = Biaffine.stack([model.rows, -model.rows[origin[model.rows.size :]]])
    try:
        pieces = pieces_of(rows, model.maxima, None, model.columns)
    except TooManyPiecesError as error:
        source = model.source_of(origin[error.args[0]])
        raise NotUnderstoodError(
            "the maxima in one row combine into too many cases", source
        ) from None
    # A limit of infinity asks nothing.
    is_free = pieces.rows.has(
        np.isneginf(pieces.rows.value) & (pieces.rows.column == 0) & (pieces.rows.datum == 0)
    )
    pieces = pieces[np.flatnonzero(~is_free)]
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
        ends[:, columns.of(variable)] = [end.ravel() for end in bounds_of(variable)]
    return np.bincount(rows.row, rows.value * ends[1 * (rows.value > 0), rows.column], rows.size)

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

    A binary for each sample says whether it may be violated. Every big-M is derived from the data.
    Where only a row's constant varies, the row must hold at that constant's quantile, and a
    sample's big-M is the amount by which it exceeds the quantile. Where a coefficient varies, the
    big-M comes from the `bounds` of the row's variables, which must therefore have them.

    Parameters
    ----------
    constraints
        Linear in the variables and affine in the sampled parameters, as for `solve`. Constraints
        that contain none of the sampled parameters are returned as they are. In the others, any
        other parameter is taken at its current value, and a solve is refused once that has changed.
    samples
        Each parameter's value in each sample, along the first axis. A tuple of parameters shares
        the columns of one table.
    probabilities
        The probabilities of the samples; by default equal.
    """
    given = [constraints] if isinstance(constraints, cp.Constraint) else list(constraints)
    # The allowed probability of violation gets a margin for rounding. In floating point 1 − 0.8 is
    # just below 0.2, which would let only one of ten samples be violated instead of two.
    risk = 1 - number("confidence", confidence, 0, 1) + 1e-9
    if not isinstance(samples, Mapping):
        raise TypeError("samples must map each cvxpy parameter to its samples, as {demand: table}")
    sampled = {id(p) for key in samples for p in (key if isinstance(key, tuple) else (key,))}
    # Building a cvxpy problem raises an error for any item that is not a constraint.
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
        """By how much the probability of violation exceeds `risk`, at the variables' `values`.

        The constraints are evaluated as the user wrote them, so this also verifies the big-M form.
        """
        plan = dict(zip(variables, values, strict=True))
        cases = (plan | model.uncertainty.by_parameter(outcome) for outcome in outcomes)
        is_broken = [first_broken(joint.constraints, case) is not None for case in cases]
        return max(weights @ is_broken - risk, 0.0)

    excess = CounterpartAtom(
        Snapshot(others, "chance") if others else cp.Constant(0),
        _big_m_formulation(model, outcomes, weights, risk),
        concave=False,
        inputs=variables,
        exact=excess_risk,
        label="share of samples broken beyond the limit",
    )
    return [*untouched, excess <= 0]


def _big_m_formulation(
    model: RobustModel, outcomes: Array, weights: Array, risk: float
) -> list[cp.Constraint]:
    """Constraints that the samples which violate any row have a probability of at most `risk`."""
    rows, origin = _linear_rows(model)
    if not rows.size:
        return model.certain
    sampled = in_copies(rows, Region.points(outcomes), RowCopies()).merged()
    if weights.min() > risk:
        return [*model.certain, model.columns.expression(sampled) <= 0]
    constant = np.bincount(sampled.row, sampled.value * (sampled.column == 0), sampled.size)
    constant, sample = (
        constant.reshape(len(outcomes), -1),
        np.repeat(np.arange(len(outcomes)), rows.size),
    )

    has_uncertain_coefficient = rows.has((rows.datum > 0) & (rows.column > 0))
    quantile = _quantiles(constant, weights, risk)
    big_m = np.where(
        has_uncertain_coefficient,
        _greatest_within_bounds(sampled, model.columns).reshape(constant.shape),
        constant - quantile,
    )
    if not np.isfinite(big_m).all():
        row = np.isfinite(big_m).all(axis=0).argmin()
        has_convex_term = np.isin(rows.column[rows.row == row], model.reader.convex).any()
        raise NotUnderstoodError(
            "with an uncertain coefficient, a chance constraint needs bounds on its variables, as "
            "in cp.Variable(n, bounds=[0, 10])"
            + ", and such a variable in place of each convex term"
            * bool(has_convex_term),
            model.source_of(origin[row]),
        )
    given_up = cp.Variable(len(outcomes), boolean=True, name="given_up")
    relief = Biaffine.single(model.columns.of(given_up)[sample], value=-big_m.ravel())
    always = rows.where((rows.datum == 0) & (rows.column > 0)) + Biaffine.single(value=quantile)
    stated = [
        (sampled + relief)[np.flatnonzero(big_m > 0)],
        always[np.flatnonzero(~has_uncertain_coefficient)],
    ]
    is_uniform = np.ptp(weights) == 0
    budget = (
        cp.sum(given_up) <= risk * len(weights) // 1
        if is_uniform
        else weights / risk @ given_up <= 1
    )
    return [*model.certain, model.columns.expression(Biaffine.stack(stated)) <= 0, budget]


def _linear_rows(model: RobustModel) -> tuple[Biaffine, Array]:
    """The model's rows as inequalities without maxima, and the model row that each stems from."""
    origin = np.append(np.arange(model.rows.size), np.flatnonzero(model.is_equal))
    rows = Biaffine.stack([model.rows, -model.rows[origin[model.rows.size :]]])
    try:
        pieces = pieces_of(rows, model.maxima, None, model.columns)
    except TooManyPiecesError as error:
        source = model.source_of(origin[error.args[0]])
        raise NotUnderstoodError(
            "the maxima in one row combine into too many cases", source
        ) from None
    # A row whose right-hand side is infinite always holds, and is dropped.
    is_free = pieces.rows.has(
        np.isneginf(pieces.rows.value) & (pieces.rows.column == 0) & (pieces.rows.datum == 0)
    )
    pieces = pieces[np.flatnonzero(~is_free)]
    return pieces.rows, origin[pieces.origin]


def _quantiles(values: Array, weights: Array, risk: float) -> Array:
    """The upper `risk`-quantile of each column of `values`, whose rows have the `weights`.

    This is the greatest value that, together with all above it, weighs more than `risk`.
    """
    order = np.argsort(-values, axis=0)
    first_kept = (weights[order].cumsum(axis=0) > risk).argmax(axis=0)
    return np.take_along_axis(values, order, axis=0)[first_kept, np.arange(values.shape[1])]


def _greatest_within_bounds(rows: Biaffine, columns: Columns) -> Array:
    """The greatest value that each row can take within its variables' bounds."""
    ends = np.ones((2, len(columns)))
    for variable, _ in columns.blocks.values():
        ends[:, columns.of(variable)] = [end.ravel() for end in bounds_of(variable)]
    return np.bincount(rows.row, rows.value * ends[1 * (rows.value > 0), rows.column], rows.size)

"""Choice of a Wasserstein ball's radius by cross-validation."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from robustsc._checks import Array, finite, number
from robustsc.ambiguity import WassersteinBall
from robustsc.risk import Expectation
from robustsc.robust.api import solve
from robustsc.robust.result import RobustResult
from robustsc.robust.uncertainty import Uncertainty
from robustsc.solvers.core.certificate import NoPlanError

# The radii that are tried by default, as fractions of the samples' mean distance from their mean.
_RELATIVE_RADII = (0, 0.003, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1)
# A held-out sample breaks a constraint if the violation exceeds this fraction of the largest
# absolute value in the samples.
_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The result of `cross_validate`: the chosen radius, and how each radius performed.

    Attributes
    ----------
    radius, result
        The radius that did best out of sample, and the solve with it on all the samples.
    table
        By radius: the mean objective that the folds `promised`; what their plans gave
        `out_of_sample`, with the `low` and `high` quartiles of the folds; the share of folds that
        `kept` their promise; and the share of held-out samples that `broke` a constraint.
    """

    radius: float
    result: RobustResult
    table: pd.DataFrame = field(repr=False)


def cross_validate(
    problem: cp.Problem,
    uncertainty: Mapping[Any, Any],
    radii: Iterable[float] | float | None = None,
    *,
    folds: int = 5,
    seed: int = 0,
    **options: Any,
) -> CrossValidation:
    """Try each radius in place of that of the `WassersteinBall` in `uncertainty`.

    The samples are shuffled into `folds`, and each is held out in turn. A plan is judged by the
    expectation, or the `risk`, of all held-out samples together, with any other uncertain parameter
    at its nominal value. Of radii that tie, the largest is taken. `options` are those of `solve`.
    """
    all_data = Uncertainty(uncertainty)
    keys = [key for key, each in uncertainty.items() if isinstance(each, WassersteinBall)]
    if not keys:
        raise ValueError("cross-validation needs a WassersteinBall among the sets")
    ball = uncertainty[keys[0]]
    # Samples of probability zero are dropped, since a fold of only such samples would have no mean.
    has_weight = all_data.weights > 0
    samples, weights = np.asarray(ball.samples)[has_weight], all_data.weights[has_weight]
    outcomes = all_data.nominal[has_weight]
    if number("folds", folds, 2, len(samples)) % 1:
        raise ValueError(f"folds must be a whole number, not {folds}")
    if radii is None:
        moves = (samples - np.average(samples, axis=0, weights=weights)).reshape(len(samples), -1)
        radii = weights @ np.linalg.norm(moves, ball.norm, axis=1) * np.array(_RELATIVE_RADII)
    tried = np.unique(
        finite("radii", list(radii) if isinstance(radii, Iterable) else [radii], least=0)
    )
    if not len(tried):
        raise ValueError("give at least one radius")
    fold = np.random.default_rng(seed).permutation(len(samples)) % int(folds)
    risk, sign = (
        options.get("risk") or Expectation(),
        1 if isinstance(problem.objective, cp.Maximize) else -1,
    )

    def solved(radius: float, kept: Array) -> RobustResult:
        training_ball = replace(
            ball,
            samples=samples[kept],
            radius=radius,
            probabilities=weights[kept] / weights[kept].sum(),
        )
        return solve(problem, {**uncertainty, keys[0]: training_ball}, **options)

    def measured(objective: Array, kept: Array) -> float:
        if not np.isfinite(objective[kept]).all():
            return -sign * np.inf
        return sign * risk.evaluate(sign * objective[kept], weights[kept] / weights[kept].sum())

    def row(radius: float) -> dict[str, float]:
        promised, held_out = np.zeros(int(folds)), np.zeros((2, len(samples)))
        for k in range(int(folds)):
            if not (result := solved(radius, fold != k)).certificate.has_plan:
                return {"radius": radius}
            promised[k] = result.certificate.objective
            held_out[:, fold == k] = result.simulate(all_data.by_parameter(outcomes[fold == k])).T
        realised = np.array([measured(held_out[0], fold == k) for k in range(int(folds))])
        return {
            "radius": radius,
            "promised": promised.mean(),
            "out_of_sample": measured(held_out[0], fold >= 0),
            "low": np.quantile(realised, 0.25, method="lower"),
            "high": np.quantile(realised, 0.75, method="higher"),
            "kept": (sign * (realised - promised) >= -1e-6 * np.abs(promised)).mean(),
            "broke": weights @ (held_out[1] > _TOLERANCE * np.abs(samples).max()),
        }

    table = pd.DataFrame(
        map(row, tried.tolist()),
        columns=["radius", "promised", "out_of_sample", "low", "high", "kept", "broke"],
    )
    score = sign * table.out_of_sample
    is_best = score >= score.max() - 1e-6 * abs(score.max())
    radius = float(table.radius[is_best].max() if is_best.any() else tried[0])
    result = solved(radius, fold >= 0)
    if not is_best.any():
        raise NoPlanError(f"no radius gave a plan in every fold: {result}", result.certificate)
    return CrossValidation(radius, result, table)

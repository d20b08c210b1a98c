"""`solve` and `counterpart`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp

from robustsc._checks import one_of
from robustsc.risk import RiskMeasure
from robustsc.robust.affine import counterpart_of, solve_with_rules
from robustsc.robust.exact import solve_exactly
from robustsc.robust.model import Adapt, Model
from robustsc.robust.result import RobustResult
from robustsc.solvers.certificate import DEFAULT_GAP
from robustsc.solvers.program import Settings
from robustsc.solvers.watch import watching


def solve(
    problem: cp.Problem,
    uncertainty: Mapping[Any, Any],
    *,
    adapt: Adapt | None = None,
    method: str | None = None,
    risk: RiskMeasure | None = None,
    solver: str | None = None,
    gap: float = DEFAULT_GAP,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> RobustResult:
    """Solve a nominal problem for all values of its uncertain parameters.

    Constraints hold on the whole set or support. The objective is its worst case over a set, and
    its worst expectation or `risk` over an ambiguity set.

    Parameters
    ----------
    problem
        Linear or mixed-integer, and affine in the uncertain parameters. Maxima, minima, absolute
        values and `pos` may hold them. Its other convex terms must be certain, and pass through.
    uncertainty
        For each parameter, or tuple of them: a set from `robustsc.sets`, or an
        `ambiguity.WassersteinBall` or `ambiguity.Moments`.
    adapt
        For each variable or slice that may wait: the parameters, slices or sums that it sees.
    method
        `static` decides everything now. `affine`, the default with `adapt`, makes each waiting
        variable affine in what it sees. `exact` chooses them freely once all is known.
    risk
        A piecewise linear measure, such as `CVaR` or `MeanCVaR`. Where costs are minimised, it is
        of their negatives.
    solver, gap, time_limit, progress
        As for `robustsc.solve`.
    """
    settings = Settings.starting_now(time_limit, gap)
    method = one_of("method", method or "affine", ("static", "affine", "exact"))
    model = Model(problem, uncertainty, adapt, risk)
    with watching(progress if problem.is_mixed_integer() or method == "exact" else False) as watch:
        settings = replace(settings, watch=watch)
        certificate, plan = (
            solve_exactly(model, risk, solver, settings)
            if method == "exact"
            else solve_with_rules(model, method != "static", solver, settings)
        )
    return RobustResult(replace(certificate, seconds=model.seconds), model, plan)


def counterpart(
    problem: cp.Problem,
    uncertainty: Mapping[Any, Any],
    *,
    adapt: Adapt | None = None,
    risk: RiskMeasure | None = None,
) -> cp.Problem:
    """The problem that `solve` solves, in the same variables and without parameters.

    With `adapt` it has affine rules, whose coefficients only `solve` reports.
    """
    return counterpart_of(Model(problem, uncertainty, adapt, risk), adapts=True)[0].problem

"""The final check of a solution against the model as the user wrote it.

Nothing here uses the normal form that `reader` makes for the solvers, so a mistake in a
reformulation cannot hide itself. A constraint may be violated by as much as it changes when each
value is perturbed by the solvers' tolerance. That change measures the size of its terms, whatever
functions it is made of.
"""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality
from cvxpy.transforms.indicator import indicator

from robustsc._checks import Array
from robustsc.solvers.core.certificate import Certificate
from robustsc.solvers.core.thresholds import FEASIBILITY_TOLERANCE
from robustsc.solvers.cvxpy_bridge.evaluation import Evaluator
from robustsc.solvers.cvxpy_bridge.expressions import written_nodes
from robustsc.solvers.cvxpy_bridge.leaves import assigned, dense, held_by, is_all_integer

# If the objective as written differs from the solver's value by more than this share of its terms,
# the model that was solved is not the user's.
MISMATCH = 1e-3
# The number of random perturbations from which a constraint's allowed violation is estimated.
_PERTURBATIONS = 8
# The absolute error allowed in a continuous variable's value, unless the caller of `first_broken`
# gives its own `noise`. The error is `_NOISE` times the largest value in the constraints under
# test, and at least `_LEAST_NOISE`.
_NOISE, _LEAST_NOISE = 1e-7, 1e-8
# The least argument of a logarithm in the residual of an exponential cone, to keep it finite.
_TINY = 1e-300


def conditions_of(problem: cp.Problem) -> list[Any]:
    """All that a solution must satisfy: constraints, indicators' constraints and bounds.

    A variable in the list stands for the condition that its integer entries are integer.
    """
    conditions = list(problem.constraints)
    for node in written_nodes(problem):
        if isinstance(node, indicator):
            conditions += node.args
        elif isinstance(node, cp.Variable):
            conditions += node.domain + [node] * _has_integers(node)
    return conditions


def first_broken(
    conditions: Iterable[Any],
    given: Mapping[Any, Any] | None = None,
    noise: Mapping[int, Array] | None = None,
) -> Any:
    """The first of `conditions` that is violated beyond tolerance, or None if all hold.

    The leaves in `given` take those values during the check. `noise` maps a variable's id to the
    amount of it that the solver cannot tell from zero.
    """
    with assigned(given := given or {}):
        evaluate, suspects = Evaluator(), []
        for condition in conditions:
            for each, (violation, size) in _with_domains(condition, evaluate):
                if (violation > FEASIBILITY_TOLERANCE * size).any():
                    suspects.append((condition, each, violation, FEASIBILITY_TOLERANCE * size))
        if not suspects:
            return None
        uncertainties, random = (
            _uncertainties([each for _, each, _, _ in suspects], given, noise),
            np.random.default_rng(0),
        )
        for _ in range(_PERTURBATIONS):
            moved = {
                leaf: value + random.uniform(-4, 4, value.shape) * uncertainty
                for leaf, (value, uncertainty) in uncertainties.items()
            }
            with assigned(moved):
                evaluate = Evaluator()
                suspects = [
                    (condition, each, violation, allowed)
                    for condition, each, violation, allowed in suspects
                    if (
                        violation
                        > np.fmax(
                            allowed, abs(_violation(each, evaluate)[0] - violation), out=allowed
                        )
                    ).any()
                ]
            if not suspects:
                return None
        return suspects[0][0]


def has_objective_value(
    objective: cp.Minimize | cp.Maximize,
    claimed: float,
    given: Mapping[Any, Any] | None = None,
    *,
    or_better: bool = False,
    gap: float = 0.0,
) -> bool:
    """Whether the objective has the `claimed` value, within the tolerance and a relative `gap`.

    A better value passes too if `or_better` is set. `given` maps variables and parameters to the
    values that they take during the check.
    """
    room, value = (gap + 10 * FEASIBILITY_TOLERANCE) * abs(claimed), objective.expr
    sides = [value <= claimed + room, value >= claimed - room]
    worse = sides[isinstance(objective, cp.Maximize)]
    return first_broken([worse] if or_better else sides, given) is None


def without_plan(certificate: Certificate, broken: Any) -> Certificate:
    """Warn that the plan violates `broken`, and return the certificate as `no_solution`."""
    warn_of_mismatch(f"the plan breaks {described(broken)}, and is not returned")
    return _withdrawn(certificate)


def without_value(certificate: Certificate) -> Certificate:
    """Warn that the objective is not as claimed, and return the certificate as `no_solution`.

    This is for a model under uncertainty that was checked at only a few outcomes, which do not give
    the plan's true objective. Where that objective is known, `without_proof` reports it and keeps
    the plan.
    """
    warn_of_mismatch(
        "the objective as written is not the one that was solved, so no plan is returned"
    )
    return _withdrawn(certificate)


def without_proof(certificate: Certificate, value: float) -> Certificate:
    """Warn that the plan's true objective is `value`, and report it as only `feasible`."""
    warn_of_mismatch(f"the objective as written is {value:.10g}, not {certificate.objective:.10g}")
    return replace(certificate, status="feasible", objective=value, bound=None, gap=None)


def described(condition: Any) -> str:
    if isinstance(condition, cp.Variable):
        return f"the integrality of {condition.name()}"
    return f"the constraint {str(condition)[:200]}"


def warn_of_mismatch(fault: str) -> None:
    warnings.warn(f"the last check failed: {fault}", RuntimeWarning, stacklevel=4)


def _withdrawn(certificate: Certificate) -> Certificate:
    return replace(certificate, status="no_solution", objective=None, bound=None, gap=None)


def _has_integers(leaf: Any) -> bool:
    return bool(leaf.attributes["boolean"] or leaf.attributes["integer"])


def _uncertainties(
    conditions: list[Any], given: Mapping[Any, Any], noise: Mapping[int, Array] | None
) -> dict[Any, tuple[Array, Array]]:
    """For each variable in `conditions` and each leaf in `given`: (value, possible error)."""
    variables = [node for node in written_nodes(*conditions) if isinstance(node, cp.Variable)]
    values = {leaf: dense(v) for leaf in (*variables, *given) if (v := held_by(leaf)) is not None}
    largest = max((np.abs(each).max(initial=0) for each in values.values()), default=0)
    usual = max(_NOISE * largest, _LEAST_NOISE)

    def noise_of(leaf: Any) -> Array | float:
        if noise is not None:
            return np.abs(dense(noise.get(leaf.id, 0.0)))
        return 0.0 if is_all_integer(leaf) else usual

    return {
        leaf: (value, FEASIBILITY_TOLERANCE * np.abs(value) + noise_of(leaf))
        for leaf, value in values.items()
    }


def _with_domains(condition: Any, evaluate: Evaluator) -> list[tuple[Any, tuple[Array, Array]]]:
    """`condition` and any domain constraints that need checking, each with its `_violation`.

    A side has no finite value outside the domain of a logarithm or a root, however slightly. The
    constraints of that side's domain are then checked too, within the usual tolerance.
    """
    parts = [condition]
    for side in condition.args:
        if side.variables() and not np.isfinite(evaluate(side)).all():
            parts += side.domain
    return [(each, _violation(each, evaluate)) for each in parts]


def _violation(condition: Any, evaluate: Evaluator) -> tuple[Array, Array]:
    """The violation of `condition`, negative where it is slack, and the size of its sides.

    A violation that is not finite, as from the logarithm of a slightly negative number, counts as
    zero. `_with_domains` checks the function's domain instead.
    """
    with np.errstate(all="ignore"):
        violation, size = _raw_violation(condition, evaluate)
        violation = np.atleast_1d(np.where(np.isfinite(violation), violation, 0))
        return violation, np.nan_to_num(size, posinf=0) + np.zeros(violation.shape)


def _raw_violation(condition: Any, evaluate: Evaluator) -> tuple[Array, Any]:
    """The violation and size for each kind of condition, which may be NaN or infinite."""
    if isinstance(condition, cp.Variable):
        value = np.atleast_1d(evaluate(condition))
        places = [at for at in (condition.boolean_idx, condition.integer_idx) if len(at)]
        entries = np.concatenate([np.ravel(value[tuple(at)]) for at in places])
        return np.abs(entries - entries.round()), 1.0
    sides = list(map(evaluate, condition.args))
    if isinstance(condition, Equality | Inequality):
        left, right = sides
        violation = (
            np.abs(left - right) if isinstance(condition, Equality) else np.real(left - right)
        )
        return violation, np.abs(left) + np.abs(right)
    if isinstance(condition, cp.PSD):
        (matrix,) = sides
        values = np.linalg.eigvalsh((matrix + np.conj(matrix).swapaxes(-1, -2)) / 2)
        return -values[..., 0], np.abs(values).max(axis=-1)
    # The next three cones are checked by their defining inequalities, because cvxpy's `residual`
    # would solve a projection problem for each.
    if isinstance(condition, cp.ExpCone):
        x, y, z = sides
        logarithm = np.log(z.clip(min=_TINY)) - np.log(y.clip(min=_TINY))
        return np.stack([x - y.clip(min=0) * logarithm, -y, -z]), abs(x) + abs(y)
    if isinstance(condition, cp.PowCone3D):
        x, y, z, alpha = map(np.ravel, (*sides, evaluate(condition.alpha)))
        return np.stack(
            [abs(z) - x.clip(min=0) ** alpha * y.clip(min=0) ** (1 - alpha), -x, -y]
        ), abs(z)
    if isinstance(condition, cp.PowConeND):
        (bases, z), axis = sides, condition.axis
        mean = np.prod(bases.clip(min=0) ** evaluate(condition.alpha), axis=axis)
        return np.stack([abs(z).ravel() - mean.ravel(), -bases.min(axis=axis).ravel()]), abs(
            z
        ).max()
    size = max(np.abs(each).max(initial=0) for each in sides)
    if isinstance(condition, cp.FiniteSet):
        return np.abs(np.subtract.outer(*sides)).min(axis=-1), size
    return np.abs(condition.copy(list(map(cp.Constant, sides))).residual), size

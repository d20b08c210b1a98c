"""A plan held against the model as the user wrote it. Nothing here goes through the reader.

A constraint may be off by as much as it changes when each value moves by the solvers' tolerance.
That stands for the size of its terms, whatever functions it is made of.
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

# An objective that is off by this share of its terms shows that another model was solved.
MISMATCH = 1e-3
_MOVES = 8
# Without a solver's own word, an amount is as good as none below this share of the largest.
_NOISE, _LEAST_NOISE = 1e-7, 1e-8
_TINY = 1e-300


def conditions_of(problem: cp.Problem) -> list[Any]:
    """Its constraints, those of its indicators, and its variables' bounds.

    An integer variable stands for the condition that it is integer.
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
    """The first that does not hold, or None, where the leaves in `given` have those values.

    `noise` is the amount of each variable, by its id, that a solver cannot tell from none.
    """
    with assigned(given := given or {}):
        evaluate, suspects = Evaluator(), []
        for condition in conditions:
            for each, (miss, size) in _with_domains(condition, evaluate):
                if (miss > FEASIBILITY_TOLERANCE * size).any():
                    suspects.append((condition, each, miss, FEASIBILITY_TOLERANCE * size))
        if not suspects:
            return None
        plays, random = (
            _plays([each for _, each, _, _ in suspects], given, noise),
            np.random.default_rng(0),
        )
        for _ in range(_MOVES):
            moved = {
                leaf: value + random.uniform(-4, 4, value.shape) * play
                for leaf, (value, play) in plays.items()
            }
            with assigned(moved):
                evaluate = Evaluator()
                suspects = [
                    (condition, each, miss, room)
                    for condition, each, miss, room in suspects
                    if (miss > np.fmax(room, abs(_miss(each, evaluate)[0] - miss), out=room)).any()
                ]
            if not suspects:
                return None
        return suspects[0][0]


def is_worth(
    objective: cp.Minimize | cp.Maximize,
    claimed: float,
    given: Mapping[Any, Any] | None = None,
    *,
    or_better: bool = False,
    gap: float = 0.0,
) -> bool:
    """Whether the objective has the `claimed` value, within the tolerance and a relative `gap`."""
    room, value = (gap + 10 * FEASIBILITY_TOLERANCE) * abs(claimed), objective.expr
    sides = [value <= claimed + room, value >= claimed - room]
    worse = sides[isinstance(objective, cp.Maximize)]
    return first_broken([worse] if or_better else sides, given) is None


def without_plan(certificate: Certificate, broken: Any) -> Certificate:
    """What is left of a certificate whose plan breaks a condition."""
    warn_of_mismatch(f"the plan breaks {described(broken)}, and is not returned")
    return _withdrawn(certificate)


def without_value(certificate: Certificate) -> Certificate:
    """What is left where the objective is not as claimed, and a few outcomes cannot value it."""
    warn_of_mismatch(
        "the objective as written is not the one that was solved, so no plan is returned"
    )
    return _withdrawn(certificate)


def without_proof(certificate: Certificate, value: float) -> Certificate:
    """What is left of a certificate whose plan has another `value` in the user's model."""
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


def _plays(
    conditions: list[Any], given: Mapping[Any, Any], noise: Mapping[int, Array] | None
) -> dict[Any, tuple[Array, Array]]:
    """The value of each leaf that was worked out, and how far it may be off."""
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
    """A side has no value outside the domain of a logarithm or a root, if only by a hair."""
    parts = [condition]
    for side in condition.args:
        if side.variables() and not np.isfinite(evaluate(side)).all():
            parts += side.domain
    return [(each, _miss(each, evaluate)) for each in parts]


def _miss(condition: Any, evaluate: Evaluator) -> tuple[Array, Array]:
    """By how much it is broken, which is negative where it is slack; and the size of its sides."""
    with np.errstate(all="ignore"):
        miss, size = _excess(condition, evaluate)
        miss = np.atleast_1d(np.where(np.isfinite(miss), miss, 0))
        return miss, np.nan_to_num(size, posinf=0) + np.zeros(miss.shape)


def _excess(condition: Any, evaluate: Evaluator) -> tuple[Array, Any]:
    if isinstance(condition, cp.Variable):
        value = np.atleast_1d(evaluate(condition))
        places = [at for at in (condition.boolean_idx, condition.integer_idx) if len(at)]
        entries = np.concatenate([np.ravel(value[tuple(at)]) for at in places])
        return np.abs(entries - entries.round()), 1.0
    sides = list(map(evaluate, condition.args))
    if isinstance(condition, Equality | Inequality):
        left, right = sides
        miss = np.abs(left - right) if isinstance(condition, Equality) else np.real(left - right)
        return miss, np.abs(left) + np.abs(right)
    if isinstance(condition, cp.PSD):
        (matrix,) = sides
        values = np.linalg.eigvalsh((matrix + np.conj(matrix).swapaxes(-1, -2)) / 2)
        return -values[..., 0], np.abs(values).max(axis=-1)
    # cvxpy's residuals of the next three cones would each solve a projection.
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

"""Checks of the arguments that the games share."""

from typing import Any

import numpy as np

from robustsc.solvers.named import installed


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def progress_flag(progress: Any) -> bool | None:
    return None if progress is None else flag("progress", progress)


def solver_name(solver: Any) -> str | None:
    """The name as cvxpy spells it. A wrong one is refused even if no step would need it."""
    if solver is None:
        return None
    if not isinstance(solver, str):
        raise TypeError(f"solver must be a name such as 'HIGHS', not {solver!r}")
    return installed(solver)


def required_design(design: Any) -> Any:
    if design is None:
        raise TypeError("design must be a result or a list of names, not None; [] opens nothing")
    return design

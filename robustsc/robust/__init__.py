"""Any cvxpy model made robust: statically, with decision rules, or exactly."""

from robustsc.robust.api import counterpart, solve
from robustsc.robust.chance_constraints import chance
from robustsc.robust.result import RobustResult
from robustsc.robust.validation import cross_validate

__all__ = ["RobustResult", "chance", "counterpart", "cross_validate", "solve"]

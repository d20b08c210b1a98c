"""Any cvxpy model made robust: statically, with decision rules, or exactly."""

from robustsc.robust.api import counterpart, solve
from robustsc.robust.result import RobustResult

__all__ = ["RobustResult", "counterpart", "solve"]

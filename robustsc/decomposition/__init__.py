"""Two-stage cvxpy models, solved without their extensive form."""

from robustsc.decomposition.api import TwoStageResult, benders, worst_case
from robustsc.decomposition.vertices import Failures

__all__ = ["Failures", "TwoStageResult", "benders", "worst_case"]

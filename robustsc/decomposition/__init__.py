"""Two-stage cvxpy models, solved without their extensive form."""

from robustsc.decomposition.api import TwoStageResult, benders
from robustsc.decomposition.vertices import Failures
from robustsc.decomposition.worst import worst_case

__all__ = ["Failures", "TwoStageResult", "benders", "worst_case"]

"""Methods for cvxpy models of two or more stages, over scenarios or against a worst case."""

from robustsc.decomposition.api import TwoStageResult, benders, scenario_tree, worst_case
from robustsc.decomposition.ccg.vertices import Failures
from robustsc.decomposition.multistage.extensive_form import TreeResult

__all__ = ["Failures", "TreeResult", "TwoStageResult", "benders", "scenario_tree", "worst_case"]

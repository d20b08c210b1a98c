"""Cvxpy models of two stages or more, over scenarios or against a worst case."""

from robustsc.decomposition.api import TwoStageResult, benders
from robustsc.decomposition.stagewise import TreeResult, scenario_tree
from robustsc.decomposition.vertices import Failures
from robustsc.decomposition.worst import worst_case

__all__ = ["Failures", "TreeResult", "TwoStageResult", "benders", "scenario_tree", "worst_case"]

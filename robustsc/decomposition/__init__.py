"""Methods for cvxpy models of two or more stages, over scenarios or against a worst case."""

from robustsc.decomposition.api import (
    TreeResult,
    TwoStageResult,
    benders,
    scenario_tree,
    worst_case,
)
from robustsc.decomposition.ccg.vertices import Failures
from robustsc.decomposition.smps import read_smps

__all__ = [
    "Failures",
    "TreeResult",
    "TwoStageResult",
    "benders",
    "read_smps",
    "scenario_tree",
    "worst_case",
]

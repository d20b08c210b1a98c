"""Network design under disruptions and uncertain demand."""

from robustsc.network import require
from robustsc.network.result.design import Design
from robustsc.network.model import Network
from robustsc.network.analysis.pareto import frontier
from robustsc.network.analysis.regret import largest_p, least_regret, p_robust
from robustsc.network.analysis.stresses import Stress, stress
from robustsc.network.analysis.studies import Comparison, compare, sweep

__all__ = [
    "Comparison",
    "Design",
    "Network",
    "Stress",
    "compare",
    "frontier",
    "largest_p",
    "least_regret",
    "p_robust",
    "require",
    "stress",
    "sweep",
]

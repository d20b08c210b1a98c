"""Network design under disruptions and uncertain demand."""

from robustsc.network import require
from robustsc.network.design import Design
from robustsc.network.model import Network
from robustsc.network.pareto import frontier
from robustsc.network.regret import largest_p, least_regret, p_robust
from robustsc.network.stresses import Stress, stress
from robustsc.network.studies import Comparison, compare, sweep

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

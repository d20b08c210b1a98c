"""Network design under disruptions and uncertain demand."""

from robustsc.network.analysis.cheapest_stock import AddedStock, cheapest_stock
from robustsc.network.analysis.comparison import Comparison, compare, sweep
from robustsc.network.analysis.exposure import exposure
from robustsc.network.analysis.pareto import frontier
from robustsc.network.analysis.regret import largest_p, least_regret, p_robust
from robustsc.network.analysis.reverse_stress import ReverseStress, reverse_stress
from robustsc.network.analysis.stress import Stress, stress
from robustsc.network.model import Network
from robustsc.network.result.design import Design

__all__ = [
    "AddedStock",
    "Comparison",
    "Design",
    "Network",
    "ReverseStress",
    "Stress",
    "cheapest_stock",
    "compare",
    "exposure",
    "frontier",
    "largest_p",
    "least_regret",
    "p_robust",
    "require",
    "reverse_stress",
    "stress",
    "sweep",
]

"""Network design under disruptions and uncertain demand."""

from robustsc.network import require
from robustsc.network.design import Design
from robustsc.network.pareto import frontier
from robustsc.network.model import Network
from robustsc.network.regret import largest_p, least_regret, p_robust

__all__ = ["Design", "Network", "frontier", "largest_p", "least_regret", "p_robust", "require"]

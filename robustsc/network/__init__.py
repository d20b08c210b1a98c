"""Network design under disruptions and uncertain demand."""

from robustsc.network import require
from robustsc.network.design import Design
from robustsc.network.model import Network

__all__ = ["Design", "Network", "require"]

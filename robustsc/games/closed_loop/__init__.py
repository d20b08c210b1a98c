"""The competitive closed-loop supply chain of Ghomi-Avili et al. (2018)."""

from robustsc.games.closed_loop.design import ClosedLoopDesign
from robustsc.games.closed_loop.model import ClosedLoop

__all__ = ["ClosedLoop", "ClosedLoopDesign"]

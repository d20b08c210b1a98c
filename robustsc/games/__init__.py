"""Leader-follower games over supply chains."""

from robustsc.games.closed_loop import ClosedLoop, ClosedLoopDesign
from robustsc.games.opportunistic import Opportunistic, OpportunisticDesign
from robustsc.games.resellers import Resellers, ResellersDesign
from robustsc.games.view import GameView

__all__ = [
    "ClosedLoop",
    "ClosedLoopDesign",
    "GameView",
    "Opportunistic",
    "OpportunisticDesign",
    "Resellers",
    "ResellersDesign",
]

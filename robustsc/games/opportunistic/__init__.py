"""The opportunistic supply chain of Golpîra (2017)."""

from robustsc.games.opportunistic.design import OpportunisticDesign
from robustsc.games.opportunistic.model import Opportunistic

__all__ = ["Opportunistic", "OpportunisticDesign"]

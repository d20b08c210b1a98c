"""The producer and its resellers, of Ghavamifar and Makui (2016)."""

from robustsc.games.resellers.design import ResellersDesign
from robustsc.games.resellers.model import Resellers

__all__ = ["Resellers", "ResellersDesign"]

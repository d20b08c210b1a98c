"""Ambiguity sets: the scenario probabilities that are plausible around the nominal ones.

A set's constraints give the worst distribution, and their dual gives the worst expectation as a
concave cvxpy expression. The built-in sets write both out, for speed.
"""

from robustsc.ambiguity.distributions import Moments, WassersteinBall
from robustsc.ambiguity.probabilities import (
    Ambiguity,
    Box,
    ChiSquared,
    Ellipsoid,
    KullbackLeibler,
    TotalVariation,
    Wasserstein,
)

__all__ = [
    "Ambiguity",
    "Box",
    "ChiSquared",
    "Ellipsoid",
    "KullbackLeibler",
    "Moments",
    "TotalVariation",
    "Wasserstein",
    "WassersteinBall",
]

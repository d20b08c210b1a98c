"""Demand distributions, and their expected leftover as a cvxpy expression."""

from robustsc.demand.distributions import (
    Demand,
    Empirical,
    Gamma,
    Known,
    Lognormal,
    Normal,
    Uniform,
    from_scipy,
)
from robustsc.demand.linearization import Chords, Tangents, leftover

__all__ = [
    "Chords",
    "Demand",
    "Empirical",
    "Gamma",
    "Known",
    "Lognormal",
    "Normal",
    "Tangents",
    "Uniform",
    "from_scipy",
    "leftover",
]

"""Risk measures: one number for the profits of all scenarios. Larger is better.

Under an ambiguity set, each expectation in a measure is its least over the set. That gives the
measure's own least value, except for `MeanDeviation`, which has two expectations. For costs, pass
their negatives. Adding a constant to every scenario's profit adds that constant to each built-in
measure.
"""

from robustsc.risk.base import NotMonotoneWarning, RiskMeasure
from robustsc.risk.measures import (
    CVaR,
    Expectation,
    MeanCVaR,
    MeanDeviation,
    MeanVariance,
    Spectral,
    WorstCase,
)

__all__ = [
    "CVaR",
    "Expectation",
    "MeanCVaR",
    "MeanDeviation",
    "MeanVariance",
    "NotMonotoneWarning",
    "RiskMeasure",
    "Spectral",
    "WorstCase",
]

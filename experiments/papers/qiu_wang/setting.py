"""The paper's parameters and published results, and what we assume."""

from collections.abc import Callable

import numpy as np

import robustsc as rs
from experiments.ledger import Basis

WEIGHT = 2
RISK = rs.risk.MeanDeviation(WEIGHT)
BOX_SHAPE = np.array([1, 0.2, 0.6, 0.05])
SETS: dict[str, Callable[[float], rs.ambiguity.Ambiguity]] = {
    "box": lambda size: rs.ambiguity.Box(size * BOX_SHAPE),
    "ellipsoid": rs.ambiguity.Ellipsoid,
}
DISTRIBUTIONS = [
    (0.7295, 0.05, 0.21, 0.0105),
    (0.7085, 0.05, 0.23, 0.0115),
    (0.6875, 0.05, 0.25, 0.0125),
    (0.6665, 0.05, 0.27, 0.0135),
    (0.6455, 0.05, 0.29, 0.0145),
]
PUBLISHED_OPTIMAL = [379422.0, 377534.6, 375647.3, 373759.9, 371872.6]
PUBLISHED_ROBUST = {"box": 310826.5, "ellipsoid": 331352.9}
PUBLISHED_APPLIED = {
    "box": [319096.0, 321631.7, 324167.4, 326703.0, 329238.7],
    "ellipsoid": [337840.5, 339836.5, 341832.7, 343828.7, 345824.8],
}
PUBLISHED_SHIPMENTS = [5000, 3404, 4184, 2292]
PUBLISHED_UNSERVED = {1: {"Wenzhou", "Shaoxing", "Jiaxing"}, 2: {"Quzhou", "Lishui", "Zhoushan"}}
PUBLISHED_YIELDS = {"Plant 1": 2301, "Plant 2": 1493, "Plant 3": 1206}
# The paper's model chooses the design. The design that it reports is one of its results.
DESIGNS: dict[str, Basis] = {"the optimal design": "independent", "every site open": "fitted"}
OPTIMAL, ALL_OPEN = DESIGNS
EXACT = "Expected sales are exact, where the paper has ten chords for each market."
FROZEN = (
    "Where every site is open, the design is frozen at the one that the paper reports, so those "
    "checks count as fitted. The others let the model choose the design, as the paper's does."
)
COUNTED = (
    "We let a scenario count less profit than it can attain. The paper's model must lose that "
    "profit through its flows, and every plan that loses the same amount is optimal."
)
DRAWN = (
    "Of those plans, the figure has every site open and the most profitable flows, all scaled up "
    "by one factor until they earn the counted profit."
)

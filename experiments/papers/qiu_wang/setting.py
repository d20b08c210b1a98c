"""The paper's parameters and published results, and what we assume."""

from collections.abc import Callable

import robustsc as rs
from experiments.papers.qiu_wang.model import K

WEIGHT, SIZE = 2, 0.02
RISK = rs.risk.MeanDeviation(WEIGHT)
SETS: dict[str, Callable[[float], rs.ambiguity.Ambiguity]] = {
    "box": lambda size: rs.ambiguity.Box(size * K),
    "ellipsoid": rs.ambiguity.Ellipsoid,
}
SYMBOLS = {"box": "g", "ellipsoid": "h"}
DISTRIBUTIONS = [
    (0.7295, 0.05, 0.21, 0.0105),
    (0.7085, 0.05, 0.23, 0.0115),
    (0.6875, 0.05, 0.25, 0.0125),
    (0.6665, 0.05, 0.27, 0.0135),
    (0.6455, 0.05, 0.29, 0.0145),
]
NOMINAL = DISTRIBUTIONS[2]
PUBLISHED_OPTIMAL = [379422.0, 377534.6, 375647.3, 373759.9, 371872.6]
PUBLISHED_OBJECTIVE = {None: PUBLISHED_OPTIMAL[2], "box": 310826.5, "ellipsoid": 331352.9}
PUBLISHED_APPLIED = {
    "box": [319096.0, 321631.7, 324167.4, 326703.0, 329238.7],
    "ellipsoid": [337840.5, 339836.5, 341832.7, 343828.7, 345824.8],
}
PUBLISHED_SHIPMENTS = [5000, 3404, 4184, 2292]
PUBLISHED_UNSERVED = {1: {"Wenzhou", "Shaoxing", "Jiaxing"}, 2: {"Quzhou", "Lishui", "Zhoushan"}}
PUBLISHED_YIELDS = {"Plant 1": 2301, "Plant 2": 1493, "Plant 3": 1206}
# The share to which a profit must match: under the readings, and in the model as it is stated.
TOLERANCE = {True: 2e-4, False: 1e-3}
WAYS = {True: "As published", False: "Corrected"}
ASSUMED = [
    "Expected sales are exact, or have 50 tangents, where the paper has ten chords for each "
    "market.",
    "We let a scenario count less profit than it can attain. The paper's model must lose that "
    "profit through its flows, and every plan that loses the same amount is optimal.",
]

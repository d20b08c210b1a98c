"""The spread of a design's profit or cost, over its scenarios and their demand together."""

import numpy as np

from robustsc.network import Design
from robustsc.network.data.realisations import draw_demand
from robustsc.network.data.tables import structure_of
from robustsc.network.result.planned import outcomes_of
from robustsc.report import charts

# Enough for a 1-in-100 outcome, unless that takes more random numbers than this.
_DRAWS, _MOST_NUMBERS = 4000, 2_000_000


def is_demand_uncertain(design: Design) -> bool:
    return bool(structure_of(design.model).markets.is_uncertain.any())


def spread_of(design: Design) -> charts.Outcomes:
    """Every scenario has its true weight, and draws of demand in proportion to it."""
    table, structure = design.scenarios, structure_of(design.model)
    if not is_demand_uncertain(design) or design.worst_case or design.settings.get("demand"):
        return charts.Outcomes.of(table.value, table.probability, design.sense)
    outcomes, chances = outcomes_of(design, structure), table.probability.to_numpy()
    counts = np.ceil(chances * min(_DRAWS, _MOST_NUMBERS / len(structure.markets))).astype(int)
    rows, pattern = np.repeat(np.arange(len(table)), counts), outcomes.network.scenarios.pattern
    demand = draw_demand(structure, pattern[rows], np.random.default_rng(0))
    values = structure.sign * outcomes.realised(rows, demand)
    return charts.Outcomes.of(values, chances[rows] / counts[rows], design.sense)

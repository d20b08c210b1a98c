"""What we assume, and the measures by which designs are compared."""

from typing import Any

import pandas as pd

import robustsc as rs

Design = rs.games.ResellersDesign
Designs = list[Design]
ASSUMED = [
    "The paper's random data are not published, so ours are `random_resellers` at its size.",
    "The producer chooses only the centres, as in the paper's appendix, so prices are at their "
    "upper bounds. The paper's prose lets it set prices too.",
    "The resellers act as one, and their ties go to the producer.",
    "In (6) and (8), a disruption removes capacity; as printed, it provides it.",
]
EXACT = "Designs come from enumeration, where the paper uses the Benders method of its Table 2."
# Changes of fewer percentage points than this are rounding errors.
NOISE = 1e-6


def pessimistic(design: Design) -> float:
    """The producer's profit at this design if all the resellers' ties go against it."""
    certificate: Any = design.certificate
    return certificate.pessimistic_objective


def sold(design: Design) -> pd.DataFrame:
    """The producer's deliveries to resellers, with expected quantities and their prices."""
    centres = design.sites.index[design.sites.role == "centre"]
    flows = design.flows[design.flows.origin.isin(centres)]
    flows = flows.assign(quantity=flows.quantity * flows.scenario.map(design.scenarios.probability))
    return flows.merge(design.prices.rename(columns={"reseller": "destination"}))

"""Qiu and Wang (2016): a tea network under disruptions whose probabilities are uncertain."""

import warnings

import robustsc as rs
from experiments.ledger import Ledger
from experiments.papers.qiu_wang.flows import nominal_flows, robust_flows
from experiments.papers.qiu_wang.illustrations import chords, inputs
from experiments.papers.qiu_wang.robustness import other_distributions, sensitivity


def run(ledger: Ledger) -> None:
    with warnings.catch_warnings():
        # The paper's weight of 2 rewards destroying profit. `model.py` says what follows.
        warnings.simplefilter("ignore", rs.risk.NotMonotoneWarning)
        inputs(ledger)
        chords(ledger)
        nominal_flows(ledger)
        for kind, items in (
            ("box", ("Table 3", "Figure 8", "Figure 9")),
            ("ellipsoid", ("Table 4", "Figure 10", "Figure 11")),
        ):
            other_distributions(ledger, kind, items[0])
            robust_flows(ledger, kind, items[1])
            sensitivity(ledger, kind, items[2])

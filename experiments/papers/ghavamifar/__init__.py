"""Ghavamifar and Makui (2016): a producer and its resellers under disruption."""

import robustsc as rs
from experiments.ledger import Ledger
from experiments.papers.ghavamifar.comparisons import competition, disruptions
from experiments.papers.ghavamifar.convergence import benders
from experiments.papers.ghavamifar.illustrations import inputs
from experiments.papers.ghavamifar.sensitivity import capacity


def run(ledger: Ledger) -> None:
    exact = [
        rs.cases.random_resellers(seed=seed).optimize(foresight=True)
        for seed in range(10 if ledger.full else 5)
    ]
    inputs(ledger, exact[0].model)
    benders(ledger, exact[:3])
    disruptions(ledger, exact)
    competition(ledger, exact)
    capacity(ledger, exact[:3])

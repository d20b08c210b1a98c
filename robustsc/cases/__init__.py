"""Networks from the papers, invented ones, and seeded generators."""

from robustsc.cases.bundled import bikes, gear_pin, small, tea
from robustsc.cases.random_games import random_closed_loop, random_opportunistic, random_resellers
from robustsc.cases.random_networks import random_network, random_path_network, random_supply_base

__all__ = [
    "bikes",
    "gear_pin",
    "random_closed_loop",
    "random_network",
    "random_opportunistic",
    "random_path_network",
    "random_resellers",
    "random_supply_base",
    "small",
    "tea",
]

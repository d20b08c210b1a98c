"""A network and small games with round numbers, for users to put their own rows in."""

from collections.abc import Callable
from functools import partial

import pandas as pd

from robustsc.cases.published import small
from robustsc.cases.random_games import random_closed_loop, random_opportunistic, random_resellers
from robustsc.network import Network
from robustsc.tables import Dataset

_GAMES: dict[str, Callable[[], Dataset]] = {
    "opportunistic": partial(random_opportunistic, echelons=3, partners=3, samples=10),
    "resellers": partial(random_resellers, 2, 3, 4, routes=1, products=2),
    "closed-loop": partial(random_closed_loop, 2, 2, 3, candidates=2),
}
# A spreadsheet would take a partner such as 1-2 for a date.
_ECHELONS = {"^1-": "Supplier ", "^2-": "Factory ", "^3-": "Retailer "}


def starter() -> Network:
    """`small`, with a range for each demand, so that it has a worst case."""
    network = small()
    demand, mean = network.demand, network.demand["mean"]
    reach = (3**0.5 * demand.sd).round(-1)
    ranges = demand.drop(columns=["mean", "sd"]).assign(low=mean - reach, high=mean + reach)
    return network.replace(demand=ranges)


def game_template(name: str) -> Dataset:
    def plain(frame: pd.DataFrame) -> pd.DataFrame:
        places = {column: 2 for column in frame if column != "probability"}
        return frame.round(places).replace(_ECHELONS, regex=True)

    game = _GAMES[name]()
    return game.replace(**{table: plain(frame) for table, frame in game.tables.items()})

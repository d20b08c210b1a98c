"""Small games with plain names and round numbers, for users to put their own rows in."""

from collections.abc import Callable
from functools import partial

import pandas as pd

from robustsc.cases.random_games import random_closed_loop, random_opportunistic, random_resellers
from robustsc.tables import Dataset

_GAMES: dict[str, Callable[[], Dataset]] = {
    "opportunistic": partial(random_opportunistic, echelons=3, partners=3, samples=10),
    "resellers": partial(random_resellers, 2, 3, 4, routes=1, products=2),
    "closed-loop": partial(random_closed_loop, 2, 2, 3, candidates=2),
}
# A spreadsheet would take a partner such as 1-2 for a date.
_ECHELONS = {"^1-": "Supplier ", "^2-": "Factory ", "^3-": "Retailer "}


def game_template(name: str) -> Dataset:
    def plain(frame: pd.DataFrame) -> pd.DataFrame:
        places = {column: 2 for column in frame if column != "probability"}
        return frame.round(places).replace(_ECHELONS, regex=True)

    game = _GAMES[name]()
    return game.replace(**{table: plain(frame) for table, frame in game.tables.items()})

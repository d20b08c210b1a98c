"""The networks that ship as CSV tables, and the templates for users to put their own rows in.

The templates are a starter network and a small instance of each game, with rounded numbers.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

from robustsc.cases.random_games import random_closed_loop, random_opportunistic, random_resellers
from robustsc.network import Network
from robustsc.tables import Dataset
from robustsc.tables.dataset import read_without_notes

_HERE = Path(__file__).parent

_GAMES: dict[str, Callable[[], Dataset]] = {
    "opportunistic": partial(random_opportunistic, echelons=3, partners=3, samples=10),
    "resellers": partial(random_resellers, 2, 3, 4, routes=1, products=2),
    "closed-loop": partial(random_closed_loop, 2, 2, 3, candidates=2),
}
# The opportunistic template renames its partners by echelon, since a spreadsheet would take a
# generated name such as 1-2 for a date.
_ECHELONS = {"^1-": "Supplier ", "^2-": "Factory ", "^3-": "Retailer "}


def small() -> Network:
    """A made-up network of seven sites that may fail, with normal demand."""
    return read_without_notes(Network, _HERE / "small")


def bikes() -> Network:
    """An invented maker of electric bicycles, over 26 weeks. Only the towns are real.

    A flood may stop its supplier of motors for four weeks. It can hold motors, sign a more
    expensive second supplier who is a week away, or pay to fortify the first.
    """
    return read_without_notes(Network, _HERE / "bikes")


def tea() -> Network:
    """The Zhejiang tea company of Qiu and Wang (2016), with all its data as published.

    Three plants, three distribution centres and eleven markets; a unit is a box of 500 g.
    """
    return read_without_notes(Network, _HERE / "tea")


def gear_pin() -> Network:
    """The gear-pin maker of Mohammaddust et al. (2017), as their problem 3.

    The paper withholds demand, so it is a reconstruction. The peaks of markets 3 and 4 are the
    published shortfalls. Market 2 is fitted to the profit of problem 2, market 1 is small enough to
    stay closed, and each range is 2% wide.
    """
    return read_without_notes(Network, _HERE / "gear-pin")


def starter() -> Network:
    """The network `small`, with uniform instead of normal demand, so that it has a worst case."""
    network = small()
    demand, mean = network.demand, network.demand["mean"]
    # A uniform distribution of half-width √3 × sd has the same standard deviation as the normal one
    # that it replaces, apart from the rounding to tens.
    half_width = (3**0.5 * demand.sd).round(-1)
    ranges = demand.drop(columns=["mean", "sd"]).assign(
        low=mean - half_width, high=mean + half_width
    )
    return network.replace(demand=ranges)


def game_template(name: str) -> Dataset:
    """A small instance of the game `name`, with readable names and numbers rounded to 2 places."""

    def plain(frame: pd.DataFrame) -> pd.DataFrame:
        places = {column: 2 for column in frame if column != "probability"}
        return frame.round(places).replace(_ECHELONS, regex=True)

    game = _GAMES[name]()
    return game.replace(**{table: plain(frame) for table, frame in game.tables.items()})

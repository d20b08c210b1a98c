"""The networks that ship as CSV tables."""

from pathlib import Path

from robustsc.network import Network
from robustsc.tables.dataset import read_without_notes

_HERE = Path(__file__).parent


def small() -> Network:
    """A made-up network of seven sites that may fail, with normal demand."""
    return read_without_notes(Network, _HERE / "small")


def bikes() -> Network:
    """An invented maker of electric bicycles, over 26 weeks. The towns are real, and no number is.

    A flood may stop its supplier of motors for four weeks. It can hold motors, sign a dearer second
    supplier who is a week away, or pay to fortify the first.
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

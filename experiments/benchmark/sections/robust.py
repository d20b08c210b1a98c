"""Decision rules and a Wasserstein ball, beside RSOME. Both solve linear programs with HiGHS."""

import importlib.util
from collections.abc import Iterator
from functools import partial
from operator import methodcaller

from experiments.benchmark.baselines.robust import Inventory, LotSizing, Portfolio
from experiments.benchmark.races import Race


def races() -> Iterator[Race]:
    ways = {"robustsc": methodcaller("ours")}
    if importlib.util.find_spec("rsome"):
        ways["RSOME"] = methodcaller("rsome")
    yield Race("Lot-sizing, 30 shops", partial(LotSizing, 30), ways, patience=10)
    yield Race("Inventory, 24 periods", partial(Inventory, 24), ways)
    yield Race("Inventory, 96 periods", partial(Inventory, 96), ways, patience=4, once=True)
    yield Race("Wasserstein portfolio, 200 samples", partial(Portfolio, 200), ways)

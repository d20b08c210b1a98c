"""A heuristic for the prose's game, in which the producer also sets retail prices."""

from collections.abc import Callable

import numpy as np

from robustsc._arrays import filled
from robustsc._checks import Array
from robustsc.games.resellers.searches import Search
from robustsc.games.resellers.trade import Trade
from robustsc.games.resellers.values import Valuer
from robustsc.solvers.program import Settings


def break_even_prices(trade: Trade) -> dict[tuple[int, int], Array]:
    """By product and reseller: the top price, and each at which a supplier stops being better.

    A reseller prefers the producer while (1 − commission) × price is at most the supplier's.
    """
    low, high = filled(trade.products.min_price), trade.products.max_price.to_numpy()
    candidates = {}
    for reseller in trade.having("reseller"):
        offers = trade.cost[..., (trade.kind == 2) & (trade.destination == reseller)]
        for product, (least, most) in enumerate(zip(low, high, strict=True)):
            prices = offers[:, :, product].ravel() / max(1 - trade.commission, 1e-12)
            candidates[product, reseller] = np.unique(
                [*prices[(least <= prices) & (prices < most)], most]
            )
    return candidates


def search_prices(valuer: Valuer, best_design: Callable[[], Search], settings: Settings) -> Search:
    """Change one price at a time for a fixed design, and then the design, until neither helps."""
    candidates, prices = break_even_prices(valuer.trade), valuer.prices
    search, undercutting = best_design(), valuer.prices.copy()
    for entry, options in candidates.items():
        undercutting[entry] = options[0]
    # Low prices may call for centres that high ones do not, so each start gets its own design.
    valuer.set_prices(undercutting)
    if (other := best_design()).objective > search.objective:
        search, prices = other, undercutting

    def better(trial: Array, design: Array, objective: float) -> float:
        valuer.set_prices(trial)
        value = valuer.value(design) if settings.seconds_left else None
        return (
            value.objective
            if value and value.objective > objective + 1e-7 * abs(objective)
            else objective
        )

    while search.best is not None:
        design, objective = search.best.design, search.objective
        for entry, options in candidates.items():
            for price in options[options != prices[entry]]:
                trial = prices.copy()
                trial[entry] = price
                if (found := better(trial, design, objective)) > objective:
                    prices, objective = trial, found
                settings.show(objective, np.inf)
        valuer.set_prices(prices)
        if objective == search.objective:
            break
        search = best_design()
        if search.objective < objective:
            search.visit(design)
    return search

"""The distribution of one scenario's income over demand, by convolution of independent blocks.

A block is one demand point, or several whose demands move together. Its demand is discretised into
outcomes, which are called cells.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.signal import fftconvolve

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.network.data.arrays.markets import Markets
from robustsc.network.data.graph.demand_cells import DemandCells

# The upper tail of a convolved distribution is dropped where its probabilities are below this,
# which is about the rounding error of the FFT.
_NEGLIGIBLE = 1e-14


@dataclass(frozen=True)
class Tail:
    """An event in demand, with an upper bound on E[income; event] that holds for any deliveries.

    `chance` is the event's probability. The bound is the sum over demand points of `on_income` ×
    expected income + `on_delivery` × delivery + `on_demand` × whether the demand counts. It is
    exact at the deliveries for which it was made.
    """

    chance: float
    on_income: Array
    on_delivery: Array
    on_demand: Array


class Income:
    """One scenario's random income at given deliveries, written as `best` less a loss.

    The loss is nonnegative, and is zero where every demand takes its most favourable value.

    Attributes
    ----------
    best, mean_loss
        The greatest income and the expected loss. Their difference is the exact expected income, so
        the distribution is needed only up to the losses that are asked about, however long its tail
        is.
    """

    def __init__(
        self,
        cells: DemandCells,
        markets: Markets,
        pattern: int,
        delivered: Array,
        is_demanded: Array,
        expected: Array,
    ) -> None:
        self._cells, self._width, points = cells, len(delivered), cells.points
        price, shortage_cost, salvage = (
            each[pattern, points, None]
            for each in (markets.price, markets.shortage_cost, markets.salvage)
        )
        quantity, counts = delivered[points, None], is_demanded[points, None]
        is_short = cells.demand * counts > quantity
        self._slope = np.where(is_short, price + shortage_cost, salvage)
        self._rest = np.where(is_short, -shortage_cost, price - salvage) * cells.demand
        income, chance = self._slope * quantity + self._rest * counts, cells.chance[cells.block]
        # A cell is an interval of demand. Income is linear within every cell but the one that
        # contains the delivery. That cell's income is corrected, so that the cells give the exact
        # expected income.
        kink_cell = np.where(chance > 0, np.abs(cells.demand - quantity), np.inf).argmin(axis=1)
        rows = np.arange(len(points))
        error = (expected[points] - (chance * income).sum(axis=1)) * ~cells.is_dated
        income[rows, kink_cell] += error / chance[rows, kink_cell]
        income = incidence(cells.block, len(cells.chance)).T @ income
        best = income.max(axis=1, where=cells.chance > 0, initial=-np.inf)
        self._loss = (best[:, None] - income) * (cells.chance > 0)
        self.mean_loss = float((cells.chance * self._loss).sum())
        self.best = float(expected.sum()) + self.mean_loss

    def distribution(self, reach: float, resolution: int, keeps: bool) -> tuple[Array, Array]:
        """The possible losses, in increasing order and at least up to `reach`, and their chances.

        The grid has `resolution` steps across the largest loss of one independent block of demand,
        or across `reach` if that is less. With `keeps`, the partial sums stay in memory, so that
        `tail` need not compute them again.
        """
        if not self.mean_loss:
            self._values: Array = np.zeros(1)
            return self._values, np.ones(1)
        if len(self._loss) == 1:
            order = np.argsort(self._loss[0])
            self._values = self._loss[0, order]
            return self._values, self._cells.chance[0, order]
        reach = max(reach, 1e-9 * self.mean_loss)
        self._step = min(reach, self._loss.max()) / resolution
        self._size = (
            int(min(reach, self._loss.max(axis=1).sum()) / self._step) + len(self._loss) + 2
        )
        self._levels = self._partial_sums()
        chances = self._levels[-1][0]
        if not keeps:
            self._levels = []
        self._values = self._step * np.arange(len(chances))
        return self._values, chances

    def tail(self, count: int) -> Tail:
        """The event that the loss exceeds the first `count` values of `distribution`.

        In every cell (discrete outcome of demand), a demand point's income is concave in its
        delivery. Given each of the point's cells, the event has some probability. The least of
        these multiplies the point's exact expected income, and only the remainder is bounded by a
        tangent, which keeps the bound tighter at other deliveries.
        """
        cells = self._cells
        if not count or not self.mean_loss:
            inside = np.full(cells.chance.shape, 1.0 * (not count))
        elif len(self._loss) == 1:
            inside = 1.0 * (self._loss > self._values[count - 1])
        else:
            inside = 1 - self._chance_within(count).clip(0, 1)
        chance = float(cells.chance[0] @ inside[0]) if len(inside) else 1.0 * (not count)
        share = inside.min(axis=1, where=cells.chance > 0, initial=1)
        weights = (cells.chance * (inside - share[:, None]))[cells.block]
        on_income, on_delivery, on_demand = np.zeros((3, self._width))
        on_income[:] = chance
        on_income[cells.points] = share[cells.block]
        on_delivery[cells.points] = (weights * self._slope).sum(axis=1)
        on_demand[cells.points] = (weights * self._rest).sum(axis=1)
        return Tail(chance, on_income, on_delivery, on_demand)

    def _on_grid(self) -> tuple[Array, Array, int]:
        """Split each cell's probability between the two grid steps around its loss.

        A cell is a discrete outcome of demand, and the split keeps its mean loss. Returns each
        cell's lower step, its share on the upper step, and the number of steps in use.
        """
        place = np.minimum(self._loss / self._step, self._size)
        below = place.astype(int)
        return below, place - below, int(below.max(where=below < self._size, initial=0)) + 2

    def _partial_sums(self) -> list[Array]:
        """The levels of a binary tree of convolutions, each with a distribution in every row.

        The first level has the loss of each independent block of demand, each further level has the
        sums of pairs from the level before, and the last has the total loss.
        """
        (below, up, width), chance = self._on_grid(), self._cells.chance
        chance = chance * (below < self._size)
        place = (below.clip(max=width - 2) + width * np.arange(len(below))[:, None]).ravel()
        level = sum(
            np.bincount(place + step, (chance * share).ravel(), width * len(below))
            for step, share in ((0, 1 - up), (1, up))
        )
        levels = [np.reshape(level, (-1, width))]
        while len(level := levels[-1]) > 1:
            if len(level) % 2:
                level = levels[-1] = np.vstack([level, np.eye(1, level.shape[1])])
            sums = fftconvolve(level[::2], level[1::2], axes=1)[:, : self._size]
            used = np.flatnonzero(sums.max(axis=0) > _NEGLIGIBLE).max(initial=0) + 1
            levels.append(sums[:, :used].clip(min=0))
        return levels

    def _chance_within(self, count: int) -> Array:
        """The probability of a total loss under `count` steps, given each cell of each block.

        A cell is one discrete outcome of an independent block of demand. The probability is found
        by going back down the tree of partial sums, correlating with each sibling.
        """
        within = np.ones((1, count))
        for above, level in pairwise(reversed(self._levels or self._partial_sums())):
            width, sibling = level.shape[1], level[np.arange(len(level)) ^ 1]
            parent_within = np.repeat(within[: len(level) // 2, : above.shape[1]], 2, axis=0)
            within = fftconvolve(parent_within, sibling[:, ::-1], axes=1)[
                :, width - 1 : 2 * width - 1
            ]
        below, up, width = self._on_grid()
        within = np.pad(within[: len(below)], ((0, 0), (0, width + 2 - within.shape[1])))
        below = np.minimum(below, width)
        low, high = (np.take_along_axis(within, below + step, axis=1) for step in (0, 1))
        return (1 - up) * low + up * high

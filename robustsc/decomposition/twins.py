"""Twins: scenarios that a design makes identical, as when they differ only at closed sites."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from robustsc._checks import Array
from robustsc.decomposition.stages import Block


class Signatures:
    """A number for each scenario's program at a design, at far less cost than the program.

    Twins get the same one. So may others, so it only says which scenarios to look at together.
    """

    def __init__(self, block: Block) -> None:
        recourse, self._data = block.recourse, block.data
        rng, self._entries = np.random.default_rng(0), recourse.technology
        of_rows, of_columns = (
            rng.uniform(1, 2, each.shape[0]) for each in (recourse.limit, recourse.cost)
        )
        self._own = of_rows @ recourse.limit + of_columns @ recourse.cost
        self._weights = of_rows[self._entries.rows]

    def at(self, x: Array) -> Array:
        linked = (self._weights * x[self._entries.columns]) @ self._entries.values
        return np.einsum("ij,j->i", self._data, self._own - linked)


@dataclass(frozen=True)
class Twins:
    """Cases in groups, with the `first` of each group and the `group` of each case."""

    first: Array
    group: Array

    @classmethod
    def of(cls, limit: Array, costs: Array) -> Self:
        """Those with the same rows of both. `costs` may have one row for all."""
        numbers: dict[tuple[bytes, bytes], int] = {}
        keys = (
            (row.tobytes(), costs[k].tobytes() if len(costs) > 1 else b"")
            for k, row in enumerate(limit)
        )
        group = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
        return cls(np.unique(group, return_index=True)[1], group)

    @property
    def exist(self) -> bool:
        return len(self.first) < len(self.group)

    def loosest(self, limit: Array, is_equal: Array) -> Array:
        """For each group, each inequality's highest limit.

        Its multipliers then price a site that any twin has, and hold for all of them.
        """
        loosest = limit[self.first]
        for case in np.setdiff1d(np.arange(len(limit)), self.first):
            own = loosest[self.group[case]]
            np.maximum(own, limit[case], out=own, where=~is_equal)
        return loosest

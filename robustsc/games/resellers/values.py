"""What a choice of centres is worth to each side, scenario by scenario."""

from dataclasses import dataclass

import numpy as np

from robustsc._checks import Array
from robustsc.bilevel.replies import Replies, Reply
from robustsc.games.resellers.formulation import Scenario, decision
from robustsc.games.resellers.trade import Trade


@dataclass(frozen=True)
class Value:
    """`producer` and `resellers` are by scenario, and leave out fixed costs."""

    design: Array
    producer: Array
    resellers: Array
    replies: list[Reply]
    objective: float


@dataclass(frozen=True)
class Cut:
    """The objective before fixed costs is about `height + slope·(x − at)`, or at most that."""

    at: Array
    height: float
    slope: Array


class Valuer:
    """Under the split `central` the producer chooses the flows, and otherwise the resellers do."""

    def __init__(self, trade: Trade, split: str) -> None:
        self.trade, self.split = trade, split
        self.is_open = decision(trade)
        self.scenarios = [Scenario(trade, s, self.is_open) for s in range(len(trade.scenarios))]
        self.models = [Replies(scenario.constraints, self.is_open) for scenario in self.scenarios]
        self.fixed_cost = trade.fixed_cost * (split != "resellers")
        self.set_prices(trade.prices)

    def set_prices(self, prices: Array) -> None:
        self.prices = prices
        for scenario, model in zip(self.scenarios, self.models, strict=True):
            producer, resellers = scenario.profits(prices)
            model.set_profits(
                *((producer, resellers) if self.split == "central" else (resellers, producer))
            )

    def value(self, design: Array, sign: int = 1) -> Value | None:
        """None if some scenario's demand or orders cannot be met. With `sign` -1, ties go badly."""
        replies = []
        for model in self.models:
            if (reply := model.tie_broken(self._padded(design), sign)) is None:
                return None
            replies.append(reply)
        first, second = np.array([(reply.first, reply.second) for reply in replies]).T
        producer, resellers = (first, second) if self.split == "central" else (second, first)
        earned = self.trade.probability @ (resellers if self.split == "resellers" else producer)
        return Value(design, producer, resellers, replies, float(earned - self.fixed_cost @ design))

    def best_replies(self, design: Array) -> Array:
        """The optimum, solved on its own, of the side that chooses the flows."""
        replies = [model.best(self._padded(design)) for model in self.models]
        return np.array([-np.inf if reply is None else reply.first for reply in replies])

    def tangent(self, value: Value) -> Cut:
        """The paper's cut. It holds only while the resellers' constraints bind as they do here."""
        return self._cut(value.design, value.replies, "second")

    def valid_cut(self, design: Array, floors: Array) -> Cut | None:
        """A cut for every design at which the resellers can earn `floors`.

        Letting the producer choose the flows, so long as the resellers keep that much, gives a
        concave bound on its profit. Where one side decides alone, its profit is concave as it is.
        """
        x = self._padded(design)
        if self.split == "bilevel":
            replies = [
                model.above(x, floor) for model, floor in zip(self.models, floors, strict=True)
            ]
        else:
            replies = [model.best(x) for model in self.models]
        found = [reply for reply in replies if reply is not None]
        which = "second" if self.split == "bilevel" else "first"
        return self._cut(design, found, which) if len(found) == len(replies) else None

    def _cut(self, design: Array, replies: list[Reply], which: str) -> Cut:
        p = self.trade.probability
        slope = p @ np.array([reply.slope for reply in replies])
        return Cut(design, p @ [getattr(reply, which) for reply in replies], slope[: len(design)])

    def _padded(self, design: Array) -> Array:
        return design if len(design) else np.zeros(1)

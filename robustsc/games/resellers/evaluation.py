"""What a choice of centres is worth to each side, branch by branch of the scenario tree."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.games.resellers.follower import Profit, Replies, Reply
from robustsc.games.resellers.formulation import Branch, branches, conditional, decision
from robustsc.games.resellers.tables import ResellersArrays

# A unit cost of more than this many times the highest price is prohibitive.
_PROHIBITIVE = 64
# The solver's tolerance hides the costs of a node that is this much rarer than others.
_RARE = 1e-3


@dataclass(frozen=True)
class Evaluation:
    """`producer` and `resellers` are expected in each branch, and leave out fixed costs."""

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


class DesignEvaluator:
    """Under the split `central` the producer chooses the flows, and otherwise the resellers do.

    Beside a prohibitive cost, a solver cannot tell the ordinary ones apart. So `models` have such
    costs capped, which keeps cuts valid, and replies are valued at the true costs.
    """

    def __init__(self, arrays: ResellersArrays, split: str, foresight: bool) -> None:
        self.arrays, self.split, self.foresight = arrays, split, foresight
        self.is_open = decision(arrays)
        self.branches = branches(arrays, arrays.tree(foresight), self.is_open)
        self.probability = np.array([arrays.probability[b.scenarios].sum() for b in self.branches])
        self.models = [Replies(branch.constraints, self.is_open) for branch in self.branches]
        self.fixed_cost = arrays.fixed_cost * (split != "resellers")
        self.set_prices(arrays.prices)

    def set_prices(self, prices: Array) -> None:
        self.prices = prices
        # For each branch in which a cost is capped: the true profits, and a model that has them.
        self._uncapped: dict[int, tuple[list[Profit], Replies]] = {}
        for s, (branch, model) in enumerate(zip(self.branches, self.models, strict=True)):
            profits = self._in_order(branch)
            model.set_profits(*(branch.expected(self._capped(profit)) for profit in profits))
            if any(c.min() < self._floor for profit in profits for c in profit.values()):
                true = [branch.expected(profit) for profit in profits]
                uncapped = Replies(branch.constraints, self.is_open)
                uncapped.set_profits(*true)
                self._uncapped[s] = true, uncapped

    def value(self, design: Array, sign: int = 1) -> Evaluation | None:
        """None if some scenario's demand or orders cannot be met. With `sign` -1, ties go badly."""
        replies = []
        for s in range(len(self.models)):
            reply = self._reply(s, lambda model: model.tie_broken(self._padded(design), sign), sign)
            if reply is None:
                return None
            replies.append(reply)
        first, second = np.array([(reply.first, reply.second) for reply in replies]).T
        producer, resellers = (first, second) if self.split == "central" else (second, first)
        earned = self.probability @ (resellers if self.split == "resellers" else producer)
        return Evaluation(
            design, producer, resellers, replies, float(earned - self.fixed_cost @ design)
        )

    def plan(self, s: int, value: Evaluation) -> dict[cp.Variable, Array]:
        """The flows and stocks of a branch, in which even its rarest scenarios do their best.

        Their nodes hardly count in the expectation, so they are solved again with the rest held.
        """
        branch, model, reply = self.branches[s], self.models[s], value.replies[s]
        chances, is_held = branch.chances, np.zeros(len(branch.cost), dtype=bool)
        while True:
            plan = {v: model.value(v, reply) for v in (branch.flow, branch.stock)}
            is_held |= branch.weights(chances) >= _RARE * chances.max()
            if is_held.all():
                return plan
            is_left = ~is_held[branch.rows[:, -1, 0]]
            chances = np.zeros(len(chances))
            chances[is_left] = conditional(branch.chances[is_left])
            held = branch.flow[is_held] == plan[branch.flow][is_held]
            model = Replies([*branch.constraints, held], self.is_open)
            model.set_profits(
                *(branch.expected(self._capped(p), chances) for p in self._in_order(branch))
            )
            if (improved := model.tie_broken(self._padded(value.design))) is None:
                return plan
            reply = improved

    def best_replies(self, design: Array) -> Array:
        """The optimum, solved on its own, of the side that chooses the flows."""
        x = self._padded(design)
        replies = [self._reply(s, lambda model: model.best(x), 0) for s in range(len(self.models))]
        return np.array([-np.inf if reply is None else reply.first for reply in replies])

    def tangent(self, value: Evaluation) -> Cut:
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

    def _in_order(self, branch: Branch) -> tuple[Profit, Profit]:
        """The profit of the side that chooses the flows, and then that which breaks its ties."""
        producer, resellers = branch.profits(self.prices)
        return (producer, resellers) if self.split == "central" else (resellers, producer)

    @property
    def _floor(self) -> float:
        cap = _PROHIBITIVE * self.arrays.quantity_unit * self.arrays.products.max_price.max()
        return -cap or -np.inf

    def _capped(self, profit: Profit) -> Profit:
        return {variable: own.clip(min=self._floor) for variable, own in profit.items()}

    def _reply(self, s: int, solve: Callable[[Replies], Reply | None], sign: int) -> Reply | None:
        """The capped model's reply, unless it pays a prohibitive cost and the other does better."""
        if (capped := solve(self.models[s])) is None or s not in self._uncapped:
            return capped
        profits, uncapped = self._uncapped[s]

        def valued(reply: Reply) -> Reply:
            reply = replace(reply, point=np.where(reply.point > 1e-9, reply.point, 0))
            first, second = (
                sum(float(np.vdot(c, uncapped.value(v, reply))) for v, c in profit.items())
                for profit in profits
            )
            return replace(reply, first=first, second=second)

        own = valued(capped)
        is_unpaid = np.allclose([own.first, own.second], [capped.first, capped.second], 1e-7, 0)
        if is_unpaid or (found := solve(uncapped)) is None:
            return own
        other = valued(found)
        if not np.isclose(own.first, capped.first, 1e-7, 0):
            return other if other.first > own.first + 1e-7 * abs(own.first) else own
        is_tie = other.first >= own.first - 1e-9 * abs(own.first)
        return other if is_tie and sign * other.second > sign * own.second else own

    def _cut(self, design: Array, replies: list[Reply], which: str) -> Cut:
        p = self.probability
        slope = p @ np.array([reply.slope for reply in replies])
        return Cut(design, p @ [getattr(reply, which) for reply in replies], slope[: len(design)])

    def _padded(self, design: Array) -> Array:
        return design if len(design) else np.zeros(1)

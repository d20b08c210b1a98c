"""What a choice of centres is worth to each side, branch by branch of the scenario tree."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.games.resellers.follower import LexicographicLP, Profit, Reply
from robustsc.games.resellers.formulation import Branch, branches, conditional, decision
from robustsc.games.resellers.tables import ResellersArrays
from robustsc.solvers.core.settings import Settings

# A unit cost of more than this many times the highest price is prohibitive, and is capped at that
# level in the LPs that `DesignEvaluator` solves first.
_PROHIBITIVE = 64
# A tree node whose probability is below this share of the likeliest scenario's is rare. Its
# weighted costs can fall below the solver's tolerance, so `DesignEvaluator.plan` re-solves it.
_RARE = 1e-3


@dataclass(frozen=True)
class Evaluation:
    """The outcome of one design, a 0/1 vector over the candidate centres.

    A branch is a group of scenarios that share their first period, and is solved as one LP.
    `producer` and `resellers` hold each side's expected profit in each branch, before fixed costs,
    and `replies` holds each branch's solution. `objective` is the expected profit of the side that
    opens the centres, net of any fixed costs that it pays.
    """

    design: Array
    producer: Array
    resellers: Array
    replies: list[Reply]
    objective: float


@dataclass(frozen=True)
class Cut:
    """A Benders cut `height + slope·(x − at)` on the objective of design x, before fixed costs.

    A valid cut is an upper bound. The paper's tangent cut is only a local estimate.
    """

    at: Array
    height: float
    slope: Array


class DesignEvaluator:
    """Values designs and makes cuts, with one persistent LP for each branch of the scenario tree.

    Under the split `central` the producer chooses the flows, and otherwise the resellers do.

    Beside a huge cost, such as a user gives to forbid a route, the differences between ordinary
    costs fall below the solver's tolerance. So the LPs in `models` have such costs capped, and
    their replies are then valued at the true costs. Capping only raises profits, so the cuts remain
    valid upper bounds.

    A pass over the branches raises `TimeoutError` once `settings` have run out of overtime.
    """

    def __init__(self, arrays: ResellersArrays, split: str, foresight: bool) -> None:
        self.arrays, self.split, self.foresight = arrays, split, foresight
        self.is_open, self.settings = decision(arrays), Settings()
        self.branches = branches(arrays, arrays.tree(foresight), self.is_open)
        self.probability = np.array([arrays.probability[b.scenarios].sum() for b in self.branches])
        self.models = [
            LexicographicLP(branch.constraints, self.is_open) for branch in self.branches
        ]
        self.fixed_cost = arrays.fixed_cost * (split != "resellers")
        self.set_prices(arrays.prices)

    def set_prices(self, prices: Array) -> None:
        self.prices = prices
        # For each branch in which a cost is capped: the true profits, and a model that has them.
        self._uncapped: dict[int, tuple[list[Profit], LexicographicLP]] = {}
        for s, (branch, model) in enumerate(zip(self.branches, self.models, strict=True)):
            profits = self._ordered_profits(branch)
            model.set_profits(*(branch.expected(self._capped(profit)) for profit in profits))
            if any(
                c.min() < self._least_coefficient for profit in profits for c in profit.values()
            ):
                true_profits = [branch.expected(profit) for profit in profits]
                uncapped = LexicographicLP(branch.constraints, self.is_open)
                uncapped.set_profits(*true_profits)
                self._uncapped[s] = true_profits, uncapped

    def value(self, design: Array, sign: int = 1) -> Evaluation | None:
        """Evaluate `design`, or return None if some scenario's demand or orders cannot be met.

        If the side that chooses the flows has several optima, the one that is best for the other
        side is taken, or the worst if `sign` is -1.
        """
        replies = []
        for s in self._in_time():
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
        """The flows and stocks of branch `s`, optimal even in its rarest scenarios.

        Tree nodes of tiny probability hardly count in the expectation, so the solver may leave them
        with poor flows. They are solved again with conditional probabilities, while the flows of
        the likelier nodes are fixed, until no such node remains.
        """
        branch, model, reply = self.branches[s], self.models[s], value.replies[s]
        chances, is_fixed = branch.chances, np.zeros(len(branch.cost), dtype=bool)
        while True:
            plan = {v: model.value(v, reply) for v in (branch.flow, branch.stock)}
            is_fixed |= branch.weights(chances) >= _RARE * chances.max()
            if is_fixed.all():
                return plan
            is_rare = ~is_fixed[branch.rows[:, -1, 0]]
            chances = np.zeros(len(chances))
            chances[is_rare] = conditional(branch.chances[is_rare])
            fixing = branch.flow[is_fixed] == plan[branch.flow][is_fixed]
            model = LexicographicLP([*branch.constraints, fixing], self.is_open)
            model.set_profits(
                *(branch.expected(self._capped(p), chances) for p in self._ordered_profits(branch))
            )
            if (improved := model.tie_broken(self._padded(value.design))) is None:
                return plan
            reply = improved

    def best_replies(self, design: Array) -> Array:
        """By branch: the optimal profit of the side that chooses the flows; -inf if infeasible."""
        x = self._padded(design)
        replies = [self._reply(s, lambda model: model.best(x), 0) for s in self._in_time()]
        return np.array([-np.inf if reply is None else reply.first for reply in replies])

    def tangent(self, value: Evaluation) -> Cut:
        """The paper's cut: the tangent to the producer's profit at the evaluated design.

        It holds only while the same constraints of the resellers bind, so it can cut off the
        optimum.
        """
        return self._cut(value.design, value.replies, "second")

    def valid_cut(self, design: Array, floors: Array) -> Cut | None:
        """A cut at `design`, valid for every design at which the resellers can earn `floors`.

        `floors` has a profit for each branch. The result is None if some branch is infeasible.

        Letting the producer choose the flows, so long as the resellers keep that much, gives a
        concave bound on its profit. Where one side decides alone, its profit is concave as it is.
        """
        x = self._padded(design)
        if self.split == "bilevel":
            replies = [self.models[s].above(x, floors[s]) for s in self._in_time()]
        else:
            replies = [self.models[s].best(x) for s in self._in_time()]
        feasible = [reply for reply in replies if reply is not None]
        which = "second" if self.split == "bilevel" else "first"
        return self._cut(design, feasible, which) if len(feasible) == len(replies) else None

    def _in_time(self) -> Iterator[int]:
        """The number of each branch, for as long as there is time."""
        for s in range(len(self.models)):
            if not self.settings.with_overtime().seconds_left:
                raise TimeoutError
            yield s

    def _ordered_profits(self, branch: Branch) -> tuple[Profit, Profit]:
        """The profit of the side that chooses the flows, and the other's, which breaks ties."""
        producer, resellers = branch.profits(self.prices)
        return (producer, resellers) if self.split == "central" else (resellers, producer)

    @property
    def _least_coefficient(self) -> float:
        """The lower limit on the LPs' profit coefficients, which caps huge costs.

        It is -inf, so that nothing is capped, if all prices are 0.
        """
        cap = _PROHIBITIVE * self.arrays.quantity_unit * self.arrays.products.max_price.max()
        return -cap or -np.inf

    def _capped(self, profit: Profit) -> Profit:
        return {
            variable: coefficients.clip(min=self._least_coefficient)
            for variable, coefficients in profit.items()
        }

    def _reply(
        self, s: int, solve: Callable[[LexicographicLP], Reply | None], sign: int
    ) -> Reply | None:
        """The reply that `solve` finds in branch `s`, valued at the true costs.

        The LP in which huge costs are capped is solved first. If its reply pays such a cost, the
        uncapped LP is solved too, and the better reply is kept: by the profit of the side that
        chooses the flows and, in a tie, by `sign` times the other side's.
        """
        if (capped := solve(self.models[s])) is None or s not in self._uncapped:
            return capped
        profits, uncapped = self._uncapped[s]

        def at_true_costs(reply: Reply) -> Reply:
            reply = replace(reply, point=np.where(reply.point > 1e-9, reply.point, 0))
            first, second = (
                sum(float(np.vdot(c, uncapped.value(v, reply))) for v, c in profit.items())
                for profit in profits
            )
            return replace(reply, first=first, second=second)

        revalued = at_true_costs(capped)
        avoids_capped_costs = np.allclose(
            [revalued.first, revalued.second], [capped.first, capped.second], 1e-7, 0
        )
        if avoids_capped_costs or (uncapped_reply := solve(uncapped)) is None:
            return revalued
        alternative = at_true_costs(uncapped_reply)
        if not np.isclose(revalued.first, capped.first, 1e-7, 0):
            return (
                alternative
                if alternative.first > revalued.first + 1e-7 * abs(revalued.first)
                else revalued
            )
        is_tie = alternative.first >= revalued.first - 1e-9 * abs(revalued.first)
        return (
            alternative
            if is_tie and sign * alternative.second > sign * revalued.second
            else revalued
        )

    def _cut(self, design: Array, replies: list[Reply], which: str) -> Cut:
        """The Benders cut at `design`: the probability-weighted sum of the branches' `replies`.

        `which` is "first" for the profit of the side that chooses the flows, or "second" for the
        other side's.
        """
        p = self.probability
        slope = p @ np.array([reply.slope for reply in replies])
        return Cut(design, p @ [getattr(reply, which) for reply in replies], slope[: len(design)])

    def _padded(self, design: Array) -> Array:
        """`design`, or one dummy entry if there are no candidates, to match `is_open`."""
        return design if len(design) else np.zeros(1)

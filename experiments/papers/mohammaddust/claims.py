"""What Mohammaddust et al. say of their designs, in a form that can be tested over all optima.

Several paths of the case cost the same, so the flows that a solver returns prove little. A
statement is imposed, then denied, and the objective shows which of the two an optimum allows.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

import robustsc as rs
from experiments.ledger import Basis, Check, Finding, claim, value
from experiments.papers.mohammaddust import findings

FIRST_LATE = "Supplier 1 late"
SECOND_LATE = "Supplier 2 late"
BOTH_LATE = "Both late"
CALM = "No disruption"
# An amount counts from 50 units, which is 1% of the demand of the smallest market that opens.
_NOTICEABLE = 50
_GAP = 1e-6
ALL_OPTIMA = (
    "A statement about flows or stock holds only if it is true of every optimum, to two "
    f"millionths of the objective. Amounts under {_NOTICEABLE} units count as none."
)

Amount = Callable[[Any], cp.Expression]


@dataclass(frozen=True)
class Statement:
    """Each amount in `some` is noticeable, and no amount in `none` is.

    A `refutation` shows that the paper's costs allow no optimum of which it is true.
    """

    what: str
    some: Sequence[Amount] = ()
    none: Sequence[Amount] = ()
    basis: Basis = "independent"
    refutation: Finding | None = None


@dataclass(frozen=True, eq=False)
class Instance:
    """A network and its second objective."""

    network: rs.Network
    responsiveness: rs.require.Responsiveness

    @cached_property
    def design(self) -> rs.Design:
        design = self.network.optimize(require=[self.responsiveness], gap=_GAP)
        value(design)
        return design

    def cost_of(self, some: Sequence[Amount] = (), none: Sequence[Amount] = ()) -> float:
        """What the objective loses to these conditions: 0 if an optimum meets them."""

        def conditions(model: Any) -> list[cp.Constraint]:
            present = [amount(model) >= _NOTICEABLE for amount in some]
            return present + [amount(model) <= _NOTICEABLE for amount in none]

        require = [self.responsiveness, rs.require.Custom(conditions)]
        restricted = self.network.optimize(require=require, gap=_GAP)
        if restricted.certificate.status == "infeasible":
            return np.inf
        best = value(self.design)
        loss = best - value(restricted)
        return loss if loss > 2 * _GAP * abs(best) else 0.0

    def check(self, statement: Statement, others: Mapping[str, "Instance"]) -> Check:
        """`others` have other values of the withheld inputs, under the words for those."""
        what, basis = statement.what, statement.basis
        if cost := self.cost_of(statement.some, statement.none):
            check = claim(what, False, f"no optimum; it costs {cost:,.1f}", basis)
            allowing = (
                words
                for words, other in others.items()
                if not other.cost_of(statement.some, statement.none)
            )
            # An instance on which the statement holds would overturn its refutation.
            if words := next(allowing, ""):
                return check.because(findings.WITHHELD, claim(what, True, words))
            return check.because(statement.refutation) if statement.refutation else check
        can_lose = (not self.cost_of(none=[amount]) for amount in statement.some)
        can_gain = (not self.cost_of(some=[amount]) for amount in statement.none)
        if any(can_lose) or any(can_gain):
            tie = claim(what, False, "not every optimum", basis)
            return tie.because(findings.TIES, claim(what, not cost, "some optimum"))
        return claim(what, True, "in every optimum", basis)


def flow(scenario: str | None, where: str) -> Amount:
    """The flow on the routes that the query `where` selects; None adds up the scenarios."""

    def amount(model: Any) -> cp.Expression:
        by_scenario = model.flow @ model.routes.eval(where).to_numpy(dtype=float)
        if scenario is None:
            return cp.sum(by_scenario)
        return by_scenario[model.scenarios.index(scenario)]

    return amount


def sent(scenario: str | None, supplier: int) -> Amount:
    return flow(scenario, f"origin == 'Supplier {supplier}'")


def handled(scenario: str, centre: int) -> Amount:
    return flow(scenario, f"origin == 'DC {centre}' or via == 'DC {centre}'")


def received(scenario: str | None, market: int) -> Amount:
    return flow(scenario, f"destination == 'Market {market}'")


def drawn(scenario: str, *markets: int) -> Amount:
    """The stock that goes to these markets, or to any."""
    names = [f"Market {market}" for market in markets or (1, 2, 3, 4)]
    return flow(scenario, f"stock != '' and destination in {names}")


def held(suppliers: Sequence[int] = (1, 2), centres: Sequence[int] = (1, 2)) -> Amount:
    names = [f"Supplier {i} at DC {j}" for i in suppliers for j in centres]
    return lambda model: cp.sum(cp.hstack([model.stock[name] for name in names]))


def excess(first: Amount, second: Amount) -> Amount:
    return lambda model: first(model) - second(model)


def unused(scenario: str, suppliers: Sequence[int] = (1, 2)) -> Amount:
    return excess(held(suppliers), drawn(scenario))


def opened(site: str) -> Amount:
    return lambda model: 2 * _NOTICEABLE * model.open[site]


MAIN_SUPPLIER = Statement(
    "supplier 2 is the main one: it sends more when nothing fails",
    some=[excess(sent(CALM, 2), sent(CALM, 1))],
)
BACK_UP_SUPPLIER = Statement(
    "supplier 1 is only a back-up: it is idle when nothing fails", none=[sent(CALM, 1)]
)
STANDS_IN = Statement("supplier 1 delivers when supplier 2 is late", some=[sent(SECOND_LATE, 1)])
STOCK_AT_DC_1 = Statement("supplier 2's product is stocked at DC 1", some=[held([2], [1])])
AT_DC_1_FOR_OTHERS = Statement(
    "supplier 2's product is stocked at DC 1 for markets 2 to 4",
    some=[flow(None, "stock == 'Supplier 2 at DC 1' and destination != 'Market 1'")],
    refutation=findings.stock_at_dc_1(),
)
NO_STOCK = Statement("no stock is held, so nothing is sold when both are late", none=[held()])
# The rule for when stock may be drawn was chosen to suit the use of it that the paper reports.
PARTLY_USED = Statement(
    "the stock is partly used when supplier 2 is late",
    some=[drawn(SECOND_LATE), unused(SECOND_LATE)],
    basis="fitted",
)
SECOND_PARTLY_USED = Statement(
    "supplier 2's stock is partly used when supplier 2 is late",
    some=[drawn(SECOND_LATE), unused(SECOND_LATE, [2])],
    basis="fitted",
    refutation=findings.stock_left_unused(),
)
WHOLLY_USED = Statement(
    "the stock is wholly used when both are late",
    some=[drawn(BOTH_LATE)],
    none=[unused(BOTH_LATE)],
    basis="fitted",
)


def markets_1_to_3(scenario: str) -> Statement:
    """Market 1's demand is our choice, and so this is no independent test."""
    return Statement(
        "only markets 1, 2 and 3 are supplied, through DC 2",
        some=[received(scenario, market) for market in (1, 2, 3)],
        none=[received(scenario, 4), handled(scenario, 1)],
        basis="fitted",
        refutation=findings.market_1_through_dc_2(),
    )


def through_dc_2(scenario: str, basis: Basis) -> Statement:
    return Statement("all deliveries go through DC 2", none=[handled(scenario, 1)], basis=basis)


OF_THE_CASE = {
    # Supplier 2's one path through DC 1 leads to market 1, which our demand keeps closed.
    FIRST_LATE: [markets_1_to_3(FIRST_LATE), through_dc_2(FIRST_LATE, "fitted")],
    SECOND_LATE: [STANDS_IN, PARTLY_USED],
    BOTH_LATE: [WHOLLY_USED, Statement("stock is held at DC 1", some=[held(centres=[1])])],
    CALM: [
        MAIN_SUPPLIER,
        BACK_UP_SUPPLIER,
        markets_1_to_3(CALM),
        through_dc_2(CALM, "independent"),
    ],
}
_MITIGATION = [
    Statement(
        "supplier 1 and DC 1 are only back-ups: they are idle when nothing fails",
        none=[sent(CALM, 1), handled(CALM, 1)],
    ),
    Statement(
        "supplier 1 and both centres deliver when supplier 2 is late",
        some=[sent(SECOND_LATE, 1), handled(SECOND_LATE, 1), handled(SECOND_LATE, 2)],
    ),
    SECOND_PARTLY_USED,
    WHOLLY_USED,
]
OF_THE_PROBLEMS = {
    1: [MAIN_SUPPLIER, BACK_UP_SUPPLIER, STANDS_IN, NO_STOCK],
    2: [Statement("supplier 1 is dropped", none=[opened("Supplier 1")]), NO_STOCK],
    3: [
        Statement(
            "the largest shortfall is all 7,120 of market 3, when both are late",
            none=[received(BOTH_LATE, 3)],
            basis="fitted",
        ),
        *_MITIGATION,
        # With no second objective, stock at DC 1 does not pay for market 1 either.
        replace(STOCK_AT_DC_1, refutation=findings.stock_at_dc_1()),
    ],
    4: [
        Statement(
            "market 3 is supplied when both are late, by any path from stock",
            some=[received(BOTH_LATE, 3)],
            basis="fitted",
        ),
        *_MITIGATION,
        STOCK_AT_DC_1,
    ],
    5: [
        Statement(
            "supplier 1's paths to markets 2 and 3 are used",
            some=[
                flow(None, f"origin == 'Supplier 1' and destination == 'Market {market}'")
                for market in (2, 3)
            ],
        ),
        Statement("both suppliers deliver when nothing fails", some=[sent(CALM, 1), sent(CALM, 2)]),
        AT_DC_1_FOR_OTHERS,
        Statement(
            "part of the stock goes to market 4 when supplier 2 is late, and the rest is unused",
            some=[drawn(SECOND_LATE, 4), unused(SECOND_LATE, [2])],
            none=[drawn(SECOND_LATE, 1, 2, 3)],
            basis="fitted",
            refutation=findings.stock_left_unused(),
        ),
        Statement(
            "all the stock goes to markets 2 and 3 when both are late",
            some=[drawn(BOTH_LATE, 2), drawn(BOTH_LATE, 3)],
            none=[excess(held(), drawn(BOTH_LATE, 2, 3))],
            basis="fitted",
        ),
    ],
    6: [
        Statement("market 4 closes", none=[opened("Market 4")]),
        AT_DC_1_FOR_OTHERS,
        Statement(
            "all the stock goes to markets 2 and 3 whenever supplier 2 is late",
            some=[drawn(late, market) for late in (SECOND_LATE, BOTH_LATE) for market in (2, 3)],
            none=[excess(held(), drawn(late, 2, 3)) for late in (SECOND_LATE, BOTH_LATE)],
            basis="fitted",
        ),
    ],
}

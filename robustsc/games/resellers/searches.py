"""Searches over the choice of centres."""

import math
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

from robustsc import bilevel
from robustsc._checks import Array
from robustsc.games.resellers.formulation import total
from robustsc.games.resellers.values import Cut, Value, Valuer
from robustsc.solvers.dispatch import solve_problem
from robustsc.solvers.program import Settings


@dataclass
class Search:
    """The designs tried, the best of them, and a bound on all."""

    valuer: Valuer
    best: Value | None = None
    bound: float = math.inf
    designs: list[tuple[Array, float, float]] = field(default_factory=list)
    history: list[tuple[float, float]] = field(default_factory=list)
    _producer: float = -math.inf

    @property
    def objective(self) -> float:
        return -math.inf if self.best is None else self.best.objective

    def visit(self, design: Array) -> Value | None:
        trade, value = self.valuer.trade, self.valuer.value(design)
        if not trade.affords(design):
            return value
        if value is None:
            self.designs.append((design, np.nan, np.nan))
            return None
        producer = trade.probability @ value.producer - trade.fixed_cost @ design
        self.designs.append((design, producer, float(trade.probability @ value.resellers)))
        # Of designs that tie, the producer gets the one that it prefers.
        tie = 1e-9 * abs(value.objective)
        if (
            self.best is None
            or value.objective > self.objective + tie
            or (value.objective >= self.objective - tie and producer > self._producer)
        ):
            self.best, self._producer = value, producer
        return value


def enumerate_designs(valuer: Valuer, settings: Settings) -> Search:
    """In Gray code each design differs from the last in one centre, so the last basis is near."""
    search, count = Search(valuer), len(valuer.trade.candidates)
    for step in range(2**count):
        design = 1.0 * ((step ^ step >> 1) >> np.arange(count) & 1)
        if not settings.seconds_left:
            cut = valuer.valid_cut(np.ones(count), np.full(len(valuer.models), -np.inf))
            search.bound = -math.inf if cut is None else cut.height
            return search
        if valuer.trade.affords(design):
            search.visit(design)
    search.bound = search.objective
    return search


class _Master:
    """The affordable design that looks best under the cuts so far."""

    def __init__(self, valuer: Valuer) -> None:
        trade = valuer.trade
        self.x, self.height = cp.Variable(len(trade.candidates), boolean=True), cp.Variable()
        self.objective = cp.Maximize(self.height - valuer.fixed_cost @ self.x)
        self.rows = [trade.fixed_cost @ self.x <= min(trade.budget, trade.fixed_cost.sum())]

    def add(self, cut: Cut, room: float = 0.0) -> None:
        """`room` lifts the cut for each centre of its own design that is closed."""
        lifted = room * (cut.at @ (1 - self.x))
        self.rows.append(self.height <= cut.height + cut.slope @ (self.x - cut.at) + lifted)

    def exclude(self, design: Array, with_subsets: bool) -> None:
        closing = 0 if with_subsets else design @ (1 - self.x)
        self.rows.append((1 - design) @ self.x + closing >= 1)

    def propose(self) -> tuple[Array | None, float]:
        found = solve_problem(cp.Problem(self.objective, self.rows), None, Settings(gap=1e-7))
        return self.x.value, -math.inf if found.status == "infeasible" else found.bound or 0.0


def valid_cuts(valuer: Valuer, settings: Settings) -> Search:
    """An exact search that needs no list of the designs.

    The resellers never lose when a centre opens. So what they earn at a design is a floor for all
    its supersets, and what they earn with no new centre is one for every design.
    """
    search, master, count = Search(valuer), _Master(valuer), len(valuer.trade.candidates)
    always = valuer.best_replies(np.zeros(count))
    if (top := valuer.valid_cut(np.ones(count), always)) is None:
        return Search(valuer, bound=-math.inf)
    master.add(top)
    while True:
        design, promised = master.propose()
        search.bound = max(search.objective, promised)
        search.history.append((search.objective, search.bound))
        settings.show(search.objective, search.bound)
        closed = search.best and promised <= search.objective + settings.gap * abs(search.objective)
        if design is None or closed or not settings.seconds_left:
            return search
        value = search.visit(design)
        master.exclude(design, with_subsets=value is None)
        if value and (cut := valuer.valid_cut(design, always)):
            master.add(cut)
        if (
            value
            and valuer.split == "bilevel"
            and (cut := valuer.valid_cut(design, value.resellers))
        ):
            lowest = cut.height + np.minimum(cut.slope * (1 - 2 * design), 0).sum()
            master.add(cut, room=max(top.height - lowest, 0))


def papers_benders(valuer: Valuer, settings: Settings) -> Search:
    """Section 5 of the paper. Its cuts can be invalid, so its upper bound is none."""
    search, master = Search(valuer), _Master(valuer)
    design: Array | None = np.ones(len(valuer.trade.candidates))
    while design is not None and settings.seconds_left:
        if value := search.visit(design):
            master.add(valuer.tangent(value))
        elif search.history:
            master.exclude(design, with_subsets=True)
        else:
            return Search(valuer, bound=-math.inf)
        design, claimed = master.propose()
        search.history.append((search.objective, claimed))
        if search.best and claimed <= search.objective + max(settings.gap, 1e-6) * abs(
            search.objective
        ):
            break
    return search


def single_level(valuer: Valuer, settings: Settings) -> Search:
    """All scenarios and their KKT conditions in one model."""
    trade, x = valuer.trade, valuer.is_open[: len(valuer.trade.candidates)]
    profits = [scenario.profits(valuer.prices) for scenario in valuer.scenarios]
    expected = sum(p * total(own) for p, (own, _) in zip(trade.probability, profits, strict=True))
    spending = trade.fixed_cost @ x
    leader = cp.Problem(
        cp.Maximize(expected - spending), [spending <= min(trade.budget, trade.fixed_cost.sum())]
    )
    rows = [row for scenario in valuer.scenarios for row in scenario.constraints]
    follower = cp.Problem(cp.Maximize(sum(total(theirs) for _, theirs in profits)), rows)
    own = [
        variable for scenario in valuer.scenarios for variable in (scenario.flow, scenario.stock)
    ]
    found = bilevel.solve(
        leader,
        follower,
        follower_variables=own,
        method="sos1",
        gap=settings.gap,
        time_limit=settings.seconds_left,
    )
    search = Search(
        valuer,
        bound=-math.inf
        if found.status == "infeasible"
        else math.inf
        if found.bound is None
        else found.bound,
    )
    if found.has_plan:
        search.visit(x.value.round())
    return search

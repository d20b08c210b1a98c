"""Searches over the choice of centres."""

import math
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np

from robustsc import bilevel
from robustsc._checks import Array
from robustsc.games.resellers.formulation import total
from robustsc.games.resellers.trade import Trade
from robustsc.games.resellers.values import Cut, Value, Valuer
from robustsc.solvers.certificate import Certificate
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


def enumerate_designs(valuer: Valuer, settings: Settings, solver: str | None = None) -> Search:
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
            settings.show(search.objective, search.bound)
    search.bound = search.objective
    return search


class _Master:
    """The affordable design that looks best under the cuts so far."""

    def __init__(self, valuer: Valuer, solver: str | None) -> None:
        trade, self.solver = valuer.trade, solver
        self.x, self.height = cp.Variable(len(trade.candidates), boolean=True), cp.Variable()
        self.money = trade.money_unit
        self.objective = cp.Maximize(self.height - valuer.fixed_cost / self.money @ self.x)
        self.rows = [_within_budget(trade, self.x)]

    def add(self, cut: Cut, room: float = 0.0) -> None:
        """`room` lifts the cut for each centre of its own design that is closed."""
        lifted = room * (cut.at @ (1 - self.x))
        height = cut.height + cut.slope @ (self.x - cut.at) + lifted
        self.rows.append(self.height <= height / self.money)

    def exclude(self, design: Array, with_subsets: bool) -> None:
        closing = 0 if with_subsets else design @ (1 - self.x)
        self.rows.append((1 - design) @ self.x + closing >= 1)

    def propose(self, settings: Settings) -> tuple[Array | None, float]:
        """A design, if one was found, and a bound on all that are left."""
        exact = replace(settings, gap=1e-7, scale=math.nan)
        found = solve_problem(cp.Problem(self.objective, self.rows), self.solver, exact)
        return self.x.value, self.money * _bound_of(found)


def _within_budget(trade: Trade, is_open: cp.Expression) -> cp.Constraint:
    most = min(trade.budget, trade.fixed_cost.sum())
    return trade.fixed_cost / trade.money_unit @ is_open <= most / trade.money_unit


def _bound_of(found: Certificate) -> float:
    if found.status == "infeasible":
        return -math.inf
    return math.inf if found.bound is None else found.bound


def valid_cuts(valuer: Valuer, settings: Settings, solver: str | None = None) -> Search:
    """An exact search that needs no list of the designs.

    The resellers never lose when a centre opens. So what they earn at a design is a floor for all
    its supersets, and what they earn with no new centre is one for every design.
    """
    search, master, count = Search(valuer), _Master(valuer, solver), len(valuer.trade.candidates)
    always = valuer.best_replies(np.zeros(count))
    if (top := valuer.valid_cut(np.ones(count), always)) is None:
        return Search(valuer, bound=-math.inf)
    master.add(top)
    search.bound = top.height
    while True:
        design, promised = master.propose(settings)
        search.bound = max(search.objective, min(promised, search.bound))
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


def papers_benders(valuer: Valuer, settings: Settings, solver: str | None = None) -> Search:
    """Section 5 of the paper. Its cuts can be invalid, so its upper bound is none."""
    search, master = Search(valuer), _Master(valuer, solver)
    design: Array | None = np.ones(len(valuer.trade.candidates))
    while design is not None and settings.seconds_left:
        if value := search.visit(design):
            master.add(valuer.tangent(value))
        elif search.history:
            master.exclude(design, with_subsets=True)
        else:
            return Search(valuer, bound=-math.inf)
        design, claimed = master.propose(settings)
        search.history.append((search.objective, claimed))
        settings.show(search.objective, search.bound)
        if search.best and claimed <= search.objective + max(settings.gap, 1e-6) * abs(
            search.objective
        ):
            break
    return search


def single_level(
    valuer: Valuer, settings: Settings, solver: str | None = None, progress: bool | None = None
) -> Search:
    """All scenarios and their KKT conditions in one model."""
    trade, x = valuer.trade, valuer.is_open[: len(valuer.trade.candidates)]
    profits = [scenario.profits(valuer.prices) for scenario in valuer.scenarios]
    expected = sum(p * total(own) for p, (own, _) in zip(trade.probability, profits, strict=True))
    money = trade.money_unit
    leader = cp.Problem(
        cp.Maximize((expected - trade.fixed_cost @ x) / money), [_within_budget(trade, x)]
    )
    rows = [row for scenario in valuer.scenarios for row in scenario.constraints]
    follower = cp.Problem(cp.Maximize(sum(total(theirs) for _, theirs in profits) / money), rows)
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
        solver=solver,
        progress=progress,
    )
    search = Search(valuer, bound=money * _bound_of(found))
    if found.has_plan:
        search.visit(x.value.round())
    return search

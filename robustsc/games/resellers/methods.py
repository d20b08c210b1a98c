"""The methods of the resellers' game, and the diagnosis of an infeasible game.

There are four searches over the choice of centres, and a heuristic for when the producer sets
prices too. The diagnosis finds the least change to each kind of limit that lets demand and orders
be met.
"""

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np
import pandas as pd

from robustsc._arrays import filled
from robustsc._checks import Array
from robustsc.games.design import Change, conflict_table
from robustsc.games.inputs import ScenarioTree
from robustsc.games.kkt import solve_kkt
from robustsc.games.resellers.evaluation import Cut, DesignEvaluator, Evaluation
from robustsc.games.resellers.formulation import Slack, branches, decision, total, within_budget
from robustsc.games.resellers.tables import OUTSIDE, ResellersArrays
from robustsc.solvers.core.certificate import Certificate
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.dispatch import solve_problem

# The time allowed for finding the remedies of an infeasible game.
_DIAGNOSIS_SECONDS = 60
# The kinds of limit that a remedy may change, in the order in which remedies are listed.
_LIMIT_KINDS = ("open", "budget", "capacity", "supply", "min_order", "demand")


@dataclass
class DesignSearch:
    """The state of a search over designs: the incumbent `best`, and an upper `bound`.

    `designs` lists each design tried with the producer's and the resellers' expected profits, which
    are NaN if it is infeasible. `history` lists the objective and the bound at each iteration.
    """

    evaluator: DesignEvaluator
    best: Evaluation | None = None
    bound: float = math.inf
    designs: list[tuple[Array, float, float]] = field(default_factory=list)
    history: list[tuple[float, float]] = field(default_factory=list)
    _best_producer_profit: float = -math.inf

    @property
    def objective(self) -> float:
        return -math.inf if self.best is None else self.best.objective

    def visit(self, design: Array) -> Evaluation | None:
        """Evaluate `design` and, if it is within budget, record it and update the incumbent."""
        arrays, value = self.evaluator.arrays, self.evaluator.value(design)
        if not arrays.affords(design):
            return value
        if value is None:
            self.designs.append((design, np.nan, np.nan))
            return None
        probability = self.evaluator.probability
        producer = probability @ value.producer - arrays.fixed_cost @ design
        self.designs.append((design, producer, float(probability @ value.resellers)))
        # Of designs that tie, the producer gets the one that it prefers.
        tie = 1e-9 * abs(value.objective)
        if (
            self.best is None
            or value.objective > self.objective + tie
            or (value.objective >= self.objective - tie and producer > self._best_producer_profit)
        ):
            self.best, self._best_producer_profit = value, producer
        return value


def enumerate_designs(
    evaluator: DesignEvaluator, settings: Settings, solver: str | None = None
) -> DesignSearch:
    """Evaluate every affordable design.

    The order is a Gray code, in which each design differs from the last in one centre, so the LPs
    start from a nearby basis. If time runs out, the bound is the most that any flows could earn
    with every centre open and no fixed costs.
    """
    search, count = DesignSearch(evaluator), len(evaluator.arrays.candidates)
    for step in range(2**count):
        gray_code = step ^ (step >> 1)
        design = 1.0 * ((gray_code >> np.arange(count)) & 1)
        if not settings.seconds_left:
            cut = evaluator.valid_cut(np.ones(count), np.full(len(evaluator.models), -np.inf))
            search.bound = -math.inf if cut is None else cut.height
            return search
        if evaluator.arrays.affords(design):
            search.visit(design)
            settings.show(search.objective, search.bound)
    search.bound = search.objective
    return search


class _DesignMaster:
    """The Benders master problem, which finds the best affordable design under the cuts so far.

    `height` is the hypograph variable for the objective before fixed costs, in units of `money`.
    """

    def __init__(self, evaluator: DesignEvaluator, solver: str | None) -> None:
        arrays, self.solver = evaluator.arrays, solver
        self.x, self.height = cp.Variable(len(arrays.candidates), boolean=True), cp.Variable()
        self.money = arrays.money_unit
        self.objective = cp.Maximize(self.height - evaluator.fixed_cost / self.money @ self.x)
        self.rows = [within_budget(arrays, self.x)]

    def add(self, cut: Cut, big_m: float = 0.0) -> None:
        """Add `cut`, relaxed by `big_m` for each centre that `cut.at` opens and x closes.

        A large enough `big_m` makes the cut bind only on the supersets of the design `cut.at`.
        """
        lifted = big_m * (cut.at @ (1 - self.x))
        height = cut.height + cut.slope @ (self.x - cut.at) + lifted
        self.rows.append(self.height <= height / self.money)

    def exclude(self, design: Array, with_subsets: bool) -> None:
        """Add a no-good cut that removes `design` and, if `with_subsets`, all its subsets."""
        closing = 0 if with_subsets else design @ (1 - self.x)
        self.rows.append((1 - design) @ self.x + closing >= 1)

    def propose(self, settings: Settings) -> tuple[Array | None, float]:
        """The master's best design, or None, and its upper bound on all designs not excluded."""
        exact = settings.quiet(gap=1e-7)
        certificate = solve_problem(cp.Problem(self.objective, self.rows), self.solver, exact)
        return self.x.value, self.money * _bound_of(certificate)


def _bound_of(certificate: Certificate) -> float:
    """The dual bound of a maximisation: -inf if it is infeasible, and inf if none is known."""
    if certificate.status == "infeasible":
        return -math.inf
    return math.inf if certificate.bound is None else certificate.bound


def valid_cuts(
    evaluator: DesignEvaluator, settings: Settings, solver: str | None = None
) -> DesignSearch:
    """An exact cutting-plane search, which need not enumerate the designs.

    The resellers never lose when a centre opens. So what they earn at a design is a lower bound (a
    floor) on their profit at all its supersets, and what they earn with no new centre is a floor
    for every design. Letting the producer choose the flows subject to a floor is a relaxation,
    whose value function gives a valid Benders cut. The subsets of an infeasible design are
    infeasible too.
    """
    search, master = DesignSearch(evaluator), _DesignMaster(evaluator, solver)
    with _within_the_limit(evaluator, settings):
        return _cut_until_closed(search, master, settings)
    return search


@contextmanager
def _within_the_limit(evaluator: DesignEvaluator, settings: Settings) -> Iterator[None]:
    """End the block once the time is up, even in the middle of a design's branches."""
    evaluator.settings = settings
    try:
        with suppress(TimeoutError):
            yield
    finally:
        evaluator.settings = Settings()


def _cut_until_closed(
    search: DesignSearch, master: _DesignMaster, settings: Settings
) -> DesignSearch:
    evaluator, count = search.evaluator, len(search.evaluator.arrays.candidates)
    global_floors = evaluator.best_replies(np.zeros(count))
    if (all_open_cut := evaluator.valid_cut(np.ones(count), global_floors)) is None:
        return DesignSearch(evaluator, bound=-math.inf)
    master.add(all_open_cut)
    search.bound = all_open_cut.height
    while True:
        design, master_bound = master.propose(settings)
        search.bound = max(search.objective, min(master_bound, search.bound))
        search.history.append((search.objective, search.bound))
        settings.show(search.objective, search.bound)
        is_gap_closed = search.best and master_bound <= search.objective + settings.gap * abs(
            search.objective
        )
        if design is None or is_gap_closed or not settings.seconds_left:
            return search
        value = search.visit(design)
        master.exclude(design, with_subsets=value is None)
        if value is None:
            continue
        if cut := evaluator.valid_cut(design, global_floors):
            master.add(cut)
        if evaluator.split == "bilevel" and (cut := evaluator.valid_cut(design, value.resellers)):
            # This cut holds only for supersets of the design. For any other design, the big-M
            # raises even the cut's lowest value to the upper bound with all centres open, so that
            # it cuts nothing off.
            lowest = cut.height + np.minimum(cut.slope * (1 - 2 * design), 0).sum()
            master.add(cut, big_m=max(all_open_cut.height - lowest, 0))


def papers_benders(
    evaluator: DesignEvaluator, settings: Settings, solver: str | None = None
) -> DesignSearch:
    """The Benders method of the paper's section 5, which starts with every centre open.

    Its cuts can be invalid, so the master's value is recorded in `history` but is no true bound.
    """
    search, master = DesignSearch(evaluator), _DesignMaster(evaluator, solver)
    design: Array | None = np.ones(len(evaluator.arrays.candidates))
    while design is not None and settings.seconds_left:
        if value := search.visit(design):
            master.add(evaluator.tangent(value))
        elif search.history:
            master.exclude(design, with_subsets=True)
        else:
            return DesignSearch(evaluator, bound=-math.inf)
        design, claimed = master.propose(settings)
        search.history.append((search.objective, claimed))
        settings.show(search.objective, search.bound)
        tolerance = max(settings.gap, 1e-6) * abs(search.objective)
        if search.best and claimed <= search.objective + tolerance:
            break
    return search


def single_level(
    evaluator: DesignEvaluator,
    settings: Settings,
    solver: str | None = None,
    progress: bool | None = None,
) -> DesignSearch:
    """Solve all scenarios in one model, with the resellers replaced by their KKT conditions."""
    arrays, x = evaluator.arrays, evaluator.is_open[: len(evaluator.arrays.candidates)]
    branches = evaluator.branches
    profits = [[b.expected(each) for each in b.profits(evaluator.prices)] for b in branches]
    expected = sum(
        p * total(own) for p, (own, _) in zip(evaluator.probability, profits, strict=True)
    )
    money = arrays.money_unit
    leader = cp.Problem(
        cp.Maximize((expected - arrays.fixed_cost @ x) / money), [within_budget(arrays, x)]
    )
    rows = [row for branch in branches for row in branch.constraints]
    follower = cp.Problem(
        cp.Maximize(sum(total(reseller_profit) for _, reseller_profit in profits) / money), rows
    )
    own = [variable for branch in branches for variable in (branch.flow, branch.stock)]
    certificate = solve_kkt(leader, follower, own, solver, settings, progress)
    search = DesignSearch(evaluator, bound=money * _bound_of(certificate))
    if certificate.has_plan:
        search.visit(x.value.round())
    return search


def break_even_prices(arrays: ResellersArrays) -> dict[tuple[int, int], Array]:
    """The candidate prices, in ascending order, by the positions of product and reseller.

    They are the product's `max_price`, and each price within its range at which the reseller is
    indifferent between the producer and an outside supplier. A reseller prefers the producer while
    (1 − commission) × price is at most what the supplier charges.
    """
    low, high = filled(arrays.products.min_price), arrays.products.max_price.to_numpy()
    candidates = {}
    for reseller in arrays.with_role("reseller"):
        offers = arrays.cost[..., (arrays.kind == OUTSIDE) & (arrays.destination == reseller)]
        for product, (least, most) in enumerate(zip(low, high, strict=True)):
            prices = offers[:, :, product].ravel() / max(1 - arrays.commission, 1e-12)
            candidates[product, reseller] = np.unique(
                [*prices[(least <= prices) & (prices < most)], most]
            )
    return candidates


def search_prices(
    evaluator: DesignEvaluator, best_design: Callable[[], DesignSearch], settings: Settings
) -> DesignSearch:
    """A local search that alternates between prices and design until neither improves.

    It starts from the better of the evaluator's prices and the lowest candidate prices. Each round
    changes one price at a time for a fixed design, and then calls `best_design`, which optimises
    the design at the evaluator's current prices. The candidates are the top price and those at
    which a reseller would switch to an outside supplier.
    """
    candidates, prices = break_even_prices(evaluator.arrays), evaluator.prices
    search, undercutting = best_design(), evaluator.prices.copy()
    for entry, options in candidates.items():
        undercutting[entry] = options[0]
    # Low prices may call for centres that high ones do not, so each start gets its own design.
    evaluator.set_prices(undercutting)
    if (other := best_design()).objective > search.objective:
        search, prices = other, undercutting

    def objective_if_better(trial: Array, design: Array, objective: float) -> float:
        evaluator.set_prices(trial)
        value = evaluator.value(design) if settings.seconds_left else None
        if value and value.objective > objective + 1e-7 * abs(objective):
            return value.objective
        return objective

    while search.best is not None:
        design, objective = search.best.design, search.objective
        for entry, options in candidates.items():
            for price in options[options != prices[entry]]:
                trial = prices.copy()
                trial[entry] = price
                if (trial_objective := objective_if_better(trial, design, objective)) > objective:
                    prices, objective = trial, trial_objective
                settings.show(objective, np.inf)
        evaluator.set_prices(prices)
        if objective == search.objective:
            break
        search = best_design()
        if search.objective < objective:
            search.visit(design)
    return search


def conflicts(
    arrays: ResellersArrays, tree: ScenarioTree, given: Array | None, settings: Settings
) -> pd.DataFrame:
    """The table of the least changes to the limits that would make the game feasible.

    Each kind of limit is relaxed alone, and all are relaxed together only if no one kind is enough.
    """
    settings = replace(settings.with_overtime().within(_DIAGNOSIS_SECONDS), gap=1e-4)
    elastic = _ElasticModel(arrays, tree, given)
    remedies = [elastic.relax([kind], settings) for kind in _LIMIT_KINDS]
    return conflict_table(remedies if any(remedies) else [elastic.relax(_LIMIT_KINDS, settings)])


class _ElasticModel:
    """The flow constraints of all scenarios, with a slack variable in `moves` for each limit.

    Only feasibility matters here, so prices play no part.
    """

    def __init__(self, arrays: ResellersArrays, tree: ScenarioTree, given: Array | None) -> None:
        self.arrays = arrays
        unit, is_open, count = arrays.quantity_unit, decision(arrays), len(arrays.candidates)
        # For each kind of limit: its current values, and the change in them per unit of slack. The
        # change is negative for a requirement, which is relaxed by lowering it.
        self.limits = {
            "budget": (np.array([arrays.budget]), arrays.fixed_cost.max(initial=0) or 1.0),
            "capacity": (filled(arrays.sites.capacity, np.inf), unit),
            "supply": (arrays.supply, unit),
            "min_order": (filled(arrays.sites.min_order), -unit),
            "demand": (arrays.demand.reshape(-1, len(arrays.sites)), -unit),
        }
        if given is not None and count:
            self.limits["open"] = (given, 1.0)
        self.moves = {
            kind: cp.Variable(now.shape, bounds=[0, _largest_move(now, step)])
            for kind, (now, step) in self.limits.items()
        }
        self.rows = []
        if count:
            money, most = self.limits["budget"][1], min(arrays.budget, arrays.fixed_cost.sum())
            self.rows.append(
                arrays.fixed_cost / money @ is_open <= most / money + self.moves["budget"]
            )
        if "open" in self.moves:
            self.rows.append(is_open == given + self.moves["open"])
        slack = Slack(*(self.moves[kind] for kind in ("capacity", "supply", "min_order", "demand")))
        self.rows += [row for b in branches(arrays, tree, is_open, slack) for row in b.constraints]
        if len(tree) < tree.node.size:
            # Scenarios that share a node have the same demand there, so they must share its slack.
            numbers = np.arange(slack.demand.shape[0]).reshape(arrays.demand.shape[:3])
            first = numbers[tree.scenario, tree.period][tree.node].ravel()
            self.rows.append(slack.demand == slack.demand[first])

    def relax(self, kinds: Collection[str], settings: Settings) -> list[Change]:
        """The least changes to limits of these `kinds` that give feasibility; empty if none do."""
        loosened = [k for k in kinds if k in self.limits and _largest_move(*self.limits[k]).any()]
        if not loosened:
            return []
        fixed = [move == 0 for kind, move in self.moves.items() if kind not in loosened]
        total = sum(
            cp.sum(self.moves[kind]) if len(loosened) == 1 else self._relative(kind)
            for kind in loosened
        )
        problem = cp.Problem(cp.Minimize(total), self.rows + fixed)
        if not solve_problem(problem, None, settings).has_plan:
            return []
        return [change for kind in loosened for change in self._changes(kind)]

    def _relative(self, kind: str) -> cp.Expression:
        """The sum of the relative changes to one kind of limit, which makes kinds comparable."""
        now, step = self.limits[kind]
        size = np.where(now > 0, np.maximum(now, 1e-3 * abs(step)), abs(step))
        return cp.sum(cp.multiply(abs(step) / size, self.moves[kind]))

    def _changes(self, kind: str) -> list[Change]:
        (now, step), moved = self.limits[kind], self.moves[kind].value
        needed = (now + step * moved).clip(min=0)
        changes = []
        for at in map(tuple, np.argwhere(moved > 1e-7)):
            where, scenario = self._place(kind, at)
            changes.append(Change(kind, where, now[at], needed[at], scenario))
        return changes

    def _place(self, kind: str, at: tuple[int, ...]) -> tuple[str, str]:
        """The place in words, and the scenario's name or "", of entry `at` of a kind of limit."""
        arrays, products = self.arrays, self.arrays.products["product"].to_numpy(object)
        if kind == "budget":
            return "", ""
        site = arrays.names[arrays.candidates[at[-1]] if kind == "open" else at[-1]]
        if kind == "demand":
            scenario, period, product = np.unravel_index(at[0], arrays.demand.shape[:3])
            return f"{site}, {products[product]}, period {period + 1}", arrays.scenarios[scenario]
        return f"{site}, {products[at[0]]}" if kind == "supply" else site, ""


def _largest_move(now: Array, step: float) -> Array:
    """The upper bounds of the slacks of limits whose values are `now`.

    A unit of slack changes a limit by `step`. No limit may fall below 0, and an infinite one need
    not rise.
    """
    return now / -step if step < 0 else np.where(np.isfinite(now), np.inf, 0)

"""From a question to a design: choose a method, run it, and certify the plan from the data."""

import time
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from robustsc._checks import Array, one_of
from robustsc.ambiguity import KNOWN, Wasserstein
from robustsc.demand import Chords
from robustsc.network.accounts import Accounts
from robustsc.network.decisions import Choice
from robustsc.network.decomposed import solve_by_benders
from robustsc.network.design import Design
from robustsc.network.extensive import ExtensiveForm
from robustsc.network.formulation import Answer, Question
from robustsc.network.memory import require_memory
from robustsc.network.operations import curved_points
from robustsc.network.readback import design_fields
from robustsc.network.require import Custom, PRobust, ProfitFloor, Without
from robustsc.network.responsive import Responsiveness
from robustsc.parallel import spread, worker_count
from robustsc.risk import Expectation
from robustsc.solvers.certificate import DEFAULT_GAP, Certificate, NoPlanError, certify
from robustsc.solvers.program import Settings
from robustsc.solvers.watch import Watch

if TYPE_CHECKING:
    from robustsc.network.model import Network

METHODS = ("auto", "extensive", "benders")


@dataclass(frozen=True)
class Means:
    """How a question is to be answered."""

    settings: Settings
    method: str = "auto"
    solver: str | None = None
    jobs: int = 1
    scheduler: Any = None

    def __post_init__(self) -> None:
        one_of("method", self.method, METHODS)
        worker_count(self.jobs)


def answer(question: Question, means: Means) -> Answer:
    structure, method = question.structure, means.method
    obstacle = _obstacle_to_benders(question, means)
    if method == "benders" and obstacle:
        raise ValueError(
            f"Benders decomposition does not take {obstacle}; use the method extensive"
        )
    if method == "auto":
        method = "benders" if not obstacle and _favours_benders(question) else "extensive"
    require_memory(question, method, obstacle)
    settings = means.settings.scaled(structure.sign * structure.money_unit)
    if method == "benders":
        return solve_by_benders(question, settings, means.jobs, means.scheduler)
    return ExtensiveForm(question).solve(means.solver, settings)


def _obstacle_to_benders(question: Question, means: Means) -> str | None:
    if not question.risk.decomposes:
        return "a risk measure that is not monotone, or regret"
    if any(isinstance(each, Custom) for each in question.require):
        return "constraints of your own"
    if means.solver is not None and means.solver.upper() not in ("HIGHS", "SCIP"):
        return f"the solver {means.solver}"
    return None


def _favours_benders(question: Question) -> bool:
    """It wins from about 2,000 flows on, and later for each continuous decision in its master."""
    structure, given = question.structure, question.given
    count = len(structure.scenarios)
    continuous = (structure.sites.buys_capacity & np.isnan(given.bought)).sum() + np.isnan(
        given.stock
    ).sum()
    ties_scenarios = any(
        isinstance(each, Without) and each._forces_deliveries for each in question.require
    )
    # With a priced lead time, its tree grows much faster with those decisions.
    prices_time = any(
        isinstance(each, Responsiveness) and each.lead_time > 0 for each in question.require
    )
    least_flows = 2000 + continuous * (5 * continuous if prices_time else 100)
    return not ties_scenarios and count >= 3 and count * len(structure.arcs) >= least_flows


def attempt(asked: Question, means: Means) -> tuple[Question, Answer]:
    """Complete a question and answer it. A scenario that has no plan alone has none with others."""
    try:
        question = completed(asked, means)
    except NoPlanError as error:
        status: Any = "infeasible" if error.certificate.status == "infeasible" else "no_solution"
        kept = tuple(each for each in asked.require if not isinstance(each, PRobust))
        nothing = replace(error.certificate, status=status, objective=None, bound=None, gap=None)
        return replace(asked, require=kept), Answer(nothing)
    return question, answer(question, means)


def completed(question: Question, means: Means) -> Question:
    """Fill in what the risk and the requirements need to know of the network."""
    network, ambiguity = question.network, question.ambiguity
    if isinstance(ambiguity, Wasserstein) and ambiguity.distances is None:
        markets = network.markets
        require_memory(question, "benders", None)
        ambiguity = replace(ambiguity, distances=network.scenarios.distances(markets.demand.index))
    require = list(question.require)
    for k, each in enumerate(require):
        if isinstance(each, PRobust) and each.best is None:
            best = network.sign * scenario_optima(question, means)
            require[k] = replace(each, best=dict(zip(network.scenarios.name, best, strict=True)))
    return replace(question, ambiguity=ambiguity, require=tuple(require))


def scenario_optima(question: Question, means: Means) -> Array:
    """The best profit of each scenario, were the design made for it alone.

    Requirements that compare scenarios are left out; the others hold. A given design is no limit.
    """
    network = question.network
    kept = tuple(filter(None, (each._alone() for each in question.require)))
    # A watch lets Ctrl-C through, but cannot be sent to another process.
    watch = (means.settings.watch or Watch()) if means.jobs == 1 and not means.scheduler else None
    settings = replace(means.settings, gap=min(means.settings.gap, 1e-6), watch=watch, scale=np.nan)
    exact = Means(settings, solver=means.solver)
    first, which = network.scenarios.distinct()
    alone = [
        Question(
            replace(network, scenarios=network.scenarios[np.array([row])]),
            Expectation(),
            KNOWN,
            kept,
            Choice.free(network),
        )
        for row in first
    ]
    best = spread(
        partial(_optimum, exact),
        alone,
        jobs=means.jobs,
        scheduler=means.scheduler,
        progress="Scenarios",
    )
    return np.array(best)[which]


def for_optima(options: dict[str, Any]) -> dict[str, Any]:
    """Those options of `Network.optimize` that `Network.scenario_optima` takes too."""
    return {k: options[k] for k in ("time_limit", "solver", "jobs", "scheduler") if k in options}


def _optimum(means: Means, question: Question) -> float:
    found = answer(question, means)
    if (
        found.accounts is None
        or (found.certificate.gap or 0) > DEFAULT_GAP
        or found.certificate.bound is None
    ):
        name, status = question.network.scenarios.name[0], found.certificate.status
        raise NoPlanError(
            (f"the best value of scenario {name!r} was not found (status {status})"),
            found.certificate,
        )
    return float(found.accounts.profit[0])


def worth(question: Question, accounts: Accounts) -> tuple[float, Array, Array]:
    """The exact objective, the profits that it counts, and the worst-case probabilities."""
    nominal = accounts.structure.scenarios.probability
    counted = question.risk.counted(accounts.profit, nominal, question.ambiguity)
    value, worst = question.risk.assess(counted, nominal, question.ambiguity)
    return value - sum(each._penalty(accounts) for each in question.require), counted, worst


def design_of(
    network: "Network", question: Question, found: Answer, gap: float, started: float, **more: Any
) -> Design:
    structure, raw = question.structure, found.certificate
    sign, money = structure.sign, structure.money_unit
    bound = _true_bound(question, raw)
    bound = None if bound is None else sign * bound
    settings = {
        "risk": repr(question.risk),
        "ambiguity": None if question.ambiguity is KNOWN else repr(question.ambiguity),
        "require": ", ".join(map(repr, question.require)) or None,
        "linearization": repr(question.linearization),
        "target_gap": gap,
        **more,
    }
    sense = "profit" if sign > 0 else "cost"
    if found.accounts is None:
        certificate = replace(raw, bound=bound, seconds=time.perf_counter() - started)
        return Design(network, certificate, settings, sense)
    value, counted, worst = worth(question, found.accounts)
    fields = design_fields(question, found.accounts, counted, worst)
    certificate = certify(
        sign * value + 0.0,
        bound,
        maximize=sign > 0,
        target=gap,
        seconds=time.perf_counter() - started,
        method=raw.method,
        solver=raw.solver,
        unit=money,
    )
    history = found.history.copy()
    if len(history):
        history[["objective", "bound"]] *= sign * money
    return Design(network, certificate, settings, sense, history=history, **fields)


def _true_bound(question: Question, raw: Certificate) -> float | None:
    """Chords understate profit, so a bound on their model is widened by the most that they can."""
    structure = question.structure
    if raw.bound is None:
        return None
    if not isinstance(question.linearization, Chords) or not curved_points(structure).any():
        return raw.bound * structure.money_unit
    if any(isinstance(each, Custom | PRobust | ProfitFloor) for each in question.require):
        return None
    loss = (structure.markets.worth - structure.markets.salvage) * curved_points(structure)
    return raw.bound * structure.money_unit + question.linearization.error * loss.sum(axis=1).max()

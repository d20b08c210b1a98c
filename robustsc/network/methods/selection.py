"""The choice of a method for a design problem."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from robustsc._checks import Array, one_of
from robustsc.ambiguity import Ambiguity
from robustsc.ambiguity.distributions import DemandSet
from robustsc.ambiguity.probabilities import as_ambiguity
from robustsc.network.data.graph.structure import Structure
from robustsc.network.data.unmodelled import refuse_unmodelled
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.formulation.realised_risk import Shortfalls, Utility
from robustsc.network.formulation.requirement_base import Requirement
from robustsc.network.methods.benders import ScenarioBenders, obstacle_to_benders
from robustsc.network.methods.extensive_form import ExtensiveFormMethod
from robustsc.network.methods.facility_location import FacilityLocation, FacilityLocationMethod
from robustsc.network.methods.interface import Method, SolveOptions, flow_count
from robustsc.network.methods.memory import require_memory
from robustsc.network.methods.multistage import MultistageBenders
from robustsc.network.methods.realised_risk import Solve, solve_realised
from robustsc.network.methods.realised_risk_benders import RealisedRiskBenders
from robustsc.network.require import HEADROOM, Custom, listed_limits
from robustsc.network.result.given_design import Given, choice_of
from robustsc.network.result.solution import Solution
from robustsc.parallel import spread
from robustsc.risk import Expectation, MeanVariance, RiskMeasure
from robustsc.solvers.core.certificate import NoPlanError
from robustsc.solvers.core.interrupts import Monitor
from robustsc.solvers.core.race import Rival, race
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import DEFAULT_GAP, PRECISION

# The values that the argument `risk_over` may take.
RISK_OVER = ("all", "disruptions")
# The decomposition methods, in order of preference. The extensive form solves whatever they
# decline.
_DECOMPOSITIONS = (FacilityLocationMethod(), MultistageBenders(), ScenarioBenders())
# The multiple of all demand up to which a `Custom` constraint's need is noticed. It is the widest
# range of amounts that a network may have.
_WIDE_HEADROOM = 1e9
# About how many entries of the extensive form's matrix each flow has.
_ENTRIES_A_FLOW = 4


def sets_of(
    ambiguity: Ambiguity | DemandSet | None, demand: DemandSet | None
) -> tuple[Ambiguity | None, DemandSet | None]:
    """The ambiguity set for the scenarios and the set for demand, from a user's arguments.

    A set for demand may be passed as either `ambiguity` or `demand`.
    """
    if not isinstance(demand, DemandSet | None):
        raise TypeError(
            f"demand must be an ambiguity.WassersteinBall or ambiguity.Moments, not {demand!r}"
        )
    if not isinstance(ambiguity, DemandSet):
        return ambiguity, demand
    if demand is not None:
        raise ValueError(f"ambiguity={ambiguity} and demand={demand} are both for demand; keep one")
    return None, ambiguity


def problem_of(
    network: Structure,
    risk: RiskMeasure | None = None,
    ambiguity: Ambiguity | DemandSet | None = None,
    require: Iterable[Requirement] = (),
    given: Given | None = None,
    demand: DemandSet | None = None,
    risk_over: str = "all",
) -> DesignProblem:
    """The design problem for a user's arguments, with the requirements of the table `limits`."""
    if not isinstance(risk, RiskMeasure | None):
        raise TypeError(f"risk must be a measure from robustsc.risk, not {risk!r}")
    required = [require] if isinstance(require, Requirement) else list(require)
    for each in required:
        if not isinstance(each, Requirement):
            raise TypeError(f"require takes objects from robustsc.require, not {each!r}")
    ambiguity, demand = sets_of(ambiguity, demand)
    refuse_unmodelled(network)
    is_realised = one_of("risk_over", risk_over, RISK_OVER) == "all" and _weighs_spread(risk)
    is_realised &= bool(network.markets.is_uncertain[network.scenarios.pattern].any())
    if is_realised and demand is not None:
        raise ValueError(
            f"{risk} of the realised profit does not go with a set of distributions for demand. To "
            "take each scenario at its worst expectation over that set, give "
            'risk_over="disruptions" (--risk-over disruptions)'
        )
    return DesignProblem(
        network if demand is None else network.with_ambiguous(demand),
        risk or Expectation(),
        as_ambiguity(ambiguity),
        (*required, *listed_limits(network.frames["limits"])),
        {} if given is None else choice_of(given, network),
        is_realised=is_realised,
    )


def _weighs_spread(risk: RiskMeasure | None) -> bool:
    """Whether the measure depends on the spread of profit, and not only on its mean."""
    if (utility := Utility.of(risk)) is not None:
        return bool(utility.on_shortfall.any())
    return risk is not None and not risk.is_linear and risk != MeanVariance(0)


def solving_with(options: SolveOptions) -> Solve:
    """The function that solves, with these options, the subproblems of `solve_realised`."""

    def run(problem: DesignProblem, settings: Settings) -> Solution:
        # Shortfall cuts differ from scenario to scenario, so the scenarios have no common model
        # that Benders could compile once.
        has_cuts = any(isinstance(each, Shortfalls) for each in problem.require)
        adjusted = replace(options, settings=settings)
        if has_cuts and options.method == "auto" and problem.structure.histories is None:
            adjusted = replace(adjusted, method="extensive")
        # The user's solver is meant for the integer search, and may not accept the cones of the
        # continuous problem at a fixed design. That problem gets the default solver.
        if has_cuts and not any(d.is_binary and d.is_free.any() for d in problem.form.decisions):
            adjusted = replace(adjusted, solver=None)
        return solve(problem, adjusted)

    return run


def solve(problem: DesignProblem, options: SolveOptions) -> Solution:
    """Solve by the first method that `options` allow and that accepts the problem.

    Under `auto`, a decomposition is used only if it is expected to beat the extensive form, and
    races against that form if it stalls.
    """
    if problem.is_realised:
        benders = RealisedRiskBenders()
        solution = benders.solve(problem, options) if _is_taken(benders, problem, options) else None
        return solution or solve_realised(problem, options.settings, solving_with(options))
    obstacle = obstacle_to_benders(problem, options)
    if options.method == "benders" and obstacle:
        raise ValueError(
            f"Benders decomposition does not take {obstacle}; use the method extensive"
        )
    for method in _DECOMPOSITIONS:
        if _is_taken(method, problem, options) and (solution := _raced(method, problem, options)):
            return solution
    solution = ExtensiveFormMethod().solve(problem, options)
    has_given_up = solution.certificate.status == "no_solution" and options.settings.seconds_left
    if has_given_up and options.method == "auto" and not obstacle:
        # The extensive form failed with time to spare. Benders scales each scenario separately, and
        # so copes with a wider range of magnitudes.
        return solve(problem, replace(options, method="benders"))
    return solution


def _is_taken(method: Method, problem: DesignProblem, options: SolveOptions) -> bool:
    is_wanted = options.method == method.name or (
        options.method == "auto" and method.pays(problem, options)
    )
    return is_wanted and method.refusal(problem, options) is None


def _raced(method: Method, problem: DesignProblem, options: SolveOptions) -> Solution | None:
    """Solve by `method`, with the extensive form as its rival unless the user has named it."""
    if options.method != "auto":
        return method.solve(problem, options)

    def lead(settings: Settings) -> Solution:
        if (solution := method.solve(problem, replace(options, settings=settings))) is None:
            raise _DeclinedError
        return solution

    rival = Rival(
        lambda settings: ExtensiveFormMethod().solve(problem, replace(options, settings=settings)),
        _ENTRIES_A_FLOW * flow_count(problem),
        any(each.is_binary and each.is_free.any() for each in problem.form.decisions),
    )
    with suppress(_DeclinedError):
        return race(lead, rival, options.settings, maximize=True)
    return None


class _DeclinedError(Exception):
    """Ends a race whose leading method finds that the model, once built, does not suit it."""


def has_closed_form(problem: DesignProblem, options: SolveOptions) -> bool:
    """Whether the problem's Benders cuts have a closed form, so that scenarios are very cheap."""
    if (
        problem.is_realised
        or options.method == "extensive"
        or obstacle_to_benders(problem, options)
    ):
        return False
    location_model = FacilityLocation.of(problem)
    return location_model is not None and not location_model.assignment.is_capacitated


def attempt(asked: DesignProblem, options: SolveOptions) -> tuple[DesignProblem, Solution]:
    """Fill in a problem's derived inputs and solve it. Returns that problem and its solution.

    The inputs may include each scenario's own optimum. If one scenario is infeasible alone, so is
    the whole problem, and a solution without a plan is returned.
    """
    try:
        problem = with_derived_inputs(asked, options)
    except NoPlanError as error:
        status: Any = "infeasible" if error.certificate.status == "infeasible" else "no_solution"
        kept = tuple(each for each in asked.require if each.given_optima(dict) is each)
        without_plan = replace(
            error.certificate, status=status, objective=None, bound=None, gap=None
        )
        return replace(asked, require=kept), Solution(without_plan)
    solution = solve(problem, options)
    if any(isinstance(each, Custom) for each in problem.require):
        _refuse_if_headroom_binds(problem, solution, options)
    return problem, solution


def _refuse_if_headroom_binds(
    problem: DesignProblem, solution: Solution, options: SolveOptions
) -> None:
    """Refuse `Custom` constraints that ask for more than the model's derived bounds allow.

    Those bounds are big-Ms, and far wider ones can crash HiGHS. With the binaries fixed they are
    harmless. So two designs are solved under wide bounds: the one that was found, and the one with
    everything open. A plan that beats the solution's bound shows that it was cut off.
    """
    found, binaries = solution.certificate, [d for d in problem.form.decisions if d.is_binary]
    if found.bound is None and found.status != "infeasible":
        return
    bound = -np.inf if found.bound is None else found.bound * problem.structure.money_unit
    designs = [{each.kind: each.upper for each in binaries}]
    if solution.plan is not None:
        designs.append({each.kind: solution.plan.choice[each.kind] for each in binaries})
    network = replace(problem.network, headroom=_WIDE_HEADROOM)
    for design in designs:
        wide = replace(problem, network=network, given={**problem.given, **design})
        profit = solve(wide, SolveOptions(options.settings.quiet())).certificate.objective
        if profit is None:
            continue
        money = wide.structure.money_unit
        if profit * money - bound > DEFAULT_GAP * max(abs(profit), 1) * money:
            raise ValueError(
                f"a Custom constraint asks for capacity or stock of over {HEADROOM:,} times all "
                "demand, which cannot be solved reliably; check its units, or state that amount "
                "in the tables, as a capacity without a capacity_cost or as inventory"
            )


def with_derived_inputs(problem: DesignProblem, options: SolveOptions) -> DesignProblem:
    """Fill in what the ambiguity set and the requirements need to know of the network.

    A Wasserstein set needs the distances between scenarios, and a requirement such as `PRobust`
    needs each scenario's own optimum.
    """
    network = problem.network

    def distances() -> Array:
        require_memory(problem, "benders", None)
        return network.scenarios.distances(network.markets.demand.index)

    def optima() -> dict[str, float]:
        best = network.sign * scenario_optima(problem, options)
        return dict(zip(network.scenarios.name, best, strict=True))

    ambiguity = problem.ambiguity.over(distances)
    require = tuple(each.given_optima(optima) for each in problem.require)
    # `made_under` keeps the ambiguity set as the user gave it, without this network's distances, so
    # that the design can carry the set to another network.
    stated = problem.made_under or (None if ambiguity is problem.ambiguity else problem)
    return replace(problem, ambiguity=ambiguity, require=require, made_under=stated)


def scenario_optima(problem: DesignProblem, options: SolveOptions) -> Array:
    """The best profit of each scenario, were the design made for it alone.

    Requirements that compare scenarios are left out, and the others hold. Given decisions are
    ignored.
    """
    network, settings = problem.network, options.settings
    kept = tuple(filter(None, (each.alone() for each in problem.require)))
    # A monitor lets Ctrl-C interrupt the solves. It cannot be sent to another process, so parallel
    # jobs get none.
    monitor = (
        (settings.monitor or Monitor()) if options.jobs == 1 and not options.scheduler else None
    )
    settings = replace(settings.quiet(gap=min(settings.gap, PRECISION)), monitor=monitor)
    first, which = network.scenarios.distinct()
    scenarios = replace(network.scenarios, past=None)
    alone = [replace(network, scenarios=scenarios[np.array([row])]) for row in first]
    best = spread(
        partial(_optimum, SolveOptions(settings, solver=options.solver)),
        [DesignProblem(each, require=kept) for each in alone],
        jobs=options.jobs,
        scheduler=options.scheduler,
        progress="Scenarios",
    )
    return np.array(best)[which]


def for_optima(options: dict[str, Any]) -> dict[str, Any]:
    """Those options of `Network.optimize` that `Network.scenario_optima` takes too."""
    shared = ("time_limit", "solver", "jobs", "scheduler", "demand")
    return {name: options[name] for name in shared if name in options}


def _optimum(options: SolveOptions, problem: DesignProblem) -> float:
    solution = solve(problem, options)
    certificate, name = solution.certificate, problem.network.scenarios.name[0]
    if (
        solution.accounts is None
        or certificate.bound is None
        or (certificate.gap or 0) > DEFAULT_GAP
    ):
        cause = f"the best value of scenario {name!r} was not found (status {certificate.status})"
        raise NoPlanError(cause, certificate)
    return float(solution.accounts.profit[0])

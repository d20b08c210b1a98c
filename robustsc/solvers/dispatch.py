"""`solve`: choose a solver, run it, and check what it returns."""

import math
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc.solvers.backends import Backend, OutOfRangeError
from robustsc.solvers.backends.clarabel import Clarabel
from robustsc.solvers.backends.highs import Highs
from robustsc.solvers.backends.scip import Scip
from robustsc.solvers.backends.through_cvxpy import CvxpySolver, installed, takes_integers
from robustsc.solvers.core.certificate import Certificate, certify
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import DEFAULT_GAP
from robustsc.solvers.cvxpy_bridge.compiler import Compiled
from robustsc.solvers.cvxpy_bridge.evaluation import objective_of
from robustsc.solvers.cvxpy_bridge.expressions import counterparts_in
from robustsc.solvers.cvxpy_bridge.last_check import (
    MISMATCH,
    conditions_of,
    described,
    first_broken,
    is_worth,
)
from robustsc.solvers.cvxpy_bridge.leaves import clear_duals, publish
from robustsc.solvers.cvxpy_bridge.reader import read
from robustsc.solvers.mip.lazy_linking_rows import LazyLinkingRows
from robustsc.solvers.mip.outer_approximation import outer_approximation, refine
from robustsc.solvers.mip.sos1_rays import branch_on_rays
from robustsc.solvers.user_models import ModelResult, solve_model
from robustsc.solvers.verification import Solvers, solve_and_verify

# SCIP and Clarabel take a program with more entries too slowly to give a second opinion.
_MOST_FOR_ANOTHER = 50_000
# How many times more exactly tangents are met, once a plan has failed the last check.
_FINER = 1e5


def solve(
    problem: cp.Problem,
    *,
    solver: str | None = None,
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    progress: bool | None = None,
    verbose: bool = False,
) -> Certificate:
    """Solve a cvxpy problem, set its variables' values, and certify the answer.

    A returned point has whole integers and has been checked against every constraint. Without
    one, every variable's value is None.

    Parameters
    ----------
    solver
        Any installed cvxpy solver. By default HiGHS takes linear problems, Clarabel continuous
        conic ones, and the two together mixed-integer conic ones, by outer approximation. SCIP
        takes those whose cones or squares each mix many variables.
    time_limit
        Seconds after which the search stops. Its best plan is then re-solved with the integers
        fixed, which takes one more continuous solve. Ctrl-C acts like a time limit.
    gap
        The relative gap at which a plan counts as optimal.
    options
        Native options by solver, such as `{"HIGHS": {"presolve": "off"}}`.
    progress
        Whether a line shows the best value, bound and gap of a search; by default it does in a
        terminal or a notebook.
    """
    options = {name.upper(): values for name, values in (options or {}).items()}
    settings = Settings.starting_now(time_limit, gap, options=options, verbose=verbose)

    def run(problem: cp.Problem, settings: Settings) -> ModelResult:
        return ModelResult(solve_problem(problem, solver, settings))

    progress = progress if problem.is_mixed_integer() else False
    return solve_model(run, settings, progress, problem).certificate


def solve_problem(
    problem: cp.Problem, solver: str | None, settings: Settings, defers_links: bool = False
) -> Certificate:
    """With `defers_links`, a linear program with integers is searched by `LazyLinkingRows`."""
    started = time.perf_counter()
    if not problem.variables():
        return _judge_constant(problem)
    compiled = Compiled(problem)
    plan = choose_solvers(program := compiled.program, solver)
    if defers_links and plan.master is Highs and program.is_linear and not program.curves:
        plan = replace(plan, method="branch and cut", master=LazyLinkingRows)
    outcome = plan.run(program, settings.scaled(compiled.scale))
    return report(compiled, outcome, settings, started, plan.method, plan)


def report(
    compiled: Compiled,
    outcome: Outcome,
    settings: Settings,
    started: float,
    method: str,
    plan: "SolverChoice",
) -> Certificate:
    """Write `outcome` back to the problem, and certify it in the user's sense and units."""
    problem, program, solver = compiled.problem, compiled.program, plan.label
    has_point, (outcome, objective) = outcome.x is not None, _after_last_check(compiled, outcome)
    if has_point and outcome.x is None and program.curves and settings.seconds_left:
        # A small shortage is a difference of large terms, and needs its tangents more exactly.
        finer = tuple(replace(each, precision=_FINER) for each in program.curves)
        again = plan.run(replace(program, curves=finer), settings.scaled(compiled.scale))
        if again.x is not None:
            outcome, objective = _after_last_check(compiled, again)
    if outcome.cause and not settings.is_quiet:
        warnings.warn(f"no proof was found: {outcome.cause}", RuntimeWarning, stacklevel=4)
    bound = compiled.scale * outcome.bound if math.isfinite(outcome.bound) else None
    seconds = time.perf_counter() - started
    if outcome.x is None:
        certificate = Certificate(
            outcome.status_without_plan, None, bound, None, seconds, method, solver
        )
    else:
        certificate = certify(
            objective,
            bound,
            maximize=compiled.scale < 0,
            target=settings.gap,
            seconds=seconds,
            method=method,
            solver=solver,
            unit=compiled.unit * (outcome.unit or 1.0),
        )
    publish(problem, certificate)
    return certificate


def _after_last_check(compiled: Compiled, outcome: Outcome) -> tuple[Outcome, float]:
    """What stands of the outcome in the problem as it was written, and its objective there."""
    problem, program = compiled.problem, compiled.program
    compiled.write_back(outcome)
    if outcome.x is None:
        return outcome, math.nan
    noise = compiled.values(outcome.noise + np.zeros(program.size))
    if (broken := first_broken(conditions_of(problem), noise=noise)) is not None:
        compiled.write_back(Outcome("stopped"))
        return Outcome("stopped", cause=f"the solver's point breaks {described(broken)}"), math.nan
    objective, claimed = objective_of(problem), compiled.scale * program.value(outcome.x)
    turnover = program.turnover(outcome.x)
    if not math.isfinite(objective):
        # Rounding can leave an optimum a hair outside the domain of a logarithm or a root.
        outcome = replace(outcome, x=None) if outcome.status == "stopped" else outcome
        compiled.write_back(outcome)
        return outcome, claimed
    # A solver may leave slack in an epigraph, but its value is never too good.
    is_worse = (objective - claimed) / compiled.scale > MISMATCH * turnover
    if (
        is_worse
        and not any(each.is_optimistic for each in counterparts_in(problem.objective))
        and not is_worth(problem.objective, claimed, or_better=True, gap=MISMATCH)
    ):
        cause = f"the objective as written is {objective:.10g}, not {claimed:.10g}"
        return replace(outcome, bound=-math.inf, cause=cause), objective
    return outcome, objective


@dataclass(frozen=True)
class SolverChoice:
    """Who chooses the integers, and who solves the continuous programs."""

    label: str
    method: str
    continuous: Backend
    master: Backend | None = None
    keep_squares: bool = True

    def run(self, program: Program, settings: Settings) -> Outcome:
        """Any point, bound or claim in the outcome has been checked on `program` as it stands."""
        solvers = Solvers(self.attempt, self._second_attempt, _relaxation)
        return solve_and_verify(program, solvers, settings)

    def attempt(self, program: Program, settings: Settings) -> Outcome:
        try:
            return self._solve(program, settings)
        except OutOfRangeError:
            return Outcome("stopped")

    def _solve(self, program: Program, settings: Settings) -> Outcome:
        if (master := self.master) is None:
            return refine(program, self.continuous, settings)[0]
        run = partial(
            outer_approximation,
            master=master,
            continuous=self.continuous,
            settings=settings,
            keep_squares=self.keep_squares,
        )
        return branch_on_rays(program, run, settings) if program.sos1.size else run(program)

    def _second_attempt(self, program: Program, settings: Settings) -> Outcome:
        """By another solver, or by another path through the same one."""
        plain = replace(settings, options={})
        if program.rows.matrix.nnz < _MOST_FOR_ANOTHER:
            other = "SCIP" if program.is_discrete else "CLARABEL"
            is_same = other in self.label.split("+")[0]
            found = choose_solvers(program, None if is_same else other).attempt(program, plain)
            if found.status != "stopped" or found.x is not None:
                return found
        options = {"HIGHS": {"random_seed": 1} | ({} if program.is_discrete else {"solver": "ipm"})}
        return choose_solvers(program).attempt(program, replace(plain, options=options))


def _relaxation(program: Program, settings: Settings) -> Outcome:
    return choose_solvers(program).attempt(program, replace(settings, options={}))


def choose_solvers(program: Program, solver: str | None = None) -> SolverChoice:
    """Pick solvers by the program's class, around the one that is named."""
    cones, name = program.cones, installed(solver) if solver else None
    conic: Backend = partial(CvxpySolver, name="CLARABEL") if cones.semidefinite else Clarabel
    continuous: Backend = Highs if program.is_linear else conic

    if not program.is_discrete and name != "SCIP":
        name = name or ("HIGHS" if program.is_linear else "CLARABEL")
        if name == "CLARABEL":
            continuous = conic
        elif name != "HIGHS" or not program.is_linear:
            continuous = partial(CvxpySolver, name=name)
        return SolverChoice(name, "outer approximation" if program.curves else "direct", continuous)

    if program.needs_scip and (name := name or "SCIP") != "SCIP":
        raise ValueError(f"{name} takes no complementarity or products of variables; use SCIP")
    name = name or ("SCIP" if _is_dense(program) and not cones.exponential else "HIGHS")
    if not takes_integers(name):
        raise ValueError(f"{name} does not take integer variables; use HIGHS or SCIP")
    masters: dict[str, Backend] = {"HIGHS": Highs, "SCIP": Scip}
    keep_squares = name not in ("HIGHS", "SCIPY", "CBC", "GLPK_MI")
    approximated = not program.is_linear and (not keep_squares or cones.exponential > 0)
    return SolverChoice(
        f"{name}+CLARABEL" if approximated else name,
        "outer approximation" if approximated or program.curves else "branch and bound",
        continuous,
        masters.get(name, partial(CvxpySolver, name=name)),
        keep_squares,
    )


def _is_dense(program: Program) -> bool:
    """Tangents of a term in few variables make a sparse master, on which HiGHS beats SCIP."""
    terms = sp.vstack([program.cones.slack.matrix, program.squares().matrix])
    return bool(terms.nnz > 4 * terms.shape[0])


def _judge_constant(problem: cp.Problem) -> Certificate:
    # The reader refuses a parameter without a value.
    read(problem)
    clear_duals(problem.constraints)
    found = Certificate("infeasible", None, None, None, 0.0, "direct", "none")
    if first_broken(conditions_of(problem)) is None:
        value = objective_of(problem)
        found = Certificate("optimal", value, value, 0.0, 0.0, "direct", "none")
    publish(problem, found)
    return found

"""`solve`: choose a solver, run it, and check what it returns."""

import math
import time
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
    has_objective_value,
)
from robustsc.solvers.cvxpy_bridge.leaves import clear_duals, publish
from robustsc.solvers.cvxpy_bridge.reader import read
from robustsc.solvers.mip.lazy_linking_rows import LazyLinkingRows
from robustsc.solvers.mip.outer_approximation import outer_approximation, refine
from robustsc.solvers.mip.sos1_rays import branch_on_rays
from robustsc.solvers.user_models import ModelResult, solve_model
from robustsc.solvers.verification import Solvers, solve_and_verify

# A second solver (SCIP or Clarabel) is asked to confirm a result of the first, such as
# infeasibility, only if the matrix has fewer entries than this. On larger programs those solvers
# are too slow.
_MOST_ENTRIES_FOR_SECOND_SOLVER = 50_000
# When a plan fails the check against the problem as written, the program is solved again with a
# tolerance that is this many times tighter on its curves (convex constraints enforced by tangents).
_RETRY_PRECISION = 1e5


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

    A returned point is exactly integer where it must be, and has been checked against every
    constraint. If no point is found, every variable's value is None.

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
    """Compile, solve and certify `problem` under settings that the caller has already made.

    If `defers_links` is set, a mixed-integer linear program that would go to HiGHS is searched by
    `LazyLinkingRows`, which adds each linking row (such as flow ≤ demand × open) only once it is
    violated.
    """
    started = time.perf_counter()
    if not problem.variables():
        return _judge_constant(problem)
    compiled = Compiled(problem)
    choice = choose_solvers(program := compiled.program, solver)
    if defers_links and choice.master is Highs and program.is_linear and not program.curves:
        choice = replace(choice, method="branch and cut", master=LazyLinkingRows)
    outcome = choice.run(program, settings.scaled(compiled.scale))
    return report(compiled, outcome, settings, started, choice.method, choice)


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
        # The point failed the check against the problem as written, perhaps because the tangents
        # that stand in for its convex curves were too coarse. A small expected shortage is a
        # difference of large terms, so it needs a tighter tolerance.
        finer = tuple(replace(each, precision=_RETRY_PRECISION) for each in program.curves)
        second_outcome = plan.run(replace(program, curves=finer), settings.scaled(compiled.scale))
        if second_outcome.x is not None:
            outcome, objective = _after_last_check(compiled, second_outcome)
    if outcome.cause and not settings.is_quiet:
        settings.warn_of_no_proof(outcome.cause)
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
    """Write the outcome to the user's variables, and check it on the problem as it was written.

    Returns the outcome and the objective's value in the user's sense and units (NaN without a
    point). The outcome loses its point if that violates a constraint, and loses its bound if the
    objective as written is worse than the solver claims.
    """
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
        # Rounding can leave an optimum just outside the domain of a logarithm or a root. The
        # solver's own value is then reported, but a point from an unfinished solve is dropped.
        outcome = replace(outcome, x=None) if outcome.status == "stopped" else outcome
        compiled.write_back(outcome)
        return outcome, claimed
    # A solver may leave slack in an epigraph variable, so the true objective may be better than it
    # claims. A true objective that is worse means that the compiled program is not the user's
    # problem, and its bound proves nothing.
    is_worse = (objective - claimed) / compiled.scale > MISMATCH * turnover
    if (
        is_worse
        and not any(each.is_optimistic for each in counterparts_in(problem.objective))
        and not has_objective_value(problem.objective, claimed, or_better=True, gap=MISMATCH)
    ):
        cause = f"the objective as written is {objective:.10g}, not {claimed:.10g}"
        return replace(outcome, bound=-math.inf, cause=cause), objective
    return outcome, objective


@dataclass(frozen=True)
class SolverChoice:
    """The solvers that one program is given to.

    Attributes
    ----------
    label, method
        The names of the solvers and of the method, for the certificate.
    continuous
        Solves the program if it is continuous, and else its subproblems with the integers fixed.
    master
        Chooses the integers. None if the program goes to `continuous` alone.
    keep_squares
        Whether the master takes squares and second-order cones as they are, and not as tangents.
    """

    label: str
    method: str
    continuous: Backend
    master: Backend | None = None
    keep_squares: bool = True

    def run(self, program: Program, settings: Settings) -> Outcome:
        """Solve `program`, and verify any point, bound or claim on its unscaled data."""
        solvers = Solvers(self.attempt, self._second_attempt, _relaxation)
        return solve_and_verify(program, solvers, settings)

    def attempt(self, program: Program, settings: Settings) -> Outcome:
        """Solve once without verification.

        If the solver refuses the program's coefficients as too large, the status is `stopped`.
        """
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
        """Solve independently of the first attempt, to confirm or refute what that claimed.

        A small program goes to another solver. If the program is large or that solver fails, the
        default solver runs without the user's options, and HiGHS takes another path: a new random
        seed and, for a linear program, the interior-point method.
        """
        without_options = replace(settings, options={})
        if program.rows.matrix.nnz < _MOST_ENTRIES_FOR_SECOND_SOLVER:
            other_solver = "SCIP" if program.is_discrete else "CLARABEL"
            is_first_solver = other_solver in self.label.split("+")[0]
            outcome = choose_solvers(program, None if is_first_solver else other_solver).attempt(
                program, without_options
            )
            if outcome.status != "stopped" or outcome.x is not None:
                return outcome
        options = {"HIGHS": {"random_seed": 1} | ({} if program.is_discrete else {"solver": "ipm"})}
        return choose_solvers(program).attempt(program, replace(without_options, options=options))


def _relaxation(program: Program, settings: Settings) -> Outcome:
    """Solve an auxiliary continuous program by the default solver, without the user's options."""
    return choose_solvers(program).attempt(program, replace(settings, options={}))


def choose_solvers(program: Program, solver: str | None = None) -> SolverChoice:
    """Pick solvers for the program's class, using `solver` wherever it applies if one is named."""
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
    """Whether the rows of the cones and squares have more than four variables on average.

    Tangents of terms in few variables make a sparse master problem, on which outer approximation
    with HiGHS beats SCIP. Denser terms are better left to SCIP.
    """
    terms = sp.vstack([program.cones.slack.matrix, program.squares().matrix])
    return bool(terms.nnz > 4 * terms.shape[0])


def _judge_constant(problem: cp.Problem) -> Certificate:
    """Certify a problem without variables: optimal if its constraints hold, and else infeasible."""
    # `read` is called only for its checks: it raises an error for a parameter without a value.
    read(problem)
    clear_duals(problem.constraints)
    certificate = Certificate("infeasible", None, None, None, 0.0, "direct", "none")
    if first_broken(conditions_of(problem)) is None:
        value = objective_of(problem)
        certificate = Certificate("optimal", value, value, 0.0, 0.0, "direct", "none")
    publish(problem, certificate)
    return certificate

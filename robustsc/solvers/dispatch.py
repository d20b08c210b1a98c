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
from cvxpy.reductions.solvers.defines import INSTALLED_MI_SOLVERS, INSTALLED_SOLVERS

from robustsc.solvers.backend import Backend, OutOfRangeError
from robustsc.solvers.certificate import DEFAULT_GAP, Certificate, Status, certify
from robustsc.solvers.checked import Solvers, solve_checked
from robustsc.solvers.compiler import Compiled
from robustsc.solvers.conic import Clarabel
from robustsc.solvers.evidence import broken_constraint
from robustsc.solvers.highs import Highs
from robustsc.solvers.links import Linked
from robustsc.solvers.named import Named
from robustsc.solvers.outer import refine, search
from robustsc.solvers.pairs import search_pairs
from robustsc.solvers.program import FEASIBILITY_TOLERANCE, Outcome, Program, Settings
from robustsc.solvers.scip import Scip
from robustsc.solvers.watch import watching

# SCIP and Clarabel take a program with more entries too slowly to give a second opinion.
_MOST_FOR_ANOTHER = 50_000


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
    with watching(progress if problem.is_mixed_integer() else False) as watch:
        return solve_problem(problem, solver, replace(settings, watch=watch))


def solve_problem(
    problem: cp.Problem, solver: str | None, settings: Settings, defers_links: bool = False
) -> Certificate:
    """With `defers_links`, a linear program with integers is searched by `Linked`."""
    started = time.perf_counter()
    if not problem.variables():
        return _judge_constant(problem)
    compiled = Compiled(problem)
    plan = choose(program := compiled.program, solver)
    if defers_links and plan.master is Highs and program.is_linear and not program.curves:
        plan = replace(plan, method="branch and cut", master=Linked)
    outcome = plan.run(program, settings.scaled(compiled.scale))
    return report(compiled, outcome, settings, started, plan.method, plan.label)


def report(
    compiled: Compiled,
    outcome: Outcome,
    settings: Settings,
    started: float,
    method: str,
    solver: str,
) -> Certificate:
    """Write `outcome` back to the problem, and certify it in the user's sense and units."""
    compiled.write_back(outcome)
    if outcome.x is not None and (broken := broken_constraint(compiled, outcome)) is not None:
        cause = f"the solver's point breaks the constraint {str(broken)[:200]}"
        outcome = Outcome("stopped", bound=outcome.bound, cause=cause)
        compiled.write_back(outcome)
    elif outcome.status == "stopped" and not np.isfinite(compiled.problem.value or 0):
        outcome = replace(outcome, x=None)
        compiled.write_back(outcome)
    if outcome.cause and not math.isnan(settings.scale):
        warnings.warn(f"no proof was found: {outcome.cause}", RuntimeWarning, stacklevel=4)
    bound = compiled.scale * outcome.bound if math.isfinite(outcome.bound) else None
    if outcome.x is None:
        statuses: dict[str, Status] = {"infeasible": "infeasible", "unbounded": "unbounded"}
        status = statuses.get(outcome.status, "no_solution")
        return Certificate(status, None, bound, None, time.perf_counter() - started, method, solver)
    objective = compiled.problem.value
    if not np.isfinite(objective):
        # Rounding can leave a point a hair outside the domain of a logarithm or a root.
        objective = compiled.scale * compiled.program.value(outcome.x)
    certificate = certify(
        objective,
        bound,
        maximize=compiled.scale < 0,
        target=settings.gap,
        seconds=time.perf_counter() - started,
        method=method,
        solver=solver,
        unit=compiled.unit * (outcome.unit or 1.0),
    )
    if certificate.status != "optimal":
        compiled.write_back(outcome, proven=False)
    return certificate


@dataclass(frozen=True)
class Plan:
    """Who chooses the integers, and who solves the continuous programs."""

    label: str
    method: str
    continuous: Backend
    master: Backend | None = None
    keep_squares: bool = True

    def run(self, program: Program, settings: Settings) -> Outcome:
        """Any point, bound or claim in the outcome has been checked on `program` as it stands."""
        solvers = Solvers(self.attempt, self._second_attempt, _relaxation)
        return solve_checked(program, solvers, settings)

    def attempt(self, program: Program, settings: Settings) -> Outcome:
        try:
            return self._solve(program, settings)
        except OutOfRangeError:
            return Outcome("stopped")

    def _solve(self, program: Program, settings: Settings) -> Outcome:
        if (master := self.master) is None:
            return refine(program, self.continuous, settings)[0]
        run = partial(
            search,
            master=master,
            continuous=self.continuous,
            settings=settings,
            keep_squares=self.keep_squares,
        )
        return search_pairs(program, run, settings) if program.exclusive.size else run(program)

    def _second_attempt(self, program: Program, settings: Settings) -> Outcome:
        """By another solver, or by another path through the same one."""
        plain = replace(settings, options={})
        if program.rows.matrix.nnz < _MOST_FOR_ANOTHER:
            other = "SCIP" if program.is_discrete else "CLARABEL"
            is_same = other in self.label.split("+")[0]
            found = choose(program, None if is_same else other).attempt(program, plain)
            if found.status != "stopped" or found.x is not None:
                return found
        options = {"HIGHS": {"random_seed": 1} | ({} if program.is_discrete else {"solver": "ipm"})}
        return choose(program).attempt(program, replace(plain, options=options))


def _relaxation(program: Program, settings: Settings) -> Outcome:
    return choose(program).attempt(program, replace(settings, options={}))


def choose(program: Program, solver: str | None = None) -> Plan:
    """Pick solvers by the program's class, around the one that is named."""
    cones, name = program.cones, solver.upper() if solver else None
    if name is not None and name not in INSTALLED_SOLVERS:
        installed = ", ".join(sorted(INSTALLED_SOLVERS))
        raise ValueError(f"the solver {solver!r} is not installed; choose from {installed}")
    conic: Backend = partial(Named, name="CLARABEL") if cones.semidefinite else Clarabel
    continuous: Backend = Highs if program.is_linear else conic

    if not program.is_discrete and name != "SCIP":
        name = name or ("HIGHS" if program.is_linear else "CLARABEL")
        if name == "CLARABEL":
            continuous = conic
        elif name != "HIGHS" or not program.is_linear:
            continuous = partial(Named, name=name)
        return Plan(name, "outer approximation" if program.curves else "direct", continuous)

    if program.needs_scip and (name := name or "SCIP") != "SCIP":
        raise ValueError(f"{name} takes no complementarity or products of variables; use SCIP")
    name = name or ("SCIP" if _is_dense(program) and not cones.exponential else "HIGHS")
    if name not in INSTALLED_MI_SOLVERS:
        raise ValueError(f"{name} does not take integer variables; use HIGHS or SCIP")
    masters: dict[str, Backend] = {"HIGHS": Highs, "SCIP": Scip}
    keep_squares = name not in ("HIGHS", "SCIPY", "CBC", "GLPK_MI")
    approximated = not program.is_linear and (not keep_squares or cones.exponential > 0)
    return Plan(
        f"{name}+CLARABEL" if approximated else name,
        "outer approximation" if approximated or program.curves else "branch and bound",
        continuous,
        masters.get(name, partial(Named, name=name)),
        keep_squares,
    )


def _is_dense(program: Program) -> bool:
    """Tangents of a term in few variables make a sparse master, on which HiGHS beats SCIP."""
    terms = sp.vstack([program.cones.slack.matrix, program.squares().matrix])
    return bool(terms.nnz > 4 * terms.shape[0])


def _judge_constant(problem: cp.Problem) -> Certificate:
    problem.solve()
    if any(np.max(c.violation(), initial=0) > FEASIBILITY_TOLERANCE for c in problem.constraints):
        return Certificate("infeasible", None, None, None, 0.0, "direct", "none")
    value = float(problem.objective.value)
    return Certificate("optimal", value, value, 0.0, 0.0, "direct", "none")

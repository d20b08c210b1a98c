"""A backend for any other solver that cvxpy has installed."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np

from robustsc._checks import Array
from robustsc.solvers.backends import Reloaded
from robustsc.solvers.backends.highs import Highs
from robustsc.solvers.core.interrupts import run_interruptibly
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.settings import Settings

# The longest time limit, in seconds, that is passed to a solver. It stands in for an infinite one.
_NO_LIMIT = 1e6

# Each solver's own options for a time limit, a relative gap, and tolerances that are tight enough
# for its answer to pass verification.
_OPTIONS: dict[str, Callable[[float, float], dict[str, Any]]] = {
    "CBC": lambda seconds, gap: {"maximumSeconds": seconds, "allowableFractionGap": gap},
    "CLARABEL": lambda seconds, gap: {"time_limit": seconds, "tol_feas": 1e-10},
    "COPT": lambda seconds, gap: {"TimeLimit": seconds, "RelGap": gap},
    "CPLEX": lambda seconds, gap: {
        "cplex_params": {"timelimit": seconds, "mip.tolerances.mipgap": gap}
    },
    "GUROBI": lambda seconds, gap: {"TimeLimit": seconds, "MIPGap": gap},
    "HIGHS": lambda seconds, gap: {"time_limit": seconds},
    "MOSEK": lambda seconds, gap: {
        "mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds, "MSK_DPAR_MIO_TOL_REL_GAP": gap}
    },
    "OSQP": lambda seconds, gap: {
        "time_limit": seconds,
        "eps_abs": 1e-9,
        "eps_rel": 1e-9,
        "max_iter": 200_000,
    },
    "SCIPY": lambda seconds, gap: {"scipy_options": {"time_limit": seconds, "mip_rel_gap": gap}},
    "SCS": lambda seconds, gap: {"time_limit_secs": seconds, "eps_abs": 1e-9, "eps_rel": 1e-9},
}

# Parts of the names of options that change how a solver searches, but not when it calls a plan
# optimal. Any other option may be a stopping rule, as CPLEX's `objdifference` is, and then the
# status `optimal` does not prove that the requested gap was reached.
_HARMLESS = ("time", "seconds", "thread", "seed", "presolve", "log", "disp", "verbos", "output")


@cache
def _installed() -> list[str]:
    return sorted(cp.installed_solvers())


def installed(solver: str) -> str:
    """The solver's name in capitals. Raises `ValueError` if cvxpy does not have that solver."""
    if solver.upper() not in _installed():
        names = ", ".join(_installed())
        raise ValueError(f"the solver {solver!r} is not installed; choose from {names}")
    return solver.upper()


@cache
def takes_integers(name: str) -> bool:
    if name in ("HIGHS", "SCIP"):
        return True
    try:
        cp.Problem(cp.Minimize(cp.Variable(boolean=True))).get_problem_data(name)
    except cp.SolverError:
        return False
    return True


class CvxpySolver(Reloaded):
    """A backend that restates the program in cvxpy and passes it to the solver `name`."""

    def __init__(self, program: Program, name: str) -> None:
        super().__init__(program)
        self.name = name

    def solve(self, settings: Settings, start: Array | None = None) -> Outcome:
        program, rows = self.program, self.program.rows
        x = cp.Variable(
            program.size, integer=np.nonzero(program.integer) if self._is_mip else False
        )
        equal, unequal = rows.equal, ~rows.equal & (rows.limit < np.inf)
        floors, caps = np.isfinite(program.lower), np.isfinite(program.upper)
        equations = rows.matrix[equal] @ x == rows.limit[equal]
        limits = rows.matrix[unequal] @ x <= rows.limit[unequal]
        bounds = [x[floors] >= program.lower[floors], x[caps] <= program.upper[caps]]
        # The cones are stated on a slack variable. The dual of the one equation that defines it
        # then gives the duals of all cones as a single vector.
        slack = cp.Variable(len(program.cones.slack))
        slack_definition = slack == program.cones.slack.matrix @ x + program.cones.slack.offset
        objective = program.cost @ x
        if program.quadratic is not None:
            objective += cp.sum_squares(program.squares().matrix @ x)
        constraints = [equations, limits, *bounds, slack_definition, *self._cones(slack)]
        problem = cp.Problem(cp.Minimize(objective), [c for c in constraints if c.size])

        status = self._run(problem, settings)
        if status == cp.INFEASIBLE:
            return Outcome("infeasible")
        if status in (cp.UNBOUNDED, cp.settings.INFEASIBLE_OR_UNBOUNDED):
            return Outcome("unbounded")
        if status not in cp.settings.SOLUTION_PRESENT:
            return Outcome("stopped")
        if self._is_mip:
            bound = self._search_bound(problem, settings) + program.offset
            outcome_status: Any = "solved" if status == cp.OPTIMAL else "stopped"
            has_user_stopping_rule = not _are_harmless(settings.options.get(self.name, {}))
            return Outcome(outcome_status, x.value, bound, at_limit=has_user_stopping_rule)
        if status != cp.OPTIMAL:
            return Outcome("stopped", x.value)
        bound = problem.value + program.offset
        if any(each.size and each.dual_value is None for each in (equations, limits)):
            return self._with_duals_from_highs(x.value, settings)
        row_duals = np.zeros(len(rows))
        for which, constraint in ((equal, equations), (unequal, limits)):
            if constraint.size:
                row_duals[which] = constraint.dual_value
        return Outcome("solved", x.value, bound, row_duals, slack_definition.dual_value)

    def _with_duals_from_highs(self, x: Array, settings: Settings) -> Outcome:
        """The outcome for the point `x`, with duals from solving the linear program by HiGHS.

        CBC and GLPK_MI return no duals, and without them the bound cannot be verified.
        """
        if self.program.is_linear:
            proof = Highs(self.program).solve(replace(settings, options={}))
            if proof.status == "solved":
                return replace(proof, x=x, reduced_costs=None)
        return Outcome("stopped", x)

    @property
    def _is_mip(self) -> bool:
        return self.program.is_discrete

    def _search_bound(self, problem: cp.Problem, settings: Settings) -> float:
        """The dual bound of a mixed-integer solve, without the objective's constant.

        This is the solver's own bound if cvxpy passes it on. Otherwise it follows from the status
        `optimal` and the requested gap, provided that the solver was given that gap and no option
        of the user's could have stopped it earlier. Failing both, it is −∞.
        """
        stats = problem.solver_stats.extra_stats
        if isinstance(stats, Mapping) and stats.get("mip_dual_bound") is not None:
            return float(stats["mip_dual_bound"])
        has_our_gap = _sets_a_gap(self._default_options(settings)) and _are_harmless(
            settings.options.get(self.name, {})
        )
        if problem.status != cp.OPTIMAL or not has_our_gap:
            return -math.inf
        return problem.value - settings.gap * abs(problem.value)

    def _default_options(self, settings: Settings) -> dict[str, Any]:
        seconds = float(np.clip(settings.seconds_left, 1e-6, _NO_LIMIT))
        return _OPTIONS[self.name](seconds, settings.gap) if self.name in _OPTIONS else {}

    def _run(self, problem: cp.Problem, settings: Settings) -> str:
        """Solve `problem` and return its cvxpy status: `SOLVER_ERROR` if it fails or overruns."""
        if self.name not in _OPTIONS and settings.deadline < math.inf:
            warnings.warn(f"{self.name} is given no time limit and may overrun it", stacklevel=2)
        try:
            problem.get_problem_data(self.name)
        except cp.SolverError:
            raise ValueError(f"{self.name} does not solve problems of this class") from None
        options = _merged(self._default_options(settings), settings.options.get(self.name, {}))

        def run() -> None:
            problem.solve(solver=self.name, verbose=settings.verbose, **options)

        with warnings.catch_warnings():
            # cvxpy's warnings about accuracy are hidden, since the certificate reports on that.
            warnings.simplefilter("ignore", UserWarning)
            try:
                # cvxpy cannot ask a solver to stop, so the solver may run into the grace period
                # after the deadline (`Settings.overtime`) before it is abandoned.
                has_ended = run_interruptibly(
                    run, lambda: settings.with_overtime().seconds_left, lambda: None
                )
            except cp.SolverError:
                return cp.SOLVER_ERROR
        return problem.status if has_ended else cp.SOLVER_ERROR

    def _cones(self, slack: cp.Variable) -> list[cp.Constraint]:
        cones = self.program.cones
        norms, matrices, exponentials, powers = cones.split(slack)
        constraints = [
            cp.reshape(entries, (size, size), order="F") >> 0
            for size, entries in zip(cones.semidefinite, matrices, strict=True)
        ]
        for size in set(cones.second_order):
            heads = cones.second_order_heads[np.array(cones.second_order) == size]
            constraints.append(cp.SOC(norms[heads], norms[heads + np.arange(1, size)[:, None]]))
        if exponentials is not None:
            constraints.append(cp.ExpCone(*(exponentials[part::3] for part in range(3))))
        if powers is not None:
            constraints.append(cp.PowCone3D(*(powers[part::3] for part in range(3)), cones.power))
        return constraints


def _merged(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> dict[str, Any]:
    """Our options overridden by the user's, including those in nested dictionaries."""
    merged = dict(ours)
    for name, value in theirs.items():
        merged[name] = _merged(ours.get(name, {}), value) if isinstance(value, Mapping) else value
    return merged


def _sets_a_gap(options: Mapping[str, Any]) -> bool:
    """Whether `options` set a gap. Every solver has "gap" in the names of such options."""
    return any(
        _sets_a_gap(value) if isinstance(value, Mapping) else "gap" in str(name).lower()
        for name, value in options.items()
    )


def _are_harmless(options: Mapping[str, Any]) -> bool:
    """Whether all `options` are known to leave the solver's test of optimality unchanged."""
    return all(
        _are_harmless(value)
        if isinstance(value, Mapping)
        else any(part in str(name).lower() for part in _HARMLESS)
        for name, value in options.items()
    )

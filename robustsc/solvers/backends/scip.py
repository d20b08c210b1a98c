"""SCIP, for programs with second-order cones, squares, products of variables or SOS1 pairs."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyscipopt
import scipy.sparse as sp
from pyscipopt.scip import Expr, ExprCons, Term

from robustsc._checks import Array
from robustsc.solvers.backends import OutOfRangeError, Reloaded
from robustsc.solvers.core.interrupts import run_interruptibly
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.rows import Affine
from robustsc.solvers.core.settings import Settings

# Ipopt, which SCIP calls, orders a large matrix with METIS, and that corrupts the heap. This
# options file makes it use the AMD ordering instead.
_IPOPT_OPTIONS = Path(__file__).with_name("ipopt.opt")


class Scip(Reloaded):
    """The SCIP backend. It returns no duals, since SCIP's are wrong on rows of one variable."""

    def solve(self, settings: Settings, start: Array | None = None) -> Outcome:
        model = pyscipopt.Model()
        model.hideOutput(not settings.verbose)
        variables = load(self.program, model)
        model.setParam("limits/gap", settings.gap)
        model.setParam("limits/time", min(settings.seconds_left, 1e20))
        model.setParam("heuristics/completesol/maxunknownrate", 1.0)
        model.setParam("misc/catchctrlc", False)
        model.setParam("nlpi/ipopt/optfile", str(_IPOPT_OPTIONS))
        if settings.strict:
            model.setParam("numerics/feastol", 1e-9)
        for name, value in settings.options.get("SCIP", {}).items():
            try:
                model.setParam(name, value)
            except (KeyError, ValueError):
                raise ValueError(f"SCIP refuses the option {name}={value!r}") from None
        if start is not None:
            hint = model.createPartialSol()
            for column in np.flatnonzero(self.program.integer):
                model.setSolVal(hint, variables[column], start[column])
            model.addSol(hint)
        so_far = [Outcome("stopped")]
        events = pyscipopt.SCIP_EVENTTYPE
        model.attachEventHandlerCallback(
            partial(_on_progress, settings, variables, so_far),
            [events.NODESOLVED, events.BESTSOLFOUND],
        )
        job = partial(search, model)
        if not run_interruptibly(job, lambda: settings.seconds_left, model.interruptSolve):
            return so_far[0]

        status = model.getStatus()
        if status == "infeasible":
            return Outcome("infeasible")
        if status in ("unbounded", "inforunbd"):
            return Outcome("unbounded")
        solved = status in ("optimal", "gaplimit")
        return Outcome(
            "solved" if solved else "stopped",
            _best_solution(model, variables),
            _finite_or(model, model.getDualbound(), -math.inf),
            at_limit=not solved and status != "unknown",
        )


def search(model: pyscipopt.Model) -> bool:
    """Run SCIP without holding the GIL, and return False if its LP solver failed.

    The solutions and the bound that SCIP had found before such a failure remain valid.
    """
    try:
        model.optimizeNogil()
    except Exception as error:  # PySCIPOpt raises a plain Exception for an LP failure.
        if "error in LP solver" not in str(error):
            raise
        return False
    return True


def load(program: Program, model: pyscipopt.Model) -> list[Any]:
    """Put `program` into `model`, and return a variable for each column."""
    rows = program.rows
    if max(np.abs(program.cost).max(), np.abs(rows.matrix.data).max(initial=0)) >= 1e19:
        raise OutOfRangeError("SCIP refuses the model: it has a coefficient of 1e19 or more")
    variables = [
        model.addVar(vtype="I" if is_integer else "C", lb=_finite(low), ub=_finite(high), obj=cost)
        for is_integer, low, high, cost in zip(
            program.integer, program.lower, program.upper, program.cost, strict=True
        )
    ]
    model.addObjoffset(program.offset)
    terms = [Term(variable) for variable in variables]
    for row, low, high in zip(
        _row_expressions(rows.matrix, terms), rows.floor, rows.limit, strict=True
    ):
        if high < math.inf:
            model.addCons(ExprCons(row, lhs=_finite(low), rhs=high))

    def as_variables(values: Affine) -> list[Any]:
        """A new variable equal to each entry of `values`, so that SCIP recognises the cones."""
        auxiliaries = [model.addVar(lb=None) for _ in values.offset]
        sums = _row_expressions(values.matrix, terms)
        for auxiliary, row, offset in zip(auxiliaries, sums, values.offset, strict=True):
            model.addCons(auxiliary - row == offset)
        return auxiliaries

    for root in as_variables(program.squares()):
        model.addCons(root * root <= model.addVar(obj=1.0))
    slack = as_variables(program.cones.slack)
    for head, end in pairwise([*program.cones.second_order_heads, len(slack)]):
        model.chgVarLb(slack[head], 0.0)
        squares = pyscipopt.quicksum(entry * entry for entry in slack[head + 1 : end])
        model.addCons(pyscipopt.sqrt(squares) <= slack[head])
    for pair in program.sos1.T:
        model.addConsSOS1([variables[column] for column in pair])
    for left, right, product in program.products.T:
        model.addCons(variables[left] * variables[right] == variables[product])
    return variables


def _on_progress(
    settings: Settings,
    variables: list[Any],
    so_far: list[Outcome],
    model: pyscipopt.Model,
    event: Any,
) -> None:
    """Show progress, and save the incumbent and bound in `so_far` in case SCIP will not stop."""
    is_new = event.getType() == pyscipopt.SCIP_EVENTTYPE.BESTSOLFOUND
    bound = _finite_or(model, model.getDualbound(), -math.inf)
    so_far[0] = Outcome(
        "stopped", _best_solution(model, variables) if is_new else so_far[0].x, bound
    )
    settings.show(_finite_or(model, model.getPrimalbound(), math.inf), bound)


def _best_solution(model: pyscipopt.Model, variables: list[Any]) -> Array | None:
    if not model.getNSols():
        return None
    best = model.getBestSol()
    return np.array([best[variable] for variable in variables])


def _finite_or(model: pyscipopt.Model, value: float, otherwise: float) -> float:
    """`value`, or `otherwise` if SCIP regards the value as infinite."""
    return otherwise if model.isInfinity(abs(value)) else value


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None


def _row_expressions(matrix: sp.csr_array, terms: list[Term]) -> Iterator[Expr]:
    """Each row of `matrix` as a linear expression in `terms`, which has an item for each column."""
    columns, values = [terms[column] for column in matrix.indices], matrix.data.tolist()
    for start, end in pairwise(matrix.indptr):
        yield Expr(dict(zip(columns[start:end], values[start:end], strict=True)))

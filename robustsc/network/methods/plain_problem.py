"""The extensive form as a plain cvxpy problem in the user's units, for `Network.problem`."""

from dataclasses import replace
from typing import Any

import cvxpy as cp

from robustsc._views import anchored, require_resolvable
from robustsc.demand import Tangents
from robustsc.network.data.graph.structure import Structure
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.formulation.view import ModelView
from robustsc.network.methods import interface, realised_risk, selection
from robustsc.network.methods.extensive_form import ExtensiveForm
from robustsc.network.methods.memory import require_memory
from robustsc.network.require import Custom
from robustsc.network.result.accounts import Accounts
from robustsc.network.result.solution import objective_of
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import DEFAULT_GAP, LEAST_SIZE, PROHIBITIVE
from robustsc.solvers.cvxpy_bridge.expressions import CounterpartAtom
from robustsc.solvers.cvxpy_bridge.plain_problem import plain_problem


class _AnyConstraint(Custom):
    """A stand-in for the constraints that the user may add to the cvxpy problem later.

    They could force the use of routes and capacity that do not pay, so this requirement keeps those
    from being pruned from the model.
    """

    def restrict(self, structure: Structure) -> Structure:
        # `headroom` multiplies the upper bounds on what may be bought or held, and so the big-Ms.
        # It is smaller than that of `Custom` because nothing verifies cvxpy's answer. With more, a
        # solver's integrality tolerance would let a closed site make over 0.01% of demand.
        return replace(structure, headroom=100)


def plain_form(problem: DesignProblem, tangents: int) -> tuple[cp.Problem, ModelView]:
    """The extensive form as a plain cvxpy problem, and a view of its variables."""
    require_resolvable(problem.network.money_unit)
    options = interface.SolveOptions(Settings(), method="extensive")
    problem = replace(problem, require=(*problem.require, _AnyConstraint(lambda model: [])))
    require_memory(problem, "extensive", "a plain cvxpy problem")
    stated = asked = selection.with_derived_inputs(problem, options)
    if asked.is_realised:
        stated = realised_risk.stated(asked, options.settings, selection.solving_with(options))
    # The polyhedral approximation of a square is accurate only for values near one, so a model with
    # squares stays in its scaled units.
    has_squares = asked.risk.in_units(2) is not asked.risk or asked.network.ambiguous is not None
    network = replace(stated.network, has_plain_units=not has_squares)
    # Tangents approximate each market's expected unsold goods. Their error falls with the square of
    # their number, and is multiplied by the shortage cost. Their number therefore grows with the
    # square root of that cost.
    shortage_cost_ratio = PROHIBITIVE * min(network.steepness.max(), 1)
    lines = Tangents(round(tangents * max(shortage_cost_ratio / 5, 1) ** 0.5))
    form = ExtensiveForm(replace(stated, network=network, linearization=lines))
    model = plain_problem(form.model)
    value, money = model.objective.expr, form.problem.structure.money_unit
    if money != 1:
        value = money * value
    if asked.utility is not None:
        value = _checked(value, form, asked)
    objective = cp.Maximize(value) if network.sign > 0 else cp.Minimize(-value)
    return anchored(cp.Problem(objective, model.constraints), ModelView(form.operations))


def _checked(bound: cp.Expression, form: ExtensiveForm, problem: DesignProblem) -> cp.Expression:
    """`bound`, wrapped so that `.value` is the plan's exact value, or raises if the two differ.

    A measure of realised profit is bounded by cuts, which are tight only near the optimum for which
    they were made. A constraint that is added later can move the optimum away from them.
    """

    def exact(promised: Any) -> float:
        accounts = Accounts.of(form.first.plan(form.operations.flow.value))
        value = objective_of(problem, accounts)[0]
        size = max(abs(value), LEAST_SIZE * problem.structure.money_unit)
        if promised - value > 5 * DEFAULT_GAP * size:
            raise ValueError(
                f"the cuts for {problem.risk} over uncertain demand were made for this problem's "
                "own optimum, and do not prove that of the changed one. Give your constraints as "
                "require=[robustsc.require.Custom(...)], or take each scenario at its expectation "
                'over demand with risk_over="disruptions"'
            )
        return value

    return CounterpartAtom(bound, concave=True, inputs=[bound], exact=exact, label="checked")

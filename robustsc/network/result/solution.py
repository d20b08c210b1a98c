"""From what a method returns to a certified design."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field, is_dataclass, replace
from dataclasses import fields as fields_of
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.ambiguity.probabilities import KNOWN
from robustsc.demand import Chords
from robustsc.network.data.plan import Plan
from robustsc.network.data.tables import NetworkTables
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.result.accounts import Accounts, Outcomes
from robustsc.network.result.design import PLANNED, Design
from robustsc.network.result.design_tables import design_fields
from robustsc.network.result.realised_risk import measured
from robustsc.solvers.core.certificate import Certificate, certify


@dataclass(frozen=True)
class Solution:
    """What a method returns. The certificate is for maximising profit, in the `money_unit`.

    `measured` is the plan's value under the measure, with the worst-case probabilities. A method
    that has already computed these passes them on, so that they are not computed twice.
    """

    certificate: Certificate
    plan: Plan | None = None
    history: pd.DataFrame = field(default_factory=pd.DataFrame)
    measured: tuple[float, Array] | None = None

    @cached_property
    def accounts(self) -> Accounts | None:
        return None if self.plan is None else Accounts.of(self.plan)


def objective_of(
    problem: DesignProblem, accounts: Accounts, known: tuple[float, Array] | None = None
) -> tuple[float, Array, Array]:
    """The exact objective, the profits that it counts, and the worst-case probabilities."""
    nominal, counted = accounts.structure.scenarios.probability, accounts.profit
    if problem.is_realised:
        value, worst = known or measured(problem, Outcomes.of(accounts, problem.network))
    else:
        counted = problem.risk.counted(counted, nominal, problem.ambiguity)
        value, worst = problem.risk.assess(counted, nominal, problem.ambiguity)
    return value - sum(each.penalty(accounts) for each in problem.require), counted, worst


def design_of(
    network: NetworkTables,
    problem: DesignProblem,
    found: Solution,
    gap: float,
    started: float,
    **more: Any,
) -> Design:
    """The `Design` for a solution, certified by the plan's exact value and the method's bound."""
    raw, sign, money = found.certificate, problem.structure.sign, problem.structure.money_unit
    bound = _true_bound(problem, raw)
    bound = None if bound is None else sign * bound
    settings = {
        **settings_of_measure(problem),
        "require": ", ".join(map(repr, problem.require)) or None,
        "linearization": repr(problem.linearization),
        "target_gap": gap,
        **more,
    }
    if problem.network.ambiguous is not None:
        settings["demand"] = repr(problem.network.ambiguous.within)
    if (
        planning_settings := settings_of_measure(problem.as_planned(), _full_repr)
    ).items() - settings.items():
        settings |= {PLANNED + name: each for name, each in planning_settings.items()}
    if problem.given:
        settings["given"] = True
    sense = "profit" if sign > 0 else "cost"
    if found.accounts is None:
        certificate = replace(raw, bound=bound, seconds=time.perf_counter() - started)
        return Design(network, certificate, settings, sense)
    value, counted, worst = objective_of(problem, found.accounts, found.measured)
    nominal = problem.structure.scenarios.probability
    fields = design_fields(problem, found.accounts, counted, worst)
    certificate = certify(
        sign * value + 0.0,
        bound,
        maximize=sign > 0,
        target=gap,
        seconds=time.perf_counter() - started,
        method=raw.method,
        solver=raw.solver,
        unit=problem.risk.value_unit(money, counted, nominal, problem.ambiguity),
    )
    history = found.history.copy()
    if len(history):
        history[["objective", "bound"]] *= sign * money
    return Design(network, certificate, settings, sense, history=history, **fields)


def settings_of_measure(
    problem: DesignProblem, text: Callable[[Any], str] = repr
) -> dict[str, Any]:
    """The problem's measure, as a design's `settings` record it."""
    ambiguity = None if problem.ambiguity is KNOWN else text(problem.ambiguity)
    settings = {"risk": text(problem.risk), "ambiguity": ambiguity}
    if not problem.risk.is_linear and problem.network.markets.is_uncertain.any():
        settings["risk_over"] = "all" if problem.is_realised else "disruptions"
    return settings


def _full_repr(described: Any) -> str:
    """A `repr` from which the object can be rebuilt, with NumPy values written as literals."""
    if not is_dataclass(described) or not re.search(r"np\.|array", text := repr(described)):
        return repr(described)
    values = {each.name: getattr(described, each.name) for each in fields_of(described)}
    shown = [f"{k}={np.asarray(v).tolist()!r}" for k, v in values.items() if v is not None]
    return f"{text.partition('(')[0]}({', '.join(shown)})"


def _true_bound(problem: DesignProblem, raw: Certificate) -> float | None:
    """The method's bound on profit in the user's money, valid for the true model, or None.

    Chords, which approximate expected unsold goods from above, understate profit, so a bound on a
    model with chords is raised by their greatest error. That correction is not valid if a
    requirement constrains profit or the measure is not translation equivariant, and there is then
    no bound.
    """
    structure, markets = problem.structure, problem.structure.markets
    if raw.bound is None:
        return None
    if not isinstance(problem.linearization, Chords) or not structure.is_curved.any():
        return raw.bound * structure.money_unit
    if problem.needs.exact_profit or not problem.risk.is_translation_equivariant:
        return None
    loss = (markets.unit_value - markets.salvage) * structure.is_curved
    return raw.bound * structure.money_unit + problem.linearization.error * loss.sum(axis=1).max()

"""The first stage in cvxpy: the decisions, and the capacity that they give each resource."""

from typing import Any

import cvxpy as cp
import numpy as np

from robustsc._arrays import typical
from robustsc._checks import Array
from robustsc._views import counted_in
from robustsc.network.data.graph.arcs import weighted
from robustsc.network.data.graph.general_form import Choice, Decision, Form, Linear, Resources
from robustsc.network.data.graph.structure import Structure
from robustsc.solvers.cvxpy_bridge.expressions import as_expression

# The items of cost that count as spending, which a budget limits.
SPENDING = ("fixed_cost", "capacity_cost")


class HardLimits:
    """The user's limits as hard constraints.

    The diagnosis of infeasibility uses a subclass that adds a slack variable to each.
    """

    is_rigid = True

    def room(self, kind: str, names: Any, limits: Any, unit: float, rises: bool = True) -> Any:
        """The slack by which each of `limits` is loosened, in multiples of `unit`: here, none.

        `kind` and `names` label the limits. `rises` is False for lower limits.
        """
        return 0.0


class Decisions:
    """The decisions as cvxpy variables, in the structure's units of quantity and money.

    Attributes
    ----------
    variables
        The variable of each kind of decision. A kind whose upper bounds are all zero has none,
        except `open`.
    open, size, bought, stock
        The entries of `variables` for sites, sizes, capacity and stock, or None where there is
        none. `open` and `bought` have an entry for each site.
    spending, running_cost
        Fixed costs with the cost of capacity, and the rest of what the decisions cost.
    capacities
        A tuple for each family of resources: its capacity before any disruption, the capacity that
        fortification protects (or None), and the unit in which both are counted.
    """

    def __init__(self, structure: Structure, form: Form, limits: HardLimits) -> None:
        self.structure, self.form, self.limits = structure, form, limits
        present = [each for each in form.decisions if each.upper.any() or each.kind == "open"]
        self.variables = {each.kind: self._variable(each) for each in present}
        self.open = self.variables["open"]
        self.size, self.bought, self.stock = map(self.variables.get, ("size", "capacity", "stock"))
        self.units = {each.kind: self._unit(each) for each in present}
        self.constraints: list[cp.Constraint] = []
        self.spending: Any = 0.0
        self.running_cost: Any = 0.0
        for each in present:
            self._add(each)
        self.capacities = [self._capacity(each) for each in form.resources]

    def value_of(self, linear: Linear, unit: float = 1.0) -> cp.Expression:
        """`linear` at these decisions, in multiples of `unit`."""
        terms = {
            kind: matrix * (self.units[kind] / unit)
            for kind, matrix in linear.terms.items()
            if kind in self.variables and matrix.count_nonzero()
        }
        if linear.constant is None and terms:
            return Linear(terms).at(self.variables)
        constant = np.zeros(len(linear)) if linear.constant is None else linear.constant / unit
        return as_expression(Linear(terms, constant).at(self.variables))

    def choice(self) -> Choice:
        """The variables' values in the user's units, with binaries rounded and noise set to 0."""
        choice = {}
        for each in self.form.decisions:
            solved = getattr(self.variables.get(each.kind), "value", None)
            value = 0 * each.lower if solved is None else np.where(solved > 1e-8, solved, 0)
            choice[each.kind] = value.round() if each.is_binary else value * self._unit(each)
        return choice

    def _unit(self, decision: Decision) -> float:
        return 1.0 if decision.is_binary else self.structure.quantity_unit

    def _variable(self, decision: Decision) -> cp.Variable:
        bounds = [decision.lower / self._unit(decision), decision.upper / self._unit(decision)]
        is_discrete = decision.is_binary and bool(decision.is_free.any())
        name = counted_in(decision.kind, self._unit(decision))
        return cp.Variable(len(decision.lower), name, boolean=is_discrete, bounds=bounds)

    def _add(self, decision: Decision) -> None:
        unit = self._unit(decision)
        self.constraints += [self.value_of(rule, unit) == 0 for rule in decision.zero if len(rule)]
        self.constraints += [
            self.value_of(rule, unit) >= 0 for rule in decision.nonnegative if len(rule)
        ]
        for count, most in decision.limited:
            if len(count):
                room = self.limits.room(most.kind, most.names, most.values, 1)
                self.constraints.append(self.value_of(count) <= most.values + room)
        for item, cost in decision.costs.items():
            paid = cost * unit / self.structure.money_unit @ self.variables[decision.kind]
            if item in SPENDING:
                self.spending += paid
            else:
                self.running_cost += paid

    def _capacity(self, resources: Resources) -> tuple[cp.Expression, Any, float]:
        """The capacity of `resources`, what fortification protects (or None), and their unit.

        In the diagnosis of infeasibility, both include the slack that loosens the stated limits.
        """
        unit = self.structure.quantity_unit * typical(np.abs(resources.use.data))
        capacity = self.value_of(resources.capacity, unit)
        spared = None if resources.spared is None else self.value_of(resources.spared, unit)
        if (stated := resources.limits) and not self.limits.is_rigid:
            rises = not resources.is_floor
            room = self.limits.room(stated.kind, stated.names, stated.values, unit, rises)
            capacity += room
            if resources.spared is not None:
                ample = self.structure.most_use(resources.use)
                sites = weighted(resources.spared.terms["fortified"].sign(), ample)
                spared += cp.minimum(room, self.value_of(Linear({"fortified": sites}), unit))
        # Some decisions reduce a capacity, as emergency stock does at its hub. Keeping the capacity
        # nonnegative in the first stage spares a decomposition from learning that by feasibility
        # cuts.
        if not resources.is_floor and (reduced := self._can_be_reduced(resources)).any():
            self.constraints.append(capacity[reduced] >= 0)
        return capacity, spared, unit

    def _can_be_reduced(self, resources: Resources) -> Array:
        """For each row, whether some decision has a negative coefficient in its capacity."""
        terms = resources.capacity.terms
        negative = [(terms[kind] < 0).sum(axis=1) for kind in terms if kind in self.variables]
        return sum(negative, np.zeros(len(resources))) > 0

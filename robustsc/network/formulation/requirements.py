"""What a requirement adds to a model, and what it needs of a method.

Whether a requirement treats each scenario on its own, as the methods that decompose assume.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from robustsc._checks import Array
from robustsc.demand import Tangents
from robustsc.network.data.graph.structure import Structure
from robustsc.network.data.plan import Plan
from robustsc.network.formulation.conditions import Conditions
from robustsc.network.formulation.decisions import Decisions
from robustsc.network.formulation.operations import Operations
from robustsc.solvers.cvxpy_bridge.compiler import Compiled


@dataclass(frozen=True)
class Terms:
    """What a requirement adds to the model.

    Attributes
    ----------
    constraints
        On the decisions, and on `variables`, which are decided with them.
    on_operations
        Gives the constraints on the flows of some scenarios, each on its own. Pass data that differ
        by scenario through `operations.conditions.data`.
    penalty
        Taken from the objective, in the structure's unit of money.
    kind_of_scenario
        Scenarios that differ in this do not get the same constraints.
    """

    constraints: Sequence[cp.Constraint] = ()
    on_operations: Callable[[Operations], list[cp.Constraint]] = lambda operations: []
    variables: Sequence[cp.Variable] = ()
    penalty: Any = 0.0
    kind_of_scenario: Any = 0


@dataclass(frozen=True)
class Needs:
    """What a requirement needs of a method. The defaults are safe; `only` starts from nothing.

    Attributes
    ----------
    unprofitable_deliveries
        It may force them, so routes that cannot pay are kept, and markets take up to peak demand.
    exact_profit
        It may constrain profit, so chords give no bound.
    probing
        Its constraints are tried on two scenarios, to see if it needs the last two of these.
    whole_paths
        Each flow must run from a source to a market.
    slow_benders
        It adds many variables to the first stage, so `auto` does not choose Benders.
    branching
        It has binaries that make Benders' tree grow fast with the continuous decisions.
    listed_scenarios
        It tells scenarios apart, so it does not go with `optimize_worst_case`.
    extensive_form
        It names scenarios, or one constraint holds several, which rules Benders out.
    """

    unprofitable_deliveries: bool = True
    exact_profit: bool = True
    probing: bool = True
    whole_paths: bool = False
    slow_benders: bool = False
    branching: bool = False
    listed_scenarios: bool = False
    extensive_form: bool = False

    @classmethod
    def only(cls, **needs: bool) -> "Needs":
        """These and no others."""
        return cls(**(dict.fromkeys(vars(cls()), False) | needs))

    def __or__(self, other: "Needs") -> "Needs":
        return Needs(**{name: own or vars(other)[name] for name, own in vars(self).items()})


class Requirement(ABC):
    """A side condition, for the list `require` of `Network.optimize`. A new one writes `terms`."""

    @abstractmethod
    def terms(self, decisions: Decisions) -> Terms:
        """Its constraints. A limit to which `decisions.limits.room` is added can be diagnosed."""

    @property
    def needs(self) -> Needs:
        """What it needs of a method."""
        return Needs()

    def alone(self) -> "Requirement | None":
        """What is left of this where a scenario is on its own, with none to compare it to."""
        return self

    def restrict(self, structure: Structure) -> Structure:
        """The network without the arcs that this bars."""
        return structure

    def given_optima(self, optima: Callable[[], Mapping[str, float]]) -> "Requirement":
        """This with what it must know of each scenario's best value, which `optima` works out."""
        return self

    def penalty(self, plan: Plan) -> float:
        """The exact value of `Terms.penalty`, in money."""
        return 0.0


class _Watched(Conditions):
    has_given_data = False
    histories = None

    def data(self, values: Array) -> Any:
        self.has_given_data = True
        return super().data(values)

    def by_pattern(self, values: Array) -> Any:
        return values[self.patterns]


def probe(decisions: Decisions, requirements: Sequence[Requirement]) -> Needs:
    """They get another number of rows than there are scenarios, so data for all do not fit."""
    count = len(decisions.structure.scenarios)
    conditions = _Watched(decisions.structure, np.arange(3 if count == 2 else 2) % count)
    operations = Operations(decisions, conditions, Tangents(2))
    terms = [each.terms(decisions) for each in requirements]
    shared = [*decisions.variables.values(), *(v for each in terms for v in each.variables)]
    conditions.has_given_data = False
    try:
        rows = [row for each in terms for row in each.on_operations(operations)]
        is_joined = bool(rows) and _joins_rows(operations.levels, rows, shared)
    except (ValueError, IndexError, KeyError):
        # If the requirement itself is at fault, the extensive form meets the same error.
        is_joined = True
    is_listed = is_joined or conditions.has_given_data
    return Needs.only(listed_scenarios=is_listed, extensive_form=is_joined)


def _joins_rows(flow: cp.Variable, rows: list[cp.Constraint], shared: list[cp.Variable]) -> bool:
    """Whether a chain of constraints leads from one row of `flow` to another, past `shared`."""
    mentioned = sum(cp.sum(each) for each in (flow, *shared))
    compiled = Compiled(cp.Problem(cp.Minimize(mentioned), rows))
    program, own = compiled.program, np.ones(compiled.program.size)
    for variable in shared:
        own[compiled.columns(variable)] = 0
    heads = np.arange(len(program.cones.slack))
    sizes = [*program.cones.second_order, len(heads) - sum(program.cones.second_order)]
    cones = sp.csr_array(
        (1.0 + 0 * heads, (np.repeat(np.arange(len(sizes)), sizes), heads)),
        (len(sizes), len(heads)),
    )
    uses = sp.vstack([abs(program.rows.matrix), cones @ abs(program.cones.slack.matrix)])
    uses = sp.csr_array(uses @ sp.diags_array(own))
    uses.eliminate_zeros()
    graph = sp.block_array([[None, uses.T], [uses, None]])
    part = connected_components(graph, directed=False)[1][compiled.columns(flow)]
    return bool(np.intersect1d(part[0], part[1:]).size)

"""The interface of a requirement: what it adds to a model, and what it needs of a method.

`probe` tests whether requirements treat each scenario on its own, as decomposition assumes.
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
from robustsc.network.formulation.decisions import Decisions
from robustsc.network.formulation.operations import Operations
from robustsc.network.formulation.scenario_conditions import Conditions
from robustsc.solvers.cvxpy_bridge.compiler import Compiled


@dataclass(frozen=True)
class Terms:
    """What a requirement adds to the model.

    Attributes
    ----------
    constraints
        First-stage constraints, on the decisions and on `variables`.
    on_operations
        A function that gives the constraints on the flows of some scenarios, each on its own. Pass
        data that differ by scenario through `operations.conditions.data`.
    variables
        The requirement's own first-stage variables, which are decided with the design.
    penalty
        An amount that is taken from the objective, in the structure's unit of money.
    kind_of_scenario
        A label for each scenario, or one for all. Scenarios with different labels do not get the
        same constraints, and so cannot share a parametrised subproblem.
    """

    constraints: Sequence[cp.Constraint] = ()
    on_operations: Callable[[Operations], list[cp.Constraint]] = lambda operations: []
    variables: Sequence[cp.Variable] = ()
    penalty: Any = 0.0
    kind_of_scenario: Any = 0


@dataclass(frozen=True)
class Needs:
    """What a requirement needs of a solution method.

    The defaults are cautious, for a requirement that declares nothing. `Needs.only` sets just the
    needs that it is given.

    Attributes
    ----------
    unprofitable_deliveries
        The requirement may force deliveries that lose money, so routes that cannot pay are kept,
        and markets take up to peak demand.
    exact_profit
        The requirement may constrain profit, so a linearisation by chords gives no bound.
    probing
        The requirement's constraints are tried on a small model by `probe`, to see if they tell
        scenarios apart or couple them.
    whole_paths
        Each flow must run from a source to a market.
    slow_benders
        The requirement adds many variables to the first stage, so `auto` does not choose Benders.
    branching
        The requirement has binaries that make Benders' search tree grow fast with the number of
        continuous decisions.
    listed_scenarios
        The requirement tells scenarios apart, so it does not go with `optimize_worst_case`.
    extensive_form
        The requirement names scenarios, or one constraint couples several, which rules out Benders.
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
        """The given needs, with all others False."""
        return cls(**(dict.fromkeys(vars(cls()), False) | needs))

    def __or__(self, other: "Needs") -> "Needs":
        return Needs(
            **{name: is_needed or vars(other)[name] for name, is_needed in vars(self).items()}
        )


class Requirement(ABC):
    """A side condition, for the list `require` of `Network.optimize`.

    A subclass must implement `terms`.
    """

    @abstractmethod
    def terms(self, decisions: Decisions) -> Terms:
        """The constraints, variables and penalty that the requirement adds to the model.

        Add `decisions.limits.room` to a limit to let the diagnosis of infeasibility loosen it.
        """

    @property
    def needs(self) -> Needs:
        """What the requirement needs of a method."""
        return Needs()

    def alone(self) -> "Requirement | None":
        """The requirement for a scenario that is solved alone, or None if it does not apply."""
        return self

    def restrict(self, structure: Structure) -> Structure:
        """The network without the arcs that the requirement forbids."""
        return structure

    def given_optima(self, optima: Callable[[], Mapping[str, float]]) -> "Requirement":
        """The requirement, completed with each scenario's optimal value if it depends on those.

        Calling `optima` computes the values, by scenario name.
        """
        return self

    def penalty(self, plan: Plan) -> float:
        """The exact value of `Terms.penalty`, in money."""
        return 0.0


class _RecordingConditions(Conditions):
    """Conditions that record whether a requirement passes data that differ by scenario."""

    has_given_data = False
    histories = None

    def data(self, values: Array) -> Any:
        self.has_given_data = True
        return super().data(values)

    def by_pattern(self, values: Array) -> Any:
        return values[self.patterns]


def probe(decisions: Decisions, requirements: Sequence[Requirement]) -> Needs:
    """Whether `requirements` need listed scenarios or the extensive form, found by a trial.

    Their constraints are built for two rows, or three if the network has two scenarios. The number
    of rows thus differs from that of the scenarios, so a requirement that uses an array over all
    the scenarios fails with an error, which reveals it.
    """
    count = len(decisions.structure.scenarios)
    conditions = _RecordingConditions(
        decisions.structure, np.arange(3 if count == 2 else 2) % count
    )
    operations = Operations(decisions, conditions, Tangents(2))
    terms = [each.terms(decisions) for each in requirements]
    shared = [*decisions.variables.values(), *(v for each in terms for v in each.variables)]
    conditions.has_given_data = False
    try:
        rows = [row for each in terms for row in each.on_operations(operations)]
        couples_scenarios = bool(rows) and _joins_rows(operations.levels, rows, shared)
    except (ValueError, IndexError, KeyError):
        # If the requirement itself is at fault, the extensive form meets the same error.
        couples_scenarios = True
    is_listed = couples_scenarios or conditions.has_given_data
    return Needs.only(listed_scenarios=is_listed, extensive_form=couples_scenarios)


def _joins_rows(flow: cp.Variable, rows: list[cp.Constraint], shared: list[cp.Variable]) -> bool:
    """Whether a chain of constraints links the first scenario's row of `flow` to another row.

    The first-stage variables `shared` do not count as links, since all scenarios may use them.
    """
    mentioned = sum(cp.sum(each) for each in (flow, *shared))
    compiled = Compiled(cp.Problem(cp.Minimize(mentioned), rows))
    program, is_second_stage = compiled.program, np.ones(compiled.program.size)
    for variable in shared:
        is_second_stage[compiled.columns(variable)] = 0
    heads = np.arange(len(program.cones.slack))
    sizes = [*program.cones.second_order, len(heads) - sum(program.cones.second_order)]
    cones = sp.csr_array(
        (1.0 + 0 * heads, (np.repeat(np.arange(len(sizes)), sizes), heads)),
        (len(sizes), len(heads)),
    )
    uses = sp.vstack([abs(program.rows.matrix), cones @ abs(program.cones.slack.matrix)])
    uses = sp.csr_array(uses @ sp.diags_array(is_second_stage))
    uses.eliminate_zeros()
    graph = sp.block_array([[None, uses.T], [uses, None]])
    component = connected_components(graph, directed=False)[1][compiled.columns(flow)]
    return bool(np.intersect1d(component[0], component[1:]).size)

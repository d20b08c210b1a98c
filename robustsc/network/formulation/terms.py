"""What a requirement adds to a model, and what it needs of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from robustsc.network.data.plan import Plan
from robustsc.network.data.structure import Structure
from robustsc.network.formulation.decisions import Decisions
from robustsc.network.formulation.operations import Operations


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

"""What a requirement adds to a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import cvxpy as cp

from robustsc.network.result.accounts import Accounts
from robustsc.network.formulation.decisions import Decisions
from robustsc.network.formulation.operations import Operations
from robustsc.network.data.structure import Structure


@dataclass(frozen=True)
class Terms:
    """
    Attributes
    ----------
    constraints
        On the decisions, and on `variables`, which are decided with them.
    on_operations
        The constraints on the flows of some scenarios.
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


class Requirement(ABC):
    """A side condition, for the list `require` of `Network.optimize`."""

    _needs_paths: ClassVar[bool] = False
    _forces_deliveries: ClassVar[bool] = False

    def _alone(self) -> "Requirement | None":
        """What is left of this where a scenario is on its own, with none to compare it to."""
        return self

    def _restrict(self, structure: Structure) -> Structure:
        return structure

    @abstractmethod
    def _terms(self, decisions: Decisions) -> Terms: ...

    def _penalty(self, accounts: Accounts) -> float:
        """The exact value of `Terms.penalty`, in money."""
        return 0.0

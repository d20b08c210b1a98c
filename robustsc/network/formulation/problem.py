"""A question put to a network, and its first stage, which every method shares."""

from dataclasses import dataclass, field
from functools import cached_property

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.ambiguity import Ambiguity
from robustsc.demand import Chords, Tangents
from robustsc.network.result.accounts import Accounts
from robustsc.network.formulation.decisions import Choice, Decisions, Rigid
from robustsc.network.formulation.operations import Conditions, Operations
from robustsc.network.data.structure import Structure
from robustsc.network.formulation.terms import Requirement
from robustsc.risk import RiskMeasure
from robustsc.solvers import Certificate

FIRST_TANGENTS = Tangents(10)


@dataclass(frozen=True)
class Question:
    network: Structure
    risk: RiskMeasure
    ambiguity: Ambiguity
    require: tuple[Requirement, ...]
    given: Choice
    linearization: Tangents | Chords = FIRST_TANGENTS

    @cached_property
    def structure(self) -> Structure:
        """The network, with the arcs that this question needs."""
        structure = self.network.usable(
            generous=any(each._forces_deliveries for each in self.require),
            whole_paths=any(each._needs_paths for each in self.require),
        )
        for each in self.require:
            structure = each._restrict(structure)
        return structure.with_some_arc()


@dataclass(frozen=True)
class Answer:
    """What a method returns. The certificate is in units of money and maximises profit."""

    certificate: Certificate
    accounts: Accounts | None = None
    history: pd.DataFrame = field(default_factory=pd.DataFrame)


class Formulation:
    def __init__(self, question: Question, limits: Rigid | None = None) -> None:
        self.question, self.structure = question, question.structure
        self.decisions = decisions = Decisions(self.structure, question.given, limits or Rigid())
        self.terms = [requirement._terms(decisions) for requirement in question.require]
        self.constraints = [*decisions.constraints, *(c for t in self.terms for c in t.constraints)]
        self.cost = decisions.spending + sum(terms.penalty for terms in self.terms)
        own = [decisions.open, decisions.size, decisions.bought, decisions.stock]
        own += [variable for terms in self.terms for variable in terms.variables]
        self.variables = [variable for variable in own if variable is not None]

    def operations(self, conditions: Conditions) -> tuple[Operations, list[cp.Constraint]]:
        operations = Operations(self.decisions, conditions, self.question.linearization)
        required = [row for terms in self.terms for row in terms.on_operations(operations)]
        return operations, operations.constraints + required

    def accounts(self, flows: Array | sp.csr_array) -> Accounts:
        """The accounts of the variables' values and of `flows`, less a solver's rounding."""
        flows = sp.csr_array(flows)
        flows.data = np.where(flows.data > 1e-12, flows.data * self.structure.quantity_unit, 0)
        flows.eliminate_zeros()
        return Accounts(self.structure, self.decisions.choice(), flows)

"""Networks in which every activity goes straight to a market, as in facility location.

That is read from the general form. Without capacities, Benders' cuts then have a closed form. With
them, a Lagrangian search needs no linear program at its nodes.
"""

import time
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.assignment import Assignment
from robustsc.decomposition.closed_form import ClosedForm
from robustsc.decomposition.cuts import Weights
from robustsc.decomposition.knapsacks import Knapsacks
from robustsc.decomposition.lagrangian import Lagrangian
from robustsc.decomposition.neighbours import hand_on, last_plan
from robustsc.decomposition.running import (
    certificate_of,
    history_table,
    search_by_benders,
    weights_of,
)
from robustsc.decomposition.stages import FirstStage
from robustsc.network.data.form import Resources
from robustsc.network.data.structure import PROHIBITIVE, Structure
from robustsc.network.formulation.problem import DesignProblem, Formulation
from robustsc.network.formulation.terms import Terms
from robustsc.network.methods.decomposed import first_stage
from robustsc.network.result.solution import Solution
from robustsc.solvers.program import Outcome, Settings
from robustsc.solvers.repeated import StalledError

# Scenarios by points by the most lanes to a point, at a byte each.
_MOST_ENTRIES = 400_000_000
# Wider ranges of demand are left to the methods that check every magnitude.
_WIDEST_DEMAND = 1e5


@dataclass(frozen=True)
class Direct:
    formulation: Formulation
    first: FirstStage
    assignment: Assignment

    @classmethod
    def of(cls, problem: DesignProblem) -> Self | None:
        if not _is_plain(problem.structure):
            return None
        formulation = Formulation(problem)
        if any(
            t.on_operations is not Terms.on_operations or t.variables for t in formulation.terms
        ):
            return None
        first = first_stage(formulation, with_running_cost=True)
        assignment = _Reading(formulation, first).assignment()
        return None if assignment is None else cls(formulation, first, assignment)

    @property
    def suits_lagrangian(self) -> bool:
        """It takes binaries that no row ties together, under the expectation."""
        problem, program = self.formulation.problem, self.first.program
        is_free = program.lower < program.upper
        is_mean = problem.risk.is_linear and problem.ambiguity.is_point
        is_mean |= len(problem.structure.scenarios) == 1
        is_untied = not program.rows.matrix[:, is_free].count_nonzero()
        return bool(
            is_mean
            and is_untied
            and is_free.any()
            and program.integer[is_free].all()
            and program.admits(program.upper)
        )

    def by_closed_form(self, settings: Settings) -> Solution:
        problem, first = self.formulation.problem, self.first
        chances = problem.structure.scenarios.probability
        weights = weights_of(problem.risk, chances, problem.ambiguity)
        cuts = ClosedForm(
            self.assignment, first.program.size, chances if weights.is_fixed else None
        )
        if weights.is_fixed:
            weights = Weights.ones()
        found = search_by_benders(first, cuts, weights, settings)
        plan = (
            self.formulation.plan(cuts.flows(first.values()))
            if found.certificate.has_plan
            else None
        )
        return Solution(found.certificate, plan, found.history)

    def by_lagrangian(self, settings: Settings) -> Solution | None:
        """None if it finds no plan to start from, or cannot value one."""
        started, first, program = time.perf_counter(), self.first, self.first.program
        chances = self.formulation.structure.scenarios.probability
        knapsacks = Knapsacks(self.assignment, chances, np.append(program.cost, program.offset))
        search = Lagrangian(knapsacks, program.lower, program.upper, settings.scaled(first.sign))
        try:
            search.run(last_plan(program))
        except StalledError:
            return None
        if search.flows is None:
            return None
        first.set_values(search.best[:-1])
        hand_on(program, search.best[:-1])
        outcome = Outcome("solved", search.best[:-1], search.bound)
        certificate = certificate_of(
            first, outcome, search.value, settings, started, "lagrangian", "HIGHS"
        )
        history = history_table(search.history, first.sign)
        return Solution(certificate, self.formulation.plan(search.flows), history)


def _is_plain(structure: Structure) -> bool:
    """Known demand, served in one step, and numbers of an ordinary range."""
    point, most = structure.point, structure.most[structure.most > 0]
    if structure.balance.shape[1] or (point < 0).any() or not most.size:
        return False
    if structure.weighs_demand or structure.gives_way:
        return False
    if structure.scenarios.past is not None or structure.scenarios.span is not None:
        return False
    entries = len(structure.scenarios) * len(structure.markets) * np.bincount(point).max()
    dearest = PROHIBITIVE * structure.money_unit / structure.quantity_unit
    return bool(
        structure.ambiguous is None
        and not structure.is_curved.any()
        and max(structure.markets.unit_value.max(), structure.net_cost.max()) <= dearest
        and most.max() <= _WIDEST_DEMAND * most.min()
        and entries <= _MOST_ENTRIES
    )


class _Reading:
    """Each row's capacity must be a constant or one binary's. An ample one is only a gate."""

    def __init__(self, formulation: Formulation, first: FirstStage) -> None:
        self._structure, self._decisions = formulation.structure, formulation.decisions
        self._columns = {k: first.compiled.columns(v) for k, v in self._decisions.variables.items()}
        self._program, count = first.program, len(self._structure.arcs)
        self._gate, self._row, self._weight = np.full(count, -1), np.full(count, -1), np.ones(count)
        self._works = np.ones((len(self._structure.scenarios), count), dtype=bool)
        self._capacity = np.zeros((len(self._works), 0))

    def assignment(self) -> Assignment | None:
        structure, form, markets = self._structure, self._decisions.form, self._structure.markets
        column = self._columns["open"][markets.site]
        point_gate = np.where(self._program.lower[column] == 1, -1, column)
        # Without prices, a closed market's demand stands though nothing may reach it.
        if not all(map(self._take, form.resources)) or (
            (point_gate >= 0).any() and not markets.has_prices
        ):
            return None
        limited = np.column_stack([self._row, self._gate])[self._row >= 0]
        if len(np.unique(limited, axis=0)) > len(np.unique(limited[:, 0])):
            return None
        unit, money, pattern = (
            structure.quantity_unit,
            structure.money_unit,
            structure.scenarios.pattern,
        )
        cost = np.sum(list(form.costs.values()), axis=0)
        return Assignment(
            *(structure.point, self._gate, cost * unit / money, self._works),
            *(self._row, self._weight, self._capacity / unit, point_gate),
            *(markets.least[pattern] / unit, structure.most[pattern] / unit),
            markets.unit_value[pattern] * unit / money,
            (markets.shortage_cost * markets.demand.mean)[pattern] / money,
        )

    def _take(self, rows: Resources) -> bool:
        """False if they do not fit."""
        use, exposure, scenarios = rows.use.tocoo(), rows.exposure, self._structure.scenarios
        if rows.spared is not None or (use.data <= 0).any() or (found := self._sides(rows)) is None:
            return False
        amount, gate = found
        left = (
            np.ones((len(scenarios), 1))
            if exposure is None
            else exposure.available(scenarios.course)
        )
        group = np.zeros(len(rows), dtype=int) if exposure is None else exposure.group
        is_dead = (left == 0)[:, group] | (amount == 0)
        self._works &= (sp.csr_array(is_dead) @ rows.use.T).toarray() == 0
        least_left = left.min(axis=0, where=left > 0, initial=1)[group]
        binds = (amount > 0) & (amount * least_left < self._most_use(use) * (1 - 1e-12))
        arc, row = use.row[gate[use.col] >= 0], use.col[gate[use.col] >= 0]
        self._gate[arc] = np.where(self._gate[arc] < 0, gate[row], self._gate[arc])
        if (self._gate[arc] != gate[row]).any():
            return False
        arc, row, weight = (each[binds[use.col]] for each in (use.row, use.col, use.data))
        if (self._row[arc] >= 0).any() or len(np.unique(arc)) < len(arc):
            return False
        self._row[arc], self._weight[arc] = (
            self._capacity.shape[1] + np.cumsum(binds)[row] - 1,
            weight,
        )
        self._capacity = np.hstack([self._capacity, left[:, group[binds]] * amount[binds]])
        return True

    def _sides(self, rows: Resources) -> tuple[Array, Array] | None:
        """Each row's capacity, and the binary that switches it on or -1."""
        terms, constant = rows.capacity.terms, rows.capacity.constant
        amount, gate = (
            np.zeros(len(rows)) + (0 if constant is None else constant),
            np.full(len(rows), -1),
        )
        decisions = [each for each in self._decisions.form.decisions if each.kind in terms]
        for decision in decisions:
            amount += terms[decision.kind] @ np.where(decision.is_free, 0, decision.lower)
        for decision in (each for each in decisions if each.is_free.any()):
            free = sp.coo_array(terms[decision.kind] @ sp.diags_array(1.0 * decision.is_free))
            free.eliminate_zeros()
            is_shared = amount[free.row].any() or len(np.unique(free.row)) < free.nnz
            if is_shared or (free.nnz and not decision.is_binary):
                return None
            amount[free.row], gate[free.row] = free.data, self._columns[decision.kind][free.col]
        return None if (amount < 0).any() else (amount, gate)

    def _most_use(self, use: sp.coo_array) -> Array:
        most = self._structure.most.max(axis=0)
        keys, which = np.unique(
            use.col.astype(int) * len(most) + self._structure.point[use.row], return_inverse=True
        )
        rate = np.zeros(len(keys))
        np.maximum.at(rate, which, use.data)
        return np.bincount(keys // len(most), rate * most[keys % len(most)], use.shape[1])

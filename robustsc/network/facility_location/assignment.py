"""Recognises a network's recourse as the assignment problem of facility location.

In that form, every lane serves one demand point and is switched on by at most one binary.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.two_stage import FirstStage
from robustsc.network.data.graph.general_form import Resources
from robustsc.network.facility_location.paths import Paths
from robustsc.network.formulation.problem import Formulation


@dataclass(frozen=True)
class Assignment:
    """A recourse that assigns demand points to lanes, with flow x on each lane.

    In each scenario it minimises Σ cost x + Σ (charge z − value q), where q is the sum of a point's
    flows. With z the binary of a point and y that of a lane, least z ≤ q ≤ most z and x ≤ most y. A
    binary, or "gate", is given by its first-stage column, or by -1 if it is always on.

    Attributes
    ----------
    point, gate, cost
        For each lane: the point that it serves, its binary, and its cost per unit.
    works
        Whether each lane (column) is available in each scenario (row).
    row, weight
        For each lane: the capacity row that it uses, or -1, and its use per unit of flow. The lanes
        of one row have the same gate.
    capacity
        The limit of each capacity row (column) in each scenario (row).
    point_gate
        The binary of each point.
    least, most, value, charge
        For each scenario (row) and point (column): the least and the most that is delivered, the
        value of a delivered unit, and the shortage cost if nothing is delivered.
    """

    point: Array
    gate: Array
    cost: Array
    works: Array
    row: Array
    weight: Array
    capacity: Array
    point_gate: Array
    least: Array
    most: Array
    value: Array
    charge: Array

    @property
    def is_capacitated(self) -> bool:
        return bool((self.row >= 0).any())


class AssignmentReader:
    """Reads a network's formulation as an `Assignment`, if it has that form.

    Each resource row's capacity must be a constant, or a multiple of one binary. A capacity that
    can never bind gives no capacity row, and its binary only switches the lanes on.
    """

    def __init__(self, formulation: Formulation, first: FirstStage, paths: Paths) -> None:
        self._structure, self._decisions = formulation.structure, formulation.decisions
        self._columns = {k: first.compiled.columns(v) for k, v in self._decisions.variables.items()}
        self._paths, self._point, self._along = paths, paths.point, paths.activities
        # Where there are balances, the single activities are read after the lanes, because what
        # they need tells whether a detour could pay.
        if self._structure.balance.shape[1]:
            alone = sp.eye_array(len(self._structure.arcs))
            self._along = sp.vstack([self._along, alone], format="csr")
        self._program, count = first.program, self._along.shape[0]
        self._gate, self._row, self._weight = np.full(count, -1), np.full(count, -1), np.ones(count)
        self._capacity = np.zeros((len(self._structure.scenarios), 0))
        # An outage here is a set of scenarios in which some row has no capacity. `_outages` numbers
        # them by the bytes of their masks, and `_stopped` lists which lanes each stops. Scenarios
        # by lanes is a large array, which is built only once the network is known to fit.
        self._outages: dict[bytes, int] = {}
        self._stopped = [np.zeros((2, 0), dtype=int)]

    def assignment(self) -> Assignment | None:
        """The recourse as an `Assignment` in scaled units, or None if it has another form."""
        structure, form, markets = self._structure, self._decisions.form, self._structure.markets
        column = self._columns["open"][markets.site]
        # A site with another role too buys whether or not it is open.
        always_buys = structure.sites.role[markets.site] != "market"
        point_gate = np.where(always_buys | (self._program.lower[column] == 1), -1, column)
        # Without prices, a closed market keeps its demand although nothing may reach it. An
        # `Assignment` cannot express that, since a point's binary switches off its demand too.
        if not all(map(self._read_resources, form.resources)) or (
            (point_gate >= 0).any() and not markets.has_prices
        ):
            return None
        # All lanes of a capacity row must be switched on by the same binary (gate).
        lanes = slice(len(self._point))
        gate, row = self._gate[lanes], self._row[lanes]
        limited = np.column_stack([row, gate])[row >= 0]
        if len(np.unique(limited, axis=0)) > len(np.unique(limited[:, 0])):
            return None
        lane, outage = np.hstack(self._stopped)
        shape = len(self._gate), len(self._outages)
        stopped = sp.csr_array((np.ones(len(lane)), (lane, outage)), shape)
        if structure.balance.shape[1] and not self._paths.suffice(self._needs(stopped)):
            return None
        masks = np.frombuffer(b"".join(self._outages), bool).reshape(-1, len(structure.scenarios))
        works = ~(sp.csr_array(masks.T) @ (stopped[lanes] > 0).T).toarray()
        unit, money, pattern = (
            structure.quantity_unit,
            structure.money_unit,
            structure.scenarios.pattern,
        )
        cost = self._paths.activities @ np.sum(list(form.costs.values()), axis=0)
        return Assignment(
            *(self._point, gate, cost * unit / money, works),
            *(row, self._weight[lanes], self._capacity / unit, point_gate),
            *(markets.least[pattern] / unit, structure.most[pattern] / unit),
            markets.unit_value[pattern] * unit / money,
            (markets.shortage_cost * markets.demand.mean)[pattern] / money,
        )

    def _needs(self, stopped: sp.csr_array) -> Array:
        """For each activity, labels of its use of capacity, its outages and its binary, or -1."""
        alone = slice(len(self._point), None)
        row, stopped = self._row[alone], stopped[alone].sorted_indices()
        use = np.where(row < 0, -1, row * len(row) + pd.factorize(self._weight[alone])[0])
        outages, counts = np.full(len(row), -1), np.diff(stopped.indptr)
        for rank in range(counts.max()):
            has = counts > rank
            keys = (
                outages[has] * stopped.shape[1] + stopped.indices[stopped.indptr[:-1][has] + rank]
            )
            outages[has] = rank * len(row) + pd.factorize(keys)[0]
        return np.column_stack([use, outages, self._gate[alone]])

    def _number(self, masks: Array) -> Array:
        """The number of the outage in each column of `masks`, or -1 where it has no scenario."""
        known = self._outages
        numbers = [known.setdefault(m.tobytes(), len(known)) if m.any() else -1 for m in masks.T]
        return np.array(numbers, dtype=int)

    def _read_resources(self, rows: Resources) -> bool:
        """Record the binaries, outages and capacities that some resource rows put on the lanes.

        Returns False if the rows do not fit an `Assignment`, as when a lane would get two binaries
        (gates) to switch it on, or two capacities that can bind.
        """
        along, exposure, scenarios = (
            self._along @ rows.use,
            rows.exposure,
            self._structure.scenarios,
        )
        use = along.tocoo()
        if (
            rows.spared is not None
            or (rows.use.data <= 0).any()
            or (sides := self._capacities_and_gates(rows)) is None
        ):
            return False
        amount, gate = sides
        available = (
            np.ones((len(scenarios), 1))
            if exposure is None
            else exposure.available(scenarios.course)
        )
        group = np.zeros(len(rows), dtype=int) if exposure is None else exposure.group
        (always,) = self._number(np.ones((len(scenarios), 1), dtype=bool))
        outage = np.where(amount == 0, always, self._number(available == 0)[group])[use.col]
        self._stopped.append(np.array([use.row, outage])[:, outage >= 0])
        least_available = available.min(axis=0, where=available > 0, initial=1)[group]
        most_use = self._most_use(along[: len(self._point)].tocoo())
        binds = (amount > 0) & (amount * least_available < most_use * (1 - 1e-12))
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
        self._capacity = np.hstack([self._capacity, available[:, group[binds]] * amount[binds]])
        return True

    def _capacities_and_gates(self, rows: Resources) -> tuple[Array, Array] | None:
        """Each row's capacity, and the binary that switches it on or -1.

        Returns None unless each capacity is a nonnegative constant or multiple of one free binary.
        """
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
        """An upper bound on each resource row's use.

        The bound sends each point's largest demand along whichever of its lanes uses the most of
        the row per unit.
        """
        most = self._structure.most.max(axis=0)
        keys, which = np.unique(
            use.col.astype(int) * len(most) + self._point[use.row], return_inverse=True
        )
        rate = np.zeros(len(keys))
        np.maximum.at(rate, which, use.data)
        return np.bincount(keys // len(most), rate * most[keys % len(most)], use.shape[1])

"""The constraints and costs of the leader's forward and reverse flows, apart from pricing."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustsc._arrays import filled, incidence, positions, typical
from robustsc._checks import Array
from robustsc._views import counted_in
from robustsc.games.closed_loop.tables import ClosedLoopArrays
from robustsc.games.inputs import ScenarioTree
from robustsc.moments import Normal


class Logistics:
    """The leader's sites, flows and stocks as cvxpy variables, with their constraints and costs.

    Flows and stocks have a row for each node of the scenario tree, and count in multiples of
    `unit`, a typical demand. `given` fixes which candidates are open. `confidence` is the level of
    the CVaR of the capacity that existing centres lose. If `pooled`, the idle capacity of new
    centres must cover the CVaR of all that the existing ones fail to ship; otherwise each centre's
    capacity is reduced by the CVaR of its own loss.

    Attributes
    ----------
    sales
        The units delivered, by node and market, in the user's units.
    cost
        The cost of flows and stocks, by node, in the user's money.
    """

    def __init__(
        self,
        arrays: ClosedLoopArrays,
        tree: ScenarioTree,
        given: Array | None,
        confidence: float,
        pooled: bool,
    ) -> None:
        self.arrays, self.tree, self.unit = arrays, tree, typical(arrays.competition.base)
        sites, is_new = arrays.sites, arrays.is_candidate
        lower, upper = 1.0 * ~is_new, np.ones(len(sites))
        if given is not None:
            lower[is_new] = upper[is_new] = given
        self.open = cp.Variable(
            len(sites), "open", boolean=bool((lower < upper).any()), bounds=[lower, upper]
        )
        self.flow = self._amounts("flow", len(arrays.kind))
        plants, centres, material_count = (
            arrays.with_role("plant"),
            arrays.with_role("centre"),
            len(arrays.materials),
        )
        self.materials = self._amounts("materials", len(plants) * material_count)
        self.products = self._amounts("products", len(centres))
        # This matrix maps the closing stocks to each node's change in stock since its parent.
        self._change = sp.eye_array(len(tree)) - incidence(tree.parent, len(tree))
        # No site need handle more than all that could ever be sold, or the materials for that much.
        # This volume stands in for an unlimited capacity as the big-M.
        competition = arrays.competition
        saleable = competition.demand(competition.min_price, 0 * competition.base).sum()
        self._most_volume = saleable * max(arrays.materials.per_product.sum(), 1)
        # A centre loses a normally distributed share of its capacity, and `_usable` is 1 less the
        # CVaR of that share. To keep the big-M small, a very large capacity is cut down to
        # `enough`, which still leaves ample room after that loss and can cover the pooled loss of
        # other centres too.
        cvar_factor = Normal.cvar_factor(confidence)
        self._usable = (1 - filled(sites.loss_mean) - cvar_factor * filled(sites.loss_sd)).clip(
            min=0
        )
        enough = (2 + cvar_factor) * self._most_volume / np.where(self._usable > 0, self._usable, 1)
        self._capacity = np.minimum(filled(sites.capacity, self._most_volume), enough) / self.unit
        self.constraints = [
            *self._supply(),
            *self._plants(),
            *self._centres(confidence, pooled),
            *self._returns(),
        ]
        self.sales = self.unit * self._arriving("market", "delivery")
        holding = filled(sites.holding_cost)
        holding_cost = (
            self.materials @ np.repeat(holding[plants], material_count)
            + self.products @ holding[centres]
        )
        self.cost = self.unit * (self.flow @ arrays.cost + holding_cost)
        self.fixed_cost = filled(sites.fixed_cost) @ self.open

    def _amounts(self, name: str, count: int) -> cp.Variable:
        return cp.Variable((len(self.tree), count), counted_in(name, self.unit), nonneg=True)

    def _arriving(self, role: str, *kinds: str, by_material: bool = False) -> cp.Expression:
        return self._totals(self.arrays.destination, role, kinds, by_material)

    def _leaving(self, role: str, *kinds: str, by_material: bool = False) -> cp.Expression:
        return self._totals(self.arrays.origin, role, kinds, by_material)

    def _totals(
        self, end: Array, role: str, kinds: tuple[str, ...], by_material: bool
    ) -> cp.Expression:
        """The flow of some `kinds` of arc, summed at each site of `role` that is their `end`.

        The result has a row for each node and a column for each such site. With `by_material`, it
        has a column for each site and material, with the material varying fastest.
        """
        arrays, members = self.arrays, self.arrays.with_role(role)
        column, width = positions(end, members), len(arrays.materials) if by_material else 1
        is_counted = np.isin(arrays.kind, kinds) & (column >= 0)
        return self.flow @ incidence(
            np.where(is_counted, column * width + by_material * arrays.material, -1),
            len(members) * width,
        )

    def _capacity_if_open(self, sites: Array) -> cp.Expression:
        return cp.multiply(self._capacity[sites], self.open[sites])[None, :]

    def _each_material(self, role: str, amounts: Any) -> sp.csr_array:
        """The matrix that maps a unit at each site of `role` to `amounts` of its materials."""
        return sp.kron(
            sp.eye_array(len(self.arrays.with_role(role))), filled(amounts)[None, :], format="csr"
        )

    def _supply(self) -> list[cp.Constraint]:
        supplier_of_column = np.repeat(
            self.arrays.with_role("supplier"), len(self.arrays.materials)
        )
        works = self.arrays.works[self.tree.scenario, self.tree.period][:, supplier_of_column]
        return [
            self._leaving("supplier", "purchase", by_material=True)
            <= cp.multiply(works, self._capacity_if_open(supplier_of_column))
        ]

    def _plants(self) -> list[cp.Constraint]:
        arrays = self.arrays
        plants = self.arrays.with_role("plant")
        kinds = ("purchase", "reuse", "recycled")
        made = self._leaving("plant", "output")
        room = (
            np.fmin(arrays.sites.material_capacity.to_numpy(), 2 * self._most_volume)[None, plants]
            / self.unit
        )
        used = made @ self._each_material("plant", arrays.materials.per_product)
        return [
            self._change @ self.materials
            == self._arriving("plant", *kinds, by_material=True) - used,
            self._arriving("plant", *kinds) <= room,
            self.materials @ self._each_material("plant", np.ones(len(arrays.materials))).T <= room,
            made <= self._capacity[None, plants],
        ]

    def _centres(self, confidence: float, pooled: bool) -> list[cp.Constraint]:
        """The stock balances and capacity limits of the centres, allowing for lost capacity."""
        arrays, centres = self.arrays, self.arrays.with_role("centre")
        inflow, borrowed = self._arriving("centre", "output"), self._arriving("centre", "loan")
        outflow = self._leaving("centre", "delivery", "loan") - borrowed
        mean, sd = (filled(arrays.sites[column])[centres] for column in ("loss_mean", "loss_sd"))
        limit = self._capacity_if_open(centres)
        # Without pooling, the paper's cone constraint (54) takes the norm of a single number, so it
        # reduces to a linear limit: a centre ships at most its usable share of capacity.
        usable = 1 if pooled else self._usable[None, centres]
        rows = [
            self._change @ self.products == inflow - outflow,
            inflow <= limit,
            self.products <= limit,
            outflow <= cp.multiply(usable, limit),
            borrowed <= self._leaving("centre", "delivery"),
        ]
        if pooled and (existing := np.flatnonzero(~arrays.is_candidate[centres])).size:
            # The idle capacity of new centres must cover the CVaR of all that the existing centres
            # fail to ship.
            correlation = arrays.loss_correlation + (1 - arrays.loss_correlation) * np.eye(
                len(existing)
            )
            lost = Normal(mean[existing], correlation * np.outer(sd[existing], sd[existing])).cvar(
                outflow[:, existing], confidence
            )
            rows.append(lost <= (limit - outflow) @ (1.0 * arrays.is_candidate[centres]))
        return rows

    def _returns(self) -> list[cp.Constraint]:
        """The reverse flows: returns go to inspection, which reuses, recycles or dumps them."""
        arrays, materials, inspection = (
            self.arrays,
            self.arrays.materials,
            self.arrays.with_role("inspection"),
        )
        rows = [
            self._leaving("market", "return")
            == arrays.return_fraction * self._arriving("market", "delivery")
        ]
        if len(inspection):
            intake = self._arriving("inspection", "return")
            wasted = max(1 - materials.reuse_fraction.sum() - materials.recycle_fraction.sum(), 0)
            rows += [
                intake <= self._capacity_if_open(inspection),
                self._leaving("inspection", "waste") == round(wasted, 12) * intake,
            ]
            rows += [
                self._leaving("inspection", kind, by_material=True)
                == intake @ self._each_material("inspection", share)
                for kind, share in (
                    ("reuse", materials.reuse_fraction),
                    ("recycling", materials.recycle_fraction),
                )
            ]
        if len(arrays.with_role("recycler")):
            rows.append(
                self._arriving("recycler", "recycling", by_material=True)
                == self._leaving("recycler", "recycled", by_material=True)
            )
        return rows

"""The leader's forward and reverse flows, for whatever it sells."""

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
    """Variables have a row for each node, and count in multiples of `unit`.

    Attributes
    ----------
    sales, cost
        In the user's units: by node and market, and by node.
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
        least, most = 1.0 * ~is_new, np.ones(len(sites))
        if given is not None:
            least[is_new] = most[is_new] = given
        self.open = cp.Variable(
            len(sites), "open", boolean=bool((least < most).any()), bounds=[least, most]
        )
        self.flow = self._amounts("flow", len(arrays.kind))
        plants, centres, width = (
            arrays.with_role("plant"),
            arrays.with_role("centre"),
            len(arrays.materials),
        )
        self.materials = self._amounts("materials", len(plants) * width)
        self.products = self._amounts("products", len(centres))
        self._change = sp.eye_array(len(tree)) - incidence(tree.parent, len(tree))
        # Nothing is worth handling beyond all that could ever be sold, and the materials for it.
        competition = arrays.competition
        saleable = competition.demand(competition.min_price, 0 * competition.base).sum()
        self._most_volume = saleable * max(arrays.materials.per_product.sum(), 1)
        # A capacity is "unlimited" once it leaves plenty after any loss, and covers that loss too.
        tail = Normal.cvar_factor(confidence)
        self._usable = (1 - filled(sites.loss_mean) - tail * filled(sites.loss_sd)).clip(min=0)
        enough = (2 + tail) * self._most_volume / np.where(self._usable > 0, self._usable, 1)
        self._capacity = np.minimum(filled(sites.capacity, self._most_volume), enough) / self.unit
        self.constraints = [
            *self._supply(),
            *self._plants(),
            *self._centres(confidence, pooled),
            *self._returns(),
        ]
        self.sales = self.unit * self._arriving("market", "delivery")
        holding = filled(sites.holding_cost)
        held = self.materials @ np.repeat(holding[plants], width) + self.products @ holding[centres]
        self.cost = self.unit * (self.flow @ arrays.cost + held)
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
        """Nodes by the role's sites, or by those sites and then materials."""
        arrays, members = self.arrays, self.arrays.with_role(role)
        column, width = positions(end, members), len(arrays.materials) if by_material else 1
        counts = np.isin(arrays.kind, kinds) & (column >= 0)
        return self.flow @ incidence(
            np.where(counts, column * width + by_material * arrays.material, -1),
            len(members) * width,
        )

    def _limit(self, sites: Array) -> cp.Expression:
        return cp.multiply(self._capacity[sites], self.open[sites])[None, :]

    def _each_material(self, role: str, amounts: Any) -> sp.csr_array:
        """Turns a total for each site into so much of each material."""
        return sp.kron(
            sp.eye_array(len(self.arrays.with_role(role))), filled(amounts)[None, :], format="csr"
        )

    def _supply(self) -> list[cp.Constraint]:
        each = np.repeat(self.arrays.with_role("supplier"), len(self.arrays.materials))
        works = self.arrays.works[self.tree.scenario, self.tree.period][:, each]
        return [
            self._leaving("supplier", "purchase", by_material=True)
            <= cp.multiply(works, self._limit(each))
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
        arrays, centres = self.arrays, self.arrays.with_role("centre")
        inflow, borrowed = self._arriving("centre", "output"), self._arriving("centre", "loan")
        outflow = self._leaving("centre", "delivery", "loan") - borrowed
        mean, sd = (filled(arrays.sites[column])[centres] for column in ("loss_mean", "loss_sd"))
        limit = self._limit(centres)
        # The paper's cone (54) is the norm of one number, so it is this linear limit.
        usable = 1 if pooled else self._usable[None, centres]
        rows = [
            self._change @ self.products == inflow - outflow,
            inflow <= limit,
            self.products <= limit,
            outflow <= cp.multiply(usable, limit),
            borrowed <= self._leaving("centre", "delivery"),
        ]
        if pooled and (old := np.flatnonzero(~arrays.is_candidate[centres])).size:
            correlation = arrays.loss_correlation + (1 - arrays.loss_correlation) * np.eye(len(old))
            lost = Normal(mean[old], correlation * np.outer(sd[old], sd[old])).cvar(
                outflow[:, old], confidence
            )
            rows.append(lost <= (limit - outflow) @ (1.0 * arrays.is_candidate[centres]))
        return rows

    def _returns(self) -> list[cp.Constraint]:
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
                intake <= self._limit(inspection),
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

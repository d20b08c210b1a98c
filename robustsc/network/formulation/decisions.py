"""What is decided before any disruption: sites, sizes, capacity and stock."""

from dataclasses import dataclass
from typing import Any, Self

import cvxpy as cp
import numpy as np

from robustsc._arrays import filled, incidence
from robustsc._checks import Array
from robustsc.network.data.structure import Structure

_AMPLE = 16


@dataclass(frozen=True)
class Choice:
    """The decisions as numbers. NaN leaves one to be optimised."""

    open: Array
    size: Array
    bought: Array
    stock: Array

    @classmethod
    def free(cls, structure: Structure) -> Self:
        sites = structure.sites
        counts = len(sites), len(sites.size_site), len(sites), len(structure.stocks)
        return cls(*(np.full(count, np.nan) for count in counts))

    def capacity(self, structure: Structure) -> Array:
        sites = structure.sites
        sized = np.bincount(sites.size_site, self.size * sites.size_capacity, len(sites))
        own = np.where(self.open > 0, sites.capacity, 0)
        return np.select([sites.buys_capacity, sites.has_sizes], [self.bought, sized], own)

    def fixed_cost(self, structure: Structure) -> Array:
        sites = structure.sites
        sized = np.bincount(sites.size_site, self.size * sites.size_cost, len(sites))
        return self.open * sites.fixed_cost + sized


def within_reason(capacity: Array, flow: Array | float, share: Array) -> Array:
    """With "unlimited" cut to ample: far more than `flow` needs at the least `share` that is left.

    A huge capacity times a binary that is a hair above zero would serve everything for nothing.
    """
    return np.minimum(capacity, _AMPLE * flow / share.min(axis=0, where=share > 0, initial=1))


class Rigid:
    """Limits that hold as given. The search for why a model is infeasible lets them give way."""

    is_rigid = True

    def room(self, kind: str, names: Any, limits: Any, unit: float, rises: bool = True) -> Any:
        """How far each of `limits` gives way, in multiples of `unit`."""
        return 0.0


class Decisions:
    """The decisions as cvxpy variables, in the structure's units.

    Attributes
    ----------
    capacity
        Each limited site's capacity, less the stock that it holds.
    spending
        Fixed costs and the cost of capacity.
    """

    def __init__(self, structure: Structure, given: Choice, limits: Rigid) -> None:
        self.structure, self.limits = structure, limits
        self.constraints: list[cp.Constraint] = []
        sites, unit, money = structure.sites, structure.quantity_unit, structure.money_unit
        self.may_close = filled(given.open, sites.status == "open") == 0
        self.open = _variable("open", given.open, ~self.may_close, sites.status != "closed", True)
        plain = np.isfinite(sites.capacity) & ~sites.buys_capacity
        self._most_held = np.bincount(
            structure.stocks.hub, np.fmax(structure.most_stock, given.stock), len(sites)
        )
        own = self._reasonable(np.where(plain, sites.capacity, 0), np.arange(len(sites)))
        self.capacity = cp.multiply(own, self.open)
        self.spending = sites.fixed_cost / money @ self.open
        self.size = self._choose_sizes(given) if len(sites.size_site) else None
        self.bought = self._buy_capacity(given) if sites.buys_capacity.any() else None
        self.capacity += limits.room("site capacity", sites.name, self._greatest_capacity(), unit)
        self.stock = self._hold_stock(given) if len(structure.stocks) else None

    def choice(self) -> Choice:
        structure, unit = self.structure, self.structure.quantity_unit

        def value(variable: cp.Variable | None, count: int) -> Array:
            if variable is None or variable.value is None:
                return np.zeros(count)
            return np.where(variable.value > 1e-8, variable.value, 0)

        return Choice(
            value(self.open, len(structure.sites)).round(),
            value(self.size, len(structure.sites.size_site)).round(),
            value(self.bought, len(structure.sites)) * unit,
            value(self.stock, len(structure.stocks)) * unit,
        )

    def _reasonable(self, capacity: Array, site: Array) -> Array:
        structure = self.structure
        most = (structure.most_throughput + self._most_held)[site]
        share = structure.scenarios.site_share[:, site]
        return within_reason(capacity, most, share) / structure.quantity_unit

    def _greatest_capacity(self) -> Array:
        sites = self.structure.sites
        capacity = np.where(sites.has_sizes, 0, sites.capacity)
        np.maximum.at(capacity, sites.size_site, sites.size_capacity)
        return capacity

    def _choose_sizes(self, given: Choice) -> cp.Variable:
        structure, sites = self.structure, self.structure.sites
        size = _variable("size", given.size, 0, 1, True)
        by_site, sized = incidence(sites.size_site, len(sites)).T.tocsr(), sites.has_sizes
        self.constraints.append(by_site[sized] @ size == self.open[sized])
        self.capacity += by_site @ cp.multiply(
            self._reasonable(sites.size_capacity, sites.size_site), size
        )
        self.spending += sites.size_cost / structure.money_unit @ size
        return size

    def _buy_capacity(self, given: Choice) -> cp.Variable:
        structure, sites, unit = self.structure, self.structure.sites, self.structure.quantity_unit
        share = structure.scenarios.site_share
        # Enough for the most throughput at the site's worst partial loss, and for its stock.
        useful = structure.most_throughput / share.min(axis=0, where=share > 0, initial=1)
        useful += self._most_held
        most = np.where(
            sites.buys_capacity, filled(given.bought, np.minimum(sites.capacity, useful)), 0
        )
        bought = _variable("capacity", given.bought / unit, 0, most / unit)
        self.constraints.append(bought <= cp.multiply(most / unit, self.open))
        self.capacity += bought
        self.spending += sites.capacity_cost * unit / structure.money_unit @ bought
        return bought

    def _hold_stock(self, given: Choice) -> cp.Variable:
        structure, stocks, unit = (
            self.structure,
            self.structure.stocks,
            self.structure.quantity_unit,
        )
        most = filled(given.stock, structure.most_stock) / unit
        stock = _variable("stock", given.stock / unit, 0, most)
        limited = structure.sites.is_limited
        self.capacity -= incidence(stocks.hub, len(structure.sites)).T @ cp.multiply(
            limited[stocks.hub], stock
        )
        supplier = np.where(stocks.source < 0, stocks.hub, stocks.source)
        self.constraints += [
            stock <= cp.multiply(most, self.open[k]) for k in (stocks.hub, supplier)
        ]
        self.constraints.append(self.capacity[stocks.hub] >= 0)
        return stock


def _variable(name: str, given: Array, least: Any, most: Any, boolean: bool = False) -> cp.Variable:
    least, most = filled(given, least), filled(given, most)
    is_discrete = boolean and bool((least < most).any())
    return cp.Variable(len(given), name=name, boolean=is_discrete, bounds=[least, most])

"""A model's variables by name and in the user's units, for constraints of their own."""

from typing import Any

import cvxpy as cp
import numpy as np

from robustsc._arrays import positions
from robustsc._checks import Array
from robustsc.network.formulation.operations import Operations
from robustsc.tables.faults import suggestion


class Labelled:
    """A vector that is indexed by one name or a list of names."""

    def __init__(self, vector: Any, names: Array, what: str) -> None:
        self._vector, self._names, self._what = vector, names, what

    def __getitem__(self, names: str | list[str]) -> Any:
        wanted = [names] if isinstance(names, str) else list(names)
        found = positions(wanted, self._names)
        if (found < 0).any():
            name = wanted[found.argmin()]
            raise ValueError(f"{name!r} is not {self._what}{suggestion(str(name), self._names)}")
        return self._vector[found[0] if isinstance(names, str) else found]


class ModelView:
    """
    Attributes
    ----------
    open, capacity
        By site name: its binary, and the capacity bought.
    stock
        By stock name: the amount held.
    spending
        Fixed costs and the cost of capacity.
    throughput
        By site name: a vector with one entry a scenario, by weight and over all periods.
    flow
        Scenarios by routes, with any making, holding and selling.
    routes
        A DataFrame that describes the columns of `flow`.
    """

    def __init__(self, operations: Operations) -> None:
        decisions, structure, unit = operations.decisions, operations.structure, operations.unit
        sites, buys = structure.sites.name, structure.sites.buys_capacity
        bought = np.zeros(buys.sum()) if decisions.bought is None else unit * decisions.bought[buys]
        held = (
            np.zeros(len(structure.stocks)) if decisions.stock is None else unit * decisions.stock
        )
        self._profit = structure.money_unit * (operations.profit - decisions.spending)
        self.open = Labelled(decisions.open, sites, "a site")
        self.capacity = Labelled(bought, sites[buys], "a site with a capacity_cost")
        self.stock = Labelled(held, structure.stocks.name, "a stock")
        self.spending = structure.money_unit * decisions.spending
        self.throughput = Labelled(unit * operations.throughput.T, sites, "a site")
        self.flow: cp.Expression = unit * operations.flow
        self.routes = structure.describe(np.arange(len(structure.arcs)))
        self._names, self._rows = structure.scenarios.name, operations.conditions.stated

    @property
    def scenarios(self) -> list[str]:
        """The names of the rows of `flow`. To use them rules Benders out."""
        if len(self._rows) != len(self._names):
            raise ValueError("only the extensive form has a row for each scenario")
        return list(self._names)

    @property
    def profit(self) -> Labelled:
        """By scenario name. It is concave, so it can be bounded from below."""
        return Labelled(self._profit, np.array(self.scenarios, dtype=object), "a scenario")

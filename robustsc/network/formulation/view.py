"""A model's variables by name and in the user's units, for the user's own constraints."""

import cvxpy as cp
import numpy as np

from robustsc._views import Labelled
from robustsc.network.formulation.operations import Operations


class ModelView:
    """The variables of `Network.problem` and `require.Custom`.

    An attribute that is indexed by name takes one name or a list, and has its solution in `.value`.

    Attributes
    ----------
    open, fortified, capacity
        By site name: the binaries for opening and fortifying it, and the capacity bought.
    size
        By the names of a site and a size, as in "North, large": the binary for choosing it.
    stock
        By stock name: the amount held.
    spending
        Fixed costs and the cost of capacity.
    throughput
        By site name: a vector with an entry for each scenario, by weight and over all periods.
    flow
        The flows, as scenarios by routes, with columns for any making, holding and selling.
    routes
        A DataFrame that describes the columns of `flow`. Periods are text, as in a design's tables.
    """

    def __init__(self, operations: Operations) -> None:
        decisions, structure, unit = operations.decisions, operations.structure, operations.unit
        sites, buys = structure.sites.name, structure.sites.buys_capacity

        def decided(kind: str, count: int) -> cp.Expression:
            """The decisions of one kind in the user's units, or zeros if they have no variable."""
            if kind not in decisions.variables:
                return cp.Constant(np.zeros(count))
            return decisions.units[kind] * decisions.variables[kind]

        sizes, stocks = structure.sites.size_labels, structure.stocks.name
        bought = decided("capacity", len(sites))[buys] if buys.any() else np.zeros(0)
        held = decided("stock", len(stocks)) if len(stocks) else np.zeros(0)
        sized = decided("size", len(sizes)) if len(sizes) else np.zeros(0)
        self._profit = structure.money_unit * (operations.profit - decisions.spending)
        self.open = Labelled(decisions.open, sites, "a site")
        self.capacity = Labelled(bought, sites[buys], "a site with a capacity_cost")
        self.fortified = Labelled(decided("fortified", len(sites)), sites, "a site")
        self.size = Labelled(sized, sizes, "a site and a size")
        self.stock = Labelled(held, stocks, "a stock")
        self.spending = cp.Constant(0) + structure.money_unit * decisions.spending
        self.throughput = Labelled(unit * operations.throughput.T, sites, "a site")
        self.flow: cp.Expression = unit * operations.flow
        self.routes = structure.describe(np.arange(len(structure.arcs)))
        self._names, self._rows = structure.scenarios.name, operations.conditions.stated

    @property
    def scenarios(self) -> list[str]:
        """The scenarios' names, one for each row of `flow`. Using them rules out Benders.

        Benders states one scenario at a time, so its `flow` has no row for each name.
        """
        if len(self._rows) != len(self._names):
            raise ValueError("only the extensive form has a row for each scenario")
        return list(self._names)

    @property
    def profit(self) -> Labelled:
        """The profit by scenario name. It is concave, so a constraint can bound it from below."""
        return Labelled(self._profit, np.array(self.scenarios, dtype=object), "a scenario")

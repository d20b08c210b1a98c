"""A solution's decisions and flows as numbers, and the quantities that follow from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import filled
from robustsc._checks import Array
from robustsc.network.data.graph.general_form import Choice, Form
from robustsc.network.data.graph.structure import Structure


@dataclass(frozen=True)
class Plan:
    """The first-stage decisions (`choice`) and each scenario's flows, in the user's units.

    `flows` has a row for each scenario and a column for each activity.
    """

    structure: Structure
    form: Form
    choice: Choice
    flows: sp.csr_array

    @cached_property
    def delivered(self) -> Array:
        """The quantity delivered, as scenarios by demand points."""
        return (self.flows @ self.form.delivery).toarray()

    @cached_property
    def throughput(self) -> Array:
        """The throughput over all periods, as scenarios by sites."""
        return self.loads.sum(axis=1)

    @cached_property
    def loads(self) -> Array:
        """The throughput, as scenarios by periods by sites."""
        structure = self.structure
        loads = (self.flows @ structure.in_each_period(structure.throughput)).toarray()
        return loads.reshape(len(loads), len(structure.periods), -1)

    @cached_property
    def is_demanded(self) -> Array:
        """For each demand point, 1 if its demand counts, and else 0.

        With prices, a closed market has no demand. Without them, all demand counts.
        """
        markets = self.structure.markets
        return (
            self.structure.of_markets(self.choice["open"])
            if markets.has_prices
            else np.ones(len(markets))
        )

    @property
    def site_capacity(self) -> Array:
        """Each site's capacity in this design: bought, that of its sizes, or as stated."""
        sites, choice = self.structure.sites, self.choice
        sized = sites.size_options @ (choice["size"] * sites.size_capacity)
        stated = np.where(choice["open"] > 0, sites.capacity, 0)
        return np.select(
            [sites.buys_capacity, sites.has_sizes], [choice["capacity"], sized], stated
        )

    @property
    def site_fixed_cost(self) -> Array:
        """Each site's fixed cost in this design, with that of its sizes and fortification."""
        sites, choice = self.structure.sites, self.choice
        sized = sites.size_options @ (choice["size"] * sites.size_cost)
        fortified = choice["fortified"] * filled(sites.fortify_cost)
        return choice["open"] * sites.fixed_cost + sized + fortified

    def given_way(self, tolerance: float = 0) -> Array:
        """For each scenario, the total violation of required demand and of floors.

        Floors are minimum volumes and required stock. Unmet demand is in multiples of the
        structure's `quantity_unit`. A floor that is missed entirely adds only 0.001
        (`Resources.urgency`), so that demand has priority. Each requirement is first lowered by the
        relative `tolerance`. The result is zero unless these are soft constraints
        (`has_soft_floors`).
        """
        structure, scenarios = self.structure, self.structure.scenarios
        if not structure.has_soft_floors:
            return np.zeros(len(scenarios))
        least = structure.markets.least[scenarios.pattern] * self.is_demanded * (1 - tolerance)
        short = (least - self.delivered).clip(min=0).sum(axis=1) / structure.quantity_unit
        for rows in (each for each in self.form.resources if each.is_floor):
            span = scenarios.span[:, None] if rows.is_stock and scenarios.span is not None else 1
            right_side = rows.capacity.at(self.choice) * (1 - tolerance) / span
            for excuses in rows.excuses:
                hit = excuses.exposure.available(scenarios.course) * excuses.counts.at(self.choice)
                right_side = right_side + hit @ excuses.lifts.T
            short += ((self.flows @ rows.use).toarray() - right_side).clip(min=0) @ rows.urgency
        return short

    def lead_time(self, gamma: float | None) -> Array:
        """For each scenario, the time of the slowest path in use.

        At most `gamma` of a path's uncertain unit times are at their worst; None means all.
        """
        fixed, per_unit = self.structure.times(gamma)
        times = self.flows.copy()
        times.data = fixed[times.indices] + per_unit[times.indices] * times.data
        return times.max(axis=1).toarray().ravel()

    def shortfall(self, closed_markets: bool) -> Array:
        """For each scenario, the most by which a delivery falls short of peak demand.

        A closed market counts, as short by its whole peak demand, only with `closed_markets`.
        """
        markets = self.structure.markets
        peak = markets.peak[self.structure.scenarios.pattern]
        counted = 1 if closed_markets else self.structure.of_markets(self.choice["open"])
        return (peak * counted - self.delivered).max(axis=1).clip(min=0)

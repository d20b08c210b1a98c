"""How a design serves its markets in a scenario: which go short and when, and the stock it has."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.network import Design
from robustsc.network.data.graph.structure import Structure
from robustsc.network.data.tables import structure_of
from robustsc.report.pages.charts import Chart, through_time
from robustsc.report.pages.scenarios import Failure
from robustsc.report.pages.wording import amount, counted, during, share

# A delivery for uncertain demand may lie this share under the mean demand without counting as a
# shortage, since the optimal delivery often does.
_SLACK = 0.01
# Where all that is delivered is sold, a shortfall below this share of demand is only rounding.
_ROUNDING = 1e-4
# The most markets that get a line of their own in the chart of demand met.
_MOST_MARKETS = 3
# The most products that get a line in the chart of stock.
_MOST_PRODUCTS = 5


@dataclass(frozen=True)
class Service:
    """The shortages and stocks of a design in each scenario, as words and charts."""

    design: Design

    def shortages(self, scenario: str) -> dict[int, str]:
        """Each market's shortage in words, by the position of its site, the largest first.

        An example is "gets nothing in period 3 (short by 40 units)".
        """
        demand, sales, unmet = self._at_sites(scenario)
        descriptions = {}
        for site in self._short_sites(unmet):
            is_short = unmet[site] > 0
            met = sales[site, is_short] / demand[site, is_short]
            gets = f"{'as little as ' * bool(np.ptp(met) > _SLACK)}{share(met.min())} of its demand"
            units = counted(unmet[site].sum(), "unit")
            if not is_short.all():
                units += (
                    f"; {share(sales[site].sum() / demand[site].sum())} is met over all periods"
                )
            when = during(self._structure.periods.name, is_short)
            descriptions[site] = (
                f"gets {gets if met.max() > _ROUNDING else 'nothing'}{when} (short by {units})"
            )
        return descriptions

    def charts(self, scenario: str, hits: list[Failure]) -> list[Chart | None]:
        """The charts of demand met and of stock, with the periods of the failures `hits` shaded.

        The first is None if no market goes short, and the second if there is no stock. Stock has
        one scale for all scenarios. With a single period, the list is empty.
        """
        periods = pd.Index(self._structure.periods.name)
        if len(periods) == 1:
            return []
        is_hit = np.zeros(len(periods), dtype=bool)
        for hit in hits:
            is_hit |= hit.lasts & (not hit.is_fortified)
        return [
            self._demand_met_chart(scenario, periods, is_hit),
            self._stock_chart(scenario, periods, is_hit),
        ]

    def _demand_met_chart(self, scenario: str, periods: pd.Index, is_hit: Array) -> Chart | None:
        demand, sales, unmet = self._at_sites(scenario)
        if not (short := self._short_sites(unmet)[:_MOST_MARKETS]):
            return None
        names = ["All markets", *self._structure.sites.name[short]]
        sold, demanded = (
            pd.DataFrame(np.vstack([each.sum(axis=0), each[short]]).T, periods, names)
            for each in (sales, demand)
        )
        met = (100 * sold / demanded).fillna(100).clip(0, 100)
        # A market whose line coincides with that of all markets is left out, as it would hide it.
        differs_from_total = (met.sub(met.iloc[:, 0], axis=0).abs() > 0.1).any().to_numpy()
        return through_time(
            met.iloc[:, [0, *np.flatnonzero(differs_from_total)]], "Demand met", is_hit, 100, "%"
        )

    def _stock_chart(self, scenario: str, periods: pd.Index, is_hit: Array) -> Chart | None:
        if not len(self.design.inventory) or scenario not in self._stock.index:
            return None
        peak = self._stock.max().sort_values(ascending=False, kind="stable")
        largest, scenario_stock = peak.index[:_MOST_PRODUCTS], self._stock.xs(scenario)
        table = scenario_stock.reindex(index=periods, columns=largest, fill_value=0.0)
        qualifier = f", for the {amount(len(largest))} largest products" * (
            len(largest) < len(peak)
        )
        return through_time(table, f"Stock at the end of the period{qualifier}", is_hit, peak.max())

    @staticmethod
    def _short_sites(unmet: Array) -> list[int]:
        """The positions of the sites with unmet demand, the largest total first."""
        total = unmet.sum(axis=1)
        return np.argsort(-total, kind="stable")[: np.count_nonzero(total)].tolist()

    def _at_sites(self, scenario: str) -> Array:
        """Three arrays of sites by periods: demand, sales and unmet demand in `scenario`.

        Unmet demand is zero where the delivery is only slightly below the (mean) demand.
        """
        scenario_rows = self.design.markets.iloc[self._rows.get(scenario, [])]
        demand, shipped, sales = scenario_rows[["demand", "shipped", "expected_sales"]].to_numpy().T
        is_sold_out = sales >= shipped * (1 - 1e-9)
        is_short = shipped < demand * (1 - np.where(is_sold_out, _ROUNDING, _SLACK))
        points = np.array([demand, sales, (demand - sales) * is_short]) * self._is_entered
        markets, count = self._structure.markets, len(self._structure.periods)
        cells = incidence(markets.site * count + markets.period, len(self._structure.sites) * count)
        return np.reshape(points @ cells, (3, -1, count))

    @cached_property
    def _structure(self) -> Structure:
        return structure_of(self.design.model)

    @cached_property
    def _rows(self) -> dict[str, Array]:
        """Each scenario's rows of `design.markets`, which are in the order of the demand points."""
        return dict(self.design.markets.groupby("scenario").indices)

    @cached_property
    def _is_entered(self) -> Array | bool:
        """Whether each demand point's demand counts towards shortages.

        If the design maximises profit, a market that it chooses not to enter is not short.
        """
        is_open = self._structure.of_markets(1.0 * self.design.sites.open.to_numpy()) > 0
        return is_open if self.design.sense == "profit" else True

    @cached_property
    def _stock(self) -> pd.DataFrame:
        held = self.design.inventory.groupby(["scenario", "period", "product"]).quantity.sum()
        return held.unstack(fill_value=0.0)

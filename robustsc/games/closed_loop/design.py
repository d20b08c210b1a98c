"""The result of the closed-loop game."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustsc._arrays import filled
from robustsc._checks import Array, listed
from robustsc.games.closed_loop.formulation import Logistics
from robustsc.games.design import GameDesign, site_table
from robustsc.games.inputs import rows_of
from robustsc.results import labelled, no_rows, readable, require_plan


@dataclass(frozen=True, repr=False, eq=False)
class ClosedLoopDesign(GameDesign):
    """The leader's contracts, sites, prices and flows, and its rival's reply.

    A scenario's `value` is the `revenue` of its markets, less the `cost` of its flows and stocks
    and the `fixed_cost` of the sites. The cost of making is in the flows that leave a plant.

    Attributes
    ----------
    claimed
        The objective of the McCormick relaxation, if that method was used. It may overstate the
        profit; the certificate has what the design and prices truly earn.
    scenarios
        By scenario: its nominal and worst-case probabilities, and both sides' profits.
    markets
        By scenario, period and market: both prices, the leader's demand, and both sides' sales.
    stocks
        Materials at plants and products at centres, at the end of each period.
    """

    claimed: float | None = None
    scenarios: pd.DataFrame = no_rows()
    markets: pd.DataFrame = no_rows()
    stocks: pd.DataFrame = no_rows()

    _kind = "ClosedLoop"

    @property
    def scenario_values(self) -> pd.Series:
        return self.scenarios.get("value", super().scenario_values)

    def _headlines(self) -> dict[str, str]:
        if self.certificate.objective is None:
            return {}
        lines = {
            "Contracts and new sites": listed(
                self.sites.index[self.sites.open & self.sites.candidate]
            )
        }
        if self.claimed is not None:
            lines["Profit"] = (
                f"claimed {readable(self.claimed)}, truly earned "
                f"{readable(self.certificate.objective)}"
            )
        return lines

    def _shown(self) -> dict[str, pd.DataFrame]:
        return {"Scenarios": self.scenarios} if len(self.scenarios) else super()._shown()

    def _picture(self, scenario: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        require_plan(self)
        scenario, arrays = self._scenario(scenario, self.scenarios.probability), self.model._arrays
        sites, legs = self._drawn(self.flows[self.flows.scenario == scenario])
        sites["loss"] = 1 - arrays.works[self.scenarios.index.get_loc(scenario)].mean(axis=0)
        sites.attrs["title"] = f"{scenario}, all periods"
        return sites, legs


def design_fields(logistics: Logistics, price: Array) -> dict[str, Any]:
    """The tables of a `ClosedLoopDesign`, from the solved `logistics` and the leader's `price`.

    Everything is recomputed from the data, the flows and the rival's true reply to `price`, so no
    figure depends on how the model represents revenue.
    """
    arrays, tree, unit = logistics.arrays, logistics.tree, logistics.unit
    market, names, node = arrays.competition[tree.period], arrays.names, tree.node
    rival_sales, sales = market.reply(price)[0], logistics.sales.value.clip(min=0)
    when = {"scenario": arrays.scenarios, "period": np.arange(node.shape[1]) + 1}
    material = np.append(arrays.materials.material.to_numpy(object), "")
    flow, is_open = unit * logistics.flow.value[node], logistics.open.value.round()
    plants, centres = arrays.with_role("plant"), arrays.with_role("centre")
    holders = np.append(np.repeat(plants, len(material) - 1), centres)
    held = unit * np.hstack([logistics.materials.value, logistics.products.value])[node]
    holding = filled(arrays.sites.holding_cost)
    earned = (price * sales).sum(axis=1) - logistics.cost.value
    return {
        "sites": site_table(arrays, is_open > 0),
        "flows": rows_of(
            when | {"origin": names[arrays.origin]},
            flow > 1e-6 * unit,
            destination=names[arrays.destination],
            kind=arrays.kind,
            material=material[arrays.material],
            quantity=flow,
            cost=flow * arrays.cost,
        ),
        "scenarios": labelled(
            {
                "scenario": arrays.scenarios,
                "probability": arrays.probability,
                "worst_probability": arrays.probability,
                "value": earned[node].sum(axis=1) - filled(arrays.sites.fixed_cost) @ is_open,
                "rival": market.rival_profit(price, rival_sales)[node].sum(axis=1),
            },
            "scenario",
        ),
        "markets": rows_of(
            when | {"market": names[arrays.with_role("market")]},
            price=price[node],
            demand=market.demand(price, rival_sales).clip(min=0)[node],
            sales=sales[node],
            revenue=(price * sales)[node],
            rival_price=market.rival_price(price, rival_sales)[node],
            rival_sales=rival_sales[node],
        ),
        "stocks": rows_of(
            when | {"site": names[holders]},
            held > 1e-6 * unit,
            material=np.append(np.tile(material[:-1], len(plants)), [""] * len(centres)),
            quantity=held,
            cost=held * holding[holders],
        ),
    }

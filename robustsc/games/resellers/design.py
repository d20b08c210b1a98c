"""The result of the resellers' game."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from robustsc._arrays import filled
from robustsc._checks import listed
from robustsc._files import PathLike
from robustsc.games.design import GameDesign, site_table
from robustsc.games.inputs import rows_of
from robustsc.games.resellers.evaluation import Evaluation
from robustsc.games.resellers.formulation import unit_earnings
from robustsc.games.resellers.methods import DesignSearch
from robustsc.results import labelled, no_rows, readable, require_plan


@dataclass(frozen=True, repr=False, eq=False)
class ResellersDesign(GameDesign):
    """The centres that the producer opens, and the flows that follow.

    In each scenario the producer earns the `revenue` of the flows, less the `cost` of flows and
    stocks and the `fixed_cost` of the sites. The resellers earn the flows' `resellers_profit`.

    Attributes
    ----------
    producer, resellers
        Each side's expected profit; the producer's is net of fixed costs.
    scenarios
        By scenario: its probability and the two profits.
    stocks
        What each centre holds at the end of each period.
    prices
        The retail price, by reseller and product.
    designs
        Each design that was valued, with its two profits; they are empty where it is infeasible.
    history
        The best objective and the bound after each iteration. The paper's Benders method proves no
        bound, so for it that column is named `claimed`.
    """

    producer: float | None = None
    resellers: float | None = None
    scenarios: pd.DataFrame = no_rows()
    stocks: pd.DataFrame = no_rows()
    prices: pd.DataFrame = no_rows()
    designs: pd.DataFrame = no_rows()
    history: pd.DataFrame = no_rows()

    _kind = "Resellers"

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` wrote. A file without the setting `foresight` is taken to have it on."""
        saved = super().load(path)
        return replace(saved, settings={"foresight": True, **saved.settings})

    @property
    def scenario_values(self) -> pd.Series:
        whose = "resellers" if self.settings["split"] == "resellers" else "producer"
        return self.scenarios.get(whose, super().scenario_values)

    def _headlines(self) -> dict[str, str]:
        if self.producer is None or self.resellers is None:
            return {}
        lines = {
            "New centres": listed(self.sites.index[self.sites.open & self.sites.candidate]),
            "Expected profit": (
                f"producer {readable(self.producer)}, resellers {readable(self.resellers)}"
            ),
        }
        if "claimed" in self.history and self.certificate.bound is not None:
            lines["The exact method's bound"] = readable(self.certificate.bound)
        return lines

    def _shown(self) -> dict[str, pd.DataFrame]:
        return {"Scenarios": self.scenarios} if len(self.scenarios) else super()._shown()

    def _picture(self, scenario: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        require_plan(self)
        scenario = self._scenario(scenario, self.scenarios.probability)
        disruptions = self.model.disruptions
        sites, legs = self._drawn(self.flows[self.flows.scenario == scenario])
        disruptions = disruptions[(disruptions.scenario == scenario) & (disruptions.site != "")]
        # A loss of 0.5 draws a centre as damaged rather than down: damage limits only what comes
        # in, and the centre still ships its stock.
        sites["loss"] = 0.5 * sites.index.isin(disruptions.site[filled(disruptions.loss, 1) > 0])
        sites.attrs["title"] = f"{scenario}, all periods and products"
        return sites, legs


def design_fields(search: DesignSearch, best: Evaluation, is_heuristic: bool) -> dict[str, Any]:
    """The fields of a `ResellersDesign`, for the design `best` and the search that found it."""
    evaluator, arrays = search.evaluator, search.evaluator.arrays
    names, products = arrays.names, arrays.products["product"].to_numpy(object)
    shape, unit, centres = arrays.cost.shape, arrays.quantity_unit, arrays.with_role("centre")
    flow, stock = np.zeros(shape), np.zeros((*shape[:3], len(centres)))
    for s, branch in enumerate(evaluator.branches):
        # Tiny flows are set to zero. On a route that the user forbids with a huge cost, a solver's
        # rounding error would otherwise show as a real expense.
        plan = {v: np.where(x > 1e-9, unit * x, 0) for v, x in evaluator.plan(s, best).items()}
        flow[branch.scenarios] = plan[branch.flow][branch.rows]
        stock[branch.scenarios] = plan[branch.stock][branch.rows]
    revenue, cost, margin = (
        flow * each for each in unit_earnings(arrays, evaluator.prices, arrays.cost)
    )
    holding = stock * filled(arrays.sites.holding_cost)[centres]
    axes = {"scenario": arrays.scenarios, "period": np.arange(shape[1]) + 1, "product": products}
    flows = rows_of(
        axes | {"origin": names[arrays.origin]},
        flow > 0,
        destination=names[arrays.destination],
        route=arrays.route,
        quantity=flow,
        revenue=revenue,
        cost=cost,
        resellers_profit=margin,
    )
    is_open = np.ones(len(names), dtype=bool)
    is_open[arrays.candidates] = best.design > 0
    earned, holding_costs, margins = (
        each.sum(axis=(1, 2, 3)) for each in (revenue - cost, holding, margin)
    )
    producer = earned - holding_costs - arrays.fixed_cost @ best.design
    resellers = arrays.with_role("reseller")
    tried, producer_profits, reseller_profits = zip(*search.designs, strict=True)
    lower, upper = np.reshape(search.history, (-1, 2)).T
    return {
        "sites": site_table(arrays, is_open),
        "flows": flows,
        "producer": float(arrays.probability @ producer),
        "resellers": float(arrays.probability @ margins),
        "scenarios": labelled(
            {
                "scenario": arrays.scenarios,
                "probability": arrays.probability,
                "producer": producer,
                "resellers": margins,
            },
            "scenario",
        ),
        "stocks": rows_of(
            axes | {"centre": names[centres]}, stock > 0, quantity=stock, cost=holding
        ),
        "prices": rows_of(
            {"reseller": names[resellers], "product": products},
            price=evaluator.prices[:, resellers].T,
        ),
        "designs": labelled(
            {
                "open": [", ".join(names[arrays.candidates][x > 0]) for x in tried],
                "producer": np.array(producer_profits),
                "resellers": np.array(reseller_profits),
            }
        ),
        "history": labelled(
            {
                "iteration": np.arange(len(lower)) + 1,
                "objective": lower,
                "claimed" if is_heuristic else "bound": upper,
            }
        ),
    }

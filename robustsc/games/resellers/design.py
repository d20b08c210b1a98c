"""The result of the resellers' game."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from robustsc._arrays import filled
from robustsc.games.common import GameDesign, rows_of
from robustsc.games.resellers.searches import Search
from robustsc.games.resellers.values import Value
from robustsc.results import labelled, listed, no_rows, readable

if TYPE_CHECKING:
    from robustsc.games.resellers.model import Resellers  # noqa: F401


@dataclass(frozen=True, repr=False, eq=False)
class ResellersDesign(GameDesign["Resellers"]):
    """The centres that the producer opens, and the flows that follow.

    Attributes
    ----------
    producer, resellers
        Each side's expected profit; the producer's is net of fixed costs.
    scenarios
        By scenario: its probability and the two profits.
    stocks
        What each centre holds at the end of each period.
    prices
        By reseller and product.
    designs
        Each design that was valued, with its two profits; they are empty where it is infeasible.
    history
        The best objective and the bound after each iteration. For the paper's Benders method the
        latter is only `claimed`.
    """

    producer: float | None = None
    resellers: float | None = None
    scenarios: pd.DataFrame = no_rows()
    stocks: pd.DataFrame = no_rows()
    prices: pd.DataFrame = no_rows()
    designs: pd.DataFrame = no_rows()
    history: pd.DataFrame = no_rows()

    _kind = "Resellers"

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
        self._require_plan()
        scenario, hits = (
            self._scenario(scenario, self.scenarios.probability),
            self.model.disruptions,
        )
        sites, legs = self._drawn(self.flows[self.flows.scenario == scenario])
        hits = hits[(hits.scenario == scenario) & (hits.site != "")]
        # Damage limits what comes in, but a centre still ships its stock.
        sites["loss"] = 0.5 * sites.index.isin(hits.site[filled(hits.loss, 1) > 0])
        sites.attrs["title"] = f"{scenario}, all periods and products"
        return sites, legs


def design_fields(search: Search, best: Value, is_heuristic: bool) -> dict[str, Any]:
    valuer, trade = search.valuer, search.valuer.trade
    names, products = trade.names, trade.products["product"].to_numpy(object)
    shape, parts = (
        trade.cost.shape,
        list(zip(valuer.models, valuer.scenarios, best.replies, strict=True)),
    )
    flow = np.reshape([model.value(own.flow, reply) for model, own, reply in parts], shape)
    stock = np.reshape(
        [model.value(own.stock, reply) for model, own, reply in parts], (*shape[:3], -1)
    )
    unit = trade.quantity_unit
    when = {"scenario": trade.scenarios, "period": np.arange(shape[1]) + 1, "product": products}
    flows = rows_of(
        when | {"origin": names[trade.origin]},
        flow > 1e-7,
        destination=names[trade.destination],
        route=trade.route,
        quantity=unit * flow,
    )
    is_candidate, is_open = (
        np.isin(np.arange(len(names)), trade.candidates),
        np.ones(len(names), dtype=bool),
    )
    is_open[trade.candidates] = best.design > 0
    producer, resellers = best.producer - trade.fixed_cost @ best.design, trade.having("reseller")
    tried, earned, theirs = zip(*search.designs, strict=True)
    lower, upper = np.reshape(search.history, (-1, 2)).T
    return {
        "sites": labelled(
            {
                "site": names,
                "role": trade.sites.role.to_numpy(object),
                "candidate": is_candidate,
                "open": is_open,
            },
            "site",
        ),
        "flows": flows,
        "producer": float(trade.probability @ producer),
        "resellers": float(trade.probability @ best.resellers),
        "scenarios": labelled(
            {
                "scenario": trade.scenarios,
                "probability": trade.probability,
                "producer": producer,
                "resellers": best.resellers,
            },
            "scenario",
        ),
        "stocks": rows_of(
            when | {"centre": names[trade.having("centre")]}, stock > 1e-7, quantity=unit * stock
        ),
        "prices": rows_of(
            {"reseller": names[resellers], "product": products}, price=valuer.prices[:, resellers].T
        ),
        "designs": labelled(
            {
                "open": [", ".join(names[trade.candidates][x > 0]) for x in tried],
                "producer": np.array(earned),
                "resellers": np.array(theirs),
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

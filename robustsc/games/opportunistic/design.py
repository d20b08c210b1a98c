"""The result of the opportunistic game."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustsc.games.design import GameDesign
from robustsc.games.opportunistic.tables import Instance, picked
from robustsc.results import labelled, no_rows, readable


@dataclass(frozen=True, repr=False, eq=False)
class OpportunisticDesign(GameDesign):
    """A chain with one partner in each echelon; `open` lists them in order.

    Attributes
    ----------
    demand, delivered
        The demand that is planned for, and how much of it the retailer delivers.
    costs
        The chain's total cost, split by kind.
    retailers
        By retailer: the tail means of its unit costs of delivering and of backordering.
    """

    demand: float | None = None
    delivered: float | None = None
    costs: pd.DataFrame = no_rows()
    retailers: pd.DataFrame = no_rows()

    sense = "cost"
    _kind = "Opportunistic"

    def _headlines(self) -> dict[str, str]:
        if self.delivered is None or self.demand is None:
            return {}
        return {
            "Chain": " → ".join(self.open),
            "Delivered": f"{readable(self.delivered)} of {readable(self.demand)}",
        }

    def _shown(self) -> dict[str, pd.DataFrame]:
        return {"Costs": self.costs} if len(self.costs) else super()._shown()

    def _picture(self, scenario: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self._drawn(self.flows)


def design_fields(instance: Instance, chain: list[int], volume: float) -> dict[str, Any]:
    """The fields of an `OpportunisticDesign` in which `chain` delivers `volume`."""
    echelons, costs = instance.arrays.names, instance.costs(chain, volume)
    partners = np.array(picked(echelons, chain), dtype=object)
    every = np.concatenate(echelons)
    echelon = np.repeat(np.arange(len(chain)) + 1, list(map(len, echelons)))
    sites = {"site": every, "echelon": echelon, "open": np.isin(every, partners)}
    links = {"origin": partners[:-1], "destination": partners[1:]}
    amounts = np.array(list(costs.values()), dtype=float)
    unit_costs = {"delivery_cost": instance.delivery, "backorder_cost": instance.backorder}
    return {
        "sites": labelled(sites, "site"),
        "flows": labelled(links | {"quantity": np.full(len(chain) - 1, volume)}),
        "demand": instance.demand,
        "delivered": volume,
        "costs": labelled({"kind": list(costs), "cost": amounts}, "kind"),
        "retailers": labelled({"retailer": echelons[-1], **unit_costs}, "retailer"),
    }

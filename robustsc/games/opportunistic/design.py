"""The result of the opportunistic game."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from robustsc.games.common import GameDesign
from robustsc.results import no_rows, readable

if TYPE_CHECKING:
    from robustsc.games.opportunistic.model import Opportunistic  # noqa: F401


@dataclass(frozen=True, repr=False, eq=False)
class OpportunisticDesign(GameDesign["Opportunistic"]):
    """A chain with one partner in each echelon; `open` lists them in order.

    Attributes
    ----------
    demand, delivered
        The demand that is planned for, and how much of it the retailer delivers.
    costs
        By kind of cost.
    retailers
        By retailer: the tail means of its unit costs of delivering and of backordering.
    """

    demand: float | None = None
    delivered: float | None = None
    costs: pd.DataFrame = no_rows()
    retailers: pd.DataFrame = no_rows()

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

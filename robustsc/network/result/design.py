"""The result of designing a network."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from robustsc._arrays import filled
from robustsc._checks import listed
from robustsc.network.data.arrays.routes import legs_in_use
from robustsc.network.data.tables import structure_of
from robustsc.results import Result, no_rows, readable, require_plan

# The prefix of the keys in `settings` that record the measure under which a given design's plan was
# made.
PLANNED = "planned_"
_RISK_OVER = {
    "all": "over disruptions and demand together",
    "disruptions": "over disruptions, each at its expectation over demand",
}


@dataclass(frozen=True, repr=False, eq=False)
class Design(Result[Any]):
    """Which sites to open, and the best flows for them in every scenario.

    Attributes
    ----------
    sense
        `profit` or `cost`: what the objective and the scenarios' values are.
    lead_time, shortfall
        The longest lead time and the largest shortfall in any scenario. The lead time is None if
        the network has no times, or its flows are not traced along whole paths.
    worst_case
        For a design against any failures or a set of demands: the worst of them, in words.
    sites
        By site: whether it is open and fortified, its size and capacity, and its mean and peak
        throughput in a period. The fixed cost is that of the site, its size and its fortification.
    stocks
        By stock: the amount held, its mean and peak use, and its mean holding cost.
    flows
        A row for each route in use in each scenario, and period of departure.
    lanes
        Each contract that could be signed, and whether it is. One of the scope `pair` stands for
        all the routes between two sites, where `max_sources` or `max_lanes` counts them.
    production, inventory
        What is made in each scenario and period, and what is held at the period's end.
    handling
        What tiers of cost and selling from stock cost at each site. With `flows`, `production` and
        `inventory`, its costs come to each scenario's flow and holding costs.
    written_off
        What arrives at a site that can neither use nor keep it. Its cost is a holding cost.
    drawn
        What is taken from reserves. The cost of replacing it is a flow cost.
    periods
        Where there are several: each scenario's income and running costs in each. With its fixed
        and capacity costs, they come to its value.
    markets
        A row for each market, product, period and scenario: demand, shipped, sales, fill rate.
        With ambiguous demand, these and `scenarios` are under each scenario's worst distribution.
    scenarios
        By scenario: its nominal and its worst-case probability, its `value` (attainable, fixed
        costs included, and at its expectation over demand), the part of that value that the risk
        measure counts, and its breakdown into income and costs.
    disruptions
        What fails in each scenario.
    mitigation
        By strategy: whether it is used, the most units in any scenario, its cost, and where.
    history
        The objective and bound over time, for the methods that iterate.
    sampling
        For an `estimated` design: the value on fresh samples and the gap to the true optimum.
    conflicts
        For an infeasible network: the least changes to its limits that would make it feasible.
    """

    sense: str
    lead_time: float | None = None
    shortfall: float | None = None
    worst_case: str | None = None
    sites: pd.DataFrame = no_rows()
    stocks: pd.DataFrame = no_rows()
    flows: pd.DataFrame = no_rows()
    markets: pd.DataFrame = no_rows()
    scenarios: pd.DataFrame = no_rows()
    disruptions: pd.DataFrame = no_rows()
    mitigation: pd.DataFrame = no_rows()
    history: pd.DataFrame = no_rows()
    sampling: pd.DataFrame = no_rows()
    conflicts: pd.DataFrame = no_rows()
    lanes: pd.DataFrame = no_rows()
    production: pd.DataFrame = no_rows()
    inventory: pd.DataFrame = no_rows()
    periods: pd.DataFrame = no_rows()
    handling: pd.DataFrame = no_rows()
    written_off: pd.DataFrame = no_rows()
    drawn: pd.DataFrame = no_rows()

    _kind = "Network"

    @property
    def statistics(self) -> pd.Series:
        """The worst, mean and standard deviation of the scenarios' values."""
        require_plan(self)
        value, p = self.scenarios.value, self.scenarios.probability
        worst, mean = value.min() if self.sense == "profit" else value.max(), p @ value
        return pd.Series({"worst": worst, "mean": mean, "sd": (p @ (value - mean) ** 2) ** 0.5})

    def _headlines(self) -> dict[str, str]:
        asked = (
            self.settings.get(name) for name in ("risk", "ambiguity", "uncertainty", "require")
        )
        lines = {"Objective": f"{self.sense}, {', '.join(filter(None, asked))}"}
        if demand := self.settings.get("demand"):
            lines["Demand"] = f"in each scenario, the worst in {demand}"
        if over := self.settings.get("risk_over"):
            lines["Risk"] = _RISK_OVER[over]
        if self.settings.get("foresight"):
            lines["Foresight"] = "each scenario is known from the first period"
        if not self.certificate.has_plan:
            return lines
        for role, sites in self.sites.groupby("role", sort=False):
            names = [
                f"{name} ({size})" if size else name
                for name, size in sites[sites.open]["size"].items()
            ]
            kind = f"{role} sites" if "+" in str(role) else f"{role}s"
            lines[f"Open {kind}"] = listed(names)
        lines["Closed"] = listed(self.sites.index[~self.sites.open])
        if "fortified" in self.sites:
            lines["Fortified"] = listed(self.sites.index[self.sites.fortified])
        if len(self.lanes):
            signed = self.lanes[self.lanes.signed & (self.lanes.mean_throughput > 0)]
            lines["Signed lanes"] = listed((signed.origin + " → " + signed.destination).unique())
        if len(self.scenarios) > 1 and not self.worst_case:
            is_mean = structure_of(self.model).markets.is_uncertain.any()
            lines[self.sense.capitalize() + " by scenario" * bool(is_mean)] = ", ".join(
                f"{k} {readable(v)}" for k, v in self.statistics.items()
            )
        if self.worst_case:
            lines["Worst case"] = self.worst_case
        if self.lead_time is not None:
            lines["Longest lead time"] = readable(self.lead_time)
            lines["Largest shortfall"] = readable(self.shortfall or 0)
        return lines

    def _shown(self) -> dict[str, pd.DataFrame]:
        shown = {"Any one of these remedies makes it feasible": self.conflicts}
        if len(table := self.scenarios):
            columns = ["probability", "worst_probability", "value", "counted", "fill_rate"]
            alike = {"worst_probability": "probability", "counted": "value"}
            columns = [c for c in columns if c not in alike or not table[c].equals(table[alike[c]])]
            # The cases that a worst-case search generates have no meaningful probabilities, so
            # those columns are not shown.
            shown["Scenarios"] = table[["value", "fill_rate"] if self.worst_case else columns]
        if len(self.mitigation):
            shown["Mitigation"] = self.mitigation[self.mitigation.used].drop(columns="used")
        shown["Beyond the sample"] = self.sampling
        return {title: frame for title, frame in shown.items() if len(frame)}

    def _picture(self, scenario: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        require_plan(self)
        scenario = self._scenario(scenario, self.scenarios.probability)
        sites = structure_of(self.model).nodes
        sites["open"] = self.sites.open
        hits = self.disruptions[self.disruptions.scenario == scenario]
        sites["loss"] = filled(
            hits[hits.site != ""].groupby("site").loss.max().reindex(sites.index)
        )
        legs = legs_in_use(self.flows[self.flows.scenario == scenario], sites.index).drop(
            columns="scenario"
        )
        cut = hits[(hits.site == "") & (hits.loss == 1)][
            ["origin", "destination"]
        ].drop_duplicates()
        sites.attrs["title"] = scenario
        return sites, pd.concat([legs, cut.assign(quantity=0.0, kind="cut")], ignore_index=True)

"""The data from which the report's script draws the sites and flows, on a map or in layers.

The baseline scenario's flows are given in full, and every other scenario's as changes from them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustsc._arrays import positions
from robustsc._checks import Array
from robustsc.games.design import GameDesign
from robustsc.network import Design
from robustsc.network.data.arrays.routes import legs_in_use
from robustsc.network.data.tables import structure_of
from robustsc.report.map_layout import in_layers, is_map, network_sites, picture
from robustsc.report.pages.coastlines import STEPS, Projection, outlines
from robustsc.report.pages.scenarios import ScenarioList
from robustsc.report.pages.service import Service
from robustsc.report.pages.wording import amount, during, share

# The most scenarios that the reader can choose from on the map.
_MOST_SCENARIOS = 60
# A budget for the flows of all drawn scenarios together. A large network gets fewer scenarios,
# since the file would otherwise be slow to open and to send.
_MOST_LEGS = 60_000
# In a layered drawing, sites are ordered to reduce crossings. With more routes than this, only the
# crossings of the legs in use count, not those of all possible legs.
_MOST_LEGS_TO_UNTANGLE = 300
# The shape that the script draws for each role of a game. A network's roles need no entry, as they
# are themselves names of shapes.
_SHAPES = {
    "supplier": "source",
    "producer": "plant",
    "centre": "hub",
    "partner": "hub",
    "reseller": "market",
    "retailer": "market",
    "inspection": "down",
    "recycler": "up",
    "dump": "flat",
}

# The map marks a leg as changed if its flow differs from the baseline scenario's by more than this
# share of what it carries in its busiest period.
_NOTABLE = 0.01


def flow_map(design: Design, scenarios: ScenarioList, service: Service) -> dict[str, Any]:
    """The script's data for a network's design.

    Legs, failures and shortages refer to a site by its position in the list `sites`. Each scenario
    lists only the legs that differ from the baseline.
    """
    structure, names = structure_of(design.model), design.sites.index
    sites = network_sites(structure).assign(open=design.sites.open)
    sites["fortified"] = design.sites.get("fortified", False)
    shown = _scenarios_to_draw(scenarios, len(design.flows))
    used = _legs_by_period(design, shown)
    flows = Flows.of(used, shown, names, structure.periods.name)
    is_tangled = len(structure.routes) > _MOST_LEGS_TO_UNTANGLE
    layout, place, land = _places(design, sites, used if is_tangled else picture(design.model)[1])

    def scenario(name: str) -> dict[str, Any]:
        row, drawn = design.scenarios.loc[name], service.charts(name, scenarios.hits(name))
        facts = f"{design.sense.capitalize()} {amount(row.value)}, with {share(row.fill_rate)}"
        return _scenario(scenarios, name, flows, names, f"{facts} of demand met.") | {
            "short": list(service.shortages(name).items()),
            "charts": [each and (list(each.lines.items()), each.bands) for each in drawn],
        }

    return {
        "layout": layout,
        "outlines": land,
        "sites": _sites(sites, place),
        "baseline": scenarios.baseline,
        "legs": flows.totals(scenarios.baseline),
        "scenarios": list(map(scenario, shown)),
    }


def game_map(result: GameDesign, scenarios: ScenarioList | None) -> dict[str, Any]:
    """The data from which the page's script draws a game's sites and flows, in layers.

    `scenarios` is None for a game that has none, which is then drawn as one unnamed scenario.
    """
    sites, possible = picture(result.model)
    roles = sites.role.str.replace(r"echelon \d+", "partner", regex=True)
    sites = sites.assign(role=roles, open=result.sites.open, fortified=False)
    ends = ["origin", "destination"]
    legs = result.flows.merge(
        possible[[*ends, "kind"]].drop_duplicates(ends), on=ends, suffixes=("_of_goods", "")
    )
    has_scenarios = scenarios is not None
    if scenarios is None:
        legs = legs.assign(scenario="", period=1)
        scenarios = ScenarioList(pd.Series({"": 1.0}), pd.Series({"": 0.0}), {}, has_chances=False)
    shown = _scenarios_to_draw(scenarios, len(legs))
    periods = np.arange(1, legs.period.to_numpy(int).max(initial=1) + 1)
    legs = legs[legs.scenario.isin(shown) & (legs.quantity > 0)]
    flows = Flows.of(legs.assign(period=legs.period - 1), shown, sites.index, periods)

    def scenario(name: str) -> dict[str, Any]:
        facts = f"Profit {amount(scenarios.gain[name])}." if has_scenarios else ""
        return _scenario(scenarios, name, flows, sites.index, facts) | {"charts": []}

    return {
        "layout": "layers",
        "outlines": {},
        "sites": _sites(sites, _in_layers(sites, possible)),
        "baseline": scenarios.baseline,
        "legs": flows.totals(scenarios.baseline),
        "scenarios": list(map(scenario, shown)),
    }


def _sites(sites: pd.DataFrame, place: Array) -> list[tuple[Any, ...]]:
    """For each site: its name, role and shape, whether it is open and fortified, and x and y."""
    shape = sites.role.str.split("+").str[0].replace(_SHAPES)
    columns = sites.index, sites.role, shape, sites.open, sites.fortified, *place.T.round(1)
    return list(zip(*(column.tolist() for column in columns), strict=True))


def _scenarios_to_draw(scenarios: ScenarioList, flows: int) -> list[str]:
    legs_in_each = max(flows / len(scenarios), 1)
    return scenarios.to_draw(int(np.clip(_MOST_LEGS / legs_in_each, 4, _MOST_SCENARIOS)))


def _legs_by_period(design: Design, shown: list[str]) -> pd.DataFrame:
    """The flow on each leg in the `shown` scenarios, with each period given by its position."""
    flows, periods = (
        design.flows[design.flows.scenario.isin(shown)],
        structure_of(design.model).periods,
    )
    period = positions(flows.period, periods.name) if periods.are_named else 0
    # `legs_in_use` sums flows by scenario and leg. To keep the periods apart too, each pair of
    # scenario and period is numbered and passed as if it were a scenario.
    case = positions(flows.scenario, pd.Index(shown)) * len(periods) + period
    legs = legs_in_use(flows.assign(scenario=case), design.sites.index)
    row, period = np.divmod(legs.scenario.to_numpy(int), len(periods))
    return legs.assign(scenario=np.array(shown, dtype=object)[row], period=period)


def _places(
    design: Design, sites: pd.DataFrame, legs: pd.DataFrame
) -> tuple[str, Array, dict[str, str]]:
    """The kind of layout, the sites' coordinates, and the SVG outlines of a geographic map."""
    if is_map(sites, "auto"):
        projection = Projection.around(sites.longitude, sites.latitude)
        return "map", projection.sites(sites.longitude, sites.latitude), outlines(projection)
    plane = design.model.sites[["x", "y"]].to_numpy(float) * [1, -1]
    if not np.isnan(plane).any():
        plane -= plane.min(axis=0)
        return "plane", STEPS * plane / (plane.max() or 1), {}
    return "layers", _in_layers(sites, legs), {}


def _in_layers(sites: pd.DataFrame, legs: pd.DataFrame) -> Array:
    place = in_layers(sites, legs)
    return STEPS * np.column_stack([place.x, 1 - place.y])


@dataclass(frozen=True)
class Flows:
    """The flow on every leg, as the array `quantity` of scenarios by legs by periods.

    Each of `legs` is the position of its origin, the position of its destination, and its kind.
    """

    scenarios: list[str]
    legs: list[tuple[int, int, str]]
    periods: Array
    quantity: Array

    @classmethod
    def of(
        cls, legs: pd.DataFrame, scenarios: Sequence[str], sites: pd.Index, periods: Array
    ) -> "Flows":
        """Sum the `quantity` of the table `legs` by scenario, leg and period.

        The table's column `period` holds positions in `periods`, not names.
        """
        start, end = (
            positions(legs[column], sites).tolist() for column in ("origin", "destination")
        )
        known: dict[tuple[int, int, str], int] = {}
        leg = [known.setdefault(key, len(known)) for key in zip(start, end, legs.kind, strict=True)]
        quantity = np.zeros((len(scenarios), len(known), len(periods)))
        row = positions(legs.scenario, pd.Index(scenarios))
        place = row, np.array(leg, dtype=int), legs.period.to_numpy(int)
        np.add.at(quantity, place, legs.quantity.to_numpy())
        return cls(list(scenarios), list(known), periods, quantity)

    def totals(self, scenario: str) -> list[tuple[Any, ...]]:
        """Every leg, with what it carries in this scenario over all periods."""
        totals = self._of_scenario(scenario).sum(axis=1)
        return [(*leg, _rounded(total)) for leg, total in zip(self.legs, totals, strict=True)]

    def changes(self, scenario: str, baseline: str) -> list[tuple[int, float, str, str]]:
        """For each leg that differs: its position, its total, the kind of change, and when.

        The kind is empty where the change is too small to point out.
        """
        now, before = self._of_scenario(scenario), self._of_scenario(baseline)
        total, baseline_total = now.sum(axis=1), before.sum(axis=1)
        threshold = _NOTABLE * np.maximum(now, before).max(axis=1)
        differs = np.abs(now - before) > threshold[:, None]
        kinds = {
            "lost": (total == 0) & (baseline_total > 0),
            "new": (baseline_total == 0) & (total > 0),
            "reduced": total < baseline_total - threshold,
            "raised": total > baseline_total + threshold,
            "moved": differs.any(axis=1),
        }
        kind = np.select(list(kinds.values()), list(kinds), "")
        return [
            (int(k), _rounded(total[k]), str(kind[k]), during(self.periods, differs[k]))
            for k in np.flatnonzero(
                (kind != "") | ~np.isclose(total, baseline_total, rtol=1e-5, atol=0)
            )
        ]

    def _of_scenario(self, scenario: str) -> Array:
        return self.quantity[self.scenarios.index(scenario)]


def _scenario(
    scenarios: ScenarioList, name: str, flows: Flows, sites: pd.Index, facts: str
) -> dict[str, Any]:
    """The script's data for one scenario: its name, facts, failures and changes of flow.

    Each failure is a tuple of the positions of its site or of its link's two ends, the share of
    capacity lost, and a description.
    """
    chance = f"Chance {share(scenarios.probability[name])}. " * scenarios.has_chances
    demand = scenarios.demand_change(name)
    return {
        "name": name,
        "facts": f"{chance}{facts}" + f" In all, {demand}." * bool(demand),
        "failures": [
            (
                [sites.get_loc(end) for end in (hit.site, hit.origin, hit.destination) if end],
                0 if hit.is_fortified else round(hit.loss, 4),
                str(hit),
            )
            for hit in scenarios.hits(name)
        ],
        "changes": flows.changes(name, scenarios.baseline),
    }


def _rounded(quantity: float) -> float:
    return float(f"{quantity:.5g}")

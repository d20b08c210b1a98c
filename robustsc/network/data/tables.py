"""A network's tables, checked and turned into a `Structure`, and a short outline of them."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from robustsc._checks import listed
from robustsc.demand import Demand
from robustsc.network.data.arrays.goods import Goods, products_of
from robustsc.network.data.arrays.markets import Markets
from robustsc.network.data.arrays.outages import FailureModel
from robustsc.network.data.arrays.periods import Frames, Periods
from robustsc.network.data.arrays.routes import Contracts, all_routes, legs_in_use
from robustsc.network.data.arrays.scenarios import Scenarios
from robustsc.network.data.arrays.sites import Sites, Stocks
from robustsc.network.data.checks import check_planning, check_reach, check_tables
from robustsc.network.data.graph.activities import Activities
from robustsc.network.data.graph.structure import Structure
from robustsc.network.data.schema import SCHEMA
from robustsc.network.data.sheets import arrange
from robustsc.tables import Dataset, InputWarning
from robustsc.tables.cells import Context, Parts
from robustsc.tables.faults import Faults, suggestion

# A file cannot hold a scipy.stats distribution, so each is saved as this many equally likely
# quantiles in the table `samples`.
_STORED_QUANTILES = 1000


class NetworkTables(Dataset):
    """The base class of `Network`: its tables and their checks, without any solving."""

    schema = SCHEMA
    _distributions: Mapping[tuple[str, str], Demand] = {}

    def _arrange(self, parts: Parts, context: Context) -> None:
        arrange(parts, context)

    def _check(self, faults: Faults) -> None:
        frames, custom = self._frames, self._distributions
        frames |= _with_ambiguous_words_resolved(frames)
        products = products_of(frames, [product for _, product in custom])
        check_tables(frames, products, faults)
        periods = Periods.of(frames, faults)
        sites, routes = Sites.of(frames, periods), all_routes(frames, periods, faults)
        for market in {market for market, _ in custom} - set(sites.name[sites.has_role("market")]):
            hint = suggestion(market, sites.name[sites.has_role("market")])
            faults.add("distributions", None, None, f"{market!r} is not a market{hint}")
        goods = Goods.of(frames, products, periods)
        markets = Markets.of(frames, products, periods, custom, faults)
        arcs = Activities(routes, sites, goods, markets, len(periods)).all()
        check_planning(frames, sites, goods, periods, arcs, faults)
        check_reach(frames, routes, sites, goods, markets, arcs, len(periods), faults)
        faults.raise_any()
        stocks, contracts = Stocks.of(frames, goods), Contracts.of(routes, frames["sites"])
        self._structure = Structure(
            *(frames, routes, periods, goods, sites, stocks, markets, contracts, arcs),
            *_scenarios_of(frames, markets.pattern, periods),
        )

    def _stored(self, warn: bool = False) -> dict[str, pd.DataFrame]:
        if not self._distributions:
            return self.tables
        if warn:
            cause = f"a file holds each scipy.stats distribution as {_STORED_QUANTILES:,} quantiles"
            warnings.warn(cause, InputWarning, stacklevel=3)
        chances = (np.arange(_STORED_QUANTILES) + 0.5) / _STORED_QUANTILES
        samples = []
        for (market, product), each in self._distributions.items():
            quantity = each.quantile(chances).clip(min=0)
            samples.append(
                pd.DataFrame({"market": market, "product": product, "quantity": quantity})
            )
        samples += [self.samples] if len(self.samples) else []
        stored = pd.concat(samples, ignore_index=True)
        return self.replace(distributions=None, samples=stored).tables

    def _spelled_out(self, version: int) -> dict[str, pd.DataFrame]:
        """The tables that rely on a default of file format `version`, with the default filled in.

        In format version 1, a site with a `min_volume` and no status is a candidate. Later versions
        read it as open, so its status is written out to keep the file's meaning.
        """
        sites = self.sites
        relies_on_default = (
            (sites.min_volume > 0) & (sites.status == "") & (self._structure.sites.status == "open")
        )
        if version > 1 or not relies_on_default.any():
            return {}
        return {"sites": sites.assign(status=sites.status.mask(relies_on_default, "candidate"))}

    def _picture(self, scenario: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        structure = self._structure
        held = self.stock_routes.merge(self.stocks[["stock", "hub"]])
        routes = pd.concat(
            [structure.routes.assign(stock=""), held.rename(columns={"hub": "origin"})]
        )
        legs = legs_in_use(routes.assign(scenario="", quantity=0), structure.sites.name)
        return structure.nodes, legs.drop(columns="scenario").assign(quantity=np.nan)


def _scenarios_of(
    frames: Frames, patterns: Mapping[str, int], periods: Periods
) -> tuple[Scenarios, FailureModel | None]:
    """The network's scenarios, and the model of independent failures behind them, if any.

    The table `scenarios` is used if it has rows, then `outages`, and otherwise the sites' failure
    probabilities.
    """
    if len(frames["scenarios"]):
        return Scenarios.deferred(partial(Scenarios.listed, frames, patterns, periods)), None
    if len(frames["outages"]):
        return Scenarios.deferred(partial(Scenarios.counted, frames)), None
    failures = FailureModel.of(frames["sites"], periods)
    return Scenarios.deferred(failures.provisional), failures


def _with_ambiguous_words_resolved(frames: Frames) -> dict[str, pd.DataFrame]:
    """The tables `sites` and `disruptions`, with ambiguous words given their plainer meaning.

    In a network without recipes, the role `plant` becomes `source`. A disruption's `start` or `end`
    that names a site is moved to `origin` or `destination`, as it means an end of a link and not a
    period.
    """
    sites, disruptions = frames["sites"].copy(), frames["disruptions"].copy()
    if not len(frames["recipes"]):
        sites["role"] = sites.role.str.replace(r"(source\+)?plant", "source", regex=True)
    for place, time in (("origin", "start"), ("destination", "end")):
        is_site = (
            disruptions[time].isin(sites.site)
            & (disruptions[place] == "")
            & (disruptions.site == "")
        )
        disruptions[place], disruptions[time] = (
            disruptions[place].mask(is_site, disruptions[time]),
            disruptions[time].mask(is_site, ""),
        )
    return {"sites": sites, "disruptions": disruptions}


Tables = TypeVar("Tables", bound=NetworkTables)


def structure_of(network: NetworkTables) -> Structure:
    return network._structure


def with_scenarios(network: Tables, scenarios: Scenarios) -> Tables:
    """A copy that is solved for these scenarios, whatever its tables say."""
    other = copy.copy(network)
    other._structure = replace(network._structure, scenarios=scenarios, failures=None)
    return other


def outline(network: NetworkTables) -> list[str]:
    """A line of text each on the network's periods, products and contracts, if it has any."""
    structure, sites, lines = structure_of(network), network.sites, []
    periods, products = structure.periods, structure.goods.name
    if periods.are_named:
        length = f", by {periods.length}" if periods.length else ""
        lines.append(
            f"Periods: {len(periods):,}, from {periods.name[0]} to {periods.name[-1]}{length}"
        )
    if any(products):
        made = int((structure.goods.recipes.sum(axis=1) > 0).sum())
        recipes = f"; {made:,} with a recipe" if made else ""
        lines.append(f"Products: {len(products):,} ({listed(products, 6)}){recipes}")
    counts = {
        "lanes to sign": (structure.contracts.table.scope == "lane").sum(),
        "sites with max_sources": sites.max_sources.notna().sum(),
        "sites with max_lanes": sites.max_lanes.notna().sum(),
        "sites that may be fortified": sites.fortify_cost.notna().sum(),
    }
    if nonzero_counts := [f"{what}: {count:,}" for what, count in counts.items() if count]:
        lines.append(f"Contracts: {'; '.join(nonzero_counts)}")
    return lines

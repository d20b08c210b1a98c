"""A network's tables, checked and turned into a `Structure`."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from robustsc.demand import Demand
from robustsc.network.data.arcs import Arcs
from robustsc.network.data.checks import check_reach, check_tables
from robustsc.network.data.markets import Markets
from robustsc.network.data.routes import all_routes, legs_in_use
from robustsc.network.data.scenarios import Scenarios, scenarios_of
from robustsc.network.data.schema import SCHEMA
from robustsc.network.data.sites import Sites, Stocks
from robustsc.network.data.structure import Structure
from robustsc.tables import Dataset, InputWarning
from robustsc.tables.faults import Faults

_STORED_QUANTILES = 1000


class NetworkTables(Dataset):
    """All of a `Network` but the questions that it answers."""

    schema = SCHEMA
    _distributions: Mapping[tuple[str, str], Demand] = {}

    def _check(self, faults: Faults) -> None:
        frames, custom = self._frames, self._distributions
        named = [*frames["demand"]["product"], *frames["samples"]["product"]]
        named += [product for _, product in custom]
        products = np.array(list(dict.fromkeys(named)), dtype=object)
        check_tables(frames, products, faults)
        sites, routes = Sites.of(frames), all_routes(frames, faults)
        for market in {market for market, _ in custom} - set(sites.name[sites.role == "market"]):
            faults.add("distributions", None, None, f"{market!r} is not a market")
        markets = Markets.of(frames, products, custom, faults)
        lanes = Arcs.of(routes, frames["supply"], sites, products)
        check_reach(frames, sites, lanes, markets, products, faults)
        faults.raise_any()
        stocks, scenarios = Stocks.of(frames, products), scenarios_of(frames, markets.pattern)
        self._structure = Structure(
            frames, routes, products, sites, stocks, markets, lanes, *scenarios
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

    def _picture(self, scenario: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        structure = self._structure
        held = self.stock_routes.merge(self.stocks[["stock", "hub"]])
        routes = pd.concat(
            [structure.routes.assign(stock=""), held.rename(columns={"hub": "origin"})]
        )
        legs = legs_in_use(routes.assign(scenario="", quantity=0), structure.sites.name)
        return structure.nodes, legs.drop(columns="scenario").assign(quantity=np.nan)


Tables = TypeVar("Tables", bound=NetworkTables)


def structure_of(network: NetworkTables) -> Structure:
    return network._structure


def with_scenarios(network: Tables, scenarios: Scenarios) -> Tables:
    """A copy that is solved for these scenarios, whatever its tables say."""
    other = copy.copy(network)
    other._structure = replace(network._structure, scenarios=scenarios, failures=None)
    return other

"""What must be agreed in advance before a lane is used."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._arrays import filled, incidence, positions
from robustsc._checks import Array
from robustsc.network.data.routes import LANE, sharing

KEY = [*LANE, "product", "scope"]


@dataclass(frozen=True)
class Contracts:
    """A lane has one if it has a fixed cost or a least volume.

    So has each pair of sites that counts towards `max_sources` or `max_lanes`: that of its lane, if
    one lane's covers all its routes, and else one of its own.

    Attributes
    ----------
    table
        The columns `KEY`, where `scope` is `lane` or `pair`, and `fixed_cost`.
    covers
        Routes by the contracts that they need.
    own
        For each route, the contract that its own row asks for, or -1.
    pair
        For each contract, that of its pair, which may be itself; -1 if the pair does not count.
    """

    table: pd.DataFrame
    origin: Array
    destination: Array
    covers: sp.csr_array
    own: Array
    pair: Array

    @classmethod
    def of(cls, routes: pd.DataFrame, sites: pd.DataFrame) -> Self:
        own = _numbered(
            routes, [*LANE, "product"], (routes.fixed_cost > 0) | (routes.min_volume > 0)
        )
        counts = routes.destination.isin(sites.site[sites.max_sources.notna()])
        counts |= routes.origin.isin(sites.site[sites.max_lanes.notna()])
        pair = _numbered(routes, ["origin", "destination"], counts)
        lane_row, pair_row = (positions(np.arange(n.max(initial=-1) + 1), n) for n in (own, pair))
        covers = incidence(own, len(lane_row))
        covers = sharing(routes) @ covers if len(lane_row) else covers

        routes_in_pair = np.append(np.bincount(pair[pair >= 0]), -1)[pair[lane_row]]
        whole = np.flatnonzero(covers.sum(axis=0) == routes_in_pair)
        of_pair = np.append(whole, -1)[positions(np.arange(len(pair_row)), pair[lane_row[whole]])]
        added = np.flatnonzero(of_pair < 0)
        of_pair[added] = len(lane_row) + np.arange(len(added))
        covers = sp.hstack([covers, incidence(positions(pair, added), len(added))], format="csr")

        rows = np.append(lane_row, pair_row[added])
        table = routes[KEY[:-1]].iloc[rows].reset_index(drop=True).assign(scope="lane")
        table.loc[len(lane_row) :, KEY[2:]] = ["", "", "", "pair"]
        cost = np.zeros(len(rows) + 1)
        np.maximum.at(cost, own, filled(routes.fixed_cost))
        origin, destination = (positions(table[end], sites.site) for end in KEY[:2])
        return cls(
            table.assign(fixed_cost=cost[:-1]),
            origin,
            destination,
            covers,
            own,
            np.append(of_pair, -1)[pair[rows]],
        )

    def __len__(self) -> int:
        return len(self.table)


def _numbered(routes: pd.DataFrame, key: list[str], is_wanted: pd.Series) -> Array:
    """A number for each group of routes that has a wanted one, and -1 for the others."""
    if not is_wanted.any():
        return np.full(len(routes), -1)
    group = routes.groupby(key, sort=False).ngroup().to_numpy()
    return positions(group, np.unique(group[is_wanted.to_numpy()]))

"""The tables of the opportunistic game, their arrays, and the instance at one confidence."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from robustsc._arrays import filled, positions
from robustsc._checks import Array
from robustsc.ambiguity.probabilities import fill_from_worst
from robustsc.games.inputs import DESTINATION, ORIGIN, SITE, UNIT_COST, Frames, grid
from robustsc.tables.faults import Faults
from robustsc.tables.schema import Column, Table, text

SCHEMA = (
    Table(
        "sites",
        "Possible partners. One is chosen in each echelon, and those of the last are retailers.",
        (
            SITE,
            Column("echelon", "Counted from 1.", "whole", True, least=1, synonyms=("tier",)),
            Column("unit_cost", "For processing a unit.", synonyms=("processing cost",)),
            Column("capacity", "Empty means unlimited.", unlimited=True),
        ),
        required=True,
        key=("site",),
        synonyms=("partners",),
    ),
    Table(
        "routes",
        "Possible alliances, from one echelon to the next.",
        (
            ORIGIN,
            DESTINATION,
            UNIT_COST,
            Column("fixed_cost", "For forming the alliance.", synonyms=("alliance cost",)),
        ),
        key=("origin", "destination"),
        synonyms=("links", "lanes"),
        wide=True,
    ),
    Table(
        "demand",
        "Equally likely observations.",
        (Column("quantity", "One observation.", required=True, synonyms=("demand",)),),
        required=True,
    ),
    Table(
        "cost_samples",
        "Equally likely observations of each retailer's costs.",
        (
            text("retailer", "A site of the last echelon.", "site", required=True, of="sites"),
            Column("delivery_cost", "For each unit delivered.", required=True),
            Column("backorder_cost", "For each unit not delivered.", required=True),
        ),
        required=True,
    ),
    Table(
        "parameters",
        "One row.",
        (
            Column(
                "min_fill_rate",
                "The least share of demand that is delivered.",
                required=True,
                most=1,
                synonyms=("fill rate",),
            ),
        ),
        required=True,
    ),
)


def picked(by_echelon: list[Array], choices: Iterable[Any]) -> list[Any]:
    """One entry from each array of `by_echelon`, at the index that `choices` has for it.

    An index is the position of the chosen partner, or a pair of positions for the chosen link.
    """
    return [values[choice] for values, choice in zip(by_echelon, choices, strict=True)]


def tail_mean(samples: Array, confidence: float, upper: bool) -> float:
    """The mean of the highest (`upper`) or lowest 1 − `confidence` share of the samples.

    The sample at the edge of the tail counts with a fractional weight. This is the paper's (24),
    with that term added rather than subtracted.
    """
    most_weight = np.full(len(samples), 1 / (len(samples) * (1 - confidence)))
    return float(fill_from_worst(-samples if upper else samples, most_weight, 1) @ samples)


@dataclass(frozen=True)
class OpportunisticArrays:
    """The checked tables of the opportunistic game, as arrays.

    `names`, `unit_cost` and `capacity` have an array for each echelon. `alliance_cost` and
    `transport_cost` have a matrix for each pair of consecutive echelons, and an absent link has an
    infinite alliance cost. `cost_samples` has two rows for each retailer: its observed costs of
    delivering and of backordering.
    """

    names: list[Array]
    unit_cost: list[Array]
    capacity: list[Array]
    alliance_cost: list[Array]
    transport_cost: list[Array]
    demand_samples: Array
    cost_samples: list[Array]
    min_fill_rate: float

    @classmethod
    def of(cls, frames: Frames, faults: Faults) -> Self:
        sites, routes, samples = frames["sites"], frames["routes"], frames["cost_samples"]
        level = sites.echelon.rank(method="dense").to_numpy()
        start, end, sampled = (
            np.append(level, np.nan)[positions(names, sites.site)]
            for names in (routes.origin, routes.destination, samples.retailer)
        )
        last = np.nanmax([1, *level])
        faults.flag(
            routes,
            np.abs(end - start - 1) > 0,
            "destination",
            "{destination!r} is not in the echelon after {origin!r}",
        )
        faults.flag(samples, sampled < last, "retailer", "{retailer!r} is not in the last echelon")
        faults.flag(
            sites,
            (level == last) & ~sites.site.isin(samples.retailer),
            "site",
            "the retailer {site!r} has no cost_samples",
        )
        faults.require_one_row(frames["parameters"])
        faults.raise_any()
        echelons = [group for _, group in sites.groupby("echelon")]
        names = [group.site.to_numpy(object) for group in echelons]
        links = [{"origin": a, "destination": b} for a, b in pairwise(names)]
        observed = dict(list(samples.groupby("retailer")[["delivery_cost", "backorder_cost"]]))
        return cls(
            names,
            [filled(group.unit_cost) for group in echelons],
            [filled(group.capacity, np.inf) for group in echelons],
            [grid(routes, filled(routes.fixed_cost), axes, np.inf) for axes in links],
            [grid(routes, routes.unit_cost, axes, 0) for axes in links],
            frames["demand"].quantity.to_numpy(),
            [observed[name].to_numpy().T for name in names[-1]],
            frames["parameters"].min_fill_rate.iloc[0],
        )

    def restricted(self, allowed: list[Array]) -> Self:
        """A copy in which the partners not `allowed` have capacity -1, which no volume fits."""
        pairs = zip(allowed, self.capacity, strict=True)
        return replace(
            self, capacity=[np.where(is_allowed, capacity, -1) for is_allowed, capacity in pairs]
        )

    def most_supplied(self) -> Array:
        """By retailer: the most that any chain can bring it, or -1 if none reaches it."""
        most = self.capacity[0]
        for alliance, capacity in zip(self.alliance_cost, self.capacity[1:], strict=True):
            arriving = np.where(np.isfinite(alliance), most[:, None], -1).max(axis=0)
            most = np.minimum(arriving, capacity)
        return most


@dataclass(frozen=True)
class Instance:
    """The game at one confidence level and split, with its samples reduced to tail means.

    Attributes
    ----------
    demand, delivery, backorder
        The demand D, and each retailer's unit costs L of delivering and G of backordering.
    least, most
        By retailer: the bounds on its volume. `least` is above `most` for one that may not be
        chosen.
    takes_all
        By retailer: whether it replies by delivering as much as the chain can supply.
    """

    arrays: OpportunisticArrays
    demand: float
    delivery: Array
    backorder: Array
    least: Array
    most: Array
    takes_all: Array

    @classmethod
    def of(
        cls, arrays: OpportunisticArrays, confidence: float, demand_tail: str, split: str
    ) -> Self:
        demand = tail_mean(arrays.demand_samples, confidence, demand_tail == "upper")
        delivery, backorder = np.array(
            [[tail_mean(row, confidence, True) for row in costs] for costs in arrays.cost_samples]
        ).T
        prefers_delivering = delivery < backorder - 1e-12 * backorder
        least = np.full(len(prefers_delivering), arrays.min_fill_rate * demand)
        most = np.minimum(arrays.capacity[-1], demand)
        if split != "central":
            # A retailer that does not prefer delivering keeps to the least volume. That includes an
            # indifferent one: its tie goes to the leader, whose upstream costs are not negative.
            most = np.where(prefers_delivering, most, np.minimum(most, least))
        if split == "stated":
            # The retailers move first: only the cheapest may sell, at the volume that suits it. The
            # others are ruled out by a lower bound above demand.
            most = np.minimum(most, arrays.most_supplied())
            costs = np.where(least <= most, delivery * most + backorder * (demand - most), np.inf)
            is_cheapest = np.isfinite(costs) & (costs <= costs.min() * (1 + 1e-12))
            least = np.where(is_cheapest, most, 2 * demand + 1)
        return cls(
            arrays,
            demand,
            delivery,
            backorder,
            least,
            most,
            prefers_delivering & (split == "bilevel"),
        )

    def retail_cost(self, volume: float) -> Array:
        """By retailer: its cost of delivering `volume` and backordering the rest of demand."""
        return self.delivery * volume + self.backorder * (self.demand - volume)

    def costs(self, chain: list[int], volume: float) -> dict[str, float]:
        arrays, links = self.arrays, list(pairwise(chain))
        return {
            "alliances": sum(picked(arrays.alliance_cost, links)),
            "processing": volume * sum(picked(arrays.unit_cost, chain)),
            "transport": volume * sum(picked(arrays.transport_cost, links)),
            "delivery": volume * self.delivery[chain[-1]],
            "backorders": (self.demand - volume) * self.backorder[chain[-1]],
        }

    def volume_range(self, chain: list[int]) -> tuple[float, float]:
        """The least and the greatest volume that the retailer of `chain` can choose."""
        supply = min(picked(self.arrays.capacity, chain))
        return self.arrays.min_fill_rate * self.demand, min(supply, self.demand)

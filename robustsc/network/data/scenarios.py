"""Scenarios as arrays: listed, counted from outages, or made from failure probabilities."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from robustsc._arrays import filled, positions
from robustsc._checks import Array
from robustsc.network.data.periods import Frames, Periods

MOST_ENUMERATED = 1024
DEFAULT_SAMPLES = 1000
CALM = "no disruption"


@dataclass(frozen=True)
class Scenarios:
    """
    Attributes
    ----------
    share
        Scenarios by sites, then links: the least share of capacity that is left.
    links
        The origin and destination of each link that ever fails.
    pattern
        Each scenario's pattern of demand.
    timed
        Scenarios by periods by the same, where a disruption starts or ends within the horizon.
    """

    name: Array
    probability: Array
    share: Array
    links: Array
    pattern: Array
    timed: Array | None = None

    @classmethod
    def listed(cls, frames: Frames, patterns: Mapping[str, int], periods: Periods) -> Self:
        table, hits = frames["scenarios"], frames["disruptions"]
        names, probability = table.scenario.to_numpy(object), table.probability.to_numpy()
        lasts = periods.during(hits)
        timed, links = _shares(hits, "scenario", names, frames["sites"].site, lasts)
        pattern, share = np.array([patterns.get(name, 0) for name in names]), timed.min(axis=1)
        is_lasting = (timed == share[:, None]).all()
        return cls(
            names,
            probability / probability.sum(),
            share,
            links,
            pattern,
            None if is_lasting else timed,
        )

    @classmethod
    def counted(cls, frames: Frames) -> Self:
        outages, sites = frames["outages"], frames["sites"].site
        always = np.ones((len(outages), 1), dtype=bool)
        share, links = _shares(outages, "period", outages.period.unique(), sites, always)
        return cls.merged(share[:, 0], np.ones(len(share)), sites.to_numpy(object), links)

    @classmethod
    def merged(cls, share: Array, weight: Array, sites: Array, links: Array | None = None) -> Self:
        """One scenario for each distinct row of `share`, named by what fails, likeliest first."""
        links = np.zeros((0, 2), dtype=int) if links is None else links
        share, which = np.unique(share, axis=0, return_inverse=True)
        weight = np.bincount(which.ravel(), weight) / weight.sum()
        order = np.lexsort([np.arange(len(share)), (share < 1).sum(axis=1), -weight.round(14)])
        order = order[weight[order] > 0]
        parts = np.array([*sites, *(f"{a} → {b}" for a, b in sites[links])], dtype=object)
        pattern = np.zeros(len(order), dtype=int)
        return cls(described(share[order], parts), weight[order], share[order], links, pattern)

    @classmethod
    def extremes(cls, can_fail: Array) -> Self:
        """Nothing fails, or all that can. A model of these two has a limit for every failure."""
        names, share = (
            np.array(["calm", "all down"], dtype=object),
            1.0 - np.outer([0, 1], can_fail),
        )
        return cls(names, np.array([1.0, 0.0]), share, np.zeros((0, 2), int), np.zeros(2, int))

    def __len__(self) -> int:
        return len(self.name)

    def __getitem__(self, which: Array) -> Self:
        """Some of the scenarios, given that one of them happens."""
        weight = self.probability[which] if self.probability[which].any() else np.ones(len(which))
        return replace(
            self,
            name=self.name[which],
            probability=weight / weight.sum(),
            share=self.share[which],
            pattern=self.pattern[which],
            timed=None if self.timed is None else self.timed[which],
        )

    def calmed(self) -> Self:
        """With nothing failing."""
        return replace(self, share=np.ones_like(self.share), timed=None)

    @property
    def course(self) -> Array:
        """Scenarios by periods by parts. One period stands for all where nothing changes."""
        return self.share[:, None] if self.timed is None else self.timed

    @property
    def least_positive(self) -> Array:
        """For each part, the least share that is ever left, of those that are not nothing."""
        return self.course.min(axis=(0, 1), where=self.course > 0, initial=1)

    @property
    def site_share(self) -> Array:
        return self.share[:, : self.share.shape[1] - len(self.links)]

    @property
    def link_share(self) -> Array:
        return self.share[:, self.share.shape[1] - len(self.links) :]

    @property
    def site_can_fail(self) -> Array:
        """Whether any scenario takes each site down wholly."""
        return (self.site_share == 0).any(axis=0)

    @property
    def is_disrupted(self) -> Array:
        return self.share.min(axis=1) < 1

    @property
    def usual_pattern(self) -> int:
        """That of the rows without a scenario if any scenario has it, and else the likeliest's."""
        return 0 if (self.pattern == 0).any() else int(self.pattern[self.probability.argmax()])

    def baseline(self, purpose: str) -> int:
        """The first scenario in which nothing fails."""
        if self.is_disrupted.all():
            raise ValueError(f"{purpose} needs a scenario in which nothing fails")
        return int(self.is_disrupted.argmin())

    def distinct(self) -> tuple[Array, Array]:
        """The first of each set of identical scenarios, and each scenario's set."""
        rows = [row.tobytes() for row in np.column_stack([self._flat, self.pattern])]
        which = pd.factorize(np.array(rows, dtype=object))[0]
        return np.unique(which, return_index=True)[1], which

    def merged_alike(self) -> Self:
        first, which = self.distinct()
        return replace(self[first], probability=np.bincount(which, self.probability))

    def distances(self, demand: Array) -> Array:
        """On how many sites, links and demands each two scenarios disagree."""
        features = np.column_stack([self._flat, demand[self.pattern]])
        features = features[:, np.ptp(features, axis=0) > 0]
        return np.array([(features != row).sum(axis=1) for row in features], dtype=float)

    @property
    def _flat(self) -> Array:
        return self.course.reshape(len(self), -1)


@dataclass(frozen=True)
class Failures:
    """Independent events, each of which takes down a site or a group of them."""

    chance: Array
    members: Array
    sites: Array

    @classmethod
    def of(cls, sites: pd.DataFrame) -> Self:
        alone = np.where(sites.failure_group == "", np.arange(len(sites)), -1)
        event = sites.groupby([sites.failure_group.values, alone], sort=False).ngroup().to_numpy()
        chance = filled(sites.failure_probability.groupby(event).max())
        possible = np.flatnonzero(chance > 0)
        return cls(chance[possible], possible[:, None] == event, sites.site.to_numpy(object))

    @property
    def can_be_listed(self) -> bool:
        return 2 ** len(self.chance) <= MOST_ENUMERATED

    def enumerated(self) -> Scenarios:
        count = len(self.chance)
        happens = np.arange(2**count)[:, None] >> np.arange(count) & 1
        weight = np.where(happens, self.chance, 1 - self.chance).prod(axis=1)
        return Scenarios.merged(1.0 - happens @ self.members, weight, self.sites)

    def sampled(self, count: int, rng: np.random.Generator) -> Scenarios:
        happens = rng.random((count, len(self.chance))) < self.chance
        return Scenarios.merged(1.0 - happens @ self.members, np.ones(count), self.sites)

    def stratified(self, count: int, rng: np.random.Generator) -> Scenarios:
        """A Latin hypercube: still unbiased, with each event as frequent as its chance says."""
        strata = rng.permuted(np.tile(np.arange(count), (len(self.chance), 1)), axis=1).T
        happens = (strata + rng.random(len(self.chance))) / count < self.chance
        return Scenarios.merged(1.0 - happens @ self.members, np.ones(count), self.sites)


def scenarios_of(
    frames: Frames, patterns: Mapping[str, int], periods: Periods
) -> tuple[Scenarios, Failures | None]:
    if len(frames["scenarios"]):
        return Scenarios.listed(frames, patterns, periods), None
    if len(frames["outages"]):
        return Scenarios.counted(frames), None
    failures = Failures.of(frames["sites"])
    if failures.can_be_listed:
        return failures.enumerated(), failures
    return failures.sampled(DEFAULT_SAMPLES, np.random.default_rng(0)), failures


def _shares(
    hits: pd.DataFrame, column: str, names: Array, sites: pd.Series, lasts: Array
) -> tuple[Array, Array]:
    """`lasts` is hits by periods. Where two overlap, the greater loss counts."""
    row, site = positions(hits[column], names), positions(hits.site, sites)
    ends = np.column_stack([positions(hits.origin, sites), positions(hits.destination, sites)])
    on_link = ends[:, 0] >= 0
    links, link = np.unique(ends[on_link], axis=0, return_inverse=True)
    site[on_link] = len(sites) + link.ravel()
    share = np.ones((len(names), lasts.shape[1], len(sites) + len(links)))
    hit, period = np.nonzero(lasts & (site >= 0)[:, None])
    np.minimum.at(share, (row[hit], period, site[hit]), 1 - filled(hits.loss, 1)[hit])
    return share, links


def described(shares: Array, parts: Array) -> Array:
    """A name for each row of shares, which says what fails."""
    names = pd.Series([_describe(row, parts) for row in shares])
    # Odd site names or near-equal losses can give two scenarios one description.
    again = names.groupby(names).cumcount()
    return names.where(again == 0, names + " #" + (again + 1).astype(str)).to_numpy(object)


def _describe(share: Array, parts: Array) -> str:
    hit = np.flatnonzero(share < 1)
    lost = [parts[k] if share[k] == 0 else f"{parts[k]} {1 - share[k]:.0%}" for k in hit]
    return f"{' + '.join(lost)} down" if lost else CALM

"""Scenarios as arrays: what fails in each, by how much and when."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._arrays import filled, positions
from robustsc._checks import Array
from robustsc.network.data.arrays.periods import Frames, Periods

# The name of the scenario in which nothing fails.
CALM = "no disruption"
NO_LINKS = np.zeros((0, 2), dtype=int)


@dataclass(frozen=True)
class Past:
    """What has already been carried out in each scenario, following a design's plan.

    Attributes
    ----------
    until
        For each scenario, the first period that is still to be decided.
    levels
        The planned levels, as scenarios by the network's activities, indexed by `Arcs.number`.
    delivered
        The planned deliveries, as scenarios by demand points.
    """

    until: Array
    levels: sp.csr_array
    delivered: Array

    def __getitem__(self, which: Array) -> Self:
        return type(self)(self.until[which], self.levels[which], self.delivered[which])


@dataclass(frozen=True)
class Scenarios:
    """Scenarios of disruption and demand, with their names and probabilities.

    A "part" is anything that can fail: the sites come first, then the `links`.

    Attributes
    ----------
    share
        Scenarios by parts: the least share of capacity that is left in any period.
    links
        The origin and destination of each link that ever fails.
    pattern
        Each scenario's version ("pattern") of the demand table, as a row of the arrays in
        `Markets`.
    timed
        Scenarios by periods by parts: the share of capacity that is left. None unless a disruption
        starts or ends within the horizon.
    span
        In a network without periods, the number of periods for which each scenario's flows are kept
        up. What is on hand must last that long.
    """

    name: Array
    probability: Array
    share: Array
    links: Array
    pattern: Array
    # A plain default would be an attribute of the class, and hide the value of deferred scenarios.
    timed: Array | None = field(default_factory=lambda: None)
    past: Past | None = None
    span: Array | None = None

    @classmethod
    def deferred(cls, make: Callable[[], "Scenarios"]) -> Self:
        """The scenarios that `make` returns, which is called when they are first looked at.

        A scenario for each site's failure takes memory in the square of the number of sites.
        Reading a network does not need them, and many questions bring scenarios of their own.
        """
        scenarios = object.__new__(cls)
        vars(scenarios)["_make"] = make
        return scenarios

    if not TYPE_CHECKING:  # mypy would otherwise accept any misspelt attribute.

        def __getattr__(self, name):
            if name in self.__dataclass_fields__:
                vars(self).update(vars(self._make()))
            return object.__getattribute__(self, name)

    @classmethod
    def of_course(
        cls,
        names: Array,
        probability: Array,
        course: Array,
        links: Array = NO_LINKS,
        pattern: Array | int = 0,
    ) -> Self:
        """Scenarios from their disruptions over time, with `probability` scaled to add up to one.

        `course` is the share of capacity left, as scenarios by periods by parts (the sites, then
        the `links`). `pattern` says which version of the demand table each scenario has.
        """
        share = course.min(axis=1)
        timed = None if (course == share[:, None]).all() else course
        pattern = pattern + np.zeros(len(names), dtype=int)
        return cls(names, probability / probability.sum(), share, links, pattern, timed)

    @classmethod
    def listed(cls, frames: Frames, patterns: Mapping[str, int], periods: Periods) -> Self:
        """The scenarios of the tables `scenarios` and `disruptions`."""
        table, disruptions = frames["scenarios"], frames["disruptions"]
        names, probability = table.scenario.to_numpy(object), table.probability.to_numpy()
        course, links = _shares(
            disruptions, "scenario", names, frames["sites"].site, periods.during(disruptions)
        )
        pattern = np.array([patterns.get(name, 0) for name in names])
        return cls.of_course(names, probability, course, links, pattern)

    @classmethod
    def counted(cls, frames: Frames) -> Self:
        """A scenario for each distinct set of losses in a period of the table `outages`.

        Its probability is the share of the periods that had it. The most frequent comes first.
        """
        outages, sites = frames["outages"], frames["sites"].site.to_numpy(object)
        always = np.ones((len(outages), 1), dtype=bool)
        course, links = _shares(outages, "period", outages.period.unique(), sites, always)
        share, count = np.unique(course[:, 0], axis=0, return_counts=True)
        order = np.lexsort([(share < 1).sum(axis=1), -count])
        parts = np.array([*sites, *(f"{a} → {b}" for a, b in sites[links])], dtype=object)
        return cls.of_course(
            described(share[order], parts), count[order], share[order, None], links
        )

    @classmethod
    def stack(cls, parts: Sequence["Scenarios"]) -> Self:
        """The scenarios of all `parts` in turn, equally likely, over the union of their links."""
        links, place = np.unique(np.vstack([p.links for p in parts]), axis=0, return_inverse=True)
        places = np.split(place.ravel(), np.cumsum([len(each.links) for each in parts]))
        sites, periods = parts[0].site_share.shape[1], max(p.course.shape[1] for p in parts)
        courses = [np.ones((len(each), periods, sites + len(links))) for each in parts]
        for course, each, link_places in zip(courses, parts, places, strict=False):
            course[..., np.append(np.arange(sites), sites + link_places)] = each.course
        names = np.concatenate([each.name for each in parts])
        pattern = np.concatenate([each.pattern for each in parts])
        return cls.of_course(names, np.ones(len(names)), np.vstack(courses), links, pattern)

    @classmethod
    def extremes(cls, can_fail: Array) -> Self:
        """Two scenarios: nothing fails, and everything that `can_fail` is down.

        A model that is built for these two contains the constraints for every possible failure.
        """
        names, share = (
            np.array(["calm", "all down"], dtype=object),
            1.0 - np.outer([0, 1], can_fail),
        )
        return cls(names, np.array([1.0, 0.0]), share, NO_LINKS, np.zeros(2, int))

    def __len__(self) -> int:
        return len(self.name)

    def __getitem__(self, which: Array) -> Self:
        """Some of the scenarios, with probabilities conditional on one of them happening."""
        weight = self.probability[which] if self.probability[which].any() else np.ones(len(which))
        return replace(
            self,
            name=self.name[which],
            probability=weight / weight.sum(),
            share=self.share[which],
            pattern=self.pattern[which],
            timed=None if self.timed is None else self.timed[which],
            past=self.past and self.past[which],
            span=None if self.span is None else self.span[which],
        )

    def calmed(self) -> Self:
        """The same scenarios and demand, but with nothing failing."""
        return replace(self, share=np.ones_like(self.share), timed=None)

    def usual(self) -> Self:
        """A single scenario, in which nothing fails and demand has its usual pattern.

        That is the demand of the rows that name no scenario or, if no scenario has that, the demand
        of the likeliest scenario.
        """
        course = np.ones((1, 1, self.site_share.shape[1]))
        return self.of_course(
            np.array([CALM], object), np.ones(1), course, pattern=self.usual_pattern
        )

    def as_known(self, period: Array) -> Self:
        """Each scenario k as known in `period[k]`: without the outages that start later."""
        is_later = (self.course < 1).argmax(axis=1) > period[:, None]
        course = np.where(is_later[:, None], 1, self.course)
        return self.of_course(self.name, self.probability, course, self.links, self.pattern)

    @property
    def course(self) -> Array:
        """The share of capacity left, as scenarios by periods by parts (the sites, then links).

        If no share changes over time, a single period stands for all.
        """
        return self.share[:, None] if self.timed is None else self.timed

    @property
    def least_positive(self) -> Array:
        """For each site and link, the smallest positive share of capacity that is ever left."""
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
        """The index of the version ("pattern") of the demand table that counts as normal.

        That is pattern 0, made of the rows that name no scenario, if any scenario has it. Otherwise
        it is the pattern of the likeliest scenario.
        """
        return 0 if (self.pattern == 0).any() else int(self.pattern[self.probability.argmax()])

    def baseline(self, purpose: str) -> int:
        """The first scenario in which nothing fails."""
        if self.is_disrupted.all():
            raise ValueError(f"{purpose} needs a scenario in which nothing fails")
        return int(self.is_disrupted.argmin())

    def distinct(self) -> tuple[Array, Array]:
        """The index of the first scenario in each group of duplicates, and each one's group."""
        rows = [row.tobytes() for row in np.column_stack([self._flat, self.pattern])]
        which = pd.factorize(np.array(rows, dtype=object))[0]
        return np.unique(which, return_index=True)[1], which

    def merged_alike(self) -> Self:
        """These scenarios with duplicates merged, and their probabilities added."""
        first, which = self.distinct()
        return replace(self[first], probability=np.bincount(which, self.probability))

    def distances(self, demand: Array) -> Array:
        """The Hamming distance between each two scenarios, over sites, links and demands."""
        features = np.column_stack([self._flat, demand[self.pattern]])
        features = features[:, np.ptp(features, axis=0) > 0]
        return np.array([(features != row).sum(axis=1) for row in features], dtype=float)

    @property
    def _flat(self) -> Array:
        return self.course.reshape(len(self), -1)


def _shares(
    failures: pd.DataFrame, column: str, names: Array, sites: pd.Series | Array, lasts: Array
) -> tuple[Array, Array]:
    """The shares of capacity left, as scenarios by periods by parts, and the links that fail.

    The parts are the sites and then those links. `column` of `failures` names each row's scenario
    among `names`. `lasts` marks the periods in which each row holds. Where two failures overlap,
    the greater loss counts.
    """
    row, site = positions(failures[column], names), positions(failures.site, sites)
    ends = np.column_stack(
        [positions(failures.origin, sites), positions(failures.destination, sites)]
    )
    on_link = ends[:, 0] >= 0
    links, link = np.unique(ends[on_link], axis=0, return_inverse=True)
    site[on_link] = len(sites) + link.ravel()
    share = np.ones((len(names), lasts.shape[1], len(sites) + len(links)))
    hit, period = np.nonzero(lasts & (site >= 0)[:, None])
    np.minimum.at(share, (row[hit], period, site[hit]), 1 - filled(failures.loss, 1)[hit])
    return share, links


def described(shares: Array, parts: Array) -> Array:
    """A name that says what fails, for each row of `shares` (the capacity left at `parts`)."""
    return made_unique([_describe(row, parts) for row in shares])


def made_unique(descriptions: list[str]) -> Array:
    """`descriptions` with " #2", " #3" and so on added to any repeats.

    Unusual site names or nearly equal losses can give two scenarios the same description.
    """
    names = pd.Series(descriptions)
    repeat = names.groupby(names).cumcount()
    return names.where(repeat == 0, names + " #" + (repeat + 1).astype(str)).to_numpy(object)


def _describe(share: Array, parts: Array) -> str:
    hit = np.flatnonzero(share < 1)
    lost = [parts[k] if share[k] == 0 else f"{parts[k]} {1 - share[k]:.0%}" for k in hit]
    return f"{' + '.join(lost)} down" if lost else CALM

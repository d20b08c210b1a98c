"""Outages of sites, each with a start and a length, and the scenarios that their chances make."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from robustsc._arrays import filled
from robustsc._checks import Array
from robustsc.network.data.arrays.periods import Periods
from robustsc.network.data.arrays.scenarios import CALM, Scenarios, described, made_unique

MOST_ENUMERATED = 1024
# The start of an outage that does not happen.
NEVER = -1
# The size of a sample: in one period, and the least with many, where each scenario is dearer.
_USUAL_SAMPLE, _SMALLEST_SAMPLE = 1000, 100


@dataclass(frozen=True)
class Events:
    """What fails as one: a site, or all the sites of a `failure_group`.

    Attributes
    ----------
    of_site
        The event that takes each site down.
    length
        For each site, the whole periods that its outage touches; infinite without a recovery time.
    """

    of_site: Array
    length: Array
    sites: Array
    periods: Periods

    @classmethod
    def of(cls, sites: pd.DataFrame, periods: Periods) -> Self:
        alone = np.where(sites.failure_group == "", np.arange(len(sites)), -1)
        event = sites.groupby([sites.failure_group.values, alone], sort=False).ngroup().to_numpy()
        length = np.ceil(filled(sites.recovery_time, np.inf) - 1e-9)
        return cls(event, length, sites.site.to_numpy(object), periods)

    def __len__(self) -> int:
        return int(self.of_site.max()) + 1

    @property
    def names(self) -> Array:
        return pd.Series(self.sites).groupby(self.of_site).agg(" + ".join).to_numpy(object)

    def any_site(self, is_site: Array) -> Array:
        """For each event, whether any of its sites is marked."""
        return np.bincount(self.of_site, is_site, len(self)) > 0

    def course(self, starts: Array) -> Array:
        """Scenarios by periods by sites, as `Scenarios.course`, from scenarios by events."""
        start = starts[:, None, self.of_site]
        elapsed = np.arange(len(self.periods))[:, None] - start
        return 1.0 - ((start != NEVER) & (elapsed >= 0) & (elapsed < self.length))

    def scenarios(self, starts: Array, probability: Array) -> Scenarios:
        """One for each row of `starts`, named by what fails and when."""
        course = self.course(starts)
        if len(self.periods) == 1:
            names = described(course[:, 0], self.sites)
        else:
            names = made_unique([self._describe(row[self.of_site]) for row in starts])
        return Scenarios.of_course(names, probability, course)

    def _describe(self, start: Array) -> str:
        parts = [
            f"{' + '.join(self.sites[start == when])} down from {self.periods.name[when]}"
            for when in np.unique(start[start != NEVER])
        ]
        return ", ".join(parts) or CALM


@dataclass(frozen=True)
class FailureModel:
    """Independent events. Each happens at most once, and is as likely to start in any period.

    Attributes
    ----------
    possible, chance
        The events that can happen, the rarest first, and the probability that each does.
    """

    events: Events
    possible: Array
    chance: Array

    @classmethod
    def of(cls, sites: pd.DataFrame, periods: Periods) -> Self:
        events = Events.of(sites, periods)
        chance = filled(sites.failure_probability.groupby(events.of_site).max())
        possible = np.flatnonzero((chance > 0) & events.any_site(events.length > 0))
        possible = possible[np.argsort(chance[possible], kind="stable")]
        return cls(events, possible, chance[possible])

    @property
    def can_be_listed(self) -> bool:
        return (1 + self._starts) ** len(self.chance) <= MOST_ENUMERATED

    @property
    def usual_size(self) -> int:
        return max(_USUAL_SAMPLE // self._starts, _SMALLEST_SAMPLE)

    def enumerated(self) -> Scenarios:
        starts, probability = self._at_every_start(self._likelier_than(0))
        return self._merged(starts, probability[None])[0]

    def sample(self, size: int, rng: np.random.Generator, repeats: int = 1) -> "Sample":
        """Every single failure and all that is likelier than one in `size`, and draws of the rest.

        Every pair is listed too if they are no more than `size`, and else the pairs of the rarest
        events, which draws would miss. What is listed has its true probability. The rest needs
        fewer draws the less likely it is.
        """
        count, fitting = len(self.chance), (1 + math.isqrt(1 + 8 * size // self._starts**2)) // 2
        paired, singles = (
            count if count <= fitting else fitting // 2,
            np.eye(count + 1, count, dtype=bool),
        )
        fewest = np.vstack(
            [singles, (singles[:paired, None] | singles[:paired]).reshape(-1, count)]
        )
        listed = np.unique(np.vstack([fewest, self._likelier_than(1 / size)]), axis=0)
        starts, probability = self._at_every_start(listed)
        rest = _Rest(listed, self.chance, paired)
        drawn = [rest.draw(size, rng) for _ in range(repeats if rest.mass else 0)]
        weights = [np.tile(probability, (repeats, 1))]
        for k, (happens, weight) in enumerate(drawn):
            when = rng.integers(self._starts, size=happens.shape)
            starts = np.vstack([starts, np.where(happens, when, NEVER)])
            weights.append(np.outer(np.arange(repeats) == k, weight))
        draws = len(drawn[0][1]) if drawn else 0
        return Sample(*self._merged(starts, np.hstack(weights)), size, draws, rest.mass)

    def all_at_once(self) -> Scenarios:
        """Everything that can fail does, from each start in turn."""
        starts = np.repeat(np.arange(self._starts)[:, None], len(self.chance), axis=1)
        return self._merged(starts, np.ones((1, self._starts)))[0]

    def drawn(self, count: int, rng: np.random.Generator) -> tuple[Scenarios, Array]:
        """Plain, independent draws: the distinct scenarios, and the row of each draw."""
        happens = rng.random((count, len(self.chance))) < self.chance
        starts = np.where(happens, rng.integers(self._starts, size=happens.shape), NEVER)
        scenarios = self._merged(starts, np.ones((1, count)))[0]
        times = (scenarios.probability * count).round().astype(int)
        return scenarios, rng.permutation(np.repeat(np.arange(len(scenarios)), times))

    @property
    def _starts(self) -> int:
        return len(self.events.periods)

    def _likelier_than(self, least: float) -> Array:
        """The sets of events that have at least this probability at any one choice of starts."""
        options = np.column_stack([1 - self.chance, self.chance / self._starts])
        at_best = np.append(np.cumprod(options.max(axis=1)[::-1])[::-1], 1)
        sets, probability = np.zeros((1, len(options)), dtype=bool), np.ones(1)
        for event, either in enumerate(options):
            grown = np.outer(probability, either)
            row, happens = np.nonzero((grown > 0) & (grown * at_best[event + 1] >= least))
            sets, probability = sets[row], grown[row, happens]
            sets[:, event] = happens
        return sets

    def _at_every_start(self, sets: Array) -> tuple[Array, Array]:
        """The starts of the possible events in each scenario, and its probability."""
        choices = [[range(self._starts) if each else [NEVER] for each in row] for row in sets]
        rows = [row for each in choices for row in itertools.product(*each)]
        starts = np.array(rows, dtype=int).reshape(len(rows), len(self.chance))
        each = np.where(starts == NEVER, 1 - self.chance, self.chance / self._starts)
        return starts, each.prod(axis=1)

    def _merged(self, starts: Array, weights: Array) -> tuple[Scenarios, Array]:
        """One scenario for each distinct row of `starts`, the likeliest first, and its weights."""
        every = np.full((len(starts), len(self.events)), NEVER)
        every[:, self.possible] = starts
        # Sorted so, equally likely scenarios come in the order of their sites, then their starts.
        every, which = np.unique(every % (self._starts + 1), axis=0, return_inverse=True)
        every[every == self._starts] = NEVER
        weights = np.array([np.bincount(which.ravel(), each) / each.sum() for each in weights])
        mean = weights.mean(axis=0)
        order = np.lexsort([(every != NEVER).sum(axis=1), -mean.round(14)])
        order = order[mean[order] > 0]
        return self.events.scenarios(every[order], mean[order]), weights[:, order]


@dataclass(frozen=True)
class Sample:
    """
    Attributes
    ----------
    weights
        Repeats by scenarios. Each row is an independent, unbiased estimate of the distribution.
    size, draws
        What was asked for, and how many scenarios each repeat drew; none if all are listed.
    unlisted
        The probability that the draws stand for.
    """

    scenarios: Scenarios
    weights: Array
    size: int
    draws: int
    unlisted: float = 0.0

    def repeat(self, k: int) -> tuple[Array, Scenarios]:
        """The rows of one repeat, and those scenarios with its weights."""
        rows = np.flatnonzero(self.weights[k])
        return rows, replace(self.scenarios[rows], probability=self.weights[k, rows])


class _Rest:
    """The sets of events that are not listed, in disjoint branches that need no rejection.

    A branch follows a listed set up to some event, differs from every listed set there, and is free
    in the later events. Branches are stratified by their rarest event, so that none goes undrawn,
    and by the second rarest too if that is among the first `paired`.
    """

    def __init__(self, listed: Array, chance: Array, paired: int) -> None:
        self._listed, self._chance = listed, chance
        node, reached = np.zeros(len(listed), dtype=int), np.ones(len(listed))
        masses = np.zeros(listed.shape)
        for event, happens in enumerate(listed.T):
            child, taken = 2 * node + happens, np.where(happens, chance[event], 1 - chance[event])
            children, first, node = np.unique(child, return_index=True, return_inverse=True)
            lone = first[~np.isin(children ^ 1, children)]
            masses[lone, event] = reached[lone] * (1 - taken[lone])
            reached *= taken
        self._row, self._event = np.nonzero(masses)
        self._masses, self.mass = masses[self._row, self._event], float(masses.sum())
        rarest, second = ((listed.cumsum(axis=1) < k).sum(axis=1)[self._row] for k in (1, 2))
        second = np.where(rarest < self._event, np.minimum(second, self._event), paired)
        keys = pd.DataFrame(
            {"rarest": rarest.clip(max=self._event), "second": second.clip(max=paired)}
        )
        self._strata = list(keys.groupby(["rarest", "second"]).indices.values())

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draws by events, and the weight of each draw."""
        branches, weights = [], []
        for own in self._strata:
            cumulative = np.cumsum(self._masses[own])
            count = max(round(size * cumulative[-1] / np.sqrt(self.mass)), 1)
            points = (np.arange(count) + rng.random(count)) / count * cumulative[-1]
            branches.append(own[cumulative.searchsorted(points).clip(max=len(own) - 1)])
            weights.append(np.full(count, cumulative[-1] / count))
        branch, events = np.concatenate(branches), np.arange(len(self._chance))
        # A Latin hypercube: each free event is as frequent as its chance says.
        cells = rng.permuted(np.tile(np.arange(len(branch)), (len(events), 1)), axis=1).T
        free = (cells + rng.random(cells.shape)) / len(branch) < self._chance
        turn, followed = self._event[branch, None], self._listed[self._row[branch]]
        return np.where(events > turn, free, followed ^ (events == turn)), np.concatenate(weights)

"""Random outages of sites, and the scenarios that are enumerated or sampled from them."""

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

# The most scenarios that are enumerated in full. A failure model with more is sampled.
MOST_ENUMERATED = 1024
# The value that stands for the starting period of an outage that does not happen.
NEVER = -1
# The default size of a sample is `_USUAL_SAMPLE` divided by the number of periods, since a scenario
# with more periods is more expensive to solve. `_SMALLEST_SAMPLE` is the least it can be.
_USUAL_SAMPLE, _SMALLEST_SAMPLE = 1000, 100


@dataclass(frozen=True)
class Events:
    """The failure events: each takes down one site, or all the sites of a `failure_group`.

    Attributes
    ----------
    of_site
        For each site, the event that takes it down.
    length
        For each site, the number of periods that its outage touches, which is its recovery time
        rounded up; infinite without a recovery time.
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
        """For each failure event, whether `is_site` marks any of the sites that it takes down."""
        return np.bincount(self.of_site, is_site, len(self)) > 0

    def course(self, starts: Array) -> Array:
        """The share of capacity left, as scenarios by periods by sites: 0 in an outage, else 1.

        `starts` is scenarios by events: the period in which each event starts, or `NEVER`.
        """
        start = starts[:, None, self.of_site]
        elapsed = np.arange(len(self.periods))[:, None] - start
        return 1.0 - ((start != NEVER) & (elapsed >= 0) & (elapsed < self.length))

    def scenarios(self, starts: Array, probability: Array) -> Scenarios:
        """A scenario for each row of `starts`, named by what fails and when.

        A row has the period in which each failure event starts, or `NEVER`.
        """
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
    """Independent failure events, each of which takes down a site or a group of sites.

    An event happens at most once, and is equally likely to start in any period.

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

    def provisional(self) -> Scenarios:
        """Every scenario or, where they are too many to list, a sample with a fixed seed."""
        if self.can_be_listed:
            return self.enumerated()
        return self.sample(self.usual_size, np.random.default_rng(0)).scenarios

    def enumerated(self) -> Scenarios:
        """Every possible scenario, with its exact probability."""
        starts, probability = self._at_every_start(self._likelier_than(0))
        return self._merged(starts, probability[None])[0]

    def sample(self, size: int, rng: np.random.Generator, repeats: int = 1) -> "Sample":
        """A sample that lists the important scenarios exactly, and draws from the rest.

        The listed scenarios have their true probabilities. They are the one without a failure,
        every single failure, and every combination that is likelier than one in `size`. Every pair
        of failures is listed too if there are at most `size` such scenarios, and otherwise the
        pairs of the rarest events, which draws would miss. The less likely the rest is, the fewer
        draws it gets. Each of the `repeats` draws independently.
        """
        count, most_paired = (
            len(self.chance),
            (1 + math.isqrt(1 + 8 * size // self._starts**2)) // 2,
        )
        paired, singles = (
            count if count <= most_paired else most_paired // 2,
            np.eye(count + 1, count, dtype=bool),
        )
        singles_and_pairs = np.vstack(
            [singles, (singles[:paired, None] | singles[:paired]).reshape(-1, count)]
        )
        listed = _distinct(np.vstack([singles_and_pairs, self._likelier_than(1 / size)]))[0]
        starts, probability = self._at_every_start(listed)
        rest = _UnlistedSets(listed, self.chance, paired)
        drawn = [rest.draw(size, rng) for _ in range(repeats if rest.mass else 0)]
        weights = [np.tile(probability, (repeats, 1))]
        for k, (happens, weight) in enumerate(drawn):
            when = rng.integers(self._starts, size=happens.shape)
            starts = np.vstack([starts, np.where(happens, when, NEVER)])
            weights.append(np.outer(np.arange(repeats) == k, weight))
        draws = len(drawn[0][1]) if drawn else 0
        return Sample(*self._merged(starts, np.hstack(weights)), size, draws, rest.mass)

    def all_at_once(self) -> Scenarios:
        """For each period, the scenario in which every possible failure starts in that period."""
        starts = np.repeat(np.arange(self._starts)[:, None], len(self.chance), axis=1)
        return self._merged(starts, np.ones((1, self._starts)))[0]

    def drawn(self, count: int, rng: np.random.Generator) -> tuple[Scenarios, Array]:
        """Plain Monte Carlo draws: the distinct scenarios, and each draw's index among them."""
        happens = rng.random((count, len(self.chance))) < self.chance
        starts = np.where(happens, rng.integers(self._starts, size=happens.shape), NEVER)
        scenarios = self._merged(starts, np.ones((1, count)))[0]
        times = (scenarios.probability * count).round().astype(int)
        return scenarios, rng.permutation(np.repeat(np.arange(len(scenarios)), times))

    @property
    def _starts(self) -> int:
        return len(self.events.periods)

    def _likelier_than(self, least: float) -> Array:
        """The sets of failure events whose scenarios each have a probability of at least `least`.

        A set has one scenario for each choice of its events' starting periods. The result is a
        boolean matrix of sets by possible events. Sets are grown event by event, and dropped once
        even their likeliest completion is too unlikely.
        """
        options = np.column_stack([1 - self.chance, self.chance / self._starts])
        best_completion = np.append(np.cumprod(options.max(axis=1)[::-1])[::-1], 1)
        probability, steps = np.ones(1), []
        for event, outcome_chances in enumerate(options):
            grown = np.outer(probability, outcome_chances)
            row, happens = np.nonzero((grown > 0) & (grown * best_completion[event + 1] >= least))
            probability = grown[row, happens]
            steps.append((row, happens))
        # The surviving sets are traced backwards, which saves copying them all at every event.
        sets = np.zeros((len(probability), len(options)), dtype=bool)
        ancestor = np.arange(len(sets))
        for event, (row, happens) in reversed(list(enumerate(steps))):
            sets[:, event], ancestor = happens[ancestor], row[ancestor]
        return sets

    def _at_every_start(self, sets: Array) -> tuple[Array, Array]:
        """Expand each set of failure events into a scenario for every choice of starting periods.

        Returns the starting periods (or `NEVER`), as scenarios by possible events, and each
        scenario's probability.
        """
        blocks, probability = [], []
        for row in sets:
            choices = list(itertools.product(range(self._starts), repeat=row.sum()))
            blocks.append(np.full((len(choices), len(row)), NEVER, dtype=np.int32))
            blocks[-1][:, row] = choices
            probability.append(np.where(row, self.chance / self._starts, 1 - self.chance).prod())
        return np.vstack(blocks), np.repeat(probability, [len(each) for each in blocks])

    def _merged(self, starts: Array, weights: Array) -> tuple[Scenarios, Array]:
        """Merge equal rows of `starts` into one scenario each, the likeliest first.

        A row of `starts` has the period in which each possible failure event starts, or `NEVER`.
        `weights` has a row for each independent repeat of the sampling, and a column for each row
        of `starts`. Returns the scenarios, whose probabilities are the mean over the repeats, and
        each repeat's normalised weights for them.
        """
        all_starts = np.full((len(starts), len(self.events)), NEVER, dtype=np.int32)
        all_starts[:, self.possible] = starts
        # The modulus makes `NEVER` sort last, so that equally likely scenarios come in the order of
        # their sites, then of their starts.
        all_starts, which = _distinct(all_starts % (self._starts + 1))
        all_starts[all_starts == self._starts] = NEVER
        weights = np.array([np.bincount(which, each) / each.sum() for each in weights])
        mean = weights.mean(axis=0)
        order = np.lexsort([(all_starts != NEVER).sum(axis=1), -mean.round(14)])
        order = order[mean[order] > 0]
        return self.events.scenarios(all_starts[order], mean[order]), weights[:, order]


@dataclass(frozen=True)
class Sample:
    """Scenarios sampled from a `FailureModel`, in one or more independent repeats.

    Attributes
    ----------
    weights
        Repeats by scenarios. Each row is an independent, unbiased estimate of the distribution.
    size
        The sample size that was asked for.
    draws
        How many scenarios each repeat drew, which is zero if all scenarios are listed.
    unlisted
        The total probability of the scenarios that are not listed, which the draws stand for.
    """

    scenarios: Scenarios
    weights: Array
    size: int
    draws: int
    unlisted: float = 0.0

    def repeat(self, k: int) -> tuple[Array, Scenarios]:
        """The indices of the scenarios in repeat `k`, and those scenarios with its weights."""
        rows = np.flatnonzero(self.weights[k])
        return rows, replace(self.scenarios[rows], probability=self.weights[k, rows])


class _UnlistedSets:
    """A stratified sampler of the sets of failure events other than the `listed` ones.

    The unlisted sets are partitioned into disjoint branches, so no draw has to be rejected. A
    branch agrees with a listed set up to some event, differs there from every listed set with that
    beginning, and leaves the later events free. Branches are stratified by their rarest event, so
    that no event goes undrawn, and by the second rarest too if that is among the first `paired`.
    `mass` is the total probability of the unlisted sets.
    """

    def __init__(self, listed: Array, chance: Array, paired: int) -> None:
        self._listed, self._chance = listed, chance
        # The listed sets are paths in a binary tree with a level for each event. A branch starts
        # wherever a node has only one listed child, and takes the other.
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
        """A boolean matrix of draws by events, and the probability that each draw stands for."""
        branches, weights = [], []
        for stratum in self._strata:
            cumulative = np.cumsum(self._masses[stratum])
            count = max(round(size * cumulative[-1] / np.sqrt(self.mass)), 1)
            points = (np.arange(count) + rng.random(count)) / count * cumulative[-1]
            branches.append(stratum[cumulative.searchsorted(points).clip(max=len(stratum) - 1)])
            weights.append(np.full(count, cumulative[-1] / count))
        branch, events = np.concatenate(branches), np.arange(len(self._chance))
        # The failure events that a branch leaves free (those after its branching event) are drawn
        # as a Latin hypercube, so that each happens in a share of the draws that is close to its
        # probability.
        cells = rng.permuted(np.tile(np.arange(len(branch)), (len(events), 1)), axis=1).T
        free = (cells + rng.random(cells.shape)) / len(branch) < self._chance
        branching_event, followed = self._event[branch, None], self._listed[self._row[branch]]
        return np.where(
            events > branching_event, free, followed ^ (events == branching_event)
        ), np.concatenate(weights)


def _distinct(rows: Array) -> tuple[Array, Array]:
    """The distinct rows of nonnegative integers in ascending order, and each row's index in them.

    Big-endian bytes sort as the numbers do, and far faster than `np.unique` sorts long rows.
    """
    packed = np.ascontiguousarray(rows, np.min_scalar_type(int(rows.max())).newbyteorder(">"))
    keys = np.array([row.tobytes() for row in packed], dtype=object)
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return rows[first], which

"""Single outages, each tried at every start: what they cost a design, and how long it lasts."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.demand import Known
from robustsc.demand.batch import Demands
from robustsc.network.data.arrays.scenarios import Scenarios
from robustsc.network.data.graph.structure import Structure
from robustsc.network.methods.policy import Change, Policy
from robustsc.network.result.accounts import Outcomes
from robustsc.network.result.design_tables import fill_rate
from robustsc.parallel import spread

# Differences under this share of a figure are put down to a solver's rounding.
_ROUNDING = 1e-7
# The share of the smallest demand that counts as unmet.
_NOTICED = 1e-4


@dataclass(frozen=True)
class Outages:
    """Each is of an event, or of the link from `origin` to `destination`; with -1, of neither.

    Attributes
    ----------
    length
        In periods. NaN stands for each site's own, and for a link's lasting to the end.
    span
        As `Scenarios.span`.
    """

    event: Array
    origin: Any = -1
    destination: Any = -1
    start: Any = 0
    length: Any = np.nan
    span: Any = 1.0

    def __post_init__(self) -> None:
        for each in fields(self):
            object.__setattr__(
                self, each.name, np.broadcast_to(getattr(self, each.name), len(self))
            )

    def __len__(self) -> int:
        return len(self.event)

    def __getitem__(self, which: Array) -> Self:
        return type(self)(*(getattr(self, each.name)[which] for each in fields(self)))

    def at(self, starts: Array) -> Self:
        """Each at each of `starts`. Those with one start come together, having one past."""
        every = self[np.tile(np.arange(len(self)), len(starts))]
        return replace(every, start=np.repeat(starts, len(self)))

    def scenarios(self, network: Structure) -> Scenarios:
        events, is_link = network.events, self.origin >= 0
        ends = np.column_stack([self.origin, self.destination])[is_link]
        links, link = np.unique(ends, axis=0, return_inverse=True)
        is_hit = np.zeros((len(self), len(links)), dtype=bool)
        is_hit[is_link, link.ravel()] = True
        is_hit = np.hstack([self.event[:, None] == events.of_site, is_hit])
        own = np.append(events.length, np.full(len(links), np.inf))
        length = np.where(np.isnan(self.length[:, None]), own, self.length[:, None])
        elapsed = (np.arange(len(network.periods)) - self.start[:, None])[..., None]
        course = 1.0 - (is_hit[:, None] & (elapsed >= 0) & (elapsed < length[:, None]))
        names, pattern = np.arange(len(self)).astype(str), network.scenarios.usual_pattern
        found = Scenarios.of_course(names, np.ones(len(self)), course, links, pattern)
        return found if (self.span == 1).all() else replace(found, span=self.span)


@dataclass(frozen=True)
class Trials:
    """Outages of a design, with the demand of the usual scenario, at each of `starts`."""

    policy: Policy
    starts: Array

    @classmethod
    def of(cls, policy: Policy, starts: Array | None = None) -> Self:
        """Until an outage, the design needs a plan for a horizon in which nothing fails."""
        network = policy.network
        if len(network.periods) > 1:
            calm = policy.outcomes(network.scenarios.usual())
            listed = [] if policy.planned is None else [policy.planned]
            policy = replace(policy, planned=Outcomes.stack([calm, *listed]))
        return cls(policy, np.arange(len(network.periods)) if starts is None else starts)

    @cached_property
    def calm(self) -> Outcomes:
        """With nothing failing. In one period it is planned like the outages, to compare alike."""
        usual = self.policy.network.scenarios.usual()
        is_planned = len(self.policy.network.periods) > 1
        return self.policy.outcomes(usual) if is_planned else self.policy.replanned(usual, 0)

    def losses(self, outages: Outages, progress: str | None = None) -> pd.DataFrame:
        """For each at its worst `start`: the `loss` of profit, the `fill_rate` and `unmet` demand.

        Required demand that has no price and no shortage cost is lost at an infinite cost.
        """
        tried = outages.at(self.starts)
        table = self._table(tried, figures_of, None, progress).assign(start=tried.start)
        usual = pd.concat([figures_of(self.calm)] * len(tried), ignore_index=True)
        if (tried.span != 1).any():
            spans, which = np.unique(tried.span, return_inverse=True)
            calm = self._table(Outages(np.full(len(spans), -1), span=spans), figures_of, None)
            usual = calm.iloc[which].reset_index(drop=True)
        loss = tried.span * _beyond_rounding(usual.profit - table.profit, usual.turnover)
        is_worse = table.unpriced > usual.unpriced * (1 + 1e-6)
        table["loss"], table["outage"] = (
            np.where(is_worse, np.inf, loss),
            np.arange(len(tried)) % max(len(outages), 1),
        )
        # Of starts that lose alike, the first is named.
        table["rank"] = (table.loss / usual.turnover.clip(lower=1e-300)).round(7)
        worst = table.sort_values(
            ["rank", "unmet", "start"], ascending=[False, False, True], kind="stable"
        )
        return (
            worst.drop_duplicates("outage")
            .set_index("outage")
            .sort_index()[["start", "loss", "fill_rate", "unmet"]]
        )

    def profits(self, outages: Outages) -> Array:
        return self._table(outages, figures_of, None).profit.to_numpy()

    def lost_sales(self, outages: Outages) -> Array:
        """For each at its worst start: the least that its unmet demand is worth, costs aside."""
        return (
            self.shortage(outages.at(self.starts), by_value=True)
            .reshape(len(self.starts), -1)
            .max(axis=0)
        )

    def times_to_survive(self, events: Array) -> Array:
        """The most whole periods that each can be down, from any start, at no cost to deliveries.

        A bisection. A start that survives one length survives any less, so it is not tried again.
        """
        count = len(self.policy.network.periods)
        every = Outages(events).at(self.starts)
        which = np.arange(len(every)) % max(len(events), 1)
        survived, fatal = np.zeros(len(events)), np.full(len(events), np.inf)
        length, is_suspect = np.full(len(events), float(count)), np.ones(len(every), dtype=bool)
        while (
            rows := np.flatnonzero(
                is_suspect & (fatal - survived > 1)[which] & (survived < count)[which]
            )
        ).size:
            tried = replace(every[rows], length=length[which[rows]])
            is_short = self.shortage(tried, self.counts_value) > 0
            is_tried = np.bincount(which[rows], minlength=len(events)) > 0
            fails = np.bincount(which[rows], is_short, len(events)) > 0
            is_suspect[rows] = is_short | ~fails[which[rows]]
            fatal, survived = (
                np.where(fails, length, fatal),
                np.where(is_tried & ~fails, length, survived),
            )
            length = (survived + np.minimum(fatal, count)) // 2
        return np.where(survived < count, survived, np.inf)

    @cached_property
    def counts_value(self) -> bool:
        """Whether survival goes by value: if some demand is never met, units could be swapped."""
        return self.is_short_when_calm() and not self.calm_deliveries[True].unpriced.any()

    def is_short_when_calm(self) -> bool:
        calm = self.calm_deliveries[False]
        return bool(_beyond_rounding(calm.wanted - calm.delivered, calm.wanted).max() > 0)

    def shortage(self, outages: Outages, by_value: bool) -> Array:
        """How much less can be delivered than from the same start with nothing failing."""
        found = self._table(
            outages, _deliveries, partial(for_deliveries, by_value=by_value), "Outages"
        )
        calm = self.calm_deliveries[by_value].iloc[self.starts.searchsorted(outages.start)]
        calm = calm.reset_index(drop=True)
        # A design's stock has a solver's rounding, but the smallest demand must still be noticed.
        size = (_NOTICED / _ROUNDING * calm.smallest).clip(1e-2 * calm.wanted, 10 * calm.wanted)
        lost = _beyond_rounding(calm.delivered - found.delivered, size).clip(min=0)
        return np.where(found.unpriced > calm.unpriced * (1 + 1e-6), np.inf, lost)

    @cached_property
    def calm_deliveries(self) -> dict[bool, pd.DataFrame]:
        """By value or not: the most that can be `delivered` from each start if nothing fails."""
        calm = Outages(np.array([-1])).at(self.starts)
        changes = {each: partial(for_deliveries, by_value=each) for each in (False, True)}
        return {each: self._table(calm, _deliveries, change) for each, change in changes.items()}

    def _table(
        self,
        outages: Outages,
        figures: Callable[[Outcomes], pd.DataFrame],
        change: Change | None,
        progress: str | None = None,
    ) -> pd.DataFrame:
        if not len(outages):
            return figures(self.calm).iloc[:0]
        batches = [outages[rows] for rows in self.policy.batches(len(outages))]
        task, jobs = partial(_tried, self.policy, figures, change), self.policy.jobs
        found = spread(task, batches, jobs=jobs, progress=progress if len(batches) > 1 else None)
        return pd.concat(found, ignore_index=True)


def for_deliveries(network: Structure, by_value: bool) -> Structure:
    """With demand at its mean, and no aim but to deliver it: by units, or by what each is worth.

    Least volumes lapse, and stock that was to be left at the end may be used.
    """
    markets = network.markets
    mean, value = markets.demand.mean, markets.unit_value if by_value else 1 + 0 * markets.price
    known = Demands([Known(each) for each in mean.ravel()])[
        np.arange(mean.size).reshape(mean.shape)
    ]
    required, none = mean * markets.fill_rate * (value == 0), np.zeros(mean.shape)
    markets = replace(
        markets, demand=known, price=value, shortage_cost=none, salvage=none, least=required
    )
    stocks = replace(
        network.stocks,
        holding_cost=0 * network.stocks.holding_cost,
        extra_cost=0 * network.stocks.extra_cost,
    )
    arcs = replace(network.arcs, cost=np.zeros(len(network.arcs)))
    return replace(network, markets=markets, stocks=stocks, arcs=arcs, keeps_floors=False)


def _tried(
    policy: Policy,
    figures: Callable[[Outcomes], pd.DataFrame],
    change: Change | None,
    outages: Outages,
) -> pd.DataFrame:
    """An outage that begins like one that the design listed is met as planned, while it is alike.

    What could be delivered at best is asked from its start.
    """
    follows = change is None and len(policy.network.periods) > 1
    latest = np.inf if follows else outages.start
    return figures(policy.replanned(outages.scenarios(policy.network), latest, change))


def figures_of(outcomes: Outcomes) -> pd.DataFrame:
    demand = outcomes.demand.mean @ outcomes.is_demanded
    columns = {
        "profit": outcomes.profit,
        "turnover": np.abs(outcomes.income).sum(axis=1) + outcomes.cost,
        "fill_rate": fill_rate(outcomes.sales.sum(axis=1), demand),
        "unmet": outcomes.owed.sum(axis=1).round(6),
        "unpriced": outcomes.unpriced,
    }
    return pd.DataFrame(columns)


def _deliveries(outcomes: Outcomes) -> pd.DataFrame:
    price = outcomes.network.markets.price[outcomes.network.scenarios.pattern]
    worth = price * outcomes.demand.mean * outcomes.is_demanded
    columns = {
        "delivered": outcomes.income.sum(axis=1),
        "wanted": worth.sum(axis=1),
        "smallest": np.min(worth, axis=1, where=worth > 0, initial=np.inf),
        "unpriced": outcomes.unpriced,
    }
    return pd.DataFrame(columns)


def _beyond_rounding(difference: pd.Series, size: pd.Series) -> Array:
    return np.where(difference.abs() > _ROUNDING * size, difference, 0)

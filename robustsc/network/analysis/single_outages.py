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
# Leaving this share of the smallest demand unmet counts as a shortage, and not as rounding.
_NOTICED = 1e-4


@dataclass(frozen=True)
class Outages:
    """A list of single outages, as arrays with an entry for each.

    An outage is of an `event` (a site or failure group), or of the link from `origin` to
    `destination`. The field that does not apply is -1. If all are -1, nothing fails.

    Attributes
    ----------
    length
        The duration in periods. NaN means each site's recovery time, or for a link, to the end.
    span
        In a network without periods, demand and capacity are rates. This is the number of periods
        for which they go on, and so for which the stock must last.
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
        """Every outage at each of `starts`, grouped by start, as those share the same past."""
        every = self[np.tile(np.arange(len(self)), len(starts))]
        return replace(every, start=np.repeat(starts, len(self)))

    def scenarios(self, network: Structure) -> Scenarios:
        """A scenario for each outage, with the network's usual pattern of demand."""
        events, is_link = network.events, self.origin >= 0
        ends = np.column_stack([self.origin, self.destination])[is_link]
        links, link = np.unique(ends, axis=0, return_inverse=True)
        is_hit = np.zeros((len(self), len(links)), dtype=bool)
        is_hit[is_link, link.ravel()] = True
        is_hit = np.hstack([self.event[:, None] == events.of_site, is_hit])
        default_length = np.append(events.length, np.full(len(links), np.inf))
        length = np.where(np.isnan(self.length[:, None]), default_length, self.length[:, None])
        elapsed = (np.arange(len(network.periods)) - self.start[:, None])[..., None]
        course = 1.0 - (is_hit[:, None] & (elapsed >= 0) & (elapsed < length[:, None]))
        names, pattern = np.arange(len(self)).astype(str), network.scenarios.usual_pattern
        scenarios = Scenarios.of_course(names, np.ones(len(self)), course, links, pattern)
        return scenarios if (self.span == 1).all() else replace(scenarios, span=self.span)


@dataclass(frozen=True)
class Trials:
    """Tries outages on a design at each of `starts`, with the demand of the usual scenario."""

    policy: Policy
    starts: Array

    @classmethod
    def of(cls, policy: Policy, starts: Array | None = None) -> Self:
        """The trials of a policy, by default at every start.

        With several periods, the policy is given a plan for a horizon in which nothing fails, which
        it follows until an outage starts.
        """
        network = policy.network
        if len(network.periods) > 1:
            calm = policy.outcomes(network.scenarios.usual())
            listed = [] if policy.planned is None else [policy.planned]
            policy = replace(policy, planned=Outcomes.stack([calm, *listed]))
        return cls(policy, np.arange(len(network.periods)) if starts is None else starts)

    @cached_property
    def calm(self) -> Outcomes:
        """The outcomes when nothing fails.

        With one period they are replanned as those of an outage are, so that the two compare
        fairly.
        """
        usual = self.policy.network.scenarios.usual()
        is_planned = len(self.policy.network.periods) > 1
        return self.policy.outcomes(usual) if is_planned else self.policy.replanned(usual, 0)

    def losses(self, outages: Outages, progress: str | None = None) -> pd.DataFrame:
        """Each outage's worst `start`, with its `loss` of profit, `fill_rate` and `unmet` demand.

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
        # Losses are rounded for ranking, so that starts that differ only by rounding tie. The one
        # with the most unmet demand is then reported, or else the earliest.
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
        """The least value of the demand that each outage leaves unmet, at its worst start.

        Operating costs are ignored.
        """
        return (
            self.shortage(outages.at(self.starts), by_value=True)
            .reshape(len(self.starts), -1)
            .max(axis=0)
        )

    def times_to_survive(self, events: Array) -> Array:
        """The most periods for which each site or group can be down, with no delivery lost.

        The length must be survived from every start, and is found by bisection. A start that
        survives one length survives any shorter one, so it is not tried again once another start
        has failed at that length.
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
        """Whether survival is judged by the value of deliveries, and not by their units.

        Value is used if some demand goes unmet even when nothing fails, since a count of units
        would let an outage swap valuable deliveries for others unnoticed. Units are kept if
        required demand without a price goes unmet.
        """
        return self.is_short_when_calm() and not self.calm_deliveries[True].unpriced.any()

    def is_short_when_calm(self) -> bool:
        calm = self.calm_deliveries[False]
        return bool(_beyond_rounding(calm.wanted - calm.delivered, calm.wanted).max() > 0)

    def shortage(self, outages: Outages, by_value: bool) -> Array:
        """How much less can be delivered than from the same start with nothing failing."""
        delivered = self._table(
            outages, _deliveries, partial(for_deliveries, by_value=by_value), "Outages"
        )
        calm = self.calm_deliveries[by_value].iloc[self.starts.searchsorted(outages.start)]
        calm = calm.reset_index(drop=True)
        # The tolerance must absorb the solver's rounding in a design's stock, yet still detect a
        # shortage of the smallest demand. So it follows that demand, within limits set by the
        # total.
        size = (_NOTICED / _ROUNDING * calm.smallest).clip(1e-2 * calm.wanted, 10 * calm.wanted)
        lost = _beyond_rounding(calm.delivered - delivered.delivered, size).clip(min=0)
        return np.where(delivered.unpriced > calm.unpriced * (1 + 1e-6), np.inf, lost)

    @cached_property
    def calm_deliveries(self) -> dict[bool, pd.DataFrame]:
        """The most that can be `delivered` from each start if nothing fails.

        The key is True where deliveries count at their price plus shortage cost, and False where
        they count by units.
        """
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
        """A row of `figures` for each outage, solved in batches on the network after `change`."""
        if not len(outages):
            return figures(self.calm).iloc[:0]
        batches = [outages[rows] for rows in self.policy.batches(len(outages))]
        task, jobs = partial(_figures_after, self.policy, figures, change), self.policy.jobs
        tables = spread(task, batches, jobs=jobs, progress=progress if len(batches) > 1 else None)
        return pd.concat(tables, ignore_index=True)


def for_deliveries(network: Structure, by_value: bool) -> Structure:
    """The network with mean demand and no costs, so that its best plan delivers the most.

    Deliveries count at their price plus shortage cost if `by_value`, and otherwise by units.
    Minimum volumes are dropped, and closing stock may be used.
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


def _figures_after(
    policy: Policy,
    figures: Callable[[Outcomes], pd.DataFrame],
    change: Change | None,
    outages: Outages,
) -> pd.DataFrame:
    """The `figures` of the design's response to each of a batch of outages.

    With several periods and no `change`, an outage that begins like one that the design listed is
    met as planned for as long as the two agree. Otherwise the design is replanned from the outage's
    start, as it must be to find the most that could be delivered.
    """
    follows = change is None and len(policy.network.periods) > 1
    latest = np.inf if follows else outages.start
    return figures(policy.replanned(outages.scenarios(policy.network), latest, change))


def figures_of(outcomes: Outcomes) -> pd.DataFrame:
    """By scenario: profit, turnover, fill rate, unmet required demand and its unpriced part.

    Turnover is absolute income plus cost, the size against which rounding is judged. Unpriced
    demand has no price and no shortage cost.
    """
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
    """By scenario: the worth of what is delivered, of all demand, and of the smallest demand.

    The column `unpriced` is the unmet required demand that has no price and no shortage cost.
    """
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

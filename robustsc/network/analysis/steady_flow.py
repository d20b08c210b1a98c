"""A network of one period as a steady flow: its general form, read as rates and stocks."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.network.data.arrays.scenarios import Scenarios
from robustsc.network.data.graph.arcs import HOLD
from robustsc.network.data.graph.general_form import Choice, Resources
from robustsc.network.data.graph.structure import Structure
from robustsc.network.data.resources import form_of
from robustsc.network.methods.worst_case import with_demand
from robustsc.tables.faults import Faults, suggestion


@dataclass(frozen=True)
class Rates:
    """A network as linear constraints on the rates x of its activities.

    All demand is met for T periods if some x ≥ 0 has `matrix` @ x ≤ `rate` + `stock` / T. The rows
    are demand points, balances and resources, in that order. Balances are inequalities too: they
    let goods be left at a site, which gains nothing.

    Attributes
    ----------
    rate, stock
        The limits on each constraint, per period and in total. Each has two rows: the usual limits,
        and the limits when a failure hits them.
    hits
        A matrix of events (sites or failure groups) by the rows that their failure hits. An extra,
        empty event at the end stands for no failure.
    place
        For each row that limits a stock, its site times the number of products plus its product.
        Other rows have -1.
    value
        For each demand point, what a unit of unmet demand costs.
    required
        For each demand point, the demand that must be met and has no such cost.
    """

    matrix: sp.csr_array
    rate: Array
    stock: Array
    hits: sp.csr_array
    place: Array
    value: Array
    required: Array

    @classmethod
    def of(cls, structure: Structure, choice: Choice) -> Self:
        """The rates of the design `choice`, in a `structure` that `steady` has made."""
        form, markets, count = form_of(structure, choice), structure.markets, len(structure.sites)
        decided = {each.kind: each.upper for each in form.decisions}
        counts = structure.of_markets(decided["open"]) if markets.has_prices else 1
        demand, value = markets.demand.mean[0] * counts, markets.unit_value[0]
        # The first balances are those of nodes. The rest say that a site's throughput is shared
        # among its tiers of cost, and become inequalities in the opposite direction.
        is_node = np.arange(form.balance.shape[1]) < len(structure.balances.site)
        uses = [-form.delivery, form.balance @ sp.diags_array(np.where(is_node, -1.0, 1.0))]
        limits = [np.tile(np.append(-demand, 0.0 * is_node), (2, 1))]
        is_stock = [np.zeros(len(demand) + len(is_node), dtype=bool)]
        hits = [sp.csr_array((len(is_stock[0]), count))]
        # Lower limits are left out: once something fails, minimum volumes no longer apply and
        # closing stock may be used.
        for resources in (each for each in form.resources if not each.is_floor):
            resource_limits, hit = _limits_and_hits(resources, decided, count)
            uses.append(resources.use)
            limits.append(resource_limits)
            is_stock.append(np.full(len(resources), resources.is_stock))
            hits.append(hit)
        is_closed = structure.of_markets(decided["open"]) == 0
        uses.append(form.delivery[:, np.flatnonzero(is_closed)])
        limits.append(np.zeros((2, is_closed.sum())))
        is_stock.append(np.zeros(is_closed.sum(), dtype=bool))
        hits.append(sp.csr_array((is_closed.sum(), count)))

        limit, is_amount = np.hstack(limits), np.concatenate(is_stock)
        events = incidence(structure.events.of_site, len(structure.events))
        hit = sp.vstack(
            [(sp.vstack(hits) @ events).T.sign(), sp.csr_array((1, len(is_amount)))], format="csr"
        )
        matrix = sp.csr_array(sp.hstack(uses).T)
        matrix.eliminate_zeros()
        is_shut = ~is_amount & ~limit.any(axis=0) & (matrix.minimum(0).sum(axis=1) == 0)
        places, arcs = np.full(len(is_amount), -1), structure.arcs
        row, arc = matrix.nonzero()
        places[row] = arcs.origin[arc] * len(structure.goods) + arcs.product[arc]
        return cls(
            matrix[:, np.flatnonzero(is_shut @ matrix == 0)],
            limit * ~is_amount,
            limit * is_amount,
            hit,
            np.where(is_amount, places, -1),
            value,
            demand * markets.fill_rate[0] * (value == 0),
        )

    @property
    def demand(self) -> Array:
        return -self.rate[0, : len(self.value)]

    def limits(self, event: int) -> tuple[Array, Array]:
        """Each row's limit per period, and its stock, while the site or group `event` is down."""
        which = 1 * (self.hits[[event]].toarray()[0] > 0), np.arange(self.rate.shape[1])
        return self.rate[which], self.stock[which]


def chosen_start(structure: Structure, label: str | int | None) -> Array:
    """The periods in which an outage may start: all of them, or the one that is named."""
    periods = structure.periods
    if label is None:
        return np.arange(len(periods))
    if not periods.are_named:
        raise ValueError(f"period={label!r} was given, but the network has no periods")
    if str(label) not in (names := list(periods.name)):
        raise ValueError(
            f"{label!r} is not one of the periods, {names[0]} to {names[-1]}"
            + suggestion(str(label), names)
        )
    return np.array([names.index(str(label))])


def group_recovery(structure: Structure, events: Array) -> Array:
    """The recovery time of each site or failure group in `events`, or NaN if it has none.

    Raises `InputError` if the sites of a group have different times.
    """
    sites = structure.frames["sites"]
    groups = sites.recovery_time.groupby(structure.events.of_site)
    differs = groups.transform("nunique") > 1
    cause = (
        "the group {failure_group!r} has several, which a network without periods cannot tell "
        "apart. Give its sites one, or give demand a period"
    )
    faults = Faults()
    faults.flag(sites, differs & np.isin(structure.events.of_site, events), "recovery_time", cause)
    faults.raise_any()
    return groups.max().to_numpy(float)[events]


def steady(structure: Structure) -> Structure:
    """The network with demand at its mean over the scenarios, and no activities that hold goods."""
    markets, sites = structure.markets, structure.sites
    mean = _expected(structure, markets.demand.mean)
    value = _expected(structure, markets.demand.mean * markets.unit_value)
    markets = replace(
        with_demand(markets, mean[None]),
        price=(value / np.where(mean > 0, mean, 1))[None],
        shortage_cost=np.zeros((1, len(mean))),
        salvage=np.zeros((1, len(mean))),
        fill_rate=markets.fill_rate.max(axis=0)[None],
    )
    can_fail = structure.events.any_site(sites.role != "market")[structure.events.of_site]
    arcs, scenarios = structure.arcs[structure.arcs.kind != HOLD], Scenarios.extremes(can_fail)
    changed = replace(structure, markets=markets, arcs=arcs, scenarios=scenarios)
    return changed.usable(allows_unprofitable_deliveries=True, whole_paths=False).with_some_arc()


def _expected(structure: Structure, by_pattern: Array) -> Array:
    if len(by_pattern) == 1:
        return by_pattern[0]
    return structure.scenarios.probability @ by_pattern[structure.scenarios.pattern]


def _limits_and_hits(
    resources: Resources, decided: Choice, count: int
) -> tuple[Array, sp.csr_array]:
    """The limits of some resources, and the sites whose failure changes them.

    Returns two rows of limits, as usual and when hit, and a matrix of the resources by sites.
    """
    capacity, exposure = resources.capacity.at(decided).clip(min=0), resources.exposure
    if exposure is None:
        return np.array([capacity, capacity]), sp.csr_array((len(resources), count))
    spared = 0 * capacity if resources.spared is None else resources.spared.at(decided)
    limits = [spared, capacity] if exposure.rule in ("standby", "struck") else [capacity, spared]
    return np.array(limits), exposure.parts[exposure.group][:, :count]

"""The cheapest added stock with which every site's outage is survived."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from robustsc._arrays import incidence, positions
from robustsc._checks import Array, listed
from robustsc.network.analysis.design_policy import assumptions, completed_policy
from robustsc.network.analysis.reserves import Reserves, StockPlaces
from robustsc.network.analysis.steady_flow import Rates, chosen_start, group_recovery, steady
from robustsc.network.analysis.steady_outages import (
    OutageValues,
    SteadyFlow,
    nonnegative_program,
    survives,
)
from robustsc.network.data.graph.structure import Structure
from robustsc.network.data.tables import structure_of
from robustsc.network.model import Network
from robustsc.network.result.design import Design
from robustsc.network.result.given_design import Given, loaded
from robustsc.results import Tabular, labelled, no_rows
from robustsc.solvers.core.certificate import Certificate, Status, certify
from robustsc.solvers.core.rows import Rows, scaled
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import PRECISION
from robustsc.solvers.dispatch import choose_solvers
from robustsc.tables.faults import suggestion

# The method and the solver that this module's certificates name.
_METHOD_AND_SOLVER: dict[str, Any] = {"method": "benders", "solver": "HIGHS"}
# In a network without periods, the clock is read after each batch of this many outages.
_OUTAGES_AT_ONCE = 50


@dataclass(frozen=True, repr=False, eq=False)
class AddedStock(Tabular):
    """The result of `cheapest_stock`.

    The certificate's objective is the cost of the added stock. Its status is `infeasible` if no
    stock is enough.

    Attributes
    ----------
    outages
        For each site that was not survived: its `recovery_time`, and its time to survive `before`
        and `after` the stock is added. A search that is stopped lists those that it has found.
    added
        By site and product: what was on hand, what is added, and its cost.
    inventory
        The network's table with that stock in it, for `network.replace(inventory=...)`.
    beyond_help
        The sites whose outage no amount of stock covers, each with the `longest` outage that stock
        could cover.
    """

    certificate: Certificate
    notes: list[str]
    outages: pd.DataFrame
    added: pd.DataFrame = no_rows()
    inventory: pd.DataFrame = no_rows()
    beyond_help: pd.DataFrame = no_rows()

    def _sheets(self) -> dict[str, pd.DataFrame]:
        items = [*self.certificate.to_dict().items(), *(("note", note) for note in self.notes)]
        return {
            "summary": pd.DataFrame(items, columns=["item", "value"], dtype=object)
        } | self.tables

    def _lead(self) -> list[str]:
        return [str(self.certificate), *(f"Note: {note}" for note in self.notes)]

    def _headlines(self) -> dict[str, str]:
        return {"Not survived as things are": listed(self.outages.index)}

    def _shown(self) -> dict[str, pd.DataFrame]:
        shown = {"Stock to add": self.added, "No stock can help": self.beyond_help}
        return {title: frame for title, frame in shown.items() if len(frame)}


def cheapest_stock(
    network: Network,
    design: Given | None = None,
    *,
    costs: Any = None,
    sites: Iterable[str] | None = None,
    period: str | int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> AddedStock:
    """The cheapest inventory to add, so that each site's time to survive is its `recovery_time`.

    One stock serves all the outages, which come one at a time. It keeps within `storage`. Without a
    `design`, every candidate is open. The outages start in `period`, or by default in any period.
    With periods the stock is a `reserve`, which the plan leaves alone until an outage starts, and
    its `reserve_cost` is the plan's marginal cost there.

    Parameters
    ----------
    costs
        A table or file of the places where stock may be added, with the columns `site`, `product`,
        `cost` and perhaps `most`. By default they are those with a `holding_cost`, at that cost.
        If there are none, a unit of weight costs 1 at any source, plant or hub.
    sites
        The sites whose outages must be survived; by default, all that have a `recovery_time`.
    time_limit, progress
        As for `robustsc.solve`. A search that is stopped returns stock that is enough for every
        outage, though perhaps not the cheapest.
    """
    started, settings = time.perf_counter(), Settings.starting_now(time_limit, 0)
    structure = structure_of(network)
    if len(structure.stocks):
        raise ValueError(
            "added stock is inventory, which does not go with the table stocks; remove that table "
            "and stock_routes, and list what they hold in inventory"
        )
    starts, design = chosen_start(structure, period), None if design is None else loaded(design)
    notes = assumptions(structure, design)

    def result(
        status: Status, cost: float | None, bound: float | None, outages: Any, **tables: Any
    ) -> AddedStock:
        how: dict[str, Any] = {**_METHOD_AND_SOLVER, "seconds": time.perf_counter() - started}
        if cost is None:
            certificate = Certificate(status, None, bound, None, **how)
        else:
            certificate = certify(
                cost, bound, maximize=False, target=PRECISION, unit=cost or 1, **how
            )
        return AddedStock(certificate, notes, outages, **tables)

    with settings.monitored(progress) as settings:
        finishing = settings.with_overtime()
        try:
            cover, places, covered, recovery = _search(
                network, design, costs, sites, starts, finishing
            )
        except TimeoutError:
            return result("no_solution", None, 0.0, pd.DataFrame())
        notes += filter(None, [places.note])
        suspects = cover.suspects(covered, settings)
        before = cover.times(suspects, 0 * places.cost, settings)
        untried = suspects[np.isnan(before)]
        is_short = ~np.isnan(before) & ~survives(before, recovery[suspects])
        order = np.flatnonzero(is_short)[np.argsort(suspects[is_short])]
        short, names = suspects[order], structure.events.names[suspects[order]]
        columns = {"site": names, "recovery_time": recovery[short], "before": before[order]}
        outages = labelled(columns, "site")
        if len(untried):
            notes.append(
                f"the search stopped with {len(untried):,} of {len(covered):,} outages not tried "
                "one by one, so more may need stock than are listed"
            )
        status, added, bound = cover.cheapest(
            short, untried, finishing if len(untried) else settings
        )
        if status == "infeasible":
            longest = cover.longest(short, finishing)
            hopeless = ~np.isnan(longest) & ~survives(longest, recovery[short])
            if survives(longest, recovery[short]).all() and not len(untried):
                notes.append("the stock that would be needed does not fit in the sites' storage")
            table = outages[["recovery_time"]].assign(longest=longest)[hopeless]
            return result(status, None, None, outages, beyond_help=table)
        if added is None:
            return result(status, None, bound, outages)
        refill = 0 * added
        if isinstance(cover, Reserves):
            try:
                refill = cover.refill_costs(added, finishing)
            except TimeoutError:
                refill = cover.cheapest_supply()
                notes.append("for lack of time, reserve_cost is only that of the cheapest supply")
        outages["after"] = cover.times(short, added, finishing)
    cost, used = places.cost * added, np.flatnonzero(added)
    used = used[np.argsort(-cost[used], kind="stable")]
    table = labelled(
        {
            "site": structure.sites.name[places.site[used]],
            "product": structure.products[places.product[used]],
            "on_hand": places.on_hand[used],
            "added": added[used],
            "cost": cost[used],
        }
    )
    inventory = places.inventory(structure, added, refill)
    return result(status, cost.sum(), bound, outages, added=table, inventory=inventory)


def _search(
    network: Network,
    design: Any,
    costs: Any,
    sites: Iterable[str] | None,
    starts: Array,
    settings: Settings,
) -> tuple["_SteadyCover | Reserves", StockPlaces, Array, Array]:
    """The search that suits the network, its places, the events to cover and each one's length.

    Raises `TimeoutError` if the design's own plan is not found in time.
    """
    structure = structure_of(network)
    if len(structure.periods) > 1 and not isinstance(design, Design | None):
        limit = settings.seconds_left
        design = network.evaluate(design, time_limit=limit, progress=False)
        if not settings.seconds_left:
            raise TimeoutError
    choice = completed_policy(network, design, settings=settings).problem.given
    covered = _covered(structure, choice["open"], sites)
    places = StockPlaces.of(structure, choice["open"], costs)
    stocked = places.stocked(network, structure)
    if len(structure.periods) > 1:
        recovery = structure.frames["sites"].recovery_time.groupby(structure.events.of_site).max()
        reserves = Reserves(completed_policy(stocked, design, settings=settings), places, starts)
        return reserves, places, covered, recovery.to_numpy()
    recovery = np.full(len(structure.events), np.nan)
    recovery[covered] = group_recovery(structure, covered)
    stocked_structure = (
        completed_policy(stocked, None, settings=settings).network
        if design is None
        else structure_of(stocked)
    )
    flow = SteadyFlow.of(Rates.of(steady(stocked_structure), choice))
    return _SteadyCover(flow, places, structure, recovery), places, covered, recovery


def _covered(structure: Structure, is_open: Array, wanted: Iterable[str] | None) -> Array:
    """The events (sites or failure groups) whose outages must be survived."""
    recovery = structure.frames["sites"].recovery_time.to_numpy(float)
    names, can_fail = structure.sites.name, structure.sites.role != "market"
    is_wanted = can_fail & ~np.isnan(recovery)
    if wanted is not None:
        wanted = [wanted] if isinstance(wanted, str) else list(wanted)
        for name, site in zip(wanted, positions(wanted, names), strict=True):
            if site < 0 or not can_fail[site]:
                hint = suggestion(str(name), names[can_fail])
                raise ValueError(f"{name!r} is not a source, plant or hub{hint}")
            if not is_wanted[site]:
                raise ValueError(f"sites, column recovery_time: it is empty for {name!r}")
        is_wanted = np.isin(names, wanted)
    elif not is_wanted.any():
        raise ValueError("sites, column recovery_time: no source, plant or hub has one")
    return np.unique(structure.events.of_site[is_wanted & (is_open > 0) & (recovery > 0)])


class _SteadyCover:
    """The search for the cheapest stock in a network without periods, by Benders feasibility cuts.

    Where a time to survive is too short, the multipliers that prove it give a linear constraint on
    the added stock. The master finds the cheapest stock that meets the constraints so far. If the
    search is stopped, each outage that it has not settled gets its `SteadyFlow.bridging_stock`.
    """

    def __init__(
        self, flow: SteadyFlow, places: StockPlaces, structure: Structure, recovery: Array
    ) -> None:
        rates, keys = flow.rates, places.site * len(structure.goods) + places.product
        self.flow, self.places, self.recovery = flow, places, recovery
        self.structure = structure
        self.rows = incidence(positions(keys, rates.place), len(rates.place))
        is_place = self.rows.sum(axis=0) > 0
        self.on_hand = np.where(is_place, places.on_hand @ self.rows, rates.stock)
        self.storage = Rows.at_most(places.weights(structure), places.site_room)
        self.storage = self.storage[np.isfinite(places.site_room)]
        # A place is a product at a site. `need` is the rate at which its product goes into all
        # sales, directly or as a component. No outage uses stock faster, so it bounds what is worth
        # adding.
        sold = np.bincount(structure.markets.product, rates.demand, len(structure.goods))
        self.need = structure.goods.with_components(sold)[places.product]

    def suspects(self, sites: Array, settings: Settings) -> Array:
        """The outages that the stock on hand does not bridge, the dearest to bridge first."""
        lacking, is_bridged = self._bridges(sites)
        order = np.argsort(
            np.where(is_bridged, -(lacking @ self.places.cost), -np.inf), kind="stable"
        )
        return sites[order[(~is_bridged | (np.diff(lacking.indptr) > 0))[order]]]

    def times(self, sites: Array, added: Array, settings: Settings) -> Array:
        """The time to survive each outage, or NaN for those that there is no time to try."""
        return self._answers(sites, added, settings).values

    def _answers(self, sites: Array, added: Array, settings: Settings) -> OutageValues:
        flow = self.flow.with_stock(self.on_hand + added @ self.rows)
        values, prices = np.full(len(sites), np.nan), [sp.csr_array((0, self.rows.shape[1]))]
        for first in range(0, len(sites), _OUTAGES_AT_ONCE):
            if not settings.seconds_left:
                break
            batch = slice(first, first + _OUTAGES_AT_ONCE)
            answers = flow.times_to_survive(sites[batch])
            values[batch] = answers.values
            prices.append(answers.prices)
        return OutageValues(values, sp.vstack(prices, format="csr"))

    def _bridges(self, sites: Array) -> tuple[sp.csr_array, Array]:
        """The stock to add for each outage, as outages by places, and whether that bridges it."""
        draws, is_bridged = self.flow.bridging_stock(sites, self.rows.indices)
        lacking = scaled(sp.csr_array(draws @ self.rows.T), self.recovery[sites], 1.0)
        lacking.data = (lacking.data - self.places.on_hand[lacking.indices]).clip(min=0)
        lacking.eliminate_zeros()
        outage, place = lacking.tocoo().coords
        is_bridged[outage[lacking.data > self.places.room[place]]] = False
        return lacking, is_bridged

    def cheapest(
        self, sites: Array, untried: Array, settings: Settings
    ) -> tuple[Status, Array | None, float]:
        """Find the cheapest stock with which the outages of `sites` and `untried` are all survived.

        The former are known to need stock. Returns the status, the stock to add at each place or
        None, and a lower bound on its cost. The stock has been checked against every outage.
        """
        added, bound, rows = 0 * self.places.cost, 0.0, self.storage
        if len(untried):
            is_bridged = self._bridges(untried)[1]
            sites, untried = np.append(sites, untried[~is_bridged]), untried[is_bridged]
        # `suspects` are tried next, and `unsettled` are not known to be survived with `added`.
        suspects = unsettled = sites
        plans = [self._bridged(added, np.append(unsettled, untried))]
        while len(unsettled):
            # The search goes on into the overtime for as long as it has no plan.
            has_plan = any(each is not None for each in plans)
            if not (clock := settings if has_plan else settings.with_overtime()).seconds_left:
                break
            answers = self._answers(suspects, added, clock)
            is_short = ~survives(answers.values, self.recovery[suspects])
            unsettled = np.setdiff1d(unsettled, suspects[~is_short])
            plans.append(self._bridged(added, np.append(unsettled, untried)))
            if np.isnan(answers.values).any():
                break
            if not is_short.any():
                suspects = unsettled
                continue
            suspects = suspects[is_short]
            worth, lack = self._cuts(suspects, answers.prices[is_short])
            if not (is_cut := worth @ added < lack).any():
                break
            cuts = scaled(worth[is_cut], -1 / lack[is_cut], 1.0)
            rows = Rows.stack([rows, Rows.at_most(cuts, -np.ones(is_cut.sum()))])
            master = nonnegative_program(
                self.places.cost, rows.matrix, rows.limit, self._most(sites)
            )
            best = choose_solvers(master).run(master, clock.quiet())
            if best.status == "infeasible":
                return "infeasible", None, bound
            if best.x is None or best.status != "solved":
                break
            added, bound, unsettled = best.x, best.bound, sites
            settings.show(math.inf, bound)
        if not len(unsettled) and not len(untried):
            return "optimal", added, bound
        found = [each for each in plans if each is not None]
        cheapest = min(found, key=lambda each: self.places.cost @ each, default=None)
        return "no_solution" if cheapest is None else "feasible", cheapest, bound

    def _bridged(self, added: Array, sites: Array) -> Array | None:
        """`added`, raised so that it bridges each of these outages; None if that cannot be done."""
        if not len(sites):
            return added
        lacking, is_bridged = self._bridges(sites)
        added = np.maximum(added, lacking.max(axis=0).toarray().ravel())
        return added if is_bridged.all() and self.places.fit(self.structure, added) else None

    def longest(self, sites: Array, settings: Settings) -> Array:
        """For each site, its time to survive if stock were added wherever it fits and can help."""
        return self.times(sites, self._most(sites), settings)

    def _most(self, sites: Array) -> Array:
        return np.minimum(self.places.room, self.need * self.recovery[sites].max(initial=0))

    def _cuts(self, sites: Array, prices: sp.csr_array) -> tuple[sp.csr_array, Array]:
        """The feasibility cuts of these outages, as `worth` and `lack` in worth @ added ≥ lack.

        Each is y · (rate T + stock) ≥ 0, where y is the site's row of the multipliers `prices`, T
        is its recovery time, and rate and stock are the limits per period and in total while it is
        down.
        """
        rates, hit = self.flow.rates, self.flow.rates.hits[sites].multiply(prices)
        usual = prices - hit
        rate, stock = (usual @ limits[0] + hit @ limits[1] for limits in (rates.rate, self.on_hand))
        return sp.csr_array(prices @ self.rows.T), -(rate * self.recovery[sites] + stock)

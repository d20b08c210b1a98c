"""Stress tests of a given design: single failures, fresh simulation, and the value of capacity."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy import stats

from robustsc._checks import Array, number
from robustsc.network.data.form import Choice
from robustsc.network.data.markets import Markets
from robustsc.network.data.routes import legs_of
from robustsc.network.data.scenarios import Scenarios
from robustsc.network.data.structure import Structure
from robustsc.network.data.tables import structure_of
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.methods import solving
from robustsc.network.methods.sampling import CONFIDENCE, mean_and_margin
from robustsc.network.model import Network
from robustsc.network.result.accounts import Accounts, beyond_rounding, net
from robustsc.network.result.design import Design
from robustsc.network.result.given import Given, choice_of, origin_of
from robustsc.network.result.readback import fill_rate
from robustsc.parallel import series, spread, worker_count
from robustsc.results import Tabular, labelled
from robustsc.solvers.program import Settings
from robustsc.solvers.watch import watching
from robustsc.tables import InputWarning

# The marginal value of capacity takes a solve for each site, so it is found on the likeliest
# scenarios.
_MOST_SCENARIOS = 300
# Scenarios are solved in batches of about so many flows, which shows progress and bounds memory.
_FLOWS_IN_BATCH = 4_000_000
# A screening tests sites, and then links, until they come to so many flows.
_FLOWS_SCREENED = {"site": 2_000_000, "link": 300_000}
_FEWEST_SCREENED = 12


@dataclass(frozen=True, repr=False, eq=False)
class Stress(Tabular):
    """How a design copes. Demand that must be met but cannot be is counted as `unmet`, at no cost.

    Attributes
    ----------
    failures
        For each open site, and each link in normal use: the loss and unmet demand if it alone
        fails, for all periods, worst first. Markets come last. One that fails keeps its demand,
        but nothing can be sold there.
    simulation
        Statistics of the draws, each with its 95% confidence interval.
    draws
        The profit or cost and the fill rate, with disruptions and demand drawn afresh.
    capacity
        By site: the expected gain from each unit of a little more capacity, before its own cost.
    """

    failures: pd.DataFrame
    simulation: pd.DataFrame
    draws: pd.DataFrame
    capacity: pd.DataFrame

    def _shown(self) -> dict[str, pd.DataFrame]:
        is_market = self.failures.kind == "market"
        shown = {
            "The worst single failures": self.failures[~is_market].head(10),
            "The worst failures of markets": self.failures[is_market].head(5).drop(columns="kind"),
            f"Over {len(self.draws):,} fresh draws": self.simulation,
            "The marginal value of capacity": self.capacity[self.capacity.marginal_value > 0],
        }
        return {title: frame for title, frame in shown.items() if len(frame)}


def stress(
    network: Network, design: Given, *, draws: int = 2000, seed: int = 0, jobs: int = 1
) -> Stress:
    """Test a design, given as for `Network.evaluate`. Flows are re-planned for each disruption.

    Only the network's own tables apply, not the requirements that the design was made under.
    """
    number("draws", draws, 20, 10**6)
    choice = choice_of(design, structure_of(network))
    if any(np.isnan(part).any() for part in choice.values()):
        with series():
            choice = choice_of(network.evaluate(design), structure_of(network))
    tester = _StressTest(structure_of(network), choice, worker_count(jobs))
    drawn = tester.simulate(int(draws), np.random.default_rng(seed))
    drawn.attrs["design"] = origin_of(design, choice, structure_of(network))
    return Stress(
        tester.failures(tester.parts()),
        _statistics(drawn, structure_of(network).sign),
        drawn,
        tester.capacity_values(),
    )


def screen_failures(design: Design) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The `failures` of `stress` without markets, and the sites and links that are left untested.

    A large network has only its busiest tested, so that this takes about as long as one solve.
    """
    structure = structure_of(design.model)
    tester = _StressTest(structure, choice_of(design, structure), 1)
    parts = tester.parts().query("kind != 'market'")
    is_link = parts.kind == "link"
    busiest = parts.assign(is_link=is_link).sort_values(
        ["is_link", "load"], ascending=[True, False]
    )
    place = pd.Series(np.arange(len(parts)), busiest.index).sort_index()
    budget = np.where(is_link, _FLOWS_SCREENED["link"], _FLOWS_SCREENED["site"])
    is_tested = (place < _FEWEST_SCREENED) | (place * len(structure.arcs) < budget)
    return tester.failures(parts[is_tested]), parts[~is_tested]


@dataclass(frozen=True)
class _StressTest:
    structure: Structure
    choice: Choice
    jobs: int

    def operate(self, scenarios: Scenarios, extra: Any = 0.0) -> Accounts:
        """The best flows. Demand that must be met gives way, at a price above any route's cost."""
        structure, markets, sites = self.structure, self.structure.markets, self.structure.sites
        goods, extra = structure.goods, extra + np.zeros(len(sites))
        # A tier's cost is by weight, and is paid on top of a route's.
        dearest = structure.arcs.cost.max(initial=1) + structure.stocks.extra_cost.max(initial=0)
        dearest += sites.size_unit_cost.max(initial=0) * goods.weight.max()
        parts = goods.with_components(np.ones(len(goods))).sum() - len(goods) + 1
        steps = parts * (len(sites) + len(structure.periods) - 1)
        penalty = (markets.least > 0) * (dearest * steps + markets.unit_value.max())
        soft = replace(
            markets, least=0 * markets.least, shortage_cost=markets.shortage_cost + penalty
        )
        larger = sites.enlarged(extra, self.choice["size"])
        choice = {**self.choice, "capacity": self.choice["capacity"] + extra * sites.buys_capacity}

        def flows(
            these: Markets, scenarios: Scenarios, is_lenient: bool = False
        ) -> Accounts | None:
            tried = replace(structure, sites=larger, markets=these, scenarios=scenarios)
            tried = _without_rules_on_stock(tried) if is_lenient else tried
            problem = DesignProblem(tried, given=choice)
            with series(), watching(progress=False) as watch:
                options = solving.SolveOptions(Settings(gap=1e-6, watch=watch))
                return solving.solve(problem, options).accounts

        accounts = flows(markets, scenarios) or flows(soft, scenarios)
        if accounts is None and len(goods.inventory.site):
            accounts = flows(soft, scenarios, is_lenient=True)
        if accounts is None:
            raise ValueError("the design does not fit this network; evaluate it to see why")
        owed = markets.least[scenarios.pattern] * accounts.is_demanded
        met = np.flatnonzero((accounts.delivered >= owed * (1 - 1e-6)).all(axis=1))
        rows = np.arange(len(scenarios))
        planned = accounts.flows
        # The penalty would also push the scenarios that can meet their fill rates beyond them.
        exact = (
            flows(markets, scenarios[met])
            if accounts.structure.markets is soft
            and met.size
            and accounts.structure.histories is None
            else None
        )
        if exact and np.array_equal(exact.structure.arcs.stops, accounts.structure.arcs.stops):
            rows[met] = len(scenarios) + np.arange(len(met))
            planned = sp.vstack([planned, exact.flows], format="csr")[rows]
        original = replace(accounts.structure, markets=markets, sites=sites)
        return Accounts(original, accounts.form, self.choice, planned)

    def parts(self) -> pd.DataFrame:
        """What can fail, and its `load` when nothing does. A site has no `destination`."""
        structure, sites = self.structure, self.structure.sites
        calm = self.operate(self._failing(np.zeros((0, 2), dtype=int)))
        has_demand = np.isin(np.arange(len(sites)), structure.markets.site)
        site = np.flatnonzero((self.choice["open"] > 0) & ((sites.role != "market") | has_demand))
        legs = legs_of(calm.structure.arcs.stops[calm.flows.indices], len(sites))
        carried = np.broadcast_to(calm.flows.data[:, None], legs.shape)[legs >= 0]
        used, which = np.unique(legs[legs >= 0], return_inverse=True)
        origin, destination = np.divmod(used, len(sites))
        links = sites.name[origin] + " → " + sites.name[destination]
        columns = {
            "failure": np.append(sites.name[site], links),
            "kind": np.append(sites.roles[site], ["link"] * len(used)),
            "origin": np.append(site, origin),
            "destination": np.append(np.full(len(site), -1), destination),
            "load": np.append(calm.throughput[0, site], np.bincount(which, carried)),
        }
        return labelled(columns)

    def failures(self, parts: pd.DataFrame) -> pd.DataFrame:
        # Markets go last, since it is their failures that are sure to leave demand unmet.
        parts = parts.sort_values("kind", key=lambda kind: kind == "market", kind="stable")
        ends = parts[["origin", "destination"]].to_numpy()
        batches = [ends[batch] for batch in self._batches(len(ends))]
        found = spread(self._losses, batches, jobs=self.jobs, progress="Single failures")
        calm = found[0].iloc[0]
        if calm.unmet > 1e-6 * calm.demand:
            warnings.warn(
                f"even when nothing fails, this design leaves {calm.unmet:,.6g} units of required "
                "demand unmet, and they are not in its cost",
                InputWarning,
                stacklevel=3,
            )
        table = pd.concat([each.iloc[1:] for each in found]).set_axis(parts.failure)
        table = table.assign(kind=parts.kind.array, is_supply=parts.kind.array != "market")
        table = table.sort_values(["is_supply", "unmet", "loss"], ascending=False, kind="stable")
        owes = self.structure.markets.least.any()
        return table[["kind", "loss", "fill_rate", *(["unmet"] if owes else [])]]

    def _batches(self, count: int) -> list[Array]:
        wanted = max(-(-count * len(self.structure.arcs) // _FLOWS_IN_BATCH), self.jobs)
        return np.array_split(np.arange(count), max(min(wanted, count), 1))

    def _failing(self, ends: Array) -> Scenarios:
        """One in which nothing fails, and then one for each row of origin and destination."""
        sites, is_link, count = len(self.structure.sites), ends[:, 1] >= 0, len(ends) + 1
        part = np.where(is_link, sites + np.cumsum(is_link) - 1, ends[:, 0])
        share = 1.0 * (np.append(-1, part)[:, None] != np.arange(sites + is_link.sum()))
        names, chances = np.arange(count).astype(str), np.full(count, 1 / count)
        pattern = np.full(count, self.structure.scenarios.usual_pattern)
        return Scenarios(names, chances, share, ends[is_link], pattern)

    def _losses(self, ends: Array) -> pd.DataFrame:
        accounts = self.operate(self._failing(ends))
        sold, demand = accounts.sales.sum(axis=1), accounts.demand @ accounts.is_demanded
        usual = self.structure.scenarios.usual_pattern
        required = self.structure.markets.least[usual] * accounts.is_demanded
        loss = accounts.profit[0] - accounts.profit
        columns = {
            "loss": np.where(np.abs(loss) > 1e-6 * abs(accounts.profit[0]), loss, 0),
            "fill_rate": fill_rate(sold, demand),
            "unmet": (required - accounts.delivered).clip(min=0).sum(axis=1).round(6),
            "demand": demand,
        }
        return pd.DataFrame(columns)

    def simulate(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        """Flows are planned once the disruption is known, and demand comes after them."""
        failures, scenarios = self.structure.failures, self.structure.scenarios
        if failures is not None and not failures.can_be_listed:
            scenarios = failures.sampled(count, rng)
            rows = np.repeat(
                np.arange(len(scenarios)), (scenarios.probability * count).round().astype(int)
            )
        elif self.structure.histories is not None:
            # A scenario that is not drawn still shapes the others' plans.
            rows = rng.choice(len(scenarios), count, p=scenarios.probability)
        else:
            drawn, rows = np.unique(
                rng.choice(len(scenarios), count, p=scenarios.probability), return_inverse=True
            )
            scenarios = scenarios[drawn]
        chances = rng.uniform(1e-12, 1, (count, len(self.structure.markets)))
        is_tied = self.structure.histories is not None
        batches = [np.arange(len(scenarios))] if is_tied else self._batches(len(scenarios))
        draws = [np.flatnonzero(np.isin(rows, batch)) for batch in batches]
        tasks = [
            (scenarios[batch], rows[own] - batch[0], chances[own])
            for batch, own in zip(batches, draws, strict=True)
        ]
        found = pd.concat(spread(self._outcomes, tasks, jobs=self.jobs, progress="Draws"))
        return found.iloc[np.argsort(np.concatenate(draws))].reset_index(drop=True)

    def _outcomes(self, task: tuple[Scenarios, Array, Array]) -> pd.DataFrame:
        """A draw is a row of the scenarios, and the quantile of each demand."""
        (scenarios, rows, chances), markets = task, self.structure.markets
        accounts = self.operate(scenarios)
        demand = markets.demand[scenarios.pattern[rows]].quantile(chances).clip(min=0)
        sales = np.minimum(demand, accounts.delivered[rows]) * accounts.is_demanded
        unmet = beyond_rounding(demand * accounts.is_demanded - sales, demand)
        value = self.structure.sign * net(accounts.items(unmet, sales, rows))
        columns = {
            "profit" if markets.has_prices else "cost": value,
            "fill_rate": fill_rate(sales.sum(axis=1), demand @ accounts.is_demanded),
        }
        return labelled({"scenario": scenarios.name[rows], **columns})

    def capacity_values(self) -> pd.DataFrame:
        """By finite differences, since a degenerate multiplier can overstate the gain."""
        structure, scenarios = self.structure, self.structure.scenarios
        if not (is_tied := structure.histories is not None):
            likeliest = np.argsort(-scenarios.probability, kind="stable")
            scenarios = scenarios[likeliest[:_MOST_SCENARIOS]]
        base = self.operate(scenarios)
        capacity = base.site_capacity
        stocks, sites = structure.stocks, structure.sites
        room = np.minimum(np.where(np.isfinite(capacity), capacity, 0), sites.by_period["capacity"])
        room -= np.bincount(stocks.hub, self.choice["stock"] * stocks.weight, len(sites))
        share = np.maximum(scenarios.course[..., : len(sites)], self.choice["fortified"])
        is_full = ((share > 0) & (base.loads >= share * room * (1 - 1e-6))).any(axis=1)
        limited = np.flatnonzero((self.choice["open"] > 0) & np.isfinite(capacity))
        full = limited[is_full[:, limited].any(axis=0)]
        steps = 1e-3 * np.maximum(capacity, structure.quantity_unit)
        tasks = [(site, steps[site], np.flatnonzero(is_full[:, site] | is_tied)) for site in full]
        gain, gains = partial(self._gain, scenarios, base.profit), np.zeros(len(capacity))
        gains[full] = spread(gain, tasks, jobs=self.jobs, progress="Capacity")
        columns = {
            "capacity": capacity,
            "chance_full": scenarios.probability @ is_full,
            "marginal_value": gains.round(6),
        }
        table = labelled({"site": structure.sites.name, **columns}, "site").iloc[limited]
        return table.sort_values("marginal_value", ascending=False, kind="stable")

    def _gain(self, scenarios: Scenarios, profit: Array, task: tuple[int, float, Array]) -> float:
        site, step, tight = task
        extra = step * (np.arange(len(self.structure.sites)) == site)
        more = self.operate(scenarios[tight], extra).profit
        return max(scenarios.probability[tight] @ (more - profit[tight]) / step, 0)


def _without_rules_on_stock(structure: Structure) -> Structure:
    """A failure may put closing stock out of reach, or leave opening stock nowhere to go."""
    goods, sites, inventory = structure.goods, structure.sites, structure.goods.inventory
    on_hand = np.bincount(
        inventory.site, inventory.opening * goods.weight[inventory.product], len(sites)
    )
    by_period = {**sites.by_period, "storage": np.maximum(sites.by_period["storage"], on_hand)}
    storage = np.maximum(inventory.storage, inventory.opening)
    goods = replace(
        goods, inventory=replace(inventory, closing=0 * inventory.closing, storage=storage)
    )
    return replace(structure, goods=goods, sites=replace(sites, by_period=by_period))


def _statistics(draws: pd.DataFrame, sign: int) -> pd.DataFrame:
    rows = {}
    for column, is_gain in ((draws.columns[1], sign > 0), ("fill_rate", True)):
        values, words = np.sort(draws[column].to_numpy()), column.replace("_", " ")
        mean, margin = mean_and_margin(values, (1 + CONFIDENCE) / 2)
        rows[f"mean {words}"] = mean, mean - margin, mean + margin
        for name, level in (("median", 0.5), ("1-in-20", 0.05 if is_gain else 0.95)):
            rows[f"{name} {words}"] = np.quantile(values, level), *_order_interval(values, level)
    estimate, low, high = np.array(list(rows.values())).T
    return labelled(
        {"measure": list(rows), "estimate": estimate, "low": low, "high": high}, "measure"
    )


def _order_interval(ordered: Array, level: float) -> Array:
    """The number of draws below a quantile is binomial, whatever their distribution."""
    ranks = np.array(stats.binom.interval(CONFIDENCE, len(ordered), level)) - [1, 0]
    return ordered[ranks.astype(int).clip(0, len(ordered) - 1)]

"""Stress tests of a given design: single failures, fresh simulation, and the value of capacity."""

import warnings
from dataclasses import dataclass, replace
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
from robustsc.network.result.given import Given, choice_of
from robustsc.network.result.readback import fill_rate
from robustsc.parallel import series
from robustsc.results import Tabular, labelled
from robustsc.solvers.program import Settings
from robustsc.solvers.watch import watching
from robustsc.tables import InputWarning

# The marginal value of capacity takes a solve for each site, so it is found on the likeliest
# scenarios.
_MOST_SCENARIOS = 300


@dataclass(frozen=True, repr=False, eq=False)
class Stress(Tabular):
    """How a design copes. Demand that must be met but cannot be is counted as `unmet`, at no cost.

    Attributes
    ----------
    failures
        For each open source and hub, and each link in normal use: the loss and unmet demand if it
        alone fails, for all periods, worst first.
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
        shown = {
            "The worst single failures": self.failures.head(10),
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
    tester = _StressTest(structure_of(network), choice, jobs)
    drawn = tester.simulate(int(draws), np.random.default_rng(seed))
    return Stress(
        tester.single_failures(),
        _statistics(drawn, structure_of(network).sign),
        drawn,
        tester.capacity_values(),
    )


def single_failures(design: Design) -> pd.DataFrame:
    """The table `failures` of `stress`, on its own."""
    structure = structure_of(design.model)
    return _StressTest(structure, choice_of(design, structure), 1).single_failures()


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
                options = solving.SolveOptions(Settings(gap=1e-6, watch=watch), jobs=self.jobs)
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

    def single_failures(self) -> pd.DataFrame:
        sites = self.structure.sites
        fallible = np.flatnonzero((self.choice["open"] > 0) & (sites.role != "market"))
        listed = self.structure.scenarios
        usual = listed.usual_pattern
        calm = self.operate(replace(listed[np.array([0])].calmed(), pattern=np.array([usual])))
        legs = np.unique(legs_of(calm.structure.arcs.stops[calm.flows.indices], len(sites)))
        links = np.column_stack(np.divmod(legs[legs >= 0], len(sites)))
        parts = np.append(fallible, len(sites) + np.arange(len(links)))
        share = 1.0 * (np.append(-1, parts)[:, None] != np.arange(len(sites) + len(links)))
        count = len(share)
        names, chances = np.arange(count).astype(str), np.full(count, 1 / count)
        accounts = self.operate(Scenarios(names, chances, share, links, np.full(count, usual)))
        sold, demand = accounts.sales.sum(axis=1), accounts.demand @ accounts.is_demanded
        required = self.structure.markets.least[usual] * accounts.is_demanded
        owed = (required - accounts.delivered).clip(min=0).sum(axis=1)
        if owed[0] > 1e-6 * demand[0]:
            warnings.warn(
                f"even when nothing fails, this design leaves {owed[0]:,.6g} units of required "
                "demand unmet, and they are not in its cost",
                InputWarning,
                stacklevel=3,
            )
        loss = accounts.profit[0] - accounts.profit[1:]
        table = labelled(
            {
                "failure": np.append(
                    sites.name[fallible], sites.name[links[:, 0]] + " → " + sites.name[links[:, 1]]
                ),
                "kind": np.append(sites.role[fallible], ["link"] * len(links)),
                "loss": np.where(np.abs(loss) > 1e-6 * abs(accounts.profit[0]), loss, 0),
                "fill_rate": fill_rate(sold, demand)[1:],
                "unmet": owed[1:].round(6),
            },
            "failure",
        ).sort_values(["unmet", "loss"], ascending=False, kind="stable")
        return table if self.structure.markets.least.any() else table.drop(columns="unmet")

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
        accounts, markets = self.operate(scenarios), self.structure.markets
        demand = (
            markets.demand[scenarios.pattern[rows]]
            .quantile(rng.uniform(1e-12, 1, (count, len(markets))))
            .clip(min=0)
        )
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
        gains = np.zeros(len(capacity))
        for site in limited[is_full[:, limited].any(axis=0)]:
            step, tight = (
                1e-3 * max(capacity[site], structure.quantity_unit),
                np.flatnonzero(is_full[:, site] | is_tied),
            )
            more = self.operate(scenarios[tight], step * (np.arange(len(capacity)) == site))
            gains[site] = max(
                scenarios.probability[tight] @ (more.profit - base.profit[tight]) / step, 0
            )
        columns = {
            "capacity": capacity,
            "chance_full": scenarios.probability @ is_full,
            "marginal_value": gains.round(6),
        }
        table = labelled({"site": structure.sites.name, **columns}, "site").iloc[limited]
        return table.sort_values("marginal_value", ascending=False, kind="stable")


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

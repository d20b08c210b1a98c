"""Stress tests of a given design: single failures, fresh simulation, and the value of capacity.

The last says how often each site is full, and what a little more of its capacity would earn.
"""

import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from robustsc._checks import Array, number
from robustsc.network.analysis.design_policy import completed_policy, measured_problem
from robustsc.network.analysis.single_outages import Outages, Trials, figures_of
from robustsc.network.data.arrays.routes import legs_of
from robustsc.network.data.graph.demand_cells import draw_demand
from robustsc.network.data.graph.general_form import Choice
from robustsc.network.data.plan import Plan
from robustsc.network.data.tables import structure_of
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.methods import interface, selection
from robustsc.network.methods.out_of_sample import CONFIDENCE, mean_and_margin
from robustsc.network.methods.policy import Policy, best_effort
from robustsc.network.model import Network
from robustsc.network.result.design import Design
from robustsc.network.result.design_tables import fill_rate
from robustsc.network.result.given_design import Given, loaded, origin_of
from robustsc.network.result.solution import objective_of
from robustsc.parallel import spread
from robustsc.results import Tabular, labelled
from robustsc.solvers.core.interrupts import heeds_progress
from robustsc.solvers.core.settings import Settings
from robustsc.tables import InputWarning

# Demand is drawn in batches of about this many numbers, which bounds memory.
_DRAWN_AT_ONCE = 1_000_000
# `screen_failures` tests the busiest sites first and then the busiest links. It stops testing each
# kind once the models of all the tests so far come to this many flows.
_FLOWS_SCREENED = {"site": 2_000_000, "link": 300_000}
# The first `_FEWEST_SCREENED` failures in that order are tested even beyond those budgets, as long
# as the total stays under `_MOST_FLOWS_SCREENED` flows.
_FEWEST_SCREENED, _MOST_FLOWS_SCREENED = 12, 4_000_000

# The finite-difference step of `capacity_values`, as a share of a site's capacity.
_STEP = 1e-3


@dataclass(frozen=True, repr=False, eq=False)
class Stress(Tabular):
    """The result of `stress`: how a design copes with failures and with fresh draws.

    Demand that must be met but cannot be is counted as `unmet`. Where it has no price and no
    shortage cost, the loss and the cost are then infinite.

    Attributes
    ----------
    failures
        For each open site, and each link in normal use: the loss and unmet demand if it alone
        fails, at its worst `start`, worst first. A site fails with its `group`. Markets come last.
        One that fails keeps its demand, but nothing can be sold there.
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


@heeds_progress
def stress(
    network: Network,
    design: Given,
    *,
    draws: int = 2000,
    seed: int = 0,
    jobs: int = 1,
    progress: bool | None = None,
) -> Stress:
    """Test a design, given as for `Network.evaluate`.

    The design follows its plan until something happens that it did not list, and is then planned
    again. That replanning obeys only the network's own tables, and not the requirements that the
    design was made under.
    """
    number("draws", draws, 20, 10**6)
    structure, given = structure_of(network), loaded(design)
    policy = completed_policy(network, given, jobs)
    drawn = _simulated(policy, int(draws), np.random.default_rng(seed))
    drawn.attrs["design"] = origin_of(design, policy.problem.given, structure)
    trials, measured = Trials.of(policy), measured_problem(structure, given)
    measured = selection.with_derived_inputs(measured, interface.SolveOptions(Settings()))
    return Stress(
        _failures(trials, _failure_candidates(trials)),
        _statistics(drawn, structure.sign, _undrawn_shifts(policy, drawn)),
        drawn,
        capacity_values(policy, measured),
    )


def screen_failures(design: Design) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The `failures` of `stress` without markets, and the sites and links that are left untested.

    A large network has only its busiest tested, so that this takes about as long as one solve.
    """
    trials = Trials.of(completed_policy(design.model, design))
    parts, structure = (
        _failure_candidates(trials).query("kind != 'market'"),
        structure_of(design.model),
    )
    is_link = parts.kind == "link"
    busiest = parts.assign(is_link=is_link).sort_values(
        ["is_link", "load"], ascending=[True, False]
    )
    place = pd.Series(np.arange(len(parts)), busiest.index).sort_index()
    flows = place * len(structure.arcs) * len(structure.periods)
    is_tested = flows < np.where(is_link, _FLOWS_SCREENED["link"], _FLOWS_SCREENED["site"])
    is_tested |= (place < _FEWEST_SCREENED) & (flows < _MOST_FLOWS_SCREENED)
    return _failures(trials, parts[is_tested]), parts[~is_tested]


def _failure_candidates(trials: Trials) -> pd.DataFrame:
    """A row for each site and link that can fail, with its `load` when nothing does."""
    policy, structure = trials.policy, trials.policy.network
    sites, events = structure.sites, structure.events
    calm = policy.accounts(structure.scenarios.usual())
    has_demand = np.isin(np.arange(len(sites)), structure.markets.site)
    site = np.flatnonzero((calm.choice["open"] > 0) & ((sites.role != "market") | has_demand))
    legs = legs_of(calm.structure.arcs.stops[calm.flows.indices], len(sites))
    carried = np.broadcast_to(calm.flows.data[:, None], legs.shape)[legs >= 0]
    used, which = np.unique(legs[legs >= 0], return_inverse=True)
    origin, destination = np.divmod(used, len(sites))
    links, none = sites.name[origin] + " → " + sites.name[destination], np.full(len(site), -1)
    columns = {
        "failure": np.append(sites.name[site], links),
        "kind": np.append(sites.roles[site], ["link"] * len(used)),
        "group": np.append(structure.frames["sites"].failure_group.iloc[site], [""] * len(used)),
        "event": np.append(events.of_site[site], np.full(len(used), -1)),
        "origin": np.append(none, origin),
        "destination": np.append(none, destination),
        "load": np.append(calm.throughput[0, site], np.bincount(which, carried)),
    }
    return labelled(columns)


def _failures(trials: Trials, parts: pd.DataFrame) -> pd.DataFrame:
    """The table `Stress.failures`, for the sites and links in `parts`."""
    structure = trials.policy.network
    if (unmet := trials.calm.owed.sum()) > 0:
        warnings.warn(
            f"even when nothing fails, this design leaves {unmet:,.6g} units of required demand "
            "unmet, and each loss is what a failure adds to that",
            InputWarning,
            stacklevel=3,
        )
    keys = parts[["event", "origin", "destination"]].to_numpy()
    distinct, which = np.unique(keys, axis=0, return_inverse=True)
    table = trials.losses(Outages(*distinct.T), "Single failures").iloc[which.ravel()]
    table = table.set_axis(parts.failure).assign(
        kind=parts.kind.array,
        group=parts.group.array,
        start=structure.periods.name[table.start.to_numpy(int)],
        is_supply=parts.kind.array != "market",
    )
    # Markets are listed last. Their failures are certain to leave demand unmet, and would otherwise
    # head the table.
    table = table.sort_values(["is_supply", "unmet", "loss"], ascending=False, kind="stable")
    shown = [
        "kind",
        *["group"] * bool(table.group.any()),
        *["start"] * (len(structure.periods) > 1),
    ]
    return table[[*shown, "loss", "fill_rate", *["unmet"] * bool(structure.markets.least.any())]]


def _simulated(policy: Policy, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """The table `Stress.draws`, from `count` independent draws of disruptions and demand.

    Flows are planned once the disruption is known, and demand is drawn after them.
    """
    structure, scenarios = policy.network, policy.network.scenarios
    if structure.failures is not None and structure.is_sampled:
        scenarios, rows = structure.failures.drawn(count, rng)
    else:
        drawn = rng.choice(len(scenarios), count, p=scenarios.probability)
        drawn, rows = np.unique(drawn, return_inverse=True)
        scenarios = scenarios[drawn]
    outcomes, parts = policy.outcomes(scenarios, "Draws"), []
    for batch in np.array_split(rows, -(-count * len(structure.markets) // _DRAWN_AT_ONCE)):
        demand = draw_demand(structure, scenarios.pattern[batch], rng)
        sales = np.minimum(demand, outcomes.delivered[batch]) @ outcomes.is_demanded
        parts.append(
            [outcomes.realised(batch, demand), fill_rate(sales, demand @ outcomes.is_demanded)]
        )
    profit, filled = np.hstack(parts)
    profit[outcomes.unpriced[rows] > 0] = -np.inf
    columns = {
        "scenario": scenarios.name[rows],
        "profit" if structure.markets.has_prices else "cost": structure.sign * profit + 0.0,
        "fill_rate": filled,
    }
    if structure.markets.least.any():
        columns["unmet"] = outcomes.owed.sum(axis=1)[rows].round(6)
    return labelled(columns)


def _undrawn_shifts(policy: Policy, draws: pd.DataFrame) -> Array:
    """How far scenarios that are worse than every draw could shift the mean value and fill rate.

    The spread of the draws says nothing about those scenarios. Where they cannot be listed, they
    are replaced by the failure of everything, with the probability 3 / n for n draws. By the rule
    of three, that is a 95% upper bound for an event that no draw showed.
    """
    structure, scenarios = policy.network, policy.network.scenarios
    chances = scenarios.probability * ~np.isin(scenarios.name, draws.scenario)
    if structure.failures is not None and structure.is_sampled:
        scenarios = structure.failures.all_at_once()
        chances = scenarios.probability * 3 / len(draws)
    if not (rows := np.flatnonzero(chances)).size:
        return np.zeros(2)
    figures = figures_of(policy.outcomes(scenarios[rows], "Rare scenarios"))
    profit = figures.profit.mask(figures.unpriced > 0, -np.inf)
    worst = (structure.sign * draws.iloc[:, 1]).min()
    lost = (
        (worst - profit).clip(lower=0).fillna(0),
        (draws.fill_rate.min() - figures.fill_rate).clip(lower=0),
    )
    return -np.array([structure.sign, 1]) * (np.array(lost) @ chances[rows])


def _statistics(draws: pd.DataFrame, sign: int, undrawn: Array) -> pd.DataFrame:
    """The table `Stress.simulation`: means and quantiles of the draws, with their intervals.

    `undrawn` is how far scenarios that no draw showed could shift the mean value and the mean fill
    rate, and widens those two intervals.
    """
    rows = {}
    for column, is_gain, shift in zip(
        (draws.columns[1], "fill_rate"), (sign > 0, True), undrawn, strict=True
    ):
        values, words = np.sort(draws[column].to_numpy()), column.replace("_", " ")
        mean, margin = mean_and_margin(values, (1 + CONFIDENCE) / 2)
        rows[f"mean {words}"] = mean, mean - margin + min(shift, 0), mean + margin + max(shift, 0)
        for name, level in (("median", 0.5), ("1-in-20", 0.05 if is_gain else 0.95)):
            quantile = np.quantile(values, level, method="inverted_cdf")
            rows[f"{name} {words}"] = quantile, *_order_interval(values, level)
    if "unmet" in draws and (short := int((draws.unmet > 0).sum())):
        interval = stats.binomtest(short, len(draws)).proportion_ci(CONFIDENCE)
        rows["chance of unmet demand"] = short / len(draws), interval.low, interval.high
    estimate, low, high = np.array(list(rows.values())).T
    return labelled(
        {"measure": list(rows), "estimate": estimate, "low": low, "high": high}, "measure"
    )


def _order_interval(ordered: Array, level: float) -> Array:
    """A distribution-free confidence interval for the quantile at `level`, from sorted draws.

    It uses order statistics: the number of draws below a quantile is binomial.
    """
    ranks = np.array(stats.binom.interval(CONFIDENCE, len(ordered), level)) - [1, 0]
    return ordered[ranks.astype(int).clip(0, len(ordered) - 1)]


def capacity_values(policy: Policy, measured: DesignProblem) -> pd.DataFrame:
    """The table `Stress.capacity`: how often each site is full, and its marginal value.

    The value is a finite difference, since a multiplier at a degenerate optimum can overstate the
    gain. Scenarios that share decisions are planned together, under the measure of `measured`.
    """
    network, choice = policy.network, policy.problem.given
    scenarios, sites = network.scenarios, network.sites
    shares_history = network.histories is not None
    problem = (
        replace(measured, given=choice, is_realised=False)
        if shares_history
        else DesignProblem(network, given=choice)
    )
    batches = [np.arange(len(scenarios))] if shares_history else policy.batches(len(scenarios))
    if shares_history:
        plans = [best_effort(problem)]
    else:
        plans = spread(policy.accounts, [scenarios[rows] for rows in batches], jobs=policy.jobs)
    capacity, is_full = plans[0].site_capacity, np.vstack([_is_full(each) for each in plans])
    limited = np.flatnonzero((choice["open"] > 0) & np.isfinite(capacity))
    full = limited[is_full[:, limited].any(axis=0)]
    steps = _STEP * np.maximum(capacity, network.quantity_unit)

    tight = {site: np.flatnonzero(is_full[:, site] | shares_history) for site in full}
    tasks = [(-1, 0.0, rows) for rows in batches] * bool(len(full))
    for site, rows in tight.items():
        tasks += [
            (site, steps[site], rows[batch])
            for batch in ([rows] if shares_history else policy.batches(len(rows)))
        ]
    task_values = spread(
        partial(_values_with_step, problem), tasks, jobs=policy.jobs, progress="Capacity"
    )
    base, gains = np.concatenate([[], *task_values[: len(batches)]]), np.zeros(len(sites))
    for (site, step, rows), values in zip(
        tasks[len(batches) :], task_values[len(batches) :], strict=True
    ):
        gains[site] += scenarios.probability[rows] @ (values - base[rows]) / step
    columns = {
        "capacity": capacity,
        "chance_full": scenarios.probability @ is_full,
        "marginal_value": gains.clip(min=0).round(6),
    }
    table = labelled({"site": sites.name, **columns}, "site").iloc[limited]
    return table.sort_values("marginal_value", ascending=False, kind="stable")


def _is_full(plan: Plan) -> Array:
    """Whether each site is at its capacity in any period, as scenarios by sites."""
    structure, choice, capacity = plan.structure, plan.choice, plan.site_capacity
    stocks, sites = structure.stocks, structure.sites
    room = np.minimum(np.where(np.isfinite(capacity), capacity, 0), sites.by_period["capacity"])
    room -= np.bincount(stocks.hub, choice["stock"] * stocks.weight, len(sites))
    share = np.maximum(structure.scenarios.course[..., : len(sites)], choice["fortified"])
    return ((share > 0) & (plan.loads >= share * room * (1 - 1e-6))).any(axis=1)


def _values_with_step(problem: DesignProblem, task: tuple[int, float, Array]) -> Array:
    """The value of some scenarios with extra capacity at one site.

    `task` holds the site, the extra capacity and the scenarios' rows. Scenarios that share a
    history all get the objective of the whole tree.
    """
    (site, step, rows), network = task, problem.network
    extra = step * (np.arange(len(network.sites)) == site)
    choice: Choice = {
        **problem.given,
        "capacity": problem.given["capacity"] + extra * network.sites.buys_capacity,
    }
    larger = replace(network, sites=network.sites.enlarged(extra, choice["size"]))
    if network.histories is None:
        scenarios = replace(network.scenarios[rows], probability=np.full(len(rows), 1 / len(rows)))
        larger = replace(larger, scenarios=scenarios)
    accounts = best_effort(replace(problem, network=larger, given=choice))
    values = accounts.profit if network.histories is None else objective_of(problem, accounts)[0]
    # The cost of the extra capacity is added back, since its gain is reported before that cost.
    return values + np.full(len(rows), extra @ network.sites.capacity_cost)

"""How often each site is full, and what a little more of its capacity would earn."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from robustsc._checks import Array
from robustsc.network.data.form import Choice
from robustsc.network.data.plan import Plan
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.methods.policy import Policy, best_effort
from robustsc.network.result.solution import objective_of
from robustsc.parallel import spread
from robustsc.results import labelled

_STEP = 1e-3


def capacity_values(policy: Policy, measured: DesignProblem) -> pd.DataFrame:
    """By finite differences, since a degenerate multiplier can overstate the gain.

    Scenarios that share decisions are planned together, under the measure of `measured`.
    """
    network, choice = policy.network, policy.problem.given
    scenarios, sites = network.scenarios, network.sites
    is_tied = network.histories is not None
    problem = (
        replace(measured, given=choice, is_realised=False)
        if is_tied
        else DesignProblem(network, given=choice)
    )
    batches = [np.arange(len(scenarios))] if is_tied else policy.batches(len(scenarios))
    if is_tied:
        plans = [best_effort(problem)]
    else:
        plans = spread(policy.accounts, [scenarios[rows] for rows in batches], jobs=policy.jobs)
    capacity, is_full = plans[0].site_capacity, np.vstack([_is_full(each) for each in plans])
    limited = np.flatnonzero((choice["open"] > 0) & np.isfinite(capacity))
    full = limited[is_full[:, limited].any(axis=0)]
    steps = _STEP * np.maximum(capacity, network.quantity_unit)

    tight = {site: np.flatnonzero(is_full[:, site] | is_tied) for site in full}
    tasks = [(-1, 0.0, rows) for rows in batches] * bool(len(full))
    for site, rows in tight.items():
        tasks += [
            (site, steps[site], rows[own])
            for own in ([rows] if is_tied else policy.batches(len(rows)))
        ]
    found = spread(partial(_values, problem), tasks, jobs=policy.jobs, progress="Capacity")
    base, gains = np.concatenate([[], *found[: len(batches)]]), np.zeros(len(sites))
    for (site, step, rows), values in zip(
        tasks[len(batches) :], found[len(batches) :], strict=True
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
    """Scenarios by sites: whether it is full in any period."""
    structure, choice, capacity = plan.structure, plan.choice, plan.site_capacity
    stocks, sites = structure.stocks, structure.sites
    room = np.minimum(np.where(np.isfinite(capacity), capacity, 0), sites.by_period["capacity"])
    room -= np.bincount(stocks.hub, choice["stock"] * stocks.weight, len(sites))
    share = np.maximum(structure.scenarios.course[..., : len(sites)], choice["fortified"])
    return ((share > 0) & (plan.loads >= share * room * (1 - 1e-6))).any(axis=1)


def _values(problem: DesignProblem, task: tuple[int, float, Array]) -> Array:
    """What each of some scenarios counts for, with a step more capacity at one site."""
    (site, step, rows), network = task, problem.network
    extra = step * (np.arange(len(network.sites)) == site)
    choice: Choice = {
        **problem.given,
        "capacity": problem.given["capacity"] + extra * network.sites.buys_capacity,
    }
    larger = replace(network, sites=network.sites.enlarged(extra, choice["size"]))
    if network.histories is None:
        own = replace(network.scenarios[rows], probability=np.full(len(rows), 1 / len(rows)))
        larger = replace(larger, scenarios=own)
    accounts = best_effort(replace(problem, network=larger, given=choice))
    values = accounts.profit if network.histories is None else objective_of(problem, accounts)[0]
    # The gain is before the capacity's own cost.
    return values + np.full(len(rows), extra @ network.sites.capacity_cost)

"""Three exact methods: shortest paths through the echelons, a MILP, and KKT conditions."""

from dataclasses import replace

import numpy as np

from robustsc._checks import Array, one_of
from robustsc.games.methods import solve_kkt
from robustsc.games.opportunistic.arrays import Instance
from robustsc.games.opportunistic.formulation import Formulation
from robustsc.solvers.certificate import Certificate, relative_gap
from robustsc.solvers.dispatch import solve_problem
from robustsc.solvers.program import Settings
from robustsc.solvers.watch import watching


def chosen_method(method: str, split: str, solver: str | None) -> str:
    if one_of("method", method, ("auto", "shortest-path", "milp", "kkt")) == "auto":
        return "milp" if solver else "shortest-path"
    if method == "shortest-path" and solver:
        raise ValueError(f"the method shortest-path uses no solver; for {solver}, take milp")
    if method == "kkt" and split != "bilevel":
        raise ValueError(
            f"the split {split!r} has no follower that replies, and so no KKT conditions"
        )
    return method


def retailers_reply(instance: Instance, chain: list[int], volume: float) -> dict[str, float]:
    """The retailer's cost is linear, so its optima are found at the ends of its range."""
    own = {end: float(instance.retail_cost(end)[chain[-1]]) for end in instance.volume_range(chain)}
    best, reply = min(own.values()), float(instance.retail_cost(volume)[chain[-1]])
    ties = [end for end, cost in own.items() if cost <= best * (1 + 1e-12)]
    return {
        "follower_objective": reply,
        "follower_gap": relative_gap(best, reply),
        "pessimistic_objective": float(
            max(sum(instance.costs(chain, end).values()) for end in ties)
        ),
    }


def solve(
    instance: Instance, method: str, solver: str | None, settings: Settings, progress: bool | None
) -> tuple[Certificate, tuple[list[int], float] | None]:
    """The certificate and, if there is a plan, its chain and volume."""
    if method == "shortest-path":
        if (plan := best_chain(instance)) is None:
            return Certificate("infeasible", None, None, None, 0, method, "none"), None
        cost = float(sum(instance.costs(*plan).values()))
        return Certificate("optimal", cost, cost, 0.0, 0, method, "none"), plan
    model = Formulation(instance)
    if method == "milp":
        with watching(progress) as watch:
            found = solve_problem(model.milp(), solver, replace(settings, watch=watch))
    else:
        leader, follower, volume = model.two_levels()
        found = solve_kkt(leader, follower, [volume], solver, settings, progress)
    return found, model.plan() if found.has_plan else None


def best_chain(instance: Instance) -> tuple[list[int], float] | None:
    """A shortest path for each volume that can be optimal.

    Cost is linear in the volume, so that is the least allowed, demand, or a capacity between.
    """
    least = instance.arrays.min_fill_rate * instance.demand
    volumes = np.unique(
        np.concatenate([[least], *instance.arrays.capacity]).clip(least, instance.demand)
    )
    cost, chain, volume = min((*_cheapest(instance, volume), volume) for volume in volumes)
    return (chain, float(volume)) if cost < np.inf else None


def _cheapest(instance: Instance, volume: float) -> tuple[float, list[int]]:
    """Two rows of labels: the cheapest path, and the cheapest that cannot supply any more."""
    arrays, steps = instance.arrays, []
    labels: Array = np.array([[0.0], [np.inf]])
    for echelon, capacity in enumerate(arrays.capacity):
        link = (
            arrays.alliance_cost[echelon - 1] + volume * arrays.transport_cost[echelon - 1]
            if echelon
            else np.zeros((1, len(capacity)))
        )
        reach = labels[:, :, None] + link
        before, labels = reach.argmin(axis=1), reach.min(axis=1)
        limiting = np.minimum(capacity, instance.demand) == volume
        before[1, limiting], labels[1, limiting] = before[0, limiting], labels[0, limiting]
        labels += np.where(capacity >= volume, volume * arrays.unit_cost[echelon], np.inf)
        steps.append((before, limiting))
    allowed = (instance.least <= volume) & (volume <= instance.most)
    total = np.where(instance.takes_all, labels[1], labels[0]) + instance.retail_cost(volume)
    total = np.where(allowed, total, np.inf)
    chain = [int(total.argmin())]
    row = int(instance.takes_all[chain[0]])
    for before, limiting in reversed(steps[1:]):
        previous = int(before[row, chain[0]])
        row = 0 if limiting[chain[0]] else row
        chain.insert(0, previous)
    return float(total.min()), chain

"""The methods of the opportunistic game, and the diagnosis of an infeasible game.

All three methods are exact: shortest paths through the echelons, a MILP, and KKT conditions. The
diagnosis says why no chain can deliver the least fill rate.
"""

from itertools import pairwise

import numpy as np
import pandas as pd

from robustsc._checks import Array, one_of
from robustsc.games.design import Change, conflict_table
from robustsc.games.kkt import solve_kkt
from robustsc.games.opportunistic.formulation import OpportunisticFormulation
from robustsc.games.opportunistic.tables import Instance, OpportunisticArrays, picked
from robustsc.solvers.core.certificate import Certificate, relative_gap
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.dispatch import solve_problem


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
    """The follower's fields of a `BilevelCertificate`, from re-solving the retailer's problem.

    The retailer's cost is linear in the volume, so only the two ends of its range are compared.
    """
    cost_at_end = {
        end: float(instance.retail_cost(end)[chain[-1]]) for end in instance.volume_range(chain)
    }
    best, reply = min(cost_at_end.values()), float(instance.retail_cost(volume)[chain[-1]])
    ties = [end for end, cost in cost_at_end.items() if cost <= best * (1 + 1e-12)]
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
    model = OpportunisticFormulation(instance)
    if method == "milp":
        with settings.monitored(progress) as settings:
            certificate = solve_problem(model.milp(), solver, settings)
    else:
        leader, follower, volume = model.two_levels()
        certificate = solve_kkt(leader, follower, [volume], solver, settings, progress)
    return certificate, model.plan() if certificate.has_plan else None


def best_chain(instance: Instance) -> tuple[list[int], float] | None:
    """The cheapest chain and its volume, or None if no chain is feasible.

    A chain's cost is linear in the volume, so the optimal volume is the least allowed, the demand,
    or a capacity between the two. A shortest path is found for each of these.
    """
    least = instance.arrays.min_fill_rate * instance.demand
    volumes = np.unique(
        np.concatenate([[least], *instance.arrays.capacity]).clip(least, instance.demand)
    )
    cost, chain, volume = min((*_cheapest(instance, volume), volume) for volume in volumes)
    return (chain, float(volume)) if cost < np.inf else None


def _cheapest(instance: Instance, volume: float) -> tuple[float, list[int]]:
    """The cost and partners of the cheapest chain that delivers exactly `volume`.

    This is a shortest path by dynamic programming, with two labels for each partner. Row 0 of
    `labels` is the cost of the cheapest path to it. Row 1 is that of the cheapest path through a
    bottleneck, a partner that can supply no more than `volume`. A retailer that takes all it can
    get needs such a path, as it would otherwise deliver more. The cost is infinite if there is no
    chain.
    """
    arrays, steps = instance.arrays, []
    labels: Array = np.array([[0.0], [np.inf]])
    for echelon, capacity in enumerate(arrays.capacity):
        link = (
            arrays.alliance_cost[echelon - 1] + volume * arrays.transport_cost[echelon - 1]
            if echelon
            else np.zeros((1, len(capacity)))
        )
        path_cost = labels[:, :, None] + link
        predecessor, labels = path_cost.argmin(axis=1), path_cost.min(axis=1)
        limiting = np.minimum(capacity, instance.demand) == volume
        predecessor[1, limiting], labels[1, limiting] = (
            predecessor[0, limiting],
            labels[0, limiting],
        )
        labels += np.where(capacity >= volume, volume * arrays.unit_cost[echelon], np.inf)
        steps.append((predecessor, limiting))
    allowed = (instance.least <= volume) & (volume <= instance.most)
    total = np.where(instance.takes_all, labels[1], labels[0]) + instance.retail_cost(volume)
    total = np.where(allowed, total, np.inf)
    chain = [int(total.argmin())]
    row = int(instance.takes_all[chain[0]])
    for predecessor, limiting in reversed(steps[1:]):
        previous = int(predecessor[row, chain[0]])
        row = 0 if limiting[chain[0]] else row
        chain.insert(0, previous)
    return float(total.min()), chain


def conflicts(arrays: OpportunisticArrays, allowed: list[Array], demand: float) -> pd.DataFrame:
    """The table of changes that would let a chain deliver the least fill rate.

    Whoever decides the volume, a chain of `allowed` partners is feasible if each can handle that
    share of demand. One remedy repairs the chain that is nearest to feasible. If some complete
    chain exists, another lowers the fill rate to the most that any chain can carry.
    """
    least = arrays.min_fill_rate * demand
    chain = _nearest_chain(arrays, allowed, least)
    partners = picked(arrays.names, chain)
    changes = [
        Change("open", name, 0, 1)
        for name, by_partner, k in zip(partners, allowed, chain, strict=True)
        if not by_partner[k]
    ]
    changes += [
        Change("route", " → ".join(ends), 0, 1)
        for ends, cost, link in zip(
            pairwise(partners), arrays.alliance_cost, pairwise(chain), strict=True
        )
        if np.isinf(cost[link])
    ]
    changes += [
        Change("capacity", name, by_partner[k], least)
        for name, by_partner, k in zip(partners, arrays.capacity, chain, strict=True)
        if by_partner[k] < least
    ]
    supply = arrays.restricted(allowed).most_supplied().max()
    if not 0 <= supply < least:
        return conflict_table([changes])
    rate = supply / demand
    # Rounding must not leave the suggested rate just above what the chain can carry.
    rate = np.nextafter(rate, 0) if rate * demand > supply else rate
    return conflict_table([changes, [Change("min_fill_rate", "", arrays.min_fill_rate, rate)]])


def _nearest_chain(arrays: OpportunisticArrays, allowed: list[Array], least: float) -> list[int]:
    """The chain that is nearest to being able to carry `least`, found as a shortest path.

    The weights make the order lexicographic: first the fewest partners that are not allowed, then
    the fewest missing routes, and then the least shortfall of capacity.
    """
    weight = len(arrays.names) + 1
    defects = [
        weight**2 * ~is_allowed + (least - capacity).clip(min=0) / (least or 1)
        for is_allowed, capacity in zip(allowed, arrays.capacity, strict=True)
    ]
    labels, steps = defects[0], []
    for alliance, defect in zip(arrays.alliance_cost, defects[1:], strict=True):
        path_cost = labels[:, None] + weight * np.isinf(alliance)
        steps.append(path_cost.argmin(axis=0))
        labels = path_cost.min(axis=0) + defect
    chain = [int(labels.argmin())]
    for predecessor in reversed(steps):
        chain.insert(0, int(predecessor[chain[0]]))
    return chain

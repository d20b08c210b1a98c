"""Towns with several roles, and hubs, as facility location.

The reference is the extensive form without the towns' linking rows.
"""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

import robustsc as rs
from robustsc.network.data.tables import structure_of
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.methods.facility_location import FacilityLocation


def towns(seed, count=6, *, roles=("source+market",), detours=False, depots=0, **more):
    """Towns in a square. `more` has columns of the sites, each with the values to draw from."""
    rng = np.random.default_rng(seed)
    names = [f"T{k}" for k in range(count + depots)]
    sites = pd.DataFrame({"site": names, "role": [*rng.choice(roles, count), *["source"] * depots]})
    is_market = sites.role == "market"
    sites["fixed_cost"] = np.where(is_market, np.nan, rng.uniform(20, 300, len(names)))
    for column, values in more.items():
        sites[column] = pd.Series(rng.choice(np.array(values, object), len(names))).mask(is_market)
    sites.loc[count:, "fixed_cost"] = np.nan
    place = rng.uniform(0, 10, (len(names), 2))
    cost = np.linalg.norm(place[:, None] - place, axis=2)
    cost *= rng.uniform(0.1, 3, cost.shape) if detours else 1
    routes = [
        {"origin": names[a], "destination": names[b], "unit_cost": cost[a, b]}
        for a in np.flatnonzero(~is_market)
        for b in np.flatnonzero(sites.role != "source")
        if a != b
    ]
    buyers = sites.site[sites.role.str.contains("market")]
    demand = pd.DataFrame({"market": buyers, "mean": rng.uniform(5, 30, len(buyers))})
    terms = [{}, {"price": 9}, {"shortage_cost": 12}][seed % 3 or "failure_probability" in more]
    return rs.Network(sites, routes, demand.assign(**terms))


def check(network):
    with patch("robustsc.network.data.resources.town_sourcing", return_value=None):
        best = network.optimize(method="extensive", gap=1e-8).certificate
    for method in ("extensive", "benders"):
        found = network.optimize(method=method, gap=1e-8).certificate
        assert found.status == best.status
        assert found.objective == pytest.approx(best.objective, rel=1e-6, abs=1e-6)


def is_facility_location(network):
    return FacilityLocation.of(DesignProblem(structure_of(network))) is not None


FAILING = {"failure_probability": [0.2, None, None]}
# Each kind of network, and whether its short paths suffice with the seed 1.
KINDS = {
    "plain": ({}, True),
    "capacities": ({"capacity": [40, 60]}, True),
    "failures": (FAILING, True),
    "costs of making": ({"unit_cost": [0, 8]}, True),
    "detours, but each town makes as cheaply": ({"detours": True}, True),
    "closed towns": ({"status": ["closed", "candidate", "open"]}, True),
    "hubs with markets": ({"roles": ["hub+market"], "depots": 1}, True),
    "hubs": ({"roles": ["hub", "market"], "depots": 2, "count": 8}, True),
    "detours past dear towns": ({"detours": True, "unit_cost": [0, 8]}, False),
    "detours past full towns": ({"detours": True, "capacity": [30, 90]}, False),
    "detours past failed towns": ({"detours": True, **FAILING}, False),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_is_that_of_the_extensive_form(kind):
    arguments, has_short_paths = KINDS[kind]
    network = towns(1, **arguments)
    assert is_facility_location(network) == has_short_paths
    check(network)


def test_the_relaxation_is_as_tight_as_that_of_facility_location():
    network = towns(0, 10, detours=True, unit_cost=[0, 1])
    problem, _ = network.problem()
    relaxed = problem.solve(solver="HIGHS", solve_relaxation=True)
    assert relaxed == pytest.approx(network.optimize().certificate.objective, rel=0.01)


@pytest.mark.parametrize("seed", [0, 1])
def test_demand_points_may_share_their_cuts(seed):
    module = "robustsc.network.facility_location.closed_form_cuts"
    with patch.multiple(module, _MOST_SLOPES=0, _FEWEST_GROUPS=2):
        check(towns(seed))

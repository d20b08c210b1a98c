import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustsc as rs
from tests.marks import every_other
from tests.network import oracle
from tests.network.cases import assert_agree, few

pytestmark = pytest.mark.filterwarnings("ignore:.*partial loss")


def with_every_failure(network, count):
    fallible = network.sites.site[network.sites.role != "market"]
    cases = [case for k in range(count + 1) for case in itertools.combinations(fallible, k)]
    return network.replace(
        scenarios={"scenario": range(len(cases)), "probability": 1 / len(cases)},
        disruptions=[
            {"scenario": k, "site": site} for k, case in enumerate(cases) for site in case
        ],
    )


@pytest.mark.parametrize(
    ("priced", "must_meet"), every_other([(True, False), (False, False), (False, True)], 2)
)
@given(seed=st.integers(0, 10**6), count=st.integers(1, 2))
@few
def test_any_failures_equal_all_of_them_listed(priced, must_meet, seed, count):
    tables = oracle.random_tables(seed, priced, must_meet)
    network = rs.Network(**(tables | {"demand": tables["demand"][:-1]}))
    design = network.optimize_worst_case(count)
    listed = with_every_failure(network, count).optimize(rs.risk.WorstCase())
    assert_agree(design, listed)
    if design.certificate.has_plan:
        assert design.scenarios.value[design.worst_case] == pytest.approx(
            design.certificate.objective
        )


@pytest.mark.parametrize(
    ("network", "over"),
    [
        (rs.cases.tea, "disruptions"),
        (rs.cases.gear_pin, "all"),
        (lambda: rs.cases.random_network(4, 6, 10, 2), "all"),
    ],
)
def test_any_failure_with_stock_and_uncertain_demand(network, over):
    found = network().optimize_worst_case(1, risk_over=over).certificate
    listed = with_every_failure(network(), 1).optimize(rs.risk.WorstCase(), risk_over=over)
    listed = listed.certificate
    assert (found.status, found.objective) == ("optimal", pytest.approx(listed.objective, rel=2e-4))


@pytest.mark.parametrize("priced", [False, True])
def test_a_set_of_demands_equals_its_vertices_listed(priced):
    network = rs.Network(
        {
            "site": [*"ABC", *"xyz"],
            "role": ["source"] * 3 + ["market"] * 3,
            "fixed_cost": [400, 414, 326, 0, 0, 0],
            "capacity": [800] * 3 + [None] * 3,
            "capacity_cost": [18, 25, 20] + [None] * 3,
        },
        pd.DataFrame([[22, 33, 24], [33, 23, 30], [20, 25, 27]], list("ABC"), list("xyz")),
        {
            "market": list("xyz"),
            "mean": [206, 274, 220],
            "price": 70 if priced else None,
            "shortage_cost": 30 if priced else None,
        },
    )
    mean = network.demand["mean"].to_numpy()
    vertices = [
        mean + 40 * np.array(step) * sign
        for step in itertools.permutations([1, 0.5, 0])
        for sign in itertools.product([1, -1], repeat=3)
    ]
    listed = network.replace(
        scenarios={"scenario": range(len(vertices)), "probability": 1 / len(vertices)},
        demand=pd.concat(
            [network.demand.assign(scenario=k, mean=v) for k, v in enumerate(vertices)]
        ),
    ).optimize(rs.risk.WorstCase(), method="extensive")
    design = network.optimize_worst_case(demand=rs.sets.Budget(mean, 40, 1.5))
    assert (design.certificate.status, design.certificate.objective) == (
        "optimal",
        pytest.approx(listed.certificate.objective, rel=2e-4),
    )
    if not priced:
        normals = np.vstack([np.eye(3), -np.eye(3), [1, 1, 1], [1, 1, 0]])
        region = rs.sets.Polyhedron(
            normals, normals @ mean + 40 * np.array([1, 1, 1, 0, 0, 0, 1.8, 1.2])
        )
        assert network.optimize_worst_case(demand=region).certificate.objective == pytest.approx(
            33_680
        )


def test_the_bound_of_a_worst_case_is_in_the_users_units():
    network = rs.Network(
        {"site": ["S", "M"], "role": ["source", "market"]},
        {"origin": "S", "destination": "M", "unit_cost": 2},
        {"market": "M", "mean": 10, "price": 10},
    )
    found = network.optimize_worst_case(demand=rs.sets.Box([10], 2)).certificate
    assert [found.objective, found.bound] == pytest.approx([64, 64], rel=1e-4)

import itertools
import os
import signal

import numpy as np
import pandas as pd
import pyscipopt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import robustsc as rs
from robustsc import require
from robustsc.solvers.watch import Watch
from tests.network import oracle
from tests.primals import MEASURES, SETS, random_set

pytestmark = pytest.mark.filterwarnings("ignore:.*partial loss")
MONOTONE = [risk for risk in MEASURES if risk.is_monotone]
few = settings(max_examples=max(settings().max_examples // 3, 2))


def assert_agree(one, other):
    assert one.certificate.status == other.certificate.status
    if one.certificate.has_plan:
        assert one.certificate.objective == pytest.approx(
            other.certificate.objective, rel=2e-4, abs=1e-4
        )


def both_methods(network, *arguments, **options):
    ours, whole = (
        network.optimize(*arguments, method=m, **options) for m in ("benders", "extensive")
    )
    assert_agree(ours, whole)
    return ours


def with_every_failure(network, count):
    fallible = network.sites.site[network.sites.role != "market"]
    cases = [case for k in range(count + 1) for case in itertools.combinations(fallible, k)]
    return network.replace(
        scenarios={"scenario": range(len(cases)), "probability": 1 / len(cases)},
        disruptions=[
            {"scenario": k, "site": site} for k, case in enumerate(cases) for site in case
        ],
    )


@pytest.mark.parametrize(("priced", "must_meet"), [(True, False), (False, False), (False, True)])
@given(
    seed=st.integers(0, 10**6), risk=st.sampled_from(MONOTONE), kind=st.sampled_from([None, *SETS])
)
def test_benders_equals_the_extensive_form(priced, must_meet, seed, risk, kind):
    tables = oracle.random_tables(seed, priced, must_meet)
    nominal = np.array([row["probability"] for row in tables["scenarios"]])
    ambiguity = kind and random_set(kind, np.random.default_rng(seed), nominal)[0]
    design = both_methods(rs.Network(**tables), risk, ambiguity)
    if design.certificate.has_plan:
        best = oracle.profits(tables, set(design.open))
        assert design.scenarios.value.to_numpy() == pytest.approx(
            best if priced else -best, abs=1e-3
        )


@given(
    seed=st.integers(0, 10**6), risk=st.sampled_from(MONOTONE), kind=st.sampled_from([None, *SETS])
)
@few
def test_benders_with_stock_bought_capacity_and_uncertain_demand(seed, risk, kind):
    network = rs.cases.random_path_network(2, 2, 3, 7, seed=seed)
    ambiguity = (
        kind
        and random_set(kind, np.random.default_rng(seed), network.scenarios.probability.to_numpy())[
            0
        ]
    )
    both_methods(network, risk, ambiguity)


@pytest.mark.parametrize(
    "required",
    [
        [require.LeadTime(1339.37), require.Shortfall(2000)],
        [require.Responsiveness(5, 0.005)],
        [require.PRobust(0.5)],
        [require.PRobust(0.9)],
        [require.ProfitFloor({"Both late": 0}), require.Spending(9000)],
        [require.Without("reserve", "pooling")],
    ],
    ids=repr,
)
def test_benders_with_requirements(required):
    both_methods(rs.cases.gear_pin(), require=required)


def test_benders_where_distributions_differ_by_scenario():
    tea = rs.cases.tea()
    slump = pd.DataFrame([{"market": "Ningbo", "scenario": "Plant 3 down", "mean": 300, "sd": 60}])
    both_methods(tea.replace(demand=pd.concat([tea.demand, slump])), rs.risk.CVaR(0.6))


def test_auto_decomposes_many_scenarios_and_threads_change_nothing():
    network = rs.cases.random_network(4, 8, 12, 60)
    one, two = network.optimize(), network.optimize(jobs=2)
    assert (one.certificate.method, one.certificate.status) == ("benders", "optimal")
    assert two.certificate.objective == pytest.approx(one.certificate.objective, rel=1e-4)
    assert (one.history.bound.dropna() >= one.certificate.objective * (1 - 1e-9)).all()


def test_a_cluster_survives_the_loss_of_a_worker(monkeypatch):
    distributed = pytest.importorskip("distributed")
    network = rs.cases.random_network(4, 8, 12, 60)
    expected = network.optimize().certificate.objective
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(silence_logs=50, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        victims = [min(client.run(os.getpid).values())]

        def kill_one_worker(watch, objective, bound):
            if victims:
                os.kill(victims.pop(), signal.SIGKILL)

        monkeypatch.setattr(Watch, "show", kill_one_worker)
        found = network.optimize(scheduler=cluster.scheduler_address).certificate
        assert rs.parallel.spread(abs, [-1, 2], scheduler=client) == [1, 2]
    assert not victims
    assert (found.status, found.objective) == ("optimal", pytest.approx(expected, rel=1e-4))


@pytest.mark.parametrize(
    ("method", "solver"), [("benders", None), ("extensive", "HIGHS"), ("extensive", "SCIP")]
)
def test_ctrl_c_returns_the_best_plan_with_a_valid_bound(monkeypatch, method, solver):
    network = rs.cases.random_network(3, 12, 20, 6, seed=1)
    best = network.optimize(rs.risk.WorstCase(), method="benders", gap=1e-6).certificate.objective

    def interrupt(watch, objective, bound):
        if np.isfinite(objective) and not watch.interrupted:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Watch, "show", interrupt)
    found = network.optimize(
        rs.risk.WorstCase(), method=method, solver=solver, gap=1e-6
    ).certificate
    assert found.status == "feasible"
    assert found.objective <= best * (1 + 1e-6)
    assert found.bound is None or found.bound >= best
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_model_too_large_for_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 10**8}))
    with pytest.raises(
        MemoryError, match=r"100 scenarios of 8\d\d flows need about 0.5 GB.*Use the method benders"
    ):
        rs.cases.random_network().optimize(method="extensive")


@pytest.mark.parametrize(("priced", "must_meet"), [(True, False), (False, False), (False, True)])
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
    "network", [rs.cases.tea, rs.cases.gear_pin, lambda: rs.cases.random_network(4, 6, 10, 2)]
)
def test_any_failure_with_stock_and_uncertain_demand(network):
    found = network().optimize_worst_case(1).certificate
    listed = with_every_failure(network(), 1).optimize(rs.risk.WorstCase()).certificate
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


def test_failure_probabilities_and_groups_are_listed_in_full():
    sites = rs.cases.tea().sites
    sites.loc[:3, ["failure_probability", "failure_group"]] = [
        [0.1, ""],
        [0.2, "coast"],
        [np.nan, "coast"],
        [0, ""],
    ]
    scenarios = (
        rs.cases.tea().replace(sites=sites, scenarios=None, disruptions=None).optimize().scenarios
    )
    assert scenarios.probability.to_dict() == pytest.approx(
        {
            "no disruption": 0.72,
            "Plant 2 + Plant 3 down": 0.18,
            "Plant 1 down": 0.08,
            "Plant 1 + Plant 2 + Plant 3 down": 0.02,
        }
    )


def test_past_outages_are_counted_and_merged():
    outages = {
        "period": [1, 2, 3, 3, 4, 5],
        "site": [None, "Plant 2", "Plant 2", "Plant 3", "Plant 2", None],
        "loss": [None, 1, 1, 0.5, None, None],
    }
    scenarios = (
        rs.cases.tea()
        .replace(outages=outages, scenarios=None, disruptions=None)
        .optimize()
        .scenarios
    )
    assert scenarios.probability.to_dict() == pytest.approx(
        {"no disruption": 0.4, "Plant 2 down": 0.4, "Plant 2 + Plant 3 50% down": 0.2}
    )


def test_a_sampled_design_is_measured_against_the_truth():
    network = rs.cases.random_network(2, 4, 6, None, failure_probability=0.2)
    design = network.optimize(samples=60, seed=1)
    true_value, optimum = (
        network.evaluate(design).certificate.objective,
        network.optimize().certificate.objective,
    )
    fresh, gap = design.sampling.iloc[0], design.sampling.iloc[1]
    assert fresh.low <= true_value <= fresh.high
    assert optimum - true_value <= gap.high
    assert (
        design.scenarios.probability.tolist()
        == network.optimize(samples=60, seed=1, given=design).scenarios.probability.tolist()
    )


def test_the_bound_of_a_worst_case_is_in_the_users_units():
    network = rs.Network(
        {"site": ["S", "M"], "role": ["source", "market"]},
        {"origin": "S", "destination": "M", "unit_cost": 2},
        {"market": "M", "mean": 10, "price": 10},
    )
    found = network.optimize_worst_case(demand=rs.sets.Box([10], 2)).certificate
    assert [found.objective, found.bound] == pytest.approx([64, 64], rel=1e-4)


@pytest.mark.parametrize("method", ["extensive", "benders"])
@pytest.mark.parametrize("large", [1e6, 1e9])
def test_a_tiny_demand_that_must_be_met_is_met(method, large):
    network = rs.Network(
        {
            "site": [*"STABC"],
            "role": ["source"] * 2 + ["market"] * 3,
            "fixed_cost": [0, large, 0, 0, 0],
        },
        {"origin": [*"SSTT"], "destination": [*"ABAC"], "unit_cost": [1, 1, 2, 1]},
        {"market": [*"ABC"], "mean": [large, large, 1]},
    )
    assert network.optimize(method=method).certificate.objective == pytest.approx(3 * large + 1)
    with pytest.raises(rs.InputError, match="row 2, column mean: 1 is under a billionth"):
        network.replace(demand={"market": [*"ABC"], "mean": [1e10, 1, 1]})


def fail_scip(monkeypatch, times):
    """Make that many searches end after their first node, as on a failure of the linear solver."""
    failures = []

    class Failing(pyscipopt.Model):
        def optimize(self):
            if len(failures) == times:
                return super().optimize()
            self.setParams({"limits/nodes": 1, "separating/maxroundsroot": 0})
            super().optimize()
            failures.append(self.getStatus())
            raise Exception("SCIP: error in LP solver!")

        optimizeNogil = optimize  # noqa: N815

    monkeypatch.setattr(pyscipopt, "Model", Failing)
    return failures


@pytest.mark.parametrize(
    ("method", "times", "status"),
    [("benders", 1, "optimal"), ("benders", 99, "optimal"), ("extensive", 99, "feasible")],
)
def test_a_numerical_failure_in_scip_loses_neither_plan_nor_bound(
    monkeypatch, method, times, status
):
    network = rs.cases.random_network(3, 8, 15, 10)
    best = network.optimize(method="extensive").certificate.objective
    failures = fail_scip(monkeypatch, times)
    found = network.optimize(method=method, solver="SCIP").certificate
    assert failures[0] == "nodelimit"
    assert found.status == status
    assert found.objective <= best * (1 + 1e-4)
    assert found.bound >= best * (1 - 1e-6)


def test_auto_weighs_scenarios_against_continuous_decisions():
    def method(*size):
        network = rs.cases.random_path_network(*size)
        priced = [require.Responsiveness(5, 0.005)]
        return network.optimize(require=priced, time_limit=0.1).certificate.method

    assert method(6, 4, 12, 60) == "benders"
    assert method(4, 10, 30, 270) != "benders"


def test_ctrl_c_in_a_frontier_s_first_solve_ends_it(monkeypatch):
    monkeypatch.setattr(
        Watch, "show", lambda watch, *_: watch.interrupted or signal.raise_signal(signal.SIGINT)
    )
    monkeypatch.setattr(
        "robustsc.network.analysis.pareto.spread", lambda *_, **__: pytest.fail("it went on")
    )
    with pytest.raises(KeyboardInterrupt):
        rs.network.frontier(rs.cases.random_network(3, 12, 20, 6), "shortfall", method="benders")

import os
import signal

import numpy as np
import pandas as pd
import pyscipopt
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustsc as rs
from robustsc import require
from robustsc.solvers.core.interrupts import Monitor
from tests.marks import every_other, long
from tests.network import oracle
from tests.network.cases import assert_agree, few
from tests.primals import MEASURES, SETS, random_set

pytestmark = pytest.mark.filterwarnings("ignore:.*partial loss")
MONOTONE = [risk for risk in MEASURES if risk.is_monotone]


def both_methods(network, *arguments, **options):
    ours, whole = (
        network.optimize(*arguments, method=m, **options) for m in ("benders", "extensive")
    )
    assert_agree(ours, whole)
    return ours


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
    ("priced", "must_meet"), [(True, False), long(False, False), (False, True)]
)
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


@pytest.mark.long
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
    both_methods(network, risk, ambiguity, risk_over="disruptions")


@pytest.mark.parametrize(
    "required",
    every_other(
        [
            [require.LeadTime(1339.37), require.Shortfall(2000)],
            [require.Responsiveness(5, 0.005)],
            [require.PRobust(0.5)],
            [require.PRobust(0.9)],
            [require.ProfitFloor({"Both late": 0}), require.Spending(9000)],
            [require.Without("reserve", "pooling")],
        ]
    ),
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


@pytest.mark.long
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

        monkeypatch.setattr(Monitor, "show", kill_one_worker)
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

    monkeypatch.setattr(Monitor, "show", interrupt)
    found = network.optimize(
        rs.risk.WorstCase(), method=method, solver=solver, gap=1e-6
    ).certificate
    assert found.status == "feasible"
    assert found.objective <= best * (1 + 1e-6)
    assert found.bound is None or found.bound >= best
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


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

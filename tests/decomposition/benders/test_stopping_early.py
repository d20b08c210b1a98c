"""Wherever Benders is stopped, it keeps its best plan and claims no more than it has proven."""

import itertools
import signal
import time
from functools import partial
from types import SimpleNamespace

import pytest
from highspy import HighsModelStatus

import robustsc as rs
from robustsc.decomposition.benders import algorithm
from robustsc.decomposition.benders.workers import Workers
from robustsc.solvers.core import settings
from robustsc.solvers.lp.warm_started import WarmStartedLP
from tests.marks import long

# Being told to stop is no failure to prove.
pytestmark = pytest.mark.filterwarnings("error:no proof")


@pytest.fixture(scope="module")
def network():
    return rs.cases.random_network(4, 8, 12, 10, seed=1)


@pytest.fixture(scope="module")
def best(network):
    return network.optimize(method="extensive", gap=1e-7).certificate.objective


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        distributed.LocalCluster(
            n_workers=1, processes=False, protocol="tcp", **options
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield cluster, client


def assert_brackets(certificate, best):
    assert certificate.has_plan
    assert certificate.objective <= best * (1 + 1e-6)
    assert certificate.bound is None or certificate.bound >= best * (1 - 1e-6)
    assert certificate.status == "feasible" or certificate.objective >= best * (1 - 1.01e-4)


def before_pass(monkeypatch, number, action):
    """Returns a list that says whether the pass was reached."""
    solve, passes, reached = Workers.solve, itertools.count(1), []

    def act_and_solve(*arguments, **options):
        if next(passes) == number:
            reached.append(True)
            action()
        return solve(*arguments, **options)

    monkeypatch.setattr(Workers, "solve", act_and_solve)
    return reached


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


def run_out_of_time(monkeypatch):
    """Only the solve's own clock jumps, so a cluster does not take its workers for dead."""
    monkeypatch.setattr(settings, "time", SimpleNamespace(time=lambda: time.time() + 10**4))


def test_a_limit_too_short_for_any_search_gives_a_plan(network, best):
    found = network.optimize(method="benders", time_limit=1e-6).certificate
    assert found.status == "feasible"
    assert_brackets(found, best)


def test_a_limit_of_zero_gives_no_plan(network):
    assert network.optimize(method="benders", time_limit=0).certificate.status == "no_solution"


@pytest.mark.parametrize(
    ("search", "jobs"),
    [
        ("branch_and_cut", 2),
        ("branch_and_bound", 1),
        long("branch_and_cut", 1),
        long("branch_and_bound", 2),
    ],
)
def test_ctrl_c_in_any_pass(monkeypatch, network, best, search, jobs):
    chosen = getattr(algorithm, search)
    monkeypatch.setattr(algorithm, "branch_and_cut", lambda *arguments: chosen(*arguments[:3]))
    for number in itertools.count(1, 2):
        with monkeypatch.context() as patch:
            reached = before_pass(patch, number, press_ctrl_c)
            found = network.optimize(method="benders", jobs=jobs).certificate
        assert_brackets(found, best)
        if not reached:
            break
    assert (number > 5, found.status) == (True, "optimal")


def test_the_time_runs_out_in_any_pass(monkeypatch, network, best):
    for number in itertools.count(2, 2):
        with monkeypatch.context() as patch:
            reached = before_pass(patch, number, partial(run_out_of_time, patch))
            found = network.optimize(method="benders", time_limit=1000).certificate
        assert_brackets(found, best)
        if not reached:
            break
    assert (number > 5, found.status) == (True, "optimal")


def test_a_recourse_that_highs_fails_on_leaves_the_plan_and_a_warning(monkeypatch, network, best):
    def fail():
        monkeypatch.setattr(WarmStartedLP, "_pivot", lambda *_: HighsModelStatus.kSolveError)

    before_pass(monkeypatch, 4, fail)
    with pytest.warns(RuntimeWarning, match="no proof was found: HiGHS could not solve"):
        found = network.optimize(method="benders").certificate
    assert found.status == "feasible"
    assert_brackets(found, best)


@pytest.mark.parametrize("cause", ["time limit", "Ctrl-C"])
def test_a_cluster_that_has_lost_its_workers(monkeypatch, network, best, cluster, cause):
    cluster, client = cluster
    gather = client.gather

    def stop_and_gather(futures):
        monkeypatch.setattr(client, "gather", gather)
        if cause == "Ctrl-C":
            press_ctrl_c()
        else:
            run_out_of_time(monkeypatch)
        return gather(futures)

    def lose_the_workers():
        cluster.scale(0)
        cluster.sync(cluster._correct_state)
        monkeypatch.setattr(client, "gather", stop_and_gather)

    reached = before_pass(monkeypatch, 4, lose_the_workers)
    found = network.optimize(method="benders", scheduler=client, time_limit=1000).certificate
    assert (reached, client.nthreads(), found.status) == ([True], {}, "feasible")
    assert_brackets(found, best)


def test_a_cluster_without_workers_is_waited_for_until_the_limit(network, cluster):
    cluster, client = cluster
    cluster.scale(0)
    cluster.sync(cluster._correct_state)
    with pytest.warns(UserWarning, match="no workers"):
        found = network.optimize(method="benders", scheduler=client, time_limit=0.2).certificate
    assert found.status == "no_solution"

import os
import pickle
import signal
import time

import cvxpy as cp
import psutil
import pytest
from cvxpy.lin_ops.lin_utils import ID_COUNTER

import robustsc as rs
from robustsc.solvers.backends.highs import Highs


def distances():
    points = [cp.Variable() for _ in range(15)]
    return cp.Problem(cp.Minimize(sum(cp.abs(x - k) for k, x in enumerate(points))))


def test_a_problem_from_another_process_keeps_its_variables_apart(monkeypatch):
    before, sent = ID_COUNTER.count, pickle.dumps(distances())
    monkeypatch.setattr(ID_COUNTER, "count", before)
    assert rs.solve(pickle.loads(sent)).objective == pytest.approx(0)


def test_ids_are_new_in_workers_and_after_them():
    own = cp.Variable(var_id=(taken := ID_COUNTER.count + 10**6))
    ID_COUNTER.count = taken + 1
    made = rs.parallel.spread(lambda _: cp.Variable(), [own, own], jobs=2)
    assert all(own.id < each.id < ID_COUNTER.count for each in made)


@pytest.mark.parametrize(
    "run",
    [
        lambda network: rs.network.sweep(network, "demand.mean", [1, 2, 3], scale=True),
        rs.network.compare,
        lambda network: rs.network.stress(network, list(network.sites.site), draws=20),
    ],
    ids=["sweep", "compare", "stress"],
)
def test_ctrl_c_in_one_solve_ends_the_series(monkeypatch, run):
    solve, watches = Highs.solve, set()

    def interrupted(model, settings, start=None):
        if not watches:
            signal.raise_signal(signal.SIGINT)
        watches.add(settings.monitor)
        return solve(model, settings, start)

    monkeypatch.setattr(Highs, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(rs.cases.small())
    assert [watch.interrupted for watch in watches] == [True]


def test_ctrl_c_leaves_no_worker(tmp_path):
    parent = os.getpid()

    def endless(is_first):
        (tmp_path / str(os.getpid())).touch()
        if is_first:
            os.kill(parent, signal.SIGINT)
        time.sleep(600)

    with pytest.raises(KeyboardInterrupt):
        rs.parallel.spread(endless, [True, False, False], jobs=2)
    assert not any(psutil.pid_exists(int(path.name)) for path in tmp_path.iterdir())


def test_a_cluster_without_workers_ends_the_series(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(rs.parallel, "_WAIT_FOR_WORKERS", 0.1)
    options = {"n_workers": 0, "processes": False, "dashboard_address": None}
    with distributed.Client(**options) as client, pytest.raises(ConnectionError, match="workers"):
        rs.parallel.spread(abs, [1], scheduler=client)

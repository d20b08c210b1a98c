"""Networks with numbers that stand for "unlimited" and "never", and limits on memory."""

import resource

import cvxpy as cp
import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from scipy import integrate, stats

import robustsc as rs
from robustsc.network.methods import memory
from robustsc.solvers.compiler import Compiled
from tests.magnitudes.judge import UNLIMITED

METHODS = ["extensive", "benders"]


def two_sources(shortage_cost, capacity=None, **demand):
    """The cheap source fails one time in ten, and both fail one time in a million."""
    return rs.Network(
        sites={
            "site": ["cheap", "dear", "town"],
            "role": ["source", "source", "market"],
            "fixed_cost": [1, 2, None],
            "capacity": [capacity, capacity, None],
        },
        routes={"origin": ["cheap", "dear"], "destination": "town", "unit_cost": [0.01, 0.02]},
        demand=[{"market": "town", "mean": 100, "shortage_cost": shortage_cost} | demand],
        scenarios={"scenario": ["calm", "one", "both"], "probability": [0.899999, 0.1, 1e-6]},
        disruptions={"scenario": ["one", "both", "both"], "site": ["cheap", "cheap", "dear"]},
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("capacity", [None, UNLIMITED])
@pytest.mark.parametrize("shortage_cost", [1e3, 1e6, 1e12])
def test_a_rare_huge_loss_and_small_freight_both_count(shortage_cost, capacity, method):
    design = two_sources(shortage_cost, capacity).optimize(rs.risk.CVaR(0.9), method=method)
    tail = 2 + (1e-6 * 100 * shortage_cost + (0.1 - 1e-6) * 2) / 0.1
    assert design.certificate.status == "optimal"
    assert design.certificate.objective == pytest.approx(tail, rel=1e-4)
    assert design.certificate.bound <= tail * (1 + 1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shortage_cost", [1, 1e3, 1e6, 1e9])
@pytest.mark.parametrize("distribution", ["normal", "gamma", "lognormal", "uniform"])
def test_a_newsvendor_with_a_prohibitive_shortage_cost(distribution, shortage_cost, method):
    shape = {"low": 60, "high": 140, "mean": None} if distribution == "uniform" else {"sd": 20}
    network = two_sources(shortage_cost, distribution=distribution, **shape)
    network = network.replace(scenarios=None, disruptions=None)
    law = {
        "normal": stats.norm(100, 20),
        "gamma": stats.gamma(25, scale=4),
        "lognormal": stats.lognorm(np.log(1.04) ** 0.5, scale=100 / 1.04**0.5),
        "uniform": stats.uniform(60, 80),
    }[distribution]
    quantity = law.isf(0.01 / shortage_cost)
    short = integrate.quad(law.sf, quantity, law.isf(1e-30), epsabs=1e-9 / shortage_cost)[0]
    cost = 1 + 0.01 * quantity + shortage_cost * short
    found = network.optimize(method=method).certificate
    assert found.bound <= cost * (1 + 1e-6)
    assert found.objective >= cost * (1 - 1e-6)
    # Here the best quantity is within a part in 10¹¹ of the greatest demand.
    if (distribution, shortage_cost, method) != ("uniform", 1e9, "benders"):
        assert found.status == "optimal"
        assert found.objective == pytest.approx(cost, rel=2e-4)


def test_compiling_takes_memory_in_proportion():
    """As a dense matrix, this identity would take 80 GB."""
    x = cp.Variable((1, 100_000), nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [x @ sp.eye_array(x.size, format="csr") <= 1])
    assert Compiled(problem).program.rows.matrix.nnz == x.size


def test_free_memory_respects_the_process_s_limit():
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**8, before[1]))
    try:
        free = memory.free_memory()
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
    assert free == pytest.approx(1e8, rel=0.2)


@pytest.mark.parametrize(
    ("folder", "names"),
    [
        ("jobs", ["memory.max", "memory.current", "inactive_file"]),
        ("memory/jobs", ["memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"]),
    ],
)
def test_free_memory_respects_a_container_s_limit(folder, names, tmp_path, monkeypatch):
    (tmp_path / "own").write_text("0::/jobs/this\n")
    (group := tmp_path / folder).mkdir(parents=True)
    (group / names[0]).write_text("5000000\n")
    (group / names[1]).write_text("3000000\n")
    (group / "memory.stat").write_text(f"anon 5\n{names[2]} 1000000\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.free_memory() == 3e6

import resource

import psutil
import pytest

import robustsc as rs
from robustsc.solvers.core import memory

pytestmark = pytest.mark.filterwarnings("ignore:.*partial loss")


def test_a_model_too_large_for_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 10**8}))
    with pytest.raises(
        MemoryError, match=r"100 scenarios of 8\d\d flows need about 0.5 GB.*Use the method benders"
    ):
        rs.cases.random_network().optimize(method="extensive")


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

"""Refusing at once a model that would not fit in memory."""

import math
from pathlib import Path

import psutil

from robustsc.network.formulation.problem import DesignProblem

# Measured peaks, rounded up: for each flow of the extensive form through cvxpy and HiGHS, for each
# flow of one scenario and each market of each scenario under Benders, and for each pair of
# scenarios under a Wasserstein set.
_EXTENSIVE, _BASIS, _MARKET, _PAIR = 6000, 6, 400, 1000
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# In versions 2 and 1 of control groups: the folder, the limit, the use, and its reclaimable part.
_GROUP_FILES = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def require_memory(problem: DesignProblem, method: str, obstacle: str | None) -> None:
    structure = problem.structure
    scenarios, flows = len(structure.scenarios), problem.form.activities
    ambiguous = 0 if structure.ambiguous is None else structure.ambiguous.size
    each, is_tied = _EXTENSIVE if method == "extensive" else _BASIS, structure.histories is not None
    if structure.histories is not None:
        # Either method holds the whole tree, in which scenarios share their early periods.
        each = _EXTENSIVE * (structure.histories.max(axis=0) + 1).mean() / scenarios
    needed = scenarios * ((flows + ambiguous) * each + _MARKET * len(structure.markets))
    advice = "Use fewer scenarios, for instance a sample of them"
    if method == "extensive" and not is_tied:
        advice = (
            f"Use the method benders, which does not take {obstacle}, or fewer scenarios"
            if obstacle
            else "Use the method benders"
        )
    if ambiguous > flows:
        needed += _EXTENSIVE * ambiguous
        advice += "; ambiguous demand takes most of it, and less with fewer samples or the norm 1"
    if problem.ambiguity.compares_pairs and _PAIR * scenarios**2 > needed:
        needed, advice = (
            needed + _PAIR * scenarios**2,
            "Wasserstein compares all pairs of scenarios; use fewer, or another set",
        )
    if needed > (free := free_memory()):
        raise MemoryError(
            f"{scenarios:,} scenarios of {flows:,} flows need about {needed / 1e9:,.1f} GB by the "
            f"method {method}, and {free / 1e9:,.1f} GB are free. {advice}."
        )


def free_memory() -> float:
    """The bytes that the machine, this process's limits and its container all leave."""
    return max(min(psutil.virtual_memory().available, _left_to_process(), _left_to_group()), 0)


def _left_to_process() -> float:
    process, left = psutil.Process(), math.inf
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for kind, name in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                left = min(left, limit - getattr(used, name, 0))
    return left


def _left_to_group() -> float:
    """A limit may be set on the process's control group or on any above it."""
    lines = _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else []
    own = [Path(line.split(":", 2)[-1].lstrip("/")) for line in lines]
    left = math.inf
    for group in {above for path in own for above in (path, *path.parents)}:
        for root, limit, use, reclaimable in _GROUP_FILES:
            folder = _GROUPS / root / group
            try:
                room = int((folder / limit).read_text()) - int((folder / use).read_text())
                facts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            except (OSError, ValueError):  # no such group, or the limit "max"
                continue
            left = min(left, room + int(facts.get(reclaimable, 0)))
    return left

"""Estimates of memory use, so that a model that would not fit is refused before it is built."""

import math
from pathlib import Path

import psutil

from robustsc.network.formulation.problem import DesignProblem

# Peak memory in bytes, measured and rounded up.
# `_EXTENSIVE` is for each flow of the extensive form, through cvxpy and HiGHS.
# `_BASIS` is for each flow of each scenario under Benders, which keeps a basis for each scenario.
# `_MARKET` is for each demand point of each scenario.
# `_PAIR` is for each pair of scenarios under a Wasserstein set.
_EXTENSIVE, _BASIS, _MARKET, _PAIR = 6000, 6, 400, 1000
# The file that lists this process's Linux control groups, and the folder where groups are mounted.
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For versions 2 and 1 of control groups: the subfolder, the file with the memory limit, the file
# with the current use, and the key in memory.stat of the part that can be reclaimed.
_GROUP_FILES = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def require_memory(problem: DesignProblem, method: str, obstacle: str | None) -> None:
    """Raise `MemoryError`, with advice, if `method` is estimated to need more than is free.

    `obstacle` is the feature of the problem that rules out Benders, if any, for use in the advice.
    """
    structure = problem.structure
    scenarios, flows = len(structure.scenarios), problem.form.activities
    ambiguous = 0 if structure.ambiguous is None else structure.ambiguous.size
    bytes_per_flow, shares_history = (
        _EXTENSIVE if method == "extensive" else _BASIS,
        structure.histories is not None,
    )
    if structure.histories is not None:
        # Either method holds the whole tree, in which scenarios share their early periods.
        bytes_per_flow = _EXTENSIVE * (structure.histories.max(axis=0) + 1).mean() / scenarios
    needed = scenarios * ((flows + ambiguous) * bytes_per_flow + _MARKET * len(structure.markets))
    advice = "Use fewer scenarios, for instance a sample of them"
    if method == "extensive" and not shares_history:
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
    """The bytes available: the least that the machine, the process and its container allow."""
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
    """The bytes left under the tightest limit of this process's cgroups and their parents."""
    lines = _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else []
    groups = [Path(line.split(":", 2)[-1].lstrip("/")) for line in lines]
    left = math.inf
    for group in {above for path in groups for above in (path, *path.parents)}:
        for root, limit, use, reclaimable in _GROUP_FILES:
            folder = _GROUPS / root / group
            try:
                room = int((folder / limit).read_text()) - int((folder / use).read_text())
                statistics = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            except (OSError, ValueError):  # no such group, or the limit "max"
                continue
            left = min(left, room + int(statistics.get(reclaimable, 0)))
    return left

"""The memory that is free for a model, under the limits of the process and its container."""

import math
from pathlib import Path

import psutil

# The file that lists this process's Linux control groups, and the folder where groups are mounted.
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For versions 2 and 1 of control groups: the subfolder, the file with the memory limit, the file
# with the current use, and the key in memory.stat of the part that can be reclaimed.
_GROUP_FILES = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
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

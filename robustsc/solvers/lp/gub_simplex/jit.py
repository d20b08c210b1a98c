"""Compiles the simplex method's functions with Numba, without making anybody wait for it.

Compiling takes some twenty seconds. A process of its own does it once and fills Numba's cache, and
HiGHS solves the subproblems meanwhile. Where no cache can be kept, HiGHS solves them always.
"""

import hashlib
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from llvmlite.binding import get_host_cpu_name
from numba.extending import register_jitable

_Function = TypeVar("_Function", bound=Callable[..., Any])

_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
# A compiler that has not finished after this many seconds is taken to have died.
_MOST_SECONDS = 600


def compiled(function: _Function) -> _Function:
    """Compile an entry point on its first call, and cache it on disk if a folder is writable.

    The compiled function releases the GIL, so other threads can run meanwhile.
    """
    # Numba's cache notices a change in the function's own file, but not in the files of the
    # functions that it calls. So a hash of the whole package goes into the cached name.
    function.__qualname__ += "_" + _digest(b"".join(each.read_bytes() for each in _SOURCES))
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:
        return numba.njit(function, nogil=True, error_model="numpy")


def is_ready(function: Any) -> bool:
    """Whether a `compiled` function can be called without waiting for the compiler."""
    marker = _marker(function)
    return bool(function.signatures or (marker and marker.exists()))


def mark_ready(function: Any) -> None:
    """Record that Numba's cache holds `function`, which has just been called."""
    if marker := _marker(function):
        marker.touch()
        marker.with_suffix(".compiling").unlink(missing_ok=True)


@cache
def compile_in_background(function: Any, module: str) -> None:
    """Run `module`, which calls `function` and marks it ready, unless a process is doing that."""
    if (marker := _marker(function)) is None or getattr(sys, "frozen", False):
        return
    claim = marker.with_suffix(".compiling")
    with suppress(OSError):
        if claim.exists() and time.time() - claim.stat().st_mtime > _MOST_SECONDS:
            claim.unlink()
        claim.touch(exist_ok=False)
        # The compiler has a session of its own, so that it outlives a short command and its Ctrl-C.
        # It starts in the folder from which this package was imported, and so finds the same one.
        compiler = subprocess.Popen(
            [sys.executable, "-m", module],
            cwd=Path(__file__).parents[__name__.count(".")],
            env=os.environ | _absolute_cache_folder(),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        threading.Thread(target=compiler.wait, daemon=True).start()


def _absolute_cache_folder() -> dict[str, str]:
    folder = os.environ.get("NUMBA_CACHE_DIR")
    return {"NUMBA_CACHE_DIR": str(Path(folder).resolve())} if folder else {}


@cache
def _marker(function: Any) -> Path | None:
    """The file that says that the cache is filled, or None if Numba can keep no cache.

    Its name changes with all that makes Numba compile again.
    """
    if not (folder := function.stats.cache_path):
        return None
    stamps = [each.stat().st_mtime for each in _SOURCES]
    facts = numba.__version__, sys.version, get_host_cpu_name(), stamps
    return Path(folder, f"{function.py_func.__qualname__}-{_digest(repr(facts).encode())}.ready")


def _digest(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=6).hexdigest()


def part(function: _Function) -> _Function:
    """Mark a helper that `compiled` functions can call, and that may allocate arrays."""
    return register_jitable(error_model="numpy")(function)


def loop(function: _Function) -> _Function:
    """Mark a helper of `compiled` functions that is inlined and allocates no array.

    Numba can then skip the reference counting of the arrays that the helper is given.
    """
    return register_jitable(error_model="numpy", _nrt=False, forceinline=True)(function)

"""Decorators that compile the simplex method's functions with Numba."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compile an entry point on its first call, and cache it on disk if a folder is writable.

    The compiled function releases the GIL, so other threads can run meanwhile.
    """
    # Numba's cache notices a change in the function's own file, but not in the files of the
    # functions that it calls. So a hash of the whole package goes into the cached name.
    sources = b"".join(each.read_bytes() for each in sorted(Path(__file__).parent.glob("*.py")))
    function.__qualname__ += "_" + hashlib.blake2b(sources, digest_size=6).hexdigest()
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:
        return numba.njit(function, nogil=True, error_model="numpy")


def is_ready(function: Any) -> bool:
    """Whether a `compiled` function can be called without waiting for the compiler."""
    folder = function.stats.cache_path
    pattern = f"*{function.py_func.__qualname__}*.nbc"
    return bool(function.signatures or (folder and any(Path(folder).glob(pattern))))


def part(function: _Function) -> _Function:
    """Mark a helper that `compiled` functions can call, and that may allocate arrays."""
    return register_jitable(error_model="numpy")(function)


def loop(function: _Function) -> _Function:
    """Mark a helper of `compiled` functions that is inlined and allocates no array.

    Numba can then skip the reference counting of the arrays that the helper is given.
    """
    return register_jitable(error_model="numpy", _nrt=False, forceinline=True)(function)

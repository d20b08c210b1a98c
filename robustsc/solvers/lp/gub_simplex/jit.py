"""How the loops are compiled."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """On its first call, and kept on disk if there is a place to write. It frees other threads."""
    # Numba notices a change in the function's own file, but not in those of its parts.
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
    """For a `compiled` function to call."""
    return register_jitable(error_model="numpy")(function)


def loop(function: _Function) -> _Function:
    """A `part` that makes no array, and so need not count the references to those it is given."""
    return register_jitable(error_model="numpy", _nrt=False, forceinline=True)(function)

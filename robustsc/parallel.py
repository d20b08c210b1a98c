"""Independent jobs on this machine's cores, or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import joblib
from tqdm import tqdm

from robustsc.solvers.watch import in_series

__all__ = ["spread"]

Item = TypeVar("Item")
Value = TypeVar("Value")


def spread(
    function: Callable[[Item], Value],
    items: Iterable[Item],
    *,
    jobs: int = 1,
    scheduler: Any = None,
    progress: str | None = None,
) -> list[Value]:
    """`[function(item) for item in items]`, in parallel.

    Parameters
    ----------
    jobs
        The number of processes; -1 means one a core.
    scheduler
        The address of a Dask scheduler, or a client of one, to use instead.
    progress
        The label of a progress bar on standard error.
    """
    items = list(items)

    def gathered(values: Iterable[Value]) -> list[Value]:
        return list(
            tqdm(values, progress, len(items), leave=False, disable=None if progress else True)
        )

    if scheduler is not None:
        with connected(scheduler) as client:
            return gathered(future.result() for future in client.map(function, items, pure=False))
    pool = joblib.Parallel(min(worker_count(jobs), max(len(items), 1)), return_as="generator")
    token = in_series.set(True)
    try:
        return gathered(pool(map(joblib.delayed(function), items)))
    finally:
        in_series.reset(token)


def worker_count(jobs: int) -> int:
    if jobs != -1 and (jobs != int(jobs) or jobs < 1):
        raise ValueError(f"jobs must be at least 1, or -1 for every core, not {jobs}")
    return joblib.cpu_count() if jobs == -1 else int(jobs)


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A Dask client. One that is made here from an address is closed afterwards."""
    if not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("a scheduler needs Dask: pip install 'robustsc[dask]'") from None
    with Client(scheduler, timeout=10, set_as_default=False) as client:
        client.wait_for_workers(1, timeout=60)
        yield client

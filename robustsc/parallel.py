"""Independent jobs on this machine's cores, or on a Dask cluster."""

import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

import joblib
from tqdm import tqdm

from robustsc.solvers.core.interrupts import in_series, shows_progress, unmonitored
from robustsc.solvers.cvxpy_bridge.leaves import next_id, reserve_ids

__all__ = ["spread"]

Item = TypeVar("Item")
Value = TypeVar("Value")

# How many seconds to wait for a Dask cluster that has no workers, as happens while it scales or
# restarts.
_WAIT_FOR_WORKERS = 60.0


def spread(
    function: Callable[[Item], Value],
    items: Iterable[Item],
    *,
    jobs: int = 1,
    scheduler: Any = None,
    progress: str | None = None,
    done: Callable[[Value], Any] = lambda value: None,
) -> list[Value]:
    """`[function(item) for item in items]`, in parallel. Ctrl-C ends the whole series.

    Parameters
    ----------
    jobs
        The number of processes; -1 means one for each core.
    scheduler
        The address of a Dask scheduler, or a client of one, to use instead.
    progress
        The label of a progress bar on standard error.
    done
        A callback that receives each value in turn, so that the caller can keep the values that
        were finished before a Ctrl-C.
    """
    items = list(items)
    task = partial(_run_in_series, function, next_id())
    processes = 1 if scheduler is not None else min(worker_count(jobs), max(len(items), 1))
    values = []
    with ExitStack() as stack:
        if scheduler is not None or processes > 1:
            # If these jobs are part of an enclosing solve, its Ctrl-C handler, which only asks the
            # solve to stop, cannot reach other processes. Python's default handler is therefore put
            # back while they run, so that Ctrl-C raises `KeyboardInterrupt`.
            stack.enter_context(unmonitored())
        if scheduler is not None:
            results = _on_cluster(stack.enter_context(connected(scheduler)), task, items)
        else:
            pool = joblib.Parallel(processes, return_as="generator")
            results = pool(map(joblib.delayed(task), items))
        # Closing the generator cancels the remaining jobs, wherever Ctrl-C or an error strikes.
        stack.callback(results.close)
        is_hidden = not (progress and shows_progress())
        bar = tqdm(results, progress, len(items), leave=False, delay=2, disable=is_hidden)
        for value, used_ids in bar:
            reserve_ids(used_ids)
            values.append(value)
            done(value)
    return values


@contextmanager
def series() -> Iterator[None]:
    """Mark a series of solves, so that Ctrl-C ends the series and not just the current solve.

    Within the block, Ctrl-C raises `KeyboardInterrupt` once the interrupted solve has stopped.
    """
    token = in_series.set(True)
    try:
        yield
    finally:
        in_series.reset(token)


def _run_in_series(
    function: Callable[[Item], Value], used_ids: int, item: Item
) -> tuple[Value, int]:
    """Run one job, and return its value and the next unused cvxpy id in this process.

    cvxpy tells variables apart by id alone, and they keep their ids when they are sent between
    processes. The count of ids in use is therefore sent to the worker (`used_ids`) and back, so
    that new objects cannot take the same ids.
    """
    reserve_ids(used_ids)
    with series():
        return function(item), next_id()


def _on_cluster(
    client: Any, task: Callable[[Item], Value], items: list[Item]
) -> Generator[Value, None, None]:
    """Yield the results of the jobs in order, and give up if the cluster stays without workers."""
    futures = client.map(task, items, pure=False)
    try:
        for future in futures:
            last_seen = time.monotonic()
            while not _ends_soon(future):
                if client.nthreads():
                    last_seen = time.monotonic()
                elif time.monotonic() - last_seen > _WAIT_FOR_WORKERS:
                    raise ConnectionError(
                        f"the cluster has had no workers for {_WAIT_FOR_WORKERS:g} seconds"
                    )
            yield future.result()
    finally:
        client.cancel(futures)


def _ends_soon(future: Any) -> bool:
    """Wait up to half a second for `future`, and return whether it has finished."""
    try:
        future.exception(timeout=0.5)
    except TimeoutError:
        return False
    return True


def worker_count(jobs: int) -> int:
    if jobs != -1 and (jobs != int(jobs) or jobs < 1):
        raise ValueError(f"jobs must be at least 1, or -1 for every core, not {jobs}")
    return joblib.cpu_count() if jobs == -1 else int(jobs)


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """Yield a Dask client. A client that is made here from an address is closed afterwards."""
    if not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("a scheduler needs Dask: pip install 'robustsc[dask]'") from None
    with Client(scheduler, timeout=10, set_as_default=False) as client:
        client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS)
        yield client

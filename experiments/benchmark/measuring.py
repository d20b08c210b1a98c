"""The time and peak memory of one call, in a process of its own."""

import contextlib
import multiprocessing
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import psutil

import robustsc as rs


@dataclass(frozen=True)
class Run:
    """`solve` is timed on what `make` returns. It gives a result, a certificate or an objective.

    If `solve` has a method `prepare`, that is applied to its input first, and is not timed.
    """

    make: Callable[[], Any]
    solve: Callable[[Any], Any]


@dataclass(frozen=True)
class Measurement:
    seconds: float
    megabytes: float
    objective: float | None = None
    gap: float | None = None
    finished: bool = False


def measure(run: Run, limit: float) -> Measurement:
    """Imports and making the input are not timed. After `limit` seconds the process is ended."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    worker = context.Process(target=_work, args=(run, theirs))
    worker.start()
    theirs.close()
    try:
        ours.recv()
        started, process, peak = time.perf_counter(), psutil.Process(worker.pid), 0
        while True:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, process.memory_info().rss)
            if ours.poll(0.05):
                seconds, *facts = ours.recv()
                return Measurement(seconds, peak / 1e6, *facts)
            if time.perf_counter() - started > limit:
                return Measurement(limit, peak / 1e6)
    except EOFError:
        raise RuntimeError("a run failed, as shown above") from None
    finally:
        worker.kill()
        worker.join()


def _work(run: Run, pipe: Any) -> None:
    # Peers and their solvers print, and only the table may go to standard output.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    given = getattr(run.solve, "prepare", lambda made: made)(run.make())
    # The first solve in a process pays for lazy imports.
    rs.cases.gear_pin().optimize()
    pipe.send("ready")
    started = time.perf_counter()
    result = run.solve(given)
    seconds, found = time.perf_counter() - started, getattr(result, "certificate", result)
    if isinstance(found, rs.Certificate):
        pipe.send((seconds, found.objective, found.gap, found.status == "optimal"))
    else:
        pipe.send((seconds, found, None, True))

"""Progress lines, Ctrl-C and time limits for solvers that run for long.

Ctrl-C is taken as a request to stop with the best plan so far. Solvers run in threads of their own,
so that the calling thread stays free to notice Ctrl-C and the deadline.
"""

import atexit
import math
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from queue import SimpleQueue
from typing import Any, ParamSpec, TypeVar

from tqdm import tqdm

from robustsc._checks import flag
from robustsc.solvers.core.certificate import relative_gap

# True while a series of solves is running. Ctrl-C should then end the whole series, and not only
# the current solve.
in_series: ContextVar[bool] = ContextVar("in_series", default=False)
# The `progress` argument of the enclosing call, which also governs the progress bars of its steps.
_progress: ContextVar[bool | None] = ContextVar("progress", default=None)
_Parameters = ParamSpec("_Parameters")
_Returned = TypeVar("_Returned")

# The seconds to wait for a solver that has been told to stop, before it is abandoned.
_PATIENCE = 0.75
# The most seconds for which Python's exit waits for solvers that were abandoned.
_PATIENCE_AT_EXIT = 2.0


class Monitor:
    """The progress line of one solve, and the record of whether Ctrl-C has been pressed."""

    def __init__(self, line: Any = None) -> None:
        self._pressed, self._line = math.inf, line

    @property
    def pressed(self) -> float:
        """The time of the first Ctrl-C, which is infinite until then."""
        return self._pressed

    @property
    def interrupted(self) -> bool:
        return self.pressed < math.inf

    def show(self, objective: float, bound: float) -> None:
        if self._line is not None:
            facts = [
                f"{name} {v:,.8g}"
                for name, v in (("best", objective), ("bound", bound))
                if math.isfinite(v)
            ]
            facts += [f"gap {relative_gap(objective, bound):.3%}"] if len(facts) == 2 else []
            self._line.set_description_str(", ".join(facts) or "solving", refresh=False)
            self._line.update()

    def press(self, *details: Any) -> None:
        """Handle SIGINT: note the first Ctrl-C, and raise `KeyboardInterrupt` at the second."""
        if self.interrupted:
            raise KeyboardInterrupt
        self._pressed = time.time()

    def warn_of_no_proof(self, cause: str) -> None:
        warnings.warn(f"no proof was found: {cause}", RuntimeWarning, stacklevel=6)


def shows_progress() -> bool:
    """Whether to show progress: as the user asked, and by default in a terminal or a notebook."""
    asked = _progress.get()
    return sys.stderr.isatty() or "ipykernel" in sys.modules if asked is None else asked


def heeds_progress(function: Callable[_Parameters, _Returned]) -> Callable[_Parameters, _Returned]:
    """Decorate a study of many solves, so that its `progress` keyword governs all its bars."""

    @wraps(function)
    def wrapper(*arguments: _Parameters.args, **options: _Parameters.kwargs) -> _Returned:
        with _showing(options.get("progress")):
            return function(*arguments, **options)

    return wrapper


@contextmanager
def _showing(progress: object) -> Iterator[None]:
    """Put `progress` in force within the block. None keeps the enclosing call's choice."""
    token = _progress.set(_progress.get() if progress is None else flag("progress", progress))
    try:
        yield
    finally:
        _progress.reset(token)


@contextmanager
def monitoring(progress: bool | None = None) -> Iterator[Monitor]:
    """Catch Ctrl-C within the block, and show a progress line after two seconds if one is wanted.

    A SIGINT handler that the application has installed is left in place.
    """
    is_shown = shows_progress() and not in_series.get() if progress is None else progress
    line = (
        tqdm(bar_format="{elapsed}  {desc}", delay=2, mininterval=0.5, miniters=1, leave=False)
        if is_shown
        else None
    )
    monitor = Monitor(line)
    try:
        is_default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        with _showing(progress), _handling(monitor.press, is_default):
            yield monitor
    finally:
        if line is not None:
            line.close()
    if monitor.interrupted and in_series.get():
        raise KeyboardInterrupt


@contextmanager
def unmonitored() -> Iterator[None]:
    """Let Ctrl-C raise as usual, for a step that has no plan to keep and cannot be told to stop."""
    owner = getattr(signal.getsignal(signal.SIGINT), "__self__", None)
    with _handling(signal.default_int_handler, isinstance(owner, Monitor)):
        yield


@contextmanager
def _handling(handler: Callable[..., Any], applies: bool) -> Iterator[None]:
    """Install a SIGINT handler for the block, if it `applies` and this is the main thread."""
    if not applies or threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


class _Worker:
    """A thread that runs solver jobs: only one, or one after another if it `is_kept`.

    The thread is a daemon, since an abandoned solver must not keep Python from exiting.
    """

    def __init__(self, is_kept: bool) -> None:
        self.jobs: SimpleQueue[tuple[Callable[[], Any], Future[None]]] = SimpleQueue()
        threading.Thread(target=self._serve if is_kept else self._run_one, daemon=True).start()

    def _serve(self) -> None:
        while True:
            self._run_one(then=lambda: _idle.append(self))

    def _run_one(self, then: Callable[[], None] = lambda: None) -> None:
        """Run the next job, and call `then` before its future reports the result or the error."""
        job, future = self.jobs.get()
        try:
            job()
        except BaseException as error:
            then()
            future.set_exception(error)
        else:
            then()
            future.set_result(None)


# Idle workers are reused: SCIP numbers each thread that it has seen, and crashes at the 65th.
_idle: list[_Worker] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def run_interruptibly(
    job: Callable[[], Any],
    time_left: Callable[[], float],
    stop: Callable[[], Any],
    in_new_thread: bool = False,
) -> bool:
    """Run `job` in another thread until it ends or the time is up, and return whether it ended.

    Solvers look at the clock only between steps, and one step can take minutes. When `time_left`
    reaches zero, `stop` is called. A solver that does not heed it is abandoned to end by itself,
    and the caller must not touch that solver again.
    """
    future: Future[None] = Future()
    (_Worker(is_kept=False) if in_new_thread else _idle_worker()).jobs.put((job, future))
    try:
        while time_left() and not wait([future], 0.05).done:
            pass
    finally:
        if not future.done():
            stop()
    if not wait([future], _PATIENCE).done:
        awaited_at_exit(future)
        return False
    future.result()
    return True


_abandoned: set[Future[Any]] = set()
# Python aborts if a solver returns to it while it shuts down, so the exit waits a little for those
# that have been told to stop.
atexit.register(lambda: wait(set(_abandoned), _PATIENCE_AT_EXIT))


def awaited_at_exit(future: Future[Any]) -> None:
    _abandoned.add(future)
    future.add_done_callback(_abandoned.discard)


def _idle_worker() -> _Worker:
    try:
        return _idle.pop()
    except IndexError:
        return _Worker(is_kept=True)

"""Progress lines, Ctrl-C and time limits for solvers that run for long.

A long solve's progress line, and Ctrl-C as a request to stop with the best plan so far.

Solvers run in threads of their own, so that the calling one hears Ctrl-C and the clock.
"""

import math
import os
import signal
import sys
import threading
import time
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

# Within a series of solves, Ctrl-C should end the series and not only the solve.
in_series: ContextVar[bool] = ContextVar("in_series", default=False)
# The `progress` of the outermost call, for the bars of the steps within it.
_progress: ContextVar[bool | None] = ContextVar("progress", default=None)
_Given = ParamSpec("_Given")
_Found = TypeVar("_Found")

# How long a solver that was told to stop is waited for.
_PATIENCE = 0.75


class Monitor:
    """`pressed` is the time of the first Ctrl-C."""

    def __init__(self, line: Any = None) -> None:
        self.pressed, self._line = math.inf, line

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
        """The handler of Ctrl-C. A second one is not caught."""
        if self.interrupted:
            raise KeyboardInterrupt
        self.pressed = time.time()


def shows_progress() -> bool:
    """What the user's `progress` says, and by default whether this is a terminal or a notebook."""
    asked = _progress.get()
    return sys.stderr.isatty() or "ipykernel" in sys.modules if asked is None else asked


def heeds_progress(function: Callable[_Given, _Found]) -> Callable[_Given, _Found]:
    """For a study of many solves: its argument `progress` governs every bar that it draws."""

    @wraps(function)
    def wrapper(*arguments: _Given.args, **options: _Given.kwargs) -> _Found:
        with _showing(options.get("progress")):
            return function(*arguments, **options)

    return wrapper


@contextmanager
def _showing(progress: object) -> Iterator[None]:
    token = _progress.set(_progress.get() if progress is None else flag("progress", progress))
    try:
        yield
    finally:
        _progress.reset(token)


@contextmanager
def monitoring(progress: bool | None = None) -> Iterator[Monitor]:
    """Catch Ctrl-C, and show a progress line from the second second on if one is wanted."""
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
    """Ctrl-C raises as usual, for a step that has no plan to keep and cannot be asked to stop."""
    owner = getattr(signal.getsignal(signal.SIGINT), "__self__", None)
    with _handling(signal.default_int_handler, isinstance(owner, Monitor)):
        yield


@contextmanager
def _handling(handler: Callable[..., Any], applies: bool) -> Iterator[None]:
    if not applies or threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


class _Worker:
    """A daemon, since a solver that was left behind must not keep Python from ending."""

    def __init__(self, is_kept: bool) -> None:
        self.jobs: SimpleQueue[tuple[Callable[[], Any], Future[None]]] = SimpleQueue()
        threading.Thread(target=self._serve if is_kept else self._run_one, daemon=True).start()

    def _serve(self) -> None:
        while True:
            self._run_one(then=lambda: _idle.append(self))

    def _run_one(self, then: Callable[[], None] = lambda: None) -> None:
        job, ending = self.jobs.get()
        try:
            job()
        except BaseException as error:
            then()
            ending.set_exception(error)
        else:
            then()
            ending.set_result(None)


# Workers are used again: SCIP numbers each thread that it has seen, and crashes at the 65th.
_idle: list[_Worker] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def run_interruptibly(
    job: Callable[[], Any],
    time_left: Callable[[], float],
    stop: Callable[[], Any],
    in_new_thread: bool = False,
) -> bool:
    """Run `job` until it ends or the time is up. False if it was left behind.

    Solvers look at the clock only between steps, and one step can take minutes. One that does not
    heed `stop` is left to end by itself, and must not be touched again.
    """
    ending: Future[None] = Future()
    (_Worker(is_kept=False) if in_new_thread else _idle_worker()).jobs.put((job, ending))
    try:
        while time_left() and not wait([ending], 0.05).done:
            pass
    finally:
        if not ending.done():
            stop()
    if not wait([ending], _PATIENCE).done:
        return False
    ending.result()
    return True


def _idle_worker() -> _Worker:
    try:
        return _idle.pop()
    except IndexError:
        return _Worker(is_kept=True)

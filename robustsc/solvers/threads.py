"""Solvers run in threads of their own, so that the calling one hears Ctrl-C and the clock."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from queue import SimpleQueue
from typing import Any

# How long a solver that was told to stop is waited for.
_PATIENCE = 0.75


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


def attend(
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

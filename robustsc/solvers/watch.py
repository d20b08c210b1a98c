"""A long solve's progress line, and Ctrl-C as a request to stop with the best plan so far."""

import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

from robustsc.solvers.certificate import relative_gap

# Within a series of solves, Ctrl-C should end the series and not only the solve.
in_series: ContextVar[bool] = ContextVar("in_series", default=False)


class Watch:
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


@contextmanager
def watching(progress: bool | None = None) -> Iterator[Watch]:
    """By default the line shows after two seconds, in a terminal or a notebook."""
    if progress is None:
        progress = not in_series.get() and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    line = (
        tqdm(bar_format="{elapsed}  {desc}", delay=2, mininterval=0.5, miniters=1, leave=False)
        if progress
        else None
    )
    watch = Watch(line)
    try:
        with _handling(watch.press, signal.getsignal(signal.SIGINT) is signal.default_int_handler):
            yield watch
    finally:
        if line is not None:
            line.close()
    if watch.interrupted and in_series.get():
        raise KeyboardInterrupt


@contextmanager
def unwatched() -> Iterator[None]:
    """Ctrl-C raises as usual, for a step that has no plan to keep and cannot be asked to stop."""
    owner = getattr(signal.getsignal(signal.SIGINT), "__self__", None)
    with _handling(signal.default_int_handler, isinstance(owner, Watch)):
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

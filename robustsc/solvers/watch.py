"""A long solve's progress line, and Ctrl-C as a request to stop with the best plan so far."""

import math
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

from robustsc.solvers.certificate import relative_gap

# Within a series of solves, Ctrl-C should end the series and not only the solve.
in_series: ContextVar[bool] = ContextVar("in_series", default=False)


class Watch:
    def __init__(self, line: Any = None) -> None:
        self.interrupted, self._line = False, line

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
    catches = threading.current_thread() is threading.main_thread() and not in_series.get()
    catches = catches and signal.getsignal(signal.SIGINT) is signal.default_int_handler

    def stop(*details: Any) -> None:
        watch.interrupted = True
        # A second Ctrl-C is not caught.
        signal.signal(signal.SIGINT, signal.default_int_handler)

    if catches:
        signal.signal(signal.SIGINT, stop)
    try:
        yield watch
    finally:
        if catches:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if line is not None:
            line.close()

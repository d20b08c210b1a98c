"""What the solving loops ask of a solver."""

from collections.abc import Callable
from typing import Protocol

from robustsc._checks import Array
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings


class OutOfRangeError(ValueError):
    """A solver does not take numbers of this size."""


class LoadedProgram(Protocol):
    """A program inside a solver. It ignores the program's curves."""

    def add_rows(self, rows: Rows) -> None: ...

    def solve(self, settings: Settings, start: Array | None = None) -> Outcome: ...


Backend = Callable[[Program], LoadedProgram]


class Reloaded:
    """The base of models that are passed to their solver afresh for each solve."""

    def __init__(self, program: Program) -> None:
        self.program = program

    def add_rows(self, rows: Rows) -> None:
        self.program = self.program.with_rows(rows)

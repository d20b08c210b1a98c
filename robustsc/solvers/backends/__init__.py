"""The interface that each solver's backend offers to the solving loops."""

from collections.abc import Callable
from typing import Protocol

from robustsc._checks import Array
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings


class OutOfRangeError(ValueError):
    """A solver cannot take the program, because its coefficients are too large or too far apart."""


class LoadedProgram(Protocol):
    """A program that is loaded into a solver.

    The solver ignores the program's `curves`, which are convex constraints such as those of
    expected leftover. The caller enforces them by adding tangent rows.
    """

    def add_rows(self, rows: Rows) -> None: ...

    def solve(self, settings: Settings, start: Array | None = None) -> Outcome: ...


Backend = Callable[[Program], LoadedProgram]


class Reloaded:
    """The base class of backends that pass the whole program to their solver for each solve."""

    def __init__(self, program: Program) -> None:
        self.program = program

    def add_rows(self, rows: Rows) -> None:
        self.program = self.program.with_rows(rows)

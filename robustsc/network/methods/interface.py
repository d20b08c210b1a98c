"""What `selection` asks of a method."""

from dataclasses import dataclass
from typing import Any

from robustsc._checks import one_of
from robustsc.parallel import worker_count
from robustsc.solvers.core.settings import Settings

METHODS = ("auto", "extensive", "benders")


@dataclass(frozen=True)
class SolveOptions:
    settings: Settings
    method: str = "auto"
    solver: str | None = None
    jobs: int = 1
    scheduler: Any = None

    def __post_init__(self) -> None:
        one_of("method", self.method, METHODS)
        worker_count(self.jobs)

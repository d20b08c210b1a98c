"""What `selection` asks of a method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from robustsc._checks import one_of
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.result.solution import Solution
from robustsc.parallel import worker_count
from robustsc.solvers.core.settings import Settings

METHODS = ("auto", "extensive", "benders")
# With fewer flows in all, the extensive form is solved before another method is even set up.
FEWEST_FLOWS = 2000


@dataclass(frozen=True)
class SolveOptions:
    """The arguments of `Network.optimize` that say how to solve, and not what."""

    settings: Settings
    method: str = "auto"
    solver: str | None = None
    jobs: int = 1
    scheduler: Any = None

    def __post_init__(self) -> None:
        one_of("method", self.method, METHODS)
        worker_count(self.jobs)

    def settings_for(self, problem: DesignProblem) -> Settings:
        """For a model that counts in the problem's unit of money."""
        return self.settings.scaled(problem.structure.sign * problem.structure.money_unit)


class Method(ABC):
    """A way to solve a design problem. `name` is the value of `method=` that asks for it."""

    name: str

    def refusal(self, problem: DesignProblem, options: SolveOptions) -> str | None:
        """What it does not take in this problem, or None if it accepts the problem."""
        return None

    def pays(self, problem: DesignProblem, options: SolveOptions) -> bool:
        """Whether `auto` should prefer it to the extensive form."""
        return True

    @abstractmethod
    def solve(self, problem: DesignProblem, options: SolveOptions) -> Solution | None:
        """None if the model turns out not to suit it after all, once that is built."""


def flow_count(problem: DesignProblem) -> int:
    """The number of flows in the extensive form."""
    return len(problem.structure.scenarios) * problem.form.activities

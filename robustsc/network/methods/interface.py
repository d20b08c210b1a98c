"""The interface that every solution method offers to `selection`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from robustsc._checks import one_of
from robustsc.network.formulation.problem import DesignProblem
from robustsc.network.result.solution import Solution
from robustsc.parallel import worker_count
from robustsc.solvers.core.settings import Settings

METHODS = ("auto", "extensive", "benders")
# An extensive form with fewer flows than this, over all scenarios, is solved in less time than
# another method takes to set up.
FEWEST_FLOWS = 2000


@dataclass(frozen=True)
class SolveOptions:
    """The arguments of `Network.optimize` that say how to solve, as opposed to what to solve."""

    settings: Settings
    method: str = "auto"
    solver: str | None = None
    jobs: int = 1
    scheduler: Any = None

    def __post_init__(self) -> None:
        one_of("method", self.method, METHODS)
        worker_count(self.jobs)

    def settings_for(self, problem: DesignProblem) -> Settings:
        """The settings for a model whose objective is profit in the problem's `money_unit`."""
        return self.settings.scaled(problem.structure.sign * problem.structure.money_unit)


class Method(ABC):
    """A way to solve a design problem. `name` is the value of `method=` that asks for it."""

    name: str

    def refusal(self, problem: DesignProblem, options: SolveOptions) -> str | None:
        """The feature of the problem that this method cannot handle, or None if there is none."""
        return None

    def pays(self, problem: DesignProblem, options: SolveOptions) -> bool:
        """Whether `method="auto"` should prefer this method to the extensive form."""
        return True

    @abstractmethod
    def solve(self, problem: DesignProblem, options: SolveOptions) -> Solution | None:
        """Solve the problem, or return None if the model, once built, does not suit the method."""


def flow_count(problem: DesignProblem) -> int:
    """The number of flows in the extensive form."""
    return len(problem.structure.scenarios) * problem.form.activities

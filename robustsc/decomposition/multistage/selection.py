"""The choice of a method for a user's own model with scenarios."""

from contextlib import suppress
from functools import partial
from typing import Any

from robustsc.decomposition.multistage.compiled_tree import CompiledTree
from robustsc.decomposition.multistage.extensive_form import solve_extensive
from robustsc.decomposition.multistage.two_stages import obstacle_to_two_stages, solve_by_benders
from robustsc.decomposition.scenarios import ScenarioSolution
from robustsc.solvers.backends import OutOfRangeError
from robustsc.solvers.core.memory import free_memory
from robustsc.solvers.core.race import Rival, race
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.lp.warm_started import UnboundedError

METHODS = ("auto", "extensive", "benders")
# The peak memory of solving an extensive form, in bytes for each entry of its matrix.
_BYTES_AN_ENTRY = 1000
# An extensive form with fewer entries than this is solved before Benders has set up. With integers
# the threshold is a tenth of it.
_FEWEST_ENTRIES = 100_000


def is_small(tree: CompiledTree) -> bool:
    return tree.entries * (10 if tree.is_discrete else 1) < _FEWEST_ENTRIES


def solve_tree(
    tree: CompiledTree,
    method: str,
    settings: Settings,
    solver: str | None = None,
    jobs: int = 1,
    scheduler: Any = None,
) -> ScenarioSolution:
    """Solve by `method`. Under `auto`, Benders leads a race against the extensive form."""
    if method == "extensive":
        return solve_extensive(tree, solver, settings)
    obstacle = f"the solver {solver}" if solver else obstacle_to_two_stages(tree)
    if obstacle and method == "benders":
        raise ValueError(
            f"Benders decomposition does not take {obstacle}; use the method extensive"
        )

    def rival(settings: Settings) -> ScenarioSolution:
        if _BYTES_AN_ENTRY * tree.entries > free_memory():
            raise MemoryError
        return solve_extensive(tree, None, settings)

    # Benders has no cut for a scenario whose recourse is unbounded. The model may still have an
    # optimum if the risk measure gives that scenario no weight, so the extensive form takes over.
    # So it does if a solver refuses the scenarios in the units that Benders gives them.
    with suppress(UnboundedError, OutOfRangeError):
        lead = partial(solve_by_benders, tree, jobs, scheduler)
        if method == "benders":
            return lead(settings)
        if not obstacle:
            return race(lead, Rival(rival, tree.entries, tree.is_discrete), settings, tree.sign < 0)
    return solve_extensive(tree, solver, settings)

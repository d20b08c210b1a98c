"""Ways to send a small problem down a path that only large ones take."""

from contextlib import ExitStack, contextmanager
from unittest import mock

_FORCED = {
    "links": (
        "auto",
        {
            "network.methods.facility_location.FacilityLocation.of": lambda *_: None,
            "network.methods.benders.ScenarioBenders.pays": lambda *_: False,
            "network.methods.extensive_form._has_many_links": lambda _: True,
        },
    ),
    "own simplex": (
        "benders",
        {
            "network.methods.facility_location.FacilityLocation.of": lambda *_: None,
            "decomposition.benders.workers.BUSY": 0,
            "decomposition.benders.subproblems.MOST_LINKING": 1,
            "solvers.lp.gub_simplex.batch_solver.is_ready": lambda _: True,
        },
    ),
    "large benders": (
        "benders",
        {
            "network.methods.facility_location.FacilityLocation.of": lambda *_: None,
            "decomposition.benders.root_node._PASSES_A_DIVE": 1,
            "decomposition.benders.root_node._POOR": -1e9,
            "decomposition.benders.root_node._VERY_POOR": -1,
            "decomposition.benders.root_node._NEAR": 1,
            "decomposition.benders.root_node._FEW_CUTS": 0,
            "decomposition.benders.separation._FIRST_DIVE": 1,
            "decomposition.benders.oracle._WIDE": 0,
            "decomposition.benders.oracle._WIDER": 0,
            "decomposition.benders.oracle._LEAST_COLUMNS": 1,
            "decomposition.benders.subproblems.LARGE": 0,
            "solvers.lp.warm_started.LARGE": 0,
        },
    ),
}


@contextmanager
def taking(path):
    """Gives the `method` to ask for. Any other name is a method itself."""
    method, patches = _FORCED.get(path, (path, {}))
    with ExitStack() as stack:
        for name, value in patches.items():
            stack.enter_context(mock.patch(f"robustsc.{name}", value))
        yield method

"""Ways to send a small problem down a path that only large ones take."""

from contextlib import ExitStack, contextmanager
from unittest import mock

_FORCED = {
    "links": (
        "auto",
        {
            "network.methods.solving._solve_directly": lambda *_: None,
            "network.methods.solving._favours_benders": lambda *_: False,
            "network.methods.solving._has_many_links": lambda _: True,
        },
    ),
    "own simplex": (
        "benders",
        {
            "network.methods.solving._solve_directly": lambda *_: None,
            "decomposition.workers.BUSY": 0,
            "decomposition.choosing.MOST_LINKING": 1,
            "solvers.simplex.grouped._TIME_TO_COMPILE": 0,
        },
    ),
    "large benders": (
        "benders",
        {
            "network.methods.solving._solve_directly": lambda *_: None,
            "decomposition.root._PASSES_A_DIVE": 1,
            "decomposition.root._POOR": -1e9,
            "decomposition.root._DISMAL": -1,
            "decomposition.root._NEAR": 1,
            "decomposition.relaxation._FEW_CUTS": 0,
            "decomposition.separation._FIRST_DIVE": 1,
            "decomposition.oracle._WIDE": 0,
            "decomposition.oracle._WIDER": 0,
            "decomposition.batches._LEAST_COLUMNS": 1,
            "decomposition.subproblems.LARGE": 0,
            "solvers.repeated.LARGE": 0,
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

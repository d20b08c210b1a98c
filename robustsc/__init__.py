"""Supply-chain design under uncertain demand, disruptions and competitors, with cvxpy."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from robustsc import (
        ambiguity,
        bilevel,
        cases,
        decomposition,
        demand,
        games,
        moments,
        network,
        parallel,
        relaxations,
        report,
        risk,
        robust,
        sets,
        solvers,
        tables,
    )
    from robustsc.network import Design, Network, require
    from robustsc.solvers import Certificate, solve
    from robustsc.tables import InputError

__all__ = [
    "Certificate",
    "Design",
    "InputError",
    "Network",
    "ambiguity",
    "bilevel",
    "cases",
    "decomposition",
    "demand",
    "games",
    "moments",
    "network",
    "parallel",
    "relaxations",
    "report",
    "require",
    "risk",
    "robust",
    "sets",
    "solve",
    "solvers",
    "tables",
]

_HOMES = {
    "Certificate": "solvers",
    "Design": "network",
    "InputError": "tables",
    "Network": "network",
    "require": "network",
    "solve": "solvers",
}


def __getattr__(name: str) -> Any:
    # Names load on first use, so that `robustsc --help` does not wait for cvxpy.
    if name in _HOMES:
        return getattr(importlib.import_module(f"robustsc.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"robustsc.{name}")
    raise AttributeError(f"module 'robustsc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

"""Refusing at once a model that would not fit in memory."""

import psutil

from robustsc.ambiguity import Wasserstein
from robustsc.network.formulation import Question

# Measured peaks, rounded up: for each flow of the extensive form through cvxpy and HiGHS, for each
# flow of one scenario and each market of each scenario under Benders, and for each pair of
# scenarios under a Wasserstein set.
_EXTENSIVE, _BASIS, _MARKET, _PAIR = 6000, 6, 400, 1000


def require_memory(question: Question, method: str, obstacle: str | None) -> None:
    structure = question.structure
    scenarios, arcs = len(structure.scenarios), len(structure.arcs)
    needed = scenarios * (
        arcs * (_EXTENSIVE if method == "extensive" else _BASIS) + _MARKET * len(structure.markets)
    )
    advice = "Use fewer scenarios, for instance a sample of them"
    if method == "extensive":
        advice = (
            f"Use the method benders, which does not take {obstacle}, or fewer scenarios"
            if obstacle
            else "Use the method benders"
        )
    if isinstance(question.ambiguity, Wasserstein) and _PAIR * scenarios**2 > needed:
        needed, advice = (
            needed + _PAIR * scenarios**2,
            "Wasserstein compares all pairs of scenarios; use fewer, or another set",
        )
    if needed > (free := psutil.virtual_memory().available):
        raise MemoryError(
            f"{scenarios:,} scenarios of {arcs:,} flows need about {needed / 1e9:,.1f} GB by the "
            f"method {method}, and {free / 1e9:,.1f} GB are free. {advice}."
        )

"""Estimates of memory use, so that a model that would not fit is refused before it is built."""

from robustsc.network.formulation.problem import DesignProblem
from robustsc.solvers.core.memory import free_memory

# Peak memory in bytes, measured and rounded up.
# `_EXTENSIVE` is for each flow of the extensive form, through cvxpy and HiGHS.
# `_BASIS` is for each flow of each scenario under Benders, which keeps a basis for each scenario.
# `_MARKET` is for each demand point of each scenario.
# `_PAIR` is for each pair of scenarios under a Wasserstein set.
_EXTENSIVE, _BASIS, _MARKET, _PAIR = 6000, 6, 400, 1000


def require_memory(problem: DesignProblem, method: str, obstacle: str | None) -> None:
    """Raise `MemoryError`, with advice, if `method` is estimated to need more than is free.

    `obstacle` is the feature of the problem that rules out Benders, if any, for use in the advice.
    """
    structure = problem.structure
    scenarios, flows = len(structure.scenarios), problem.form.activities
    ambiguous = 0 if structure.ambiguous is None else structure.ambiguous.size
    bytes_per_flow, shares_history = (
        _EXTENSIVE if method == "extensive" else _BASIS,
        structure.histories is not None,
    )
    if structure.histories is not None:
        # Either method holds the whole tree, in which scenarios share their early periods.
        bytes_per_flow = _EXTENSIVE * (structure.histories.max(axis=0) + 1).mean() / scenarios
    needed = scenarios * ((flows + ambiguous) * bytes_per_flow + _MARKET * len(structure.markets))
    advice = "Use fewer scenarios, for instance a sample of them"
    if method == "extensive" and not shares_history:
        advice = (
            f"Use the method benders, which does not take {obstacle}, or fewer scenarios"
            if obstacle
            else "Use the method benders"
        )
    if ambiguous > flows:
        needed += _EXTENSIVE * ambiguous
        advice += "; ambiguous demand takes most of it, and less with fewer samples or the norm 1"
    if problem.ambiguity.compares_pairs and _PAIR * scenarios**2 > needed:
        needed, advice = (
            needed + _PAIR * scenarios**2,
            "Wasserstein compares all pairs of scenarios; use fewer, or another set",
        )
    if needed > (free := free_memory()):
        raise MemoryError(
            f"{scenarios:,} scenarios of {flows:,} flows need about {needed / 1e9:,.1f} GB by the "
            f"method {method}, and {free / 1e9:,.1f} GB are free. {advice}."
        )

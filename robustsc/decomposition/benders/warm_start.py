"""What one solve of a series hands to the next: its plan, and its cuts if they still hold."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

import joblib

from robustsc._checks import Array
from robustsc.decomposition.benders.cut_pool import CutPool
from robustsc.decomposition.two_stage import Block
from robustsc.solvers.core.program import Program


@dataclass
class _Last:
    """The last search's plan and cut pool, with a hash (`key`) of the model behind the cuts."""

    plan: Array | None = None
    key: str | None = None
    pool: CutPool | None = None


_LAST: ContextVar[_Last | None] = ContextVar("last", default=None)


@contextmanager
def warm_starting() -> Iterator[None]:
    """A context in which each Benders search in this process starts from the last one's results."""
    token = _LAST.set(_LAST.get() or _Last())
    try:
        yield
    finally:
        _LAST.reset(token)


def last_plan(first: Program) -> Array | None:
    """The last search's plan if `first` admits it and has free columns, or else None."""
    plan = getattr(_LAST.get(), "plan", None)
    if plan is None or len(plan) != first.size or not first.has_choice:
        return None
    return x if first.admits(x := first.tidy(plan)) else None


def remember_plan(first: Program, plan: Array | None) -> None:
    if (last := _LAST.get()) and plan is not None and first.has_choice:
        last.plan = plan


def pool_for(first: Program, blocks: Sequence[Block], fresh: CutPool) -> CutPool:
    """The last search's cut pool if its cuts hold for this model too, and otherwise `fresh`.

    A scenario's cuts depend only on its recourse and on the first stage's bounds and integrality.
    The cuts thus stay valid after a change of the risk measure, the probabilities or the first
    stage's costs.
    """
    if (last := _LAST.get()) is None or not blocks or not first.has_choice:
        return fresh
    key = joblib.hash(
        ([_hashable(each) for each in blocks], first.lower, first.upper, first.integer)
    )
    if key != last.key or last.pool is None:
        last.key, last.pool = key, fresh
    return last.pool


def _hashable(block: Block) -> tuple[Block, list[object]]:
    """A block in a form that hashes alike for equal models, and separately its nonlinear curves.

    The variables' ids are dropped, because they differ each time that a model is built. The curves
    hold closures, which are wrapped so that joblib can hash them.
    """
    program = block.recourse.program
    recourse = replace(block.recourse, columns={}, program=replace(program, curves=()))
    curves = [joblib.wrap_non_picklable_objects(each) for each in program.curves]
    return replace(block, recourse=recourse), curves

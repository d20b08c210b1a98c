"""Where scenarios are solved: in this process's threads, or on a Dask cluster."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

from robustsc._checks import Array
from robustsc.decomposition.benders.subproblems import Signatures, SubproblemResult, Subproblems
from robustsc.decomposition.two_stage import Block, Recourse
from robustsc.parallel import connected, worker_count
from robustsc.solvers.core.interrupts import run_interruptibly
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.settings import Settings

# Enough scenarios to spread a call's own cost, and few enough for its arrays to stay in the cache.
_CHUNK = 50
# A block's subproblems, and a function of them that takes `settings`.
_Call = tuple[Any, Callable[..., SubproblemResult]]
# So many columns, over all scenarios and passes, repay the loading of our own simplex method.
# A curve counts as forty.
BUSY, _CURVE = 1_800_000, 40


@dataclass(frozen=True)
class Request:
    """What is asked of the scenarios at a first-stage point `x`.

    Attributes
    ----------
    error
        By how much each cut may miss.
    levels
        Each scenario's level of `Ceilings`, or None for no ceilings.
    scenarios
        Those to solve, with twins next to each other. None for all.
    enough
        A subproblem that is solved by rounds may stop once it is shown to cost so much.
    design
        A design next to `x`, whose twins share their multipliers.
    """

    x: Array
    error: float = 0.0
    levels: Array | None = None
    with_points: bool = False
    scenarios: Array | None = None
    enough: float = math.inf
    design: Array | None = None


class SubproblemSolver(ABC):
    """What Benders asks of whatever gives it cuts, and what it needs to know to plan its work.

    Attributes
    ----------
    count
        The number of subproblems.
    blocks
        Their linear programs, or none if they are not solved as such.
    pass_cost
        What one pass over all of them costs beside a node of the master's tree. A `negligible`
        pass is made at every node. A `large` one costs thousands of nodes, and is kept for the
        root and for integer candidates.
    has_curves
        Whether a cut is exact only up to a `Request`'s `error`.
    has_only_priced_curves
        Whether flows that are found with a large `error` are still feasible.
    most_bundles
        The most cost variables that the master should have, each with its own cuts.
    root_gap
        The gap beyond which the root relaxation is not worth converging.
    """

    count: int
    blocks: Sequence[Block] = ()
    pass_cost: Literal["negligible", "ordinary", "large"] = "ordinary"
    has_curves = has_only_priced_curves = False
    most_bundles = 8
    root_gap = 3e-5

    @abstractmethod
    def solve(self, request: Request, settings: Settings) -> list[SubproblemResult]:
        """One pass over all subproblems, or some. Raises `TimeoutError` once no time is left."""

    def representatives(self, x: Array) -> Array:
        """For each subproblem, the first one that seems to be identical to it at `x`."""
        return np.arange(self.count)


class Workers(SubproblemSolver):
    """Linear subproblems on threads, which run side by side as the solvers release the GIL."""

    def __init__(
        self,
        blocks: Sequence[Block],
        pool: Any,
        width: int,
        keep: Sequence[cp.Variable] | None = (),
        passes: int = 1,
    ) -> None:
        """Of the variables in `keep`, each block returns those that it has. None keeps all.

        About so many `passes` over the scenarios are to be expected.
        """
        self._pool, self.width = pool, width
        self.count = sum(len(block.scenarios) for block in blocks)
        self.blocks = self._divided(blocks)
        self._is_busy = passes * sum(map(_effort, blocks)) >= BUSY
        self._homes = [self._settle(block) for block in self.blocks]
        self._kept = [_columns_of(keep, block.recourse) for block in self.blocks]
        programs = [block.recourse.program for block in blocks]
        self.has_curves = any(each.curves for each in programs)
        self.has_only_priced_curves = all(map(_has_only_priced_curves, programs))

    def solve(self, request: Request, settings: Settings) -> list[SubproblemResult]:
        x, design, levels, scenarios = request.x, request.design, request.levels, request.scenarios
        if scenarios is None:
            scenarios = np.argsort(
                self.representatives(x if design is None else design), kind="stable"
            )
        calls: list[_Call] = []
        solve = partial(Subproblems.solve, x=x, error=request.error, design=design)
        for block, home, which, kept in self._chunks(scenarios, _CHUNK):
            own = None if levels is None else levels[block.scenarios[which]]
            keep = kept if request.with_points else None
            calls.append((home, partial(solve, which=which, keep=keep, levels=own)))
        return self._run(calls, settings)

    def representatives(self, x: Array) -> Array:
        eldest = np.arange(self.count)
        for block, signatures in self._signatures:
            _, first, group = np.unique(signatures.at(x), return_index=True, return_inverse=True)
            eldest[block.scenarios] = block.scenarios[first[group]]
        return eldest

    @cached_property
    def _signatures(self) -> list[tuple[Block, Signatures]]:
        return [(block, Signatures(block)) for block in self.blocks if len(block.scenarios) > 1]

    def apply(
        self, function: Callable[..., SubproblemResult], scenarios: Array, settings: Settings
    ) -> list[SubproblemResult]:
        """`function(subproblems, which=, keep=, settings=)` for some scenarios, a few at a time."""
        chunks = self._chunks(np.sort(scenarios), 2)
        calls = [(home, partial(function, which=w, keep=kept)) for _, home, w, kept in chunks]
        return self._run(list(calls), settings)

    def _chunks(self, scenarios: Array, most: int) -> Iterator[tuple[Block, Any, Array, Array]]:
        """Within each block, they keep their order."""
        size, rank = min(most, -(-len(scenarios) // self.width)), np.full(self.count, -1)
        rank[scenarios] = np.arange(len(scenarios))
        for block, home, kept in zip(self.blocks, self._homes, self._kept, strict=True):
            if (own := np.flatnonzero(rank[block.scenarios] >= 0)).size:
                own = own[np.argsort(rank[block.scenarios[own]], kind="stable")]
                for which in np.split(own, np.arange(size, len(own), size)):
                    yield block, home, which, kept

    def _divided(self, blocks: Sequence[Block]) -> Sequence[Block]:
        return blocks

    def _settle(self, block: Block) -> Any:
        return Subproblems(block, self._is_busy)

    def _run(self, calls: list[_Call], settings: Settings) -> list[SubproblemResult]:
        spread = self._pool.map if self.width > 1 else map
        return list(spread(lambda call: call[1](call[0], settings=settings), calls))


def _has_only_priced_curves(program: Program) -> bool:
    """Whether each curve's height can rise without breaking a row."""
    for curves in program.curves:
        entries = program.rows.matrix[:, curves.height.matrix.indices].tocoo()
        if ((entries.data > 0) | program.rows.equal[entries.row]).any():
            return False
    return True


def _effort(block: Block) -> int:
    program = block.recourse.program
    return len(block.scenarios) * (program.size + _CURVE * sum(map(len, program.curves)))


def _columns_of(keep: Sequence[cp.Variable] | None, recourse: Recourse) -> Array:
    if keep is None:
        return np.arange(recourse.program.size)
    own = recourse.columns
    return np.array([k for v in keep if v.id in own for k in own[v.id].flat], dtype=int)


class _Cluster(Workers):
    """Each part's data and bases stay on one worker. If it dies, Dask builds the part elsewhere."""

    def _divided(self, blocks: Sequence[Block]) -> Sequence[Block]:
        return [
            Block(
                block.recourse,
                block.scenarios[first :: self.width],
                block.data[first :: self.width],
            )
            for block in blocks
            for first in range(min(self.width, len(block.scenarios)))
        ]

    def _settle(self, block: Block) -> Any:
        addresses = sorted(self._pool.nthreads())
        self._turn = getattr(self, "_turn", -1) + 1
        home = [addresses[self._turn % len(addresses)]] if addresses else None
        return self._pool.submit(
            Subproblems,
            block,
            self._is_busy,
            workers=home,
            allow_other_workers=bool(home),
            pure=False,
        )

    def _run(self, calls: list[_Call], settings: Settings) -> list[SubproblemResult]:
        if not settings.seconds_left:
            raise TimeoutError
        # A monitor cannot be sent to another process.
        unwatched, by_home = replace(settings, monitor=None), dict[Any, list[Any]]()
        for home, function in calls:
            by_home.setdefault(home, []).append(partial(function, settings=unwatched))
        futures = [
            self._pool.submit(_solve_all, home, own, pure=False) for home, own in by_home.items()
        ]
        parts: list[list[SubproblemResult] | None] = []

        def gather() -> None:
            with suppress(CancelledError):
                parts.extend(self._pool.gather(futures))

        # A scheduler without workers holds its tasks, and `gather` has no timeout.
        run_interruptibly(gather, lambda: settings.seconds_left, lambda: self._pool.cancel(futures))
        if not parts or None in parts:
            raise TimeoutError
        return [solved for part in parts for solved in part or ()]


def _solve_all(
    subproblems: Subproblems, calls: list[Callable[..., SubproblemResult]]
) -> list[SubproblemResult] | None:
    """None if the time ran out, which the worker would otherwise log as a failure."""
    try:
        return [call(subproblems) for call in calls]
    except TimeoutError:
        return None


@contextmanager
def start_workers(
    blocks: Sequence[Block],
    jobs: int,
    scheduler: Any,
    keep: Sequence[cp.Variable] | None = (),
    passes: int = 1,
) -> Iterator[Workers]:
    if scheduler is not None:
        with connected(scheduler) as client:
            if not (width := len(client.nthreads())):
                warnings.warn("the cluster has no workers; waiting for one", stacklevel=2)
            yield _Cluster(blocks, client, max(width, 1), keep, passes)
        return
    width = worker_count(jobs)
    # NumPy's own threads spin while they wait, on the cores that these need.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(width) as pool:
        yield Workers(blocks, pool, width, keep, passes)

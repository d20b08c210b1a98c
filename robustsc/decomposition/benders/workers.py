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

# The most scenarios in one call of `Subproblems.solve`. Larger chunks spread the overhead of a
# call, and smaller ones keep its arrays in the processor's cache.
_CHUNK = 50
# A unit of work: a block's `Subproblems` (on a cluster, their future), and a function to call with
# them and `settings`.
_Call = tuple[Any, Callable[..., SubproblemResult]]
# `BUSY` is the work, in columns summed over all scenarios and expected passes, from which our own
# simplex method saves more time than it takes to load.
# `_CURVE` is the number of columns that one curve (a convex constraint approximated by tangents)
# counts as in that sum.
BUSY, _CURVE = 1_800_000, 40


@dataclass(frozen=True)
class Request:
    """What is asked of the scenario subproblems at a first-stage point `x`.

    Attributes
    ----------
    error
        The absolute amount by which each cut may understate its scenario's cost at `x`.
    levels
        For each scenario, how often the cap on its prohibitive costs has been raised. None means
        that the true, uncapped costs are used.
    with_points
        Whether to return the recourse solutions and their true costs as well as cuts.
    scenarios
        The scenarios to solve, or None for all. Duplicates (scenarios whose subproblems are
        identical) should be next to each other, so that they can share a solve.
    enough
        A subproblem that is solved iteratively may stop once its lower bound reaches this cost.
    design
        A first-stage point close to `x`. Scenarios that are duplicates at that point share one
        solve and its multipliers.
    """

    x: Array
    error: float = 0.0
    levels: Array | None = None
    with_points: bool = False
    scenarios: Array | None = None
    enough: float = math.inf
    design: Array | None = None


class SubproblemSolver(ABC):
    """The interface of a source of Benders cuts, with the traits by which Benders plans its work.

    Attributes
    ----------
    count
        The number of subproblems.
    blocks
        The subproblems' linear programs. Empty if they are not solved as linear programs.
    pass_cost
        The cost of one pass over all subproblems, compared with a node of the master's tree. A
        `negligible` pass is made at every node. A `large` one costs thousands of nodes, and is kept
        for the root and for integer candidates.
    has_curves
        Whether a cut is exact only up to a `Request`'s `error`, as when the recourse has curves:
        convex constraints that are approximated by tangents.
    has_only_priced_curves
        Whether a recourse solution that is found with a large `error` is still feasible, so that
        only its cost suffers.
    most_bundles
        The most epigraph variables that the master should have. Each stands for the cost of a
        bundle of subproblems, and has its own cuts.
    root_gap
        The smallest relative gap to which the root relaxation is worth converging.
    """

    count: int
    blocks: Sequence[Block] = ()
    pass_cost: Literal["negligible", "ordinary", "large"] = "ordinary"
    has_curves = has_only_priced_curves = False
    most_bundles = 8
    root_gap = 3e-5

    @abstractmethod
    def solve(self, request: Request, settings: Settings) -> list[SubproblemResult]:
        """Solve the requested subproblems. Raises `TimeoutError` once no time is left."""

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
        """Set up the subproblems of each block.

        Parameters
        ----------
        pool, width
            The executor, and the number of its workers.
        keep
            The variables whose values are returned, by each block that has them. None returns all
            columns.
        passes
            About how many passes over the scenarios are expected.
        """
        self._pool, self.width = pool, width
        self.count = sum(len(block.scenarios) for block in blocks)
        self.blocks = self._divided(blocks)
        self._is_busy = passes * sum(map(_effort, blocks)) >= BUSY
        self._handles = [self._build_subproblems(block) for block in self.blocks]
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
            chunk_levels = None if levels is None else levels[block.scenarios[which]]
            keep = kept if request.with_points else None
            calls.append((home, partial(solve, which=which, keep=keep, levels=chunk_levels)))
        return self._run(calls, settings)

    def representatives(self, x: Array) -> Array:
        representative = np.arange(self.count)
        for block, signatures in self._signatures:
            _, first, group = np.unique(signatures.at(x), return_index=True, return_inverse=True)
            representative[block.scenarios] = block.scenarios[first[group]]
        return representative

    @cached_property
    def _signatures(self) -> list[tuple[Block, Signatures]]:
        return [(block, Signatures(block)) for block in self.blocks if len(block.scenarios) > 1]

    def apply(
        self, function: Callable[..., SubproblemResult], scenarios: Array, settings: Settings
    ) -> list[SubproblemResult]:
        """Have the workers call `function` on `scenarios`, in chunks of at most two.

        The call is `function(subproblems, which=, keep=, settings=)`, where `which` holds the
        chunk's positions in its block and `keep` the recourse columns to return.
        """
        chunks = self._chunks(np.sort(scenarios), 2)
        calls = [(home, partial(function, which=w, keep=kept)) for _, home, w, kept in chunks]
        return self._run(list(calls), settings)

    def _chunks(self, scenarios: Array, most: int) -> Iterator[tuple[Block, Any, Array, Array]]:
        """Split `scenarios` into chunks of at most `most`, keeping their order within each block.

        Yields the block, its subproblems, the chunk's positions in the block, and the recourse
        columns to return.
        """
        size, rank = min(most, -(-len(scenarios) // self.width)), np.full(self.count, -1)
        rank[scenarios] = np.arange(len(scenarios))
        for block, home, kept in zip(self.blocks, self._handles, self._kept, strict=True):
            if (positions := np.flatnonzero(rank[block.scenarios] >= 0)).size:
                positions = positions[np.argsort(rank[block.scenarios[positions]], kind="stable")]
                for which in np.split(positions, np.arange(size, len(positions), size)):
                    yield block, home, which, kept

    def _divided(self, blocks: Sequence[Block]) -> Sequence[Block]:
        """The blocks as they are handed to workers. Threads share memory, so none is split here."""
        return blocks

    def _build_subproblems(self, block: Block) -> Any:
        """Build a block's `Subproblems`, and return the handle that `_run` needs to reach them."""
        return Subproblems(block, self._is_busy)

    def _run(self, calls: list[_Call], settings: Settings) -> list[SubproblemResult]:
        spread = self._pool.map if self.width > 1 else map
        return list(spread(lambda call: call[1](call[0], settings=settings), calls))


def _has_only_priced_curves(program: Program) -> bool:
    """Whether each curve's epigraph variable (its height) can rise without violating a row."""
    for curves in program.curves:
        entries = program.rows.matrix[:, curves.height.matrix.indices].tocoo()
        if ((entries.data > 0) | program.rows.equal[entries.row]).any():
            return False
    return True


def _effort(block: Block) -> int:
    """The work of solving all of a block's scenarios once, as an equivalent number of columns."""
    program = block.recourse.program
    return len(block.scenarios) * (program.size + _CURVE * sum(map(len, program.curves)))


def _columns_of(keep: Sequence[cp.Variable] | None, recourse: Recourse) -> Array:
    """The recourse columns of the variables in `keep`, or all columns for None."""
    if keep is None:
        return np.arange(recourse.program.size)
    columns = recourse.columns
    return np.array([k for v in keep if v.id in columns for k in columns[v.id].flat], dtype=int)


class _Cluster(Workers):
    """Subproblems on a Dask cluster, with each block split into a part for each worker.

    A part's data and bases stay on its worker. If that worker dies, Dask builds the part elsewhere.
    """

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

    def _build_subproblems(self, block: Block) -> Any:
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
        # The progress monitor cannot be sent to another process, so the workers' settings have
        # none.
        unmonitored, by_home = replace(settings, monitor=None), dict[Any, list[Any]]()
        for home, function in calls:
            by_home.setdefault(home, []).append(partial(function, settings=unmonitored))
        futures = [
            self._pool.submit(_solve_all, home, functions, pure=False)
            for home, functions in by_home.items()
        ]
        parts: list[list[SubproblemResult] | None] = []

        def gather() -> None:
            with suppress(CancelledError):
                parts.extend(self._pool.gather(futures))

        # A scheduler without workers holds its tasks indefinitely, and `gather` has no timeout. So
        # the wait is made interruptible, and the tasks are cancelled once the time is up.
        run_interruptibly(gather, lambda: settings.seconds_left, lambda: self._pool.cancel(futures))
        if not parts or None in parts:
            raise TimeoutError
        return [solved for part in parts for solved in part or ()]


def _solve_all(
    subproblems: Subproblems, calls: list[Callable[..., SubproblemResult]]
) -> list[SubproblemResult] | None:
    """The results of `calls` on a Dask worker, or None if the time ran out.

    The `TimeoutError` is caught because the worker would log it as a failure.
    """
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
    """Provide workers on the Dask `scheduler` if there is one, and otherwise on `jobs` threads."""
    if scheduler is not None:
        with connected(scheduler) as client:
            if not (width := len(client.nthreads())):
                warnings.warn("the cluster has no workers; waiting for one", stacklevel=2)
            yield _Cluster(blocks, client, max(width, 1), keep, passes)
        return
    width = worker_count(jobs)
    # BLAS is limited to one thread, because its idle threads spin on the cores that the workers
    # need.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(width) as pool:
        yield Workers(blocks, pool, width, keep, passes)

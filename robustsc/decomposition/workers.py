"""Where scenarios are solved: in this process's threads, or on a Dask cluster."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

from robustsc._checks import Array
from robustsc.decomposition.stages import Block
from robustsc.decomposition.subproblems import Solved, Subproblems
from robustsc.parallel import connected, worker_count

# Enough scenarios to spread a call's own cost, and few enough for its arrays to stay in the cache.
_CHUNK = 50


class Workers:
    """HiGHS lets go of the interpreter while it solves, so threads run side by side."""

    def __init__(self, blocks: Sequence[Block], pool: Any, width: int) -> None:
        self._pool, self.width = pool, width
        self.count = sum(len(block.scenarios) for block in blocks)
        self._blocks = self._divided(blocks)
        self._homes = [self._settle(block) for block in self._blocks]

    def solve(
        self,
        scenarios: Array,
        x: Array,
        error: float,
        keep: Sequence[cp.Variable] | None = None,
    ) -> list[Solved]:
        """Of the variables in `keep`, each block returns the values of those that it has."""
        wanted = np.zeros(self.count, dtype=bool)
        wanted[scenarios] = True
        size, calls = min(_CHUNK, -(-len(scenarios) // self.width)), []
        for block, home in zip(self._blocks, self._homes, strict=True):
            which, columns = np.flatnonzero(wanted[block.scenarios]), None
            if keep is not None:
                own = block.recourse.columns
                columns = np.array(
                    [k for v in keep if v.id in own for k in own[v.id].flat], dtype=int
                )
            calls += [
                (home, which[k : k + size], x, error, columns) for k in range(0, len(which), size)
            ]
        return self._run(calls)

    def _divided(self, blocks: Sequence[Block]) -> Sequence[Block]:
        return blocks

    def _settle(self, block: Block) -> Any:
        return Subproblems(block)

    def _run(self, calls: list[tuple[Any, ...]]) -> list[Solved]:
        return list(
            (self._pool.map if self.width > 1 else map)(
                lambda call: Subproblems.solve(*call), calls
            )
        )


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
        worker = addresses[self._turn % len(addresses)]
        return self._pool.submit(
            Subproblems, block, workers=[worker], allow_other_workers=True, pure=False
        )

    def _run(self, calls: list[tuple[Any, ...]]) -> list[Solved]:
        by_home: dict[Any, list[tuple[Any, ...]]] = {}
        for home, *arguments in calls:
            by_home.setdefault(home, []).append(tuple(arguments))
        futures = [
            self._pool.submit(_solve_all, home, own, pure=False) for home, own in by_home.items()
        ]
        return [solved for part in self._pool.gather(futures) for solved in part]


def _solve_all(subproblems: Subproblems, calls: list[tuple[Any, ...]]) -> list[Solved]:
    return [subproblems.solve(*call) for call in calls]


@contextmanager
def hired(blocks: Sequence[Block], jobs: int, scheduler: Any) -> Iterator[Workers]:
    if scheduler is not None:
        with connected(scheduler) as client:
            yield _Cluster(blocks, client, max(len(client.nthreads()), 1))
        return
    width = worker_count(jobs)
    # NumPy's own threads spin while they wait, on the cores that these need.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(width) as pool:
        yield Workers(blocks, pool, width)

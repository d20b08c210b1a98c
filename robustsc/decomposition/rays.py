"""The proof that a two-stage model is unbounded."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.oracle import Oracle
from robustsc.decomposition.stages import Block
from robustsc.decomposition.workers import Request, start_workers
from robustsc.solvers.highs import Highs
from robustsc.solvers.program import Program, Settings


def has_ray(master: Program, oracle: Oracle, settings: Settings) -> bool:
    """Whether the cost falls for ever along the way that `master` runs off.

    Far along a ray, each scenario's cost changes as it does in the recourse without constants.
    """
    cone, size = _without_constants(master.relaxed()), oracle.first.size
    reach = np.where(np.arange(master.size) < size, 1, np.inf)
    within = replace(cone, lower=cone.lower.clip(min=-reach), upper=cone.upper.clip(max=reach))
    if (point := Highs(within).solve(settings).x) is None:
        return False
    ray, rates = point[:size], np.full(oracle.workers.count, np.inf)
    with start_workers([_far_away(block) for block in oracle.workers.blocks], 1, None) as workers:
        for solved in workers.solve(Request(ray, with_points=True), settings):
            if solved.cost is not None:
                rates[solved.scenarios] = solved.cost
    if not np.isfinite(rates).all():
        return False
    terms: Array = np.append(oracle.first.cost * ray, oracle.weights.exact(rates) * rates)
    return bool(terms.sum() < -1e-9 * np.abs(terms).sum())


def _without_constants(program: Program) -> Program:
    limit, lower, upper = (
        np.where(np.isfinite(each), 0, each)
        for each in (program.rows.limit, program.lower, program.upper)
    )
    rows = replace(program.rows, limit=limit)
    return replace(program, offset=0.0, rows=rows, lower=lower, upper=upper)


def _far_away(block: Block) -> Block:
    own = block.recourse
    limit, offset = sp.csr_array(own.limit.shape), sp.csr_array(own.offset.shape)
    recourse = replace(own, program=_without_constants(own.program), limit=limit, offset=offset)
    return replace(block, recourse=recourse)

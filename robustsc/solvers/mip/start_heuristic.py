"""A first choice of integers and a first bound, for a search that may not get past its root."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.solvers.backends.highs import Highs
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings

# With more entries than this, one linear program can outlast a time limit.
LARGE = 50_000
_MOST_ROUNDS, _MOST_IN_LINK = 12, 4
# The later rounds together may take so many times as long as the first.
_LATER = 4
_USED = 1e-6


def may_outlast(program: Program, settings: Settings) -> bool:
    """Whether the root may take all the time. Its seconds grow as the square of the entries."""
    entries = program.rows.matrix.nnz
    return entries > LARGE and settings.deadline < time.time() + (entries / 10_000) ** 2


def aggregated(program: Program) -> Program:
    """A relaxation in which the short rows that one integer switches off are added into one.

    Those rows make a relaxation tight, and also very slow.
    """
    if program.rows.matrix.nnz <= LARGE:
        return program
    rows, pattern = program.rows, program.rows.matrix != 0
    switches = (rows.matrix < 0) @ (1.0 * program.integer)
    is_link = (pattern @ (1.0 * program.integer) == 1) & (switches == 1) & ~rows.equal
    is_link &= (pattern.sum(axis=1) <= _MOST_IN_LINK) & (rows.limit == 0)
    links = rows.matrix[is_link]
    sums = sp.csr_array((links[:, program.integer] != 0).T @ links)
    return replace(
        program, rows=Rows.stack([rows[~is_link], Rows.at_most(sums, np.zeros(sums.shape[0]))])
    )


def start_candidates(program: Program, settings: Settings) -> Iterator[Outcome]:
    """Choices to try until one is feasible: a cheap one, then the one that allows the most."""
    share, bound = _slope_scaling(program, settings)
    for wanted in [share > _USED] * bool(share.any()) + [np.ones(len(share), dtype=bool)]:
        if (x := _nearest(program, wanted, settings)) is not None:
            yield Outcome("solved", x, bound)


def _slope_scaling(program: Program, settings: Settings) -> tuple[Array, float]:
    """Spread each fixed cost over the share that was last used (Kim and Pardalos, 1999).

    Returns the integers of the round that is cheapest once rounded up, and the first one's bound.
    """
    whole, cost = program.integer, program.cost.copy()
    model, bound = Highs(aggregated(program).relaxed()), -math.inf
    best, least = np.zeros(whole.sum()), math.inf
    # On sums of links, the simplex method can take longer than the whole search.
    options = {"HIGHS": {"solver": "ipm"}} if program.rows.matrix.nnz > LARGE else {}
    limits = replace(settings.within(settings.seconds_left / 3), options=options)
    started = time.perf_counter()
    for step in range(_MOST_ROUNDS):
        found = model.solve(limits)
        if found.status != "solved" or found.x is None:
            break
        if not step:
            bound = found.bound
            limits = limits.within(1 + _LATER * (time.perf_counter() - started))
        share = found.x[whole]
        rounded = found.x.copy()
        rounded[whole] = np.ceil(share - _USED)
        if (value := program.value(rounded)) < least:
            best, least = share, value
        used = np.flatnonzero(whole & (found.x > _USED) & (program.cost > 0))
        before, cost[used] = cost.copy(), program.cost[used] * rounded[used] / found.x[used]
        if np.allclose(before, cost):
            break
        model.set_cost(cost)
    return best, bound


def _nearest(program: Program, wanted: Array, settings: Settings) -> Array | None:
    """Integers that meet the rows of integers alone, and give the most room where `wanted`."""
    whole, rows = program.integer, program.rows
    is_mixed = (rows.matrix != 0) @ (1.0 * ~whole) > 0
    room = -rows.matrix[is_mixed][:, whole].minimum(0).sum(axis=0)
    room = room / (room.max(initial=0) or 1.0)
    own, lower, upper = rows[~is_mixed], program.lower[whole], program.upper[whole]
    cost = np.where(wanted & (room > 0), -1 - room, 1e-3 * np.sign(program.cost[whole]))
    cost *= np.isfinite(np.where(cost < 0, upper, lower))
    choice = Program.linear(
        cost, Rows(own.matrix[:, whole], own.limit, own.equal), lower, upper, True
    )
    found = Highs(choice).solve(replace(settings.quiet(gap=0.05), options={}))
    if found.x is None:
        return None
    x = np.zeros(program.size)
    x[whole] = found.x
    return x

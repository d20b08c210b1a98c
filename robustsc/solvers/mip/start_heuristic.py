"""A heuristic for a first incumbent and bound, for a search that may not finish its root node."""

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

# A program with more matrix entries than this is large: one LP solve can outlast a time limit.
LARGE = 50_000
# _MOST_ROUNDS limits the linear programs that slope scaling solves.
# _MOST_IN_LINK is the most entries that a row may have to count as a linking row (such as
# flow ≤ demand × open), which `aggregated` sums with others.
_MOST_ROUNDS, _MOST_IN_LINK = 12, 4
# The later rounds of slope scaling may together take this many times as long as the first, plus one
# second.
_LATER_ROUNDS_TIME = 4
# An integer column counts as used if its value in the relaxation exceeds this.
_USED = 1e-6


def may_outlast(program: Program, settings: Settings) -> bool:
    """Whether the root node may take all the time that is left.

    Its duration is estimated to grow as the square of the number of matrix entries.
    """
    entries = program.rows.matrix.nnz
    return entries > LARGE and settings.deadline < time.time() + (entries / 10_000) ** 2


def aggregated(program: Program) -> Program:
    """A relaxation in which the linking rows of each integer column are summed into one row.

    Linking rows are the short rows, such as flow ≤ demand × open, that one integer switches off.
    Kept apart they make the LP relaxation tight, but also very slow. A program that is not `LARGE`
    is returned unchanged.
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
    """Choices of integers to try until one is feasible, each with the relaxation's bound.

    The first opens the integers that are positive in the best LP solution of the slope scaling
    heuristic, and so tends to cost little. The second opens as much as possible. The continuous
    columns are zero, and are left for the caller to solve for.
    """
    relaxed_values, bound = _slope_scaling(program, settings)
    for wanted in [relaxed_values > _USED] * bool(relaxed_values.any()) + [
        np.ones(len(relaxed_values), dtype=bool)
    ]:
        if (x := _nearest(program, wanted, settings)) is not None:
            yield Outcome("solved", x, bound)


def _slope_scaling(program: Program, settings: Settings) -> tuple[Array, float]:
    """Slope scaling for fixed charges (Kim and Pardalos, 1999).

    Each round solves the LP relaxation with each fixed cost divided by the fraction of its integer
    that the previous round used. Returns the relaxed values of the integer columns in the round
    that is cheapest once they are rounded up, and the first round's optimum, which is a dual bound.
    """
    is_integer, cost = program.integer, program.cost.copy()
    model, bound = Highs(aggregated(program).relaxed()), -math.inf
    best, best_value = np.zeros(is_integer.sum()), math.inf
    # On aggregated linking rows, the simplex method can take longer than the whole search, so a
    # large program goes to the interior-point method.
    options = {"HIGHS": {"solver": "ipm"}} if program.rows.matrix.nnz > LARGE else {}
    limits = replace(settings.within(settings.seconds_left / 3), options=options)
    started = time.perf_counter()
    for step in range(_MOST_ROUNDS):
        outcome = model.solve(limits)
        if outcome.status != "solved" or outcome.x is None:
            break
        if not step:
            bound = outcome.bound
            limits = limits.within(1 + _LATER_ROUNDS_TIME * (time.perf_counter() - started))
        relaxed_values = outcome.x[is_integer]
        rounded = outcome.x.copy()
        rounded[is_integer] = np.ceil(relaxed_values - _USED)
        if (value := program.value(rounded)) < best_value:
            best, best_value = relaxed_values, value
        used = np.flatnonzero(is_integer & (outcome.x > _USED) & (program.cost > 0))
        before, cost[used] = cost.copy(), program.cost[used] * rounded[used] / outcome.x[used]
        if np.allclose(before, cost):
            break
        model.set_cost(cost)
    return best, bound


def _nearest(program: Program, wanted: Array, settings: Settings) -> Array | None:
    """A choice of integers that opens the `wanted` ones as far as the all-integer rows allow.

    A small integer program rewards each wanted column by the capacity that it gives to the rows
    with continuous columns. Returns a full point whose continuous columns are zero, or None if that
    program gives no solution.
    """
    is_integer, rows = program.integer, program.rows
    is_mixed = (rows.matrix != 0) @ (1.0 * ~is_integer) > 0
    capacity = -rows.matrix[is_mixed][:, is_integer].minimum(0).sum(axis=0)
    capacity = capacity / (capacity.max(initial=0) or 1.0)
    integer_rows, lower, upper = (
        rows[~is_mixed],
        program.lower[is_integer],
        program.upper[is_integer],
    )
    cost = np.where(
        wanted & (capacity > 0), -1 - capacity, 1e-3 * np.sign(program.cost[is_integer])
    )
    cost *= np.isfinite(np.where(cost < 0, upper, lower))
    choice = Program.linear(
        cost,
        Rows(integer_rows.matrix[:, is_integer], integer_rows.limit, integer_rows.equal),
        lower,
        upper,
        True,
    )
    outcome = Highs(choice).solve(replace(settings.quiet(gap=0.05), options={}))
    if outcome.x is None:
        return None
    x = np.zeros(program.size)
    x[is_integer] = outcome.x
    return x

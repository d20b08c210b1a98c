"""The linear program of each outage of a steady flow, solved by column generation.

Away from a failure, the network keeps to one plan for normal times. Only a working set of
activities is planned anew, and another activity joins the set if its reduced cost says that it
should change. Once none does, the plan and the multipliers are optimal for the whole network. The
small programs of many outages are built and solved together, since a call to the solver costs more
than their pivots do.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import incidence, typical
from robustsc._checks import Array
from robustsc.network.analysis.steady_flow import Rates
from robustsc.solvers.backends.highs import Highs
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.rows import Rows, scaled
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.dispatch import choose_solvers

# `_TOLERANCE` is the violation allowed in a row or a reduced cost, as a share of the size of its
# terms. Anything below `_ROUNDING`, on the same scale, is rounding and is set to zero.
_TOLERANCE, _ROUNDING = 1e-9, 1e-13
# The relative gap between a value and its dual bound within which the value counts as proven.
_GAP = 1e-8
# Outages are solved together in programs of about this many columns. Larger programs save calls,
# but make each pivot slower.
_COLUMNS_AT_ONCE = 3000
# The limits of the rows are clipped to this size, because HiGHS refuses much larger entries.
_LARGEST = 1e12
# The options of HiGHS for the outages' small programs. Its dual tolerance matches `_TOLERANCE`.
_OPTIONS = {"HIGHS": {"presolve": "off", "dual_feasibility_tolerance": 1e-9}}


@dataclass(frozen=True)
class OutageValues:
    """The time to survive or the loss of each outage, in `values`, with its multipliers.

    Attributes
    ----------
    prices
        The multipliers y ≥ 0 of the rows of `Rates`, as outages by rows. Where the time to survive
        is finite, they prove it: whatever the stock, an outage of T periods is survived only if y ·
        (rate T + stock) ≥ 0.
    """

    values: Array
    prices: sp.csr_array


@dataclass(frozen=True)
class SteadyFlow:
    """The scaled constraints of a steady flow, `rates`, with a plan for normal times, `usual`.

    Each column and row is scaled by about its own magnitude. The last columns of `matrix` are the
    unmet demand at the points that have demand.
    """

    rates: Rates
    matrix: sp.csr_array
    row_unit: Array
    column_unit: Array
    usual: Array

    @classmethod
    def of(cls, rates: Rates) -> Self:
        points = np.flatnonzero(rates.demand)
        matrix = sp.hstack([rates.matrix, -incidence(points, rates.rate.shape[1]).T], format="csr")
        column_unit = _greatest_needs(matrix, -rates.rate[0])
        matrix, column_unit = matrix[:, column_unit > 0], column_unit[column_unit > 0]
        row_unit = _row_maxima(scaled(abs(matrix), 1.0, column_unit))
        row_unit = np.where(row_unit > 0, row_unit, 1)
        matrix = scaled(matrix, 1 / row_unit, column_unit)
        usual = _usual_plan(matrix, rates.rate[0] / row_unit, len(points))
        return cls(rates, matrix, row_unit, column_unit, usual)

    def with_stock(self, stock: Array) -> Self:
        return replace(self, rates=replace(self.rates, stock=stock))

    def times_to_survive(self, events: Array) -> OutageValues:
        """The longest outage of each site or failure group during which all demand can be met."""
        return self._answers(events, None)

    def losses(self, events: Array, durations: Array) -> Array:
        """The least cost of unmet demand in each outage. The `durations` must be positive."""
        if not self.rates.required.any():
            return self._answers(events, durations).values
        if (self.rates.required == self.rates.demand).all():
            lasts = self.times_to_survive(events).values
            return np.where(survives(lasts, durations), 0, np.inf)
        cases = zip(events, durations, strict=True)
        return np.array([self._on_the_whole(*case)[0] for case in cases])

    def bridging_stock(self, events: Array, rows: Array) -> tuple[sp.csr_array, Array]:
        """Stock with which the usual plan outlasts each outage, found without a solver.

        What the stopped activities gave is drawn from the first stock downstream of them, and all
        else goes on as usual. Only the stocks whose limits are in `rows` are used.

        Returns the draw in each period, as outages by the rows of `rates`, and whether the plan of
        each outage keeps all the other rows.
        """
        matrix, usual, hits = self.matrix, self.usual * ~self.is_unmet, self.rates.hits[events]
        rate, load = self.rates.rate / self.row_unit, matrix @ usual
        is_over = load - rate > _TOLERANCE * (abs(matrix) @ usual + np.abs(rate))
        is_stock = np.isin(np.arange(len(load)), rows)
        takes, gives = sp.csr_array(matrix.maximum(0)), sp.csr_array((-matrix).maximum(0))
        row, column, amount = _entries(gives)
        only_draws = (is_stock @ _pattern(takes) == 1) & (_pattern(takes).sum(axis=0) == 1)
        kept = np.flatnonzero(only_draws[column] & (amount > 0))
        kept = kept[np.unique(row[kept], return_index=True)[1]]
        refills = sp.csr_array((1 / amount[kept], (row[kept], column[kept])), matrix.shape)

        users = _pattern(scaled(takes, 1.0, usual))
        downstream = gives.T @ scaled(users, 1.0 * (refills.sum(axis=1) == 0), 1.0)
        stopped = _pattern(scaled(hits, 1.0, 1.0 * is_over[1]) @ users)
        while (more := _pattern(stopped + stopped @ downstream)).nnz > stopped.nnz:
            stopped = more
        lost = scaled(stopped, 1.0, usual)
        change = sp.csr_array((lost @ gives.T @ refills - lost) @ matrix.T)

        case, row, _ = _entries(_pattern(abs(change) + hits))
        excess = load[row] + _at(change, case, row) - rate[1 * (_at(hits, case, row) > 0), row]
        size = (abs(matrix) @ usual + np.abs(rate[0]))[row]
        is_broken = (
            np.bincount(case, (excess > _TOLERANCE * size) & ~is_stock[row], len(events)) > 0
        )
        return scaled(change, 1.0, self.row_unit * is_stock), ~is_broken & ~is_over[0].any()

    @cached_property
    def cost(self) -> Array:
        """The cost of one scaled unit of each column for one period. Only unmet demand has any."""
        value = self.rates.value[self.rates.demand > 0]
        return np.append(np.zeros(len(self.usual) - len(value)), value) * self.column_unit

    @cached_property
    def is_unmet(self) -> Array:
        return np.arange(len(self.usual)) >= len(self.usual) - np.count_nonzero(self.rates.demand)

    def _answers(self, events: Array, durations: Array | None) -> OutageValues:
        """The losses over `durations`, or the times to survive if that is None.

        An outage that column generation leaves unproven is solved on the whole network.
        """
        search, count = _OutageSolver(self, durations is None), len(events)
        values, price_parts = np.full(count, np.nan), [sp.csr_array((count, len(self.row_unit)))]
        spans = np.full(count, search.horizon) if durations is None else durations
        waiting, working = np.arange(count), search.first_working_sets(events)
        while len(waiting):
            value, prices, joining = search.step(events[waiting], spans[waiting], working)
            values[waiting], is_proven = value, ~np.isnan(value)
            price_parts.append(incidence(np.where(is_proven, waiting, -1), count).T @ prices)
            continues = ~is_proven & (np.diff(joining.indptr) > 0)
            waiting, working = waiting[continues], (working + search.around(joining))[continues]
        prices = scaled(sum(price_parts[1:], price_parts[0]), 1.0, 1 / self.row_unit)
        for k in np.flatnonzero(np.isnan(values)):
            values[k], event_prices = self._on_the_whole(
                events[k], None if durations is None else spans[k]
            )
            prices += incidence(np.array([k]), count).T @ sp.csr_array(event_prices[None])
        return OutageValues(values, sp.csr_array(prices))

    def _on_the_whole(self, event: int, duration: float | None) -> tuple[float, Array]:
        """One outage's time to survive, or its loss over `duration`, and the row multipliers.

        This is the slow but reliable fallback, with every activity in the program. It uses the
        verified solver, which adapts its scaling to the solution.
        """
        rates, (rate, stock) = self.rates, self.rates.limits(event)
        width, points = rates.matrix.shape[1], np.arange(len(rates.value))
        if duration is None:
            more, limit, cost, most = sp.csr_array(-rate[:, None]), stock, [-1.0], [np.inf]
        else:
            more, limit = -incidence(points, len(rate)).T, rate * duration + stock
            cost, most = list(rates.value), list((rates.demand - rates.required) * duration)
        program = nonnegative_program(
            np.append(np.zeros(width), cost),
            sp.hstack([rates.matrix, more], format="csr"),
            limit,
            np.append(np.full(width, np.inf), most),
        )
        outcome = choose_solvers(program).run(program, Settings(gap=0, is_quiet=True))
        if outcome.status == ("unbounded" if duration is None else "infeasible"):
            return np.inf, 0 * rate
        if outcome.status != "solved" or outcome.x is None:
            raise ArithmeticError("an outage was not solved, as its numbers are too far apart")
        prices = 0 * rate if outcome.row_duals is None else outcome.row_duals.clip(min=0)
        return abs(program.value(outcome.x)), prices


class _OutageSolver:
    """Column generation for the times to survive if `is_timing`, and otherwise for the losses.

    A time to survive T is found through a change of variable, T = horizon τ / (1 − τ). The plan is
    then x / τ, with matrix @ x ≤ τ rate + (1 − τ) stock / horizon. The greatest τ in [0, 1] exists
    even where T is zero or infinite, so no outage can make the program that it shares with others
    infeasible or unbounded.
    """

    def __init__(self, flow: SteadyFlow, is_timing: bool) -> None:
        rates, allowed = flow.rates, 1.0 * ~(flow.is_unmet & is_timing)
        self.is_timing, self.hits = is_timing, rates.hits
        self.matrix = scaled(flow.matrix, 1.0, allowed)
        self.matrix.eliminate_zeros()
        self.usual, self.cost = flow.usual * allowed, flow.cost * allowed
        self.money = typical(self.cost)
        self.cost /= self.money
        self.rate, self.stock = rates.rate / flow.row_unit, rates.stock / flow.row_unit
        self.horizon = typical(self.stock.max(axis=0))
        self.sizes = abs(self.matrix)
        self.touches = sp.csr_array(self.sizes.T)
        self.suppliers = _pattern(self.matrix.minimum(0))
        self.users = _pattern(scaled(self.matrix.maximum(0), 1.0, self.usual))
        self.supplies = sp.csr_array(self.suppliers.T)
        excess = self.matrix @ self.usual - self.rate[0]
        self.is_short = excess > _TOLERANCE * (self.sizes @ self.usual + np.abs(self.rate[0]))

    def first_working_sets(self, events: Array) -> sp.csr_array:
        """The columns that are planned anew at first in each outage, as a 0-1 matrix.

        The matrix has a row for each of `events`. This working set holds the activities that the
        outage stops, all those downstream as far as the markets, and those that may replace them.
        These alone admit a feasible plan, as they can all stop and leave their demand unmet.
        """
        rows = self._affected_rows(events)
        working = _pattern(
            rows @ self.users + _repeated_rows(self.cost * self.usual > 0, len(events))
        )
        while (more := _pattern(working + working @ self.supplies @ self.users)).nnz > working.nnz:
            working = more
        return self.around(working + rows @ self.suppliers)

    def around(self, columns: sp.csr_array) -> sp.csr_array:
        """`columns`, together with the activities that supply any row in which they appear.

        Pricing would often add those to the working set next, so adding them at once saves a round.
        """
        return _pattern(columns + columns @ self.touches @ self.suppliers)

    def step(
        self, events: Array, spans: Array, working: sp.csr_array
    ) -> tuple[Array, sp.csr_array, sp.csr_array]:
        """Solve each outage over its `working` set of columns, and price the columns outside it.

        Returns each outage's value, or NaN if it is not yet proven optimal, the row multipliers,
        and the columns that should join the working sets.
        """
        group = np.cumsum(np.diff(working.indptr) + 1) // _COLUMNS_AT_ONCE
        parts = [
            self._solve_together(events[batch], spans[batch], _pattern(working[batch]))
            for batch in (np.flatnonzero(group == each) for each in np.unique(group))
        ]
        value, bound = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
        prices = sp.vstack([part[2] for part in parts], format="csr")

        case, column, reduced_cost = _entries(prices @ self.matrix + self._costs_within(working))
        size = _at(prices @ self.sizes, case, column) + self.cost[column]
        # Add the cost of the columns outside the working set. Costs are nonnegative, so a column
        # with no priced row cannot have a negative reduced cost, and need not be listed.
        is_inside = _at(working, case, column) > 0
        reduced_cost = reduced_cost + self.cost[column] * ~is_inside
        gains, loses = reduced_cost < -_TOLERANCE * size, reduced_cost > _TOLERANCE * size
        joins = ~is_inside & (gains | (loses & (self.usual[column] > 0)))
        joining = sp.csr_array((np.ones(joins.sum()), (case[joins], column[joins])), working.shape)
        with np.errstate(invalid="ignore"):
            is_near = np.abs(bound - value) <= _GAP * value
        is_proven = is_near & (np.bincount(case, gains, len(events)) == 0)
        is_proven |= value == (np.inf if self.is_timing else 0)
        return np.where(is_proven, value, np.nan), prices, joining

    def _costs_within(self, working: sp.csr_array) -> sp.csr_array:
        return scaled(_pattern(working), 1.0, self.cost)

    def _affected_rows(self, events: Array) -> sp.csr_array:
        """A 0-1 matrix of outages by the rows that they hit or that the usual plan violates."""
        return _pattern(self.hits[events] + _repeated_rows(self.is_short, len(events)))

    def _solve_together(
        self, events: Array, spans: Array, working: sp.csr_array
    ) -> tuple[Array, Array, sp.csr_array]:
        """Solve several outages over their `working` columns, as one block-diagonal linear program.

        Returns each outage's value, or NaN if its plan fails the feasibility check; the dual bound
        that its multipliers give if no column has a negative reduced cost; and those multipliers.
        """
        count, width = working.shape
        rows = _pattern(working @ self.touches + self._affected_rows(events))
        (case, row, _), (owner, column, _) = _entries(rows), _entries(working)
        is_hit = 1 * (_at(self.hits[events], case, row) > 0)
        rate, stock = self.rate[is_hit, row], self.stock[is_hit, row] / spans[case]

        place, entry_column, entry = _entries(self.matrix[row])
        keys, wanted = owner * width + column, case[place] * width + entry_column
        position = keys.searchsorted(wanted)
        is_in = np.append(keys, -1)[position] == wanted
        block = sp.csr_array((entry[is_in], (place[is_in], position[is_in])), (len(row), len(keys)))
        kept = entry * self.usual[entry_column] * ~is_in
        left = rate - np.bincount(place, kept, len(row))
        terms = np.abs(rate) + np.bincount(place, np.abs(kept), len(row))
        left[np.abs(left) <= _ROUNDING * terms] = 0

        outcome = self._solve_block(block, self.cost[column], case, left, stock, count)
        if outcome.x is None or outcome.row_duals is None:
            return np.full(count, np.nan), np.zeros(count), sp.csr_array(rows.shape)
        x, prices = (np.where(v > _ROUNDING, v, 0) for v in (outcome.x, outcome.row_duals))
        x, share = x[: len(keys)], x[len(keys) :].clip(max=1)
        if self.is_timing:
            share[share > 1 - _ROUNDING] = 1
            on_rate, on_stock = share[case], 1 - share[case]
        else:
            on_rate = on_stock = np.ones(len(row))
        excess = block @ x - on_rate * left - on_stock * stock
        terms = abs(block) @ x + on_rate * terms + on_stock * stock
        is_broken = np.bincount(case, excess > _TOLERANCE * terms, count) > 0
        lack, cover = (np.bincount(case, prices * part, count) for part in (-rate, stock))
        if self.is_timing:
            with np.errstate(divide="ignore", invalid="ignore"):
                value = spans * share / (1 - share)
                bound = np.where(lack > 0, spans * cover / lack, np.inf)
        else:
            value = np.bincount(owner, self.cost[column] * x, count) * self.money * spans
            bound = (lack - cover) * self.money * spans
        priced = sp.csr_array((prices, (case, row)), rows.shape)
        priced.eliminate_zeros()
        return np.where(is_broken, np.nan, value), bound, priced

    def _solve_block(
        self, block: sp.csr_array, cost: Array, case: Array, rate: Array, stock: Array, count: int
    ) -> Outcome:
        rate, stock, most = rate.clip(max=_LARGEST), stock.clip(max=_LARGEST), np.inf + cost
        if self.is_timing:
            shares = scaled(incidence(case, count), stock - rate, 1.0)
            matrix, ones = sp.hstack([block, shares], format="csr"), np.ones(count)
            program = nonnegative_program(
                np.append(cost, -ones), matrix, stock, np.append(most, ones)
            )
        else:
            program = nonnegative_program(cost, block, rate + stock, most)
        return Highs(program).solve(Settings(options=_OPTIONS))


def survives(time_to_survive: Array, duration: Array) -> Array:
    """Whether each time to survive covers its duration, up to rounding. False for a NaN."""
    return time_to_survive >= duration * (1 - 10 * _GAP)


def nonnegative_program(cost: Array, matrix: sp.csr_array, limit: Array, most: Array) -> Program:
    """The least cost · x with matrix @ x ≤ limit and 0 ≤ x ≤ most."""
    return Program.linear(cost, Rows.at_most(matrix, limit), 0, most)


def _greatest_needs(matrix: sp.csr_array, demand: Array) -> Array:
    """For each column, the most that any one demand could need of it. Zero if none needs it."""
    takes, gives = sp.csr_array(matrix.maximum(0)), sp.csr_array((-matrix).maximum(0).T)
    gives.eliminate_zeros()
    gives, needs = gives.power(-1), np.zeros(matrix.shape[1])
    while True:
        wanted = np.maximum(demand, _row_maxima(scaled(takes, 1.0, needs)))
        before, needs = needs, _row_maxima(scaled(gives, 1.0, wanted))
        if np.array_equal(before, needs):
            return needs


def _usual_plan(matrix: sp.csr_array, rate: Array, points: int) -> Array:
    """A plan for normal times, which uses no stock.

    It minimises unmet demand first, and then the total of all activities.
    """
    if not points:
        return np.zeros(0)
    unmet = np.arange(matrix.shape[1] - points, matrix.shape[1])
    cost, idle = np.ones(matrix.shape[1]), 1.0 * np.isin(np.arange(matrix.shape[1]), unmet)
    model = Highs(nonnegative_program(idle, matrix, rate, np.inf * cost))
    if (x := model.solve(Settings()).x) is None:
        return idle
    model.set_bounds(unmet, np.zeros(points), x[unmet].clip(min=0))
    model.set_cost(cost)
    x = x if (least := model.solve(Settings()).x) is None else least
    return np.where(x > _ROUNDING, x, 0)


def _row_maxima(matrix: sp.csr_array) -> Array:
    most, (row, _, entry) = np.zeros(matrix.shape[0]), _entries(matrix)
    np.maximum.at(most, row, entry)
    return most


def _entries(matrix: sp.csr_array) -> tuple[Array, Array, Array]:
    """The rows, columns and values of a sparse matrix's entries, in storage order."""
    matrix = sp.csr_array(matrix)
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows, matrix.indices.astype(int), matrix.data


def _pattern(matrix: sp.csr_array) -> sp.csr_array:
    """The sparsity pattern, with a one for each nonzero entry and with sorted indices."""
    return sp.csr_array(matrix != 0).astype(float).sorted_indices()


def _at(matrix: sp.csr_array, row: Array, column: Array) -> Array:
    return matrix.sorted_indices()[row, column] if len(row) else np.zeros(0)


def _repeated_rows(mask: Array, count: int) -> sp.csr_array:
    return sp.csr_array(1.0 * mask[None])[np.zeros(count, dtype=int)]

"""The linear program of each outage of a steady flow, solved on the part that it reaches.

Away from a failure the network keeps to one plan for normal times. Only a working set of activities
is planned anew, and any other joins it if the multipliers say that it should change. Once none
does, the plan and the multipliers prove each other on the whole network. The small programs of many
outages are built and solved together, since a call costs more than their pivots do.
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

# Shares of a row's own terms: by which it may be missed, and which is only rounding.
_TOLERANCE, _ROUNDING = 1e-9, 1e-13
# How near a value must be to its bound.
_GAP = 1e-8
# Programs are solved together up to this many columns; a pivot's cost grows with their number.
_COLUMNS_AT_ONCE = 3000
# HiGHS refuses much larger entries.
_LARGEST = 1e12
_OPTIONS = {"HIGHS": {"presolve": "off", "dual_feasibility_tolerance": 1e-9}}


@dataclass(frozen=True)
class Answers:
    """
    Attributes
    ----------
    prices
        Events by rows. For a finite time to survive, these y ≥ 0 prove it: whatever the stock, no
        outage of T periods is survived unless y · (rate T + stock) ≥ 0.
    """

    values: Array
    prices: sp.csr_array


@dataclass(frozen=True)
class SteadyFlow:
    """`Rates` in units of about what each activity and row comes to, and a plan for normal times.

    The last columns of `matrix` are the unmet demand of the points that have any.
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

    def times_to_survive(self, events: Array) -> Answers:
        """The greatest T for each event."""
        return self._answers(events, None)

    def losses(self, events: Array, durations: Array) -> Array:
        """The least cost of unmet demand over each event's duration, which is above zero."""
        if not self.rates.required.any():
            return self._answers(events, durations).values
        if (self.rates.required == self.rates.demand).all():
            lasts = self.times_to_survive(events).values
            return np.where(survives(lasts, durations), 0, np.inf)
        cases = zip(events, durations, strict=True)
        return np.array([self._on_the_whole(*case)[0] for case in cases])

    @cached_property
    def cost(self) -> Array:
        """Of each column, for a period."""
        value = self.rates.value[self.rates.demand > 0]
        return np.append(np.zeros(len(self.usual) - len(value)), value) * self.column_unit

    @cached_property
    def is_unmet(self) -> Array:
        return np.arange(len(self.usual)) >= len(self.usual) - np.count_nonzero(self.rates.demand)

    def _answers(self, events: Array, durations: Array | None) -> Answers:
        search, count = _OutageSolver(self, durations is None), len(events)
        values, found = np.full(count, np.nan), [sp.csr_array((count, len(self.row_unit)))]
        spans = np.full(count, search.horizon) if durations is None else durations
        waiting, working = np.arange(count), search.first_working_sets(events)
        while len(waiting):
            value, prices, joining = search.step(events[waiting], spans[waiting], working)
            values[waiting], is_proven = value, ~np.isnan(value)
            found.append(incidence(np.where(is_proven, waiting, -1), count).T @ prices)
            goes_on = ~is_proven & (np.diff(joining.indptr) > 0)
            waiting, working = waiting[goes_on], (working + search.around(joining))[goes_on]
        prices = scaled(sum(found[1:], found[0]), 1.0, 1 / self.row_unit)
        for k in np.flatnonzero(np.isnan(values)):
            values[k], own = self._on_the_whole(events[k], None if durations is None else spans[k])
            prices += incidence(np.array([k]), count).T @ sp.csr_array(own[None])
        return Answers(values, sp.csr_array(prices))

    def _on_the_whole(self, event: int, duration: float | None) -> tuple[float, Array]:
        """By the checked solver, which fits its units to the answer. It is slow but sure."""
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
        found = choose_solvers(program).run(program, Settings(gap=0, is_quiet=True))
        if found.status == ("unbounded" if duration is None else "infeasible"):
            return np.inf, 0 * rate
        if found.status != "solved" or found.x is None:
            raise ArithmeticError("an outage was not solved, as its numbers are too far apart")
        prices = 0 * rate if found.row_duals is None else found.row_duals.clip(min=0)
        return abs(program.value(found.x)), prices


class _OutageSolver:
    """For the times to survive if it `is_timing`, and else for the losses.

    The plan at T periods is x / τ with matrix @ x ≤ τ rate + (1 − τ) stock / horizon, where
    T = horizon τ / (1 − τ). The greatest τ in [0, 1] exists even where T is zero or infinite, so no
    outage can spoil the program that it shares with others.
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
        """Events by columns: all that each stops, down to the markets, and what may stand in.

        With these alone there is a plan, as they can all stop and leave their demand unmet.
        """
        rows = self._troubled(events)
        working = _pattern(rows @ self.users + _for_each(self.cost * self.usual > 0, len(events)))
        while (more := _pattern(working + working @ self.supplies @ self.users)).nnz > working.nnz:
            working = more
        return self.around(working + rows @ self.suppliers)

    def around(self, columns: sp.csr_array) -> sp.csr_array:
        """With all that supplies their rows, which would otherwise join one round later."""
        return _pattern(columns + columns @ self.touches @ self.suppliers)

    def step(
        self, events: Array, spans: Array, working: sp.csr_array
    ) -> tuple[Array, sp.csr_array, sp.csr_array]:
        """Each value that is proven, or NaN; the multipliers; and the columns that should join."""
        group = np.cumsum(np.diff(working.indptr) + 1) // _COLUMNS_AT_ONCE
        parts = [
            self._solve_together(events[own], spans[own], _pattern(working[own]))
            for own in (np.flatnonzero(group == each) for each in np.unique(group))
        ]
        value, bound = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
        prices = sp.vstack([part[2] for part in parts], format="csr")

        case, column, slope = _entries(prices @ self.matrix + self._costs_within(working))
        size = _at(prices @ self.sizes, case, column) + self.cost[column]
        # A column outside the working set may have a cost too, which only makes it less likely.
        is_inside = _at(working, case, column) > 0
        slope = slope + self.cost[column] * ~is_inside
        gains, loses = slope < -_TOLERANCE * size, slope > _TOLERANCE * size
        joins = ~is_inside & (gains | (loses & (self.usual[column] > 0)))
        joining = sp.csr_array((np.ones(joins.sum()), (case[joins], column[joins])), working.shape)
        with np.errstate(invalid="ignore"):
            is_near = np.abs(bound - value) <= _GAP * value
        is_proven = is_near & (np.bincount(case, gains, len(events)) == 0)
        is_proven |= value == (np.inf if self.is_timing else 0)
        return np.where(is_proven, value, np.nan), prices, joining

    def _costs_within(self, working: sp.csr_array) -> sp.csr_array:
        return scaled(_pattern(working), 1.0, self.cost)

    def _troubled(self, events: Array) -> sp.csr_array:
        return _pattern(self.hits[events] + _for_each(self.is_short, len(events)))

    def _solve_together(
        self, events: Array, spans: Array, working: sp.csr_array
    ) -> tuple[Array, Array, sp.csr_array]:
        """The values of checked plans, or NaN; what the multipliers would prove; and those."""
        count, width = working.shape
        rows = _pattern(working @ self.touches + self._troubled(events))
        (case, row, _), (owner, column, _) = _entries(rows), _entries(working)
        is_hit = 1 * (_at(self.hits[events], case, row) > 0)
        rate, stock = self.rate[is_hit, row], self.stock[is_hit, row] / spans[case]

        place, own, entry = _entries(self.matrix[row])
        keys, wanted = owner * width + column, case[place] * width + own
        position = keys.searchsorted(wanted)
        is_in = np.append(keys, -1)[position] == wanted
        block = sp.csr_array((entry[is_in], (place[is_in], position[is_in])), (len(row), len(keys)))
        kept = entry * self.usual[own] * ~is_in
        left = rate - np.bincount(place, kept, len(row))
        terms = np.abs(rate) + np.bincount(place, np.abs(kept), len(row))
        left[np.abs(left) <= _ROUNDING * terms] = 0

        found = self._solve_block(block, self.cost[column], case, left, stock, count)
        if found.x is None or found.row_duals is None:
            return np.full(count, np.nan), np.zeros(count), sp.csr_array(rows.shape)
        x, prices = (np.where(v > _ROUNDING, v, 0) for v in (found.x, found.row_duals))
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
    """False where the duration is not known."""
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
    """One that uses no stock, leaves the least demand unmet, and then does the least."""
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
    """Rows, columns and values, in the order in which they are kept."""
    matrix = sp.csr_array(matrix)
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows, matrix.indices.astype(int), matrix.data


def _pattern(matrix: sp.csr_array) -> sp.csr_array:
    """A one for each entry that is not zero, in order."""
    return sp.csr_array(matrix != 0).astype(float).sorted_indices()


def _at(matrix: sp.csr_array, row: Array, column: Array) -> Array:
    return matrix.sorted_indices()[row, column] if len(row) else np.zeros(0)


def _for_each(mask: Array, count: int) -> sp.csr_array:
    return sp.csr_array(1.0 * mask[None])[np.zeros(count, dtype=int)]

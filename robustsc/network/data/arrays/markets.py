"""Demand, prices and service rules for each market and product, as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from robustsc._arrays import filled, positions
from robustsc._checks import Array
from robustsc.demand import Demand, Empirical, Gamma, Known, Lognormal, Normal, Uniform
from robustsc.demand.batch import Demands
from robustsc.demand.distributions import TAIL, CensoredNormal
from robustsc.network.data.arrays.periods import Frames, Periods, inheriting
from robustsc.tables.faults import Faults

# The largest ratio allowed between two demands, or between a product and its component. A quantity
# that is smaller still is lost in a solver's rounding.
WIDEST_RANGE = 1e9
# The quantile that stands for the greatest demand, where a distribution has none.
PEAK_QUANTILE = 0.999
# A delivery that is short by less than this share of demand is short only by rounding.
ROUNDING = 1e-11
# Up to this ratio of sd to mean, normal demand is used as it is, because its expected negative part
# is under two millionths of its mean. A wider one is censored at zero.
_NEVER_NEGATIVE = 0.25

# Distributions that the user gives as objects, by market and product.
Custom = Mapping[tuple[str, str], Demand]

# The columns that identify a demand point. `when` is the index of the period.
_POINT = ["market", "product", "when"]
# The columns that hold the parameters of a distribution.
_SHAPE = ["mean", "sd", "low", "high"]
# For each name of a distribution: its class, and the columns that are its arguments.
_FAMILIES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "known": (Known, ("mean",)),
    "normal": (Normal, ("mean", "sd")),
    "lognormal": (Lognormal, ("mean", "sd")),
    "gamma": (Gamma, ("mean", "sd")),
    "uniform": (Uniform, ("low", "high")),
    "empirical": (Empirical, ()),
}


@dataclass(frozen=True)
class Markets:
    """The demand points, with their distributions, prices and service rules.

    A demand point is a market, a product and a period; `site`, `product` and `period` have an entry
    for each. A pattern is one version of the demand table, which a scenario selects. The other
    arrays are patterns by points.

    Attributes
    ----------
    pattern
        The pattern of each scenario that has rows of its own; any other has pattern 0.
    fill_rate, least
        The share of demand that must be met, and the least delivery that meets it.
    is_sampled
        Whether demand comes from the table `samples`.
    """

    site: Array
    product: Array
    period: Array
    pattern: Mapping[str, int]
    demand: Demands
    price: Array
    shortage_cost: Array
    salvage: Array
    fill_rate: Array
    least: Array
    has_prices: bool
    is_sampled: Array

    @classmethod
    def of(
        cls, frames: Frames, products: Array, periods: Periods, custom: Custom, faults: Faults
    ) -> Self:
        rows = _complete_rows(frames, periods, custom)
        history = dict(list(frames["samples"].groupby(["market", "product"]).quantity))
        demands = [_distribution(row, history, custom, faults) for row in rows.itertuples()]
        has_prices = bool(rows.price.notna().any())
        rate = filled(rows.min_fill_rate, rows.shortage_cost.isna() & (not has_prices))
        least = _least_deliveries(rows, Demands(demands), rate, faults)
        _check_prices(rows, has_prices, faults)

        point = rows.groupby(_POINT, sort=False).ngroup().to_numpy()
        first = rows[~rows.duplicated(_POINT)]
        scenarios = [name for name in rows.scenario.unique() if name]
        # For each pattern and point, the index of the row that applies. The index one past the last
        # row stands for no demand.
        row_of = np.full((len(scenarios) + 1, len(first)), len(rows))
        general = np.flatnonzero(rows.scenario == "")
        row_of[:, point[general]] = general
        for_one_scenario = np.flatnonzero(rows.scenario != "")
        row_of[
            positions(rows.scenario.values[for_one_scenario], scenarios) + 1,
            point[for_one_scenario],
        ] = for_one_scenario
        _check_cover(frames, first, row_of == len(rows), scenarios, faults)
        price, shortage_cost, salvage, rate, least = (
            np.append(filled(values), 0)[row_of]
            for values in (rows.price, rows.shortage_cost, rows.salvage, rate, least)
        )
        is_sampled = [
            isinstance(demand, Empirical) and (market, product) not in custom
            for demand, market, product in zip(demands, rows.market, rows["product"], strict=True)
        ]
        return cls(
            positions(first.market, frames["sites"].site),
            positions(first["product"], products),
            first.when.to_numpy(),
            {name: k + 1 for k, name in enumerate(scenarios)},
            Demands([*demands, Known(0)])[row_of],
            *(price, shortage_cost, salvage, rate, least),
            has_prices,
            np.append(is_sampled, False)[row_of],
        )

    def __len__(self) -> int:
        return len(self.site)

    @property
    def unit_value(self) -> Array:
        """What a unit earns if it is sold: its price, and the shortage cost that it saves."""
        return self.price + self.shortage_cost

    @cached_property
    def is_uncertain(self) -> Array:
        return self.demand.quantile(TAIL) < self.demand.quantile(1 - TAIL)

    def income(self, pattern: Array, delivered: Array, demand: Array) -> Array:
        """What each point earns once its demand is known, less what its shortage costs."""
        sales = np.minimum(delivered, demand)
        # A shortage within rounding counts as none, because a prohibitive shortage cost would turn
        # a solver's rounding error into a sizeable cost.
        unmet = np.where(demand - sales > ROUNDING * demand, demand - sales, 0)
        earned = self.price[pattern] * sales + self.salvage[pattern] * (delivered - sales)
        return earned - self.shortage_cost[pattern] * unmet

    @property
    def peak(self) -> Array:
        """The greatest possible demand, or the `PEAK_QUANTILE` where demand is unbounded."""
        greatest = self.demand.quantile(1.0)
        return np.where(np.isfinite(greatest), greatest, self.demand.quantile(PEAK_QUANTILE))

    @cached_property
    def signature(self) -> Array:
        """A fingerprint of each demand point in each version ("pattern") of the demand table.

        The scenario tree uses it to tell whether two scenarios have the same demand. The last axis
        holds the mean, four quantiles, the price, the shortage cost, the salvage value and the
        least delivery.
        """
        quantiles = [self.demand.quantile(chance) for chance in (0.01, 0.3, 0.7, 0.99)]
        terms = self.price, self.shortage_cost, self.salvage, self.least
        return np.stack([self.demand.mean, *quantiles, *terms], axis=-1)

    def critical_chance(self, cost: Array) -> Array:
        """The probability of a sale at which one more unit, delivered at `cost`, breaks even.

        This is one minus the newsvendor's critical ratio.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            return filled((cost - self.salvage) / np.maximum(self.unit_value - self.salvage, 0), 1)

    def newsvendor_quantity(self, cost: Array, negligible: Array) -> Array:
        """The newsvendor's optimal quantity at each point's least unit `cost`.

        Delivering more only lowers expected profit. Where a surplus costs nothing, the quantity
        covers demand with all but a `negligible` probability. It is never below the delivery that
        the fill rate requires.
        """
        exceeded = np.clip(self.critical_chance(cost) * (1 - 1e-7), negligible, 1 - TAIL)
        quantity = self.demand.upper_quantile(exceeded)
        quantity = np.where(np.isfinite(quantity), quantity, self.demand.upper_quantile(1e-15))
        return np.maximum(np.where(self.unit_value > cost, quantity, 0), self.least)

    def cautious_quantity(self, cost: Array, negligible: Array) -> Array:
        """An upper bound on the delivery worth making, for any risk measure averse to low profits.

        `cost` is each demand point's least unit cost. The bound assumes independent demands. One
        more unit gains where demand is above the quantity and loses where it is below. No such
        measure wants the unit if, over the demands at which profit is below any given level, it
        loses more than it gains. That condition is checked between the levels of a grid, for ever
        larger quantities, and the first quantity that passes is returned. If none does, the result
        is the quantity that demand exceeds with a `negligible` probability.
        """
        critical = self.critical_chance(cost).clip(0, 1)
        margin, most = self.price - self.salvage, self.demand.upper_quantile(negligible)
        is_settled = np.zeros(most.shape, dtype=bool)
        steps = np.exp(-0.03 * np.arange(28) ** 2)[:, None, None]
        for share in (0.9, 0.6, 0.3, 0.1, 1e-2, 1e-3, 1e-5):
            chances = np.maximum(share * critical * steps, negligible)
            above = self.demand.upper_quantile(chances)
            below = above[0] - (above[1:] - above[0]) * self.shortage_cost / np.where(
                margin > 0, margin, 1
            )
            # Profit is greatest when demand equals the quantity, so an atom of probability there is
            # not among the low profits. `nextafter` leaves it out of the cdf.
            loss_chance = self.demand.cdf(
                np.where(below < above[0], np.nextafter(below, -np.inf), below)
            )
            gain_chance = np.where(chances[:-1] > negligible, self.demand.survival(above[:-1]), 0)
            holds = (
                (gain_chance * (1 - critical) <= loss_chance * critical).all(axis=0)
                & (margin > 0)
                & ~is_settled
            )
            most, is_settled = np.where(holds, above[0], most), is_settled | holds
        return most


def _complete_rows(frames: Frames, periods: Periods, custom: Custom) -> pd.DataFrame:
    """The demand table with a row for each period, and empty cells inherited from general rows.

    Rows are added for the markets and products that have only samples or a custom distribution.
    """
    rows, key, shape = frames["demand"], ["market", "product"], [*_SHAPE, "distribution"]
    listed = set(zip(rows.market, rows["product"], strict=True))
    sampled = zip(frames["samples"].market, frames["samples"]["product"], strict=True)
    if others := [point for point in dict.fromkeys([*sampled, *custom]) if point not in listed]:
        labels = [f"for {market!r}" for market, _ in others]
        extra = pd.DataFrame(others, labels, key).assign(scenario="", period="", distribution="")
        rows = pd.concat([rows, extra]) if len(rows) else extra.reindex(columns=rows.columns)
    rows = periods.spread(rows, [*key, "scenario"], shape)
    point = rows.groupby(_POINT, sort=False).ngroup().to_numpy()
    general = np.flatnonzero(rows.scenario == "")
    rows = inheriting(rows, np.append(general, -1)[positions(point, point[general])], shape)
    rows.attrs = frames["demand"].attrs
    return rows


def _distribution(row: Any, history: Any, custom: Custom, faults: Faults) -> Demand:
    """The distribution that one row of demand describes. A faulty row is recorded and gives 0."""
    given = {name: value for name in _SHAPE if (value := getattr(row, name)) == value}
    point = row.market, row.product

    def wrong(column: str, cause: str) -> Demand:
        faults.add("demand", row.Index, column, cause)
        return Known(0)

    if faults.touch("demand", row.Index):
        return Known(0)
    if not given and point in custom:
        return custom[point]
    kind = row.distribution or (
        "uniform"
        if given.keys() & {"low", "high"}
        else "normal"
        if "sd" in given
        else "known"
        if given or point not in history
        else "empirical"
    )
    family, needed = _FAMILIES[kind]
    for name in needed:
        if name not in given:
            return wrong(name, f"it is empty, but {kind} demand needs it")
    if kind == "uniform" and np.isclose(given.get("mean", -1), (row.low + row.high) / 2):
        del given["mean"]
    for name in sorted(given.keys() - set(needed)):
        if given[name] or name != "sd":
            return wrong(name, f"{kind} demand does not use it; leave it empty")
    if kind == "empirical":
        if point not in history:
            return wrong("distribution", f"the table samples has no rows for {row.market!r}")
        return Empirical(filled(history[point]))
    if not row.scenario and (point in history or point in custom):
        return wrong(needed[0], f"{row.market!r} also has samples or a distribution; keep one")
    if given.get("sd") == 0 or (kind == "uniform" and row.low == row.high):
        return Known(given[needed[0]])
    if kind == "normal" and row.sd > row.mean / 2:
        cause = "normal demand this wide is often negative, and then counts as none; consider gamma"
        faults.warn("demand", row.Index, "sd", cause)
    if kind == "normal" and row.sd > _NEVER_NEGATIVE * row.mean:
        family = CensoredNormal
    try:
        return family(*(given[name] for name in needed))
    except ValueError as error:
        return wrong(needed[0], str(error))


def _least_deliveries(rows: pd.DataFrame, demand: Demands, rate: Array, faults: Faults) -> Array:
    """For each row, the least delivery whose expected sales are `rate` times mean demand."""
    greatest = demand.quantile(1.0)
    is_unattainable = (rate == 1) & np.isinf(greatest)
    cause = "demand without an upper limit cannot be met in full; give {}"
    faults.flag(
        rows,
        is_unattainable & rows.min_fill_rate.isna(),
        "shortage_cost",
        cause.format("it a shortage cost or a min_fill_rate"),
    )
    faults.flag(
        rows,
        is_unattainable & rows.min_fill_rate.notna(),
        "min_fill_rate",
        cause.format("a rate below 1"),
    )
    # Expected sales rise with the quantity delivered, so a fill rate is equivalent to a least
    # quantity, which bisection finds.
    low, high = (
        np.zeros(len(rows)),
        np.where(np.isinf(greatest), demand.quantile(1 - 1e-12), greatest),
    )
    for _ in range(70 if ((rate > 0) & (rate < 1)).any() else 0):
        middle = (low + high) / 2
        enough = (middle - demand.expected_leftover(middle) >= rate * demand.mean) & (rate < 1)
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return np.where(rate > 0, high, 0)


def _check_prices(rows: pd.DataFrame, has_prices: bool, faults: Faults) -> None:
    if has_prices:
        cause = "it is empty, but other rows have prices; give all a price, or none"
        faults.flag(rows, rows.price.isna(), "price", cause)
    gains = rows.salvage > filled(rows.price) + filled(rows.shortage_cost)
    cause = "{salvage:g} is more than the price and the shortage cost together"
    faults.flag(rows, gains & (rows.price.notna() | (not has_prices)), "salvage", cause)


def _check_cover(
    frames: Frames, first: pd.DataFrame, absent: Array, named: list[str], faults: Faults
) -> None:
    """Flag a market that has demand in some scenarios only, as a row is probably missing.

    `first` has the first row of each demand point. `absent` marks the points without a row: first
    for the demand that names no scenario, then for each of the `named` scenarios.
    """
    every = frames["scenarios"].scenario.to_numpy(object)
    missing = absent[positions(every, named) + 1]
    for point in np.flatnonzero(missing.any(axis=0)):
        cause = (
            f"{first.market.iloc[point]!r} has no row for {every[missing[:, point].argmax()]!r}; "
            "add one, or a row without a scenario"
        )
        faults.add("demand", first.index[point], "scenario", cause)

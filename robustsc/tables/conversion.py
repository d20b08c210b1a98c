"""Units applied to numbers, and held against each other across the tables."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from robustsc._checks import Array
from robustsc.tables import words
from robustsc.tables.faults import Faults
from robustsc.tables.mapping import AS_TYPED
from robustsc.tables.schema import DISTANCE, Column
from robustsc.tables.units import Unit, read_unit

_FOR_A_TIME = ("holding_cost", "capacity_cost")
_SHORT_TIMES = ("day", "shift", "hour", "minute", "second")


@dataclass(frozen=True)
class Stated:
    """A unit that was found in a column, as `text`. `key` names the column in the mapping."""

    table: str
    column: Column
    key: str
    text: str

    @property
    def unit(self) -> Unit:
        return read_unit(self.text, self.column.is_money)

    @property
    def period(self) -> str:
        """What a quantity or a fixed cost is for. `Demand (month)` is for a month too."""
        return self.unit.period or self.unit.time * (self.column.measure != "resource")

    def __str__(self) -> str:
        return f"{self.text!r} in {self.table}, column {self.column.name}"

    def ask(self, cause: str, faults: Faults, units: Sequence[str] = ()) -> None:
        """It proposes `units`, those that a word which is in doubt may mean, and none."""
        doubt = self.unit.doubt
        likely = [name for name, like in words.LIKE_MULTIPLES.items() if re.fullmatch(like, doubt)]
        conditions = {unit: f"If its unit is {unit!r}" for unit in (*units, *likely)}
        conditions[AS_TYPED] = "If its numbers are right as they stand"
        answers = {f"{self.column.name} ({unit})": text for unit, text in conditions.items()}
        faults.ask(self.table, self.column.name, cause, self.key, answers)


def objection(stated: Stated, has_distance: bool) -> str:
    """Why a heading's unit cannot be applied. Empty if it can."""
    unit, column, measure = stated.unit, stated.column, stated.column.measure
    is_quantity = measure in ("quantity", "count", "periods")
    if unit.doubt == "m" and measure == "distance":
        return "is neither km nor miles; convert the numbers"
    if unit.doubt:
        return f"has the word {unit.doubt!r}, which may hide a multiple; map the unit in our words"
    if (unit.per_multiple != 1 and measure not in ("price", "rate", "content", "usage")) or (
        unit.factor != 1 and measure in ("share", "degrees", "mixed", "count", "periods")
    ):
        return "has a multiple that does not fit this column"
    if unit.is_percent and not column.is_share:
        return "is a share, where an amount belongs; give each amount"
    if unit.per_distance and measure != "rate" and not (has_distance and column.is_money):
        return f"is for each {unit.per_distance}, but no distance is given; add a column distance"
    if unit.distance and (column.is_money or is_quantity):
        return "is a distance, which this column is not"
    if unit.currencies and (is_quantity or measure == "content"):
        return "is money, where a quantity belongs; give quantities"
    if unit.per_amount and measure in ("money", "quantity"):
        return "is for each unit or load, but this column is for all together"
    if unit.period and (
        measure == "usage" or (measure == "price" and column.name not in _FOR_A_TIME)
    ):
        return f"is for each {unit.period}, but this is for each unit; convert the numbers"
    if unit.time in _SHORT_TIMES and (column.is_money or measure == "quantity"):
        return "is a time, which this column is not; hours belong in the table resources"
    return ""


def times(values: Array, factor: Array | float) -> Array:
    """As if the product had been typed: 1.1 thousand is 1100, and not 1100.0000000000002."""
    each, which = np.unique(values * factor, return_inverse=True)
    exact = np.array([float(f"{value:.15g}") for value in each])[which]
    return np.where(factor == 1, values, exact)


def require_agreement(found: list[Stated], faults: Faults) -> None:
    """Only multiples are converted, so currencies, weights and periods must be the same."""
    priced = [each for each in found if each.unit.currencies]
    for first, other in itertools.combinations(priced, 2):
        if first.unit.currencies.isdisjoint(other.unit.currencies):
            cause = f"{other.text!r} is in another currency than {first}; convert them to one"
            faults.add(other.table, None, other.column.name, cause)
            break

    def read(part: Callable[[Stated], str], *measures: str) -> list[tuple[Stated, str]]:
        return [(e, part(e)) for e in found if e.column.measure in measures and part(e)]

    counted = read(lambda each: each.unit.amount, "quantity")
    amounts = counted + read(lambda each: each.unit.per_amount, "price", "rate")
    contents = amounts + read(lambda each: each.unit.amount, "content")
    loads = [(each, name) for each, name in amounts if name in words.LOADS.values()]
    for group in (
        # `units` goes with any word but a load, since a product's weight may tie the two.
        [(each, name) for each, name in amounts if name != "units" or loads],
        [(each, name) for each, name in contents if name in words.MASSES.values()],
        [(each, name) for each, name in contents if name in words.VOLUMES.values()],
        read(lambda e: e.unit.time or e.unit.amount.replace("units", ""), "resource", "usage"),
        read(lambda each: each.period, "quantity", "money", "resource"),
        read(lambda each: each.period, "time"),
        read(lambda each: each.unit.per_distance, "price")
        + read(lambda each: each.unit.distance * (each.column is DISTANCE), "distance"),
    ):
        if misfit := next((each for each, name in group if name != group[0][1]), None):
            cause = f"{misfit.text!r} is in another unit than {group[0][0]}; convert one of them"
            misfit.ask(cause, faults)
    for each, name in loads[: not counted]:
        each.ask(f"the unit {each.text!r} fits only if demand is in {name}; convert it", faults)

"""Units applied to numbers, and held against each other across the tables."""

import re
from dataclasses import dataclass

import numpy as np

from robustsc._checks import Array
from robustsc.tables import words
from robustsc.tables.faults import Faults
from robustsc.tables.meanings import AS_TYPED, remedy
from robustsc.tables.schema import Column
from robustsc.tables.units import Unit, read_unit


@dataclass(frozen=True)
class Stated:
    """A unit that was found in a column, as `text`. `key` names the column in `columns`."""

    table: str
    column: Column
    key: str
    text: str

    @property
    def unit(self) -> Unit:
        return read_unit(self.text, self.column.is_money)

    def __str__(self) -> str:
        return f"{self.text!r} in {self.table}, column {self.column.name}"

    def remedy(self, unit: str) -> str:
        return remedy(self.key, f"{self.column.name} ({unit})")


def objection(stated: Stated, has_distance: bool) -> str:
    """Why a heading's unit cannot be applied, with the remedy. Empty if it can."""
    unit, column, text = stated.unit, stated.column, stated.text
    as_typed = f"If the numbers are in full, give {stated.remedy(AS_TYPED)}"
    doubt = unit.doubt
    if unit.per_multiple != 1 and column.measure not in ("price", "rate", "content", "usage"):
        doubt = doubt or f"per {unit.per_multiple:g}"
    if unit.factor != 1 and column.measure in ("share", "degrees", "mixed", "count", "periods"):
        doubt = doubt or f"{unit.factor:g}"
    if doubt == "m" and column.measure == "distance":
        return f"distances are in km or miles, not {text!r}; convert them. {as_typed}"
    if doubt:
        return (
            f"the unit {text!r} is not converted, as {doubt!r} may hide a multiple. Spell it out, "
            f"in the heading or as in {stated.remedy('thousands')}. {as_typed}"
        )
    if unit.is_percent and not column.is_share:
        return (
            f"the unit {text!r} is a share, where an amount belongs; give each amount. {as_typed}"
        )
    if unit.per_distance and column.measure != "rate" and not (has_distance and column.is_money):
        return (
            f"the unit {text!r} is for each {unit.per_distance}, but no distance is given; add a "
            f"column distance, or use the table rates. {as_typed}"
        )
    if unit.distance and (column.is_money or column.measure in ("quantity", "count", "periods")):
        return f"the unit {text!r} is a distance, which this column is not. {as_typed}"
    if unit.currencies and column.measure in ("quantity", "count", "content", "periods"):
        return f"the unit {text!r} is money, where a quantity belongs; give quantities. {as_typed}"
    if unit.per_amount and column.measure == "money" and unit.per_amount not in _LOADS:
        return f"the unit {text!r} is for each unit, but this is paid once. {as_typed}"
    return ""


def times(values: Array, factor: Array | float) -> Array:
    """As if the product had been typed: 1.1 thousand is 1100, and not 1100.0000000000002."""
    each, which = np.unique(values * factor, return_inverse=True)
    exact = np.array([float(f"{value:.15g}") for value in each])[which]
    return np.where(factor == 1, values, exact)


_LOADS = set(words.LOADS.values())


def require_agreement(found: list[Stated], faults: Faults) -> None:
    """Only multiples are converted, so currencies, weights and periods must be the same."""
    _require_one_currency([each for each in found if each.unit.currencies], faults)
    quantities = [each for each in found if each.column.measure == "quantity"]
    prices = [each for each in found if each.column.measure in ("price", "rate")]
    amounts = [(each.unit.amount, each) for each in quantities]
    amounts += [(each.unit.per_amount, each) for each in prices]
    _compare_amounts({name: each for name, each in reversed(amounts) if name}, quantities, faults)
    _compare_contents([e for e in found if e.column.measure == "content"], amounts, faults)
    _compare_resources(found, faults)
    for measure in ("quantity", "time"):
        periods = {e.unit.period: e for e in found if e.column.measure == measure and e.unit.period}
        if len(periods) > 1:
            first, second, *_ = periods.values()
            _refuse(first, second, "is for another period than", faults)
    paid = [each for each in found if each.column.measure == "money" and each.unit.period]
    for each in paid:
        if other := next(
            (q for q in quantities if q.unit.period not in ("", each.unit.period)), None
        ):
            _doubt(other, each, faults)
    _compare_distances(found, faults)


def _require_one_currency(named: list[Stated], faults: Faults) -> None:
    for k, each in enumerate(named):
        for other in named[:k]:
            if not each.unit.currencies & other.unit.currencies:
                cause = f"{each.text!r} is in another currency than {other}; convert them to one"
                faults.add(each.table, None, each.column.name, cause)
                return


def _compare_amounts(amounts: dict[str, Stated], quantities: list[Stated], faults: Faults) -> None:
    for kind in (words.MASSES, words.VOLUMES):
        if len(alike := [each for name, each in amounts.items() if name in kind.values()]) > 1:
            _refuse(alike[1], alike[0], "is in another unit than", faults)
            return
    counted = [each for each in quantities if each.unit.amount]
    for name, each in amounts.items():
        other = next((q for q in counted if q.unit.amount != name), None)
        if name in _LOADS and other and other.unit.amount not in _LOADS:
            _refuse(other, each, "is in another unit than", faults)
        elif name in _LOADS and not counted:
            cause = f"{each.text!r} is read as it stands, so demand must be in {name}"
            faults.warn(each.table, None, each.column.name, cause)
        elif other and "units" not in (name, other.unit.amount):
            _doubt(other, each, faults)
            return


def _compare_contents(
    contents: list[Stated], amounts: list[tuple[str, Stated]], faults: Faults
) -> None:
    """A weight or a recipe in kilograms does not go with capacities or prices in tonnes."""
    for each in contents:
        for kind in (words.MASSES.values(), words.VOLUMES.values()):
            own = "grams" if each.text.split("/")[0].strip() == "g" else each.unit.amount
            others = [other for name, other in amounts if name in kind and name != own]
            if own in kind and others:
                _refuse(others[0], each, "is in another unit than", faults)


def _compare_resources(found: list[Stated], faults: Faults) -> None:
    """Hours available do not go with minutes for each unit."""

    def counted(each: Stated) -> str:
        for word in words.words_of(re.split(r"/|\bper\b", each.text)[0]):
            name = "minute" if word == "min" else (words.PERIODS | words.AMOUNTS).get(word)
            if name and name not in ("units", "year", "quarter", "month", "week"):
                return name
            if word in ("s", "sec", "secs", "seconds"):
                return "second"
        return ""

    for had in (each for each in found if each.column.measure == "resource"):
        for used in (each for each in found if each.column.measure == "usage"):
            if counted(had) and counted(used) not in ("", counted(had)):
                _refuse(had, used, "is in another unit than", faults)


def _compare_distances(found: list[Stated], faults: Faults) -> None:
    for cost in (
        each for each in found if each.unit.per_distance and each.column.measure != "rate"
    ):
        for length in (each for each in found if each.table == cost.table and each.unit.distance):
            if length.unit.distance != cost.unit.per_distance:
                _refuse(length, cost, "is in another unit than", faults)


def _refuse(first: Stated, second: Stated, relation: str, faults: Faults) -> None:
    cause = f"{second.text!r} {relation} {first}; convert one of them. If they do agree, give "
    faults.add(second.table, None, second.column.name, cause + second.remedy(AS_TYPED))


def _doubt(first: Stated, second: Stated, faults: Faults) -> None:
    cause = f"{second.text!r} is not converted, and is taken to agree with {first}"
    faults.warn(second.table, None, second.column.name, cause)

"""A design's periods, its likeliest and worst scenarios, and its totals in each period."""

import numpy as np
import pandas as pd

from robustsc._arrays import positions
from robustsc._checks import Array
from robustsc.network import Design
from robustsc.network.data.tables import structure_of
from robustsc.results import require_plan
from robustsc.tables.faults import suggestion


def periods_of(design: Design) -> Array:
    periods = structure_of(design.model).periods
    if not periods.are_named:
        raise ValueError("this network has no periods")
    return periods.name


def likeliest_scenario(design: Design) -> str:
    """The name of the likeliest scenario.

    A design made for its worst case has no probabilities for its scenarios, so for it this is the
    scenario with the best value.
    """
    require_plan(design)
    value = design.scenarios.value
    if design.worst_case:
        return value.idxmax() if design.sense == "profit" else value.idxmin()
    return design.scenarios.probability.idxmax()


def worst_scenario(design: Design) -> str:
    require_plan(design)
    value = design.scenarios.value
    return value.idxmin() if design.sense == "profit" else value.idxmax()


def in_force(design: Design, hits: pd.DataFrame) -> Array:
    """Whether each of `hits`, some rows of `design.disruptions`, is in force in each period."""
    names = periods_of(design)
    elapsed = np.arange(len(names)) - positions(hits.start, names)[:, None]
    return (elapsed >= 0) & (elapsed < hits.duration.to_numpy()[:, None])


def by_period(design: Design, scenario: str) -> pd.DataFrame:
    """By period: demand, sales and closing stock over all products, and whether it is disrupted."""
    require_plan(design)
    names, scenarios = pd.Index(periods_of(design), name="period"), design.scenarios.index
    if scenario not in scenarios:
        raise ValueError(f"{scenario!r} is not a scenario{suggestion(scenario, scenarios)}")

    def total(table: pd.DataFrame, column: str) -> pd.Series:
        if not len(table):
            return pd.Series(0.0, names)
        rows = table[table.scenario == scenario]
        return rows.groupby("period")[column].sum().reindex(names, fill_value=0.0)

    disruptions = design.disruptions
    columns = {
        "demand": total(design.markets, "demand"),
        "sales": total(design.markets, "expected_sales"),
        "stock": total(design.inventory, "quantity"),
        "disrupted": in_force(design, disruptions[disruptions.scenario == scenario]).any(axis=0),
    }
    return pd.DataFrame(columns, names)

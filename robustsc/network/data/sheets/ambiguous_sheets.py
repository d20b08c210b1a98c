"""Checks for sheets that fit one of the network's tables but often mean something else."""

import pandas as pd

from robustsc.network.data.schema import DEMAND
from robustsc.tables.cells import Context, Parts
from robustsc.tables.faults import Faults
from robustsc.tables.files.grid import is_blank, texts
from robustsc.tables.joins import is_lookup
from robustsc.tables.units import read_unit


def require_rows(parts: Parts, faults: Faults) -> None:
    """Refuse an empty sheet of sites, or an empty one among several sheets of a table.

    Such a sheet may be a failed export, and nothing else would show that its numbers are missing.
    """
    for table, sheets in parts.items():
        for part in sheets if table == "sites" or len(sheets) > 1 else ():
            if not len(part.frame):
                faults.add(table, None, None, f"{part.cells.source!r} has no rows")
                faults.raise_any()


def flag_order_lines(parts: Parts, faults: Faults) -> None:
    """Ask about a sheet of `samples` that repeats a period, and so may list order lines.

    Each row of `samples` is a complete observation, so a market and product cannot have two in one
    period.
    """
    sheets = [part for part in parts["samples"] if not part.cells.is_summed]
    if not sheets:
        return
    rows = pd.concat([part.frame for part in sheets], keys=range(len(sheets)))
    repeated = rows[rows.duplicated(["market", "product", "period"]) & (rows.period != "")]
    for (sheet, row), first in repeated.groupby(level=0).head(1).iterrows():
        cause = f"{first.market!r} has the period {first.period!r} twice, as in row {row}. If each "
        cause += "row is an observation, leave the periods out"
        answers = {"quantity (sum)": "To add the rows of a period, as order lines"}
        faults.ask("samples", "period", cause, sheets[sheet].cells.key("quantity"), answers)


def flag_sums_over_periods(parts: Parts, faults: Faults) -> None:
    """Flag a sheet that adds up numbers and gives only some rows a period or scenario.

    An empty cell in such a row is ambiguous: it normally inherits from the row without a period or
    scenario, but in a sum it counts as 0.
    """
    for table, part in ((name, part) for name in parts for part in parts[name]):
        cells = part.cells
        added = [label for label in cells.frame if "+" in label]
        added += {label.partition("+")[0] for label in added}
        for key in ("period", "scenario") if added or cells.is_summed else ():
            has_key = texts(cells.frame.get(key, pd.Series())) != ""
            # Rows without the key are sought in the parsed frame, from which rows of totals are
            # already removed. In the raw cells a total, which has no period, would count as one.
            is_mixed = has_key.any() and (part.frame[key] == "").any()
            if is_mixed and (
                cells.is_summed or cells.frame[added][has_key].map(is_blank).any(axis=None)
            ):
                cause = "only some rows have one, so it is open what is added; give each row "
                cause += f"its {key} and all its numbers"
                faults.add(table, None, key, cause)


def flag_terms_of_samples(parts: Parts, faults: Faults) -> None:
    """Flag markets with `samples` that would silently lose their prices or other columns of demand.

    A lookup sheet of demand, such as a price for each product, only adds columns to the rows of the
    main sheets. A market that has samples but no row in a main sheet would get nothing from it.
    """
    sheets = [part.cells for part in parts["demand"] if len(part.frame)]
    main = [part for part in parts["demand"] if not is_lookup(DEMAND, part.cells, sheets)]
    for part in parts["samples"] if len(main) < len(parts["demand"]) else ():
        listed = [name for each in main for name in each.frame.market]
        is_lost = ~part.frame.market.isin(listed) & ~part.frame.market.duplicated()
        cause = "{market!r} needs a row in the main sheet of demand, to take terms from the others"
        faults.flag(part.frame, is_lost, "market", cause)


def flag_rates_of_lanes(parts: Parts, context: Context) -> None:
    """Ask whether a sheet of `rates` really holds the unit costs of lanes.

    That is likely if it lists pairs of sites and mentions no distance.
    """
    names = list(context.names["sites"])
    for part in (each for each in parts["rates"] if len(each.frame)):
        rows, cells = part.frame, part.cells
        # A sheet with exactly the schema's headings is not queried, so that the files which this
        # package writes can be read back.
        has_standard_headings = all(cells.heading(name).typed == name for name in cells.frame)
        has_distance = any("distance" in name for name in cells.frame)
        has_distance |= bool(read_unit(str(cells.units.get("rate")), is_money=True).per_distance)
        is_by_pair = rows.origin.isin(names).all() and rows.destination.isin(names).all()
        if is_by_pair and not (
            has_standard_headings or has_distance or cells.heading("rate").is_mapped
        ):
            cause = "its rates may be for a unit, or for a unit and a km"
            answers = {"routes": "If they are for a unit"}
            context.faults.ask("rates", None, cause, cells.source, answers)
            answers = {"unit_cost": "If it is for a unit", "rate": "If it is for each km too"}
            context.faults.ask("rates", "rate", cause, cells.key("rate"), answers)
            context.faults.raise_any()

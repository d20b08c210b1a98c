"""The network's own steps in reading sheets, between parsing cells and joining tables."""

from robustsc.network.data.schema import SCHEMA
from robustsc.network.data.sheets import ambiguous_sheets
from robustsc.network.data.sheets.places import Places
from robustsc.network.data.sheets.roles import add_implied_sites, separate_markets
from robustsc.tables.cells import Context, Part, Parts
from robustsc.tables.headings import rename_aliases


def arrange(parts: Parts, context: Context) -> None:
    """Check the parsed sheets in `parts`, and resolve their sites and roles in place."""
    ambiguous_sheets.require_rows(parts, context.faults)
    parts["demand"] = [_with_demand(part) for part in parts["demand"]]
    rename_aliases(SCHEMA, parts, "product")
    ambiguous_sheets.flag_rates_of_lanes(parts, context)
    add_implied_sites(parts, context)
    separate_markets(Places.of(parts, context))
    ambiguous_sheets.flag_sums_over_periods(parts, context.faults)
    ambiguous_sheets.flag_order_lines(parts, context.faults)
    ambiguous_sheets.flag_terms_of_samples(parts, context.faults)


def _with_demand(part: Part) -> Part:
    """`part` without the rows that state no demand, if its sheet also serves another table.

    A sheet of sites gives demand only in the rows that have a number for it. A sheet of markets
    with columns of demand keeps all its rows, since every market must have some.
    """
    use, numbers = part.cells.use, part.frame.select_dtypes(float)
    has_columns = any(name in part.cells.frame for name in numbers)
    if len(use.tables) < 2 or (use.role == "market" and has_columns):
        return part
    return Part(part.frame[numbers.notna().any(axis=1)], part.cells)

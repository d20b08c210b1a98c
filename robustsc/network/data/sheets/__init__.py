"""What a network makes of its sheets' typed rows, before they are joined into its tables."""

from robustsc.network.data.schema import SCHEMA
from robustsc.network.data.sheets import lookalikes
from robustsc.network.data.sheets.places import Places
from robustsc.network.data.sheets.roles import add_implied_sites, separate_markets
from robustsc.tables.cells import Context, Part, Parts
from robustsc.tables.headings import rename_aliases


def arrange(parts: Parts, context: Context) -> None:
    lookalikes.require_rows(parts, context.faults)
    parts["demand"] = [_with_demand(part) for part in parts["demand"]]
    rename_aliases(SCHEMA, parts, "product")
    lookalikes.flag_rates_of_lanes(parts, context)
    add_implied_sites(parts, context)
    separate_markets(Places.of(parts, context))
    lookalikes.flag_sums_over_periods(parts, context.faults)
    lookalikes.flag_order_lines(parts, context.faults)
    lookalikes.flag_terms_of_samples(parts, context.faults)


def _with_demand(part: Part) -> Part:
    """A sheet of sites gives demand in the rows that have some. In one of markets, all must."""
    use, numbers = part.cells.use, part.frame.select_dtypes(float)
    has_columns = any(name in part.cells.frame for name in numbers)
    if len(use.tables) < 2 or (use.role == "market" and has_columns):
        return part
    return Part(part.frame[numbers.notna().any(axis=1)], part.cells)

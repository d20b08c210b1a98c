"""What a network makes of its sheets' typed rows, before they are joined into its tables."""

from robustsc.network.data.schema import SCHEMA
from robustsc.network.data.sheets import doubts
from robustsc.network.data.sheets.places import Places
from robustsc.network.data.sheets.roles import add_implied_sites
from robustsc.network.data.sheets.towns import separate_markets
from robustsc.tables.aliases import rename_aliases
from robustsc.tables.cells import Context, Part, Parts


def arrange(parts: Parts, context: Context) -> None:
    doubts.require_rows(parts, context.faults)
    parts["demand"] = [_with_demand(part) for part in parts["demand"]]
    rename_aliases(SCHEMA, parts, "product")
    doubts.flag_rates_of_lanes(parts, context)
    add_implied_sites(parts, context)
    separate_markets(Places.of(parts, context))
    doubts.flag_sums_over_periods(parts, context.faults)
    doubts.flag_order_lines(parts, context.faults)
    doubts.flag_terms_of_samples(parts, context.faults)


def _with_demand(part: Part) -> Part:
    """A sheet of sites gives demand in the rows that have some. In one of markets, all must."""
    use, numbers = part.cells.use, part.frame.select_dtypes(float)
    has_columns = any(name in part.cells.frame for name in numbers)
    if len(use.tables) < 2 or (use.role == "market" and has_columns):
        return part
    return Part(part.frame[numbers.notna().any(axis=1)], part.cells)

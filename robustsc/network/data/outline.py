"""A network's periods, products and contracts, in a line each."""

from robustsc._describe import listed
from robustsc.network.data.tables import NetworkTables, structure_of


def outline(network: NetworkTables) -> list[str]:
    """No line for what the network does not have."""
    structure, sites, lines = structure_of(network), network.sites, []
    periods, products = structure.periods, structure.goods.name
    if periods.are_named:
        length = f", by {periods.length}" if periods.length else ""
        lines.append(
            f"Periods: {len(periods):,}, from {periods.name[0]} to {periods.name[-1]}{length}"
        )
    if any(products):
        made = int((structure.goods.recipes.sum(axis=1) > 0).sum())
        recipes = f"; {made:,} with a recipe" if made else ""
        lines.append(f"Products: {len(products):,} ({listed(products, 6)}){recipes}")
    counts = {
        "lanes to sign": (structure.contracts.table.scope == "lane").sum(),
        "sites with max_sources": sites.max_sources.notna().sum(),
        "sites with max_lanes": sites.max_lanes.notna().sum(),
        "sites that may be fortified": sites.fortify_cost.notna().sum(),
    }
    if found := [f"{what}: {count:,}" for what, count in counts.items() if count]:
        lines.append(f"Contracts: {'; '.join(found)}")
    return lines

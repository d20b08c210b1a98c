"""Why statements of Mohammaddust et al. about their designs fail on our case."""

from functools import cache
from itertools import pairwise

import pandas as pd

import robustsc as rs
from experiments.ledger import Finding, claim
from experiments.papers.mohammaddust.model import all_paths

WITHHELD = Finding(
    "untestable",
    "Most of the designs turn on demand and on the weights",
    "With λ₁ = λ₂ = 1, (24) is at most 2, against a profit above 20,000, so it only breaks ties. "
    "Under five other sets of inputs, demand is known. **A** prices a unit of lead time at 1 and "
    "of shortfall at 0.001, times the problem's weight. **B** has 0.4 and 0.001, and leaves "
    "supplier 2's capacity at 0.01 after problem 2, as the text can be read. **C** has 1 and 3, "
    "and a large market 1. **D** and **E** price only shortfall, at 10 and 0.6. The lead times "
    "come out closely, but we chose these inputs to that end, and no one set gives all the claims.",
    inputs=["demand", "λ₁ and λ₂", "whose capacity Table 5 prices"],
)
TIES = Finding(
    "untestable",
    "Some statements describe one optimum among several",
    "Both suppliers reach market 3 at a cost of 7.9, and stock earns the same in markets 2, 3 and "
    "4. We impose each statement and then deny it, and neither changes the objective.",
    inputs=["which optimum the solver returned"],
)


def _costs() -> pd.DataFrame:
    """The least cost of Table 3 to each market: from a supplier, or from a stock."""
    paths = all_paths(rs.cases.gear_pin())
    start = paths.stock.where(paths.stock != "", paths.source)
    return paths.unit_cost.groupby([paths.destination, start]).min().unstack()


@cache
def market_1_through_dc_2() -> Finding:
    paths = all_paths(rs.cases.gear_pin()).query("destination == 'Market 1'")
    return Finding(
        "refuted",
        "Market 1 cannot be supplied through DC 2",
        "One sentence says what these figures show: supply “only to Markets 1, 2 and 3 through its "
        "second DC”. Every path of Table 3 reaches market 1 from DC 1. It may be a slip, as the "
        "paper numbers one customer both 1 and 4, and our design supplies markets 2, 3 and 4.",
        evidence=[
            claim(
                "every path to market 1 leaves DC 1 last", all(s[-2] == "DC 1" for s in paths.stops)
            )
        ],
    )


@cache
def stock_at_dc_1() -> Finding:
    costs = _costs()
    extra = (costs["Supplier 2 at DC 1"] - costs["Supplier 2 at DC 2"]).drop("Market 1")
    # A unit for market 1 sells for 10, and saves a lost sale of 2, when supplier 2 is late.
    from_stock = 0.2625 * (12 - costs["Supplier 2 at DC 1"]["Market 1"]) - 0.7375 * 0.5
    from_back_up = 0.25 * (12 - costs["Supplier 1"]["Market 1"]) - 0.2
    return Finding(
        "refuted",
        "The stock is at the wrong centre",
        "Problems 5 and 6 keep supplier 2's stock at DC 1 for markets 2 to 4. By Table 3 it "
        f"reaches them through DC 2, for {extra.min():.1f} to {extra.max():.1f} a unit more than "
        "if it stood there, and more slowly. Problem 3 names no market, but stock for market 1 "
        f"earns at most {from_stock:.2f} a unit, where its back-up supplier earns "
        f"{from_back_up:.2f}. This holds for any demand up to the paper's 7,120, if stock at DC 2 "
        "can be drawn, as its paths in Table 3 say.",
        evidence=[
            claim("stock at DC 2 is cheaper for each of markets 2 to 4", (extra > 0).all()),
            claim("the back-up earns more than stock in market 1", from_back_up > from_stock),
        ],
    )


@cache
def stock_left_unused() -> Finding:
    costs = _costs()
    # A unit that is drawn is not held, which saves the stated 0.5 and the interest on its value.
    drawn = costs[["Supplier 2 at DC 1", "Supplier 2 at DC 2"]].min(axis=1) - 0.5
    return Finding(
        "refuted",
        "No optimum leaves supplier 2's stock unused while it is late",
        "Problems 3 to 5 use all that stock when both suppliers are late, and only part when "
        "supplier 2 alone is. But the same stock can go to the same markets then. By Table 3, a "
        "unit from the better centre, less the holding cost of 0.5, costs no more than one from "
        "supplier 1 in any market, and it saves interest too.",
        evidence=[
            claim(
                "stock, net of holding, is never dearer than supplier 1",
                (drawn - costs["Supplier 1"]).max() < 1e-9,
            )
        ],
    )


@cache
def lead_time_too_long() -> Finding:
    case, columns = rs.cases.gear_pin(), ["fixed_time", "unit_time", "time_tolerance"]
    times = pd.concat(
        [case.sites.set_index("site"), case.links.set_index(["origin", "destination"])]
    )
    at_peak = dict(zip(times.index, times[columns].fillna(0) @ [1, 7120, 7120], strict=True))
    # A normal path waits at its supplier and its centre, and one from stock at its first centre.
    longest = max(
        sum(at_peak[part] for part in [*stops[: 1 if stock else 2], *pairwise(stops)])
        for stops, stock in all_paths(case)[["stops", "stock"]].to_numpy()
    )
    return Finding(
        "refuted",
        "No path takes the lead time of problem 1",
        "Nothing is sold there when both suppliers are late, so its largest shortfall of 7,120 is "
        "the largest demand. With every time of Table 4 at its worst, the slowest path carries "
        f"that in {longest:,.2f}. The paper reports 2,506.84. That is 0.6 + 0.352 × 7,120, but no "
        "path takes 0.352 a unit.",
        evidence=[claim("the slowest path is quicker", longest < 2506.84, f"{longest:,.2f}")],
    )

"""One network, split over sheets in many ways, has the one optimum that a plain model gives."""

import csv
import functools
import itertools
import random

import numpy as np
import openpyxl
import pytest
from scipy.optimize import linprog

import robustsc as rs
from tests.marks import long

SITES = {
    "sources": {"capacity": [70, 90], "unit_cost": [2, 3]},
    "hubs": {"capacity": [80, 60, 75], "unit_cost": [1, 2, 1], "fixed_cost": [90, 40, 70]},
    "markets": {},
}
DEMAND = {"pegs": [20, 15, 30], "hooks": [10, 25, 12]}
PRICES = {"pegs": 30, "hooks": 14}
LEGS = {
    ("sources", "hubs"): [[1, 4, 6], [5, 2, 1]],
    ("hubs", "markets"): [[2, 7, None], [6, 1, 4], [9, 5, 3]],
}
COUNT = {"sources": 2, "hubs": 3, "markets": 3}


class Planner:
    """Draws sheets, each a list of rows, and the lines of the mapping that they need."""

    def __init__(self, seed):
        self.rng, self.sheets, self.lines = random.Random(seed), {}, []
        self.is_numbered = self.chance(0.5)
        self.sites()
        self.demand()
        self.lanes()

    def chance(self, share):
        return self.rng.random() < share

    def names(self, role):
        return [
            k + 1 if self.is_numbered else f"{role[:-1]} {'ABC'[k]}" for k in range(COUNT[role])
        ]

    def groups(self, items, most):
        items = self.rng.sample(list(items), len(items))
        count = self.rng.randint(1, max(min(most, len(items)), 1))
        return [items[k::count] for k in range(count)]

    def sheet(self, meaning, rows):
        self.sheets[name := f"Tab {len(self.sheets)}"] = rows
        self.lines.append(f"{name} = {meaning}")
        return name

    def listing(self, meaning, columns, stacks=2):
        """`columns` are pairs of what the mapping says and the cells. Rows may go to two sheets."""
        columns = self.rng.sample(columns, len(columns))
        ours = [said for said, _ in columns]
        is_own = [ours.count(said) == 1 and " " not in said and self.chance(0.5) for said in ours]
        headings = [said if is_own[k] else f"Field {'ABCDEF'[k]}" for k, said in enumerate(ours)]
        for rows in self.groups(list(zip(*(cells for _, cells in columns), strict=True)), stacks):
            name = self.sheet(meaning, [headings, *rows])
            pairs = zip(headings, ours, strict=True)
            self.lines += [
                f"{name}.{heading} = {said}" for heading, said in pairs if heading != said
            ]

    def sites(self):
        for role, numbers in SITES.items():
            for group in self.groups(numbers, 3) if numbers or self.chance(0.5) else ():
                self.listing(role, [("site", self.names(role)), *((k, numbers[k]) for k in group)])
        self.has_markets = any(line.endswith("= markets") for line in self.lines)

    def demand(self):
        meaning = "demand" if self.has_markets or self.chance(0.5) else "markets"
        markets, has_prices = self.names("markets"), False
        if self.chance(0.3):
            rows = zip(markets, *DEMAND.values(), strict=True)
            self.lines.append(f"{self.sheet(meaning, [['Customer', *DEMAND], *rows])}.* = product")
        else:
            is_summed, has_prices = self.chance(0.5), self.chance(0.5)
            rows = [
                (market, product, part, PRICES[product])
                for product, means in DEMAND.items()
                for market, mean in zip(markets, means, strict=True)
                for part in ([4, mean - 4] if is_summed and self.chance(0.7) else [mean])
            ]
            ours = ["market", "product", "mean" + " (sum)" * is_summed, "price"][: 3 + has_prices]
            self.listing(meaning, list(zip(ours, zip(*rows, strict=True), strict=False)))
        if not has_prices:
            self.listing("demand", [("product", [*PRICES]), ("price", [*PRICES.values()])])

    def lanes(self):
        for (start, end), costs in LEGS.items():
            has_ends = self.is_numbered or self.chance(0.5)
            meaning = "routes" + f" ({start} to {end})" * has_ends
            starts, ends = self.names(start), self.names(end)
            if self.chance(0.4):
                is_turned = self.chance(0.5)
                side, top = (ends, starts) if is_turned else (starts, ends)
                cells = zip(*costs, strict=True) if is_turned else costs
                rows = [[name, *row] for name, row in zip(side, cells, strict=True)]
                corner = "To" if is_turned else "From"
                corner *= has_ends or self.chance(0.5)
                for some in self.groups(rows, 2):
                    self.sheet(meaning, [[corner, *top], *some])
                continue
            pairs = zip(itertools.product(starts, ends), itertools.chain(*costs), strict=True)
            origins, destinations, totals = zip(*((*p, c) for p, c in pairs if c), strict=True)
            parts = (
                [[c - 0.5 for c in totals], [0.5] * len(totals)] if self.chance(0.5) else [totals]
            )
            keys = [("origin", origins), ("destination", destinations)]
            if len(parts) > 1 and self.chance(0.5):
                for part in parts:
                    self.listing(meaning, [*keys, ("unit_cost (sum)", part)])
            else:
                self.listing(meaning, [*keys, *(("unit_cost", part) for part in parts)])

    def read(self, folder):
        (mapping := folder / "mapping.txt").write_text("\n".join(self.lines))
        names = self.rng.sample(list(self.sheets), len(self.sheets))
        if self.chance(0.3):
            book = openpyxl.Workbook()
            for sheet in map(book.create_sheet, names):
                for row in self.sheets[sheet.title]:
                    sheet.append(list(row))
            book.save(folder / "plan.xlsx")
            return rs.Network.read(folder / "plan.xlsx", columns=mapping)
        for name in names:
            with (folder / f"{name}.csv").open("w", newline="") as file:
                csv.writer(file).writerows(self.sheets[name])
        return rs.Network.read(folder, columns=mapping)


@functools.cache
def plain_optimum():
    """A linear program over paths for each set of open hubs."""
    (inbound, outbound), sources, hubs = LEGS.values(), SITES["sources"], SITES["hubs"]
    ways = itertools.product(range(2), range(3), range(3), DEMAND)
    paths = [(s, h, m, p) for s, h, m, p in ways if outbound[h][m]]
    loss = [
        sources["unit_cost"][s] + inbound[s][h] + hubs["unit_cost"][h] + outbound[h][m] - PRICES[p]
        for s, h, m, p in paths
    ]
    rows = [[path[k] == site for path in paths] for k in (0, 1) for site in range(2 + k)]
    rows += [[path[2:] == (m, p) for path in paths] for p in DEMAND for m in range(3)]
    return max(
        -linprog(
            loss,
            rows,
            [*sources["capacity"], *is_open * hubs["capacity"], *itertools.chain(*DEMAND.values())],
        ).fun
        - is_open @ hubs["fixed_cost"]
        for is_open in map(np.array, itertools.product((0, 1), repeat=3))
    )


@pytest.mark.parametrize("seed", [*range(12), *map(long, range(12, 400))])
def test_any_split_gives_the_one_optimum(tmp_path, seed):
    design = Planner(seed).read(tmp_path).optimize(gap=1e-7, method="extensive")
    assert design.certificate.objective == pytest.approx(plain_optimum())

"""One network, in mixed layouts and units: the same optimum or a fault, and never another."""

import csv
import functools
import random
import tempfile
from pathlib import Path

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import robustsc as rs

SITES = {
    "Alder": ("source", 52_000, 9_000),
    "Birch": ("source", 31_000, 6_500),
    "Holt": ("hub", 12_000, 8_000),
    "Ivel": ("hub", 4_000, 7_000),
    "Cove": ("market", None, None),
    "Dale": ("market", None, None),
}
LANES = {
    **{("Alder", "Holt"): 2, ("Alder", "Ivel"): 9, ("Birch", "Holt"): 6, ("Birch", "Ivel"): 3},
    **{("Holt", "Ivel"): 1, ("Ivel", "Holt"): 8, ("Holt", "Cove"): 4, ("Holt", "Dale"): 12},
    **{("Ivel", "Cove"): 7, ("Ivel", "Dale"): 5},
}
DEMAND = {"Cove": (3_000, 4_000, 6_500), "Dale": (2_500, 5_000, 5_500)}
SCENARIOS = ("slump", "steady", "boom")
MONEY = {"": 1, "$": 1, "$000": 1e3, "k$": 1e3, "lakh": 1e5, "USD millions": 1e6, "cents": 0.01}
AMOUNTS = {"": 1, "tonnes": 1, "annual": 1, "000s": 1e3, "kt": 1e3, "万吨": 1e4, "crore": 1e7}
# Each habit that cannot be read, and words of its fault.
TRAPS = {"M": "may hide a multiple", "Throughput": "it is not known", "%": "is a share"}


class Writer:
    """Draws a planner's habits. A cell is a value, or a value and its format."""

    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.is_workbook, self.has_ids = self.chance(0.4), self.chance(0.3)
        self.trap = self.rng.choice(list(TRAPS)) if self.chance(0.15) else None

    def chance(self, share):
        return self.rng.random() < share

    def name(self, site, by_id):
        return f"S-{list(SITES).index(site)}" if by_id else site

    def column(self, heading, values, units, forced=None):
        """A heading, the cell under it in a row of units, and the other cells."""
        unit, factor = forced or self.rng.choice(list(units.items()))
        cells = [None if value is None else float(f"{value / factor:.12g}") for value in values]
        place = self.rng.choice(["brackets", "brackets", "words", "row", "format"])
        if place == "format" and self.is_workbook and heading not in SCENARIOS and not forced:
            return heading, None, [v if v is None else (v, '#,##0.0,"k"') for v in values]
        if unit and place == "row":
            return heading, unit, cells
        if unit and place == "words" and not forced:
            return f"{heading} in {unit}", None, cells
        return f"{heading} ({unit})" if unit else heading, None, cells

    def table(self, labels, numbers, can_total=True):
        columns = [(heading, None, cells) for heading, cells in labels.items()] + numbers
        if self.chance(0.3):
            extra = self.rng.choice(["Notes", "Postcode", "ZIP code"])
            columns.append((extra, None, [self.rng.randint(9, 999) for _ in columns[0][2]]))
        if can_total and self.chance(0.4):
            for k, (heading, unit, cells) in enumerate(columns):
                values = [c[0] if isinstance(c, tuple) else c for c in cells if c is not None]
                total = "Total" if k == 0 else None if k < len(labels) else sum(values)
                columns[k] = heading, unit, [*cells, total]
        self.rng.shuffle(columns)
        headings, units, cells = zip(*columns, strict=True)
        return [headings, *[units] * any(units), *zip(*cells, strict=True)]

    def sites(self):
        roles, costs, capacities = zip(*SITES.values(), strict=True)
        labels = {self.rng.choice(["Site", "Name", "Facility"]): list(SITES), "Type": roles}
        if self.has_ids:
            labels[self.rng.choice(["ID", "Site code"])] = [self.name(s, True) for s in SITES]
        capacity = "Throughput" if self.trap == "Throughput" else "Capacity"
        numbers = [
            self.column("Fixed cost", costs, MONEY, ("M", 1e6) if self.trap == "M" else None),
            self.column(capacity, capacities, AMOUNTS, ("%", 155) if self.trap == "%" else None),
        ]
        return self.table(labels, numbers)

    def routes(self):
        by_id = self.has_ids and self.chance(0.5)
        starts, ends = ([self.name(lane[k], by_id) for lane in LANES] for k in (0, 1))
        if self.chance(0.5):
            first, second = self.rng.choice(
                [("From", "To"), ("Plant", "Customer"), ("DC", "Store")]
            )
            costs, numbers = list(LANES.values()), []
            if self.chance(0.3):
                lengths = [self.rng.choice([50, 200, 400]) for _ in LANES]
                rates = [cost / length for cost, length in zip(costs, lengths, strict=True)]
                numbers = [("Distance (km)", None, lengths), ("Cost ($ per km)", None, rates)]
            numbers = numbers or [self.column("Cost", costs, MONEY)]
            return self.table({first: starts, second: ends}, numbers, can_total=False)
        unit, factor = self.rng.choice(list(MONEY.items()))
        is_turned = self.chance(0.5)
        sides, tops = (ends, starts) if is_turned else (starts, ends)
        cost = {(a, b): c / factor for a, b, c in zip(sides, tops, LANES.values(), strict=True)}
        corner = self.rng.choice(["", "Freight", "To" if is_turned else "From"])
        corner += f" ({unit})" * bool(unit)
        tops = list(dict.fromkeys(tops))
        rows = [[side, *(cost.get((side, top)) for top in tops)] for side in dict.fromkeys(sides)]
        return [[corner, *tops], *rows]

    def demand(self):
        by_id = self.has_ids and self.chance(0.5)
        markets = [self.name(market, by_id) for market in DEMAND]
        heading = self.rng.choice(["Market", "Customer", "Store"])
        if self.chance(0.5):
            labels = {heading: [m for m in markets for _ in SCENARIOS], "Scenario": SCENARIOS * 2}
            return self.table(labels, [self.column("Demand", sum(DEMAND.values(), ()), AMOUNTS)])
        by_scenario = zip(SCENARIOS, zip(*DEMAND.values(), strict=True), strict=True)
        return self.table({heading: markets}, [self.column(*each, AMOUNTS) for each in by_scenario])

    def scenarios(self):
        chance = self.rng.choice([None, 1 / 3, 0.33, "33.3%", 0.3333])
        return [["Scenario", "Probability"], *([name, chance] for name in SCENARIOS)]

    def write(self, folder):
        tables = {
            name: getattr(self, name)() for name in ("sites", "routes", "demand", "scenarios")
        }
        book = openpyxl.Workbook()
        for name, rows in tables.items():
            rows = [["Network study 2025"], []] * self.chance(0.3) + rows
            if not self.is_workbook:
                with (folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
                    csv.writer(file).writerows(rows)
                continue
            sheet = book.create_sheet(name.title())
            for r, row in enumerate(rows, start=1):
                for c, cell in enumerate(row, start=1):
                    value, code = cell if isinstance(cell, tuple) else (cell, "General")
                    sheet.cell(r, c, value).number_format = code
        if not self.is_workbook:
            return folder
        book.save(folder / "plan.xlsx")
        return folder / "plan.xlsx"


@functools.cache
def plain_optimum():
    return optimum(
        rs.Network(
            [
                dict(zip(("site", "role", "fixed_cost", "capacity"), (k, *v), strict=True))
                for k, v in SITES.items()
            ],
            [{"origin": a, "destination": b, "unit_cost": c} for (a, b), c in LANES.items()],
            [
                {"market": market, "scenario": scenario, "mean": mean}
                for market, means in DEMAND.items()
                for scenario, mean in zip(SCENARIOS, means, strict=True)
            ],
            scenarios={"scenario": SCENARIOS, "probability": 1 / 3},
        )
    )


def optimum(network):
    return network.optimize(gap=1e-7, method="extensive").certificate.objective


@pytest.mark.filterwarnings("ignore::robustsc.tables.InputWarning")
@given(seed=st.integers(0, 10**6))
@settings(max_examples=5 * settings.default.max_examples)
def test_any_layout_gives_the_same_optimum_or_names_the_cause(seed):
    writer = Writer(seed)
    with tempfile.TemporaryDirectory() as folder:
        path = writer.write(Path(folder))
        if writer.trap:
            with pytest.raises(rs.InputError, match=TRAPS[writer.trap]):
                rs.Network.read(path)
        else:
            assert optimum(rs.Network.read(path)) == pytest.approx(plain_optimum(), rel=1e-6)

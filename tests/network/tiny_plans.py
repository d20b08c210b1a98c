"""Tiny random networks that mix periods, recipes and contracts, as lists of rows."""

import copy
import itertools
import random
import warnings

import robustsc as rs

PRODUCTS = ["bike", "cart", "wheel", "spoke", "steel"]
ROLES = {
    "S1": ["source"],
    "S2": ["source", "source", "source+hub", "source+market", "source+hub+market"],
    "P1": ["plant"],
    "P2": ["plant", "plant", "plant+hub", "plant+market"],
    "H1": ["hub"],
    "H2": ["hub", "hub+market"],
    "M1": ["market"],
    "M2": ["market"],
}


def network_of(tables):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rs.tables.InputWarning)
        return rs.Network(**{name: rows for name, rows in tables.items() if rows})


def random_plan(seed, periods=range(1, 5)):
    """The first tables without a fault, such as a market out of reach, and their network."""
    rng = random.Random(seed)
    while True:
        if (draw := _Draw(rng)).periods not in periods:
            continue
        tables = draw.tables
        try:
            return tables, network_of(tables)
        except rs.InputError:
            continue


class _Draw:
    def __init__(self, rng):
        self.rng, self.pick, self.whole = rng, rng.choice, rng.randint
        # Sparse networks reach the shortcuts that any one of the new columns rules out.
        self.density = self.pick([0.3, 0.6, 1, 1.4])
        self.off = {name for name in ("holding", "transit", "least", "roles") if rng.random() < 0.3}
        self.periods = self.pick([1, 2, 3, 3, 4])
        self.sold = PRODUCTS[: self.pick([1, 2])]
        self.tables = {"recipes": self._recipes() if rng.random() < 0.6 else []}
        parts = [row["component"] for row in self.tables["recipes"]]
        self.products = list(dict.fromkeys([*self.sold, *parts]))
        self.roles = {
            name: roles[0] if "roles" in self.off else self.pick(roles)
            for name, roles in ROLES.items()
            if (name[0] != "P" or parts) and (name in ("S1", "P1", "M1") or rng.random() < 0.7)
        }
        for name in ("sites", "sizes", "site_periods", "supply", "routes", "demand", "inventory"):
            self.tables[name] = []
        self.tables["products"] = [
            {"product": each, "weight": self.pick([0.25, 0.5, 2, 3])}
            for each in self.products
            if self.chance(0.6)
        ]
        for name in self.roles:
            self._site(name)
            self._supply(name)
        self._routes()
        self._scenarios()
        self._demand()
        self._inventory()
        self._resources()
        self._keep_to_what_is_modelled()

    def _keep_to_what_is_modelled(self):
        """Only a capacity is lost in part, and a market with stock has known demand."""
        tables = self.tables
        limited = {row["site"] for row in tables["sizes"]}
        limited |= {
            r["site"] for r in tables["sites"] if r.get("capacity") or r.get("capacity_cost")
        }
        unlimited = {
            leg
            for row in tables["routes"]
            if not (row["capacity"] or row.get("product") or row.get("period"))
            for leg in itertools.pairwise(
                filter(None, [row["origin"], row.get("via"), row["destination"]])
            )
        }
        for row in tables["disruptions"]:
            link = row.get("origin"), row.get("destination")
            if row["site"] not in limited if "site" in row else link in unlimited:
                row["loss"] = 1
        holds = {
            row["site"]
            for row in tables["sites"] + tables["inventory"]
            if row.get("holding_cost") is not None
        }
        for row in tables["demand"]:
            if row["market"] in holds and self.periods > 1:
                row["sd"] = None

    def chance(self, usual, kind=None):
        return kind not in self.off and self.rng.random() < usual * self.density

    def maybe(self, usual, least, most, kind=None):
        return self.whole(least, most) if self.chance(usual, kind) else None

    def _period(self):
        return self.whole(1, self.periods)

    def _has(self, *roles):
        return [name for name, own in self.roles.items() if any(role in own for role in roles)]

    def _recipes(self):
        rows, needed = [], set(self.sold)
        for k, product in enumerate(PRODUCTS[:-1]):
            if product in needed and (product in self.sold or self.rng.random() < 0.6):
                deeper = PRODUCTS[max(k + 1, 2) :]
                for part in self.rng.sample(deeper, min(self.pick([1, 1, 2]), len(deeper))):
                    quantity = self.pick([0.1, 0.5, 1, 1, 2, 3])
                    rows.append({"product": product, "component": part, "quantity": quantity})
                    needed.add(part)
        return rows

    def _site(self, name):
        is_market, is_timed = self.roles[name] == "market", self.periods > 1
        row = {"site": name, "role": self.roles[name], "unit_cost": self.maybe(0.4, 1, 3)}
        row["fixed_cost"] = self.maybe(0.2 if is_market else 0.7, 5, 120)
        row["status"] = self.pick(["open", "closed", "candidate"]) if self.chance(0.1) else None
        row["min_volume"] = self.maybe(0.15, 1, 25, "least")
        if (row["min_volume"] or 0) > 5:
            row["status"] = row["status"] or "candidate"
        row["max_sources"] = self.maybe(0.25, 1, 2) if self.roles[name] != "source" else None
        row["max_lanes"] = self.maybe(0.15, 1, 2) if not is_market else None
        row["fortify_cost"] = self.maybe(0.4, 0, 60)
        if is_timed and self.chance(0.45, "holding"):
            row |= {"holding_cost": self.pick([0, 0.5, 1, 9]), "storage": self.maybe(0.5, 3, 40)}
        if self.chance(0.05 if is_market else 0.25):
            row["max_sizes"], has_tiers = self.maybe(0.6, 2, 3), self.rng.random() < 0.5
            for size in "ABC"[: self.whole(2, 3)]:
                own = {"capacity": self.pick([8, 15, 30, 5000]), "fixed_cost": self.whole(0, 50)}
                own["unit_cost"] = self.whole(0, 4) if has_tiers else None
                own["min_volume"] = self.maybe(0.3, 1, 8, "least")
                self.tables["sizes"].append({"site": name, "size": size, **own})
        else:
            row["capacity"] = self.maybe(0.1 if is_market else 0.5, 25, 70)
            row["capacity_cost"] = self.maybe(0.15, 1, 3)
        self.tables["sites"].append(row)
        if is_timed and self.chance(0.25):
            own = {"site": name, "period": self._period(), "unit_cost": self.maybe(0.6, 0, 12)}
            if "capacity" in row and not row["capacity_cost"]:
                own["capacity"] = self.maybe(0.6, 25, 40)
            own["min_volume"] = self.maybe(0.15, 0, 12, "least")
            if "holding_cost" in row:
                own |= {"holding_cost": self.maybe(0.5, 0, 5), "storage": self.maybe(0.5, 0, 20)}
            self.tables["site_periods"].append(own)

    def _supply(self, name):
        made = {row["product"] for row in self.tables["recipes"]}
        if name[0] not in "SP":
            return
        for product in self.products:
            is_usual = (product in made) == (name[0] == "P")
            if (is_usual and (name[1] == "1" or self.rng.random() < 0.7)) or self.chance(0.1):
                row = {"source": name, "product": product, "unit_cost": self.whole(0, 4)}
                self.tables["supply"].append(row | {"capacity": self.maybe(0.25, 5, 50)})
                if self.periods > 1 and self.chance(0.2):
                    own = {"unit_cost": self.whole(0, 15), "capacity": self.maybe(0.5, 0, 30)}
                    self.tables["supply"].append(row | own | {"period": self._period()})

    def _routes(self):
        ends = self._has("source", "plant", "hub"), self._has("plant", "hub", "market")
        for origin, destination in itertools.product(*ends):
            if origin == destination or self.rng.random() < 0.35:
                continue
            for mode in ["road", "rail"] if self.chance(0.2) else [None]:
                lane = {"origin": origin, "destination": destination, "mode": mode}
                if "H1" in self.roles.keys() - {origin, destination} and self.chance(0.08):
                    lane["via"] = "H1"
                    hub = next(row for row in self.tables["sites"] if row["site"] == "H1")
                    hub |= {"max_sources": None, "max_lanes": None}
                row = {"unit_cost": self.whole(0, 5), "capacity": self.maybe(0.3, 10, 40)}
                row["fixed_cost"] = self.maybe(0.25, 1, 40)
                row["min_volume"] = self.maybe(0.12, 1, 10, "least")
                row["transit"] = self.maybe(0.25 * (self.periods > 1), 1, 2, "transit")
                self.tables["routes"].append(lane | row)
                if self.chance(0.15):
                    own = {"product": self.pick(self.products), "unit_cost": self.whole(0, 5)}
                    own |= {"capacity": self.maybe(0.5, 6, 20), "fixed_cost": self.maybe(0.2, 1, 9)}
                    own["min_volume"] = self.maybe(0.1, 1, 6, "least")
                    self.tables["routes"].append(lane | own)
                if self.periods > 1 and self.chance(0.15):
                    own = {"unit_cost": self.whole(0, 12), "capacity": self.maybe(0.5, 10, 20)}
                    self.tables["routes"].append(lane | own | {"period": self._period()})

    def _scenarios(self):
        weights = [self.whole(3, 9), *(self.whole(1, 4) for _ in range(self.whole(0, 3)))]
        self.tables["scenarios"] = [
            {"scenario": f"s{k}", "probability": weight / sum(weights)}
            for k, weight in enumerate(weights)
        ]
        self.tables["disruptions"] = []
        lanes = [row for row in self.tables["routes"] if "via" not in row]
        for k in range(1, len(weights)):
            for _ in range(self.pick([0, 1, 1, 2, 3])):
                row = {"scenario": f"s{k}", "loss": self.pick([1, 1, 1, 0.3, 0.7, 0.999])}
                if lanes and self.rng.random() < 0.25:
                    lane = self.pick(lanes)
                    row |= {"origin": lane["origin"], "destination": lane["destination"]}
                else:
                    row["site"] = self.pick(list(self.roles))
                if self.periods > 1:
                    row |= {"start": self._period(), "duration": self.pick([1, 1, 2, None])}
                self.tables["disruptions"].append(row)

    def _demand(self):
        has_prices, varies = self.rng.random() < 0.6, self.rng.random() < 0.4
        rows, spread = self.tables["demand"], self.pick([0, 0, 0, 0.4])
        for market, product in itertools.product(self._has("market"), self.products):
            if self.rng.random() > (0.8 if product in self.sold else 0.08):
                continue
            row = {"market": market, "product": product, "mean": self.whole(5, 20)}
            row["price"] = self.whole(20, 90) if has_prices else None
            row["shortage_cost"] = self.maybe(0.5, 1, 30) if has_prices else self.whole(30, 120)
            if self.rng.random() < spread:
                row |= {"sd": 1, "salvage": -1}
            elif self.chance(0.12):
                row["shortage_cost"] = None
            rows.append(row)
            for period in range(1, self.periods + 1) if self.periods > 1 else [None]:
                if period and (period == self.periods or self.chance(0.5)):
                    rows.append(row | {"period": period, "mean": self.whole(5, 25)})
                for scenario in self.tables["scenarios"][1:]:
                    if varies and self.rng.random() < 0.2:
                        own = {"scenario": scenario["scenario"], "mean": self.whole(5, 30)}
                        rows.append(row | own | {"period": period})

    def _inventory(self):
        for site, product in itertools.product(self.tables["sites"], self.products):
            if self.chance(0.08, "holding"):
                row = {"site": site["site"], "product": product, "quantity": self.whole(0, 30)}
                row |= {"holding_cost": self.maybe(0.5, 0, 9), "storage": self.maybe(0.3, 8, 40)}
                self.tables["inventory"].append(row | {"closing": self.maybe(0.3, 1, 8)})
                if row["quantity"] % 4 == 1:
                    self.tables["inventory"][-1] |= {
                        "reserve": row["quantity"] + 3,
                        "reserve_cost": 4,
                    }

    def _resources(self):
        resources, usage = (self.tables.setdefault(name, []) for name in ("resources", "usage"))
        for name in self._has("source", "plant", "hub"):
            if self.chance(0.25):
                row = {"site": name, "resource": "hours", "capacity": self.whole(10, 60)}
                resources.append(row)
                if self.periods > 1 and self.chance(0.4):
                    resources.append(
                        row | {"period": self._period(), "capacity": self.whole(0, 30)}
                    )
        for product in self.products if resources else []:
            row = {"resource": "hours", "product": product}
            for site in (None, resources[0]["site"]):
                if self.chance(0.3 if site else 0.8):
                    usage.append(row | {"site": site, "quantity": self.pick([0, 0.5, 1, 2])})


def give_outages(tables, rng):
    """Recovery times, and often a group of two sites."""
    for row in tables["sites"]:
        row["recovery_time"] = rng.choice([1, 1, 2, None])
    fallible = [row for row in tables["sites"] if row["role"] != "market"]
    if len(fallible) > 1 and rng.random() < 0.5:
        for row in rng.sample(fallible, 2):
            row |= {"failure_group": "delta", "failure_probability": 0.1}


def failing_with(tables, name):
    """The rows of the sites that fail with this one."""
    group = next(row for row in tables["sites"] if row["site"] == name).get("failure_group")
    return [
        r
        for r in tables["sites"]
        if r["site"] == name or (group and r.get("failure_group") == group)
    ]


def outage(tables, name, start, length=None):
    """The rows of `disruptions` for a site and its group, but for their scenario."""
    return [
        {"site": row["site"], "loss": 1, "start": start, "duration": length or row["recovery_time"]}
        for row in failing_with(tables, name)
    ]


def periods_of(tables):
    return range(1, 1 + max(row.get("period") or 1 for row in tables["demand"]))


def timings(tables, count):
    """Each way for so many sites or groups to fail, as rows of `disruptions`."""
    names = [row["site"] for row in tables["sites"] if row["role"] != "market"]
    leaders = [name for name in names if failing_with(tables, name)[0]["site"] == name]
    for failed in itertools.combinations(leaders, count):
        for starts in itertools.product(periods_of(tables), repeat=count):
            yield [
                row for each in zip(failed, starts, strict=True) for row in outage(tables, *each)
            ]


def listed_by_hand(cases):
    return {
        "scenarios": [
            {"scenario": f"c{k}", "probability": 1 / len(cases)} for k in range(len(cases))
        ],
        "disruptions": [
            row | {"scenario": f"c{k}"} for k, case in enumerate(cases) for row in case
        ],
    }


def in_other_units(tables, units, weight, money):
    """The same network, in which a unit of each product is now `units` of it, and so on."""
    tables = copy.deepcopy(tables)
    weights = {row["product"]: row["weight"] for row in tables["products"]}
    named = {row["product"] for row in tables["demand"]}
    named |= {row[column] for row in tables["recipes"] for column in ("product", "component")}
    tables["products"] = [{"product": p, "weight": weights.get(p, 1)} for p in sorted(named)]
    amounts = ["capacity", "storage", "min_volume", "mean", "sd", "quantity", "closing"]
    amounts.append("reserve")
    prices = ["unit_cost", "holding_cost", "capacity_cost", "price", "shortage_cost", "salvage"]
    prices.append("reserve_cost")
    for name, rows in tables.items():
        for row in rows:
            own = units.get(row.get("product"), weight)
            factors = dict.fromkeys(amounts, own) | dict.fromkeys(prices, money / own)
            factors |= {"fixed_cost": money, "fortify_cost": money, "weight": weight / own}
            if name in ("recipes", "usage"):
                factors["quantity"] = units.get(row.get("component"), 1) / own
            for column in factors if name != "resources" else []:
                if row.get(column) is not None:
                    row[column] *= factors[column]
    return tables

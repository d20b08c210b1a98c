"""Small networks at awkward magnitudes, and their optimum by listing every design."""

import itertools
import warnings
from collections import defaultdict

import robustsc as rs
from tests.magnitudes.exact import minimize, rational
from tests.magnitudes.judge import UNLIMITED, Case, Draw, best_of, exceeds, typed
from tests.magnitudes.measures import Attitude, draw_attitude
from tests.network.oracle import lose_wholly_what_is_unlimited
from tests.paths import taking


def case(seed, ordinary=False):
    """`case.model` holds the tables for `rs.Network`, and `case.attitude` the measure and set."""
    draw = Draw("networks", seed, ordinary)
    tables, price, quantity = _draw_tables(draw)
    probabilities = _add_scenarios(draw, tables)
    scale = 1000 * price * quantity
    attitude = draw_attitude(draw, probabilities, money=scale)
    sized = {row["site"] for row in tables.get("sizes", [])}
    if draw.feature("capacity cost", 0.1 if len(probabilities) <= 3 else 0):
        site = draw.choice([site for site in _facilities(tables) if site["site"] not in sized])
        site["capacity_cost"], attitude = draw.number(0.2, 2, price), Attitude(probabilities)
    exact = Enumeration(tables)

    def reference():
        if any("capacity_cost" in site for site in tables["sites"]):
            values = [exact.with_bought_capacity(design) for design in exact.designs()]
            return best_of(values, exact.sign)
        return best_of([attitude.best(exact.outcomes(exact.shares.values()))], exact.sign)

    def solve(path, **options):
        with warnings.catch_warnings(), taking(path) as method:
            warnings.simplefilter("ignore")
            network = rs.Network(**tables)
            design = network.optimize(attitude.risk, attitude.ambiguity, method=method, **options)
        return design.certificate, exact.broken(design, quantity)

    decomposed = ("benders", "large benders", "own simplex") * attitude.is_monotone
    methods = ("extensive", "links", *decomposed)
    return Case(draw.habits, tables, exact.sign > 0, scale, reference, solve, methods, attitude)


def failures_case(seed, ordinary=False):
    """A network to design against any one or two failures."""
    draw = Draw("failures", seed, ordinary)
    tables, price, quantity = _draw_tables(draw, sturdy=True)
    count, exact = draw.choice([1, 1, 1, 2]), Enumeration(tables)

    def reference():
        # One more failure never helps, so only the largest sets of them matter.
        names = [site["site"] for site in _facilities(tables)]
        failures = [dict.fromkeys(down, 0) for down in itertools.combinations(names, count)]
        return best_of(map(min, exact.outcomes(failures)), exact.sign)

    def solve(method, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            design = rs.Network(**tables).optimize_worst_case(any_failures=count, **options)
        return design.certificate, exact.broken(design, quantity)

    habits, scale = [*draw.habits, f"any_failures={count}"], 1000 * price * quantity
    return Case(habits, tables, exact.sign > 0, scale, reference, solve, ("worst_case",))


def _facilities(tables):
    return [site for site in tables["sites"] if site["role"] != "market"]


def _draw_tables(draw, sturdy=False):
    """The tables without scenarios, and their units of price and quantity."""
    price, quantity = draw.units()
    penalty = draw.magnitude("shortage cost", 6, 12, 0.35, otherwise=None)
    if penalty and price == 1 and draw.habit("freight of cents", 0.7):
        price = 0.002
    priced = draw.feature("prices", 0.4)
    products = ["A", "B"] if draw.feature("two products", 0.2) else ["A"]
    sources = [f"S{k}" for k in range(draw.randint(1 + sturdy, 3))]
    hubs = [f"H{k}" for k in range(draw.choice([0, 1 + sturdy, 2, 2]))]
    markets = [f"M{k}" for k in range(draw.randint(2, 3))]
    smaller = draw.magnitude("one market smaller by", 3, 6, 0.2)
    must_meet = not priced and draw.feature("must meet", 0.35)
    demand = []
    for market, product in itertools.product(markets, products):
        mean = draw.number(20, 100, quantity / (smaller if market == markets[-1] else 1))
        shortage = penalty or draw.number(*((1, 8) if priced else (15, 60)), price)
        demand.append({"market": market, "product": product, "mean": mean})
        if priced:
            demand[-1]["price"] = draw.number(15, 40, price)
        if not (must_meet and draw.chance(0.7)):
            demand[-1]["shortage_cost"] = shortage
    total = sum(row["mean"] for row in demand)
    unlimited = UNLIMITED if draw.habit("unlimited", 0.4) else None

    def capacity(chance, low, high):
        return draw.number(low, high, total) if draw.chance(chance) else unlimited

    sites = [
        {
            "site": name,
            "role": "source" if name in sources else "hub",
            "capacity": capacity(0.6, 0.4, 1.6),
            "unit_cost": draw.number(0.2, 2, price),
            "fixed_cost": draw.number(40, 600, price * quantity) if draw.chance(0.75) else None,
        }
        for name in sources + hubs
    ]
    if draw.habit("prohibitive fixed cost", 0.15):
        prohibitive = typed(draw.power(9, 13) * max(1, price * quantity))
        draw.choice(sites)["fixed_cost"] = min(prohibitive, 9e14)
    tables = {"sites": sites, "demand": demand}
    if len(sites) > 1 and draw.feature("sizes", 0.2):
        site = draw.choice(sites)
        site["capacity"] = None
        tables["sizes"] = [
            {"site": site["site"], "size": size, "capacity": most, "fixed_cost": cost}
            for size, most, cost in (
                ("small", draw.number(0.3, 0.7, total), draw.number(10, 80, price * quantity)),
                (
                    "large",
                    unlimited or draw.number(1, 2, total),
                    draw.number(90, 400, price * quantity),
                ),
            )
        ]
    sites += [{"site": name, "role": "market"} for name in markets]
    if priced and len(sources + hubs) < 5 and draw.feature("candidate market", 0.3):
        sites[-1]["fixed_cost"] = draw.number(100, 900, price * quantity)

    lanes = [*itertools.product(sources, hubs), *itertools.product(hubs or sources, markets)]
    if hubs:
        lanes += [lane for lane in itertools.product(sources, markets) if draw.chance(0.2)]
    routes = tables["routes"] = [
        {
            "origin": a,
            "destination": b,
            "unit_cost": draw.number(1, 9, price),
            "capacity": capacity(0.2, 0.15, 0.8),
        }
        for a, b in lanes
    ]
    if forbidden := draw.magnitude("forbidden lane", 9, 13, 0.3, otherwise=None):
        barred = draw.sample(routes, draw.randint(1, 2))
        if draw.habit("unavoidable", 0.25):
            barred = [route for route in routes if route["destination"] == markets[-1]]
        for route in barred:
            route["unit_cost"] = forbidden
    return tables, price, quantity


def _add_scenarios(draw, tables):
    count = draw.randint(1, 5)
    rare = count > 1 and draw.habit("rare scenario", 0.35)
    probabilities = draw.probabilities(count, rare)
    tables["scenarios"] = [
        {"scenario": f"s{k}", "probability": p} for k, p in enumerate(probabilities)
    ]
    disruptions = []
    for k in range(1, count):
        if rare and k == count - 1 and draw.habit("rare scenario is dire", 0.5):
            sources = [site["site"] for site in tables["sites"] if site["role"] == "source"]
            hits = [{"site": name, "loss": draw.choice([0.9, 1])} for name in sources]
        elif draw.chance(0.25):
            route = draw.choice(tables["routes"])
            link = {end: route[end] for end in ("origin", "destination")}
            hits = [link | {"loss": draw.choice([0.5, 1])}]
        else:
            site = draw.choice(_facilities(tables))
            hits = [{"site": site["site"], "loss": draw.choice([0.3, 0.6, 1, 1])}]
        disruptions += [{"scenario": f"s{k}"} | hit for hit in hits]
    if disruptions:
        tables["disruptions"] = disruptions
        lose_wholly_what_is_unlimited(tables)
    return probabilities


class Enumeration:
    """The exact profits of every design. A design maps each open site to its capacity and cost."""

    def __init__(self, tables):
        self.tables, self.solved = tables, {}
        self.sites = {site["site"]: site for site in tables["sites"]}
        self.routes = {(row["origin"], row["destination"]): row for row in tables["routes"]}
        self.demand = {(row["market"], row["product"]): row for row in tables["demand"]}
        self.products = sorted({product for _, product in self.demand})
        self.sign = 1 if "price" in tables["demand"][0] else -1
        self.shares = {row["scenario"]: {} for row in tables.get("scenarios", [])}
        for row in tables.get("disruptions", []):
            part = row.get("site") or (row["origin"], row["destination"])
            self.shares[row["scenario"]][part] = 1 - rational(row["loss"])

    def options(self, name):
        """By size: the capacity of an open site, and its fixed cost."""
        site = self.sites[name]
        fixed = rational(site.get("fixed_cost") or 0)
        sizes = {
            row["size"]: (row["capacity"], fixed + rational(row["fixed_cost"]))
            for row in self.tables.get("sizes", [])
            if row["site"] == name
        }
        return sizes or {"": (site.get("capacity"), fixed)}

    def designs(self):
        choices = [list(self.options(name).values()) for name in self.sites]
        choices = [[*each, None] if each[0][1] else each for each in choices]
        for chosen in itertools.product(*choices):
            yield {name: each for name, each in zip(self.sites, chosen, strict=True) if each}

    def outcomes(self, scenarios):
        """The profits in each scenario, for each design that can meet them all."""
        for design in self.designs():
            profits, fixed = [], sum(cost for _, cost in design.values())
            for share in scenarios:
                cost, rows, constant = self.program(design, share)
                key = repr((list(cost), rows))
                if key not in self.solved:
                    self.solved[key] = minimize(cost, rows.values()).value
                if self.solved[key] is None:
                    break
                profits.append(-self.solved[key] - constant - fixed)
            else:
                yield profits

    def program(self, design, share):
        """One scenario: the costs of flows, the rows by name, and a constant cost."""
        working = [name for name in design if share.get(name, 1)]
        cost, rows, constant = {}, {}, 0
        for (a, b), route in self.routes.items():
            if a not in working or b not in working or not share.get((a, b), 1):
                continue
            flows = [(a, b, product) for product in self.products]
            for flow in flows:
                sold = self.demand.get(flow[1:], {})
                gain = rational(sold.get("price", 0)) + rational(sold.get("shortage_cost", 0))
                cost[flow] = (
                    rational(route["unit_cost"]) + rational(self.sites[a]["unit_cost"]) - gain
                )
            if route["capacity"]:
                most = share.get((a, b), 1) * rational(route["capacity"])
                rows["lane", a, b] = (dict.fromkeys(flows, 1), "<=", most)
        for name in working:
            if capacity := design[name][0]:
                leaving = {flow: 1 for flow in cost if flow[0] == name}
                rows["site", name] = (leaving, "<=", share.get(name, 1) * rational(capacity))
            for product in self.products if self.sites[name]["role"] == "hub" else ():
                touching = [flow for flow in cost if name in flow[:2] and flow[2] == product]
                balance = {flow: 1 if flow[0] == name else -1 for flow in touching}
                rows["balance", name, product] = (balance, "==", 0)
        for point, row in self.demand.items():
            arriving = {flow: 1 for flow in cost if flow[1:] == point}
            must_meet = self.sign < 0 and "shortage_cost" not in row
            rows["demand", *point] = (arriving, "==" if must_meet else "<=", row["mean"])
            if point[0] in design:
                constant += rational(row.get("shortage_cost", 0)) * rational(row["mean"])
        return cost, rows, constant

    def with_bought_capacity(self, design):
        """The expected profit where capacity is bought, from one program for all scenarios."""
        bought = [name for name in design if "capacity_cost" in self.sites[name]]
        costs = {name: self.sites[name]["capacity_cost"] for name in bought}
        rows = [({name: 1}, "<=", design[name][0]) for name in bought if design[name][0]]
        fixed = sum(cost for _, cost in design.values())
        for row in self.tables["scenarios"]:
            scenario, probability = row["scenario"], rational(row["probability"])
            share = self.shares[scenario]
            cost, own, constant = self.program(design, share)
            fixed += probability * constant
            costs |= {(scenario, flow): probability * each for flow, each in cost.items()}
            for terms, sense, limit in own.values():
                rows.append(({(scenario, flow): a for flow, a in terms.items()}, sense, limit))
            for name in bought:
                leaving = {(scenario, flow): 1 for flow in cost if flow[0] == name}
                rows.append((leaving | {name: -share.get(name, 1)}, "<=", 0))
        least = minimize(costs, rows).value
        return None if least is None else -least - fixed

    def broken(self, result, unit):
        """The rows that the flows of a `Design` break."""
        if not result.certificate.has_plan:
            return []
        design = {}
        for name, site in result.sites[result.sites.open].iterrows():
            design[name] = self.options(name)[site["size"] or ""]
            if "capacity_cost" in self.sites[name]:
                design[name] = (site["capacity"] or 1e-300, 0)
        flows, faults = defaultdict(dict), []
        for row in result.flows.itertuples():
            flows[row.scenario][row.origin, row.destination, row.product] = row.quantity
        for scenario in result.scenarios.index:
            # The cases of a search for the worst are checked only against the undisrupted limits.
            cost, rows, _ = self.program(design, self.shares.get(scenario, {}))
            sent = flows[scenario]
            faults += [
                f"{scenario}: closed {flow}"
                for flow, amount in sent.items()
                if flow not in cost and amount > 1e-9 * unit
            ]
            for name, (terms, sense, limit) in rows.items():
                parts = [a * sent.get(flow, 0) for flow, a in terms.items()]
                short = sense == "==" and exceeds([-a for a in parts], -float(limit), unit)
                if short or exceeds(parts, float(limit), unit):
                    faults.append(f"{scenario}: {name}")
        return faults

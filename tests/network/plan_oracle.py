"""The networks of `tiny_plans` in scalar loops, with no code of robustsc and no derived bound."""

import itertools
from collections import defaultdict

import highspy
import numpy as np
from scipy import stats

# Far beyond what any tiny network could move.
BIG = 2e4
PEAK = stats.norm.ppf(0.999)


def optimum(tables, confidence=0.0, foresight=False):
    """The best CVaR, where 0 gives the mean and 1 the worst case; None if there is no plan.

    It is given twice: with least volumes that any failure lifts, and with those that none does.
    The true one lies between them, and mostly they are equal.
    """
    lenient = _Oracle(tables).solve(confidence, foresight)
    if not (has_least_volumes(tables) and tables["disruptions"]):
        return lenient, lenient
    return lenient, _Oracle(tables, lifts=False).solve(confidence, foresight)


def has_least_volumes(tables):
    return any(row.get("min_volume") for rows in tables.values() for row in rows)


def get(row, column, default=0):
    return default if row.get(column) is None else row[column]


def in_period(rows, period, *key):
    """By `key`. A period's own row takes what it leaves empty from the row without a period."""
    found = {}
    for when in (None, period):
        for row in (row for row in rows if row.get("period") == when):
            given = {column: value for column, value in row.items() if value is not None}
            name = tuple(row.get(column) for column in key)
            found[name] = found.get(name, {}) | given
    return found


class _Oracle:
    def __init__(self, tables, lifts=True):
        self.tables, self.model, self.lifts = tables, highspy.Highs(), lifts
        options = {"output_flag": False, "mip_rel_gap": 1e-8, "mip_feasibility_tolerance": 1e-9}
        for name, value in options.items():
            self.model.setOptionValue(name, value)
        self.sites = {row["site"]: row for row in tables["sites"]}
        self.periods = max(get(row, "period", 1) for row in tables["demand"])
        self.has_prices = any(row.get("price") for row in tables["demand"])
        self.recipes = defaultdict(dict)
        for row in tables["recipes"]:
            self.recipes[row["product"]][row["component"]] = row["quantity"]
        sold = {row["product"] for row in tables["demand"]}
        self.products = sorted(sold.union(self.recipes, *self.recipes.values()))
        self.weight = dict.fromkeys(self.products, 1)
        self.weight |= {row["product"]: row["weight"] for row in tables["products"]}
        self.inventory = {(row["site"], row["product"]): row for row in tables["inventory"]}
        self.one, self.spent = self.model.addVariable(1, 1), []
        self._add_sites()
        self._add_contracts()

    def total(self, terms):
        return sum(terms, 0 * self.one)

    def require(self, row):
        self.model.addConstr(row)

    def binary(self, cost=0):
        self.spent.append(cost * (chosen := self.model.addBinary()))
        return chosen

    def _add_sites(self):
        self.open, self.fortified, self.bought, self.sizes = {}, {}, {}, {}
        for name, site in self.sites.items():
            self.open[name] = is_open = self.binary(get(site, "fixed_cost"))
            sizes = [row for row in self.tables["sizes"] if row["site"] == name]
            is_choice = sizes or site.get("fixed_cost")
            status = get(site, "status", "candidate" if is_choice else "open")
            if status != "candidate":
                self.require(is_open == int(status == "open"))
            self.sizes[name] = [(row, self.binary(row["fixed_cost"])) for row in sizes]
            if sizes:
                taken = self.total(chosen for _, chosen in self.sizes[name])
                self.require(taken >= is_open)
                self.require(taken <= get(site, "max_sizes", 1) * is_open)
            if site.get("capacity_cost"):
                self.bought[name] = self.model.addVariable(0, get(site, "capacity", BIG * 1e3))
                self.spent.append(site["capacity_cost"] * self.bought[name])
            self.fortified[name] = self.binary(get(site, "fortify_cost"))
            self.require(self.fortified[name] <= (site.get("fortify_cost") is not None) * is_open)

    def _add_contracts(self):
        self.signed, self.paired = {}, {}
        for row in (row for row in self.tables["routes"] if not row.get("period")):
            pair = row["origin"], row["destination"]
            lane = *pair, row.get("via"), row["mode"], row.get("product")
            self.signed[lane] = self.binary(get(row, "fixed_cost"))
            if pair not in self.paired:
                self.paired[pair] = self.binary()
        for name, site in self.sites.items():
            for end, column in enumerate(["max_lanes", "max_sources"]):
                own = (chosen for pair, chosen in self.paired.items() if pair[end] == name)
                self.require(self.total(own) <= get(site, column, 99))

    def makes(self, name, period):
        rows = in_period(self.tables["supply"], period, "source", "product")
        own = {product: row for (source, product), row in rows.items() if source == name}
        makes_all = not own and "source" in self.sites[name]["role"]
        own = {product: {} for product in self.products} if makes_all else own
        return {product: row for product, row in own.items() if product in self.products}

    def carries(self, origin, destination, product):
        start, end = self.sites[origin]["role"], self.sites[destination]["role"]
        is_on_hand = start == "source" and (origin, product) in self.inventory
        wanted = {(row["market"], row["product"]) for row in self.tables["demand"]}
        is_part = any(product in self.recipes[made] for made in self.makes(destination, 1))
        return ("hub" in start or product in self.makes(origin, 1) or is_on_hand) and (
            "hub" in end or (destination, product) in wanted or ("plant" in end and is_part)
        )

    def first(self, name, product):
        """The first period in which goods other than reserves can be at a site, or else 1."""
        is_shut = {n for n, site in self.sites.items() if site.get("status") == "closed"}
        there = {(1, *place) for place, row in self.inventory.items() if row["quantity"]}
        there = {each for each in there if each[1] not in is_shut}
        for period in range(1, self.periods + 1):
            key = "origin", "destination", "via", "mode", "product"
            lanes = in_period(self.tables["routes"], period, *key).items()
            for _, n, p in itertools.product(range(6), self.sites.keys() - is_shut, self.products):
                parts = self.recipes[p] if "plant" in self.sites[n]["role"] else []
                if p in self.makes(n, period) and all((period, n, c) in there for c in parts):
                    there.add((period, n, p))
                for (origin, end, via, _, own), row in lanes if (period, n, p) in there else []:
                    if origin == n and not own and via not in is_shut and self.carries(n, end, p):
                        there.add((period + get(row, "transit"), end, p))
                if (period, n, p) in there and self.sites[n].get("holding_cost") is not None:
                    there.add((period + 1, n, p))
        return min(
            (t for t, *place in there if place == [name, product] and t <= self.periods), default=1
        )

    def seen(self, scenario, period):
        """What is left of each site and link that is hit, and the demand."""
        left = {}
        for row in (row for row in self.tables["disruptions"] if row["scenario"] == scenario):
            if 0 <= period - get(row, "start", 1) < get(row, "duration", 99):
                part = row.get("site") or (row["origin"], row["destination"])
                left[part] = min(left.get(part, 1), 1 - row["loss"])
        rows = in_period(self.tables["demand"], period, "market", "product", "scenario")
        demand = {}
        for (market, product, own), row in sorted(rows.items(), key=lambda item: bool(item[0][2])):
            if own in (None, scenario):
                demand[market, product] = {c: row[c] for c in row.keys() - {"scenario", "period"}}
        return left, demand

    def solve(self, confidence, foresight):
        model, moments = self.model, []
        threshold, objective = model.addVariable(-np.inf), list(self.spent)
        for row in self.tables["scenarios"]:
            history, before, costs = [row["scenario"]] * foresight, None, []
            for period in range(1, self.periods + 1):
                history = [*history, self.seen(row["scenario"], period)]
                now = next((moment for own, moment in moments if own == history), None)
                if now is None:
                    now = _Moment(self, period, *history[-1], before)
                    moments.append((history, now))
                before, costs = now, [*costs, *now.costs]
            excess = model.addVariable(0, 0 if confidence == 1 else np.inf)
            self.require(self.total(costs) <= threshold + excess)
            if 0 < confidence < 1:
                objective.append(row["probability"] / (1 - confidence) * excess)
            objective += [] if confidence else [row["probability"] * self.total(costs)]
        model.minimize(self.total(objective + [threshold] * (confidence > 0)))
        if model.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return None
        assert model.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return model.getObjectiveValue() * (-1 if self.has_prices else 1)


class _Moment:
    """One period of the scenarios that have looked the same."""

    def __init__(self, oracle, period, left, demand, before):
        self.oracle, self.period, self.left = oracle, period, left
        self.new, self.require, self.total = oracle.model.addVariable, oracle.require, oracle.total
        self.is_calm = not left and (before is None or before.is_calm)
        self.is_owed = self.is_calm or not oracle.lifts
        # The variables of what is shipped, made and held, by the keys of a design's tables.
        self.costs, self.levels = [], {}
        self.drawn = dict(before.drawn) if before else {}
        self.arriving = defaultdict(
            list, {k: [*v] for k, v in before.arriving.items()} if before else {}
        )
        # By period, site and product: what comes, less what goes.
        self.balance = defaultdict(list)
        for key, terms in before.balance.items() if before else []:
            self.balance[key] += terms
        # By site and role: products and their amounts.
        self.handled = defaultdict(list)
        own = in_period(oracle.tables["site_periods"], period, "site")
        sites = {name: site | own.get((name,), {}) for name, site in oracle.sites.items()}
        self._ship()
        for point, row in demand.items():
            self._sell(*point, row)
        for name, site in sites.items():
            self._make(name, site)
            self._hold(name, site)
            self._limit(name, site)
        for key in [key for key in self.balance if key[0] == period]:
            self.require(self.total(self.balance.pop(key)) == 0)

    def weight_of(self, amounts):
        return self.total(self.oracle.weight[product] * amount for product, amount in amounts)

    def within(self, name, use, capacity):
        """A site's `capacity`, less its loss unless it is fortified."""
        self.require(use <= capacity)
        if name in self.left:
            self.require(use <= self.left[name] * capacity + BIG * self.oracle.fortified[name])

    def stops(self, name, use):
        """Nothing while the site is closed or wholly down."""
        self.require(use <= BIG * self.oracle.open[name])
        if self.left.get(name) == 0:
            self.require(use <= BIG * self.oracle.fortified[name])

    def _ship(self):
        oracle, period = self.oracle, self.period
        key = "origin", "destination", "via", "mode", "product"
        rows = in_period(oracle.tables["routes"], period, *key)
        for (*lane, _), shared in (item for item in rows.items() if item[0][-1] is None):
            origin, destination, via, _ = lane
            arrival, load = period + get(shared, "transit"), []
            legs = itertools.pairwise(filter(None, [origin, via, destination]))
            left = min(self.left.get(leg, 1) for leg in legs)
            for product in oracle.products if arrival <= oracle.periods else []:
                flow = self.new(0, np.inf if oracle.carries(origin, destination, product) else 0)
                load.append((product, flow))
                self.balance[period, origin, product].append(-1 * flow)
                self.balance[arrival, destination, product].append(flow)
                self.levels[(*lane, product)] = flow
                self.arriving[arrival, destination, product] += [flow] * (arrival > period)
                if own := rows.get((*lane, product)):
                    self._on_lane((*lane, product), own, 1 * flow, left)
                unit_cost = (
                    own["unit_cost"] if own else shared["unit_cost"] * oracle.weight[product]
                )
                self.costs.append(unit_cost * flow)
            if load:
                self._on_lane((*lane, None), shared, self.weight_of(load), left)
            self.handled[origin, "hub"] += load
            self.handled[via, "hub"] += load

    def _on_lane(self, lane, row, use, left):
        signed = self.oracle.signed[lane]
        most = row["capacity"] * left if "capacity" in row else BIG * (left > 0)
        self.require(use <= most * signed)
        self.require(signed <= self.oracle.paired[lane[:2]])
        self.require(use >= get(row, "min_volume") * self.is_owed * signed)

    def _sell(self, name, product, row):
        oracle, mean, sd = self.oracle, row["mean"], get(row, "sd")
        price, shortage, salvage = (get(row, c) for c in ("price", "shortage_cost", "salvage"))
        most = mean
        if any(r["destination"] == name and r.get("transit") for r in oracle.tables["routes"]):
            # What is under way must be taken, up to the most that any scenario wants.
            every = (oracle.seen(r["scenario"], self.period) for r in oracle.tables["scenarios"])
            most = max(demand[name, product]["mean"] for _, demand in every)
        ends = np.unique([0, mean, most])
        unsold = np.maximum(ends - mean, 0)
        if sd:
            ends = np.unique(
                [0, *np.linspace(mean - 4 * sd, mean + PEAK * sd, 80), most + PEAK * sd]
            )
            z = (ends - mean) / sd
            unsold = sd * (stats.norm.pdf(z) + z * stats.norm.cdf(z))
        earned = price * (ends - unsold) + salvage * unsold - shortage * (mean - ends + unsold)
        pieces = [self.new(0, width) for width in np.diff(ends)]
        # HiGHS takes no coefficient that is all but zero.
        slopes, earned = (np.diff(earned) / np.diff(ends)).round(7), earned.round(7)
        sold = self.total(pieces)
        is_only_market = oracle.sites[name]["role"] == "market"
        counts = oracle.open[name] if is_only_market and oracle.has_prices else oracle.one
        self.costs += [-earned[0] * counts, *(-a * x for a, x in zip(slopes, pieces, strict=True))]
        if not oracle.has_prices and not shortage:
            self.require(sold >= mean)
        self.balance[self.period, name, product].append(-1 * sold)
        self.handled[name, "market"].append((product, sold))

    def _make(self, name, site):
        for product, row in self.oracle.makes(name, self.period).items():
            made = self.levels["made", name, product] = self.new()
            self.costs.append(get(row, "unit_cost") * made)
            self.handled[name, "source"].append((product, made))
            self.balance[self.period, name, product].append(made)
            for part, quantity in self.oracle.recipes[product].items():
                if "plant" in site["role"]:
                    self.balance[self.period, name, part].append(-quantity * made)
            if "capacity" in row:
                self.within(name, 1 * made, row["capacity"])

    def _room(self, name, period):
        own = in_period(self.oracle.tables["site_periods"], period, "site")
        site = self.oracle.sites[name] | own.get((name,), {})
        return 0 if site.get("holding_cost") is None else get(site, "storage", np.inf)

    def _keeping(self, name, product):
        """What a unit would cost to hold from now to the end."""
        oracle, row, total = self.oracle, self.oracle.inventory.get((name, product), {}), 0
        for period in range(self.period, oracle.periods + 1):
            own = in_period(oracle.tables["site_periods"], period, "site")
            site = oracle.sites[name] | own.get((name,), {})
            if 0 not in (site.get("storage"), row.get("storage")):
                total += get(
                    row, "holding_cost", get(site, "holding_cost") * oracle.weight[product]
                )
        return total

    def _hold(self, name, site):
        oracle, period, is_open, held = self.oracle, self.period, self.oracle.open[name], []
        for product in oracle.products:
            row, cost = oracle.inventory.get((name, product), {}), site.get("holding_cost")
            cost = get(row, "holding_cost", cost and cost * oracle.weight[product])
            if period == 1 and row:
                used = self.new()
                self.require(used <= row["quantity"] * is_open)
                is_kept = cost is not None and not row.get("may_be_left")
                self.require(used >= row["quantity"] * is_kept * is_open)
                self.balance[period, name, product].append(used)
            if row.get("reserve") and not self.is_calm and period >= oracle.first(name, product):
                self.balance[period, name, product].append(drawn := self.new())
                self.costs.append(row["reserve_cost"] * drawn)
                self.drawn[name, product] = self.drawn.get((name, product), 0) + drawn
                self.require(self.drawn[name, product] <= row["reserve"] * is_open)
            is_limited = any(each.get("storage") is not None for each in (row, site))
            if (cost is None or is_limited) and (arrived := self.arriving[period, name, product]):
                self.balance[period, name, product].append(-1 * (written_off := self.new()))
                self.require(written_off <= self.total(arrived))
                self.require(written_off <= BIG * is_open)
                self.costs.append(1.0001 * self._keeping(name, product) * written_off)
            if cost is not None:
                kept = self.levels["held", name, product] = self.new(0, get(row, "storage", np.inf))
                held.append((product, kept))
                self.costs.append(cost * kept)
                self.balance[period, name, product].append(-1 * kept)
                self.balance[period + 1, name, product].append(kept)
                if period < oracle.periods and self._room(name, period + 1) < self._room(
                    name, period
                ):
                    self.arriving[period + 1, name, product].append(kept)
                self.require(kept >= get(row, "closing") * (period == oracle.periods) * is_open)
        self.require(self.weight_of(held) <= get(site, "storage", BIG) * is_open)

    def _limit(self, name, site):
        oracle, is_open = self.oracle, self.oracle.open[name]
        roles = site["role"].replace("plant", "source").split("+")
        amounts = self.handled[name, roles[0]]
        use, sent = self.weight_of(amounts), self.weight_of(self.handled[name, "hub"])
        self.costs.append(get(site, "unit_cost") * use)
        self.stops(name, use)
        self.require(sent <= BIG * is_open)
        if "hub" in roles:
            self.stops(name, sent)
        self.require(use >= get(site, "min_volume") * self.is_owed * is_open)
        if name in oracle.bought:
            self.within(name, use, oracle.bought[name])
        elif site.get("capacity") is not None:
            self.within(name, use, site["capacity"])
        sizes = oracle.sizes[name]
        least = [get(row, "min_volume") * self.is_owed * chosen for row, chosen in sizes]
        if any(row["unit_cost"] for row, _ in sizes):
            parts = [self.new() for _ in sizes]
            self.require(self.total(parts) == use)
            for (row, chosen), part, floor in zip(sizes, parts, least, strict=True):
                self.within(name, 1 * part, row["capacity"] * chosen)
                self.require(part >= floor)
                self.costs.append(row["unit_cost"] * part)
        elif sizes:
            self.within(name, use, self.total(row["capacity"] * chosen for row, chosen in sizes))
            self.require(use >= self.total(least))
        rates = in_period(oracle.tables["usage"], self.period, "product", "site")
        rate = {p: rates.get((p, name)) or rates.get((p, None), {}) for p in oracle.products}
        if row := in_period(oracle.tables["resources"], self.period, "site").get((name,)):
            hours = self.total(get(rate[p], "quantity") * amount for p, amount in amounts)
            self.within(name, hours, row["capacity"])

"""Plain cvxpy models for `rs.solve`, whose optimum is known exactly or in closed form."""

import itertools
import math
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

import robustsc as rs
from tests.magnitudes.exact import minimize, rational
from tests.magnitudes.judge import UNLIMITED, Case, Draw, Reference, best_of, exceeds, typed
from tests.magnitudes.measures import draw_attitude


def case(seed, ordinary=False):
    """`case.model` is the cvxpy problem."""
    draw = Draw("models", seed, ordinary)
    kind = KINDS[seed % len(KINDS)]
    draw.habits.append(kind.__name__)
    return kind(draw)


def _case(draw, problem, scale, reference, broken, attitude=None):
    def solve(method, **options):
        certificate = rs.solve(problem, **options)
        return certificate, broken() if certificate.has_plan else []

    maximize = isinstance(problem.objective, cp.Maximize)
    return Case(draw.habits, problem, maximize, scale, reference, solve, attitude=attitude)


def _known(value):
    return lambda: Reference("optimal", float(value))


def _over(name, terms, limit, unit):
    return [name] if exceeds(list(terms), limit, unit) else []


def _fractional(values):
    return [] if np.array_equal(values, np.round(values)) else ["integrality"]


@dataclass
class Linear:
    """A least cost over nonnegative columns. Each column and row has an ordinary size, its unit."""

    constant: float = 0.0
    cost: dict = field(default_factory=dict)
    upper: dict = field(default_factory=dict)
    unit: dict = field(default_factory=dict)
    integers: list = field(default_factory=list)
    rows: list = field(default_factory=list)

    def column(self, name, cost, upper=None, unit=1.0, integer=False):
        self.cost[name], self.upper[name], self.unit[name] = cost, upper, unit
        self.integers += [name] * integer

    def row(self, terms, sense, limit, unit=1.0):
        self.rows.append((terms, sense, limit, unit))

    def in_random_units(self, draw):
        """The same model, with its rows and continuous columns multiplied by powers of ten."""
        reach = draw.choice([3, 6, 9])
        by_row = draw.habit(f"row units to 1e{reach}", 0.5)
        by_column = draw.habit(f"column units to 1e{reach}", 0.5)
        other, factor = Linear(self.constant), {}
        for name, cost in self.cost.items():
            integer = name in self.integers
            factor[name] = by = draw.power(-reach, reach) if by_column and not integer else 1
            upper = self.upper[name] and typed(self.upper[name] * by, 12)
            other.column(name, typed(cost / by, 12), upper, self.unit[name] * by, integer)
        for terms, sense, limit, unit in self.rows:
            by = draw.power(-reach, reach) if by_row else 1
            scaled = {name: typed(a * by / factor[name], 12) for name, a in terms.items()}
            other.row(scaled, sense, typed(limit * by, 12), unit * by)
        return other

    def reference(self, sign):
        continuous = {name: c for name, c in self.cost.items() if name not in self.integers}
        bounds = [({name: 1}, "<=", self.upper[name]) for name in continuous if self.upper[name]]
        values = []
        for levels in itertools.product(*(range(int(self.upper[n]) + 1) for n in self.integers)):
            fixed = dict(zip(self.integers, levels, strict=True))

            def settled(terms, fixed=fixed):
                return sum(rational(terms.get(name, 0)) * level for name, level in fixed.items())

            rows = [
                (
                    {n: a for n, a in terms.items() if n not in fixed},
                    sense,
                    rational(limit) - settled(terms),
                )
                for terms, sense, limit, _ in self.rows
            ]
            found = minimize(continuous, rows + bounds)
            if found.status == "unbounded":
                return Reference("unbounded")
            if found.status == "optimal":
                values.append(-found.value - settled(self.cost) - rational(self.constant))
        return best_of(values, sign)

    def case(self, draw, scale):
        as_attributes, x, constraints = draw.chance(0.5), {}, []
        for name, upper in self.upper.items():
            bounds = [0, upper or np.inf] if as_attributes else None
            x[name] = cp.Variable(name=name, integer=name in self.integers, bounds=bounds)
            if not as_attributes:
                constraints += [x[name] >= 0, x[name] <= upper] if upper else [x[name] >= 0]
        for terms, sense, limit, _ in self.rows:
            total = sum(a * x[name] for name, a in terms.items())
            constraints.append(
                {"<=": total <= limit, ">=": total >= limit, "==": total == limit}[sense]
            )
        cost = sum(c * x[name] for name, c in self.cost.items()) + self.constant
        sign = draw.choice([-1, 1])
        problem = cp.Problem(cp.Maximize(-cost) if sign > 0 else cp.Minimize(cost), constraints)

        def broken():
            value = {name: float(variable.value) for name, variable in x.items()}
            faults = _fractional([value[name] for name in self.integers])
            for name, upper in self.upper.items():
                faults += _over(f"{name} >= 0", [-value[name]], 0, self.unit[name])
                faults += _over(f"bound of {name}", [value[name]], upper or np.inf, self.unit[name])
            for k, (terms, sense, limit, unit) in enumerate(self.rows):
                for side in {"<=": [1], ">=": [-1], "==": [1, -1]}[sense]:
                    parts = [side * a * value[name] for name, a in terms.items()]
                    faults += _over(f"row {k}", parts, side * limit, unit)
            return faults

        return _case(draw, problem, scale, lambda: self.reference(sign), broken)


def random_program(draw):
    """Rows of either sign around a feasible point, sometimes made infeasible or unbounded."""
    money = draw.magnitude("money", -6, 9)
    model = Linear(typed(money * draw.magnitude("constant", 6, 12, 0.15, otherwise=0)))
    integers, inside = draw.choice([0, 0, 2, 3]), {}
    for k in range(draw.randint(4, 7)):
        name, upper = f"x{k}", 2 if k < integers else draw.number(5, 20)
        model.column(name, draw.number(-9, 9, money), upper, integer=k < integers)
        inside[name] = draw.randint(0, 2) if k < integers else draw.randint(1, 4)
    for k in range(draw.randint(2, 5)):
        terms = {name: round(draw.uniform(-5, 9), 2) for name in draw.sample(list(inside), 4)}
        sense = draw.choice(["<=", ">=", "<=" if k else "=="])
        slack = {"<=": 1, ">=": -1, "==": 0}[sense] * draw.uniform(0.5, 6)
        model.row(terms, sense, round(sum(a * inside[n] for n, a in terms.items()) + slack, 2))
    if draw.feature("contradiction", 0.1):
        terms = {name: draw.number(1, 5) for name in inside}
        model.row(terms, "<=", 40)
        model.row({name: typed(1.2 * a) for name, a in terms.items()}, ">=", 50)
    elif draw.feature("ray", 0.1):
        model.column("up", draw.number(-3, -2, money))
        model.column("along", draw.number(0.5, 1.5, money))
        model.row({"up": 1, "along": -1, "x3": 1}, "<=", 30)
    elif penalty := draw.magnitude("penalty", 6, 13, 0.35, otherwise=None):
        model.column("short", typed(penalty * money))
        model.row(dict.fromkeys([*inside, "short"], 1), ">=", draw.number(5, 40))
    return model.in_random_units(draw).case(draw, 50 * money)


def big_m(draw):
    """Suppliers that must be open to ship, which only a big M may say."""
    price, quantity = draw.units()
    big = 1000.0 if draw.ordinary else draw.choice([1e6, 1e7, 1e8, UNLIMITED])
    draw.habits.append(f"M {big:g}")
    bounded, sense = draw.feature("bounded flows", 0.5), draw.choice(["==", ">="])
    penalty = draw.magnitude("penalty", 6, 13, 0.4, otherwise=None)
    model, suppliers, markets = Linear(), range(draw.randint(2, 4)), range(draw.randint(2, 3))
    for i in suppliers:
        model.column(f"open{i}", draw.number(50, 500, price * quantity), 1, integer=True)
        for j in markets:
            upper = draw.number(30, 120, quantity) if bounded else None
            model.column(f"x{i}{j}", draw.number(1, 9, price), upper, quantity)
        model.row({f"x{i}{j}": 1 for j in markets} | {f"open{i}": -big}, "<=", 0, quantity)
    for j in markets:
        arriving = {f"x{i}{j}": 1 for i in suppliers}
        if penalty:
            model.column(f"short{j}", penalty, unit=quantity)
            arriving[f"short{j}"] = 1
        model.row(arriving, sense, draw.number(20, 100, quantity), quantity)
    model = model.in_random_units(draw) if draw.chance(0.3) else model
    return model.case(draw, 1000 * price * quantity)


def tiny_coefficient(draw):
    """A coefficient that is negligible only until it meets a large variable."""
    tiny, model = draw.magnitude("coefficient", -12, -8, 1, otherwise=0.1), Linear()
    model.column("large", draw.number(0.1, 2, tiny), draw.number(1, 9, 1 / tiny), 1 / tiny)
    model.column("small", draw.number(-9, -3), 20, integer=draw.feature("integer", 0.3))
    model.row({"small": 1, "large": -draw.number(1, 2, tiny)}, "<=", draw.number(0.1, 1))
    if draw.feature("alone in a row", 0.5):
        model.row({"large": draw.number(1, 5, tiny)}, ">=", draw.number(0.1, 0.9))
    return model.case(draw, 10)


def zero_optimum(draw):
    """A trade that at best breaks even, or a shortage that can just be avoided."""
    (price, quantity), model = draw.units(), Linear()
    cost, need = draw.number(1, 9, price), draw.number(20, 100, quantity)
    model.column("open", 0.0, 1, integer=draw.feature("integer", 0.5))
    model.column("buy", cost, unit=quantity)
    model.column("sell", -cost, unit=quantity)
    model.column("short", typed(price * draw.magnitude("penalty", 6, 13)), unit=quantity)
    model.row({"sell": 1, "buy": -1}, "<=", 0, quantity)
    model.row({"buy": 1, "open": -2 * need}, "<=", 0, quantity)
    model.row({"sell": 1, "short": 1}, ">=", need, quantity)
    return model.case(draw, 1000 * price * quantity)


def fixed_charge(draw):
    """Suppliers that fail in some scenarios, under a risk measure and an ambiguity set."""
    price, quantity = draw.units()
    count, scale = draw.randint(2, 5), 1000 * price * quantity
    probabilities = draw.probabilities(count, draw.habit("rare scenario", 0.3))
    attitude = draw_attitude(draw, probabilities)
    penalty = draw.magnitude("penalty", 6, 13, otherwise=draw.number(15, 60, price))
    fixed, cost = draw.numbers(3, 50, 800, price * quantity), draw.numbers(3, 1, 9, price)
    capacity, need = draw.numbers(3, 40, 130, quantity), draw.number(60, 120, quantity)
    if draw.habit("unlimited", 0.3):
        capacity[0] = UNLIMITED
    up = np.array(
        [[c * (s == 0 or draw.chance(0.7)) for c in capacity] for s in range(count)], float
    )
    y, x = cp.Variable(3, boolean=True), cp.Variable((count, 3), nonneg=True)
    short = cp.Variable(count, nonneg=True)
    profits = -(x @ np.array(cost) + penalty * short)
    value = attitude.risk.of(profits, probabilities, attitude.ambiguity) - np.array(fixed) @ y
    problem = cp.Problem(
        cp.Maximize(value), [x <= up @ cp.diag(y), cp.sum(x, axis=1) + short == need]
    )

    def profit(opened, available):
        rows = [({i: 1}, "<=", available[i] * opened[i]) for i in range(3)]
        rows.append((dict.fromkeys(range(4), 1), "==", need))
        spent = sum(rational(f) * o for f, o in zip(fixed, opened, strict=True))
        return -minimize(dict(enumerate([*cost, penalty])), rows).value - spent

    def reference():
        designs = itertools.product([0, 1], repeat=3)
        return best_of([attitude.best([profit(d, row) for row in up] for d in designs)])

    def broken():
        faults = _fractional(y.value)
        for s in range(count):
            supplied = np.append(x.value[s], short.value[s])
            faults += _over("demand", supplied, need, quantity) + _over(
                "demand", -supplied, -need, quantity
            )
            faults += _over("sign", [-supplied.min()], 0, quantity)
            for i in range(3):
                faults += _over("capacity", [x.value[s, i]], up[s, i] * y.value[i], quantity)
        return faults

    return _case(draw, problem, scale, reference, broken, attitude)


def _within(draw, offset, radius):
    form = draw.choice(["sum_squares", "norm", "quad_form"])
    draw.habits.append(form)
    if form == "norm":
        return cp.norm(offset) <= radius
    if form == "quad_form":
        return cp.quad_form(offset, np.eye(offset.size)) <= radius**2
    return cp.sum_squares(offset) <= radius**2


def ball(draw):
    """The farthest point of an ellipsoid in a given direction."""
    size, radius = draw.randint(2, 5), draw.number(1, 9, draw.magnitude("radius", -4, 6, 0.9))
    away = draw.magnitude("off centre by", 0, 3, otherwise=0)
    centre = np.array(draw.numbers(size, 1, 3, radius * away))
    gain = np.array(draw.numbers(size, 1, 9, draw.magnitude("money", -6, 9)))
    axes = np.array(draw.numbers(size, 0.5, 2)) if draw.feature("axes", 0.4) else np.ones(size)
    x = cp.Variable(size)
    problem = cp.Problem(
        cp.Maximize(gain @ x), [_within(draw, cp.multiply(axes, x - centre), radius)]
    )
    reach = radius * np.linalg.norm(gain / axes)

    def broken():
        return _over("ball", [np.linalg.norm(axes * (x.value - centre))], radius, radius)

    return _case(draw, problem, reach, _known(gain @ centre + reach), broken)


def integer_ball(draw):
    """The greatest sum of whole numbers in a ball: for each sum, the evenest split is nearest."""
    size, radius = (
        draw.randint(2, 4),
        round(draw.number(2, 9, draw.magnitude("radius", 1, 6, 0.9))) + 0.5,
    )
    centre = np.array([round(radius * draw.uniform(1, 4)) for _ in range(size)]) * draw.feature(
        "off centre", 0.5
    )
    # A better sum that misses the ball by under a millionth would be within every tolerance.
    while radius < 3e6 and 0 < -radius * size**0.5 % 1 + 1e-12 < min(1e-6 * radius + 1e-3, 0.3):
        radius += 0.1
    while radius * size**0.5 % 1 < 0.01:
        radius += 0.1
    x = cp.Variable(size, integer=True)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [_within(draw, x - centre, radius)])

    def fits(total):
        each, more = divmod(total, size)
        return more * (each + 1) ** 2 + (size - more) * each**2 <= rational(radius) ** 2

    best = next(filter(fits, itertools.count(math.ceil(radius * size**0.5) + 1, -1)))

    def broken():
        return _fractional(x.value) + _over("ball", [np.linalg.norm(x.value - centre)], radius, 1)

    return _case(draw, problem, radius, _known(best + centre.sum()), broken)


def least_squares(draw):
    """A fit with columns in units of their own, against the normal equations solved exactly."""
    count, size, unit = draw.randint(5, 8), draw.randint(2, 3), draw.magnitude("data", -4, 7, 0.7)
    units = [draw.magnitude("column", -6, 6, 0.4) for _ in range(size)]
    design = np.array([draw.numbers(count, -5, 5, each) for each in units]).T
    observed, x = np.array(draw.numbers(count, -9, 9, unit)), cp.Variable(size)
    squared = draw.feature("sum_squares", 0.6)
    misfit = (cp.sum_squares if squared else cp.norm)(design @ x - observed)

    def reference():
        a, b = (np.vectorize(rational, otypes=[object])(each) for each in (design, observed))
        rows = [
            (dict(enumerate(row)), "==", limit) for row, limit in zip(a.T @ a, a.T @ b, strict=True)
        ]
        point = minimize({}, rows, free=range(size)).point
        least = float(sum((a @ [point[k] for k in range(size)] - b) ** 2))
        return Reference("optimal", least if squared else least**0.5)

    return _case(draw, cp.Problem(cp.Minimize(misfit)), unit ** (1 + squared), reference, list)


def utility(draw):
    """A budget spent for the most of a concave utility."""
    size, form = draw.randint(2, 5), draw.choice(["log", "entropy", "sqrt", "geo_mean"])
    draw.habits.append(form)
    budget = draw.number(1, 9, draw.magnitude("budget", -4, 9, 0.8))
    prices = np.array(draw.numbers(size, 1, 9, draw.magnitude("price", -3, 6)))
    weights = np.array(draw.numbers(size, 1, 9, draw.magnitude("weight", -6, 9, 0.3)))
    x = cp.Variable(size, nonneg=True)
    if form == "log":
        value, scale = weights @ cp.log(x), 10 * weights.sum()
        best = weights @ np.log(budget * weights / weights.sum() / prices)
    elif form == "sqrt":
        value = weights @ cp.sqrt(x)
        scale = best = math.sqrt(budget * (weights**2 / prices).sum())
    elif form == "geo_mean":
        value = cp.geo_mean(x)
        scale = best = math.exp(np.log(budget / size / prices).mean())
    else:
        prices, gains = np.ones(size), np.array(draw.numbers(size, -2, 2))
        value, scale = cp.sum(cp.entr(x)) + gains @ x, 10 * budget
        best = budget * math.log(np.exp(gains).sum() / budget)
    spent = prices @ x == budget if form == "entropy" else prices @ x <= budget

    def broken():
        faults = _over("budget", prices * x.value, budget, budget)
        return faults + (_over("budget", -x.value, -budget, budget) if form == "entropy" else [])

    return _case(draw, cp.Problem(cp.Maximize(value), [spent]), scale, _known(best), broken)


def counterpart(draw):
    """The most gain from a resource whose use by each activity lies in a set."""
    price, quantity = draw.units()
    unit, form = (
        draw.magnitude("row", -9, 9),
        draw.choice(["Box", "Budget", "Polyhedron", "Ellipsoid"]),
    )
    draw.habits.append(form)
    gain, centre = np.array(draw.numbers(3, 3, 9, price)), np.array(draw.numbers(3, 2, 4, unit))
    deviation, limit = (
        np.array(draw.numbers(3, 0.3, 1.5, unit)),
        draw.number(50, 200, unit * quantity),
    )
    gamma = 3 if form == "Box" else draw.choice([0.5, 1, 1.5, 2])
    x = cp.Variable(3, nonneg=True)
    steps = set(itertools.permutations(np.clip(gamma - np.arange(3), 0, 1)))
    corners = [centre + deviation * step for step in sorted(steps)]

    def reference():
        if form == "Ellipsoid":
            # Gains are in proportion to the centre, so x only has to make ‖deviation ∘ x‖ least.
            return Reference(
                "optimal", price / unit * limit / (1 + 1 / np.linalg.norm(centre / deviation))
            )
        rows = [(dict(enumerate(corner)), "<=", limit) for corner in corners]
        return best_of([-minimize(dict(enumerate(-gain)), rows).value])

    def broken():
        if form == "Ellipsoid":
            used = centre @ x.value + np.linalg.norm(deviation * x.value)
        else:
            used = max(corner @ x.value for corner in corners)
        return _over("resource", [used], limit, limit) + _over(
            "sign", [-x.value.min()], 0, quantity
        )

    if form == "Ellipsoid":
        region, gain = rs.sets.Ellipsoid(centre, deviation), centre * price / unit
    elif form == "Polyhedron":
        sides = np.vstack([np.eye(3), -np.eye(3), 1 / deviation])
        region = rs.sets.Polyhedron(
            sides, [*(centre + deviation), *-centre, gamma + (centre / deviation).sum()]
        )
    elif form == "Budget":
        region = rs.sets.Budget(centre, deviation, gamma)
    else:
        region = rs.sets.Box(centre, deviation)
    problem = cp.Problem(cp.Maximize(gain @ x), [region.maximum(x) <= limit])
    return _case(draw, problem, 100 * price * quantity, reference, broken)


KINDS = (
    *[random_program] * 3,
    *[big_m, fixed_charge] * 2,
    tiny_coefficient,
    zero_optimum,
    ball,
    integer_ball,
    least_squares,
    utility,
    counterpart,
)

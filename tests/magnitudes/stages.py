"""Two-stage models for `benders` and `worst_case`, against their exact extensive form."""

import itertools
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import robustsc as rs
from tests.magnitudes.exact import minimize, rational
from tests.magnitudes.judge import UNLIMITED, Case, Draw, best_of, exceeds
from tests.magnitudes.measures import Attitude, draw_attitude
from tests.paths import taking


class Scenario(NamedTuple):
    demand: list
    down: list
    lanes: list | None = None


class Supply:
    """Capacity is bought at suppliers, and then two markets are served from those that work."""

    def __init__(self, draw):
        self.price, self.quantity = price, quantity = draw.units()
        self.kind = draw.choice(["binary", "binary", "integer", "continuous"])
        draw.habits.append(self.kind)
        self.count = count = 3 if self.kind == "binary" else 2
        self.most, self.step, amount = {
            "binary": (1, draw.numbers(count, 90, 260, quantity), 150 * quantity),
            "integer": (4, draw.numbers(count, 40, 80, quantity), 60 * quantity),
            "continuous": (draw.number(200, 400, quantity), [1] * count, 1),
        }[self.kind]
        if self.kind == "continuous" and draw.habit("unlimited", 0.4):
            self.most = UNLIMITED
        self.big = None
        if self.kind == "binary" and draw.habit("big M", 0.5):
            self.big = draw.choice([1e6, 1e8, UNLIMITED])
        self.investment = draw.numbers(count, 1, 4, price * amount)
        free = draw.feature("free recourse", 0.15)
        self.freight = [draw.numbers(2, 1, 9, 0 if free else price) for _ in range(count)]
        if not free and (forbidden := draw.magnitude("forbidden lane", 9, 13, 0.2, otherwise=0)):
            self.freight[0][0] = forbidden
        self.penalty = None
        if not free and not draw.feature("must meet", 0.3):
            self.penalty = draw.magnitude("penalty", 6, 13, otherwise=draw.number(15, 60, price))
        self.sign, self.signed_by_rows = draw.choice([-1, 1]), draw.chance(0.3)

    def problems(self, with_lanes):
        """The two stages in cvxpy, the first one's variable, and the parameters."""
        count = self.count
        x = cp.Variable(count, boolean=self.kind == "binary", integer=self.kind == "integer")
        flow = cp.Variable((count, 2), nonneg=not self.signed_by_rows)
        demand, down = cp.Parameter(2, name="demand"), cp.Parameter(count, name="down")
        lanes = cp.Parameter((count, 2), name="lanes") if with_lanes else None
        sent, arrived = cp.sum(flow, axis=1), cp.sum(flow, axis=0)
        cost = cp.sum(cp.multiply(np.array(self.freight), flow))
        working = cp.multiply(np.array(self.step), 1 - down)
        rows = (
            [sent <= working, sent <= self.big * x]
            if self.big
            else [sent <= cp.multiply(working, x)]
        )
        if self.penalty:
            short = cp.Variable(2, nonneg=True)
            arrived, cost = arrived + short, cost + self.penalty * cp.sum(short)
        rows.append(arrived >= demand)
        if self.signed_by_rows:
            rows.append(flow >= 0)
        if with_lanes:
            rows.append(flow <= lanes)
        goal = cp.Minimize if self.sign < 0 else lambda cost: cp.Maximize(-cost)
        first = cp.Problem(goal(np.array(self.investment) @ x), [x >= 0, x <= self.most])
        return first, cp.Problem(goal(cost), rows), x, Scenario(demand, down, lanes)

    def program(self, scenario, label, plan=None):
        """The recourse's costs and rows. Without a plan, the columns 0, 1, ... stand for it."""
        suppliers, cost, rows = range(self.count), {}, []
        for i in suppliers:
            cost |= {(label, i, j): self.freight[i][j] for j in range(2)}
            sent = {(label, i, j): 1 for j in range(2)}
            working = rational(self.step[i]) * (1 - rational(scenario.down[i]))
            if plan is None:
                rows.append((sent | {i: -working}, "<=", 0))
            else:
                rows.append((sent, "<=", min(working, rational(self.big or working)) * plan[i]))
            if scenario.lanes:
                rows += [({(label, i, j): 1}, "<=", scenario.lanes[i][j]) for j in range(2)]
        for j in range(2):
            arrived = {(label, i, j): 1 for i in suppliers}
            if self.penalty:
                cost[label, "short", j], arrived[label, "short", j] = self.penalty, 1
            rows.append((arrived, ">=", scenario.demand[j]))
        return cost, rows

    def reference(self, scenarios, attitude):
        if self.kind == "continuous":
            return best_of([self._extensive(scenarios, attitude)], self.sign)
        outcomes = []
        for plan in itertools.product(range(self.most + 1), repeat=self.count):
            spent = sum(rational(c) * x for c, x in zip(self.investment, plan, strict=True))
            costs = [minimize(*self.program(each, 0, plan)).value for each in scenarios]
            if None not in costs:
                outcomes.append([-spent - cost for cost in costs])
        return best_of([attitude.best(outcomes)], self.sign)

    def _extensive(self, scenarios, attitude):
        """Costs are never negative, so the thresholds need not be either."""
        objective = dict(enumerate(self.investment))
        rows = [({i: 1}, "<=", self.most) for i in range(self.count)]
        for s, scenario in enumerate(scenarios):
            cost, own = self.program(scenario, s)
            rows += own
            if attitude.measure == "WorstCase":
                objective["worst"] = 1
                rows.append((cost | {"worst": -1}, "<=", 0))
                continue
            for k, (share, weight) in enumerate(attitude.tails):
                objective["threshold", k] = weight
                objective["excess", k, s] = weight * rational(attitude.probabilities[s]) / share
                rows.append((cost | {("threshold", k): -1, ("excess", k, s): -1}, "<=", 0))
        least = minimize(objective, rows).value
        return None if least is None else -least

    def broken(self, plan, scenarios):
        """What a plan breaks, where a millionth more of each continuous capacity is allowed."""
        unit = self.quantity if self.kind == "continuous" else 1
        if exceeds([-plan.min()], 0, unit) or exceeds([plan.max()], self.most, unit):
            return ["the first stage's bounds"]
        if self.kind != "continuous" and not np.array_equal(plan, plan.round()):
            return ["integrality"]
        if self.kind == "continuous":
            plan = plan.clip(min=0) * (1 + 2e-6) + 1e-9 * unit
        plan = [rational(x) for x in plan]
        return [
            f"the recourse of scenario {s}"
            for s, scenario in enumerate(scenarios)
            if minimize(*self.program(scenario, s, plan)).status != "optimal"
        ]


def case(seed, ordinary=False):
    """Odd seeds are for `worst_case`. `case.model` holds the method's arguments, by name."""
    draw = Draw("stages", seed, ordinary)
    supply, method = Supply(draw), "worst_case" if seed % 2 else "benders"
    with_lanes = method == "benders" and draw.feature("matrix parameter", 0.4)
    first, recourse, x, parameters = supply.problems(with_lanes)
    uncertain = _draw_sets if method == "worst_case" else _draw_scenarios
    scenarios, attitude, arguments = uncertain(draw, supply, parameters)
    model = {"first_stage": first, "recourse": recourse} | arguments

    def solve(path, **options):
        with taking(path) as method:
            certificate = getattr(rs.decomposition, method)(**model, **options).certificate
        return certificate, supply.broken(x.value, scenarios) if certificate.has_plan else []

    def reference():
        return supply.reference(scenarios, attitude)

    scale = 1000 * supply.price * supply.quantity
    methods = (method, *["own simplex"] * (method == "benders"))
    return Case(draw.habits, model, supply.sign > 0, scale, reference, solve, methods, attitude)


def _draw_scenarios(draw, supply, parameters):
    count, suppliers, quantity = draw.randint(2, 4), range(supply.count), supply.quantity
    probabilities = draw.probabilities(count, draw.habit("rare scenario", 0.3))
    if supply.kind == "continuous":
        measures = ("Expectation", "WorstCase", "CVaR", "MeanCVaR", "Spectral")
        attitude = draw_attitude(draw, probabilities, measures, sets=())
    else:
        attitude = draw_attitude(draw, probabilities)
    scenarios = [
        Scenario(
            draw.numbers(2, 20, 100, quantity),
            [draw.choice([0, 0, 0, 0.5, 1]) if s else 0 for _ in suppliers],
            None
            if parameters.lanes is None
            else [draw.numbers(2, 30, 150, quantity) for _ in suppliers],
        )
        for s in range(count)
    ]
    values = {
        parameter: np.array(given, float)
        for parameter, given in zip(parameters, zip(*scenarios, strict=True), strict=True)
        if parameter is not None
    }
    weighing = {
        "probabilities": probabilities,
        "risk": attitude.risk,
        "ambiguity": attitude.ambiguity,
    }
    return scenarios, attitude, {"scenarios": values} | weighing


def _draw_sets(draw, supply, parameters):
    """More demand or one more failure never helps, so only the outermost vertices are listed."""
    form, failures = draw.choice(["Box", "Budget", "Polyhedron"]), draw.choice([0, 1, 1])
    draw.habits += [form, f"Failures({failures})"]
    centre = np.array(draw.numbers(2, 40, 80, supply.quantity))
    deviation = np.array(draw.numbers(2, 5, 30, supply.quantity))
    gamma = 2 if form == "Box" else draw.choice([0.5, 1, 1.5])
    if form == "Polyhedron":
        sides = np.vstack([np.eye(2), -np.eye(2), 1 / deviation])
        region = rs.sets.Polyhedron(
            sides, [*(centre + deviation), *-centre, gamma + (centre / deviation).sum()]
        )
    elif form == "Budget":
        region = rs.sets.Budget(centre, deviation, gamma)
    else:
        region = rs.sets.Box(centre, deviation)
    steps = sorted(set(itertools.permutations(np.clip(gamma - np.arange(2), 0, 1))))
    suppliers = range(supply.count)
    scenarios = [
        Scenario(list(centre + deviation * step), [int(i in down) for i in suppliers])
        for step in steps
        for down in itertools.combinations(suppliers, failures)
    ]
    uncertainty = {parameters.demand: region, parameters.down: rs.decomposition.Failures(failures)}
    attitude = Attitude([1 / len(scenarios)] * len(scenarios), "WorstCase")
    return scenarios, attitude, {"uncertainty": uncertainty}

"""Exact two stages, against a listing of vertices."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import robustsc as rs
from robustsc.ambiguity import Moments, WassersteinBall
from robustsc.sets import Box, Budget, Ellipsoid, Polyhedron
from tests.marks import every_other

seeded = settings(max_examples=4, deadline=None, derandomize=True, database=None)
SEEDS = st.integers(0, 10**6)


class Shop:
    """A random model in two uncertain numbers near `scale`, with or without each feature."""

    def __init__(self, seed, scale=1.0):
        self.rng = rng = np.random.default_rng(seed)
        self.scale, self.sign = scale, rng.choice([1, -1])
        self.is_complete, self.has_equality, has_binaries = (rng.random(3) < 0.5).tolist()
        self.uses, self.mix = rng.uniform(0.2, 2, (3, 3)), rng.uniform(-1, 1, (3, 2))
        self.price, self.gain = rng.uniform(1, 4, 3), rng.uniform(-1, 1, 2)
        self.size, is_open = cp.Variable(3, nonneg=True), cp.Variable(3, boolean=has_binaries)
        self.first = cp.sum(self.size) + 0.2 * scale * cp.sum(is_open)
        self.certain = [self.size <= 20 * scale * is_open, is_open <= 1]
        self.made, self.data = cp.Variable(3, nonneg=True), cp.Parameter(2)

    def second(self, made, data):
        short = self.scale + self.mix @ data - self.uses @ made
        cost = self.price @ made + self.gain @ data + cp.abs(made[0] - data[1])
        rows = [made <= self.size] + [made[1] + made[2] == data[0]] * int(self.has_equality)
        if self.is_complete:
            return cost + 5 * cp.sum(cp.pos(short)), rows
        return cost, [*rows, short <= 0]

    def solve(self, region, method="exact", **options):
        cost, rows = self.second(self.made, self.data)
        goal = cp.Minimize(self.first + cost) if self.sign > 0 else cp.Maximize(-self.first - cost)
        problem, adapt = cp.Problem(goal, self.certain + rows), {self.made: self.data}
        return rs.robust.solve(
            problem, {self.data: region}, adapt=adapt, method=method, gap=1e-5, **options
        )

    def cost(self, *args, **options):
        return self.cost_of(self.solve(*args, **options).certificate)

    def cost_of(self, found):
        assert found.status in ("optimal", "infeasible")
        return self.sign * found.objective / self.scale if found.has_plan else np.inf

    def listed(self, points, measure=cp.max):
        costs, rows = zip(
            *(self.second(cp.Variable(3, nonneg=True), p) for p in points), strict=True
        )
        above = cp.Variable(len(points))
        rows = [*self.certain, *itertools.chain(*rows), cp.hstack(costs) <= above]
        return cp.Problem(cp.Minimize(self.first + measure(above)), rows).solve(
            "HIGHS", mip_rel_gap=1e-9
        )


def corners(sides, limits):
    pairs = [list(p) for p in itertools.combinations(range(len(sides)), 2)]
    points = [
        np.linalg.solve(sides[p], limits[p]) for p in pairs if abs(np.linalg.det(sides[p])) > 1e-9
    ]
    return [p for p in points if (sides @ p <= limits + 1e-9).all()]


@pytest.mark.parametrize("kind", every_other(["box", "budget", "polyhedron", "both"]))
@seeded
@given(SEEDS, st.sampled_from([1, 1e-4, 1e6]))
@example(seed=27842, scale=1e-4)
def test_sets_equal_the_listing_of_vertices(kind, seed, scale):
    shop, rng = Shop(seed, scale), np.random.default_rng(seed + 1)
    gamma, cut = rng.choice([0.6, 1, 1.4]), rng.normal(size=(2, 2))
    square, diamond = np.vstack([np.eye(2), -np.eye(2)]), [[1, 1], [1, -1], [-1, 1], [-1, -1]]
    parts = {"box": [0], "budget": [0, 1], "polyhedron": [0, 2], "both": [0, 1, 2]}[kind]
    sides = np.vstack([(square, diamond, cut)[k] for k in parts])
    limits = np.concatenate([([1] * 4, [gamma] * 4, [0.4] * 2)[k] for k in parts]) + sides @ [2, 2]
    budget = Budget(np.full(2, 2 * scale), scale, gamma)
    region = {
        "box": Box(2 * scale, scale),
        "budget": budget,
        "polyhedron": Polyhedron(sides, scale * limits),
        "both": budget & Polyhedron(sides[-2:], scale * limits[-2:]),
    }[kind]
    result = shop.solve(region)
    exact = shop.cost_of(result.certificate)
    assert exact == pytest.approx(Shop(seed).listed(corners(sides, limits)), rel=3e-5)
    assert shop.cost(region, "static") >= shop.cost(region, "affine") - 1e-4 >= exact - 3e-4
    worst = result.simulate(result.worst_case().outcome[shop.data][None])
    assert worst.objective[0] == pytest.approx(result.certificate.objective, rel=3e-5)


@pytest.mark.parametrize("share", every_other([0, 0.4, 1]))
@seeded
@given(SEEDS, st.sampled_from([1, 1e-4, 1e6]), st.sampled_from([0, 0.2, 0.7]))
def test_balls_equal_the_listing_of_grids(share, seed, scale, radius):
    samples = np.random.default_rng(seed + 1).uniform(1, 3, (3, 2))
    points = np.array([p for s in samples for p in itertools.product(*([1, v, 3] for v in s))])
    distance = np.abs(points - np.repeat(samples, 9, axis=0)).sum(axis=1)

    def mean(costs):
        price = cp.Variable(nonneg=True)
        net = cp.reshape(costs - price * distance, (3, 9), order="C")
        return radius * price + cp.sum(cp.max(net, axis=1)) / 3

    def measure(costs):
        level = cp.Variable()
        return mean((1 - share) * costs + share * (level + cp.pos(costs - level) / 0.5))

    risk = {0: None, 0.4: rs.risk.MeanCVaR(0.5, weight=0.4), 1: rs.risk.CVaR(0.5)}[share]
    ball = WassersteinBall(scale * samples, scale * radius, Box(2 * scale, scale), norm=1)
    expected = Shop(seed).listed(points, measure)
    assert Shop(seed, scale).cost(ball, risk=risk) == pytest.approx(expected, rel=3e-5)


@seeded
@given(SEEDS)
def test_deviations_equal_the_worst_distribution_on_a_grid(seed):
    points = np.array(list(itertools.product([1, 1.8, 3], repeat=2)))

    def measure(costs):
        slope, price = cp.Variable(2), cp.Variable(2, nonneg=True)
        return 0.3 * cp.sum(price) + cp.max(
            costs - (points - 1.8) @ slope - abs(points - 1.8) @ price
        )

    found = Shop(seed).cost(Moments(1.8, mad=0.3, support=Box(2, 1)))
    assert found == pytest.approx(Shop(seed).listed(points, measure), rel=3e-5)


@pytest.mark.parametrize("radius", [0, 0.5])
@pytest.mark.parametrize("support", [None, Polyhedron(-np.eye(2), np.zeros(2))])
def test_without_an_end_the_radius_costs_the_steepest_slope(radius, support):
    samples = np.random.default_rng(0).uniform(1, 3, (6, 2))
    stock, short, demand = cp.Variable(2), cp.Variable(2, nonneg=True), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum(stock) + [2, 3] @ short), [short >= demand - stock])
    ball = WassersteinBall(samples, radius, support, norm=1)
    found = rs.robust.solve(problem, {demand: ball}, adapt={short: demand}, method="exact")
    average = cp.sum(stock) + sum([2, 3] @ cp.pos(each - stock) for each in samples) / 6
    expected = cp.Problem(cp.Minimize(average)).solve("HIGHS") + 3 * radius
    assert found.certificate.status == "optimal"
    assert found.certificate.objective == pytest.approx(expected, rel=1e-4)


def test_recourse_that_no_affine_rule_has():
    room, size, z = cp.Variable(), cp.Variable(2), cp.Parameter(2)
    rows = [size >= z, size >= -z, cp.sum(size) <= room, room <= 1.5]
    asked = cp.Problem(cp.Minimize(room), rows), {z: Budget(np.zeros(2), 1, 1)}
    assert rs.robust.solve(*asked, adapt={size: z}).certificate.status == "infeasible"
    result = rs.robust.solve(*asked, adapt={size: z}, method="exact")
    assert (result.certificate.status, result.policy_bound) == ("optimal", pytest.approx(1))
    assert result.at([0, -1])[size] == pytest.approx([0, 1])
    assert result.simulate([[0.5, 0.5], [1, 1]]).violation.tolist() == [pytest.approx(0), np.inf]
    with pytest.raises(ValueError, match="no rule"):
        result.rule(size)
    asked[1][z] = Box(0, 1)
    assert (
        rs.robust.solve(*asked, adapt={size: z}, method="exact").certificate.status == "infeasible"
    )


def test_a_sum_of_too_many_maxima():
    x, z = cp.Variable(14), cp.Parameter(14)
    problem = cp.Problem(cp.Minimize(cp.norm1(z - x)))
    found = rs.robust.solve(problem, {z: Budget(np.arange(14), 1, 1)}, method="exact").certificate
    assert (found.status, found.objective) == ("optimal", pytest.approx(1, rel=1e-4))


@pytest.mark.parametrize(
    ("swing", "expected"), [(0, 7.377777777777777), (0.2, 1.2 * 7.377777777777777)]
)
def test_uncertain_costs(swing, expected):
    reserved, bought = cp.Variable(3, bounds=[0, 1 + swing]), cp.Variable(3, nonneg=True)
    price, demand = cp.Parameter(3), cp.Parameter()
    first = cp.Problem(cp.Minimize([1, 0.8, 0.3] @ reserved))
    rows = [bought <= reserved, cp.sum(bought) == (demand if swing else 1)]
    second = cp.Problem(cp.Minimize(price @ bought), rows)
    sets = {price: Budget([4, 5, 7], [6, 3, 1], 1)} | ({demand: Box(1, swing)} if swing else {})
    result = rs.robust.solve(first + second, sets, adapt={bought: list(sets)}, method="exact")
    worst = {each: value[None] for each, value in result.worst_case().outcome.items()}
    assert result.simulate(worst).objective[0] == pytest.approx(expected)
    for found in (result.certificate, rs.decomposition.worst_case(first, second, sets).certificate):
        assert (found.status, found.objective) == ("optimal", pytest.approx(expected))
    at_worst = cp.Problem(second.objective, [*rows, reserved == reserved.value])
    assert first.objective.value + at_worst.solve("HIGHS") == pytest.approx(expected)


def test_a_time_limit_keeps_the_affine_plan():
    places = np.random.default_rng(0).uniform(0, 10, (12, 2))
    stock, moved = cp.Variable(12, bounds=[0, 20]), cp.Variable((12, 12), nonneg=True)
    demand, distance = cp.Parameter(12), np.linalg.norm(places[:, None] - places, axis=2)
    problem = cp.Problem(
        cp.Minimize(20 * cp.sum(stock) + cp.vdot(distance, moved)),
        [stock + cp.sum(moved, axis=0) - cp.sum(moved, axis=1) >= demand],
    )
    sets = {demand: Box(10, 10) & Polyhedron(np.ones((1, 12)), [70])}
    affine = rs.robust.solve(problem, sets, adapt={moved: demand}).certificate
    limit = 2 * affine.seconds + 0.5
    result = rs.robust.solve(problem, sets, adapt={moved: demand}, method="exact", time_limit=limit)
    assert result.certificate.objective <= affine.objective * (1 + 1e-6)
    worst = result.worst_case()
    reached = result.simulate(worst.outcome[demand][None]).objective[0]
    assert reached + worst.slack == pytest.approx(result.certificate.objective)


def test_what_is_refused():
    y, z = cp.Variable(2, nonneg=True), cp.Parameter(2)
    plain, box = cp.Problem(cp.Minimize(cp.sum(y)), [cp.cumsum(y) >= z]), Box(2, 1)
    for problem, region, adapt, reason in [
        (plain, box, {y[0]: z[0], y[1]: z}, "two stages"),
        (plain, Ellipsoid(np.ones(2), 1), {y: z}, "polyhedral"),
        (plain, Polyhedron([[1, 1], [1, 2]], [1, 1]), {y: z}, "bounded"),
        (plain, WassersteinBall([[2, 2]], 1, box, norm=np.inf), {y: z}, "1-norm"),
        (cp.Problem(plain.objective, [z @ y >= 1]), box, {y: z}, "only in the objective"),
        (cp.Problem(cp.Minimize(z @ y), plain.constraints), box, {y: z}, "independently"),
    ]:
        with pytest.raises(ValueError, match=reason):
            rs.robust.solve(problem, {z: region}, adapt=adapt, method="exact")

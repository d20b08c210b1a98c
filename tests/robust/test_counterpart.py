"""Counterparts and rules, against the listing of vertices and against closed forms."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

import robustsc as rs
from robustsc.sets import Box, Budget, Ellipsoid, Polyhedron
from tests.marks import every_other

seeds = st.integers(0, 10**6)
few = settings(max_examples=max(settings().max_examples // 3, 3))
KINDS = ["box", "budget", "polyhedron", "both", "simplex"]


class Simplex(rs.sets.UncertaintySet):
    def constraints(self, a):
        return [a >= 0, cp.sum(a) == 1]


def random_set(kind, rng, size=3):
    """The set, and points whose hull it is."""
    center, deviation = rng.uniform(1, 2, size), rng.uniform(0.1, 1, size)
    grid = np.array(list(itertools.product([-1, -0.5, 0, 0.5, 1], repeat=size)))
    in_budget, below = abs(grid).sum(axis=1) <= 1.5, grid.sum(axis=1) <= 0.5
    in_budget, below = (np.flatnonzero(k)[ConvexHull(grid[k]).vertices] for k in (in_budget, below))
    side = Polyhedron([1 / deviation], [0.5 + (center / deviation).sum()])
    if kind == "simplex":
        return Simplex(), np.eye(size)
    if kind == "polyhedron":
        rows = np.vstack([np.eye(size), -np.eye(size), side.A])
        limits = [*(center + deviation), *(deviation - center), *side.b]
        return Polyhedron(rows, limits), center + deviation * grid[below]
    if kind == "both":
        return Box(center, deviation) & side, center + deviation * grid[below]
    if kind == "budget":
        return Budget(center, deviation, 1.5), center + deviation * grid[in_budget]
    return Box(center, deviation), center + deviation * grid[(abs(grid) == 1).all(axis=1)]


def assert_same(result, expected):
    assert result.certificate.status == expected.status
    if expected.has_plan:
        assert result.certificate.objective == pytest.approx(expected.objective, rel=2e-4, abs=1e-6)


@pytest.mark.parametrize("kind", every_other(KINDS))
@few
@given(seed=seeds)
def test_a_static_model_equals_its_vertices_listed(kind, seed):
    rng = np.random.default_rng(seed)
    region, points = random_set(kind, rng)
    a, b, c, d = rng.normal(size=(4, 3, 3)) * (rng.random((4, 3, 3)) < 0.7)
    x, p = cp.Variable(3, bounds=[-3, 3], integer=bool(seed % 2)), cp.Parameter(3)

    def cost(p):
        return (c @ p) @ x + cp.sum(cp.pos(p - x)) + cp.abs(d[0] @ x - p[0]) + cp.square(x[0]) / 4

    def rows(p):
        return [
            a @ cp.multiply(p, x) + b @ p <= 6,
            cp.max(cp.hstack([p[1] * x[2], d[1] @ p])) - cp.minimum(x[0], p[2]) <= 8,
            cp.norm1(d @ x - p) + cp.norm(x) + p[1] * cp.abs(x[1]) <= 15,
        ]

    constraints = rows(p)
    result = rs.robust.solve(cp.Problem(cp.Minimize(cost(p)), constraints), {p: region})
    if result.certificate.has_plan:
        for k, constraint in enumerate(constraints):
            greatest = np.max([rows(point)[k].expr.value for point in points], axis=0)
            assert result.worst_case(constraint).slack == pytest.approx(-greatest, abs=1e-5)
        worst = cost(result.worst_case().outcome[p]).value
        assert worst == pytest.approx(result.certificate.objective, abs=1e-5)
        assert result.simulate(points).objective.max() == pytest.approx(worst, abs=1e-5)
    level = cp.Variable()
    listed = [row for point in points for row in (*rows(point), cost(point) <= level)]
    assert_same(result, rs.solve(cp.Problem(cp.Minimize(level), listed)))


@pytest.mark.parametrize("kind", every_other(KINDS))
@few
@given(seed=seeds, unit=st.sampled_from([1, 1e-4, 1e6]))
def test_affine_rules_equal_their_vertices_listed(kind, seed, unit):
    rng = np.random.default_rng(seed)
    region, points = random_set(kind, rng)
    a, b, price = rng.normal(size=(3, 4)), rng.normal(size=(3, 3)), rng.uniform(-1, 2, 4)
    x, y, p = cp.Variable(3), cp.Variable(4, bounds=[0, 9 * unit]), cp.Parameter(3)

    def profit(y, p, unit):
        return -cp.sum(cp.abs(x)) - price @ y - cp.pos(y[0] - unit * p[1])

    def rows(y, p, unit):
        return [a @ y + x >= unit * b @ p, y[3] + y[1] == unit * (p[0] + p[1]) + x[0]]

    problem = cp.Problem(cp.Maximize(profit(y, p, unit)), rows(y, p, unit))
    result = rs.robust.solve(problem, {p: region}, adapt={y[1]: p[0], y[2:]: p})
    objective = result.certificate.objective / unit
    rule = result.rule(y)
    for point in points[:3]:
        assert result.at(point)[y] == pytest.approx(
            rule.constant + rule.coefficients[p] @ point, abs=1e-6 * unit
        )
    assert result.simulate(points).violation.max() <= 1e-6 * unit
    bound = result.policy_bound / unit

    constant, slopes, level = cp.Variable(4), cp.Variable((4, 3)), cp.Variable()
    listed = [slopes[0] == 0, slopes[1, 1:] == 0]
    for point in points:
        own = constant + slopes @ point
        listed += [*rows(own, point, 1), own >= 0, own <= 9, level <= profit(own, point, 1)]
    expected = rs.solve(cp.Problem(cp.Maximize(level), listed)).objective
    assert result.certificate.status == "optimal"
    assert objective == pytest.approx(expected, rel=1e-5, abs=1e-6)
    assert bound >= objective - 1e-5


@few
@given(seed=seeds)
def test_every_affine_atom_is_read_as_cvxpy_evaluates_it(seed):
    rng = np.random.default_rng(seed)
    x, p, a = cp.Variable((2, 3)), cp.Parameter((2, 3)), rng.normal(size=(3, 3))
    other = cp.Parameter(3, value=rng.normal(size=3))
    terms = [
        p @ a @ x.T,
        cp.cumsum(cp.multiply(p, x), axis=1),
        cp.kron(a, p + x)[::2, 1:4],
        cp.trace(x @ p.T) + cp.diag(p[0]) @ a,
        cp.hstack([cp.vec(cp.upper_tri(p.T @ x), order="C"), p[0] / 3]),
        cp.reshape(p, (3, 2), order="F") @ x[:, 0],
        cp.vstack([p, x])[[0, 3, 1], [2, 2, 0]],
        cp.convolve(a[0], p[1] - x[0]),
        p[0] + x * p[1, 1] - cp.multiply(other, p[1]),
        cp.outer(p[0], x[1]) + cp.diff(p[1])[0] + cp.mean(p, axis=0, keepdims=True),
        cp.max(p - x, axis=0) - cp.min(p + x) + cp.norm(p - x, "inf", axis=0),
        cp.norm1(p + x, axis=1) + cp.neg(p[:, 0]),
        cp.stack([p, x])[1] + cp.sum(cp.stack([p, 2 * p]), axis=(0, 1)),
    ]
    center, plan = rng.normal(size=(2, 2, 3))
    rows = [term <= 1e3 for term in terms]
    result = rs.robust.solve(cp.Problem(cp.Minimize(0), [x == plan, *rows]), {p: Box(center, 0)})
    p.value = center
    for term, row in zip(terms, rows, strict=True):
        assert 1e3 - result.worst_case(row).slack == pytest.approx(term.value, abs=1e-7)


class Entropy(rs.sets.UncertaintySet):
    def constraints(self, a):
        return [cp.sum(cp.exp(a)) <= 9, cp.sum(cp.power(cp.abs(a), 3)) <= 20]


@pytest.mark.parametrize(
    "region",
    [
        Ellipsoid([1, 2, 3, 4], [1, 0.5, 2, 0]),
        Ellipsoid(np.ones(4), np.arange(8).reshape(4, 2)),
        Budget(1, [1, 2, 3, 4], 2.3),
        Budget(1, 2, 1.5) & Ellipsoid(1.2, 2),
        Entropy(),
    ],
    ids=lambda region: type(region).__name__,
)
def test_sparse_rows_equal_the_set_s_own_maximum(region):
    x, p = cp.Variable(4, bounds=[-5, 5]), cp.Parameter(4)
    weights = np.array([[1, 0, 2, 0], [0, -1, 0, 0], [1, 1, -1, 2]])
    rows = weights @ cp.multiply(p, x) <= 4
    problem = cp.Problem(cp.Maximize([1, -2, 3, 1] @ x), [rows])
    result = rs.robust.solve(problem, {p: region})
    greatest = [(row * x.value) @ region.maximizer(row * x.value) for row in weights]
    assert result.worst_case(rows).slack == pytest.approx(4 - np.array(greatest), abs=1e-4)
    by_hand = [region.maximum(cp.multiply(row, x)) <= 4 for row in weights]
    assert_same(result, rs.solve(cp.Problem(problem.objective, by_hand)))


@pytest.mark.parametrize(
    "region",
    [Ellipsoid(5, [1, 2]), Ellipsoid(5, [1, 2]) & Polyhedron([[1, 1], [-1, -1]], [10, -10])],
)
def test_an_equality_holds_wherever_the_set_reaches(region):
    y, p = cp.Variable(), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(y), [y == cp.sum(p)])
    is_flat = not isinstance(region, Ellipsoid)
    assert rs.robust.solve(problem, {p: region}).certificate.status == (
        "optimal" if is_flat else "infeasible"
    )
    found = rs.robust.solve(problem, {p: region}, adapt={y: cp.sum(p)}).certificate
    assert found.objective == pytest.approx(10 + 5**0.5 * (not is_flat), rel=1e-5)


def test_a_matrix_parameter_takes_a_set_for_each_row_or_for_all():
    x, p = cp.Variable(), cp.Parameter((2, 3))
    problem = cp.Problem(cp.Minimize(x), [cp.sum(p) + p[1, 0] <= x])
    for region, expected in (
        (Budget(0, 1, 1), 2),
        (Budget(np.zeros(3), 1, 1), 2),
        (Budget(0, 1, [1, 1]), 3),
        (Budget(np.zeros((2, 3)), 1, [2, 0]), 2),
        (Box([[0, 0, 0], [7, 0, 0]], 0), 14),
        (Polyhedron(np.eye(3), [1, 2, 3]), 13),
    ):
        assert rs.robust.solve(problem, {p: region}).certificate.objective == pytest.approx(
            expected
        )


def test_the_counterpart_is_a_plain_problem_of_a_modest_size():
    def entries(size, region):
        x, p = cp.Variable(size), cp.Parameter(size)
        rows = [cp.multiply(p, x)[1:] + cp.multiply(p, x)[:-1] <= 1]
        made = rs.robust.counterpart(cp.Problem(cp.Maximize(cp.sum(x)), rows), {p: region})
        assert not made.parameters()
        return made.get_problem_data(cp.CLARABEL)[0]["A"].nnz

    for region in (Box(2, 1), Budget(2, 1, 1.5), Ellipsoid(2, 1), Box(2, 1) & Ellipsoid(2, 1.2)):
        assert entries(400, region) < 10.5 * entries(40, region)
    x, p = cp.Variable(200), cp.Parameter(200)
    spread = cp.Problem(cp.Minimize(cp.sum(cp.abs(x - p))))
    assert rs.robust.counterpart(spread, {p: Box(3, 2)}).solve(cp.HIGHS) == pytest.approx(400)


def test_what_is_not_understood_is_refused_by_name():
    x, y, p = cp.Variable(20, name="x"), cp.Variable(20, name="y"), cp.Parameter(20, name="p")

    def refused(words, cost, region=None, rows=(), **options):
        with pytest.raises((ValueError, TypeError), match=words):
            rs.robust.solve(
                cp.Problem(cp.Minimize(cost), list(rows)), {p: region or Box(1, 2)}, **options
            )

    refused("two uncertain numbers.*p", p @ cp.multiply(p, x))
    refused("only sums.*p", cp.norm(x - p))
    refused("convex in its decisions", p @ cp.abs(x))
    refused("convex in its decisions", cp.sum(x), rows=[cp.min(p) <= x])
    refused("convex in its decisions", cp.sum(x), rows=[cp.abs(p) == x])
    refused("4,096 cases", cp.sum(cp.abs(x - p)), Budget(1, 1, 2))
    refused("affine rule may not be multiplied", p @ y, adapt={y: p})
    refused("a cone may hold nothing", cp.sum(x), rows=[cp.SOC(x[0], p)])
    refused("does not use the parameter p", cp.sum(x))
    refused("does not fit", p @ x, Box([1, 2], 1))
    refused("is empty", p @ x, Box(0, 1) & Box(5, 1))
    refused("is empty", p @ x, Box(0, 1) & Ellipsoid(5, 1))
    refused("takes a set", p @ x, rs.ambiguity.Box(0.1))
    refused("risk needs an ambiguity set", p @ x, risk=rs.risk.CVaR(0.5))
    refused("names an entry twice", cp.sum(y), rows=[y >= p], adapt={y: p, y[0]: p[0]})
    refused("must adapt to uncertain", cp.sum(y), rows=[y >= p + x], adapt={y: x})
    whole = cp.Variable(20, integer=True)
    refused("is integer, and so cannot adapt", cp.sum(whole), rows=[whole >= p], adapt={whole: p})

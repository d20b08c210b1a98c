"""What may stand in a follower's problem, and what is refused."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustsc as rs
from robustsc.bilevel import kkt
from robustsc.games.resellers.follower import LexicographicLP
from robustsc.solvers.core.settings import Settings
from tests.bilevel.contests import FAMILIES, MONEY, QUANTITIES, UNLIMITED, tolls
from tests.marks import every_other

pytestmark = pytest.mark.filterwarnings("ignore::robustsc.risk.NotMonotoneWarning")

DEMANDS = np.array([50.0, 80, 100, 120, 150])
WEIGHTS = np.array([[1.0, 2], [3, 4]])
METHODS = ["sos1", "big-m", "strong-duality"]


def solve(leader, follower, own, **options):
    problems = [p if isinstance(p, cp.Problem) else cp.Problem(p) for p in (leader, follower)]
    return rs.bilevel.solve(*problems, follower_variables=[own], **options)


def optimum(*arguments, **options):
    certificate = solve(*arguments, **options)
    assert certificate.status == "optimal"
    return certificate.objective


@pytest.mark.parametrize("family", every_other(FAMILIES))
@given(st.integers(0, 10**6), st.sampled_from(MONEY), st.sampled_from(QUANTITIES))
def test_our_own_parts_agree_with_brute_force_in_any_units(family, seed, money, quantity):
    contest = family(seed, money, quantity)
    certificate = contest.solve()
    assert certificate.status == "optimal"
    assert contest.is_met_by(certificate.objective)


def leftover(demand, order, **options):
    return order - rs.demand.leftover(demand, order, **options)


@pytest.mark.parametrize(
    ("sales", "margin"),
    [
        # The worst 60% are three demands. Two thirds of them take the 80th unit, at 10 each.
        (lambda q: rs.risk.CVaR(0.4).of(cp.minimum(DEMANDS, q)), (20 / 3 - 1) * 80),
        (lambda q: rs.ambiguity.Box(0.1).expectation(cp.minimum(DEMANDS, q)), (7 - 1) * 80),
        (lambda q: rs.risk.MeanDeviation(0.5).of(cp.minimum([50, 100], q)), 9 * 50),
        (lambda q: leftover(rs.demand.Empirical(DEMANDS), q), (8 - 1) * 80),
        (lambda q: leftover(rs.demand.Known(70), q), 9 * 70),
    ],
)
def test_a_newsvendor_chooses_its_own_hidden_variables(sales, margin):
    price, order = cp.Variable(bounds=[1, 10]), cp.Variable(nonneg=True)
    shop = cp.Maximize(10 * sales(order) - price * order)
    assert optimum(cp.Maximize((price - 1) * order), shop, order) == pytest.approx(margin, 1e-5)


@pytest.mark.filterwarnings("ignore::robustsc.risk.NotMonotoneWarning")
def test_a_follower_that_leaves_profit_uncounted_gives_no_bound():
    price, order = cp.Variable(bounds=[1, 10]), cp.Variable(nonneg=True)
    sales = rs.risk.MeanDeviation(0.8).of(cp.minimum([50, 100], order))
    found = solve(cp.Maximize((price - 1) * order), cp.Maximize(10 * sales - price * order), order)
    assert (found.status, found.objective, found.bound) == ("feasible", pytest.approx(450), None)


def test_a_curved_leftover_is_taken_on_its_chords():
    price, order = cp.Variable(bounds=[1, 10]), cp.Variable(nonneg=True)
    demand, chords = rs.demand.Uniform(0, 100), rs.demand.Chords(0.5)
    points = chords.breakpoints(demand)
    prices = 10 * (1 - np.diff(demand.expected_leftover(points)) / np.diff(points))
    supplier = cp.Maximize((price - 1) * order)
    shop = cp.Maximize(10 * leftover(demand, order, linearization=chords) - price * order)
    found = solve(supplier, shop, order)
    assert found.objective == pytest.approx(max((prices - 1) * points[1:]), 1e-4)
    assert (found.status, found.bound) == ("feasible", None)
    with pytest.raises(ValueError, match=r"Uniform.* is curved; give it linearization=Chords"):
        solve(supplier, cp.Maximize(10 * leftover(demand, order) - price * order), order)


@pytest.mark.parametrize(
    "use",
    [
        rs.sets.Budget([1, 1], 0.5, 1),
        rs.sets.Box([1, 1], 0.25),
        rs.sets.Polyhedron([[1, 0], [0, 1], [-1, 0], [0, -1], [1, 1]], [1.5, 1.5, -1, -1, 2.5]),
    ],
)
def test_a_leader_cannot_tighten_a_robust_constraint_through_its_hidden_variables(use):
    quota, output = cp.Variable(bounds=[10, 20]), cp.Variable(2, nonneg=True)
    firm = cp.Problem(cp.Maximize(cp.sum(output)), [use.maximum(output) <= quota])
    assert optimum(cp.Minimize(cp.sum(output)), firm, output) == pytest.approx(10 / 1.25)


@pytest.mark.parametrize(
    ("gain", "name"),
    [
        (lambda y: rs.sets.Ellipsoid([1, 1], 0.3).minimum(y), "Ellipsoid"),
        (lambda y: -rs.moments.Normal([1, 1], [1, 1]).cvar(y, 0.9), r"Normal.*cvar"),
        (lambda y: rs.ambiguity.KullbackLeibler(0.1).expectation(y), "KullbackLeibler"),
        (lambda y: rs.risk.CVaR(0.5).of(y, None, rs.ambiguity.ChiSquared(0.1)), "CVaR"),
        (lambda y: rs.risk.MeanVariance(1).of(y, None, rs.ambiguity.Box(0.1)), "MeanVariance"),
    ],
)
def test_a_part_that_needs_a_cone_is_refused_by_name(gain, name):
    x, y = cp.Variable(bounds=[0, 1]), cp.Variable(2, nonneg=True)
    with pytest.raises(ValueError, match=f"linear or convex quadratic.*{name}"):
        solve(cp.Maximize(x), cp.Problem(cp.Maximize(gain(y) + y[0]), [y <= x]), y)


@pytest.mark.parametrize(
    "term",
    [
        lambda x, y: -x * x * y,
        lambda x, y: x * y * y,
        lambda x, y: -y * (12 - y * y),
        lambda x, y: x * y**2,
        lambda x, y: (x * y) ** 2,
        lambda x, y: y / x,
        lambda x, y: (y - x) ** 4,
    ],
)
def test_a_term_beyond_the_second_degree_is_refused_by_name(term):
    x, y = cp.Variable(bounds=[1, 4], name="x"), cp.Variable(bounds=[0, 3], name="y")
    with pytest.raises(ValueError, match=r"The cause is .*y"):
        solve(cp.Maximize(y), cp.Minimize(y * y - y + term(x, y)), y)


@pytest.mark.parametrize(
    "attributes",
    [
        {"symmetric": True},
        {"diag": True},
        {"sparsity": [(0, 1), (1, 1)]},
        {"bounds": [0 * WEIGHTS, WEIGHTS / 1000]},
        {"integer": True, "bounds": [0, 2.5]},
        {"nonneg": True},
    ],
)
@pytest.mark.filterwarnings("ignore:.*sparse")
def test_a_leaders_variable_keeps_its_attributes(attributes):
    x, y = cp.Variable((2, 2), **attributes), cp.Variable((2, 2))
    alone = rs.solve(cp.Problem(cp.Maximize(cp.vdot(WEIGHTS, x)), [x <= WEIGHTS])).objective
    leader = cp.Problem(cp.Maximize(cp.vdot(WEIGHTS, y)), [x <= WEIGHTS])
    assert optimum(leader, cp.Problem(cp.Maximize(cp.sum(y)), [y <= x]), y) == pytest.approx(alone)


@pytest.mark.parametrize("structure", ["symmetric", "diag", "PSD"])
def test_a_structured_variable_of_the_follower_is_refused_by_name(structure):
    y = cp.Variable((2, 2), name="y", **{structure: True})
    with pytest.raises(ValueError, match=rf"structure of y \({structure}\)"):
        solve(cp.Maximize(y[0, 0]), cp.Problem(cp.Maximize(cp.sum(y)), [y <= 1]), y)


@pytest.mark.parametrize(
    ("value", "attributes"),
    [
        (WEIGHTS, {}),
        (WEIGHTS + WEIGHTS.T, {"symmetric": True}),
        (np.diag([1.0, 2]), {"diag": True}),
        (np.arange(8.0).reshape(2, 2, 2), {}),
    ],
)
def test_a_parameter_of_any_shape_is_taken_at_its_value(value, attributes):
    cap, weights = cp.Parameter(value.shape, value=value, **attributes), value + 1
    x, y = cp.Variable(bounds=[0, 1]), cp.Variable(value.shape)
    follower = cp.Problem(cp.Maximize(cp.sum(y)), [y <= cap + x])
    leader = cp.Maximize(cp.sum(cp.multiply(weights, y)))
    assert optimum(leader, follower, y) == pytest.approx((weights**2).sum())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("amount", [1e-5, 1e6])
def test_a_huge_limit_that_is_switched_or_reached(method, amount):
    on, y = cp.Variable(boolean=True), cp.Variable(nonneg=True)
    leader = cp.Maximize(y - 5 * amount * on)
    switched = cp.Problem(cp.Maximize(y), [y <= 70 * amount, y <= UNLIMITED * on])
    assert optimum(leader, switched, y, method=method) == pytest.approx(65 * amount)
    reached = cp.Problem(cp.Maximize(y), [y >= 70 * amount * on, y <= UNLIMITED])
    assert optimum(leader, reached, y, method=method) == pytest.approx(UNLIMITED)


@pytest.mark.parametrize(("money", "amount"), [(1e-6, 1e-5), (1e9, 1e-5), (1e9, 1e6)])
def test_only_the_leaders_constraints_tell_the_size(money, amount):
    quota, output = cp.Variable(bounds=[0, UNLIMITED]), cp.Variable(2, nonneg=True)
    use = rs.sets.Budget([1, 1], 0.5, 1).maximum(output)
    regulator = cp.Problem(cp.Minimize(money * cp.sum(output)), [quota >= 10 * amount])
    firm = cp.Problem(cp.Maximize(money * cp.sum(output)), [use <= quota])
    assert optimum(regulator, firm, output) / money / amount == pytest.approx(8)


@pytest.mark.parametrize("money", MONEY)
@pytest.mark.parametrize("room", [np.inf, UNLIMITED])
def test_a_toll_with_no_way_round_is_unbounded(money, room):
    toll, trips = cp.Variable(nonneg=True), cp.Variable(2, bounds=[0, room])
    fares = (3 * money + toll) * trips[0] + 8 * money * trips[1]
    drivers = cp.Problem(cp.Minimize(fares), [cp.sum(trips) == 10, trips[1] <= 6])
    assert solve(cp.Maximize(toll * trips[0]), drivers, trips).status == "unbounded"


@pytest.mark.parametrize("rule", [lambda y: y <= 1, lambda y: y == 1, lambda y: cp.NonNeg(1 - y)])
def test_a_wrong_reply_gives_way_to_the_followers_own_and_proves_nothing(rule, monkeypatch):
    monkeypatch.setattr(kkt, "sos1_conditions", lambda *arguments: [])
    x, y = cp.Variable(bounds=[1, 2]), cp.Variable(nonneg=True)
    follower = cp.Problem(cp.Maximize(y), [y <= 3 * x])
    found = solve(cp.Minimize(x + y), follower, y)
    assert (found.status, found.objective, found.bound) == ("feasible", pytest.approx(4), None)
    with pytest.warns(UserWarning, match="breaks"):
        found = solve(cp.Problem(cp.Minimize(x), [rule(y)]), follower, y)
    assert (found.status, y.value) == ("no_solution", None)


@pytest.mark.parametrize("method", ["sos1", "big-m"])
def test_with_no_time_nothing_is_claimed(method):
    assert tolls(0, 1, 1).solve(method=method, time_limit=0).status in ("no_solution", "feasible")


def test_replies_stop_when_told():
    rng, decision, y = np.random.default_rng(0), cp.Variable(1), cp.Variable(30, nonneg=True)
    rows = [rng.random((30, 30)) @ y <= decision[0]]
    replies = LexicographicLP(rows, decision, Settings.starting_now(0, 0))
    replies.set_profits({y: np.ones(30)}, {y: np.ones(30)})
    with pytest.raises(TimeoutError):
        replies.best(np.ones(1))


def suppliers(seed, yields=1.0):
    """The leader opens suppliers. The follower buys from the cheapest, and a shortage costs 1e9."""
    rng = np.random.default_rng(seed)
    capacity, cost, fixed, margin = rng.uniform([[3], [1], [1], [1]], [[9], [8], [9], [5]], (4, 3))
    is_open, bought, short = (
        cp.Variable(3, boolean=True),
        *(cp.Variable(n, nonneg=True) for n in (3, 1)),
    )
    rows = [
        yields * cp.sum(bought) + short >= 10,
        bought <= capacity,
        bought <= UNLIMITED * is_open,
    ]
    follower = cp.Problem(cp.Minimize(cost @ bought + 1e9 * short), rows)
    order, best = np.argsort(cost), 0
    for choice in map(np.array, np.ndindex(2, 2, 2)):
        taken = np.diff(np.minimum(np.cumsum((capacity * choice)[order]), 10 / yields), prepend=0)
        best = max(best, margin[order] @ taken - fixed @ choice)
    return (
        cp.Problem(cp.Maximize(margin @ bought - fixed @ is_open)),
        follower,
        [bought, short],
        best,
    )


@pytest.mark.parametrize("method", ["sos1", "big-m", "strong-duality"])
@pytest.mark.parametrize("seed", [4, 5, 6])
def test_a_prohibitive_cost_in_a_network_is_lowered(seed, method):
    leader, follower, own, best = suppliers(seed)
    found = rs.bilevel.solve(leader, follower, follower_variables=own, method=method)
    assert (found.status, found.objective) == ("optimal", pytest.approx(best, rel=1e-4))


@pytest.mark.filterwarnings("ignore:no proof was found")
@pytest.mark.parametrize("method", ["sos1", "big-m", "strong-duality"])
def test_a_prohibitive_cost_elsewhere_gives_no_false_bound(method):
    leader, follower, own, best = suppliers(4, yields=0.9)
    found = rs.bilevel.solve(leader, follower, follower_variables=own, method=method)
    assert found.objective is None or found.objective <= best * (1 + 1e-6)
    assert found.bound is None or found.bound >= best * (1 - 1e-6)


@pytest.mark.parametrize(
    "revenue",
    [
        lambda tolled, toll: cp.sum(tolled @ toll),
        lambda tolled, toll: cp.sum(toll @ tolled.T),
        lambda tolled, toll: cp.trace(tolled @ cp.vstack([toll, toll]).T),
    ],
)
def test_the_leader_may_multiply_matrices(revenue):
    other, trips = np.array([[4.0, 9], [6, 5]]), np.array([[3.0, 1], [1, 2]])
    toll, tolled = cp.Variable(2, bounds=[0, 20]), cp.Variable((2, 2), bounds=[0, trips])
    drivers = cp.Minimize(cp.sum(tolled @ toll) - cp.sum(cp.multiply(other, tolled)))
    assert optimum(cp.Maximize(revenue(tolled, toll)), drivers, tolled) == pytest.approx(16 + 15)


def test_a_price_whose_sign_python_may_have_turned_is_refused():
    output, price, load = cp.Variable(2, nonneg=True), cp.Variable(), cp.Parameter(value=5.0)
    supply, cost = np.ones(2) @ output, cp.Minimize(np.array([3, 7]) @ output)

    def priced(clearing):
        market = cp.Problem(cost, [clearing])
        return optimum(cp.Maximize(price), market, output, multipliers={clearing: price})

    assert priced(supply - 2 * load == 0) == pytest.approx(3)
    with pytest.raises(ValueError, match="write a == b as a - b == 0"):
        priced(supply == 2 * load)

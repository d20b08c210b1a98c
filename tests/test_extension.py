"""Measures and sets of a user's own, against closed forms and brute force."""

import itertools
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import logsumexp

import robustsc as rs
from tests.marks import every_other, long
from tests.primals import SETS, is_member, least, random_set

pytestmark = pytest.mark.filterwarnings("ignore::robustsc.risk.NotMonotoneWarning")
NOMINAL, PROFITS = np.array([0.1, 0.2, 0.3, 0.15, 0.25]), np.array([-20.0, 35, 60, 10, 90])


class Tail(rs.risk.RiskMeasure):
    def formula(self, profits, expectation):
        threshold = cp.Variable()
        return threshold + expectation(-cp.pos(threshold - profits)) / 0.3


@dataclass(frozen=True)
class Entropic(rs.risk.RiskMeasure):
    money: float

    def formula(self, profits, expectation):
        level = cp.Variable()
        return self.money * (level + 1 + expectation(-cp.exp(level - profits / self.money)))

    def exact(self, v, p):
        return -self.money * logsumexp(-v / self.money, b=p)


class Shortfall(Entropic):
    def formula(self, profits, expectation):
        return expectation(profits - 3 * cp.pos(self.money - profits))

    def exact(self, v, p):
        return p @ (v - 3 * np.maximum(self.money - v, 0))


class Utility(Entropic):
    def formula(self, profits, expectation):
        return expectation(1 - cp.exp(-profits / self.money))

    def exact(self, v, p):
        return p @ (1 - np.exp(-v / self.money))


class Kinked(Entropic):
    """Homogeneous, but a sure gain does not add itself."""

    def formula(self, profits, expectation):
        return expectation(cp.minimum(profits, 4 * profits))

    def exact(self, v, p):
        return p @ np.minimum(v, 4 * v)


class Quadratic(Entropic):
    """A utility that falls beyond twice the `money`, so that profit above it is not counted."""

    def formula(self, profits, expectation):
        return expectation(-cp.square(profits / self.money - 2))

    def exact(self, v, p):
        return -p @ (np.minimum(v / self.money, 2) - 2) ** 2


class TwiceDeviation(rs.risk.RiskMeasure):
    def formula(self, profits, expectation):
        mean = expectation(profits)
        return mean + 2 * expectation(-cp.abs(profits - mean))


class Band(rs.ambiguity.Ambiguity):
    def constraints(self, p, nominal):
        return [cp.abs(p - nominal) <= 0.05]


class Restated(rs.ambiguity.Ambiguity):
    def __init__(self, holds):
        self.holds = holds

    def constraints(self, p, nominal):
        return self.holds(p)


class Region(rs.sets.UncertaintySet):
    def __init__(self, holds):
        self.holds = holds

    def constraints(self, a):
        return self.holds(a)


def bound(objective, x, numbers):
    return rs.solve(cp.Problem(objective, [x == numbers])).bound


def newsvendor(risk, ambiguity=None, money=1.0, method="auto"):
    order, sold, demand = cp.Variable(nonneg=True), cp.Variable(), cp.Parameter()
    return rs.decomposition.benders(
        cp.Problem(cp.Maximize(-money * order), [order <= 200]),
        cp.Problem(cp.Maximize(9 * money * sold), [sold <= order, sold <= demand]),
        {demand: PROFITS + 30},
        NOMINAL,
        risk,
        ambiguity,
        method=method,
    ).certificate


def small_network(money=1.0):
    tables = rs.cases.random_network(2, 2, 25, 5, seed=4, failure_probability=0.1).tables
    tables["sites"].loc[tables["sites"].role == "market", "fixed_cost"] = np.nan
    for table in tables.values():
        for column in table.columns:
            if any(word in column for word in ("cost", "price", "penalty", "salvage")):
                table[column] = table[column] * money
    return rs.Network(**tables)


@pytest.mark.parametrize("kind", every_other(SETS))
def test_a_formula_alone_gives_value_distribution_and_slopes(kind):
    ambiguity, holds = random_set(kind, np.random.default_rng(0), NOMINAL)
    known, x = rs.risk.CVaR(0.7), cp.Variable(5)
    value = pytest.approx(known.evaluate(PROFITS, NOMINAL, ambiguity), abs=1e-3)
    assert Tail().evaluate(PROFITS, NOMINAL, ambiguity) == value
    assert bound(cp.Maximize(Tail().of(x, NOMINAL, ambiguity)), x, PROFITS) == value
    worst = Tail().worst_case(PROFITS, NOMINAL, ambiguity)
    assert is_member(worst, holds)
    assert known.evaluate(PROFITS, worst) == value
    found = newsvendor(Tail(), ambiguity)
    assert found.status == "optimal"
    assert found.objective == pytest.approx(newsvendor(known, ambiguity).objective, rel=2e-4)


@pytest.mark.parametrize("kind", SETS)
def test_a_set_is_its_constraints(kind):
    ambiguity, holds = random_set(kind, np.random.default_rng(1), NOMINAL)
    own, x = Restated(holds), cp.Variable(5)
    value = pytest.approx(least(lambda p: p @ PROFITS, holds, 5), abs=1e-3)
    assert own.worst_case(PROFITS, NOMINAL) @ PROFITS == value
    assert bound(cp.Maximize(own.expectation(x, NOMINAL)), x, PROFITS) == value
    entropic = Entropic(30).evaluate(PROFITS, NOMINAL, own)
    worst = ambiguity.worst_case(-np.exp(-PROFITS / 30), NOMINAL)
    assert entropic == pytest.approx(Entropic(30).exact(PROFITS, worst), abs=1e-3)


@pytest.mark.parametrize("money", [1e-4, 1, 1e7])
@pytest.mark.parametrize("kind", [Entropic, Shortfall, Utility, Kinked])
def test_measures_that_are_not_coherent(kind, money):
    risk = kind(30 * money)
    exact = risk.exact(money * PROFITS, NOMINAL)
    assert risk.evaluate(money * PROFITS, NOMINAL) == pytest.approx(exact, rel=1e-5)
    assert risk.in_units(money).evaluate(PROFITS, NOMINAL) == pytest.approx(exact / money, rel=1e-5)
    assert risk.is_monotone
    with pytest.raises(ValueError, match=kind.__name__):
        newsvendor(risk, money=money, method="benders")


@pytest.mark.parametrize("money", [1e-4, long(1), 1e6])
@pytest.mark.parametrize("kind", [Entropic, Shortfall, Utility, Kinked, Quadratic])
def test_a_network_against_every_design(kind, money):
    network = small_network(money)
    plain = network.optimize()
    risk, p = kind(0.5 * abs(plain.certificate.objective)), plain.scenarios.probability.to_numpy()
    design = network.optimize(risk)
    sites = list(network.sites.site[network.sites.role == "hub"])
    choices = [c for k in range(len(sites) + 1) for c in itertools.combinations(sites, k)]
    best = max(risk.exact(network.evaluate(list(c)).scenarios.value.to_numpy(), p) for c in choices)
    assert design.certificate.objective == pytest.approx(best, rel=2e-4)
    assert design.certificate.status == "optimal"
    with pytest.raises(ValueError, match="Benders"):
        network.optimize(risk, method="benders")


@pytest.mark.parametrize("method", ["extensive", "benders"])
@pytest.mark.parametrize("money", [1e-4, 1e6])
def test_a_network_takes_a_measure_and_a_set_of_ones_own(method, money):
    network = small_network(money)
    found = network.optimize(Tail(), Band(), method=method).certificate
    known = network.optimize(rs.risk.CVaR(0.7), rs.ambiguity.Box(0.05)).certificate
    assert found.status == "optimal"
    assert found.objective == pytest.approx(known.objective, rel=2e-4)


def test_the_closed_loop_game_takes_them():
    game = rs.cases.random_closed_loop(2, 1, 3, materials=1, candidates=1)
    found = game.optimize(Tail(), Band()).certificate
    known = game.optimize(rs.risk.CVaR(0.7), rs.ambiguity.Box(0.05)).certificate
    assert found.objective == pytest.approx(known.objective, rel=2e-4)
    risk = Shortfall(1.2 * known.objective)
    design = game.optimize(risk)
    values, p = design.scenarios.value.to_numpy(), design.scenarios.probability.to_numpy()
    assert design.certificate.status == "optimal"
    assert design.certificate.objective == pytest.approx(risk.exact(values, p))


@pytest.mark.parametrize("money", [1e-4, 1e6])
def test_a_measure_that_is_not_monotone_is_found_out(money):
    risk, network = TwiceDeviation(), small_network(money)
    assert not risk.is_monotone
    assert not risk.decomposes
    found = network.optimize(risk).certificate
    known = network.optimize(rs.risk.MeanDeviation(2)).certificate
    assert found.status == "optimal"
    assert found.objective == pytest.approx(known.objective, rel=2e-4)


def test_a_least_expectation_may_not_be_pushed_down():
    ambiguity = rs.ambiguity.KullbackLeibler(0.1)
    with pytest.raises(ValueError, match="not concave"):
        TwiceDeviation().of(cp.Variable(5), NOMINAL, ambiguity)


def test_a_false_claim_to_decompose_is_caught():
    class Claimed(Entropic):
        decomposes = True

    with pytest.raises(ValueError, match="coherent"):
        newsvendor(Claimed(30))


def test_a_utility_is_not_judged_in_money():
    arguments = 1e8, 1e7 * PROFITS, NOMINAL, rs.ambiguity.Box(0)
    slope = NOMINAL @ np.exp(-PROFITS / 30) / 3e8
    assert Utility(3e8).value_unit(*arguments) == pytest.approx(1e8 * slope, rel=1e-3)
    assert Tail().value_unit(*arguments) == 1e8


def test_a_new_definition_drops_the_shortcuts_of_its_parent():
    class Doubled(rs.risk.Expectation):
        def formula(self, profits, expectation):
            return 2 * super().formula(profits, expectation)

    class Capped(rs.ambiguity.Box):
        def constraints(self, p, nominal):
            return [*super().constraints(p, nominal), p <= nominal]

    class Cut(rs.sets.Box):
        def constraints(self, a):
            return [*super().constraints(a), cp.sum(a) <= 1]

    assert Doubled().evaluate(PROFITS, NOMINAL) == pytest.approx(2 * NOMINAL @ PROFITS)
    assert not Doubled().decomposes
    assert not Doubled().is_linear
    assert Capped(0.1).worst_case(PROFITS, NOMINAL) == pytest.approx(NOMINAL, abs=1e-6)
    assert Cut(0, 1).maximum(np.ones(3)).value == pytest.approx(1)
    x, rows = cp.Variable((2, 3)), Cut(np.zeros((2, 3)), 1)
    assert bound(cp.Minimize(cp.sum(rows.maximum(x))), x, 1) == pytest.approx(6)
    y, demand = cp.Variable(3), cp.Parameter(3)
    stages = (
        cp.Problem(cp.Minimize(cp.Variable(nonneg=True))),
        cp.Problem(cp.Minimize(y[0]), [y >= demand]),
    )
    with pytest.raises(ValueError, match="Cut"):
        rs.decomposition.worst_case(*stages, {demand: Cut(0, 1)})


X = np.array([[1.0, -2, 0.5], [0.3, 1, 2]])


@pytest.mark.parametrize(
    "holds",
    [
        lambda a: [cp.norm1(a - 1) <= 2, a[0] == a[1]],
        lambda a: [cp.sum_squares(a - 1) <= 2, a <= 1.5],
        lambda a: [cp.sum(cp.entr(a)) >= 0.5],
        lambda a: [cp.PowCone3D(a[0], a[1], a[2], 0.3), a[0] + a[1] <= 2],
        lambda a: [cp.bmat([[1, a[0], a[1]], [a[0], 2, a[2]], [a[1], a[2], 3]]) >> 0],
    ],
)
def test_the_support_function_is_derived_for_every_cone(holds):
    a, x, region = cp.Variable(3), cp.Variable(X.shape), Region(holds)
    expected = [cp.Problem(cp.Maximize(row @ a), holds(a)).solve("CLARABEL") for row in X]
    assert region.maximum(X).value == pytest.approx(expected, abs=1e-4)
    found = bound(cp.Minimize(cp.sum(region.maximum(x))), x, X)
    assert found == pytest.approx(sum(expected), abs=1e-4)


def test_an_empty_or_nonconvex_set_is_refused():
    with pytest.raises(ValueError, match="empty"):
        Region(lambda a: [a >= 1, a <= 0]).maximum(cp.Variable(2))
    with pytest.raises(ValueError, match="convex"):
        Region(lambda a: [cp.norm(a) >= 1]).maximum(cp.Variable(2))


@pytest.mark.parametrize(
    ("region", "x"),
    [
        (rs.sets.Box(1, 2), X[0]),
        (rs.sets.Box(X, [1, 0, 2]), X),
        (rs.sets.Budget([1, 2, 3], [1, 0, 2], 1.5), X[0]),
        (rs.sets.Budget(1, [1, 3, 2], [0.5, 2]), X),
        (rs.sets.Ellipsoid(X, [1, 0, 2]), X),
        (rs.sets.Ellipsoid(1, X.T), X[0]),
        (rs.sets.Polyhedron(np.vstack([np.eye(3), -np.ones(3)]), [1, 2, 3, 4]), X[0]),
    ],
)
def test_the_constraints_of_a_built_in_set_state_that_set(region, x):
    a = cp.Variable(x.size)
    found = rs.solve(cp.Problem(cp.Maximize(x.ravel() @ a), region.constraints(a)))
    assert found.objective == pytest.approx(region.maximum(x).value.sum(), abs=1e-5)

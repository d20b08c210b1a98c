"""The follower's multipliers in the leader's problem."""

import cvxpy as cp
import numpy as np
import pytest

from robustsc.bilevel.follower import Follower
from tests.bilevel.enumerated import judged
from tests.bilevel.test_followers import optimum, solve


def bidding(rivals=(40, 70), money=1, amount=1):
    """A generator's offer, in the kind of market that BilevelJuMP's users ask about."""
    offer, output = cp.Variable(bounds=[0, 100 * amount]), cp.Variable(3, nonneg=True)
    price, clearing = cp.Variable(), cp.sum(output) == 100 * amount
    limits = [output[0] <= offer, output[1:] <= amount * np.array(rivals)]
    market = cp.Problem(cp.Minimize(money * np.array([10, 50, 100]) @ output), [clearing, *limits])
    generator = cp.Maximize((price - 10 * money) * output[0])
    return solve(generator, market, output, multipliers={clearing: price}), offer, price


@pytest.mark.parametrize(("money", "amount"), [(1, 1), (1e-4, 1e7), (1e7, 1e-4), (1e7, 1e7)])
def test_a_generator_withholds_capacity(money, amount):
    found, offer, price = bidding(money=money, amount=amount)
    assert found.status == "optimal"
    assert found.objective == pytest.approx(5400 * money * amount)
    assert (offer.value / amount, price.value / money) == pytest.approx((60, 100))


def test_a_generator_that_the_market_needs_can_ask_any_price():
    found, _, price = bidding(rivals=(40, 30))
    assert (found.status, price.value) == ("unbounded", None)


def test_agrees_with_enumeration():
    verdicts, particulars, met = zip(*(judged("multipliers", k) for k in range(10)), strict=True)
    assert set(verdicts) == {"equal"}, particulars
    assert {"ties", "an infeasible follower"} <= set().union(*met)


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
@pytest.mark.parametrize(
    ("row", "sign"),
    [
        (lambda y, x: y >= x, 1),
        (lambda y, x: y == x, 1),
        (lambda y, x: x == y, -1),
        (lambda y, x: 1000 * x <= 1000 * y, 1e-3),
    ],
)
def test_signs_and_shapes(sense, row, sign):
    cost = np.array([[1.0, 2, 3], [4, 5, 6]])
    x, y, price = cp.Variable((2, 3), bounds=[1, 2]), cp.Variable((2, 3)), cp.Variable((2, 3))
    priced, total = row(y, x), cp.vdot(cost, y)
    follower = cp.Problem(sense(total if sense is cp.Minimize else -total), [priced])
    optimum(cp.Maximize(cp.sum(price + x)), follower, y, multipliers={priced: price})
    assert price.value == pytest.approx(sign * cost)


def test_a_quadratic_market_and_a_limit_on_its_price():
    sold, bought, price = cp.Variable(bounds=[0, 10]), cp.Variable(nonneg=True), cp.Variable()
    supply = bought <= sold
    buyers = cp.Problem(cp.Maximize(10 * bought - cp.square(bought) / 2), [supply])
    for cap, profit in ((9, 16), (5, 15)):
        seller = cp.Problem(cp.Maximize((price - 2) * bought), [price <= cap])
        found = optimum(seller, buyers, bought, multipliers={supply: price})
        assert found == pytest.approx(profit, rel=2e-4)


def test_prices_at_two_places_and_the_rent_of_the_line_between():
    line, z = cp.Variable(bounds=[0, 50]), cp.Variable(3, nonneg=True)
    cheap, dear, sent = z
    balance, limit = cp.hstack([cheap - sent, dear + sent]) == [10, 30], sent <= line
    market = cp.Problem(cp.Minimize(20 * cheap + 70 * dear), [balance, limit])
    prices, rent = cp.Variable(2), cp.Variable()
    for income in (rent * sent, (prices[1] - prices[0]) * sent, rent * line):
        owner, named = cp.Maximize(income - 10 * line), {balance: prices, limit: rent}
        assert optimum(owner, market, z, multipliers=named) == pytest.approx(1200)
        assert (*prices.value, rent.value) == pytest.approx((20, 70, 50))


def test_wrong_multipliers_are_caught(monkeypatch):
    stationarity = Follower.stationarity

    def doubled(follower):
        follower.prices = {price: 2 * weights for price, weights in follower.prices.items()}
        return stationarity(follower)

    monkeypatch.setattr(Follower, "stationarity", doubled)
    with pytest.warns(UserWarning, match="multipliers fail their check"):
        assert bidding()[0].status == "no_solution"


def test_refusals():
    x, y, price = cp.Variable(bounds=[0, 1]), cp.Variable(), cp.Variable()
    row, whole = y >= x, cp.Variable(integer=True)
    leader, follower = cp.Minimize(price), cp.Problem(cp.Minimize(y), [row])
    for named, options, words in [
        ({y >= x: price}, {}, "not one of them"),
        ({row: cp.Variable(2)}, {}, "of the shape"),
        ({row: x}, {}, "may not occur"),
        ({row: price}, {"method": "big-m"}, "with multipliers"),
    ]:
        with pytest.raises(ValueError, match=words):
            solve(leader, follower, y, multipliers=named, **options)
    row = whole >= x
    with pytest.raises(ValueError, match="no multipliers"):
        solve(leader, cp.Problem(cp.Minimize(whole), [row]), whole, multipliers={row: price})

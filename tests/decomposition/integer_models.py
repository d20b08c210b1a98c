"""Small seeded models with integer recourse or several stages, and their optima by enumeration.

`python -m tests.decomposition.integer_models 0 300` judges a range of seeds.
"""

import itertools
import sys

import cvxpy as cp
import numpy as np

import robustsc as rs

RISKS = [rs.risk.Expectation(), rs.risk.CVaR(0.6), rs.risk.MeanCVaR(0.5, 0.5), rs.risk.WorstCase()]
SETS = [None, None, rs.ambiguity.TotalVariation(0.2)]


def points(count, top):
    return np.array(list(itertools.product(range(top + 1), repeat=count)))


def measure_of(rng, count, given):
    chances, *drawn = rng.dirichlet(np.ones(count)), RISKS[rng.integers(4)], SETS[rng.integers(3)]
    return chances, *(given or drawn)


def two_stages(seed, *risk_and_set):
    """What Benders finds, and the best of all plans. Small whole data make ties common."""
    rng = np.random.default_rng(seed)
    sign, money, top = rng.choice([1, -1]), rng.choice([1, 1, 1e-4, 1e6]), 1 + (seed % 5 == 0)
    price, gain = rng.integers(-1, 6, 4), rng.integers(-3, 9, (4, 3))
    uses, frees = rng.integers(-1, 5, (2, 3)), rng.integers(-1, 4, (2, 4))
    limits, measure = rng.integers(-2, 7, (4, 2)), measure_of(rng, 4, risk_and_set)
    fine, is_soft, carried = rng.choice([3, 1000]), rng.random() < 0.4, rng.integers(0, 2, 4)

    x, y = cp.Variable(4, integer=True, bounds=[0, top]), cp.Variable(3, integer=True)
    limit, earns, excess = cp.Parameter(2), cp.Parameter(3), cp.Variable(2, nonneg=True)
    goal = cp.Maximize if sign > 0 else cp.Minimize
    first = cp.Problem(goal(-sign * money * price @ x), [cp.sum(x) <= 3])
    rows = [y >= 0, y <= 2, uses @ y - is_soft * excess <= limit + frees @ x]
    profit = earns @ y - fine * cp.sum(excess) - carried @ x
    second = cp.Problem(goal(sign * money * profit), rows)
    data = {limit: limits, earns: gain}
    found = rs.decomposition.benders(first, second, data, *measure, gap=1e-6, jobs=1 + seed % 2)

    best, replies = -np.inf, points(3, 2)
    for plan in (each for each in points(4, top) if each.sum() <= 3):
        over = (replies @ uses.T - (limits + frees @ plan)[:, None]).clip(min=0).sum(axis=2)
        profits = np.where(is_soft | (over == 0), gain @ replies.T - fine * over, -np.inf).max(
            axis=1
        )
        if np.isfinite(profits).all():
            total = profits - (price + carried) @ plan
            best = max(best, measure[1].evaluate(total, measure[0], measure[2]))
    return found.certificate, sign * money, best


def three_stages(seed, *risk_and_set):
    """Orders of 0 to 2 are placed now and after the first of two demands; stock cannot pass 3."""
    rng = np.random.default_rng(seed)
    money, measure = rng.choice([1, 1e-4, 1e6]), measure_of(rng, 5, risk_and_set)
    demands, (cost, fine) = rng.integers(0, 3, (5, 2)), rng.integers(1, 5, (2, 2))
    least = rng.integers(-3, 1)
    # Two paths share their first demand, which makes them a tree.
    demands[1] = demands[0, 0], (demands[0, 1] + 1) % 3

    order, demand = cp.Variable(2, integer=True, bounds=[0, 2]), cp.Parameter(2)
    stock = cp.cumsum(order - demand)
    spent = cost @ order + fine @ cp.abs(stock)
    problem = cp.Problem(cp.Minimize(money * spent), [stock >= least, stock <= 3])
    adapt = {order[1]: demand[0]}
    found = rs.decomposition.scenario_tree(
        problem, {demand: demands}, *measure, adapt=adapt, gap=1e-6
    )

    best = -np.inf
    for now, *later in points(4, 2):
        orders = np.column_stack([np.full(5, now), np.array(later)[demands[:, 0]]])
        stocks = (orders - demands).cumsum(axis=1)
        if stocks.min() >= least and stocks.max() <= 3:
            total = -(orders @ cost + abs(stocks) @ fine)
            best = max(best, measure[1].evaluate(total, measure[0], measure[2]))
    return found.certificate, -money, best


def agrees(found, unit, best):
    if best == -np.inf:
        return found.status == "infeasible"
    return found.status == "optimal" and np.isclose(found.objective / unit, best, 1e-5, 1e-6)


if __name__ == "__main__":
    failures = 0
    for family in (two_stages, three_stages):
        cases = {seed: family(seed) for seed in range(*map(int, sys.argv[1:]))}
        wrong = {seed: case for seed, case in cases.items() if not agrees(*case)}
        infeasible = sum(case[2] == -np.inf for case in cases.values())
        print(f"{family.__name__}: {len(cases)} cases, {infeasible} infeasible; wrong: {wrong}")
        failures += len(wrong)
    sys.exit(failures > 0)

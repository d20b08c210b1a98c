"""Two-stage models of many kinds, written as a user would write them."""

from typing import Any

import cvxpy as cp
import numpy as np

import robustsc as rs
from experiments.benchmark.baselines.two_stage import TwoStageModel


def _minimizing(cost: Any, *constraints: cp.Constraint) -> cp.Problem:
    return cp.Problem(cp.Minimize(cp.sum(cost)), list(constraints))


def _distances(random: np.random.Generator, origins: int, destinations: int) -> Any:
    return np.linalg.norm(random.random((origins, 1, 2)) - random.random((destinations, 2)), axis=2)


def substitution(scenarios: int, products: int, seed: int) -> TwoStageModel:
    """Newsvendors under a budget, where a product's leftovers can stand in for the one before."""
    random, demand = np.random.default_rng(seed), cp.Parameter(products)
    order, sold, passed = (cp.Variable(products, nonneg=True) for _ in range(3))
    received = cp.hstack([passed[1:], passed[:1]])
    return TwoStageModel(
        _minimizing(random.uniform(1, 2, products) @ order, cp.sum(order) <= 38 * products),
        _minimizing(
            0.3 * cp.sum(passed) - random.uniform(3, 5, products) @ sold,
            *(sold <= demand, sold + passed <= order + received),
        ),
        {demand: random.gamma(4, 10, (scenarios, products))},
    )


def reserved_lanes(scenarios: int, plants: int, seed: int) -> TwoStageModel:
    """Capacity is reserved on every lane, so the first stage is as wide as the recourse."""
    random, markets = np.random.default_rng(seed), 24
    cost, demand, supply = (
        10 * _distances(random, plants, markets),
        cp.Parameter(markets),
        cp.Parameter(plants),
    )
    reserved, flow = (cp.Variable((plants, markets), nonneg=True) for _ in range(2))
    short = cp.Variable(markets, nonneg=True)
    return TwoStageModel(
        _minimizing(cp.multiply(1 + cost / 3, reserved)),
        _minimizing(
            cp.sum(cp.multiply(cost, flow)) + 40 * cp.sum(short),
            *(flow <= reserved, flow.sum(axis=0) + short == demand, flow.sum(axis=1) <= supply),
        ),
        {
            demand: random.gamma(4, 10, (scenarios, markets)),
            supply: random.uniform(20, 80, (scenarios, plants)) * markets / plants,
        },
    )


def power_plants(scenarios: int, seed: int) -> TwoStageModel:
    """Capacity expansion in which all load must be met, so many plans have no recourse."""
    random, kinds, slices = np.random.default_rng(seed), 15, 24
    size, output = cp.Variable(kinds, nonneg=True), cp.Variable((kinds, slices), nonneg=True)
    load, available = cp.Parameter(slices), cp.Parameter(kinds, nonneg=True)
    fuel = np.sort(random.uniform(1, 10, kinds))
    return TwoStageModel(
        _minimizing(300 / (2 + fuel) @ size),
        _minimizing(
            fuel @ output,
            *(output.sum(axis=0) >= load, output <= cp.multiply(available, size)[:, None]),
        ),
        {
            load: random.uniform(50, 100, slices) * random.lognormal(0, 0.1, (scenarios, slices)),
            available: random.uniform(0.6, 1, (scenarios, kinds)),
        },
    )


def blending(scenarios: int, seed: int) -> TwoStageModel:
    """Yields of processes are random, so each scenario's recourse has a matrix of its own."""
    random, inputs, processes = np.random.default_rng(seed), 8, 20
    bought, run = cp.Variable(inputs, nonneg=True), cp.Variable(processes, nonneg=True)
    yields, short = cp.Parameter((5, processes)), cp.Variable(5, nonneg=True)
    usual = random.random((5, processes))
    return TwoStageModel(
        _minimizing(random.uniform(1, 2, inputs) @ bought),
        _minimizing(
            cp.sum(run) + 30 * cp.sum(short),
            *(random.random((inputs, processes)) @ run <= bought, yields @ run + short >= 100),
        ),
        {yields: usual * random.uniform(0.5, 1.5, (scenarios, 5, processes))},
    )


def depots(scenarios: int, sites: int, seed: int, risk: Any = None) -> TwoStageModel:
    """Capacitated facility location under random demand."""
    random, shops = np.random.default_rng(seed), 2 * sites
    is_open, flow = cp.Variable(sites, boolean=True), cp.Variable((sites, shops), nonneg=True)
    demand, short = cp.Parameter(shops), cp.Variable(shops, nonneg=True)
    return TwoStageModel(
        _minimizing(random.uniform(300, 600, sites) @ is_open),
        _minimizing(
            cp.sum(cp.multiply(20 * _distances(random, sites, shops), flow)) + 50 * cp.sum(short),
            flow.sum(axis=0) + short == demand,
            flow.sum(axis=1) <= cp.multiply(random.uniform(80, 200, sites), is_open),
        ),
        {demand: random.uniform(10, 30, shops) * random.lognormal(0, 0.3, (scenarios, shops))},
        risk=risk,
    )


def risky_depots(scenarios: int, sites: int, seed: int) -> TwoStageModel:
    return depots(scenarios, sites, seed, rs.risk.CVaR(0.9))


def arcs(scenarios: int, nodes: int, seed: int) -> TwoStageModel:
    """Fixed-charge network design, whose many weak binaries make Benders stall."""
    random, identity = np.random.default_rng(seed), np.eye(nodes)
    has_arc = (random.random((nodes, nodes)) < 0.3) | (np.roll(identity, 1, axis=1) > 0)
    tail, head = np.nonzero(has_arc & (identity == 0))
    built, flow = cp.Variable(len(tail), boolean=True), cp.Variable(len(tail), nonneg=True)
    cost, balance = cp.Parameter(len(tail)), cp.Parameter(nodes)
    amounts = random.uniform(5, 15, (scenarios, 3))
    balances = np.hstack(
        [amounts, np.zeros((scenarios, nodes - 6)), -random.permuted(amounts, axis=1)]
    )
    return TwoStageModel(
        _minimizing(random.uniform(400, 800, len(tail)) @ built),
        _minimizing(
            cost @ flow,
            *((identity[tail] - identity[head]).T @ flow == balance, flow <= 45 * built),
        ),
        {cost: random.uniform(2, 8, (scenarios, len(tail))), balance: balances},
    )


def lot_sizes(scenarios: int, seed: int) -> TwoStageModel:
    """Setups are chosen in advance, for three items that share a machine over twelve periods."""
    random, shape = np.random.default_rng(seed), (3, 12)
    is_set_up, demand = cp.Variable(shape, boolean=True), cp.Parameter(shape)
    made, lost = cp.Variable(shape, nonneg=True), cp.Variable(shape, nonneg=True)
    stock = (made + lost - demand) @ np.triu(np.ones((12, 12)))
    return TwoStageModel(
        _minimizing(random.uniform(60, 120, 3) @ is_set_up),
        _minimizing(
            stock + 12 * lost, *(stock >= 0, made <= 120 * is_set_up, made.sum(axis=0) <= 150)
        ),
        {demand: random.uniform(10, 40, shape) * random.lognormal(0, 0.3, (scenarios, *shape))},
    )


def shifts(scenarios: int, seed: int) -> TwoStageModel:
    """Staff are rostered in whole numbers, and overtime covers the rest of each hour's need."""
    random, hours = np.random.default_rng(seed), np.arange(48)
    staff, overtime = cp.Variable(48, integer=True, bounds=[0, 60]), cp.Variable(48, nonneg=True)
    need, covers = cp.Parameter(48), 1.0 * ((hours[:, None] - hours) % 48 < 8)
    usual = 20 + 10 * np.sin(hours * np.pi / 12)
    return TwoStageModel(
        _minimizing(random.uniform(7, 9, 48) @ staff),
        _minimizing(3 * overtime, covers @ staff + overtime >= need),
        {need: usual * random.lognormal(0, 0.2, (scenarios, 48))},
    )


def assignment(scenarios: int, seed: int) -> TwoStageModel:
    """Servers are opened, and each client that turns up is assigned whole to one of them."""
    random, servers, clients = np.random.default_rng(seed), 5, 25
    is_open, serves = (
        cp.Variable(servers, boolean=True),
        cp.Variable((servers, clients), boolean=True),
    )
    is_present, overflow = cp.Parameter(clients), cp.Variable(servers, nonneg=True)
    load = cp.multiply(random.integers(1, 26, (servers, clients)), serves).sum(axis=1)
    return TwoStageModel(
        _minimizing(random.integers(40, 81, servers) @ is_open),
        _minimizing(
            1000 * overflow - load,
            *(load <= 110 * is_open + overflow, serves.sum(axis=0) == is_present),
        ),
        {is_present: 1.0 * (random.random((scenarios, clients)) < 0.5)},
    )


def trucks(scenarios: int, seed: int) -> TwoStageModel:
    """Stock is placed in any amount, and shortages are then met in whole truckloads."""
    random, shops = np.random.default_rng(seed), 4
    stock, loads = cp.Variable(shops, nonneg=True), cp.Variable(shops, integer=True, bounds=[0, 20])
    demand = cp.Parameter(shops)
    return TwoStageModel(
        _minimizing(random.uniform(1, 2, shops) @ stock, cp.sum(stock) <= 130),
        _minimizing(40 * loads, stock + 10 * loads >= demand),
        {demand: random.gamma(4, 10, (scenarios, shops))},
    )

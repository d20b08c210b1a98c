"""A model that is misread is never called optimal, and each kind of constraint is checked."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import robustsc as rs
from robustsc.solvers.cvxpy_bridge import reader
from robustsc.solvers.cvxpy_bridge.last_check import conditions_of, first_broken

DEMANDS = [10.0, 20, 30]


def shop(place):
    """A newsvendor whose shortage is a `cp.maximum`, in its objective or in a constraint."""
    order, paid, demand = cp.Variable(bounds=[0, 50]), cp.Variable(), cp.Parameter(value=20.0)
    short = 5 * cp.maximum(demand - order, 0)
    later = cp.Problem(cp.Minimize(paid + short), [paid >= 0])
    if place == "constraint":
        later = cp.Problem(cp.Minimize(paid), [paid >= short])
    return cp.Problem(cp.Minimize(2 * order)), later, demand, paid


def by_solve(first, later, demand, paid):
    return rs.solve(first + later)


def by_robust(first, later, demand, paid, **options):
    sets = {demand: rs.sets.Box(20, 10)}
    return rs.robust.solve(first + later, sets, adapt={paid: demand}, **options).certificate


def by_static(*model):
    return by_robust(*model, method="static")


def by_exact(*model):
    return by_robust(*model, method="exact")


def by_ball(first, later, demand, paid):
    sets = {demand: rs.ambiguity.WassersteinBall(DEMANDS, 1, rs.sets.Box(20, 10))}
    return rs.robust.solve(first + later, sets, adapt={paid: demand}).certificate


def by_chance(first, later, demand, paid):
    most = cp.Variable()
    rows = [later.objective.expr <= most, *later.constraints]
    rows = rs.robust.chance(rows, {demand: DEMANDS}, 0.6)
    return rs.solve(cp.Problem(cp.Minimize(first.objective.expr + most), rows))


def by_benders(first, later, demand, paid):
    return rs.decomposition.benders(first, later, {demand: DEMANDS}).certificate


def by_worst_case(first, later, demand, paid):
    return rs.decomposition.worst_case(first, later, {demand: rs.sets.Box(20, 10)}).certificate


def by_tree(first, later, demand, paid):
    whole = first + later
    return rs.decomposition.scenario_tree(
        whole, {demand: DEMANDS}, adapt={paid: demand}
    ).certificate


def by_follower(first, later, demand, paid):
    leader = cp.Problem(cp.Maximize(cp.Variable(bounds=[0, 1]) + first.objective.expr))
    return rs.bilevel.solve(leader, first + later, follower_variables=(first + later).variables())


def by_leader(first, later, demand, paid):
    reply = cp.Variable(bounds=[0, 60])
    follower = cp.Problem(cp.Minimize(reply), [reply >= first.variables()[0]])
    return rs.bilevel.solve(first + later, follower, follower_variables=[reply])


@pytest.mark.parametrize("place", ["objective", "constraint"])
@pytest.mark.parametrize(
    "method",
    [
        *(by_solve, by_static, by_robust, by_exact, by_ball, by_chance),
        *(by_benders, by_worst_case, by_tree, by_follower, by_leader),
    ],
)
def test_a_broken_reader_is_caught(method, place, monkeypatch):
    assert method(*shop(place)).status == "optimal"
    repaired = reader._repaired

    def misread(node):
        return 0.1 * node if isinstance(node, cp.maximum) else repaired(node)

    monkeypatch.setattr(reader, "_repaired", misread)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = method(*shop(place))
    assert found.status in ("feasible", "no_solution")
    assert found.bound is None
    if method in (by_static, by_robust, by_exact, by_ball, by_worst_case):
        assert found.objective is None
    assert any("as written" in str(each.message) or "breaks" in str(each.message) for each in said)


@pytest.mark.parametrize(
    ("constraint", "inside", "outside"),
    [
        (lambda x: cp.NonNeg(x), [0, 1, 2], [0, -0.001, 2]),
        (lambda x: cp.Zero(x), [0, 0, 0], [0, 0.001, 0]),
        (lambda x: cp.SOC(x[0], x[1:]), [5, 3, 4], [4.99, 3, 4]),
        (lambda x: cp.ExpCone(*x), [1, 1, np.e], [1, 1, 2.71]),
        (lambda x: cp.ExpCone(*x), [-1, 0, 0], [0.01, 0, 1]),
        (lambda x: cp.PowCone3D(*x, 0.5), [4, 9, -6], [4, 9, -6.01]),
        (lambda x: cp.PowConeND(x[:2], x[2], np.array([0.5, 0.5])), [4, 9, 6], [4, 9, 6.01]),
        (lambda x: cp.stack([cp.diag(x[:2]), cp.diag(x[1:])]) >> 0, [1, 0, 1], [1, 0, -0.01]),
        (lambda x: cp.FiniteSet(x, [1, 5]), [1, 5, 5], [1, 3, 5]),
        (lambda x: cp.sqrt(x) >= 0, [1, -1e-12, 0], [1, -1, 0]),
        (lambda x: cp.transforms.indicator([x <= 1]) <= 0, [1, 1, 1], [1, 2, 1]),
    ],
)
@pytest.mark.parametrize("unit", [1, 1e6])
def test_each_kind_of_constraint_is_checked(constraint, inside, outside, unit):
    x = cp.Variable(3)
    conditions = conditions_of(cp.Problem(cp.Minimize(0), [constraint(x / unit)]))
    assert first_broken(conditions, {x: unit * np.array(inside)}) is None
    assert first_broken(conditions, {x: unit * np.array(outside)}) is not None


def test_bounds_and_integrality_are_checked():
    x = cp.Variable(2, integer=[(1,)], bounds=[0, 3])
    conditions = conditions_of(cp.Problem(cp.Minimize(cp.sum(x))))
    broken = [first_broken(conditions, {x: np.array(v)}) for v in ([0.5, 3], [1, 0.5], [3.1, 1])]
    assert [each is not None for each in broken] == [False, True, True]

"""Answers are right, and proven, at the magnitudes that people type."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import robustsc as rs
from tests.magnitudes.campaign import FAMILIES
from tests.magnitudes.exact import minimize
from tests.magnitudes.judge import UNLIMITED, Draw, Reference, judge, trial
from tests.magnitudes.measures import draw_attitude
from tests.marks import every_other, long

seeds = st.integers(0, 10**6)


@given(seed=seeds)
def test_the_exact_solver_agrees_with_scipy(seed):
    rng = np.random.default_rng(seed)
    matrix, limits, cost = (rng.integers(-3, 6, shape) for shape in ((4, 5), 4, 5))
    senses = ["==", "<=", "<=", "<="]
    rows = [(dict(enumerate(a)), s, b) for a, s, b in zip(matrix, senses, limits, strict=True)]
    found = minimize(dict(enumerate(cost)), rows, free=[0])
    bounds = [(None, None)] + [(0, None)] * 4
    other = linprog(
        cost, matrix[1:], limits[1:], matrix[:1], limits[:1], bounds, options={"presolve": False}
    )
    assert found.status == {0: "optimal", 2: "infeasible", 3: "unbounded"}[other.status]
    if found.status == "optimal":
        assert float(found.value) == pytest.approx(other.fun, abs=1e-8)


@given(seed=seeds)
def test_measures_agree_on_ordinary_numbers(seed):
    draw = Draw("measures", seed)
    p = draw.probabilities(draw.randint(2, 5))
    attitude, profits = draw_attitude(draw, p, money=20), draw.numbers(len(p), -50, 100)
    counted = attitude.risk.counted(profits, p, attitude.ambiguity)
    value = attitude.risk.evaluate(counted, p, attitude.ambiguity)
    assert float(attitude.value(map(Fraction, profits))) == pytest.approx(value, abs=1e-3)


@pytest.mark.parametrize(
    ("status", "objective", "bound", "verdict"),
    [
        ("optimal", 100.005, 99.999, "ok"),
        ("infeasible", None, None, "false status"),
        ("optimal", 100.005, 100.005, "wrong bound"),
        ("optimal", 99.99, 99.99, "better than the optimum"),
        ("optimal", 101, 100, "worse than the gap"),
        ("feasible", 101, 99, "unproven"),
    ],
)
def test_the_judge_names_each_fault(status, objective, bound, verdict):
    certificate = rs.solvers.Certificate(status, objective, bound, None, 0, "", "")
    assert judge(certificate, Reference("optimal", 100), maximize=False, scale=1) == verdict


@pytest.mark.parametrize("ordinary", [long(True), False], ids=["ordinary", "extreme"])
@pytest.mark.parametrize("family", FAMILIES)
@given(seed=seeds)
def test_the_certificate_agrees_with_the_reference(family, ordinary, seed):
    case = FAMILIES[family](seed, ordinary)
    reference = case.reference()
    for method in case.methods:
        verdict, evidence = trial(case, method, reference, time_limit=30)
        assert verdict == "ok", f"{method}: {evidence}"


def in_other_units(network, draw):
    price, quantity = draw.units()
    price /= 100  # fixed costs are in the thousands, and the tables stop at 1e15
    factors = dict.fromkeys(["unit_cost", "price", "shortage_cost"], price)
    factors |= {"capacity": quantity, "mean": quantity, "fixed_cost": price * quantity}
    tables = {
        name: table.assign(**{c: table[c] * by for c, by in factors.items() if c in table})
        for name, table in network.tables.items()
    }
    return rs.Network(**tables), factors["fixed_cost"]


def with_a_prohibitive_lane(network, draw):
    lane = pd.DataFrame([{"origin": "S1", "destination": "M1", "unit_cost": draw.power(9, 13)}])
    return network.replace(routes=pd.concat([network.tables["routes"], lane], ignore_index=True)), 1


def with_huge_capacities(network, draw):
    tables, huge = network.tables, draw.choice([UNLIMITED, 1e12])
    sites = tables["sites"].fillna({"capacity": huge})
    return network.replace(sites=sites, routes=tables["routes"].assign(capacity=huge)), 1


@pytest.mark.parametrize(
    "change", every_other([in_other_units, with_a_prohibitive_lane, with_huge_capacities])
)
@given(seed=seeds)
def test_a_change_of_no_consequence_leaves_the_answer(change, seed):
    draw = Draw("changes", seed)
    *sites, scenarios = draw.choice([(2, 3, 4, 3), (2, 3, 6, 5), (3, 5, 12, 8)])
    network = rs.cases.random_network(*sites, scenarios, seed=seed)
    table = network.tables["sites"]
    network = network.replace(sites=table.assign(capacity=table.capacity.where(table.site != "H1")))
    attitude = draw_attitude(draw, [1 / scenarios] * scenarios)
    changed, factor = change(network, draw)
    options = {"method": draw.choice(["extensive", "benders"]), "time_limit": 30}
    before, after = (
        each.optimize(attitude.risk, attitude.ambiguity, **options).certificate
        for each in (network, changed)
    )
    assert (before.status, after.status) == ("optimal", "optimal")
    # Each plan is possible in the other network, so it cannot beat that one's bound.
    slack = 1e-6 * max(abs(before.objective), 1000)
    assert after.objective / factor <= before.bound + slack
    assert before.objective <= after.bound / factor + slack


def test_a_masters_bound_that_a_plan_beats_is_sought_again():
    case = FAMILIES["failures"](1603, False)
    verdict, evidence = trial(case, "worst_case", case.reference(), time_limit=30)
    assert verdict == "ok", evidence

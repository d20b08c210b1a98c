"""Each game's `problem()` through cvxpy alone."""

import cvxpy as cp
import numpy as np
import pytest

import robustsc as rs
from tests.games.test_resellers import tiny
from tests.games.test_units import closed_loop, opportunistic, resellers, restated
from tests.marks import long
from tests.network.methods.test_plain_problem import optimum, with_constraints

pytestmark = pytest.mark.filterwarnings("error:invalid value encountered")
UNITS = [(1, 1), (1e-6, 1e6), (1e9, 1e-5), (1e6, 1), (1e-4, 1), (1e2, 1e5)]
QUESTIONS = [
    *((resellers, {"split": split}) for split in ("bilevel", "central", "resellers")),
    (resellers, {"foresight": True}),
    (resellers, {"given": ["New2"]}),
    (closed_loop, {}),
    (closed_loop, {"pooled": True, "foresight": True}),
    (closed_loop, {"risk": rs.risk.CVaR(0.5), "ambiguity": rs.ambiguity.Ellipsoid(0.1)}),
    (closed_loop, {"given": ["Contract1", "Inspect2"]}),
    *((opportunistic, {"split": split}) for split in ("bilevel", "stated", "central")),
    (opportunistic, {"confidence": 0.6, "demand_tail": "lower"}),
    (opportunistic, {"given": ["1-1", "2-3", "3-2"]}),
]


@pytest.mark.parametrize(
    ("make", "options", "seed"),
    [
        (*each, seed) if seed == k % len(UNITS) else long(*each, seed)
        for k, each in enumerate(QUESTIONS)
        for seed in range(len(UNITS))
    ],
    ids=lambda each: getattr(each, "__name__", repr(each)),
)
def test_either_solver_gives_the_optimum_in_any_units(make, options, seed):
    game = restated(make(seed), *UNITS[seed])
    (problem, _), right = game.problem(**options), optimum(game.optimize(**options))
    assert problem.solve(solver=cp.HIGHS) == right
    assert problem.solve(solver=cp.SCIP) == right


@pytest.mark.parametrize("make", [resellers, closed_loop, opportunistic])
def test_the_view_describes_the_design(make):
    (problem, model), design = make(1).problem(), make(1).optimize()
    problem.solve(solver=cp.HIGHS, mip_rel_gap=1e-7)
    assert model.open.value.round().to_dict() == design.sites.open.to_dict()
    assert model.flow.shape == (len(model.scenarios), len(model.routes))
    origin = design.flows.origin.iloc[0]
    sent = model.flow.value[:, model.routes.origin == origin].sum()
    assert sent == pytest.approx(design.flows.query("origin == @origin").quantity.sum(), rel=1e-2)
    values = design.scenario_values if len(design.scenario_values) else [-problem.value]
    assert list(model.profit.value) == pytest.approx(list(values), rel=1e-3)


def test_the_resellers_still_do_their_best_under_an_added_constraint():
    problem, model = tiny().problem()
    assert problem.solve() == pytest.approx(470)
    assert with_constraints(problem, model.open["A"] == 0).solve() == pytest.approx(390)
    assert with_constraints(problem, model.open["B"] == 1).solve() == pytest.approx(360)


def test_fixed_prices_as_constraints_equal_those_of_a_design():
    game = closed_loop(0)
    (problem, model), design = game.problem(), game.optimize()
    prices = design.markets.query("market == 'M1'").price.to_numpy().reshape(2, 2)
    assert with_constraints(problem, model.price["M1"] == prices).solve() == optimum(design)
    assert with_constraints(problem, model.price["M1"] >= 1.1 * np.max(prices)).solve() < (
        0.999 * design.certificate.objective
    )


@pytest.mark.parametrize("make", [resellers, closed_loop, opportunistic])
def test_money_that_a_solver_would_take_for_zero_is_refused(make):
    with pytest.raises(ValueError, match="another unit"):
        restated(make(0), 1e-6, 1e-5).problem()


def test_too_many_candidates_are_refused_with_the_remedy():
    with pytest.raises(ValueError, match=r"at most 12 candidates.*optimize"):
        rs.cases.random_resellers(1, 13, 2, routes=1, products=1, periods=1).problem()

"""`Network.problem` through cvxpy alone. `plan_campaign` tries it on seeded plans as well."""

import cvxpy as cp
import pytest

import robustsc as rs
from robustsc import ambiguity, require, risk
from tests.marks import long
from tests.network.plan_campaign import CHECKS
from tests.network.test_ambiguous_demand import shops

pytestmark = [
    pytest.mark.filterwarnings("ignore::robustsc.risk.NotMonotoneWarning"),
    pytest.mark.filterwarnings("error:invalid value encountered"),
]
MEASURES = [
    risk.Expectation(),
    risk.WorstCase(),
    risk.CVaR(0.7),
    risk.MeanCVaR(0.8),
    risk.Spectral([0.3, 0.9], [0.5, 0.5]),
    risk.MeanDeviation(0.4),
    risk.MeanDeviation(2),
    risk.MeanVariance(1e-5),
]
SETS = [
    None,
    ambiguity.Box(0.05),
    ambiguity.Ellipsoid(0.05),
    ambiguity.TotalVariation(0.1),
    ambiguity.ChiSquared(0.1),
    ambiguity.Wasserstein(0.2),
]


def network(seed=0, spread=0.0):
    own = rs.cases.random_network(
        3, 4, 6, 5, seed=seed, failure_probability=0.1, demand_spread=spread
    )
    # At the generator's price, a cautious design of this size often opens nothing.
    return own.replace(demand=own.demand.assign(price=130))


def with_constraints(problem, *constraints):
    return cp.Problem(problem.objective, [*problem.constraints, *constraints])


def optimum(design):
    assert design.certificate.status == "optimal" and design.certificate.objective != 0
    return pytest.approx(design.certificate.objective, rel=2e-4)


@pytest.mark.parametrize(
    ("measure", "within", "seed"),
    [
        (measure, within, 6 * i + j)
        if (i + j) % 6 == 0 and i % 3 < 2 and not isinstance(measure, rs.risk.Spectral)
        else long(measure, within, 6 * i + j)
        for i, measure in enumerate(MEASURES)
        for j, within in enumerate(SETS)
    ],
    ids=str,
)
def test_either_solver_gives_the_optimum_under_every_measure_and_set(measure, within, seed):
    own = network(seed, spread=0.2 * (seed % 4 > 1))
    problem, _ = own.problem(measure, within, risk_over="disruptions")
    right = optimum(own.optimize(measure, within, risk_over="disruptions"))
    assert all(atom.__module__.startswith("cvxpy") for atom in problem.atoms())
    assert problem.solve(solver=cp.HIGHS) == right
    assert problem.solve(solver=cp.SCIP) == right


def test_the_view_and_the_variables_are_in_the_users_units():
    tea = rs.cases.tea()
    (problem, model), design = tea.problem(), tea.optimize()
    problem.solve(solver=cp.HIGHS)
    assert model.open.value.round().to_dict() == design.sites.open.to_dict()
    assert model.profit.value.to_dict() == pytest.approx(design.scenarios.value.to_dict(), rel=1e-4)
    assert problem.var_dict["flow"].value == pytest.approx(model.flow.value)
    shipped = design.markets.query("market == 'Hangzhou'").shipped
    assert model.throughput["Hangzhou"].value == pytest.approx(shipped.to_numpy(), abs=0.2)
    assert "flow" in str(problem)


@pytest.mark.parametrize("solver", [cp.HIGHS, cp.SCIP])
def test_an_added_constraint_may_force_what_does_not_pay(solver):
    def rules(model):
        return [model.open["Quzhou"] == 0, model.throughput["Hangzhou"] >= 712]

    tea, asked = rs.cases.tea(), (risk.CVaR(0.8), ambiguity.Ellipsoid(0.05))
    problem, model = tea.problem(*asked, risk_over="disruptions")
    right = tea.optimize(*asked, risk_over="disruptions", require=[require.Custom(rules)])
    assert with_constraints(problem, *rules(model)).solve(solver=solver) == optimum(right)


def test_scip_keeps_a_given_design():
    tea = rs.cases.tea()
    names = [name for name in tea.sites.site if name != "Ningbo"]
    assert tea.problem(given=names)[0].solve(solver=cp.SCIP) == optimum(tea.evaluate(names))


@pytest.mark.parametrize(
    "within", [ambiguity.WassersteinBall(radius=4, norm=2), ambiguity.Moments()], ids=["2", "mad"]
)
def test_a_set_for_demand(within):
    assert shops().problem(demand=within)[0].solve() == optimum(shops().optimize(demand=within))


@pytest.mark.long
def test_cvar_over_demand_is_right_or_refused_once_it_is_changed():
    own, measure = network(spread=0.3), risk.CVaR(0.8)
    (problem, model), design = own.problem(measure), own.optimize(measure)
    assert problem.solve(solver=cp.HIGHS) == optimum(design)

    def rules(model):
        return [cp.sum(model.throughput[["M1", "M2"]], axis=0) <= 0.6 * usual]

    usual = model.throughput[["M1", "M2"]].value.sum(axis=0)
    with pytest.raises(ValueError, match="Custom"):
        with_constraints(problem, *rules(model)).solve(solver=cp.HIGHS)
    asked = {"require": [require.Custom(rules)]}
    assert own.problem(measure, **asked)[0].solve() == optimum(own.optimize(measure, **asked))


def test_scip_is_told_of_demand_that_no_route_can_meet():
    CHECKS["problem"](75)


def test_a_sample_must_be_asked_for():
    own = rs.cases.random_network(3, 8, 4, None)
    for ask in (own.problem, lambda: rs.cases.tea().problem(risk.MeanVariance(1e-5))):
        with pytest.raises(ValueError, match="seed=0"):
            ask()
    assert own.problem(samples=20)[0].solve(solver=cp.HIGHS) >= 0


def test_exponential_cones_are_left_for_our_own_solve():
    asked = risk.CVaR(0.5), ambiguity.KullbackLeibler(0.1)
    assert rs.solve(network().problem(*asked)[0]).objective == optimum(network().optimize(*asked))


@pytest.mark.long
def test_scip_survives_a_cone_beside_many_rows():
    asked = {"risk_over": "disruptions", "ambiguity": ambiguity.Ellipsoid(0.05)}
    many = {"solver": "SCIP", "linearization": rs.demand.Tangents(300)}
    found = rs.cases.tea().optimize(risk.CVaR(0.8), **asked, **many).certificate
    assert found.objective == optimum(rs.cases.tea().optimize(risk.CVaR(0.8), **asked))


def depot(**market):
    return rs.Network(
        sites=[
            {"site": "Works", "role": "source", "fortify_cost": 7},
            {"site": "Shut", "role": "source", "status": "closed"},
            {"site": "Depot", "role": "hub", "capacity_cost": 1, "fixed_cost": 5},
            {"site": "Town", "role": "market"},
        ],
        routes={"from": ["Works", "Shut", "Depot"], "to": ["Depot", "Depot", "Town"], "cost": 1},
        demand=[{"market": "Town", "mean": 100, **market}],
        stocks=[{"stock": "Spare", "hub": "Depot", "source": "Works", "holding_cost": 2}],
    )


def mill():
    source = {"role": "source", "capacity": 500, "holding_cost": 1}
    return rs.Network(
        sites=[
            {"site": "Mill", "unit_cost": 3, "fixed_cost": 1, **source},
            {"site": "Dear", "unit_cost": 30, **source},
            {"site": "Shop", "role": "market"},
        ],
        routes={"from": ["Mill", "Dear"], "to": "Shop", "cost": 1},
        demand={"market": "Shop", "period": [1, 2, 3], "mean": [20, 30, 40]},
    )


def safety_stock(model):
    held = model.routes.query("activity == 'hold'").groupby("period").groups.values()
    return [cp.sum(model.flow[:, list(columns)]) >= 100 for columns in held]


@pytest.mark.parametrize(
    ("own", "rules", "right"),
    [
        (depot, lambda m: [m.throughput["Depot"] <= 0.8 * m.capacity["Depot"]], 205 + 125),
        (depot, lambda m: [m.stock["Spare"] >= 300], 205 + 400 + 600),
        (depot, lambda m: [m.fortified["Works"] == 1], 305 + 7),
        (depot, lambda m: [m.fortified["Depot"] == 1], float("inf")),
        (depot, lambda m: [m.throughput["Shut"] >= 10], float("inf")),
        (mill, safety_stock, 1 + 3 * 190 + 90 + 300),
    ],
    ids=["margin", "stock", "needless defence", "no defence", "closed site", "safety stock"],
)
def test_a_constraint_may_ask_for_more_than_is_worth_having(own, rules, right):
    problem, model = own().problem()
    for solver in (cp.HIGHS, cp.SCIP):
        assert with_constraints(problem, *rules(model)).solve(solver=solver) == pytest.approx(right)
    found = own().optimize(require=[require.Custom(rules)]).certificate
    assert (found.objective or float("inf")) == pytest.approx(right)


def test_optimize_takes_a_year_of_cover():
    def cover(model):
        return [model.stock["Spare"] >= 365 * 100 * model.open["Depot"]]

    found = depot().optimize(require=[require.Custom(cover)]).certificate
    assert (found.status, found.objective) == ("optimal", pytest.approx(305 + 3 * 36_500))


def test_scip_takes_a_budget_where_nothing_is_bought():
    own = rs.Network(
        routes={"from": ["A", "B"], "to": "X", "cost": [1, 2]}, demand=[{"market": "X", "mean": 70}]
    )
    problem, model = own.problem()
    assert with_constraints(problem, model.spending <= 9).solve(solver=cp.SCIP) == pytest.approx(70)


@pytest.mark.parametrize("shortage_cost", [50, 1000, 1e6])
def test_a_dear_shortage_gets_more_tangents(shortage_cost):
    own = depot(sd=100, distribution="lognormal", shortage_cost=shortage_cost)
    assert own.problem()[0].solve(solver=cp.HIGHS) == optimum(own.optimize())


def test_a_variance_over_thousands_of_draws_is_refused_with_the_remedy():
    with pytest.raises(ValueError, match='risk_over="disruptions"'):
        depot(sd=10, price=20).problem(risk.MeanVariance(0.01), seed=0)

import itertools
import signal
import time

import cvxpy as cp
import numpy as np
import pytest

import robustsc as rs
from experiments.benchmark.baselines.simple_models import UnitCommitment
from robustsc.decomposition import Failures, benders, worst_case
from robustsc.decomposition.ccg import adversary, master
from robustsc.solvers.core.interrupts import Monitor
from tests.magnitudes import networks, stages
from tests.magnitudes.judge import trial
from tests.marks import every_other, long


@pytest.fixture(params=["listed", "searched"])
def _either_adversary(request, monkeypatch):
    if request.param == "searched":
        monkeypatch.setattr(adversary, "_FEW", 1)
        monkeypatch.setattr(adversary, "_MANY", 1)


def assert_optimal(result, value):
    found = result.certificate
    assert (found.status, found.objective) == ("optimal", pytest.approx(value, rel=1e-4))


@pytest.mark.usefixtures("_either_adversary")
@pytest.mark.parametrize("cost", [0, 1e-12, 1e-6])
@pytest.mark.parametrize(
    ("region", "needed"),
    every_other(
        [
            (rs.sets.Box([4, 6], [1, 3]), [5, 9]),
            (rs.sets.Budget([4, 6], [1, 3], 0.5), [4.5, 7.5]),
            (rs.sets.Polyhedron([[-1, 0], [0, -1], [1, 2], [1, 0]], [-1, -1, 9, 1e9]), [7, 4]),
            (Failures(1), [1, 1]),
        ],
        2,
    ),
    ids=["box", "budget", "polyhedron", "failures"],
)
def test_a_recourse_that_costs_next_to_nothing_must_still_exist(region, needed, cost):
    size, made, demand = cp.Variable(2, nonneg=True), cp.Variable(2), cp.Parameter(2)
    recourse = cp.Problem(cp.Minimize(cost * cp.sum(made)), [made <= size, made >= demand])
    result = worst_case(cp.Problem(cp.Minimize(3 * cp.sum(size))), recourse, {demand: region})
    assert_optimal(result, 3 * sum(needed))
    assert size.value == pytest.approx(needed)


@pytest.mark.usefixtures("_either_adversary")
@pytest.mark.parametrize("ratio", [1e-6, 1e-3, 1e3, 1e6])
def test_conversions_between_rows_hide_no_costlier_case(ratio):
    stock, demand = cp.Variable(nonneg=True), cp.Parameter(2)
    ore, metal = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    recourse = cp.Problem(
        cp.Minimize(ratio**2 * ore), [metal <= ratio * ore, ratio * metal + stock >= cp.sum(demand)]
    )
    region = rs.sets.Budget([10, 20], [1, 2], 1)
    assert_optimal(worst_case(cp.Problem(cp.Minimize(2 * stock)), recourse, {demand: region}), 32)


@pytest.mark.usefixtures("_either_adversary")
@pytest.mark.parametrize("penalty", every_other([1e3, 1e9, 1e13]))
@pytest.mark.parametrize("missed", [cp.pos, cp.abs])
@pytest.mark.parametrize("most", [100, 30])
def test_a_penalty_is_paid_only_where_it_must_be(penalty, missed, most):
    size, sent = cp.Variable(bounds=[0, most]), cp.Variable(2, nonneg=True)
    demand = cp.Parameter(2)
    cost = 0.01 * cp.sum(sent) + penalty * cp.sum(missed(demand - sent))
    result = worst_case(
        cp.Problem(cp.Minimize(0.02 * size)),
        cp.Problem(cp.Minimize(cost), [cp.sum(sent) <= size]),
        {demand: rs.sets.Budget([10, 20], [1, 2], 1)},
    )
    assert_optimal(result, 0.03 * min(most, 32) + penalty * max(32 - most, 0))


@pytest.mark.usefixtures("_either_adversary")
def test_an_unlimited_capacity_that_can_fail():
    sent, down, spare = cp.Variable(3, nonneg=True), cp.Parameter(3), cp.Variable(nonneg=True)
    rows = [sent <= 999999999 * (1 - down), cp.sum(sent) + spare >= 5]
    recourse = cp.Problem(cp.Minimize([1, 2, 4] @ sent), rows)
    result = worst_case(cp.Problem(cp.Minimize(9 * spare)), recourse, {down: Failures(2)})
    assert_optimal(result, 20)
    assert down.value.tolist() == [1, 1, 0]


@pytest.mark.usefixtures("_either_adversary")
@pytest.mark.parametrize("seed", [*range(1, 12, 2), *map(long, range(13, 24, 2))])
def test_seeded_models_equal_their_exact_optimum(seed):
    for case in (stages.case(seed), networks.failures_case(seed)):
        verdict, evidence = trial(case, "worst_case", case.reference(), time_limit=None)
        assert verdict == "ok", evidence


def reserve(capacity, region):
    """What must be held against the loss of a share of each capacity, and the worst shares."""
    capacity = np.array(capacity, dtype=float)
    spare, flow = cp.Variable(nonneg=True), cp.Variable(capacity.shape, nonneg=True)
    lost = cp.Parameter(capacity.shape)
    rows = [flow <= cp.multiply(capacity, 1 - lost), cp.sum(flow) + spare >= capacity.sum()]
    recourse = cp.Problem(cp.Minimize(-0.001 * cp.sum(flow)), rows)
    worst_case(cp.Problem(cp.Minimize(spare)), recourse, {lost: region})
    assert np.vdot(capacity, lost.value) == pytest.approx(spare.value)
    return spare.value


WIDE = [[1, 2, 4], [8, 16, 32]]


@pytest.mark.parametrize(
    ("capacity", "region", "expected"),
    [
        ([9, 2, 5], Failures(1, [0]), 9),
        ([9, 2, 5], Failures(1, [1, -1]), 5),
        ([9, 2, 5], Failures(1, []), 0),
        ([9, 2, 5], Failures(2, [0, 1, 1]), 7),
        ([9, 2, 5], Failures(2, [False, True, False]), 2),
        (WIDE, Failures(1, [[False, True, False], [False] * 3]), 2),
        (WIDE, Failures(2, [False, True, False]), 18),
        (WIDE, Failures(2, [[True], [False]]), 6),
        (WIDE, rs.sets.Box(0, [[0, 0.5, 0], [0, 0, 0]]), 1),
        (WIDE, rs.sets.Budget(0, [[0, 0.5, 0], [0.5, 0, 0]], 1), 4),
        (np.arange(8).reshape(2, 2, 2), Failures(1, np.arange(8).reshape(2, 2, 2) == 3), 3),
    ],
)
def test_masks_positions_and_matrices(capacity, region, expected):
    assert reserve(capacity, region) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("capacity", "region", "message"),
    [
        ([9, 2], Failures(1, [0, 1]), "could be a mask or positions"),
        ([9, 2, 5], Failures(1, [3]), "positions below 3"),
        ([9, 2, 5], Failures(1, [0.5]), "among must be"),
        ([9, 2, 5], Failures(1, ["a"]), "among must be"),
        (WIDE, Failures(1, np.ones((3, 2), dtype=bool)), "among has the shape"),
        (WIDE, rs.sets.Budget(0, 1, [1, 2]), "gamma for each row"),
        (WIDE, Failures(1, [1]), "for a vector a list of positions"),
        (WIDE, rs.sets.Box(np.zeros(6), 1), "along the rows or down the columns"),
    ],
)
def test_what_has_no_single_reading_is_refused(capacity, region, message):
    with pytest.raises(ValueError, match=message):
        reserve(capacity, region)


@pytest.mark.parametrize("method", [benders, worst_case])
def test_symmetric_variables_in_both_stages(method):
    held, bought = (cp.Variable((3, 3), symmetric=True) for _ in range(2))
    after, level = cp.Variable(bounds=[1, 2]), cp.Parameter()
    need, price = np.arange(9.0).reshape(3, 3), np.array([[1, 5, 1], [5, 1, 1], [1, 1, 5]])
    first = cp.Problem(cp.Minimize(cp.vdot(price, held) + after), [held >= 0])
    recourse = cp.Problem(
        cp.Minimize(3 * cp.sum(bought)), [bought >= 0, held + bought >= level * need]
    )
    result = method(first, recourse, {level: [2] if method is benders else rs.sets.Box(1, 1)})
    both = 2 * np.maximum(need, need.T)
    assert_optimal(result, np.vdot(price.clip(max=3), both) + 1)
    assert held.value == pytest.approx(both * (price < 3))


@pytest.mark.parametrize("stage", [0, 1])
@pytest.mark.parametrize(
    ("attribute", "message"),
    [
        ({"diag": True}, "odd has the attribute diag"),
        ({"sparsity": [(0, 1), (1, 0)]}, "odd has the attribute sparsity"),
        ({"complex": True}, "odd.*complex"),
        ({"PSD": True}, "must be linear"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*sparse")
def test_other_attributes_of_variables_are_refused(stage, attribute, message):
    odd, plain, need = cp.Variable((2, 2), "odd", **attribute), cp.Variable(), cp.Parameter()
    total = cp.sum(cp.real(odd) if odd.is_complex() else odd)
    x, y = (total, plain) if stage == 0 else (plain, total)
    stages = cp.Problem(cp.Minimize(x), [x >= 0]), cp.Problem(cp.Minimize(y), [y >= need - x])
    with pytest.raises(ValueError, match=message):
        worst_case(*stages, {need: rs.sets.Box(1, 1)})


@pytest.mark.parametrize("attribute", ["symmetric", "diag", "complex"])
def test_a_set_cannot_move_a_structured_parameter(attribute):
    x, y, need = cp.Variable(), cp.Variable(), cp.Parameter((2, 2), **{attribute: True})
    recourse = cp.Problem(cp.Minimize(y), [x + y >= cp.sum(cp.abs(need))])
    with pytest.raises(ValueError, match=f"has the attribute {attribute}"):
        worst_case(cp.Problem(cp.Minimize(x)), recourse, {need: rs.sets.Box(1, 1)})


def shops(count=5):
    """Stock that can be moved between shops once demand is known."""
    places = np.random.default_rng(3).uniform(0, 10, (count, 2))
    stock, moved = cp.Variable(count, bounds=[0, 20]), cp.Variable((count, count), nonneg=True)
    demand, distance = cp.Parameter(count), np.linalg.norm(places[:, None] - places, axis=2)
    rows = [stock + moved.sum(axis=0) - moved.sum(axis=1) >= demand]
    first = cp.Problem(cp.Minimize(5 * cp.sum(stock)))
    return first, cp.Problem(cp.Minimize(cp.vdot(distance, moved)), rows), stock, demand


@pytest.mark.parametrize(
    "region",
    [
        rs.sets.Budget(np.zeros(5), 20, 2),
        rs.sets.Polyhedron(
            np.vstack([np.eye(5), -np.eye(5), np.ones(5)]), [20] * 5 + [0] * 5 + [40]
        ),
    ],
    ids=["budget", "polyhedron"],
)
def test_without_an_adversary_affine_rules_guarantee_a_plan(monkeypatch, region):
    first, recourse, stock, demand = shops()
    best = worst_case(first, recourse, {demand: region}).certificate.objective
    monkeypatch.setattr(adversary.Adversary, "prove", lambda *arguments: False)
    found = worst_case(first, recourse, {demand: region}).certificate
    plan, costs = stock.value, []
    for pair in itertools.combinations(range(5), 2):
        demand.value = 20.0 * np.isin(range(5), pair)
        fixed = cp.Problem(recourse.objective, [*recourse.constraints, stock == plan])
        costs.append(5 * plan.sum() + rs.solve(fixed).objective)
    assert found.status == "feasible"
    assert found.bound <= best <= max(costs) + 1e-6 <= found.objective + 1e-5 <= 1.2 * best


def test_ctrl_c_keeps_the_plan_of_a_fallback(monkeypatch):
    network = rs.cases.random_network(3, 6, 8, 1, seed=2)
    best = network.optimize_worst_case(1).certificate
    monkeypatch.setattr(master, "_PATIENCE", 0)
    monkeypatch.setattr(
        Monitor, "show", lambda watch, *_: watch.interrupted or signal.raise_signal(signal.SIGINT)
    )
    design = network.optimize_worst_case(1)
    assert design.certificate.status == "feasible"
    exact = network.optimize_worst_case(1, given=design).certificate
    assert design.certificate.objective == pytest.approx(exact.objective, rel=1e-5)
    assert design.certificate.objective <= best.objective <= design.certificate.bound


def test_no_time_gives_no_plan():
    first, recourse, stock, demand = shops()
    found = worst_case(first, recourse, {demand: rs.sets.Box(5, 5)}, time_limit=0).certificate
    assert (found.status, stock.value, demand.value) == ("no_solution", None, None)
    assert (
        rs.cases.gear_pin().optimize_worst_case(1, time_limit=0).certificate.status == "no_solution"
    )


@pytest.mark.parametrize(
    ("region", "count"),
    [
        (rs.sets.Budget(np.zeros(6), 1, 3), 1 + 12 + 60 + 160),
        (rs.sets.Box(np.zeros(6), 1), 3**6),
        (rs.decomposition.Failures(2), 1 + 6 + 15),
    ],
    ids=["budget", "box", "failures"],
)
def test_vertices_are_counted_without_being_listed(region, count):
    vertices = adversary.Vertices.of(region, (6,))
    for is_harmful in (False, True):
        harmful = np.full(vertices.width, is_harmful)
        assert vertices.vertex_count(harmful) == len(vertices.listed(1000, harmful))
    assert vertices.vertex_count(np.zeros(vertices.width, dtype=bool)) == count


def test_vertices_are_listed_once_the_search_for_a_worst_case_is_the_slower(monkeypatch):
    searches = []

    def endless(self, settings):
        searches.append(self)
        while settings.seconds_left:
            time.sleep(0.001)
        return None, np.inf

    monkeypatch.setattr(adversary, "_FEW", 1)
    monkeypatch.setattr(adversary.Adversary, "_costlier", endless)
    model = UnitCommitment(4)
    found = model.worst_case()
    assert (found.status, len(searches)) == ("optimal", 1)
    assert found.objective == pytest.approx(model.plain_loop(), rel=1e-4)

"""Each paper's model, as it is written out, has the library's optimum."""

import pytest

import robustsc as rs
from experiments.papers.ghavamifar import model as ghavamifar
from experiments.papers.ghomi_avili import model as ghomi_avili
from experiments.papers.golpira import model as golpira
from experiments.papers.mohammaddust import model as mohammaddust
from experiments.papers.qiu_wang import model as qiu_wang
from tests.marks import long
from tests.network.methods.test_plain_problem import optimum

pytestmark = pytest.mark.filterwarnings("ignore::robustsc.risk.NotMonotoneWarning")


@pytest.mark.parametrize("weight", [2, long(0), long(0.5), long(3)])
@pytest.mark.parametrize(
    ("size", "within"),
    [
        ({}, None),
        ({"g": 0.03}, rs.ambiguity.Box(0.03 * qiu_wang.K)),
        ({"h": 0.03}, rs.ambiguity.Ellipsoid(0.03)),
    ],
    ids=["known", "box", "ellipsoid"],
)
def test_qiu_wang(weight, size, within):
    tea = rs.cases.tea()
    right = tea.optimize(rs.risk.MeanDeviation(weight), within, risk_over="disruptions")
    solver = "SCIP" if "h" in size else "HIGHS"
    assert qiu_wang.model(tea, weight, **size).solve(solver=solver) == optimum(right)


@pytest.mark.parametrize(
    ("size", "published"), [({}, 375647.3), ({"g": 0.02}, 310826.5), ({"h": 0.02}, 331352.9)]
)
def test_qiu_wang_as_published(size, published):
    problem = qiu_wang.model(rs.cases.tea(), as_published=True, **size)
    assert rs.solve(problem, gap=1e-6).objective == pytest.approx(published, rel=2e-4)
    assert problem.var_dict["ζ"].value.round().all()


@pytest.mark.parametrize("prices", [(0, 0, 4), long((5, 0.005, 4)), long((20, 0.02, 1.5))], ids=str)
def test_mohammaddust(prices):
    case = rs.cases.gear_pin()
    # The chords understate profit, but hardly where demand is all but known.
    case = case.replace(demand=case.demand.assign(low=case.demand.high - 5))
    right = case.optimize(require=[rs.require.Responsiveness(*prices[:2], gamma=prices[2])])
    assert mohammaddust.model(case, *prices).solve(solver="HIGHS") == optimum(right)


@pytest.mark.parametrize("seed", [0, 1, *map(long, range(2, 12))])
def test_golpira(seed):
    game, share = rs.cases.random_opportunistic(3, 4, 7, seed=seed), [1, 0.3, 0.85][seed % 3]
    # Capacities between 80% of demand and all of it let the leader ration an eager retailer.
    demand = golpira.tail_mean(game.demand.quantity, share)
    game = game.replace(sites=game.sites.assign(capacity=game.sites.capacity / 610 * demand))
    right = game.optimize(1 - share, demand_tail="lower")
    assert golpira.model(game, share).solve(solver="HIGHS") == optimum(right)


@pytest.mark.parametrize("split", ["bilevel", "central"])
@pytest.mark.parametrize("seed", [0, 1, *map(long, range(2, 8))])
def test_ghavamifar(split, seed):
    sizes = {"suppliers": 1, "routes": 2, "products": 1 + seed % 2, "periods": 2 - seed % 2}
    game = rs.cases.random_resellers(1, 2, 2, scenarios=2, seed=seed, **sizes)
    right = game.optimize(split=split, foresight=True)
    assert ghavamifar.model(game, split == "bilevel").solve(solver="HIGHS") == optimum(right)


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("seed", [0, long(1), long(2)])
def test_ghomi_avili(pooled, seed):
    game = rs.cases.random_closed_loop(3, 2, 2, seed=seed)
    right = game.optimize(confidence=0.8, pooled=pooled, foresight=True)
    assert ghomi_avili.model(game, 0.8, pooled).solve(solver="SCIP") == optimum(right)

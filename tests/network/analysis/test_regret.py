import pytest

import robustsc as rs
from robustsc import require
from tests.marks import every_other
from tests.network.cases import gear_pin


@pytest.mark.parametrize(
    ("p", "revised", "classic", "worst"),
    every_other(
        [
            (0.44, 19959.90, 19899.39, 11350.93),
            (0.60, 19645.24, 19147.86, 15478.55),
            (0.62, 19605.90, 19021.59, 15994.49),
        ],
        4,
    ),
)
def test_p_robust(p, revised, classic, worst):
    network = gear_pin((0.1, 0.3, 0.03, 0.57))
    statistics = rs.network.p_robust(network, p).statistics
    assert statistics[["mean", "worst"]].tolist() == pytest.approx([revised, worst], abs=0.05)
    calm = rs.network.p_robust(network, p, revised=False).scenarios.value["No disruption"]
    assert calm == pytest.approx(classic, abs=0.1)


@pytest.mark.long
def test_the_largest_p_is_where_designs_end():
    network = gear_pin()
    assert network.scenario_optima().tolist() == pytest.approx(
        [30040.82, 27804.60, 25797.58, 30040.82], abs=0.01
    )
    p = rs.network.largest_p(network)
    assert p == pytest.approx(0.6307, abs=1e-4)
    assert [
        network.optimize(require=[require.PRobust(p + d)]).certificate.has_plan
        for d in (-1e-3, 1e-3)
    ] == [True, False]


def test_regret_and_floors_of_a_cost_model():
    network = rs.Network(
        {
            "site": ["Near", "Far", "Shop"],
            "role": ["source", "source", "market"],
            "fixed_cost": [20, 50, 0],
        },
        {"origin": ["Near", "Far"], "destination": "Shop", "unit_cost": [1, 2]},
        [{"market": "Shop", "mean": 10, "shortage_cost": 10}],
        scenarios={"scenario": ["calm", "flood"], "probability": [0.9, 0.1]},
        disruptions=[{"scenario": "flood", "site": "Near"}],
    )
    # Near alone costs 30 and 120, Far alone 70 and 70, and both 80 and 90.
    assert network.scenario_optima().tolist() == pytest.approx([30, 70])
    design = rs.network.least_regret(network)
    assert (design.certificate.status, design.certificate.objective) == (
        "optimal",
        pytest.approx(40),
    )
    assert design.scenarios.regret.tolist() == pytest.approx([40, 0])
    assert rs.network.largest_p(network) == pytest.approx(1 - 50 / 70)

import numpy as np
import pytest

import robustsc as rs
from tests.marks import long
from tests.network.cases import two_plants


def test_designs_side_by_side():
    compared = rs.network.compare(
        two_plants({"mean": 10, "price": 20, "shortage_cost": 20}), designs={"mine": ["Far"]}
    )
    # Near alone earns 170 and −220, Far alone 130 and 130, and both 120 and 110.
    assert compared.table["mean"].to_dict() == pytest.approx(
        {"ignoring disruptions": 131, "risk-neutral": 131, "risk-averse": 130, "mine": 130}
    )
    assert compared.measures.value.tolist() == pytest.approx([1, 0, 166 - 131])
    assert (
        rs.network.compare(two_plants({"mean": 10})).measures.value[
            "value of the stochastic solution"
        ]
        == np.inf
    )


def test_what_a_time_limit_leaves_unknown_is_empty(monkeypatch):
    network, optimize = two_plants(), rs.Network.optimize

    def hurried(self, risk=None, ambiguity=None, **options):
        return optimize(self, risk, ambiguity, **options | {"time_limit": 0 if risk else None})

    monkeypatch.setattr(rs.Network, "optimize", hurried)
    measures = rs.network.compare(network, time_limit=0).measures.value
    assert measures.isna().tolist() == [True, False, True]


@pytest.mark.parametrize("jobs", [1, long(2)])
def test_sweeps(jobs):
    table = rs.network.sweep(two_plants(), "sites.capacity[Near]", [5, 10], jobs=jobs)
    assert table.objective.tolist() == pytest.approx([130, 151])
    table = rs.network.sweep(two_plants(), "risk.confidence", [0, 0.95], rs.risk.CVaR(0.5))
    assert table.open.tolist() == ["Near", "Far"]
    assert rs.network.sweep(two_plants(), "demand.price", [2], scale=True).objective[
        0
    ] == pytest.approx(331)
    with pytest.raises(ValueError, match=r"did you mean 'demand\.price'"):
        rs.network.sweep(two_plants(), "demand.prise", [2])


def test_ctrl_c_keeps_the_finished_points_of_a_sweep(monkeypatch):
    optimize = rs.Network.optimize

    def pressed_at_the_third(network, **options):
        if network.demand.price[0] == 30:
            raise KeyboardInterrupt
        return optimize(network, **options)

    monkeypatch.setattr(rs.Network, "optimize", pressed_at_the_third)
    table = rs.network.sweep(
        two_plants({"mean": 10, "price": 20}), "demand.price", [10, 20, 30, 40]
    )
    assert table.status.tolist() == ["optimal", "optimal", "no_solution", "no_solution"]

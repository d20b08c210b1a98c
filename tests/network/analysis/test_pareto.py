import signal

import pytest

import robustsc as rs
from robustsc import require
from robustsc.solvers.core.interrupts import Monitor
from tests.network.cases import gear_pin, two_depots

pytestmark = pytest.mark.filterwarnings("ignore:.*partial loss")


def test_a_frontier_starts_at_the_least_feasible_limit():
    network = two_depots().replace(
        demand={("market"): ["A", "B"], "mean": [10, 50]}, scenarios=None, disruptions=None
    )
    frontier = rs.network.frontier(network, limits=3)
    # At the least, B's 50 units are split so that 5 + 0.02 x equals 3 + 0.07 (50 − x).
    assert frontier.lead_time.tolist() == pytest.approx([16 / 3, 17 / 3, 6], rel=1e-4)


@pytest.mark.parametrize(
    ("against", "limit"), [("lead_time", require.LeadTime), ("shortfall", require.Shortfall)]
)
def test_the_frontier_has_non_dominated_points_only(against, limit):
    network = gear_pin()
    frontier = rs.network.frontier(network, against, limits=5)
    assert len(frontier) >= 3
    assert (frontier[[against, "profit"]].diff().dropna() > 0).all(axis=None)
    reached, profit = frontier.iloc[1][[against, "profit"]]
    assert network.optimize(require=[limit(reached + 1e-6)]).certificate.objective == pytest.approx(
        profit, rel=1e-4
    )
    assert network.optimize(require=[limit(0.99 * reached)]).certificate.objective < profit


def test_ctrl_c_in_a_frontier_s_first_solve_ends_it(monkeypatch):
    monkeypatch.setattr(
        Monitor, "show", lambda watch, *_: watch.interrupted or signal.raise_signal(signal.SIGINT)
    )
    monkeypatch.setattr(
        "robustsc.network.analysis.pareto.spread", lambda *_, **__: pytest.fail("it went on")
    )
    with pytest.raises(KeyboardInterrupt):
        rs.network.frontier(rs.cases.random_network(3, 12, 20, 6), "shortfall", method="benders")


def test_a_frontier_needs_a_limit():
    with pytest.raises(ValueError, match="at least one limit"):
        rs.network.frontier(rs.cases.random_network(2, 3, 4, 2), "shortfall", limits=[])

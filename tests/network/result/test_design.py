import pandas as pd
import pytest

import robustsc as rs
from tests.network.cases import two_plants

pytestmark = pytest.mark.filterwarnings(
    "ignore::robustsc.risk.NotMonotoneWarning", "ignore:.*partial loss"
)


def test_destroyed_profit_is_warned_of_and_shown():
    with pytest.warns(rs.risk.NotMonotoneWarning):
        scenarios = (
            rs.cases.tea().optimize(rs.risk.MeanDeviation(2), risk_over="disruptions").scenarios
        )
    assert (scenarios.counted < scenarios.value).tolist() == [True, False, False, False]


def test_chords_give_a_true_bound_and_an_honest_status():
    coarse, fine = (
        rs.cases.tea().optimize(linearization=rs.demand.Chords(e)).certificate for e in (0.5, 0.002)
    )
    assert (coarse.status, fine.status) == ("feasible", "optimal")
    assert coarse.objective < 527_404.8 < fine.bound < coarse.bound


def test_a_design_is_evaluated_under_other_probabilities():
    tea = rs.cases.tea()
    design = tea.optimize(require=[rs.require.Spending(80_000)])
    assert design.sites.fixed_cost.sum() <= 80_000
    other = tea.with_probabilities({"Plant 2 down": 0.5, "Plant 3 down": 0.5}).evaluate(design)
    assert other.open == design.open
    assert other.certificate.objective == pytest.approx(design.scenarios.value.iloc[1:3].mean())


def test_a_design_written_by_hand(tmp_path):
    (tmp_path / "mine.csv").write_text(
        "site;open;capacity\nSupplier 2;;9000\nDC 2\nDC 1;no\nMarket 3\nSupplier 2 at DC 2;;100\n"
    )
    design = rs.cases.gear_pin().evaluate(tmp_path / "mine.csv")
    assert design.open == ["Supplier 2", "DC 2", "Market 3"]
    assert (design.sites.capacity["Supplier 2"], design.stocks.held["Supplier 2 at DC 2"]) == (
        9000,
        100,
    )
    with pytest.raises(rs.InputError, match="did you mean 'DC 2'"):
        rs.cases.gear_pin().evaluate(["DC2"])
    with pytest.raises(rs.InputError, match="row 0, column open: it is empty beside a yes"):
        two_plants().evaluate(pd.DataFrame({"site": ["Near", "Far"], "open": ["", "x"]}))


def test_a_design_may_open_nothing_or_name_only_a_stock():
    assert two_plants().evaluate([]).certificate.objective == 0
    only_stock = pd.DataFrame({"site": ["Supplier 2 at DC 2"], "capacity": 0})
    assert rs.cases.gear_pin().evaluate(only_stock).open == []
